/* A sum of Kronecker products of sparse matrices, times a vector, one axis after another.
   TILE rows of the first axis are done together, so that every later step is on whole vectors. */
#include <stddef.h>
#include <stdint.h>

/* One axis: the factors of all the products, stacked into one matrix in compressed sparse rows. */
typedef struct {
    ptrdiff_t rows, columns; /* of one factor */
    const int32_t *starts, *indices;
    const double *values;
} Stack;

/* Spelt out, since compilers would rather vectorise the loop over a row's entries, which is far slower. */
typedef double Vector __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double)), may_alias));
enum { VECTORS = TILE / 4 };

/* Adds a row of the stack times TILE columns of a matrix, whose rows have that length. */
static inline void add_row(const Stack *stack, ptrdiff_t row, const double *matrix, ptrdiff_t length,
                           double *sums) {
    Vector sum[VECTORS];
    for (int i = 0; i < VECTORS; i++) sum[i] = ((Vector *)sums)[i];
    for (ptrdiff_t k = stack->starts[row]; k < stack->starts[row + 1]; k++) {
        const Vector *entries = (const Vector *)(matrix + stack->indices[k] * length);
        for (int i = 0; i < VECTORS; i++) sum[i] += stack->values[k] * entries[i];
    }
    for (int i = 0; i < VECTORS; i++) ((Vector *)sums)[i] = sum[i];
}

/* Adds one product's factors on the `axes` that are left, times u. Both u and the sums end in an axis of TILE
   entries, and have those sizes. `work` has room for what the later axes need. */
static void add_later(int axes, const Stack *stack, ptrdiff_t product, const double *u, ptrdiff_t size,
                      double *sums, ptrdiff_t sums_size, double *work) {
    const ptrdiff_t length = size / stack->columns, stride = sums_size / stack->rows;
    for (ptrdiff_t row = product * stack->rows; row < (product + 1) * stack->rows; row++, sums += stride) {
        if (stack->starts[row] == stack->starts[row + 1]) continue;
        if (axes == 1) {
            add_row(stack, row, u, TILE, sums);
            continue;
        }
        for (ptrdiff_t n = 0; n < length; n++) work[n] = 0;
        for (ptrdiff_t n = 0; n < length; n += TILE) add_row(stack, row, u + n, length, work + n);
        add_later(axes - 1, stack + 1, product, work, length, sums, stride, work + length);
    }
}

/* Adds the `tiles` from the `first` on to their sums, which have the axes (tile, later axes, row in the tile).
   u has a row of `count` values for each node of the first axis, padded to whole tiles. `work` has room for
   twice a tile of such rows. */
void add_products(int axes, const Stack *stacks, ptrdiff_t products, const double *u, ptrdiff_t count,
                  ptrdiff_t first, ptrdiff_t tiles, double *sums, ptrdiff_t sums_size, double *work) {
    const ptrdiff_t padded = (count + TILE - 1) / TILE * TILE;
    for (ptrdiff_t product = 0; product < products; product++)
        for (ptrdiff_t tile = 0; tile < tiles; tile++) {
            const ptrdiff_t row = product * stacks->rows + (first + tile) * TILE;
            if (stacks->starts[row] == stacks->starts[row + TILE]) continue;
            for (ptrdiff_t n = 0; n < padded; n += TILE) {
                double block[TILE][TILE] = {{0}};
                for (int i = 0; i < TILE; i++) add_row(stacks, row + i, u + n, padded, block[i]);
                for (int j = 0; j < TILE; j++)
                    for (int i = 0; i < TILE; i++) work[(n + j) * TILE + i] = block[i][j];
            }
            add_later(axes - 1, stacks + 1, product, work, count * TILE, sums + tile * sums_size, sums_size,
                      work + padded * TILE);
        }
}
