"""Each loss ρ and its derivatives in the linear predictor, a panel at a time.

For a loss of the residual, `eta` is the fitted value less the response, and `y` is unused.
"""

from libc.math cimport INFINITY, NAN, erfc, exp, expm1, fabs, log, log1p, sqrt

from jkfast._kernels.simd cimport clear_padding, jk_ahead


cdef extern from *:
    """
    JK_WIDE static void jk_wide_dispatch(const void *, const jk_vector *, const double *,
                                         const double *, ptrdiff_t, void *);
    """

# Within this many scales of zero a power is replaced by a parabola, so that ρ″ stays finite.
cdef double POWER_FLOOR = 1e-13
cdef double ROOT_HALF = sqrt(0.5), ROOT_TWO_PI = sqrt(2 * 3.141592653589793)


cdef inline void fill(double *out, double value, ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    if out != NULL:
        for i in range(m):
            out[i] = value


cdef void huber(double kink, const double *u, ptrdiff_t m, Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double clipped
    for i in range(m):
        clipped = kink if u[i] > kink else u[i]
        out.first[i] = -kink if clipped < -kink else clipped
    for i in range(m):
        out.second[i] = 1.0 if fabs(u[i]) <= kink else 0.0
    if out.value != NULL:
        for i in range(m):
            out.value[i] = out.first[i] * (u[i] - 0.5 * out.first[i])
    fill(out.third, 0, m)


cdef inline double squared_share(double u, double inverse) noexcept nogil:
    cdef double share = (u * inverse) * (u * inverse)
    return 1.0 if share > 1 else share


cdef void bisquare(double reach, const double *u, ptrdiff_t m, Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double t, inverse = 1 / reach
    for i in range(m):
        t = squared_share(u[i], inverse)
        out.first[i] = u[i] * (1 - t) * (1 - t)
        out.second[i] = (1 - t) * (1 - 5 * t)
    if out.value != NULL:
        for i in range(m):
            t = squared_share(u[i], inverse)
            out.value[i] = reach * reach / 6 * t * (3 - t * (3 - t))
    if out.third != NULL:
        for i in range(m):
            t = squared_share(u[i], inverse)
            out.third[i] = u[i] * inverse * inverse * (20 * t - 12) if t < 1 else 0.0


cdef void power(const Loss *loss, const jk_vector *vector, const double *u, ptrdiff_t m,
                Derivatives out) noexcept nogil:
    """scale² |u / scale|^p / p."""
    cdef ptrdiff_t i
    cdef double p = loss.tuning, floor = POWER_FLOOR * loss.scale, inverse = 1 / loss.scale
    cdef double *ratio = out.scratch  # ρ′ / u
    for i in range(m):
        ratio[i] = (floor if fabs(u[i]) < floor else fabs(u[i])) * inverse
    clear_padding(ratio, m)
    vector.log(ratio, ratio, m, out.ahead)
    for i in range(m):
        ratio[i] *= p - 2
    vector.exp(ratio, ratio, m, out.ahead)
    for i in range(m):
        out.first[i] = u[i] * ratio[i]
        out.second[i] = ratio[i] * (1.0 if fabs(u[i]) < floor else p - 1)
    if out.value != NULL:
        for i in range(m):
            out.value[i] = u[i] * out.first[i] / p
    if out.third != NULL:
        for i in range(m):
            out.third[i] = 0.0 if fabs(u[i]) < floor else out.second[i] * (p - 2) / u[i]


cdef void logit(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                Derivatives out) noexcept nogil:
    """In terms of exp(-|eta|), which cannot overflow and keeps the small tail accurate."""
    cdef ptrdiff_t i
    cdef double large, small, side
    cdef double *tail = out.scratch
    for i in range(m):
        tail[i] = -fabs(eta[i])
    clear_padding(tail, m)
    vector.exp(tail, tail, m, out.ahead)
    for i in range(m):
        large = 1 / (1 + tail[i])
        small = tail[i] * large
        side = 1.0 if eta[i] > 0 else 0.0
        out.first[i] = (side - y[i]) + (1 - 2 * side) * small
        out.second[i] = small * large
    if out.third != NULL:
        for i in range(m):
            out.third[i] = out.second[i] * (1 - tail[i]) / (1 + tail[i])
            out.third[i] *= -1.0 if eta[i] > 0 else 1.0
    if out.value != NULL:
        for i in range(m):
            tail[i] += 1
        vector.log(tail, tail, m, out.ahead)
        for i in range(m):
            out.value[i] = tail[i] + ((1.0 if eta[i] > 0 else 0.0) - y[i]) * eta[i]


cdef inline void add_probit_tail(double t, double share, double sign, ptrdiff_t i,
                                 Derivatives out) noexcept nogil:
    """Add share * -log Φ(t), where t = sign * eta."""
    cdef int depth
    cdef double mills, gap, second, tail = 0  # φ/Φ, and t + φ/Φ
    if t > -8:
        tail = 0.5 * erfc(fabs(t) * ROOT_HALF)
        mills = exp(-0.5 * t * t) / (ROOT_TWO_PI * (1 - tail if t > 0 else tail))
        gap = t + mills
    else:
        # There the sum cancels and Φ soon underflows. Twenty levels of Laplace's continued
        # fraction give full precision.
        gap = 0
        for depth in range(20, 0, -1):
            gap = depth / (gap - t)
        mills = gap - t
    second = mills * gap
    out.first[i] -= share * sign * mills
    out.second[i] += share * second
    if out.third != NULL:
        out.third[i] += share * sign * (mills * (1 - second) - second * gap)
    if out.value != NULL and t > 0:
        out.value[i] -= share * log1p(-tail)
    elif out.value != NULL:
        out.value[i] += share * (0.5 * t * t + log(ROOT_TWO_PI * mills))


cdef void probit(const double *eta, const double *y, ptrdiff_t m, Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    fill(out.value, 0, m)
    fill(out.first, 0, m)
    fill(out.second, 0, m)
    fill(out.third, 0, m)
    for i in range(m):
        if y[i] != 0:
            add_probit_tail(eta[i], y[i], 1, i, out)
        if y[i] != 1:
            add_probit_tail(-eta[i], 1 - y[i], -1, i, out)


cdef void cloglog(const double *eta, const double *y, ptrdiff_t m, Derivatives out) noexcept nogil:
    """(1 - y) u - y log(1 - exp(-u)), where u = exp(eta)."""
    cdef ptrdiff_t i
    cdef double u, a, rest, slope  # a = u / expm1(u); rest = 1 - u - a; slope = da / d eta
    for i in range(m):
        u = exp(300 if eta[i] > 300 else eta[i])
        if u < 0.01:
            # The difference cancels; its series errs by u^8 / 1209600.
            rest = -u / 2 - u * u * (1. / 12 - u * u * (1. / 720 - u * u / 30240))
            a = 1 - u - rest
        else:
            a = u / expm1(u)
            rest = 1 - u - a
        slope = a * rest
        out.first[i] = (1 - y[i]) * u - y[i] * a
        out.second[i] = (1 - y[i]) * u - y[i] * slope
        if out.third != NULL:
            out.third[i] = (1 - y[i]) * u - y[i] * (slope * rest - a * (u + slope))
        if out.value != NULL:
            out.value[i] = (1 - y[i]) * u - y[i] * (eta[i] if u < 1e-17 else log(-expm1(-u)))


cdef inline void bounded_exp(const jk_vector *vector, double *out, const double *eta, double sign,
                             ptrdiff_t m, jk_ahead *ahead) noexcept nogil:
    """exp(sign * eta), capped where sums of its square could overflow. No fit lies out there."""
    cdef ptrdiff_t i
    for i in range(m):
        out[i] = 300 if sign * eta[i] > 300 else sign * eta[i]
    clear_padding(out, m)
    vector.exp(out, out, m, ahead)


cdef void poisson(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                  Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double *mean = out.second
    bounded_exp(vector, mean, eta, 1, m, out.ahead)
    for i in range(m):
        out.first[i] = mean[i] - y[i]
    if out.value != NULL:
        for i in range(m):
            out.value[i] = mean[i] - y[i] * eta[i]
    if out.third != NULL:
        for i in range(m):
            out.third[i] = mean[i]


cdef void gamma_log(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                    Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double *ratio = out.second
    bounded_exp(vector, ratio, eta, -1, m, out.ahead)
    for i in range(m):
        ratio[i] *= y[i]
        out.first[i] = 1 - ratio[i]
    if out.value != NULL:
        for i in range(m):
            out.value[i] = ratio[i] + eta[i]
    if out.third != NULL:
        for i in range(m):
            out.third[i] = -ratio[i]


cdef void gamma_inverse(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                        Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double mean
    for i in range(m):
        # A predictor outside the domain makes the sums infinite, and the solver steps back.
        mean = 1 / eta[i] if eta[i] > 0 else INFINITY
        out.first[i] = y[i] - mean
        out.second[i] = mean * mean
    if out.value != NULL:
        vector.log(out.value, eta, m, out.ahead)
        for i in range(m):
            out.value[i] = y[i] * eta[i] - out.value[i]
    if out.third != NULL:
        for i in range(m):
            out.third[i] = -2 * out.second[i] / eta[i]


cdef void gaussian_log(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                       Derivatives out) noexcept nogil:
    cdef ptrdiff_t i
    cdef double *mean = out.scratch
    bounded_exp(vector, mean, eta, 1, m, out.ahead)
    for i in range(m):
        out.first[i] = mean[i] * (mean[i] - y[i])
        out.second[i] = mean[i] * (2 * mean[i] - y[i])
    if out.value != NULL:
        for i in range(m):
            out.value[i] = 0.5 * (mean[i] - y[i]) * (mean[i] - y[i])
    if out.third != NULL:
        for i in range(m):
            out.third[i] = mean[i] * (4 * mean[i] - y[i])


cdef inline double positive(double value) noexcept nogil:
    """Outside the domain a loss is NaN, and the solver steps back."""
    return value if value > 0 else NAN


cdef void binomial_log(const double *eta, const double *y, ptrdiff_t m,
                       Derivatives out) noexcept nogil:
    """-y eta - (1 - y) log(1 - exp(eta)), for a negative predictor."""
    cdef ptrdiff_t i
    cdef double odds
    for i in range(m):
        odds = 1 / expm1(positive(-eta[i]))
        out.first[i] = (1 - y[i]) * odds - y[i]
        out.second[i] = (1 - y[i]) * odds * (1 + odds)
        if out.third != NULL:
            out.third[i] = out.second[i] * (1 + 2 * odds)
        if out.value != NULL:
            out.value[i] = (1 - y[i]) * log1p(odds) - y[i] * eta[i]


cdef void poisson_identity(const jk_vector *vector, const double *eta, const double *y,
                           ptrdiff_t m, Derivatives out) noexcept nogil:
    """eta - y log(eta)."""
    cdef ptrdiff_t i
    cdef double inverse
    for i in range(m):
        inverse = 1 / positive(eta[i])
        out.first[i] = 1 - y[i] * inverse
        out.second[i] = y[i] * inverse * inverse
    if out.value != NULL:
        vector.log(out.value, eta, m, out.ahead)
        for i in range(m):
            out.value[i] = positive(eta[i]) - y[i] * out.value[i]
    if out.third != NULL:
        for i in range(m):
            out.third[i] = -2 * out.second[i] / eta[i]


cdef void gamma_identity(const jk_vector *vector, const double *eta, const double *y, ptrdiff_t m,
                         Derivatives out) noexcept nogil:
    """y / eta + log(eta)."""
    cdef ptrdiff_t i
    cdef double *inverse = out.scratch
    for i in range(m):
        inverse[i] = 1 / positive(eta[i])
        out.first[i] = (1 - y[i] * inverse[i]) * inverse[i]
        out.second[i] = (2 * y[i] * inverse[i] - 1) * inverse[i] * inverse[i]
    if out.value != NULL:
        vector.log(out.value, eta, m, out.ahead)
        for i in range(m):
            out.value[i] += y[i] * inverse[i]
    if out.third != NULL:
        for i in range(m):
            out.third[i] = (2 - 6 * y[i] * inverse[i]) * inverse[i] * inverse[i] * inverse[i]


cdef void dispatch(const Loss *loss, const jk_vector *vector, const double *eta, const double *y,
                   ptrdiff_t m, Derivatives *out) noexcept nogil:
    cdef ptrdiff_t i
    if loss.kind == SQUARED:
        huber(INFINITY, eta, m, out[0])
    elif loss.kind == HUBER:
        huber(loss.tuning * loss.scale, eta, m, out[0])
    elif loss.kind == BISQUARE:
        bisquare(loss.tuning * loss.scale, eta, m, out[0])
    elif loss.kind == BISQUARE_WEIGHTS:
        bisquare(loss.tuning * loss.scale, eta, m, out[0])
        for i in range(m):
            out.second[i] = (1 - squared_share(eta[i], 1 / (loss.tuning * loss.scale))) ** 2
    elif loss.kind == POWER:
        power(loss, vector, eta, m, out[0])
    elif loss.kind == LOGIT:
        logit(vector, eta, y, m, out[0])
    elif loss.kind == PROBIT:
        probit(eta, y, m, out[0])
    elif loss.kind == CLOGLOG:
        cloglog(eta, y, m, out[0])
    elif loss.kind == POISSON:
        poisson(vector, eta, y, m, out[0])
    elif loss.kind == GAMMA_LOG:
        gamma_log(vector, eta, y, m, out[0])
    elif loss.kind == GAMMA_INVERSE:
        gamma_inverse(vector, eta, y, m, out[0])
    elif loss.kind == GAUSSIAN_LOG:
        gaussian_log(vector, eta, y, m, out[0])
    elif loss.kind == BINOMIAL_LOG:
        binomial_log(eta, y, m, out[0])
    elif loss.kind == POISSON_IDENTITY:
        poisson_identity(vector, eta, y, m, out[0])
    else:
        gamma_identity(vector, eta, y, m, out[0])


cdef void wide_dispatch "jk_wide_dispatch"(const void *loss, const jk_vector *vector,
                                           const double *eta, const double *y, ptrdiff_t m,
                                           void *out) noexcept nogil:
    dispatch(<const Loss *> loss, vector, eta, y, m, <Derivatives *> out)


cdef void differentiate(const Loss *loss, const jk_vector *vector, const double *eta,
                        const double *y, ptrdiff_t m, Derivatives *out) noexcept nogil:
    if vector.lanes >= 4:
        wide_dispatch(loss, vector, eta, y, m, out)
    else:
        dispatch(loss, vector, eta, y, m, out)
