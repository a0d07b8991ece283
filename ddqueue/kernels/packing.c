/* Packs a level's rates, or one of its vectors. Each function returns the number of values that it has stored. */

#include "level.h"
#include "packing.h"

/* A group is compared only with the latest that had the same hash of so many bits. */
#define HASH_BITS 16

typedef struct {
    Packed packed;
    int32_t *latest, used;
} Packer;

INLINE void pack(Packer *packer, int64_t first, const double *group)
{
    uint64_t bits[SLICE], hash = 0;
    memcpy(bits, group, sizeof bits);
    for (int lane = 0; lane < SLICE; lane++) hash += (bits[lane] ^ bits[lane] >> 32) * (0x9E3779B97F4A7C15u >> lane | 1);
    int32_t *latest = packer->latest + (hash >> (64 - HASH_BITS));
    if (!packer->used || memcmp(packer->packed.values + *latest, group, sizeof bits)) {
        memcpy(packer->packed.values + (*latest = packer->used), group, sizeof bits);
        packer->used += SLICE;
    }
    packer->packed.places[first / SLICE] = *latest;
}

/* `latest` must begin as zeros. */
int64_t pack_vector(int64_t count, const double vector[count], Packed packed, int32_t latest[65536])
{
    Packer packer = {packed, latest, 0};
    for (int64_t first = 0; first < count; first += SLICE) pack(&packer, first, vector + first);
    return packer.used;
}

/* The rates of the pattern that the level was made from, slot by slot. `room` holds the longest slice. */
CLONED int64_t pack_rates(const Level *level, const int32_t pointers[level->rows + 1], const int32_t columns[pointers[level->rows]],
                          const double rates[pointers[level->rows]], const int32_t order[level->rows], double *room,
                          Packed packed, int32_t latest[65536])
{
    const int32_t rows = (int32_t)level->rows;
    Packer packer = {packed, latest, 0};
    EACH_SLICE(level) {
        const int32_t lower = level->lower[slice + 1] - level->lower[slice];
        double *group = memset(room, 0, (lower + level->upper[slice + 1] - level->upper[slice]) * sizeof *room);
        for (int64_t lane = 0, place = slice * SLICE; lane < SLICE && place < rows; lane++, place++) {
            const int32_t row = order[place], end = pointers[row + 1];
            FETCH_AHEAD(columns, pointers, order, place, rows)
            FETCH_AHEAD(rates, pointers, order, place, rows)
            for (int32_t k = pointers[row], below = lane, above = lower + lane; k < end; k++) {
                const int32_t is_above = (columns[k] > row) & (columns[k] < rows);
                room[is_above ? above : below] = rates[k];
                above += SLICE * is_above;
                below += SLICE * !is_above;
            }
        }
        EACH_STEP(level, slice) {
            pack(&packer, slot, group);
            group += SLICE;
        }
    }
    return packer.used;
}
