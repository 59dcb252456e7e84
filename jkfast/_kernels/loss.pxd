from jkfast._kernels.simd cimport jk_ahead, jk_vector


cpdef enum LossCode:
    # Functions of the residual alone.
    SQUARED
    HUBER
    BISQUARE
    BISQUARE_WEIGHTS  # with ρ′/u for ρ″, so that a Newton step reweights least squares
    POWER
    # Negative log-likelihoods, less the terms without the predictor.
    LOGIT
    PROBIT
    CLOGLOG
    POISSON
    GAMMA_LOG
    GAMMA_INVERSE
    GAUSSIAN_LOG
    BINOMIAL_LOG
    POISSON_IDENTITY
    GAMMA_IDENTITY
    # Another package's loss, of which two derivatives at one point are known. See `Terms`.
    GIVEN


ctypedef struct Loss:
    LossCode kind
    double tuning
    double scale


# Arrays of one entry a row. `value` and `third` are filled only where they are not NULL.
ctypedef struct Derivatives:
    double *value
    double *first
    double *second
    double *third
    double *scratch
    jk_ahead *ahead  # where the loss counts its work


cdef void differentiate(const Loss *loss, const jk_vector *vector, const double *eta,
                        const double *y, ptrdiff_t m, Derivatives *out) noexcept nogil
