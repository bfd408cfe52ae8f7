/* Elementary functions without branches or calls, so that the compiler can vectorise any loop
 * over them. Each is within a few ulp, and gives NaN and infinities as the C library does. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define ROUNDER 0x1.8p52 /* adding it rounds to an integer, which the low bits then hold */
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33

INLINE uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* NaN in either argument gives NaN. */
INLINE double v_min(double a, double b) { return (a < b) | (a != a) ? a : b; }
INLINE double v_max(double a, double b) { return (a > b) | (a != a) ? a : b; }
INLINE double v_where(double test, double yes, double no) { return test != test ? test : test != 0 ? yes : no; }
INLINE double v_truth(int holds, double a, double b) { return (a != a) | (b != b) ? NAN : holds ? 1.0 : 0.0; }
INLINE double v_abs(double x) { return fabs(x); }
INLINE double v_sqrt(double x) { return sqrt(x); }
INLINE double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* Splits a positive normal x as 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). */
INLINE double log_reduce(double x, double *k) {
    uint64_t shifted = bits_of(x) + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd);
    *k = from_bits(0x4330000000000000 | (shifted >> 52)) - (0x1p52 + 1023);
    return from_bits((shifted & 0x000fffffffffffff) + 0x3fe6a09e667f3bcd) - 1;
}

/* (2 atanh(s) - 2s) / s^3 as a series in z = s^2. */
INLINE double atanh_tail(double z) {
    double w = z * z;
    return (2.0 / 3 + w * (2.0 / 7 + w * (2.0 / 11 + w * (2.0 / 15 + w * (2.0 / 19)))))
           + z * (2.0 / 5 + w * (2.0 / 9 + w * (2.0 / 13 + w * (2.0 / 17 + w * (2.0 / 21)))));
}

INLINE double log_of_normal(double x) {
    double k, f = log_reduce(x, &k), s = f / (2 + f), z = s * s;
    return k * LN2_HIGH + (f + (s * (z * atanh_tail(z) - f) + k * LN2_LOW));
}

INLINE double v_log(double x) {
    double value = log_of_normal(x < DBL_MIN ? x * 0x1p54 : x) - (x < DBL_MIN ? 54 * M_LN2 : 0);
    return (x > 0) & (x <= DBL_MAX) ? value : x == 0 ? -INFINITY : x < 0 ? NAN : x;
}

/* exp(r) - 1 for |r| up to log(2)/2. */
INLINE double expm1_near_zero(double r) {
    double w = r * r;
    double even = 1.0 / 2 + w * (1.0 / 24 + w * (1.0 / 720 + w * (1.0 / 40320 + w * (1.0 / 3628800 + w * (1.0 / 479001600)))));
    double odd = 1.0 / 6 + w * (1.0 / 120 + w * (1.0 / 5040 + w * (1.0 / 362880 + w * (1.0 / 39916800 + w * (1.0 / 6227020800)))));
    return r + w * (even + r * odd);
}

INLINE double two_to(double k) { return from_bits((bits_of(k + ROUNDER) + 1023) << 52); }
INLINE double nearest(double x) { return (x + ROUNDER) - ROUNDER; }

/* exp(x + small). The power of two comes in halves, so that it over- and underflows as it should. */
INLINE double exp_of_sum(double x, double small) {
    x = clamp(x, -750, 750);
    double k = nearest(x * M_LOG2E), half = nearest(k * 0.5);
    return (1 + expm1_near_zero((x - k * LN2_HIGH) + (small - k * LN2_LOW))) * two_to(half) * two_to(k - half);
}

INLINE double v_exp(double x) { return exp_of_sum(x, 0); }

INLINE double v_tanh(double x) {
    double y = 2 * clamp(fabs(x), 0, 20), k = nearest(y * M_LOG2E), scale = two_to(k);
    double grown = scale * expm1_near_zero((y - k * LN2_HIGH) - k * LN2_LOW) + (scale - 1);
    return copysign(grown / (grown + 2), x);
}

/* The logarithm is carried in two doubles, since the exponent multiplies its error. */
INLINE double v_pow(double x, double y) {
    double size = fabs(x), k, f = log_reduce(size < DBL_MIN ? size * 0x1p54 : size, &k);
    k -= size < DBL_MIN ? 54 : 0;
    double inverse = 1 / (2 + f), s = f * inverse, z = s * s;
    double s_low = fma(-s, f, fma(-2, s, f)) * inverse;
    double lead = k * LN2_HIGH + 2 * s;
    double rest = ((k * LN2_HIGH - lead) + 2 * s) + (2 * s_low * (1 + z) + k * LN2_LOW + s * z * atanh_tail(z));
    double high = lead + rest, low = (lead - high) + rest;
    high = (size > 0) & (size <= DBL_MAX) ? high : size == 0 ? -INFINITY : size;
    double product = y * high;
    double value = exp_of_sum(product, fabs(product) < 750 ? fma(y, high, -product) + y * low : 0);
    double whole = fabs(y) < 0x1p52 ? (fabs(y) + 0x1p52) - 0x1p52 : fabs(y);
    double negative = whole != fabs(y) ? (size <= DBL_MAX ? NAN : value) : (whole < 0x1p52) & (nearest(whole / 2) * 2 != whole) ? -value : value;
    return (y == 0) | (x == 1) ? 1 : x < 0 ? negative : value;
}

/* sin(x - turns·pi), with its sign turned if `parity` is odd. The reduction holds up to |x| = 2^50,
 * where doubles are a quarter apart; beyond that the value is only known to lie in [-1, 1]. */
INLINE double reduced_sine(double x, double turns, uint64_t parity) {
    double r = fma(-turns, -0x1.f1976b7ed8fbcp-109, fma(-turns, 0x1.1a62633145c07p-53, fma(-turns, M_PI, x)));
    r = fabs(x) > 0x1p50 ? x - x : r;
    double z = r * r, w = z * z;
    double even = -1.0 / 6 + w * (-1.0 / 5040 + w * (-1.0 / 39916800 + w * (-1.0 / 1307674368000 + w * (-1 / 121645100408832000.0))));
    double odd = 1.0 / 120 + w * (1.0 / 362880 + w * (1.0 / 6227020800 + w * (1.0 / 355687428096000 + w * (1 / 51090942171709440000.0))));
    return from_bits(bits_of(r + r * z * (even + z * odd)) ^ (parity << 63));
}

INLINE double v_sin(double x) {
    double k = x * M_1_PI + ROUNDER;
    return reduced_sine(x, k - ROUNDER, bits_of(k));
}

INLINE double v_cos(double x) {
    double k = (x * M_1_PI + 0.5) + ROUNDER;
    return fabs(x) > 0x1p50 ? x - x + 1 : reduced_sine(x, (k - ROUNDER) - 0.5, bits_of(k));
}

INLINE double v_tan(double x) { return v_sin(x) / v_cos(x); }
