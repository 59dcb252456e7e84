"""The terms ψᵢ = ρ′ᵢ zᵢ and Ψᵢ = ρ″ᵢ zᵢ zᵢᵀ of a model with a linear predictor."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from jkfast._kernels.dense cimport LIGHT
from jkfast._kernels.loss cimport GIVEN, POWER, SQUARED, differentiate
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, clear_padding


cdef inline void multiply(double *values, const double *weight, ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    if values == NULL:
        return
    if weight != NULL:
        # A row of weight zero may lie outside the loss's domain.
        for i in range(m):
            values[i] = values[i] * weight[i] if weight[i] != 0 else 0.0
    clear_padding(values, m)


@cython.final
cdef class Terms:
    """A panel's rows under a loss, with the predictor at the coefficients `origin`.

    z is `whitener @ x`, or x itself. With `step`, ψᵢ is carried linearly that far along z,
    which is how a Newton step from the origin enters every leave-out formula.

    Under the loss GIVEN, the panel's y holds ρ′ and its offset ρ″, and there is no predictor.
    """

    def __cinit__(self, Panel panel not None, loss, const double[::1] origin not None,
                  const double[:, ::1] whitener=None, const double[::1] step=None):
        self.panel, self.size, self.p, self.vector = panel, panel.size, panel.p, panel.vector
        self.loss.kind, self.loss.tuning, self.loss.scale = loss
        self.ahead = self.rho.ahead = &panel.ahead
        self.whitener, self.step = whitener, step
        self.whitened, self.stepped = whitener is not None, step is not None
        if (
            origin.shape[0] != self.p
            or (self.stepped and step.shape[0] != self.p)
            or (self.whitened and not whitener.shape[0] == whitener.shape[1] == self.p)
        ):
            raise ValueError("the coefficients do not match the panel's columns")
        self.space = Workspace(10 + self.p // JK_STRIDE)
        self.widest, self.longest = self.space.column(7), self.space.column(8)
        self.origin = self.space.column(9)
        memcpy(self.origin, &origin[0], self.p * sizeof(double))
        self.origin[self.p] = -1
        self.share = LIGHT
        self.z, self.norm, self.eta = panel.x, self.space.column(0), self.space.column(1)
        self.scratch = self.rho.scratch = self.space.column(2)
        self.spare = self.space.column(6)
        self.rho.first, self.rho.second = self.space.column(3), self.space.column(4)
        memcpy(self.rho.second, panel.ones, JK_PANEL * sizeof(double))

    cdef void want(self, bint value, bint third) noexcept nogil:
        self.rho.value = self.space.column(5) if value else NULL
        self.rho.third = self.space.column(6) if third else NULL

    cdef ptrdiff_t place(self, ptrdiff_t first) noexcept nogil:
        """Load a panel, compute its predictor and its z, and return its number of rows."""
        cdef ptrdiff_t m = self.panel.load(first)
        if self.loss.kind != GIVEN:
            # y follows x in the panel, and has the coefficient -1 under a loss of the residual.
            self.vector.combine(self.eta, self.panel.offset, self.z, self.origin,
                                self.p + (self.loss.kind <= POWER), m, self.ahead)
            clear_padding(self.eta, m)
        if self.whitened:
            self.vector.triangular(self.z, self.norm, &self.whitener[0, 0], self.p, m, self.ahead)
        return m

    cdef void evaluate(self, const double *eta, const double *weight, ptrdiff_t m) noexcept nogil:
        """Fill `rho` at the predictor `eta`, times `weight` unless that is NULL."""
        self.rho.first = self.space.column(3)
        if self.loss.kind == GIVEN:
            memcpy(self.rho.first, self.panel.y, m * sizeof(double))
            memcpy(self.rho.second, self.panel.offset, m * sizeof(double))
        else:
            differentiate(&self.loss, self.vector, eta, self.panel.y, m, &self.rho)
        multiply(self.rho.value, weight, m)
        multiply(self.rho.first, weight, m)
        multiply(self.rho.second, weight, m)
        multiply(self.rho.third, weight, m)

    cdef void watch(self, const double *square, ptrdiff_t m) noexcept nogil:
        """Note the placed rows' |z|², and unless `square` is NULL, their |δ|² = square |z|²."""
        cdef ptrdiff_t i
        cdef const double *norm = self.norm
        cdef double *widest = self.widest
        cdef double *longest = self.longest
        if self.loss.kind == SQUARED:
            return  # One step is exact for least squares, however long it is.
        for i in range(m):
            widest[i] = max(norm[i], widest[i])
        for i in range(m if square != NULL else 0):
            longest[i] = max(square[i] * norm[i], longest[i])

    def extent(self):
        """The longest deviation and z among the rows that were watched, and the largest share."""
        cdef ptrdiff_t i
        cdef double longest = 0, widest = 0
        for i in range(JK_PANEL):
            longest, widest = max(self.longest[i], longest), max(self.widest[i], widest)
        return sqrt(longest), sqrt(widest), self.share

    cdef ptrdiff_t expand(self, ptrdiff_t first, const double *weight) noexcept nogil:
        """Place a panel and evaluate it. `weight` is the panel's `weight` or its `total`."""
        cdef ptrdiff_t i, m = self.place(first)
        cdef const double *second = self.rho.second
        cdef double *along = self.scratch
        if self.panel.weighted:
            self.evaluate(self.eta, weight, m)
        elif self.loss.kind == SQUARED and not self.stepped:
            # Ordinary least squares: ρ′ is the predictor, and ρ″ stays one.
            self.rho.first = self.eta
        else:
            self.evaluate(self.eta, NULL, m)
        cdef double *score = self.rho.first
        if self.stepped:
            self.vector.combine(along, self.panel.zeros, self.z, &self.step[0], self.p, m,
                                self.ahead)
            for i in range(m):
                score[i] += second[i] * along[i]
        return m
