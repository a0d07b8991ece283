/* Plateaus of equal flow, for the quick test of whether a chain has one well only. */

#include <stdint.h>
#include <string.h>

/* The natural logarithm to within 0.06, from the bits of a double. */
static inline double rough_log(double value)
{
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return ((double)bits * 0x1p-52 - 1023) * 0.6931471805599453;
}

static inline int32_t root_of(int32_t *parent, int32_t i)
{
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
}

/* An entry is strong if its log flow is at least floors[row]. Strong entries between own states of equal
 * height join them in a plateau. labels[i] becomes the first state of i's plateau, or -1 if a strong entry
 * feeds that plateau from a greater height. */
void label_plateaus(int64_t rows, const int32_t *pointers, const int32_t *columns, const double *rates,
                    const double *logs, const double *floors, const int32_t *heights, int32_t *labels, int8_t *fed)
{
    for (int64_t i = 0; i < rows; i++) labels[i] = (int32_t)i;
    for (int64_t i = 0; i < rows; i++) {
        int32_t own = root_of(labels, (int32_t)i);
        fed[i] = 0;
        for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
            int32_t j = columns[k];
            if (heights[j] < heights[i] || rough_log(rates[k]) + logs[j] < floors[i]) continue;
            if (heights[j] > heights[i]) fed[i] = 1;
            else if (j < rows && labels[j] != own) {
                int32_t other = root_of(labels, j);
                if (other < own) labels[own] = other, own = other; else labels[other] = own;
            }
        }
    }
    /* Every parent comes before its children, so one pass in order reaches the roots. */
    for (int64_t i = 0; i < rows; i++) labels[i] = labels[labels[i]], fed[labels[i]] |= fed[i];
    for (int64_t i = 0; i < rows; i++) labels[i] = fed[labels[i]] ? -1 : labels[i];
}
