/* Vectors of doubles, and wide numbers, which cannot underflow.
 *
 * A wide number is value * 2^exponent, with a value of at least 1; zero has the exponent NONE. Values and
 * exponents lie in separate arrays of one layout, so that a plain matrix is a wide one without the second. */

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t Mask __attribute__((vector_size(8 * LANES), aligned(8), may_alias)); /* also holds exponents */
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));
#define VECTOR_AT(address) (*(Vector *)(address))
#define MASK_AT(address) (*(Mask *)(address))

/* No product of two factors between these bounds underflows or overflows. */
#define SMALL 0x1p-500
#define LARGE 0x1p+500
#define LARGE_EXPONENT 500

#define NONE (-((int64_t)1 << 60))
#define FRACTION_BITS 52
#define EXPONENT_BIAS 1023

typedef struct {
    Vector values;
    Mask exponents;
} Wide;

typedef struct {
    double *values;
    int64_t *exponents; /* NULL in a plain matrix */
    int64_t stride;
} Matrix;

INLINE int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t whole_vectors(int64_t count) { return (count + LANES - 1) & -LANES; }

/* The part of a matrix from that row and column on. */
INLINE Matrix corner(Matrix matrix, int64_t row, int64_t column)
{
    int64_t offset = row * matrix.stride + column;
    return (Matrix){matrix.values + offset, matrix.exponents ? matrix.exponents + offset : NULL, matrix.stride};
}

/* The rows of a large front are too short and too far apart for the processor to see the next one coming. */
INLINE void fetch(Matrix matrix, int64_t entry, const bool wide)
{
    __builtin_prefetch(matrix.values + entry);
    if (wide) __builtin_prefetch(matrix.exponents + entry);
}

INLINE Mask lane_numbers(void)
{
    static const int64_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return *(const Mask *)numbers;
}

INLINE Vector only(Mask chosen, Vector vector) { return (Vector)((Mask)vector & chosen); }

/* Each lane from the one that `picks` names, modulo their number. */
INLINE Mask shuffled(Mask lanes, Mask picks)
{
#if defined(__GNUC__) && !defined(__clang__) && !defined(__NVCOMPILER) && !defined(__ICC)
    return __builtin_shuffle(lanes, picks);
#else
    Mask result;
    for (int lane = 0; lane < LANES; lane++) result[lane] = lanes[picks[lane] & (LANES - 1)];
    return result;
#endif
}

INLINE double sum_of_lanes(Vector vector)
{
    for (int half = LANES / 2; half; half /= 2) vector += (Vector)shuffled((Mask)vector, lane_numbers() ^ half);
    return vector[0];
}

INLINE bool any_lane(Mask mask)
{
#if LANES == 8
    return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask);
#else
    int64_t any = 0;
    for (int lane = 0; lane < LANES; lane++) any |= mask[lane];
    return any;
#endif
}

/* The lanes that are neither zero nor between `least` and LARGE. */
INLINE Mask out_of_range(Vector vector, double least) { return ((vector > 0) & (vector < least)) | ~(vector <= LARGE); }

INLINE Mask either(Mask first_chosen, Mask first, Mask second) { return second ^ ((first ^ second) & first_chosen); }

INLINE Mask each_larger(Mask a, Mask b)
{
#if LANES == 8
    return (Mask)_mm512_max_epi64((__m512i)a, (__m512i)b);
#else
    return either(a > b, a, b);
#endif
}

INLINE int64_t largest_lane(Mask lanes)
{
    for (int half = LANES / 2; half; half /= 2) lanes = each_larger(lanes, shuffled(lanes, lane_numbers() ^ half));
    return lanes[0];
}

/* 2^exponent, but no less than the smallest normal number, so that scaling never turns a number into zero. */
INLINE Vector power_of_two(Mask exponents)
{
    return (Vector)((Bits)each_larger(exponents + EXPONENT_BIAS, 1 + (Mask){0}) << FRACTION_BITS);
}

INLINE Wide wide_zeros(void) { return (Wide){{0}, NONE + (Mask){0}}; }
INLINE Wide load(Matrix from) { return (Wide){VECTOR_AT(from.values), MASK_AT(from.exponents)}; }

INLINE void store(Matrix to, Wide wide)
{
    VECTOR_AT(to.values) = wide.values;
    MASK_AT(to.exponents) = wide.exponents;
}

INLINE Wide only_wide(Mask chosen, Wide wide)
{
    return (Wide){only(chosen, wide.values), either(chosen, wide.exponents, wide_zeros().exponents)};
}

/* value * 2^exponent with a value in [1, 2), or zero. No value may be subnormal. */
INLINE Wide widen(Vector values, Mask exponents)
{
    const uint64_t fraction = ((uint64_t)1 << FRACTION_BITS) - 1, one = (uint64_t)EXPONENT_BIAS << FRACTION_BITS;
    Mask own = (Mask)((Bits)values >> FRACTION_BITS) - EXPONENT_BIAS;
    return only_wide(values > 0, (Wide){(Vector)(((Bits)values & fraction) | one), exponents + own});
}

/* The same for plain numbers, of which some may be subnormal. */
INLINE Wide widen_plain(Vector values)
{
    Mask shifts = (values < SMALL) & LARGE_EXPONENT;
    return widen(values * power_of_two(shifts), -shifts);
}

/* The numbers in units of 2^exponents, which must be no less than their own. */
INLINE Vector in_units(Wide wide, Mask exponents) { return wide.values * power_of_two(wide.exponents - exponents); }

INLINE void add_wide(Matrix to, Wide terms)
{
    Wide sums = load(to);
    Mask tops = each_larger(sums.exponents, terms.exponents);
    store(to, (Wide){in_units(sums, tops) + in_units(terms, tops), tops});
}
