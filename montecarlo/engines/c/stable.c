/* StableLaw of processes.py. */
#include "random.h"

typedef struct { Diffusion diffusion; double alpha, phase, size; } Stable;
typedef struct { Diffusion diffusion; double beta, scale; } Cauchy;

SAMPLER(at_stable) {
    const Stable s = *(const Stable *)table;
    Lanes u, wait;
    uniforms(g, u);
    exponentials(g, 1, wait);
    diffuse(g, &s.diffusion, t, step->x);
    EACH_LANE {
        const double angle = M_PI * (u[l] - 0.5), tilt = fabs(v_cos((1 - s.alpha) * angle - s.phase)) / wait[l];
        const double radius = v_exp(v_log(t[l] * tilt / v_cos(angle)) / s.alpha) / tilt;
        step->x[l] += s.size * v_sin(s.alpha * angle + s.phase) * radius;
    }
}

SAMPLER(at_cauchy) {
    const Cauchy c = *(const Cauchy *)table;
    Lanes u, wait;
    uniforms(g, u);
    exponentials(g, 1, wait);
    diffuse(g, &c.diffusion, t, step->x);
    EACH_LANE {
        const double angle = M_PI * (u[l] - 0.5), lever = M_PI_2 + c.beta * angle, size = c.scale * t[l];
        const double skew = c.beta * v_log(M_PI_2 * wait[l] * v_cos(angle) / (lever * size));
        step->x[l] += M_2_PI * size * (lever * v_tan(angle) - skew);
    }
}
