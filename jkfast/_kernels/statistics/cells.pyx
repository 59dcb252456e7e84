"""Means, totals and ratios for each group and column, without indicator columns.

A cell is one group's rows within one unit. Its sums are the count, Σw, then Σw(y - θx) for each
column, and for a ratio then each Σwx. For a mean x is one, and for a total θ is zero.
There may be millions of columns, so rows are read as they lie, and not through a panel.
"""

cimport cython
from libc.math cimport fabs
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport FRAGILE
from jkfast._kernels.panel cimport describe
from jkfast._kernels.simd cimport prefetch

import numpy as np


cdef enum:
    LEAD = 12  # memory that will miss the cache is asked for this many rows early


cdef inline const char *row_of(const jk_block *block, ptrdiff_t i) noexcept nogil:
    return block.data + (i if block.index == NULL else block.index[i]) * block.row_stride


cdef inline double first_of(const jk_block *block, ptrdiff_t i) noexcept nogil:
    cdef float single
    cdef double value
    if block.is_float32:
        memcpy(&single, row_of(block, i), 4)
        return single
    memcpy(&value, row_of(block, i), 8)
    return value


cdef inline void read(double *out, const jk_block *block, ptrdiff_t i, ptrdiff_t first,
                      ptrdiff_t width) noexcept nogil:
    """Some columns of row i, from blocks that stand side by side."""
    cdef ptrdiff_t j, count, step
    cdef const char *at
    cdef float single
    while width:
        count = min(width, block.columns - first)
        step = block.column_stride
        if count > 0:
            at = row_of(block, i) + first * step
            if block.is_float32:
                for j in range(count):
                    memcpy(&single, at + j * step, 4)
                    out[j] = single
            elif step == 8 and count > 3:
                memcpy(out, at, 8 * count)
            else:
                for j in range(count):
                    memcpy(out + j, at + j * step, 8)
            out = out + count
            width = width - count
        first = max(first - block.columns, 0)
        block = block + 1


cdef inline void add_exactly(double *out, double *error, const double *values,
                             ptrdiff_t width) noexcept nogil:
    """Kahan's summation."""
    cdef ptrdiff_t j
    cdef double term, total
    for j in range(width):
        term = values[j] - error[j]
        total = out[j] + term
        error[j] = (total - out[j]) - term
        out[j] = total


cdef inline ptrdiff_t group(Cells cells, ptrdiff_t i) noexcept nogil:
    """-1 if the row has no label."""
    cdef double code = first_of(&cells.code, i) if cells.code.columns else 0
    return cells.places[<ptrdiff_t> code] if 0 <= code < cells.places.shape[0] else -1


cdef inline ptrdiff_t load(Cells cells, ptrdiff_t i, ptrdiff_t first,
                           ptrdiff_t width) noexcept nogil:
    """Put a row's terms for some columns in `terms`. Returns its group, or -1 if absent."""
    cdef ptrdiff_t j, k
    cdef double w = cells.weights[i] if cells.weighted else 1
    cdef double *y = cells.terms + 2
    cdef double *x = y + width
    cdef const double *theta
    if cells.y.index != NULL and i + LEAD < cells.size:
        for j in range(min(cells.n_blocks, 8)):
            prefetch(row_of(cells.y + j, i + LEAD))
        if cells.code.columns:
            prefetch(row_of(&cells.code, i + LEAD))
    elif cells.y.index == NULL and cells.q <= 64 and i + 8 * LEAD < cells.size:
        # The processor follows only a few columns by itself. Each row asks for an eighth.
        for j in range(i % 8, cells.length - 2, 8):
            prefetch(cells.tops[j] + (i + 8 * LEAD) * cells.steps[j])
    if w == 0:
        return -1
    k = group(cells, i)
    if k < 0:
        return -1
    cells.terms[0] = cells.counts[i] if cells.weighted else 1
    cells.terms[1] = w
    read(y, cells.y, i, first, width)
    if cells.kind == RATIO:
        read(x, cells.x, i, first, width)
    if not cells.centered:
        for j in range(width * (1 + (cells.kind == RATIO)) if w != 1 else 0):
            y[j] *= w
        return k
    theta = &cells.theta[k, first]
    if cells.kind == RATIO:
        for j in range(width):
            y[j], x[j] = w * (y[j] - theta[j] * x[j]), w * x[j]
    else:
        for j in range(width):
            y[j] = w * (y[j] - theta[j])
    for j in range(width if cells.refined else 0):
        y[j] -= cells.remainder[k, first + j] * (x[j] if cells.kind == RATIO else w)
    return k


cdef inline ptrdiff_t load_single(Cells cells, ptrdiff_t i, Term *term) noexcept nogil:
    """As `load`, for one column read in order. Its terms can then stay in registers."""
    cdef double w = cells.weights[i] if cells.weighted else 1
    cdef ptrdiff_t k = group(cells, i) if w != 0 else -1
    cdef double x = first_of(cells.x, i) if cells.kind == RATIO else 1
    cdef double theta = cells.theta[k, 0] if cells.centered and k >= 0 else 0
    term.count = cells.counts[i] if cells.weighted else 1
    term.weight = w
    term.y = w * (first_of(cells.y, i) - theta * x)
    term.x = w * x
    return k


cdef inline ptrdiff_t load_either(Cells cells, ptrdiff_t i, Term *term, ptrdiff_t first,
                                  ptrdiff_t width) noexcept nogil:
    return load_single(cells, i, term) if cells.single else load(cells, i, first, width)


cdef inline void add_single(Cells cells, double *sums, Term term) noexcept nogil:
    sums[0] += term.count
    sums[1] += term.weight
    sums[2] += term.y
    if cells.kind == RATIO:
        sums[3] += term.x


cdef inline void add_terms(Cells cells, double *sums, const double *terms, ptrdiff_t first,
                           ptrdiff_t width) noexcept nogil:
    """Add the terms of some columns to the sums of all."""
    if width == cells.q:
        add(sums, terms, cells.length)
        return
    add(sums, terms, 2 * (first == 0))
    add(sums + 2 + first, terms + 2, width)
    add(sums + 2 + cells.q + first, terms + 2 + width, width * (cells.kind == RATIO))


@cython.final
cdef class Cells:
    """The rows of one chunk. `y` and `x` are lists of sources, and `codes` is one or None.

    `places` turns a code into a group. `theta` has a row for each group, or is None for zeros.
    `remainder` is what rounding took from it, or None where that does not matter.
    `counts` and `weights` are each row's copies and their total weight, or None for ones.
    """

    def __cinit__(self, int kind, ptrdiff_t size, ptrdiff_t groups, y, x, codes,
                  const int[::1] places not None, const double[::1] counts,
                  const double[::1] weights, const double[:, ::1] theta,
                  const double[:, ::1] remainder):
        cdef ptrdiff_t b, j, paired = 0
        self.kind, self.size, self.groups, self.places = kind, size, groups, places
        self.counts, self.weights, self.theta = counts, weights, theta
        self.weighted = counts is not None
        self.centered = theta is not None
        self.remainder, self.refined = remainder, remainder is not None
        self.owners = [y, x, codes]
        self.n_blocks = len(y) + len(x)
        self.y = <jk_block *> calloc(self.n_blocks, sizeof(jk_block))
        if self.y == NULL:
            raise MemoryError()
        self.x = self.y + len(y)
        for b, source in enumerate([*y, *x]):
            describe(self.y + b, source, size)
            for j in range(min(self.y[b].columns, max(128 - self.q - paired, 0))):
                self.tops[self.q + paired + j] = self.y[b].data + j * self.y[b].column_stride
                self.steps[self.q + paired + j] = self.y[b].row_stride
            if b < len(y):
                self.q += self.y[b].columns
            else:
                paired += self.y[b].columns
        describe(&self.code, codes, size)
        self.length = 2 + self.q + paired
        self.single = self.q == len(y) == 1 and len(x) <= 1 and self.y.index == NULL
        self.single &= not self.refined
        if (
            (self.refined and np.shape(remainder) != (groups, self.q))
            or paired != self.q * (kind == RATIO)
            or (self.weighted and not counts.shape[0] == weights.shape[0] == size)
            or (self.centered and (theta.shape[0] != groups or theta.shape[1] != self.q))
            or np.min(places) < 0
            or np.max(places) >= groups
        ):
            raise ValueError("the columns, weights and groups do not match")

    def __dealloc__(self):
        free(self.y)

    cdef ptrdiff_t terms_of(self, ptrdiff_t i, ptrdiff_t first, ptrdiff_t width) noexcept nogil:
        """`load`, for other modules."""
        cdef Term term = [0, 0, 0, 0]
        cdef ptrdiff_t k = load_either(self, i, &term, first, width)
        if self.single:
            # One wide copy would stall until the four narrow stores had reached the cache.
            self.terms[0], self.terms[1] = term.count, term.weight
            self.terms[2] = term.y
            if self.kind == RATIO:
                self.terms[3] = term.x
        return k

    def totals(self):
        """Each group's sums, to the last digit."""
        cdef ptrdiff_t i, j, k, width, used, first = 0, room = min(self.length, 2 + 2 * BLOCK)
        result = np.zeros((self.groups, self.length))
        # With few groups, rows take turns among four sets of sums, so that none waits for the last.
        cdef ptrdiff_t turns = 3 if self.groups <= 4 and self.q <= 4 else 0
        cdef double[:, ::1] out = result, work = np.empty((self.groups * (turns + 1), 2 * room))
        cdef Term term = [0, 0, 0, 0]
        with nogil:
            while first < self.q:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                used = 2 + width * (1 + (self.kind == RATIO))
                memset(&work[0, 0], 0, work.shape[0] * 2 * room * sizeof(double))
                for i in range(self.size):
                    k = load_either(self, i, &term, first, width)
                    k += (k >= 0) * (i & turns) * self.groups
                    if k >= 0 and self.single:
                        work[k, 0] += term.count
                        add_exactly(&work[k, 1], &work[k, room + 1], &term.weight, 1)
                        add_exactly(&work[k, 2], &work[k, room + 2], &term.y, 1)
                        add_exactly(&work[k, 3], &work[k, room + 3], &term.x, self.kind == RATIO)
                    elif k >= 0:
                        add_exactly(&work[k, 0], &work[k, room], self.terms, used)
                for i in range(self.groups, work.shape[0]):
                    k = i % self.groups
                    for j in range(used):
                        work[k, room + j] += work[i, room + j]
                    add_exactly(&work[k, 0], &work[k, room], &work[i, 0], used)
                for k in range(self.groups):
                    add_terms(self, &out[k, 0], &work[k, 0], first, width)
                first += width
        return result

    def row_moments(self, const double[:, ::1] totals not None, double surplus,
                    const double[::1] copies, double units):
        """For rows as units, without strata: the deviations' means, and their squares about those.

        It is None if some row is fragile, or the columns are too many. Only totals have a surplus.
        """
        cdef ptrdiff_t i, j, k, q = self.q
        cdef Term term = [0, 0, 0, 0]
        cdef double left, gap, each = 1
        cdef bint counted = copies is not None, sound = True
        cdef const double *y = &term.y if self.single else self.terms + 2
        cdef const double *whole
        cdef double *own
        if np.shape(totals) != (self.groups, self.length) or (counted and len(copies) != self.size):
            raise ValueError("the totals or copies do not match the rows")
        if q > BLOCK:
            return None
        # For each group its rows; and of what they add to a deviation, the first and moments.
        result = np.zeros((self.groups, 1 + 3 * q))
        cdef double[:, ::1] out = result
        with nogil:
            for i in range(self.size):
                k = load_either(self, i, &term, 0, q)
                if k < 0:
                    continue
                each = copies[i] if counted else 1
                own, whole, left = &out[k, 0], &totals[k, 0], -1 - surplus
                if self.kind != TOTAL:
                    left = whole[1] - (term.weight if self.single else self.terms[1])
                    sound &= left > FRAGILE * whole[1]
                    left = -1 / left
                for j in range(q):
                    if self.kind == RATIO:
                        left = whole[2 + q + j] - y[q + j]
                        sound &= fabs(left) > FRAGILE * fabs(whole[2 + q + j])
                        left = -1 / left
                    if own[0] == 0:
                        own[1 + j] = y[j] * left
                    gap = y[j] * left - own[1 + j]
                    own[1 + q + j] += each * gap
                    own[1 + 2 * q + j] += each * gap * gap
                own[0] += each
        count, (start, first, second) = result[:, :1], np.split(result[:, 1:], 3, axis=1)
        if not (sound and units and np.isfinite(second).all()):
            return None
        mean = first / np.maximum(count, 1)
        squares = second - mean * first + count * (1 - count / units) * (start + mean) ** 2
        still = surplus * np.asarray(totals)[:, 2 : 2 + q]
        return still + (start + mean) * count / units, np.maximum(squares, 0)

    def add_to(self, double[:, :, ::1] out not None, const int[::1] owner not None):
        """Add each row's terms to out[owner, group]. A row whose owner is -1 must be absent."""
        cdef ptrdiff_t i, j, k, width, first = 0
        cdef Term term = [0, 0, 0, 0]
        cdef bint large = out.shape[0] * self.groups * self.length > 2**15 and self.q <= BLOCK
        if owner.shape[0] != self.size or out.shape[1] != self.groups or (
            out.shape[2] != self.length or (self.size and np.max(owner) >= out.shape[0])
        ):
            raise ValueError("the sums do not match the rows")
        with nogil:
            while first < self.q:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                for i in range(self.size):
                    if large and i + LEAD < self.size and owner[i + LEAD] >= 0:
                        k = max(group(self, i + LEAD), 0)
                        for j in range(0, min(self.length + 7, 64), 8):
                            prefetch(&out[owner[i + LEAD], k, min(j, self.length - 1)])
                    k = load_either(self, i, &term, first, width)
                    if k < 0 or owner[i] < 0:
                        continue
                    if self.single:
                        add_single(self, &out[owner[i], k, 0], term)
                    else:
                        add_terms(self, &out[owner[i], k, 0], self.terms, first, width)
                first += width

    def each_row(self):
        """Each row's terms, and its group."""
        cdef ptrdiff_t i, k, width, first = 0
        result = np.zeros((self.size, self.length)), np.zeros(self.size, dtype=np.intc)
        cdef double[:, ::1] out = result[0]
        cdef int[::1] groups = result[1]
        cdef Term term = [0, 0, 0, 0]
        with nogil:
            for i in range(self.size if self.single else 0):
                k = load_single(self, i, &term)
                if k >= 0:
                    groups[i] = <int> k
                    add_single(self, &out[i, 0], term)
            while first < self.q and not self.single:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                for i in range(self.size):
                    k = load(self, i, first, width)
                    if k >= 0:
                        groups[i] = <int> k
                        add_terms(self, &out[i, 0], self.terms, first, width)
                first += width
        return result
