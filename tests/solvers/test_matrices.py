"""The products that avoid BLAS, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jkfast._solvers import matrices


@pytest.mark.parametrize("size", [1, 47, 48, 131])
def test_products(instruction_set, rng, size):
    left, middle = rng.standard_normal((5, size)), rng.standard_normal((size, size))
    assert_allclose(matrices.product(left, middle), left @ middle, atol=1e-11)
    assert_allclose(matrices.inner(left.T, middle), left @ middle, atol=1e-11)
    assert_allclose(matrices.congruent(left, middle), left @ middle @ left.T, atol=1e-10)


def test_the_inverse_of_a_cholesky_factor(rng):
    tall = rng.standard_normal((30, 4))
    gram = tall.T @ tall
    assert_allclose(
        matrices.inverse_cholesky(gram), np.linalg.inv(np.linalg.cholesky(gram)), 0, 1e-13
    )
    assert matrices.inverse_cholesky(gram - 99 * np.eye(4)) is None


def test_a_scatter_far_from_zero(instruction_set, rng):
    near, weights = np.round(rng.standard_normal((500, 3)) * 64) / 64, rng.lognormal(size=500)
    exact = np.cov(near.T, aweights=weights, ddof=0) * weights.sum()
    assert_allclose(matrices.scatter(near + 2**30, weights).about_mean, exact, rtol=1e-10)
    assert_allclose(matrices.variances(near + 2**30, weights).about_mean, exact.diagonal(), 1e-10)
