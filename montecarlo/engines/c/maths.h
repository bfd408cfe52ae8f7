/* Elementary functions without branches or calls, so that the compiler can vectorise any loop
 * over them. Each is within a few ulp, and gives NaN and infinities as the C library does.
 * The polynomials are Chebyshev fits (mpmath.chebyfit), in Estrin's form to shorten their chains. */
#pragma once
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

/* `holds ? yes : no`, in a form from which no compiler makes a branch. */
INLINE double choose(int holds, double yes, double no) {
    const uint64_t mask = -(uint64_t)holds;
    return from_bits((bits_of(yes) & mask) | (bits_of(no) & ~mask));
}

/* NaN in any argument gives NaN, but for the branch that v_where does not take. */
INLINE double v_min(double a, double b) { return choose(a != a, a, choose(a < b, a, b)); }
INLINE double v_max(double a, double b) { return choose(a != a, a, choose(a > b, a, b)); }
INLINE double v_where(double test, double yes, double no) { return choose(test != test, test, choose(test != 0, yes, no)); }
INLINE double v_truth(int holds, double a, double b) { return choose(a != a, a, choose(b != b, b, choose(holds, 1, 0))); }
INLINE double v_abs(double x) { return fabs(x); }
INLINE double v_sqrt(double x) { return sqrt(x); }
INLINE double clamp(double x, double low, double high) { return choose(x < low, low, choose(x > high, high, x)); }

/* c[0] + c[1] x + ... + c[7] x^7. */
INLINE double degree_seven(double x, const double c[8]) {
    const double square = x * x;
    return ((c[0] + x * c[1]) + square * (c[2] + x * c[3]))
           + square * square * ((c[4] + x * c[5]) + square * (c[6] + x * c[7]));
}

/* Splits a positive normal x as 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). */
INLINE double log_reduce(double x, double *k) {
    uint64_t shifted = bits_of(x) + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd);
    *k = from_bits(0x4330000000000000 | (shifted >> 52)) - (0x1p52 + 1023);
    return from_bits((shifted & 0x000fffffffffffff) + 0x3fe6a09e667f3bcd) - 1;
}

/* (2 atanh(s) - 2s) / s^3 in terms of z = s^2, for z up to 0.0295. */
INLINE double atanh_tail(double z) {
    static const double c[] = {0.6666666666666666,  0.4000000000000088,  0.28571428570803253, 0.22222222391794727,
                               0.18181795631498243, 0.15386240172447838, 0.13268760562036724, 0.1308675766695207};
    return degree_seven(z, c);
}

INLINE double log_of_normal(double x) {
    double k, f = log_reduce(x, &k), s = f / (2 + f), z = s * s;
    return k * LN2_HIGH + (f + (s * (z * atanh_tail(z) - f) + k * LN2_LOW));
}

/* `usual` if x is positive and finite, and otherwise what the logarithm is there. */
INLINE double log_or(double x, double usual) {
    return choose(x < 0, NAN, choose(x == 0, -INFINITY, choose(x <= DBL_MAX, usual, x)));
}

INLINE double v_log(double x) {
    return log_or(x, log_of_normal(x * choose(x < DBL_MIN, 0x1p54, 1)) - choose(x < DBL_MIN, 54 * M_LN2, 0));
}

/* exp(r) - 1 for |r| up to log(2)/2. */
INLINE double expm1_near_zero(double r) {
    static const double c[] = {0.041666666666624136,   0.008333333333330063,   0.001388888891720967,
                               0.00019841269863050506, 2.4801521302241082e-05, 2.7557268464831627e-06,
                               2.7620085455018414e-07, 2.510038319586702e-08};
    return r + r * r * ((0.5000000000000001 + r * 0.16666666666666669) + r * r * degree_seven(r, c));
}

/* 2^k, for the integer k in the low bits. */
INLINE double two_to(uint64_t k) { return from_bits((k + 1023) << 52); }
INLINE double nearest(double x) { return (x + ROUNDER) - ROUNDER; }

/* exp(x + small). The power of two comes in halves, so that it over- and underflows as it should. */
INLINE double exp_of_sum(double x, double small) {
    x = clamp(x, -750, 750);
    const double shifted = x * M_LOG2E + ROUNDER, k = shifted - ROUNDER;
    const uint64_t whole = bits_of(shifted), half = whole >> 1;
    const double first = two_to(half);
    return (first + first * expm1_near_zero((x - k * LN2_HIGH) + small - k * LN2_LOW)) * two_to(whole - half);
}

INLINE double v_exp(double x) { return exp_of_sum(x, -0.0); }

INLINE double v_tanh(double x) {
    double y = 2 * clamp(fabs(x), 0, 20), k = nearest(y * M_LOG2E), scale = two_to(bits_of(k + ROUNDER));
    double grown = scale * expm1_near_zero((y - k * LN2_HIGH) - k * LN2_LOW) + (scale - 1);
    return copysign(grown / (grown + 2), x);
}

/* The logarithm is carried in two doubles, since the exponent multiplies its error. */
INLINE double v_pow(double x, double y) {
    y = clamp(y, -1e300, 1e300);
    double size = fabs(x), k, f = log_reduce(size * choose(size < DBL_MIN, 0x1p54, 1), &k);
    k -= choose(size < DBL_MIN, 54, 0);
    double inverse = 1 / (2 + f), s = f * inverse, z = s * s;
    double s_low = fma(-s, f, fma(-2, s, f)) * inverse;
    double lead = k * LN2_HIGH + 2 * s;
    double rest = ((k * LN2_HIGH - lead) + 2 * s) + (2 * s_low * (1 + z) + k * LN2_LOW + s * z * atanh_tail(z));
    double high = lead + rest, low = (lead - high) + rest;
    double product = y * log_or(size, high);
    double value = exp_of_sum(product, choose(fabs(product) < 750, fma(y, high, -product) + y * low, 0));
    double half = fabs(y) / 2, past_even = choose(half < 0x1p52, fabs(fabs(y) - 2 * ((half + 0x1p52) - 0x1p52)), 0);
    double sign = choose(past_even == 0, 1, choose(past_even == 1, -1, choose(size <= DBL_MAX, NAN, 1)));
    return choose(y == 0, 1, choose(x == 1, 1, value * choose(x < 0, sign, 1)));
}

/* sin(x - turns·pi), with its sign turned if `parity` is odd. The reduction holds up to |x| = 2^50,
 * where doubles are a quarter apart; beyond that the value is taken as 0. */
INLINE double reduced_sine(double x, double turns, uint64_t parity) {
    double r = fma(-turns, -0x1.f1976b7ed8fbcp-109, fma(-turns, 0x1.1a62633145c07p-53, fma(-turns, M_PI, x)));
    r = choose(fabs(x) > 0x1p50, x - x, r);
    static const double c[] = {-0.16666666666666666,   0.008333333333333316,   -0.00019841269841254885,
                               2.7557319219139183e-06, -2.505210761393476e-08, 1.6058977114074673e-10,
                               -7.643963965925357e-13, 2.731365867494017e-15};
    return from_bits(bits_of(r + r * (r * r) * degree_seven(r * r, c)) ^ (parity << 63));
}

INLINE double v_sin(double x) {
    double k = x * M_1_PI + ROUNDER;
    return reduced_sine(x, k - ROUNDER, bits_of(k));
}

INLINE double v_cos(double x) {
    double k = (x * M_1_PI + 0.5) + ROUNDER;
    return reduced_sine(x, (k - ROUNDER) - 0.5, bits_of(k));
}

INLINE double v_tan(double x) { return v_sin(x) / choose(fabs(x) > 0x1p50, 1, v_cos(x)); }
