"""The advice about chunks and Dask works when it is followed."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import jkfast as jk
from jkfast import GLM, OLS, Mean, jackknife

from following import W, X, case, cases, chunks, d, follow, g, h, if_said, t, w, x, y

k, LAZY = d.k.to_numpy(), dd.from_pandas(d, 3)
COLUMNS = {f"r{j}": W[:, j] for j in range(24)}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def run(source, **options):
    """A jackknife of least squares from chunks that is yet to be made."""
    return lambda: jackknife(OLS.from_chunks(source), **options)


def in_memory(weights=None, **options):
    return lambda: jackknife(OLS(X, y, weights=weights), **options)


def poisson(**columns):
    return lambda: GLM.from_chunks(chunks(y=k, **columns), "poisson")


@cases(
    [
        case(
            f"pass {argument}='{key}' .*otherwise leave it out",
            run(chunks(**{key: column})),
            run(chunks(**{key: column}), **{argument: key}),
            same=in_memory(**{argument: column}),
        )
        for key, argument, column in [
            ("cluster", "clusters", g),
            ("Clusters", "clusters", g),
            ("strata", "strata", h),
        ]
    ],
    case(
        "Give fpc to jackknife by that name",
        run(chunks(h=h, fpc=100 + h), strata="h"),
        run(chunks(h=h, fpc=100 + h), strata="h", fpc="fpc"),
        same=in_memory(strata=h, fpc=100 + h),
    ),
    case(
        "key 'fpc', but nothing reads it",
        run(chunks(fpc=np.full(120, 500))),
        if_said("fpc='fpc'", run(chunks(fpc=np.full(120, 500)), fpc="fpc"), run(chunks(), fpc=500)),
        same=in_memory(fpc=500),
    ),
    [
        case(
            "Name it 'weights'", run(chunks(**{key: w})), run(chunks(weights=w)), same=in_memory(w)
        )
        for key in ("weight", "sample_weight", "var_weights")
    ],
    case(
        "Name it 'freq_weights'",
        run(chunks(freq_weight=1 + t)),
        run(chunks(freq_weights=1 + t)),
        same=lambda: OLS(X, y, freq_weights=1 + t),
    ),
    [
        case(
            pattern,
            poisson(**wrong),
            poisson(offset=np.log(w)),
            same=lambda: GLM(X, k, "poisson", offset=np.log(w)),
        )
        for pattern, wrong in [
            ("Name it 'offset'", {"offsets": np.log(w)}),
            ("Yield its logarithm as 'offset'", {"exposure": w}),
        ]
    ],
    case(
        "Yield its logarithm as 'offset'",
        run(chunks(exposure=w)),
        run(chunks(offset=np.log(w))),
        same=lambda: OLS(X, y - np.log(w)),
    ),
    case(
        "Pass intercept=True to from_chunks",
        run(chunks(intercept=np.ones(120))),
        lambda: OLS.from_chunks(chunks(), intercept=True),
        if_said(
            "leave",
            lambda: OLS.from_chunks(chunks(), intercept=True),
            lambda: OLS.from_chunks(chunks(intercept=np.ones(120)), intercept=True),
        ),
        same=lambda: OLS(X, y, intercept=True),
    ),
    case(
        "Give each column a key, and list those in ReplicateWeights",
        run(chunks(weights=w, replicate_weights=W)),
        run(
            chunks(weights=w, **COLUMNS), replicate_weights=jk.ReplicateWeights([*COLUMNS], 23 / 24)
        ),
        same=in_memory(w, clusters=g),
    ),
)
def test_unused_keys(advice):
    follow(*advice)


def same_iterator():
    iterator = chunks()()
    return OLS.from_chunks(lambda: iterator)


def used_up():
    iterator = chunks()()
    return OLS.from_chunks(lambda: (chunk for chunk in iterator))


def unseeded():
    rng = np.random.default_rng(0)
    return GLM.from_chunks(lambda: [(X, rng.poisson(3, 120))], "poisson")


@cases(
    [
        case(pattern, bad, run(chunks()), same=in_memory())
        for pattern, bad in [
            ("Pass the generator function without calling it", run(chunks()())),
            ("Make a new generator inside source", same_iterator),
            ("start afresh inside source", used_up),
            ("seed any generator inside it", unseeded),
            ("must return a fresh iterator each time", run(list)),
            ("Yield at least one chunk that is not empty", run(lambda: [(X[:0], y[:0])])),
            (r"Yield pairs \(X, y\), or mappings", run(lambda: [X])),
            ("the same columns, in one order", run(lambda: [(X, y), (x, y)])),
            ("every chunk the same columns", run(lambda: [(X, y), {"X": X, "y": y, "weights": w}])),
        ]
    ],
    case(
        "Yield mappings with X, y and that column",
        run(chunks(), clusters=g),
        run(chunks(g=g), clusters="g"),
        same=in_memory(clusters=g),
    ),
    case(
        "give each row its group's label and pass it as clusters",
        run(chunks(), blocks=24),
        run(chunks(g=g), clusters="g"),
        same=in_memory(blocks=24),
    ),
    case(
        "pass fpc as one number",
        run(chunks(size=np.full(120, 500)), fpc="size"),
        run(chunks(), fpc=500),
        same=in_memory(fpc=500),
    ),
    case(
        "Give each stratum one population size",
        run(chunks(h=h, size=100 + t), strata="h", fpc="size"),
        run(chunks(h=h, size=100 + h), strata="h", fpc="size"),
    ),
    case(
        "stratum for each combination|must be the name of a column",
        run(chunks(h=h, t=t), strata=["h", "t"]),
        run(chunks(both=list(zip(h, t, strict=True))), strata="both"),
        same=in_memory(strata=5 * h + t),
    ),
)
def test_chunks(advice):
    follow(*advice)


def merged():
    return LAZY[["row", "x"]].merge(LAZY[["row", "y"]], on="row", broadcast=False)


def normal(rows, mean):
    return -((rows.y - mean[0]) ** 2)


@cases(
    case(
        r"does not take\. Call \.compute",
        lambda: jk.Statistic(np.mean, LAZY.y),
        lambda: jk.Statistic(np.mean, LAZY.y.compute()),
        same=lambda: Mean(y),
    ),
    case(
        r"does not take\. Call \.compute",
        lambda: jk.TrimmedMean(LAZY.y, 0.1),
        lambda: jk.TrimmedMean(LAZY.y.compute(), 0.1),
    ),
    case(
        "Pass the Dask series itself",
        lambda: jackknife(Mean(LAZY.y), clusters="g"),
        lambda: jackknife(Mean(LAZY.y), clusters=LAZY.g),
        same=lambda: jackknife(Mean(y), clusters=g),
    ),
    case(
        "pass it as clusters",
        lambda: jackknife(Mean(LAZY.y), delete=5),
        lambda: jackknife(Mean(LAZY.y), clusters=LAZY.row // 5),
    ),
    case(
        "pass a list of tuples",
        lambda: jackknife(Mean(LAZY.y), strata=LAZY[["h", "t"]]),
        lambda: jackknife(Mean(LAZY.y), strata=list(zip(LAZY.h, LAZY.t, strict=True))),
        same=lambda: jackknife(Mean(y), strata=5 * h + t),
    ),
    case(
        "pass several columns for by as one frame",
        lambda: Mean(LAZY.y, by=[LAZY.h, LAZY.t]),
        lambda: Mean(LAZY.y, by=LAZY[["h", "t"]]),
        same=lambda: Mean(y, by=[h, t]),
    ),
    case("same length", lambda: OLS(LAZY.x, y[1:]), lambda: OLS(LAZY.x, y), same=lambda: OLS(x, y)),
    case(
        r"Pass columns of one Dask frame, or \.persist",
        lambda: OLS(merged().x.values, merged().y.values),
        lambda: OLS((both := merged()).x, both.y),
        lambda: OLS((kept := merged().persist()).x.values, kept.y.values),
        same=lambda: OLS(x, y),
    ),
    case(
        "Drop or code its other columns",
        lambda: jk.MLE(normal, LAZY[["y"]].assign(name="a"), [0]),
        lambda: jk.MLE(normal, LAZY[["y"]], [0]),
        same=lambda: Mean(y),
    ),
    case(
        "Drop or code its other columns",
        lambda: jk.MLE(normal, dd.from_pandas(d[["y"]].assign(day=pd.Timestamp(0)), 3), [0]),
        lambda: jk.MLE(normal, LAZY[["y"]], [0]),
        same=lambda: Mean(y),
    ),
)
def test_dask(advice):
    follow(*advice)
