/* Lays a level out in stripes and loose entries, from a CSR pattern or from the aggregates of a finer level.
 *
 * Each block is visited twice: once to note its entries, and after `lay_out` to tell each its slot. */

#include <stdlib.h>

#include "level.h"

/* With fewer entries a diagonal is quicker loose. The bar is higher where a triangular solve goes row by row. */
#define LEAST_FAR 8
#define LEAST_NEAR 12

/* `slot` is that of a stripe's first row, or the complement of the number of a diagonal's first loose entry. */
typedef struct { uint32_t mask; int32_t slot; } Diagonal;

typedef struct {
    Level *level;
    Diagonal *diagonals; /* by offset, with empty masks between blocks */
    int32_t *found, count, stripes, most_stripes, loose;
    int32_t near_slots[BLOCK][2 * BLOCK];
} Planner;

INLINE int is_near(int32_t offset) { return offset > -BLOCK && offset < BLOCK; }

/* The first visit notes an entry and returns nothing of use. The second returns its slot. */
INLINE int32_t visit(Planner *planner, int row, int32_t offset, const int second)
{
    Diagonal *diagonal = planner->diagonals + offset;
    if (!second) {
        if (!diagonal->mask) planner->found[planner->count++] = offset;
        return diagonal->mask |= 1u << row;
    }
    if (diagonal->slot >= 0) return diagonal->slot + row;
    if (is_near(offset)) return planner->near_slots[row][offset + BLOCK];
    return diagonal->slot - __builtin_popcount(diagonal->mask & ((1u << row) - 1));
}

static int ascending(const void *a, const void *b) { return *(const int32_t *)a < *(const int32_t *)b ? -1 : 1; }

INLINE void choose_stripes(Planner *planner, int64_t block)
{
    Level *level = planner->level;
    int32_t *offsets = level->offsets + planner->stripes, *bounds = level->stripe_pointers + 2 * block, count = 0, left = 0;
    for (int32_t n = 0; n < planner->count; n++) {
        int32_t offset = planner->found[n], least = is_near(offset) && abs(offset) > 1 ? LEAST_NEAR : LEAST_FAR;
        if (!offset) planner->diagonals[0].slot = 0;
        else if (__builtin_popcount(planner->diagonals[offset].mask) >= least && planner->stripes + count < planner->most_stripes)
            offsets[count++] = offset;
        else planner->found[left++] = offset;
    }
    planner->count = left;
    if (count > 32) qsort(offsets, count, sizeof *offsets, ascending);
    for (int32_t n = 1; n < count; n++) {
        int32_t offset = offsets[n], place = n;
        for (; place && offsets[place - 1] > offset; place--) offsets[place] = offsets[place - 1];
        offsets[place] = offset;
    }
    bounds[0] = bounds[1] = planner->stripes;
    for (int32_t n = 0; n < count; n++) {
        level->masks[planner->stripes] = planner->diagonals[offsets[n]].mask;
        planner->diagonals[offsets[n]].slot = BLOCK * planner->stripes++;
        bounds[1] += offsets[n] < 0;
    }
    bounds[2] = planner->stripes;
}

INLINE int32_t add_loose(Planner *planner, int64_t block, int row, int32_t offset)
{
    planner->level->loose_rows[planner->loose] = (uint8_t)row;
    planner->level->loose_columns[planner->loose] = (int32_t)(block * BLOCK + row + offset);
    return ~planner->loose++;
}

INLINE void add_far(Planner *planner, int64_t block, const int above)
{
    for (int32_t n = 0; n < planner->count; n++) {
        int32_t offset = planner->found[n];
        if (above ? offset < BLOCK : offset > -BLOCK) continue;
        planner->diagonals[offset].slot = ~planner->loose;
        EACH_BIT(planner->diagonals[offset].mask) add_loose(planner, block, i, offset);
    }
}

INLINE void add_near(Planner *planner, int64_t block, const int above)
{
    uint32_t distances[BLOCK] = {0}, rows = 0;
    for (int32_t n = 0; n < planner->count; n++) {
        int32_t offset = planner->found[n];
        if (!is_near(offset) || (offset > 0) != above) continue;
        planner->diagonals[offset].slot = -1;
        rows |= planner->diagonals[offset].mask;
        EACH_BIT(planner->diagonals[offset].mask) distances[i] |= 1u << abs(offset);
    }
    for (int row; rows; rows ^= 1u << row) {
        row = above ? 31 - __builtin_clz(rows) : __builtin_ctz(rows);
        EACH_BIT(distances[row]) {
            int32_t offset = above ? (int32_t)i : -(int32_t)i;
            planner->near_slots[row][offset + BLOCK] = add_loose(planner, block, row, offset);
        }
    }
}

CLONED static void lay_out(Planner *planner, int64_t block)
{
    int32_t *bounds = planner->level->loose_pointers + LOOSE_KINDS * block;
    choose_stripes(planner, block);
    bounds[FAR_BELOW] = planner->loose, add_far(planner, block, 0);
    bounds[NEAR_BELOW] = planner->loose, add_near(planner, block, 0);
    bounds[NEAR_ABOVE] = planner->loose, add_near(planner, block, 1);
    bounds[FAR_ABOVE] = planner->loose, add_far(planner, block, 1);
    bounds[LOOSE_KINDS] = planner->loose;
}

INLINE void forget(Planner *planner, int64_t block)
{
    EACH_STRIPE(planner->level, block) planner->diagonals[planner->level->offsets[stripe]].mask = 0;
    while (planner->count) planner->diagonals[planner->found[--planner->count]].mask = 0;
    planner->diagonals[0].mask = 0;
}

/* Only now is it known where the loose entries begin. */
INLINE void finish(Planner *planner, int32_t *slots, int64_t count)
{
    const int32_t first = planner->stripes * BLOCK;
    planner->level->stripes = planner->stripes, planner->level->slots = (int64_t)first + planner->loose;
    for (int64_t k = 0; planner->loose && k < count; k++) slots[k] = slots[k] < 0 ? first + ~slots[k] : slots[k];
}

/* Sets each entry's slot. `diagonals` (zeros) and `found` have room for rows + columns items. */
CLONED void plan_from_rows(Level *level, int64_t most_stripes, Diagonal *diagonals, int32_t *found,
                           const int32_t *pointers, const int32_t *columns, int32_t *slots)
{
    Planner planner = {level, diagonals + level->rows, found, .stripes = 1, .most_stripes = (int32_t)most_stripes};
    EACH_BLOCK(level) {
        const int length = block_length(level, start);
        for (int i = 0; i < length; i++)
            for (int32_t k = pointers[start + i], end = pointers[start + i + 1]; k < end; k++)
                visit(&planner, i, columns[k] - (int32_t)(start + i), 0);
        lay_out(&planner, block);
        for (int i = 0; i < length; i++)
            for (int32_t k = pointers[start + i], end = pointers[start + i + 1]; k < end; k++)
                slots[k] = visit(&planner, i, columns[k] - (int32_t)(start + i), 1);
        forget(&planner, block);
    }
    finish(&planner, slots, pointers[level->rows]);
}

/* The rows of one fine block that go into one coarse block. Those of a coarse block form a list. */
typedef struct { int32_t block, previous; uint32_t mask; } Members;

INLINE void visit_members(Planner *planner, const Level *fine, const Members *members, const int second)
{
    const int64_t block = members->block;
    const int32_t *aggregates = fine->aggregates, *own = aggregates + block * BLOCK;
    EACH_STRIPE(fine, block) {
        const int32_t *other = own + fine->offsets[stripe];
        int32_t *places = fine->places + stripe * BLOCK;
        EACH_BIT(members->mask & fine->masks[stripe]) {
            int32_t slot = visit(planner, own[i] & (BLOCK - 1), other[i] - own[i], second);
            if (second) places[i] = slot;
        }
        if (second) EACH_BIT(members->mask & ~fine->masks[stripe]) places[i] = i;
    }
    EACH_LOOSE(fine, block, FAR_BELOW, FAR_ABOVE) {
        const int i = fine->loose_rows[k];
        if (!(members->mask >> i & 1)) continue;
        int32_t slot = visit(planner, own[i] & (BLOCK - 1), aggregates[fine->loose_columns[k]] - own[i], second);
        if (second) fine->places[first_loose_slot(fine) + k] = slot;
    }
}

/* Sets the fine level's `places`, which begin as zeros. `members` has room for one more item than it has rows,
 * and `lists` holds a zero for each coarse block. */
CLONED void plan_from_aggregates(Level *level, int64_t most_stripes, Diagonal *diagonals, int32_t *found,
                                 const Level *given, Members *members, int32_t *lists)
{
    const Level copy = *given, *fine = &copy;
    Planner planner = {level, diagonals + level->rows, found, .stripes = 1, .most_stripes = (int32_t)most_stripes};
    int32_t count = 0;
    EACH_BLOCK(fine)
        for (int i = 0; i < block_length(fine, start); i++) {
            int32_t *list = lists + fine->aggregates[start + i] / BLOCK;
            if (!*list || members[*list].block != block) members[++count] = (Members){(int32_t)block, *list, 0}, *list = count;
            members[*list].mask |= 1u << i;
        }
    EACH_BLOCK(level) {
        for (int32_t m = lists[block]; m; m = members[m].previous) visit_members(&planner, fine, members + m, 0);
        lay_out(&planner, block);
        for (int32_t m = lists[block]; m; m = members[m].previous) visit_members(&planner, fine, members + m, 1);
        forget(&planner, block);
    }
    finish(&planner, fine->places, fine->slots);
}

/* The pattern as CSR, with each entry's slot, of every block or of those listed. Returns the number of entries. */
CLONED int64_t list_entries(const Level *level, int64_t count, const int32_t *blocks, int32_t *pointers,
                            int32_t *columns, int32_t *slots)
{
    int32_t entries = *pointers++ = 0;
    for (int64_t n = 0; n < count; n++, pointers += BLOCK) {
        const int64_t block = blocks ? blocks[n] : n;
        int32_t counts[BLOCK] = {0};
        EACH_STRIPE(level, block) EACH_ROW counts[i] += level->masks[stripe] >> i & 1;
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) counts[level->loose_rows[k]]++;
        EACH_ROW pointers[i] = entries, entries += counts[i];
        EACH_STRIPE(level, block)
            EACH_BIT(level->masks[stripe])
                columns[pointers[i]] = (int32_t)(block * BLOCK + i + level->offsets[stripe]),
                slots[pointers[i]++] = (int32_t)(stripe * BLOCK + i);
        EACH_LOOSE(level, block, FAR_BELOW, FAR_ABOVE) {
            int32_t entry = pointers[level->loose_rows[k]]++;
            columns[entry] = level->loose_columns[k], slots[entry] = (int32_t)(first_loose_slot(level) + k);
        }
    }
    return entries;
}
