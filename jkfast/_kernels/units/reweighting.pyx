"""How sums over rows change under each of many sets of weights."""

from libc.string cimport memcpy, memset

from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport (
    JK_GAP_TERMS,
    JK_PANEL,
    JK_STRIDE,
    clear_padding,
    jk_block,
    prefetch,
)

import numpy as np

# With more terms than this, a matrix product is faster than one projection for each.
cdef enum:
    FEW_TERMS = 12
    RUN = 768  # rows of one column that are read in one go
    LONG_RUN = 3072  # the same, where there are no groups' sums to share the cache with
    FOUR = 4  # the columns, and the terms, that `spread` takes at once


cdef extern from * nogil:
    """
    JK_WIDE static void jk_wide_spread(double *, const char **, const ptrdiff_t *, const double *,
                                       const double *, const int *, ptrdiff_t);

    /* Compilers do not find this vector operation by themselves. */
    static inline void add_four(double *sums, double factor, const double *terms)
    {
    #if JK_VECTORS
        double JK_VECTOR(32) total, term;
        memcpy(&total, sums, sizeof total);
        memcpy(&term, terms, sizeof term);
        total += factor * term;
        memcpy(sums, &total, sizeof total);
    #else
        for (int k = 0; k < 4; k++) sums[k] += factor * terms[k];
    #endif
    }
    """
    void add_four(double *sums, double factor, const double *terms)


def changes(Panel panel not None, const double[:, ::1] terms not None, const int[::1] places,
            ptrdiff_t groups):
    """Σᵢ (Wᵢᵣ - wᵢ) / wᵢ termsᵢ for each r, in each group if rows have `places`.

    The panel's first column is w, and its others are W - w. The result is (R, groups, terms).
    """
    if terms.shape[0] != panel.size or panel.p < 2 or (
        places is not None and (
            places.shape[0] != panel.size or np.min(places) < 0 or np.max(places) >= groups
        )
    ):
        raise ValueError("the terms do not match the weights")
    found = None
    if places is None and terms.shape[1] <= JK_GAP_TERMS and is_in_place(panel):
        found = in_place(panel, terms).T[:, None]
    elif terms.shape[1] <= FOUR and is_plain(panel):
        found = by_group(panel, terms, np.zeros(panel.size, np.intc) if places is None else places,
                         groups)
    # An absent row may hold NaN, which only a panel blanks.
    if found is not None and np.isfinite(found).all():
        return found
    if places is None and terms.shape[1] > FEW_TERMS:
        return by_product(panel, terms)[:, None]
    return by_term(panel, terms, places, groups).transpose(2, 0, 1)


cdef inline void invert(double *out, const double *weight, ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(m):
        out[i] = 1 / weight[i] if weight[i] != 0 else 0.0


cdef void read_weights(Panel panel, double *weight, double *inverse, ptrdiff_t first,
                       ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i = 0
    while i < m:
        panel.read(weight + i, panel.blocks, first + i, min(<ptrdiff_t> JK_PANEL, m - i))
        i += JK_PANEL
    invert(inverse, weight, m)


cdef bint is_in_place(Panel panel) noexcept:
    """Whether the replicates' blocks, which follow the weights', can be read without packing."""
    cdef ptrdiff_t b, size
    cdef const jk_block *block
    for b in range(1, panel.n_blocks):
        block = panel.blocks + b
        size = 4 if block.is_float32 else 8
        if not (block.row_stride == size and block.index == NULL or block.column_stride == size):
            return False
    return True


cdef in_place(Panel panel, const double[:, ::1] terms):
    cdef ptrdiff_t b, i, j, m, r, first = 0, count = panel.p - 1, length = terms.shape[1]
    result = np.zeros((JK_GAP_TERMS, count))
    cdef double[:, ::1] out = result, work = np.zeros((JK_GAP_TERMS + 2, LONG_RUN + JK_STRIDE))
    cdef double *weight = &work[JK_GAP_TERMS, 0]
    cdef double *inverse = &work[JK_GAP_TERMS + 1, 0]
    with nogil:
        while first < panel.size:
            m, r = min(<ptrdiff_t> LONG_RUN, panel.size - first), 0
            read_weights(panel, weight, inverse, first, m)
            for j in range(length):
                for i in range(m):
                    work[j, i] = terms[first + i, j] * inverse[i]
            for b in range(1, panel.n_blocks):
                panel.vector.gaps(&out[0, r], count, panel.blocks + b, first, m, weight,
                                  &work[0, 0], work.shape[1])
                r += panel.blocks[b].columns
            first += m
    return result[:length]


cdef bint is_plain(Panel panel) noexcept:
    """Whether the replicates' blocks are float64, and read in order."""
    cdef ptrdiff_t b
    for b in range(1, panel.n_blocks):
        if panel.blocks[b].is_float32 or panel.blocks[b].index != NULL:
            return False
    return True


cdef inline void spread(double *sums, const char **columns, const ptrdiff_t *strides,
                        const double *weight, const double *terms, const int *places,
                        ptrdiff_t m) noexcept nogil:
    """Add each row's gaps in four columns, times its four terms, to its group's sums."""
    cdef ptrdiff_t i, c
    cdef double value, base
    cdef double *own
    cdef const char *at[FOUR]
    memcpy(at, columns, sizeof(at))
    for i in range(m):
        prefetch(columns[i % FOUR] + (i + 128) * strides[i % FOUR])
        own = sums + places[i] * FOUR * FOUR
        base = weight[i]
        for c in range(FOUR):
            memcpy(&value, at[c], sizeof(double))
            add_four(own + c * FOUR, value - base, terms + i * FOUR)
            at[c] += strides[c]


cdef void wide_spread "jk_wide_spread"(double *sums, const char **columns, const ptrdiff_t *strides,
                                       const double *weight, const double *terms,
                                       const int *places, ptrdiff_t m) noexcept nogil:
    spread(sums, columns, strides, weight, terms, places, m)


cdef by_group(Panel panel, const double[:, ::1] terms, const int[::1] places, ptrdiff_t groups):
    cdef ptrdiff_t b, c, i, j, m, r, first = 0, count = panel.p - 1, length = terms.shape[1]
    result = np.zeros(((count + FOUR - 1) // FOUR, groups, FOUR, FOUR))
    cdef double[:, :, :, ::1] out = result
    cdef double[:, ::1] work = np.zeros((2, RUN + JK_STRIDE)), scaled = np.zeros((RUN, FOUR))
    cdef const char *columns[FOUR]
    cdef ptrdiff_t[FOUR] strides
    cdef const jk_block *block
    with nogil:
        while first < panel.size:
            m, r = min(<ptrdiff_t> RUN, panel.size - first), 0
            read_weights(panel, &work[0, 0], &work[1, 0], first, m)
            for i in range(m):
                for j in range(length):
                    scaled[i, j] = terms[first + i, j] * work[1, i]
            for b in range(1, panel.n_blocks):
                block = panel.blocks + b
                for j in range(block.columns):
                    # The last column is repeated, so that there are always four.
                    for c in range(r % FOUR, FOUR):
                        strides[c] = block.row_stride
                        columns[c] = block.data + j * block.column_stride + first * strides[c]
                    r += 1
                    if r % FOUR == 0 or r == count:
                        (wide_spread if panel.vector.lanes >= 4 else spread)(
                            &out[(r - 1) // FOUR, 0, 0, 0], columns, strides, &work[0, 0],
                            &scaled[0, 0], &places[first], m)
            first += m
    return result.transpose(0, 2, 1, 3).reshape(-1, groups, FOUR)[:count, :, :length]


cdef by_term(Panel panel, const double[:, ::1] terms, const int[::1] places, ptrdiff_t groups):
    cdef ptrdiff_t i, j, r, m, first = 0, count = panel.p - 1, length = terms.shape[1]
    cdef bint grouped = places is not None
    result = np.zeros((groups, length, count))
    cdef double[:, :, ::1] out = result
    cdef double[::1] row = np.empty(count)
    cdef Workspace space = Workspace(2)
    cdef double *inverse = space.column(0)
    cdef double *value = space.column(1)
    cdef const double *gaps = panel.x + JK_STRIDE
    cdef double *sums
    cdef double term
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            invert(inverse, panel.x, m)
            for j in range(0 if grouped else length):
                for i in range(m):
                    value[i] = terms[first + i, j] * inverse[i]
                clear_padding(value, m)
                panel.vector.project(&out[0, j, 0], gaps, value, count, m, &panel.ahead)
            for i in range(m if grouped else 0):
                for r in range(count):
                    row[r] = gaps[r * JK_STRIDE + i]
                for j in range(length):
                    term, sums = terms[first + i, j] * inverse[i], &out[places[first + i], j, 0]
                    for r in range(count):
                        sums[r] += term * row[r]
            first += m
    return result


cdef by_product(Panel panel, const double[:, ::1] terms):
    """The weights' panel serves as the matrix, and each row's terms as one column of a panel."""
    cdef ptrdiff_t i, j, s, m, width, first = 0, count = panel.p - 1, length = terms.shape[1]
    cdef ptrdiff_t strips = (length + JK_PANEL - 1) // JK_PANEL
    result = np.zeros((strips, count, JK_STRIDE))
    cdef double[:, :, ::1] out = result
    cdef Workspace space = Workspace(JK_STRIDE + 1)
    cdef double *inverse = space.column(JK_STRIDE)
    cdef double *column
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            invert(inverse, panel.x, m)
            memset(space.column(m), 0, (JK_STRIDE - m) * JK_STRIDE * sizeof(double))
            for s in range(strips):
                width = min(<ptrdiff_t> JK_PANEL, length - s * JK_PANEL)
                for i in range(m):
                    column = space.column(i)
                    for j in range(width):
                        column[j] = terms[first + i, s * JK_PANEL + j] * inverse[i]
                    clear_padding(column, width)
                panel.vector.product(&out[s, 0, 0], space.data, panel.x + JK_STRIDE, count,
                                     JK_STRIDE, width, &panel.ahead)
            first += m
    return np.hstack(result[:, :, :JK_PANEL])[:, :length]
