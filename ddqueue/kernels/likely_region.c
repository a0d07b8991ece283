/* Follows a chain forward, to find where its probability is (methods/driver/likely/region.py).
 * Row i lists the states that lead to state i, in order. Links through the rows give each state's targets, for a
 * third of the memory of a transpose. */

#include <stdint.h>

typedef struct {
    int64_t states;
    const int32_t *pointers, *columns;
    const double *rates, *outflow;
    /* Each state's first target, and for each entry its source's next target; or else -1. */
    int32_t *first_target, *next_target;
} Links;

void link_targets(const Links *links)
{
    const int32_t *pointers = links->pointers, *columns = links->columns;
    int32_t *restrict first = links->first_target, *restrict next = links->next_target;
    for (int64_t state = 0; state < links->states; state++) first[state] = -1;
    for (int32_t row = 0; row < links->states; row++)
        for (int32_t entry = pointers[row], end = pointers[row + 1]; entry < end; entry++)
            next[entry] = first[columns[entry]], first[columns[entry]] = row;
}

static inline int32_t entry_of(const Links *links, int32_t source, int32_t target)
{
    int32_t entry = links->pointers[target];
    for (int32_t left = links->pointers[target + 1] - entry; left > 1; left -= left / 2)
        entry += links->columns[entry + left / 2] <= source ? left / 2 : 0;
    return entry;
}

/* Makes one jump for each number from [0, 1), and writes the states that it comes to. */
void walk(const Links *links, int32_t state, int64_t jumps, const double chances[jumps], int32_t path[jumps])
{
    for (int64_t jump = 0; jump < jumps; jump++) {
        const int32_t source = state;
        double left = chances[jump] * links->outflow[source];
        for (int32_t target = links->first_target[source]; target >= 0 && left >= 0;) {
            const int32_t entry = entry_of(links, source, state = target);
            left -= links->rates[entry], target = links->next_target[entry];
        }
        path[jump] = state;
    }
}

/* A state passes flow on again only if that adds this share to what it has passed. */
#define NOTABLE_SHARE 0.1

/* Passes the `waiting` flows on along the transitions, the larger first, until those at states that have `passed`
 * none sum to `goal`, or `room` more states have passed some. `reached` lists the `count` states with flow of either
 * kind. Returns their new number. */
int64_t pass_flows(const Links *links, double waiting[links->states], double passed[links->states],
                   int32_t reached[links->states], int64_t count, int64_t room, double goal)
{
    for (double least = 1e308;;) {
        double outside = 0, largest = 0;
        for (int64_t k = 0; k < count; k++) {
            const double flow = passed[reached[k]] ? 0 : waiting[reached[k]];
            outside += flow, largest = flow > largest ? flow : largest;
        }
        if (!(outside > goal)) return count;
        least = (largest < least ? largest : least) / 2;
        for (int64_t k = 0; k < count; k++) {
            const int32_t source = reached[k];
            const double flow = waiting[source];
            if (!(flow > least + NOTABLE_SHARE * passed[source])) continue;
            if (!passed[source] && room-- <= 0) return count;
            passed[source] += flow, waiting[source] = 0;
            for (int32_t target = links->first_target[source]; target >= 0;) {
                const int32_t entry = entry_of(links, source, target);
                const double added = flow * (links->rates[entry] / links->outflow[source]);
                if (added > 0 && !waiting[target] && !passed[target]) reached[count++] = target;
                waiting[target] += added, target = links->next_target[entry];
            }
        }
    }
}

/* Each member's total rate into the states that have passed no flow. */
void sum_exits(const Links *links, const double passed[links->states], int64_t count, const int32_t members[count],
               double exits[count])
{
    for (int64_t k = 0; k < count; k++) {
        exits[k] = 0;
        for (int32_t target = links->first_target[members[k]]; target >= 0;) {
            const int32_t entry = entry_of(links, members[k], target);
            exits[k] += passed[target] ? 0 : links->rates[entry], target = links->next_target[entry];
        }
    }
}
