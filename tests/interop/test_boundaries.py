"""statsmodels' fits at the edge of their domain, on a large scale, and of binomial counts."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jkfast as jk

import oracle


def quietly(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(**options)


@pytest.mark.parametrize(("method", "n"), [("auto", 300), ("linear", 300), ("linear", 30_000)])
@pytest.mark.parametrize(("kind", "edge"), [(sm.ZeroInflatedPoisson, 0), (sm.NegativeBinomial, 2)])
def test_a_parameter_at_a_boundary_has_no_standard_error(rng, kind, edge, method, n):
    X = sm.add_constant(rng.uniform(-1, 1, n))
    y = rng.binomial(8, np.exp(X @ [0, 0.3]) / 8)
    fit = quietly(kind(y, X), disp=0, maxiter=200)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = jk.jackknife(fit, method=method)
    assert f"edge of its domain in {result.names[edge]!r}" in str(caught[0].message)
    simpler = jk.jackknife(jk.GLM(X, y, "poisson"), method="linear").standard_error
    assert_allclose(result.standard_error, np.insert(simpler, edge, np.nan), rtol=1e-3)
    assert np.isnan(result.transform(np.sum).standard_error)


def test_a_separated_level_of_a_multinomial(rng):
    y, rare = rng.integers(0, 3, 300), np.arange(300) < 30
    y[rare] = 1 + y[rare] % 2
    fit = quietly(sm.MNLogit(y, np.c_[np.ones(300), rare]), disp=0)
    with pytest.warns(jk.JackknifeWarning, match="edge of its domain in '1: x1', '2: x1'"):
        result = jk.jackknife(fit, method="linear")
    assert np.isnan(result.standard_error).tolist() == [False, True, False, True]


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e9])
def test_the_inverse_gaussian_in_any_unit(rng, unit):
    X = sm.add_constant(rng.normal(size=300))
    y, family = (
        rng.wald(np.exp(X @ [0, 0.3]), 5),
        sm.families.InverseGaussian(sm.families.links.Log()),
    )
    fits = (quietly(sm.GLM(scale * y, X, family), tol_criterion="params") for scale in (unit, 1))
    assert_allclose(*(jk.jackknife(fit).standard_error for fit in fits), rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_binomial_counts_with_replicate_weights(rng, weighted):
    d = pd.DataFrame({"x": rng.normal(size=80), "n": rng.integers(1, 4, 80)})
    d["s"], w = rng.binomial(d.n, 0.4), rng.lognormal(0, 0.3 * weighted, 80)
    fit = smf.glm(
        "s + f ~ x", d.assign(f=d.n - d.s), family=sm.families.Binomial(), var_weights=w
    ).fit()
    W, trials = w[:, None] * rng.uniform(0.5, 1.5, (80, 12)), d.n.to_numpy()
    shares = jk.GLM(d.x, d.s / d.n, "binomial", intercept=True, weights=w * trials)
    expected = jk.jackknife(
        shares, replicate_weights=jk.ReplicateWeights(W * trials[:, None], "brr")
    )
    for columns in (W, W * trials[:, None]):
        result = jk.jackknife(fit, replicate_weights=jk.ReplicateWeights(columns, "brr"))
        oracle.assert_same(result, expected, 1e-7)


def test_a_fit_that_ended_outside_the_domain(rng):
    y, X = rng.binomial(4, 0.4, 300), sm.add_constant(rng.normal(size=300))
    with pytest.raises(jk.ConvergenceError, match="Fit the simpler model"):
        jk.jackknife(quietly(sm.NegativeBinomialP(y, X), disp=0))
    assert np.isfinite(jk.jackknife(quietly(sm.Poisson(y, X), disp=0)).standard_error).all()
