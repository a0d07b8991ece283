/* Which states go together on a coarse level. Matrices are CSR without a diagonal; columns from `rows` up are ghosts. */

#include "portable.h"

/* Keys on the grid in which axis a is divided by 2^halvings[a]. Runs along the last axis need no division. */
void halve_keys(int64_t count, const int64_t *keys, int64_t axes, const int64_t *shape, const int64_t *halvings,
                int64_t *coarse_keys)
{
    int64_t line = 0, line_end = 0, coarse_line = 0;
    for (int64_t i = 0; i < count; i++) {
        if (keys[i] < line || keys[i] >= line_end) {
            int64_t rest = keys[i] / shape[axes - 1], stride = ((shape[axes - 1] - 1) >> halvings[axes - 1]) + 1;
            line = rest * shape[axes - 1], line_end = line + shape[axes - 1], coarse_line = 0;
            for (int64_t a = axes - 2; a >= 0; rest /= shape[a--]) {
                coarse_line += (rest % shape[a] >> halvings[a]) * stride;
                stride *= ((shape[a] - 1) >> halvings[a]) + 1;
            }
        }
        coarse_keys[i] = coarse_line + ((keys[i] - line) >> halvings[axes - 1]);
    }
}

/* Groups of states. The members of group g are heads[g], nexts[heads[g]] and so on, until −1. */
typedef struct {
    int64_t rows;
    const int32_t *pointers, *columns, *slots;
    const float *values;
    const double *log_mass;
    const int32_t *groups;
    int32_t *heads, *nexts;
} Grouping;

/* Adds to inflow[h] the flow from each other group h of this rank into group g, in any unit, and lists those h.
 * Sets sums to the largest flow from a ghost, the flow from outside the group, and all its members' inflow. */
INLINE int32_t find_feeders(const Grouping *grouping, int32_t g, float *inflow, int32_t *feeders, float *sums)
{
    const int32_t head = grouping->heads[g];
    double heaviest = -INFINITY;
    int32_t count = 0;
    float from_ghost = 0, outside = 0, all = 0;
    for (int32_t i = head; i >= 0; i = grouping->nexts[i]) heaviest = grouping->log_mass[i] > heaviest ? grouping->log_mass[i] : heaviest;
    for (int32_t i = head; i >= 0; i = grouping->nexts[i]) {
        const double below = grouping->log_mass[i] - heaviest;
        const float weight = below < -40 ? 4e-18f : (float)series_exp(below, 3);
        for (int32_t k = grouping->pointers[i]; k < grouping->pointers[i + 1]; k++) {
            const float flow = weight * grouping->values[grouping->slots[k]] + 1e-37f;
            const int32_t h = grouping->columns[k] < grouping->rows ? grouping->groups[grouping->columns[k]] : -1;
            all += flow, outside += h == g ? 0 : flow;
            if (h < 0) from_ghost = flow > from_ghost ? flow : from_ghost;
            else feeders[count] = h, count += inflow[h] == 0, inflow[h] += flow;
        }
    }
    sums[0] = from_ghost, sums[1] = outside, sums[2] = all;
    return count;
}

/* Pairs each of `count` groups with its strongest free feeder on this rank, among those with at least `threshold`
 * times the flow of its strongest feeder anywhere. With none free, it joins a feeder's pair. A group that gets less
 * than the share `closed` of its flow from outside seeks no partner. Renumbers `groups`, and returns their new count.
 * `scratch` holds rows + 4 · count + 1 integers. */
CLONED int64_t pair_groups(int64_t rows, const int32_t *pointers, const int32_t *columns, const int32_t *slots,
                           const float *values, const double *log_mass, double threshold, double closed,
                           int64_t count, int32_t *groups, int32_t *scratch)
{
    const Grouping grouping = {rows, pointers, columns, slots, values, log_mass, groups, scratch, scratch + count};
    int32_t *pairs = grouping.nexts + rows, *feeders = pairs + 2 * count, made = 0;
    float *inflow = memset(pairs + count, 0, count * sizeof *inflow), sums[3];
    memset(grouping.heads, -1, count * sizeof *pairs), memset(pairs, -1, count * sizeof *pairs);
    for (int32_t i = 0; i < rows; i++) grouping.nexts[i] = grouping.heads[groups[i]], grouping.heads[groups[i]] = i;
    for (int32_t g = 0; g < count; g++) {
        if (pairs[g] >= 0) continue;
        const int32_t found = find_feeders(&grouping, g, inflow, feeders, sums);
        float strongest = sums[0], best[2] = {-1, -1}; /* of the free feeders, and of those that are taken */
        int32_t choices[2] = {0, 0};
        for (int32_t n = 0; n < found; n++) {
            const int32_t h = feeders[n], taken = pairs[h] >= 0;
            const float flow = h == g ? -1 : inflow[h];
            inflow[h] = 0, strongest = flow > strongest ? flow : strongest;
            if (flow > best[taken]) best[taken] = flow, choices[taken] = h;
        }
        if (sums[1] < closed * sums[2]) pairs[g] = made++;
        else if (best[0] >= threshold * strongest) pairs[g] = pairs[choices[0]] = made++;
        else pairs[g] = best[1] >= threshold * strongest ? pairs[choices[1]] : made++;
    }
    for (int64_t i = 0; i < rows; i++) groups[i] = pairs[groups[i]];
    return made;
}
