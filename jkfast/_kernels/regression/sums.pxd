from jkfast._kernels.terms cimport Terms


cdef void add_segment(Terms terms, ptrdiff_t start, ptrdiff_t stop, double *score,
                      double *hessian) noexcept nogil
