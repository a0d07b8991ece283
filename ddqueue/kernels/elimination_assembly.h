/* Assembles a front from the remainders of its children and from the rates of the chain. */

#include "elimination_factor.h"

/* A child up to this size stays in the first-level cache. A larger one is added so many rows at a time. */
#define CACHED_CHILD 56
#define ADDED_ROWS 4

INLINE void add_rate(Matrix rates, int64_t row, int64_t column, double rate, const bool wide)
{
    Mask lane = lane_numbers() == (column & (LANES - 1));
    if (wide)
        add_wide(corner(rates, row, column & -LANES), widen_plain(only(lane, rate + (Vector){0})));
    else
        rates.values[row * rates.stride + column] += rate;
}

/* Adds the chain's rates out of the pivots, and into them from the border. Any other goes to the diagonal, which is
 * never read: a branch here would be a coin toss. False if a rate from the lumped state is out of range. */
INLINE bool add_rates(const Factor *factor, const Front *front, Matrix rates, const bool wide)
{
    const Ordered *chain = &factor->chain;
    int64_t horizon = horizon_of(factor);
    for (int64_t k = 0; k < front->pivots; k++) {
        int32_t own = (int32_t)(front->first + k), state = chain->order[own];
        fetch_ahead(&chain->out_of, chain->order + own, chain->states - own);
        fetch_ahead(&chain->into, chain->order + own, chain->states - own);
        EACH_ENTRY(&chain->out_of, state) {
            int64_t place = smaller(chain->place[chain->out_of.neighbours[entry]], horizon);
            add_rate(rates, k, factor->local[place >= front->first ? place : own], chain->out_of.rates[entry], wide);
        }
        EACH_ENTRY(&chain->into, state) {
            int64_t place = chain->place[chain->into.neighbours[entry]];
            double rate = chain->into.rates[entry];
            if (place >= horizon && rate > 0) {
                Vector scale = power_of_two(factor->weights.exponents[place] - factor->unit + (Mask){0});
                rate *= factor->weights.values[place] * scale[0];
                if (!(rate >= SMALL && rate <= LARGE)) return false;
            }
            place = smaller(place, horizon);
            add_rate(rates, factor->local[place >= front->first + front->pivots ? place : own], k, rate, wide);
        }
    }
    return true;
}

/* Some columns of a child that lie within a vector's length, and go to one vector of the front. */
typedef struct {
    Mask picks; /* for each lane there, which of the child's columns from `offset` on; negative for none */
    int64_t offset, column;
} Piece;

/* Finds the front's row for each of the child's, and cuts the child's columns into pieces. Returns their number. */
INLINE int64_t map_child(const Factor *factor, const Front *child, int32_t *rows, Piece *pieces)
{
    int64_t count = 0, horizon = horizon_of(factor), offset = 0, column = -1;
    for (int64_t a = 0; a < child->border; a++) {
        int64_t row = rows[a] = factor->local[smaller(child->places[a], horizon)];
        bool begins = ((row & -LANES) != column) | (a - offset == LANES);
        pieces[count].picks = ~(Mask){0};
        count += begins;
        pieces[count - 1].offset = offset = begins ? a : offset;
        pieces[count - 1].column = column = row & -LANES;
        pieces[count - 1].picks[row - column] = a - offset;
    }
    return count;
}

/* Sets the rows from `*cleared` up to `end` to zero. */
INLINE void clear_rows(Matrix rates, int64_t *cleared, int64_t end)
{
    if (end <= *cleared) return;
    Matrix rest = corner(rates, *cleared, 0);
    int64_t count = (end - *cleared) * rates.stride;
    memset(rest.values, 0, (size_t)count * sizeof(double));
    for (int64_t entry = 0; rest.exponents && entry < count; entry++) rest.exponents[entry] = NONE;
    *cleared = end;
}

/* The extend-add. The front's rows are cleared only just before they are needed, which saves a pass through memory. */
INLINE void add_child(const Factor *factor, int32_t block, Matrix rates, int64_t *cleared, const bool from_wide,
                      const bool wide)
{
    Front child = front_of(factor, block);
    Matrix remainder = remainder_of(factor, block, child.border);
    int32_t *rows = factor->indices;
    Piece *pieces = (Piece *)factor->scratch;
    int64_t count = map_child(factor, &child, rows, pieces);
    int64_t step = child.border > CACHED_CHILD ? ADDED_ROWS : CACHED_CHILD;
    for (int64_t first = 0; first < child.border; first += step) {
        int64_t end = smaller(first + step, child.border);
        int32_t last_row = 0;
        for (int64_t a = first; a < end; a++) last_row = rows[a] > last_row ? rows[a] : last_row;
        clear_rows(rates, cleared, last_row + 1);
        for (int64_t number = 0; number < count; number++) {
            Piece piece = pieces[number];
            Mask chosen = piece.picks >= 0;
            for (int64_t a = first; a < end; a++) {
                int64_t from = a * child.border + piece.offset, to = rows[a] * rates.stride + piece.column;
                if (a + step < child.border) {
                    fetch(remainder, from + step * child.border, from_wide);
                    fetch(rates, rows[a + step] * rates.stride + piece.column, wide);
                }
                Vector values = only(chosen, (Vector)shuffled(MASK_AT(remainder.values + from), piece.picks));
                if (from_wide) {
                    Mask exponents = shuffled(MASK_AT(remainder.exponents + from), piece.picks);
                    add_wide(corner(rates, 0, to), only_wide(chosen, (Wide){values, exponents}));
                } else if (wide) {
                    add_wide(corner(rates, 0, to), widen_plain(values));
                } else {
                    VECTOR_AT(rates.values + to) += values;
                }
            }
        }
    }
}

/* Gives exponents to the rows from `first` on. */
static bool widen_front(const Factor *factor, Matrix *rates, int64_t first, int64_t size)
{
    rates->exponents = factor->front.exponents;
    if (!rates->exponents) return false;
    for (int64_t entry = first * rates->stride; entry < size * rates->stride; entry += LANES)
        store(corner(*rates, 0, entry), widen_plain(VECTOR_AT(rates->values + entry)));
    return true;
}

INLINE int assemble(const Factor *factor, int32_t block, const Front *front, Matrix *rates)
{
    int64_t horizon = horizon_of(factor), cleared = 0;
    for (int32_t k = 0; k < front->pivots; k++) factor->local[front->first + k] = k;
    for (int32_t a = 0; a < front->border; a++)
        factor->local[smaller(front->places[a], horizon)] = (int32_t)front->pivots + a;
    bool wide = false;
    for (int32_t child = factor->children[block]; child >= 0; child = factor->siblings[child])
        wide |= factor->is_wide[child];
    if (wide) rates->exponents = factor->front.exponents;
    for (int32_t child = factor->children[block]; child >= 0; child = factor->siblings[child])
        if (factor->is_wide[child])
            add_child(factor, child, *rates, &cleared, true, true);
        else if (wide)
            add_child(factor, child, *rates, &cleared, false, true);
        else
            add_child(factor, child, *rates, &cleared, false, false);
    clear_rows(*rates, &cleared, front->size);
    bool in_range = wide ? add_rates(factor, front, *rates, true) : add_rates(factor, front, *rates, false);
    return in_range ? FINE : OUT_OF_RANGE;
}
