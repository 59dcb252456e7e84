"""The default method keeps its standard errors within 1% of the full jackknife's."""

import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jkfast as jk
from jkfast._kernels.regression import sums
from jkfast._methods import refinement

import catalogue
import oracle
import uneven

rng = np.random.default_rng


def one_large_cluster():
    g = np.repeat(np.arange(50), [12000] + [1800] * 49)
    y = rng(0).poisson(np.where(g == 0, 3.0, 1.0))
    return jk.GLM(g % 10 == 0, y, "poisson", intercept=True), {"clusters": g}


def rare_events(events=2, wrap=np.asarray):
    y = rng(0).random(5000) < 0.05
    y[:60] = np.arange(60) < events
    return jk.GLM(wrap(np.arange(5000) < 60), wrap(y), "binomial", intercept=True), {}


def heavy_tails():
    def logpdf(x, theta):
        return -np.log(theta[1]) - ((x - theta[0]) / theta[1]) ** 2 / 2

    return jk.MLE(logpdf, rng(77).lognormal(0, 1, 400), [1, 1]), {}


def beside_a_tie():
    return jk.Location(np.round(rng(12).normal(3, 1, 4000)), jk.Power(1.5)), {}


def ties_on_a_kink():
    x = np.repeat([-3, -1, 0, 1, 3], [500, 1000, 1000, 1000, 500]) + 0.0
    return jk.Location(x, jk.Huber(1), scale=1), {}


CASES = [one_large_cluster, rare_events, heavy_tails, beside_a_tie, ties_on_a_kink]


@pytest.mark.parametrize("case", CASES)
def test_where_one_step_is_far_off(case):
    model, options = case()
    auto, full, step = (
        jk.jackknife(model, method=m, **options) for m in ("auto", *catalogue.METHODS[:2])
    )
    assert abs(step.standard_error / full.standard_error - 1).max() > 0.1
    assert_allclose(auto.standard_error, full.standard_error, rtol=0.01)
    oracle.assert_within(auto.bias, full.bias, full.standard_error + abs(full.bias), 0.01)
    assert_allclose(oracle.standard_error(auto.replicates()), auto.standard_error, rtol=1e-6)
    assert auto.method == "full" or "refitted)" in str(auto).splitlines()[0]
    assert "far from the full" in str(step)
    assert "far from the full" in step._repr_html_()
    assert "far from the full" not in str(auto)


def test_the_figures_of_deleting_and_refitting():
    expected = {
        one_large_cluster: 0.7948,
        rare_events: 0.991,
        heavy_tails: 0.834,
        beside_a_tie: 2.95e-5,
    }
    for case, error in expected.items():
        model, options = case()
        assert_allclose(jk.jackknife(model, **options).standard_error[-1], error, rtol=2e-3)


@pytest.mark.parametrize("way", uneven.WAYS)
@pytest.mark.parametrize("name", uneven.MODELS)
def test_a_sweep_of_uneven_designs(monkeypatch, name, way):
    # With nothing counted as cheap, small data take the path of large data.
    monkeypatch.setattr(refinement, "CHEAP", 0)
    monkeypatch.setattr("jkfast._methods.choice.CHEAP", 0)
    for seed in range(1 if name in uneven.USER or way == "delete" else 4):
        model, options = uneven.problem(name, way, seed)
        options["center"] = ("mean", "estimate")[seed // 2]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The sample without")
            auto, full = (jk.jackknife(model, method=m, **options) for m in ("auto", "full"))
        assert_allclose(auto.standard_error, full.standard_error, rtol=0.01)


def test_a_sample_that_is_separated_fails_as_it_does_in_full():
    model, _ = rare_events(1)
    with pytest.warns(jk.JackknifeWarning, match="row 0 has no solution"):
        assert np.isnan(jk.jackknife(model).standard_error).tolist() == [False, True]
    auto, full = (jk.jackknife(model, method=m, on_failure="drop") for m in ("auto", "full"))
    assert (auto.failed_units.tolist(), auto.n_units) == ([0], 4999)
    assert_allclose(auto.standard_error, full.standard_error, rtol=0.01)


def test_a_sample_that_is_singular_only_at_the_estimate_is_refitted():
    y, level = rng(0).standard_normal(4000), np.arange(4000) < 3
    y[:3], weights = (
        (-1.5, 0, 1.5),
        np.r_[1, 2, 1.2, np.ones(3997)],
    )  # Only the middle one is where Huber's loss is curved.
    model = jk.RLM(level, y, scale=1, intercept=True, weights=weights)
    with pytest.warns(jk.JackknifeWarning, match="row 1 is singular"):
        jk.jackknife(model, method="one-step")
    auto, full = (jk.jackknife(model, method=m) for m in ("auto", "full"))
    assert_allclose(auto.standard_error, full.standard_error, rtol=0.01)


def test_frequencies_chunks_dask_and_workers_get_the_same_refits():
    expected = jk.jackknife(rare_events()[0], workers=1)
    oracle.assert_same_bits(jk.jackknife(rare_events()[0], workers=3), expected)
    lazy = jk.jackknife(rare_events(wrap=lambda v: da.from_array(v, 1700))[0])
    counted = jk.GLM(
        [0, 0, 1, 1], [0, 1, 0, 1], "binomial", intercept=True, freq_weights=[9500, 500, 58, 2]
    )
    assert_allclose(lazy.standard_error, expected.standard_error, rtol=0.005)
    full = jk.jackknife(counted, method="full")
    assert_allclose(jk.jackknife(counted).standard_error, full.standard_error, rtol=0.01)


def test_it_warns_where_the_refits_would_take_too_long(monkeypatch):
    monkeypatch.setattr(refinement, "AFFORDABLE", 0)
    with pytest.warns(jk.JackknifeWarning, match="'location' may be more than 1%.*method='full'"):
        assert jk.jackknife(beside_a_tie()[0]).method == "one-step"


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("name", [*catalogue.GLMS, "huber", "bisquare", "instruments"])
def test_well_behaved_data_keep_their_steps(monkeypatch, name, clustered):
    n = 100_000 if name in catalogue.COMPILED else 20_000
    model = catalogue.case(name, rng(0), n).model()
    options = {"clusters": np.arange(n) // 50} if clustered else {}
    if name in catalogue.COMPILED:
        monkeypatch.delattr(refinement, "_refitted")
    if name in ("logit", "poisson", "gamma"):
        monkeypatch.delattr(sums, "nonlinearity")
    auto, step = (jk.jackknife(model, method=m, **options) for m in ("auto", "one-step"))
    oracle.assert_same_bits(auto, step)
    assert "far from" not in str(step)
    assert "refitted" not in str(auto)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_bounds_equal_their_definitions(instruction_set, weighted):
    X, y, _, _ = catalogue.glm_data("logit", rng(0), 333)
    w = rng(1).integers(0, 4, 333) if weighted else np.ones(333)
    result = jk.jackknife(
        jk.GLM(X, y, "binomial", weights=w if weighted else None), method="one-step"
    )
    fit, extent = result._findings.replicates.fit, result._findings.replicates.extent
    z, eta = X @ fit.basis, X @ result.estimate
    steps = np.linalg.solve(fit.basis, (result.replicates() - result.estimate).T)
    lengths = np.linalg.norm(z, axis=1)
    assert_allclose(
        [extent.step, extent.row], [np.linalg.norm(steps, axis=0).max(), lengths[w > 0].max()]
    )
    mean, reach = special.expit(eta), np.outer([-2, 2], lengths)
    worst = abs((special.expit(eta + reach) - mean) / reach - mean * (1 - mean)).max(axis=0)
    found = sums.nonlinearity(fit.terms(fit.rows.sample(333), False), 2)
    assert_allclose(found, (z.T * w * worst) @ z, atol=1e-10)
