"""Shao's step (Λ - Ψᵤ)⁻¹ψᵤ for a linear predictor, in coordinates where Λ is the identity.

A row takes the Sherman-Morrison formula, and a run of rows takes Woodbury's or a small solve. Those
are in dense.pyx.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport LIGHT, dot, sherman_morrison, solve, woodbury
from jkfast._kernels.loss cimport SQUARED
from jkfast._kernels.panel cimport NARROW_RUN, Panel, Workspace
from jkfast._kernels.simd cimport (
    JK_NARROW,
    JK_PANEL,
    JK_STRIDE,
    clear_padding,
    jk_narrow,
    symmetrize,
)
from jkfast._kernels.regression.sums cimport add_segment
from jkfast._kernels.terms cimport Terms

from collections import namedtuple

import numpy as np

# For each run its stratum. For each stratum the factor on its weights, and then s, Λ and Λ⁻¹.
RaisedStrata = namedtuple("RaisedStrata", "stratum boosts scores hessians inverses")


cdef inline ptrdiff_t lengths(Terms terms, bint downdate, ptrdiff_t m, double *length,
                              double *square, unsigned char *fragile) noexcept nogil:
    """What multiplies each z to give its deviation, its square, and the number of fragile rows."""
    return sherman_morrison(terms.vector, terms.rho.first,
                            terms.rho.second if downdate else terms.panel.zeros, terms.norm, m,
                            length, square, fragile, &terms.share)


cdef inline void add_copies(Terms terms, double *first, double *second, ptrdiff_t m, double *total,
                            double *square) noexcept nogil:
    """total += Σ firstᵢ zᵢ and square += Σ secondᵢ zᵢzᵢᵀ over the copies. It spoils both."""
    cdef ptrdiff_t i
    cdef const double *copies = terms.panel.copies
    for i in range(m if terms.panel.weighted else 0):
        first[i] *= copies[i]
        second[i] *= copies[i]
    clear_padding(first, m)
    clear_padding(second, m)
    terms.vector.project(total, terms.z, first, terms.p, m, terms.ahead)
    terms.panel.gram(square, terms.z, second, terms.p, m)


cdef ptrdiff_t add_narrow(Terms terms, double *total, double *square) noexcept nogil:
    """The moments of as many rows as need no panel, and have no large leverage. Returns those."""
    cdef jk_narrow rows
    cdef ptrdiff_t j, k, m, first = 0, p = terms.p
    cdef bint is_plain = terms.loss.kind == SQUARED and terms.whitened and not terms.stepped
    cdef ptrdiff_t plain = terms.panel.as_narrow(&rows) if is_plain else 0
    cdef double[(JK_NARROW + 1) * (JK_NARROW + 1)] sums
    while first < plain:
        m = min(<ptrdiff_t> NARROW_RUN, plain - first)
        memset(sums, 0, sizeof(sums))
        if terms.vector.narrow_steps(sums, &rows, first, m, terms.origin,
                                     &terms.whitener[0, 0]) > LIGHT:
            break
        for j in range(p):
            total[j] += sums[p * (p + 1) + j]
            for k in range(j + 1):
                square[j * p + k] += sums[j * (p + 1) + k]
        first += m
    return first


def row_moments(Terms terms not None, bint downdate, double[::1] sizes=None):
    """Over the rows' deviations δ: their number, Σδ and Σδδᵀ; and the fragile rows, left out.

    `sizes` gets each row's |δ|².
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, m, marked = 0, first = 0, p = terms.p
    cdef double count = 0
    total_array, square_array = np.zeros(p), np.zeros((p, p))
    cdef double[::1] total = total_array
    cdef double[:, ::1] square = square_array
    cdef double *length = terms.spare
    cdef double *factor = terms.scratch
    cdef unsigned char[JK_PANEL] marks
    cdef bint sized = sizes is not None
    if sized and sizes.shape[0] != terms.size:
        raise ValueError("the sizes do not match the rows")
    fragile = []
    memset(marks, 0, JK_PANEL)
    with nogil:
        if downdate and not sized:
            first = add_narrow(terms, &total[0], &square[0, 0])
            count = first
        while first < terms.size:
            m = terms.expand(first, panel.weight)
            marked = lengths(terms, downdate, m, length, factor, marks)
            terms.watch(factor, m)
            for i in range(m if sized else 0):
                sizes[first + i] = factor[i] * terms.norm[i]
            count += panel.total_of(panel.copies, m) if panel.weighted else m
            if marked:
                with gil:
                    for i in range(m):
                        if marks[i]:
                            fragile.append(first + i)
                            count -= panel.copies[i]
                            marks[i] = False
            add_copies(terms, length, factor, m, &total[0], &square[0, 0])
            first += m
        symmetrize(&square[0, 0], p)
    return count, total_array, square_array, fragile


def moments_and_sums(Terms terms not None):
    """The number, Σδ and Σδδᵀ of `row_moments`; Σψ and ΣΨ; and of the leverages, Σh² and Σh|δ|².

    A fragile row is left out of the moments, and shows only in Σh².
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, m, first = 0, p = terms.p
    cdef double leverage, counted, count = 0
    vectors, matrices = np.zeros((2, p)), np.zeros((2, p, p))
    cdef double[:, ::1] totals = vectors
    cdef double[:, :, ::1] squares = matrices
    cdef double *second = terms.rho.second
    cdef double *factor = terms.scratch
    cdef const double *norm = terms.norm
    cdef const double *copies = panel.copies
    cdef unsigned char[JK_PANEL] marks
    # A sum for each place in the panel, so that the loop vectorises.
    cdef double[2][JK_PANEL] sums
    memset(sums, 0, sizeof(sums))
    with nogil:
        while first < terms.size:
            m = terms.expand(first, panel.weight)
            lengths(terms, True, m, terms.spare, factor, marks)
            terms.watch(factor, m)
            for i in range(m):
                leverage = second[i] * norm[i]
                counted = copies[i] * leverage
                sums[0][i] += counted * leverage
                sums[1][i] += counted * factor[i] * norm[i]
            count += panel.total_of(copies, m) if panel.weighted else m
            add_copies(terms, terms.spare, factor, m, &totals[0, 0], &squares[0, 0, 0])
            add_copies(terms, terms.rho.first, second, m, &totals[1, 0], &squares[1, 0, 0])
            first += m
        symmetrize(&squares[0, 0, 0], p)
        symmetrize(&squares[1, 0, 0], p)
        for i in range(1, JK_PANEL):
            sums[0][0] += sums[0][i]
            sums[1][0] += sums[1][i]
    return count, vectors[0], matrices[0], vectors[1], matrices[1], sums[0][0], sums[1][0]


def moments_together(list parts, const unsigned char[::1] downdates not None):
    """As `row_moments`, for the `Terms` of several fits side by side; None if a row is fragile."""
    cdef ptrdiff_t i, j, k, at, m = 0, first = 0, p = sum([own.p for own in parts])
    cdef ptrdiff_t n_parts = len(parts), size = parts[0].size, marked = 0
    cdef double count = 0
    cdef bint weighted = any([(<Terms?> own).panel.weighted for own in parts])
    if downdates.shape[0] != n_parts or any([own.size != size for own in parts]):
        raise ValueError("the fits do not have the same rows")
    result = np.zeros(p), np.zeros((p, p))
    cdef double[::1] total = result[0]
    cdef double[:, ::1] square = result[1]
    cdef Workspace space = Workspace(p + 1)
    cdef double *copies = space.column(p)
    cdef double *column
    cdef const double *z
    cdef const double *length
    cdef unsigned char[JK_PANEL] marks
    cdef size_t[::1] addresses = np.array([<size_t> <void *> own for own in parts], np.uintp)
    cdef void *one = <void *> addresses[0]
    with nogil:
        while first < size and not marked:
            at = 0
            memset(copies, 0, JK_PANEL * sizeof(double))
            for k in range(n_parts):
                one = <void *> addresses[k]
                m = (<Terms> one).expand(first, (<Terms> one).panel.weight)
                marked += lengths(<Terms> one, downdates[k], m, (<Terms> one).spare,
                                  (<Terms> one).scratch, marks)
                length = (<Terms> one).spare
                for j in range((<Terms> one).p):
                    column, z = space.column(at + j), (<Terms> one).z + j * JK_STRIDE
                    for i in range(m):
                        column[i] = z[i] * length[i]
                    clear_padding(column, m)
                at += (<Terms> one).p
                z = (<Terms> one).panel.copies if (<Terms> one).panel.weighted else NULL
                for i in range(m):
                    copies[i] = max(copies[i], 1.0 if z == NULL else z[i])
            count += (<Terms> one).panel.total_of(copies, m)
            (<Terms> one).vector.project(&total[0], space.data, copies, p, m, (<Terms> one).ahead)
            (<Terms> one).vector.gram(&square[0, 0], space.data, copies if weighted else NULL, p, m,
                                      (<Terms> one).ahead)
            first += m
        symmetrize(&square[0, 0], p)
    return None if marked else (count, *result)


def own_changes(Terms terms not None, bint downdate):
    """Each row's predictor; how far leaving that row out moves it; and that deviation's |δ|².

    The last two are zero for a fragile row.
    """
    cdef ptrdiff_t i, m, first = 0
    result = np.empty((3, terms.size))
    cdef double[:, ::1] out = result
    cdef const double *norm = terms.norm
    cdef double *change
    cdef double *square
    cdef unsigned char[JK_PANEL] marks
    with nogil:
        while first < terms.size:
            m = terms.expand(first, terms.panel.weight)
            lengths(terms, downdate, m, terms.spare, terms.scratch, marks)
            memcpy(&out[0, first], terms.eta, m * sizeof(double))
            change, square = &out[1, first], &out[2, first]
            for i in range(m):
                change[i] = terms.spare[i] * norm[i]
                square[i] = terms.scratch[i] * norm[i]
            first += m
    return result


def row_deviations(Terms terms not None, bint downdate, const double[:, ::1] basis not None,
                   const double[::1] base=None, target=None):
    """Each row's deviation times basis.T, its number of copies, and whether it is fragile.

    `base` is added to the deviations. They go into the columns of `target`, if there is one.
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, j, m, first = 0, n = terms.size
    if basis.shape[1] != terms.p:
        raise ValueError("the basis does not match the terms")
    deviations = np.empty((basis.shape[0], n)) if target is None else target
    counts = np.empty(n if panel.weighted else 0)
    marks = np.zeros(n, dtype=bool)
    base = np.zeros(basis.shape[0]) if base is None else base
    cdef double[:, :] out = deviations
    cdef double start
    if not (
        out.shape[0] == base.shape[0] == basis.shape[0] and out.shape[1] == n
        and (n < 2 or out.strides[1] == sizeof(double))
    ):
        raise ValueError("the target does not match the rows")
    cdef double[::1] copies = counts
    cdef unsigned char[::1] fragile = marks.view(np.uint8)
    cdef ptrdiff_t q = basis.shape[0]
    cdef Workspace space = Workspace(q)
    cdef double[JK_PANEL] length
    cdef double *direction
    cdef double *column
    with nogil:
        while first < n:
            m = terms.expand(first, panel.weight)
            lengths(terms, downdate, m, length, terms.scratch, &fragile[first])
            if panel.weighted:
                memcpy(&copies[first], panel.copies, m * sizeof(double))
            memset(space.data, 0, q * JK_STRIDE * sizeof(double))
            terms.vector.product(space.data, terms.z, &basis[0, 0], q, terms.p, m, terms.ahead)
            for j in range(q):
                direction = space.column(j)
                column, start = &out[j, first], base[j]
                for i in range(m):
                    column[i] = start + direction[i] * length[i]
            first += m
    return deviations.T, counts if panel.weighted else None, marks


cdef inline void times_matrix(double *out, const double *matrix, const double *vector,
                              ptrdiff_t p) noexcept nogil:
    cdef ptrdiff_t j
    for j in range(p):
        out[j] = dot(matrix + j * p, vector, p)


cdef inline double bound(const double *lower, ptrdiff_t p) noexcept nogil:
    """At least the largest eigenvalue of a symmetric matrix, from its lower triangle."""
    cdef ptrdiff_t j
    cdef double diagonal = 0, squares = 0
    for j in range(p):
        diagonal = max(diagonal, lower[j * p + j])
        squares += dot(lower + j * p, lower + j * p, j)
    return diagonal + sqrt(2 * squares)


def group_deviations(Terms terms not None, const ptrdiff_t[::1] bounds not None, strata=None):
    """The deviation of each run of rows between two bounds, and whether it is fragile.

    A run of m rows is solved in min(m, p) dimensions. `strata` is a `RaisedStrata`, which has the
    equations with each stratum's weights raised, before any run is taken out.
    """
    cdef ptrdiff_t u, i, j, row, stop, kept, first = 0, m = 0, h = 0
    cdef ptrdiff_t p = terms.p, count = bounds.shape[0] - 1
    if bounds[0] != 0 or bounds[count] != terms.size:
        raise ValueError("the bounds must cover the rows")
    cdef bint small, sound, stratified = strata is not None
    cdef const ptrdiff_t[::1] stratum = None
    cdef const double[::1] factors = None
    cdef const double[:, ::1] scores = None
    cdef const double[:, :, ::1] hessians = None, inverses = None
    if stratified:
        stratum, factors, scores, hessians, inverses = strata
    result = np.zeros((count, p)), np.zeros(count, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    cdef double[:, ::1] work = np.empty((3 if stratified else 2, p * (p + 3)))
    cdef double *matrix = &work[0, 0]
    cdef double *rows = &work[1, 0]
    cdef double *sign = rows + p * p
    cdef double *solved = &work[2, 0] if stratified else rows
    cdef double *deviation
    cdef double entry, score, second, root, factor = 1
    with nogil:
        for u in range(count):
            deviation, row, kept = &out[u, 0], bounds[u], 0
            small = 3 * (bounds[u + 1] - row) <= 2 * p
            if stratified:
                h = stratum[u]
                factor = factors[h]
            if not small:
                memset(matrix, 0, p * p * sizeof(double))
            while row < bounds[u + 1]:
                if row == first + m:
                    first = row
                    m = terms.expand(first, terms.panel.total)
                    terms.watch(NULL, m)
                stop = min(bounds[u + 1], first + m)
                if small:
                    for i in range(row - first, stop - first):
                        score = terms.rho.first[i]
                        second = terms.rho.second[i]
                        root = sqrt(factor * fabs(second))
                        sign[kept] = -1 if second < 0 else 1
                        for j in range(p):
                            entry = terms.z[j * JK_STRIDE + i]
                            deviation[j] += score * entry
                            rows[kept * p + j] = root * entry
                        kept += 1
                else:
                    add_segment(terms, row - first, stop - first, deviation, matrix)
                row = stop

            terms.share = max(terms.share, dot(rows, rows, kept * p) if small else bound(matrix, p))
            if stratified:
                for j in range(p):
                    deviation[j] = factor * deviation[j] - scores[h, j]
            if small and stratified:
                memcpy(matrix, deviation, p * sizeof(double))
                times_matrix(deviation, &inverses[h, 0, 0], matrix, p)
                for i in range(kept):
                    times_matrix(solved + i * p, &inverses[h, 0, 0], rows + i * p, p)
            if small:
                sound = woodbury(deviation, rows, solved, sign, kept, p, matrix)
            else:
                for i in range(p):
                    for j in range(i + 1):
                        entry = hessians[h, i, j] if stratified else i == j
                        matrix[i * p + j] = entry - factor * matrix[i * p + j]
                symmetrize(matrix, p)
                sound = solve(matrix, deviation, rows, p)
            if not sound:
                memset(deviation, 0, p * sizeof(double))
                fragile[u] = True
    return result
