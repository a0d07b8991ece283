/* The balance equations in logarithms, on the pattern of the finest level. `rates` has a double for each slot.
 *
 * A probability is a mantissa and a power of two, so nothing underflows. Sums carry what rounding left out of them,
 * which makes them exact to about 32 digits: a long relaxation time would multiply the noise of plain sums. */

#include "level.h"

/* Knuth's exact sum. */
INLINE void add_exactly(double *sum, double *rest, double term)
{
    double old = *sum, total = old + term, added = total - old;
    *rest += (old - (total - added)) + (term - added);
    *sum = total;
}

void scatter_rates(int64_t entries, const int32_t *slots, const double *given, double *rates)
{
    for (int64_t k = 0; k < entries; k++) rates[slots[k]] = given[k];
}

/* Adds each column's rates to its entry of sums + rests. */
CLONED void sum_columns(const Level *level, const double *restrict rates, double *restrict sums, double *restrict rests)
{
    EACH_BLOCK(level) {
        EACH_STRIPE(level, block) {
            const int64_t first = start + level->offsets[stripe];
            EACH_ROW add_exactly(sums + first + i, rests + first + i, rates[stripe * BLOCK + i]);
        }
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE)
            add_exactly(sums + level->loose_columns[k], rests + level->loose_columns[k], rates[first_loose_slot(level) + k]);
    }
}

/* Adds a flow to a state's inflow, in units of that state's power of two, and returns it. Neighbours that differ
 * by more than the range of a double are far from balance, where a bound serves as well. */
INLINE double add_flow(double *sum, double *rest, double rate, double mantissa, int32_t power, int32_t own_power)
{
    int32_t apart = (int32_t)((uint32_t)power - (uint32_t)own_power);
    apart = apart < -1000 ? -1000 : apart;
    double scaled = rate * power_of_two(apart > 1000 ? 1000 : apart);
    scaled = scaled < 1e300 ? scaled : 1e300;
    double flow = scaled * mantissa;
    *rest += __builtin_fma(scaled, mantissa, -flow);
    add_exactly(sum, rest, flow);
    return flow;
}

/* For p = exp(logs), sets imbalance[i] to log(flow in / flow out) if `logarithmic`, else to 1 − flow out / flow in.
 * Given room for one block's `flows`, it also sets the level: value[i, j] is j's share of the flow into i,
 * and the mass is that flow. Of a logarithm's part below −`depth`, the mass counts only the share `counted`. */
CLONED void linearise(const Level *given, int64_t width, const double *restrict rates, const double *restrict outflow,
                      const double *restrict outflow_rests, const double *restrict logs, double *restrict mantissas,
                      int32_t *restrict powers, double *restrict flows, float *restrict imbalance, int64_t logarithmic,
                      double depth, double counted)
{
    const Level copy = *given, *level = &copy;
    const int64_t loose = first_loose_slot(level);
    float *restrict values = level->values;
    for (int64_t j = 0; j < width; j++) mantissas[j] = split_exp(logs[j], powers + j, 14);
    EACH_BLOCK(level) {
        double sums[BLOCK] = {0}, rests[BLOCK] = {0}, inverse[BLOCK], log_inflow[BLOCK], unwanted[BLOCK], *flow = flows;
        const int32_t *own = powers + start;
        EACH_STRIPE(level, block) {
            const int64_t first = start + level->offsets[stripe];
            double *restrict kept = flows ? flow : unwanted;
            EACH_ROW kept[i] = add_flow(sums + i, rests + i, rates[stripe * BLOCK + i], mantissas[first + i], powers[first + i], own[i]);
            if (flows) flow += BLOCK;
        }
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) {
            const int32_t i = level->loose_rows[k], j = level->loose_columns[k];
            *(flows ? flow++ : unwanted) = add_flow(sums + i, rests + i, rates[loose + k], mantissas[j], powers[j], own[i]);
        }
        EACH_ROW sums[i] += 1e-307, inverse[i] = 1 / sums[i];
        if (flows || logarithmic) EACH_ROW log_inflow[i] = series_log(sums[i] / mantissas[start + i], 5);
        if (logarithmic) EACH_ROW imbalance[start + i] = (float)(log_inflow[i] - series_log(outflow[start + i], 5));
        else EACH_ROW {
            double excess = __builtin_fma(-outflow[start + i], mantissas[start + i], sums[i]);
            imbalance[start + i] = (float)((excess + (rests[i] - outflow_rests[start + i] * mantissas[start + i])) * inverse[i]);
        }
        if (!flows) continue;
        EACH_ROW {
            const double beyond = -depth - logs[start + i];
            level->log_mass[start + i] = logs[start + i] + log_inflow[i] + (beyond > 0 ? beyond * (1 - counted) : 0);
        }
        flow = flows;
        EACH_STRIPE(level, block) {
            EACH_ROW values[stripe * BLOCK + i] = (float)(flow[i] * inverse[i]);
            flow += BLOCK;
        }
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) values[loose + k] = (float)(*flow++ * inverse[level->loose_rows[k]]);
    }
}

/* The largest |change − reference|, each divided by the depth of its logarithm in units of `deep` if that is over 1.
 * Bits are compared, since they order such numbers too, put NaN last, and can be vectorised. */
#define LARGEST_CHANGE(name, type) \
    CLONED void name(int64_t count, const type *changes, const double *logs, double reference, double deep, double *result) \
    { \
        int32_t largest = 0, bits; \
        float size; \
        for (int64_t i = 0; i < count; i++) { \
            float slack = (float)logs[i] * (float)(-1 / deep); \
            size = fabsf((float)(changes[i] - reference) / (slack > 1 ? slack : 1)); \
            memcpy(&bits, &size, sizeof bits); \
            largest = bits > largest ? bits : largest; \
        } \
        memcpy(&size, &largest, sizeof size); \
        *result = size; \
    }

LARGEST_CHANGE(largest_float32_change, float)
LARGEST_CHANGE(largest_float64_change, double)
