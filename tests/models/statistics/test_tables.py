"""Totals, estimates by group, and wide results, against a loop that reweights."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._rows import rows

import oracle
import reference

quiet = pytest.mark.filterwarnings("ignore::jkfast.JackknifeWarning")


def table(kind, y, x, by, w):
    def fit(factors):
        D = (by[:, None] == np.unique(by[w > 0])).T * w * factors
        below = {"Mean": D.sum(axis=1)[:, None], "Total": 1, "Ratio": D @ x}[kind]
        with np.errstate(invalid="ignore"):
            return (D @ y / below).ravel()

    return fit


def build(kind, y, x, **options):
    return getattr(jk, kind)(*((y, x) if kind == "Ratio" else (y,)), **options)


@quiet
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["Mean", "Total", "Ratio"]),
    st.sampled_from(["rows", "clusters", "few", "strata", "both"]),
    st.sampled_from([1, 3, 600]),
    st.sampled_from(["memory", "memory", "small chunks", "dask"]),
)
def test_every_design(seed, kind, way, q, source):
    rng, n = np.random.default_rng(seed), 40 if q > 3 else 150
    y, x = rng.standard_t(3, (n, q)) + 5, rng.lognormal(size=(n, q))
    by, w = np.minimum(rng.geometric(0.6, n), 1 + seed % 5), rng.lognormal(size=n)
    w[rng.integers(0, n, 3)] = 0 if kind == "Total" or way in ("strata", "both") else 1e-3
    w[0] *= 1e5 if seed % 7 == 0 else 1
    strata = np.arange(n) % 3 * (way in ("strata", "both"))
    size = {"clusters": 17, "few": 4, "both": 4}.get(way)
    clusters = rng.permutation(n) % size if size else np.arange(n)
    options = {"strata": strata if strata.any() else None, "clusters": clusters if size else None}
    design, fit = oracle.Survey(strata, clusters), table(kind, y, x, by, w)
    replicates, center = design.replicates(fit), ("mean", "estimate")[seed % 2]
    if source == "dask":
        y, by = da.from_array(y, (33, q)), da.from_array(by, 50) if seed % 3 else by
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "CHUNK_NUMBERS", 200 if source == "small chunks" else 2**20)
        result = jk.jackknife(build(kind, y, x, by=by, weights=w), center=center, **options)
        expected = design.covariance(replicates[:, :50], fit(1)[:50] if seed % 2 else None)
        se = np.sqrt(expected.diagonal())
        scale = np.nan_to_num(np.outer(se, se), nan=1) + 1e-9
        assert_allclose(result.standard_error[:50], se, 1e-9, 1e-12)
        assert_allclose(result.covariance[:50, :50] / scale, expected / scale, 0, 2e-9)
        assert_allclose(np.asarray(result.replicates()), replicates, 1e-9, 1e-9)
        assert_allclose(result.standard_error**2, result.covariance.diagonal(), 1e-9, 1e-20)
        assert_allclose(
            result.bias, design.factors @ (replicates - fit(1)), 1e-7, 1e-9 * abs(fit(1)).max()
        )
    assert len(result.failed_units) == np.isnan(replicates).any(axis=1).sum()


@pytest.mark.parametrize("kind", ["Mean", "Total", "Ratio"])
@pytest.mark.parametrize(
    "options",
    [{}, {"blocks": 7}, {"delete": 6, "n_subsets": 40, "rng": 1}, {"fpc": 900}, {"two": True}],
    ids=str,
)
def test_frequencies_and_other_ways_equal_a_weighted_function(rng, kind, options):
    y, x, w = rng.standard_normal((90, 2)), rng.lognormal(size=(90, 1)), rng.lognormal(size=90)
    by, k = rng.integers(0, 2, 90), rng.integers(1, 4, 90)
    options = {"clusters": rng.integers(0, 6, (90, 2))} if "two" in options else options

    def function(y, x, by, weights):
        return table(kind, y, x, by, weights)(1)

    twin = jk.Statistic(function, y, x, by, weighted=True, weights=w, freq_weights=k)
    ours = build(kind, y, x, by=by, weights=w, freq_weights=k)
    ours, twin = (jk.jackknife(model, **options) for model in (ours, twin))
    oracle.assert_same(ours, twin)
    oracle.assert_same(*(r.transform(lambda m: m[2] - m[0] ** 2) for r in (ours, twin)), 1e-8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This χ² test rests on")
        assert_allclose(*(r.wald_test([1, 0, -1, 0]) for r in (ours, twin)))
    if not options:
        bounds = (r.confidence_interval(kind="second-order") for r in (ours, twin))
        assert_allclose(*bounds, atol=1e-3 * ours.standard_error.min())


def test_a_total_counts_the_rows_outside_its_domain(rng):
    x, inside = rng.lognormal(size=50), rng.random(50) < 0.4
    for options in ({}, {"clusters": np.arange(50) // 2}, {"delete": 2, "rng": 0}, {"blocks": 7}):
        zeros = jk.jackknife(jk.Total(x * inside), **options)
        for model in (
            jk.Total(x, weights=inside),
            jk.Total(np.where(inside, x, np.nan), nan_policy="omit"),
        ):
            result = jk.jackknife(model, **options)
            assert_allclose([*result.standard_error, result.df], [*zeros.standard_error, zeros.df])
    assert_allclose(jk.jackknife(jk.Total(x)).standard_error, np.sqrt(50) * x.std(ddof=1))
    one, other = (jk.edgeworth(model, method="pairs") for model in (jk.Total(x), jk.Mean(50 * x)))
    assert_allclose([one.s2, one.k3], [other.s2, other.k3])


@pytest.mark.parametrize("clusters", [None, np.arange(600) % 5, np.arange(600) // 4])
def test_a_lost_group_spoils_no_other(rng, clusters):
    x, by = rng.standard_normal(600), np.array(["a", "b"] * 300, "U4")
    by[7] = "rare"
    with pytest.warns(jk.JackknifeWarning, match="without rows, so it does not determine 'rare'"):
        result = jk.jackknife(jk.Mean(x, by=by), clusters=clusters)
    fit, labels = (
        table("Mean", x[:, None], x, by, np.ones(600)),
        600 if clusters is None else clusters,
    )
    replicates = oracle.leave_out(fit, labels)
    assert_allclose(result.standard_error, oracle.standard_error(replicates))
    gap = result.transform(lambda m: m[:2] - m[1:]).standard_error
    assert_allclose(gap, oracle.standard_error(np.diff(replicates)))
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'rare'"):
        dropped = jk.jackknife(jk.Mean(x, by=by), clusters=clusters, on_failure="drop")
    assert_allclose(dropped.standard_error, result.standard_error)
    assert_allclose(dropped.replicates(), replicates)
    with pytest.raises(ValueError, match="leaves a group without rows"):
        jk.jackknife(jk.Mean(x, by=by), clusters=clusters, on_failure="raise")


def test_groups_far_apart_keep_their_digits(rng):
    noise, by = np.round(rng.standard_normal(3000) * 64) / 64, np.arange(3000) % 3
    far, near = (
        jk.jackknife(jk.Mean(x, by=by)) for x in (noise + np.array([0, 1e9, -1e5])[by], noise)
    )
    assert_allclose(far.standard_error, near.standard_error, 1e-10)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("design", ["rows", "strata", "replicates", "ratio"])
def test_far_from_zero_with_one_heavy_row(rng, design, columns):
    far = 1.7e9 + rng.standard_normal((60, columns))
    row, w = np.arange(60), np.r_[5000, rng.uniform(0.02, 0.06, 59)]
    options = {
        "strata": {"strata": row % 4},
        "replicates": {"replicate_weights": jk.ReplicateWeights(w[:, None] * (1 - np.eye(60)), 1)},
    }.get(design, {})
    kind, below = (jk.Ratio, [np.ones(60)]) if design == "ratio" else (jk.Mean, [])
    found, expected = (
        jk.jackknife(kind(x, *below, by=row // 30, weights=w), **options)
        for x in (far, far - 1.7e9)
    )
    for ask in lambda r: r, lambda r: r.contrast(0), lambda r: r.transform(lambda m: m[0]):
        tolerance = 1e-9 if ask(found) is found else 1e-5
        assert_allclose(ask(found).standard_error, ask(expected).standard_error, tolerance)


def test_labels_names_and_frames(rng):
    d = pd.DataFrame({"u": rng.normal(size=80), "v": rng.integers(0, 9, 80, dtype="i1")})
    d["arm"] = pd.Categorical(rng.choice(["new", "old"], 80), ["old", "unused", "new"])
    d["day"] = np.datetime64("2020-03-01") + np.arange(80) % 2
    expected = d.groupby("arm", observed=True)[["u", "v"]].mean().stack()
    lazy, other = dd.from_pandas(d, 3), pl.from_pandas(d).cast({"arm": pl.Enum(["old", "new"])})
    for frame in (d, lazy, other):
        result = jk.jackknife(jk.Mean(frame[["u", "v"]], by=frame["arm"]))
        assert result.names == ("old:u", "old:v", "new:u", "new:v")
        assert result.to_frame().estimate.to_dict() == pytest.approx(expected.to_dict())
        assert result.to_frame().index.names == ["arm", "column"]
    for frame in (d, lazy):
        result = jk.jackknife(jk.Total(frame.v, by=frame[["day", "arm"]]))
        totals = d.groupby(["day", "arm"], observed=True).v.sum().to_dict()
        assert result.to_frame().estimate.xs("v", level="column").to_dict() == totals
    assert jk.jackknife(jk.Mean(d.u, by=d.day)).names == ("2020-03-01", "2020-03-02")
    assert jk.jackknife(jk.Ratio(d[["u", "v"]], d.v)).names == ("u", "v")
    assert "&lt;b&gt;" in jk.jackknife(jk.Mean(d.u, by=["<b>", "c"] * 40))._repr_html_()
    oracle.assert_same_bits(
        pickle.loads(pickle.dumps(r := jk.jackknife(jk.Mean(d.u, by=d.arm)))), r
    )


def test_missing_labels_and_bad_input(rng):
    x, by = rng.standard_normal(40), [None, "gone"] + ["a", "b"] * 19
    x[1] = np.nan
    for labels in (by, dd.from_pandas(pd.Series(by), 3)):
        result = jk.jackknife(jk.Mean(x, by=labels, nan_policy="omit"))
        oracle.assert_same(result, jk.jackknife(jk.Mean(x[2:], by=by[2:])))
    for message, make in [
        (r"by has a missing value \(NaN\) at row 0", lambda: jk.Mean(np.ones(40), by=by)),
        (r"x has a missing value \(NaN\) at row 1", lambda: jk.Total(x, by=[1] * 40)),
        ("by has 39 rows", lambda: jk.Mean(x, by=by[1:])),
        ("names a column", lambda: jk.Mean(x, by="g")),
        ("must not be negative", lambda: jk.Total([1, 2], weights=[1, -1])),
        ("different pandas indexes", lambda: jk.Mean(pd.Series(x), by=pd.Series(by)[::-1])),
        ("zero for 'a', 'b'", lambda: jk.Ratio([1] * 4, [1, 0, -1, 0], by=list("abab"))),
        ("x has 2 columns but y has 3", lambda: jk.Ratio(np.ones((5, 3)), np.ones((5, 2)))),
        ("too large or too small", lambda: jk.Total([1e200, 2e200])),
        ("Too few rows", lambda: jk.Mean([1, 2], by=[None, None], nan_policy="omit")),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jk.jackknife(make())


def test_the_bits_do_not_depend_on_the_threads(small_chunks, rng):
    model = jk.Ratio(*rng.lognormal(size=(2, 4000)), by=rng.integers(0, 3, 4000))
    for clusters in (None, np.arange(4000) % 9, np.arange(4000) % 900):
        one, many = (jk.jackknife(model, clusters=clusters, workers=k) for k in (1, 3))
        oracle.assert_same_bits(one, many)
        assert one.standard_error.tobytes() == many.standard_error.tobytes()


@pytest.mark.parametrize("model", [jk.Mean, lambda x: jk.Statistic(lambda x: x.mean(axis=0), x)])
def test_a_wide_result_needs_no_square_matrix(rng, model):
    x = 100 + rng.standard_normal((7, 30_000))
    replicates = oracle.leave_out(lambda f: f @ x / f.sum(), 7)
    tracemalloc.start()
    result = jk.jackknife(model(x))
    logs, text, test = result.transform(np.log), repr(result), result.wald_test(np.eye(2, 30_000))
    assert np.all(result.confidence_interval().low < result.estimate)
    assert tracemalloc.get_traced_memory()[1] < 1e8
    tracemalloc.stop()
    assert_allclose(result.standard_error, x.std(axis=0, ddof=1) / np.sqrt(7))
    assert_allclose(logs.standard_error, np.sqrt(6 * np.log(replicates).var(axis=0)), 1e-9)
    assert_allclose(logs.bias, 6 * (np.log(replicates).mean(0) - logs.estimate), atol=1e-13)
    assert_allclose(test, jk.jackknife(jk.Mean(x[:, :2])).wald_test())
    assert len(text.splitlines()) == 27
    assert result.names[-1] in text
    with pytest.raises(ValueError, match="limit for their covariance is 10,000"):
        _ = result.covariance
    assert_allclose(
        result.transform(lambda m: m[:300]).covariance, np.cov(x[:, :300].T) / 7, atol=1e-11
    )


def test_a_wide_mean_is_adjusted_as_a_narrow_one(rng):
    x, g = rng.standard_normal((60, 300)), rng.geometric(0.3, 60)
    wide, narrow = (jk.jackknife(jk.Mean(part), clusters=g) for part in (x, x[:, :2]))
    for bounds in (
        lambda r: r.adjusted().confidence_interval(),
        lambda r: r.confidence_interval(kind="second-order"),
    ):
        assert_allclose(np.array(bounds(wide))[:, :2], bounds(narrow), 1e-6)


def test_published_figures():
    d = reference.published("nhanes2")
    design = {"strata": d.stratid, "clusters": d.psuid, "center": "estimate"}
    means, totals = (
        jk.jackknife(model(d.highbp, by=d.race, weights=d.finalwgt), **design)
        for model in (jk.Mean, jk.Total)
    )
    found = [value[2] for r in (means, totals) for value in (r.estimate, r.standard_error)]
    assert_allclose(found, [0.3930498180, 0.07062793948, 1166858, 641748.2768], 1e-9)
    assert_allclose(means.transform(lambda m: m[1] - m[0]).standard_error, 0.02266431366, 1e-9)
    d = reference.published("apiclus1")
    total = jk.jackknife(jk.Total(d.enroll, weights=d.pw), clusters=d.dnum, fpc=757)
    assert_allclose([total.estimate, total.standard_error], [[3404940.135], [932235.027]], 1e-9)


@pytest.mark.parametrize("is_grouped", [False, True])
@pytest.mark.parametrize("way", ["rows", "frequencies", "clusters"])
def test_a_total_far_from_zero_has_no_bias(rng, way, is_grouped):
    n = 200_000
    x, counts = 1e9 + rng.normal(size=n), rng.integers(1, 4, n) if way == "frequencies" else None
    model = jk.Total(x, by=np.zeros(n, int) if is_grouped else None, freq_weights=counts)
    r = jk.jackknife(model, clusters=np.arange(n) // 10 if way == "clusters" else None)
    assert abs(r.bias) < 0.01 * r.standard_error
