/* What the code that codegen.py writes is made of. The paths from one point are a row of Lanes for each
 * state, then one that says which are alive. */
#pragma once
#include "lanes.h"

/* Moves the paths from `points` points by a step of every part. A state that is not finite stays so. */
#define ADVANCE(name) \
    void name(const double *restrict numbers, const Step *restrict step, Lanes *restrict paths, int64_t points)

/* The payoff of the paths from one point; 0 for those that were killed. */
#define PAYOFF(name) void name(const double *restrict numbers, const Lanes *restrict paths, double *restrict out)

/* Adding 0·push makes NaN of an infinite push, which the cap would hide. */
INLINE double capped(double push, double y, double cap) { return clamp(push, -fabs(y) - cap, fabs(y) + cap) + 0 * push; }

/* `alive`, or 0 if a move from y with the given extremes leaves the barriers. The nearer barrier is
 * watched throughout the step, and the other at its end. */
INLINE double survives(double alive, double y, double move, double one_way, double other_way, double lower, double upper) {
    const double top = y + choose(one_way > other_way, one_way, other_way);
    const double bottom = y + choose(one_way > other_way, other_way, one_way);
    const double beyond = choose(upper - y < y - lower, top - upper, lower - bottom);
    return choose(beyond > 0, 0, choose(y + move > upper, 0, choose(y + move < lower, 0, alive)));
}
