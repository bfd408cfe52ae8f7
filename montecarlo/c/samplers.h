/* The samplers of samplers.py and timed.py, a lane each. `p` is the sampler's table.
 * draw_* gives X at its own exponential time, and at_* gives X at the times t. */

INLINE void draw_mixture(Generator *restrict g, const double *restrict p, double *restrict x) {
    const double size = p[0], *threshold = p + 1, *scale = threshold + (int)size;
    Lanes u;
    uniforms(g, u);
    exponentials(g, 1, x);
    EACH_LANE {
        double place = u[l] * size;
        int slot = (int)place;
        x[l] *= scale[2 * slot + (place >= threshold[slot])];
    }
}

INLINE void draw_pair(Generator *g, const double *p, double *restrict x, double *restrict high, double *restrict low) {
    draw_mixture(g, p, high);
    draw_mixture(g, p + 1 + 3 * (int)p[0], low);
    EACH_LANE x[l] = high[l] + low[l];
}

INLINE void drift_and_diffusion(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const double drift = p[0], sigma = p[1];
    if (sigma > 0) {
        normals(g, x);
        EACH_LANE x[l] = drift * t[l] + sigma * sqrt(t[l]) * x[l];
    } else {
        EACH_LANE x[l] = drift * t[l];
    }
}

typedef struct { double cumulative, location, scale; } JumpKind;
typedef struct { double drift, sigma, intensity, count, exponential; JumpKind kinds[]; } Jumps;

static inline double one_jump(Stream *s, const Jumps *j) {
    int low = 0, high = (int)j->count - 1;
    const double place = uniform(s) * j->intensity;
    while (low < high) {
        int middle = (low + high) / 2;
        if (place < j->kinds[middle].cumulative) high = middle; else low = middle + 1;
    }
    return j->kinds[low].location + j->kinds[low].scale * (j->exponential ? exponential(s) : normal(s));
}

/* Few jumps are drawn one by one, and many as one sum for each kind. */
static inline double jumps_until(Stream *s, const Jumps *j, double t, double u) {
    double sum = 0, before = 0;
    if (j->intensity * t < 2 * j->count + 1) {
        for (double n = poisson(s, j->intensity * t, u); n > 0; n--) sum += one_jump(s, j);
        return sum;
    }
    for (const JumpKind *kind = j->kinds; kind < j->kinds + (int)j->count; before = kind++->cumulative) {
        double n = poisson(s, (kind->cumulative - before) * t, uniform(s));
        if (n > 0) sum += n * kind->location + kind->scale * (j->exponential ? gamma_variate(s, n) : sqrt(n) * normal(s));
    }
    return sum;
}

/* A jump has a chance below intensity·t, so most lanes are done after one comparison. */
INLINE void at_jump_diffusion(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const Jumps *j = (const Jumps *)p;
    const double intensity = j->intensity;
    drift_and_diffusion(g, p, t, x);
    if (intensity == 0) return;
    Lanes u;
    uniforms(g, u);
    uint64_t suspects = 0;
    for (uint64_t l = 0; l < LANES; l++) suspects |= (uint64_t)(u[l] < intensity * t[l]) << l;
    for (; suspects; suspects &= suspects - 1) {
        int l = __builtin_ctzll(suspects);
        x[l] += jumps_until(&g->scalar, j, t[l], u[l]);
    }
}

INLINE void draw_pairs_between_jumps(Generator *g, const double *p, double *restrict x, double *restrict high, double *restrict low) {
    const double jumps = p[0], up = p[1], down = p[2];
    Stream *s = &g->scalar;
    Lanes u;
    exponentials(g, up, high);
    exponentials(g, down, low);
    uniforms(g, u);
    EACH_LANE x[l] = high[l] + low[l];
    for (int l = 0; l < LANES; l++)
        for (; u[l] < jumps; u[l] = uniform(s)) {
            x[l] += one_jump(s, (const Jumps *)(p + 3));
            double rise = up * exponential(s), fall = down * exponential(s);
            high[l] = fmax(high[l], x[l] + rise), low[l] = fmin(low[l], x[l] + fall);
            x[l] += rise + fall;
        }
}

INLINE void add_subordinated(Generator *g, const double *p, const double *restrict clock, double *restrict x) {
    const double theta = p[3], scale = p[4];
    Lanes z;
    normals(g, z);
    EACH_LANE x[l] += theta * clock[l] + scale * sqrt(clock[l]) * z[l];
}

/* Gamma(a) is Gamma(a + 1)·U^(1/a). All lanes try Marsaglia and Tsang's method once, and the few
 * that it rejects start again on their own. */
INLINE void at_gamma_time(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const double variance = p[2];
    Lanes z, e, clock;
    normals(g, z);
    exponentials(g, 1, e);
    EACH_LANE {
        double d = t[l] / variance + 2.0 / 3, root = 1 + z[l] / sqrt(9 * d), v = root * root * root;
        clock[l] = -e[l] < z[l] * z[l] / 2 + d * (1 - v + v_log(v)) ? d * v : -1;
    }
    for (int l = 0; l < LANES; l++)
        if (clock[l] < 0) clock[l] = gamma_variate(&g->scalar, t[l] / variance + 1);
    exponentials(g, variance, e);
    EACH_LANE clock[l] *= variance * v_exp(clamp(-e[l] / t[l], -600, 0));
    drift_and_diffusion(g, p, t, x);
    add_subordinated(g, p, clock, x);
}

INLINE void at_inverse_gaussian_time(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const double variance = p[2];
    Lanes z, u, clock;
    normals(g, z);
    uniforms(g, u);
    EACH_LANE {
        double half = variance * z[l] * z[l] / 2, larger = t[l] + half + sqrt(half * (2 * t[l] + half));
        clock[l] = u[l] * (larger + t[l]) <= larger ? t[l] * t[l] / larger : larger;
    }
    drift_and_diffusion(g, p, t, x);
    add_subordinated(g, p, clock, x);
}

INLINE void at_stable(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const double alpha = p[2], phase = p[3], size = p[4];
    Lanes u, wait;
    uniforms(g, u);
    exponentials(g, 1, wait);
    drift_and_diffusion(g, p, t, x);
    EACH_LANE {
        double angle = M_PI * (u[l] - 0.5), tilt = fabs(v_cos((1 - alpha) * angle - phase)) / wait[l];
        x[l] += size * v_sin(alpha * angle + phase) * v_exp(v_log(t[l] * tilt / v_cos(angle)) / alpha) / tilt;
    }
}

INLINE void at_cauchy(Generator *g, const double *p, const double *restrict t, double *restrict x) {
    const double beta = p[2], scale = p[3];
    Lanes u, wait;
    uniforms(g, u);
    exponentials(g, 1, wait);
    drift_and_diffusion(g, p, t, x);
    EACH_LANE {
        double angle = M_PI * (u[l] - 0.5), lever = M_PI_2 + beta * angle, size = scale * t[l];
        x[l] += M_2_PI * size * (lever * v_tan(angle) - beta * v_log(M_PI_2 * wait[l] * v_cos(angle) / (lever * size)));
    }
}
