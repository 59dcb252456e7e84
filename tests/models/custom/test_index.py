"""Likelihoods of linear predictors, against the same models written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._kernels.custom import general, index
from jkfast._kernels.panel import Panel

import catalogue
import oracle


def normal(y, mean, log_scale):
    return -log_scale - ((y - mean) * np.exp(-log_scale)) ** 2 / 2


def spread_data(rng, n):
    """A regression with a model for its scale, beside its equations."""
    X, Z = rng.standard_normal((n, 2)), rng.uniform(-1, 1, (n, 1))
    y = 1 + X @ [1, -1] + np.exp(Z[:, 0] / 2) * rng.standard_normal(n)
    A, B = (np.column_stack([np.ones(n), part]) for part in (X, Z))

    def psi(theta):
        precision, residual = np.exp(-2 * B @ theta[3:]), y - A @ theta[:3]
        return -np.hstack(
            [A * (residual * precision)[:, None], B * (residual**2 * precision - 1)[:, None]]
        )

    def model(**options):
        return jk.IndexMLE(normal, y, {"mean": X, "scale": Z}, intercept=True, **options)

    twin = jk.MLE(lambda d, t: normal(d[0], d[1] @ t[:3], d[2] @ t[3:]), (y, A, B), np.zeros(5))
    return catalogue.Case(model, psi, np.array([1, 1, -1, 0, 0.5]), n), twin


@pytest.mark.parametrize("way", ["rows", "clusters"])
@pytest.mark.parametrize("method", catalogue.METHODS)
def test_against_deleting_and_refitting(instruction_set, rng, method, way):
    case, w = spread_data(rng, 150)[0], rng.uniform(0.5, 2, 150)
    labels = np.arange(150) if way == "rows" else rng.geometric(0.1, 150)
    estimate = case.solve(w)
    replicates = oracle.leave_out(lambda f: case.replicate(method, estimate, w, f), labels)
    result = jk.jackknife(
        case.model(weights=w), method=method, clusters=None if way == "rows" else labels
    )
    oracle.assert_matches(result, estimate, replicates, 1e-6, bias=method == "full")


def test_everything_equals_the_same_model_as_an_mle(rng):
    case, twin = spread_data(rng, 400)
    ours, theirs = (jk.jackknife(m, method="one-step") for m in (case.model(), twin))
    assert ours.names == ("mean:Intercept", "mean:x0", "mean:x1", "scale:Intercept", "scale:x0")
    se = theirs.standard_error
    oracle.assert_within(ours.bias, theirs.bias, se, 1e-6)
    oracle.assert_within(ours.leverage(), theirs.leverage(), 1, 1e-7)
    bounds = (np.array(r.confidence_interval(kind="second-order")) for r in (ours, theirs))
    oracle.assert_within(*bounds, se, 1e-6)
    strata = np.arange(400) % 3
    oracle.assert_same(
        *(jk.jackknife(m, strata=strata, method="one-step") for m in (case.model(), twin)), 1e-6
    )


def test_a_tuple_of_responses_a_frame_and_missing_values(rng):
    x, exposure = 1.7e9 + 1e4 * rng.random(200), rng.uniform(1, 2, 200)
    y = 1.0 * rng.poisson(2 * exposure)
    x[3] = y[9] = np.nan
    model = jk.IndexMLE(
        lambda d, eta: d[0] * eta - d[1] * np.exp(eta),
        (y, exposure),
        {"rate": pd.DataFrame({"time": x})},
        intercept=True,
        nan_policy="omit",
    )
    twin = jk.GLM(x, y, "poisson", offset=np.log(exposure), intercept=True, nan_policy="omit")
    result = jk.jackknife(model, method="full")
    oracle.assert_same(result, jk.jackknife(twin, method="full"), 1e-6)
    assert result.names == ("rate:Intercept", "rate:time")


@pytest.mark.parametrize("method", ["one-step", "full"])
def test_a_level_seen_once(rng, method):
    X, y = oracle.regression(rng, 30, 3)
    X[:, 2] = np.arange(30) == 4
    errors = []
    for model in (jk.OLS(X, y), jk.IndexMLE(lambda y, eta: -((y - eta) ** 2), y, {"m": X})):
        with pytest.warns(jk.JackknifeWarning, match="row 4 is singular"):
            errors.append(jk.jackknife(model, method=method).standard_error)
    assert_allclose(*errors, rtol=1e-6)


x = np.linspace(1, 2, 30)
BAD = {
    "predictor 'scale' has collinear columns: 'scale:x0', 'scale:x1'": (
        normal,
        {"mean": x, "scale": np.c_[x, 2 * x]},
    ),
    "predictor 'scale' has 29 rows but y has 30": (normal, {"mean": x, "scale": x[1:]}),
    "predictor 'mean' has a missing value .* row 2, column 1": (
        normal,
        {"mean": np.c_[x, np.where(np.arange(30) == 2, np.nan, x**2)], "scale": None},
    ),
    "predictor 'mean' must be a vector or a matrix": (
        normal,
        {"mean": np.ones((30, 2, 2)), "s": None},
    ),
    "row 0 at start=.*predictor 'mean' is 0 and predictor 'scale' is 0": (
        lambda y, m, s: normal(y, m, np.log(s)),
        {"mean": x, "scale": None},
    ),
    r"logpdf returned shape \(\)": (lambda y, m: np.sum(y * m), {"mean": x}),
    "does not match the predictors 'mean'": (normal, {"mean": x}),
    "predictors must map": (normal, [x, None]),
    "do not determine 'scale'": (lambda y, m, s: normal(y, m, 0), {"mean": x, "scale": None}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    logpdf, predictors = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        jk.jackknife(jk.IndexMLE(logpdf, np.sin(9 * x), predictors))


def test_separation_is_refused(rng):
    X, y, _, _ = catalogue.glm_data("logit", rng, 200)
    X[:, 2] = y * (np.arange(200) < 20)
    with pytest.raises(jk.ConvergenceError):
        jk.jackknife(
            jk.IndexMLE(lambda y, eta: -np.logaddexp(0, (1 - 2 * y) * eta), y, {"odds": X})
        )


def test_separation_that_runs_until_its_curvature_is_rounding():
    rng = np.random.default_rng(44)
    n = rng.choice([25, 40, 200])
    x, z = rng.integers(-4, 4, n), np.arange(n) < rng.integers(1, 4)
    y, w = (rng.random(n) < 0.5) & ~z, rng.lognormal(size=n)

    def model(*columns):
        X = {"eta": np.c_[np.ones(n), *columns]}
        return jk.IndexMLE(lambda y, eta: y * eta - np.logaddexp(0, eta), 1.0 * y, X, weights=w)

    with pytest.raises(jk.ConvergenceError, match=r"determine 'eta:x2' at|did not converge"):
        jk.jackknife(model(x, z), blocks=3)
    assert (jk.jackknife(model(x), blocks=3).standard_error < 10).all()


@settings(max_examples=25)
@given(
    st.sampled_from([1, 15, 17, 128, 129, 300]), st.lists(st.integers(1, 6), min_size=1, max_size=4)
)
def test_the_kernels_equal_dense_algebra(instruction_set, n, widths):
    rng, count, p = np.random.default_rng(n), len(widths), sum(widths)
    X, g, W = (
        rng.normal(size=(n, p)),
        rng.normal(size=(count, n)),
        rng.normal(size=(count, count, n)),
    )
    W, w, advance = W + W.swapaxes(0, 1), rng.uniform(0, 2, n), rng.normal(size=p)
    owner, edges = np.repeat(np.arange(count), widths), np.cumsum([0, *widths])
    psi, Psi = X * g[owner].T, X[:, :, None] * X[:, None] * W[owner][:, owner].transpose(2, 0, 1)
    root = rng.normal(size=(p, p))
    hessian = 100 * p * np.eye(p) + root @ root.T
    pulls = w[:, None] * (psi + Psi @ advance)
    expected = np.linalg.solve(hessian - w[:, None, None] * Psi, pulls[..., None])[..., 0]

    panel, inverse = Panel(n, [(X, None)]), np.linalg.inv(hessian)
    found, fragile = index.row_steps(panel, edges, g, W, w, inverse, advance)
    assert not fragile.any()
    assert_allclose(found, expected, atol=1e-12)
    dense = Panel(n, [(part, None) for part in (psi, *Psi.transpose(2, 0, 1))])
    found, slow = general.row_steps(dense, w, inverse, advance)
    assert slow.mean() < 0.5 or n == 1
    assert_allclose(found[~slow], expected[~slow], atol=1e-10)
    bounds = np.unique([0, *rng.integers(0, n, 5), n])
    for ours, each in zip(index.run_sums(panel, edges, g, W, w, bounds), (psi, Psi), strict=True):
        assert_allclose(ours, np.add.reduceat((each.T * w).T, bounds[:-1]), atol=1e-10)
