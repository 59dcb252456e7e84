/* Products with a panel: plain loops round register tiles that run along the rows.
 *
 * Tile sizes reach the inlined tiles as constants, so that their loops unroll and the sums
 * stay in registers. Sixteen registers hold a 4 x 3 or a 6 x 2 tile with its operands.
 */

/* The next span to prefetch; once there is none, something that is in cache already. */
INLINE const char *take(jk_ahead *ahead, const double *cached)
{
    return ahead && ahead->next < ahead->end ? *ahead->next++ : (const char *)cached;
}

/* The lower triangle of n x n sums, n <= 4. */
INLINE void gram_corner(double *out, ptrdiff_t p, const double *left, const double *right,
                        ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[4][4] = {{{0}}};
    const char *span[4];
    UNROLL for (int j = 0; j < n; j++) span[j] = take(ahead, left);
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        UNROLL for (int j = 0; j < n; j++) {
            const vec a = load(left + j * JK_STRIDE + i);
            __builtin_prefetch(span[j] + 8 * i, 0, 2);
            UNROLL for (int k = 0; k <= j; k++) sum[j][k] += a * load(right + k * JK_STRIDE + i);
        }
    }
    UNROLL for (int j = 0; j < n; j++) add_totals(out + j * p, sum[j], j + 1);
}

/* 4 x n sums, n <= 3. */
INLINE void gram_tile(double *out, ptrdiff_t p, const double *left, const double *right,
                      ptrdiff_t m, int n, jk_ahead *ahead)
{
    vec sum[4][3] = {{{0}}};
    const char *span = take(ahead, left);
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        vec b[3];
        __builtin_prefetch(span + 8 * i, 0, 2);
        UNROLL for (int k = 0; k < n; k++) b[k] = load(right + k * JK_STRIDE + i);
        UNROLL for (int j = 0; j < 4; j++) {
            const vec a = load(left + j * JK_STRIDE + i);
            UNROLL for (int k = 0; k < n; k++) sum[j][k] += a * b[k];
        }
    }
    UNROLL for (int j = 0; j < 4; j++) add_totals(out + j * p, sum[j], n);
}

static void gram(double *out, const double *panel, const double *weight, ptrdiff_t p, ptrdiff_t m,
                 jk_ahead *ahead)
{
    double weighted[4 * JK_STRIDE] __attribute__((aligned(64)));
    /* The odd columns come first, where they have no tiles to their left. */
    for (ptrdiff_t j = 0, n = (p - 1) % 4 + 1; j < p; j += n, n = 4) {
        const double *own = panel + j * JK_STRIDE, *left = weight ? weighted : own;
        double *row = out + j * p;
        ptrdiff_t k = 0;
        for (ptrdiff_t i = 0; weight && i < m; i += 2 * JK_LANES) {
            const vec a = load(weight + i), b = load(weight + i + JK_LANES);
            UNROLL for (int c = 0; c < 4; c++) {
                if (c == n) break;
                store(weighted + c * JK_STRIDE + i, a * load(own + c * JK_STRIDE + i));
                store(weighted + c * JK_STRIDE + i + JK_LANES,
                      b * load(own + c * JK_STRIDE + i + JK_LANES));
            }
        }
        for (; j - k >= 3 && j - k != 4; k += 3)
            gram_tile(row + k, p, left, panel + k * JK_STRIDE, m, 3, ahead);
        for (; j - k >= 2; k += 2)
            gram_tile(row + k, p, left, panel + k * JK_STRIDE, m, 2, ahead);
        if (k < j) gram_tile(row + k, p, left, panel + k * JK_STRIDE, m, 1, ahead);
        switch (n) {
        case 1: gram_corner(row + j, p, left, own, m, 1, ahead); break;
        case 2: gram_corner(row + j, p, left, own, m, 2, ahead); break;
        case 3: gram_corner(row + j, p, left, own, m, 3, ahead); break;
        default: gram_corner(row + j, p, left, own, m, 4, ahead);
        }
    }
}

/* sum += the first `count` columns of n rows of a matrix, times two vectors of a panel's rows. */
INLINE void product_sums(vec sum[6][2], const double *strip, const double *row, ptrdiff_t p,
                         ptrdiff_t count, int n)
{
    for (ptrdiff_t k = 0; k < count; k++) {
        const vec a = load(strip + k * JK_STRIDE), b = load(strip + k * JK_STRIDE + JK_LANES);
        UNROLL for (int r = 0; r < n; r++) {
            sum[r][0] += row[r * p + k] * a;
            sum[r][1] += row[r * p + k] * b;
        }
    }
}

INLINE void product_band(double *out, const double *panel, const double *row, ptrdiff_t p,
                         ptrdiff_t m, int n)
{
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        vec sum[6][2];
        UNROLL for (int k = 0; k < 2 * n; k++)
            sum[k / 2][k % 2] = load(out + k / 2 * JK_STRIDE + i + k % 2 * JK_LANES);
        product_sums(sum, panel + i, row, p, p, n);
        UNROLL for (int k = 0; k < 2 * n; k++)
            store(out + k / 2 * JK_STRIDE + i + k % 2 * JK_LANES, sum[k / 2][k % 2]);
    }
}

static void product(double *out, const double *panel, const double *matrix, ptrdiff_t q,
                    ptrdiff_t p, ptrdiff_t m)
{
    for (; q >= 6; q -= 6, out += 6 * JK_STRIDE, matrix += 6 * p)
        product_band(out, panel, matrix, p, m, 6);
    switch (q) {
    case 1: product_band(out, panel, matrix, p, m, 1); break;
    case 2: product_band(out, panel, matrix, p, m, 2); break;
    case 3: product_band(out, panel, matrix, p, m, 3); break;
    case 4: product_band(out, panel, matrix, p, m, 4); break;
    case 5: product_band(out, panel, matrix, p, m, 5); break;
    default: break;
    }
}

/* Columns j to j + n of the triangular product, n <= 6, for two vectors of rows. */
INLINE void triangular_tile(double *strip, double *norm, const double *lower, ptrdiff_t p,
                            ptrdiff_t j, int n)
{
    vec sum[6][2] = {{{0}}};
    const double *row = lower + j * p;
    product_sums(sum, strip, row, p, j, n);
    strip += j * JK_STRIDE;
    UNROLL for (int k = 0; k < n; k++) {
        const vec a = load(strip + k * JK_STRIDE), b = load(strip + k * JK_STRIDE + JK_LANES);
        UNROLL for (int r = k; r < n; r++) {
            sum[r][0] += row[r * p + j + k] * a;
            sum[r][1] += row[r * p + j + k] * b;
        }
    }
    UNROLL for (int half = 0; half < 2; half++) {
        vec squares = load(norm + half * JK_LANES);
        UNROLL for (int r = 0; r < n; r++) {
            store(strip + r * JK_STRIDE + half * JK_LANES, sum[r][half]);
            squares += sum[r][half] * sum[r][half];
        }
        store(norm + half * JK_LANES, squares);
    }
}

static void triangular(double *panel, double *norm, const double *lower, ptrdiff_t p, ptrdiff_t m,
                       jk_ahead *ahead)
{
    /* Half is left for the Gram product that follows; too many at once would stall. */
    const ptrdiff_t half = (ahead->end - ahead->next + 1) / 2, spans = half < 16 ? half : 16;
    const char *const *span = ahead->next;
    ahead->next += spans;
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        for (ptrdiff_t k = 0; k < spans; k++) {
            UNROLL for (int line = 0; line < JK_LANES; line += 4)
                __builtin_prefetch(span[k] + 8 * i + 16 * line, 0, 2);
        }
        store(norm + i, splat(0));
        store(norm + i + JK_LANES, splat(0));
        /* From the last column back, so that no input is overwritten before its last use. */
        for (ptrdiff_t j = p - 6; j >= 0; j -= 6)
            triangular_tile(panel + i, norm + i, lower, p, j, 6);
        switch (p % 6) {
        case 1: triangular_tile(panel + i, norm + i, lower, p, 0, 1); break;
        case 2: triangular_tile(panel + i, norm + i, lower, p, 0, 2); break;
        case 3: triangular_tile(panel + i, norm + i, lower, p, 0, 3); break;
        case 4: triangular_tile(panel + i, norm + i, lower, p, 0, 4); break;
        case 5: triangular_tile(panel + i, norm + i, lower, p, 0, 5); break;
        default: break;
        }
    }
}

INLINE void combine_tile(double *out, const double *base, const double *strip,
                         const double *coefficient, ptrdiff_t p, int n, const char *const *span,
                         ptrdiff_t spans, ptrdiff_t i)
{
    vec sum[8];
    UNROLL for (int k = 0; k < n; k++) sum[k] = load(base + k * JK_LANES);
    for (ptrdiff_t j = 0; j < p; j++) {
        if (j % 2 == 0 && j / 2 < spans) {
            UNROLL for (int k = 0; k < n * JK_LANES; k += 8)
                __builtin_prefetch(span[j / 2] + 8 * (i + k), 0, 2);
        }
        UNROLL for (int k = 0; k < n; k++)
            sum[k] += coefficient[j] * load(strip + j * JK_STRIDE + k * JK_LANES);
    }
    UNROLL for (int k = 0; k < n; k++) store(out + k * JK_LANES, sum[k]);
}

static void combine(double *out, const double *base, const double *panel,
                    const double *coefficient, ptrdiff_t p, ptrdiff_t m, jk_ahead *ahead)
{
    const ptrdiff_t queued = ahead ? ahead->end - ahead->next : 0;
    const ptrdiff_t spans = queued < p / 2 ? queued : p / 2;
    const char *const *span = ahead ? ahead->next : NULL;
    ptrdiff_t i = 0;
    if (ahead) ahead->next += spans;
    for (; i + 8 * JK_LANES <= m; i += 8 * JK_LANES)
        combine_tile(out + i, base + i, panel + i, coefficient, p, 8, span, spans, i);
    for (; i < m; i += 2 * JK_LANES)
        combine_tile(out + i, base + i, panel + i, coefficient, p, 2, span, 0, i);
}

INLINE void project_tile(double *out, const double *panel, const double *value, ptrdiff_t m, int n,
                         jk_ahead *ahead)
{
    vec sum[4] = {{0}}, other[4] = {{0}};
    const char *const one = take(ahead, value), *const two = take(ahead, value);
    for (ptrdiff_t i = 0; i < m; i += 2 * JK_LANES) {
        UNROLL for (int k = 0; k < 2 * JK_LANES; k += 8) {
            __builtin_prefetch(one + 8 * (i + k), 0, 2);
            __builtin_prefetch(two + 8 * (i + k), 0, 2);
        }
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
