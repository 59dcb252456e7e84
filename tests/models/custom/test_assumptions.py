"""What is assumed of a user's function is checked, and ordinary functions pass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jkfast as jk

import oracle

equations = pytest.importorskip("delicatessen.estimating_equations")


def mixing(name, n, rng):
    x = np.sort(rng.normal(size=n))
    y, X = x + rng.normal(size=n), np.c_[np.ones(n), x]

    def slope(shaped):
        return lambda rows, b: shaped(rows[0]) * (rows[1] - b[0] * shaped(rows[0]))

    def cox(rows, b):
        risks = np.exp(b[0] * rows)
        return b[0] * rows - np.log(np.cumsum(risks[::-1])[::-1])

    def ridge(rows, b):
        return equations.ee_ridge_regression(b, *rows, model="linear", penalty=50.0).T

    def within_pairs(x):
        return x[:, 0] - pd.Series(x[:, 0]).groupby(x[:, 1]).transform("mean").to_numpy()

    return {
        "standardised": lambda: jk.MEstimator(slope(stats.zscore), (x, y), [0]),
        "lag": lambda: jk.MEstimator(slope(lambda x: np.roll(x, 1)), (x, y), [0]),
        "pairs": lambda: jk.MEstimator(
            slope(within_pairs), (np.c_[y, np.arange(n) // 2], y + x), [0]
        ),
        "rare": lambda: jk.MEstimator(
            slope(lambda x: x - x.mean()), (1.0 * (np.arange(n) > n - 9), y), [0]
        ),
        "ridge": lambda: jk.MEstimator(ridge, (X, y), [0, 0]),
        "cox": lambda: jk.MLE(cox, x[np.argsort(y)], [0]),
        "curve": lambda: jk.NLS(lambda x, a, b: a + b * (x - x.min()), x, y, [0, 1]),
        "index": lambda: jk.IndexMLE(lambda y, eta: -((y - y.mean() - eta) ** 2), y, {"mean": x}),
    }[name]()


NAMES = ["standardised", "lag", "pairs", "rare", "ridge", "cox", "curve", "index"]


@pytest.mark.parametrize("name", NAMES)
def test_a_function_that_mixes_rows(rng, name):
    with pytest.warns(jk.JackknifeWarning, match="each row alone.*the estimate is right"):
        jk.jackknife(mixing(name, 3000, rng), method="one-step")
    with pytest.raises(ValueError, match=r"each row alone.*several blocks.*jk\.Statistic"):
        jk.jackknife(mixing(name, 100_000, rng))


def test_harmless_differences_between_blocks_pass(rng):
    X, y = oracle.regression(rng, 301, 9)
    expected = jk.jackknife(jk.OLS(X, y), method="one-step")

    def psi(rows, b):
        return rows[0] * (rows[1] - rows[0] @ b)[:, None]

    def with_constant(rows, b):
        return -((rows[1] - rows[0] @ b) ** 2) - np.log(len(rows[1]))

    for model in (
        jk.MLE(with_constant, (X, y), np.zeros(9)),
        jk.MEstimator(psi, (X, y + 1e9), np.zeros(9)),
    ):
        assert_allclose(
            jk.jackknife(model, method="one-step").standard_error, expected.standard_error, 1e-4
        )


def test_a_kernel_that_mixes_pairs(rng):
    with pytest.raises(ValueError, match="kernel does not treat each pair alone"):
        jk.jackknife(jk.UStatistic(lambda a, b: abs(a - b) / a.mean(), rng.lognormal(size=50)))


def test_scores_without_their_penalty(rng):
    X, y = oracle.regression(rng, 500, 3)
    b = np.linalg.solve(X.T @ X + 100 * np.eye(3), X.T @ y)
    scores, jacobian = X * (X @ b - y)[:, None], X[:, :, None] * X[:, None]
    with pytest.warns(jk.JackknifeWarning, match="do not add up to zero.*penalty"):
        jk.jackknife(jk.Scores(b, scores, jacobian), method="one-step")
    shared = jk.Scores(b, scores + b / 5, jacobian + np.eye(3) / 5)
    assert_allclose(jk.jackknife(shared, method="one-step").estimate, b)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["ipw", "aipw", "gformula", "2sls"])
def test_delicatessens_equations(name, seed):
    from delicatessen import MEstimator

    rng = np.random.default_rng(seed)
    W, Z = np.c_[np.ones(200), rng.normal(size=200)], rng.normal(size=(200, 2))
    A = 1.0 * (rng.logistic(size=200) < W[:, 1] / 2 + Z.sum(axis=1))
    y = (A + W[:, 1] + rng.normal(size=200)) * (1, 1e4)[seed % 2]
    designs = [np.c_[W, a] for a in (A, np.ones(200), np.zeros(200))]
    data, p = {
        "ipw": ((y, A, W), 5),
        "aipw": ((y, A, W, *designs), 8),
        "gformula": ((y, *designs), 6),
        "2sls": ((y, A, Z, W), 7),
    }[name]
    ee = getattr(equations, f"ee_{name}")
    model = jk.MEstimator(lambda rows, theta: ee(theta, *rows).T, data, np.zeros(p))
    ours = jk.jackknife(model, method="linear")
    theirs = MEstimator(lambda theta: ee(theta, *data), init=ours.estimate.tolist())
    theirs.estimate(deriv_method="exact")
    oracle.assert_within(ours.estimate, theirs.theta, ours.standard_error, 1e-6)
    assert_allclose(ours.standard_error**2, theirs.variance.diagonal() * 199 / 200, rtol=1e-5)


def test_a_density_whose_support_moves():
    x = stats.genpareto.rvs(-0.2, size=200, random_state=1)

    def logpdf(x, theta):
        return stats.genpareto.logpdf(x, theta[0], scale=theta[1])

    result = jk.jackknife(jk.MLE(logpdf, x, [0.1, 1]))
    top = np.argsort(x)[-3:]
    for row, replicate in zip(top, result.replicates()[top], strict=True):
        found = optimize.minimize(
            lambda theta, row=row: -logpdf(np.delete(x, row), theta).sum(),
            result.estimate,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-12},
        )
        assert_allclose(replicate, found.x, atol=1e-3)
