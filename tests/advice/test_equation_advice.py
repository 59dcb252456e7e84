"""The advice about the user's own equations, and about methods, works when it is followed."""

from functools import partial

import numpy as np
import pytest

import jkfast as jk
from jkfast import GLM, MLE, NLS, OLS, Mean, MEstimator, Scores, Statistic, jackknife
from jkfast._methods import refinement
from jkfast._rows import rows

from following import X, case, cases, d, follow, g, h, if_said, w, x, y

k = d.k.to_numpy()


def centred(v, theta):
    return (v - theta[0])[:, None]


def exponential(v, theta):
    return np.log(theta[0]) - theta[0] * v


def median():
    return jackknife(Statistic(np.median, y), delete=36, n_subsets=200, rng=0)


@pytest.mark.parametrize("numbers", [rows.CHUNK_NUMBERS, 256], ids=["one block", "several"])
@cases(
    case(
        r"as columns or constants\. Or refit .* with jk\.Statistic\(fit, d\)",
        partial(MEstimator, lambda v, theta: centred((v - v.mean()) ** 2, theta), y, [1]),
        partial(MEstimator, centred, (y - y.mean()) ** 2, [1]),
        partial(MEstimator, lambda v, theta: centred((v - y.mean()) ** 2, theta), y, [1]),
        partial(Statistic, np.var, y),
        same=partial(jk.Variance, y),
        rtol=0.02,
    )
)
def test_equations_that_mix_rows(monkeypatch, numbers, advice):
    monkeypatch.setattr(rows, "CHUNK_NUMBERS", numbers)
    follow(*advice)


def with_jac(slope):
    return MEstimator(centred, y, [0], jac=lambda v, theta: np.full((len(v), 1, 1), slope))


@cases(
    case(
        "Choose a value of start inside its domain",
        partial(MLE, exponential, w, [-1]),
        partial(MLE, exponential, w, [1]),
    ),
    case(
        "or Statistic with delete=",
        partial(MEstimator, lambda v, theta: np.sign(centred(v, theta)), y, [0]),
        median,
    ),
    case("or Statistic with delete=", partial(MLE, lambda v, m: -abs(v - m[0]), y, [0]), median),
    case(
        "so drop or fix one",
        partial(MLE, lambda v, m: -((v - m[0] - m[1]) ** 2), y, [0, 0]),
        partial(MLE, lambda v, m: -((v - m[0]) ** 2), y, [0]),
        same=partial(Mean, y),
    ),
    case(
        "ry another start",
        partial(MEstimator, lambda v, m: centred(v, m) * np.exp(-(centred(v, m) ** 2)), y, [500]),
        partial(MEstimator, lambda v, m: centred(v, m) * np.exp(-(centred(v, m) ** 2) / 9), y, [1]),
    ),
    case(
        "a logpdf of the wrong sign",
        partial(MLE, lambda v, m: (v - m[0]) ** 2, y, [0]),
        partial(MLE, lambda v, m: -((v - m[0]) ** 2), y, [0]),
    ),
    case("If you passed jac or hess, check them", partial(with_jac, np.nan), partial(with_jac, -1)),
    case(
        "correct them, or leave them out",
        partial(with_jac, -1.3),
        partial(with_jac, -1),
        partial(MEstimator, centred, y, [0]),
        same=partial(Mean, y),
    ),
    case(
        "must use only the rows it is given",
        partial(MEstimator, lambda v, theta: centred(y[:50], theta), y, [0]),
        partial(MEstimator, centred, y, [0]),
    ),
    case(
        "f takes x and then one argument for each parameter",
        partial(NLS, lambda u, theta: theta[0] + theta[1] * u, x, y, [0, 1]),
        partial(NLS, lambda u, a, b: a + b * u, x, y, [0, 1]),
        same=partial(OLS, x, y, intercept=True),
    ),
    [
        case(
            pattern,
            partial(jk.IndexMLE, lambda v, mean: -((v - mean) ** 2), y, predictors),
            partial(jk.IndexMLE, lambda v, mean: -((v - mean) ** 2), y, {"mean": X}),
            same=partial(OLS, X, y),
        )
        for pattern, predictors in [
            ("must map each predictor's name to its X", X),
            ("takes y and then one argument for each", {"mean": X, "alpha": None}),
        ]
    ],
)
def test_equations(advice):
    follow(*advice)


def scores(beta, penalty=0, summed=False, **options):
    """The scores of least squares, each with an equal share of a ridge penalty's."""
    each = -X[:, :, None] * X[:, None] - penalty / 120 * np.eye(2)
    own = X * (y - X @ beta)[:, None] - penalty / 120 * beta
    return Scores(beta, own, each.sum(axis=0) if summed else each, **options)


PLAIN, RIDGE = (np.linalg.solve(X.T @ X + p * np.eye(2), X.T @ y) for p in (0, 30))
WEIGHTED = np.linalg.solve(X.T * w @ X, X.T * w @ y)


def run(model, **options):
    return partial(jackknife, model, **options)


def stepped(*arguments, at=None, **options):
    """Naming the method accepts one step, which is exact for least squares."""
    return lambda: jackknife(scores(*arguments, **options), method="one-step", at=at)


def equations():
    return MEstimator(lambda r, beta: r[0] * (r[1] - r[0] @ beta)[:, None], (X, y), [0, 0])


@cases(
    case(
        "If the fit has a penalty, use Scores.from_predictor",
        partial(scores, RIDGE),
        lambda: Scores.from_predictor(RIDGE, X, X @ RIDGE - y, 1, penalty=30),
    ),
    case(
        "If it has weights, pass them",
        partial(scores, WEIGHTED),
        stepped(WEIGHTED, weights=w),
        same=partial(OLS, X, y, weights=w),
    ),
    case(
        "If the step is meant, pass at=estimate",
        partial(scores, RIDGE),
        run(scores(RIDGE), at=RIDGE),
        same=partial(OLS, X, y),
    ),
    case(
        "Leave at= out; to expand at another point, pass that point and the scores there",
        run(scores(PLAIN), at=RIDGE),
        stepped(PLAIN),
        if_said("at= too", stepped(RIDGE, at=RIDGE), stepped(RIDGE)),
    ),
    case("Pass finite numbers", partial(Scores, [np.nan, 0], X, np.eye(2)), stepped(PLAIN)),
    case("Give one column for each", partial(Scores, [0], X, np.eye(2)), stepped(PLAIN)),
    case(
        r"must have \(120, 2, 2\), or \(2, 2\) for its sum",
        partial(Scores, PLAIN, X, X),
        stepped(PLAIN),
        run(scores(PLAIN, summed=True), method="linear"),
    ),
    case(
        "Use method='one-step'",
        run(scores(PLAIN), method="full"),
        run(scores(PLAIN), method="one-step"),
    ),
    case(
        "Use method='linear'",
        run(scores(PLAIN, summed=True), method="one-step"),
        run(scores(PLAIN, summed=True), method="linear"),
    ),
    case(
        "or an MEstimator, or pass method='linear' to accept them",
        run(scores(PLAIN, summed=True), clusters=h),
        run(scores(PLAIN, summed=True), clusters=h, method="linear"),
        run(equations(), clusters=h),
    ),
    case(
        "Use MEstimator or MLE",
        lambda: jackknife(scores(PLAIN), method="one-step").bias,
        lambda: jackknife(equations(), method="one-step").bias,
        same=lambda: jackknife(OLS(X, y)).bias,
        rtol=1e-3,
    ),
)
def test_scores(advice):
    follow(*advice)


ABSORBED = GLM(np.tile(x, 2), np.tile(k, 2), "poisson", absorb=np.tile(h, 2))
POISSON = GLM(x, k, "poisson")
CURVED = GLM(x, w, "gaussian", link="log", absorb=h)
TIED = jk.Location(np.round(np.random.default_rng(12).normal(3, 1, 4000)), jk.Power(1.5))


@cases(
    [
        case("Use method='full', without at=", run(model, **bad), run(model, method="full"))
        for model, bad in [
            (Statistic(np.std, y), {"method": "one-step"}),
            (jk.Correlation(x, y), {"at": [0]}),
        ]
    ],
    case(
        "leave it out, or use method='one-step'",
        run(POISSON, method="full", at=[0.5]),
        run(POISSON, method="full"),
        run(POISSON, method="one-step", at=[0.5]),
    ),
    case("absorbed effects too. Leave it out", run(ABSORBED, at=[0.3]), run(ABSORBED)),
    case(
        "Use method='full'",
        run(CURVED, method="one-step", clusters=g),
        run(CURVED, method="full", clusters=g),
    ),
)
def test_methods(advice):
    follow(*advice)


@cases(
    case(
        "Pass method='full'",
        lambda: jackknife(ABSORBED, method="one-step").bias,
        lambda: jackknife(ABSORBED, method="full").bias,
    ),
    case(
        "Pass method='full' to refit them all, or method='one-step'",
        run(TIED),
        run(TIED, method="full"),
        run(TIED, method="one-step"),
    ),
)
def test_refits_that_would_take_too_long(monkeypatch, advice):
    monkeypatch.setattr(refinement, "AFFORDABLE", 0)
    follow(*advice)
