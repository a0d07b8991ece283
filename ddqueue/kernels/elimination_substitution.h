/* The second half of elimination.c: the weights of the states, from the root of the tree down. */

#include <stdlib.h>

/* Weights within this power of two of each other, times factors up to LARGE, sum far inside the range of doubles. */
#define LIKE_EXPONENTS 400
/* So many rows of a panel stay in the first-level cache. */
#define WEIGHED_ROWS 32

/* result = weights matrix, for wide row vectors and a plain matrix. It writes whole vectors.
 * A run of rows whose weights are of like size is summed in doubles. */
INLINE void weigh_rows(Matrix result, Matrix weights, const int64_t *row_exponents, Matrix matrix, int64_t rows)
{
    int64_t vectors = whole_vectors(matrix.stride) / LANES;
    for (int64_t j = 0; j < vectors; j++) store(corner(result, 0, j * LANES), wide_zeros());
    for (int64_t i = 0; i < rows;) {
        Vector sums[WIDEST_PANEL / LANES];
        double run[WEIGHED_ROWS];
        int64_t first = i, unit = weights.exponents[i] + (row_exponents ? row_exponents[i] : 0);
        for (; i < smaller(rows, first + WEIGHED_ROWS); i++) {
            int64_t exponent = weights.exponents[i] + (row_exponents ? row_exponents[i] : 0) - unit;
            if (llabs(exponent) > LIKE_EXPONENTS) break;
            run[i - first] = weights.values[i] * power_of_two(exponent + (Mask){0})[0];
        }
        Product product = {{run}, corner(matrix, first, 0), {(double *)sums}, 1, matrix.stride, i - first};
        multiply_rows(&product, OVERWRITE, 0, 1, 0, matrix.stride);
        for (int64_t j = 0; j < vectors; j++) add_wide(corner(result, 0, j * LANES), widen(sums[j], unit + (Mask){0}));
    }
}

/* Lumps the border of a subtree's root, unless its weights are too unlike for doubles. */
INLINE void set_horizon(Factor *factor, int32_t root)
{
    Front front = front_of(factor, root);
    int64_t least = -NONE, most = NONE;
    for (int64_t a = 0; a < front.border; a++) {
        least = smaller(least, factor->weights.exponents[front.places[a]]);
        most = larger(most, factor->weights.exponents[front.places[a]]);
    }
    factor->unit = (least + most) / 2;
    if (least > NONE / 2 && most - factor->unit <= LIKE_EXPONENTS) factor->horizon = front.first + front.pivots;
}

/* Finds the multipliers of the subtree that ends at this turn. Without lumping, that has succeeded once already. */
static void recall(Factor *factor, int64_t turn)
{
    int64_t multipliers_kept = factor->multipliers_used, scales_kept = factor->scales_used;
    for (int64_t again = turn + 1 - factor->forgotten[turn]; again <= turn; again++)
        if (process(factor, factor->sequence[again], again < turn) != FINE && factor->horizon) {
            factor->horizon = 0;
            factor->multipliers_used = multipliers_kept;
            factor->scales_used = scales_kept;
            recall(factor, turn);
            return;
        }
}

/* Finds the weights of the eliminated places from those of the kept ones, last first, in wide numbers. */
void substitute(Factor *factor, double values[factor->chain.states], int64_t exponents[factor->chain.states])
{
    double room[2][WIDEST_PANEL];
    int64_t exponent_room[2][WIDEST_PANEL];
    Matrix weights = {factor->scratch, factor->scratch_exponents, 0}; /* of the present front */
    Matrix inflow = {room[0], exponent_room[0], 0}, found = {room[1], exponent_room[1], 0};
    factor->weights = (Matrix){values, exponents, 0};
    for (int64_t turn = factor->chain.blocks - 1; turn >= 0; turn--) {
        if (factor->forgotten[turn] >= 0) factor->horizon = 0;
        if (factor->forgotten[turn] > 0) {
            set_horizon(factor, factor->sequence[turn]);
            recall(factor, turn);
        }
        Front front = front_of(factor, factor->sequence[turn]);
        for (int64_t i = front.eliminated; i < front.size; i++) {
            int64_t place = i < front.pivots ? front.first + i : front.places[i - front.pivots];
            bool lumped = place >= horizon_of(factor);
            weights.values[i] = lumped ? 1 : values[place];
            weights.exponents[i] = lumped ? factor->unit : exponents[place];
        }
        for (int64_t end = front.eliminated, width; end > 0; end -= width) {
            bool wide = factor->widths[front.first + end - 1] < 0;
            width = abs(factor->widths[front.first + end - 1]);
            int64_t others = front.size - end;
            factor->multipliers_used -= (others + width) * width;
            factor->scales_used -= wide ? others + width : 0;
            const int64_t *scales = factor->scales + factor->scales_used;
            Matrix in = {factor->multipliers + factor->multipliers_used, NULL, width};
            weigh_rows(inflow, corner(weights, 0, end), wide ? scales : NULL, in, others);
            weigh_rows(found, inflow, NULL, corner(in, others, 0), width);
            for (int64_t t = 0, k = end - width; t < width; t++, k++) {
                int64_t own_exponent = wide ? scales[others + t] : 0;
                values[front.first + k] = weights.values[k] = found.values[t];
                exponents[front.first + k] = weights.exponents[k] = found.exponents[t] - own_exponent;
            }
        }
    }
}
