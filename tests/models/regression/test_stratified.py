"""Rows in large strata, which share one move, against deleting and refitting."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkfast as jk
from jkfast._models.regression.leave_out import stratified
from jkfast._rows import rows

import catalogue
import oracle


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([2**11, 2**20]), st.booleans())
def test_least_squares(instruction_set, seed, p, chunk, shuffled):
    rng = np.random.default_rng(seed)
    strata = np.repeat([0, 1, 2], [rng.integers(2, 30), 450, 800])
    strata = rng.permutation(strata) if shuffled else strata
    (X, y), n = oracle.regression(rng, len(strata), p), len(strata)
    X[:, 1:] += 3 * (strata[:, None] == 1)
    weights = rng.lognormal(size=n) * (rng.random(n) > seed % 2 / 3)
    design = oracle.Survey(strata, np.arange(n), population := np.array([40, 900, 10**5]))

    def fit(factors):
        return np.linalg.solve(X.T * (weights * factors) @ X, X.T * (weights * factors) @ y)

    center, model = ("mean", "estimate")[seed // 2 % 2], jk.OLS(X, y, weights=weights)
    options = {"strata": strata, "fpc": population[strata], "center": center}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "CHUNK_NUMBERS", chunk)
        result = jk.jackknife(model, workers=1, **options)
        design.assert_matches(result, fit(1), design.replicates(fit), center)
        oracle.assert_same_bits(jk.jackknife(model, workers=3, **options), result)


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", ["logit", "poisson", "huber", "bisquare"])
def test_m_estimators(monkeypatch, rng, name, method):
    monkeypatch.setattr(stratified, "LEAST_ROWS", 20)
    strata = rng.permutation(np.repeat([0, 1, 2], [30, 50, 120]))
    case, weights = catalogue.case(name, rng, 200), rng.uniform(0.5, 2, 200)
    estimate, design = case.solve(weights), oracle.Survey(strata, np.arange(200))
    replicates = design.replicates(lambda f: case.replicate(method, estimate, weights, f))
    result = jk.jackknife(case.model(weights=weights), method=method, strata=strata)
    design.assert_matches(result, estimate, replicates, "mean", catalogue.tolerance(name, method))


def test_a_row_that_carries_a_column(rng):
    (X, y), strata = oracle.regression(rng, 1000, 3), np.arange(1000) % 2
    X[:, 2] = np.arange(1000) == 7
    with pytest.warns(jk.JackknifeWarning):
        result = jk.jackknife(jk.OLS(X, y), strata=strata)
    design = oracle.Survey(strata, np.arange(1000))
    kept = design.replicates(lambda factors: oracle.least_squares(X, y, factors)[:2])
    expected = np.sqrt(design.covariance(kept).diagonal())
    oracle.assert_within(result.standard_error[:2], expected, expected, 1e-9)
    assert np.isnan(result.standard_error[2])
