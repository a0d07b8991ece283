/* Follows a chain forward, to find where its probability is (methods/driver/likely/region.py).
 * Row i lists the states that lead to state i, in order. Links through the rows give each state's targets, in one
 * pass and without a copy of the rates. */

#include <stdint.h>

typedef struct {
    int64_t states;
    const int32_t *pointers, *columns;
    const double *rates, *outflow;
    /* Each state's first entry as a source, and for each entry its source's next one; or else -1. */
    int32_t *first_entry, *next_entry;
    int32_t *targets; /* each entry's row */
} Links;

#define EACH_TRANSITION(links, source) \
    for (int32_t entry = (links)->first_entry[source]; entry >= 0; entry = (links)->next_entry[entry])

void link_targets(const Links *links)
{
    const int32_t *pointers = links->pointers, *columns = links->columns;
    int32_t *restrict first = links->first_entry, *restrict next = links->next_entry, *restrict targets = links->targets;
    for (int64_t state = 0; state < links->states; state++) first[state] = -1;
    for (int32_t row = 0; row < links->states; row++)
        for (int32_t entry = pointers[row], end = pointers[row + 1]; entry < end; entry++)
            next[entry] = first[columns[entry]], first[columns[entry]] = entry, targets[entry] = row;
}

/* Makes one jump for each number from [0, 1), and writes the states that it comes to. */
void walk(const Links *links, int32_t state, int64_t jumps, const double chances[jumps], int32_t path[jumps])
{
    for (int64_t jump = 0; jump < jumps; jump++) {
        const int32_t source = state;
        double left = chances[jump] * links->outflow[source];
        EACH_TRANSITION(links, source) {
            state = links->targets[entry];
            if ((left -= links->rates[entry]) < 0) break;
        }
        path[jump] = state;
    }
}

/* A state passes flow on again only if that adds this share to what it has passed. */
#define NOTABLE_SHARE 0.2
/* Each round takes in flows this many times as small as the last did. */
#define LOWERING 4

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
        least = (largest < least ? largest : least) / LOWERING;
        for (int64_t k = 0; k < count; k++) {
            const int32_t source = reached[k];
            const double flow = waiting[source];
            if (!(flow > least + NOTABLE_SHARE * passed[source])) continue;
            if (!passed[source] && room-- <= 0) return count;
            passed[source] += flow, waiting[source] = 0;
            EACH_TRANSITION(links, source) {
                const int32_t target = links->targets[entry];
                const double added = flow * (links->rates[entry] / links->outflow[source]);
                if (added > 0 && !waiting[target] && !passed[target]) reached[count++] = target;
                waiting[target] += added;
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
        EACH_TRANSITION(links, members[k]) exits[k] += passed[links->targets[entry]] ? 0 : links->rates[entry];
    }
}
