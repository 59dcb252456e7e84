# cython: show_performance_hints=False
"""A clustered one-step jackknife of a Poisson regression that another package has fitted."""

from jkfast cimport cython_api as jk

import numpy as np


cdef int check(int status) except -1 nogil:
    if status != jk.JKFAST_OK:
        with gil:
            raise ValueError(jk.status_message(status).decode())
    return 0


def cluster_covariance(const double[:, ::1] x, y, coefficients, const Py_ssize_t[::1] bounds):
    """Cluster g has the rows from bounds[g] up to bounds[g + 1]."""
    cdef Py_ssize_t g, row, n = x.shape[0], p = x.shape[1]
    fitted = np.exp(np.asarray(x) @ coefficients)
    cdef double[::1] first = fitted - y, second = fitted  # the loss's derivatives in the predictor
    cdef double[::1] score = np.zeros(p), mean = np.zeros(p), deviation = np.empty(p)
    cdef double[::1] work = np.empty(jk.work_size(p))
    cdef double[:, ::1] hessian = np.zeros((p, p)), scatter = np.zeros((p, p))
    cdef double[:, ::1] factor = np.empty((p, p)), out = np.empty((p, p))
    cdef double count = 0
    with nogil:
        check(jk.accumulate(n, p, &x[0, 0], p, 1, &first[0], &second[0], &score[0],
                            &hessian[0, 0], &work[0]))
        check(jk.factorize(p, &hessian[0, 0], &factor[0, 0]))
        for g in range(bounds.shape[0] - 1):
            row = bounds[g]
            check(jk.block_deviation(bounds[g + 1] - row, p, &x[row, 0], p, 1, &first[row],
                                     &second[row], &score[0], &factor[0, 0], &deviation[0],
                                     &work[0]))
            check(jk.add_moments(1, p, &deviation[0], &count, &mean[0], &scatter[0, 0], &work[0]))
        check(jk.covariance(p, count, &mean[0], &scatter[0, 0], jk.JKFAST_CENTER_MEAN, &out[0, 0]))
    return np.asarray(out)
