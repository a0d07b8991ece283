/* Follows a chain backward, to bound what lies outside its likely region (methods/driver/likely/bounds.py).
 * Row i lists the states that lead to state i, so each state hands its value to its sources. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

/* Sums are rounded to the safe side by this share of their terms, which covers millions of them. */
#define ROUNDING 1e-9
/* A smaller chance counts as none, since subnormal numbers are slow and have few digits. */
#define LEAST_CHANCE 1e-280

/* Lists the states breadth first, backward from `home`, and returns how many lead there. `times`, zero on entry, gets
 * the mean time to get home if only transitions to states earlier in the list were made. `rates_home` is zeroed room. */
int64_t order_homeward(int64_t states, const int32_t pointers[states + 1], const int32_t columns[pointers[states]],
                       const double rates[pointers[states]], int32_t home, int32_t order[states], double times[states],
                       double rates_home[states])
{
    int64_t count = 0;
    order[count++] = home;
    for (int64_t k = 0; k < count; k++) {
        const int32_t state = order[k];
        const double time = times[state] = k ? (1 + times[state]) / rates_home[state] : 0;
        rates_home[state] = -1;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            const int32_t source = columns[entry];
            if (rates_home[source] < 0 || !(rates[entry] > 0)) continue;
            if (!rates_home[source]) order[count++] = source;
            rates_home[source] += rates[entry], times[source] += rates[entry] * time;
        }
    }
    return count;
}

/* Adds to each state's sum the rate at which `times` is expected to rise there. */
void add_drifts(int64_t states, const int32_t pointers[states + 1], const int32_t columns[pointers[states]],
                const double rates[pointers[states]], const double times[states], double sums[states])
{
    for (int64_t state = 0; state < states; state++)
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            const double rise = rates[entry] * (times[state] - times[columns[entry]]);
            sums[columns[entry]] += rise + ROUNDING * fabs(rise);
        }
}

/* A Gauss-Seidel sweep on the backward equations of two unknowns: the cost that a path gathers at the rates `costs`
 * until it is home, and its chance of getting there. `sums` holds, for each state, what its targets have handed it
 * of both. Returns the largest cost over chance, or 0. */
double sweep_homeward(int64_t states, const int32_t pointers[states + 1], const int32_t columns[pointers[states]],
                      const double rates[pointers[states]], const double outflow[states], const int32_t order[states],
                      const double costs[states], double sums[2 * states])
{
    double largest = 0;
    for (int64_t k = 0; k < states; k++) {
        const int32_t state = order[k];
        double *const own = sums + 2 * (int64_t)state, cost = 0, chance = 1;
        if (k) {
            cost = (costs[state] + own[0] + ROUNDING * fabs(costs[state])) / outflow[state];
            cost += ROUNDING * fabs(cost);
            chance = own[1] / outflow[state] * (1 - ROUNDING);
            chance = chance > LEAST_CHANCE ? chance : 0;
            if (!(cost <= 0 || cost <= largest * chance)) largest = fmax(largest, fmin(cost / chance, INFINITY));
        }
        own[0] = own[1] = 0;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            double *const other = sums + 2 * (int64_t)columns[entry];
            other[0] += rates[entry] * cost, other[1] += rates[entry] * chance;
        }
    }
    return largest;
}

/* Moves each of the `values` above `least` to the state's sources, in a way that keeps their mean in the steady state.
 * `listed` holds the `count` states that are `marked`, and is gone through from its end. Returns its new length. */
int64_t move_values_back(int64_t states, const int32_t pointers[states + 1], const int32_t columns[pointers[states]],
                         const double rates[pointers[states]], const double outflow[states], double values[states],
                         bool marked[states], int32_t listed[states], int64_t count, double least)
{
    for (int64_t k = count - 1; k >= 0; k--) {
        const int32_t state = listed[k];
        if (!(values[state] > least)) continue;
        const double share = values[state] / outflow[state];
        values[state] = 0;
        for (int32_t entry = pointers[state]; entry < pointers[state + 1]; entry++) {
            const int32_t source = columns[entry];
            if (!marked[source]) marked[source] = true, listed[count++] = source;
            values[source] += rates[entry] * share;
        }
    }
    return count;
}
