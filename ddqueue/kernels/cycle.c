/* The multilevel cycle, on the levels that prepare.c has filled. */

#include "level.h"

/* A block's values, as short vectors that stay in registers. */
typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
#define PARTS (BLOCK / 4)
#define EACH_PART _Pragma("GCC unroll 8") for (int part = 0; part < PARTS; part++)
#define PART(array) ((Doubles *)(array))[part]
#define WIDENED(array) (Doubles){(array)[4 * part], (array)[4 * part + 1], (array)[4 * part + 2], (array)[4 * part + 3]}

/* sums += the stripes first … last − 1 of the block at `start`, times the vector. */
INLINE void add_stripes(const Level *level, int32_t first, int32_t last, const double *vector, int64_t start, Doubles *sums)
{
    for (int32_t stripe = first; stripe < last; stripe++) {
        const float *values = level->stripe_values + (int64_t)stripe * BLOCK;
        const double *shifted = vector + start + level->stripe_offsets[stripe];
        EACH_PART sums[part] += WIDENED(values) * PART(shifted);
    }
}

INLINE double loose_sum(const Level *level, int64_t first_half, int64_t last_half, const double *vector)
{
    double sum = 0;
    for (int32_t k = level->loose_pointers[first_half]; k < level->loose_pointers[last_half]; k++)
        sum += level->loose_values[k] * vector[level->loose_columns[k]];
    return sum;
}

/* residual = f − A x on one block. A null f or x stands for zero. */
INLINE void find_residual(const Level *level, const double *f, const double *x, int64_t start, double *residual)
{
    const int64_t length = block_length(level, start);
    if (is_inner(level, start)) {
        const int32_t *stripes = level->stripe_pointers + 2 * (start / BLOCK);
        Doubles sums[PARTS];
        EACH_PART sums[part] = f ? PART(f + start) : (Doubles){0};
        if (x) {
            EACH_PART sums[part] += WIDENED(level->previous + start) * PART(x + start - 1)
                                  + WIDENED(level->next + start) * PART(x + start + 1)
                                  - PART(level->diagonal + start) * PART(x + start);
            add_stripes(level, stripes[0], stripes[2], x, start, sums);
        }
        EACH_PART PART(residual) = sums[part];
    } else
        for (int64_t i = start; i < start + length; i++) {
            residual[i - start] = f ? f[i] : 0;
            if (x) residual[i - start] += (i ? level->previous[i] * x[i - 1] : 0) - level->diagonal[i] * x[i]
                                        + (i + 1 < level->rows ? level->next[i] * x[i + 1] : 0);
        }
    if (x && level->has_loose[start / BLOCK])
        for (int64_t i = start; i < start + length; i++) residual[i - start] += loose_sum(level, 2 * i, 2 * i + 2, x);
}

/* One block of a triangular solve in `work`: forward from a residual, or else backward in place.
 * `carried` is the value of the row done last, which it returns likewise. */
INLINE double substitute(const Level *level, int64_t start, const double *residual, double carried, const int backward)
{
    const int32_t *stripes = level->stripe_pointers + 2 * (start / BLOCK) + backward;
    const float *inverse = level->inverse_pivots + start, *neighbour = (backward ? level->next : level->previous) + start;
    const int length = (int)block_length(level, start), direction = backward ? -1 : 1;
    double *t = level->work + start, terms[BLOCK], factors[BLOCK];
    if (is_inner(level, start)) {
        Doubles sums[PARTS];
        EACH_PART sums[part] = backward ? (Doubles){0} : PART(residual);
        add_stripes(level, stripes[0], stripes[1], level->work, start, sums);
        EACH_PART {
            PART(terms) = backward ? sums[part] * WIDENED(inverse) + PART(t) : sums[part] * WIDENED(inverse);
            PART(factors) = WIDENED(neighbour) * WIDENED(inverse);
        }
    } else
        for (int i = 0; i < length; i++)
            terms[i] = backward ? t[i] : residual[i] * inverse[i], factors[i] = (double)neighbour[i] * inverse[i];
    if (length < BLOCK || level->has_loose[start / BLOCK])
        for (int i = backward ? length - 1 : 0; i >= 0 && i < length; i += direction) {
            int64_t half = 2 * (start + i) + backward;
            t[i] = carried = (terms[i] + inverse[i] * loose_sum(level, half, half + 1, level->work)) + factors[i] * carried;
        }
    else
        /* Two rows at a time, which halves the chain of dependence. */
        _Pragma("GCC unroll 16") for (int step = 0; step < BLOCK; step += 2) {
            int i = backward ? BLOCK - 1 - step : step, j = i + direction;
            t[i] = terms[i] + factors[i] * carried;
            t[j] = carried = (terms[j] + factors[j] * terms[i]) + (factors[j] * factors[i]) * carried;
        }
    return carried;
}

/* x += M⁻¹(f − A x), for the incomplete LU M of the rank's own block. */
CLONED static void smooth(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy; /* a local copy cannot be aliased by the arrays */
    double residual[BLOCK], carried = 0, *x = level->x, *t = level->work;
    int64_t start = 0;
    for (; start < level->rows; start += BLOCK) {
        find_residual(level, level->f, from_zero ? NULL : x, start, residual);
        carried = substitute(level, start, residual, carried, 0);
    }
    for (carried = 0; (start -= BLOCK) >= 0;) {
        /* Processors do not foresee blocks that descend while their rows ascend. */
        for (int64_t ahead = start - 8 * BLOCK, line = 0; ahead >= 0 && line < BLOCK; line += 8) {
            __builtin_prefetch(t + ahead + line, 1), __builtin_prefetch(x + ahead + line, 1);
            __builtin_prefetch(level->inverse_pivots + ahead + line), __builtin_prefetch(level->next + ahead + line);
        }
        if (start >= 8 * BLOCK) {
            const int32_t *stripes = level->stripe_pointers + 2 * (start / BLOCK - 8);
            for (int64_t k = (int64_t)stripes[1] * BLOCK; k < (int64_t)stripes[2] * BLOCK; k += 16)
                __builtin_prefetch(level->stripe_values + k);
        }
        carried = substitute(level, start, NULL, carried, 1);
        for (int64_t i = start; i < start + block_length(level, start); i++) x[i] = from_zero ? t[i] : x[i] + t[i];
    }
}

CLONED static void restrict_residual(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy;
    double residual[BLOCK], *coarse_f = level->coarse->f;
    memset(coarse_f, 0, level->coarse->rows * sizeof(double));
    for (int64_t start = 0; start < level->rows; start += BLOCK) {
        find_residual(level, level->f, from_zero ? NULL : level->x, start, residual);
        for (int64_t i = start; i < start + block_length(level, start); i++)
            coarse_f[level->aggregates[i]] += level->weights[i] * residual[i - start];
    }
}

static void prolong(Level *level, int from_zero)
{
    const double *restrict coarse_x = level->coarse->x, boost = level->boost;
    double *restrict x = level->x;
    if (from_zero) for (int64_t i = 0; i < level->rows; i++) x[i] = boost * coarse_x[level->aggregates[i]];
    else for (int64_t i = 0; i < level->rows; i++) x[i] += boost * coarse_x[level->aggregates[i]];
}

static void solve_coarsest(Level *level)
{
    int64_t n = level->rows;
    const double *columns = level->factors;
    double *restrict x = level->x;
    memcpy(x, level->f, n * sizeof *x);
    for (int64_t j = 0; j < n; j++)
        for (int64_t i = j + 1; i < n; i++) x[i] += columns[j * n + i] * x[j];
    for (int64_t j = n - 1; j >= 0; j--) {
        x[j] *= columns[j * n + j];
        for (int64_t i = 0; i < j; i++) x[i] += columns[j * n + i] * x[j];
    }
}

/* f = (A − diag(less)) x. */
CLONED void multiply(const Level *given, const double *x, const double *less)
{
    const Level copy = *given, *level = &copy;
    double negated[BLOCK], *restrict f = level->f;
    for (int64_t start = 0; start < level->rows; start += BLOCK) {
        find_residual(level, NULL, x, start, negated);
        for (int64_t i = start; i < start + block_length(level, start); i++) f[i] = -negated[i - start] - less[i] * x[i];
    }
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
        prolong(level, from_zero);
        from_zero = 0;
        for (int64_t sweep = 0; sweep < level->after; sweep++) {
            EXCHANGE(level);
            smooth(level, 0);
        }
    }
    return 0;
}
