/* The coordinates of keys that come mostly in order, with few divisions. It is included after portable.h. */

/* A grid has fewer axes with more than one point, since its keys have 63 bits. */
#define MOST_AXES 64

/* A key's coordinates, from 0, and for each axis the first key that shares those up to that axis. */
typedef struct {
    int64_t coordinates[MOST_AXES], firsts[MOST_AXES];
} Odometer;

/* The first axis on which a key differs from the odometer's, or the last axis. */
INLINE int64_t first_change(const Odometer *at, int64_t axes, const int64_t *strides, int64_t key)
{
    int64_t axis = axes - 1;
    while (axis && (uint64_t)(key - at->firsts[axis - 1]) >= (uint64_t)strides[axis - 1]) axis--;
    return axis;
}

INLINE void turn(Odometer *at, int64_t axes, const int64_t *strides, int64_t key, int64_t changed)
{
    int64_t rest = key - (changed ? at->firsts[changed - 1] : 0);
    for (int64_t axis = changed; axis < axes - 1; axis++) {
        at->coordinates[axis] = rest < strides[axis] ? 0 : rest / strides[axis];
        rest -= at->coordinates[axis] * strides[axis];
        at->firsts[axis] = key - rest;
    }
    at->coordinates[axes - 1] = rest;
}
