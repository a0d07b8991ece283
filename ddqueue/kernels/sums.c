/* Sums over a chain's states and transitions, for the final check and the measures.
 * Row i holds the rates into state i. Columns from `rows` on are other ranks' states. */

#include "vectors.h"

#include "odometer.h"

/* So many entries' flows are formed at a time, by a loop that can be vectorised. */
#define BATCH 512
/* A neighbour more than e^600 times as likely is far from balance, where a bound serves as well.
 * Below e^-1400, no rate makes its flow count. */
#define LARGEST_LOG_RATIO 600.0
#define SMALLEST_LOG_RATIO -1400.0

/* Each state's flow in over its flow out, less 1, for p = exp(logs). Only ratios of neighbours are formed. */
CLONED void imbalances(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                       const double rates[pointers[rows]], const double outflow[rows], const double logs[rows],
                       double imbalance[rows])
{
    double flows[BATCH] = {0}, sum = 0;
    int64_t row = 0;
    for (int64_t begin = 0; row < rows; begin += BATCH) {
        const int64_t end = begin + BATCH < pointers[rows] ? begin + BATCH : pointers[rows];
        for (int64_t target = row, entry = begin; entry < end; target++) {
            const int64_t stop = pointers[target + 1] < end ? pointers[target + 1] : end;
            for (; entry < stop; entry++) flows[entry - begin] = logs[columns[entry]] - logs[target];
        }
        for (int64_t k = 0; k < end - begin; k += 4) {
            const Doubles apart = larger_of(smaller_of(DOUBLES(flows, k), ALL(LARGEST_LOG_RATIO)), ALL(SMALLEST_LOG_RATIO));
            DOUBLES(flows, k) = series_exp(apart / 2, DOUBLE_EXP_TERMS);
        }
        for (int64_t k = 0; k < end - begin; k++) flows[k] *= rates[begin + k] * flows[k];
        for (int64_t entry = begin; row < rows; row++, sum = 0) {
            const int64_t stop = pointers[row + 1] < end ? pointers[row + 1] : end;
            for (; entry < stop; entry++) sum += flows[entry - begin];
            if (pointers[row + 1] > end) break;
            imbalance[row] = sum / outflow[row] - 1;
        }
    }
}

/* exp(logs - shift), which must lie between e^-700 and e^700. */
CLONED void exponentials(int64_t count, const double logs[count], double shift, double weights[count])
{
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) DOUBLES(weights, k) = series_exp(DOUBLES(logs, k) - shift, DOUBLE_EXP_TERMS);
    for (; k < count; k++) weights[k] = series_exp(ALL(logs[k] - shift), DOUBLE_EXP_TERMS)[0];
}

/* `imbalances` where the flows are in the range of doubles. */
CLONED void plain_imbalances(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                             const double rates[pointers[rows]], const double outflow[rows],
                             const double weights[rows], double imbalance[rows])
{
    for (int64_t row = 0; row < rows; row++) {
        double sum = 0;
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) sum += rates[entry] * weights[columns[entry]];
        imbalance[row] = sum / (outflow[row] * weights[row]) - 1;
    }
}

/* Adds each state's probability and error to the pair sums[starts[axis] + coordinate], for every axis.
 * Keys in order share their first coordinates, so those axes get whole runs of states at once. */
void sum_marginals(int64_t axes, const int64_t strides[axes], const int64_t starts[axes + 1], int64_t count,
                   const int64_t keys[count], const double probabilities[count], const double errors[count],
                   double sums[2 * starts[axes]])
{
    Odometer at = {{0}, {0}};
    double runs[MOST_AXES][2] = {{0}};
    if (count) turn(&at, axes, strides, keys[0], 0);
    for (int64_t state = 0; state < count; state++) {
        const int64_t changed = state + 1 < count ? first_change(&at, axes, strides, keys[state + 1]) : 0;
        double probability = probabilities[state], error = errors[state];
        for (int64_t axis = axes - 1; axis >= changed; axis--) {
            double *sum = sums + 2 * (starts[axis] + at.coordinates[axis]);
            sum[0] += probability, sum[1] += error;
            if (!axis) break;
            probability = runs[axis - 1][0] += probability, error = runs[axis - 1][1] += error;
            if (axis > changed) runs[axis - 1][0] = runs[axis - 1][1] = 0;
        }
        if (state + 1 < count) turn(&at, axes, strides, keys[state + 1], changed);
    }
}

/* The flow of the transitions that make one step, its error, and the keys at the ends of one of them. */
typedef struct {
    uint64_t signature;
    double flow, error;
    int64_t source, target;
} Tally;

#define TALLY_BITS 10

static void settle(const Tally *tally, int64_t axes, const int64_t *strides, double *drifts)
{
    int64_t source = tally->source, target = tally->target;
    for (int64_t axis = 0; axis < axes && source != target; axis++) {
        const int64_t length = target / strides[axis] - source / strides[axis];
        double *drift = drifts + 4 * axis + 2 * (length < 0);
        if (length) drift[0] += fabs((double)length) * tally->flow, drift[1] += fabs((double)length) * tally->error;
        source %= strides[axis], target %= strides[axis];
    }
}

/* Adds to drifts[axis] the mean rate at which that coordinate rises, its error, and the same for its falls.
 * A state's signature is the sum of its coordinates times `factors`, which are random. So a difference of
 * signatures tells the step, and the flows are tallied by step before any is taken apart into its axes. */
CLONED void sum_drifts(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                const double rates[pointers[rows]], int64_t width, const int64_t keys[width],
                const double probabilities[width], const double errors[width], int64_t axes,
                const int64_t strides[axes], const uint64_t factors[axes], uint64_t signatures[width],
                double drifts[4 * axes])
{
    Odometer at = {{0}, {0}};
    uint64_t partial[MOST_AXES + 1] = {0};
    for (int64_t state = 0; state < width; state++) {
        const int64_t changed = first_change(&at, axes, strides, keys[state]);
        turn(&at, axes, strides, keys[state], changed);
        for (int64_t axis = changed; axis < axes; axis++)
            partial[axis + 1] = partial[axis] + (uint64_t)at.coordinates[axis] * factors[axis];
        signatures[state] = partial[axes];
    }
    Tally tallies[1 << TALLY_BITS] = {{0}};
    /* A state that has underflowed adds nothing that counts. */
    const unsigned mode = flush_subnormals();
    for (int64_t row = 0; row < rows; row++)
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
            const int32_t source = columns[entry];
            const uint64_t signature = signatures[row] - signatures[source];
            Tally *tally = tallies + (signature >> (64 - TALLY_BITS));
            if (__builtin_expect(tally->signature != signature, 0)) {
                settle(tally, axes, strides, drifts);
                *tally = (Tally){signature, 0, 0, keys[source], keys[row]};
            }
            tally->flow += rates[entry] * probabilities[source], tally->error += rates[entry] * errors[source];
        }
    for (int k = 0; k < 1 << TALLY_BITS; k++) settle(tallies + k, axes, strides, drifts);
    restore_subnormals(mode);
}
