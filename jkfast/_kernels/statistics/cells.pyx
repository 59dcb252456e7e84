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
from jkfast._kernels.simd cimport jk_block, prefetch

import numpy as np


cdef enum:
    BLOCK = 512  # columns at a time, so that their sums stay in cache
    LEAD = 12  # memory that will miss the cache is asked for this many rows early

cpdef enum Entry:
    MEAN
    TOTAL
    RATIO

cpdef enum Mark:
    FRAGILE_UNIT = 1
    EMPTIES_A_GROUP = 2


ctypedef struct Term:
    double count, weight, y, x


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


cdef inline void add(double *out, const double *values, ptrdiff_t width) noexcept nogil:
    cdef ptrdiff_t j
    for j in range(width):
        out[j] += values[j]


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


@cython.final
cdef class Cells:
    """The rows of one chunk. `y` and `x` are lists of sources, and `codes` is one or None.

    `places` turns a code into a group. `theta` has a row for each group, or is None for zeros.
    `counts` and `weights` are each row's copies and their total weight, or None for ones.
    """

    cdef readonly ptrdiff_t size, length
    cdef ptrdiff_t q, groups, n_blocks
    cdef int kind
    cdef list owners
    cdef jk_block *y
    cdef jk_block *x
    cdef jk_block code
    cdef const int[::1] places
    cdef const double[::1] counts, weights
    cdef const double[:, ::1] theta
    cdef bint weighted, centered, single
    cdef double[2 + 2 * BLOCK] terms
    cdef const char *tops[128]  # where each of a few columns starts
    cdef ptrdiff_t[128] steps

    def __cinit__(self, int kind, ptrdiff_t size, ptrdiff_t groups, y, x, codes,
                  const int[::1] places not None, const double[::1] counts,
                  const double[::1] weights, const double[:, ::1] theta):
        cdef ptrdiff_t b, j, paired = 0
        self.kind, self.size, self.groups, self.places = kind, size, groups, places
        self.counts, self.weights, self.theta = counts, weights, theta
        self.weighted = counts is not None
        self.centered = theta is not None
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
        if (
            paired != self.q * (kind == RATIO)
            or (self.weighted and not counts.shape[0] == weights.shape[0] == size)
            or (self.centered and (theta.shape[0] != groups or theta.shape[1] != self.q))
            or np.min(places) < 0
            or np.max(places) >= groups
        ):
            raise ValueError("the columns, weights and groups do not match")

    def __dealloc__(self):
        free(self.y)

    cdef inline ptrdiff_t group(self, ptrdiff_t i) noexcept nogil:
        """-1 if the row has no label."""
        cdef double code = first_of(&self.code, i) if self.code.columns else 0
        return self.places[<ptrdiff_t> code] if 0 <= code < self.places.shape[0] else -1

    cdef inline ptrdiff_t load(self, ptrdiff_t i, ptrdiff_t first, ptrdiff_t width) noexcept nogil:
        """Put a row's terms for some columns in `terms`. Returns its group, or -1 if absent."""
        cdef ptrdiff_t j, k
        cdef double w = self.weights[i] if self.weighted else 1
        cdef double *y = self.terms + 2
        cdef double *x = y + width
        cdef const double *theta
        if self.y.index != NULL and i + LEAD < self.size:
            for j in range(min(self.n_blocks, 8)):
                prefetch(row_of(self.y + j, i + LEAD))
            if self.code.columns:
                prefetch(row_of(&self.code, i + LEAD))
        elif self.y.index == NULL and self.q <= 64 and i + 8 * LEAD < self.size:
            # The processor follows only a few columns by itself. Each row asks for an eighth.
            for j in range(i % 8, self.length - 2, 8):
                prefetch(self.tops[j] + (i + 8 * LEAD) * self.steps[j])
        if w == 0:
            return -1
        k = self.group(i)
        if k < 0:
            return -1
        self.terms[0] = self.counts[i] if self.weighted else 1
        self.terms[1] = w
        read(y, self.y, i, first, width)
        if self.kind == RATIO:
            read(x, self.x, i, first, width)
        if not self.centered:
            for j in range(width * (1 + (self.kind == RATIO)) if w != 1 else 0):
                y[j] *= w
            return k
        theta = &self.theta[k, first]
        if self.kind == RATIO:
            for j in range(width):
                y[j], x[j] = w * (y[j] - theta[j] * x[j]), w * x[j]
        else:
            for j in range(width):
                y[j] = w * (y[j] - theta[j])
        return k

    cdef inline ptrdiff_t load_single(self, ptrdiff_t i, Term *term) noexcept nogil:
        """As `load`, for one column read in order. Its terms can then stay in registers."""
        cdef double w = self.weights[i] if self.weighted else 1
        cdef ptrdiff_t k = self.group(i) if w != 0 else -1
        cdef double x = first_of(self.x, i) if self.kind == RATIO else 1
        cdef double theta = self.theta[k, 0] if self.centered and k >= 0 else 0
        term.count = self.counts[i] if self.weighted else 1
        term.weight = w
        term.y = w * (first_of(self.y, i) - theta * x)
        term.x = w * x
        return k

    cdef inline void add_single(self, double *sums, Term term) noexcept nogil:
        sums[0] += term.count
        sums[1] += term.weight
        sums[2] += term.y
        if self.kind == RATIO:
            sums[3] += term.x

    cdef inline void add_terms(self, double *sums, const double *terms, ptrdiff_t first,
                               ptrdiff_t width) noexcept nogil:
        """Add the terms of some columns to the sums of all."""
        if width == self.q:
            add(sums, terms, self.length)
            return
        add(sums, terms, 2 * (first == 0))
        add(sums + 2 + first, terms + 2, width)
        add(sums + 2 + self.q + first, terms + 2 + width, width * (self.kind == RATIO))

    def totals(self):
        """Each group's sums, to the last digit."""
        cdef ptrdiff_t i, k, width, used, first = 0, room = min(self.length, 2 + 2 * BLOCK)
        result = np.zeros((self.groups, self.length))
        cdef double[:, ::1] out = result, work = np.empty((self.groups, 2 * room))
        cdef Term term = [0, 0, 0, 0]
        with nogil:
            while first < self.q:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                used = 2 + width * (1 + (self.kind == RATIO))
                memset(&work[0, 0], 0, self.groups * 2 * room * sizeof(double))
                for i in range(self.size):
                    k = self.load_single(i, &term) if self.single else self.load(i, first, width)
                    if k >= 0 and self.single:
                        work[k, 0] += term.count
                        add_exactly(&work[k, 1], &work[k, room + 1], &term.weight, 1)
                        add_exactly(&work[k, 2], &work[k, room + 2], &term.y, 1)
                        add_exactly(&work[k, 3], &work[k, room + 3], &term.x, self.kind == RATIO)
                    elif k >= 0:
                        add_exactly(&work[k, 0], &work[k, room], self.terms, used)
                for k in range(self.groups):
                    self.add_terms(&out[k, 0], &work[k, 0], first, width)
                first += width
        return result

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
                        k = max(self.group(i + LEAD), 0)
                        for j in range(0, min(self.length + 7, 64), 8):
                            prefetch(&out[owner[i + LEAD], k, min(j, self.length - 1)])
                    k = self.load_single(i, &term) if self.single else self.load(i, first, width)
                    if k < 0 or owner[i] < 0:
                        continue
                    if self.single:
                        self.add_single(&out[owner[i], k, 0], term)
                    else:
                        self.add_terms(&out[owner[i], k, 0], self.terms, first, width)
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
                k = self.load_single(i, &term)
                if k >= 0:
                    groups[i] = <int> k
                    self.add_single(&out[i, 0], term)
            while first < self.q and not self.single:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                for i in range(self.size):
                    k = self.load(i, first, width)
                    if k >= 0:
                        groups[i] = <int> k
                        self.add_terms(&out[i, 0], self.terms, first, width)
                first += width
        return result

    cdef inline int deviate(self, double *out, const double *cell, const double *whole,
                            const double *gain, double boost, ptrdiff_t first,
                            ptrdiff_t width) noexcept nogil:
        """One group's deviations when the sums change by gain - boost × cell, and any `Mark`.

        `cell` has some columns only, and the others have all.
        """
        cdef ptrdiff_t j
        cdef int mark = 0
        cdef double left = whole[1] + gain[1] - boost * cell[1]
        cdef bint thin = fabs(left) <= FRAGILE * whole[1] and self.kind != TOTAL
        if thin and fabs(whole[0] + gain[0] - boost * cell[0]) < 1e-6 + 1e-13 * whole[0]:
            memset(out, 0, width * sizeof(double))
            return EMPTIES_A_GROUP
        whole = whole + 2 + first
        gain = gain + 2 + first
        cell = cell + 2
        if self.kind != RATIO:
            left = 1 / left if self.kind == MEAN else 1
            for j in range(width):
                out[j] = (gain[j] - boost * cell[j]) * left
            return FRAGILE_UNIT if thin else 0
        for j in range(width):
            left = whole[self.q + j] + gain[self.q + j] - boost * cell[width + j]
            out[j] = (gain[j] - boost * cell[j]) / left
            if not fabs(left) > FRAGILE * fabs(whole[self.q + j]):
                mark = FRAGILE_UNIT
        return mark

    def moments(self, const ptrdiff_t[::1] bounds not None, const double[::1] copies not None,
                const ptrdiff_t[::1] firsts not None, const double[::1] boosts not None,
                const double[::1] factors not None, const double[:, :, ::1] gains not None,
                const double[:, ::1] whole not None):
        """The deviations' mean in each stratum, and their squares about it, times its factor.

        Also each unit's `Mark`, and the groups that some unit empties. `firsts` divides the units
        into strata. A unit that has no row of a group moves it as all such units of its stratum
        do, so only cells with rows take any work.
        """
        cdef ptrdiff_t h, u, i, k, t, count, width, used, first = 0
        cdef ptrdiff_t strata = boosts.shape[0], room = min(self.length, 2 + 2 * BLOCK)
        cdef int mark
        cdef double units
        if not (
            firsts.shape[0] - 1 == factors.shape[0] == gains.shape[0] == strata
            and firsts[strata] == copies.shape[0] == bounds.shape[0] - 1
            and bounds[copies.shape[0]] == self.size
            and gains.shape[1] == whole.shape[0] == self.groups
            and gains.shape[2] == whole.shape[1] == self.length
        ):
            raise ValueError("the units and strata do not match the rows")
        result = (np.zeros((strata, self.groups, self.q)), np.zeros((self.groups, self.q)),
                  np.zeros(copies.shape[0], np.uint8), np.zeros(self.groups, np.uint8))
        cdef double[:, :, ::1] means = result[0]
        cdef double[:, ::1] squares = result[1], cells = np.zeros((self.groups + 1, room))
        cdef unsigned char[::1] marks = result[2], emptied = result[3]
        cdef double[::1] seen = np.zeros(self.groups)
        cdef int[::1] touched = np.empty(self.groups, np.intc)
        cdef double[BLOCK] change
        with nogil:
            while first < self.q:
                width = min(<ptrdiff_t> BLOCK, self.q - first)
                used = 2 + width * (1 + (self.kind == RATIO))
                for h in range(strata):
                    units = 0
                    for u in range(firsts[h], firsts[h + 1]):
                        count = 0
                        units = units + copies[u]
                        for i in range(bounds[u], bounds[u + 1] if copies[u] else 0):
                            k = self.load(i, first, width)
                            if k >= 0:
                                if cells[k, 0] == 0:
                                    touched[count] = <int> k
                                    count += 1
                                add(&cells[k, 0], self.terms, used)
                        for t in range(count):
                            k = touched[t]
                            mark = self.deviate(change, &cells[k, 0], &whole[k, 0],
                                                &gains[h, k, 0], boosts[h], first, width)
                            marks[u] |= mark
                            emptied[k] |= mark == EMPTIES_A_GROUP
                            join(&means[h, k, first], &squares[k, first], change, seen[k],
                                 copies[u], factors[h], width)
                            seen[k] += copies[u]
                            memset(&cells[k, 0], 0, used * sizeof(double))
                    for k in range(self.groups):
                        if units > seen[k]:
                            self.deviate(change, &cells[self.groups, 0], &whole[k, 0],
                                         &gains[h, k, 0], boosts[h], first, width)
                            join(&means[h, k, first], &squares[k, first], change, seen[k],
                                 units - seen[k], factors[h], width)
                        seen[k] = 0
                first += width
        return result


cdef inline void join(double *mean, double *squares, const double *values, double before,
                      double copies, double factor, ptrdiff_t width) noexcept nogil:
    """Welford's update, for some copies of new values."""
    cdef ptrdiff_t j
    cdef double gap, share = copies / (before + copies), weight = factor * before * share
    for j in range(width):
        gap = values[j] - mean[j]
        mean[j] += share * gap
        squares[j] += weight * gap * gap
