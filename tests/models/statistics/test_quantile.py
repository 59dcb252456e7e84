"""Quantiles, against sorting and Woodruff's method written out."""

import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jkfast as jk
from jkfast._rows.field import vector_field
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._solvers import quantiles

import oracle
import reference


def test_the_published_figures():
    d = reference.published("nhanes2jk_subset")
    given = jk.ReplicateWeights(d.filter(like="jkw_"), 0.5, df=61)
    model = jk.Quantile(d.weight, [0.5, 0.9], weights=d.finalwgt)
    r = jk.jackknife(model, replicate_weights=given, center="estimate")
    assert_allclose(r.estimate, [69.970001, 91.849998], 1e-9)
    assert_allclose(r.standard_error, [0.9926873312, 1.4177663343], 1e-9)
    assert "Woodruff's method" in str(r).splitlines()[0]


@given(
    arrays(float, st.integers(1, 200), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.integers(0, 10**6),
    st.sampled_from([4, 2**15]),
)
def test_the_search_finds_what_sorting_does(x, seed, bins):
    rng = np.random.default_rng(seed)
    codes, weights = rng.integers(0, 3, len(x)), rng.choice([0, 0.1, 0.1, 7], len(x))
    shares = np.tile([1e-3, 0.25, 0.5, 0.5, 0.999], (4, 1))

    def read(chunk):
        return x[chunk.rows], 1.0 * codes[chunk.rows], weights[chunk.rows]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantiles, "BINS", bins)
        rows = Table({"X": vector_field("x", x)}, False)
        found = quantiles.Distribution.of(rows, read, 4, Runner()).quantiles(shares, Runner())
    for group in range(4):
        own = (codes == group) & (weights > 0)
        expected = [
            oracle.quantile(x[own], weights[own], q) if own.any() else np.nan for q in shares[0]
        ]
        assert_array_equal(found[group], expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_many_rows(rng, dtype):
    x, q = (rng.standard_t(3, (400_000, 2)) * 300).astype(dtype), [0.01, 0.5, 0.95]
    with pytest.warns(match="Ties|between tied") if dtype == np.int16 else np.errstate():
        r = jk.jackknife(
            jk.Quantile(x // (1 if dtype != np.int16 else 50), q, weights=np.full(len(x), 0.1))
        )
    expected = np.quantile(x // (1 if dtype != np.int16 else 50), q, axis=0, method="inverted_cdf")
    assert_array_equal(r.estimate, expected.T.ravel())
    assert r.names[:4] == ("x0:1%", "x0:50%", "x0:95%", "x1:1%")


def woodruff(x, w, by, q, replicate, covariance, df):
    """The estimates and their covariance, for a function that gives a statistic's replicates."""
    cells = [(by == k, share) for k in np.unique(by) for share in q]
    estimate = np.array([oracle.quantile(x[own], w[own], share) for own, share in cells])

    def shares(f):
        pairs = zip(cells, estimate, strict=True)
        return np.array(
            [np.average(x[own] <= cut, weights=(f * w)[own]) for (own, _), cut in pairs]
        )

    F, spread = shares(1), covariance(replicate(shares))
    reach = stats.t.ppf(0.975, df) * np.sqrt(spread.diagonal())
    ends = [
        [oracle.quantile(x[own], w[own], p) for (own, _), p in zip(cells, F + side, strict=True)]
        for side in (-reach, reach)
    ]
    slopes = np.diff(ends, axis=0)[0] / (2 * reach)
    return estimate, spread * np.outer(slopes, slopes)


@pytest.mark.parametrize("way", ["rows", "clusters", "strata", "negative replicate weights"])
@pytest.mark.parametrize("lazy", [False, True])
def test_against_the_method_written_out(rng, way, lazy, instruction_set, small_chunks):
    n, q = 500, [0.5, 0.8]
    x, w = rng.lognormal(size=(2, n))
    by, g = rng.choice(2, n, p=[0.7, 0.3]), np.minimum(rng.geometric(0.03, n), 60) % 40
    wrap = (lambda v: da.from_array(v, 170)) if lazy else np.asarray
    design, factors = oracle.Survey(g % 4, g), 1 + rng.normal(0, 1, (n, 30))
    options, *written = {
        "rows": ({}, lambda f: oracle.leave_out(f, n), oracle.covariance, n - 1),
        "clusters": (
            {"clusters": wrap(g)},
            lambda f: oracle.leave_out(f, g),
            oracle.covariance,
            39,
        ),
        "strata": (
            {"clusters": wrap(g), "strata": wrap(g % 4)},
            design.replicates,
            design.covariance,
            36,
        ),
        "negative replicate weights": (
            {"replicate_weights": jk.ReplicateWeights(wrap(w[:, None] * factors), 1 / 30)},
            lambda f: np.array([f(own) for own in factors.T]),
            lambda found: np.cov(found.T, ddof=0),
            29,
        ),
    }[way]
    r = jk.jackknife(jk.Quantile(wrap(x), q, by=wrap(by), weights=wrap(w)), **options)
    estimate, covariance = woodruff(x, w, by, q, *written)
    assert_array_equal(r.estimate, estimate)
    assert_allclose(r.standard_error**2, covariance.diagonal(), 1e-9)
    assert_allclose(r.covariance, covariance, 1e-8, 1e-12)
    turn = np.c_[-np.eye(2), np.eye(2)]
    assert_allclose(r.contrast(0).standard_error ** 2, np.diag(turn @ covariance @ turn.T), 1e-8)
    oracle.assert_same(r.contrast(0, relative=True), r.transform(lambda m: m[2:] / m[:2] - 1), 1e-8)
    assert_allclose(r.adjusted().estimate, estimate)


def test_frequencies_are_repeated_rows(rng):
    x, k = rng.normal(size=200), rng.integers(0, 4, 200)
    r = jk.jackknife(jk.Quantile(x, [0.2, 0.5], freq_weights=k))
    oracle.assert_same(r, jk.jackknife(jk.Quantile(x.repeat(k), [0.2, 0.5])))
    oracle.assert_same(pickle.loads(pickle.dumps(r)).transform(lambda m: m), r)


def test_beside_another_model(rng):
    x, g = rng.lognormal(size=600), np.arange(600) // 6
    median = jk.jackknife(jk.Quantile(x), clusters=g)
    both = jk.jackknife({"median": jk.Quantile(x), "mean": jk.Mean(x)}, clusters=g)
    assert_allclose(both.replicates()[:, :1], median.replicates())
    assert both.covariance[0, 1] > 0
    assert "bias" not in str(both)
    for r in (median, both, median.transform(np.log)):
        for asked in (lambda r: r.bias, lambda r: r.pseudovalues(), lambda r: r.bias_corrected):
            with pytest.raises(ValueError, match="not defined for a Quantile"):
                asked(r)


@pytest.mark.parametrize(
    ("x", "q", "cause"),
    [
        (np.arange(40), 0.99, "Too few rows lie beyond"),
        (np.arange(40), 0.96, "Too few rows lie beyond"),
        (np.arange(40), 0.01, "Too few rows lie beyond"),
        (np.r_[np.linspace(0, 0.99, 495), np.ones(405), np.linspace(100, 200, 100)], 0.5, "Ties"),
        (np.minimum(np.arange(1000), 495), 0.5, "Ties leave no slope"),
        (np.ones(40), 0.5, "Ties leave no slope"),
        (np.arange(900) % 3, 0.5, "Ties leave no slope"),
        (np.arange(900) % 3, 0.9, "Ties leave no slope"),
    ],
)
def test_where_there_is_no_standard_error(rng, x, q, cause):
    model = jk.Quantile(np.r_[x, rng.normal(size=3000)], q, by=np.arange(3000 + len(x)) >= len(x))
    with pytest.warns(jk.JackknifeWarning, match=f"{cause}.* 'False', so"):
        r = jk.jackknife(model)
    assert r.estimate[0] == np.quantile(x, q, method="inverted_cdf")
    assert np.isnan(
        [r.standard_error[0], r.replicates()[0, 0], *r.contrast(True).standard_error]
    ).all()
    assert r.standard_error[1] > 0


def test_a_design_that_does_not_move_the_share():
    with pytest.warns(jk.JackknifeWarning, match="No unit moves the share"):
        r = jk.jackknife(jk.Quantile(np.arange(400)), clusters=np.arange(400) % 10)
    assert np.isnan(r.standard_error).all()


def weighted_median(x, weights):
    return oracle.quantile(x, weights, 0.5)


def interpolated_median(x, weights):
    order = np.argsort(x)
    return np.interp(0.5, np.cumsum(weights[order]) / weights.sum(), x[order])


@pytest.mark.parametrize("fn", [weighted_median, interpolated_median])
def test_a_function_like_a_quantile_under_paired_weights(rng, fn):
    x, w = rng.lognormal(size=(2, 1200))
    pair, side = np.divmod(np.arange(1200) % 120, 2)
    paired = w[:, None] * np.where(pair[:, None] == np.arange(60), 2 * side[:, None], 1)
    halves = w[:, None] * 2 * (rng.integers(0, 2, (60, 64))[pair] == side[:, None])

    def run(fn, columns, scale):
        model = jk.Statistic(fn, x, weighted=True, weights=w)
        return jk.jackknife(model, replicate_weights=jk.ReplicateWeights(columns, scale))

    with pytest.warns(jk.JackknifeWarning, match="behaves like a quantile.*Use Quantile"):
        run(fn, paired, "jk2")
    # These do not warn.
    assert run(fn, halves, "brr").standard_error > 0
    assert (
        run(lambda x, weights: np.cov(x, aweights=weights) ** 2, paired, "jk2").standard_error > 0
    )


def test_functions_under_the_bootstrap_are_of_the_first_order(rng):
    """Its replicates lie a standard error away, where a straight line may have crossed zero."""
    x, given = rng.lognormal(0, 2, 300), jk.ReplicateWeights(rng.poisson(1, (300, 200)), 1 / 200)
    model = jk.Quantile(x, 0.9, by=np.arange(300) % 2, weights=np.ones(300))
    r = jk.jackknife(model, replicate_weights=given)
    assert r.replicates().min() < 0
    assert_allclose(r.transform(np.log).standard_error, r.standard_error / r.estimate, 1e-4)
    gradient = np.array([-r.estimate[1] / r.estimate[0], 1]) / r.estimate[0]
    lift = r.contrast(0, relative=True)
    assert_allclose(lift.standard_error**2, gradient @ r.covariance @ gradient, 1e-4)


@pytest.mark.parametrize("x", [np.arange(1000) % 10, np.maximum(np.arange(1000) - 505, 0)])
def test_a_step_from_a_heap_of_ties_warns(x):
    with pytest.warns(jk.JackknifeWarning, match="lies at a step.*Mean of x <="):
        r = jk.jackknife(jk.Quantile(x))
    assert r.standard_error > 0
    assert jk.jackknife(jk.Mean(x <= r.estimate)).standard_error > 0


@pytest.mark.parametrize("size", [1e-165, 1e200])
def test_magnitudes_whose_variance_would_not_fit(rng, size):
    with pytest.raises(ValueError, match="Rescale them"):
        jk.jackknife(jk.Quantile(rng.normal(size=99) * size))


def test_narrow_shares_are_read_as_written():
    assert jk.jackknife(jk.Quantile(np.arange(1, 401), [np.float32(0.1)])).estimate == 40
