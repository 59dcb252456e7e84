/* Sums of a block's columns less a weight, read where they lie. See `gaps` in vector.h. */

/* Memory delivers at full speed to three or four long streams that are read side by side. */
enum { GAP_ROWS = 4, GAP_TILE = 3, GAP_LEAD = 640 };

/* `count` columns whose elements are adjacent. */
INLINE void gaps_down(double *out, ptrdiff_t step, const char *column, ptrdiff_t apart,
                      const double *weight, const double *terms, ptrdiff_t stride, ptrdiff_t m,
                      int count, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8;
    vec sum[JK_GAP_TERMS][GAP_TILE] = {{{0}}};
    ptrdiff_t i = 0;
    for (; i + 8 <= m; i += 8) {
        UNROLL for (int c = 0; c < count; c++)
            fetch((size_t)column + (size_t)(c * apart + i * size + GAP_LEAD));
        JK_UNROLL(1) for (ptrdiff_t at = i; at < i + 8; at += JK_LANES)
            UNROLL for (int c = 0; c < count; c++) {
                const vec gap =
                    consecutive(column + c * apart + at * size, is_float32) - load(weight + at);
                UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
                    sum[l][c] += gap * load(terms + l * stride + at);
            }
    }
    UNROLL for (int l = 0; l < JK_GAP_TERMS; l++) add_totals(out + l * step, sum[l], count);
    for (; i < m; i++)
        for (int c = 0; c < count; c++) {
            const double gap = element(column + c * apart + i * size, is_float32) - weight[i];
            for (int l = 0; l < JK_GAP_TERMS; l++) out[l * step + c] += gap * terms[l * stride + i];
        }
}

/* `count` vectors of columns, in a few rows whose elements are adjacent. */
INLINE void gaps_tile(double *out, ptrdiff_t step, const char *const *row, ptrdiff_t j,
                      const double *weight, const double *terms, int count, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8;
    vec sum[JK_GAP_TERMS][GAP_TILE];
    UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
        UNROLL for (int c = 0; c < count; c++) sum[l][c] = load(out + l * step + j + c * JK_LANES);
    JK_UNROLL(1) for (int i = 0; i < GAP_ROWS; i++)
        UNROLL for (int c = 0; c < count; c++) {
            const char *at = row[i] + (j + c * JK_LANES) * size;
            const vec gap = consecutive(at, is_float32) - weight[i];
            if (c * JK_LANES % 8 == 0) fetch((size_t)at + GAP_LEAD);
            UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
                sum[l][c] += gap * terms[l * GAP_ROWS + i];
        }
    UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
        UNROLL for (int c = 0; c < count; c++) store(out + l * step + j + c * JK_LANES, sum[l][c]);
}

/* The m rows are cut into GAP_ROWS parts, and each turn takes one row from every part. */
INLINE void gaps_across(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first,
                        ptrdiff_t m, const double *weight, const double *terms, ptrdiff_t stride,
                        int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8, p = block->columns;
    const ptrdiff_t part = (m + GAP_ROWS - 1) / GAP_ROWS;
    for (ptrdiff_t turn = 0; turn < part; turn++) {
        const char *row[GAP_ROWS];
        double base[GAP_ROWS], own[JK_GAP_TERMS * GAP_ROWS];
        UNROLL for (int k = 0; k < GAP_ROWS; k++) {
            /* Past the end, the last row stands in, with terms of zero. */
            const ptrdiff_t wanted = turn + k * part, i = least(wanted, m - 1);
            row[k] = row_at(block, first + i);
            base[k] = weight[i];
            UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
                own[l * GAP_ROWS + k] = wanted < m ? terms[l * stride + i] : 0;
        }
        ptrdiff_t j = 0;
        for (; j + GAP_TILE * JK_LANES <= p; j += GAP_TILE * JK_LANES)
            gaps_tile(out, step, row, j, base, own, GAP_TILE, is_float32);
        for (; j + JK_LANES <= p; j += JK_LANES)
            gaps_tile(out, step, row, j, base, own, 1, is_float32);
        for (; j < p; j++)
            for (int k = 0; k < GAP_ROWS; k++) {
                const double gap = element(row[k] + j * size, is_float32) - base[k];
                for (int l = 0; l < JK_GAP_TERMS; l++)
                    out[l * step + j] += gap * own[l * GAP_ROWS + k];
            }
    }
}

INLINE void gaps_as(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first,
                    ptrdiff_t m, const double *weight, const double *terms, ptrdiff_t stride,
                    int is_float32)
{
    const ptrdiff_t apart = block->column_stride, p = block->columns;
    ptrdiff_t j = 0;
    if (block->index || block->row_stride != (is_float32 ? 4 : 8)) {
        gaps_across(out, step, block, first, m, weight, terms, stride, is_float32);
        return;
    }
    const char *top = row_at(block, first);
    for (; j + GAP_TILE <= p; j += GAP_TILE)
        gaps_down(out + j, step, top + j * apart, apart, weight, terms, stride, m, GAP_TILE,
                  is_float32);
    for (; j < p; j++)
        gaps_down(out + j, step, top + j * apart, apart, weight, terms, stride, m, 1, is_float32);
}

static void gaps(double *out, ptrdiff_t step, const jk_block *source, ptrdiff_t first, ptrdiff_t m,
                 const double *weight, const double *terms, ptrdiff_t stride)
{
    const jk_block block = *source;
    if (block.is_float32)
        gaps_as(out, step, &block, first, m, weight, terms, stride, 1);
    else
        gaps_as(out, step, &block, first, m, weight, terms, stride, 0);
}
