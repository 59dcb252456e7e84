"""The advice about arrays, frames and labels works when it is followed."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse

import jkfast as jk
from jkfast import OLS, Mean, jackknife

from following import (
    REPLICATES,
    X,
    case,
    cases,
    chunks,
    d,
    follow,
    g,
    h,
    put,
    row,
    w,
    x,
    y,
)

GAP, INFINITE = put(y, 3, np.nan), put(y, 3, np.inf)
DATES = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(row, "D"))
TEXT, BACKWARDS = d.h.map(dict(enumerate("abcd"))), d[::-1]
LAZY = pl.from_pandas(d[["x", "z"]]).lazy()
DESIGNS = [{}, {"clusters": g}, {"strata": h, "clusters": g}, {"replicate_weights": REPLICATES}]


def plain():
    return OLS(X, y)


def missing_values(design):
    def run(y, **options):
        return jackknife(OLS(X, y, weights=w, **options), **design)

    omit = partial(run, GAP, nan_policy="omit")
    return [
        *case("Fill it in, or pass nan_policy='omit'", lambda: run(GAP), lambda: run(y), omit),
        *case("set it to NaN and pass nan_policy='omit'", lambda: run(INFINITE), omit),
    ]


@cases(
    map(missing_values, DESIGNS),
    case(
        "pass nan_policy='by-column'",
        lambda: Mean(np.c_[x, GAP]),
        lambda: Mean(np.c_[x, GAP], nan_policy="by-column"),
    ),
    case(
        "pass nan_policy='propagate'",
        lambda: jk.Statistic(np.nanmean, np.c_[x, GAP]),
        lambda: jk.Statistic(np.nanmean, np.c_[x, GAP], nan_policy="propagate"),
    ),
    case(
        "pass nan_policy='omit'",
        lambda: OLS.from_chunks(chunks(y=GAP)),
        lambda: OLS.from_chunks(chunks(y=GAP), nan_policy="omit"),
        same=lambda: OLS(X[row != 3], y[row != 3]),
    ),
    [
        case(
            "pass nan_policy='omit'",
            partial(OLS, X, y, **{name: put(1.0, 3, np.nan)}),
            partial(OLS, X, y, **{name: put(1.0, 3, np.nan)}, nan_policy="omit"),
        )
        for name in ("weights", "freq_weights", "absorb")
    ],
    case(
        "Give a row 0 to leave it out",
        lambda: OLS(X, y, weights=put(w, 3, -1)),
        lambda: OLS(X, y, weights=put(w, 3, 0)),
        same=lambda: OLS(X, GAP, weights=w, nan_policy="omit"),
    ),
    case("use weights=", lambda: OLS(X, y, freq_weights=w), lambda: OLS(X, y, weights=w)),
    case("Pass at least one array", lambda: jk.Statistic(np.mean), lambda: jk.Statistic(np.std, y)),
    case("no columns. Pass at least one", lambda: Mean(X[:, :0]), lambda: Mean(X[:, :1])),
    case(
        "Add one, or pass intercept=True",
        lambda: OLS(X[:, :0], y),
        lambda: OLS(X[:, :0], y, intercept=True),
        same=lambda: Mean(y),
    ),
    case(r"Call \.collect", lambda: OLS(LAZY, y), lambda: OLS(LAZY.collect(), y), same=plain),
    case(
        r"Call \.collect",
        lambda: jk.Statistic(lambda f: f["x"].mean(), LAZY),
        lambda: jk.Statistic(lambda f: f["x"].mean(), LAZY.collect()),
        same=lambda: Mean(x),
    ),
    case(
        r"Pass X\.toarray",
        lambda: OLS(sparse.csr_array(X), y),
        lambda: OLS(sparse.csr_array(X).toarray(), y),
        same=plain,
    ),
    case("Pass a single column", lambda: OLS(X, X), plain),
    case("every row the same length", lambda: OLS([[1, 2], *X[1:, :1].tolist()], y), plain),
    case("Give both the same length", lambda: OLS(X, y[1:]), lambda: OLS(X[1:], y[1:])),
    case(
        "real and imaginary parts as columns",
        lambda: Mean(x + 1j * y),
        lambda: Mean(np.c_[(x + 1j * y).real, (x + 1j * y).imag]),
    ),
    case("days since", lambda: OLS(DATES, y), lambda: OLS((DATES - DATES[0]).dt.days, y)),
    [
        case("levels as dummies", partial(OLS, text, y), partial(OLS, pd.get_dummies(text), y))
        for text in (TEXT, TEXT.astype("category"))
    ],
    case(
        r"Align them with \.reindex, or pass \.to_numpy",
        lambda: OLS(d[["x", "z"]], BACKWARDS.y),
        lambda: OLS(d[["x", "z"]], BACKWARDS.y.reindex(d.index)),
        lambda: OLS(d[["x", "z"]], BACKWARDS.y.to_numpy()),
    ),
    case(
        r"Align them with \.reindex",
        lambda: jackknife(Mean(d.y), clusters=BACKWARDS.g),
        lambda: jackknife(Mean(d.y), clusters=BACKWARDS.g.reindex(d.index)),
        same=lambda: jackknife(Mean(y), clusters=g),
    ),
    case("Rescale them", lambda: OLS(X * 1e200, y), lambda: OLS(X * 1e20, y)),
    case("Check that the rows of X", lambda: OLS(np.ones((1, 10_001)), [1]), plain),
    case("Add rows or drop columns", lambda: OLS(X[:2], y[:2]), lambda: OLS(x[:2], y[:2])),
    case(
        "Add rows, or weights",
        lambda: Mean(y, by=h, weights=0 * w),
        lambda: Mean(y, by=h, weights=w),
    ),
    case("model must be a jkfast model, such as OLS", lambda: jackknife(X), plain),
)
def test_numbers(advice):
    follow(*advice)


def clustered(labels, **options):
    return jackknife(Mean(y), clusters=labels, **options)


MIXED = pd.Series([*g[:-1], "23"], dtype=object)
LARGE = pd.Series(2**60 + 1000 * g)


@cases(
    case(
        "dtype='Int64'",
        lambda: clustered(LARGE.astype(float)),
        lambda: clustered(LARGE.astype("Int64")),
        lambda: clustered(LARGE.astype(str)),
        same=lambda: clustered(g),
    ),
    case(
        r"use \.astype\(str\)",
        lambda: clustered(MIXED),
        lambda: clustered(MIXED.astype(str)),
        same=lambda: clustered(g),
    ),
    case(
        "Give the row a label, or drop it",
        lambda: clustered(put(g, 3, np.nan)),
        lambda: clustered(put(g, 3, 0)),
        lambda: jackknife(Mean(y[row != 3]), clusters=g[row != 3]),
    ),
    case("Pass the column itself", lambda: clustered("g"), lambda: clustered(d.g)),
    case("by='h' names a column", lambda: Mean(y, by="h"), lambda: Mean(y, by=d.h)),
    case(
        "Give all the same rows",
        lambda: Mean(y, by=[d.h, BACKWARDS.t]),
        lambda: Mean(y, by=[d.h, d.t]),
    ),
    case(
        "one label a row.*pass a list of tuples",
        lambda: clustered(np.c_[h, g].reshape(120, 2, 1)),
        lambda: clustered(list(zip(h, g, strict=True))),
        same=lambda: clustered(g),
    ),
    case(
        r"Pass the column itself, or write a formula such as 'y ~ x \| g'",
        lambda: OLS(x, y, absorb="g"),
        lambda: OLS.from_formula("y ~ x | g", d),
        same=lambda: OLS(x, y, absorb=g),
    ),
    case(
        "or pass nan_policy='omit'",
        lambda: Mean(y, by=put(h, 3, np.nan)),
        lambda: Mean(y, by=put(h, 3, np.nan), nan_policy="omit"),
    ),
)
def test_labels(advice):
    follow(*advice)
