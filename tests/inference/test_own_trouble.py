"""One parameter's trouble gives it NaN and a warning, and leaves the others as they are."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jkfast as jk

from separation import dummies

NAN = np.nan
DESIGN = {"strata": [0, 0, 1, 1, 2, 2, 0], "clusters": [0, 1, 0, 1, 0, 1, 0], "center": "estimate"}


def test_drop_takes_no_variance_from_the_other_groups():
    model = jk.Mean([100, 0, 1, 2, 3, 4, 7], by=list("aaaaaab"))
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'b'"):
        result = jk.jackknife(model, on_failure="drop", **DESIGN)
    assert_allclose(result.standard_error, [16.668, NAN], atol=5e-4)


def test_drop_says_what_it_costs_a_regression():
    model = jk.OLS(dummies(list("aaaaaab")), [100, 0, 1, 2, 3, 4, 7])
    with (
        pytest.warns(jk.JackknifeWarning, match="'x1' rests wholly on clusters that were dropped"),
        pytest.warns(jk.JackknifeWarning, match="fewer than two clusters in the strata 0"),
    ):
        result = jk.jackknife(model, on_failure="drop", **DESIGN)
    assert np.isnan(result.standard_error).tolist() == [False, True]


Y, BY, STRATA = (
    np.array([1.0, 2, 4, 8, 3, 9, 5]),
    np.array([0, 0, 0, 0, 1, 1, 1]),
    np.array([0, 0, 1, 1, 2, 2, 3]),
)
LONELY = {"strata": STRATA, "clusters": np.array([0, 1, 0, 1, 0, 0, 0]), "lonely_strata": "average"}


@pytest.mark.parametrize(
    "model",
    [
        jk.Mean(Y, by=BY),
        jk.Total(Y, by=BY),
        jk.Mean(da.from_array(Y, 3), by=BY),
        jk.OLS(BY, Y, intercept=True),
        jk.GLM(dummies(BY), Y, "poisson"),
        jk.Statistic(lambda y, g, weights: np.bincount(g, weights * y, 2), Y, BY, weighted=True),
    ],
)
def test_a_group_that_lies_wholly_in_lonely_strata(model):
    with pytest.warns(jk.JackknifeWarning, match="rests wholly on strata of one cluster"):
        result = jk.jackknife(model, **LONELY)
    assert np.isnan(result.standard_error).tolist() == [False, True]
    errors = result.transform(lambda m: [m[0] + m[1], 2 * m[0]]).standard_error
    assert_allclose(errors, [NAN, 2 * result.standard_error[0]])


def test_only_a_census_has_no_variance():
    result = jk.jackknife(jk.Mean(Y, by=BY), fpc=np.where(BY, 1, 9), **LONELY)
    assert result.standard_error[1] == 0


@pytest.mark.parametrize("lazy", [False, True])
def test_a_census_stratum_outside_the_domain_makes_no_replicate(lazy):
    x = da.arange(1, 6, chunks=2) if lazy else np.arange(1, 6)
    design = {"strata": [0, 0, 1, 1, 2], "fpc": np.array([10, 10, 10, 10, 1]), "center": "estimate"}
    for model in (jk.Total(x, weights=[1, 1, 1, 1, 0]), jk.Total(x, by=[0, 0, 0, 0, 1])):
        result = jk.jackknife(model, lonely_strata="adjust", **design)
        assert_allclose(result.standard_error[0], 1.265, atol=5e-4)


@pytest.mark.parametrize("options", [{}, {"blocks": 5}, {"strata": np.arange(30) % 2}])
def test_a_zero_denominator(rng, options):
    y, by = rng.normal(size=30), np.arange(30) % 3
    x = rng.lognormal(size=30)
    whole = jk.jackknife(jk.Ratio(y, x, by=by), **options)
    with pytest.warns(jk.JackknifeWarning, match="x adds up to zero for '1'"):
        result = jk.jackknife(jk.Ratio(y, x * (by != 1), by=by), on_failure="raise", **options)
    for name in ("estimate", "standard_error", "bias"):
        assert_allclose(getattr(result, name), getattr(whole, name) * [1, NAN, 1], atol=1e-14)
    assert_allclose(result.replicates(), whole.replicates() * [1, NAN, 1])
    assert_allclose(result.adjusted().df, whole.adjusted().df * [1, NAN, 1])


def test_an_undefined_value_of_a_statistic(rng):
    x = rng.normal(size=30)
    model, mean = jk.Statistic(lambda x: [x.mean(), np.inf], x), jk.jackknife(jk.Mean(x))
    with pytest.warns(jk.JackknifeWarning, match="infinity for 'statistic1'"):
        result = jk.jackknife(model, on_failure="drop")
    assert_allclose(result.estimate, [*mean.estimate, NAN])
    assert_allclose(result.standard_error, [*mean.standard_error, NAN])
    assert_allclose(result.confidence_interval(kind="second-order").low[1], NAN)
    with pytest.warns(jk.JackknifeWarning, match="infinity for 'statistic1'"):
        assert np.isnan(jk.edgeworth(model).s2).tolist() == [False, True]


def test_a_statistic_may_handle_its_own_gaps(rng):
    d = pd.DataFrame({"x": rng.normal(size=30), "unread": np.where(np.arange(30) % 3, 1, NAN)})
    with pytest.raises(ValueError, match=r"column 'unread'.*nan_policy='propagate'"):
        jk.jackknife(jk.Statistic(lambda d: d.x.mean(), d))
    result = jk.jackknife(jk.Statistic(lambda d: d.x.mean(), d, nan_policy="propagate"))
    assert_allclose(result.standard_error, d.x.sem())
    with pytest.raises(ValueError, match="weights has a missing value"):
        jk.jackknife(
            jk.Statistic(np.average, d.x, weighted=True, weights=d.unread, nan_policy="propagate")
        )


@pytest.mark.parametrize("kind", [jk.Mean, jk.Total, jk.Ratio])
def test_a_gap_leaves_only_its_own_column(rng, kind):
    Y, x, by = rng.normal(size=(90, 3)), rng.lognormal(size=90), np.arange(90) % 2
    Y[rng.random((90, 3)) < 0.2], x[4] = NAN, NAN
    rest, design = [x] * (kind is jk.Ratio), {"strata": np.arange(90) // 30}
    with pytest.raises(ValueError, match="missing value"):
        jk.jackknife(kind(Y, *rest, by=by))
    result = jk.jackknife(kind(Y, *rest, by=by, nan_policy="by-column"), **design)
    for j in range(3):
        alone = jk.jackknife(kind(Y[:, j], *rest, by=by, nan_policy="omit"), **design)
        assert_allclose(result.replicates()[:, j::3], alone.replicates())
        assert_allclose(result.adjusted().df[j::3], alone.adjusted().df)
    Y[0, 0] = np.inf
    with pytest.raises(ValueError, match="infinite value"):
        jk.jackknife(kind(Y, *rest, nan_policy="by-column"))


def test_a_column_without_values():
    with pytest.warns(jk.JackknifeWarning, match="no values for 'x1'"):
        result = jk.jackknife(jk.Mean([[1, NAN], [3, NAN]], nan_policy="by-column"))
    assert_allclose(result.standard_error, [1, NAN])
    for model, policy in ((jk.Variance, "by-column"), (jk.Mean, "propagate")):
        with pytest.raises(ValueError, match="nan_policy must be one of"):
            model([1, 2, 3], nan_policy=policy)
