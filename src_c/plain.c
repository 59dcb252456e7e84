/* The primitives in ISO C11, for any compiler.
 *
 * Neighbouring rows have sums of their own, so an optimiser may make vectors of them without
 * changing any result. Nothing is prefetched.
 */
#include <math.h>
#include <string.h>

#include "vector.h"

/* Loops take JK_GRAIN rows at a time, or this many rows or columns. */
enum { BAND = 8 };

static inline double element(const char *at, int is_float32)
{
    float single;
    double twice;
    if (is_float32) {
        memcpy(&single, at, sizeof single);
        return single;
    }
    memcpy(&twice, at, sizeof twice);
    return twice;
}

static inline const char *row_at(const jk_block *block, ptrdiff_t i)
{
    return block->data + (block->index ? block->index[i] : i) * block->row_stride;
}

static inline void pack_as(double *restrict panel, const jk_block block, ptrdiff_t first,
                           ptrdiff_t m, const double *shift, const double *anchor, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8;
    const int by_column = !block.index && block.row_stride == size;
    ptrdiff_t done = by_column ? m : 0;
    for (ptrdiff_t j = 0; by_column && j < block.columns; j++) {
        const char *top = block.data + first * size + j * block.column_stride;
        for (ptrdiff_t i = 0; i < m; i++)
            panel[j * JK_STRIDE + i] = element(top + i * size, is_float32);
    }
    for (; done + BAND <= m; done += BAND) {
        const char *row[BAND];
        for (int r = 0; r < BAND; r++) row[r] = row_at(&block, first + done + r);
        for (ptrdiff_t j = 0; j < block.columns; j++)
            for (int r = 0; r < BAND; r++)
                panel[j * JK_STRIDE + done + r] =
                    element(row[r] + j * block.column_stride, is_float32);
    }
    for (ptrdiff_t j = 0; j < block.columns; j++) {
        double *column = panel + j * JK_STRIDE;
        const double by = shift[j];
        for (ptrdiff_t i = done; i < m; i++)
            column[i] = element(row_at(&block, first + i) + j * block.column_stride, is_float32);
        for (ptrdiff_t i = 0; by != 0 && i < m; i++) column[i] -= by * anchor[i];
        for (ptrdiff_t i = m; i % JK_GRAIN; i++) column[i] = 0;
    }
}

static void pack(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                 const double *shift, const double *anchor, jk_ahead *ahead)
{
    (void)ahead;
    if (block->is_float32)
        pack_as(panel, *block, first, m, shift, anchor, 1);
    else
        pack_as(panel, *block, first, m, shift, anchor, 0);
}

static inline double every_other(const double *a, const double *b)
{
    return ((a[0] * b[0] + a[2] * b[2]) + (a[4] * b[4] + a[6] * b[6])) +
           ((a[8] * b[8] + a[10] * b[10]) + (a[12] * b[12] + a[14] * b[14]));
}

/* out[j * step] += column j of the panel times `value`. Even and odd rows are summed apart. */
static void dots(double *out, ptrdiff_t step, const double *panel, const double *value,
                 ptrdiff_t p, ptrdiff_t m)
{
    for (ptrdiff_t j = 0; j < p; j += BAND, panel += BAND * JK_STRIDE) {
        const ptrdiff_t n = p - j < BAND ? p - j : BAND;
        double sum[BAND][2] = {{0}};
        for (ptrdiff_t i = 0; i < m; i += JK_GRAIN) {
            const double *v = value + i, *a = panel + i;
            for (ptrdiff_t k = 0; k < n; k++, a += JK_STRIDE) {
                sum[k][0] += every_other(a, v);
                sum[k][1] += every_other(a + 1, v + 1);
            }
        }
        for (ptrdiff_t k = 0; k < n; k++) out[(j + k) * step] += sum[k][0] + sum[k][1];
    }
}

static void project(double *out, const double *panel, const double *value, ptrdiff_t p, ptrdiff_t m,
                    jk_ahead *ahead)
{
    (void)ahead;
    dots(out, 1, panel, value, p, m);
}

static void gram(double *out, const double *panel, const double *weight, ptrdiff_t p, ptrdiff_t m,
                 jk_ahead *ahead)
{
    const ptrdiff_t padded = (m + JK_GRAIN - 1) / JK_GRAIN * JK_GRAIN;
    double weighted[JK_PANEL];
    (void)ahead;
    for (ptrdiff_t k = 0; k < p; k++) {
        const double *own = panel + k * JK_STRIDE;
        for (ptrdiff_t i = 0; weight && i < padded; i++) weighted[i] = own[i] * weight[i];
        dots(out + k * p + k, p, own, weight ? weighted : own, p - k, m);
    }
}

/* out[i] = base[i] + the first p columns' combination, for JK_GRAIN rows. */
static inline void combine_grain(double *out, const double *base, const double *panel,
                                const double *coefficient, ptrdiff_t p)
{
    double sum[JK_GRAIN];
    for (int r = 0; r < JK_GRAIN; r++) sum[r] = base[r];
    for (const double *end = coefficient + p; coefficient < end; coefficient++, panel += JK_STRIDE)
        for (int r = 0; r < JK_GRAIN; r++) sum[r] += *coefficient * panel[r];
    for (int r = 0; r < JK_GRAIN; r++) out[r] = sum[r];
}

static void combine(double *out, const double *base, const double *panel,
                    const double *coefficient, ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    (void)ahead;
    for (ptrdiff_t i = 0; i < m; i += JK_GRAIN)
        combine_grain(out + i, base + i, panel + i, coefficient, p);
}

static void product(double *out, const double *panel, const double *matrix, ptrdiff_t q,
                    ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    for (ptrdiff_t j = 0; j < q; j++)
        combine(out + j * JK_STRIDE, out + j * JK_STRIDE, panel, matrix + j * p, p, m, ahead);
}

static void triangular(double *panel, double *restrict norm, const double *lower, ptrdiff_t p,
                       ptrdiff_t m, jk_ahead *ahead)
{
    static const double zeros[JK_PANEL];
    const ptrdiff_t padded = (m + JK_GRAIN - 1) / JK_GRAIN * JK_GRAIN;
    for (ptrdiff_t i = 0; i < padded; i++) norm[i] = 0;
    /* From the last column back, so that no input is overwritten before its last use. */
    for (ptrdiff_t j = p - 1; j >= 0; j--)
        combine(panel + j * JK_STRIDE, zeros, panel, lower + j * p, j + 1, m, ahead);
    for (const double *z = panel; z < panel + p * JK_STRIDE; z += JK_STRIDE)
        for (ptrdiff_t i = 0; i < padded; i++) norm[i] += z[i] * z[i];
}

static void each_exp(double *out, const double *x, ptrdiff_t m, jk_ahead *ahead)
{
    (void)ahead;
    for (ptrdiff_t i = 0; i < m; i++) out[i] = exp(x[i]);
}

static void each_log(double *out, const double *x, ptrdiff_t m, jk_ahead *ahead)
{
    (void)ahead;
    for (ptrdiff_t i = 0; i < m; i++) out[i] = log(x[i]);
}

/* Four rows whose elements are adjacent. */
static inline void gaps_across(double *restrict out, ptrdiff_t step, const jk_block *block,
                               ptrdiff_t first, const double *weight, const double *terms,
                               ptrdiff_t stride, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8, p = block->columns;
    const char *row[4];
    for (int r = 0; r < 4; r++) row[r] = row_at(block, first + r);
    for (ptrdiff_t j = 0; j < p; j++) {
        double gap[4];
        for (int r = 0; r < 4; r++) gap[r] = element(row[r] + j * size, is_float32) - weight[r];
        for (int l = 0; l < JK_GAP_TERMS; l++) {
            const double *t = terms + l * stride;
            out[l * step + j] += (gap[0] * t[0] + gap[1] * t[1]) + (gap[2] * t[2] + gap[3] * t[3]);
        }
    }
}

static void gaps(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                 const double *weight, const double *terms, ptrdiff_t stride)
{
    static const double ones[BAND] = {1, 1, 1, 1, 1, 1, 1, 1};
    double panel[BAND * JK_STRIDE], own[JK_GAP_TERMS * JK_STRIDE];
    ptrdiff_t i = 0;
    for (; block->column_stride == (block->is_float32 ? 4 : 8) && i + 4 <= m; i += 4) {
        if (block->is_float32)
            gaps_across(out, step, block, first + i, weight + i, terms + i, stride, 1);
        else
            gaps_across(out, step, block, first + i, weight + i, terms + i, stride, 0);
    }
    /* Any other rows are packed, a few columns at a time. */
    for (; i < m; i += JK_PANEL) {
        const ptrdiff_t count = m - i < JK_PANEL ? m - i : JK_PANEL;
        for (int l = 0; l < JK_GAP_TERMS; l++) {
            memcpy(own + l * JK_STRIDE, terms + l * stride + i, count * sizeof *own);
            for (ptrdiff_t k = count; k % JK_GRAIN; k++) own[l * JK_STRIDE + k] = 0;
        }
        for (ptrdiff_t j = 0; j < block->columns; j += BAND) {
            jk_block part = *block;
            part.data += j * part.column_stride;
            part.columns = part.columns - j < BAND ? part.columns - j : BAND;
            pack(panel, &part, first + i, count, ones, weight + i, NULL);
            for (ptrdiff_t k = 0; k < part.columns; k++)
                dots(out + j + k, step, own, panel + k * JK_STRIDE, JK_GAP_TERMS, count);
        }
    }
}

const jk_vector jk_plain = {
    "plain", 1, pack, gram, triangular, product, combine, project, each_exp, each_log, gaps,
    NULL, NULL,
};
