/* What the code that codegen.py writes is made of. The paths from one point are a row of Lanes for each
 * state, and with a barrier one more for their weights: 1 at first, and 0 once killed. */
#pragma once
#include "lanes.h"

/* Moves the paths from `points` points by a step of every part. A state that is not finite stays so. */
#define ADVANCE(name) \
    void name(const double *restrict numbers, const Step *restrict step, Lanes *restrict paths, int64_t points)

/* The payoff of the paths from one point, times their weights. */
#define PAYOFF(name) void name(const double *restrict numbers, const Lanes *restrict paths, double *restrict out)

/* Adding 0·push makes NaN of an infinite push, which the cap would hide. */
INLINE double capped(double push, double y, double cap) { return clamp(push, -fabs(y) - cap, fabs(y) + cap) + 0 * push; }

/* The weight after a move from y with the given extremes: 0 if it ends outside the barriers, and otherwise
 * less itself for each barrier that it touches. So only the rare step that touches both is miscounted. */
INLINE double reweigh(double weight, double y, double move, double one_way, double other_way, double lower, double upper) {
    const double top = y + choose(one_way > other_way, one_way, other_way);
    const double bottom = y + choose(one_way > other_way, other_way, one_way);
    weight -= choose(top > upper, weight, 0) + choose(bottom < lower, weight, 0);
    return choose(y + move > upper, 0, choose(y + move < lower, 0, weight));
}
