/* Nested dissection (George 1973) along the level sets of given fields: whole numbers on the states, such as
 * coordinates or distances, that change by at most 1 in a transition. Any level set is then a separator. */

#include <stdlib.h>
#include <string.h>

#include "elimination_graph.h"

#define MOST_FIELDS 12 /* mirrored in methods/direct/dissection.py */

typedef struct {
    const int32_t *fields; /* a row for each field */
    int64_t states, count, leaf, blocks;
    int32_t *order, *spare, *histogram, *starts;
} Dissection;

typedef struct {
    double price;
    const int32_t *field;
    int32_t low, high; /* the separator's values */
    int64_t below, inside;
} Cut;

/* Divides a field by its longest step between states that are not hubs. */
void flatten(const Rows *rows, int64_t states, const int8_t *hubs, int32_t *field)
{
    int32_t longest = 1;
    for (int64_t state = 0; state < states; state++)
        for (int32_t entry = rows->pointers[state]; entry < rows->pointers[state + 1]; entry++) {
            int32_t other = rows->neighbours[entry], step = abs(field[state] - field[other]);
            if (step > longest && !hubs[state] && !hubs[other]) longest = step;
        }
    for (int64_t state = 0; longest > 1 && state < states; state++) field[state] /= longest;
}

/* Distances from a state that avoid the hubs. Each further part of the graph goes on from the last one's end. */
void measure_distances(const Ordered *chain, const int8_t *hubs, int64_t source, int32_t *distances, int32_t *queue)
{
    const Rows *sides[] = {&chain->into, &chain->out_of};
    int64_t head = 0, tail = 0;
    for (int64_t state = 0; state < chain->states; state++) distances[state] = hubs[state] ? 0 : -1;
    for (int32_t next = 0; next <= chain->states; source = next++) {
        if (distances[source] >= 0) continue;
        distances[source] = tail ? distances[queue[tail - 1]] + 1 : 0;
        for (queue[tail++] = source; head < tail; head++)
            for (int side = 0, state = queue[head]; side < 2; side++)
                for (int32_t entry = sides[side]->pointers[state]; entry < sides[side]->pointers[state + 1]; entry++) {
                    int32_t other = sides[side]->neighbours[entry];
                    if (distances[other] < 0) distances[queue[tail++] = other] = distances[state] + 1;
                }
    }
}

/* Keeps the cut with the least separator for the product of its sides. The field lies between the two bounds,
 * which are tightened. */
static void try_field(const Dissection *job, const int32_t *field, int32_t *bounds, const int32_t *states,
                      int64_t count, Cut *best)
{
    int32_t lowest = bounds[0], span = bounds[1] - lowest, shift = 0, *histogram = job->histogram;
    while (span >> shift >= 4 * count) shift++;
    int32_t first = 0, last = span >> shift;
    /* Two tallies, since neighbours in the list often share a level. */
    memset(histogram, 0, 2 * (size_t)(last + 1) * sizeof(int32_t));
    for (int64_t i = 0; i < count; i++) histogram[2 * (int64_t)((field[states[i]] - lowest) >> shift) + (i & 1)]++;
    for (int64_t level = 0; level <= last; level++) histogram[level] = histogram[2 * level] + histogram[2 * level + 1];
    while (!histogram[first]) first++;
    while (!histogram[last]) last--;
    bounds[0] = lowest + (first << shift);
    if (last < span >> shift) bounds[1] = lowest + ((last + 1) << shift) - 1;
    int64_t below = histogram[first];
    for (int32_t level = first + 1; level < last; below += histogram[level++]) {
        double size = histogram[level] + 0.01, sides = (double)below * (double)(count - below - histogram[level]);
        if (size < best->price * sides)
            *best = (Cut){size / sides, field, lowest + (level << shift), lowest + ((level + 1) << shift) - 1, below,
                          histogram[level]};
    }
}

static void split(Dissection *job, int64_t first, int64_t count, const int32_t *outer_bounds, int depth)
{
    int32_t *states = job->order + first, bounds[2 * MOST_FIELDS];
    Cut cut = {.price = 1e300};
    memcpy(bounds, outer_bounds, 2 * (size_t)job->count * sizeof(int32_t));
    for (int64_t k = 0; k < job->count && count > job->leaf && depth < 200; k++)
        try_field(job, job->fields + k * job->states, bounds + 2 * k, states, count, &cut);
    if (cut.field) {
        /* Each part keeps its order, so that a separator's neighbours stay together. */
        int64_t above = count - cut.below - cut.inside, next[] = {0, cut.below + above, cut.below};
        for (int64_t i = 0; i < count; i++) {
            int32_t value = cut.field[states[i]];
            job->spare[next[(value >= cut.low) + (value > cut.high)]++] = states[i];
        }
        memcpy(states, job->spare, (size_t)count * sizeof(int32_t));
        split(job, first, cut.below, bounds, depth + 1);
        split(job, first + cut.below, above, bounds, depth + 1);
        first += cut.below + above, count = cut.inside;
    }
    if (count) job->starts[job->blocks++] = (int32_t)first;
}

/* Sorts the `listed` states of `order` into blocks, and returns their number. `bounds` has each field's least and
 * greatest value, and `room` 9 entries for each listed state. */
int64_t dissect(int64_t states, int64_t count, const int32_t *fields, const int32_t *bounds, int64_t leaf,
                int64_t listed, int32_t *order, int32_t *starts, int32_t *room)
{
    Dissection job = {fields, states, count, leaf, 0, order, room, room + listed, starts};
    split(&job, 0, listed, bounds, 0);
    return job.blocks;
}
