"""The advice about formulas and their frames works when it is followed."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast import GLM, OLS, RLM, jackknife

from following import case, cases, d, follow, g, message, put, row, t, w, x, y

e = d.assign(
    yes=d.k,
    no=1 + row % 4,
    answer=np.where(d.b, "yes", "no"),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
    code=put(t.astype(str), [3, 4], "?"),
    gap=put(x, 3, np.nan),
    twice=2 * x,
)
shifted = d.z.set_axis(row + 1)


def ols(formula, frame=e, **options):
    """A call that is yet to be made."""
    return lambda: OLS.from_formula(formula, frame, **options)


def logit(formula, frame=e, **options):
    return lambda: GLM.from_formula(formula, frame, "binomial", **options)


def converted(frame, method):
    return case(
        rf"Call \.{method}\(\) on it first",
        ols("y ~ x", frame),
        lambda: OLS.from_formula("y ~ x", getattr(frame, method)()),
        same=ols("y ~ x"),
    )


def sorted_since():
    frame = d.copy()
    model = OLS.from_formula("y ~ x", frame)
    frame[:] = frame.sort_values("x", ignore_index=True)
    frame["late"] = frame.g
    return frame, model


@cases(
    converted(pa.table(d), "to_pandas"),
    converted(pa.record_batch(d), "to_pandas"),
    [
        case(
            r"Pass pandas\.DataFrame\(frame\)",
            ols("y ~ x", frame),
            ols("y ~ x", pd.DataFrame(frame)),
            same=ols("y ~ x"),
        )
        for frame in (d.to_dict("list"), d.to_dict("records"), d.to_records())
    ],
    case("Rename all but one", ols("y ~ x", d.rename(columns={"z": "x"})), ols("y ~ x", d)),
    case(
        "Fill it in, or pass nan_policy='omit'",
        ols("y ~ gap", nan_policy="raise"),
        ols("y ~ gap", nan_policy="omit"),
        same=ols("y ~ x", d.drop(3)),
    ),
    case(
        "Give it the frame's length and index, or name a column",
        ols("y ~ x", weights=d.w[::-1]),
        ols("y ~ x", weights=d.w),
        ols("y ~ x", weights="w"),
        same=lambda: OLS(x, y, intercept=True, weights=w),
    ),
    case(r"Did you mean 'yes'\?", ols("y ~ x", weights="yess"), ols("y ~ x", weights="yes")),
    case("Choose from 'x', 'z', 'y', 'w'", ols("y ~ x", weights="q"), ols("y ~ x", weights="w")),
    case(
        "Build the model again",
        lambda: jackknife(sorted_since()[1], clusters="late"),
        lambda: jackknife(OLS.from_formula("y ~ x", sorted_since()[0]), clusters="late"),
        same=lambda: jackknife(OLS(x, y, intercept=True), clusters=g),
    ),
)
def test_frames(advice):
    follow(*advice)


@cases(
    case("Write it as 'y ~ x'", ols("x"), ols("y ~ x")),
    case(
        r"Write it as 'y ~ x \| firm'",
        ols("y ~ x + (1 | g)"),
        ols("y ~ x | g"),
    ),
    case(r"as in 'y ~ x \| firm \+ year'", ols("y ~ x | g | t"), ols("y ~ x | g + t")),
    case(r"by \^ for their combinations", ols("y ~ x | h * t"), ols("y ~ x | h ^ t")),
    case(
        r"Put arithmetic inside I\(\)",
        ols("y ~ x | row % 5"),
        ols("y ~ x | I(row % 5)"),
        same=ols("y ~ x | t"),
    ),
    [
        case(
            r"write I\(yes / \(yes \+ no\)\) and pass yes \+ no as weights",
            logit(f"yes + no ~ x{effects}", frame),
            logit(f"I(yes / (yes + no)) ~ x{effects}", frame, weights=frame["yes"] + frame["no"]),
            same=partial(GLM, x, e.yes / (e.yes + e.no), "binomial", weights=e.yes + e.no, **same),
        )
        for frame in (e, pl.from_pandas(e))
        for effects, same in [("", {"intercept": True}), (" | g", {"absorb": g})]
    ],
    case(
        r"I\(answer == 'yes'\)",
        logit("answer ~ x"),
        logit("I(answer == 'yes') ~ x"),
        same=logit("b ~ x"),
    ),
    case("build a model for each", ols("y + z ~ x"), ols("y ~ x"), ols("z ~ x")),
    case(r"or write C\(day\)", ols("y ~ day"), ols("y ~ C(day)"), same=ols("y ~ C(t)")),
    case(
        r"Convert it, .* write C\(code\)",
        ols("y ~ code"),
        ols("y ~ C(code)"),
        ols("y ~ code", e.assign(code=pd.to_numeric(e.code, errors="coerce"))),
    ),
    case(
        r"Align it with \.reindex, or use its \.to_numpy",
        ols("y ~ I(x * shifted)"),
        ols("y ~ I(x * shifted.reindex(row))"),
        ols("y ~ I(x * shifted.to_numpy())"),
    ),
    case("Merge levels, or drop that term", ols("y ~ x + C(row):C(z)"), ols("y ~ x")),
    case("Drop 'twice'", ols("y ~ x + twice"), ols("y ~ x")),
    case(
        r"Add C\(g\)",
        lambda: RLM.from_formula("y ~ x | h", d),
        lambda: RLM.from_formula("y ~ x + C(h)", d),
    ),
)
def test_formulas(advice):
    follow(*advice)


@pytest.mark.parametrize("formula", ["y ~ c | a ~ z1 + z2", "y ~ c | g | a ~ z1 + z2"])
@pytest.mark.parametrize("clusters", [None, g])
def test_over_identified_instruments_give_two_stage_least_squares(rng, formula, clusters):
    ee_2sls = pytest.importorskip("delicatessen.estimating_equations").ee_2sls
    z1, z2, c, u, v = rng.standard_normal((5, 120))
    a = z1 + z2 + c + u
    frame = pd.DataFrame({"y": a + c + u + v, "a": a, "c": c, "z1": z1, "z2": z2, "g": g})
    message("Use IV.from_formula", ols(formula, frame))
    data = frame.y.to_numpy(), a, np.c_[z1, z2], np.c_[np.ones(120), c]

    def two_stages(y, a, Z, C):
        first = np.c_[Z, C] @ np.linalg.lstsq(np.c_[Z, C], a, rcond=None)[0]
        return np.linalg.lstsq(np.c_[first, C], y, rcond=None)[0]

    model = jk.MEstimator(lambda rows, theta: ee_2sls(theta, *rows).T, data, np.full(7, 0.1))
    found = jackknife(model, clusters=clusters)
    expected = jackknife(jk.Statistic(two_stages, *data), clusters=clusters)
    assert_allclose(found.estimate[:3], expected.estimate, 1e-6)
    assert_allclose(found.standard_error[:3], expected.standard_error, 0.01)
