/* What the code that codegen.py writes is made of. The paths from one point are a row of Lanes for each
 * state, and with a barrier one more for their weights: 1 at first, and 0 once killed. */
#pragma once
#include "lanes.h"

/* Moves the paths from `points` points by a step of every term. A state that is not finite stays so. */
#define ADVANCE(name) \
    void name(const double *restrict numbers, const Step *restrict step, Lanes *restrict paths, int64_t points)

/* The payoff of the paths from one point, times their weights. */
#define PAYOFF(name) void name(const double *restrict numbers, const Lanes *restrict paths, double *restrict out)

INLINE double v_if_less(double a, double b, double yes, double no) { return choose(a < b, yes, no); }
