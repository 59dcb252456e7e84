/* Products with a panel: plain loops round register tiles that run along the rows.
 *
 * Tile sizes reach the inlined tiles as constants, so that their loops unroll and the sums
 * stay in registers. Sixteen registers hold a 4 x 3 or a 6 x 2 tile with its operands.
 */

/* Wider panels are taken this many columns at a time, which stay in L2. A multiple of each tile. */
enum { CACHED_COLUMNS = 120 };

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

/* n x 4 sums, n <= 3. */
INLINE void gram_tile(double *out, ptrdiff_t p, const double *left, const double *right,
                      ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[3][4] = {{{0}}};
    pace(ahead, m * 4 * n / JK_LANES);
    /* The next band's sums, which for a wide panel are in no near cache. */
    UNROLL for (int j = 0; j < n; j++) __builtin_prefetch(out + j * p + 4, 1, 2);
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        vec a[3];
        UNROLL for (int j = 0; j < n; j++) a[j] = load(left + j * JK_STRIDE + i);
        UNROLL for (int k = 0; k < 4; k++) {
            const vec b = load(right + k * JK_STRIDE + i);
            UNROLL for (int j = 0; j < n; j++) sum[j][k] += a[j] * b;
        }
    }
    UNROLL for (int j = 0; j < n; j++) add_totals(out + j * p, sum[j], 4);
}

/* The part of the lower triangle in rows `first` to `last`, where `first` is a multiple of 4. */
INLINE void gram_rows(double *out, const double *panel, const double *weight, ptrdiff_t p,
                      ptrdiff_t m, ptrdiff_t first, ptrdiff_t last, jk_ahead *ahead)
{
    double weighted[4 * JK_STRIDE] __attribute__((aligned(64)));
    ptrdiff_t k = 0;
    for (; k + 4 <= last; k += 4) {
        const double *own = panel + k * JK_STRIDE, *right = weight ? weighted : own;
        ptrdiff_t j = k < first ? first : k + 4;
        if (k >= first)
            gram_corner(out + k * p + k, p, own, weight, weighted, m, 4, ahead);
        else if (weight)
            for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
                UNROLL for (int c = 0; c < 4 * JK_STRIDE; c += JK_STRIDE)
                    store(weighted + c + i, load(own + c + i) * load(weight + i));
            }
        for (; last - j >= 3 && last - j != 4; j += 3)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 3, ahead);
        for (; last - j >= 2; j += 2)
            gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 2, ahead);
        if (j < last) gram_tile(out + j * p + k, p, panel + j * JK_STRIDE, right, m, 1, ahead);
    }
    /* The odd columns come last, where they have no tiles below them. */
    out += k * p + k;
    panel += k * JK_STRIDE;
    switch (last - k) {
    case 1: gram_corner(out, p, panel, weight, weighted, m, 1, ahead); break;
    case 2: gram_corner(out, p, panel, weight, weighted, m, 2, ahead); break;
    case 3: gram_corner(out, p, panel, weight, weighted, m, 3, ahead); break;
    default: break;
    }
}

static void gram(double *out, const double *panel, const double *weight, ptrdiff_t p, ptrdiff_t m,
                 jk_ahead *ahead)
{
    for (ptrdiff_t first = 0; m > 0 && first < p; first += CACHED_COLUMNS) {
        const ptrdiff_t last = least(p, first + CACHED_COLUMNS);
        if (weight)
            gram_rows(out, panel, weight, p, m, first, last, ahead);
        else
            gram_rows(out, panel, NULL, p, m, first, last, ahead);
    }
}

/* sum += the first `count` columns of n rows of a matrix, times two vectors of a panel's rows. */
INLINE void product_sums(vec sum[6][2], const double *strip, const double *row, ptrdiff_t step,
                         ptrdiff_t count, int n)
{
    for (ptrdiff_t k = 0; k < count; k++) {
        const vec a = load(strip + k * JK_STRIDE), b = load(strip + k * JK_STRIDE + JK_LANES);
        UNROLL for (int r = 0; r < n; r++) {
            sum[r][0] += row[r * step + k] * a;
            sum[r][1] += row[r * step + k] * b;
        }
    }
}

INLINE void product_band(double *out, const double *panel, const double *row, ptrdiff_t step,
                         ptrdiff_t p, ptrdiff_t m, int n, jk_ahead *ahead)
{
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        vec sum[6][2];
        pace(ahead, 2 * n * p);
        UNROLL for (int k = 0; k < 2 * n; k++)
            sum[k / 2][k % 2] = load(out + k / 2 * JK_STRIDE + i + k % 2 * JK_LANES);
        product_sums(sum, panel + i, row, step, p, n);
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
        double *to = out;
        for (ptrdiff_t j = 6; j <= q; j += 6, to += 6 * JK_STRIDE, row += 6 * step)
            product_band(to, from, row, step, count, m, 6, ahead);
        switch (q % 6) {
        case 1: product_band(to, from, row, step, count, m, 1, ahead); break;
        case 2: product_band(to, from, row, step, count, m, 2, ahead); break;
        case 3: product_band(to, from, row, step, count, m, 3, ahead); break;
        case 4: product_band(to, from, row, step, count, m, 4, ahead); break;
        case 5: product_band(to, from, row, step, count, m, 5, ahead); break;
        default: break;
        }
    }
}

static void product(double *out, const double *panel, const double *matrix, ptrdiff_t q,
                    ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    strided_product(out, panel, matrix, p, q, p, m, ahead);
}

/* Columns j to j + n of the triangular product, n <= 6. */
INLINE void triangular_band(double *panel, double *norm, const double *lower, ptrdiff_t step,
                            ptrdiff_t j, ptrdiff_t m, int n, jk_ahead *ahead)
{
    const double *row = lower + j * step;
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        vec sum[6][2] = {{{0}}};
        double *strip = panel + j * JK_STRIDE + i;
        if (i % 32 == 0) pace(ahead, 16 * n * (2 * j + n + 5) / JK_LANES);
        product_sums(sum, panel + i, row, step, j, n);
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
    for (ptrdiff_t j = p - 6; j >= 0; j -= 6)
        triangular_band(panel, norm, lower, step, j, m, 6, ahead);
    switch (p % 6) {
    case 1: triangular_band(panel, norm, lower, step, 0, m, 1, ahead); break;
    case 2: triangular_band(panel, norm, lower, step, 0, m, 2, ahead); break;
    case 3: triangular_band(panel, norm, lower, step, 0, m, 3, ahead); break;
    case 4: triangular_band(panel, norm, lower, step, 0, m, 4, ahead); break;
    case 5: triangular_band(panel, norm, lower, step, 0, m, 5, ahead); break;
    default: break;
    }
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
    /* The norms are those of the first block. */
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
        if (j % 16 == 0) pace(ahead, 2 * n * (p - j < 16 ? p - j : 16));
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
