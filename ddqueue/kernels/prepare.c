/* Fills a level for the cycle: the pivots of its smoother, and the shares of the next level. */

#include "level.h"

/* A member this far below the heaviest of its aggregate, as a logarithm, still has a weight that a float can multiply. */
#define LIGHTEST_WEIGHT -50

/* The share of the fill that the pivots take into account. With all of it, a nearly singular line of states would be
 * solved exactly, which would amplify noise. */
#define RELAXATION 0.95f

/* The heaviest state's equation follows from the others. Once it holds nearly all the mass, its row is nearly zero, and
 * solving it would only add a large constant to x, made of rounding errors. This is added to its pivot. */
#define ANCHOR 1e-2f

/* `heaviest` is that state's row, or −1 if another rank has it. */
CLONED void find_pivots(const Level *given, int64_t heaviest)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    EACH_SLICE(level) {
        const Floats diagonal = row_sums(level, slice);
        for (int pass = 0; pass < level->passes[slice]; pass++) {
            Floats fill = {0};
            EACH_STEP_IN(level->lower, slice)
                fill += FLOATS(level->shares, slot) * gather(level->shares, level->mirrors + slot) * sources(level, level->inverse_pivots, slot);
            fill *= RELAXATION;
            if (heaviest >= 0 && heaviest / SLICE == slice) fill[heaviest % SLICE] -= ANCHOR;
            FLOATS(level->fill, slice * SLICE) = fill;
            FLOATS(level->inverse_pivots, slice * SLICE) = 1 / (diagonal - fill + (float)level->shift);
        }
    }
    for (int64_t i = level->rows; i < level->slices * SLICE; i++) level->inverse_pivots[i] = 0;
    restore_subnormals(mode);
}

/* Each state's share of its aggregate's mass, and the coarse level's log masses. */
CLONED void weigh_by_flow(const Level *level)
{
    const int32_t *restrict aggregates = level->aggregates;
    const int64_t rows = level->rows, coarse_rows = level->coarse->rows;
    const double *restrict log_mass = level->log_mass;
    double *restrict coarse_mass = level->coarse->log_mass;
    float *restrict weights = level->weights, *restrict totals = level->coarse->f;
    for (int64_t a = 0; a < coarse_rows; a++) coarse_mass[a] = -INFINITY;
    for (int64_t i = 0; i < rows; i++) coarse_mass[aggregates[i]] = maximum(coarse_mass[aggregates[i]], log_mass[i]);
    for (int64_t i = 0; i < rows; i += 4) {
        const Doubles below = DOUBLES(log_mass, i) - gather_doubles(coarse_mass, aggregates + i);
        store_as_floats(weights + i, series_exp(larger_of(below, ALL(LIGHTEST_WEIGHT)), SINGLE_EXP_TERMS));
    }
    memset(totals, 0, coarse_rows * sizeof *totals);
    for (int64_t i = 0; i < rows; i++) totals[aggregates[i]] += weights[i];
    /* The masses must be those that the rounded weights imply, or flows would not cancel on the level after. */
    for (int64_t a = 0; a < coarse_rows; a++) totals[a] = 1 / totals[a];
    for (int64_t a = 0; a < coarse_rows; a += 4) DOUBLES(coarse_mass, a) -= series_log(load_floats(totals + a), SINGLE_LOG_TERMS);
    for (int64_t i = 0; i < rows; i += SLICE) FLOATS(weights, i) *= gather(totals, aggregates + i);
    for (int64_t i = rows; i < level->slices * SLICE; i++) weights[i] = 0;
}

/* The coarse level's rows: means of fine rows, weighted by their masses. */
CLONED void coarsen_shares(const Level *given)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    float *restrict coarse_shares = level->coarse->shares;
    memset(coarse_shares, 0, (level->coarse->slots + DISCARDED) * sizeof(float));
    EACH_SLICE(level)
        EACH_STEP(level, slice) {
            const Floats terms = FLOATS(level->weights, slice * SLICE) * FLOATS(level->shares, slot);
            for (int lane = 0; lane < SLICE; lane++) coarse_shares[level->coarse_slots[slot + lane]] += terms[lane];
        }
    restore_subnormals(mode);
}

/* A shift this large holds a state at zero. A constant in x means nothing, and would use up the digits of a float. */
#define PINNED 1e30

/* Dense LU by columns, in which each pivot is the sum of its row and its shift, so that nothing is subtracted.
 * The diagonal holds the inverse pivots. */
CLONED void factorise_coarsest(const Level *level, int64_t heaviest)
{
    const int64_t n = level->rows;
    double *columns = level->factors, *shifts = columns + n * n;
    memset(columns, 0, n * n * sizeof *columns);
    FILL_DENSE(level, level->shares[entry], columns);
    for (int64_t i = 0; i < n; i++) shifts[i] = i == heaviest ? PINNED : level->shift;
    for (int64_t p = 0; p < n; p++) {
        double pivot = shifts[p], *multipliers = columns + p * n;
        for (int64_t j = p + 1; j < n; j++) pivot += columns[j * n + p];
        multipliers[p] = 1 / pivot;
        for (int64_t i = p + 1; i < n; i++) {
            multipliers[i] /= pivot;
            shifts[i] += multipliers[i] * shifts[p];
        }
        for (int64_t j = p + 1; j < n; j++)
            for (int64_t i = p + 1; i < n; i++) columns[j * n + i] += multipliers[i] * columns[j * n + p];
    }
}
