/* Products with a panel: plain loops round register tiles.
 *
 * Tile sizes reach the inlined tiles as constants, so that their loops unroll and the sums
 * stay in registers. Sixteen registers hold 4 x 3 or 6 x 2 sums with their operands, and
 * the thirty-two of AVX-512 hold 4 x 6 or 12 x 2.
 */
enum {
    STRIP = 2 * JK_LANES,
    TALL = JK_LANES == 8 ? 12 : 6,
    /* Wider panels are taken this many columns at a time, which stay in L2. A multiple of both. */
    CACHED_COLUMNS = 144
};

/* band(j, n) for bands of n <= TALL rows that cover q rows, from the last back. */
#define EACH_BAND(q, band)                                          \
    do {                                                            \
        ptrdiff_t rest = q;                                         \
        for (; rest >= TALL; rest -= TALL) band(rest - TALL, TALL); \
        if (TALL > 6 && rest >= 6) rest -= 6, band(rest, 6);        \
        switch (rest) {                                             \
        case 1: band(0, 1); break;                                  \
        case 2: band(0, 2); break;                                  \
        case 3: band(0, 3); break;                                  \
        case 4: band(0, 4); break;                                  \
        case 5: band(0, 5); break;                                  \
        default: break;                                             \
        }                                                           \
    } while (0)

/* The columns that must lie below a strip for its transposing to cost less than adding up lanes. */
enum { FEWEST = JK_LANES == 8 ? 24 : 48 };

/* The lower triangle of n x n sums, n <= 4. Given weights, it also stores the weighted columns. */
INLINE void gram_corner(double *out, ptrdiff_t p, const double *own, const double *weight,
                        double *weighted, ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[4][4] = {{{0}}};
    pace(ahead, m * n * (n + 3) / (2 * JK_LANES));
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        vec column[4];
        UNROLL for (int j = 0; j < n; j++) column[j] = load(own + j * JK_STRIDE + i);
        UNROLL for (int k = 0; k < n; k++) {
            const vec a = weight ? column[k] * load(weight + i) : column[k];
            if (weight && n == 4) store(weighted + k * JK_STRIDE + i, a);
            UNROLL for (int j = k; j < n; j++) sum[j][k] += a * column[j];
        }
    }
    UNROLL for (int j = 0; j < n; j++) add_totals(out + j * p, sum[j], j + 1);
}

/* n x 4 sums, n <= 6. */
INLINE void gram_tile(double *out, ptrdiff_t p, const double *left, const double *right,
                      ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[6][4] = {{{0}}};
    pace(ahead, m * 4 * n / JK_LANES);
    TWICE for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        vec a[6];
        UNROLL for (int j = 0; j < n; j++) a[j] = load(left + j * JK_STRIDE + i);
        UNROLL for (int k = 0; k < 4; k++) {
            const vec b = load(right + k * JK_STRIDE + i);
            UNROLL for (int j = 0; j < n; j++) sum[j][k] += a[j] * b;
        }
    }
    UNROLL for (int j = 0; j < n; j++) add_totals(out + j * p, sum[j], 4);
}

/* The lower triangle of q x q sums, each along the rows. */
INLINE void gram_triangle(double *out, ptrdiff_t p, const double *panel, const double *weight,
                          ptrdiff_t q, ptrdiff_t m, jk_ahead *ahead)
{
    _Alignas(64) double weighted[4 * JK_STRIDE];
    ptrdiff_t k = 0;
    for (; k + 4 <= q; k += 4) {
        const double *own = panel + k * JK_STRIDE, *right = weight ? weighted : own;
        ptrdiff_t j = k + 4;
        gram_corner(out + k * p + k, p, own, weight, weighted, m, 4, ahead);
        /* The tallest tiles that the registers hold, but so that no single row is left over. */
        for (; JK_LANES == 8 && q - j >= 6 && q - j != 7; j += 6)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 6, ahead);
        for (; JK_LANES == 8 && q - j >= 4 && q - j != 5; j += 4)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 4, ahead);
        for (; q - j >= 3 && q - j != 4; j += 3)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 3, ahead);
        for (; q - j >= 2; j += 2)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 2, ahead);
        if (j < q) gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 1, ahead);
    }
    /* The odd columns come last, where they have no tiles below them. */
    out += k * p + k;
    panel += k * JK_STRIDE;
    switch (q - k) {
    case 1: gram_corner(out, p, panel, weight, weighted, m, 1, ahead); break;
    case 2: gram_corner(out, p, panel, weight, weighted, m, 2, ahead); break;
    case 3: gram_corner(out, p, panel, weight, weighted, m, 3, ahead); break;
    default: break;
    }
}

static void gram_diagonal(double *out, ptrdiff_t p, const double *panel, const double *weight,
                          ptrdiff_t q, ptrdiff_t m, jk_ahead *ahead)
{
    if (weight)
        gram_triangle(out, p, panel, weight, q, m, ahead);
    else
        gram_triangle(out, p, panel, NULL, q, m, ahead);
}

/* sum += the first `count` columns of n rows of a matrix, times a strip two vectors wide. */
INLINE void product_sums(vec sum[TALL][2], const double *strip, ptrdiff_t stride,
                         const double *row, ptrdiff_t step, ptrdiff_t count, int n)
{
    TWICE for (ptrdiff_t k = 0; k < count; k++) {
        const vec a = load(strip + k * stride), b = load(strip + k * stride + JK_LANES);
        UNROLL for (int r = 0; r < n; r++) {
            sum[r][0] += row[r * step + k] * a;
            sum[r][1] += row[r * step + k] * b;
        }
    }
}

/* STRIP of a panel's columns, weighted and turned back into rows. */
INLINE void unpack_strip(double *strip, const double *panel, const double *weight, ptrdiff_t m)
{
    for (int k = 0; k < STRIP; k += JK_LANES)
        for (ptrdiff_t i = 0; i < m; i += GROUP) {
            const char *column[JK_LANES];
            vec row[GROUP];
            UNROLL for (int c = 0; c < JK_LANES; c++)
                column[c] = (const char *)(panel + (k + c) * JK_STRIDE + i);
            transpose(row, column, GROUP, 0);
            UNROLL for (int r = 0; r < GROUP; r++)
                store(strip + (i + r) * STRIP + k, weight ? row[r] * weight[i + r] : row[r]);
        }
}

/* n x STRIP sums. Each has a lane of its own, so no lanes are added up. */
INLINE void gram_band(double *out, ptrdiff_t p, const double *left, const double *strip,
                      ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[TALL][2] = {{{0}}};
    /* The sums of a wide panel are in no near cache. */
    UNROLL for (int r = 0; r < n; r++) {
        JK_PREFETCH(out + r * p + STRIP / 2, 1, 2);
        JK_PREFETCH(out + r * p + STRIP - 1, 1, 2);
    }
    for (ptrdiff_t i = 0; i < m; i += 32) {
        pace(ahead, 64 * n);
        product_sums(sum, strip + i * STRIP, STRIP, left + i, JK_STRIDE, least(m - i, 32), n);
    }
    UNROLL for (int k = 0; k < 2 * n; k++) {
        double *to = out + k / 2 * p + k % 2 * JK_LANES;
        store(to, load(to) + sum[k / 2][k % 2]);
    }
}

/* The products of q columns with the STRIP columns `right`. */
static void gram_strip(double *out, ptrdiff_t p, const double *left, const double *right,
                       const double *weight, ptrdiff_t q, ptrdiff_t m, jk_ahead *ahead)
{
    _Alignas(64) double strip[JK_PANEL * STRIP];
    unpack_strip(strip, right, weight, m);
#define BAND_AT(j, n) gram_band(out + (j) * p, p, left + (j) * JK_STRIDE, strip, m, n, ahead)
    EACH_BAND(q, BAND_AT);
#undef BAND_AT
}

static void gram(double *out, const double *panel, const double *weight, ptrdiff_t p, ptrdiff_t m,
                 jk_ahead *ahead)
{
    for (ptrdiff_t first = 0; m > 0 && first < p; first += CACHED_COLUMNS) {
        const ptrdiff_t last = least(p, first + CACHED_COLUMNS);
        ptrdiff_t k = 0;
        /* Unpacking a strip pays only if many columns lie below it. */
        for (; k < first || k + STRIP + FEWEST <= last; k += STRIP) {
            const double *own = panel + k * JK_STRIDE;
            const ptrdiff_t j = k < first ? first : k + STRIP;
            if (k >= first) gram_diagonal(out + k * p + k, p, own, weight, STRIP, m, ahead);
            gram_strip(out + j * p + k, p, panel + j * JK_STRIDE, own, weight, last - j, m, ahead);
        }
        gram_diagonal(out + k * p + k, p, panel + k * JK_STRIDE, weight, last - k, m, ahead);
    }
}

INLINE void product_band(double *out, const double *panel, const double *row, ptrdiff_t step,
                         ptrdiff_t p, ptrdiff_t m, int n, jk_ahead *ahead)
{
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        vec sum[TALL][2];
        pace(ahead, 2 * n * p);
        UNROLL for (int k = 0; k < 2 * n; k++)
            sum[k / 2][k % 2] = load(out + k / 2 * JK_STRIDE + i + k % 2 * JK_LANES);
        product_sums(sum, panel + i, JK_STRIDE, row, step, p, n);
        UNROLL for (int k = 0; k < 2 * n; k++)
            store(out + k / 2 * JK_STRIDE + i + k % 2 * JK_LANES, sum[k / 2][k % 2]);
    }
}

/* As `product`, for a matrix whose rows lie `step` apart. */
static void strided_product(double *out, const double *panel, const double *matrix, ptrdiff_t step,
                            ptrdiff_t q, ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    for (ptrdiff_t k = 0; k < p; k += CACHED_COLUMNS) {
        const ptrdiff_t count = least(p - k, CACHED_COLUMNS);
        const double *from = panel + k * JK_STRIDE, *row = matrix + k;
#define BAND_AT(j, n) \
    product_band(out + (j) * JK_STRIDE, from, row + (j) * step, step, count, m, n, ahead)
        EACH_BAND(q, BAND_AT);
#undef BAND_AT
    }
}

static void product(double *out, const double *panel, const double *matrix, ptrdiff_t q,
                    ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    strided_product(out, panel, matrix, p, q, p, m, ahead);
}

/* Columns j to j + n of the triangular product, n <= TALL. */
INLINE void triangular_band(double *panel, double *norm, const double *lower, ptrdiff_t step,
                            ptrdiff_t j, ptrdiff_t m, int n, jk_ahead *ahead)
{
    const double *row = lower + j * step;
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        vec sum[TALL][2] = {{{0}}};
        double *strip = panel + j * JK_STRIDE + i;
        if (i % 32 == 0) pace(ahead, 16 * n * (2 * j + n + 5) / JK_LANES);
        product_sums(sum, panel + i, JK_STRIDE, row, step, j, n);
        UNROLL for (int k = 0; k < n; k++) {
            const vec a = load(strip + k * JK_STRIDE), b = load(strip + k * JK_STRIDE + JK_LANES);
            UNROLL for (int r = k; r < n; r++) {
                sum[r][0] += row[r * step + j + k] * a;
                sum[r][1] += row[r * step + j + k] * b;
            }
        }
        UNROLL for (int half = 0; half < 2; half++) {
            vec squares = load(norm + i + half * JK_LANES);
            UNROLL for (int r = 0; r < n; r++) {
                store(strip + r * JK_STRIDE + half * JK_LANES, sum[r][half]);
                squares += sum[r][half] * sum[r][half];
            }
            store(norm + i + half * JK_LANES, squares);
        }
    }
}

/* As `triangular`, for a matrix whose rows lie `step` apart. */
static void strided_triangular(double *panel, double *norm, const double *lower, ptrdiff_t step,
                               ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        store(norm + i, splat(0));
        store(norm + i + JK_LANES, splat(0));
    }
    /* From the last column back, so that no input is overwritten before its last use. */
#define BAND_AT(j, n) triangular_band(panel, norm, lower, step, j, m, n, ahead)
    EACH_BAND(p, BAND_AT);
#undef BAND_AT
}

static void triangular(double *panel, double *norm, const double *lower, ptrdiff_t p, ptrdiff_t m,
                       jk_ahead *ahead)
{
    /* A wide matrix goes by blocks of rows, again from the last back. */
    for (ptrdiff_t j = (p - 1) / CACHED_COLUMNS * CACHED_COLUMNS; j >= 0; j -= CACHED_COLUMNS) {
        const ptrdiff_t q = least(p - j, CACHED_COLUMNS);
        double *block = panel + j * JK_STRIDE;
        strided_triangular(block, norm, lower + j * p + j, p, q, m, ahead);
        strided_product(block, panel, lower + j * p, p, q, j, m, ahead);
    }
    /* So far the norms cover only the first block. */
    for (ptrdiff_t j = CACHED_COLUMNS; j < p; j++)
        for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
            const vec z = load(panel + j * JK_STRIDE + i);
            store(norm + i, load(norm + i) + z * z);
        }
}

INLINE void combine_tile(double *out, const double *base, const double *strip,
                         const double *coefficient, ptrdiff_t p, int n, jk_ahead *ahead)
{
    vec sum[8];
    UNROLL for (int k = 0; k < n; k++) sum[k] = load(base + k * JK_LANES);
    for (ptrdiff_t j = 0; j < p; j++) {
        if (j % 16 == 0) pace(ahead, 2 * n * least(p - j, 16));
        UNROLL for (int k = 0; k < n; k++)
            sum[k] += coefficient[j] * load(strip + j * JK_STRIDE + k * JK_LANES);
    }
    UNROLL for (int k = 0; k < n; k++) store(out + k * JK_LANES, sum[k]);
}

static void combine(double *out, const double *base, const double *panel,
                    const double *coefficient, ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    ptrdiff_t i = 0;
    for (; i + 8 * JK_LANES <= m; i += 8 * JK_LANES)
        combine_tile(out + i, base + i, panel + i, coefficient, p, 8, ahead);
    for (; i < m; i += 2 * JK_LANES)
        combine_tile(out + i, base + i, panel + i, coefficient, p, 2, ahead);
}

INLINE void project_tile(double *out, const double *panel, const double *value, ptrdiff_t m, int n,
                         jk_ahead *ahead)
{
    vec sum[4] = {{0}}, other[4] = {{0}};
    pace(ahead, m * 2 * n / JK_LANES);
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        const vec a = load(value + i), b = load(value + i + JK_LANES);
        UNROLL for (int j = 0; j < n; j++) {
            sum[j] += a * load(panel + j * JK_STRIDE + i);
            other[j] += b * load(panel + j * JK_STRIDE + i + JK_LANES);
        }
    }
    UNROLL for (int j = 0; j < n; j++) sum[j] += other[j];
    add_totals(out, sum, n);
}

static void project(double *out, const double *panel, const double *value, ptrdiff_t p, ptrdiff_t m,
                    jk_ahead *ahead)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= p; j += 4) project_tile(out + j, panel + j * JK_STRIDE, value, m, 4, ahead);
    switch (p - j) {
    case 1: project_tile(out + j, panel + j * JK_STRIDE, value, m, 1, ahead); break;
    case 2: project_tile(out + j, panel + j * JK_STRIDE, value, m, 2, ahead); break;
    case 3: project_tile(out + j, panel + j * JK_STRIDE, value, m, 3, ahead); break;
    default: break;
    }
}
