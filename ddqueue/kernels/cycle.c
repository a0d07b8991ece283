/* The multilevel cycle for systems  shift[i] x[i] + sum_j value[i,j] (x[i] - x[j]) = f[i].
 *
 * Values are floats, but each diagonal is their sum in doubles, so rounding cannot disturb smooth errors.
 * Columns from `rows` up are ghosts. The Level struct is mirrored in methods/multilevel/level.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef struct Level {
    int64_t rows;
    const int32_t *pointers, *upper, *columns; /* upper[i]: the first entry of row i past the diagonal */
    float *values;
    double *diagonal;
    float *inverse_pivots;
    double *f, *x, *work;    /* x and work have room for ghosts; those of work stay zero */
    const int32_t *aggregates;
    float *weights;          /* each state's share of its aggregate */
    struct Level *coarse;
    double *factors;         /* the coarsest level's dense LU */
    int (*exchange)(void);   /* fills the ghosts of x */
    int (*delegate)(void);   /* solves this level on a gathered copy */
    double boost;
    int64_t visits, before, after;
} Level;

/* Diagonals, and the pivots of an incomplete LU that changes only the diagonal. `relaxation` below 1
 * keeps a nearly singular line of states from being solved exactly, which would amplify noise. */
void prepare_smoother(Level *level, const double *shift, double relaxation)
{
    const int32_t *pointers = level->pointers, *upper = level->upper, *columns = level->columns;
    const float *values = level->values;
    for (int64_t i = 0; i < level->rows; i++) {
        double diagonal = shift[i], fill = 0;
        for (int32_t k = upper[i]; k < pointers[i + 1]; k++) diagonal += values[k];
        for (int32_t k = pointers[i]; k < upper[i]; k++) {
            int32_t j = columns[k], low = upper[j], high = pointers[j + 1];
            diagonal += values[k];
            while (high - low > 8) {
                int32_t middle = low + (high - low) / 2;
                if (columns[middle] <= i) low = middle; else high = middle;
            }
            for (; low < high; low++)
                if (columns[low] == i) fill += (double)values[k] * values[low] * level->inverse_pivots[j];
        }
        level->diagonal[i] = diagonal;
        level->inverse_pivots[i] = (float)(1 / (diagonal - relaxation * fill));
    }
}

/* The coarse level's values, shifts and log masses: averages of rows, weighted by their masses. */
void coarsen_values(Level *level, const int32_t *places, const double *shift, const double *log_mass,
                    double *coarse_shift, double *coarse_log_mass)
{
    Level *coarse = level->coarse;
    const int32_t *aggregates = level->aggregates;
    double *total = coarse->f;
    for (int64_t a = 0; a < coarse->rows; a++) coarse_log_mass[a] = -INFINITY, coarse_shift[a] = total[a] = 0;
    memset(coarse->values, 0, (coarse->pointers[coarse->rows] + 1) * sizeof(float));
    for (int64_t i = 0; i < level->rows; i++)
        if (log_mass[i] > coarse_log_mass[aggregates[i]]) coarse_log_mass[aggregates[i]] = log_mass[i];
    for (int64_t i = 0; i < level->rows; i++) {
        float below = (float)(log_mass[i] - coarse_log_mass[aggregates[i]]);
        total[aggregates[i]] += level->weights[i] = expf(below < -50 ? -50 : below);
    }
    for (int64_t a = 0; a < coarse->rows; a++) coarse_log_mass[a] += log(total[a]), total[a] = 1 / total[a];
    for (int64_t i = 0; i < level->rows; i++) {
        float weight = level->weights[i] *= (float)total[aggregates[i]];
        coarse_shift[aggregates[i]] += weight * shift[i];
        for (int32_t k = level->pointers[i]; k < level->pointers[i + 1]; k++)
            coarse->values[places[k]] += weight * level->values[k];
    }
}

/* Dense LU in which each pivot is the sum of its row, so that nothing is subtracted. */
void factor_coarsest(Level *level, double *shift)
{
    int64_t n = level->rows;
    double *a = level->factors;
    memset(a, 0, n * n * sizeof(double));
    for (int64_t i = 0; i < n; i++)
        for (int32_t k = level->pointers[i]; k < level->pointers[i + 1]; k++)
            a[i * n + level->columns[k]] = level->values[k];
    for (int64_t p = 0; p < n; p++) {
        double pivot = shift[p];
        for (int64_t j = p + 1; j < n; j++) pivot += a[p * n + j];
        a[p * n + p] = 1 / pivot;
        for (int64_t i = p + 1; i < n; i++) {
            double multiplier = a[i * n + p] /= pivot;
            if (multiplier == 0) continue;
            shift[i] += multiplier * shift[p];
            for (int64_t j = p + 1; j < n; j++) a[i * n + j] += multiplier * a[p * n + j];
        }
    }
}

static void solve_coarsest(Level *level)
{
    int64_t n = level->rows;
    const double *a = level->factors;
    double *x = level->x;
    for (int64_t i = 0; i < n; i++) {
        double sum = level->f[i];
        for (int64_t j = 0; j < i; j++) sum += a[i * n + j] * x[j];
        x[i] = sum;
    }
    for (int64_t i = n - 1; i >= 0; i--) {
        double sum = x[i];
        for (int64_t j = n - 1; j > i; j--) sum += a[i * n + j] * x[j];
        x[i] = sum * a[i * n + i];
    }
}

void multiply(const Level *level, const double *restrict x, double *restrict product)
{
    for (int64_t i = 0; i < level->rows; i++) {
        double sum = level->diagonal[i] * x[i];
        for (int32_t k = level->pointers[i]; k < level->pointers[i + 1]; k++)
            sum -= level->values[k] * x[level->columns[k]];
        product[i] = sum;
    }
}

/* x += M⁻¹(f − A x), for the incomplete LU M of the rank's own block. */
static void smooth(Level *level, int from_zero)
{
    const int32_t *pointers = level->pointers, *upper = level->upper, *columns = level->columns;
    const float *values = level->values, *inverse = level->inverse_pivots;
    double *restrict x = level->x, *restrict step = level->work;
    for (int64_t i = 0; i < level->rows; i++) {
        double sum = level->f[i], old = 0;
        if (!from_zero) {
            sum -= level->diagonal[i] * (old = x[i]);
            for (int32_t k = upper[i]; k < pointers[i + 1]; k++) sum += values[k] * x[columns[k]];
        }
        for (int32_t k = pointers[i]; k < upper[i]; k++) sum += values[k] * x[columns[k]];
        x[i] = old + (step[i] = sum * inverse[i]);
    }
    for (int64_t i = level->rows - 1; i >= 0; i--) {
        double sum = 0;
        for (int32_t k = pointers[i + 1] - 1; k >= upper[i]; k--) sum += values[k] * step[columns[k]];
        step[i] += sum * inverse[i];
        x[i] += sum * inverse[i];
    }
}

static void restrict_residual(Level *level, int from_zero)
{
    const double *residual = level->f;
    double *coarse_f = level->coarse->f;
    memset(coarse_f, 0, level->coarse->rows * sizeof(double));
    if (!from_zero) multiply(level, level->x, level->work);
    for (int64_t i = 0; i < level->rows; i++)
        coarse_f[level->aggregates[i]] += level->weights[i] * (from_zero ? residual[i] : residual[i] - level->work[i]);
}

#define EXCHANGE(level) if ((level)->exchange && (level)->exchange()) return 1

/* Solves approximately for x from f. Returns nonzero if a callback failed. */
int64_t cycle(Level *level)
{
    if (level->delegate) return level->delegate();
    if (!level->coarse) return solve_coarsest(level), 0;
    int from_zero = 1;
    for (int64_t visit = 0; visit < level->visits; visit++) {
        for (int64_t sweep = 0; sweep < level->before; sweep++, from_zero = 0) {
            if (!from_zero) EXCHANGE(level);
            smooth(level, from_zero);
        }
        if (!from_zero) EXCHANGE(level);
        restrict_residual(level, from_zero);
        if (cycle(level->coarse)) return 1;
        for (int64_t i = 0; i < level->rows; i++)
            level->x[i] = (from_zero ? 0 : level->x[i]) + level->boost * level->coarse->x[level->aggregates[i]];
        from_zero = 0;
        for (int64_t sweep = 0; sweep < level->after; sweep++) {
            EXCHANGE(level);
            smooth(level, 0);
        }
    }
    return 0;
}
