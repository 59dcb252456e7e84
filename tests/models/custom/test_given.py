"""Another package's fit: `Scores.from_predictor`, and `Scores` with a summed Jacobian."""

import doctest
import pickle
import tracemalloc
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jkfast as jk

import oracle

from_predictor = jk.Scores.from_predictor
DIFFERENCES = np.diff(np.eye(4)[1:], axis=0)
PENALTIES = {
    "none": (None, np.zeros((4, 4))),
    "number": (7.0, np.diag([0, 7.0, 7, 7])),
    "diagonal": ([2, 0, 50, 0.1], np.diag([2, 0, 50, 0.1])),
    "matrix": (9 * DIFFERENCES.T @ DIFFERENCES,) * 2,
}


class Ridge:
    """X has no constant; `fit` gives the estimate for factors on the weights."""

    def __init__(self, X, y, penalty, P, weights=None):
        self.X, self.y, self.penalty, self.weights = X, y, penalty, weights
        self.full = np.c_[np.ones(len(y)), X]
        values, vectors = np.linalg.eigh(P)
        self.root = (vectors * np.sqrt(values * (values > 1e-13 * values.max()))).T
        self.estimate = self.fit(1.0)

    def fit(self, factors):
        root = np.sqrt(factors * (np.ones(len(self.y)) if self.weights is None else self.weights))
        rows = np.r_[self.full * root[:, None], self.root]
        return np.linalg.lstsq(rows, np.r_[self.y * root, 0 * self.root[:, 0]], rcond=1e-14)[0]

    def model(self, wrap=np.asarray, **options):
        first = self.full @ self.estimate - self.y
        options = {"intercept": True, "penalty": self.penalty, "weights": self.weights} | options
        return from_predictor(self.estimate, wrap(self.X), first, np.ones(len(first)), **options)

    def run(self, **options):
        return jk.jackknife(self.model(), method="one-step", **options)


def ridge(rng, kind="number", n=150, weighted=False):
    X = rng.standard_t(3, (n, 3)) + np.array([0, 40, 0])
    y = X @ [1, 0.5, -2] + rng.standard_normal(n) * (1 + abs(X[:, 0]))
    return Ridge(X, y, *PENALTIES[kind], rng.lognormal(size=n) if weighted else None)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", PENALTIES)
def test_ridge_equals_refitting(rng, instruction_set, kind, weighted):
    own, clusters = ridge(rng, kind, weighted=weighted), rng.geometric(0.1, 150) % 24
    for labels, options in ((150, {}), (clusters, {"clusters": clusters})):
        replicates = oracle.leave_out(own.fit, labels)
        oracle.assert_matches(own.run(**options), own.estimate, replicates, bias=False)
    for units in (np.arange(150), clusters):
        survey = oracle.Survey(clusters % 3, units)
        result = own.run(strata=clusters % 3, clusters=None if units[-1] == 149 else units)
        survey.assert_matches(result, own.estimate, survey.replicates(own.fit))


def test_rows_in_large_strata(rng, instruction_set):
    own, strata = ridge(rng, "matrix", 1000, True), np.arange(1000) // 550
    survey = oracle.Survey(strata, np.arange(1000))
    survey.assert_matches(own.run(strata=strata), own.estimate, survey.replicates(own.fit))


@given(st.integers(0, 10**6), st.integers(3, 30), st.integers(1, 40), st.floats(-5, 5))
def test_any_shape_and_strength(seed, n, p, power):
    """With more columns than rows and a weak penalty, every downdate is fragile."""
    rng = np.random.default_rng(seed)
    P = np.diag(np.r_[0, np.full(p, 10.0**power)])
    own = Ridge(rng.standard_normal((n, p)), rng.standard_normal(n), 10.0**power, P)
    replicates = oracle.leave_out(own.fit, n)
    oracle.assert_matches(own.run(), own.estimate, replicates, 1e-8, bias=False)


@pytest.mark.parametrize("penalty", [1e-4, 1e-8, 1e-14])
def test_more_columns_than_rows_and_next_to_no_penalty(rng, penalty):
    X, y = rng.standard_normal((30, 50)), rng.standard_normal(30)
    near, own = (Ridge(X, y, a, np.diag(np.r_[0, np.full(50, a)])) for a in (1e-3, penalty))
    assert_allclose(own.run().standard_error, near.run().standard_error, 2e-3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        df = own.run().adjusted().df
    assert np.isnan(df).any() == bool(caught) == (penalty < 1e-6)
    assert not (abs(df / near.run().adjusted().df - 1) > 2e-3).any()


def test_few_units_warn_unless_the_loss_is_quadratic(rng):
    own, clusters = ridge(rng), np.arange(150) % 6
    assert "far from" not in str(own.run(clusters=clusters))
    oracle.assert_same(jk.jackknife(own.model(), clusters=clusters), own.run(clusters=clusters))
    y = rng.poisson(2, 150)
    level = from_predictor(np.log([y.mean()]), np.ones(150), y.mean() - y, y.mean())
    with pytest.warns(jk.JackknifeWarning, match="more than 1%"):
        jk.jackknife(level, clusters=clusters)


def test_a_level_in_one_row_is_lost_unless_it_is_penalised(rng):
    X, y = np.c_[rng.standard_normal(40), np.arange(40) == 7], rng.standard_normal(40)
    held = Ridge(X, y, 1e-7, np.diag([0, 1e-7, 1e-7]))
    replicates = oracle.leave_out(held.fit, 40)
    oracle.assert_matches(held.run(), held.estimate, replicates, 1e-8, bias=False)
    with pytest.warns(jk.JackknifeWarning, match="x1"):
        free = Ridge(X, y, [0, 1e-7, 0], np.diag([0, 1e-7, 0])).run()
    assert_allclose(free.standard_error, [*held.run().standard_error[:2], np.nan], 1e-6)


@pytest.mark.parametrize("intercept_penalty", [0, 1e-18])
def test_a_timestamp_costs_no_digits(rng, intercept_penalty):
    t, y = rng.integers(0, 1000, 80) * 1.0, rng.standard_normal(80)
    near = Ridge(t[:, None], y, 5, np.diag([0, 5.0]))
    estimate = near.estimate - [1.7e9 * near.estimate[1], 0]
    first, penalty = near.full @ near.estimate - y, [intercept_penalty, 5]
    far = from_predictor(estimate, t + 1.7e9, first, 0 * y + 1, intercept=True, penalty=penalty)
    errors = jk.jackknife(far, method="one-step").standard_error
    assert_allclose(errors[1], near.run().standard_error[1], 1e-6 if intercept_penalty else 1e-11)


@pytest.mark.parametrize("method", ["one-step", "linear"])
def test_without_a_penalty_it_is_the_built_in_model(rng, instruction_set, method):
    X, _ = oracle.regression(rng, 300, 4)
    y, counts = rng.poisson(np.exp(X[:, 1] / 2)) * 1.0, rng.integers(0, 3, 300)
    y[::17] = np.nan
    given = {"weights": rng.random(300), "freq_weights": counts, "nan_policy": "omit"}
    built = jk.jackknife(jk.GLM(X, y, "poisson", **given), method=method)
    mean = np.exp(X @ built.estimate)
    ours = jk.jackknife(from_predictor(built.estimate, X, mean - y, mean, **given), method=method)
    oracle.assert_same(ours, built, 1e-8)
    assert_allclose(ours.leverage(), built.leverage(), 1e-8)
    if method == "one-step":
        assert_allclose(ours.adjusted().df, built.adjusted().df, 1e-8)


def test_a_loss_that_curves_down_in_some_rows(rng):
    X, y = oracle.regression(rng, 200, 3)
    built = jk.jackknife(jk.RLM(X, y, jk.Bisquare(4), scale=1), method="one-step")
    u = X @ built.estimate - y
    t = np.minimum((u / 4) ** 2, 1)
    assert ((1 - t) * (1 - 5 * t)).min() < 0
    model = from_predictor(built.estimate, X, u * (1 - t) ** 2, (1 - t) * (1 - 5 * t))
    oracle.assert_same(jk.jackknife(model, method="one-step"), built, 1e-8)


def test_a_penalised_logit_is_near_scikit_learns_refits(rng):
    linear_model = pytest.importorskip("sklearn.linear_model")
    X = rng.standard_normal((400, 5))
    y = 1.0 * (rng.logistic(size=400) < X[:, 0] - X[:, 1] + 0.5)

    def fit(factors):
        found = linear_model.LogisticRegression(C=0.1, solver="newton-cholesky", tol=1e-12)
        found.fit(X[factors > 0], y[factors > 0])
        return np.r_[found.intercept_, found.coef_[0]]

    b = fit(np.ones(400))
    mean = special.expit(b[0] + X @ b[1:])
    model = from_predictor(b, X, mean - y, mean * (1 - mean), intercept=True, penalty=10)
    errors = jk.jackknife(model, method="one-step").standard_error
    assert_allclose(errors, oracle.standard_error(oracle.leave_out(fit, 400)), 0.01)


@pytest.mark.parametrize("units", [60, 25, 8, 3])
@pytest.mark.parametrize("kind", ["number", "diagonal", "matrix"])
def test_the_adjustment_is_for_the_penalised_estimate(rng, instruction_set, kind, units):
    """The deviations are linear in y, so the moments of their squares follow from that map."""
    own = ridge(rng, kind, 60)
    own.X[0, 0] = 300
    own = Ridge(own.X, own.y, *PENALTIES[kind])
    labels = np.arange(60) if units == 60 else rng.geometric(2 / units, 60) % units

    def hat(factors):
        weighted = own.full.T * factors
        return np.linalg.solve(weighted @ own.full + PENALTIES[kind][1], weighted)

    maps = oracle.leave_out(hat, labels) - hat(1.0)
    covariances = np.einsum("uji,vji->juv", maps, maps)
    total = np.einsum("juu->j", covariances)
    adjusted = own.run(clusters=None if units == 60 else labels).adjusted()
    assert_allclose(adjusted.df, total**2 / (covariances**2).sum(axis=(1, 2)), 1e-7)
    assert_allclose(adjusted.scale, np.sqrt(total / (hat(1.0) ** 2).sum(axis=1)), 1e-7)
    one = adjusted.wald_test(np.eye(4)[1:2])
    assert_allclose(one.pvalue, adjusted.to_frame().filter(regex="(?i)^p").iloc[1, 0], 1e-6)


def test_leverage_and_transform(rng):
    own = ridge(rng)
    result = own.run()
    inverse = np.linalg.inv(own.full.T @ own.full + PENALTIES["number"][1])
    assert_allclose(result.leverage(), np.einsum("ij,jk,ik->i", own.full, inverse, own.full))
    replicates = oracle.leave_out(own.fit, 150)
    ratio = result.transform(lambda b: b[1] / b[3]).standard_error
    assert_allclose(ratio, oracle.standard_error(replicates[:, 1:2] / replicates[:, 3:]), 1e-8)
    oracle.assert_same(pickle.loads(pickle.dumps(result)), result, 0)
    assert "bias" not in str(result).splitlines()[3]
    with pytest.raises(ValueError, match="third derivatives"):
        _ = result.bias
    with pytest.raises(ValueError, match="third derivatives"):
        result.confidence_interval(kind="second-order")
    with pytest.raises(ValueError, match="cannot be refitted"):
        jk.jackknife(own.model(), method="full")


def test_memory_maps_and_dask(rng, tmp_path):
    own, clusters = ridge(rng, weighted=True), np.arange(150) % 11

    def mapped(X):
        np.save(tmp_path / "X.npy", X)
        return np.load(tmp_path / "X.npy", mmap_mode="r")

    for wrap in (mapped, lambda X: da.from_array(X, (40, 3))):
        for options in ({}, {"clusters": clusters}):
            result = jk.jackknife(own.model(wrap), method="one-step", **options)
            oracle.assert_same(result, own.run(**options))


def test_nothing_is_copied(rng):
    X, first = rng.standard_normal((200_000, 10)).astype(np.float32), rng.standard_normal(200_000)
    second, summed = np.ones(200_000), np.eye(10) * 2e5
    tracemalloc.start()
    for model in from_predictor(np.ones(10), X, first, second), jk.Scores(np.ones(10), X, summed):
        jk.jackknife(model, at=np.ones(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < first.nbytes / 2


def test_a_constant_column_raises_no_alarm(rng):
    plain = ridge(rng)
    model = from_predictor(
        np.r_[plain.estimate, 1e-20],
        np.c_[plain.X, np.full(150, 0.1)],
        plain.full @ plain.estimate - plain.y,
        1,
        intercept=True,
        penalty=7,
    )
    assert_allclose(jk.jackknife(model).standard_error[:4], plain.run().standard_error, 1e-9)


@pytest.mark.parametrize("is_summed", [True, False])
def test_scores_alone_predict_nothing(rng, is_summed):
    own = ridge(rng, "none")
    each = own.full[:, :, None] * own.full[:, None]
    scores = own.full * (own.full @ own.estimate - own.y)[:, None]
    model = jk.Scores(own.estimate, scores, each.sum(axis=0) if is_summed else each)
    result = jk.jackknife(model, method="linear")
    for asked in result.predictions, lambda: result.prediction_interval(own.full[:1]):
        with pytest.raises(ValueError, match="no linear predictor"):
            asked()
    with pytest.raises(ValueError, match="no dispersion"):
        result.cooks_distance()


def test_names(rng):
    X, first = pd.DataFrame(rng.standard_normal((30, 2)), columns=["a", "b"]), np.zeros(30)
    labelled = pd.Series([0.0, 0, 0], ["const", "a", "b"])
    for columns, names in ((X, ("Intercept", "a", "b")), (X.to_numpy(), ("const", "a", "b"))):
        model = from_predictor(labelled, columns, first, first + 1, intercept=True)
        assert jk.jackknife(model).names == names


@pytest.mark.parametrize("offset", [0, 1e5])
def test_a_summed_jacobian_gives_the_linear_method(rng, instruction_set, offset):
    """These are an instrument's equations, whose Jacobian is not symmetric."""
    (Z, y), w = oracle.regression(rng, 300, 3), rng.lognormal(size=300)
    X = Z + rng.standard_normal((300, 3)) * [0, 1, 1] + [0, offset, 0]
    jacobian = -(Z.T * w) @ X
    b = np.linalg.solve(jacobian, -(Z.T * w) @ y)
    scores = Z * (y - X @ b)[:, None]
    model = jk.Scores(b, scores, jacobian, weights=w)
    for labels in (None, rng.integers(0, 20, 300)):
        replicates = oracle.leave_out(
            lambda f: b - np.linalg.solve(jacobian, (f * w) @ scores),
            300 if labels is None else labels,
        )
        result = jk.jackknife(model, method="linear", clusters=labels)
        oracle.assert_matches(result, b, replicates, 1e-8, bias=False)


@pytest.fixture(scope="module")
def recipes():
    """What the examples in the documents define."""
    pytest.importorskip("glum")
    text = (Path(__file__).parents[3] / "docs/backend.md").read_text(encoding="utf-8")
    found = {}
    for example in doctest.DocTestParser().get_examples(text):
        exec(example.source, found)
    return found


@pytest.mark.parametrize("recipe", ["ridge", "logistic", "poisson", "tweedie"])
def test_the_recipes_against_refits(rng, recipes, recipe):
    X, w, clusters = rng.standard_normal((1500, 3)), rng.uniform(1, 4, 1500), np.arange(1500) % 75
    y = rng.poisson(np.exp(X @ [0.4, -0.2, 0])).clip(0, 1 if recipe == "logistic" else None)
    tight = {"solver": "newton-cholesky", "tol": 1e-12}

    def fit(factors):
        alpha, own = 300 / (w @ factors), {"l1_ratio": 0, "gradient_tol": 1e-10, "link": "log"}
        return {
            "ridge": recipes["Ridge"](300),
            "logistic": recipes["LogisticRegression"](C=1 / 300, **tight),
            "poisson": recipes["PoissonRegressor"](alpha=alpha, **tight),
            "tweedie": recipes["GeneralizedLinearRegressor"](
                alpha=alpha, family="tweedie (1.5)", **own
            ),
        }[recipe].fit(X, y, sample_weight=w * factors)

    def estimate(factors):
        found = fit(factors)
        return np.append(found.intercept_, found.coef_)

    model = recipes[recipe](fit(np.ones(1500)), X, y, w)
    errors = jk.jackknife(model, clusters=clusters, method="one-step").standard_error
    expected = oracle.standard_error(oracle.leave_out(estimate, clusters))
    assert_allclose(errors, expected, 1e-8 if recipe == "ridge" else 0.01)
