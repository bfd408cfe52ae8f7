/* What the code that codegen.py writes is made of. The paths from one point are a row of Lanes for each
 * state, and then the registers of their account, if they have one. */
#pragma once
#include "lanes.h"

/* Moves the paths from `points` points by a step of every term. After those steps comes one whose x is the
 * calendar time. A state that is not finite stays so. */
#define ADVANCE(name) \
    void name(const double *restrict numbers, const Step *restrict step, Lanes *restrict paths, int64_t points)

/* What the paths from one point are paid in all, if they end here. */
#define PAYOFF(name) void name(const double *restrict numbers, const Lanes *restrict paths, double *restrict out)

INLINE double v_if_less(double a, double b, double yes, double no) { return choose(a < b, yes, no); }
