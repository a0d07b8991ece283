/* The multilevel cycle, on the levels that prepare.c has filled. */

#include "level.h"

/* A block's values, as short vectors that stay in registers. */
typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
#define PARTS (BLOCK / 8)
#define EACH_PART _Pragma("GCC unroll 4") for (int part = 0; part < PARTS; part++)
#define PART(array) ((Floats *)(array))[part]

/* Lanes 0 to 7 come from the first vector, and 8 to 15 from the second. */
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int32_t Lanes __attribute__((vector_size(32)));
#define SHUFFLE(first, second, ...) __builtin_shuffle(first, second, (Lanes){__VA_ARGS__})
#endif

INLINE int has_loose(const Level *level, int64_t block, int first, int last)
{
    return level->loose_pointers[LOOSE_KINDS * block + first] < level->loose_pointers[LOOSE_KINDS * block + last + 1];
}

/* sums = f − A x on one block, where x may be known to be zero. */
INLINE void find_residual(const Level *level, int64_t block, int from_zero, Floats *sums)
{
    const float *x = level->x + block * BLOCK, *loose_values = level->values + first_loose_slot(level);
    Floats own[PARTS];
    EACH_PART sums[part] = PART(level->f + block * BLOCK);
    if (from_zero) return;
    EACH_PART own[part] = PART(x), sums[part] -= (float)level->shift * own[part];
    EACH_STRIPE(level, block)
        EACH_PART sums[part] += PART(level->values + stripe * BLOCK) * (PART(x + level->offsets[stripe]) - own[part]);
    if (!has_loose(level, block, FAR_BELOW, FAR_ABOVE)) return;
    float rows[BLOCK];
    EACH_PART PART(rows) = sums[part];
    EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE)
        rows[level->loose_rows[k]] += loose_values[k] * (level->x[level->loose_columns[k]] - x[level->loose_rows[k]]);
    EACH_PART sums[part] = PART(rows);
}

/* t[i] = terms[i] + factors[i] · t[i − 1], or t[i + 1] if `backward`, by doubling within each vector. */
INLINE void scan(float *t, const Floats *terms, const Floats *factors, const int backward)
{
    const Floats zero = {0}, one = zero + 1;
    Floats carried = zero + t[backward ? BLOCK : -1];
#define DOUBLE(...) sum += product * SHUFFLE(sum, zero, __VA_ARGS__), product *= SHUFFLE(product, one, __VA_ARGS__)
    _Pragma("GCC unroll 4") for (int step = 0; step < PARTS; step++) {
        const int part = backward ? PARTS - 1 - step : step;
        Floats sum = terms[part], product = factors[part];
        if (backward) DOUBLE(1, 9, 3, 11, 5, 13, 7, 15), DOUBLE(2, 2, 10, 11, 6, 6, 14, 15), DOUBLE(4, 4, 4, 4, 12, 13, 14, 15);
        else DOUBLE(8, 0, 10, 2, 12, 4, 14, 6), DOUBLE(8, 9, 1, 1, 12, 13, 5, 5), DOUBLE(8, 9, 10, 11, 3, 3, 3, 3);
        PART(t) = sum += product * carried;
        carried = backward ? SHUFFLE(sum, sum, 0, 0, 0, 0, 0, 0, 0, 0) : SHUFFLE(sum, sum, 7, 7, 7, 7, 7, 7, 7, 7);
    }
}

/* The same row by row, where `count` more stripes from `first` on lie near the diagonal. t holds the terms. */
INLINE void recur(const Level *level, float *t, const float *inverse, const float *factors, int64_t first,
                  const int64_t count, const int backward)
{
    const float *values = level->values + first * BLOCK;
    const int32_t *offsets = level->offsets + first;
    float carried = t[backward ? BLOCK : -1];
    _Pragma("GCC unroll 8") for (int step = 0; step < BLOCK; step++) {
        const int i = backward ? BLOCK - 1 - step : step;
        float sum = values[i] * t[i + offsets[0]];
        for (int64_t stripe = 1; stripe < count; stripe++) sum += values[stripe * BLOCK + i] * t[i + offsets[stripe]];
        float known = t[i] + inverse[i] * sum;
        t[i] = carried = known + factors[i] * carried;
    }
}

/* One block of a triangular solve in `work`: forward from the residual in `sums`, or backward in place from zeros. */
INLINE void substitute(const Level *level, int64_t block, Floats *sums, const int backward)
{
    const float *inverse = level->inverse_pivots + block * BLOCK, *loose_values = level->values + first_loose_slot(level);
    const int direction = backward ? -1 : 1, far = backward ? FAR_ABOVE : FAR_BELOW, near = far + direction;
    float *t = level->work + block * BLOCK, rows[BLOCK];
    /* From the farthest stripe inwards. */
    int64_t stripe = level->stripe_pointers[2 * (block + backward)] - backward;
    int64_t left = direction * (level->stripe_pointers[2 * block + 1] - backward - stripe);
    for (; left && direction * level->offsets[stripe] <= -BLOCK; left--, stripe += direction)
        EACH_PART sums[part] += PART(level->values + stripe * BLOCK) * PART(t + level->offsets[stripe]);
    if (has_loose(level, block, far, far)) {
        EACH_PART PART(rows) = sums[part];
        EACH_LOOSE(level, block, far, far) rows[level->loose_rows[k]] += loose_values[k] * level->work[level->loose_columns[k]];
        EACH_PART sums[part] = PART(rows);
    }
    if (backward) EACH_PART sums[part] = PART(t) + sums[part] * PART(inverse);
    else EACH_PART sums[part] *= PART(inverse);
    const int64_t nearest = stripe + direction * (left - 1), adjacent = left && level->offsets[nearest] == -direction;
    Floats factors[PARTS];
    if (adjacent) EACH_PART factors[part] = PART(level->values + nearest * BLOCK) * PART(inverse);
    else EACH_PART factors[part] = (Floats){0};
    if ((left -= adjacent) || !adjacent) EACH_PART PART(t) = sums[part];
    else scan(t, sums, factors, backward);
    if (left) {
        const int64_t first = backward ? stripe - left + 1 : stripe;
        EACH_PART PART(rows) = factors[part];
        if (left == 1) recur(level, t, inverse, rows, first, 1, backward);
        else if (left == 2) recur(level, t, inverse, rows, first, 2, backward);
        else recur(level, t, inverse, rows, first, left, backward);
    }
    EACH_LOOSE(level, block, near, near)
        t[level->loose_rows[k]] += inverse[level->loose_rows[k]] * loose_values[k] * level->work[level->loose_columns[k]];
}

/* x += M⁻¹(f − A x), for the incomplete LU M of the rank's own block. */
CLONED static void smooth(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy; /* a local copy cannot be aliased by the arrays */
    Floats sums[PARTS];
    EACH_BLOCK(level) find_residual(level, block, from_zero, sums), substitute(level, block, sums, 0);
    for (int64_t block = (level->rows + BLOCK - 1) / BLOCK - 1; block >= 0; block--) {
        float *x = level->x + block * BLOCK, *t = level->work + block * BLOCK;
        /* Processors do not foresee blocks that descend while their rows ascend. */
        if (block >= 12) {
            const int32_t *stripes = level->stripe_pointers + 2 * (block - 12);
            for (int line = -12 * BLOCK; line < -11 * BLOCK; line += 16)
                __builtin_prefetch(t + line, 1), __builtin_prefetch(x + line, 1),
                __builtin_prefetch(level->inverse_pivots + block * BLOCK + line);
            for (int64_t k = (int64_t)stripes[1] * BLOCK; k < (int64_t)stripes[2] * BLOCK; k += 16)
                __builtin_prefetch(level->values + k);
        }
        EACH_PART sums[part] = (Floats){0};
        substitute(level, block, sums, 1);
        if (from_zero) EACH_PART PART(x) = PART(t);
        else EACH_PART PART(x) += PART(t);
    }
}

CLONED static void restrict_residual(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy;
    float rows[BLOCK], *coarse_f = level->coarse->f;
    Floats sums[PARTS];
    memset(coarse_f, 0, level->coarse->rows * sizeof(float));
    EACH_BLOCK(level) {
        const int32_t *aggregates = level->aggregates + start;
        find_residual(level, block, from_zero, sums);
        EACH_PART PART(rows) = sums[part] * PART(level->weights + start);
        /* Even rows first: neighbours often share an aggregate, and would wait for each other. */
        if (start + BLOCK <= level->rows)
            _Pragma("GCC unroll 32") EACH_ROW coarse_f[aggregates[i % 16 * 2 + i / 16]] += rows[i % 16 * 2 + i / 16];
        else for (int i = 0; i < block_length(level, start); i++) coarse_f[aggregates[i]] += rows[i];
    }
}

CLONED static void prolong(const Level *level, int from_zero)
{
    const float *restrict coarse_x = level->coarse->x, boost = (float)level->boost;
    const int32_t *restrict aggregates = level->aggregates;
    const int64_t rows = level->rows;
    float *restrict x = level->x;
    if (from_zero) for (int64_t i = 0; i < rows; i++) x[i] = boost * coarse_x[aggregates[i]];
    else for (int64_t i = 0; i < rows; i++) x[i] += boost * coarse_x[aggregates[i]];
}

/* A small shift lets a large constant into x. It means nothing, and would use up the digits of a float. */
CLONED static void solve_coarsest(const Level *level)
{
    const int64_t n = level->rows;
    const double *restrict columns = level->factors;
    double *restrict x = level->factors + n * n;
    int64_t heaviest = 0;
    for (int64_t i = 0; i < n; i++) x[i] = level->f[i], heaviest = level->log_mass[i] > level->log_mass[heaviest] ? i : heaviest;
    for (int64_t j = 0; j < n; j++) {
        const double known = x[j];
        for (int64_t i = j + 1; i < n; i++) x[i] += columns[j * n + i] * known;
    }
    for (int64_t j = n - 1; j >= 0; j--) {
        const double known = x[j] *= columns[j * n + j];
        for (int64_t i = 0; i < j; i++) x[i] += columns[j * n + i] * known;
    }
    for (int64_t i = 0; i < n; i++) level->x[i] = (float)(x[i] - x[heaviest]);
}

#define EXCHANGE(level) if ((level)->exchange && (level)->exchange()) return 1

static int descend(const Level *level, int from_zero)
{
    if (level->delegate) return level->delegate();
    if (!level->coarse) return solve_coarsest(level), 0;
    for (int64_t visit = 0; visit < level->visits; visit++) {
        for (int64_t sweep = 0; sweep < level->before; sweep++, from_zero = 0) {
            if (!from_zero) EXCHANGE(level);
            smooth(level, from_zero);
        }
        if (!from_zero) EXCHANGE(level);
        restrict_residual(level, from_zero);
        if (descend(level->coarse, 1)) return 1;
        prolong(level, from_zero);
        from_zero = 0;
        for (int64_t sweep = 0; sweep < level->after; sweep++) {
            EXCHANGE(level);
            smooth(level, 0);
        }
    }
    return 0;
}

/* Solves approximately for x from f. Returns nonzero if a callback failed. */
int64_t cycle(const Level *level)
{
    const unsigned mode = flush_subnormals();
    const int failed = descend(level, 1);
    restore_subnormals(mode);
    return failed;
}

/* x = C (A − shift − diag(less)) v, for the cycle C. That is v less the result of a cycle that starts from v. */
CLONED int64_t precondition_product(const Level *level, const double *restrict v, const float *restrict less)
{
    const unsigned mode = flush_subnormals();
    const int64_t rows = level->rows;
    const float shift = (float)level->shift;
    float *x = level->x, *f = level->f;
    for (int64_t i = 0; i < rows; i++) x[i] = (float)v[i], f[i] = (less[i] + shift) * (float)v[i];
    const int failed = descend(level, 0);
    for (int64_t i = 0; i < rows; i++) x[i] = (float)v[i] - x[i];
    restore_subnormals(mode);
    return failed;
}
