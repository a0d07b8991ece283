/* Short vectors, with their exponential and logarithm. The C library has those for vectors only with -ffast-math. */

#include "portable.h"

/* No vector crosses a library's border, so it does not matter how one would be passed. */
#pragma GCC diagnostic ignored "-Wpsabi"

typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef float FourFloats __attribute__((vector_size(16), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t Integers __attribute__((vector_size(32), aligned(8), may_alias));
typedef int32_t Indices __attribute__((vector_size(32), aligned(4), may_alias));
typedef uint64_t Bits __attribute__((vector_size(32)));
#define FLOATS(array, first) (*(Floats *)((array) + (first)))
#define DOUBLES(array, first) (*(Doubles *)((array) + (first)))
#define INDICES(array, first) (*(Indices *)((array) + (first)))
#define LANE_NUMBERS ((Indices){0, 1, 2, 3, 4, 5, 6, 7})
#define ALL(value) ((Doubles){0} + (value))

INLINE void store_as_floats(float *place, Doubles values) { *(FourFloats *)place = __builtin_convertvector(values, FourFloats); }
INLINE Doubles load_floats(const float *place) { return __builtin_convertvector(*(const FourFloats *)place, Doubles); }

INLINE Doubles larger_of(Doubles a, Doubles b)
{
    const Integers first = a > b;
    return (Doubles)((first & (Integers)a) | (~first & (Integers)b));
}

INLINE Doubles smaller_of(Doubles a, Doubles b) { return -larger_of(-a, -b); }

/* The values, or zero where the mask is not set. */
INLINE Floats where(Indices mask, Floats values) { return (Floats)(mask & (Indices)values); }
INLINE Floats smaller_floats(Floats a, Floats b) { return (Floats)((Indices)where(a < b, a) | (Indices)where(~(a < b), b)); }

/* The bitwise or of all lanes. */
INLINE int32_t any_bits(Indices values)
{
    const uint64_t pairs = ((Bits)values)[0] | ((Bits)values)[1] | ((Bits)values)[2] | ((Bits)values)[3];
    return (int32_t)(pairs | pairs >> 32);
}

/* a · b + c with one rounding. */
INLINE Doubles fused(Doubles a, Doubles b, Doubles c)
{
    return (Doubles){fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1]), fma(a[2], b[2], c[2]), fma(a[3], b[3], c[3])};
}

/* The terms of the series below that give five digits, all those of a float, and all those of a double. */
enum { ROUGH_EXP_TERMS = 6, ROUGH_LOG_TERMS = 3 };
enum { SINGLE_EXP_TERMS = 8, DOUBLE_EXP_TERMS = 14, SINGLE_LOG_TERMS = 5, DOUBLE_LOG_TERMS = 11 };

/* Adding this rounds a double to a whole number, which its last bits then hold. */
#define ROUNDER 0x1.8p52
#define LOG_2 0.6931471805599453

/* 2^power, for a whole power between −1022 and 1023. */
INLINE Doubles power_of_two(Doubles power) { return (Doubles)(((Bits)(power + ROUNDER) + 1023) << 52); }

/* exp(x) as the result times 2^*power. The logarithm of 2 is taken in two parts (Cody and Waite 1980). */
INLINE Doubles split_exp(Doubles x, Doubles *power, const int terms)
{
    static const double inverse_factorials[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    const Doubles whole = *power = (x * (1 / LOG_2) + ROUNDER) - ROUNDER;
    const Doubles rest = x - whole * 0x1.62e42feep-1 - whole * 0x1.a39ef35793c76p-33;
    Doubles sum = ALL(inverse_factorials[terms - 1]);
#pragma GCC unroll 14
    for (int k = terms - 2; k >= 0; k--) sum = sum * rest + inverse_factorials[k];
    return sum;
}

/* exp(x) for |x| < 700. */
INLINE Doubles series_exp(Doubles x, const int terms)
{
    Doubles power;
    const Doubles mantissa = split_exp(x, &power, terms);
    return mantissa * power_of_two(power);
}

/* log(x) for a positive normal x, by the series of atanh. Any other x gives a finite number. */
INLINE Doubles series_log(Doubles x, const int terms)
{
    /* The exponent is rounded so that the mantissa lies within a factor √2 of 1. */
    const Bits biased = ((Bits)x + 0x00095f619980c433) >> 52;
    const Doubles mantissa = (Doubles)((Bits)x - ((biased - 1023) << 52)), ratio = (mantissa - 1) / (mantissa + 1);
    const Doubles exponent = (Doubles)(biased | (Bits)ALL(0x1p52)) - (0x1p52 + 1023);
    Doubles sum = ALL(1. / (2 * terms - 1));
#pragma GCC unroll 11
    for (int k = terms - 2; k >= 0; k--) sum = sum * (ratio * ratio) + 1. / (2 * k + 1);
    return exponent * LOG_2 + 2 * ratio * sum;
}
