/* Transposing rows of any strided matrix into a panel. */

/* The rows that fill one cache line of each of the panel's columns. */
enum { BAND = 8 };

INLINE double element(const char *at, int is_float32)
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

INLINE vec consecutive(const char *at, int is_float32)
{
    narrow singles;
    if (!is_float32) return load(at);
    memcpy(&singles, at, sizeof singles);
    return __builtin_convertvector(singles, vec);
}

/* Two neighbouring elements from each of row[0], row[2], ... */
INLINE vec neighbours(const char *const *row, ptrdiff_t at, int is_float32)
{
#if JK_LANES == 4 && defined(__AVX2__) && !defined(__clang__)
    /* GCC builds the generic form from four scalar loads. */
    if (!is_float32) {
        pair low, high;
        memcpy(&low, row[0] + at, sizeof low);
        memcpy(&high, row[2] + at, sizeof high);
        return __builtin_ia32_vinsertf128_pd256(__builtin_ia32_pd256_pd(low), high, 1);
    }
#endif
#define LANE(k) element(row[(k) & ~1] + at + ((k) & 1) * (is_float32 ? 4 : 8), is_float32)
    return (vec)EACH_LANE(LANE);
#undef LANE
}

INLINE const char *row_at(const jk_block *block, ptrdiff_t i)
{
    return block->data + (block->index ? block->index[i] : i) * block->row_stride;
}

INLINE void pack_by_column(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                           const double *shift, const double *anchor, int is_float32,
                           jk_ahead *ahead)
{
    const ptrdiff_t size = is_float32 ? 4 : 8;
    for (ptrdiff_t j = 0; j < block->columns; j++) {
        const char *from = block->data + first * size + j * block->column_stride;
        const vec by = splat(shift[j]);
        double *to = panel + j * JK_STRIDE;
        pace(ahead, m * 4 / JK_LANES);
        _Pragma("GCC unroll 4") for (ptrdiff_t i = 0; i < m; i += JK_LANES)
            store(to + i, consecutive(from + i * size, is_float32) - by * load(anchor + i));
    }
}

/* `count` rows from row `first` on, a whole number of bands. */
INLINE void pack_by_row(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t count,
                        const double *shift, const double *anchor, int is_float32, int gathered,
                        jk_ahead *ahead)
{
    const ptrdiff_t size = is_float32 ? 4 : 8, p = block->columns, step = block->column_stride;
    const ptrdiff_t paired = step == size ? p - p % 2 : 0;
    const char *row[JK_LANES];
#define FIND_ROWS(i)                          \
    UNROLL for (int k = 0; k < JK_LANES; k++) \
        row[k] = block->data + (gathered ? block->index[i + k] : i + k) * block->row_stride
    for (ptrdiff_t j = 0; j < paired; j += 2) {
        const vec left = splat(shift[j]), right = splat(shift[j + 1]);
        double *to = panel + j * JK_STRIDE;
        /* A pair of columns in one band is too little work to count by itself. */
        if (count > BAND)
            pace(ahead, 8 * count / JK_LANES);
        else if (j % 8 == 0)
            pace(ahead, 4 * least(paired - j, 8) * BAND / JK_LANES);
        for (ptrdiff_t i = 0; i < count; i += JK_LANES) {
            FIND_ROWS(first + i);
            const vec a = neighbours(row, j * size, is_float32);
            const vec b = neighbours(row + 1, j * size, is_float32), base = load(anchor + i);
            store(to + i, EVENS(a, b) - left * base);
            store(to + JK_STRIDE + i, ODDS(a, b) - right * base);
        }
    }
    for (ptrdiff_t j = paired; j < p; j++) {
        const vec by = splat(shift[j]);
        pace(ahead, 6 * count / JK_LANES);
        for (ptrdiff_t i = 0; i < count; i += JK_LANES) {
            FIND_ROWS(first + i);
#define LANE(k) element(row[k] + j * step, is_float32)
            store(panel + j * JK_STRIDE + i, (vec)EACH_LANE(LANE) - by * load(anchor + i));
#undef LANE
        }
    }
#undef FIND_ROWS
}

INLINE void pack_as(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                    const double *shift, const double *anchor, int is_float32, jk_ahead *ahead)
{
    const ptrdiff_t whole = m - m % BAND, padded = (m + JK_GRAIN - 1) / JK_GRAIN * JK_GRAIN;
    if (!block->index && block->row_stride == (is_float32 ? 4 : 8))
        pack_by_column(panel, block, first, whole, shift, anchor, is_float32, ahead);
    else if (!block->index && block->columns <= 14) /* the source and the panel fit in L1 */
        pack_by_row(panel, block, first, whole, shift, anchor, is_float32, 0, ahead);
    else
        /* One band's rows stay in L1 while its columns are taken in turn, even if the stride is a
         * power of two. */
        for (ptrdiff_t i = 0; i < whole; i += BAND) {
            const double *base = anchor + i;
            if (block->index)
                pack_by_row(panel + i, block, first + i, BAND, shift, base, is_float32, 1, ahead);
            else
                pack_by_row(panel + i, block, first + i, BAND, shift, base, is_float32, 0, ahead);
        }
    for (ptrdiff_t j = 0; whole < padded && j < block->columns; j++) {
        double *to = panel + j * JK_STRIDE;
        for (ptrdiff_t i = whole; i < padded; i += JK_LANES) store(to + i, splat(0));
        for (ptrdiff_t i = whole; i < m; i++) {
            const char *at = row_at(block, first + i) + j * block->column_stride;
            to[i] = element(at, is_float32) - shift[j] * anchor[i];
        }
    }
}

static void pack(double *panel, const jk_block *source, ptrdiff_t first, ptrdiff_t m,
                 const double *shift, const double *anchor, jk_ahead *ahead)
{
    /* A local copy cannot alias the panel, so its fields stay in registers. */
    const jk_block block = *source;
    if (block.is_float32)
        pack_as(panel, &block, first, m, shift, anchor, 1, ahead);
    else
        pack_as(panel, &block, first, m, shift, anchor, 0, ahead);
}
