/* Doubles in groups of SLICE, with equal groups stored once. Most chains have few distinct rates, and so few groups. */

typedef struct {
    int32_t *places; /* each group's place in `values` */
    double *values;
} Packed;

/* The group that begins at `first`. */
INLINE const double *unpacked(const Packed packed, int64_t first) { return packed.values + packed.places[(uint64_t)first / SLICE]; }
