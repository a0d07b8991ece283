/* Gauss-Seidel sweeps over the balance equations, for probabilities of any size.
 *
 * Each probability is split as scaled · exp(BAND · band), so nothing underflows and most entries need no exp. */

#include "portable.h"

#define BAND 128.0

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
static double banded_inflow(int32_t first, int32_t last, const int32_t *columns, const double *rates,
                            const double *scaled, const int32_t *bands, int32_t *band)
{
    static const double steps[] = {1, 2.572209372642415e-56, 6.616261056709485e-112, 1.7018408701917146e-167};
    int32_t top = INT32_MIN;
    double inflow = 0;
    for (int32_t k = first; k < last; k++) top = bands[columns[k]] > top ? bands[columns[k]] : top;
    for (int32_t k = first; k < last; k++)
        if (top - bands[columns[k]] < 4) inflow += rates[k] * scaled[columns[k]] * steps[top - bands[columns[k]]];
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
        else value = banded_inflow(first, last, columns, rates, scaled, bands, &band) * inverse;
        if (!(value >= step && value <= 1e10)) {
            if (!(value > 0 && value < INFINITY)) continue;
            for (several = 1; value > 1; band++) value *= step;
            for (; value < step; band--) value /= step;
        }
        scaled[i] = value, bands[i] = band;
    }
    for (int64_t i = 0; i < rows; i++) logs[i] = series_log(scaled[i], 11) + BAND * bands[i];
}
