/* Mixtures of exponentials: RootMixture and WienerHopfPair of resolvents.py. */
#include "random.h"

static void mixture(Generator *restrict g, const Alias *restrict scales, double *restrict x) {
    Words word;
    Lanes scale;
    words(g, word);
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++) {
        uint64_t w = word[l];
        __asm__("" : "+r"(w)); /* keeps the loop scalar: plain loads are faster than vector gathers */
        scale[l] = pick(scales, w);
    }
    const uint64_t counter = g->counter++;
    EACH_LANE x[l] = -scale[l] * log_of_normal(to_uniform(lane_bits(g, l, counter)));
}

SAMPLER(draw_mixture) { mixture(g, table, step->x); }

SAMPLER(draw_pair) {
    mixture(g, table, step->high);
    mixture(g, after(table), step->low);
    EACH_LANE step->x[l] = step->high[l] + step->low[l];
}
