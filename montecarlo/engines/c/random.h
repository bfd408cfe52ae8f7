/* Random numbers: one SFC64 generator for each lane, and one more for draws that branch. */
#pragma once
#include "lanes.h"

#define SEED_WORDS (3 * (LANES + 1))

typedef uint64_t Words[LANES] __attribute__((aligned(64)));
typedef struct { uint64_t a, b, c, counter; } Stream;
typedef struct { Lanes values; int left; } Pool; /* drawn a group at a time, and used one by one */
typedef struct {
    Words a, b, c;
    Pool exponentials, normals;
    uint64_t counter;
    Stream scalar;
} Generator;

/* Every sampler has this form. `table` is its Python twin's. Those named at_* give X at the times t;
 * those named draw_* give X at an exponential time of their own, and ignore t. */
#define SAMPLER(name) \
    void name(Generator *restrict g, const void *restrict table, const double *restrict t, Step *restrict step)

INLINE uint64_t bits(Stream *s) {
    const uint64_t out = s->a + s->b + s->counter++;
    s->a = s->b ^ (s->b >> 11);
    s->b = s->c + (s->c << 3);
    s->c = ((s->c << 24) | (s->c >> 40)) + out;
    return out;
}

/* Three words for each stream, then twelve rounds, as NumPy seeds it. */
static inline void seed(Generator *g, const uint64_t *words) {
    for (int l = 0; l <= LANES; l++) {
        Stream s = {words[3 * l], words[3 * l + 1], words[3 * l + 2], 1};
        for (int round = 0; round < 12; round++) bits(&s);
        if (l < LANES) g->a[l] = s.a, g->b[l] = s.b, g->c[l] = s.c;
        g->scalar = s, g->counter = s.counter;
    }
    g->exponentials.left = g->normals.left = 0;
}

INLINE uint64_t lane_bits(Generator *g, int l, uint64_t counter) {
    uint64_t a = g->a[l], b = g->b[l], c = g->c[l], out = a + b + counter;
    g->a[l] = b ^ (b >> 11), g->b[l] = c + (c << 3), g->c[l] = ((c << 24) | (c >> 40)) + out;
    return out;
}

/* Strictly between 0 and 1. */
INLINE double to_uniform(uint64_t b) { return from_bits(0x3ff0000000000000 | (b >> 12)) - (1 - 0x1p-53); }

INLINE void words(Generator *restrict g, uint64_t *restrict out) {
    const uint64_t counter = g->counter++;
    EACH_LANE out[l] = lane_bits(g, l, counter);
}

INLINE void uniforms(Generator *restrict g, double *restrict u) {
    const uint64_t counter = g->counter++;
    EACH_LANE u[l] = to_uniform(lane_bits(g, l, counter));
}

static __attribute__((noinline, unused)) void exponentials(Generator *restrict g, double mean, double *restrict e) {
    const uint64_t counter = g->counter++;
    EACH_LANE e[l] = -mean * log_of_normal(to_uniform(lane_bits(g, l, counter)));
}

/* Box and Muller: half the lanes give the radii and half the angles. */
static __attribute__((noinline, unused)) void normals(Generator *restrict g, double *restrict z) {
    Lanes u;
    uniforms(g, u);
    SIMD for (int l = 0; l < LANES / 2; l++) {
        const double radius = sqrt(-2 * log_of_normal(u[l])), angle = 2 * M_PI * u[l + LANES / 2];
        z[l] = radius * v_cos(angle), z[l + LANES / 2] = radius * v_sin(angle);
    }
}

INLINE double uniform(Generator *g) { return to_uniform(bits(&g->scalar)); }

INLINE double exponential(Generator *g) {
    Pool *pool = &g->exponentials;
    if (!pool->left) {
        Lanes fresh;
        exponentials(g, 1, fresh);
        memcpy(pool->values, fresh, sizeof fresh), pool->left = LANES;
    }
    return pool->values[--pool->left];
}

INLINE double normal(Generator *g) {
    Pool *pool = &g->normals;
    if (!pool->left) {
        Lanes fresh;
        normals(g, fresh);
        memcpy(pool->values, fresh, sizeof fresh), pool->left = LANES;
    }
    return pool->values[--pool->left];
}

/* Marsaglia and Tsang, for a shape of at least 1. */
static inline double gamma_variate(Generator *g, double shape) {
    const double d = shape - 1.0 / 3, c = 1 / sqrt(9 * d);
    for (;;) {
        const double z = normal(g), root = 1 + c * z, v = root * root * root;
        if (root > 0 && -exponential(g) < z * z / 2 + d * (1 - v + log(v))) return d * v;
    }
}

/* Counts arrivals for a small mean, and uses Hörmann's transformed rejection otherwise. */
static inline double poisson(Generator *g, double mean) {
    if (mean < 12) {
        double count = 0;
        while ((mean -= exponential(g)) > 0) count++;
        return count;
    }
    const double b = 0.931 + 2.53 * sqrt(mean), a = 0.02483 * b - 0.059;
    for (;;) {
        const double centred = uniform(g) - 0.5, v = uniform(g), edge = 0.5 - fabs(centred);
        const double k = floor((2 * a / edge + b) * centred + mean + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
        if (k < 0 || (edge < 0.013 && v > edge)) continue;
        const double height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b);
        extern double lgamma_r(double, int *); /* lgamma would write a sign that threads share */
        int sign;
        if (log(height) <= k * log(mean) - mean - lgamma_r(k + 1, &sign)) return k;
    }
}

/* Walker's alias table, as alias.py packs it: a word's low bits pick the slot, and its size the side. */
typedef struct { uint64_t mask; struct { uint64_t threshold; double value[2]; } slots[]; } Alias;

INLINE double pick(const Alias *alias, uint64_t word) {
    const uint64_t slot = word & alias->mask;
    return alias->slots[slot].value[word >= alias->slots[slot].threshold];
}

INLINE const void *after(const Alias *alias) { return alias->slots + alias->mask + 1; }

/* The start of the table of every process in processes.py. */
typedef struct { double drift, sigma; } Diffusion;

static inline void diffuse(Generator *g, const Diffusion *d, const double *restrict t, double *restrict x) {
    const double drift = d->drift, sigma = d->sigma;
    if (sigma > 0) {
        normals(g, x);
        EACH_LANE x[l] = drift * t[l] + sigma * sqrt(t[l]) * x[l];
    } else {
        EACH_LANE x[l] = drift * t[l];
    }
}
