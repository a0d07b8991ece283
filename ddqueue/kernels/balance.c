/* The balance equations in logarithms: sweeps over them, and their linearisation.
 *
 * Each probability is split as scaled · exp(BAND · band), so nothing underflows and most entries need no exp. */

#include <float.h>

#include "portable.h"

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

/* Returns whether there is more than one band. The logarithms must lie within ±2e11. */
CLONED static int split(int64_t width, const double *restrict logs, double *restrict scaled, int32_t *restrict bands)
{
    int32_t several = 0;
    for (int64_t j = 0; j < width; j++) {
        several |= bands[j] = (int32_t)(logs[j] * (1 / BAND));
        scaled[j] = series_exp(logs[j] - BAND * bands[j], 14);
    }
    return several != 0;
}

/* The flow into a state as a multiple of exp(BAND · *band), which it sets to the highest band that feeds it. */
static extended banded_inflow(int32_t first, int32_t last, const int32_t *columns, const double *rates,
                              const double *scaled, const int32_t *bands, int32_t *band, float *shares)
{
    static const extended steps[] = {1,
        2.5722093726424148268395e-56L,
        6.6162610567094852610295e-112L,
        1.7018408701917145670787e-167L,
        4.3774910370530514541215e-223L};
    int32_t top = INT32_MIN;
    extended inflow = 0;
    for (int32_t k = first; k < last; k++) top = bands[columns[k]] > top ? bands[columns[k]] : top;
    for (int32_t k = first; k < last; k++)
        if (top - bands[columns[k]] < 5) inflow += (extended)rates[k] * scaled[columns[k]] * steps[top - bands[columns[k]]];
    for (int32_t k = first; shares && k < last; k++) {
        int32_t below = top - bands[columns[k]];
        shares[k] = below < 5 ? (float)(rates[k] * (scaled[columns[k]] * steps[below] / inflow)) : 0;
    }
    *band = top;
    return inflow;
}

INLINE int same_band(int32_t first, int32_t last, const int32_t *columns, const int32_t *bands, int32_t band)
{
    int32_t differences = 0;
    for (int32_t k = first; k < last; k++) differences |= bands[columns[k]] ^ band;
    return !differences;
}

/* Symmetric Gauss-Seidel on the probabilities themselves, which lifts any hole in one pass. */
CLONED void sweep(int64_t rows, int64_t width, const int32_t *pointers, const int32_t *columns, const double *rates,
                  const double *outflow, double *restrict logs, double *restrict scaled, int32_t *restrict bands)
{
    const double step = exp(-BAND);
    int several = split(width, logs, scaled, bands);
    for (int64_t visit = 0; visit < 2 * rows; visit++) {
        int64_t i = visit < rows ? visit : 2 * rows - 1 - visit;
        int32_t first = pointers[i], last = pointers[i + 1], band = bands[i];
        double value = 0, inverse = 1 / outflow[i];
        if (!several || same_band(first, last, columns, bands, band))
            for (int32_t k = first; k < last; k++) value += rates[k] * inverse * scaled[columns[k]];
        else value = (double)banded_inflow(first, last, columns, rates, scaled, bands, &band, NULL) * inverse;
        if (!(value >= step && value <= 1e10)) {
            if (!(value > 0 && value < INFINITY)) continue;
            for (several = 1; value > 1; band++) value *= step;
            for (; value < step; band--) value /= step;
        }
        scaled[i] = value, bands[i] = band;
    }
    for (int64_t i = 0; i < rows; i++) logs[i] = series_log(scaled[i], 11) + BAND * bands[i];
}

/* For p = exp(logs): shares[i,j] = j's share of the flow into i, unless `shares` is null; and residual[i] =
 * log(flow in / flow out) if `logarithmic`, else 1 − flow out / flow in, from sums in extended precision. */
CLONED void linearise(int64_t rows, int64_t width, const int32_t *pointers, const int32_t *columns, const double *rates,
                      const double *outflow, const double *outflow_correction, const double *logs, double *scaled,
                      int32_t *bands, float *restrict shares, double *restrict residual, int64_t logarithmic)
{
    const int several = split(width, logs, scaled, bands);
    for (int64_t i = 0; i < rows; i++) {
        int32_t first = pointers[i], last = pointers[i + 1], band;
        if (several && !same_band(first, last, columns, bands, bands[i])) {
            extended inflow = banded_inflow(first, last, columns, rates, scaled, bands, &band, shares);
            extended leaving = ((extended)outflow[i] + outflow_correction[i]) * scaled[i];
            double apart = BAND * (band - bands[i]);
            residual[i] = logarithmic ? log((double)inflow) - log((double)leaving) + apart
                                      : (double)(1 - leaving / inflow * (apart ? (extended)expl(-apart) : 1));
            continue;
        }
        double inverse;
        if (logarithmic) {
            double inflow = 0;
            for (int32_t k = first; k < last; k++) inflow += rates[k] * scaled[columns[k]];
            inverse = 1 / inflow, residual[i] = -series_log(outflow[i] * scaled[i] * inverse, 5);
        } else {
            extended inflow = 0;
            for (int32_t k = first; k < last; k++) inflow += (extended)rates[k] * scaled[columns[k]];
            inverse = 1 / (double)inflow;
            residual[i] = ((double)(inflow - (extended)outflow[i] * scaled[i]) - outflow_correction[i] * scaled[i]) * inverse;
        }
        for (int32_t k = first; shares && k < last; k++) shares[k] = (float)(rates[k] * scaled[columns[k]] * inverse);
    }
}
