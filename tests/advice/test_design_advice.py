"""The advice about what is left out works when it is followed."""

from functools import partial

import numpy as np
import pytest

import jkfast as jk
from jkfast import OLS, Mean, ReplicateWeights, jackknife

from following import (
    REPLICATES,
    W,
    X,
    case,
    cases,
    d,
    follow,
    g,
    h,
    if_said,
    message,
    number,
    put,
    row,
    t,
    w,
    x,
    y,
)

MEAN, FORMULA = Mean(y, weights=w), OLS.from_formula("y ~ x", d, weights="w")
MEDIAN = jk.Statistic(np.median, y)
CROSSED = [row // 2, row % 60]
SURVEY = {"strata": h, "clusters": g}
LONELY = {"strata": put(h, range(5), 9), "clusters": g}


def run(model=MEAN, **options):
    """A jackknife that is yet to be made."""
    return partial(jackknife, model, **options)


@cases(
    case(
        "pass each row's block as clusters",
        run(blocks=6, clusters=g),
        run(clusters=g // 4),
        same=run(blocks=6),
    ),
    case("row's block as clusters", run(blocks=6, strata=h), run(clusters=row // 10, strata=h)),
    case("120 observations. Use fewer", run(blocks=121), run(blocks=120), same=run()),
    case("Use delete=1", run(delete=9, strata=h), run(delete=1, strata=h)),
    case(
        "Choose a value between √n and n - 1, such as",
        run(clusters=g, delete=24),
        lambda said: jackknife(MEAN, clusters=g, delete=number(said, "such as "), rng=0),
    ),
    case("so pass fewer", run(delete=9, n_subsets=10**8), run(delete=9, n_subsets=1000, rng=0)),
    case("Pass clusters too", run(weight_by_size=True), run(weight_by_size=True, clusters=g)),
    [
        case("weight_by_size .* Leave it out", run(weight_by_size=True, **design), run(**design))
        for design in (SURVEY, {"clusters": [g, t]}, {"model": jk.Total(y), "clusters": g})
    ],
    case(
        "Keep the two that matter most.*list of tuples",
        run(clusters=[g, t, h]),
        run(clusters=[g, t]),
        run(clusters=list(zip(g, t, h, strict=True))),
    ),
    [
        case("Pass one column", run(clusters=[g, t], **other), run(clusters=g, **other))
        for other in ({"strata": h}, {"fpc": 500}, {"delete": 2})
    ],
    [
        case(
            r"pass a list of tuples, such as list\(zip\(d.a, d.b\)\)",
            run(model, strata=strata),
            run(model, strata=list(zip(d.h, d.t, strict=True))),
            same=run(model, strata=5 * h + t),
        )
        for model, strata in [
            (FORMULA, ["h", "t"]),
            (OLS.from_formula("y ~ x", d.assign(x=put(x, 3, np.nan))), ["h", "t"]),
            (MEAN, d[["h", "t"]]),
            (MEAN, [h, t]),
        ]
    ],
    case(
        "Merge each such stratum.*lonely_strata=.*give it fpc=1",
        run(**LONELY),
        run(**SURVEY),
        *(run(**LONELY, lonely_strata=how) for how in ("certainty", "average", "adjust")),
        run(**LONELY, fpc=put(100, range(5), 1)),
    ),
    case(
        "Merge them in pairs, or pass them as clusters",
        run(strata=g, clusters=g, lonely_strata="adjust"),
        run(strata=g // 2, clusters=g),
        run(clusters=g),
    ),
    case(
        "only one cluster",
        run(strata=g, clusters=g),
        if_said(
            "lonely_strata=", run(strata=g, clusters=g, lonely_strata="adjust"), run(clusters=g)
        ),
    ),
    case(
        "Merge such strata with others",
        run(Mean(y, by=g == 0), **LONELY, lonely_strata="average"),
        run(Mean(y, by=g < 2), **SURVEY, lonely_strata="average"),
    ),
    [
        case(pattern, run(**SURVEY, fpc=fpc), run(**SURVEY, fpc=np.full(120, 60)))
        for pattern, fpc in [
            ("Give the population's size there", put(60, 3, np.nan)),
            ("Give each stratum one population size", put(60, 3, 70)),
            ("number of clusters, not a sampling fraction", 0.1),
        ]
    ],
)
def test_units(advice):
    follow(*advice)


def deleting(said, model=MEDIAN, **design):
    """Use the delete= that a message proposes, without whatever it says to leave out."""
    left_out = said.partition(" without ")[2]
    kept = {name: value for name, value in design.items() if name not in left_out}
    return jackknife(model, delete=number(said, "delete="), n_subsets=200, rng=0, **kept)


def quantile(**design):
    return case("like a quantile.*delete=", run(MEDIAN, **design), partial(deleting, **design))


@cases(
    quantile(),
    quantile(fpc=1000),
    quantile(strata=h),
    quantile(strata=h, fpc=100 * (1 + h)),
    quantile(clusters=row // 2),
    quantile(clusters=row // 2, strata=h),
    quantile(clusters=row * 2 // 5, weight_by_size=True),
    quantile(blocks=60),
    case(
        "like a quantile",
        run(MEDIAN, clusters=CROSSED),
        lambda said: deleting(said, clusters=CROSSED[0] if "one column" in said else CROSSED),
    ),
    case(
        "or leave out strata",
        run(MEDIAN, strata=h, delete=36),
        run(MEDIAN, delete=36, n_subsets=200, rng=0),
    ),
    case(
        "or leave out strata",
        run(MEDIAN, strata=h, fpc=100 * (1 + h), delete=36),
        if_said(
            "fpc",
            run(MEDIAN, delete=36, n_subsets=200, rng=0),
            run(MEDIAN, delete=36, fpc=100 * (1 + h)),
        ),
    ),
)
def test_quantiles(advice):
    follow(*advice)


def reweighted(columns, scale=23 / 24, model=MEAN):
    return lambda: jackknife(model, replicate_weights=ReplicateWeights(columns, scale))


NAMES = [f"r{j}" for j in range(24)]
NAMED = OLS.from_formula("y ~ 1", d.assign(**dict(zip(NAMES, W.T, strict=True))), weights="w")
GAPPED = OLS.from_formula("y ~ x", d.assign(x=put(x, 3, np.nan)), weights="w")
HOLED = np.where((row == 3)[:, None] & (W == 0), np.nan, W)


@cases(
    [
        case(pattern, bad, good, same=run(clusters=g))
        for pattern, bad, good in [
            (r"ReplicateWeights\(columns, scale\)", run(replicate_weights=W), reweighted(W)),
            ("one or the other", run(replicate_weights=REPLICATES, clusters=g), reweighted(W)),
            ("Pass the columns themselves", reweighted(NAMES), reweighted(W)),
            ("list of all the names", reweighted("r.*"), reweighted(NAMES, model=NAMED)),
            ("the same length", reweighted([W[:, 0], W[1:, 1]]), reweighted(list(W.T))),
            ("a column for each replicate", reweighted(W[:, :1]), reweighted(W)),
            ("one number, or one for each", reweighted(W, [1, 1]), reweighted(W, [23 / 24] * 24)),
            ("Fill it in, with 0", reweighted(HOLED), reweighted(np.nan_to_num(HOLED))),
            ("full-sample weights, as weights=", reweighted(W, model=Mean(y)), reweighted(W)),
            ("Multiply each column by the model's", reweighted(W / w[:, None]), reweighted(W)),
            (
                "rescale neither or both",
                reweighted(W, model=Mean(y, weights=w / 100)),
                reweighted(W / 100, model=Mean(y, weights=w / 100)),
            ),
        ]
    ],
    case(
        "Give all the same rows",
        reweighted([W[:, 0], W[1:, 1]], model=GAPPED),
        reweighted(list(W.T), model=GAPPED),
    ),
    case(
        "give the row a weight of 0",
        reweighted(HOLED),
        reweighted(HOLED, model=Mean(y, weights=put(w, 3, 0))),
    ),
    case(
        "give the model dummies in place of absorb",
        reweighted(np.c_[W, np.where(h, w, -w)], model=OLS(x, y, absorb=h, weights=w)),
        reweighted(np.c_[W, np.where(h, w, -w)], model=OLS(np.c_[x, np.eye(4)[h]], y, weights=w)),
        reweighted(np.c_[W, np.where(h, w, -w)], model=OLS(x, y, absorb=h == 3, weights=w)),
    ),
)
def test_replicate_weights(advice):
    follow(*advice)


# Without one row, x separates the responses.
FRAGILE = jk.GLM(x, put(x > 0, x.argmin(), True), "binomial", intercept=True)
DUMMY = OLS(np.c_[X, g == 0], y, weights=w)
PAIRS = {"strata": g // 2, "clusters": g}


@cases(
    [
        case(
            "pass on_failure='drop'",
            run(DUMMY, **design),
            run(DUMMY, **design, on_failure="drop"),
        )
        for design in (
            {"clusters": g},
            {"blocks": 24},
            {"clusters": [g, t]},
            {"replicate_weights": REPLICATES},
            SURVEY,
        )
    ],
    [
        case(
            "is singular",
            run(model, **design),
            if_said(
                "on_failure='drop'",
                run(model, **design, on_failure="drop"),
                run(OLS(X, y), **design),
            ),
        )
        for model, design in [
            (DUMMY, PAIRS),
            (OLS(np.c_[X, np.eye(4)[h]], y), {"clusters": h}),
        ]
    ],
    case("pass on_failure='drop'", run(FRAGILE), run(FRAGILE, on_failure="drop")),
    case(
        "Pass on_failure='warn' or 'drop'",
        run(DUMMY, clusters=g, on_failure="raise"),
        run(DUMMY, clusters=g, on_failure="drop"),
    ),
    case(
        "Merge such groups with others",
        run(Mean(y, by=put(h, range(5), 9)), clusters=g),
        run(Mean(y, by=h), clusters=g),
    ),
    case(
        "Merge such levels with others",
        run(OLS(np.c_[g == 0, g != 0], y), clusters=g, on_failure="drop"),
        run(OLS(np.c_[g < 3, g >= 3], y), clusters=g, on_failure="drop"),
    ),
)
def test_failures(advice):
    follow(*advice)


@pytest.mark.parametrize(
    ("pattern", "model", "design"),
    [
        ("Use on_failure='warn', which keeps their variance", DUMMY, PAIRS),
        ("left; use on_failure='warn'", OLS(np.c_[X, h < 2], y), {"clusters": h < 2}),
    ],
)
def test_warning_in_place_of_dropping_keeps_the_other_parameters(pattern, model, design):
    message(pattern, run(model, on_failure="drop", **design))
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'x2'"):
        result = jackknife(model, on_failure="warn", **design)
    assert np.isnan(result.standard_error).tolist() == [False, False, True]
