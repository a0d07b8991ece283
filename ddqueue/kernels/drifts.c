/* The first guess on a grid (methods/general/binned_drifts.py and guess.py).
 * Tables along the axes lie end to end, so coordinate x of an axis has the entry starts[axis] + x. */

#include "portable.h"

#include "odometer.h"

/* Each key's sum, over the axes, of its coordinate's entry. */
void look_up(int64_t axes, const int64_t strides[axes], const int64_t starts[axes + 1],
             const double entries[starts[axes]], int64_t count, const int64_t keys[count], double sums[count])
{
    Odometer at = {{0}, {0}};
    double partial[MOST_AXES + 1] = {0};
    for (int64_t state = 0; state < count; state++) {
        const int64_t changed = state ? first_change(&at, axes, strides, keys[state]) : 0;
        turn(&at, axes, strides, keys[state], changed);
        for (int64_t axis = changed; axis < axes; axis++)
            partial[axis + 1] = partial[axis] + entries[starts[axis] + at.coordinates[axis]];
        sums[state] = partial[axes];
    }
}

/* A state's cell in the table of each axis, as short vectors of LANES axes. */
#define LANES 8
typedef int32_t Cells __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* What a transition adds to a key, and to each of the `count` coordinates that it changes. */
typedef struct {
    int64_t offset, count;
    struct { int32_t axis, length; } moves[MOST_AXES];
} Step;

/* The steps that were met last are kept in 2^STEP_BITS slots, by a hash of their offset. */
#define STEP_BITS 8
#define GOLDEN 0x9E3779B97F4A7C15

/* Two steps may have one offset, but only one of them can come from within the box. */
INLINE bool leads_to(const Step *step, const int64_t count, const Odometer *at, const int64_t *starts)
{
    for (int64_t k = 0; k < count; k++) {
        const int64_t axis = step->moves[k].axis, origin = at->coordinates[axis] - step->moves[k].length;
        if ((uint64_t)origin >= (uint64_t)(starts[axis + 1] - starts[axis])) return false;
    }
    return true;
}

static void take_apart(Step *step, int64_t source, const Odometer *target, int64_t axes, const int64_t *strides)
{
    step->count = 0;
    for (int32_t axis = 0; axis < axes; source %= strides[axis++]) {
        const int32_t length = (int32_t)(target->coordinates[axis] - source / strides[axis]);
        if (length) step->moves[step->count].axis = axis, step->moves[step->count++].length = length;
    }
}

/* Adds a transition to its source's cells, given its target's cells and its target's line of `places` on each axis. */
INLINE void add_drifts(const Step *step, const int64_t count, double rate, const int32_t *cell,
                       const int32_t *const *lines, int64_t lanes, double *restrict sums)
{
    for (int64_t k = 0; k < count; k++) {
        const int64_t table = step->moves[k].axis, length = step->moves[k].length;
        int64_t origin = cell[table];
        for (int64_t other = 0; other < count; other++) {
            const int32_t *place = lines[step->moves[other].axis] + table;
            origin += place[-step->moves[other].length * lanes] - place[0];
        }
        sums[3 * origin + 1 + (length < 0)] += fabs((double)length) * rate;
    }
}

/* Each axis has a table of cells, in which a state lies at the sum over its coordinates of places[entry][axis].
 * `lanes` is the number of axes, rounded up to a multiple of LANES. A cell's sums are the number of its states, and
 * their total drifts up and down that axis. Row i holds the rates into state i, and `keys` has one for each column. */
CLONED void tabulate_drifts(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                            const double rates[pointers[rows]], int64_t width, const int64_t keys[width], int64_t axes,
                            const int64_t strides[axes], const int64_t starts[axes + 1], int64_t lanes,
                            const int32_t places[starts[axes] * lanes], double *restrict sums)
{
    Step steps[1 << STEP_BITS];
    for (int slot = 0; slot < 1 << STEP_BITS; slot++) steps[slot].offset = steps[slot].count = 0;
    Odometer at = {{0}, {0}};
    int32_t partial[MOST_AXES + 1][MOST_AXES] = {{0}};
    const int32_t *lines[MOST_AXES], *cell = partial[axes];
    for (int64_t row = 0; row < rows; row++) {
        const int64_t changed = row ? first_change(&at, axes, strides, keys[row]) : 0;
        turn(&at, axes, strides, keys[row], changed);
        for (int64_t axis = changed; axis < axes; axis++) {
            lines[axis] = places + (starts[axis] + at.coordinates[axis]) * lanes;
            for (int64_t k = 0; k < lanes; k += LANES)
                *(Cells *)(partial[axis + 1] + k) = *(Cells *)(partial[axis] + k) + *(const Cells *)(lines[axis] + k);
        }
        for (int64_t table = 0; table < axes; table++) sums[3 * cell[table]]++;
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
            const int64_t source = keys[columns[entry]], offset = keys[row] - source;
            Step *step = steps + ((uint64_t)offset * GOLDEN >> (64 - STEP_BITS));
            /* Most steps change one or two coordinates, and get code without loops. */
            if (step->offset == offset && step->count == 1 && leads_to(step, 1, &at, starts)) {
                add_drifts(step, 1, rates[entry], cell, lines, lanes, sums);
            } else if (step->offset == offset && step->count == 2 && leads_to(step, 2, &at, starts)) {
                add_drifts(step, 2, rates[entry], cell, lines, lanes, sums);
            } else {
                if (step->offset != offset || !leads_to(step, step->count, &at, starts))
                    step->offset = offset, take_apart(step, source, &at, axes, strides);
                add_drifts(step, step->count, rates[entry], cell, lines, lanes, sums);
            }
        }
    }
}
