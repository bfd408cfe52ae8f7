/* The statistics of tally.py. */
#pragma once
#include "lanes.h"

enum { WIDTH = 8 }; /* partial sums kept side by side; fixed, so that their order does not depend on the vectors */

typedef struct { double power[4][WIDTH], largest_square[WIDTH]; } Row;

/* Adds a group's samples to a row. Lanes past `used` only pad the last group. */
static void count(Row *restrict row, double *restrict x, int used) {
    if (used < LANES) memset(x + used, 0, (LANES - used) * sizeof(double));
#pragma omp simd
    for (int w = 0; w < WIDTH; w++) {
        double first = 0, second = 0, third = 0, fourth = 0, largest = row->largest_square[w];
#pragma GCC unroll 8
        for (int l = 0; l < LANES; l += WIDTH) {
            const double v = x[l + w], square = v * v;
            first += v, second += square, third += square * v, fourth += square * square;
            largest = square > largest ? square : largest;
        }
        row->power[0][w] += first, row->power[1][w] += second, row->power[2][w] += third, row->power[3][w] += fourth;
        row->largest_square[w] = largest;
    }
}

/* Fills sums[statistic][row], and says whether every sample was finite. */
static int summarise(const Row *rows, int64_t size, double *sums) {
    int finite = 1;
    for (int64_t r = 0; r < size; r++) {
        for (int w = 0; w < WIDTH; w++) {
            for (int k = 0; k < 4; k++) sums[k * size + r] += rows[r].power[k][w];
            sums[4 * size + r] = fmax(sums[4 * size + r], sqrt(rows[r].largest_square[w]));
        }
        finite &= fabs(sums[r]) <= DBL_MAX;
    }
    return finite;
}
