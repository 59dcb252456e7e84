"""Every M-estimator under every method, against the equations written out."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk

import catalogue
import oracle


def check(name, method, rng, n, weigh):
    case = catalogue.case(name, rng, n)
    weights = rng.uniform(0.5, 2, n) if weigh else np.ones(n)
    result = jk.jackknife(case.model(weights=weights if weigh else None), method=method)
    estimate = case.solve(weights)
    replicates = oracle.leave_out(lambda keep: case.replicate(method, estimate, weights, keep), n)
    assert result.method == method
    tolerance = catalogue.tolerance(name, method)
    oracle.assert_matches(result, estimate, replicates, tolerance, bias=method == "full")
    hessians = case.jacobian(estimate) * weights[:, None, None]
    leverage = np.einsum("ab,iba->i", np.linalg.inv(hessians.sum(axis=0)), hessians)
    assert_allclose(result.leverage(), leverage, atol=tolerance)


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", catalogue.COMPILED)
def test_compiled_losses(instruction_set, rng, name, method):
    check(name, method, rng, 137, weigh=name != "logit")


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", catalogue.USER)
def test_users_functions(rng, name, method):
    check(name, method, rng, 45, weigh=name != "nls")


@given(
    st.sampled_from(["logit", "poisson", "gamma", "huber", "location-huber"]),
    st.sampled_from(catalogue.METHODS),
    st.integers(50, 90),
    st.booleans(),
)
def test_any_small_problem(small_chunks, name, method, n, weigh):
    check(name, method, np.random.default_rng(n), n, weigh)


@pytest.mark.parametrize("method", ["one-step", "linear"])
@pytest.mark.parametrize("name", catalogue.ALL)
def test_expanding_at_a_point_that_is_not_a_root(small_chunks, rng, name, method):
    case, ones = catalogue.case(name, rng, 60), np.ones(60)
    at = case.solve(ones) + 0.03
    result = jk.jackknife(case.model(), method=method, at=at)
    replicates = oracle.leave_out(lambda keep: case.replicate(method, at, ones, keep), 60)
    estimate = case.replicate(method, at, ones, ones)
    oracle.assert_matches(result, estimate, replicates, catalogue.tolerance(name, method), False)


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", ["logit", "huber", "nls", "weibull", "instruments"])
def test_frequencies_equal_the_expanded_data(rng, name, method):
    case, counts = catalogue.case(name, rng, 50), rng.integers(0, 4, 50)
    weights = np.where(np.arange(50) == 7, np.nan, 1)
    model = case.model(freq_weights=counts, weights=weights, nan_policy="omit")
    result, counts[7] = jk.jackknife(model, method=method), 0
    estimate = case.solve(counts)
    rows = np.repeat(np.arange(50), counts)
    keeps = 1 - np.eye(50)[rows] / np.maximum(counts, 1)
    replicates = np.array([case.replicate(method, estimate, counts, keep) for keep in keeps])
    assert result.n_units == result.n_obs == len(rows)
    assert_allclose(result.standard_error, oracle.standard_error(replicates), rtol=1e-6)


@pytest.mark.parametrize("name", catalogue.GLMS)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_glm_estimates_equal_statsmodels(rng, name):
    family, link = catalogue.GLMS[name][:2]
    X, y, offset, beta = catalogue.glm_data(name, rng, 300)
    links = {"cloglog": "CLogLog", "inverse": "InversePower"}
    theirs = getattr(sm.families, family.title())(
        getattr(sm.families.links, links.get(link, link.title()))()
    )
    fit = sm.GLM(y, X, theirs, offset=offset).fit(beta, tol=1e-13, tol_criterion="params")
    assert_allclose(
        jk.jackknife(jk.GLM(X, y, family, link=link, offset=offset)).estimate, fit.params, 1e-9
    )


@pytest.mark.parametrize("n", [25, 26, 400, 60_001])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(jk.Huber(), sm.robust.norms.HuberT()), (jk.Bisquare(), sm.robust.norms.TukeyBiweight())],
)
def test_rlm_estimates_equal_statsmodels(rng, n, ours, theirs):
    X, y = oracle.regression(rng, n, 3)
    y[::10] += 15
    fit = sm.RLM(y, X, theirs).fit(conv="coefs", tol=1e-13, maxiter=500)
    result = jk.jackknife(jk.RLM(X, y, ours), method="one-step")
    assert_allclose(result.estimate, fit.params, atol=1e-8)
    fixed = jk.jackknife(jk.RLM(X, y, ours, scale=fit.scale), method="one-step")
    oracle.assert_same(result, fixed, 1e-7)


def test_the_mad_with_frequencies_and_in_nonlinear_regression(rng):
    X, y = oracle.regression(rng, 61, 2)
    counts = rng.integers(0, 4, 61)
    expanded = jk.jackknife(jk.RLM(np.repeat(X, counts, axis=0), np.repeat(y, counts)))
    oracle.assert_same(jk.jackknife(jk.RLM(X, y, freq_weights=counts)), expanded, 1e-7)
    line = jk.NLS(
        lambda x, a, b: a + b * x, X[:, 1], y, [0, 0], loss=jk.Huber(), freq_weights=counts
    )
    oracle.assert_same(jk.jackknife(line, method="full"), expanded, 1e-6)


@pytest.mark.parametrize("name", ["logit", "poisson", "huber"])
def test_large_fits_start_from_a_sample_and_end_at_the_root(rng, name):
    case = catalogue.case(name, rng, 200_001)
    result, ones = jk.jackknife(case.model(), workers=1), np.ones(200_001)
    assert result.method == "one-step"
    oracle.assert_within(result.estimate, case.solve(ones), result.standard_error, 1e-8)
    oracle.assert_same_bits(jk.jackknife(case.model(), workers=3), result)


def test_refits_have_the_same_bits_for_any_workers(rng):
    model = catalogue.case("logit", rng, 700).model()
    oracle.assert_same_bits(*(jk.jackknife(model, method="full", workers=w) for w in (1, 3)))


def test_one_step_bias_where_its_terms_cancel(rng):
    """Under this link the terms of order 1/n cancel, so leaving one of them out would show."""
    model = catalogue.case("gamma-identity", rng, 32_000).model()
    full, one_step = (jk.jackknife(model, method=method) for method in ("full", "one-step"))
    assert abs(one_step.bias - full.bias).max() < 0.002 / 32_000


BIASED = [name for name in catalogue.GLMS if name != "gamma-identity"]


@pytest.mark.parametrize("name", [*BIASED, "bisquare", "nls", "weibull", "instruments"])
def test_one_step_bias_is_near_the_full_one(rng, name):
    model = catalogue.case(name, rng, 2000 if name in catalogue.COMPILED else 400).model()
    full, one_step, linear = (jk.jackknife(model, method=method) for method in catalogue.METHODS)
    slack = 0.03 * abs(full.bias) if name == "logit" else 0.03 * abs(full.bias).max()
    assert (abs(one_step.bias - full.bias) <= slack).all()
    assert_allclose(linear.bias, one_step.bias, rtol=1e-6)
    first = [r.transform(lambda b: np.exp(9 * b[0])).bias for r in (full, one_step, linear)]
    assert_allclose(first[1:], [first[0]] * 2, rtol=0.03)


def test_auto_depends_on_the_size(rng):
    methods = [jk.jackknife(catalogue.case("logit", rng, n).model()).method for n in (200, 20_000)]
    assert methods == ["full", "one-step"]
    assert (
        jk.jackknife(catalogue.case("logit", rng, 200).model(), at=[0, 0, 0]).method == "one-step"
    )


@pytest.mark.parametrize("name", ["logit", "poisson", "huber"])
@pytest.mark.parametrize("method", ["full", "one-step"])
def test_units_and_timestamps_do_not_matter(rng, name, method):
    X, y, _, _ = catalogue.glm_data("gaussian" if name == "huber" else name, rng, 150)
    X[:, 1], y = np.round(X[:, 1] * 1e4), np.round(y * 1024) / 1024

    def errors(X, level):
        model = jk.RLM(X, y + level) if name == "huber" else jk.GLM(X, y, catalogue.GLMS[name][0])
        return jk.jackknife(model, method=method).standard_error[1:]

    moved = errors(X * [1, 1, 1e8] + [0, 1.7e9, 0], 2**30)
    assert_allclose(moved * [1, 1e8], errors(X, 0), rtol=1e-7)
    mixed = errors(X @ [[1, 0, 0], [0, 1, 1], [0, 0, 1e-2]], 0)
    assert_allclose(mixed[1] * 1e-2, errors(X, 0)[1], rtol=1e-7)


def test_scores_of_another_package(small_chunks, rng):
    case, weights = catalogue.case("instruments", rng, 70), rng.uniform(0.5, 2, 70)
    at = case.solve(weights) + 1e-3
    by_row = jk.Scores(at, case.psi(at), case.jacobian(at), weights=weights)
    summed = jk.Scores(
        at, case.psi(at), np.tensordot(weights, case.jacobian(at), 1), weights=weights
    )
    for model, method in ((by_row, "one-step"), (by_row, "linear"), (summed, "linear")):
        replicates = oracle.leave_out(
            lambda keep, m=method: case.replicate(m, at, weights, keep), 70
        )
        result, estimate = (
            jk.jackknife(model, method=method, at=at),
            case.replicate(method, at, weights, 1),
        )
        oracle.assert_matches(result, estimate, replicates, bias=False)
        assert "bias" not in str(result)
        with pytest.raises(ValueError, match="bias is not available"):
            _ = result.bias
    for model, method in ((by_row, "one-step"), (summed, "linear")):
        with (
            pytest.warns(jk.JackknifeWarning, match="scores do not add up to zero"),
            pytest.warns(jk.JackknifeWarning, match=f"so few rows.*method='{method}' to accept"),
        ):
            assert jk.jackknife(model).method == method
    with pytest.raises(ValueError, match=r"only its sum was given\. Use method='linear'"):
        jk.jackknife(summed, method="one-step")
    with pytest.raises(ValueError, match=r"cannot be refitted\. Use method='one-step'"):
        jk.jackknife(by_row, method="full")
