"""The advice of a result's methods and of its table works when it is followed."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import jkfast as jk
from jkfast import GLM, OLS, Mean, Statistic, jackknife

from following import (
    REPLICATES,
    X,
    case,
    cases,
    d,
    follow,
    g,
    h,
    if_said,
    put,
    row,
    t,
    w,
    x,
    y,
)

MODEL = OLS(X, y, weights=w)
LIKELIHOOD = jk.MLE(lambda v, mean: -((v - mean[0]) ** 2), y, [0])
OUTLIER = OLS(put(x, 3, 1e10), y, intercept=True)
UNEQUAL = np.maximum(g - 15, 0)


def result(model=MODEL, **options):
    return jackknife(model, rng=0, **options)


def second_order(model=MODEL, **options):
    return case(
        "Use kind='t'",
        lambda: result(model, **options).confidence_interval(kind="second-order"),
        lambda: result(model, **options).confidence_interval(kind="t"),
    )


def absorbed():
    return result(OLS(x, y, absorb=h))


def lost():
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'x2'"):
        return result(OLS(np.c_[X, row == 0], y))


def centred_sum(**options):
    def total(v, weights=1):
        return np.sum(v * weights)

    return result(Statistic(total, x - x.mean(), **options))


@cases(
    second_order(strata=h),
    second_order(fpc=500),
    second_order(delete=3),
    second_order(clusters=UNEQUAL, weight_by_size=True),
    second_order(replicate_weights=REPLICATES),
    second_order(Statistic(partial(stats.trim_mean, proportiontocut=0.05), np.exp(y))),
    case(
        r"use kind='t', or adjusted\(\)",
        lambda: absorbed().confidence_interval(kind="second-order"),
        lambda: absorbed().confidence_interval(kind="t"),
        lambda: absorbed().adjusted().confidence_interval(),
    ),
    case(
        "Leave bias_corrected out",
        lambda: result().confidence_interval(kind="second-order", bias_corrected=True),
        lambda: result().confidence_interval(kind="second-order"),
    ),
    case(
        r"Ask the result from before adjusted\(\)",
        lambda: result().adjusted().confidence_interval(kind="second-order"),
        lambda: result().confidence_interval(kind="second-order"),
    ),
    case(
        "Write fn to take weights, and pass weighted=True",
        lambda: centred_sum().confidence_interval(kind="second-order"),
        lambda: centred_sum(weighted=True).confidence_interval(kind="second-order"),
    ),
    [
        case(
            "Leave that out, or use the plain t interval",
            lambda option=option: result(clusters=g, **option).adjusted(),
            lambda: result(clusters=g).adjusted(),
            lambda option=option: result(clusters=g, **option).confidence_interval(),
        )
        for option in ({"delete": 2}, {"weight_by_size": True})
    ],
    case(
        "Run the jackknife with another method",
        lambda: result(method="linear").adjusted(),
        lambda: result(method="one-step").adjusted(),
        lambda: result(method="full").adjusted(),
    ),
    case(
        "adjusted",
        lambda: result(LIKELIHOOD, method="linear").adjusted(),
        if_said(
            "another method",
            lambda: result(LIKELIHOOD, method="full").adjusted(),
            lambda: result(LIKELIHOOD).confidence_interval(),
        ),
    ),
    case(
        "Merge groups, or strata",
        lambda: result(Mean(y, by=g % 6), strata=h, clusters=g).adjusted(),
        lambda: result(Mean(y, by=g % 2), strata=h, clusters=g).adjusted(),
        lambda: result(Mean(y, by=g % 6), strata=h // 2, clusters=g).adjusted(),
    ),
    case(
        r"See plot\('influence'\)",
        lambda: result(OUTLIER).adjusted(),
        lambda: result(OUTLIER).plot("influence"),
    ),
    case(
        "Use method='directional'",
        lambda: jk.edgeworth(Mean(np.tile(y, 20)), method="pairs"),
        lambda: jk.edgeworth(Mean(np.tile(y, 20)), method="directional"),
    ),
    case(
        "absorbed effects",
        lambda: jk.edgeworth(OLS(x, y, absorb=h)),
        if_said(
            "dummies",
            lambda: jk.edgeworth(OLS(np.c_[x, np.eye(4)[h]], y)),
            lambda: jk.edgeworth(OLS(x, y, absorb=h), kind="t"),
        ),
    ),
    case(
        "not in memory. Use method='directional'",
        lambda: jk.edgeworth(OLS.from_chunks(lambda: [(X, y)]), method="pairs"),
        lambda: jk.edgeworth(OLS.from_chunks(lambda: [(X, y)]), method="directional"),
        same=lambda: jk.edgeworth(OLS(X, y), method="directional"),
    ),
)
def test_intervals(advice):
    follow(*advice)


def groups():
    return result(Mean(y, by=h), clusters=g)


def wide():
    return result(OLS(np.c_[X, np.eye(5)[t]], y), clusters=UNEQUAL)


@cases(
    case(
        "pass an R with zeros in those columns",
        lambda: lost().wald_test(),
        lambda: lost().wald_test(np.eye(3)[:2]),
    ),
    case(
        "Test fewer at a time",
        lambda: result(clusters=h // 2).wald_test(),
        lambda: result(clusters=h // 2).wald_test([1, 0]),
    ),
    case(
        "too few clusters.*Test fewer at a time",
        lambda: wide().adjusted().wald_test(),
        lambda: wide().adjusted().wald_test(np.eye(7)[:1]),
    ),
    case(
        "Remove (those )?rows of R",
        lambda: result().adjusted().wald_test([[1, 0], [2, 0]]),
        lambda: result().adjusted().wald_test([[1, 0]]),
    ),
    case(
        r"There is no test.*See plot",
        lambda: result(OLS(put(x, 3, 1e6), y, absorb=t), clusters=g).adjusted().wald_test(),
        lambda: result(OLS(put(x, 3, 1e6), y, absorb=t), clusters=g).plot("influence"),
    ),
    case(
        "Remove rows of R that repeat others",
        lambda: result().wald_test([[1, 0], [2, 0]]),
        lambda: result().wald_test([[1, 0]]),
    ),
    case(
        "a row for each restriction",
        lambda: result().wald_test([1]),
        lambda: result().wald_test([1, 0]),
    ),
    case(
        r"Use adjusted\(\)\.wald_test\(\)",
        lambda: groups().wald_test(),
        lambda: groups().adjusted().wald_test(),
    ),
    case(
        "This χ² test rests on",
        lambda: result(Mean(y, by=g // 2), clusters=g).wald_test(),
        if_said(
            "fewer",
            lambda: result(Mean(y, by=g // 2), clusters=g).adjusted().wald_test(np.eye(12)[0]),
            lambda: result(Mean(y, by=g // 2), clusters=g).adjusted().wald_test(),
        ),
    ),
)
def test_tests(advice):
    follow(*advice)


def changed(copy):
    values = y.copy()
    found = result(Mean(values.copy() if copy else values))
    values += x
    return found.replicates()


def unseeded():
    rng = np.random.default_rng(0)
    return result().transform(lambda b: b + rng.normal())


def very_wide():
    return result(Mean(np.random.default_rng(0).standard_normal((5, 10_001))))


ASKED = ["replicates", "pseudovalues", "leverage", "partial_leverage", "adjusted", "bias"]


def ask(found, name):
    return found.bias if name == "bias" else getattr(found, name)()


@cases(
    [
        case(
            "result.ways has each of them",
            lambda name=name: ask(result(clusters=[g, t]), name),
            lambda name=name: ask(result(clusters=[g, t]).ways[0], name),
            same=lambda name=name: ask(result(clusters=g), name),
        )
        for name in ASKED
    ],
    [
        case(
            r"Use replicates\(\), or pass the design as strata and clusters",
            lambda name=name: ask(result(replicate_weights=REPLICATES), name),
            lambda: result(replicate_weights=REPLICATES).replicates(),
            lambda name=name: ask(result(strata=h, clusters=g), name),
        )
        for name in ("pseudovalues", "leverage", "partial_leverage", "bias")
    ],
    case(
        r"use pseudovalues\(\)",
        lambda: result(Statistic(np.std, y)).leverage(),
        lambda: result(Statistic(np.std, y)).pseudovalues(),
    ),
    case("Give the model a copy", partial(changed, False), partial(changed, True)),
    case(
        "Give one each",
        lambda: result().transform(np.exp, names=["a"]),
        lambda: result().transform(np.exp, names=["a", "b"]),
    ),
    case(
        "Seed any generator inside f",
        unseeded,
        lambda: result().transform(lambda b: b + np.random.default_rng(0).normal()),
    ),
    case(
        r"transform\(lambda m: m\[:100\]\), or use standard_error",
        lambda: very_wide().covariance,
        lambda: very_wide().transform(lambda m: m[:100]).covariance,
        lambda: very_wide().standard_error,
    ),
)
def test_other_methods(advice):
    follow(*advice)


def few(model, **options):
    return case(
        r"so t may mislead; use adjusted\(\)",
        lambda: str(result(model, **options)),
        lambda: result(model, **options).adjusted().confidence_interval(),
    )


LOGIT = GLM(X, d.b, "binomial")


@cases(
    few(MODEL, clusters=UNEQUAL),
    few(LOGIT, clusters=UNEQUAL),
    few(OLS(x, y, absorb=t), clusters=UNEQUAL),
    few(OLS.from_chunks(lambda: [{"X": X, "y": y, "g": UNEQUAL}]), clusters="g"),
    few(Mean(y, by=g < 3), clusters=g),
    few(Mean(y, by=g < 3), clusters=g, strata=h),
    case(
        "see method='auto'",
        lambda: str(result(LOGIT, clusters=UNEQUAL, method="one-step")),
        lambda: result(LOGIT, clusters=UNEQUAL, method="auto"),
        same=lambda: result(LOGIT, clusters=UNEQUAL, method="full"),
    ),
    case(
        r"to_frame\(\) has every one",
        lambda: str(result(Mean(np.outer(y, 1 + row)))),
        lambda: result(Mean(np.outer(y, 1 + row))).to_frame().iloc[119, :2].to_numpy(),
    ),
)
def test_notes(advice):
    follow(*advice)
