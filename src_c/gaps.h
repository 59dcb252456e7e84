/* Sums of a block's columns less a weight, read where they lie. See `gaps` in vector.h. */

/* One column whose elements are adjacent. */
INLINE void gaps_down(double *out, ptrdiff_t step, const char *column, const double *weight,
                      const double *terms, ptrdiff_t stride, ptrdiff_t m, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8;
    vec sum[JK_GAP_TERMS][2] = {{{0}}};
    ptrdiff_t i = 0;
    for (; i + 2 * JK_LANES <= m; i += 2 * JK_LANES) {
        fetch((size_t)column + (size_t)(i * size + 2048));
        UNROLL for (int half = 0; half < 2; half++) {
            const ptrdiff_t at = i + half * JK_LANES;
            const vec gap = consecutive(column + at * size, is_float32) - load(weight + at);
            UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
                sum[l][half] += gap * load(terms + l * stride + at);
        }
    }
    UNROLL for (int l = 0; l < JK_GAP_TERMS; l++) {
        const pair both = totals(sum[l][0], sum[l][1]);
        double total = both[0] + both[1];
        for (ptrdiff_t k = i; k < m; k++)
            total += (element(column + k * size, is_float32) - weight[k]) * terms[l * stride + k];
        out[l * step] += total;
    }
}

enum { GAP_ROWS = 16, GAP_TILE = 3 };

/* `count` vectors of columns, in m rows whose elements are adjacent. The sums stay in registers. */
INLINE void gaps_tile(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first,
                      ptrdiff_t m, ptrdiff_t j, const double *weight, const double *terms,
                      ptrdiff_t stride, int count, int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8, lead = 2 * GAP_ROWS * block->row_stride;
    vec sum[JK_GAP_TERMS][GAP_TILE] = {{{0}}};
    for (ptrdiff_t i = 0; i < m; i++) {
        const char *at = row_at(block, first + i) + j * size;
        UNROLL for (int c = 0; c < count; c++) {
            const vec gap = consecutive(at + c * JK_LANES * size, is_float32) - weight[i];
            if (c * JK_LANES % 8 == 0) fetch((size_t)at + (size_t)(c * JK_LANES * size + lead));
            UNROLL for (int l = 0; l < JK_GAP_TERMS; l++) sum[l][c] += gap * terms[l * stride + i];
        }
    }
    UNROLL for (int l = 0; l < JK_GAP_TERMS; l++)
        UNROLL for (int c = 0; c < count; c++) {
            double *to = out + l * step + j + c * JK_LANES;
            store(to, load(to) + sum[l][c]);
        }
}

INLINE void gaps_across(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first,
                        ptrdiff_t m, const double *weight, const double *terms, ptrdiff_t stride,
                        int is_float32)
{
    const ptrdiff_t size = is_float32 ? 4 : 8, p = block->columns;
    ptrdiff_t j = 0;
    for (; j + GAP_TILE * JK_LANES <= p; j += GAP_TILE * JK_LANES)
        gaps_tile(out, step, block, first, m, j, weight, terms, stride, GAP_TILE, is_float32);
    for (; j + JK_LANES <= p; j += JK_LANES)
        gaps_tile(out, step, block, first, m, j, weight, terms, stride, 1, is_float32);
    for (; j < p; j++)
        for (ptrdiff_t i = 0; i < m; i++) {
            const double gap = element(row_at(block, first + i) + j * size, is_float32) - weight[i];
            for (int l = 0; l < JK_GAP_TERMS; l++) out[l * step + j] += gap * terms[l * stride + i];
        }
}

INLINE void gaps_as(double *out, ptrdiff_t step, const jk_block *block, ptrdiff_t first,
                    ptrdiff_t m, const double *weight, const double *terms, ptrdiff_t stride,
                    int is_float32)
{
    if (!block->index && block->row_stride == (is_float32 ? 4 : 8)) {
        for (ptrdiff_t j = 0; j < block->columns; j++)
            gaps_down(out + j, step, row_at(block, first) + j * block->column_stride, weight, terms,
                      stride, m, is_float32);
        return;
    }
    for (ptrdiff_t i = 0; i < m; i += GAP_ROWS)
        gaps_across(out, step, block, first + i, least(m - i, GAP_ROWS), weight + i, terms + i,
                    stride, is_float32);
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
