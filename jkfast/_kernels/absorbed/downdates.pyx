"""The exact downdate of a least-squares fit with absorbed effects, for units of any overlap.

Let zᵢ be row i's whitened regressors, beside its minor dummies less their means in its major level.
Their cross products are T = diag(I, S). A unit takes the share κᵢ of each row's weight, and

    U = Σ κᵢwᵢ zᵢzᵢᵀ + Σ m mᵀ / r        m = Σ κᵢwᵢ zᵢ, and r the weight left, for each major level

where the second sum allows for each level's new mean. If the level has a slope, it has a like term
for its new slope, about that mean.

Conjugate gradients solve (T - U) δ = ψ on
the unit's own rows and the levels that they touch, with T⁻¹ to precondition. An effect that loses
all its rows makes T - U singular, but ψ has no part in that direction, so the iteration ignores it.
"""

cimport cython
from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport FRAGILE
from jkfast._kernels.absorbed.effects cimport Crossing, is_consecutive
from jkfast._kernels.simd cimport current

import numpy as np


cdef extern from *:
    """
    JK_WIDE static int jk_wide_solve(void *, double);
    """

cdef enum:
    MOST_TURNS = 400


# What a cell's slope needs: its loads' mean and one over their sum of squares in the rows that are
# left, or zero if those do not determine it; and room for sums.
ctypedef struct Line:
    double mean
    double spill
    double sum


# One unit, and room to solve it. A vector has p entries and then one for each touched level.
ctypedef struct Unit:
    ptrdiff_t p, factors, minor, rows, cells, touched, stride
    ptrdiff_t twin  # from a major level's shares to its slope's; zero if it has none
    bint sloped  # whether the major levels have slopes
    bint blurred  # whether what it leaves of some such slope is real, but lost in rounding
    const double *z  # column j starts at z + j * stride
    const double *inverse
    const double *shares
    const int *levels
    double *taken  # κw, for each row
    double *along  # for each row
    int *cell  # for each row
    int *own  # for each row and minor factor, its level's place in a vector
    double *loads  # for each row and minor factor; NULL unless some are slopes
    double *trend  # for each row, its load on the major slope
    Line *lines  # for each cell, if it has a slope
    int *place  # of each minor level in a vector, or -1
    int *listed  # the touched levels
    bint consecutive
    ptrdiff_t *span  # for each cell, where its level's shares start and stop
    double *spill  # for each cell, 1 / r; or zero if the unit takes its level whole
    double *sums  # for each cell
    double *offsets  # for each cell
    bint *plain  # for each cell, whether its levels are consecutive in a vector
    double *solution
    double *residual
    double *eased
    double *direction
    double *pushed
    double *product
    double length  # of the solution, squared and in T's metric


cdef inline double dot(const double *a, const double *b, ptrdiff_t n) noexcept nogil:
    """With four sums, so that it vectorises."""
    cdef ptrdiff_t i, k
    cdef double[4] sums = [0, 0, 0, 0]
    for i in range(0, n - 3, 4):
        for k in range(4):
            sums[k] += a[i + k] * b[i + k]
    for i in range(n - n % 4, n):
        sums[0] += a[i] * b[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline double shared(Unit *u, ptrdiff_t c, const double *shares,
                          const double *vector) noexcept nogil:
    """A cell's shares times a vector."""
    cdef ptrdiff_t e = u.span[2 * c]
    cdef double entry = 0
    if u.plain[c]:
        return dot(shares + e, vector + u.place[u.levels[e]], u.span[2 * c + 1] - e)
    for e in range(u.span[2 * c], u.span[2 * c + 1]):
        entry += shares[e] * vector[u.place[u.levels[e]]]
    return entry


cdef inline void unshare(Unit *u, ptrdiff_t c, const double *shares, double total,
                         double *out) noexcept nogil:
    """out -= total times a cell's shares."""
    cdef ptrdiff_t j, e = u.span[2 * c]
    if u.plain[c]:
        out += u.place[u.levels[e]]
        shares += e
        for j in range(u.span[2 * c + 1] - e):
            out[j] -= total * shares[j]
    else:
        for e in range(u.span[2 * c], u.span[2 * c + 1]):
            out[u.place[u.levels[e]]] -= total * shares[e]


cdef inline void predict(Unit *u, const double *vector) noexcept nogil:
    """along = zᵢ · vector."""
    cdef ptrdiff_t i, j, c
    cdef double entry
    cdef double *along = u.along
    cdef const double *column
    for c in range(u.cells):
        u.offsets[c] = shared(u, c, u.shares, vector)
    for i in range(u.rows):
        entry = -u.offsets[u.cell[i]]
        for j in range(i * u.factors, (i + 1) * u.factors):
            entry += vector[u.own[j]] if u.loads == NULL else vector[u.own[j]] * u.loads[j]
        along[i] = entry
    if u.sloped:
        for c in range(u.cells):
            u.offsets[c] = shared(u, c, u.shares + u.twin, vector)
        for i in range(u.rows):
            along[i] -= u.offsets[u.cell[i]] * u.trend[i]
    for j in range(u.p):
        column = u.z + j * u.stride
        entry = vector[j]
        for i in range(u.rows):
            along[i] += entry * column[i]


cdef inline void spread(Unit *u) noexcept nogil:
    """Add to `along` the change in the fit of each row's major level."""
    cdef ptrdiff_t i, c
    cdef Line *line
    memset(u.sums, 0, u.cells * sizeof(double))
    for i in range(u.rows):
        u.sums[u.cell[i]] += u.taken[i] * u.along[i]
    if u.sloped:
        for c in range(u.cells):
            u.lines[c].sum = 0
        for i in range(u.rows):
            line = u.lines + u.cell[i]
            line.sum += u.taken[i] * u.along[i] * (u.trend[i] - line.mean)
        for i in range(u.rows):
            line = u.lines + u.cell[i]
            u.along[i] += line.sum * line.spill * (u.trend[i] - line.mean)
    for i in range(u.rows):
        u.along[i] += u.sums[u.cell[i]] * u.spill[u.cell[i]]


cdef inline void pull(Unit *u, double *out, bint nested) noexcept nogil:
    """out = U vector, where `along` has zᵢ · vector. It leaves there what multiplies each zᵢ."""
    cdef ptrdiff_t i, j, c
    cdef double *along = u.along
    if not nested:
        spread(u)
    for i in range(u.rows):
        along[i] *= u.taken[i]
    for j in range(u.p):
        out[j] = dot(along, u.z + j * u.stride, u.rows)
    memset(out + u.p, 0, (u.touched + 1) * sizeof(double))
    for i in range(u.rows):
        for j in range(i * u.factors, (i + 1) * u.factors):
            out[u.own[j]] += along[i] if u.loads == NULL else along[i] * u.loads[j]
    # Over a level that leaves whole, demeaned values add to zero.
    if nested:
        return
    memset(u.sums, 0, u.cells * sizeof(double))
    for i in range(u.rows):
        u.sums[u.cell[i]] += along[i]
    for c in range(u.cells):
        unshare(u, c, u.shares, u.sums[c], out)
    if u.sloped:
        memset(u.sums, 0, u.cells * sizeof(double))
        for i in range(u.rows):
            u.sums[u.cell[i]] += along[i] * u.trend[i]
        for c in range(u.cells):
            unshare(u, c, u.shares + u.twin, u.sums[c], out)


cdef inline double ease(Unit *u) noexcept nogil:
    """eased = T⁻¹ residual, on the touched levels. Returns their product."""
    cdef ptrdiff_t a, b
    cdef const double *line
    cdef const double *part = u.residual + u.p
    cdef double entry
    memcpy(u.eased, u.residual, u.p * sizeof(double))
    for a in range(u.touched):
        line = u.inverse + u.listed[a] * u.minor
        if u.consecutive:
            entry = dot(line + u.listed[0], part, u.touched)
        else:
            entry = 0
            for b in range(u.touched):
                entry += line[u.listed[b]] * part[b]
        u.eased[u.p + a] = entry
    return dot(u.residual, u.eased, u.p + u.touched)


cdef inline bint is_nested(const Unit *u) noexcept nogil:
    cdef ptrdiff_t c
    for c in range(u.cells):
        if u.spill[c]:
            return False
    return True


cdef bint solve(Unit *u, double floor) noexcept nogil:
    """Solve for the right side in `residual`, to 1e-10 of it or to `floor`. False if it cannot."""
    cdef ptrdiff_t _, j, size = u.p + u.touched
    cdef double before, plain, curve, step, square = ease(u)
    cdef double enough = max(1e-20 * square, floor * floor)
    cdef bint nested = is_nested(u)
    memset(u.solution, 0, (size + 1) * sizeof(double))
    memcpy(u.direction, u.eased, size * sizeof(double))
    memcpy(u.pushed, u.residual, size * sizeof(double))  # T direction
    u.direction[size], u.length = 0, 0
    for _ in range(MOST_TURNS):
        if square <= enough:
            return True
        predict(u, u.direction)
        pull(u, u.product, nested)
        for j in range(size):
            u.product[j] = u.pushed[j] - u.product[j]
        plain, curve = dot(u.direction, u.pushed, size), dot(u.direction, u.product, size)
        if not curve > 1e-2 * FRAGILE * plain:
            # What is left lies along a lost direction. That is harmless if it is only rounding.
            return square <= 1e4 * enough
        step = square / curve
        before = square
        u.length += step * (2 * dot(u.solution, u.pushed, size) + step * plain)
        for j in range(size):
            u.solution[j] += step * u.direction[j]
            u.residual[j] -= step * u.product[j]
        square = ease(u)
        step = square / before
        for j in range(size):
            u.direction[j] = u.eased[j] + step * u.direction[j]
            u.pushed[j] = u.residual[j] + step * u.pushed[j]
    return False


cdef bint wide_solve "jk_wide_solve"(void *u, double floor) noexcept nogil:
    return solve(<Unit *> u, floor)


@cython.final
cdef class Downdates:
    """Some units' rows, unit after unit, and the means to solve for each.

    `rows` has their positions, `z[j]` their whitened regressor j, and `taken` κw.
    `inverse` is a generalised inverse of S, and `reach` at least its largest eigenvalue.
    """

    cdef Unit u
    cdef Crossing crossing
    cdef const ptrdiff_t[::1] rows, bounds
    cdef const double[:, ::1] z, inverse
    cdef const double[::1] taken, norm
    cdef double[:, ::1] by_row, vectors
    cdef double[::1] loads, lines
    cdef int[::1] cell, own, place, listed, cell_of, major_of, plain
    cdef ptrdiff_t[::1] span
    cdef double reach
    cdef bint wide

    def __cinit__(self, Crossing crossing not None, const double[:, ::1] inverse not None,
                  double reach, const ptrdiff_t[::1] rows not None,
                  const ptrdiff_t[::1] bounds not None, const double[:, ::1] z not None,
                  const double[::1] norm not None, const double[::1] taken not None):
        cdef Unit *u = &self.u
        if not (
            rows.shape[0] == z.shape[1] == norm.shape[0] == taken.shape[0]
            == bounds[bounds.shape[0] - 1]
            and inverse.shape[0] == inverse.shape[1] == crossing.minor
        ):
            raise ValueError("the rows do not match")
        self.crossing, self.inverse, self.reach, self.rows = crossing, inverse, reach, rows
        self.bounds, self.z, self.norm, self.taken = bounds, z, norm, taken
        self.wide = current().lanes >= 4
        u.p = z.shape[0]
        u.factors = crossing.codes.shape[1] - crossing.leading
        u.minor = crossing.minor
        u.stride = z.shape[1]
        most = np.diff(bounds).max(initial=0) + 1
        self.by_row = np.empty((6, most))
        self.vectors = np.zeros((7, u.p + u.minor + 1))
        self.cell, self.major_of, self.plain = np.empty((3, most), dtype=np.intc)
        self.own, self.span = np.empty(most * u.factors + 1, np.intc), np.empty(2 * most, np.intp)
        self.place, self.listed = np.full((2, u.minor + 1), -1, dtype=np.intc)
        self.cell_of = np.zeros(crossing.major, dtype=np.intc)  # one more than the cell
        self.loads = np.empty(most * u.factors * crossing.sloped + 1)
        self.lines = np.empty(3 * most * (crossing.leading - 1) + 1)
        u.loads = &self.loads[0] if crossing.sloped else NULL
        u.lines, u.trend = <Line *> &self.lines[0], &self.by_row[5, 0]
        u.sloped = crossing.leading == 2
        u.twin = crossing.starts[crossing.major // 2] * u.sloped
        u.inverse = &inverse[0, 0] if u.minor else NULL
        u.shares, u.levels = &crossing.shares[0], &crossing.levels[0]
        u.taken, u.along, u.spill = &self.by_row[0, 0], &self.by_row[1, 0], &self.by_row[2, 0]
        u.sums, u.offsets = &self.by_row[3, 0], &self.by_row[4, 0]
        u.cell, u.own, u.span = &self.cell[0], &self.own[0], &self.span[0]
        u.place, u.listed, u.plain = &self.place[0], &self.listed[0], <bint *> &self.plain[0]
        u.solution, u.residual = &self.vectors[0, 0], &self.vectors[1, 0]
        u.eased, u.direction = &self.vectors[2, 0], &self.vectors[3, 0]
        u.pushed, u.product = &self.vectors[4, 0], &self.vectors[5, 0]

    cdef double enter(self, ptrdiff_t unit) noexcept nogil:
        """Lay out one unit. Returns a bound on its leverage in any direction that it must keep."""
        cdef Unit *u = &self.u
        cdef ptrdiff_t i, j, c, e, f, first = self.bounds[unit], major = self.crossing.major
        cdef ptrdiff_t leading = self.crossing.leading
        cdef const int *codes
        cdef double total, load, bound = 0, largest = 0, heaviest = 0
        for c in range(u.cells):
            self.cell_of[self.major_of[c]] = 0
        for j in range(u.touched):
            u.place[u.listed[j]] = -1
        u.rows = self.bounds[unit + 1] - first
        u.cells = 0
        u.touched = 0
        u.z = &self.z[0, first]
        for i in range(u.rows):
            f = self.crossing.codes[self.rows[first + i], 0]
            u.taken[i] = self.taken[first + i]
            if not self.cell_of[f]:
                self.major_of[u.cells] = <int> f
                u.sums[u.cells] = u.offsets[u.cells] = 0
                u.cells += 1
                self.cell_of[f] = <int> u.cells
            u.cell[i] = self.cell_of[f] - 1
            u.sums[u.cell[i]] += u.taken[i]
            # The bound counts only what leaves. Weight added to other rows cannot make up for it.
            u.offsets[u.cell[i]] += max(u.taken[i], 0)
            bound += max(u.taken[i], 0) * self.norm[first + i]
        for c in range(u.cells):
            f = self.major_of[c]
            total = self.crossing.totals[f]
            u.spill[c] = 1 / (total - u.sums[c]) if total - u.sums[c] > 1e-11 * total else 0
            largest = max(largest, u.offsets[c] / total if u.spill[c] else 0)
            u.span[2 * c], u.span[2 * c + 1] = self.crossing.starts[f], self.crossing.starts[f + 1]
            if u.touched < u.minor:
                for e in range(u.span[2 * c], u.span[2 * c + 1]):
                    if u.place[u.levels[e]] < 0:
                        u.place[u.levels[e]], u.listed[u.touched] = 0, u.levels[e]
                        u.touched += 1
        # If the levels are numbered in order wherever that is cheap, most loops need no look-ups.
        if 8 * u.touched >= u.minor:
            e = 0
            for j in range(u.minor):
                if u.place[j] >= 0:
                    u.listed[e] = <int> j
                    e += 1
        for j in range(u.touched):
            u.place[u.listed[j]] = <int> (u.p + j)
        u.consecutive = is_consecutive(u.listed, u.touched)
        for c in range(u.cells):
            e = u.span[2 * c + 1] - u.span[2 * c]
            u.plain[c] = (e and (u.consecutive or 8 * u.touched >= u.minor)
                          and is_consecutive(u.levels + u.span[2 * c], e))
        memset(u.product, 0, (u.p + u.touched + 1) * sizeof(double))
        for i in range(u.rows):
            codes = &self.crossing.codes[self.rows[first + i], 0]
            for j in range(u.factors):
                # A row without weight has levels that are not listed, and gets a spare place.
                e = u.place[codes[j + leading] - major] if u.taken[i] else u.p + u.touched
                u.own[i * u.factors + j] = <int> e
                load = 1
                if u.loads != NULL:
                    load = self.crossing.loads[self.rows[first + i], j + leading]
                    u.loads[i * u.factors + j] = load
                u.product[e] += max(u.taken[i], 0) * load * load
                heaviest = max(heaviest, u.product[e])
        if u.sloped:
            largest += self.enter_lines(first)
        return bound + largest + self.reach * u.factors * heaviest

    cdef double enter_lines(self, ptrdiff_t first) noexcept nogil:
        """Lay out the cells' slopes. Returns the largest share that leaves of one that stays."""
        cdef Unit *u = &self.u
        cdef ptrdiff_t i, c
        cdef double squares, left, lean, largest = 0
        cdef Line *line
        u.blurred = False
        memset(u.lines, 0, u.cells * sizeof(Line))
        for i in range(u.rows):
            line = u.lines + u.cell[i]
            u.trend[i] = self.crossing.loads[self.rows[first + i], 1]
            line.mean -= u.taken[i] * u.trend[i]
            line.spill += u.taken[i] * u.trend[i] * u.trend[i]
            line.sum += max(u.taken[i], 0) * u.trend[i] * u.trend[i]
        for c in range(u.cells):
            line = u.lines + c
            squares = self.crossing.totals[self.crossing.major // 2 + self.major_of[c]]
            lean = line.mean * line.mean * u.spill[c]
            line.mean *= u.spill[c]
            left = squares - line.spill - lean
            # The rounding of the weight that is left shows in `lean`.
            lean *= self.crossing.totals[self.major_of[c]] * u.spill[c]
            line.spill = 1 / left if u.spill[c] and left > 1e-8 * (squares + lean) else 0
            if u.spill[c] and not line.spill:
                u.blurred |= self.rest_varies(c)
            if u.spill[c] and squares:
                largest = max(largest, line.sum / squares)
        return largest

    cdef bint rest_varies(self, ptrdiff_t c) noexcept nogil:
        """Whether the rows that stay in a cell's level differ, as when an outlier leaves."""
        cdef Unit *u = &self.u
        cdef ptrdiff_t e, row, f = self.major_of[c]
        cdef double weight, far = 0, mean = u.lines[c].mean, total = self.crossing.totals[f]
        cdef double squares = self.crossing.totals[self.crossing.major // 2 + f]
        cdef double rounding = 1e-13 * sqrt(fabs(squares * total)) * u.spill[c]
        for e in range(self.crossing.bounds[f], self.crossing.bounds[f + 1] if squares else 0):
            row = self.crossing.order[e] if self.crossing.ordered else e
            weight = self.crossing.weights[row] if self.crossing.weighted else 1
            far += weight * (fabs(self.crossing.loads[row, 1] - mean) > rounding)
        for e in range(u.rows if far else 0):
            far -= u.taken[e] * (u.cell[e] == c and fabs(u.trend[e] - mean) > rounding)
        return fabs(far) > 1e-11 * total

    cdef bint run(self, double floor) noexcept nogil:
        if self.u.blurred:
            return False
        return wide_solve(&self.u, floor) if self.wide else solve(&self.u, floor)

    cdef bint solve_for(self, const double *contrast) noexcept nogil:
        """Solve for a right side that has no part in the effects. False if a slope is lost."""
        cdef Unit *u = &self.u
        memcpy(u.residual, contrast, u.p * sizeof(double))
        memset(u.residual + u.p, 0, u.touched * sizeof(double))
        return self.run(0) and u.length * FRAGILE * FRAGILE <= dot(contrast, contrast, u.p)

    def moves(self, const double[::1] residuals not None, double floor):
        """Each unit's move of the slopes; whether it is fragile; and the longest whole move.

        `residuals` has the fitted values less the responses.
        """
        cdef Unit *u = &self.u
        cdef ptrdiff_t unit, count = self.bounds.shape[0] - 1
        if residuals.shape[0] != self.rows.shape[0]:
            raise ValueError("the residuals do not match the rows")
        result = np.zeros((count, u.p)), np.zeros(count, dtype=bool)
        cdef double[:, ::1] out = result[0]
        cdef unsigned char[::1] fragile = result[1].view(np.uint8)
        # If any slope is lost, an arbitrary mixture of them has no solution.
        cdef const double[::1] mixture = np.sqrt(np.arange(2, u.p + 2)) % 1 + 0.5
        cdef double longest = 0
        with nogil:
            for unit in range(count):
                if self.enter(unit) > 0.9 and not self.solve_for(&mixture[0]):
                    fragile[unit] = True
                    continue
                memcpy(u.along, &residuals[self.bounds[unit]], u.rows * sizeof(double))
                pull(u, u.residual, is_nested(u))
                fragile[unit] = not self.run(floor)
                if not fragile[unit]:
                    memcpy(&out[unit, 0], u.solution, u.p * sizeof(double))
                    longest = max(longest, u.length)
        return *result, sqrt(longest)

    cdef bint mark_unreached(self, const double *probe, double *out) noexcept nogil:
        """NaN for the rows that the rest of the sample does not determine. False if it cannot tell.

        Solving (T - U) x = (T - U) v gives back all of v but its part in the lost directions.
        """
        cdef Unit *u = &self.u
        cdef ptrdiff_t i, j, size = u.p + u.touched
        cdef double *v = &self.vectors[6, 0]
        cdef double largest = 0
        for j in range(size):
            # Each level's entry is scaled so that all weigh alike in T's metric.
            largest = 1 if j < u.p else u.inverse[u.listed[j - u.p] * (u.minor + 1)]
            u.residual[j] = probe[j] / sqrt(largest) if largest > 0 else 0
        ease(u)
        memcpy(v, u.eased, size * sizeof(double))
        v[size], largest = 0, 0
        predict(u, v)
        for i in range(u.rows):
            largest = max(largest, fabs(u.along[i]))
        pull(u, u.product, False)
        for j in range(size):
            u.residual[j] -= u.product[j]
        if not self.run(1e-11):
            return False
        for j in range(size):
            v[j] -= u.solution[j]
        predict(u, v)
        spread(u)
        for i in range(u.rows):
            if fabs(u.along[i]) > 1e-6 * largest:
                out[i] = NAN
        return True

    def residuals_without(self, const double[::1] residuals not None, double floor):
        """Each row's residual from the fit without its unit, or NaN if that fit gives it none."""
        cdef Unit *u = &self.u
        cdef ptrdiff_t unit, i, first
        cdef Line *line
        cdef bint may_lose, sound
        if residuals.shape[0] != self.rows.shape[0]:
            raise ValueError("the residuals do not match the rows")
        result = np.empty(self.rows.shape[0] + 1)
        cdef double[::1] out = result
        cdef const double[::1] probe = np.random.default_rng(0).uniform(1, 2, u.p + u.minor)
        with nogil:
            for unit in range(self.bounds.shape[0] - 1):
                may_lose, first = self.enter(unit) > 0.9, self.bounds[unit]
                memcpy(u.along, &residuals[first], u.rows * sizeof(double))
                pull(u, u.residual, False)
                sound = self.run(floor)
                predict(u, u.solution)
                for i in range(u.rows):
                    u.along[i] += residuals[first + i]
                spread(u)
                memcpy(&out[first], u.along, u.rows * sizeof(double))
                if sound and may_lose:
                    sound = self.mark_unreached(&probe[0], &out[first])
                for i in range(u.rows):
                    line = u.lines + u.cell[i] * u.sloped
                    # A level whose slope is lost is still known where its other rows lie.
                    if not (sound and u.spill[u.cell[i]]) or (
                        u.sloped and not line.spill and fabs(u.trend[i] - line.mean) > 1e-9
                    ):
                        out[first + i] = NAN
        return result[: self.rows.shape[0]]

    def influences(self, const double[::1] contrast not None):
        """The q for which each unit's move along a contrast is Σ κw q × residual; NaN if lost."""
        cdef Unit *u = &self.u
        cdef ptrdiff_t unit
        if contrast.shape[0] != u.p:
            raise ValueError("the contrast does not match the regressors")
        result = np.full(self.rows.shape[0] + 1, np.nan)
        cdef double[::1] out = result
        with nogil:
            for unit in range(self.bounds.shape[0] - 1):
                self.enter(unit)
                if self.solve_for(&contrast[0]):
                    predict(u, u.solution)
                    spread(u)
                    memcpy(&out[self.bounds[unit]], u.along, u.rows * sizeof(double))
        return result[: self.rows.shape[0]]

    def products(self, const double[:, ::1] columns not None):
        """What each unit takes from the cross products of some columns, once the effects are out.

        There must be no regressors. The columns are demeaned already, and have norms of about one.
        The second array marks the units that could not be solved.
        """
        cdef Unit *u = &self.u
        cdef ptrdiff_t unit, j, k, first, q = columns.shape[0], count = self.bounds.shape[0] - 1
        cdef bint nested
        if u.p or columns.shape[1] != self.rows.shape[0]:
            raise ValueError("the columns do not match the rows")
        result = np.zeros((count, q, q)), np.zeros(count, dtype=bool)
        cdef double[:, :, ::1] out = result[0]
        cdef unsigned char[::1] fragile = result[1].view(np.uint8)
        cdef double[:, ::1] sides = np.empty((q, u.minor + 1))
        with nogil:
            for unit in range(count):
                self.enter(unit)
                first, nested = self.bounds[unit], is_nested(u)
                for j in range(q):
                    memcpy(u.along, &columns[j, first], u.rows * sizeof(double))
                    pull(u, u.residual, nested)
                    for k in range(j + 1):
                        out[unit, j, k] = dot(u.along, &columns[k, first], u.rows)
                    memcpy(&sides[j, 0], u.residual, u.touched * sizeof(double))
                    fragile[unit] |= not self.run(1e-13)
                    for k in range(j + 1):
                        out[unit, j, k] += dot(u.solution, &sides[k, 0], u.touched)
                        out[unit, k, j] = out[unit, j, k]
        return result

    def add_spread(self, const double[::1] residuals not None, double floor,
                   const unsigned char[::1] counted not None, double[:, ::1] out not None):
        """Add bbᵀ to `out` for each unit that counts, where b is T times its whole move.

        Returns what that move adds to the predictor of each of the unit's own rows.
        """
        cdef Unit *u = &self.u
        cdef ptrdiff_t unit, i, j, k, first
        cdef double *line
        cdef double *b = u.product
        if not (
            residuals.shape[0] == self.rows.shape[0]
            and counted.shape[0] == self.bounds.shape[0] - 1
            and out.shape[0] == out.shape[1] == u.p + u.minor
        ):
            raise ValueError("the arrays do not match the units")
        result = np.zeros(self.rows.shape[0])
        cdef double[::1] own = result
        with nogil:
            for unit in range(counted.shape[0]):
                if not counted[unit]:
                    continue
                self.enter(unit)
                first = self.bounds[unit]
                memcpy(u.along, &residuals[first], u.rows * sizeof(double))
                pull(u, u.residual, is_nested(u))
                self.run(floor)
                predict(u, u.solution)
                for i in range(u.rows):
                    own[first + i] = u.along[i]
                    u.along[i] += residuals[first + i]
                pull(u, b, is_nested(u))
                for j in range(u.p + u.touched):
                    line = &out[j if j < u.p else u.p + u.listed[j - u.p], 0]
                    for k in range(u.p):
                        line[k] += b[j] * b[k]
                    for k in range(u.touched):
                        line[u.p + u.listed[k]] += b[j] * b[u.p + k]
        return result
