# jkfast's kernels for Cython modules. include/jkfast.h offers the same to C, and docs/backend.md
# describes the arguments. These declarations never change; later versions only add to them.

cdef enum:
    JKFAST_API_VERSION = 1

cdef enum:
    JKFAST_OK = 0
    JKFAST_BAD_ARGUMENT = 1
    JKFAST_NOT_FINITE = 2
    JKFAST_ILL_CONDITIONED = 3
    JKFAST_SINGULAR_SAMPLE = 4

cdef enum:
    JKFAST_CENTER_MEAN = 0
    JKFAST_CENTER_ESTIMATE = 1

cdef int api_version() noexcept nogil
cdef const char *status_message(int status) noexcept nogil
cdef ptrdiff_t work_size(ptrdiff_t p) noexcept nogil

cdef int accumulate(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                    ptrdiff_t column_step, const double *first, const double *second,
                    double *score, double *hessian, double *work) noexcept nogil
cdef int factorize(ptrdiff_t p, const double *hessian, double *factor) noexcept nogil
cdef int leverage(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                  ptrdiff_t column_step, const double *second, const double *factor,
                  double *out, double *work) noexcept nogil
cdef int row_deviations(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                        ptrdiff_t column_step, const double *first, const double *second,
                        const double *score, const double *factor, double *out,
                        double *work) noexcept nogil
cdef int block_deviation(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                         ptrdiff_t column_step, const double *first, const double *second,
                         const double *score, const double *factor, double *out,
                         double *work) noexcept nogil
cdef int add_moments(ptrdiff_t n, ptrdiff_t p, const double *deviations, double *count,
                     double *mean, double *scatter, double *work) noexcept nogil
cdef int covariance(ptrdiff_t p, double count, const double *mean, const double *scatter,
                    int center, double *out) noexcept nogil
