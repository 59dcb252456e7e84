"""The advice about regressions and statistics works when it is followed."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jkfast as jk
from jkfast import GLM, OLS, RLM, Location, Statistic, jackknife
from jkfast._models.regression import model
from jkfast._models.regression.absorbed import crossed_downdates as steps
from jkfast._models.regression.absorbed import effects, information, projection

from following import (
    X,
    case,
    cases,
    d,
    follow,
    g,
    h,
    if_said,
    number,
    put,
    row,
    t,
    w,
    x,
    y,
)

k, b = d.k.to_numpy(), d.b.to_numpy()
DUMMIES, SEPARATED = np.eye(4)[h], np.where(g == 0, 0, b)


def without(said, frame):
    """The frame without the columns that a message says to drop."""
    return frame.drop(columns=[c for c in frame if repr(c) in said.partition("Drop")[2]])


REDUNDANT = d[["x", "z"]].assign(both=x + d.z, twice=2 * x)
TWO_SETS = pd.get_dummies(d[["h", "t"]].astype(str))
SHIFTED = d[["x", "z"]].assign(shifted=x + h)


@cases(
    case(
        "collinear.*Drop", partial(OLS, REDUNDANT, y), lambda said: OLS(without(said, REDUNDANT), y)
    ),
    case(
        "collinear once.*Drop",
        partial(OLS, SHIFTED, y, absorb=h),
        lambda said: OLS(without(said, SHIFTED), y, absorb=h),
    ),
    case(
        "Drop 'x3', or pass intercept=False",
        partial(OLS, DUMMIES, y, intercept=True),
        partial(OLS, DUMMIES[:, :3], y, intercept=True),
        partial(OLS, DUMMIES, y, intercept=False),
    ),
    case(
        "collinear.*Drop",
        partial(OLS, TWO_SETS, y, intercept=True),
        lambda said: OLS(without(said, TWO_SETS), y, intercept="Drop 'Intercept'" not in said),
        if_said(
            "intercept=False", partial(OLS, TWO_SETS, y), partial(OLS, TWO_SETS.iloc[:, 1:], y)
        ),
    ),
    case(
        "Drop it, or do not absorb that",
        partial(OLS, np.c_[x, h], y, absorb=[g, t]),
        partial(OLS, x, y, absorb=[g, t]),
        partial(OLS, np.c_[x, h], y, absorb=t),
    ),
    case(
        "Add rows or drop columns",
        partial(OLS, X[:3], y[:3], absorb=g[:3]),
        partial(OLS, x[:3], y[:3], absorb=g[:3]),
    ),
    case(
        "Trim the weights, or give the model dummies",
        partial(OLS, x, y, absorb=h, weights=put(w, 3, 1e11)),
        partial(OLS, x, y, absorb=h, weights=put(w, 3, 100)),
        partial(OLS, np.c_[x, DUMMIES], y, weights=put(w, 3, 1e11)),
    ),
    case(
        "divide by the trials and pass those as weights",
        partial(GLM, x, k, "binomial"),
        partial(GLM, x, k / (k + 2), "binomial", weights=k + 2),
    ),
    [
        case(
            "Use 'identity'",
            partial(GLM, x, y - 9, "gaussian", link="log", **options),
            partial(GLM, x, y - 9, "gaussian", link="identity", **options),
            same=partial(OLS, x, y - 9, **options),
        )
        for options in ({"intercept": True}, {"absorb": h})
    ],
    [
        case(
            "separation.*Drop or merge those columns or rows",
            partial(GLM, np.c_[x, g == 0], SEPARATED, "binomial", **options),
            partial(GLM, x, SEPARATED, "binomial", **options),
            partial(GLM, np.c_[x, g < 4], SEPARATED, "binomial", **options),
        )
        for options in ({"intercept": True}, {"absorb": t})
    ],
    case(
        "add an intercept, or use link='log'",
        partial(GLM, x, w, "gamma", link="inverse"),
        partial(GLM, x, w, "gamma", link="inverse", intercept=True),
        partial(GLM, x, w, "gamma", link="log"),
    ),
    case(r"Write RSquared\(OLS\(X, y\)\)", lambda: jk.RSquared(X), lambda: jk.RSquared(OLS(X, y))),
    case(
        "Give the OLS dummies instead",
        lambda: jk.ResidualVariance(OLS(x, y, absorb=h)),
        lambda: jk.ResidualVariance(OLS(np.c_[x, DUMMIES], y)),
    ),
    case(
        "Use ResidualVariance instead",
        lambda: jk.RSquared(OLS(x, 0 * y + 1, intercept=True)),
        lambda: jackknife(jk.ResidualVariance(OLS(x, 0 * y + 1, intercept=True))).standard_error,
    ),
)
def test_regressions(advice):
    follow(*advice)


@pytest.mark.parametrize("remedy", range(5))
def test_too_many_absorbed_levels(monkeypatch, remedy):
    for module in (effects, information, projection, steps, model):
        monkeypatch.setattr(module, "MOST_MINOR", 3)
    monkeypatch.setattr(projection, "DIRECT", 0)
    both, pattern = OLS(x, y, absorb=[g, t]), "pass clusters that hold .* merge levels; or drop a"
    advice = [
        (pattern, lambda: both, lambda: jackknife(both, clusters=t)),
        (pattern, lambda: both, lambda: OLS(x, y, absorb=[g, t // 2])),
        (pattern, lambda: both, lambda: OLS(x, y, absorb=g)),
        (
            r"use pseudovalues\(\)",
            lambda: jackknife(both, clusters=t).leverage(),
            lambda: jackknife(both, clusters=t).pseudovalues(),
        ),
        (
            "unless all the factors nest in the clusters",
            lambda: jackknife(both, clusters=t).adjusted(),
            lambda: jackknife(OLS(x, y, absorb=[g, 5 * h + t]), clusters=h).adjusted(),
        ),
    ]
    follow(*advice[remedy])


def test_levels_that_few_rows_link(monkeypatch):
    for name, value in {"MOST_MINOR": 3, "DIRECT": 0, "MOST_TURNS": 2}.items():
        monkeypatch.setattr(projection, name, value)
    # Each worker moves on to the next firm, so the firms form a chain.
    firm = (row + 4) // 10
    bad = partial(OLS, x, y, absorb=[g, firm])
    for absorb in ([g, (row + 4) // 50], g):
        follow("Merge levels, drop a factor", bad, partial(OLS, x, y, absorb=absorb))


SKEWED = np.random.default_rng(0).lognormal(0, 1.3, 400)
U = np.random.default_rng(1).standard_normal(400)
TIED = np.round(np.random.default_rng(14).normal(3, 1, 1000))
HALF_ZERO, TWO_HUMPS = np.where(row % 3, 0, y), np.r_[-50 - abs(y), 50 + abs(y)]


def skewed(build, **design):
    return case(
        r"Use Power\(1.5\), which needs no scale; or pass scale=",
        lambda: jackknife(build(loss=jk.Huber()), **design),
        lambda: jackknife(build(loss=jk.Power(1.5)), **design),
        lambda said: jackknife(build(loss=jk.Huber(), scale=number(said, "scale=")), **design),
    )


@cases(
    skewed(partial(Location, SKEWED)),
    skewed(partial(RLM, U, U + SKEWED, intercept=True)),
    skewed(partial(RLM, U, U + SKEWED, intercept=True), strata=np.arange(400) % 4),
    skewed(partial(RLM, U, U + SKEWED, intercept=True), clusters=np.arange(400) // 4),
    skewed(partial(RLM.from_chunks, lambda: [(U, U + SKEWED)], intercept=True)),
    skewed(partial(jk.NLS, lambda u, a, b: a + b * u, U, U + SKEWED, [0, 1]), blocks=50),
    case(
        "Pass a number as scale",
        partial(Location, HALF_ZERO),
        partial(Location, HALF_ZERO, scale=1),
    ),
    case(
        r"Use Huber\(\) or a larger power",
        partial(Location, TIED, jk.Power(1.3)),
        partial(Location, TIED, jk.Huber()),
        partial(Location, TIED, jk.Power(1.8)),
    ),
    case(
        "use a larger scale or tuning constant",
        partial(Location, TWO_HUMPS, scale=1),
        partial(Location, TWO_HUMPS, scale=100),
        partial(Location, TWO_HUMPS, jk.Huber(100), scale=1),
    ),
    case(
        "try another loss or link",
        partial(Location, np.r_[-3 - w / 100, 3 + w / 100], jk.Bisquare(), scale=1),
        partial(Location, np.r_[-3 - w / 100, 3 + w / 100], jk.Power(1.5)),
    ),
    case(
        "too near a kink; use a larger one",
        partial(RLM, X, y, jk.Power(1.001)),
        partial(RLM, X, y, jk.Power(1.3)),
    ),
    case(
        "Choose a point nearer the estimate",
        lambda: jackknife(Location(y, scale=1), at=[100]),
        lambda: jackknife(Location(y, scale=1), at=[1]),
    ),
    case(
        r"must be jkfast.Huber\(\)", partial(Location, y, "huber"), partial(Location, y, jk.Huber())
    ),
)
def test_robust_fits(advice):
    follow(*advice)


def unseeded():
    rng = np.random.default_rng(0)
    return Statistic(lambda v: rng.choice(v, 50).mean(), y)


def group_means(sort):
    frame = pd.DataFrame({"t": t, "v": 10 * t + y})
    return Statistic(lambda f: f.groupby("t", sort=sort).v.mean().to_numpy(), frame)


@cases(
    case(
        "weights needs weighted=True",
        partial(Statistic, np.average, y, weights=w),
        partial(Statistic, np.average, y, weights=w, weighted=True),
        same=partial(jk.Mean, y, weights=w),
    ),
    case(
        "Seed any generator inside fn",
        unseeded,
        lambda: Statistic(lambda v: v.mean() + np.random.default_rng(0).normal(), y),
    ),
    case("as by sorting after a group_by", partial(group_means, False), partial(group_means, True)),
    case(
        "Pick out or flatten what you need",
        partial(Statistic, np.corrcoef, x, y),
        partial(Statistic, lambda a, b: np.corrcoef(a, b)[0, 1], x, y),
        same=partial(jk.Correlation, x, y),
    ),
    case(
        "Return the same number each time",
        partial(Statistic, lambda v, k: np.bincount(k, v), y, row // 119),
        partial(Statistic, lambda v, k: np.bincount(k, v, 2), y, row // 119),
    ),
    case(
        "Use ddof=0",
        partial(jk.Variance, y[:5], ddof=2, weights=[100, 1, 1, 1, 1]),
        partial(jk.Variance, y[:5], ddof=0, weights=[100, 1, 1, 1, 1]),
    ),
    case(
        "Give one denominator, or one for each numerator",
        partial(jk.Ratio, np.c_[X, y], np.c_[w, w]),
        partial(jk.Ratio, np.c_[X, y], w),
        same=partial(jk.Ratio, np.c_[X, y], np.c_[w, w, w]),
    ),
    case(
        "give those rows a weight of 0",
        partial(jk.Ratio, y, w * (h > 0), by=h),
        partial(jk.Ratio, y, w * (h > 0), by=h, weights=h > 0),
    ),
    case(
        "Fill some in",
        partial(jk.Mean, np.c_[x, np.where(h, y, np.nan)], by=h, nan_policy="by-column"),
        partial(jk.Mean, np.c_[x, np.where(g, y, np.nan)], by=h, nan_policy="by-column"),
    ),
    case(
        "Compute such quantities beforehand, or write the whole statistic as a jk.Statistic",
        partial(jk.UStatistic, lambda a, b: (a - b) ** 2 / a.var(), y),
        partial(jk.UStatistic, lambda a, b: (a - b) ** 2 / y.var(), y),
        partial(Statistic, lambda v: np.mean(abs(v[:, None] - v)) / v.std(), y),
    ),
)
def test_statistics(advice):
    follow(*advice)
