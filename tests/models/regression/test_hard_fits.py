"""Separation, ties, outliers and other trouble for the built-in losses."""

import contextlib

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jkfast as jk
from jkfast._kernels.regression import by_row
from jkfast._rows.table import Table

import catalogue
import oracle
from exact_losses import EXACT_LOSSES, ONE_SIDED

mp = mpmath.mp


@pytest.mark.parametrize("kind", EXACT_LOSSES, ids=lambda kind: kind.name)
@pytest.mark.parametrize("y", [0.0, 0.3, 1.0])
def test_losses_and_derivatives(instruction_set, kind, y):
    eta = np.array([-12, -8.1, -7.9, -4.7, -4.5, -1, -1e-3, 0.4, 2.5, 4.0])
    actual = by_row.loss_derivatives((kind, 1.5, 2), eta, np.full(len(eta), y))
    with mpmath.workdps(80):
        exact = [
            [mp.diff(lambda t: EXACT_LOSSES[kind](t, mp.mpf(y)), t, k) for t in eta]
            for k in range(4)
        ]
    exact = np.array(exact, dtype=float)
    assert_allclose(actual[0], exact[0], rtol=1e-13, atol=1e-15)
    assert_allclose(actual[1:3], exact[1:3], rtol=1e-12, atol=1e-50)
    assert_allclose(actual[3], exact[3], rtol=1e-9, atol=1e-50)


@pytest.mark.parametrize("code", ONE_SIDED, ids=lambda code: code.name)
@pytest.mark.parametrize("y", [0.0, 0.3, 1.0])
def test_losses_on_one_side_of_zero(instruction_set, code, y):
    side, rho = ONE_SIDED[code]
    eta = side * np.array([1e-9, 1e-3, 0.35, 0.69, 0.7, 2.5, 12, 40])
    actual = by_row.loss_derivatives((code, 0, 1), eta, np.full(len(eta), y))
    with mpmath.workdps(80):
        exact = [[mp.diff(lambda t: rho(t, mp.mpf(y)), t, k) for t in eta] for k in range(4)]
    assert_allclose(actual, np.array(exact, dtype=float), rtol=1e-12, atol=1e-30)
    beyond = by_row.loss_derivatives((code, 0, 1), -eta, np.full(len(eta), y))
    assert not np.isfinite(beyond[0]).any()


@pytest.mark.parametrize("kind", EXACT_LOSSES, ids=lambda kind: kind.name)
def test_no_predictor_overflows(instruction_set, kind):
    eta = np.array([-1e100, -1e4, -750, 750, 1e4, 1e100])
    for y in (0.0, 1.0):
        assert np.isfinite(by_row.loss_derivatives((kind, 1.5, 2), eta, np.full(6, y))).all()


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("n", [60, 70_000])
def test_separation_in_the_main_fit(rng, link, n):
    X, y, _, _ = catalogue.glm_data("logit", rng, n)
    with pytest.raises(jk.ConvergenceError, match="separation"):
        jk.jackknife(jk.GLM(X, X[:, 1] > 0.2, "binomial", link=link))
    rare = y * (np.arange(n) < 12)
    with pytest.raises(jk.ConvergenceError, match=r"diverges in 'x3'\. .*separation"):
        jk.jackknife(jk.GLM(np.column_stack([X, rare]), y, "binomial", link=link))
    with pytest.raises(jk.ConvergenceError, match=r"diverges in 'x0', 'x3'\. "):
        jk.jackknife(jk.GLM(np.column_stack([X, 1 - rare]), y, "binomial", link=link))
    with pytest.raises(jk.ConvergenceError, match="separation"):
        jk.jackknife(jk.GLM(X, 0 * y, "binomial", link=link))


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_separation_in_one_sample_only(rng, name):
    X, y, _, _ = catalogue.glm_data(name, rng, 80)
    rare, y[:5] = np.arange(80) < 5, [0, 0, 1, 0, 0]
    family = catalogue.GLMS[name][0]
    model = jk.GLM(np.column_stack([X, rare]), y, family)
    with pytest.warns(jk.JackknifeWarning, match=r"row 2 has no solution.*determine 'x3'\."):
        result = jk.jackknife(model, method="full")
    assert np.isnan(result.standard_error).tolist() == [False, False, False, True]
    # In the limit, the level's rows are fitted perfectly and say nothing of the rest.
    limit = jk.jackknife(jk.GLM(X[5:], y[5:], family), method="linear")
    oracle.assert_within(result.replicates()[2, :3], limit.estimate, limit.standard_error, 1e-6)
    assert jk.jackknife(model, method="full", on_failure="drop").n_units == 79
    with pytest.raises(jk.ConvergenceError, match="row 2"):
        jk.jackknife(model, method="full", on_failure="raise")


def test_complete_separation_in_one_sample():
    x, y = np.arange(12.0), np.r_[[0] * 6, [1] * 6]
    y[1] = 1
    with pytest.warns(jk.JackknifeWarning, match="row 1 has no solution"):
        result = jk.jackknife(jk.GLM(x, y, "binomial", intercept=True))
    assert np.isnan(result.standard_error).all()


@pytest.mark.parametrize("method", ["full", "one-step"])
def test_a_poisson_level_seen_once(rng, method):
    X, y, _, _ = catalogue.glm_data("poisson", rng, 60)
    y[0] = 3
    with pytest.warns(jk.JackknifeWarning, match=r"row 0 is singular.*determine 'x3'\."):
        result = jk.jackknife(
            jk.GLM(np.column_stack([X, np.eye(60)[0]]), y, "poisson"), method=method
        )
    rest = jk.jackknife(jk.GLM(X[1:], y[1:], "poisson"), method=method)
    expected = np.vstack([rest.estimate, rest.replicates()])
    oracle.assert_within(result.replicates()[:, :3], expected, rest.standard_error, 1e-6)


def test_extreme_counts_and_offsets(rng):
    X, _, _, beta = catalogue.glm_data("poisson", rng, 90)
    y = rng.poisson(1e9 * np.exp(8 * X @ beta))
    plain = jk.jackknife(jk.GLM(X, y, "poisson"))
    assert_allclose(plain.estimate[1:], 8 * beta[1:], atol=1e-4)
    moved = jk.jackknife(jk.GLM(X, y, "poisson", offset=np.full(90, 800.0)))
    assert_allclose(moved.standard_error, plain.standard_error, rtol=1e-5)


@pytest.mark.parametrize("loss", [jk.Huber(), jk.Bisquare()])
def test_a_gross_outlier_is_like_any_other(rng, loss):
    X, y = oracle.regression(rng, 70, 3)
    both = [jk.jackknife(jk.RLM(X, y + size * np.eye(70)[3], loss)) for size in (1e12, 100)]
    oracle.assert_same(*both, 1e-7)


def test_a_small_fixed_scale(rng):
    X, y = oracle.regression(rng, 300, 4)
    estimate = jk.jackknife(jk.RLM(X, y, scale=1e-3), method="linear").estimate
    assert abs(np.clip((y - X @ estimate) / 1e-3, -1.345, 1.345) @ X).max() < 1e-8


def power_location(x, p):
    return optimize.brentq(
        lambda t: np.sum(np.sign(t - x) * abs(t - x) ** (p - 1)), -99, 99, xtol=1e-15
    )


@pytest.mark.parametrize("p", [1.2, 1.5])
def test_a_power_on_tied_data(p):
    x = np.repeat([1.0, 2, 3, 4, 5], [3, 6, 9, 6, 3])
    model = jk.Location(x, jk.Power(p))
    result = jk.jackknife(model)
    assert result.method == "full"
    replicates = oracle.leave_out(lambda keep: power_location(x[keep > 0], p), len(x))
    oracle.assert_matches(result, 3, replicates, 1e-6)
    for method in ("one-step", "linear"):
        with pytest.raises(ValueError, match=r"infinite curvature.*Use method='full'"):
            jk.jackknife(model, method=method)
    large = jk.Location([1, 2, 3], jk.Power(1.5), freq_weights=[2000, 100, 2000])
    assert jk.jackknife(large).method == "full"


def test_a_power_that_starts_on_a_tie():
    x = np.array([0.0, 1, 1, 2, 6])
    assert_allclose(jk.jackknife(jk.Location(x, jk.Power(1.5))).estimate, power_location(x, 1.5))


def test_huber_with_no_unique_minimum():
    with pytest.raises(jk.ConvergenceError, match="does not determine 'location'"):
        jk.jackknife(jk.Location([0.0, 1, 10, 11], scale=1))
    with pytest.warns(jk.JackknifeWarning, match="determine 'location'"):
        assert np.isnan(jk.jackknife(jk.Location([0.0, 1, 5, 10, 11], scale=1)).standard_error)


x = np.arange(12.0)
BAD = {
    "y is 2.0 at row 2, but a binomial response must lie between": lambda: jk.GLM(x, x, "binomial"),
    "y is -1.0 at row 0, but a poisson response must not": lambda: jk.GLM(x, x - 1, "poisson"),
    "y is 0.0 at row 0, but a gamma response must be positive": lambda: jk.GLM(x, x, "gamma"),
    "offset has an infinite value": lambda: jk.GLM(x, x, "poisson", offset=np.r_[-np.inf, x[1:]]),
    "offset has a missing value": lambda: jk.GLM(x, x, "poisson", offset=np.r_[np.nan, x[1:]]),
    "family must be one of 'binomial', 'poisson', 'gamma', 'gaussian'": lambda: jk.GLM(
        x, x, "logit"
    ),
    "poisson family, must be one of 'log', 'identity', not 'logit'": lambda: jk.GLM(
        x, x, "poisson", link="logit"
    ),
    "collinear": lambda: jk.GLM(np.column_stack([x, x]), x, "poisson"),
    "MAD of the residuals is zero.*Pass a number as scale": lambda: jk.Location(
        [1, 1, 1, 1, 1, 1, 7]
    ),
    "MAD of the residuals is zero": lambda: jk.RLM(x, 2 * x + (x == 3), jk.Bisquare()),
    "The MAD": lambda: jk.Location([0.1] * 5),
    "scale must be a number above 0": lambda: jk.Location(x, scale=0),
    "scale must be 'mad' or": lambda: jk.Location(x, scale="iqr"),
    r"loss must be jkfast\.Huber": lambda: jk.RLM(x, x, "huber"),
    "p must be a number above 1": lambda: jk.Power(1),
    "x has a missing value": lambda: jk.Location([1, 2, np.nan]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        jk.jackknife(BAD[message]())


def test_a_point_without_curvature():
    with pytest.raises(ValueError, match="no positive curvature at the point given as at="):
        jk.jackknife(jk.Location(x, scale=1), at=[100])


@given(
    st.integers(0, 10_000), st.integers(10, 200), st.sampled_from(["logit", "probit", "cloglog"])
)
def test_separation_is_never_taken_for_convergence(seed, n, link):
    X = np.random.default_rng(seed).standard_normal((n, 3))
    with pytest.raises(jk.ConvergenceError):
        jk.jackknife(
            jk.GLM(X, X[:, 0] > X[:, 1] / 2, "binomial", link=link, intercept=True), method="linear"
        )


@pytest.mark.parametrize("n", [40_000, 100_000])
@pytest.mark.parametrize("coding", ["intercept", "column", "levels"])
@pytest.mark.parametrize("link", ["inverse", "cloglog"])
def test_a_rare_level_starts_where_the_others_do(rng, link, coding, n):
    rare = np.isin(np.arange(n), rng.choice(n, 40, replace=False))
    X = {"intercept": rare, "column": np.c_[np.full(n, 3), rare], "levels": np.c_[~rare, rare]}
    if link == "inverse":
        y, family, offset = rng.gamma(2, 0.1, n), "gamma", 0.0
        levels = 1 / np.array([y[~rare].mean(), y[rare].mean()])
    else:
        y, family, offset = rng.random(n) < 0.4, "binomial", 30.0
        levels = np.log(-np.log1p(-np.array([y[~rare].mean(), y[rare].mean()]))) - offset
    options = {"link": link, "offset": np.full(n, offset), "intercept": coding == "intercept"}
    design = {"intercept": [[1, 0], [1, 1]], "column": [[3, 0], [3, 1]], "levels": np.eye(2)}
    result = jk.jackknife(jk.GLM(X[coding], y, family, **options))
    assert_allclose(design[coding] @ result.estimate, levels, rtol=1e-10)


@pytest.mark.parametrize("n", [600, 60_000])
@pytest.mark.parametrize("weight", [1e-8, 1e-12, 1e-20])
def test_a_level_of_tiny_weight_is_fitted_as_well_as_the_others(rng, weight, n):
    rare = np.arange(n) % (n // 10) == 5
    y, options = 1.0 * (rng.random(n) < 0.4), {"weights": np.where(rare, weight, 1)}
    y[rare] = np.arange(10) < 8
    logit = jk.jackknife(jk.GLM(rare, y, "binomial", intercept=True, **options))
    assert_allclose(logit.estimate.sum(), np.log(4), rtol=1e-10)
    y[rare] = 0
    with pytest.raises(jk.ConvergenceError, match="diverges in 'x0'"):
        jk.jackknife(jk.GLM(rare, y, "binomial", intercept=True, **options))
    y[rare] = [1, 2, 2.5, 2.7, 3, 3.2, 4, 9, 50, 400]
    # Where the loss is straight, a weight below 1e-8 may end in an error, but not in a wrong root.
    with contextlib.suppress(jk.ConvergenceError if weight < 1e-8 else ()):
        huber = jk.jackknife(jk.RLM(rare, y, scale=1, intercept=True, **options))
        assert abs(np.clip(y[rare] - huber.estimate.sum(), -1.345, 1.345).sum()) < 1e-9


@pytest.mark.parametrize("weight", [1e-6, 1, 1e6])
def test_dummies_that_only_the_samples_separate_cost_few_passes(monkeypatch, weight):
    rng, n = np.random.default_rng(5), 300_000
    X = 1.0 * (rng.random((n, 30)) < np.geomspace(0.5, 0.001, 30))
    X[:, 0] = 1
    y = rng.logistic(size=n) < X @ rng.standard_normal(30) / np.sqrt(30)
    passes, reduce = [], Table.reduce
    monkeypatch.setattr(Table, "reduce", lambda *given: passes.append(1) or reduce(*given))
    result = jk.jackknife(jk.GLM(X, y, "binomial", weights=np.full(n, weight)))
    mean = 1 / (1 + np.exp(-X @ result.estimate))
    step = np.linalg.solve((X.T * mean * (1 - mean)) @ X, (y - mean) @ X)
    oracle.assert_within(step, np.zeros(30), result.standard_error, 1e-9)
    assert len(passes) <= 9


@pytest.mark.parametrize("family", ["poisson", "gamma"])
@pytest.mark.parametrize("seed", range(6))
def test_an_extreme_row_that_the_samples_lack_is_not_separation(family, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(2, 70_000) if seed else rng.lognormal(0, 2, 70_000)
    y = rng.poisson(np.exp(np.tanh(x))) if family == "poisson" else rng.gamma(2, np.exp(np.tanh(x)))
    a, b = jk.jackknife(jk.GLM(x, y, family, intercept=True), method="linear").estimate
    first = np.exp(a + b * x) - y if family == "poisson" else 1 - y * np.exp(-a - b * x)
    assert abs(first @ x) < 1e-8 * abs(first) @ abs(x)


@pytest.mark.parametrize("fill", [1e20, 9.97e36])
def test_a_fill_value_is_one_more_outlier(rng, fill):
    x = rng.standard_normal(60)
    oracle.assert_same(*(jk.jackknife(jk.Location(np.r_[x, v])) for v in (fill, 100)), 1e-7)


def test_the_full_bias_with_very_many_observations(rng):
    X, y, _, _ = catalogue.glm_data("logit", rng, 60)
    model = jk.GLM(X, y, "binomial", freq_weights=np.full(60, 10**7))
    assert_allclose(*(jk.jackknife(model, method=m).bias for m in ("full", "one-step")), rtol=1e-3)


def test_a_power_near_one_that_clings_to_ties_warns():
    x = np.random.default_rng(14).normal(3, 1, 4000)
    with pytest.warns(jk.JackknifeWarning, match="tied observations"):
        jk.jackknife(jk.Location(np.round(x), jk.Power(1.3)), method="one-step")
    assert jk.jackknife(jk.Location(x, jk.Power(1.3))).standard_error > 0.01
