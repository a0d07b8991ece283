/* Lays a level out in slices, from a CSR pattern without a diagonal. Columns from `rows` up are ghosts.
 *
 * The pattern's own order is the order of the Gauss-Seidel sweeps. The stored order only puts rows side by side. */

#include "level.h"

/* Rows are reordered within runs of the pattern, which keeps neighbours close in memory. A run ends once its
 * wavefronts are wide enough to sort by length, or else at a size that still fits the cache. */
#define SHORTEST_RUN 8192
#define LONGEST_RUN 1048576
#define WIDE_WAVEFRONT 256
#define LENGTH_CLASSES 16

INLINE int32_t smaller(int32_t a, int32_t b) { return a < b ? a : b; }
INLINE int32_t larger(int32_t a, int32_t b) { return a > b ? a : b; }

/* Short rows have a class for each length, and long ones a class for each factor of about √2. */
INLINE int length_class(int32_t length)
{
    if (length < 8) return length;
    const int doublings = 28 - __builtin_clz(length), class = 8 + 2 * doublings + (length >> (doublings + 2) & 1);
    return class < LENGTH_CLASSES ? class : LENGTH_CLASSES - 1;
}

/* A stable counting sort of `count` rows by keys[row] − `least`, of which there are `kinds`. */
static void sort_rows(int64_t count, const int32_t *rows, const int32_t *keys, int32_t least, int32_t kinds,
                      int32_t *starts, int32_t *sorted)
{
    memset(starts, 0, (kinds + 1) * sizeof *starts);
    for (int64_t n = 0; n < count; n++) starts[keys[rows[n]] - least + 1]++;
    for (int32_t kind = 0; kind < kinds; kind++) starts[kind + 1] += starts[kind];
    for (int64_t n = 0; n < count; n++) sorted[starts[keys[rows[n]] - least]++] = rows[n];
}

/* Level scheduling: a row's wavefront follows that of every earlier row that it is linked with, either way.
 * Sets the stored `order`, its inverse `places` (which must begin as zeros), and each row's number of upper entries. */
void schedule_rows(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                   int32_t order[rows], int32_t places[rows], int32_t upper_counts[rows], int32_t scratch[3 * rows + 257])
{
    int32_t *wavefronts = places, *shapes = scratch, *by_shape = shapes + rows, *starts = by_shape + rows;
    int32_t run_start = 0, first_wavefront = 0, last_wavefront = 0;
    for (int32_t row = 0; row < rows; row++) {
        int32_t wavefront = larger(wavefronts[row], first_wavefront), above = 0;
        for (int32_t k = pointers[row]; k < pointers[row + 1]; k++)
            if (columns[k] < row) wavefront = larger(wavefront, wavefronts[columns[k]] + 1);
        for (int32_t k = pointers[row]; k < pointers[row + 1]; k++)
            if (columns[k] > row && columns[k] < rows) {
                wavefronts[columns[k]] = larger(wavefronts[columns[k]], wavefront + 1);
                above++;
            }
        const int below = length_class(pointers[row + 1] - pointers[row] - above);
        /* Every other class of the lower triangle runs backwards, so that like rows meet where two classes do. */
        shapes[row] = LENGTH_CLASSES * below + (below % 2 ? LENGTH_CLASSES - 1 - length_class(above) : length_class(above));
        wavefronts[row] = wavefront;
        upper_counts[row] = above;
        order[row] = row;
        last_wavefront = larger(last_wavefront, wavefront);

        const int64_t length = row + 1 - run_start, count = last_wavefront - first_wavefront + 1;
        if (row + 1 == rows || length == LONGEST_RUN || (length >= SHORTEST_RUN && length >= WIDE_WAVEFRONT * count)) {
            sort_rows(length, order + run_start, shapes, 0, LENGTH_CLASSES * LENGTH_CLASSES, starts, by_shape);
            sort_rows(length, by_shape, wavefronts, first_wavefront, count, starts, order + run_start);
            run_start = row + 1;
            first_wavefront = ++last_wavefront;
        }
    }
    for (int32_t place = 0; place < rows; place++) places[order[place]] = place;
}

/* Sets each slice's first slot in the two triangles. Returns the number of slots, which must fit in 32 bits. */
int64_t size_slices(int64_t rows, const int32_t pointers[rows + 1], const int32_t order[rows],
                    const int32_t upper_counts[rows], int64_t slices, int32_t lower[slices + 1], int32_t upper[slices + 1])
{
    int64_t lower_slots = 0, upper_slots = 0;
    lower[0] = upper[0] = 0;
    for (int64_t slice = 0; slice < slices; slice++) {
        int32_t most_below = 0, most_above = 0;
        for (int64_t place = slice * SLICE; place < (slice + 1) * SLICE && place < rows; place++) {
            const int32_t row = order[place];
            most_below = larger(most_below, pointers[row + 1] - pointers[row] - upper_counts[row]);
            most_above = larger(most_above, upper_counts[row]);
        }
        lower[slice + 1] = (int32_t)(lower_slots += (int64_t)SLICE * most_below);
        upper[slice + 1] = (int32_t)(upper_slots += (int64_t)SLICE * most_above);
    }
    for (int64_t slice = 0; slice <= slices; slice++) upper[slice] = (int32_t)(upper[slice] + lower_slots);
    return lower_slots + upper_slots;
}

/* The most rows of a slice that depend on each other in a line. */
static int longest_dependence(const Level *level, int64_t slice)
{
    int depths[SLICE] = {0}, longest = 0;
    for (int64_t lane = 0; lane < SLICE; lane++) {
        EACH_STEP_IN(level->lower, slice) {
            const int64_t other = level->columns[slot + lane] - slice * SLICE;
            if (other >= 0 && other < lane) depths[lane] = larger(depths[lane], depths[other] + 1);
        }
        EACH_STEP_IN(level->upper, slice) {
            const int64_t other = level->columns[slot + lane] - slice * SLICE;
            if (other > lane && other < SLICE) depths[other] = larger(depths[other], depths[lane] + 1);
        }
        longest = larger(longest, depths[lane] + 1);
    }
    return longest;
}

/* The column from which those of one step follow one another, or −1. Any column will do for a slot that only fills up. */
INLINE int32_t find_run(const Level *level, int32_t first_row, const int32_t *columns)
{
    const Indices offsets = INDICES(columns, 0) - LANE_NUMBERS - first_row;
    const int32_t offset = any_bits(offsets), start = (int32_t)((uint32_t)first_row + offset);
    const bool agree = !any_bits((offsets != 0) & (offsets != offset));
    return agree & (offset != 0) & (start >= 0) & (start <= level->width - SLICE) ? start : -1;
}

/* Sets the level's columns, runs and passes, and each entry's slot. `places` has those of the ghosts too. */
CLONED void fill_slices(const Level *given, const int32_t pointers[given->rows + 1], const int32_t columns[pointers[given->rows]],
                        const int32_t order[given->rows], const int32_t places[given->rows], 
                        int32_t slots[pointers[given->rows]] /* or NULL */)
{
    const Level copy = *given, *level = &copy;
    const int32_t rows = (int32_t)level->rows;
    int32_t *restrict stored = level->columns;
    EACH_SLICE(level) {
        const int32_t first = (int32_t)(slice * SLICE);
        int depends = 0;
        EACH_STEP(level, slice) INDICES(stored, slot) = first + LANE_NUMBERS;
        for (int32_t lane = 0; lane < SLICE && first + lane < rows; lane++) {
            const int32_t row = order[first + lane], end = pointers[row + 1];
            FETCH_AHEAD(columns, pointers, order, first + lane, rows)
            int32_t below = level->lower[slice] + lane, above = level->upper[slice] + lane;
            for (int32_t k = pointers[row]; k < end; k++) {
                const int32_t is_above = (columns[k] > row) & (columns[k] < rows), place = places[columns[k]];
                const int32_t slot = is_above ? above : below;
                stored[slot] = place;
                if (slots) slots[k] = slot;
                above += SLICE * is_above;
                below += SLICE * !is_above;
                depends |= (uint32_t)(place - first) < SLICE;
            }
        }
        level->passes[slice] = depends ? longest_dependence(level, slice) : 1;
    }
    EACH_SLICE(level) EACH_STEP(level, slice) level->runs[slot / SLICE] = find_run(level, (int32_t)(slice * SLICE), stored + slot);
}

/* The search for a transposed entry ends after this many steps. In a longer row, each entry is too small to matter. */
#define MIRROR_SEARCH 12

/* Sets the level's mirrors. An entry without a transpose gets the slot that is always zero. */
CLONED void find_mirrors(const Level *given)
{
    const Level copy = *given, *level = &copy;
    const int32_t none = (int32_t)level->slots + DISCARDED;
    EACH_SLICE(level) EACH_STEP_IN(level->lower, slice) {
        const Indices rows = (int32_t)(slice * SLICE) + LANE_NUMBERS, columns = INDICES(level->columns, slot), real = columns < rows;
        const Indices slices = (real & columns) / SLICE, ends = real & gather_indices(level->upper + 1, slices);
        Indices others = gather_indices(level->upper, slices) + (columns & (SLICE - 1)), found = none + (Indices){0};
        for (int step = 0; step < MIRROR_SEARCH; step++, others += SLICE) {
            const Indices open = (others < ends) & (found == none);
            if (!any_bits(open)) break;
            const Indices hit = open & (gather_indices(level->columns, others & open) == rows);
            found = (hit & others) | (~hit & found);
        }
        INDICES(level->mirrors, slot) = found;
    }
}

INLINE int32_t steps_of(const Level *level, int64_t slice)
{
    return (level->lower[slice + 1] - level->lower[slice] + level->upper[slice + 1] - level->upper[slice]) / SLICE;
}

/* Fetches the links of a later slice. */
INLINE void fetch_links(const Level *level, const int32_t *links, const int32_t *starts, int64_t slice)
{
    if ((slice += 4) >= level->slices) return;
    for (int64_t row = slice * SLICE, steps = steps_of(level, slice); row < (slice + 1) * SLICE; row++) {
        __builtin_prefetch(links + starts[row]);
        __builtin_prefetch(links + starts[row] + steps);
    }
}

/* The CSR pattern of `count` aggregates, where `aggregates` covers a whole vector and numbers the ghosts' from `count`
 * up to `width`. Returns the number of its entries.
 *
 * The fine rows are first copied to `links` aggregate by aggregate, each from its `starts`, since a row's slots lie far
 * apart in memory. Each link ends as the number of its coarse entry, counted from 1, or 0 within an aggregate. */
CLONED int64_t link_aggregates(const Level *given, const int32_t aggregates[given->width], int64_t count, int64_t width,
                               int32_t pointers[count + 1], int32_t columns[given->slots + 1], int32_t links[given->slots],
                               int32_t starts[given->slices * 8], int32_t scratch[count + 1 + width])
{
    const Level copy = *given, *level = &copy;
    int32_t *ends = scratch, *latest = ends + count + 1, used = 0;
    memset(ends, 0, (count + 1) * sizeof *ends);
    memset(latest, -1, width * sizeof *latest);
    EACH_SLICE(level) {
        const int32_t steps = steps_of(level, slice);
        for (int64_t row = slice * SLICE; row < (slice + 1) * SLICE; row++) {
            starts[row] = ends[aggregates[row] + 1];
            ends[aggregates[row] + 1] += steps;
        }
    }
    for (int64_t own = 0; own < count; own++) ends[own + 1] += ends[own];
    for (int64_t row = 0; row < level->slices * SLICE; row++) starts[row] += ends[aggregates[row]];
    EACH_SLICE(level) {
        int32_t *firsts = starts + slice * SLICE, *link = links;
        fetch_links(level, links, starts, slice);
        EACH_STEP(level, slice) {
            for (int lane = 0; lane < SLICE; lane++) link[firsts[lane]] = aggregates[level->columns[slot + lane]];
            link++;
        }
    }
    pointers[0] = 0;
    for (int32_t own = 0, k = 0; own < count; own++) {
        /* Nothing here branches, since no processor could foresee which links are new. */
        latest[own] = INT32_MAX;
        for (const int32_t first = used, end = ends[own + 1]; k < end; k++) {
            const int32_t other = links[k], known = latest[other], is_new = known < first;
            const int32_t entry = latest[other] = known + ((used - known) & -is_new);
            columns[used] = other;
            used += is_new;
            links[k] = (entry + 1u) & -(other != own);
        }
        latest[own] = -1;
        pointers[own + 1] = used;
    }
    return used;
}

/* Sets each slot's slot on the coarse level, from the links and the `slots` of the coarse entries. */
CLONED void link_slots(const Level *given, int32_t links[given->slots], const int32_t starts[given->slices * 8],
                       const int32_t *slots, int32_t coarse_slots[given->slots])
{
    const Level copy = *given, *level = &copy;
    const int32_t discarded = (int32_t)level->coarse->slots;
    for (int64_t k = 0; k < level->slots; k++) links[k] = slots[links[k] - (links[k] > 0)] | -(links[k] == 0);
    EACH_SLICE(level) {
        const int32_t *link = links;
        fetch_links(level, links, starts, slice);
        EACH_STEP(level, slice) {
            const Indices found = gather_indices(link++, INDICES(starts, slice * SLICE)), inner = found < 0;
            INDICES(coarse_slots, slot) = (inner & (discarded + (int32_t)(slot % DISCARDED) + LANE_NUMBERS)) | (~inner & found);
        }
    }
}

/* Adds each state's number of `members`, or else 1, to its aggregate's. */
void count_members(const Level *level, const float members[level->rows] /* or NULL */, float totals[level->coarse->rows])
{
    for (int64_t i = 0; i < level->rows; i++) totals[level->aggregates[i]] += members ? members[i] : 1;
}
