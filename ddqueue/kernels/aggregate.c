/* Patterns of the coarse levels. Matrices are CSR without a diagonal; columns from `rows` up are ghosts. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

static void sort_row(int32_t *row, int32_t length)
{
    if (length > 24) {
        qsort(row, length, sizeof *row, ascending);
        return;
    }
    for (int32_t k = 1; k < length; k++) {
        int32_t column = row[k], place = k;
        for (; place && row[place - 1] > column; place--) row[place] = row[place - 1];
        row[place] = column;
    }
}

/* The pattern between aggregates, and for each fine entry its place there. An entry inside an aggregate
 * gets -1. `scratch` holds rows + coarse_rows + coarse_width + 2 integers. */
int64_t coarsen_pattern(int64_t rows, const int32_t *pointers, const int32_t *columns, const int32_t *aggregates,
                        int64_t coarse_rows, int64_t coarse_width, int32_t *coarse_pointers,
                        int32_t *coarse_columns, int32_t *places, int32_t *scratch)
{
    int32_t *members = scratch, *first = members + rows, *place_of = first + coarse_rows + 2, count = 0;
    memset(first, 0, (coarse_rows + 2) * sizeof *first);
    memset(place_of, -1, coarse_width * sizeof *place_of);
    for (int64_t i = 0; i < rows; i++) first[aggregates[i] + 2]++;
    for (int64_t a = 0; a < coarse_rows; a++) first[a + 2] += first[a + 1];
    for (int64_t i = 0; i < rows; i++) members[first[aggregates[i] + 1]++] = (int32_t)i;
    for (int64_t a = 0; a < coarse_rows; a++) {
        int32_t start = coarse_pointers[a] = count;
        place_of[a] = start;
        for (int32_t m = first[a]; m < first[a + 1]; m++)
            for (int32_t k = pointers[members[m]]; k < pointers[members[m] + 1]; k++) {
                int32_t other = places[k] = aggregates[columns[k]];
                if (place_of[other] < start) place_of[other] = start, coarse_columns[count++] = other;
            }
        sort_row(coarse_columns + start, count - start);
        for (int32_t k = start; k < count; k++) place_of[coarse_columns[k]] = k;
        place_of[a] = -1;
        for (int32_t m = first[a]; m < first[a + 1]; m++)
            for (int32_t k = pointers[members[m]]; k < pointers[members[m] + 1]; k++) places[k] = place_of[places[k]];
    }
    coarse_pointers[coarse_rows] = count;
    return count;
}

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
 * the share of its strongest feeder anywhere. With none free, it joins a feeder's pair. Returns the count. */
int64_t pair_states(int64_t rows, const int32_t *pointers, const int32_t *columns, const float *values,
                    double threshold, int32_t *aggregates)
{
    int32_t count = 0;
    memset(aggregates, -1, rows * sizeof *aggregates);
    for (int64_t i = 0; i < rows; i++) {
        if (aggregates[i] >= 0) continue;
        float strongest = 0, best_free = -1, best_taken = -1;
        int32_t free_feeder = -1, taken_feeder = -1;
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
            int32_t j = columns[k];
            if (values[k] > strongest) strongest = values[k];
            if (j >= rows) continue;
            if (aggregates[j] < 0 && values[k] > best_free) best_free = values[k], free_feeder = j;
            if (aggregates[j] >= 0 && values[k] > best_taken) best_taken = values[k], taken_feeder = j;
        }
        if (best_free >= threshold * strongest) aggregates[i] = aggregates[free_feeder] = count++;
        else aggregates[i] = best_taken >= threshold * strongest ? aggregates[taken_feeder] : count++;
    }
    return count;
}
