/* Sums a piecewise polynomial over the landing places of each point's jumps. NODES is its degree plus 1. */
#include <stddef.h>

enum { WIDTH = (NODES + 3) / 4 * 4 }; /* rows of coefficients are padded to whole vectors */

/* Moves *cell to the one that holds x, which is near as the jumps are sorted. Gives x's place from -1 to 1. */
static inline double locate(const double *edges, const double *scales, double x, ptrdiff_t *cell) {
    ptrdiff_t i = *cell;
    while (x > edges[i + 1]) i++;
    while (x < edges[i]) i--;
    *cell = i;
    return (x - edges[i]) * scales[i] - 1;
}

/* A function in the plane. `scales` is 2 / width, and `coefficients` has axes (cell, cell, power, power). */
#define FUNCTION                                                                                             \
    ptrdiff_t cells1, const double *edges1, const double *scales1,                                           \
    ptrdiff_t cells2, const double *edges2, const double *scales2, const double *coefficients
#define PASSED cells1, edges1, scales1, cells2, edges2, scales2, coefficients

/* Its value at (y1, y2), which is 0 outside. The search starts from the cell (*i, *j). */
static inline double value_at(double y1, double y2, ptrdiff_t *i, ptrdiff_t *j, FUNCTION) {
    if (!(edges1[0] <= y1 && y1 <= edges1[cells1] && edges2[0] <= y2 && y2 <= edges2[cells2])) return 0;
    double s = locate(edges1, scales1, y1, i), t = locate(edges2, scales2, y2, j);
    const double *c = coefficients + (*i * cells2 + *j) * NODES * WIDTH;
    double row[WIDTH], value = 0;
#pragma omp simd
    for (int b = 0; b < WIDTH; b++) {
        double column = c[(NODES - 1) * WIDTH + b];
        for (int a = NODES - 2; a >= 0; a--) column = column * s + c[a * WIDTH + b];
        row[b] = column;
    }
    for (int b = NODES - 1; b >= 0; b--) value = value * t + row[b];
    return value;
}

/* Adds, for each row (y1, y2, a1, a2) of `points`, the values at y + a z for the sizes z, times their rates. */
void gather(ptrdiff_t count, const double *points, ptrdiff_t jumps, const double *sizes, const double *rates,
            FUNCTION, double *restrict sums) {
    ptrdiff_t i = 0, j = 0;
    for (ptrdiff_t n = 0; n < count; n++) {
        const double *point = points + 4 * n;
        double sum = 0;
        for (ptrdiff_t m = 0; m < jumps; m++) {
            ptrdiff_t k = n % 2 ? m : jumps - 1 - m; /* back and forth, so that the next cell is always near */
            sum += rates[k] * value_at(point[0] + point[2] * sizes[k], point[1] + point[3] * sizes[k], &i, &j, PASSED);
        }
        sums[n] += sum;
    }
}

/* Adds the value at each of the given places, times one weight. */
void add(ptrdiff_t count, const double *y1, const double *y2, double weight, FUNCTION, double *restrict sums) {
    ptrdiff_t i = 0, j = 0;
    for (ptrdiff_t n = 0; n < count; n++) sums[n] += weight * value_at(y1[n], y2[n], &i, &j, PASSED);
}
