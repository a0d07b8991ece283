/* One level of the multilevel method: the rows  shift[i] x[i] + sum_j value[i,j] (x[i] - x[j]) = f[i].
 *
 * Values are floats, but each diagonal is their sum in doubles, so rounding cannot disturb smooth errors.
 * Columns from `rows` up are ghosts. The struct is mirrored in methods/multilevel/level.py.
 *
 * The cycle reads a second copy of the values, in blocks of BLOCK rows. On a grid most entries of a block lie
 * on a few diagonals, which need no indices and can be vectorised. The two diagonals next to the main one
 * have arrays of their own; those at least BLOCK away are `stripes`; all other entries are `loose`. */

#include "portable.h"

#define BLOCK 32

typedef struct Level {
    int64_t rows;
    const int32_t *pointers, *columns;
    float *values;
    double *diagonal;
    float *inverse_pivots, *previous, *next;
    int32_t *stripe_pointers; /* two for each block: its stripes below, and above, the diagonal */
    int32_t *stripe_offsets;
    float *stripe_values;
    int32_t *loose_pointers;  /* two for each row, likewise */
    int32_t *loose_columns;
    float *loose_values;
    int8_t *has_loose;        /* for each block */
    double *f, *x, *work;     /* x and work have room for ghosts; those of work stay zero */
    const int32_t *aggregates;
    float *weights;           /* each state's share of its aggregate */
    struct Level *coarse;
    double *factors;          /* the coarsest level's dense LU */
    int (*exchange)(void);    /* fills the ghosts of x */
    int (*delegate)(void);    /* solves this level on a gathered copy */
    double boost;
    int64_t visits, before, after;
} Level;

/* The first and the last block have no stripes, and are done row by row. */
INLINE int is_inner(const Level *level, int64_t start) { return start > 0 && start + BLOCK < level->rows; }

INLINE int64_t block_length(const Level *level, int64_t start)
{
    return level->rows - start < BLOCK ? level->rows - start : BLOCK;
}
