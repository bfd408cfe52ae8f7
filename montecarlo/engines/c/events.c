/* EventSampler of events.py. */
#include "random.h"

enum { NORMAL, EXPONENTIAL, UNIFORM, GAMMA, DISCRETE };
typedef struct { double kind, shape; } Variate; /* then an Alias, if it is discrete */

/* All lanes try Marsaglia and Tsang's method once, and the few that it rejects start again on their own.
 * A shape a below 1 is drawn as Gamma(a + 1)·U^(1/a). */
static void gammas(Generator *g, double shape, double *restrict x) {
    const double raised = shape + (shape < 1), d = raised - 1.0 / 3, c = 1 / sqrt(9 * d);
    Lanes z, e;
    normals(g, z), exponentials(g, 1, e);
    EACH_LANE {
        const double root = 1 + c * z[l], v = root * root * root;
        x[l] = -e[l] < z[l] * z[l] / 2 + d * (1 - v + v_log(v)) ? d * v : -1;
    }
    for (int l = 0; l < LANES; l++)
        if (x[l] < 0) x[l] = gamma_variate(g, raised);
    if (shape >= 1) return;
    exponentials(g, 1 / shape, e);
    EACH_LANE x[l] *= v_exp(clamp(-e[l], -700, 0));
}

SAMPLER(at_event) {
    const int marks = *(const double *)table;
    const Variate *v = (const Variate *)((const double *)table + 1);
    exponentials(g, 1, step->x);
    EACH_LANE step->x[l] = t[l] / step->x[l];
    for (int k = 1; k <= marks; k++) {
        double *x = step->row[k];
        const void *next = v + 1;
        if (v->kind == NORMAL) normals(g, x);
        if (v->kind == EXPONENTIAL) exponentials(g, 1, x);
        if (v->kind == UNIFORM) uniforms(g, x);
        if (v->kind == GAMMA) gammas(g, v->shape, x);
        if (v->kind == DISCRETE) {
            for (int l = 0; l < LANES; l++) x[l] = pick(next, bits(&g->scalar));
            next = after(next);
        }
        v = next;
    }
}
