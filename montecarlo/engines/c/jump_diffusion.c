/* JumpDiffusion of processes.py, and JumpToJump and Bridges of resolvents.py. Only the lanes that jump leave the vectors. */
#include "random.h"

enum { NORMAL, EXPONENTIAL, UNIFORM };
typedef struct { double intensity, location, scale; } Kind;
typedef struct { Diffusion diffusion; double intensity, count, shape; } Jumps; /* then an Alias, then Kinds */
typedef struct { double jump_chance, up, down; Jumps jumps; } Legs;

INLINE const Alias *choices(const Jumps *j) { return (const Alias *)(j + 1); }

/* The lanes in which u < bound. */
INLINE Mask lanes_below(const double *restrict u, const double *restrict bound, int stride) {
    Mask mask = 0;
    for (Mask l = 0; l < LANES; l++) mask |= (Mask)(u[l] < bound[l * stride]) << l;
    return mask;
}

INLINE double one_jump(Generator *g, const Jumps *j) {
    const Kind *kind = (const Kind *)after(choices(j)) + (int)pick(choices(j), bits(&g->scalar));
    const double z = j->shape == NORMAL ? normal(g) : j->shape == UNIFORM ? 2 * uniform(g) - 1 : exponential(g);
    return kind->location + kind->scale * z;
}

/* Few jumps are drawn one by one, the first at the quantile u. Many are drawn as one sum for each kind. */
static double jumps_until(Generator *g, const Jumps *j, double t, double u) {
    double sum = 0, expected = j->intensity * t;
    if (expected < 4 * j->count + 1 || j->shape == UNIFORM) {
        for (double wait = -log_of_normal(1 - u); wait < expected; wait += exponential(g)) sum += one_jump(g, j);
        return sum;
    }
    const Kind *kinds = after(choices(j));
    for (const Kind *kind = kinds; kind < kinds + (int)j->count; kind++) {
        const double n = poisson(g, kind->intensity * t);
        if (n == 0) continue;
        sum += n * kind->location + kind->scale * (j->shape == NORMAL ? sqrt(n) * normal(g) : gamma_variate(g, n));
    }
    return sum;
}

/* A jump has a chance below intensity·t, so most lanes are done after one comparison. */
SAMPLER(at_jump_diffusion) {
    const Jumps *j = table;
    diffuse(g, &j->diffusion, t, step->x);
    if (j->intensity == 0) return;
    Lanes u, expected;
    uniforms(g, u);
    EACH_LANE expected[l] = j->intensity * t[l];
    Mask suspects = lanes_below(u, expected, 1);
    EACH_LANE_OF(suspects) step->x[l] += jumps_until(g, j, t[l], u[l]);
}

/* The larger root of h (h - x) = variance·e/2: the supremum of a Brownian bridge to x, for an exponential e. */
INLINE double bridge_top(double x, double variance, double e) { return (x + sqrt(x * x + 2 * variance * e)) / 2; }

SAMPLER(at_jump_diffusion_bridges) {
    const Jumps *j = table;
    const double drift = j->diffusion.drift, sigma = j->diffusion.sigma;
    double *x = step->x, *high = step->high, *low = step->low;
    Lanes wait, first;
    exponentials(g, j->intensity > 0 ? 1 / j->intensity : INFINITY, wait);
    EACH_LANE first[l] = choose(wait[l] < t[l], wait[l], t[l]);
    diffuse(g, &j->diffusion, first, x);
    exponentials(g, 1, high), exponentials(g, 1, low);
    EACH_LANE {
        high[l] = bridge_top(x[l], sigma * sigma * first[l], high[l]);
        low[l] = -bridge_top(-x[l], sigma * sigma * first[l], low[l]);
    }
    Mask jumping = lanes_below(wait, t, 1);
    EACH_LANE_OF(jumping) for (double left = t[l] - wait[l]; left > 0;) {
        const double leg = fmin(exponential(g) / j->intensity, left), variance = sigma * sigma * leg;
        const double move = drift * leg + sqrt(variance) * normal(g);
        x[l] += one_jump(g, j);
        high[l] = v_max(high[l], x[l] + bridge_top(move, variance, exponential(g)));
        low[l] = v_min(low[l], x[l] - bridge_top(-move, variance, exponential(g)));
        x[l] += move, left -= leg;
    }
}

/* The lanes whose first leg ends in a jump. */
static Mask first_jumps(Generator *g, const Legs *legs) {
    if (legs->jump_chance == 0) return 0;
    Lanes u;
    uniforms(g, u);
    return lanes_below(u, &legs->jump_chance, 0);
}

/* A leg is an exponential with the mean `up` or `down`, at odds of their sizes. One uniform gives both
 * the side and the size. */
SAMPLER(draw_legs) {
    const Legs *legs = table;
    const double up = legs->up, down = legs->down, rises = up > 0 ? up / (up - down) : 0;
    const double per_rise = 1 / rises, per_fall = 1 / (1 - rises), sides[] = {down, up};
    const uint64_t counter = g->counter++;
    EACH_LANE {
        const double v = to_uniform(lane_bits(g, l, counter));
        step->x[l] = (v < rises ? -up : -down) * log_of_normal(v < rises ? v * per_rise : (1 - v) * per_fall);
    }
    for (Mask going = first_jumps(g, legs); going;) {
        const Mask jumping = going;
        going = 0;
        EACH_LANE_OF(jumping) {
            const double jump = one_jump(g, &legs->jumps), side = sides[uniform(g) < rises];
            step->x[l] += jump + side * exponential(g);
            going |= (Mask)(uniform(g) < legs->jump_chance) << l;
        }
    }
}

SAMPLER(draw_leg_pairs) {
    const Legs *legs = table;
    double *x = step->x, *high = step->high, *low = step->low;
    exponentials(g, legs->up, high);
    exponentials(g, legs->down, low);
    EACH_LANE x[l] = high[l] + low[l];
    Mask jumping = first_jumps(g, legs);
    EACH_LANE_OF(jumping) do {
        x[l] += one_jump(g, &legs->jumps);
        const double rise = legs->up * exponential(g), fall = legs->down * exponential(g);
        high[l] = v_max(high[l], x[l] + rise), low[l] = v_min(low[l], x[l] + fall);
        x[l] += rise + fall;
    } while (uniform(g) < legs->jump_chance);
}
