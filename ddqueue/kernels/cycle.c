/* The multilevel cycle, on the levels that prepare.c has filled.
 *
 * The smoother is the incomplete LU that changes only the diagonal: (D − L) D⁻¹ (D − U) for the matrix D + fill − L − U.
 * It is applied as a sweep of Gauss-Seidel each way with the pivots D. */

#include "level.h"

/* Σ share[i,j] · x[j] over one triangle. */
INLINE Floats product(const Level *level, const int32_t *triangle, int64_t slice, const float *x)
{
    Floats sums = {0};
    EACH_STEP_IN(triangle, slice) sums += FLOATS(level->shares, slot) * sources(level, x, slot);
    return sums;
}

/* Σ share[i,j] · (x[j] − own[i]) over one triangle. */
INLINE Floats differences(const Level *level, const int32_t *triangle, int64_t slice, Floats own)
{
    Floats sums = {0};
    EACH_STEP_IN(triangle, slice) sums += FLOATS(level->shares, slot) * (sources(level, level->x, slot) - own);
    return sums;
}

INLINE void sweep_forward_from_zero(const Level *level)
{
    memset(level->x + level->slices * SLICE, 0, (level->width - level->slices * SLICE) * sizeof(float));
    EACH_SLICE(level)
        for (int pass = 0; pass < level->passes[slice]; pass++)
            OWN(level->x) = (OWN(level->f) + product(level, level->lower, slice, level->x)) * OWN(level->inverse_pivots);
}

INLINE void sweep_forward(const Level *level)
{
    EACH_SLICE(level) {
        const Floats own = OWN(level->x);
        const Floats known = OWN(level->f) - (float)level->shift * own + differences(level, level->upper, slice, own);
        for (int pass = 0; pass < level->passes[slice]; pass++) {
            const Floats change = (known + differences(level, level->lower, slice, own)) * OWN(level->inverse_pivots);
            OWN(level->change) = change;
            OWN(level->x) = own + change;
        }
    }
}

/* This sweep and the residual after it each read one triangle only, as in Eisenstat's trick (1981). */
INLINE void sweep_backward(const Level *level, const int from_zero)
{
    float *change = from_zero ? level->x : level->change;
    for (int64_t slice = level->slices - 1; slice >= 0; slice--) {
        const Floats early = OWN(change);
        Floats late = {0};
        for (int pass = 0; pass < level->passes[slice]; pass++) {
            late = (Floats){0};
            /* Descending throughout, so that the processor foresees what is read next. */
            for (int64_t slot = level->upper[slice + 1] - SLICE; slot >= level->upper[slice]; slot -= SLICE)
                late += FLOATS(level->shares, slot) * sources(level, change, slot);
            late *= OWN(level->inverse_pivots);
            OWN(change) = early + late;
        }
        OWN(level->late_change) = late;
        if (!from_zero) OWN(level->x) += late;
    }
}

/* Smooths the rank's own rows. Returns nonzero if the exchange failed. */
CLONED static int smooth(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy; /* a local copy cannot be aliased by the arrays */
    if (from_zero) {
        sweep_forward_from_zero(level);
        sweep_backward(level, 1);
        return 0;
    }
    if (level->exchange && level->exchange()) return 1;
    sweep_forward(level);
    sweep_backward(level, 0);
    return 0;
}

/* After smoothing, the residual is L · late_change − fill · change, where a ghost's late change is all that its owner made. */
static int find_ghosts_changes(const Level *level)
{
    for (int64_t j = level->slices * SLICE; j < level->width; j++) level->late_change[j] = -level->x[j];
    if (level->exchange && level->exchange()) return 1;
    for (int64_t j = level->slices * SLICE; j < level->width; j++) level->late_change[j] += level->x[j];
    return 0;
}

/* The coarse right side: the weighted mean residual of each aggregate. x has just been smoothed by `change`, or is zero. */
CLONED static void restrict_residual(const Level *given, const float *change)
{
    const Level copy = *given, *level = &copy;
    float *restrict coarse_f = level->coarse->f;
    memset(coarse_f, 0, level->coarse->rows * sizeof(float));
    EACH_SLICE(level) {
        Floats residuals;
        if (change) residuals = product(level, level->lower, slice, level->late_change) - OWN(level->fill) * OWN(change);
        else residuals = OWN(level->f);
        residuals *= OWN(level->weights);
        for (int lane = 0; lane < SLICE; lane++) coarse_f[level->aggregates[slice * SLICE + lane]] += residuals[lane];
    }
}

CLONED static void prolong(const Level *given, int from_zero)
{
    const Level copy = *given, *level = &copy;
    const float *coarse_x = level->coarse->x;
    EACH_SLICE(level) {
        Floats corrected = (float)level->overcorrection * gather(coarse_x, level->aggregates + slice * SLICE);
        if (!from_zero) corrected += OWN(level->x);
        OWN(level->x) = corrected;
    }
}

CLONED static void solve_coarsest(const Level *level)
{
    const int64_t n = level->rows;
    const double *restrict columns = level->factors;
    double *restrict x = level->factors + n * n;
    for (int64_t i = 0; i < n; i++) x[i] = level->f[i];
    for (int64_t j = 0; j < n; j++) {
        const double known = x[j];
        for (int64_t i = j + 1; i < n; i++) x[i] += columns[j * n + i] * known;
    }
    for (int64_t j = n - 1; j >= 0; j--) {
        const double known = x[j] *= columns[j * n + j];
        for (int64_t i = 0; i < j; i++) x[i] += columns[j * n + i] * known;
    }
    for (int64_t i = 0; i < n; i++) level->x[i] = (float)x[i];
}

/* Each level must smooth after its correction, and the first before it too unless it starts from zero. */
static int descend(const Level *level, int from_zero)
{
    if (level->delegate) return level->delegate();
    if (!level->coarse) {
        solve_coarsest(level);
        return 0;
    }
    const float *change = NULL;
    for (int64_t sweep = 0; sweep < level->sweeps_before; sweep++, from_zero = 0) {
        if (smooth(level, from_zero)) return 1;
        change = from_zero ? level->x : level->change;
    }
    for (int64_t visit = 0; visit < level->visits; visit++, change = level->change) {
        if (change && find_ghosts_changes(level)) return 1;
        restrict_residual(level, change);
        if (descend(level->coarse, 1)) return 1;
        prolong(level, !change);
        for (int64_t sweep = 0; sweep < level->sweeps_after; sweep++)
            if (smooth(level, 0)) return 1;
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

/* x = v − C (A − shift − diag(less)) v, for the cycle C: what one cycle leaves of the error v. */
CLONED int64_t propagate_error(const Level *level, const float v[restrict level->rows], const float less[restrict level->rows])
{
    const unsigned mode = flush_subnormals();
    const int64_t rows = level->rows;
    const float shift = (float)level->shift;
    float *restrict x = level->x, *restrict f = level->f;
    for (int64_t i = 0; i < rows; i++) {
        x[i] = v[i];
        f[i] = (less[i] + shift) * v[i];
    }
    const int failed = descend(level, 0);
    restore_subnormals(mode);
    return failed;
}
