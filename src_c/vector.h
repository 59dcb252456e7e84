/* Vector primitives on one packed panel.
 *
 * A panel holds up to JK_PANEL rows of a matrix, transposed: column j starts at
 * panel + j * JK_STRIDE. The primitives work on whole vectors, so a panel and each
 * array with one entry a row have room for JK_PANEL entries, and rows from m up to the
 * next multiple of JK_GRAIN must be finite. Those that enter a sum must be zero.
 */
#ifndef JK_VECTOR_H
#define JK_VECTOR_H

#include <stddef.h>

#include "portable.h"

enum {
    JK_PANEL = 128,  /* ten columns stay in L1, three hundred in L2 */
    JK_STRIDE = 136, /* not a power of two, so that columns fall in different cache sets */
    JK_GRAIN = 16,   /* two of the widest vectors */
    JK_LINES = 4,
    JK_GAP_TERMS = 3,
    JK_NARROW = 8    /* the most columns that can do without a panel */
};

/* A strided matrix of native floats, aligned or not. Strides count bytes. */
typedef struct {
    const char *data;
    const ptrdiff_t *index; /* the rows to read, or NULL for all, in order */
    ptrdiff_t rows;
    ptrdiff_t columns;
    ptrdiff_t row_stride;
    ptrdiff_t column_stride;
    int is_float32;
} jk_block;

/* p columns of float64 and then y, which is contiguous. The first column's rows are `first_stride`
 * bytes apart, and the others' `stride`. A constant has a stride of zero, and JK_GRAIN copies.
 * Column j is read less shift[j], times the first column if the rows are `anchored`.
 */
typedef struct {
    const char *column[JK_NARROW + 1];
    double shift[JK_NARROW + 1];
    ptrdiff_t p, first_stride, stride;
    int anchored;
} jk_narrow;

/* JK_LINES cache lines of the source of a panel that starts at `row`. They follow one another from
 * start + stride * row; or with an index, line k is at start + stride * index[row + k].
 */
typedef struct {
    size_t start;
    size_t stride;
    const ptrdiff_t *index;
} jk_piece;

/* The memory of the panel that is read next. Memory delivers at full speed only if it is asked at
 * an even pace, so every primitive counts its work here and prefetches a piece when one is due.
 * All zeros is an empty queue.
 */
typedef struct {
    const jk_piece *next;
    const jk_piece *end;
    size_t row;
    ptrdiff_t work; /* roughly in vector operations, less `gap` for each piece taken */
    ptrdiff_t gap;
} jk_ahead;

typedef struct {
    const char *name;
    int lanes;

    /* panel[j][i] = block[first + i][j] - shift[j] * anchor[i], padded with zeros. */
    void (*pack)(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                 const double *shift, const double *anchor, jk_ahead *ahead);

    /* out[j][k] += sum_i weight[i] panel[j][i] panel[k][i] for k <= j. weight may be NULL. */
    void (*gram)(double *out, const double *panel, const double *weight, ptrdiff_t p,
                 ptrdiff_t m, jk_ahead *ahead);

    /* panel = lower @ panel, and norm[i] = the squared length of the new row i. */
    void (*triangular)(double *panel, double *norm, const double *lower, ptrdiff_t p,
                       ptrdiff_t m, jk_ahead *ahead);

    /* out += matrix @ panel, for a row-major matrix of q x p and another panel `out`. */
    void (*product)(double *out, const double *panel, const double *matrix, ptrdiff_t q,
                    ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead);

    /* out[i] = base[i] + sum_j coefficient[j] panel[j][i]. out may be base. */
    void (*combine)(double *out, const double *base, const double *panel,
                    const double *coefficient, ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead);

    /* out[j] += sum_i panel[j][i] value[i]. */
    void (*project)(double *out, const double *panel, const double *value, ptrdiff_t p,
                    ptrdiff_t m, jk_ahead *ahead);

    /* Elementwise, within 2 ulp, for every float64. out may be x. */
    void (*exp)(double *out, const double *x, ptrdiff_t m, jk_ahead *ahead);
    void (*log)(double *out, const double *x, ptrdiff_t m, jk_ahead *ahead);

    /* out[l * step + j] += sum_i (block[first + i][j] - weight[i]) terms[l * stride + i], for
     * l < JK_GAP_TERMS and any m. It needs no panel, but the elements of either the block's rows
     * or, without an index, its columns must be adjacent. */
    void (*gaps)(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                 const double *weight, const double *terms, ptrdiff_t stride);

    /* The last two take a multiple of JK_GRAIN rows, and add to the lower triangle of a square of
     * p + 1. They are NULL in a set without vectors. This one adds the products of [x y]. */
    void (*narrow_gram)(double *out, const jk_narrow *rows, ptrdiff_t first, ptrdiff_t m);

    /* With z = lower @ x and d = z (coefficient . x - y) / (1 - |z|^2), it adds d d^T, and d in
     * the last row. Returns the largest |z|^2. */
    double (*narrow_steps)(double *out, const jk_narrow *rows, ptrdiff_t first, ptrdiff_t m,
                           const double *coefficient, const double *lower);
} jk_vector;

/* The k-th instruction set that this processor runs, slowest first; NULL past the last. */
const jk_vector *jk_supported(int k);

#endif
