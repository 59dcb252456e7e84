/* jkfast's kernels for C extension modules. Nothing is linked: call jkfast_import() once in each
 * file that uses them, holding the GIL. After that, no function needs the GIL, allocates memory or
 * keeps state. docs/backend.md describes the arguments.
 */
#ifndef JKFAST_H
#define JKFAST_H

#include <Python.h>
#include <stddef.h>

/* Later versions only add functions, so a module built against this one keeps working. */
#define JKFAST_API_VERSION 1

enum {
    JKFAST_OK = 0,
    JKFAST_BAD_ARGUMENT = 1,
    JKFAST_NOT_FINITE = 2,
    JKFAST_ILL_CONDITIONED = 3,
    JKFAST_SINGULAR_SAMPLE = 4,
    JKFAST_NOT_IMPORTED = 5
};

enum { JKFAST_CENTER_MEAN = 0, JKFAST_CENTER_ESTIMATE = 1 };

typedef void (*jkfast_function_)(void);
static jkfast_function_ const *jkfast_table_;

/* 0 on success; -1, with a Python exception set, on failure. */
static inline int jkfast_import(void)
{
    jkfast_function_ const *table;
    PyObject *module = PyImport_ImportModule("jkfast.cython_api");
    if (!module) return -1;
    Py_DECREF(module);
    table = (jkfast_function_ const *)PyCapsule_Import("jkfast.cython_api._table", 0);
    if (!table) return -1;
    if (((int (*)(void))table[0])() < JKFAST_API_VERSION) {
        PyErr_SetString(PyExc_ImportError, "this module needs a newer jkfast; upgrade jkfast");
        return -1;
    }
    jkfast_table_ = table;
    return 0;
}

#define JKFAST_CALL_(slot, types, arguments) \
    (jkfast_table_ ? ((int(*) types)jkfast_table_[slot])arguments : JKFAST_NOT_IMPORTED)
#define JKFAST_MATRIX_ ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, ptrdiff_t

/* The version of the installed package's API; 0 before jkfast_import(). */
static inline int jkfast_api_version(void)
{
    return jkfast_table_ ? ((int (*)(void))jkfast_table_[0])() : 0;
}

static inline const char *jkfast_status_message(int status)
{
    if (!jkfast_table_) return "jkfast_import() has not been called in this file";
    return ((const char *(*)(int))jkfast_table_[1])(status);
}

/* The number of doubles that `work` must have room for; 0 if p is out of range. */
static inline ptrdiff_t jkfast_work_size(ptrdiff_t p)
{
    return jkfast_table_ ? ((ptrdiff_t(*)(ptrdiff_t))jkfast_table_[2])(p) : 0;
}

/* score += sum first[i] x[i], and hessian += sum second[i] x[i] x[i]'. */
static inline int jkfast_accumulate(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                                    ptrdiff_t column_step, const double *first,
                                    const double *second, double *score, double *hessian,
                                    double *work)
{
    return JKFAST_CALL_(
        3, (JKFAST_MATRIX_, const double *, const double *, double *, double *, double *),
        (n, p, x, row_step, column_step, first, second, score, hessian, work));
}

/* The lower triangular `factor` whose factor' factor is the inverse of the Hessian. */
static inline int jkfast_factorize(ptrdiff_t p, const double *hessian, double *factor)
{
    return JKFAST_CALL_(4, (ptrdiff_t, const double *, double *), (p, hessian, factor));
}

/* Each row's hat value. */
static inline int jkfast_leverage(ptrdiff_t n, ptrdiff_t p, const double *x, ptrdiff_t row_step,
                                  ptrdiff_t column_step, const double *second,
                                  const double *factor, double *leverage, double *work)
{
    return JKFAST_CALL_(5, (JKFAST_MATRIX_, const double *, const double *, double *, double *),
                        (n, p, x, row_step, column_step, second, factor, leverage, work));
}

/* Each row's one-step deviation, as n rows of p. */
static inline int jkfast_row_deviations(ptrdiff_t n, ptrdiff_t p, const double *x,
                                        ptrdiff_t row_step, ptrdiff_t column_step,
                                        const double *first, const double *second,
                                        const double *score, const double *factor,
                                        double *deviations, double *work)
{
    return JKFAST_CALL_(
        6,
        (JKFAST_MATRIX_, const double *, const double *, const double *, const double *, double *,
         double *),
        (n, p, x, row_step, column_step, first, second, score, factor, deviations, work));
}

/* The one-step deviation when all n rows leave together. */
static inline int jkfast_block_deviation(ptrdiff_t n, ptrdiff_t p, const double *x,
                                         ptrdiff_t row_step, ptrdiff_t column_step,
                                         const double *first, const double *second,
                                         const double *score, const double *factor,
                                         double *deviation, double *work)
{
    return JKFAST_CALL_(
        7,
        (JKFAST_MATRIX_, const double *, const double *, const double *, const double *, double *,
         double *),
        (n, p, x, row_step, column_step, first, second, score, factor, deviation, work));
}

/* Updates a count, a mean and a scatter about that mean with n more deviations. */
static inline int jkfast_add_moments(ptrdiff_t n, ptrdiff_t p, const double *deviations,
                                     double *count, double *mean, double *scatter, double *work)
{
    return JKFAST_CALL_(
        8, (ptrdiff_t, ptrdiff_t, const double *, double *, double *, double *, double *),
        (n, p, deviations, count, mean, scatter, work));
}

/* The jackknife covariance from those moments. */
static inline int jkfast_covariance(ptrdiff_t p, double count, const double *mean,
                                    const double *scatter, int center, double *covariance)
{
    return JKFAST_CALL_(9, (ptrdiff_t, double, const double *, const double *, int, double *),
                        (p, count, mean, scatter, center, covariance));
}

#undef JKFAST_CALL_
#undef JKFAST_MATRIX_

#endif
