/* Chains whose rates are kept as logarithms, since they may differ by any number of orders. */

#include "portable.h"

INLINE double exp_below(double difference) { return difference < -50 ? 0 : series_exp(difference, 14); }

/* sums[g] = the logarithm of the sum of exp(terms[k]) over all k with groups[k] = g. Group −1 is left out. */
CLONED void sum_logs(int64_t count, const int32_t *groups, const double *terms, int64_t group_count,
                     double *restrict sums, double *restrict scratch)
{
    for (int64_t g = 0; g < group_count; g++) sums[g] = -INFINITY, scratch[g] = 0;
    for (int64_t k = 0; k < count; k++)
        if (groups[k] >= 0) sums[groups[k]] = terms[k] > sums[groups[k]] ? terms[k] : sums[groups[k]];
    for (int64_t k = 0; k < count; k++)
        if (groups[k] >= 0) scratch[groups[k]] += exp_below(terms[k] - sums[groups[k]]);
    for (int64_t g = 0; g < group_count; g++) sums[g] += series_log(scratch[g], 11);
}

/* Symmetric Gauss-Seidel. */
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
        logs[i] = (largest - log_outflow[i]) + series_log(total, 11);
    }
}

INLINE double add_logs(double a, double b)
{
    double larger = a > b ? a : b, smaller = a > b ? b : a;
    return smaller > larger - 50 ? larger + series_log(1 + series_exp(smaller - larger, 14), 11) : larger;
}

/* The steady state by GTH elimination, in place, of the irreducible chain with log rate rates[i · n + j] from i to j. */
CLONED void eliminate_logs(int64_t n, double *rates, double *logs)
{
    for (int64_t last = n - 1; last > 0; last--) {
        double total = -INFINITY, *out = rates + last * n;
        for (int64_t j = 0; j < last; j++) total = add_logs(total, out[j]);
        for (int64_t i = 0; i < last; i++) {
            const double into = rates[i * n + last] -= total;
            for (int64_t j = 0; into > -INFINITY && j < last; j++) rates[i * n + j] = add_logs(rates[i * n + j], into + out[j]);
        }
    }
    for (int64_t j = 0; j < n; j++) {
        logs[j] = j ? -INFINITY : 0;
        for (int64_t i = 0; i < j; i++) logs[j] = add_logs(logs[j], logs[i] + rates[i * n + j]);
    }
}
