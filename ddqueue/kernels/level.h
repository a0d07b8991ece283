/* One level of the multilevel method: the rows  shift x[i] + sum_j share[i,j] (x[i] - x[j]) = f[i].
 *
 * Storage is sliced ELLPACK (Kreutzer et al. 2014). SLICE rows lie side by side, so that one vector instruction takes
 * a step along all of them; a short row is filled up with zeros that point at the row itself. An entry's *slot* is its
 * place in `columns` and `shares`. The lower triangle, with the ghosts, comes first, and then the upper one.
 *
 * Rows are stored by level scheduling: those of a slice do not depend on each other in a Gauss-Seidel sweep. The few
 * slices in which they do are relaxed several times over, until each row has seen those before it.
 *
 * A vector holds the rows, then unused places up to a whole slice, then the ghosts. The cycle runs in single precision.
 * It multiplies only differences of x, so rounding cannot disturb smooth errors. */

#include "vectors.h"

#define SLICE 8
/* Slots beyond a level's own that take the entries within an aggregate. With several, additions need not queue.
 * One more slot after them is always zero. */
#define DISCARDED 32

/* Returns nonzero if it failed. */
typedef int Callback(void);

typedef struct Level {
    int64_t rows, slices, width, slots;   /* `width` is the length of a vector */
    const int32_t *lower, *upper;         /* the first slot of each slice in each triangle */
    int32_t *columns;
    int32_t *runs;                        /* for each step whose columns follow one another, the first; else −1 */
    uint8_t *passes;                      /* how often each slice must be relaxed */
    int32_t *mirrors;                     /* for each slot of the lower triangle, that of its transpose */
    float *shares, *f, *x;
    float *inverse_pivots, *fill;         /* the smoother's pivots, and how far each lies below the diagonal */
    float *change, *late_change;          /* what the last smoothing added to x: in all, and in its backward sweep */
    double *log_mass;                     /* a state's mass is the flow through it, kept as a logarithm, */
    float *occupancy;                     /* or else its occupancy (see occupancy.c) */
    const int32_t *aggregates;            /* each row's row on the coarse level */
    const int32_t *coarse_slots;          /* each slot's slot there */
    float *weights;                       /* each row's share of its aggregate's mass */
    struct Level *coarse;
    double *factors;                      /* the coarsest level's dense LU, and a row of work space */
    Callback *exchange;                   /* fills the ghosts of x */
    Callback *delegate;                   /* solves this level on a copy that is whole on every rank */
    double shift, overcorrection;
    int64_t visits, sweeps_before, sweeps_after;
} Level;

#define EACH_SLICE(level) for (int64_t slice = 0; slice < (level)->slices; slice++)
#define OWN(array) FLOATS(array, slice * SLICE)
/* Kept as a loop, which compilers vectorise more reliably than eight statements. */
#define EACH_LANE _Pragma("GCC unroll 1") for (int lane = 0; lane < SLICE; lane++)
/* `slot` is that of a slice's first row at each step, in one triangle or in both. */
#define EACH_STEP_IN(triangle, slice) for (int64_t slot = (triangle)[slice]; slot < (triangle)[(slice) + 1]; slot += SLICE)
#define EACH_STEP(level, slice) \
    for (int above = 0; above < 2; above++) EACH_STEP_IN(above ? (level)->upper : (level)->lower, slice)
/* `entry` is each slot of one row, those that fill it up included. */
#define EACH_ENTRY(level, row) EACH_STEP(level, (row) / SLICE) for (int64_t entry = slot + (row) % SLICE, once = 1; once--;)

/* A vector of doubles covers half a slice. */
#define EACH_HALF _Pragma("GCC unroll 2") for (int half = 0, lane = 0; half < 2; half++, lane += SLICE / 2)

/* Separate loads are quicker than the gather instruction on most processors. */
INLINE Floats gather(const float *x, const int32_t *places)
{
    return (Floats){x[places[0]], x[places[1]], x[places[2]], x[places[3]], x[places[4]], x[places[5]], x[places[6]], x[places[7]]};
}

INLINE Indices gather_indices(const int32_t *x, Indices places)
{
    return (Indices){x[places[0]], x[places[1]], x[places[2]], x[places[3]], x[places[4]], x[places[5]], x[places[6]], x[places[7]]};
}

INLINE Doubles gather_doubles(const double *x, const int32_t *places)
{
    return (Doubles){x[places[0]], x[places[1]], x[places[2]], x[places[3]]};
}

/* x at the columns of one step. */
INLINE Floats sources(const Level *level, const float *x, int64_t slot)
{
    const int32_t run = level->runs[(uint64_t)slot / SLICE];
    if (run >= 0) return FLOATS(x, run);
    return gather(x, level->columns + slot);
}

INLINE void double_sources(const Level *level, const double *x, int64_t slot, Doubles found[2])
{
    const int32_t run = level->runs[(uint64_t)slot / SLICE];
    if (run >= 0) EACH_HALF found[half] = DOUBLES(x, run + lane);
    else EACH_HALF found[half] = gather_doubles(x, level->columns + slot + lane);
}

/* Rows that are stored side by side lie apart in a CSR pattern. This fetches the entries of a later place's row. */
#define FETCH_AHEAD(entries, pointers, order, place, rows) \
    if ((place) + 64 < (rows)) { \
        __builtin_prefetch((pointers) + (order)[(place) + 64]); \
        __builtin_prefetch((entries) + (pointers)[(order)[(place) + 32]]); \
        __builtin_prefetch((entries) + (pointers)[(order)[(place) + 32] + 1]); \
    }

INLINE Floats row_sums(const Level *level, int64_t slice)
{
    Floats sums = {0};
    EACH_STEP(level, slice) sums += FLOATS(level->shares, slot);
    return sums;
}

/* Writes the `value` of each `entry` of a small level to matrix[j · rows + i], for the entry of row i and column j. */
#define FILL_DENSE(level, value, matrix) \
    for (int64_t row = 0; row < (level)->rows; row++) \
        EACH_ENTRY(level, row) \
            if ((level)->columns[entry] != row) (matrix)[(level)->columns[entry] * (level)->rows + row] = (value)
