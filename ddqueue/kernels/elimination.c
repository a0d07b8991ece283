/* Multifrontal elimination of a Markov chain without subtraction (Duff and Reid 1983, with the pivots of GTH).
 *
 * A block's front is the dense matrix of rates among its own states (the pivots) and its border, the later states
 * that they touch. It is assembled from the chain's rates and from what the block's children left. The pivots are
 * removed a panel at a time, and the remainder, the rates within the border, waits on a stack for the parent.
 *
 * A front is in doubles until a panel is out of range or a child is wide, and in wide numbers from then on. */

#include "elimination_assembly.h"

/* Inverting a panel is slower than a product, and negligible while the panel is this small a part of its front. */
#define PANELS_IN_A_FRONT 8
#define NARROWEST_FULL_PANEL 24
/* The pivots whose updates reach the rest of a large front together. */
#define GROUP 256
/* A front of this size fits in the second-level cache, and so do DELAYED_ROWS by CACHED_COLUMNS of a larger one. */
#define CACHED_FRONT 256
#define DELAYED_ROWS 32
/* BLAS may have threads, but it copies its operands first, which only so many rows and columns repay. */
#define BLAS_FROM_SIZE 512
/* It gets so many rows at a time, so that a request to stop is seen. */
#define BLAS_ROWS 1024

/* Room for the panel that ends before row `end`, after `number` panels of `waiting` pivots in its group.
 * `in` and its exponents are already where they are to be kept. */
INLINE Panel next_panel(const Factor *factor, const Front *front, int64_t end, int64_t width, int64_t waiting,
                        int64_t number)
{
    int64_t others = front->size - end, stride = stride_for(front->size);
    int64_t *scales = factor->scales + factor->scales_used;
    int64_t *exponents = factor->scratch_exponents + 3 * number * stride;
    return (Panel){
        .width = width,
        .others = others,
        .in = {factor->multipliers + factor->multipliers_used, NULL, width},
        .exits = {factor->scratch + waiting * stride, NULL, stride},
        .out = {factor->scratch + (waiting + width) * stride, NULL, stride},
        .times = {factor->scratch + (waiting + 2 * width) * stride, NULL, whole_vectors(width + 1)},
        .in_exponents = scales,
        .own_exponents = scales + others,
        .out_exponents = exponents,
        .in_ceilings = exponents + stride,
        .out_ceilings = exponents + 2 * stride,
    };
}

INLINE void keep_panel(Factor *factor, const Panel *panel, int64_t last_place, bool wide)
{
    copy_rows(corner(panel->in, panel->others, 0), panel->times, panel->width, panel->width);
    factor->multipliers_used += (panel->others + panel->width) * panel->width;
    factor->scales_used += wide ? panel->others + panel->width : 0;
    factor->widths[last_place] = (int16_t)(wide ? -panel->width : panel->width);
}

/* rest += in G, for at most so many rows and columns from the given ones of the rest on. */
static void update(Factor *factor, const Panel *panel, int64_t row, int64_t rows, int64_t column, int64_t columns)
{
    rows = smaller(rows, panel->sources - row);
    columns = smaller(columns, panel->targets - column);
    if (rows <= 0 || columns <= 0 || factor->stop) return;
    Product product = {corner(panel->in, row, 0), corner(panel->exits, 0, column), corner(panel->rest, row, column),
                       rows, columns, panel->width};
    if (panel->rest.exponents) {
        product.row_ceilings = panel->in_ceilings + row;
        product.column_ceilings = panel->out_ceilings + column;
        product.row_exponents = panel->in_exponents + row;
        product.column_exponents = panel->out_exponents + column;
        multiply(product, ADD_WIDE);
    } else if (factor->gemm && smaller(rows, columns) >= BLAS_FROM_SIZE) {
        multiply_by_blas(factor->gemm, product);
    } else {
        multiply(product, ADD);
    }
    factor->flops += 2 * rows * columns * panel->width;
}

/* Updates all but the last `delayed` rows and columns: what the next panels of the group need. */
INLINE void update_at_once(Factor *factor, const Panel *panel, int64_t delayed)
{
    int64_t near = panel->others - delayed;
    update(factor, panel, 0, near, 0, panel->others);
    update(factor, panel, near, delayed, 0, whole_vectors(near));
}

/* Updates what that left, a block at a time. So even narrow panels pass through a large front only once a group. */
static void update_delayed(Factor *factor, const Panel *panels, int64_t count, int64_t delayed)
{
    bool by_blas = factor->gemm && !panels->rest.exponents;
    int64_t rows = by_blas ? BLAS_ROWS : DELAYED_ROWS, columns = by_blas ? whole_vectors(delayed) : CACHED_COLUMNS;
    for (int64_t column = 0; column < delayed; column += columns)
        for (int64_t row = 0; row < delayed; row += rows)
            for (const Panel *panel = panels; panel < panels + count; panel++) {
                int64_t near = panel->others - delayed;
                update(factor, panel, near + row, rows, whole_vectors(near) + column, columns);
            }
}

/* The width of the first of as few equal parts as the limit allows. */
INLINE int64_t even_width(int64_t total, int64_t limit) { return 1 + (total - 1) / (1 + (total - 1) / limit); }

/* Removes the pivots in groups of panels. A panel that is out of range is tried again in wide numbers, and then at
 * half its width; later ones grow again. */
INLINE int eliminate(Factor *factor, const Front *front, Matrix *rates)
{
    int64_t widest = smaller(larger(front->size / PANELS_IN_A_FRONT, NARROWEST_FULL_PANEL), WIDEST_PANEL);
    for (int64_t k = 0, limit = widest; k < front->eliminated && !factor->stop;) {
        int64_t first = k, end = k + even_width(front->eliminated - k, GROUP), count = 0;
        int64_t delayed = front->size > CACHED_FRONT ? front->size - end : 0;
        Panel panels[GROUP];
        while (k < end) {
            if (rates->exponents && factor->scales_used + front->size > factor->scales_room) return OUT_OF_MEMORY;
            int64_t width = even_width(end - k, limit);
            panels[count] = next_panel(factor, front, k + width, width, k - first, count);
            if (factorise_panel(panels + count, corner(*rates, k, k))) {
                k += width;
                keep_panel(factor, panels + count, front->first + k - 1, rates->exponents);
                update_at_once(factor, panels + count++, delayed);
                limit = smaller(limit + limit / 2 + 1, widest);
            } else if (!rates->exponents) {
                break;
            } else if (width > 1) {
                limit = width / 2;
            } else {
                return REDUCIBLE;
            }
        }
        if (count && delayed) update_delayed(factor, panels, count, delayed);
        if (k < end && !widen_front(factor, rates, k, front->size)) return OUT_OF_MEMORY;
    }
    return FINE;
}

INLINE void push_remainder(const Factor *factor, int32_t block, Matrix rest, int64_t size)
{
    factor->is_wide[block] = rest.exponents;
    Matrix remainder = remainder_of(factor, block, size);
    bool wide = rest.exponents;
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j < size; j += LANES) {
            int64_t from = i * rest.stride + j, to = i * size + j;
            if (size > CACHED_FRONT && i + 2 < size) {
                fetch(rest, from + 2 * rest.stride, wide);
                fetch(remainder, to + 2 * size, wide);
            }
            VECTOR_AT(remainder.values + to) = VECTOR_AT(rest.values + from);
            if (wide) MASK_AT(remainder.exponents + to) = MASK_AT(rest.exponents + from);
        }
}

static int process(Factor *factor, int32_t block, bool hand_on)
{
    Front front = front_of(factor, block);
    Matrix rates = {factor->front.values, NULL, stride_for(front.size)};
    int outcome = assemble(factor, block, &front, &rates);
    if (outcome == FINE) outcome = eliminate(factor, &front, &rates);
    if (outcome == FINE && hand_on)
        push_remainder(factor, block, corner(rates, front.eliminated, front.eliminated), front.size - front.eliminated);
    return outcome;
}

/* After a `stop`, the factor is of no use. */
int64_t factorise(Factor *factor)
{
    int64_t multipliers_kept = 0, scales_kept = 0;
    for (; factor->done < factor->chain.blocks && !factor->stop; factor->done++) {
        int outcome = process(factor, factor->sequence[factor->done], true);
        if (outcome != FINE) return outcome;
        factor->flops = 0;
        if (factor->forgotten[factor->done] > 0) {
            factor->multipliers_used = multipliers_kept;
            factor->scales_used = scales_kept;
        } else if (factor->forgotten[factor->done] == 0) {
            multipliers_kept = factor->multipliers_used;
            scales_kept = factor->scales_used;
        }
    }
    return FINE;
}

#include "elimination_substitution.h"
