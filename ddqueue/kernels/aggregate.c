/* Which states go together on a coarse level. Matrices are CSR without a diagonal; columns from `rows` up are ghosts. */

#include <stdint.h>
#include <string.h>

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

/* Pairs each state with its strongest free feeder on this rank, among those with at least `threshold` times
 * the share of its strongest feeder anywhere. With none free, it joins a feeder's pair. A state whose shares sum to
 * less than its floor seeks no partner. If `first`, the floors are instead set to those sums. Returns the count. */
int64_t pair_states(int64_t rows, const int32_t *pointers, const int32_t *columns, const int32_t *slots,
                    const float *values, double threshold, float *floors, int64_t first, int32_t *aggregates)
{
    int32_t count = 0;
    memset(aggregates, -1, rows * sizeof *aggregates);
    for (int64_t i = 0; i < rows; i++) {
        float total = 0, strongest = 0, best_free = -1, best_taken = -1;
        int32_t free_feeder = -1, taken_feeder = -1;
        for (int32_t k = pointers[i]; first && k < pointers[i + 1]; k++) total += values[slots[k]];
        if (first) floors[i] = total, total = 0;
        if (aggregates[i] >= 0) continue;
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
            const int32_t j = columns[k];
            const float value = values[slots[k]];
            total += value, strongest = value > strongest ? value : strongest;
            if (j >= rows) continue;
            if (aggregates[j] < 0 && value > best_free) best_free = value, free_feeder = j;
            if (aggregates[j] >= 0 && value > best_taken) best_taken = value, taken_feeder = j;
        }
        if (!first && total < floors[i]) aggregates[i] = count++;
        else if (best_free >= threshold * strongest) aggregates[i] = aggregates[free_feeder] = count++;
        else aggregates[i] = best_taken >= threshold * strongest ? aggregates[taken_feeder] : count++;
    }
    return count;
}
