/* One step of block GTH: removes the first few states, the panel, from a dense matrix of rates.
 *
 *     [ R   out  ]     N = (diag(total rates) - R)^-1    the mean time in each state of the panel before it is left
 *     [ in  rest ]     G = N out                         where it is left for
 *
 * The rest becomes rest + in G. Afterwards the panel's probabilities are (p in) N, where p are those of the rest.
 * Nothing is subtracted, and diagonals are never read.
 *
 * The arithmetic is in doubles, and every factor is checked to be zero or between SMALL and LARGE. So no product
 * underflows, and every zero is a true one. A wide matrix is first scaled by a power of two for each row of the
 * panel, each column of `out` and each row of `in`. That brings a panel of neighbouring states into range,
 * and a panel of one state always. */

#include "elimination_product.h"

#define WIDEST_PANEL 128
/* The rows of `in` are asked for so many before their turn. */
#define FETCHED_AHEAD 6
/* A term below 2^-53 of a sum is lost in rounding. Two factors are each below twice their power of two, and one
 * more bit covers the rounding of the bound. */
#define ABSORBED_BITS (53 + 2 + 1)

typedef struct {
    int64_t width, others;    /* the states in the panel and in the rest */
    int64_t sources, targets; /* `in` has only zeros from this row on, and `out` from this column */
    Matrix in, out, times, exits; /* plain; the last two are N and G */
    Matrix rest;
    int64_t *own_exponents, *in_exponents, *out_exponents;
    int64_t *in_ceilings, *out_ceilings; /* as in a Product */
} Panel;

INLINE int64_t largest_exponent(const int64_t *exponents, int64_t count)
{
    Mask none = wide_zeros().exponents, tops = none;
    for (int64_t j = 0; j < count; j += LANES)
        tops = each_larger(tops, either(lane_numbers() + j < count, MASK_AT(exponents + j), none));
    return largest_lane(tops);
}

/* The first `count` entries of a row in units of 2^exponent, and zeros to the end of the last vector. */
INLINE void scale_row(double *to, Matrix row, int64_t count, int64_t exponent)
{
    for (int64_t j = 0; j < count; j += LANES) {
        Wide entries = only_wide(lane_numbers() + j < count, load(corner(row, 0, j)));
        VECTOR_AT(to + j) = in_units(entries, exponent + (Mask){0});
    }
}

/* Fills `in`, `out` and R from a wide matrix. Column `width` of R gets the row sums of `out`. */
static void load_wide(const Panel *panel, Matrix rates)
{
    int64_t width = panel->width, *tops = panel->out_exponents;
    for (int64_t j = 0; j < panel->targets; j += LANES) MASK_AT(tops + j) = wide_zeros().exponents;
    for (int64_t k = 0; k < width; k++) {
        Matrix row = corner(rates, k, 0);
        row.values[k] = 0;
        row.exponents[k] = NONE;
        int64_t own = panel->own_exponents[k] = largest_exponent(row.exponents, width + panel->targets);
        scale_row(corner(panel->times, k, 0).values, row, width, own);
        for (int64_t j = 0; j < panel->targets; j += LANES)
            MASK_AT(tops + j) = each_larger(MASK_AT(tops + j), MASK_AT(row.exponents + width + j) - own);
    }
    for (int64_t k = 0; k < width; k++) {
        Mask own = panel->own_exponents[k] + (Mask){0};
        Vector sums = {0};
        for (int64_t j = 0; j < panel->targets; j += LANES) {
            Wide entries = load(corner(rates, k, width + j));
            VECTOR_AT(corner(panel->out, k, j).values) = in_units(entries, own + MASK_AT(tops + j));
            sums += in_units(entries, own);
        }
        corner(panel->times, k, width).values[0] = sum_of_lanes(sums);
    }
    for (int64_t i = 0; i < panel->others; i++) {
        Matrix row = corner(rates, width + i, 0);
        for (int64_t j = 0; j < width + LANES && i + FETCHED_AHEAD < panel->others; j += LANES)
            fetch(row, FETCHED_AHEAD * row.stride + j, true);
        panel->in_exponents[i] = largest_exponent(row.exponents, width);
        scale_row(corner(panel->in, i, 0).values, row, width, panel->in_exponents[i]);
    }
}

/* Copies in whole vectors, so it may write past the end of the last row. */
INLINE void copy_rows(Matrix to, Matrix from, int64_t rows, int64_t columns)
{
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j += LANES)
            VECTOR_AT(corner(to, i, j).values) = VECTOR_AT(corner(from, i, j).values);
}

/* The same from a plain matrix, in which `out` can stay. */
INLINE void load_plain(Panel *panel, Matrix rates)
{
    int64_t width = panel->width;
    panel->out = corner(rates, 0, width);
    copy_rows(panel->in, corner(rates, width, 0), panel->others, width);
    for (int64_t k = 0; k < width; k++) {
        Vector sums = {0};
        for (int64_t j = 0; j < panel->targets; j += LANES) sums += VECTOR_AT(corner(panel->out, k, j).values);
        double leaving = sum_of_lanes(sums);
        for (int64_t j = 0; j <= width; j += LANES) {
            Mask columns = lane_numbers() + j;
            Vector within = only((columns < width) & (columns != k), VECTOR_AT(corner(rates, k, j).values));
            VECTOR_AT(corner(panel->times, k, j).values) = within + only(columns == width, leaving + (Vector){0});
        }
    }
}

/* Whether every entry is zero or between SMALL and LARGE. Positive doubles are in the order of their bits, and
 * negating the bits reverses that order for all but zero. */
INLINE bool in_range(Matrix matrix, int64_t rows, int64_t columns)
{
    Mask largest = {0}, smallest = {0};
    for (int64_t j = 0; j < columns; j += LANES) {
        Mask counted = (lane_numbers() + j < columns) & INT64_MAX;
        for (int64_t i = 0; i < rows; i++) {
            Mask bits = MASK_AT(corner(matrix, i, j).values);
            largest = each_larger(largest, bits & counted);
            smallest = each_larger(smallest, (Mask)(-(Bits)bits) & counted);
        }
    }
    return !any_lane(out_of_range((Vector)largest, 0) | out_of_range((Vector)(-smallest & INT64_MAX), SMALL));
}

/* Turns R into N by Gauss-Jordan elimination, with each pivot formed as the sum of the rates to later columns.
 * After step k, columns up to k hold mean times; later ones hold rates, or chances in the rows up to k. */
INLINE bool invert(Matrix times, int64_t width)
{
    Mask bad = {0};
    for (int64_t k = 0; k < width; k++) {
        double *row = corner(times, k, 0).values, into[WIDEST_PANEL];
        Vector sums = {0};
        for (int64_t j = k & -LANES; j <= width; j += LANES) {
            Mask columns = lane_numbers() + j;
            sums += only((columns > k) & (columns <= width), VECTOR_AT(row + j));
        }
        double pivot = sum_of_lanes(sums), least = pivot > 1 ? SMALL * pivot : SMALL;
        if (!(pivot >= SMALL && pivot <= LARGE)) return false;
        for (int64_t i = 0; i < width; i++) into[i] = times.values[i * times.stride + k];
        for (int64_t j = 0; j <= width; j += LANES) {
            Mask columns = lane_numbers() + j, other = (columns != k) & (columns <= width);
            Vector onward = only(other, VECTOR_AT(row + j));
            bad |= out_of_range(onward, least);
            onward = (onward + only(columns == k, 1 + (Vector){0})) * (1 / pivot);
            for (int64_t i = 0; i < width; i++) {
                double *entries = corner(times, i, j).values;
                VECTOR_AT(entries) = only(other, VECTOR_AT(entries)) + into[i] * onward;
            }
            VECTOR_AT(row + j) = onward;
        }
        for (int64_t i = 0; i < width; i += LANES) {
            Mask rows = lane_numbers() + i;
            bad |= out_of_range(VECTOR_AT(into + i), SMALL) & (rows != k) & (rows < width);
        }
    }
    return !any_lane(bad);
}

INLINE bool is_zero(Matrix matrix, int64_t rows, int64_t columns)
{
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++)
            if (matrix.values[i * matrix.stride + j] != 0) return false;
    return true;
}

/* An entry of `in` G is at most the sum of that row of `in` times the largest entry in that column of G. */
static void find_ceilings(const Panel *panel)
{
    for (int64_t i = 0; i < panel->sources; i++) {
        Vector sums = {0};
        for (int64_t t = 0; t < panel->width; t += LANES)
            sums += only(lane_numbers() + t < panel->width, VECTOR_AT(corner(panel->in, i, t).values));
        Wide sum = widen(sum_of_lanes(sums) + (Vector){0}, panel->in_exponents[i] + (Mask){0});
        panel->in_ceilings[i] = sum.exponents[0] + ABSORBED_BITS;
    }
    for (int64_t j = 0; j < panel->targets; j += LANES) {
        Mask tops = {0};
        for (int64_t t = 0; t < panel->width; t++) tops = each_larger(tops, MASK_AT(corner(panel->exits, t, j).values));
        MASK_AT(panel->out_ceilings + j) = widen((Vector)tops, MASK_AT(panel->out_exponents + j)).exponents;
    }
}

/* Finds `in`, N and G, and changes none of the rates. False if a factor is out of range, or a pivot is zero. */
INLINE bool factorise_panel(Panel *panel, Matrix rates)
{
    int64_t width = panel->width;
    panel->rest = corner(rates, width, width);
    /* Leaving out the zeros at the ends makes a chain with long steps in one direction cost only its entries. */
    panel->sources = panel->targets = panel->others;
    while (panel->sources && is_zero(corner(rates, width + panel->sources - 1, 0), 1, width)) panel->sources--;
    while (panel->targets && is_zero(corner(rates, 0, width + panel->targets - 1), width, 1)) panel->targets--;
    if (rates.exponents)
        load_wide(panel, rates);
    else
        load_plain(panel, rates);
    if (!in_range(panel->in, 1, panel->sources * width) || !in_range(panel->out, width, panel->targets)) return false;
    if (!invert(panel->times, width) || !in_range(panel->times, width, width)) return false;
    multiply((Product){panel->times, panel->out, panel->exits, width, panel->targets, width}, OVERWRITE);
    if (!in_range(panel->exits, width, panel->targets)) return false;
    if (rates.exponents) find_ceilings(panel);
    return true;
}
