/* Sums over a few columns, which go from memory straight into registers. See vector.h.
 *
 * With so little arithmetic for each row, packing a panel would take as long as the rest. The
 * width and the layout reach the loops as constants, so that they unroll.
 */

enum { PAIRS = (JK_NARROW + 1) * (JK_NARROW + 2) / 2, NARROW_LEAD = 96 };

INLINE vec down(const char *at, ptrdiff_t stride, int contiguous)
{
#define LANE(k) element(at + k * stride, 0)
    return contiguous ? load(at) : (vec)EACH_LANE(LANE);
#undef LANE
}

/* x[0] to x[p] are the shifted columns and y, for the rows from i on. */
INLINE void narrow_rows(vec *x, const jk_narrow *rows, ptrdiff_t i, int p, int contiguous)
{
    const ptrdiff_t stride = contiguous ? 8 : rows->stride;
    x[0] = down(rows->column[0] + i * rows->first_stride, rows->first_stride, contiguous);
    const vec anchor = rows->anchored ? x[0] : splat(1);
    UNROLL for (int j = 1; j < p; j++)
        x[j] = down(rows->column[j] + i * stride, stride, contiguous);
    x[p] = load(rows->column[p] + i * 8);
    UNROLL for (int j = 0; j <= p; j++) x[j] -= rows->shift[j] * anchor;
    UNROLL for (int j = 0; j < p; j++) {
        if (contiguous)
            fetch((size_t)rows->column[j] + (size_t)((i + 2 * NARROW_LEAD) * 8));
        else if (8 * j < p * JK_LANES)
            fetch((size_t)rows->column[p - 1] + (size_t)((i + NARROW_LEAD) * stride + 64 * j));
    }
    fetch((size_t)rows->column[p] + (size_t)((i + 2 * NARROW_LEAD) * 8));
}

INLINE void add_pairs(vec *sum, const vec *x, int q)
{
    UNROLL for (int j = 0; j < q; j++)
        UNROLL for (int k = 0; k <= j; k++) sum[j * (j + 1) / 2 + k] += x[j] * x[k];
}

static void store_pairs(double *out, const vec *sum, ptrdiff_t q)
{
    for (ptrdiff_t j = 0; j < q; j++)
        for (ptrdiff_t k = 0; k <= j; k++, sum++) out[j * q + k] += totals(*sum, *sum)[0];
}

INLINE void narrow_gram_as(vec *out, const jk_narrow *rows, ptrdiff_t first, ptrdiff_t m, int p,
                           int contiguous)
{
    vec x[JK_NARROW + 1], sum[PAIRS] = {{0}};
    for (ptrdiff_t i = first; i < first + m; i += JK_LANES) {
        narrow_rows(x, rows, i, p, contiguous);
        add_pairs(sum, x, p + 1);
    }
    UNROLL for (int j = 0; j <= p; j++)
        UNROLL for (int k = 0; k <= j; k++) out[j * (j + 1) / 2 + k] = sum[j * (j + 1) / 2 + k];
}

INLINE vec narrow_steps_as(vec *out, const jk_narrow *rows, ptrdiff_t first, ptrdiff_t m,
                           const double *coefficient, const double *lower, int p, int contiguous)
{
    /* A row's step is one long chain. A few vectors' chains overlap if their sums come later. */
    enum { CHAINS = JK_GRAIN / JK_LANES };
    vec x[JK_NARROW + 1], sum[PAIRS] = {{0}}, most = {0}, z[CHAINS][JK_NARROW], length[CHAINS];
    for (ptrdiff_t i = first; i < first + m; i += JK_GRAIN) {
        JK_UNROLL(1) for (int c = 0; c < CHAINS; c++) {
            narrow_rows(x, rows, i + c * JK_LANES, p, contiguous);
            vec residual = -x[p], norm = {0};
            UNROLL for (int j = 0; j < p; j++) {
                vec own = lower[j * p] * x[0];
                UNROLL for (int k = 1; k <= j; k++) own += lower[j * p + k] * x[k];
                residual += coefficient[j] * x[j];
                norm += own * own;
                z[c][j] = own;
            }
            most = choose((bits)(norm > most), norm, most);
            length[c] = residual / (1 - norm);
        }
        UNROLL for (int j = 0; j < p; j++) {
            UNROLL for (int c = 0; c < CHAINS; c++) {
                z[c][j] *= length[c];
                sum[p * (p + 1) / 2 + j] += z[c][j];
            }
            UNROLL for (int k = 0; k <= j; k++)
                UNROLL for (int c = 0; c < CHAINS; c++)
                    sum[j * (j + 1) / 2 + k] += z[c][j] * z[c][k];
        }
    }
    UNROLL for (int j = 0; j <= p; j++)
        UNROLL for (int k = 0; k <= j; k++) out[j * (j + 1) / 2 + k] = sum[j * (j + 1) / 2 + k];
    return most;
}

#define WIDTH(p, call) case p: if (contiguous) call(p, 1); else call(p, 0); break;
#define EACH_WIDTH(call)                                                              \
    switch (rows.p) {                                                                 \
    WIDTH(1, call) WIDTH(2, call) WIDTH(3, call) WIDTH(4, call) WIDTH(5, call)        \
    WIDTH(6, call) WIDTH(7, call) WIDTH(8, call) default: break;                      \
    }

INLINE int is_contiguous(const jk_narrow *rows)
{
    return (rows->p == 1 || rows->stride == 8) && (rows->first_stride | 8) == 8;
}

static void narrow_gram(double *out, const jk_narrow *source, ptrdiff_t first, ptrdiff_t m)
{
    const jk_narrow rows = *source;
    const int contiguous = is_contiguous(&rows);
    vec sum[PAIRS] = {{0}};
#define GRAM(p, contiguous) narrow_gram_as(sum, &rows, first, m, p, contiguous)
    EACH_WIDTH(GRAM)
#undef GRAM
    store_pairs(out, sum, rows.p + 1);
}

static double narrow_steps(double *out, const jk_narrow *source, ptrdiff_t first, ptrdiff_t m,
                           const double *coefficient, const double *lower)
{
    const jk_narrow rows = *source;
    const int contiguous = is_contiguous(&rows);
    vec sum[PAIRS] = {{0}}, most = {0};
    double largest = 0;
#define STEPS(p, contiguous) \
    most = narrow_steps_as(sum, &rows, first, m, coefficient, lower, p, contiguous)
    EACH_WIDTH(STEPS)
#undef STEPS
    store_pairs(out, sum, rows.p + 1);
    for (int k = 0; k < JK_LANES; k++) largest = most[k] > largest ? most[k] : largest;
    return largest;
}
