/* What an elimination holds, and the shape of each front. */

#include "elimination_graph.h"
#include "elimination_panel.h"

/* Each panel's `in` and N are appended to `multipliers`. A wide one appends the exponents of their rows to `scales`. */
typedef struct {
    Ordered chain;
    int64_t eliminated; /* the later places, all in the last block, are kept */
    const int32_t *sequence, *children, *siblings, *borders;
    const int64_t *border_starts, *stack_offsets;
    /* By turn in the sequence. Where this is positive, so many turns up to there are a subtree whose multipliers are
     * not kept but found again, which for small fronts takes little longer than storing them. The others of
     * those turns have -1. */
    const int32_t *forgotten;

    double *multipliers;
    int64_t *scales;
    int64_t multipliers_used, scales_used, scales_room;
    int16_t *widths; /* at the last place of each panel; negative for a wide one */

    Matrix front, stack; /* without exponents if there is no memory for them */
    bool *is_wide;       /* each block's remainder */
    double *scratch;     /* 2 GROUP rows of the largest front */
    int64_t *scratch_exponents; /* 3 GROUP rows */
    int32_t *local, *indices; /* each place's row in the present front, and the same for a child's border */
    Gemm *gemm;

    /* When a subtree is eliminated again, the weights beyond it are known. The places from the horizon on are then
     * lumped into one state of the weight 2^unit, which makes its fronts far smaller. 0 if none are. */
    int64_t horizon, unit;
    Matrix weights; /* by place */

    /* Shared with a thread that watches: the blocks done, the flops since, and its request to give up. */
    volatile int64_t done, flops, stop;
} Factor;

enum { FINE, OUT_OF_MEMORY, REDUCIBLE, OUT_OF_RANGE };

typedef struct {
    int64_t first, pivots, border, size;
    int64_t eliminated; /* the pivots that are not kept */
    const int32_t *places; /* of the border */
} Front;

INLINE int64_t horizon_of(const Factor *factor) { return factor->horizon ? factor->horizon : factor->chain.states; }

/* The first place of the border beyond the horizon stands for them all. */
INLINE Front front_of(const Factor *factor, int32_t block)
{
    int64_t first = factor->chain.starts[block], pivots = factor->chain.starts[block + 1] - first;
    int64_t start = factor->border_starts[block], border = factor->border_starts[block + 1] - start;
    int64_t eliminated = smaller(pivots, factor->eliminated - first);
    if (factor->horizon) {
        int32_t near = 0;
        for (int64_t a = 0; a < border; a++) near += factor->borders[start + a] < (int32_t)factor->horizon;
        border = smaller(border, near + 1);
    }
    return (Front){first, pivots, border, pivots + border, eliminated, factor->borders + start};
}

/* Room for a vector that begins at the last column. Long rows take an odd number, or they would share cache sets. */
INLINE int64_t stride_for(int64_t columns) { return whole_vectors(columns + LANES - 1) | (columns > 64 ? LANES : 0); }

INLINE Matrix remainder_of(const Factor *factor, int32_t block, int64_t size)
{
    int64_t offset = factor->stack_offsets[block];
    int64_t *exponents = factor->is_wide[block] ? factor->stack.exponents + offset : NULL;
    return (Matrix){factor->stack.values + offset, exponents, size};
}
