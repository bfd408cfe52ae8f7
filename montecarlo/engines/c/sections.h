/* Sum factorisation: pieces whose first axis is held at one place are pieces with an axis fewer, a *section*.
 *
 * Each axis that is held makes a value eight times as cheap, for as long as the points share their place on it.
 * A cell of a section is worked out when it is first read, so scattered points lose little. */
#pragma once
#include "pieces.h"

typedef struct Section {
    Pieces pieces;
    struct Section *whole; /* of which this is a section; NULL for the pieces themselves */
    int64_t cells;         /* in all */
    int64_t slab;          /* the cell along the held axis, */
    double place;          /* the place on it, */
    Vector factors;        /* and the powers there */
    int64_t moves;         /* how often the place has changed */
    int64_t *current;      /* [cell]: `moves` when the cell was worked out */
} Section;

/* Fills chain[0] to chain[held], each with an axis fewer, and returns the last. `room` is as in pieces.py. */
static Section *open_sections(const Pieces *p, int64_t held, Vector *room, Section *chain) {
    *chain = (Section){*p, .cells = 1};
    for (int k = 0; k < p->states; k++) chain->cells *= p->cells[k];
    for (; held > 0; held--, chain++) {
        const Pieces *w = &chain->pieces;
        const Pieces part = {w->states - 1, w->functions, w->rows / NODES, w->cells + 1, w->edges + 1, room};
        const int64_t cells = chain->cells / w->cells[0];
        room += cells * part.functions * part.rows;
        chain[1] = (Section){part, chain, cells, .current = memset(room, 0, cells * sizeof(int64_t))};
        room += cells;
    }
    return chain;
}

/* Holds the first axes at y[axis · stride], differentiated orders[axis] times unless `orders` is NULL. */
INLINE void hold(Section *chain, int64_t held, const double *y, int64_t stride, const int64_t *orders) {
    int moved = 0;
    for (int k = 0; k < held; k++) {
        Section *s = chain + k + 1;
        if (!(moved |= s->moves == 0 || s->place != y[k * stride])) continue;
        s->moves++, s->place = y[k * stride], s->slab = locate(&chain[k].pieces, 0, s->place);
        factors_at(&chain[k].pieces, 0, s->slab, s->place, orders ? orders[k] : 0, &s->factors);
    }
}

static void work_out(Section *s, int64_t cell);

/* The coefficients in a cell: [function][row]. */
INLINE const Vector *in_cell(Section *s, int64_t cell) {
    if (s->whole && s->current[cell] != s->moves) work_out(s, cell);
    return s->pieces.coefficients + cell * s->pieces.functions * s->pieces.rows;
}

static void work_out(Section *s, int64_t cell) {
    const int64_t rows = s->pieces.rows;
    const Vector *from = in_cell(s->whole, s->slab * s->cells + cell), factors = s->factors;
    Vector *restrict to = (Vector *)s->pieces.coefficients + cell * s->pieces.functions * rows;
    for (int64_t f = 0; f < s->pieces.functions; f++, from += NODES * rows)
        for (int64_t row = 0; row < rows; row++) {
            Vector sum = factors[0] * from[row];
            for (int i = 1; i < NODES; i++) sum += factors[i] * from[i * rows + row];
            *to++ = sum;
        }
    s->current[cell] = s->moves;
}
