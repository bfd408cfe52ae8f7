/* Subordinated of processes.py. */
#include "random.h"

typedef struct { Diffusion diffusion; double variance, theta, scale; } Subordinated;

static void on_clock(Generator *g, const Subordinated *s, const double *t, const double *restrict clock, double *restrict x) {
    const double theta = s->theta, scale = s->scale;
    Lanes z;
    diffuse(g, &s->diffusion, t, x);
    normals(g, z);
    EACH_LANE x[l] += theta * clock[l] + scale * sqrt(clock[l]) * z[l];
}

/* Gamma(a) is Gamma(a + 1)·U^(1/a). All lanes try Marsaglia and Tsang's method once, and the few
 * that it rejects start again on their own. */
SAMPLER(at_gamma_time) {
    const double variance = ((const Subordinated *)table)->variance;
    Lanes z, e, clock;
    normals(g, z);
    exponentials(g, 1, e);
    EACH_LANE {
        const double d = t[l] / variance + 2.0 / 3, root = 1 + z[l] / sqrt(9 * d), v = root * root * root;
        clock[l] = -e[l] < z[l] * z[l] / 2 + d * (1 - v + v_log(v)) ? d * v : -1;
    }
    for (int l = 0; l < LANES; l++)
        if (clock[l] < 0) clock[l] = gamma_variate(g, t[l] / variance + 1);
    exponentials(g, variance, e);
    EACH_LANE clock[l] *= variance * v_exp(clamp(-e[l] / t[l], -600, 0));
    on_clock(g, table, t, clock, step->x);
}

SAMPLER(at_inverse_gaussian_time) {
    const double variance = ((const Subordinated *)table)->variance;
    Lanes z, u, clock;
    normals(g, z);
    uniforms(g, u);
    EACH_LANE {
        const double half = variance * z[l] * z[l] / 2, larger = t[l] + half + sqrt(half * (2 * t[l] + half));
        clock[l] = u[l] * (larger + t[l]) <= larger ? t[l] * t[l] / larger : larger;
    }
    on_clock(g, table, t, clock, step->x);
}
