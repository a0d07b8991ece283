/* The balance equations in logarithms, and their linearisation. */

#include <float.h>
#include <math.h>
#include <stdint.h>

/* x87's extra 11 bits are nearly free; quadruple precision in software is not. */
#if LDBL_MANT_DIG == 64
typedef long double extended;
#else
typedef double extended;
#endif

#define BAND 128.0

/* What rounding left out of each column's sum: sums + corrections is exact to about 32 digits. */
void sum_columns(int64_t entries, const int32_t *columns, const double *rates, double *sums, double *corrections)
{
    for (int64_t k = 0; k < entries; k++) {
        double old = sums[columns[k]], sum = old + rates[k], added = sum - old;
        corrections[columns[k]] += (old - (sum - added)) + (rates[k] - added);
        sums[columns[k]] = sum;
    }
}

/* The row of a state whose neighbours' logarithms lie in other bands, with its own probability as the unit. */
static double linearise_wide_row(int32_t count, const int32_t *columns, const double *rates, const double *logs,
                                 double own_log, double outflow, float *shares)
{
    double largest = -INFINITY, total = 0;
    for (int32_t k = 0; k < count; k++) largest = fmax(largest, logs[columns[k]] - own_log + log(rates[k]));
    for (int32_t k = 0; k < count; k++) total += exp(logs[columns[k]] - own_log + log(rates[k]) - largest);
    for (int32_t k = 0; k < count; k++)
        shares[k] = (float)(exp(logs[columns[k]] - own_log + log(rates[k]) - largest) / total);
    return largest + log(total) - log(outflow);
}

/* For p = exp(logs): residual[i] = log(flow in / flow out), and shares[i,j] = j's share of the flow into i.
 * Each p is split as scaled · exp(BAND · band), so nothing underflows and most entries need no exp. */
void linearise(int64_t rows, int64_t width, const int32_t *pointers, const int32_t *columns, const double *rates,
               const double *outflow, const double *outflow_correction, const double *logs, double *scaled,
               int32_t *bands, float *shares, double *residual)
{
    const extended steps[3] = {expl(-BAND), 1, expl(BAND)};
    for (int64_t j = 0; j < width; j++) {
        bands[j] = (int32_t)fmax(logs[j] / BAND, -2e9);
        scaled[j] = exp(logs[j] - BAND * bands[j]);
    }
    for (int64_t i = 0; i < rows; i++) {
        int32_t first = pointers[i], last = pointers[i + 1], mixed = 0, far = 0;
        extended inflow = 0;
        for (int32_t k = first; k < last; k++) {
            inflow += (extended)rates[k] * scaled[columns[k]];
            mixed |= bands[columns[k]] - bands[i];
        }
        if (!mixed) {
            double inverse = 1 / (double)inflow;
            for (int32_t k = first; k < last; k++) shares[k] = (float)(rates[k] * scaled[columns[k]] * inverse);
        } else {
            for (int32_t k = first; k < last; k++) far |= (uint32_t)(bands[columns[k]] - bands[i] + 1) > 2;
            if (far) {
                residual[i] = linearise_wide_row(last - first, columns + first, rates + first, logs, logs[i],
                                                 outflow[i], shares + first);
                continue;
            }
            inflow = 0;
            for (int32_t k = first; k < last; k++)
                inflow += (extended)rates[k] * scaled[columns[k]] * steps[bands[columns[k]] - bands[i] + 1];
            for (int32_t k = first; k < last; k++)
                shares[k] = (float)(rates[k] * (scaled[columns[k]] * steps[bands[columns[k]] - bands[i] + 1] / inflow));
        }
        extended leaving = (extended)outflow[i] * scaled[i];
        double excess = (double)(inflow - leaving - outflow_correction[i] * scaled[i]) / (double)leaving;
        residual[i] = fabs(excess) < 1e-4 ? excess * (1 - excess * (0.5 - excess / 3))
                    : fabs(excess) < 0.5 ? log1p(excess) : log((double)inflow) - log((double)leaving);
    }
}

/* One state takes the probability that balances its inflow. */
static inline void balance_state(int64_t i, const int32_t *pointers, const int32_t *columns, const double *rates,
                                 const double *outflow, double *scaled, int32_t *bands, double step)
{
    int32_t top = INT32_MIN;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) top = bands[columns[k]] > top ? bands[columns[k]] : top;
    double inflow = 0;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
        int32_t below = top - bands[columns[k]];
        inflow += rates[k] * (below ? scaled[columns[k]] * exp(-BAND * below) : scaled[columns[k]]);
    }
    double value = inflow * (1 / outflow[i]);
    if (!(value > 0 && value < INFINITY)) return;
    for (; value > 1; top++) value *= step;
    for (; value < step; top--) value /= step;
    scaled[i] = value, bands[i] = top;
}

/* Symmetric Gauss-Seidel sweeps on the probabilities themselves, which lift any hole in one pass. */
void sweep(int64_t rows, int64_t width, const int32_t *pointers, const int32_t *columns, const double *rates,
           const double *outflow, double *logs, double *scaled, int32_t *bands, int64_t count)
{
    for (int64_t j = 0; j < width; j++) {
        bands[j] = (int32_t)fmax(logs[j] / BAND, -2e9);
        scaled[j] = exp(logs[j] - BAND * bands[j]);
    }
    while (count--) {
        for (int64_t i = 0; i < rows; i++) balance_state(i, pointers, columns, rates, outflow, scaled, bands, exp(-BAND));
        for (int64_t i = rows; i--;) balance_state(i, pointers, columns, rates, outflow, scaled, bands, exp(-BAND));
    }
    for (int64_t i = 0; i < rows; i++) logs[i] = log(scaled[i]) + BAND * bands[i];
}
