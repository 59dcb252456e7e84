"""The AUC, against counting every pair again without each unit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import jkfast as jk
from jkfast._kernels.statistics.wins import credits

import oracle
import reference


def by_pairs(scores, positive, weights):
    a, b = weights[positive], weights[~positive]
    high, low = scores.T[:, positive, None], scores.T[:, None, ~positive]
    return ((high > low) + (high == low) / 2) @ b @ a / (a.sum() * b.sum())


def test_the_published_figures():
    d = reference.published("aSAH")
    poor = d.outcome == "Poor"
    r = jk.jackknife(jk.AUC(d[["s100b", "ndka"]], poor), strata=poor)
    assert r.names == ("s100b", "ndka")
    assert_allclose(r.estimate, [0.7313685637, 0.6119579946], 1e-9)
    between = -0.0007561649381
    assert_allclose(r.covariance, [[0.0026686824572, between], [between, 0.0031908105494]], 1e-9)


@given(
    arrays(float, st.integers(1, 300), elements=st.floats(allow_nan=False)), st.integers(0, 10**6)
)
def test_the_credits_of_any_scores(score, seed):
    rng, n = np.random.default_rng(seed), len(score)
    # Neighbouring floats agree in their leading bits, and so need the second sort.
    with np.errstate(over="ignore"):
        score = np.where(rng.random(n) < 0.3, np.nextafter(score, 0), score)
    positive, weights = rng.random(n) < 0.4, rng.choice([0, 1, 2.5], n)
    found, _ = credits(score, positive.view(np.uint8), weights, np.array([0, n]))
    beats = (score[:, None] > score) + (score[:, None] == score) / 2
    expected = np.where(positive, beats @ (weights * ~positive), (weights * positive) @ beats)
    assert_allclose(found[weights > 0], expected[weights > 0])


@pytest.mark.parametrize("way", ["rows", "clusters", "stratified rows", "stratified clusters"])
@pytest.mark.parametrize("weights", ["none", "uneven", "one dominates"])
def test_against_deleting(rng, way, weights, small_chunks):
    n = 240
    positive = rng.random(n) < 0.3
    scores = np.c_[rng.normal(size=n) + positive, rng.poisson(1 + positive), 1e9 + rng.random(n)]
    g = np.arange(n) if "rows" in way else rng.permutation(np.maximum(np.arange(n) // 4, 20))
    w = np.ones(n) if weights == "none" else rng.lognormal(size=n)
    w[positive.argmax()] *= 1e9 if weights == "one dominates" else 1
    model = jk.AUC(scores, positive, weights=None if weights == "none" else w)
    options = {} if "rows" in way else {"clusters": g}

    def fit(factors):
        return by_pairs(scores, positive, w * factors)

    if "stratified" in way:
        design = oracle.Survey(g % 3, g)
        r = jk.jackknife(model, strata=g % 3, **options)
        design.assert_matches(r, fit(1), design.replicates(fit), tolerance=1e-8)
    else:
        oracle.assert_matches(
            jk.jackknife(model, **options), fit(1), oracle.leave_out(fit, g), 1e-8
        )


def test_many_rows(rng):
    positive = rng.random(300_000) < 0.05
    score = (rng.normal(size=300_000) + positive).astype(np.float32)
    assert_allclose(
        jk.jackknife(jk.AUC(score, positive)).estimate, roc_auc_score(positive, score), 1e-12
    )


def test_a_sample_with_one_class_left():
    model, g = jk.AUC(np.sin(np.arange(30)), np.arange(30) < 3), np.arange(30) // 3
    with pytest.warns(jk.JackknifeWarning, match="without cluster 0 gives a value that is not"):
        assert np.isnan(jk.jackknife(model, clusters=g).standard_error).all()
    with pytest.warns(jk.JackknifeWarning, match="far too small.*at least two units"):
        assert jk.jackknife(model, clusters=g, on_failure="drop").n_units == 9
    assert jk.jackknife(model, clusters=np.arange(30) // 2).standard_error > 0
    with pytest.raises(ValueError, match="without cluster 0"):
        jk.jackknife(model, clusters=g, on_failure="raise")


def test_whole_scores_beyond_the_digits_of_a_float(rng):
    ranks, positive = rng.permutation(400), rng.random(400) < 0.3
    oracle.assert_same(*(jk.jackknife(jk.AUC(ranks + k, positive)) for k in (2**60, 0)))
