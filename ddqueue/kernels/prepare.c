/* Fills a level for the cycle: the pivots of its smoother, and the values of the next level. */

#include "level.h"

/* The pivots of one block depend on each other through near stripes. So many passes settle them well enough. */
#define PIVOT_PASSES 3

/* A block's values on one diagonal, or zeros if that is no stripe. */
INLINE const float *stripe_of(const Level *level, int64_t block, int32_t offset)
{
    if (block < 0) return NULL;
    int32_t low = level->stripe_pointers[2 * block + 1], high = level->stripe_pointers[2 * block + 2];
    while (high - low > 4) {
        int32_t middle = low + (high - low) / 2;
        if (level->offsets[middle] <= offset) low = middle; else high = middle;
    }
    for (; low < high; low++)
        if (level->offsets[low] == offset) return level->values + (int64_t)low * BLOCK;
    return NULL;
}

/* products[i] = value[i, j] · value[j, i] along a stripe below the diagonal. Returns 0 if there is no such pair. */
INLINE int mirror(const Level *level, int64_t block, int64_t stripe, float *restrict products)
{
    static const float zeros[BLOCK];
    const int64_t column = (block + 1) * BLOCK + level->offsets[stripe]; /* a block too far, so as to be positive */
    const float *first = stripe_of(level, column / BLOCK - 1, -level->offsets[stripe]);
    const float *second = stripe_of(level, column / BLOCK, -level->offsets[stripe]);
    float both[2 * BLOCK];
    if (!first && !second) return 0;
    memcpy(both, first ? first : zeros, sizeof zeros), memcpy(both + BLOCK, second ? second : zeros, sizeof zeros);
    EACH_ROW products[i] = level->values[stripe * BLOCK + i] * both[column % BLOCK + i];
    return 1;
}

/* The pivots of an incomplete LU that changes only the diagonal, for the fill from stripes. `relaxation` below 1
 * keeps a nearly singular line of states from being solved exactly, which would amplify noise. */
CLONED void find_pivots(const Level *given, double relaxation)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    const float share = (float)relaxation, *loose_values = level->values + first_loose_slot(level);
    EACH_BLOCK(level) {
        float base[BLOCK], pivots[BLOCK], products[BLOCK][BLOCK], *inverse = level->inverse_pivots + start;
        int32_t near_offsets[BLOCK], near = 0;
        EACH_ROW base[i] = (float)level->shift;
        EACH_STRIPE(level, block) EACH_ROW base[i] += level->values[stripe * BLOCK + i];
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) base[level->loose_rows[k]] += loose_values[k];
        for (int64_t stripe = level->stripe_pointers[2 * block]; stripe < level->stripe_pointers[2 * block + 1]; stripe++) {
            const int32_t offset = level->offsets[stripe];
            if (!mirror(level, block, stripe, products[near])) continue;
            if (offset > -BLOCK) near_offsets[near++] = offset;
            else EACH_ROW base[i] -= share * products[near][i] * inverse[i + offset];
        }
        EACH_ROW inverse[i] = 1 / base[i];
        for (int pass = 0; near && pass < PIVOT_PASSES; pass++) {
            EACH_ROW pivots[i] = base[i];
            for (int n = 0; n < near; n++) EACH_ROW pivots[i] -= share * products[n][i] * inverse[i + near_offsets[n]];
            EACH_ROW inverse[i] = 1 / pivots[i];
        }
        for (int i = block_length(level, start); i < BLOCK; i++) inverse[i] = 0;
    }
    restore_subnormals(mode);
}

/* Each state's share of its aggregate's mass, and the coarse level's log masses. */
INLINE void find_weights(const Level *level)
{
    const int32_t *restrict aggregates = level->aggregates;
    const int64_t rows = level->rows, coarse_rows = level->coarse->rows;
    const double *restrict log_mass = level->log_mass;
    double *restrict coarse_mass = level->coarse->log_mass;
    float *restrict weights = level->weights, *restrict total = level->coarse->f;
    for (int64_t a = 0; a < coarse_rows; a++) coarse_mass[a] = -INFINITY, total[a] = 0;
    for (int64_t i = 0; i < rows; i++) {
        double largest = coarse_mass[aggregates[i]];
        coarse_mass[aggregates[i]] = log_mass[i] > largest ? log_mass[i] : largest;
    }
    for (int64_t i = 0; i < rows; i++) {
        float below = (float)(log_mass[i] - coarse_mass[aggregates[i]]);
        weights[i] = below < -50 ? -50 : below;
    }
    for (int64_t i = 0; i < rows; i++) weights[i] = (float)series_exp(weights[i], 8);
    for (int64_t i = 0; i < rows; i++) total[aggregates[i]] += weights[i];
    /* The masses must be those that the rounded weights imply, or flows would not cancel on the level after. */
    for (int64_t a = 0; a < coarse_rows; a++) total[a] = 1 / total[a], coarse_mass[a] -= series_log(total[a], 5);
    for (int64_t i = 0; i < rows; i++) weights[i] *= total[aggregates[i]];
}

/* The coarse level's rows: averages of fine rows, weighted by their masses. */
CLONED void coarsen_values(const Level *given)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    const int32_t *loose_places = level->places + first_loose_slot(level);
    const float *loose_values = level->values + first_loose_slot(level);
    float *restrict coarse_values = level->coarse->values, terms[BLOCK];
    find_weights(level);
    memset(coarse_values, 0, level->coarse->slots * sizeof(float));
    EACH_BLOCK(level) {
        const float *weights = level->weights + start;
        EACH_STRIPE(level, block) {
            const int32_t *places = level->places + stripe * BLOCK;
            EACH_ROW terms[i] = weights[i] * level->values[stripe * BLOCK + i];
            _Pragma("GCC unroll 32") EACH_ROW coarse_values[places[i % 16 * 2 + i / 16]] += terms[i % 16 * 2 + i / 16];
        }
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) coarse_values[loose_places[k]] += weights[level->loose_rows[k]] * loose_values[k];
    }
    restore_subnormals(mode);
}

/* Dense LU, by columns and in place, in which each pivot is the sum of its row, so that nothing is subtracted. */
CLONED void factor_coarsest(const Level *level)
{
    const int64_t n = level->rows;
    double *columns = level->factors, *shift = columns + n * n;
    for (int64_t i = 0; i < n; i++) shift[i] = level->shift;
    for (int64_t p = 0; p < n; p++) {
        double pivot = shift[p], *multipliers = columns + p * n;
        for (int64_t j = p + 1; j < n; j++) pivot += columns[j * n + p];
        multipliers[p] = 1 / pivot;
        for (int64_t i = p + 1; i < n; i++) shift[i] += (multipliers[i] /= pivot) * shift[p];
        for (int64_t j = p + 1; j < n; j++)
            for (int64_t i = p + 1; i < n; i++) columns[j * n + i] += multipliers[i] * columns[j * n + p];
    }
}
