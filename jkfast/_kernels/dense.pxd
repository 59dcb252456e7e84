from jkfast._kernels.simd cimport jk_vector


# Below this share of Λ left in some direction, a downdate has cancelled four digits or more.
# Such a unit is "fragile": the kernels only mark it, and it is solved again with care.
cdef extern from *:
    """
    #define JK_FRAGILE 1e-4
    #define JK_LIGHT 0.1
    #define JK_RESIDUE 1e-11
    """
    const double FRAGILE "JK_FRAGILE"
    const double LIGHT "JK_LIGHT"  # no coefficient rests much on a unit with a smaller share
    # A replicate below this share of its estimate may be a zero, with a downdate's rounding.
    const double RESIDUE "JK_RESIDUE"


cdef bint solve(double *matrix, double *vector, double *probe, ptrdiff_t n) noexcept nogil
cdef ptrdiff_t sherman_morrison(const jk_vector *vector, const double *score, const double *second,
                                const double *norm, ptrdiff_t m, double *length, double *square,
                                unsigned char *fragile, double *share) noexcept nogil
cdef bint woodbury(double *deviation, const double *rows, const double *solved,
                   const double *sign, ptrdiff_t m, ptrdiff_t p, double *work) noexcept nogil


cdef inline double dot(const double *a, const double *b, ptrdiff_t n) noexcept nogil:
    cdef ptrdiff_t i
    cdef double even = 0, odd = 0
    for i in range(0, n - 1, 2):
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n % 2 else 0.0)
