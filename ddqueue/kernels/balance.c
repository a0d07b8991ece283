/* The balance equations in logarithms, on the pattern of the finest level.
 *
 * A probability is a mantissa and a power of two, so nothing underflows. Sums carry what rounding left out of them,
 * which makes them exact to about 32 digits: a long relaxation time would multiply the noise of plain sums. */

#include "level.h"
#include "packing.h"

/* Neighbours that differ by more than these are far from balance, where a bound serves as well. */
#define MOST_BITS_APART 1000
#define LARGEST_FLOW 1e300
#define SMALLEST_FLOW 1e-307

/* Knuth's exact sum, for numbers or vectors. */
#define ADD_EXACTLY(sum, rest, term) do { \
        const __typeof__(term) old = (sum), total = old + (term), added = total - old; \
        (rest) += (old - (total - added)) + ((term) - added); \
        (sum) = total; \
    } while (0)

/* Adds each column's rates to its entry of sums + rests. */
CLONED void sum_outflows(const Level *given, Packed rates, double sums[restrict given->width], double rests[restrict given->width])
{
    const Level copy = *given, *level = &copy;
    EACH_SLICE(level) EACH_STEP(level, slice) {
        const int32_t run = level->runs[slot / SLICE], *columns = level->columns + slot;
        const double *terms = unpacked(rates, slot);
        if (run >= 0) EACH_HALF ADD_EXACTLY(DOUBLES(sums, run + lane), DOUBLES(rests, run + lane), DOUBLES(terms, lane));
        else for (int lane = 0; lane < SLICE; lane++) ADD_EXACTLY(sums[columns[lane]], rests[columns[lane]], terms[lane]);
    }
}

typedef struct {
    Packed rates, outflow, outflow_rests;
    const double *logs;
    float *imbalance;
    double *mantissas, *flows; /* work space: for a vector, and for the longest slice */
    double *powers;            /* for a vector too, or none if every flow is within the range of a double */
} Balance;

/* The flows into a slice's rows, in units of each row's power of two: one by one, and summed as sums + rests. */
INLINE void find_flows(const Level *level, const Balance *balance, int64_t slice, Doubles sums[2], Doubles rests[2], const bool exact)
{
    double *flows = balance->flows;
    EACH_STEP(level, slice) {
        Doubles rates[2], mantissas[2], powers[2];
        double_sources(level, balance->mantissas, slot, mantissas);
        EACH_HALF rates[half] = DOUBLES(unpacked(balance->rates, slot), lane);
        if (balance->powers) {
            double_sources(level, balance->powers, slot, powers);
            EACH_HALF {
                Doubles apart = powers[half] - DOUBLES(balance->powers, slice * SLICE + lane);
                apart = smaller_of(larger_of(apart, ALL(-MOST_BITS_APART)), ALL(MOST_BITS_APART));
                rates[half] = smaller_of(rates[half] * power_of_two(apart), ALL(LARGEST_FLOW));
            }
        }
        EACH_HALF {
            const Doubles flow = DOUBLES(flows, lane) = rates[half] * mantissas[half];
            if (exact) {
                rests[half] += fused(rates[half], mantissas[half], -flow);
                ADD_EXACTLY(sums[half], rests[half], flow);
            } else sums[half] += flow;
        }
        flows += SLICE;
    }
}

INLINE void linearise_rows(const Level *level, const Balance *balance, const bool exact, bool with_shares)
{
    for (int64_t j = 0; j < level->width; j += 4) {
        Doubles power, mantissa = split_exp(DOUBLES(balance->logs, j), &power, exact ? DOUBLE_EXP_TERMS : SINGLE_EXP_TERMS);
        if (balance->powers) DOUBLES(balance->powers, j) = power;
        else mantissa *= power_of_two(power);
        DOUBLES(balance->mantissas, j) = mantissa;
    }
    EACH_SLICE(level) {
        Doubles sums[2] = {ALL(SMALLEST_FLOW), ALL(SMALLEST_FLOW)}, rests[2] = {ALL(0), ALL(0)}, inverse[2];
        find_flows(level, balance, slice, sums, rests, exact);
        EACH_HALF {
            const int64_t row = slice * SLICE + lane;
            const Doubles own = DOUBLES(balance->mantissas, row), outflow = DOUBLES(unpacked(balance->outflow, row), lane);
            inverse[half] = 1 / sums[half];
            if (exact) {
                const Doubles rest = rests[half] - DOUBLES(unpacked(balance->outflow_rests, row), lane) * own;
                store_as_floats(balance->imbalance + row, (fused(-outflow, own, sums[half]) + rest) * inverse[half]);
            } else store_as_floats(balance->imbalance + row, -series_log(larger_of(outflow * own * inverse[half], ALL(SMALLEST_FLOW)), SINGLE_LOG_TERMS));
            if (with_shares && level->log_mass)
                DOUBLES(level->log_mass, row) = DOUBLES(balance->logs, row) + series_log(sums[half] / own, SINGLE_LOG_TERMS);
        }
        const double *flows = balance->flows;
        if (with_shares) EACH_STEP(level, slice) {
            EACH_HALF store_as_floats(level->shares + slot + lane, DOUBLES(flows, lane) * inverse[half]);
            flows += SLICE;
        }
    }
}

/* Sets imbalance[i] to log(flow in / flow out), to eight digits, if `logarithmic`; else exactly to 1 − flow out / flow in.
 * With `with_shares`, it also sets the level: share[i,j] is j's share of the flow into i, and log_mass is of that flow. */
CLONED void linearise(const Level *given_level, const Balance *given, bool logarithmic, bool with_shares)
{
    const Level level = *given_level;
    const Balance balance = *given;
    if (logarithmic) linearise_rows(&level, &balance, false, with_shares);
    else linearise_rows(&level, &balance, true, with_shares);
}

/* A sweep is void if it takes a probability beyond this or its inverse. */
#define LEAST_SWEPT 1e-280

/* Symmetric Gauss-Seidel on the probabilities that `linearise` left in the mantissas, where there are no powers.
 * Writes their logarithms, to nine digits, and returns 1; or returns 0 if some have left the range of doubles. */
CLONED int64_t sweep_probabilities(const Level *given_level, const Balance *given, double logs[given_level->width])
{
    const Level level_copy = *given_level, *level = &level_copy;
    const Balance copy = *given, *balance = &copy;
    double *probabilities = balance->mantissas;
    for (int64_t turn = 0; turn < 2 * level->slices; turn++) {
        const int64_t slice = turn < level->slices ? turn : 2 * level->slices - 1 - turn, first = slice * SLICE;
        for (int pass = 0; pass < level->passes[slice]; pass++) {
            Doubles sums[2] = {ALL(0), ALL(0)}, found[2];
            EACH_STEP(level, slice) {
                double_sources(level, probabilities, slot, found);
                EACH_HALF sums[half] += DOUBLES(unpacked(balance->rates, slot), lane) * found[half];
            }
            EACH_HALF DOUBLES(probabilities, first + lane) = sums[half] / DOUBLES(unpacked(balance->outflow, first), lane);
        }
    }
    int within = 1;
    for (int64_t i = 0; i < level->rows; i++) within &= (probabilities[i] > LEAST_SWEPT) & (probabilities[i] < 1 / LEAST_SWEPT);
    if (!within) return 0;
    for (int64_t i = 0; i < level->rows; i += 4) DOUBLES(logs, i) = series_log(DOUBLES(probabilities, i), SINGLE_LOG_TERMS);
    for (int64_t i = level->rows; i < level->slices * SLICE; i++) logs[i] = 0;
    return 1;
}

/* The largest |change − reference|, each divided by the depth of its logarithm in units of `deep` if that is over 1.
 * Bits are compared, since they order such numbers too, put NaN last, and can be vectorised. */
CLONED double largest_change(int64_t count, const float changes[count], const double logs[count], float reference, double deep)
{
    const float scale = (float)(-1 / deep);
    int32_t largest = 0, bits;
    float size;
    for (int64_t i = 0; i < count; i++) {
        const float slack = (float)logs[i] * scale;
        size = fabsf((changes[i] - reference) / (slack > 1 ? slack : 1));
        memcpy(&bits, &size, sizeof bits);
        largest = bits > largest ? bits : largest;
    }
    memcpy(&size, &largest, sizeof size);
    return size;
}
