/* Fills a level for the cycle: its blocks, its smoother, and the values of the next level. */

#include "level.h"

#define MOST_STRIPES 256

/* The offsets of the block's longest row that can be stripes, and how many of its rows have each. */
static int candidate_stripes(const Level *level, int64_t start, int32_t *offsets, int32_t *counts)
{
    const int32_t *pointers = level->pointers, *columns = level->columns;
    int64_t longest = start;
    int found = 0;
    for (int64_t i = start; i < start + BLOCK; i++)
        if (pointers[i + 1] - pointers[i] > pointers[longest + 1] - pointers[longest]) longest = i;
    for (int32_t k = pointers[longest]; k < pointers[longest + 1] && found < MOST_STRIPES; k++) {
        int64_t offset = columns[k] - longest;
        if ((offset <= -BLOCK || offset >= BLOCK) && start + offset >= 0 && start + offset + BLOCK <= level->rows)
            counts[found] = 0, offsets[found++] = (int32_t)offset;
    }
    offsets[found] = INT32_MAX;
    for (int64_t i = start; i < start + BLOCK; i++)
        for (int32_t k = pointers[i], stripe = 0; k < pointers[i + 1]; k++) {
            while (offsets[stripe] < columns[k] - i) stripe++;
            counts[stripe] += offsets[stripe] == columns[k] - i;
        }
    return found;
}

/* Chooses the stripes, and sets homes[k] to the stripe of entry k within its block, or to one of these. */
enum { PREVIOUS = MOST_STRIPES, NEXT, LOOSE };

void plan_blocks(Level *level, uint16_t *homes)
{
    int32_t offsets[MOST_STRIPES + 1], counts[MOST_STRIPES + 1] = {0}, stripes = 0, loose = 0;
    for (int64_t start = 0; start < level->rows; start += BLOCK) {
        int32_t *bounds = level->stripe_pointers + 2 * (start / BLOCK), kept = 0;
        int found = is_inner(level, start) ? candidate_stripes(level, start, offsets, counts) : 0;
        bounds[0] = bounds[1] = stripes;
        for (int stripe = 0; stripe < found; stripe++)
            if (counts[stripe] >= BLOCK / 4) {
                level->stripe_offsets[stripes++] = offsets[kept++] = offsets[stripe];
                if (offsets[stripe] < 0) bounds[1] = stripes;
            }
        bounds[2] = stripes, offsets[kept] = INT32_MAX;
        for (int64_t i = start; i < start + block_length(level, start); i++) {
            level->loose_pointers[2 * i] = level->loose_pointers[2 * i + 1] = loose;
            for (int32_t k = level->pointers[i], stripe = 0; k < level->pointers[i + 1]; k++) {
                int64_t column = level->columns[k], offset = column - i;
                while (offsets[stripe] < offset) stripe++;
                homes[k] = offsets[stripe] == offset ? stripe : offset == -1 ? PREVIOUS
                         : offset == 1 && column < level->rows ? NEXT : LOOSE;
                if (homes[k] != LOOSE) continue;
                level->has_loose[start / BLOCK] = 1;
                level->loose_columns[loose++] = (int32_t)column;
                if (offset < 0) level->loose_pointers[2 * i + 1] = loose;
            }
        }
    }
    level->loose_pointers[2 * level->rows] = loose;
}

/* The value in row i and column j > i, or 0. */
INLINE float value_above(const Level *level, int32_t i, int64_t j)
{
    int32_t low = level->pointers[i], high = level->pointers[i + 1];
    while (high - low > 8) {
        int32_t middle = low + (high - low) / 2;
        if (level->columns[middle] <= j) low = middle; else high = middle;
    }
    while (--high > low && level->columns[high] > j) {}
    return level->columns[high] == j ? level->values[high] : 0;
}

/* Copies the values into their blocks, and finds the pivots of an incomplete LU that changes only the
 * diagonal. `relaxation` below 1 keeps a nearly singular line of states from being solved exactly, which
 * would amplify noise. */
void prepare_smoother(Level *level, const uint16_t *homes, const double *shift, double relaxation)
{
    const int32_t *pointers = level->pointers, *columns = level->columns;
    const float *values = level->values;
    float *loose = level->loose_values;
    for (int64_t i = 0; i < level->rows; i++) {
        float *stripes = level->stripe_values + (int64_t)level->stripe_pointers[2 * (i / BLOCK)] * BLOCK + i % BLOCK;
        double diagonal = shift[i];
        float fill = 0;
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
            diagonal += values[k];
            if (homes[k] < MOST_STRIPES) stripes[homes[k] * BLOCK] = values[k];
            else if (homes[k] == PREVIOUS) level->previous[i] = values[k];
            else if (homes[k] == NEXT) level->next[i] = values[k];
            else *loose++ = values[k];
            if (columns[k] < i) fill += values[k] * value_above(level, columns[k], i) * level->inverse_pivots[columns[k]];
        }
        level->diagonal[i] = diagonal;
        level->inverse_pivots[i] = 1 / ((float)diagonal - (float)relaxation * fill);
    }
}

/* The coarse level's values, shifts and log masses: averages of rows, weighted by their masses. */
CLONED void coarsen_values(Level *level, const int32_t *places, const double *shift, const double *log_mass,
                           double *restrict coarse_shift, double *restrict coarse_log_mass)
{
    const Level *coarse = level->coarse;
    const int32_t *aggregates = level->aggregates, *pointers = level->pointers;
    const int64_t rows = level->rows, coarse_rows = coarse->rows;
    double *restrict total = coarse->f;
    float *restrict weights = level->weights, *restrict coarse_values = coarse->values;
    for (int64_t a = 0; a < coarse_rows; a++) coarse_log_mass[a] = -INFINITY, coarse_shift[a] = total[a] = 0;
    memset(coarse_values, 0, coarse->pointers[coarse_rows] * sizeof(float));
    for (int64_t i = 0; i < rows; i++) {
        double largest = coarse_log_mass[aggregates[i]];
        coarse_log_mass[aggregates[i]] = log_mass[i] > largest ? log_mass[i] : largest;
    }
    for (int64_t i = 0; i < rows; i++) {
        float below = (float)(log_mass[i] - coarse_log_mass[aggregates[i]]);
        weights[i] = below < -50 ? -50 : below;
    }
    for (int64_t i = 0; i < rows; i++) weights[i] = (float)series_exp(weights[i], 8);
    for (int64_t i = 0; i < rows; i++) total[aggregates[i]] += weights[i];
    for (int64_t a = 0; a < coarse_rows; a++) coarse_log_mass[a] += series_log(total[a], 5), total[a] = 1 / total[a];
    for (int64_t i = 0; i < rows; i++) {
        float weight = weights[i] *= (float)total[aggregates[i]];
        coarse_shift[aggregates[i]] += weight * shift[i];
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++)
            if (places[k] >= 0) coarse_values[places[k]] += weight * level->values[k];
    }
}

/* Dense LU, by columns, in which each pivot is the sum of its row, so that nothing is subtracted. */
void factor_coarsest(Level *level, double *shift)
{
    int64_t n = level->rows;
    double *columns = level->factors;
    memset(columns, 0, n * n * sizeof(double));
    for (int64_t i = 0; i < n; i++)
        for (int32_t k = level->pointers[i]; k < level->pointers[i + 1]; k++)
            columns[level->columns[k] * n + i] = level->values[k];
    for (int64_t p = 0; p < n; p++) {
        double pivot = shift[p], *multipliers = columns + p * n;
        for (int64_t j = p + 1; j < n; j++) pivot += columns[j * n + p];
        multipliers[p] = 1 / pivot;
        for (int64_t i = p + 1; i < n; i++) shift[i] += (multipliers[i] /= pivot) * shift[p];
        for (int64_t j = p + 1; j < n; j++)
            for (int64_t i = p + 1; i < n; i++) columns[j * n + i] += multipliers[i] * columns[j * n + p];
    }
}
