/* The jackknife of a least-squares fit, from its design and its fitted values less the response.
 *
 *     from_c.jackknife(x, errors, leverage_out, covariance_out)
 *
 * All four are C-contiguous float64 arrays, of shapes (n, p), (n,), (n,) and (p, p).
 */
#include <jkfast.h>

enum { ROWS = 1000 }; /* deviations are made and added this many at a time */

static int compute(ptrdiff_t n, ptrdiff_t p, const double *x, const double *errors,
                   double *leverage, double *covariance, double *memory)
{
    double *score = memory, *mean = score + p, *hessian = mean + p, *factor = hessian + p * p;
    double *scatter = factor + p * p, *deviations = scatter + p * p, *work = deviations + ROWS * p;
    double count = 0;
    /* The loss is half the squared error, so NULL stands for its second derivative of one. */
    int status = jkfast_accumulate(n, p, x, p, 1, errors, NULL, score, hessian, work);
    if (!status) status = jkfast_factorize(p, hessian, factor);
    if (!status) status = jkfast_leverage(n, p, x, p, 1, NULL, factor, leverage, work);
    for (ptrdiff_t row = 0; !status && row < n; row += ROWS) {
        const ptrdiff_t m = n - row < ROWS ? n - row : ROWS;
        status = jkfast_row_deviations(m, p, x + row * p, p, 1, errors + row, NULL, score, factor,
                                       deviations, work);
        if (!status) status = jkfast_add_moments(m, p, deviations, &count, mean, scatter, work);
    }
    if (status) return status;
    return jkfast_covariance(p, count, mean, scatter, JKFAST_CENTER_MEAN, covariance);
}

static PyObject *jackknife(PyObject *self, PyObject *args)
{
    Py_buffer x, errors, leverage, covariance;
    int status = JKFAST_BAD_ARGUMENT;
    (void)self;
    if (!PyArg_ParseTuple(args, "y*y*w*w*", &x, &errors, &leverage, &covariance)) return NULL;
    const ptrdiff_t n = errors.len / 8, p = n ? x.len / 8 / n : 0;
    double *memory = calloc((2 + ROWS + 3 * p) * p + jkfast_work_size(p), sizeof(double));
    if (memory && leverage.len == errors.len && covariance.len == 8 * p * p) {
        Py_BEGIN_ALLOW_THREADS
        status = compute(n, p, x.buf, errors.buf, leverage.buf, covariance.buf, memory);
        Py_END_ALLOW_THREADS
    }
    free(memory);
    PyBuffer_Release(&x);
    PyBuffer_Release(&errors);
    PyBuffer_Release(&leverage);
    PyBuffer_Release(&covariance);
    if (status) return PyErr_Format(PyExc_ValueError, "%s", jkfast_status_message(status));
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"jackknife", jackknife, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "from_c", .m_methods = methods};

PyMODINIT_FUNC PyInit_from_c(void) { return jkfast_import() < 0 ? NULL : PyModule_Create(&module); }
