/* The matrix product that elimination spends its time in. All matrices are stored by rows.
 *
 * Columns are taken in whole vectors, so B must hold zeros, and C must have room, up to the end of the last one. */

#include "elimination_numbers.h"

/* A tile of C stays in registers while a product is added to it: 24 of 32, or 12 of 16. */
#define TILE_ROWS (LANES == 8 ? 8 : 4)
#define TILE_VECTORS 3
/* So many columns of B stay in the second-level cache while all rows of A pass. */
#define CACHED_COLUMNS 384
#define DOUBLES_IN_A_CACHE_LINE 8

typedef struct {
    Matrix a, b, c;
    int64_t rows, columns, depth;
    /* A and B are plain. For a wide C, these are the exponents of A's rows and of B's columns. */
    const int64_t *row_exponents, *column_exponents;
    /* An entry of a wide C absorbs its term unchanged if its exponent is at least the sum of these two. */
    const int64_t *row_ceilings, *column_ceilings;
} Product;

enum { OVERWRITE, ADD, ADD_WIDE }; /* C = AB, or C += AB for a plain or a wide C */

/* Not inlined, or it would compete with the tile for the registers. */
static __attribute__((noinline)) void add_wide_tile(const Product *product, const Vector *terms, int64_t row, int rows,
                                                    int64_t column, int vectors)
{
    Matrix c = product->c;
    if (!c.exponents) __builtin_unreachable();
    c = corner(c, row, column);
    const int64_t *row_exponents = product->row_exponents + row;
    for (int j = 0; j < vectors; j++) {
        Mask exponents = MASK_AT(product->column_exponents + column + j * LANES);
        for (int i = 0; i < rows; i++)
            add_wide(corner(c, i, j * LANES), widen(terms[i * TILE_VECTORS + j], row_exponents[i] + exponents));
    }
}

/* Where the flow has a drift, most ways through a panel are far less likely than those that are known already. */
INLINE bool is_absorbed(const Product *product, int64_t row, const int rows, int64_t column, const int vectors)
{
    const int64_t *exponents = product->c.exponents + row * product->c.stride + column;
    Mask excess = {0};
    for (int j = 0; j < vectors * LANES; j += LANES) {
        Mask ceilings = MASK_AT(product->column_ceilings + column + j);
        for (int i = 0; i < rows; i++) {
            __builtin_prefetch(exponents + i * product->c.stride + j + 2 * TILE_VECTORS * LANES);
            Mask own = MASK_AT(exponents + i * product->c.stride + j);
            excess = each_larger(excess, ceilings + product->row_ceilings[row + i] - own);
        }
    }
    return !any_lane(excess);
}

INLINE void multiply_tile(const Product *product, const int mode, int64_t row, const int rows, int64_t column,
                          const int vectors)
{
    if (mode == ADD_WIDE && is_absorbed(product, row, rows, column, vectors)) return;
    Matrix a = corner(product->a, row, 0), b = corner(product->b, 0, column), c = corner(product->c, row, column);
    Vector sums[TILE_ROWS][TILE_VECTORS] = {0}, terms[TILE_ROWS * TILE_VECTORS];
    for (int i = 0; i < rows && mode != OVERWRITE; i++)
        for (int j = 0; j < vectors * LANES; j += DOUBLES_IN_A_CACHE_LINE)
            __builtin_prefetch(c.values + i * c.stride + j, 1);
    for (int64_t t = 0; t < product->depth; t++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < vectors; j++)
                sums[i][j] += a.values[i * a.stride + t] * VECTOR_AT(b.values + t * b.stride + j * LANES);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) {
            double *to = c.values + i * c.stride + j * LANES;
            if (mode == OVERWRITE) VECTOR_AT(to) = sums[i][j];
            if (mode == ADD) VECTOR_AT(to) += sums[i][j];
            if (mode == ADD_WIDE) terms[i * TILE_VECTORS + j] = sums[i][j];
        }
    if (mode == ADD_WIDE) add_wide_tile(product, terms, row, rows, column, vectors);
}

INLINE void multiply_rows(const Product *product, const int mode, int64_t row, const int rows, int64_t column,
                          int64_t end)
{
    for (; end - column > 2 * LANES; column += 3 * LANES) multiply_tile(product, mode, row, rows, column, 3);
    if (end - column > LANES)
        multiply_tile(product, mode, row, rows, column, 2);
    else if (end > column)
        multiply_tile(product, mode, row, rows, column, 1);
}

INLINE void multiply(Product product, const int mode)
{
    for (int64_t column = 0; column < product.columns; column += CACHED_COLUMNS) {
        int64_t row = 0, end = smaller(column + CACHED_COLUMNS, product.columns);
        for (; row + TILE_ROWS <= product.rows; row += TILE_ROWS)
            multiply_rows(&product, mode, row, TILE_ROWS, column, end);
        for (; row + 2 <= product.rows; row += 2) multiply_rows(&product, mode, row, 2, column, end);
        if (row < product.rows) multiply_rows(&product, mode, row, 1, column, end);
    }
}

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                  int *);

/* C += AB for a plain C by BLAS, which stores by columns and so sees the transposes. */
static void multiply_by_blas(Gemm *gemm, Product product)
{
    int m = (int)product.columns, n = (int)product.rows, k = (int)product.depth;
    int lda = (int)product.a.stride, ldb = (int)product.b.stride, ldc = (int)product.c.stride;
    double one = 1;
    gemm("N", "N", &m, &n, &k, &one, product.b.values, &ldb, product.a.values, &lda, &one, product.c.values, &ldc);
}
