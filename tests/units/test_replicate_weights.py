"""Replicate weights, against a loop that refits under each column."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._units.survey import reweightings

import catalogue
import oracle
import reference


def weights(rng, n, count=9, negative=True):
    w = rng.lognormal(4, 0.6, n)
    factors = rng.choice([0, 0.3, 1, 1.7, 2], (n, count))
    return w, w[:, None] * np.where(negative & (rng.random((n, count)) < 0.02), -0.3, factors)


def check(result, estimate, replicates, scale, center="mean", tolerance=1e-9):
    replicates = np.reshape(replicates, (len(replicates), -1))
    gaps = replicates - (estimate if center == "estimate" else replicates.mean(axis=0))
    covariance = gaps.T * scale @ gaps
    se = np.sqrt(covariance.diagonal())
    oracle.assert_within(result.estimate, np.ravel(estimate), se, tolerance)
    oracle.assert_within(result.replicates(), replicates, se, tolerance)
    oracle.assert_within(result.standard_error, se, se, tolerance)
    oracle.assert_within(result.covariance, covariance, np.outer(se, se), 2 * tolerance)


def solve(X, y, w):
    return np.linalg.solve(X.T * w @ X, X.T * w @ y)


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", catalogue.ALL)
def test_every_m_estimator(instruction_set, rng, name, method):
    case, (w, W), scale = catalogue.case(name, rng, 300), weights(rng, 300, 5), rng.random(5)
    given = jk.ReplicateWeights(W, scale)
    result = jk.jackknife(case.model(weights=w), replicate_weights=given, method=method)
    at = case.solve(w)
    replicates = [case.replicate(method, at, w, column / w) for column in W.T]
    check(result, at, replicates, scale, tolerance=catalogue.tolerance(name, method))


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 12, 17]), st.sampled_from([0, 1000]))
def test_least_squares(instruction_set, seed, p, most):
    rng = np.random.default_rng(seed)
    n, count = rng.integers(150, 700), rng.choice([4, 7, 140])
    (X, y), (w, W) = oracle.regression(rng, n, p), weights(rng, n, count)
    center, k = ("mean", "estimate")[seed % 2], rng.integers(0, 3, n)
    w[:5], W[3], y[7], k[7] = 0, np.nan, np.nan, 1
    model = jk.OLS(X, y, weights=w, freq_weights=k, nan_policy="omit")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reweightings, "MOST_TERMS", most)
        result = jk.jackknife(model, replicate_weights=jk.ReplicateWeights(W, "sdr"), center=center)
        kept = (w > 0) & np.isfinite(y)
        fits = np.array([solve(X[kept], y[kept], (c * k)[kept]) for c in (w, *W.T)])
        check(result, fits[0], fits[1:], 4 / count, center)
        check(result.transform(np.exp), np.exp(fits[0]), np.exp(fits[1:]), 4 / count, center)
    assert (result.df, result.n_units) == (count - 1, count)


def statistics(x, y, g):
    X = np.column_stack([np.ones(len(x)), x])
    return {
        "mean": lambda w: jk.Mean(X[:, 1:], weights=w),
        "wide": lambda w: jk.Mean(np.sin(np.outer(x, np.arange(1, 1100))), weights=w),
        "total": lambda w: jk.Total(y, weights=w),
        "ratios": lambda w: jk.Ratio(np.c_[y, x * y], 3 + x, by=g, weights=w),
        "variance": lambda w: jk.Variance(y, ddof=1, weights=w),
        "correlation": lambda w: jk.Correlation(x, y, weights=w),
        "trimmed": lambda w: jk.TrimmedMean(y, 0.1, weights=w),
        "u": lambda w: jk.UStatistic(lambda a, b: abs(a - b), y, weights=w),
        "function": lambda w: jk.Statistic(
            lambda y, weights: y @ weights, y, weighted=True, weights=w
        ),
        "r2": lambda w: jk.RSquared(jk.OLS(X, y, weights=w)),
        "s2": lambda w: jk.ResidualVariance(jk.OLS(X, y, weights=w)),
        "absorbed": lambda w: jk.OLS(x, y, absorb=[g, np.arange(len(x)) % 4], weights=w),
        "absorbed logit": lambda w: jk.GLM(x, y > 0, "binomial", absorb=g, weights=w),
        "index": lambda w: jk.IndexMLE(lambda y, m: -np.cosh(y - m), y, {"m": X}, weights=w),
    }


@pytest.mark.parametrize("name", statistics(np.ones(1), 0, 0))
def test_weights_from_a_design_give_what_its_strata_give(rng, name):
    x, y, g = *rng.standard_normal((2, 240)), rng.integers(0, 3, 240)
    strata, w = rng.integers(0, 3, 240), rng.lognormal(size=240) * (rng.random(240) > 0.1)
    clusters = rng.integers(0, 2 + strata)
    design, model = (
        oracle.Survey(strata, clusters, np.array([9, 5, 80])),
        statistics(x, y, g)[name](w),
    )
    given = jk.ReplicateWeights(design.replicates(lambda f: f * w).T, design.factors, df=6)
    options = {"strata": strata, "clusters": clusters, "fpc": np.array([9, 5, 80])[strata]}
    oracle.assert_same(
        jk.jackknife(model, replicate_weights=given, center="estimate"),
        jk.jackknife(model, center="estimate", **options),
        1e-6 if name in ("absorbed logit", "index") else 1e-9,
    )


def test_negative_weights_with_absorbed_effects_and_with_a_lost_column(rng):
    (X, y), (w, W) = oracle.regression(rng, 400, 3), weights(rng, 400)
    f, t, given = rng.integers(0, 5, 400), rng.integers(0, 3, 400), jk.ReplicateWeights(W, 1)
    D = np.hstack([X[:, 1:], np.eye(5)[f], np.eye(3)[t][:, 1:]])
    fits = np.array([solve(D, y, c)[:2] for c in (w, *W.T)])
    model = jk.OLS(X[:, 1:], y, absorb=[f, t], weights=w)
    check(jk.jackknife(model, replicate_weights=given), fits[0], fits[1:], 1)

    W[f == 0, 2], W[f == 0, 3] = 0, W[f == 0, 3] * 1e-7
    with pytest.warns(jk.JackknifeWarning, match="sample of replicate 2 is singular.*'x2'"):
        result = jk.jackknife(jk.OLS(D, y, weights=w), replicate_weights=given)
    assert_allclose(result.replicates()[3], solve(D, y, W[:, 3]), 1e-7)
    assert_allclose(result.replicates()[2, :2], solve(np.delete(D, 2, 1), y, W[:, 2])[:2])
    W[f == 0, 2] = -w[f == 0]
    with pytest.raises(ValueError, match="negative weights outweigh"):
        jk.jackknife(model, replicate_weights=given)


@pytest.mark.usefixtures("small_chunks")
def test_every_container_and_source(rng):
    (X, y), (w, W) = oracle.regression(rng, 300, 2), weights(rng, 300, negative=False)
    W, names, y[5] = np.rint(W), [f"w{j}" for j in range(9)], np.nan
    d = pd.DataFrame(W, rng.permutation(300), names).assign(x=X[:, 1], y=y, w=w)
    fits = np.array([solve(X[y == y], y[y == y], c[y == y]) for c in (w, *W.T)])
    plain, formula = (
        jk.OLS(X, y, weights=w, nan_policy="omit"),
        jk.OLS.from_formula("y ~ x", d, weights="w"),
    )
    pieces = [
        {"X": X[k], "y": y[k], "weights": w[k], **d[names][k]} for k in (slice(99), slice(99, None))
    ]
    lazy = jk.OLS(da.from_array(X, (70, 2)), y, weights=w, nan_policy="omit")
    for model, columns in [
        *(
            (plain, c)
            for c in (W.astype("f4"), W.astype("i4", "F"), W.tolist(), list(W.T), d[names])
        ),
        (plain, pl.DataFrame(W).cast(pl.Int32)),
        *((formula, c) for c in (names, d[names].columns, d[names], W, W[y == y])),
        (jk.OLS.from_formula("y ~ x", pl.from_pandas(d), weights="w"), names),
        (jk.OLS.from_chunks(lambda: pieces, nan_policy="omit"), names),
        (lazy, da.from_array(W, (110, 4))),
        (lazy, W),
    ]:
        result = jk.jackknife(model, replicate_weights=jk.ReplicateWeights(columns, "jk1"))
        check(result, fits[0], fits[1:], 8 / 9)
    given = jk.ReplicateWeights(names, "brr", df=5)
    one, many = (jk.jackknife(formula, replicate_weights=given, workers=k) for k in (1, 3))
    assert pickle.loads(pickle.dumps(one)).replicates().tobytes() == many.replicates().tobytes()
    assert one.units.tolist() == names
    assert "9 replicate weights; t on 5 df" in repr(one)


def test_a_group_that_a_replicate_empties(rng):
    (w, W), x, g = weights(rng, 60), rng.standard_normal(60), np.arange(60) % 3
    W[g == 1, 4], given = 0, jk.ReplicateWeights(W, "brr")
    with pytest.warns(jk.JackknifeWarning, match="replicate 4 leaves a group without rows"):
        result = jk.jackknife(jk.Mean(x, by=g, weights=w), replicate_weights=given)
    assert np.isnan(result.standard_error).tolist() == [False, True, False]
    # A replicate is dropped only if it fails for every group.
    W[:, 4] = 0
    result = jk.jackknife(jk.Mean(x, by=g, weights=w), replicate_weights=given, on_failure="drop")
    fits = [np.bincount(g, c * x) / np.bincount(g, c) for c in (w, *np.delete(W, 4, 1).T)]
    check(result, fits[0], fits[1:], 1 / 8)


def test_refusals(rng):
    (w, W), x = weights(rng, 2000), rng.standard_normal(2000)
    model, gap = jk.Mean(x, weights=w), pd.DataFrame(W).add_prefix("r")
    gap.iloc[1234, 7] = np.nan
    function = jk.Statistic(lambda x, weights: x @ weights, x, weighted=True, weights=w)
    for message, own, columns, scale, options in [
        ("missing value at row 1234, column 'r7'", model, gap, 1, {}),
        ("missing value at row 1234, column 'r7'", function, gap, 1, {}),
        ("this model has none", jk.Mean(x), W, 1, {}),
        ("multipliers", model, W / w[:, None], 1, {}),
        ("multipliers", jk.Mean(x, weights=w / w.mean()), W / w[:, None], 1, {}),
        ("same scale", jk.Mean(x, weights=w / 100), W, 1, {}),
        ("there are 9 replicate weights", model, W, [1, 2], {}),
        ("scale must be one of", model, W, "jkn", {}),
        ("scale must be a number", model, W, None, {}),
        ("must not be negative", model, W, [-1] * 9, {}),
        ("at least two", model, W[:, 0], 1, {}),
        ("has 1,999 rows", model, W[1:], 1, {}),
        ("names the column 'a'", model, ["a", "b"], 1, {}),
        ("different pandas indexes", jk.Mean(pd.Series(x), weights=w), gap[::-1], 1, {}),
        *(
            (f"combined with {key}", model, W, 1, {key: value})
            for key, value in {
                "clusters": x,
                "strata": x,
                "fpc": 1e9,
                "blocks": 5,
                "delete": 2,
            }.items()
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jk.jackknife(own, replicate_weights=jk.ReplicateWeights(columns, scale), **options)
    with pytest.raises(TypeError, match="must be ReplicateWeights"):
        jk.jackknife(model, replicate_weights=W)
    r = jk.jackknife(model, replicate_weights=jk.ReplicateWeights(W, 1))
    second = lambda: r.confidence_interval(kind="second-order")  # noqa: E731
    for asked in (
        lambda: r.bias,
        r.pseudovalues,
        r.leverage,
        r.partial_leverage,
        second,
    ):
        with pytest.raises(ValueError, match="replicate weights"):
            asked()


def test_nhanes():
    d = reference.published("nhanes2jk_subset")
    given, w = jk.ReplicateWeights(d.filter(like="jkw_"), 0.5), d.finalwgt
    for model, error in [
        (jk.Mean(d.weight, weights=w), 0.7131127771),
        (jk.Total(d.weight, weights=w), 34597973.23),
        (jk.Ratio(d.weight, d.height, weights=w), 0.0034643399),
        (jk.OLS.from_formula("weight ~ height", d, weights="finalwgt"), 0.04166944681),
    ]:
        result = jk.jackknife(model, replicate_weights=given, center="estimate")
        assert_allclose(result.standard_error[-1], error, 2e-8)


def test_multipliers_beside_nearly_equal_weights_and_a_total_below_zero(rng):
    model = jk.Mean(rng.random(900), weights=rng.lognormal(0, 0.1, 900))
    with pytest.raises(ValueError, match="multipliers"):
        jk.jackknife(model, replicate_weights=jk.ReplicateWeights(rng.choice([0, 2], (900, 80)), 1))
    given = jk.ReplicateWeights([[-9, 15, 12], [2, 10, 12]], 1)
    result = jk.jackknife(jk.Mean([1, 2], weights=[8, 8]), replicate_weights=given)
    assert_allclose(result.replicates()[:, 0], [5 / 7, 1.4, 1.5])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n", [37, 4501])
def test_a_mean_reads_the_columns_where_they_lie(instruction_set, rng, n, order, dtype):
    y, (w, W) = rng.normal(50, 1, n), weights(rng, n, 11)
    W = np.asarray(W, dtype, order)
    result = jk.jackknife(jk.Mean(y, weights=w), replicate_weights=jk.ReplicateWeights(W, 0.5))
    check(result, np.average(y, weights=w), y @ W / W.sum(axis=0, dtype=float), 0.5)


@pytest.mark.parametrize("count", [2, 4, 11])
@pytest.mark.parametrize("form", ["C", "F", "polars", "float32", "NaN in an absent row"])
def test_ratios_by_group_read_the_columns_where_they_lie(instruction_set, rng, form, count):
    n = 4501
    (x, y), (w, W) = rng.lognormal(size=(2, n)), weights(rng, n, count)
    group, w[7], W[7] = rng.choice(3, n, p=[0.02, 0.18, 0.8]), 0, 0
    W = W.astype(np.float32) if form == "float32" else W
    given = {"F": np.asfortranarray, "polars": pl.DataFrame}.get(form, np.array)(W)
    if form.startswith("NaN"):
        given[7] = np.nan
    model, inside = jk.Ratio(y, x, by=group, weights=w), group == np.arange(3)[:, None]
    result = jk.jackknife(model, replicate_weights=jk.ReplicateWeights(given, 0.5))
    fits = np.array([(inside @ (c * y)) / (inside @ (c * x)) for c in (w, *W.T)])
    check(result, fits[0], fits[1:], 0.5)


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda x: da.from_array(x, 700)], ids=["numpy", "dask"]
)
@pytest.mark.parametrize("model", ["Mean", "Ratio", "Quantile"])
def test_a_group_within_one_unit_that_is_never_dropped(rng, model, wrap):
    unit, x = rng.integers(0, 32, 3000), rng.lognormal(size=3000)
    weights = rng.uniform(1000, 2000, 3000).round()
    signs = scipy.linalg.hadamard(16)[unit // 2] * (1 - 2 * (unit % 2))[:, None]
    fay = jk.ReplicateWeights(wrap((weights[:, None] * (1 + signs / 2)).round()), 0.25)
    data = [wrap(x), wrap(x + 1)][: 1 + (model == "Ratio")]

    def run(by):
        built = getattr(jk, model)(*data, by=wrap(by), weights=wrap(weights))
        return jk.jackknife(built, replicate_weights=fay)

    with pytest.warns(jk.JackknifeWarning, match="(reweights the rows of|share below.*) 'True'"):
        alone = run(unit == 5)
    assert np.isnan([alone.standard_error[1], *alone.contrast(False).standard_error]).all()
    assert alone.standard_error[0] > 0
    assert (run(unit // 3 == 1).standard_error > 0).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda x, w, inside: jk.Mean(x, weights=w * inside),
        lambda x, w, inside: jk.Mean(np.where(inside, x, np.nan), weights=w, nan_policy="omit"),
        lambda x, w, inside: jk.OLS(x, np.sin(x), weights=w * inside),
        lambda x, w, inside: jk.Mean(
            np.where(np.c_[inside, inside], x[:, None], np.nan), weights=w, nan_policy="by-column"
        ),
    ],
)
def test_a_subpopulation_within_one_unit_that_is_never_dropped(rng, build):
    unit, x = rng.integers(0, 32, 3000), rng.lognormal(size=3000)
    weights = rng.integers(30, 50, 3000)
    signs = scipy.linalg.hadamard(16)[unit // 2] * (1 - 2 * (unit % 2))[:, None]
    fay = {
        "replicate_weights": jk.ReplicateWeights((weights[:, None] * (1 + signs / 2)).round(), 1)
    }
    with pytest.warns(jk.JackknifeWarning, match="reweights the rows of"):
        assert np.isnan(jk.jackknife(build(x, weights, unit == 5), **fay).standard_error).all()
    assert (jk.jackknife(build(x, weights, unit // 3 == 1), **fay).standard_error > 0).all()
    assert jk.jackknife(jk.Total(x, weights=weights * (unit == 5)), **fay).standard_error > 0
