/* Pieces of guide/pieces.py: functions that are a polynomial of degree 7 along each axis in every cell. */
#pragma once
#include "lanes.h"

#define AXES 3 /* the most states */
enum { NODES = 8, MOST_ROWS = NODES * NODES };

/* The coefficients of 1, x, ..., x^7 along the last axis, for x from -1 to 1 across a cell. A function has a
 * row of them for each product of powers along the other axes. */
typedef double Vector __attribute__((vector_size(NODES * sizeof(double)), aligned(8)));

typedef struct {
    int64_t states, functions, rows;
    const int64_t *cells;       /* [axis] */
    const double *const *edges; /* [axis][vertex] */
    const Vector *coefficients; /* [cell][function][row] */
} Pieces;

/* The cell along an axis that holds y, or the nearest. */
INLINE int64_t locate(const Pieces *p, int axis, double y) {
    const double *edges = p->edges[axis];
    int64_t cell = 0;
    for (int64_t left = p->cells[axis]; left > 1; left -= left / 2) cell += edges[cell + left / 2] <= y ? left / 2 : 0;
    return cell;
}

/* x for y. Beyond the cells every function is constant along the axis. */
INLINE double local(const Pieces *p, int axis, int64_t cell, double y) {
    const double low = p->edges[axis][cell], high = p->edges[axis][cell + 1];
    return clamp(((y - low) - (high - y)) / (high - low), -1, 1);
}

INLINE void powers(double x, Vector *out) {
    const double square = x * x, fourth = square * square;
    *out = (Vector){1, x, 1, x, 1, x, 1, x} * (Vector){1, 1, square, square, 1, 1, square, square}
           * (Vector){1, 1, 1, 1, fourth, fourth, fourth, fourth};
}

/* The powers of x at y in a cell along an axis, differentiated `order` times with respect to y. */
INLINE void factors_at(const Pieces *p, int axis, int64_t cell, double y, int64_t order, Vector *out) {
    powers(local(p, axis, cell, y), out);
    for (; order > 0; order--) {
        for (int i = NODES - 1; i > 0; i--) (*out)[i] = i * (*out)[i - 1];
        (*out)[0] = 0, *out *= 2 / (p->edges[axis][cell + 1] - p->edges[axis][cell]);
    }
}

INLINE double total(const Vector *v) {
    return (((*v)[0] + (*v)[4]) + ((*v)[2] + (*v)[6])) + (((*v)[1] + (*v)[5]) + ((*v)[3] + (*v)[7]));
}

/* Adds the outer product of one factor for each axis, times a weight, to a functional's rows. */
INLINE void add_product(int states, const Vector *factors, double weight, Vector *restrict rows) {
    const Vector last = weight * factors[states - 1];
    if (states == 1) rows[0] += last;
    for (int i = 0; states == 2 && i < NODES; i++) rows[i] += factors[0][i] * last;
    for (int i = 0; states == 3 && i < NODES; i++) {
        const Vector first = factors[0][i] * last;
        for (int j = 0; j < NODES; j++) rows[NODES * i + j] += factors[1][j] * first;
    }
}

/* Adds a functional of one function to a sum, whose `total` is the value. */
INLINE void apply(int rows, const Vector *functional, const Vector *function, double factor, Vector *sum) {
    Vector part = functional[0] * function[0];
    for (int i = 1; i < rows; i++) part += functional[i] * function[i];
    *sum += factor * part;
}

/* Calls an inline routine with the number of states and of rows as constants. */
#define BY_STATES(p, routine, ...)                        \
    ((p)->states == 1   ? routine(1, 1, __VA_ARGS__)      \
     : (p)->states == 2 ? routine(2, NODES, __VA_ARGS__)  \
                        : routine(3, MOST_ROWS, __VA_ARGS__))
