/* Coarse chains whose rates are kept as logarithms, since they may differ by any number of orders. */

#include "portable.h"

INLINE double exp_below(double difference) { return difference < -50 ? 0 : series_exp(difference, 14); }

/* sums[groups[k]] = log of the sum of exp(terms[k] + offsets[columns[k]]), over all k with groups[k] >= 0. */
CLONED void sum_logs(int64_t count, const int32_t *groups, const double *terms, const int32_t *columns,
                     const double *offsets, int64_t group_count, double *restrict sums, double *restrict scratch)
{
    for (int64_t g = 0; g < group_count; g++) sums[g] = -INFINITY, scratch[g] = 0;
    for (int64_t k = 0; k < count; k++) {
        double term = terms[k] + (columns ? offsets[columns[k]] : 0);
        if (groups[k] >= 0) sums[groups[k]] = term > sums[groups[k]] ? term : sums[groups[k]];
    }
    for (int64_t k = 0; k < count; k++)
        if (groups[k] >= 0) scratch[groups[k]] += exp_below(terms[k] + (columns ? offsets[columns[k]] : 0) - sums[groups[k]]);
    for (int64_t g = 0; g < group_count; g++) sums[g] += series_log(scratch[g], 11);
}

/* Symmetric Gauss-Seidel. A state whose rate out is not finite as a logarithm keeps its probability. */
CLONED void sweep_logs(int64_t rows, const int32_t *pointers, const int32_t *columns, const double *log_rates,
                       const double *log_outflow, double *logs)
{
    for (int64_t visit = 0; visit < 2 * rows; visit++) {
        int64_t i = visit < rows ? visit : 2 * rows - 1 - visit;
        double largest = -INFINITY, total = 0;
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
            double flow = log_rates[k] + logs[columns[k]];
            largest = flow > largest ? flow : largest;
        }
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) total += exp_below(log_rates[k] + logs[columns[k]] - largest);
        if (log_outflow[i] > -INFINITY) logs[i] = largest + series_log(total, 11) - log_outflow[i];
    }
}
