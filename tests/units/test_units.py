"""Clusters, strata, blocks and subsets, against deleting and refitting."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._kernels.units import grouping

import catalogue
import oracle


def uneven(rng, n, count):
    """Shuffled labels of clusters with from one row to many."""
    shares = np.arange(1, count + 1) ** 2.0
    return rng.permutation(
        np.r_[np.arange(count), rng.choice(count, n - count, p=shares / shares.sum())]
    )


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", catalogue.ALL)
def test_clusters(rng, name, method):
    case, weights, labels = (
        catalogue.case(name, rng, 170),
        rng.uniform(0.5, 2, 170),
        uneven(rng, 170, 23),
    )
    estimate = case.solve(weights)
    replicates = oracle.leave_out(
        lambda keep: case.replicate(method, estimate, weights, keep), labels
    )
    result = jk.jackknife(case.model(weights=weights), method=method, clusters=labels)
    oracle.assert_matches(
        result, estimate, replicates, catalogue.tolerance(name, method), method == "full"
    )


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize(
    "name", ["ols", "logit", "huber", "bisquare", "nls", "weibull", "instruments"]
)
def test_strata(small_chunks, rng, name, method, clustered):
    n = 90 if name in catalogue.COMPILED else 36
    case, weights = catalogue.case(name, rng, n), rng.uniform(0.5, 2, n)
    strata = rng.permutation(np.r_[0, 0, 1, 1, 1, 1, np.full(n - 6, 2)])
    clusters = np.zeros(n, dtype=int)
    for h in range(3):
        clusters[strata == h] = np.arange((strata == h).sum()) % (2 + 4 * h)
    estimate, population = case.solve(weights), np.array([5, 1000, 200])
    design = oracle.Survey(strata, clusters if clustered else np.arange(n), population)
    replicates = design.replicates(lambda f: case.replicate(method, estimate, weights, f))
    options = {
        "strata": strata,
        "clusters": clusters if clustered else None,
        "fpc": population[strata],
    }
    for center in ("mean", "estimate"):
        result = jk.jackknife(case.model(weights=weights), method=method, center=center, **options)
        design.assert_matches(
            result, estimate, replicates, center, catalogue.tolerance(name, method)
        )


@given(
    st.integers(0, 999),
    st.integers(1, 20),
    st.integers(2, 60),
    st.integers(1, 4),
    st.sampled_from("CF"),
)
def test_any_design_for_least_squares(
    instruction_set, small_chunks, seed, p, count, n_strata, order
):
    rng = np.random.default_rng(seed)
    X, y = oracle.regression(rng, 300, p)
    strata = rng.integers(0, n_strata, 300)
    clusters = rng.integers(0, count, 300)
    model = jk.OLS(np.asarray(X, order=order), y)
    design = oracle.Survey(strata, clusters)
    replicates = design.replicates(lambda factors: oracle.least_squares(X, y, factors))
    result = jk.jackknife(model, clusters=clusters, strata=strata if n_strata > 1 else None)
    design.assert_matches(result, oracle.least_squares(X, y), replicates)
    hat = np.einsum("ij,ji->i", X, np.linalg.pinv(X))
    assert_allclose(result.leverage(), [hat[rows].sum() for rows in design.members])


def test_fit_quality_with_clusters(small_chunks, rng):
    (X, y), labels = oracle.regression(rng, 80, 3), uneven(rng, 80, 9)

    def quality(keep):
        squares = keep @ (y - X @ oracle.least_squares(X, y, keep)) ** 2
        return squares / (keep.sum() - 3), 1 - squares / (
            keep @ (y - np.average(y, weights=keep)) ** 2
        )

    for strata in (None, labels % 2):
        design = oracle.Survey(
            0 * labels if strata is None else strata, labels, boost=strata is not None
        )
        replicates = design.replicates(quality)
        for j, statistic in enumerate((jk.ResidualVariance, jk.RSquared)):
            result = jk.jackknife(statistic(jk.OLS(X, y)), clusters=labels, strata=strata)
            design.assert_matches(result, quality(np.ones(80))[j], replicates[:, [j]])


DAY = datetime.date(2020, 1, 1)
LABELS = {
    "negative": lambda g: g - 100,
    "huge": lambda g: (g - 8) * 2**59,
    "neighbours above 2**53": lambda g: g + 2**62,
    "uint64": lambda g: g.astype(np.uint64) * np.uint64(2**60),
    "int8": lambda g: g.astype(np.int8),
    "swapped": lambda g: g.astype(">i8"),
    "strided int32": lambda g: np.repeat(g.astype(np.int32), 2)[::2],
    "python integers": lambda g: [int(v) + 10**30 for v in g],
    "floats": lambda g: np.where(g == 3, np.resize([0.0, -0.0], len(g)), (g - 3) / 10),
    "strings": lambda g: np.array([f"g{v:02}" for v in g]),
    "bytes": lambda g: np.array([b"g%02d" % v for v in g]),
    "tuples": lambda g: [(v // 4, v % 4) for v in g],
    "datetime64": lambda g: np.datetime64("2020-01-01") + g,
    "dates": lambda g: [DAY + datetime.timedelta(int(v)) for v in g],
    "column": lambda g: g[:, None],
    "pandas strings": lambda g: pd.Series([f"g{v:02}" for v in g], dtype="string"),
    "pandas nullable": lambda g: pd.Series(g + 2**62, dtype="Int64"),
    "pandas zoned": lambda g: pd.Series(pd.to_datetime(g, unit="D", utc=True)),
    "pandas index": pd.Index,
    "pandas frame": lambda g: pd.DataFrame({"g": g}),
    "categorical": lambda g: pd.Categorical(-g, categories=range(5, -40, -1)),
    "polars": pl.Series,
    "polars Int128": lambda g: pl.Series([int(v) + 2**100 for v in g], dtype=pl.Int128),
    "polars enum": lambda g: pl.Series(
        [str(20 - v) for v in g], dtype=pl.Enum([str(v) for v in range(30, 0, -1)])
    ),
    "multi-index": lambda g: pd.MultiIndex.from_arrays([g // 4, g % 4]),
    "polars categorical": lambda g: pl.Series([f"g{v:02}" for v in g], dtype=pl.Categorical),
}


@pytest.fixture
def panel(rng):
    return *oracle.regression(rng, 200, 3), uneven(rng, 200, 15)


@pytest.mark.parametrize("form", LABELS)
def test_labels_of_any_type(panel, form):
    X, y, g = panel
    expected, result = (jk.jackknife(jk.OLS(X, y), clusters=c) for c in (g, LABELS[form](g)))
    assert np.array_equal(result.replicates(), expected.replicates())
    assert list(result.units) == [
        np.ravel(v)[0] if form in ("column", "pandas frame") else v
        for v in _values(LABELS[form](np.arange(15)))
    ]


def _values(labels):
    return labels.to_numpy() if isinstance(labels, pd.DataFrame) else list(labels)


def test_labels_that_do_not_sort_and_many_distinct_keys(panel, rng):
    X, y, g = panel
    mixed = [[1, "1", (1,)][v % 3] for v in g]
    with pytest.warns(jk.JackknifeWarning, match="both the text '1' and that number"):
        oracle.assert_same(*(jk.jackknife(jk.OLS(X, y), clusters=c) for c in (mixed, g % 3)))
    X, y = oracle.regression(rng, 9000, 2)
    g = rng.integers(0, 5000, 9000)
    oracle.assert_same_bits(*(jk.jackknife(jk.OLS(X, y), clusters=c) for c in (g, g * 10**12)))


def test_labels_within_strata(panel):
    X, y, _ = panel
    strata, g = np.array(["north", "south"])[np.arange(200) // 100], np.arange(200) % 3
    result = jk.jackknife(jk.OLS(X, y), strata=strata, clusters=g)
    assert result.units.tolist() == list(itertools.product(["north", "south"], range(3)))
    assert (result.df, "6 clusters in 2 strata" in str(result)) == (4, True)
    assert jk.jackknife(jk.OLS(X, y), strata=g).units.tolist() == list(range(200))
    oracle.assert_same_bits(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("way", ["clusters", "strata"])
def test_absent_rows_take_their_labels_with_them(small_chunks, panel, way):
    X, y, g = panel
    g = g // 3 * 1.0
    weights = 1.0 * (g != 2)
    y[:4] = g[:2] = np.nan
    keep = np.isfinite(y) & (weights > 0)
    if way == "strata":
        g[~keep] = np.nan  # With a label, such a row would stay in its stratum.
    result = jk.jackknife(jk.OLS(X, y, weights=weights, nan_policy="omit"), **{way: g})
    oracle.assert_same(result, jk.jackknife(jk.OLS(X[keep], y[keep]), **{way: g[keep]}))


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("way", ["clusters", "strata", "both", "blocks", "delete"])
def test_frequencies_equal_the_expanded_data(small_chunks, rng, way, method):
    X, y, _, _ = catalogue.glm_data("poisson", rng, 50)
    counts, g = rng.integers(0, 5, 50), rng.integers(0, 4, 50)

    def run(rows, **weights):
        options = {
            "both": {"clusters": g[rows], "strata": rows % 2},
            "blocks": {"blocks": 7},
            "delete": {"delete": 30, "n_subsets": 20, "rng": 1},
        }.get(way, {way: g[rows]})
        return jk.jackknife(
            jk.GLM(X[rows], y[rows], "poisson", **weights), method=method, **options
        )

    oracle.assert_same(
        run(np.arange(50), freq_weights=counts), run(np.repeat(np.arange(50), counts)), 1e-7
    )


def test_blocks_are_contiguous_and_even(panel):
    X, y, _ = panel
    labels = np.concatenate([np.full(len(part), k) for k, part in enumerate(np.array_split(y, 7))])
    oracle.assert_same_bits(
        jk.jackknife(jk.OLS(X, y), blocks=7), jk.jackknife(jk.OLS(X, y), clusters=labels)
    )


def test_fpc_without_strata_scales_the_variance(panel):
    X, y, g = panel
    for options, share in (({}, 200 / 800), ({"clusters": g}, 15 / 800)):
        plain = jk.jackknife(jk.OLS(X, y), **options).covariance
        for fpc in (800, np.full(200, 800)):
            assert_allclose(
                jk.jackknife(jk.OLS(X, y), fpc=fpc, **options).covariance, plain * (1 - share)
            )


@pytest.mark.parametrize("method", catalogue.METHODS)
@pytest.mark.parametrize("name", ["ols", "poisson", "huber", "nls", "instruments"])
@pytest.mark.parametrize("clustered", [False, True])
def test_subsets(small_chunks, rng, name, method, clustered):
    case, ones = catalogue.case(name, rng, 48), np.ones(48)
    labels, n, d = (np.arange(48) % 6, 6, 2) if clustered else (np.arange(48), 48, 9)
    options = {"clusters": labels if clustered else None, "delete": d, "n_subsets": 15, "rng": 3}
    result, estimate = jk.jackknife(case.model(), method=method, **options), case.solve(ones)
    if clustered:
        assert result.units.tolist() == [list(pair) for pair in itertools.combinations(range(6), 2)]
    keeps = [~np.isin(labels, subset) for subset in result.units]
    replicates = np.array([case.replicate(method, estimate, ones, keep) for keep in keeps])
    se = np.sqrt((n - d) / d * replicates.var(axis=0))
    assert (result.n_units, result.df) == (15, min(n, 15) - 1)
    oracle.assert_within(result.replicates(), replicates, se, 1e-6)
    oracle.assert_within(result.standard_error, se, se, 1e-6)
    if method == "full":
        oracle.assert_within(
            result.bias, (n - d) / d * (replicates.mean(axis=0) - estimate), se, 1e-6
        )


def test_random_subsets_follow_the_seed(panel):
    model = jk.OLS(*panel[:2])
    one, same, other = (
        jk.jackknife(model, delete=20, rng=seed) for seed in (1, np.random.default_rng(1), None)
    )
    oracle.assert_same_bits(one, same)
    assert not np.array_equal(one.covariance, other.covariance)
    assert_allclose(other.replicates().var(axis=0) * 9, other.covariance.diagonal())
    assert all(len(set(subset)) == 20 for subset in other.units)


@pytest.mark.parametrize("way", ["clusters", "strata"])
@pytest.mark.parametrize("count", [3, 500, 100_000])
def test_the_bits_do_not_depend_on_workers(rng, way, count):
    model = jk.OLS(*oracle.regression(rng, 300_000, 9))
    labels = {way: rng.permutation(np.arange(300_000) % count)}
    oracle.assert_same_bits(*(jk.jackknife(model, workers=w, **labels) for w in (1, 5)))


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "full"), ("gamma", "one-step"), ("gamma", "full")]
)
@pytest.mark.parametrize("dummies", [[14], range(1, 15)], ids=["one treated", "fixed effects"])
def test_singular_clusters_leave_the_other_coefficients_right(
    rng, dummies, family, method, stratified
):
    (X, y, _, _), g = catalogue.glm_data(family, rng, 200), uneven(rng, 200, 15)
    X = np.column_stack([X, *(g == k for k in dummies)])
    model = jk.GLM(X, y, family)
    with pytest.warns(jk.JackknifeWarning, match="cluster.* is singular.*'x3'") as seen:
        result = jk.jackknife(
            model, method=method, clusters=g, strata=g % 2 if stratified else None
        )
    assert len(seen) == 1
    at = result.estimate

    def replicate(factors):
        theta = at.copy()
        for _ in range(12 if method == "full" else 1):
            ratio = y * np.exp(-X @ theta)
            first, second = (X @ theta - y, 1) if family == "gaussian" else (1 - ratio, ratio)
            theta -= oracle.least_squares(X, first / second, factors * second)
        return theta

    design = oracle.Survey(g % 2 * stratified, g)
    expected = np.sqrt(design.covariance(design.replicates(replicate)).diagonal())
    kept = slice(0 if len(dummies) == 1 else 1, 3)
    assert_allclose(result.standard_error[kept], expected[kept], rtol=1e-7)
    assert np.isfinite(result.standard_error).sum() == len(expected[kept])
    assert len(result.failed_units) == (1 if len(dummies) == 1 else 15)


def test_dropping_within_a_stratum(panel):
    X, y, g = panel
    X = np.column_stack([X, g == 14])
    result = jk.jackknife(jk.OLS(X, y), clusters=g, strata=g % 2, on_failure="drop")
    design = oracle.Survey(g % 2, g)
    replicates = design.replicates(lambda factors: oracle.least_squares(X, y, factors))
    expected = oracle.covariance(replicates[:7]) + oracle.covariance(replicates[8:])
    assert_allclose(result.covariance, expected, rtol=1e-9)
    assert (result.failed_units.tolist(), result.df) == ([(0, 14)], 12)
    with pytest.raises(jk.RankDeficientError, match="Too few clusters are left"):
        jk.jackknife(jk.OLS(np.eye(15)[g], y), clusters=g, on_failure="drop")


g = np.arange(200) % 10
BAD = {
    "clusters has a missing label at row 3": {"clusters": np.where(g == 3, np.nan, g)},
    "clusters has a missing label at row 4": {"clusters": [None if v == 4 else "a" for v in g]},
    "clusters has a missing label at row 5": {
        "clusters": pd.Series(pd.Categorical(g)).where(g != 5)
    },
    "clusters has a missing label at row 6": {
        "clusters": pl.Series([None if v == 6 else int(v) for v in g])
    },
    "clusters has a missing label at row 7": {"clusters": np.ma.array(g, mask=g == 7)},
    "strata has a missing label at row 2": {
        "strata": np.where(g == 2, np.datetime64("NaT", "Y"), np.datetime64("2020"))
    },
    "clusters has a missing label at row 8": {
        "clusters": [(1, np.nan if v == 8 else v) for v in g]
    },
    "clusters has a missing label at row 9": {
        "clusters": pd.MultiIndex.from_arrays([g % 2, np.where(g == 9, np.nan, g)])
    },
    "n_subsets is 1,000,000,000, and the limit is 10,000,000": {"delete": 9, "n_subsets": 10**9},
    "clusters has 199 rows but X has 200": {"clusters": g[1:]},
    "clusters and y have different pandas indexes": {"clusters": pd.Series(g, index=g)},
    r"one label a row, but has shape \(200, 2\)": {"strata": np.column_stack([g, g])},
    "not hashable": {"clusters": [[v] for v in g]},
    "names a column": {"clusters": "firm"},
    "only one cluster with any weight": {"clusters": 0 * g},
    "only one cluster in 'b'": {"clusters": g, "strata": np.where(g == 0, "b", "a")},
    "only one row in 199": {"strata": np.r_[g[1:], 199]},
    "fpc is 9, but the sample has 10 clusters": {"clusters": g, "fpc": 9},
    "fpc is 0.1 in stratum 0.*not a sampling fraction": {"strata": g, "fpc": 0.1},
    "fpc is nan": {"fpc": np.nan},
    "fpc varies within stratum 0: it is 500, but 502 at row 2": {"strata": g % 2, "fpc": 500 + g},
    "fpc varies between rows": {"fpc": 500 + g},
    "fpc has a missing value at row 0": {"fpc": np.r_[np.nan, np.full(199, 500)]},
    "blocks must be an integer of at least 2": {"blocks": 1},
    "blocks is 201, but there are only 200": {"blocks": 201},
    "blocks cannot be combined": {"blocks": 5, "clusters": g},
    "delete must be an integer of at least 1": {"delete": 0},
    "delete is 10, but there are only 10 clusters": {"delete": 10, "clusters": g},
    "delete above 1 cannot be combined with strata": {"delete": 2, "strata": g},
    "rng must be a seed": {"delete": 2, "rng": "seed"},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_designs(panel, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jk.jackknife(jk.OLS(panel[0], pd.Series(panel[1])), **BAD[message])


@pytest.mark.parametrize("d", [2, 7])
def test_all_subsets_are_listed_in_order_however_many_are_allowed(d):
    result = jk.jackknife(jk.Mean(np.arange(9.0)), delete=d, n_subsets=10**9)
    assert result.units.tolist() == list(map(list, itertools.combinations(range(9), d)))


@given(st.lists(st.text("ab é\0", max_size=9), min_size=30, max_size=60), st.booleans())
def test_text_labels_equal_their_codes(labels, collide):
    labels = np.array([*labels, "first", "second"])[::-1]
    x, (distinct, codes) = np.sin(np.arange(len(labels))), np.unique(labels, return_inverse=True)
    with pytest.MonkeyPatch.context() as patch:
        if collide:
            patch.setattr(grouping, "text_keys", lambda text: text[:, 0].astype(np.longlong))
        result = jk.jackknife(jk.Mean(x), clusters=labels)
    assert result.units.tolist() == distinct.tolist()
    oracle.assert_same(result, jk.jackknife(jk.Mean(x), clusters=codes))
