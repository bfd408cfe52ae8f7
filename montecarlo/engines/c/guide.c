/* The guide's loops: its derivatives, its jump integrals, and its residual along paths. */
#include "sections.h"

/* out[point][function], differentiated orders[axis] times, at y[point][axis]. */
void derivatives(const Pieces *p, Vector *room, const int64_t *orders, int64_t count, const double *y, double *out) {
    const int64_t last = p->states - 1;
    Section chain[AXES], *line = open_sections(p, last, room, chain);
    for (; count > 0; count--, y += p->states) {
        hold(chain, last, y, 1, orders);
        const int64_t cell = locate(p, last, y[last]);
        const Vector *functions = in_cell(line, cell);
        Vector factors;
        factors_at(p, last, cell, y[last], orders[last], &factors);
        for (int64_t f = 0; f < p->functions; f++) {
            const Vector terms = factors * functions[f];
            *out++ = total(&terms);
        }
    }
}

/* JumpRule of guide/laws.py, and the Gauss rule on (0, 1) that is used between two fences. */
enum { ATOMS = 4, TERMS = 16 };
typedef struct {
    int64_t panels, parts;
    const double *fences;                /* [panel + 1] */
    const double (*density)[TERMS];      /* [panel] */
    const double (*small)[2][ATOMS];     /* [fence][size, rate] */
    const Vector *gauss;                 /* [point, weight] */
    const int64_t (*kills)[2];           /* [axis of a ray][low, high]: whether a function is 0 beyond that end */
} Rule;

/* A ray y + az on its way through the cells of a section, whose pieces are p. `cell` is -1 or the number of
 * cells once it has left them. */
typedef struct {
    Section *section;
    const Pieces *p;
    const double *y, *a;
    int64_t cell[AXES];
    Vector functional[MOST_ROWS], *sums;
} Ray;

INLINE int64_t nearest_cell(const Ray *r, int k) {
    return r->cell[k] < 0 ? 0 : r->cell[k] - (r->cell[k] == r->p->cells[k]);
}

/* The z at which the ray leaves its cell along an axis. */
INLINE double exit_along(const Ray *r, int k) {
    const int64_t vertex = r->cell[k] + (r->a[k] > 0);
    return r->a[k] == 0 || vertex < 0 || vertex > r->p->cells[k] ? INFINITY : (r->p->edges[k][vertex] - r->y[k]) / r->a[k];
}

INLINE void land(int states, Ray *r, const Vector *z, const Vector *rates, int count) {
    Vector x[AXES];
    for (int k = 0; k < states; k++) {
        const int64_t cell = nearest_cell(r, k);
        const double low = r->p->edges[k][cell], high = r->p->edges[k][cell + 1];
        x[k] = ((r->y[k] - low) - (high - r->y[k]) + 2 * r->a[k] * *z) * (1 / (high - low));
        if (cell != r->cell[k]) x[k] = (Vector){0} + (r->cell[k] < 0 ? -1.0 : 1.0);
    }
    for (int i = 0; i < count; i++) {
        Vector factors[AXES];
        for (int k = 0; k < states; k++) powers(x[k][i], factors + k);
        add_product(states, factors, (*rates)[i], r->functional);
    }
}

INLINE void leave_cell(int states, int rows, Ray *r) {
    int64_t cell = 0;
    for (int k = 0; k < states; k++) cell = cell * r->p->cells[k] + nearest_cell(r, k);
    const Vector *functions = in_cell(r->section, cell);
    for (int64_t f = 0; f < r->p->functions; f++) apply(rows, r->functional, functions + f * rows, 1, r->sums + f);
    memset(r->functional, 0, rows * sizeof(Vector));
}

/* The jumps between two sizes within one panel and one cell. The density is summed by Clenshaw's rule. */
INLINE void integrate(int states, Ray *r, const Rule *rule, int64_t panel, double from, double to) {
    const double low = rule->fences[panel], high = rule->fences[panel + 1], width = (to - from) / rule->parts;
    for (int64_t part = 0; part < rule->parts; part++) {
        const Vector z = from + width * ((double)part + rule->gauss[0]), x = (2 * z - (low + high)) * (1 / (high - low));
        Vector now = {0}, before = {0};
        for (int i = TERMS - 1; i > 0; i--) {
            const Vector next = 2 * x * now + (rule->density[panel][i] - before);
            before = now, now = next;
        }
        const Vector rates = width * rule->gauss[1] * (x * now - before + rule->density[panel][0]);
        land(states, r, &z, &rates, NODES);
    }
}

/* A point on the edge of its cell is given this share of the cell, lest tiny jumps cancel. */
#define LEAST_ROOM 1e-4

/* Follows one ray, and returns the fence below which its jumps stay in the first cell. */
INLINE int64_t follow(int states, int rows, Ray *r, const Rule *rule) {
    double room = INFINITY;
    for (int k = 0; k < states; k++) {
        const double *edges = r->p->edges[k] + (r->cell[k] = locate(r->p, k, r->y[k]));
        room = fmin(room, fmax(exit_along(r, k), LEAST_ROOM * (edges[1] - edges[0]) / fabs(r->a[k])));
    }
    int64_t first = rule->panels;
    while (first > 0 && rule->fences[first] > room) first--;
    for (int i = 0; i < ATOMS; i++) { /* each with its own -g(y), so that the constant term cancels exactly */
        const Vector sizes = {0, rule->small[first][0][i]}, rates = rule->small[first][1][i] * (Vector){-1, 1};
        land(states, r, &sizes, &rates, 2);
    }
    double z = rule->fences[first];
    for (int64_t panel = first; panel < rule->panels;) {
        int axis = 0;
        for (int k = 1; k < states; k++) axis = exit_along(r, k) < exit_along(r, axis) ? k : axis;
        const double leaves = exit_along(r, axis), end = fmin(leaves, rule->fences[panel + 1]);
        if (end > z) integrate(states, r, rule, panel, z, end), z = end;
        if (leaves > end) {
            panel++;
            continue;
        }
        leave_cell(states, rows, r);
        r->cell[axis] += r->a[axis] > 0 ? 1 : -1;
        if (r->cell[axis] != nearest_cell(r, axis) && rule->kills[axis][r->a[axis] > 0]) return first;
    }
    leave_cell(states, rows, r);
    return first;
}

/* out[point][function] = the sum of rate·g(y + az) over the jumps, and first[point] as `follow` returns it.
 * The jumps do not move the first `held` axes. `sums` has room for a Vector for each function. */
void landings(const Pieces *p, Vector *room, int64_t held, const Rule *rule, int64_t count, const double *y,
              const double *a, Vector *sums, double *out, int64_t *first) {
    Section chain[AXES], *section = open_sections(p, held, room, chain);
    Ray ray = {section, &section->pieces, .sums = sums};
    for (int64_t i = 0; i < count; i++, y += p->states, a += p->states) {
        hold(chain, held, y, 1, NULL);
        ray.y = y + held, ray.a = a + held;
        memset(sums, 0, p->functions * sizeof(Vector));
        first[i] = BY_STATES(ray.p, follow, &ray, rule);
        for (int64_t f = 0; f < p->functions; f++) *out++ = total(sums + f);
    }
}

/* Adds weight·g(y) to the sums, for `count` places y[axis · stride][place]. */
INLINE void add_places(int states, int rows, Section *s, int64_t count, const double *y, int64_t stride,
                       const double *weights, Vector *sums) {
    const Pieces *p = &s->pieces;
    Vector functional[MOST_ROWS];
    int64_t before = -1, own[AXES] = {0};
    for (int64_t i = 0; i <= count; i++) {
        Vector factors[AXES];
        int64_t cell = 0;
        for (int k = 0; k < states && i < count; k++) {
            const double x = y[k * stride + i];
            if (x < p->edges[k][own[k]] || x > p->edges[k][own[k] + 1]) own[k] = locate(p, k, x);
            powers(local(p, k, own[k], x), factors + k), cell = cell * p->cells[k] + own[k];
        }
        if (i > 0 && (i == count || cell != before)) {
            const Vector *functions = in_cell(s, before);
            for (int64_t f = 0; f < p->functions; f++) apply(rows, functional, functions + f * rows, 1, sums + f);
        }
        if (i == count) return;
        if (cell != before) memset(functional, 0, rows * sizeof(Vector)), before = cell;
        add_product(states, factors, weights[i], functional);
    }
}

/* out[owner][function] = the sum of weight·g(y) over the owner's places y[axis][place], which follow each other
 * and agree on the first `held` axes. `sums` has room for a Vector for each function. */
void weigh(const Pieces *p, Vector *room, int64_t held, int64_t count, const int64_t *owners, const double *y,
           const double *weights, Vector *sums, double *out) {
    Section chain[AXES], *section = open_sections(p, held, room, chain);
    for (int64_t from = 0, to = 0; from < count; from = to) {
        while (to < count && owners[to] == owners[from]) to++;
        hold(chain, held, y + from, count, NULL);
        memset(sums, 0, p->functions * sizeof(Vector));
        BY_STATES(&section->pieces, add_places, section, to - from, y + held * count + from, count, weights + from, sums);
        for (int64_t f = 0; f < p->functions; f++) out[owners[from] * p->functions + f] = total(sums + f);
    }
}

/* What each reading adds to a sample: see Summation in guide/summation.py. */
typedef struct { int64_t output, function, degree; } Entry;
typedef struct {
    int64_t readings, outputs, chains, points, registers;
    const int64_t *starts; /* [reading + 1]: its first entry */
    const Entry *entries;
} Summation;

INLINE void add_path(int states, int rows, const Pieces *p, const Summation *s, const Lanes *places, const Lanes *path,
                     int64_t stride, int l, double sign, Vector *restrict sums) {
    for (int64_t reading = 0; reading < s->readings; reading++, places += stride, path += stride) {
        const double weight = s->registers > states ? sign * path[states][l] : sign;
        if (weight == 0) return;
        Vector factors[AXES], functional[MOST_ROWS], time;
        memset(functional, 0, rows * sizeof(Vector));
        int64_t cell = 0;
        for (int k = 0; k < states; k++) {
            const int64_t own = locate(p, k, path[k][l]);
            powers(local(p, k, own, path[k][l]), factors + k), cell = cell * p->cells[k] + own;
        }
        add_product(states, factors, weight, functional);
        powers(1 - 2 * (*places)[l], &time);
        const Vector *functions = p->coefficients + cell * p->functions * rows;
        for (const Entry *e = s->entries + s->starts[reading]; e < s->entries + s->starts[reading + 1]; e++) {
            apply(rows, functional, functions + e->function * rows, time[e->degree], sums + e->output);
            /* What the path has been paid on its way is in the residual already. */
            const double paid = s->registers > states + 1 ? path[states + 1][l] : 0;
            if (e->function == 0) sums[e->output][0] += sign * (path[s->registers][l] - paid);
        }
    }
}

/* samples[output][point][path] from the rows of a Trace. `sums` has room for a Vector for each output. */
void sum_residuals(const Pieces *p, const Summation *s, const Lanes *trace, int64_t paths, Vector *sums, double *samples) {
    const int64_t depth = s->registers + 1, stride = 1 + s->chains * s->points * depth;
    for (int64_t group = 0; group * LANES < paths; group++, trace += s->readings * stride)
        for (int64_t point = 0; point < s->points; point++)
            for (int l = 0; l < LANES && group * LANES + l < paths; l++) {
                memset(sums, 0, s->outputs * sizeof(Vector));
                for (int64_t chain = 0; chain < s->chains; chain++) {
                    const Lanes *path = trace + 1 + (chain * s->points + point) * depth;
                    BY_STATES(p, add_path, p, s, trace, path, stride, l, chain ? -1 : 1, sums);
                }
                for (int64_t k = 0; k < s->outputs; k++)
                    samples[(k * s->points + point) * paths + group * LANES + l] = total(sums + k);
            }
}
