"""Models and results that cross to another process."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jkfast as jk

import oracle


def models(rng):
    X, y = oracle.regression(rng, 60, 3)
    x, frame = X[:, 1], pd.DataFrame({"y": y, "x": X[:, 1]})
    return [
        jk.OLS(frame[["x"]], frame.y, intercept=True),
        jk.OLS.from_formula("y ~ x", frame),
        jk.GLM(X, y > np.median(y), "binomial", link="probit"),
        jk.RLM(X, y, jk.Bisquare()),
        jk.Location(y),
        jk.RSquared(jk.OLS(X, y)),
        jk.Mean(X[:, 1:]),
        jk.Correlation(x, y),
        jk.TrimmedMean(y, 0.1),
        jk.UStatistic(np.maximum, y),
        jk.Statistic(np.var, y),
    ]


@pytest.mark.parametrize(
    "options", [{}, {"blocks": 7}, {"strata": np.arange(60) % 2}, {"delete": 5, "n_subsets": 9}]
)
def test_models_and_results_pickle(rng, options):
    for model in models(rng):
        result = jk.jackknife(pickle.loads(pickle.dumps(model)), **options).transform(np.exp)
        restored = pickle.loads(pickle.dumps(result))
        oracle.assert_same_bits(restored, result)
        assert_allclose(restored.replicates(), result.replicates(), rtol=1e-14)
        assert not restored.estimate.flags.writeable


def test_under_joblib(rng):
    built = [*models(rng), jk.OLS(*oracle.regression(rng, 100_000, 3))]
    for model, result in zip(
        built, joblib.Parallel(2)(map(joblib.delayed(jk.jackknife), built)), strict=True
    ):
        oracle.assert_same(result, jk.jackknife(model))
        assert len(result.replicates()) == result.n_units
