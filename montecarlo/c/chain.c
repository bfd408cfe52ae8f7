/* The loop over paths. The generated code before it defines draw, advance and payoff.
 *
 * The LANES paths of a group share their thinning, so the loop branches once for all of them.
 * Groups are independent of each other, and the tally keeps their sums. */

#define WIDTH 8
#define STATISTICS 6
typedef struct { double power[4][WIDTH], largest[WIDTH], groups[WIDTH]; } Row;

INLINE void gather(Step *restrict sum, const Step *restrict step) {
    for (int j = 0; j < PARTS; j++) EACH_LANE {
        if (BARRIER) {
            double high = sum->x[j][l] + step->high[j][l], low = sum->x[j][l] + step->low[j][l];
            sum->high[j][l] = high > sum->high[j][l] ? high : sum->high[j][l];
            sum->low[j][l] = low < sum->low[j][l] ? low : sum->low[j][l];
        }
        sum->x[j][l] += step->x[j][l];
    }
}

/* Adds a group's samples to a row, and says whether they were all finite. */
INLINE int count(Row *restrict row, const double *restrict x) {
    double total[WIDTH], sum = 0;
#pragma omp simd
    for (int w = 0; w < WIDTH; w++) {
        double first = 0, second = 0, third = 0, fourth = 0, largest = row->largest[w];
#pragma GCC unroll 16
        for (int l = 0; l < LANES; l += WIDTH) {
            double v = x[l + w], square = v * v;
            first += v, second += square, third += square * v, fourth += square * square;
            largest = fabs(v) > largest ? fabs(v) : largest;
        }
        row->power[0][w] += first, row->power[1][w] += second, row->power[2][w] += third, row->power[3][w] += fourth;
        row->largest[w] = largest, total[w] = first;
    }
    sum = ((total[0] + total[4]) + (total[2] + total[6])) + ((total[1] + total[5]) + (total[3] + total[7]));
    row->groups[0] += sum * sum;
    return fabs(sum) <= DBL_MAX;
}

/* Reads the payoff at every point. `used` lanes count; the rest pad the last group. */
static int record(const Job *job, const Paths *paths, int used, Row *rows) {
    int finite = 1;
    for (int64_t p = 0; p < job->points; p++) {
        Lanes value, other;
        payoff(job, paths + p, value);
        if (job->coupled) {
            payoff(job, paths + job->points + p, other);
            EACH_LANE value[l] -= other[l];
        } else {
            const double centre = job->centres[p];
            EACH_LANE value[l] -= centre;
        }
        for (int l = used; l < LANES; l++) value[l] = 0;
        finite &= count(rows + p, value);
    }
    return finite;
}

/* Runs one group. `paths` holds the fine chain from each point, then the coarse one. */
static int run_group(const Job *job, Generator *g, Paths *paths, int used, Row *rows) {
    const int64_t points = job->points, keep = job->refinement - 1, all_steps = job->steps * job->refinement;
    for (int64_t p = 0; p < points << job->coupled; p++) {
        for (int k = 0; k < STATES; k++) EACH_LANE paths[p].y[k][l] = job->starts[p % points * STATES + k];
        EACH_LANE paths[p].alive[l] = 1;
    }
    Step step, sum;
    memset(&sum, 0, sizeof sum);
    int64_t fine_left = job->terminal ? all_steps : INT64_MAX, coarse_left = job->coupled ? fine_left / 2 : 0;
    for (int64_t kept = 0; fine_left > 0 || coarse_left > 0; fine_left--) {
        draw(g, job->fine, job->rate, -1, &step);
        if (fine_left > 0 && !advance(job, &step, paths)) return 0;
        const uint64_t coins = bits(&g->scalar) >> 32;
        if (coarse_left > 0) {
            gather(&sum, &step);
            if (coins & 1) {
                if (SEPARATE) draw(g, job->coarse, job->rate / 2, job->lead, &sum);
                if (!advance(job, &sum, paths + points)) return 0;
                memset(&sum, 0, sizeof sum);
                coarse_left--;
            }
        }
        if (!job->terminal && (coins & keep) == keep) {
            const int64_t slot = job->slots[kept++];
            if (slot >= 0 && !record(job, paths, used, rows + slot * points)) return 0;
            if (kept == job->steps) return 1;
        }
    }
    return record(job, paths, used, rows);
}

/* Fills sums[statistic][row]. Returns 0, or 1 with every chain's state in `fault` if a value was not
 * finite, or 2 without memory. */
int run_block(const Job *job, const uint64_t *words, int64_t count, int64_t size, double *sums, double *fault) {
    Paths *paths = aligned_alloc(64, 2 * job->points * sizeof(Paths));
    Row *rows = aligned_alloc(64, size * sizeof(Row));
    int status = paths && rows ? 0 : 2;
    if (!status) {
        Generator g;
        seed(&g, words);
        memset(rows, 0, size * sizeof(Row));
        for (; count > 0 && !status; count -= LANES) status = !run_group(job, &g, paths, count < LANES ? count : LANES, rows);
        if (status) memcpy(fault, paths, (job->points << job->coupled) * sizeof(Paths));
        for (int64_t r = 0; r < size; r++)
            for (int w = 0; w < WIDTH; w++) {
                for (int k = 0; k < 4; k++) sums[k * size + r] += rows[r].power[k][w];
                sums[4 * size + r] += rows[r].groups[w];
                sums[5 * size + r] = fmax(sums[5 * size + r], rows[r].largest[w]);
            }
    }
    free(paths), free(rows);
    return status;
}
