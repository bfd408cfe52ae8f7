/* What the generated code and the loop over paths have in common. */

/* One step of every part. Its supremum and infimum are kept only when there is a barrier. */
typedef struct { Lanes x[PARTS], high[BARRIER ? PARTS : 1], low[BARRIER ? PARTS : 1]; } Step;

/* A group of paths from one point. A path that is killed, or whose next state is not finite, stays put. */
typedef struct { Lanes y[STATES], alive; } Paths;

/* The same fields as `_Job` in compiled.py. */
typedef struct {
    int64_t points, steps, refinement, coupled, terminal, lead;
    double rate, lower, upper, drift_cap;
    const double *starts;      /* [point][state] */
    const double *centres;     /* [point]: taken off the payoff, so that its powers do not cancel */
    const int64_t *slots;      /* [step]: its place among the reported steps, or -1 */
    const double *numbers;     /* those of the formulas */
    const double *const *fine; /* [part]: the samplers' tables */
    const double *const *coarse;
} Job;

INLINE double capped(double push, double y, double cap) {
    return fabs(push) <= DBL_MAX ? clamp(push, -fabs(y) - cap, fabs(y) + cap) : push;
}

/* Whether a move of `move` from y, with the given extremes, stays between the barriers. The nearer
 * barrier is watched throughout the step, and the other at its end. */
INLINE int64_t survives(double y, double move, double one_way, double other_way, double lower, double upper) {
    double top = y + (one_way > other_way ? one_way : other_way), bottom = y + (one_way > other_way ? other_way : one_way);
    int64_t near_upper = upper - y < y - lower;
    return !((near_upper & (top > upper)) | (!near_upper & (bottom < lower)) | (y + move > upper) | (y + move < lower));
}
