"""Sums over the levels of absorbed factors.

Levels are numbered through all the factors. The `major` levels of the largest factor come first,
and are taken out by demeaning. The `minor` levels of the others are solved for.

A slope for each level is one more factor, whose dummies are multiplied by a `load`: the variable
less its mean in the level. The largest factor's own slopes are thus orthogonal to its dummies, and
are major too. The major factors are the `leading` ones.
"""

cimport cython

from jkfast._kernels.panel cimport Panel
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, prefetch, symmetrize

import numpy as np


cdef extern from *:
    """
    JK_WIDE static void jk_wide_scatter(double *, double *, const double *, const double *,
                                        const int **, const double **, ptrdiff_t, ptrdiff_t,
                                        ptrdiff_t);
    """


# Rows in the order of their levels miss the cache, so they are asked for this many rows early.
cdef enum:
    LEAD = 24


cdef void scatter(double *sums, double *row, const double *x, const double *weights,
                  const int **levels, const double **loads, ptrdiff_t factors, ptrdiff_t q,
                  ptrdiff_t m) noexcept nogil:
    """Add each of a panel's rows to the sums of its levels, whose rows are padded to fours."""
    cdef ptrdiff_t i, j, k, c, room = (q + 3) // 4 * 4
    cdef double *total
    cdef double load
    cdef double[4] four
    # All the rows are turned first, since a load that closely follows its stores would stall.
    for j in range(q):
        for i in range(m):
            row[i * room + j] = weights[i] * x[j * JK_STRIDE + i]
    for i in range(m):
        for k in range(factors):
            total = sums + levels[i][k] * room
            load = 1 if loads == NULL else loads[i][k]
            for j in range(0, room, 4):
                for c in range(4):
                    four[c] = total[j + c] + load * row[i * room + j + c]
                for c in range(4):
                    total[j + c] = four[c]


cdef void wide_scatter "jk_wide_scatter"(double *sums, double *row, const double *x,
                                         const double *weights, const int **levels,
                                         const double **loads, ptrdiff_t factors, ptrdiff_t q,
                                         ptrdiff_t m) noexcept nogil:
    scatter(sums, row, x, weights, levels, loads, factors, q, m)


def level_sums(Panel panel not None, ptrdiff_t levels):
    """Σ w [x y] for each level; and over all the rows, Σ w [x y][x y]ᵀ and their number."""
    cdef ptrdiff_t i, m, first = 0, q = panel.p + 1, factors = panel.codes.shape[1]
    result = np.zeros((levels, (q + 3) // 4 * 4)), np.zeros((q, q))
    cdef double[:, ::1] sums = result[0], gram = result[1]
    cdef double[:, ::1] rows = np.zeros((JK_PANEL, sums.shape[1]))
    cdef const int *own[JK_PANEL]
    cdef const double *each[JK_PANEL]
    cdef const double **loads = &each[0] if panel.sloped else NULL
    cdef double count = 0
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            panel.gram(&gram[0, 0], panel.x, panel.total if panel.weighted else NULL, q, m)
            count += panel.total_of(panel.copies, m) if panel.weighted else m
            for i in range(m):
                own[i] = panel.levels_of(first + i)
                prefetch(&sums[own[i][0], 0])
                prefetch(&sums[own[i][0], q - 1])
            for i in range(m if panel.sloped else 0):
                each[i] = panel.loads_of(first + i)
            if panel.vector.lanes >= 4:
                wide_scatter(&sums[0, 0], &rows[0, 0], panel.x, panel.total, own, loads, factors,
                             q, m)
            else:
                scatter(&sums[0, 0], &rows[0, 0], panel.x, panel.total, own, loads, factors, q, m)
            first += m
        symmetrize(&gram[0, 0], q)
    return result[0][:, :q], result[1], count


def center(const int[:] levels not None, const double[:] values not None, const double[::1] weights,
           ptrdiff_t count, double[:] out not None):
    """Each value less its level's weighted mean; zero for a row without weight.

    A value of the level's own is taken off first, so a level that does not vary gets exact zeros.
    """
    cdef ptrdiff_t i, n = levels.shape[0]
    cdef bint weighted = weights is not None
    if values.shape[0] != n or out.shape[0] != n or (weighted and weights.shape[0] != n):
        raise ValueError("the values or weights do not match the levels")
    cdef double[:, ::1] sums = np.zeros((count, 4))
    cdef double *own  # whether the level has been seen, its first value, Σw and Σw (value - that)
    cdef double weight
    with nogil:
        for i in range(n):
            own, weight = &sums[levels[i], 0], weights[i] if weighted else 1
            if weight:
                if not own[0]:
                    own[0], own[1] = 1, values[i]
                own[2] += weight
                own[3] += weight * (values[i] - own[1])
        for i in range(n):
            own, weight = &sums[levels[i], 0], weights[i] if weighted else 1
            out[i] = (values[i] - own[1]) - own[3] / own[2] if weight and own[2] else 0.0


def predict(Panel panel not None, const double[::1] slopes not None,
            const double[::1] effects not None, double[::1] out not None):
    """x @ slopes, plus the effect of each of the row's levels; zero for a row that is absent."""
    cdef ptrdiff_t i, k, m, first = 0, factors = panel.codes.shape[1]
    if slopes.shape[0] != panel.p or out.shape[0] != panel.size:
        raise ValueError("the slopes or the output do not match the panel")
    cdef double[JK_PANEL] along
    cdef const int *own
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            panel.vector.combine(along, panel.zeros, panel.x, &slopes[0], panel.p, m, &panel.ahead)
            for i in range(m):
                own = panel.levels_of(first + i)
                for k in range(factors):
                    along[i] += effects[own[k]]
                out[first + i] = along[i] if panel.total[i] else 0.0
            first += m


def mark_levels(const int[:, ::1] codes not None, const unsigned char[::1] marks not None,
                ptrdiff_t levels):
    """For each level, the bitwise union of its rows' marks."""
    cdef ptrdiff_t i, k
    if marks.shape[0] != codes.shape[0]:
        raise ValueError("the marks do not match the codes")
    result = np.zeros(levels, dtype=np.uint8)
    cdef unsigned char[::1] out = result
    with nogil:
        for i in range(codes.shape[0]):
            for k in range(codes.shape[1]):
                out[codes[i, k]] |= marks[i]
    return result


def lone_rows(const int[:, ::1] codes not None, const double[::1] copies, ptrdiff_t levels):
    """The rows that are alone in some level, or are so once other such rows are gone; or None."""
    cdef ptrdiff_t i, k, level, count, waiting = 0, n = codes.shape[0]
    cdef bint is_counted = copies is not None
    if is_counted and copies.shape[0] != n:
        raise ValueError("the copies do not match the codes")
    # Once a level has one row left, the exclusive or of its rows' numbers is that row.
    cdef ptrdiff_t[:, ::1] tally = np.zeros((levels, 2), dtype=np.intp)
    cdef ptrdiff_t[::1] queue = np.empty(levels, dtype=np.intp)
    with nogil:
        for i in range(n):
            count = 1 if not is_counted or copies[i] == 1 else 2 * (copies[i] > 0)
            for k in range(codes.shape[1] if count else 0):
                tally[codes[i, k], 0] += count
                tally[codes[i, k], 1] ^= i
        for level in range(levels):
            if tally[level, 0] == 1:
                queue[waiting] = level
                waiting += 1
    if not waiting:
        return None
    result = np.zeros(n, dtype=bool)
    cdef unsigned char[::1] lone = result.view(np.uint8)
    with nogil:
        while waiting:
            waiting -= 1
            if tally[queue[waiting], 0] != 1:
                continue
            i = tally[queue[waiting], 1]
            lone[i] = True
            for k in range(codes.shape[1]):
                level = codes[i, k]
                tally[level, 0] -= 1
                tally[level, 1] ^= i
                if tally[level, 0] == 1:
                    queue[waiting] = level
                    waiting += 1
    return result


@cython.final
cdef class Crossing:
    """For each major level, the share of its weight that lies in each minor level.

    `order` and `bounds` sort the rows by the largest factor. `order`, `weights` and `loads` may be
    None. A major slope has shares in the same minor levels as its own level has.
    """

    def __cinit__(self, const int[:, ::1] codes not None, const ptrdiff_t[::1] order,
                  const ptrdiff_t[::1] bounds not None, const double[::1] weights,
                  ptrdiff_t minor, ptrdiff_t leading, const double[:, ::1] loads):
        cdef ptrdiff_t f, e, k, row, level, count = 0, size = bounds.shape[0] - 1
        cdef ptrdiff_t major = leading * size
        cdef double weight, total, own, load
        self.codes, self.order, self.bounds, self.weights = codes, order, bounds, weights
        self.ordered = order is not None
        self.weighted = weights is not None
        self.loads, self.sloped = loads, loads is not None
        self.major, self.minor, self.leading = major, minor, leading
        if (
            bounds[size] != codes.shape[0]
            or (self.weighted and weights.shape[0] != codes.shape[0])
            or (self.sloped and loads.shape[0] != codes.shape[0])
            or (self.sloped and loads.shape[1] != codes.shape[1])
        ):
            raise ValueError("the bounds, weights or loads do not match the codes")
        room = leading * min(codes.shape[0] * (codes.shape[1] - leading), size * minor) + 1
        self.totals, self.starts = np.zeros(major + minor), np.zeros(major + 1, dtype=np.intp)
        self.levels, self.shares = np.empty(room, dtype=np.intc), np.empty(room)
        cdef ptrdiff_t[::1] place = np.full(minor, -1, dtype=np.intp)
        with nogil:
            for f in range(major):
                total = 0
                for e in range(bounds[f % size], bounds[f % size + 1]):
                    if self.ordered and e + LEAD < codes.shape[0]:
                        prefetch(&codes[order[e + LEAD], 0])
                        if self.weighted:
                            prefetch(&weights[order[e + LEAD]])
                        if self.sloped:
                            prefetch(&loads[order[e + LEAD], 0])
                    row = order[e] if self.ordered else e
                    weight = weights[row] if self.weighted else 1
                    own = 1 if f < size else loads[row, 1]
                    total += weight * own * own
                    for k in range(leading, codes.shape[1] if weight else 0):
                        level, load = codes[row, k] - major, self.load(row, k)
                        if f < size:
                            self.totals[major + level] += weight * load * load
                        if place[level] < self.starts[f]:
                            place[level], self.shares[count] = count, 0
                            self.levels[count] = <int> level
                            count += 1
                        self.shares[place[level]] += weight * own * load
                self.totals[f], self.starts[f + 1] = total, count
                for e in range(self.starts[f], count if total else 0):
                    self.shares[e] /= total

    cdef double load(self, ptrdiff_t row, ptrdiff_t k) noexcept nogil:
        return self.loads[row, k] if self.sloped else 1

    def weights_of_levels(self):
        return np.asarray(self.totals)

    def table(self):
        """The shares as a sparse matrix of major by minor levels: its data, indices and bounds."""
        count = self.starts[self.major]
        return (np.asarray(self.shares[:count]), np.asarray(self.levels[:count]),
                np.asarray(self.starts))

    def minor_products(self, bint demeaned):
        """The cross products of the minor levels' dummies."""
        cdef ptrdiff_t f, a, b, row, count, factors = self.codes.shape[1]
        cdef double weight
        cdef double *line
        cdef const double *shares
        cdef const int *levels
        cdef bint consecutive
        result = np.zeros((self.minor, self.minor))
        cdef double[:, ::1] out = result
        with nogil:
            for a in range(self.minor):
                out[a, a] = self.totals[self.major + a]
            # Levels of one factor have no row in common.
            for row in range(self.codes.shape[0] if factors > self.leading + 1 else 0):
                weight = self.weights[row] if self.weighted else 1
                for a in range(self.leading, factors if weight else 0):
                    line = &out[self.codes[row, a] - self.major, 0]
                    for b in range(self.leading, factors):
                        line[self.codes[row, b] - self.major] += (
                            weight * (a != b) * self.load(row, a) * self.load(row, b)
                        )
            for f in range(self.major if demeaned else 0):
                count = self.starts[f + 1] - self.starts[f]
                shares, levels = &self.shares[self.starts[f]], &self.levels[self.starts[f]]
                consecutive = is_consecutive(levels, count)
                for a in range(count):
                    line, weight = &out[levels[a], 0], self.totals[f] * shares[a]
                    if consecutive:
                        line += levels[0]
                        for b in range(count):
                            line[b] -= weight * shares[b]
                    else:
                        for b in range(count):
                            line[levels[b]] -= weight * shares[b]
        return result

    def minor_leverages(self, const double[:, ::1] inverse not None):
        """dᵀ inverse d for each row that has weight, where d is its demeaned minor dummies."""
        cdef ptrdiff_t f, e, a, b, h, k, row, factors = self.codes.shape[1], major = self.major
        cdef ptrdiff_t leading = self.leading, size = major // leading, twin = self.starts[size]
        cdef double entry, inner
        cdef double[2][2] common
        cdef const double *line
        if not inverse.shape[0] == inverse.shape[1] == self.minor:
            raise ValueError("the inverse does not match the levels")
        result = np.zeros(self.codes.shape[0])
        cdef double[::1] out = result
        cdef double[:, ::1] pulled = np.zeros((leading, self.minor + 1))
        with nogil:
            for f in range(size):
                common[0][0] = common[0][1] = common[1][0] = common[1][1] = 0
                for h in range(leading):
                    for a in range(self.starts[f], self.starts[f + 1]):
                        line, entry = &inverse[self.levels[a], 0], 0
                        for b in range(self.starts[f], self.starts[f + 1]):
                            entry += line[self.levels[b]] * self.shares[h * twin + b]
                        pulled[h, self.levels[a]] = entry
                        for k in range(leading):
                            common[h][k] += entry * self.shares[k * twin + a]
                for e in range(self.bounds[f], self.bounds[f + 1]):
                    row = self.order[e] if self.ordered else e
                    if self.weighted and not self.weights[row]:
                        continue
                    entry = 0
                    for h in range(leading):
                        for k in range(leading):
                            entry += common[h][k] * self.load(row, h) * self.load(row, k)
                    for a in range(leading, factors):
                        line, inner = &inverse[self.codes[row, a] - major, 0], 0
                        for h in range(leading):
                            inner -= 2 * self.load(row, h) * pulled[h, self.codes[row, a] - major]
                        for b in range(leading, factors):
                            inner += self.load(row, b) * line[self.codes[row, b] - major]
                        entry += self.load(row, a) * inner
                    out[row] = entry
        return result
