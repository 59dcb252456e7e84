"""Several models in one result, against leaving the same unit out of each."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jkfast as jk

import oracle
import reference
import separation
from following import W, d, w

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pyfixest")

OLS = jk.OLS.from_formula
GAPS = d.assign(y=d.y.where(d.row % 11 > 0), z=d.z.where(d.row % 22 > 1), k=d.k * 1.0)


def both(factors, frame=GAPS):
    """y on x, and a Poisson fit of k on z, each on its own complete rows."""
    y, z = frame.y.to_numpy(), frame.z.to_numpy()
    A, B = (np.c_[np.ones(len(y)), np.nan_to_num(v)] for v in (frame.x, z))
    first = oracle.least_squares(A, np.nan_to_num(y), factors * np.isfinite(y))
    second = separation.likelihood(B, frame.k.to_numpy(), factors * np.isfinite(z), False)
    return np.r_[first, second.estimate]


def pair(frame=GAPS, **options):
    return {
        "a": OLS("y ~ x", frame, **options),
        "b": jk.GLM.from_formula("k ~ z", frame, "poisson", **options),
    }


def test_the_published_difference():
    cars = reference.published("mtcars")
    models = {"short": OLS("mpg ~ hp", cars), "long": OLS("mpg ~ hp + wt", cars)}
    r = jk.jackknife(models, center="estimate")
    change = r.transform(lambda b: b["short:hp"] - b["long:hp"])
    assert_allclose([change.estimate, change.standard_error], [[-0.03645533109], [0.01091957574]])


@pytest.mark.parametrize("units", ["row", "g"])
def test_models_that_omit_different_rows(units, instruction_set, small_chunks):
    r = jk.jackknife(pair(), method="full", clusters=None if units == "row" else units)
    assert r.names == ("a:Intercept", "a:x", "b:Intercept", "b:z")
    used = (GAPS.y.notna() | GAPS.z.notna()).to_numpy()
    replicates = oracle.leave_out(both, d[units])
    oracle.assert_matches(r, both(np.ones(120)), replicates[used if units == "row" else ...], 1e-7)
    assert r.n_obs == used.sum() < 120
    oracle.assert_same(pickle.loads(pickle.dumps(r)).transform(lambda b: b), r)


@pytest.mark.parametrize("outlier", [1, 1e7])
@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_side_by_side(rng, instruction_set, small_chunks, outlier, weighted):
    X, y = oracle.regression(rng, 300, 7)
    X[5, 6] *= outlier
    weights = rng.integers(0, 3, 300) + 0.5 * (np.arange(300) % 2) if weighted else np.ones(300)

    def fit(f):
        return np.r_[oracle.least_squares(X[:, :2], y, f * weights), oracle.least_squares(X, y, f)]

    models = {"a": jk.OLS(X[:, :2], y, weights=weights if weighted else None), "b": jk.OLS(X, y)}
    oracle.assert_matches(jk.jackknife(models), fit(np.ones(300)), oracle.leave_out(fit, 300), 1e-7)


def test_a_survey():
    r = jk.jackknife(pair(weights="w"), method="full", strata="h", clusters="g")
    design = oracle.Survey(d.h.to_numpy(), d.g.to_numpy())
    design.assert_matches(r, both(w), design.replicates(lambda f: both(f * w)), tolerance=1e-7)
    given = jk.ReplicateWeights(W, 23 / 24)
    by_weights = jk.jackknife(pair(weights="w"), method="full", replicate_weights=given)
    oracle.assert_same(
        by_weights, jk.jackknife(pair(weights="w"), method="full", clusters="g"), 1e-7
    )


def test_each_model_keeps_its_design_df():
    part = jk.Mean(d.y, weights=d.w * (d.h < 2))
    r = jk.jackknife({"part": part, "all": jk.Mean(d.x)}, strata=d.h, clusters=d.g)
    assert r.adjusted().df.tolist() == [10, 20]


@pytest.mark.parametrize("method", ["one-step", "linear"])
def test_the_bias_of_steps(method):
    models = pair(d)
    each = [jk.jackknife(model, method=method).bias for model in models.values()]
    r = jk.jackknife(models, method=method)
    assert r.method == method
    assert_allclose(r.bias, np.concatenate(each), 1e-7)
    assert_allclose(r.transform(lambda b: b["b"]).bias, each[1], 1e-5)


def test_fitted_results():
    fits = {"a": pyfixest.feols("y ~ x", GAPS), "b": smf.poisson("k ~ z", GAPS).fit(disp=0)}
    expected = jk.jackknife(pair(), clusters="g")
    oracle.assert_same(jk.jackknife(fits, clusters="g"), expected, 1e-7)
    fits["b"] = pyfixest.fepois("k ~ z", GAPS)
    oracle.assert_same(jk.jackknife(fits, clusters="g"), expected, 1e-7)
    fits["b"] = smf.poisson("k ~ z", GAPS.dropna(subset="z")).fit(disp=0)
    fits["a"] = smf.ols("y ~ x", GAPS.dropna(subset="y").iloc[::-1]).fit()
    oracle.assert_same(jk.jackknife(fits, clusters="g"), expected, 1e-7)


def test_rows_are_paired_by_their_index():
    expected = jk.jackknife(pair(), clusters="g")
    a, b = GAPS.dropna(subset="y").sort_values("x"), GAPS.dropna(subset="z")
    models = {"a": pair(a)["a"], "b": pair(b)["b"]}
    oracle.assert_same(jk.jackknife(models, clusters="g"), expected)
    oracle.assert_same(
        jk.jackknife(models, clusters=GAPS.dropna(subset=["y", "z"], how="all").g), expected
    )
    models["a"] = jk.OLS(a.x, a.y, intercept=True)
    oracle.assert_same(jk.jackknife(models), jk.jackknife(pair()))


@pytest.mark.parametrize(
    "other",
    [
        d.sort_values("x", ignore_index=True),
        d[d.x > 0].reset_index(drop=True),
        pl.from_pandas(d).sort("x"),
        pl.from_pandas(d).head(100),
        pd.concat([d, d]),
        d.apply(lambda column: column + 1),
    ],
)
def test_rows_that_cannot_be_paired(other):
    with pytest.raises(ValueError, match="cannot be paired"):
        jk.jackknife({"a": OLS("y ~ x", d), "b": OLS("y ~ z", other)})


@pytest.mark.parametrize("kind", ["reset", "polars", "pyfixest"])
def test_other_rows_of_a_balanced_panel(kind):
    panel = d[["g", "t", "x", "y"]]
    build = {
        "reset": lambda frame: OLS("y ~ x", frame.reset_index(drop=True)),
        "polars": lambda frame: OLS("y ~ x", pl.from_pandas(frame)),
        "pyfixest": lambda frame: pyfixest.feols("y ~ x", frame),
    }[kind]
    with pytest.raises(ValueError, match="cannot be paired"):
        jk.jackknife({"a": build(panel[d.g > 0]), "b": build(panel[d.g < 23])})
    # The same rows with another response are paired.
    r = jk.jackknife({"a": build(panel), "b": build(panel.assign(y=-d.y).copy())})
    assert_allclose(r.covariance[:2, 2:], -r.covariance[:2, :2])


def test_models_without_a_row_in_common():
    r = jk.jackknife({"a": OLS("y ~ x", d[:50]), "b": OLS("y ~ x", d[50:])}, center="estimate")
    assert r.n_units == 120
    assert_allclose(r.covariance[:2, 2:], 0, atol=1e-18)


def test_an_array_of_labels_for_frames_in_different_orders():
    models = {"a": OLS("y ~ x", d[d.t > 0]), "b": OLS("y ~ x", d.sort_values("x"))}
    with pytest.raises(ValueError, match="Pass a series"):
        jk.jackknife(models, clusters=d.g.to_numpy())


def test_any_kinds_of_model():
    models = {
        "trimmed": jk.TrimmedMean(d.y, 0.1),
        "function": jk.Statistic(lambda frame: frame.x.std(), d),
        "pairs": jk.UStatistic(lambda a, b: abs(a - b), d.y),
        "fit": jk.RSquared(OLS("y ~ x", GAPS)),
        "iv": jk.IV.from_formula("y ~ 1 | t | x ~ b", GAPS),
        "table": jk.Mean(d.y, by=d.t),
        "likelihood": jk.MLE(lambda v, m: -((v - m[0]) ** 2), d.y.iloc[1:], [0]),
    }
    r = jk.jackknife(models, clusters=d.g, method="full")
    each = [
        jk.jackknife(m, clusters=d.g.iloc[int(name == "likelihood") :], method="full").replicates()
        for name, m in models.items()
    ]
    assert_allclose(r.replicates(), np.hstack(each), 1e-7, 1e-9)
    assert "'iv': First stage's jackknife F" in str(r)


def test_data_on_disk():
    source = ds.dataset(pa.Table.from_pandas(GAPS.sample(frac=1, random_state=0)))
    for options in ({}, {"clusters": "g"}):
        expected = jk.jackknife(pair(), **options)
        oracle.assert_same(jk.jackknife(pair(source), **options), expected, 1e-7)
        # The rows of the second cannot be sorted, since its function might read their order.
        models = pair(source) | {"b": jk.GLM.from_formula("k ~ np.array(z)", source, "poisson")}
        oracle.assert_same(jk.jackknife(models, **options), expected, 1e-7)


def test_a_failure_in_one_model():
    models = {"a": OLS("y ~ x", d), "b": OLS("y ~ x + I(row == 7)", d)}
    with pytest.warns(jk.JackknifeWarning, match="^Model 'b': The sample without row 7"):
        r = jk.jackknife(models)
    assert np.isnan(r.standard_error).tolist() == [False] * 4 + [True]
    assert_allclose(r.standard_error[:2], jk.jackknife(models["a"]).standard_error)
    with pytest.raises(jk.RankDeficientError, match=r"^Model 'b': X has collinear"):
        jk.jackknife({"a": models["a"], "b": OLS("y ~ x + I(2 * x)", d)})


def test_a_fit_that_dropped_rows_is_paired_by_its_index():
    def fit(frame, *columns):
        return sm.OLS(frame.y, frame[[*columns]], missing="drop").fit()

    def run(other):
        return jk.jackknife({"a": fit(GAPS, "x"), "b": fit(other, "x", "z")}, clusters=GAPS.g)

    kept = GAPS.dropna(subset="y")
    models = {"a": OLS("y ~ 0 + x", kept), "b": OLS("y ~ 0 + x + z", kept)}
    expected = jk.jackknife(models).covariance
    shuffled = {"a": fit(GAPS, "x"), "b": fit(GAPS.sort_values("w"), "x", "z")}
    assert_allclose(jk.jackknife(shuffled).covariance, expected, 1e-9)
    assert_allclose(run(GAPS).covariance, jk.jackknife(models, clusters="g").covariance, 1e-9)


def test_named_columns_show_that_rows_were_sorted_apart():
    def run(other):
        models = {name: jk.OLS(own[["x"]], own.y) for name, own in [("a", d), ("b", other)]}
        return jk.jackknife(models)

    moved = d.sort_values("w").reset_index(drop=True)
    with pytest.raises(ValueError, match="cannot be paired"):
        run(moved)
    # Neither a placebo's permuted column nor a transformed one is a sign of that.
    for other in d.assign(y=moved.y), d.assign(x=d.x + 1, y=2 * d.y):
        alone = jk.jackknife(jk.OLS(other[["x"]], other.y))
        assert_allclose(run(other).standard_error[1:], alone.standard_error)


def test_scaling_after_a_sort_hides_nothing_and_equal_counts_prove_nothing():
    def scaled(frame):
        frame = frame.reset_index(drop=True).assign(trend=np.arange(120))
        frame = (frame - frame.mean()) / frame.std()
        return jk.OLS(frame[["x", "trend"]], frame.y)

    with pytest.raises(ValueError, match="cannot be paired"):
        jk.jackknife({"a": scaled(d), "b": scaled(d.sort_values("w"))})
    hits = {"a": jk.Mean(d.b), "b": jk.Mean(pd.Series(d.b.to_numpy()[::-1], name="b"))}
    assert jk.jackknife(hits).transform(lambda m: m[0] - m[1]).standard_error > 0
    ranks = {"a": jk.Mean(d.x.rank()), "b": jk.Mean(d.z.rank().rename("x"))}
    with pytest.raises(ValueError, match="rename one"):
        jk.jackknife(ranks)
    assert (jk.jackknife(ranks | {"b": jk.Mean(d.z.rank())}).standard_error > 0).all()
