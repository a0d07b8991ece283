/* One level of the multilevel method: the rows  shift x[i] + sum_j value[i,j] (x[i] - x[j]) = f[i].
 *
 * Everything is in single precision. Since only differences of x are multiplied, rounding cannot disturb smooth
 * errors. Columns from `rows` up are ghosts. The struct is mirrored in methods/multilevel/level.py.
 *
 * Rows come in blocks of BLOCK. On a grid most entries of a block lie on a few diagonals, its *stripes*, which need
 * no indices and can be vectorised. All other entries are *loose*. An entry's *slot* is its place in `values`:
 * first come the stripes, padded with zeros, then the loose entries. Stripe 0 is a bin for what is not wanted.
 * Every vector has a block of zeros before it and two after, since stripes may hang over its ends. */

#include "portable.h"

#define BLOCK 32

/* A block's loose entries, in this order. Near ones are less than BLOCK from the diagonal, and are sorted
 * as the triangular solves need them: by ascending row below the diagonal, by descending row above it. */
enum { FAR_BELOW, NEAR_BELOW, NEAR_ABOVE, FAR_ABOVE, LOOSE_KINDS };

typedef struct Level {
    int64_t rows, stripes, slots;
    int32_t *stripe_pointers; /* two for each block: its stripes below, and above, the diagonal */
    int32_t *offsets;         /* of each stripe, ascending within a block */
    uint32_t *masks;          /* the rows in which each stripe has an entry */
    int32_t *loose_pointers;  /* LOOSE_KINDS for each block */
    uint8_t *loose_rows;      /* within the block */
    int32_t *loose_columns;
    float *values, *inverse_pivots;
    float *f, *x, *work;      /* the ghosts of work stay zero */
    double *log_mass;
    const int32_t *aggregates;
    int32_t *places;          /* each slot's slot on the coarse level */
    float *weights;           /* each state's share of its aggregate */
    struct Level *coarse;
    double *factors;          /* the coarsest level's dense LU */
    int (*exchange)(void);    /* fills the ghosts of x */
    int (*delegate)(void);    /* solves this level on a gathered copy */
    double shift, boost;
    int64_t visits, before, after;
} Level;

#define EACH_BLOCK(level) for (int64_t block = 0, start = 0; start < (level)->rows; block++, start += BLOCK)
#define EACH_STRIPE(level, block) \
    for (int64_t stripe = (level)->stripe_pointers[2 * (block)]; stripe < (level)->stripe_pointers[2 * (block) + 2]; stripe++)
#define EACH_LOOSE(level, block, first, last) \
    for (int64_t k = (level)->loose_pointers[LOOSE_KINDS * (block) + (first)], \
                 end = (level)->loose_pointers[LOOSE_KINDS * (block) + (last) + 1]; k < end; k++)
#define EACH_ROW for (int i = 0; i < BLOCK; i++)
#define EACH_BIT(mask) for (uint32_t bits = (mask), i; bits && (i = __builtin_ctz(bits), 1); bits &= bits - 1)

INLINE int64_t first_loose_slot(const Level *level) { return level->stripes * BLOCK; }

INLINE int block_length(const Level *level, int64_t start)
{
    return level->rows - start < BLOCK ? (int)(level->rows - start) : BLOCK;
}
