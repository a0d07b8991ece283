/* Plateaus of equal flow and basins of strong flow, for the test for wells (methods/general/coupling.py). */

#include <stdbool.h>

#include "vectors.h"

#define LOG_2 0.6931471805599453
#define EXPONENT_BIAS 1023
/* Billions of terms that are e^60 times smaller than a sum do not change it. */
#define NEGLIGIBLE_LOG 60
#define NEGLIGIBLE_POWER -200

/* The natural logarithm to within 0.06: read as an integer, a double is its biased exponent and then its fraction. */
static inline double rough_log(double value)
{
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return ((double)bits * 0x1p-52 - EXPONENT_BIAS) * LOG_2;
}

/* The root of a state's set in a union-find forest, with path halving. */
static inline int32_t root_of(int32_t *parents, int32_t state)
{
    while (parents[state] != state) {
        parents[state] = parents[parents[state]];
        state = parents[state];
    }
    return state;
}

/* Joins two sets under the lesser of their roots, which is returned. */
static inline int32_t unite(int32_t *parents, int32_t root, int32_t other_root)
{
    int32_t lesser = root < other_root ? root : other_root;
    parents[root] = parents[other_root] = lesser;
    return lesser;
}

/* Row i holds the rates into state i; columns from `rows` on are other ranks' states. An entry is strong if its log
 * flow is at least floors[i]. Strong entries between own states of equal height join them in a plateau. labels[i]
 * becomes the first state of i's plateau, or -1 if a strong entry feeds that plateau from a greater height. */
void label_plateaus(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                    const double rates[pointers[rows]], const double logs[rows], const double floors[rows],
                    const int32_t heights[rows], int32_t labels[rows], bool fed[rows])
{
    for (int32_t state = 0; state < rows; state++) labels[state] = state;
    for (int32_t state = 0; state < rows; state++) {
        int32_t root = root_of(labels, state);
        fed[state] = false;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            int32_t source = columns[entry];
            if (heights[source] < heights[state]) continue;
            if (rough_log(rates[entry]) + logs[source] < floors[state]) continue;
            if (heights[source] > heights[state])
                fed[state] = true;
            else if (source < rows && labels[source] != root)
                root = unite(labels, root, root_of(labels, source));
        }
    }
    /* Every parent comes before its children, so one pass in order reaches the roots. */
    for (int32_t state = 0; state < rows; state++) {
        labels[state] = labels[labels[state]];
        fed[labels[state]] |= fed[state];
    }
    for (int32_t state = 0; state < rows; state++)
        if (fed[labels[state]]) labels[state] = -1;
}

/* A climb gives up after seeing so many states. */
#define LONGEST_CLIMB 64

/* Counts, up to 2, the states from which no short climb along strong entries leads to a greater floor without
 * first losing height. The highest state of every plateau that is not fed is among them. Unlike `label_plateaus`,
 * this mostly reads a row or less for each state. `floors` has an entry for each column. */
int64_t count_peaks(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                    const double rates[pointers[rows]], const double logs[rows], const double floors[rows],
                    const int32_t heights[rows])
{
    int64_t peaks = 0;
    for (int32_t first = 0; first < rows && peaks < 2; first++) {
        int32_t seen[LONGEST_CLIMB], count = 1;
        bool climbed = false;
        seen[0] = first;
        for (int32_t k = 0; k < count && !climbed; k++) {
            const int32_t state = seen[k], end = pointers[state + 1];
            for (int32_t entry = pointers[state]; !climbed && entry < end; entry++)
                climbed = floors[columns[entry]] > floors[first] && rough_log(rates[entry]) + logs[columns[entry]] >= floors[state];
            for (int32_t entry = pointers[state]; !climbed && entry < end && count < LONGEST_CLIMB; entry++) {
                const int32_t source = columns[entry];
                if (source >= rows || heights[source] < heights[first]) continue;
                if (rough_log(rates[entry]) + logs[source] < floors[state]) continue;
                int32_t place = 0;
                while (place < count && seen[place] != source) place++;
                if (place == count) seen[count++] = source;
            }
        }
        peaks += !climbed;
    }
    return peaks;
}

/* In what follows, an entry's flow is rates[entry] * exp(logs[column]); or without rates, exp(logs[entry]). */

/* Joins each row to the column of its largest flow, unless that is not among the rows. Of equal flows only the first
 * is taken, or a ridge would join the wells on both its sides. Labels the basins from 0, and returns their number.
 * `parents` are the rows joined to, with one row of each basin as its own parent, and `heights` are those log flows. */
int64_t label_basins(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                     const double *rates /* or NULL */, const double *logs, int32_t labels[rows], int32_t parents[rows],
                     double heights[rows])
{
    for (int32_t state = 0; state < rows; state++) labels[state] = state;
    for (int32_t state = 0; state < rows; state++) {
        int32_t feeder = state;
        double largest = -INFINITY;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            const double flow = rates ? rough_log(rates[entry]) + logs[columns[entry]] : logs[entry];
            feeder = flow > largest ? columns[entry] : feeder;
            largest = flow > largest ? flow : largest;
        }
        const int32_t root = root_of(labels, state), other_root = feeder < rows ? root_of(labels, feeder) : root;
        unite(labels, root, other_root);
        parents[state] = root == other_root ? state : feeder;
        heights[state] = largest;
    }
    int32_t count = 0;
    for (int32_t state = 0; state < rows; state++) labels[state] = labels[state] == state ? count++ : labels[labels[state]];
    return count;
}

/* The logarithms of the flows between different basins, with a row for each of the first `count` basins.
 * `labels` gives each column's basin, out of `width`. The last four arrays are room for the work.
 * A flow is held as sums[basin] * exp(link_logs[link]), where the second factor is near its largest term. */
void link_basins(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                 const double *rates /* or NULL */, const double *logs, const int32_t labels[rows], int64_t count,
                 int64_t width, int32_t link_pointers[count + 1], int32_t link_columns[pointers[rows]],
                 double link_logs[pointers[rows]], int32_t firsts[count], int32_t nexts[rows], int32_t links[width],
                 double sums[width])
{
    for (int64_t basin = 0; basin < count; basin++) firsts[basin] = -1;
    for (int64_t basin = 0; basin < width; basin++) links[basin] = -1;
    for (int32_t state = (int32_t)rows - 1; state >= 0; state--)
        nexts[state] = firsts[labels[state]], firsts[labels[state]] = state;
    int32_t end = link_pointers[0] = 0;
    for (int32_t basin = 0; basin < count; basin++) {
        const int32_t begin = end;
        for (int32_t state = firsts[basin]; state >= 0; state = nexts[state])
            for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
                const int32_t source = labels[columns[entry]];
                if (source == basin) continue;
                const double rate = rates ? rates[entry] : 1, weight = logs[rates ? columns[entry] : entry];
                const double size = weight + rough_log(rate);
                if (links[source] < begin)
                    link_columns[end] = source, link_logs[end] = size, sums[source] = 0, links[source] = end++;
                double *unit = link_logs + links[source];
                if (size > *unit) sums[source] *= exp(*unit - size), *unit = size;
                if (size > *unit - NEGLIGIBLE_LOG) sums[source] += rate * exp(weight - *unit);
            }
        for (int32_t link = begin; link < end; link++) link_logs[link] += log(sums[link_columns[link]]);
        link_pointers[basin + 1] = end;
    }
}

/* The same flows where the basins are few enough for a table of all pairs, so that the rows can be read in order.
 * A flow is sums[pair] * 2^units[pair], and sums and units start at 0 and far below any power. Likewise exp(logs)
 * is held in `mantissas` and `powers`, for |logs| under a million. */
CLONED void tabulate_links(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                           const double rates[pointers[rows]], int64_t extended, const double logs[extended],
                           const int32_t labels[extended], int64_t count, int64_t width, double sums[count * width],
                           int32_t units[count * width], double mantissas[extended], int32_t powers[extended])
{
    for (int64_t state = 0; state < extended; state++) {
        Doubles power;
        mantissas[state] = split_exp(ALL(logs[state]), &power, DOUBLE_EXP_TERMS)[0];
        powers[state] = (int32_t)power[0];
    }
    for (int64_t state = 0; state < rows; state++)
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            const int32_t source = columns[entry];
            if (labels[source] == labels[state]) continue;
            const int64_t pair = labels[state] * width + labels[source];
            /* The rate's power of two, read from its bits, moves from the term to the term's unit. */
            int64_t bits;
            memcpy(&bits, rates + entry, sizeof bits);
            const int32_t shift = (int32_t)(bits >> 52) - EXPONENT_BIAS + 1, unit = powers[source] + shift;
            if (unit > units[pair]) sums[pair] = ldexp(sums[pair], units[pair] - unit), units[pair] = unit;
            const int32_t below = unit - units[pair] < NEGLIGIBLE_POWER ? NEGLIGIBLE_POWER : unit - units[pair];
            sums[pair] += rates[entry] * power_of_two(ALL((double)-shift))[0] * mantissas[source] * power_of_two(ALL((double)below))[0];
        }
}

/* `tabulate_links` where the flows are in the range of doubles. The diagonal gets those within the basins. */
CLONED void tabulate_plain_links(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                                 const double rates[pointers[rows]], int64_t extended, const double weights[extended],
                                 const int32_t labels[extended], int64_t count, int64_t width, double sums[count * width])
{
    for (int64_t state = 0; state < rows; state++) {
        double *into = sums + labels[state] * width;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++)
            into[labels[columns[entry]]] += rates[entry] * weights[columns[entry]];
    }
}
