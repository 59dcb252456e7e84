"""The summed score's Taylor polynomial beyond its linear term: forming it, and evaluating it."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.loss cimport Derivatives, Loss, differentiate
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, clear_padding
from jkfast._kernels.terms cimport Terms

import numpy as np


cdef extern from *:
    """
    JK_WIDE static void jk_wide_times(double *, const double *, const double *, ptrdiff_t);
    """


cdef void wide_times "jk_wide_times"(double *out, const double *a, const double *b,
                                     ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(m):
        out[i] = a[i] * b[i]


cdef inline void times(Panel panel, double *out, const double *a, const double *b,
                       ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    if panel.vector.lanes >= 4:
        wide_times(out, a, b, m)
    else:
        for i in range(m):
            out[i] = a[i] * b[i]
    clear_padding(out, m)


def moments(Panel panel not None, ptrdiff_t p, list ranks not None):
    """Σ w z ⊗ … ⊗ z for each of some ranks, from 2 to 4. The panel has z, and then a w for each.

    An entry is zero unless each of its indices is at most the one before.
    """
    cdef ptrdiff_t a, b, k, m, first = 0, count = len(ranks)
    cdef const ptrdiff_t[::1] rank = np.array(ranks, np.intp)
    if panel.p != p + count or not set(ranks) <= {2, 3, 4}:
        raise ValueError("the ranks do not match the panel")
    # Each leading index has a square of its own size, packed into room for the largest.
    cdef const ptrdiff_t[::1] start = np.cumsum([0] + [p ** (r - 2) for r in ranks], dtype=np.intp)
    packed = np.zeros((start[count], p * p))
    cdef double[:, ::1] out = packed
    cdef double[JK_PANEL] once, twice
    cdef const double *weight
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            for k in range(count):
                weight = panel.x + (p + k) * JK_STRIDE
                if rank[k] == 2:
                    panel.gram(&out[start[k], 0], panel.x, weight, p, m)
                for a in range(p if rank[k] > 2 else 0):
                    times(panel, once, weight, panel.x + a * JK_STRIDE, m)
                    if rank[k] == 3:
                        panel.gram(&out[start[k] + a, 0], panel.x, once, a + 1, m)
                    for b in range(a + 1 if rank[k] == 4 else 0):
                        times(panel, twice, once, panel.x + b * JK_STRIDE, m)
                        panel.gram(&out[start[k] + a * p + b, 0], panel.x, twice, b + 1, m)
            first += m
    result = np.zeros((start[count], p, p))
    for k in range(count):
        for a in range(start[k], start[k + 1]):
            m = p if rank[k] == 2 else (a - start[k]) % p + 1
            result[a, :m, :m] = packed[a, : m * m].reshape(m, m)
    return tuple([result[start[k] : start[k + 1]].reshape((p,) * rank[k]) for k in range(count)])


# So many monomials are multiplied by their coefficients at once. They stay in L1 till then.
cpdef enum Monomials:
    TOGETHER = 12


ctypedef struct Evaluation:
    double *total
    double *monomials
    ptrdiff_t waiting
    const double *coefficients


cdef inline void flush(Evaluation *e, Panel panel, ptrdiff_t m) noexcept nogil:
    if e.waiting:
        panel.vector.product(e.total, e.monomials, e.coefficients, panel.p, e.waiting, m,
                             &panel.ahead)
        e.coefficients += panel.p * e.waiting
        e.waiting = 0


cdef void add_monomials(Evaluation *e, Panel panel, const double *lead, ptrdiff_t count,
                        ptrdiff_t m) noexcept nogil:
    """Add the terms in lead × δ[c] for c < count."""
    cdef ptrdiff_t c
    for c in range(count):
        times(panel, e.monomials + e.waiting * JK_STRIDE, lead, panel.x + c * JK_STRIDE, m)
        e.waiting += 1
        if e.waiting == TOGETHER:
            flush(e, panel, m)


@cython.final
cdef class Remainder:
    """s(δ) - s - δ, for the moves δ in a panel of p columns.

    The monomials are in the order of their indices, a ≥ b or a ≥ b ≥ c. Their coefficients come as
    a matrix of p rows for each `TOGETHER` of them. Either set may be empty. `rough` has the rows
    that are not in the polynomial: the least |δ| that can matter, ascending; predictor, y, weight,
    ρ′, ρ″, and z.
    """

    cdef const double[::1] quadratic, cubic
    cdef const double[:, ::1] rough
    cdef Loss loss
    cdef Workspace space
    cdef ptrdiff_t p

    def __cinit__(self, const double[::1] quadratic not None, const double[::1] cubic not None,
                  loss, const double[:, ::1] rough not None):
        cdef ptrdiff_t p = rough.shape[1] - 6
        if p < 1 or (
            quadratic.shape[0] not in (0, p * p * (p + 1) // 2)
            or cubic.shape[0] not in (0, p * p * (p + 1) * (p + 2) // 6)
        ):
            raise ValueError("the polynomial does not match the rough rows' columns")
        self.quadratic, self.cubic, self.rough, self.p = quadratic, cubic, rough, p
        self.loss.kind, self.loss.tuning, self.loss.scale = loss
        self.space = Workspace(p + 7 + TOGETHER)

    cdef double *of_panel(self, Panel panel, ptrdiff_t m) noexcept nogil:
        """For the rows that the panel holds now."""
        cdef ptrdiff_t a, b, i, k, p = self.p
        cdef double *total = self.space.column(0)
        cdef double *along = self.space.column(p)
        cdef double *eta = self.space.column(p + 1)
        cdef double *y = self.space.column(p + 2)
        cdef Evaluation e = [total, self.space.column(p + 7), 0, NULL]
        cdef Derivatives rho = [
            NULL, y + JK_STRIDE, y + 2 * JK_STRIDE, NULL, y + 3 * JK_STRIDE, &panel.ahead
        ]
        cdef const double *row
        memset(total, 0, p * JK_STRIDE * sizeof(double))
        if self.quadratic.shape[0]:
            e.coefficients = &self.quadratic[0]
            for a in range(p):
                add_monomials(&e, panel, panel.x + a * JK_STRIDE, a + 1, m)
            flush(&e, panel, m)
        if self.cubic.shape[0]:
            e.coefficients = &self.cubic[0]
            for a in range(p):
                for b in range(a + 1):
                    times(panel, along, panel.x + a * JK_STRIDE, panel.x + b * JK_STRIDE, m)
                    add_monomials(&e, panel, along, b + 1, m)
            flush(&e, panel, m)
        cdef double longest = longest_row(panel, along, m) if self.rough.shape[0] else 0
        for k in range(self.rough.shape[0]):
            row = &self.rough[k, 0]
            if row[0] > longest:
                break
            panel.vector.combine(along, panel.zeros, panel.x, row + 6, p, m, &panel.ahead)
            for i in range(m):
                eta[i] = row[1] + along[i]
                y[i] = row[2]
            differentiate(&self.loss, panel.vector, eta, y, m, &rho)
            for i in range(m):
                along[i] = row[3] * (rho.first[i] - row[4] - row[5] * along[i])
            panel.vector.product(total, along, row + 6, p, 1, m, &panel.ahead)
        return total

    def at(self, Panel panel not None):
        """For each of a panel's rows."""
        cdef ptrdiff_t j, m, first = 0
        cdef const double *total
        if panel.p != self.p:
            raise ValueError("the polynomial does not match the panel's columns")
        result = np.empty((self.p, panel.size))
        cdef double[:, ::1] out = result
        with nogil:
            while first < panel.size:
                m = panel.load(first)
                total = self.of_panel(panel, m)
                for j in range(self.p):
                    memcpy(&out[j, first], total + j * JK_STRIDE, m * sizeof(double))
                first += m
        return result.T

    def first_turn(self, Terms terms not None, const double[::1] advance not None,
                   const double[:, ::1] root not None, const double[:, ::1] basis not None):
        """One turn of the fixed point for single rows, from their one-step moves δ₁.

        Returns the better moves times basis.T, and for each row |δ₁|², the square of the turn's
        step, the leverage, and |root δ₁|², where root is lower triangular.
        """
        cdef Panel panel = terms.panel
        cdef ptrdiff_t i, j, m, first = 0, p = self.p
        if not terms.p == advance.shape[0] == root.shape[0] == root.shape[1] == basis.shape[1] == p:
            raise ValueError("the polynomial does not match the terms")
        result = np.empty((basis.shape[0], terms.size)), np.empty((4, terms.size))
        cdef double[:, ::1] out = result[0], sizes = result[1]
        cdef Workspace space = Workspace(p + basis.shape[0] + 5)
        cdef double *better = space.column(5)
        cdef double *turned = space.column(5 + p)
        cdef double *length = space.column(0)
        cdef double *moved = space.column(1)
        cdef double *expected = space.column(2)
        cdef double *step = space.column(3)
        cdef double *along = space.column(4)
        cdef const double *norm = terms.norm
        cdef const double *rest
        cdef double *z
        cdef double leverage, gap
        with nogil:
            while first < terms.size:
                m = terms.place(first)
                terms.evaluate(terms.eta, panel.weight if panel.weighted else NULL, m)
                panel.vector.combine(along, panel.zeros, panel.x, &advance[0], p, m, terms.ahead)
                for i in range(m):
                    leverage = terms.rho.second[i] * norm[i]
                    gap = 1 - leverage if leverage < 0.9 else INFINITY
                    length[i] = (terms.rho.first[i] + terms.rho.second[i] * along[i]) / gap
                    moved[i] = terms.eta[i] + length[i] * norm[i]
                    expected[i] = terms.rho.first[i] + leverage * length[i]
                    sizes[0, first + i] = length[i] * length[i] * norm[i]
                    sizes[2, first + i] = fabs(leverage)
                    step[i] = 0
                clear_padding(moved, m)
                terms.evaluate(moved, panel.weight if panel.weighted else NULL, m)
                for i in range(m):
                    expected[i] = terms.rho.first[i] - expected[i]
                for j in range(p):
                    z = panel.x + j * JK_STRIDE
                    times(panel, better + j * JK_STRIDE, z, expected, m)
                    times(panel, z, z, length, m)
                rest = self.of_panel(panel, m)
                for j in range(p):
                    correct(better + j * JK_STRIDE, step, panel.x + j * JK_STRIDE,
                            rest + j * JK_STRIDE, m)
                panel.vector.triangular(panel.x, along, &root[0, 0], p, m, terms.ahead)
                memcpy(&sizes[1, first], step, m * sizeof(double))
                memcpy(&sizes[3, first], along, m * sizeof(double))
                memset(turned, 0, basis.shape[0] * JK_STRIDE * sizeof(double))
                panel.vector.product(turned, better, &basis[0, 0], basis.shape[0], p, m,
                                     terms.ahead)
                for j in range(basis.shape[0]):
                    memcpy(&out[j, first], turned + j * JK_STRIDE, m * sizeof(double))
                first += m
        return result[0].T, result[1]


cdef inline void correct(double *own, double *squares, const double *first, const double *rest,
                         ptrdiff_t m) noexcept nogil:
    """Turn a row's own terms into its better move, and add the square of the step."""
    cdef ptrdiff_t i
    cdef double step
    for i in range(m):
        step = own[i] - rest[i]
        own[i], squares[i] = first[i] + step, squares[i] + step * step


cdef double longest_row(Panel panel, double *squares, ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i, j
    cdef double most = 0
    cdef const double *column
    memset(squares, 0, JK_PANEL * sizeof(double))
    for j in range(panel.p):
        column = panel.x + j * JK_STRIDE
        for i in range(m):
            squares[i] += column[i] * column[i]
    for i in range(m):
        most = squares[i] if squares[i] > most else most
    return sqrt(most)
