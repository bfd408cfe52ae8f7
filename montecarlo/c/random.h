/* Random numbers: one SFC64 generator for each lane, and one more for draws that branch. */
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)

typedef double Lanes[LANES] __attribute__((aligned(64)));
typedef struct { uint64_t a, b, c, counter; } Stream;
typedef struct {
    uint64_t a[LANES], b[LANES], c[LANES], counter;
    Stream scalar;
} __attribute__((aligned(64))) Generator;

INLINE uint64_t bits(Stream *s) {
    uint64_t out = s->a + s->b + s->counter++;
    s->a = s->b ^ (s->b >> 11);
    s->b = s->c * 9;
    s->c = ((s->c << 24) | (s->c >> 40)) + out;
    return out;
}

INLINE uint64_t lane_bits(Generator *g, int l, uint64_t counter) {
    Stream s = {g->a[l], g->b[l], g->c[l], counter};
    uint64_t out = bits(&s);
    g->a[l] = s.a, g->b[l] = s.b, g->c[l] = s.c;
    return out;
}

/* Strictly between 0 and 1. */
INLINE double to_uniform(uint64_t b) { return from_bits(0x3ff0000000000000 | (b >> 12)) - (1 - 0x1p-53); }

/* Three words for each stream, then twelve rounds, as NumPy seeds it. */
static void seed(Generator *g, const uint64_t *words) {
    for (int l = 0; l <= LANES; l++) {
        Stream s = {words[3 * l], words[3 * l + 1], words[3 * l + 2], 1};
        for (int round = 0; round < 12; round++) bits(&s);
        if (l < LANES) g->a[l] = s.a, g->b[l] = s.b, g->c[l] = s.c;
        g->scalar = s, g->counter = s.counter;
    }
}

INLINE void uniforms(Generator *restrict g, double *restrict u) {
    const uint64_t counter = g->counter++;
    EACH_LANE u[l] = to_uniform(lane_bits(g, l, counter));
}

INLINE void exponentials(Generator *restrict g, double mean, double *restrict e) {
    const uint64_t counter = g->counter++;
    EACH_LANE e[l] = -mean * log_of_normal(to_uniform(lane_bits(g, l, counter)));
}

/* Box and Muller: half the lanes give the radii and half the angles. */
INLINE void normals(Generator *restrict g, double *restrict z) {
    Lanes u;
    uniforms(g, u);
#pragma omp simd
    for (int l = 0; l < LANES / 2; l++) {
        double radius = sqrt(-2 * log_of_normal(u[l])), angle = 2 * M_PI * u[l + LANES / 2];
        z[l] = radius * v_cos(angle), z[l + LANES / 2] = radius * v_sin(angle);
    }
}

INLINE double uniform(Stream *s) { return to_uniform(bits(s)); }
static inline double exponential(Stream *s) { return -log_of_normal(uniform(s)); }

static inline double normal(Stream *s) {
    double radius = sqrt(2 * exponential(s));
    return radius * v_sin(2 * M_PI * uniform(s));
}

/* Marsaglia and Tsang, for a shape of at least 1. */
static inline double gamma_variate(Stream *s, double shape) {
    double d = shape - 1.0 / 3, c = 1 / sqrt(9 * d);
    for (;;) {
        double z = normal(s), root = 1 + c * z, v = root * root * root;
        if (root > 0 && -exponential(s) < z * z / 2 + d * (1 - v + log(v))) return d * v;
    }
}

/* Inversion of the upper tail at u for a small mean, and Hörmann's transformed rejection otherwise. */
static inline double poisson(Stream *s, double mean, double u) {
    if (mean < 12) {
        double count = 0, term = exp(-mean), beyond = -expm1(-mean);
        while (u < beyond && term > 1e-18) term *= mean / ++count, beyond -= term;
        return count;
    }
    double b = 0.931 + 2.53 * sqrt(mean), a = 0.02483 * b - 0.059;
    for (;;) {
        double centred = uniform(s) - 0.5, v = uniform(s), edge = 0.5 - fabs(centred);
        double k = floor((2 * a / edge + b) * centred + mean + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
        if (k < 0 || (edge < 0.013 && v > edge)) continue;
        int sign;
        double height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b);
        if (log(height) <= k * log(mean) - mean - lgamma_r(k + 1, &sign)) return k;
    }
}
