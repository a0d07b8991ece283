/* A chain's transitions and an order of its states in blocks. Mirrored in methods/direct/graph.py. */

#include <stdint.h>

typedef struct {
    const int32_t *pointers, *neighbours;
    const double *rates;
} Rows;

typedef struct {
    int64_t states, blocks;
    Rows into, out_of;
    const int32_t *order, *place; /* the state at each place of the order, and the inverse */
    const int32_t *starts;        /* the first place of each block */
} Ordered;
