/* The multiplicative cycle, on chains whose rates are kept as logarithms since they may differ by any number of orders. */

#include "level.h"
#include "packing.h"

/* The logarithm of 0. It is finite, so that differences of it are numbers. */
#define NOTHING -1e300
/* A term this far below another, as a logarithm, does not change their sum. */
#define NEGLIGIBLE -50

/* A chain on a level's pattern, with an approximate steady state `logs`. */
typedef struct Lumped {
    const Level *level;
    double *log_rates, *log_outflow, *logs;
    int32_t *places;    /* if log_rates are packed */
    double *scratch;    /* for the longest slice; on a coarse level, also for the slots and for a vector */
    struct Lumped *coarse;
    Callback *exchange; /* fills the ghosts of logs */
    Callback *fold;     /* adds the ghosts' log_outflow to their owners' */
    Callback *delegate; /* solves this level on a copy that is whole on every rank */
    double overcorrection;
    bool rough;         /* whether five digits are enough */
} Lumped;

INLINE Doubles exp_below(const Lumped *chain, Doubles difference)
{
    difference = larger_of(difference, ALL(NEGLIGIBLE));
    if (chain->rough) return series_exp(difference, ROUGH_EXP_TERMS);
    return series_exp(difference, DOUBLE_EXP_TERMS);
}

INLINE Doubles log_of(const Lumped *chain, Doubles sum)
{
    if (chain->rough) return series_log(sum, ROUGH_LOG_TERMS);
    return series_log(sum, DOUBLE_LOG_TERMS);
}

INLINE const double *step_log_rates(const Lumped *chain, int64_t slot)
{
    return chain->places ? unpacked((Packed){chain->places, chain->log_rates}, slot) : chain->log_rates + slot;
}

/* For the slots of one step, the logarithm of the rate times the source's probability; without `logs`, of the rate. */
INLINE void log_flows(const Lumped *chain, const Level *level, const double *logs, int64_t slot, Doubles flows[2])
{
    flows[0] = flows[1] = ALL(0);
    if (logs) double_sources(level, logs, slot, flows);
    const double *log_rates = step_log_rates(chain, slot);
    EACH_HALF flows[half] += DOUBLES(log_rates, lane);
}

/* Puts the rows of a slice in balance. */
INLINE void relax(const Lumped *chain, const Level *level, int64_t slice)
{
    Doubles largest[2] = {ALL(NOTHING), ALL(NOTHING)}, sums[2] = {ALL(0), ALL(0)}, *flows = (Doubles *)chain->scratch;
    int64_t count = 0;
    EACH_STEP(level, slice) {
        log_flows(chain, level, chain->logs, slot, flows + count);
        EACH_HALF largest[half] = larger_of(largest[half], flows[count++]);
    }
    for (int64_t k = 0; k < count; k += 2) EACH_HALF sums[half] += exp_below(chain, flows[k + half] - largest[half]);
    EACH_HALF {
        const Doubles log_outflow = DOUBLES(chain->log_outflow, slice * SLICE + lane);
        DOUBLES(chain->logs, slice * SLICE + lane) = (largest[half] - log_outflow) + log_of(chain, sums[half]);
    }
}

/* Symmetric Gauss-Seidel on the rank's own probabilities, which fills any hole at once. The ghosts must be filled. */
CLONED void sweep_logs(const Lumped *given)
{
    const Lumped chain = *given;
    const Level copy = *chain.level, *level = &copy;
    for (int64_t turn = 0; turn < 2 * level->slices; turn++) {
        const int64_t slice = turn < level->slices ? turn : 2 * level->slices - 1 - turn;
        for (int pass = 0; pass < level->passes[slice]; pass++) relax(&chain, level, slice);
    }
    for (int64_t i = level->rows; i < level->slices * SLICE; i++) chain.logs[i] = 0;
}

/* sums[g] = the logarithm of the sum of those flows over the slots of group g. `scratch` holds `count` numbers. */
INLINE void sum_flows(const Lumped *chain, const double *logs, const int32_t *groups, int64_t count,
                      double *restrict sums, double *restrict scratch)
{
    const Level copy = *chain->level, *level = &copy;
    Doubles flows[2];
    for (int64_t g = 0; g < count; g++) sums[g] = NOTHING;
    memset(scratch, 0, count * sizeof *scratch);
    for (int64_t slot = 0; slot < level->slots; slot += SLICE) {
        log_flows(chain, level, logs, slot, flows);
        for (int lane = 0; lane < SLICE; lane++) sums[groups[slot + lane]] = maximum(sums[groups[slot + lane]], flows[lane / 4][lane % 4]);
    }
    for (int64_t slot = 0; slot < level->slots; slot += SLICE) {
        log_flows(chain, level, logs, slot, flows);
        EACH_HALF flows[half] = exp_below(chain, flows[half] - gather_doubles(sums, groups + slot + lane));
        for (int lane = 0; lane < SLICE; lane++) scratch[groups[slot + lane]] += flows[lane / 4][lane % 4];
    }
    for (int64_t g = 0; g < count; g += 4) DOUBLES(sums, g) += log_of(chain, DOUBLES(scratch, g));
}

/* The coarse chain's rates are the present flows between the aggregates. */
CLONED static void lump(const Lumped *given)
{
    const Lumped chain = *given, *coarse = chain.coarse;
    sum_flows(&chain, chain.logs, chain.level->coarse_slots, coarse->level->slots + DISCARDED, coarse->log_rates, coarse->scratch);
}

CLONED static void sum_outflows(const Lumped *given)
{
    const Lumped chain = *given;
    sum_flows(&chain, NULL, chain.level->columns, chain.level->width, chain.log_outflow, chain.scratch);
}

/* Sets the coarse chain's rates, and from them its level's shares and masses. A mass is then the flow from *other*
 * states. Means of the fine shares would lose those flows to underflow where they are far smaller than the internal. */
CLONED void coarsen_exactly(const Lumped *chain)
{
    const Lumped *coarse = chain->coarse;
    const Level *level = coarse->level;
    lump(chain);
    for (int64_t row = 0; row < level->rows; row++) {
        double largest = NOTHING, sum = 0;
        EACH_ENTRY(level, row) largest = maximum(largest, coarse->log_rates[entry]);
        EACH_ENTRY(level, row) sum += level->shares[entry] = expf((float)maximum(coarse->log_rates[entry] - largest, NEGLIGIBLE));
        EACH_ENTRY(level, row) level->shares[entry] /= (float)sum;
        level->log_mass[row] = largest + log(sum);
    }
}

INLINE double add_logs(double a, double b)
{
    const double larger = maximum(a, b), below = minimum(a, b) - larger;
    return below > NEGLIGIBLE ? larger + log(1 + exp(below)) : larger;
}

/* GTH elimination, as in numerics/gth.py. It is here because a cycle reaches the coarsest level hundreds of times. */
CLONED static void eliminate(const Lumped *chain)
{
    const int64_t n = chain->level->rows;
    double *rates = chain->scratch, *logs = chain->logs;
    for (int64_t k = 0; k < n * n; k++) rates[k] = -INFINITY;
    FILL_DENSE(chain->level, step_log_rates(chain, slot)[row % SLICE], rates);
    for (int64_t last = n - 1; last > 0; last--) {
        double total = -INFINITY, *out = rates + last * n;
        for (int64_t j = 0; j < last; j++) total = add_logs(total, out[j]);
        for (int64_t i = 0; i < last; i++) {
            const double into = rates[i * n + last] -= total;
            if (into == -INFINITY) continue;
            for (int64_t j = 0; j < last; j++) rates[i * n + j] = add_logs(rates[i * n + j], into + out[j]);
        }
    }
    for (int64_t j = 0; j < n; j++) {
        logs[j] = j ? -INFINITY : 0;
        for (int64_t i = 0; i < j; i++) logs[j] = add_logs(logs[j], logs[i] + rates[i * n + j]);
    }
}

#define CALL(callback) if ((callback) && (callback)()) return 1

/* Improves `logs`, whose ghosts must be filled; or, `afresh`, solves from zeros. Returns nonzero if a callback failed. */
int64_t lumping_cycle(const Lumped *chain, bool afresh)
{
    const Level *level = chain->level;
    if (chain->delegate) return chain->delegate();
    if (!chain->coarse) {
        eliminate(chain);
        return 0;
    }
    if (afresh) {
        memset(chain->logs, 0, level->width * sizeof(double));
        sum_outflows(chain);
        CALL(chain->fold);
    }
    for (int64_t visit = 0; visit < level->visits; visit++) {
        if (visit) CALL(chain->exchange);
        lump(chain);
        if (lumping_cycle(chain->coarse, 1)) return 1;
        for (int64_t i = 0; i < level->rows; i++) chain->logs[i] += chain->overcorrection * chain->coarse->logs[level->aggregates[i]];
        CALL(chain->exchange);
        sweep_logs(chain);
    }
    return 0;
}
