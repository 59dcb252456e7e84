/* Transposing rows of any strided matrix into a panel. */

/* The rows that fill one cache line of each of the panel's columns. */
enum { BAND = 8 };
/* Up to this many columns, it is quickest to take each group of them down the whole panel. */
enum { NARROW = JK_LANES == 8 ? 40 : 14 };
/* The columns that are cheapest to transpose together. */
enum { GROUP = JK_LANES == 8 ? 4 : 2 };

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
    return JK_CONVERT(singles, vec);
}

/* `width` neighbouring elements from each of row[0], row[width], ... */
INLINE vec neighbours(const char *const *row, int width, int is_float32)
{
#ifdef JK_JOIN
    if (width > 1) return JK_JOIN(row, width, is_float32);
#endif
#define LANE(k) element(row[k - k % width] + k % width * (is_float32 ? 4 : 8), is_float32)
    return (vec)EACH_LANE(LANE);
#undef LANE
}

/* column[c][k] = element c of row[k], for c < width, which is 2 or GROUP. */
INLINE void transpose(vec *column, const char *const *row, int width, int is_float32)
{
    UNROLL for (int c = 0; c < width; c += 2) {
        const vec a = neighbours(row + c, width, is_float32);
        const vec b = neighbours(row + c + 1, width, is_float32);
        column[c] = EVENS(a, b);
        column[c + 1] = ODDS(a, b);
    }
#if JK_LANES == 8
    UNROLL for (int c = 0; c < width - 2; c++) {
        const vec a = column[c], b = column[c + 2];
        column[c] = SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13);
        column[c + 2] = SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15);
    }
#endif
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
        if (shift[j] == 0)
            JK_UNROLL(4) for (ptrdiff_t i = 0; i < m; i += JK_LANES)
                store(to + i, consecutive(from + i * size, is_float32));
        else
            JK_UNROLL(4) for (ptrdiff_t i = 0; i < m; i += JK_LANES)
                store(to + i, consecutive(from + i * size, is_float32) - by * load(anchor + i));
    }
}

/* Columns j to j + width of `count` rows from row `first` on. */
INLINE void pack_group(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t count,
                       const double *shift, const double *anchor, int is_float32, int gathered,
                       ptrdiff_t j, int width, int shifted)
{
    const ptrdiff_t stride = block->row_stride;
    const char *top = block->data + j * block->column_stride + (gathered ? 0 : first * stride);
    vec by[GROUP], column[GROUP];
    UNROLL for (int c = 0; c < width; c++) by[c] = splat(shift[j + c]);
    double *to = panel + j * JK_STRIDE;
    TWICE for (ptrdiff_t i = 0; i < count; i += JK_LANES) {
        const vec base = load(anchor + i);
        const char *row[JK_LANES], *at = top + i * stride;
        /* Left to itself, GCC keeps a pointer for each row, and runs out of registers. */
        JK_OPAQUE(at);
        UNROLL for (int k = 0; k < JK_LANES; k++)
            row[k] = gathered ? top + block->index[first + i + k] * stride : at + k * stride;
        if (width == 1)
            column[0] = neighbours(row, 1, is_float32);
        else
            transpose(column, row, width, is_float32);
        UNROLL for (int c = 0; c < width; c++)
            store(to + c * JK_STRIDE + i, shifted ? column[c] - by[c] * base : column[c]);
    }
}

/* `count` rows from row `first` on, a whole number of bands. */
INLINE void pack_by_row(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t count,
                        const double *shift, const double *anchor, int is_float32, int gathered,
                        int shifted, jk_ahead *ahead)
{
    const ptrdiff_t p = block->columns;
    const ptrdiff_t adjacent = block->column_stride == (is_float32 ? 4 : 8) ? p : 0;
    ptrdiff_t j = 0;
#define PACK(width) \
    pack_group(panel, block, first, count, shift, anchor, is_float32, gathered, j, width, shifted)
    for (; j + GROUP <= adjacent; j += GROUP) {
        /* A group of columns in one band is too little work to count by itself. */
        if (count > BAND)
            pace(ahead, 4 * GROUP * count / JK_LANES);
        else if (j % (4 * GROUP) == 0)
            pace(ahead, 4 * least(p - j, 4 * GROUP) * BAND / JK_LANES);
        PACK(GROUP);
    }
    if (GROUP > 2 && j + 2 <= adjacent) {
        pace(ahead, 10 * count / JK_LANES);
        PACK(2);
        j += 2;
    }
    for (; j < p; j++) {
        pace(ahead, 6 * count / JK_LANES);
        PACK(1);
    }
#undef PACK
}

INLINE int all_zero(const double *values, ptrdiff_t count)
{
    int zero = 1;
    for (ptrdiff_t j = 0; j < count; j++) zero &= values[j] == 0;
    return zero;
}

INLINE void pack_as(double *panel, const jk_block *block, ptrdiff_t first, ptrdiff_t m,
                    const double *shift, const double *anchor, int is_float32, jk_ahead *ahead)
{
    const ptrdiff_t whole = m - m % BAND, padded = (m + JK_GRAIN - 1) / JK_GRAIN * JK_GRAIN;
    if (!block->index && block->row_stride == (is_float32 ? 4 : 8))
        pack_by_column(panel, block, first, whole, shift, anchor, is_float32, ahead);
    else if (!block->index && block->columns <= NARROW && all_zero(shift, block->columns))
        pack_by_row(panel, block, first, whole, shift, anchor, is_float32, 0, 0, ahead);
    else if (!block->index && block->columns <= NARROW)
        pack_by_row(panel, block, first, whole, shift, anchor, is_float32, 0, 1, ahead);
    else
        /* One band's rows stay in L1 while its columns are taken in turn, even if the stride is a
         * power of two. */
        for (ptrdiff_t i = 0; i < whole; i += BAND) {
            const double *base = anchor + i;
            if (block->index)
                pack_by_row(panel + i, block, first + i, BAND, shift, base, is_float32, 1, 1,
                            ahead);
            else
                pack_by_row(panel + i, block, first + i, BAND, shift, base, is_float32, 0, 1,
                            ahead);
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
