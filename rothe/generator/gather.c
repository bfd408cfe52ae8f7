/* Sums a piecewise polynomial over the landing places of each point's jumps.
   AXES is the number of states that the jumps move, and NODES the degree plus 1. */
#include <stddef.h>

enum {
    WIDTH = (NODES + 3) / 4 * 4, /* rows of coefficients are padded to whole vectors */
    BLOCK = WIDTH * (AXES > 1 ? NODES : 1) * (AXES > 2 ? NODES : 1), /* the coefficients of one cell */
};

typedef struct {
    ptrdiff_t cells;
    const double *edges, *scales; /* a scale is 2 / width */
} Axis;

/* Horner's rule in t, for NODES rows of that length. */
static inline void fold(const double *restrict rows, int length, double t, double *restrict values) {
#pragma omp simd
    for (int b = 0; b < length; b++) {
        double value = rows[(NODES - 1) * length + b];
        for (int a = NODES - 2; a >= 0; a--) value = value * t + rows[a * length + b];
        values[b] = value;
    }
}

/* The function at y, which is 0 outside. Its coefficients have the axes (cell, ..., power, ...).
   The search starts from the last `cell`, which is near, as the jumps are sorted. */
static inline double value_at(const double *y, ptrdiff_t *cell, const Axis *axes, const double *coefficients) {
    double t[AXES];
    ptrdiff_t index = 0;
    for (int k = 0; k < AXES; k++) {
        const double *edges = axes[k].edges;
        ptrdiff_t i = cell[k];
        if (!(edges[i] <= y[k] && y[k] <= edges[i + 1])) {
            if (!(edges[0] <= y[k] && y[k] <= edges[axes[k].cells])) return 0;
            while (y[k] > edges[i + 1]) i++;
            while (y[k] < edges[i]) i--;
            cell[k] = i;
        }
        t[k] = (y[k] - edges[i]) * axes[k].scales[i] - 1;
        index = index * axes[k].cells + i;
    }
    const double *c = coefficients + index * BLOCK;
    double plane[NODES * WIDTH], row[WIDTH], value;
    if (AXES > 2) fold(c, NODES * WIDTH, t[0], plane), c = plane;
    if (AXES > 1) fold(c, WIDTH, t[AXES > 2], row), c = row;
    fold(c, 1, t[AXES - 1], &value);
    return value;
}

/* Adds, for each row (y, a) of `points`, the values at y + a z for the sizes z, times their rates.
   A point's coefficients start at its offset, which the states that are not moved decide. */
void along_rays(ptrdiff_t count, const double *points, const ptrdiff_t *offsets, ptrdiff_t jumps,
                const double *sizes, const double *rates, const Axis *axes, const double *coefficients,
                double *restrict sums) {
    ptrdiff_t cell[AXES] = {0};
    for (ptrdiff_t n = 0; n < count; n++) {
        const double *point = points + 2 * AXES * n;
        double sum = 0, y[AXES];
        for (ptrdiff_t m = 0; m < jumps; m++) {
            ptrdiff_t j = n % 2 ? m : jumps - 1 - m; /* back and forth, so that the next cell is always near */
            for (int k = 0; k < AXES; k++) y[k] = point[k] + point[AXES + k] * sizes[j];
            sum += rates[j] * value_at(y, cell, axes, coefficients + offsets[n]);
        }
        sums[n] += sum;
    }
}

/* Adds the value at each row of `places`, times one weight. */
void at_places(ptrdiff_t count, const double *places, const ptrdiff_t *offsets, double weight, const Axis *axes,
               const double *coefficients, double *restrict sums) {
    ptrdiff_t cell[AXES] = {0};
    for (ptrdiff_t n = 0; n < count; n++)
        sums[n] += weight * value_at(places + AXES * n, cell, axes, coefficients + offsets[n]);
}
