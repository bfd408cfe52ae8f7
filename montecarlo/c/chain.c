/* The loop over paths, for any samplers and any formulas.
 *
 * The LANES paths of a group share their thinning, so the loop branches once for all of them. Groups are
 * independent of each other, and the tally keeps the moments of their sums too. */
#include "formulas.h"
#include "random.h"

enum { DONE, FAULT, NO_MEMORY };
enum { WIDTH = 8 }; /* partial sums kept side by side; fixed, so that their order does not depend on the vectors */

typedef struct { SAMPLER((*draw)); const void *table; int64_t needs_time; } Part;

/* The same fields as `_Job` in compiled.py. */
typedef struct {
    int64_t points, states, parts, barrier, refinement, coupled, grouped;
    int64_t lead;     /* on separate clocks, the part whose thinning is the chain's; otherwise -1 */
    int64_t arrivals; /* kept arrivals up to the last that is read */
    int64_t outputs;  /* rows for each point */
    double rate;
    const double *starts;  /* [point][state] */
    const double *centres; /* [point]: taken off the payoff, so that its powers do not cancel */
    const int64_t *slots;  /* [arrival]: its place among those that are read, or -1 */
    const double *weights; /* [slot][output], or NULL if the outputs are the slots */
    const double *numbers;
    const Part *part;
    ADVANCE((*advance));
    PAYOFF((*payoff));
} Job;

typedef struct { double power[4][WIDTH], largest[WIDTH], groups[WIDTH]; } Row;

/* A part's random numbers. On separate clocks the coarse chain reads them again, at its own pace. */
typedef struct { Generator fine, coarse; int64_t ahead; } Source;

typedef struct {
    const Job *job;
    Source *sources;
    Step *step, *sum;       /* [part] */
    Lanes *fine, *coarse;   /* [point][state, then alive] */
    Lanes *combined;        /* [output][point] */
    Row *rows;              /* [output][point] */
    Stream coins;
    double *suspect;        /* if not NULL, every value is checked, and the states behind it are kept here */
} Work;

static int64_t chain_size(const Job *job) { return job->points * (job->states + 1); }

static int all_finite(const Lanes *values, int64_t count) {
    int64_t faults = 0;
    for (int64_t k = 0; k < count; k++)
        for (int l = 0; l < LANES; l++) faults |= !(fabs(values[k][l]) <= DBL_MAX);
    return !faults;
}

/* Adds a group's samples to a row. Lanes past `used` pad the last group. */
static void count(Row *restrict row, double *restrict x, int used, int grouped) {
    double total[WIDTH];
    if (used < LANES) memset(x + used, 0, (LANES - used) * sizeof(double));
#pragma omp simd
    for (int w = 0; w < WIDTH; w++) {
        double first = 0, second = 0, third = 0, fourth = 0, largest = row->largest[w];
#pragma GCC unroll 8
        for (int l = 0; l < LANES; l += WIDTH) {
            const double v = x[l + w], square = v * v;
            first += v, second += square, third += square * v, fourth += square * square;
            largest = square > largest ? square : largest;
        }
        row->power[0][w] += first, row->power[1][w] += second, row->power[2][w] += third, row->power[3][w] += fourth;
        row->largest[w] = largest, total[w] = first;
    }
    if (grouped) {
        const double sum = ((total[0] + total[4]) + (total[2] + total[6])) + ((total[1] + total[5]) + (total[3] + total[7]));
        row->groups[0] += sum * sum, row->groups[1] += sum * sum * sum;
    }
}

static int payoff(Work *w, const Lanes *chain, int64_t point, Lanes *value) {
    w->job->payoff(w->job->numbers, chain + point * (w->job->states + 1), *value);
    if (!w->suspect || all_finite(value, 1)) return DONE;
    memcpy(w->suspect, chain, chain_size(w->job) * sizeof(Lanes));
    return FAULT;
}

static int record(Work *w, int64_t slot, int used) {
    const Job *job = w->job;
    for (int64_t p = 0; p < job->points; p++) {
        Lanes value, base;
        if (payoff(w, w->fine, p, &value) || (job->coupled && payoff(w, w->coarse, p, &base))) return FAULT;
        const double centre = job->centres[p];
        if (job->coupled) { EACH_LANE value[l] -= base[l]; } else { EACH_LANE value[l] -= centre; }
        if (!job->weights) count(w->rows + slot * job->points + p, value, used, job->grouped);
        for (int64_t k = 0; job->weights && k < job->outputs; k++) {
            const double weight = job->weights[slot * job->outputs + k];
            double *restrict combined = w->combined[k * job->points + p];
            EACH_LANE combined[l] += weight * value[l];
        }
    }
    return DONE;
}

static int advance(Work *w, const Step *step, Lanes *chain) {
    const Job *job = w->job;
    if (w->suspect) memcpy(w->suspect, chain, chain_size(job) * sizeof(Lanes));
    job->advance(job->numbers, step, chain, job->points);
    return w->suspect && !all_finite(chain, chain_size(job));
}

/* On a shared clock the first part draws the time for all. */
static void draw(const Job *job, int64_t j, Generator *g, double *t, Step *step) {
    if (job->part[j].needs_time && (j == 0 || job->lead >= 0)) exponentials(g, 1 / job->rate, t);
    job->part[j].draw(g, job->part[j].table, t, step);
}

static void gather(const Job *job, Step *restrict sum, const Step *restrict step) {
    if (job->barrier) EACH_LANE {
        const double high = sum->x[l] + step->high[l], low = sum->x[l] + step->low[l];
        sum->high[l] = high > sum->high[l] ? high : sum->high[l];
        sum->low[l] = low < sum->low[l] ? low : sum->low[l];
    }
    EACH_LANE sum->x[l] += step->x[l];
}

static int follows_chain(const Job *job, int64_t j) { return job->lead < 0 || j == job->lead; }

/* A coarse step sums a geometric number of fine ones. Separate clocks must each have their own number. */
static int coarse_step(Work *w) {
    const Job *job = w->job;
    for (int64_t j = 0; j < job->parts; j++) {
        if (!follows_chain(job, j)) do {
            Lanes t;
            draw(job, j, &w->sources[j].coarse, t, w->step + j);
            gather(job, w->sum + j, w->step + j);
            w->sources[j].ahead++;
        } while (bits(&w->coins) >> 63);
    }
    const int status = advance(w, w->sum, w->coarse);
    for (int64_t j = 0; j < job->parts; j++) memset(w->sum + j, 0, job->barrier ? sizeof(Step) : sizeof(Lanes));
    return status;
}

/* A group starts past all the random numbers that the one before it used. */
static void start_group(Work *w) {
    const Job *job = w->job;
    for (int64_t p = 0; p < job->points; p++)
        for (int64_t k = 0; k <= job->states; k++) {
            const double start = k < job->states ? job->starts[p * job->states + k] : 1;
            double *restrict row = w->fine[p * (job->states + 1) + k];
            EACH_LANE row[l] = start;
        }
    if (job->weights) memset(w->combined, 0, job->outputs * job->points * sizeof(Lanes));
    if (!job->coupled) return;
    memcpy(w->coarse, w->fine, chain_size(job) * sizeof(Lanes));
    for (int64_t j = 0; j < job->parts; j++) {
        Source *source = w->sources + j;
        if (follows_chain(job, j)) continue;
        if (source->ahead > 0) source->fine = source->coarse; else source->coarse = source->fine;
        source->ahead = 0;
    }
}

static int run_group(Work *w, int used) {
    const Job *job = w->job;
    const uint64_t keep = job->refinement - 1;
    start_group(w);
    for (int64_t kept = 0; kept < job->arrivals;) {
        Lanes t;
        for (int64_t j = 0; j < job->parts; j++) {
            draw(job, j, &w->sources[j].fine, t, w->step + j);
            w->sources[j].ahead--;
            if (job->coupled && follows_chain(job, j)) gather(job, w->sum + j, w->step + j);
        }
        const uint64_t coins = bits(&w->coins); /* one head is a coarse arrival, and all heads a kept one */
        if (advance(w, w->step, w->fine) || (job->coupled && coins & 1 && coarse_step(w))) return FAULT;
        if ((coins & keep) != keep) continue;
        const int64_t slot = job->slots[kept++];
        if (slot >= 0 && record(w, slot, used)) return FAULT;
    }
    for (int64_t r = 0; job->weights && r < job->outputs * job->points; r++)
        count(w->rows + r, w->combined[r], used, job->grouped);
    return !all_finite(w->fine, chain_size(job) << job->coupled);
}

/* Fills the statistics of tally.py, sums[statistic][row]. */
static int summarise(const Row *rows, int64_t size, double *sums) {
    int status = DONE;
    for (int64_t r = 0; r < size; r++) {
        for (int w = 0; w < WIDTH; w++) {
            for (int k = 0; k < 4; k++) sums[k * size + r] += rows[r].power[k][w];
            sums[6 * size + r] = fmax(sums[6 * size + r], sqrt(rows[r].largest[w]));
        }
        sums[4 * size + r] = rows[r].groups[0], sums[5 * size + r] = rows[r].groups[1];
        if (!(fabs(sums[r]) <= DBL_MAX)) status = FAULT;
    }
    return status;
}

/* `words` seeds each part and then the coins. After a FAULT, the same call with a `suspect` finds its place. */
int run_block(const Job *job, const uint64_t *words, int64_t paths, double *sums, double *suspect) {
    const int64_t rows = job->outputs * job->points, combined = job->weights ? rows : 0;
    const size_t bytes = job->parts * (sizeof(Source) + 2 * sizeof(Step))
                         + (2 * chain_size(job) + combined) * sizeof(Lanes) + rows * sizeof(Row);
    Work w = {.job = job, .sources = aligned_alloc(64, bytes), .suspect = suspect};
    if (!w.sources) return NO_MEMORY;
    memset(w.sources, 0, bytes);
    w.step = (Step *)(w.sources + job->parts), w.sum = w.step + job->parts;
    w.fine = (Lanes *)(w.sum + job->parts), w.coarse = w.fine + chain_size(job);
    w.combined = w.coarse + chain_size(job), w.rows = (Row *)(w.combined + combined);
    for (int64_t j = 0; j < job->parts; j++, words += SEED_WORDS) seed(&w.sources[j].fine, words);
    w.coins = (Stream){words[0], words[1], words[2], 1};

    int status = DONE;
    for (; paths > 0 && status == DONE; paths -= LANES) status = run_group(&w, paths < LANES ? paths : LANES);
    if (status == DONE) status = summarise(w.rows, rows, sums);
    free(w.sources);
    return status;
}
