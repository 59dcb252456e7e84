"""Differences and lifts in a table, against the same written out for transform."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jkfast as jk

import oracle

WAYS = {
    "rows": lambda d: {},
    "clusters": lambda d: {"clusters": d.user},
    "clusters of one arm": lambda d: {"clusters": d.user * 3 + d.code},
    "strata": lambda d: {"strata": d.user % 7},
    "many strata": lambda d: {"strata": d.user // 4, "clusters": d.user},
    "two-way": lambda d: {"clusters": [d.user, d.day]},
    "by size": lambda d: {"clusters": d.user, "weight_by_size": True},
}


def visits(rng, n=900):
    d = pd.DataFrame({"code": rng.choice(3, n, p=[0.6, 0.3, 0.1]), "day": rng.integers(0, 9, n)})
    d["arm"] = np.array(["control", "new", "other"])[d.code]
    d["device"], d["user"] = rng.choice(["pad", "phone"], n), rng.integers(0, 60, n)
    d[["a", "b", "w"]] = rng.lognormal(0, 1, (n, 3))
    return d


def written_out(relative):
    def f(m):
        table = m.reshape(2, 3, 2)
        return np.ravel(
            table[:, 1:] / table[:, :1] - 1 if relative else table[:, 1:] - table[:, :1]
        )

    return f


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", [jk.Mean, jk.Total, jk.Ratio])
@pytest.mark.parametrize("relative", [False, True])
def test_against_transform(rng, way, kind, relative, small_chunks):
    d = visits(rng)
    if way == "by size" and kind is jk.Total:
        way = "clusters"
    data = [d[["a", "b"]]] + [d.w] * (kind is jk.Ratio)
    for center in ("mean", "estimate"):
        model = kind(*data, by=d[["device", "arm"]], weights=d.day + 1)
        r = jk.jackknife(model, center=center, **WAYS[way](d))
        found, expected = (
            r.contrast("control", relative=relative),
            r.transform(written_out(relative)),
        )
        oracle.assert_same(found, expected, 1e-9)
        assert_allclose(found.standard_error, expected.standard_error, 1e-9)
    if way != "two-way":
        oracle.assert_within(found.bias, expected.bias, found.standard_error, 1e-8)
        assert_allclose(found.replicates(), expected.replicates(), 1e-9, 1e-9)
    if way in ("clusters", "many strata"):
        assert_allclose(found.adjusted().df, expected.adjusted().df, 1e-5)


@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(2, 9), st.booleans())
def test_against_deleting(seed, groups, strata, relative):
    rng = np.random.default_rng(seed)
    n = 6 * groups + 3 * strata
    by, h = rng.permutation(n) % groups, rng.permutation(n) % strata
    x = 50 + rng.standard_t(3, n)

    def fit(w):
        means = np.bincount(by, w * x) / np.bincount(by, w)
        return means[1:] / means[0] - 1 if relative else means[1:] - means[0]

    design = oracle.Survey(h, np.arange(n))
    found = jk.jackknife(jk.Mean(x, by=by), strata=h).contrast(0, relative=relative)
    expected = design.replicates(fit)
    design.assert_matches(found, fit(np.ones(n)), expected, tolerance=1e-8)
    assert_allclose(found.standard_error**2, design.covariance(expected).diagonal(), 1e-8)


def test_labels_are_kept(rng):
    d = visits(rng)
    r = jk.jackknife(jk.Mean(d[["a", "b"]], by=d[["arm", "device"]]))
    lift = r.contrast("control", column="arm", relative=True)
    means = d.groupby(["arm", "device"])[["a", "b"]].mean()
    expected = (means.drop("control") / means.loc["control"] - 1).stack()
    table = lift.to_frame()
    assert table.index.names == ["arm", "device", "column"]
    assert list(table.index) == list(expected.index)
    assert_allclose(table.estimate, expected)
    assert "of lifts over 'control' in Mean by 6 groups" in str(lift)
    labels = lift.plot(ax=Figure().subplots()).get_yticklabels()
    assert labels[0].get_text() == "new, pad:a"


def test_a_difference_in_differences(rng):
    d = visits(rng)
    r = jk.jackknife(jk.Mean(d.a, by=d[["device", "arm"]]), clusters=d.user)
    twice = r.contrast("control").contrast("pad", column=0)
    assert twice.names == ("phone, new", "phone, other")
    oracle.assert_same(twice, r.transform(lambda m: m[4:] - m[3] - m[1:3] + m[0]))


def test_a_group_without_its_baseline(rng):
    d = visits(rng).query("device == 'phone' or arm != 'control'")
    r = jk.jackknife(jk.Mean(d.a, by=d[["device", "arm"]]))
    with pytest.warns(jk.JackknifeWarning, match="no baseline 'control' for 'pad, new', 'pad, o"):
        found = r.contrast("control")
    assert np.isnan([found.estimate[:2], found.standard_error[:2]]).all()
    assert_allclose(found.standard_error[2:], r.transform(lambda m: m[3:] - m[2]).standard_error)


def test_a_baseline_that_is_zero_or_falls_to_zero():
    x, by = np.r_[0, 0, 0, 1, 2, 4, 0, 0, 5, 1, 2, 4.0], np.arange(12) // 3
    r = jk.jackknife(jk.Mean(x, by=np.c_[by // 2, by % 2]))
    with pytest.warns(jk.JackknifeWarning) as caught:
        lift = r.contrast(0, relative=True)
    assert "The baseline is zero for '0, 1'" in str(caught[0].message)
    assert "without row 8 gives a value that is not finite" in str(caught[1].message)
    assert np.isnan(lift.standard_error).all()


def test_dates_and_dask(rng):
    d = visits(rng)
    days = np.datetime64("2020-01-01") + d.day.to_numpy()
    expected = jk.jackknife(jk.Mean(d.a, by=d.day), clusters=d.user).contrast(1)
    for baseline in ("2020-01-02", pd.Timestamp("2020-01-02"), np.datetime64("2020-01-02")):
        found = jk.jackknife(jk.Mean(d.a, by=days), clusters=d.user).contrast(baseline)
        oracle.assert_same(found, expected)
    a, day, user = (da.from_array(d[name].to_numpy(), 200) for name in ("a", "day", "user"))
    oracle.assert_same(jk.jackknife(jk.Mean(a, by=day), clusters=user).contrast(1), expected)


def test_no_unit_is_dropped_from_all_the_lifts_for_the_sake_of_one():
    x, by = np.c_[[0, 0, 5, 1, 2, 4.0], [1, 2, 9, 3, 2, 4]], np.arange(6) // 3
    with pytest.warns(jk.JackknifeWarning, match="without row 2.*the others are unaffected"):
        lift = jk.jackknife(jk.Mean(x, by=by), on_failure="drop").contrast(0, relative=True)
    alone = jk.jackknife(jk.Mean(x[:, 1], by=by)).contrast(0, relative=True)
    assert_allclose(lift.standard_error, [np.nan, *alone.standard_error])


@pytest.mark.parametrize("heavy", [1, 4600, 5400, 5700, 9000])
@pytest.mark.parametrize("n", [3, 19, 20])
def test_a_baseline_that_rests_on_one_conversion(n, heavy):
    y, w = np.r_[1, np.zeros(n - 1), 1, 1, np.zeros(n - 2)], np.r_[heavy, np.ones(2 * n - 1)]
    r = jk.jackknife(jk.Mean(y, by=np.arange(2 * n) // n, weights=w))
    for lift in lambda: r.contrast(0, relative=True), lambda: r.transform(lambda m: m[1] / m[0]):
        with pytest.warns(jk.JackknifeWarning, match="without row 0 gives a value that is not fin"):
            assert np.isnan(lift().standard_error).all()
    roots = np.sqrt(
        [np.average(np.delete(y[:n], i), weights=np.delete(w[:n], i)) for i in range(n)]
    )
    assert_allclose(r.transform(lambda m: np.sqrt(m[0])).replicates()[:n, 0], roots, atol=1e-12)
