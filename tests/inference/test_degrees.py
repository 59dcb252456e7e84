"""Each parameter's own degrees of freedom, in surveys and in tables by group."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jkfast as jk

from separation import dummies


def paired_strata(rng):
    """Thirty strata of two clusters. Group 1 lies in two of them, and group 2 in fifteen."""
    stratum, cluster = np.arange(1200) // 40, np.arange(1200) // 20
    by = np.where(np.arange(1200) % 2, 0, np.where(stratum < 2, 1, 2 * (stratum >= 15)))
    return rng.normal(size=1200) + rng.normal(size=60)[cluster], by, stratum, cluster


@pytest.mark.parametrize("kind", [jk.Mean, jk.Total])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_group_has_its_units_less_their_strata(rng, kind, lazy):
    y, by, stratum, cluster = (da.from_array(x, 130) if lazy else x for x in paired_strata(rng))
    plain = jk.jackknife(kind(y, by=by), strata=stratum, clusters=cluster)
    adjusted = plain.adjusted()
    assert (adjusted.df.tolist(), adjusted.scale.tolist()) == ([30, 2, 15], [1, 1, 1])
    assert_allclose(adjusted.covariance, plain.covariance)
    half = stats.t.isf(0.025, [30, 2, 15]) * plain.standard_error
    assert_allclose(adjusted.confidence_interval().high, plain.estimate + half)
    assert "Few clusters hold the information on '1', so" in str(plain)
    assert "Few clusters" not in str(adjusted)
    assert adjusted.to_frame()["df"].tolist() == [30, 2, 15]

    def f(m):
        return [m[0] - m[2], m[1] * m[2], np.array([1, 0, 0]) @ m]

    for mapped in (adjusted.transform(f), plain.transform(f).adjusted()):
        assert mapped.df.tolist() == [15, 2, 30]


def test_korn_and_graubards_test(rng):
    y, by, stratum, cluster = paired_strata(rng)
    plain = jk.jackknife(jk.Mean(y, by=by), strata=stratum, clusters=cluster)
    with pytest.warns(jk.JackknifeWarning, match=r"15 degrees of freedom.*adjusted\(\)"):
        chi = plain.wald_test([[1, 0, 0], [0, 0, 1]])
    f = chi.statistic * 14 / 30
    test = plain.adjusted().wald_test([[1, 0, 0], [0, 0, 1]])
    assert test.df == (2, 14)
    assert_allclose([test.statistic, test.pvalue], [f, stats.f.sf(f, 2, 14)])
    assert plain.wald_test([1, 0, 0]).df == 1
    with pytest.raises(ValueError, match="too few clusters"):
        plain.adjusted().wald_test()


def test_any_model_has_the_degrees_of_its_domain(rng):
    y, by, stratum, cluster = paired_strata(rng)
    model = jk.OLS(rng.normal(size=1200), y, intercept=True, weights=by == 2)
    assert jk.jackknife(model, strata=stratum, clusters=cluster).adjusted().df.tolist() == [15, 15]
    assert jk.jackknife(model, fpc=10_000).adjusted().df.tolist() == [299, 299]
    given = jk.ReplicateWeights(rng.uniform(0.5, 1.5, (1200, 9)), "brr", df=5)
    result = jk.jackknife(jk.Mean(y, by=by, weights=np.ones(1200)), replicate_weights=given)
    assert result.adjusted().df.tolist() == [5, 5, 5]


def test_a_group_in_one_unit_of_each_stratum_has_no_interval(rng):
    y, _, stratum, cluster = paired_strata(rng)
    by = np.where(np.arange(1200) % 2, 0, cluster % 2)
    plain = jk.jackknife(jk.Mean(y, by=by), strata=stratum, clusters=cluster)
    with pytest.warns(jk.JackknifeWarning, match="no interval for '1'"):
        assert np.isnan(plain.adjusted().confidence_interval().low).tolist() == [False, True]


@given(st.integers(0, 999), st.sampled_from(["rows", "clusters", "dask"]), st.booleans())
def test_without_a_design_a_table_is_least_squares_on_dummies(seed, way, is_ratio):
    rng = np.random.default_rng(seed)
    by, g = (
        np.r_[np.arange(20) % 4, rng.geometric(0.5, 100) % 4],
        np.r_[0:20, rng.geometric(0.1, 100)],
    )
    y, x, w = rng.normal(size=120), rng.lognormal(size=120) ** is_ratio, rng.lognormal(size=120)
    freq = rng.integers(1, 3, 120)
    options = {} if way == "rows" else {"clusters": g}
    twin = jk.OLS(dummies(by), y / x, weights=w * x, freq_weights=freq)
    data = [da.from_array(y, 50) if way == "dask" else y] + [x] * is_ratio
    model = (jk.Ratio if is_ratio else jk.Mean)(*data, by=by, weights=w, freq_weights=freq)
    pair = [jk.jackknife(one, **options).adjusted() for one in (model, twin)]
    for ours, theirs in (
        pair,
        [r.transform(lambda m: [m[0] - m[1], np.exp(m).sum()]) for r in pair],
    ):
        for name in ("standard_error", "df", "scale"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    ours, theirs = (r.wald_test([[1, -1, 0, 0], [1, 0, -1, 0]]) for r in pair)
    assert_allclose([ours.statistic, *ours.df], [theirs.statistic, *theirs.df], rtol=1e-6)


def test_a_plain_ratio_rests_on_the_shares_of_its_denominator(rng):
    y, x, g = rng.normal(size=60), rng.lognormal(0, 2, 60), np.arange(60) % 12
    ours = jk.jackknife(jk.Ratio(y, x), clusters=g)
    twin = jk.jackknife(jk.Mean(y / x, weights=x), clusters=g).adjusted()
    assert_allclose([ours.adjusted().df, ours.adjusted().scale], [twin.df, twin.scale])
    assert "use adjusted()" in str(ours)


def test_the_columns_units_do_not_matter(rng):
    Y, by, g = rng.normal(size=(90, 2)), np.arange(90) % 2, rng.geometric(0.1, 90)
    found = [
        jk.jackknife(jk.Mean(Y * [1, unit], by=by), clusters=g)
        .transform(lambda m, unit=unit: m[0] + m[3] / unit)
        .adjusted()
        for unit in (1, 1e6)
    ]
    assert_allclose(found[0].df, found[1].df, rtol=1e-6)


def test_a_group_in_two_strata_covers_only_when_adjusted():
    covered = []
    for seed in range(300):
        y, by, stratum, cluster = paired_strata(np.random.default_rng(seed))
        plain = jk.jackknife(jk.Mean(y, by=by), strata=stratum, clusters=cluster)
        intervals = (r.confidence_interval() for r in (plain, plain.adjusted()))
        covered.append([low[1] < 0 < high[1] for low, high in intervals])
    plain, adjusted = np.mean(covered, axis=0)
    assert plain < 0.88 < 0.92 < adjusted


def test_clusters_of_singletons_do_not_count(rng):
    firm, x, y = np.r_[np.arange(30) // 5, 6:46], rng.normal(size=70), rng.normal(size=70)
    year = np.r_[np.arange(30) % 5, np.arange(40) % 5]
    # Firm 46 is left with one row once the only row of year 9 is gone.
    firm, year, x, y = np.r_[firm, 46, 46], np.r_[year, 0, 9], np.r_[x, 1, 2], np.r_[y, 5, 3]
    every, linked = (
        jk.jackknife(jk.OLS(x[:n], y[:n], absorb=[firm[:n], year[:n]]), clusters=firm[:n])
        for n in (72, 30)
    )
    assert (every.df, every.n_obs, every.units.tolist()) == (5, 72, list(range(6)))
    assert_allclose(every.standard_error, linked.standard_error)
    assert_allclose(every.adjusted().df, linked.adjusted().df)
