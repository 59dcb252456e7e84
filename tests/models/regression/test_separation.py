"""Which slopes diverge, against separation found by a linear program."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jkfast as jk

import separation


@pytest.mark.parametrize("blocks", [1, 400, 1000])
def test_a_slope_that_runs_away_with_two_effects(blocks):
    x, y, block = (
        np.tile([0, 0, 1, 1, 0, 1], blocks),
        np.tile([6, 1, 0, 43, 0, 1], blocks),
        np.arange(6 * blocks) // 6,
    )
    a, b = (np.tile(f, blocks) + 4 * block for f in ([3, 0, 0, 1, 0, 0], [1, 3, 3, 0, 1, 0]))
    with pytest.raises(jk.ConvergenceError, match=r"diverges in 'x0'.*separation"):
        jk.jackknife(jk.GLM(x, y, "poisson", absorb=[a, b]), clusters=block if blocks > 1 else None)


# Each of the listed seeds once gave a finite number for a slope that has none.
@pytest.mark.parametrize(
    "seed", [9, 62, 91, 148, 189, 199, 206, 210, 254, 284, 313, 336, *range(500, 540)]
)
def test_fits_and_replicates(seed):
    rng, is_binary = np.random.default_rng(seed), seed % 2 == 1
    n, p, (A, B) = int(rng.integers(8, 45)), rng.integers(1, 4), rng.integers(2, 7, 2)
    a, b = rng.integers(0, A, n), rng.integers(0, B, n)
    X = np.column_stack(
        [rng.normal(size=n) if rng.random() < 0.5 else rng.random(n) < 0.35 for _ in range(p)]
    )
    eta = (X @ rng.normal(size=p) + rng.normal(size=A)[a] + rng.normal(size=B)[b]) * rng.choice(
        [0.4, 1, 2]
    )
    y = 1.0 * (
        rng.random(n) < special.expit(eta)
        if is_binary
        else rng.poisson(np.exp(np.minimum(eta - 0.5, 9)))
    )
    g, design = rng.integers(0, 5, n), np.c_[X, separation.dummies(a, b)]

    def slopes(weights):
        return separation.likelihood(design, y, weights, is_binary).estimate[:p]

    def jackknife():
        model = jk.GLM(X, y, "binomial" if is_binary else "poisson", absorb=[a, b])
        with warnings.catch_warnings(action="ignore", category=jk.JackknifeWarning):
            return jk.jackknife(model, clusters=g, method="full")

    if np.isnan(estimate := slopes(np.ones(n))).any():
        with pytest.raises(
            (jk.ConvergenceError, ValueError), match=r"separation|collinear|absorbed"
        ):
            jackknife()
    else:
        result = jackknife()
        assert_allclose(result.estimate, estimate, atol=1e-6)
        assert_allclose(
            result.replicates(), [slopes(1.0 * (g != u)) for u in result.units], 1e-5, 1e-5
        )


@pytest.mark.parametrize("absorbed", [False, True])
def test_the_warning_names_every_slope_that_is_lost(rng, absorbed):
    X, y, g = rng.normal(size=(200, 3)), 1.0 * (rng.random(200) < 0.5), np.arange(200) % 10
    # The first two columns differ only in a few rows, and only cluster 0 has an event among them.
    X[:, 1] = X[:, 0] + (np.arange(200) < 8)
    y[:8] = np.arange(8) == 0
    options = (
        {"absorb": [np.arange(200) % 7, np.arange(200) % 3]} if absorbed else {"intercept": True}
    )
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'x0', 'x1'\\."):
        result = jk.jackknife(jk.GLM(X, y, "binomial", **options), clusters=g)
    assert np.isnan(result.standard_error[-3:]).tolist() == [True, True, False]
