"""Memory maps, chunks and Dask give what the same rows give in memory."""

import itertools
import os
import pickle
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._rows.sources import dask_rows
from jkfast._solvers import median
from jkfast._units import scattered

import oracle

N = 700
EDGES = [0, 0, 1, 2, 150, 150, 151, 420, N, N]


@pytest.fixture
def data(rng):
    """Sorted by a dummy, whose level the first chunks lack, and with a timestamp."""
    x, late = rng.standard_normal(N), np.arange(N) >= 500
    weights = rng.uniform(0.5, 2, N) * (np.arange(N) % 50 != 1)
    return {
        "X": np.column_stack(
            [~late, np.ones(N), x, 1.7e9 + np.round(1e4 * rng.standard_normal(N))]
        ),
        "y": 1.0 * rng.poisson(np.exp(1 + x / 3 + late / 2)),
        "weights": weights,
        "shuffled": rng.integers(0, 25, N),
        "sorted": np.array([f"firm {k:03}" for k in np.arange(N) // 9]),
        "region": rng.integers(0, 3, N),
        "town": np.arange(N) // 36,
        "N": 100.0 + np.arange(N) // 36,
    }


def chunks_of(data):
    return lambda: ({k: v[a:b] for k, v in data.items()} for a, b in itertools.pairwise(EDGES))


def lazy(values, cut=97):
    return da.from_array(values, chunks=(tuple(np.diff(EDGES)), 3) if values.ndim == 2 else cut)


MODELS = {"OLS": (jk.OLS, ()), "GLM": (jk.GLM, ("poisson",)), "RLM": (jk.RLM, ())}
DESIGNS = {
    "rows": {},
    "shuffled clusters": {"clusters": "shuffled"},
    "sorted clusters": {"clusters": "sorted"},
    "strata": {"strata": "region"},
    "small strata": {"strata": "town", "fpc": "N"},
    "shared strata and clusters": {"strata": "region", "clusters": "shuffled"},
    "local strata and clusters": {"strata": "town", "clusters": "sorted", "fpc": "N"},
}


def both_ways(source, data, name, design, **options):
    """From a source, and from memory."""
    model, extra = MODELS[name]
    plain = model(data["X"], data["y"], *extra, weights=data["weights"])
    expected = jk.jackknife(plain, **{k: data[v] for k, v in design.items()}, **options)
    if source == "chunks":
        return jk.jackknife(
            model.from_chunks(chunks_of(data), *extra), **design, **options
        ), expected
    built = model(lazy(data["X"]), lazy(data["y"]), *extra, weights=data["weights"])
    return jk.jackknife(
        built, **{k: lazy(data[v], 300) for k, v in design.items()}, **options
    ), expected


@pytest.fixture(autouse=True)
def one_solver(monkeypatch):
    """Few rows in memory have a solver of their own, whose refits stop at other last digits."""
    monkeypatch.setattr("jkfast._models.regression.design.SMALL", 0)


def assert_same_throughout(result, expected):
    oracle.assert_same(result, expected)
    se = expected.standard_error
    assert result.method == expected.method
    assert np.asarray(result.units).tolist() == expected.units.tolist()
    oracle.assert_within(np.asarray(result.replicates()), expected.replicates(), se, 1e-10)
    oracle.assert_within(result.bias, expected.bias, se, 1e-9)
    assert_allclose(np.asarray(result.leverage()), expected.leverage(), atol=1e-11)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("source", ["chunks", "dask"])
def test_equals_memory(data, source, name, design):
    assert_same_throughout(*both_ways(source, data, name, DESIGNS[design], method="one-step"))


@pytest.mark.parametrize("method", ["full", "linear"])
@pytest.mark.parametrize(
    "design", ["rows", "shuffled clusters", "strata", "local strata and clusters"]
)
@pytest.mark.parametrize("source", ["chunks", "dask"])
def test_the_other_methods(data, source, design, method):
    assert_same_throughout(*both_ways(source, data, "GLM", DESIGNS[design], method=method))


@pytest.mark.parametrize("design", ["rows", "shuffled clusters", "sorted clusters"])
@pytest.mark.parametrize("source", ["chunks", "dask"])
def test_transform_and_second_order_work_in_passes(data, source, design):
    both = both_ways(source, data, "GLM", DESIGNS[design], method="one-step")
    result, expected = (r.transform(lambda b: b[0] / b[2]) for r in both)
    oracle.assert_same(result, expected)
    found = [r.confidence_interval(kind="second-order") for r in (result, expected)]
    oracle.assert_within(*found, expected.standard_error, 1e-7)


@pytest.mark.parametrize("design", ["rows", "shuffled clusters", "sorted clusters", "strata"])
@pytest.mark.parametrize("source", ["chunks", "dask"])
def test_singular_samples_and_collinear_columns(data, source, design):
    data["X"][:, 0] = np.arange(N) == 600
    data["X"][:, 3] = data["X"][:, 2] + 1e-4 * np.sin(np.arange(N))
    assert_same_throughout(*both_ways(source, data, "OLS", DESIGNS[design], on_failure="drop"))


@pytest.mark.parametrize("design", list(DESIGNS)[1:])
def test_too_many_shared_units_are_shuffled_or_stored(monkeypatch, data, design):
    monkeypatch.setattr(scattered, "MOST_SHARED", 0)
    if design in ("small strata", "local strata and clusters"):
        order = np.random.default_rng(0).permutation(N)
        data = {name: values[order] for name, values in data.items()}
    regrouped, original = [], dask_rows.DaskRows.regroup
    monkeypatch.setattr(
        dask_rows.DaskRows, "regroup", lambda *a: regrouped.append(1) or original(*a)
    )
    method = "one-step" if design.endswith("strata") else "full"
    assert_same_throughout(*both_ways("dask", data, "GLM", DESIGNS[design], method=method))
    assert bool(regrouped) == (design not in ("sorted clusters", "strata"))
    if regrouped:
        assert_same_throughout(*both_ways("chunks", data, "OLS", DESIGNS[design]))


@pytest.mark.parametrize("name", ["GLM", "RLM"])
def test_large_sources_start_from_a_sample_and_find_the_exact_mad(monkeypatch, rng, name):
    monkeypatch.setattr(median, "MOST_VALUES", 500)
    X, y = oracle.regression(rng, 120_000, 3)
    order = np.argsort(y)
    X, y, (model, extra) = X[order], np.exp(y[order] / 9), MODELS[name]
    expected = jk.jackknife(model(X, y, *extra))
    chunked = model.from_chunks(
        lambda: zip(np.array_split(X, 7), np.array_split(y, 7), strict=True), *extra
    )
    oracle.assert_same(jk.jackknife(chunked), expected)
    oracle.assert_same_bits(jk.jackknife(chunked, workers=1), jk.jackknife(chunked, workers=3))
    oracle.assert_same(jk.jackknife(model(da.from_array(X, (17_000, 3)), y, *extra)), expected)


def test_moment_statistics_on_dask(data):
    x, y, counts = data["X"][:, 3].copy(), data["y"], data["region"]
    x[5] = np.nan
    for build in (
        lambda x, y, **k: jk.Mean(x, **k),
        lambda x, y, **k: jk.Variance(x, **k),
        lambda x, y, **k: jk.Location(x - 1.7e9, **k),
        jk.Correlation,
        lambda x, y, **k: jk.Ratio(y, x, **k),
    ):
        for clusters in (None, data["shuffled"]):
            models = (
                build(f(x), f(y), freq_weights=f(counts), nan_policy="omit")
                for f in (lazy, np.asarray)
            )
            result, expected = (jk.jackknife(model, clusters=clusters) for model in models)
            oracle.assert_same(result, expected)
            found = [r.confidence_interval(kind="second-order") for r in (result, expected)]
            oracle.assert_within(*found, expected.standard_error, 1e-6)


def test_dask_frames_keep_names_and_results_stay_lazy(data):
    frame = pd.DataFrame(
        {"x": data["X"][:, 2], "late": data["X"][:, 0] > 0, "y": data["y"], "g": data["sorted"]}
    )
    parted, other = dd.from_pandas(frame, 4), dd.from_pandas(frame, 7)
    model, plain = (
        jk.OLS(d[["x", "late"]], e.y, intercept=True) for d, e in ((parted, other), (frame, frame))
    )
    oracle.assert_same(jk.jackknife(model, clusters=other.g), jk.jackknife(plain, clusters=frame.g))
    result, expected = jk.jackknife(model), jk.jackknife(plain)
    assert result.names == ("Intercept", "x", "late")
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("computed eagerly")):
        lazily = [result.replicates(), result.pseudovalues(), result.leverage()]
    for found, values in zip(
        lazily, (expected.replicates(), expected.pseudovalues(), expected.leverage()), strict=True
    ):
        assert found.shape == values.shape
        assert_allclose(found.compute(), values, atol=1e-11)
    assert_allclose(pickle.loads(pickle.dumps(result)).leverage().compute(), expected.leverage())
    positive = parted[parted.x > 0]
    oracle.assert_same(
        jk.jackknife(jk.Mean(positive.y.values)), jk.jackknife(jk.Mean(frame.y[frame.x > 0]))
    )


def test_a_nan_in_a_late_chunk_is_reported_with_its_place(data):
    data["X"][690, 2] = np.nan
    for model in (
        jk.OLS.from_chunks(chunks_of(data)),
        jk.GLM(lazy(data["X"]), data["y"], "poisson"),
    ):
        with pytest.raises(ValueError, match=r"X has a missing value \(NaN\) at row 690, column 2"):
            jk.jackknife(model)


def test_a_source_that_refills_one_buffer(rng):
    X, y = oracle.regression(rng, 200_000, 5)

    def source():
        buffers = np.empty((10_000, 5)), np.empty(10_000)
        for start in range(0, len(y), 10_000):
            buffers[0][:], buffers[1][:] = X[start : start + 10_000], y[start : start + 10_000]
            yield buffers

    oracle.assert_same(
        jk.jackknife(jk.OLS.from_chunks(source), workers=4), jk.jackknife(jk.OLS(X, y))
    )


def test_passes_are_as_documented(data):
    calls = []

    def source():
        yield from ((c["X"][:, 1:], c["y"]) for c in chunks_of(data)())
        calls.append(1)

    jk.jackknife(jk.OLS.from_chunks(source))
    assert len(calls) == 2


def bad_sources():
    X, y = oracle.regression(np.random.default_rng(0), 40, 2)
    once, used, turns = iter([(X, y)] * 9), iter([(X, y)] * 2), itertools.count()
    return {
        "must be a function that returns a fresh iterator": once,
        "returned the same iterator twice": lambda: once,
        "gave no rows this time": lambda: (chunk for chunk in used),
        "gave no chunks": list,
        "The values changed between passes": lambda: [(X, y + next(turns))],
        r"The number of rows, \d+ and then \d+, changed": lambda: [(X, y)] * (1 + next(turns)),
        "In chunk 1 of the source: X has the columns 1, but at first had 2": lambda: [
            (X, y),
            (X[:, 0], y),
        ],
        r"X has the columns \('1', '0'\)": lambda: [
            (pd.DataFrame(X), y),
            (pd.DataFrame(X)[[1, 0]], y),
        ],
        "In chunk 1 of the source: y has 39 rows": lambda: [(X, y), (X, y[1:])],
        "'weights' is in some chunks but not": lambda: [
            {"X": X, "y": y},
            {"X": X, "y": y, "weights": y},
        ],
        "Chunk 0 of the source is a ndarray": lambda: [X],
    }


@pytest.mark.parametrize("message", bad_sources())
def test_bad_sources(message):
    with pytest.raises((ValueError, TypeError), match=message):
        jk.jackknife(jk.OLS.from_chunks(bad_sources()[message]))


def test_what_a_source_cannot_do_is_refused_at_once(data):
    chunked, y = jk.OLS.from_chunks(chunks_of(data)), lazy(data["y"])
    for call, message in [
        (lambda: jk.jackknife(chunked, delete=5), "delete needs the rows in memory"),
        (lambda: jk.jackknife(jk.Mean(y), blocks=5), "blocks needs the rows in memory"),
        (lambda: jk.jackknife(chunked, clusters=data["town"]), "must be the name of a column"),
        (lambda: jk.jackknife(chunked, clusters="towns"), "Did you mean 'town'"),
        (
            lambda: jk.jackknife(chunked, strata="region", fpc="N"),
            "fpc is missing or varies within stratum 0",
        ),
        (lambda: jk.jackknife(jk.Mean(y), clusters=y[1:]), "clusters has 699 rows but x has 700"),
        (lambda: jk.edgeworth(jk.Mean(y), method="pairs"), "method='directional'"),
        (lambda: jk.Statistic(np.mean, y), r"Call \.compute\(\)"),
        (lambda: jk.TrimmedMean(y, 0.1), r"Call \.compute\(\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_memory_map_is_not_copied(rng, tmp_path):
    X, y = oracle.regression(rng, 400_000, 8)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    result = jk.jackknife(jk.OLS(mapped, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 20
    oracle.assert_same_bits(result, jk.jackknife(jk.OLS(X, y)))


@pytest.mark.parametrize("order", "CF")
def test_indexing_past_two_billion_elements(instruction_set, rng, tmp_path, order):
    # The file is sparse: only the rows in use take any space.
    mapped = np.memmap(tmp_path / "X", np.float32, "w+", shape=(2**30 + 2**22, 5), order=order)
    X, y = oracle.regression(rng, 257, 5)
    view, labels = mapped[:: 2**22] if order == "C" else mapped[-257:], np.arange(257) % 9
    view[:] = X
    for options in ({}, {"clusters": labels}):
        oracle.assert_same_bits(
            *(jk.jackknife(jk.OLS(a, y), **options) for a in (view, np.array(view)))
        )
    (tmp_path / "X").unlink()


def test_a_cluster_survives_the_end_of_a_worker(monkeypatch, data, tmp_path):
    flag = str(tmp_path / "armed")

    def fragile(block, block_id=None):
        """Ends the process of the worker that reads it, once."""
        if block_id[0] == 6 and os.path.exists(flag):
            os.remove(flag)
            os._exit(1)
        return block

    plain = jk.GLM(data["X"], data["y"], "poisson")
    expected = jk.jackknife(plain, method="one-step")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        X = lazy(data["X"]).map_blocks(fragile, meta=np.empty((0, 0)))
        model, before = jk.GLM(X, lazy(data["y"]), "poisson"), set(client.run(os.getpid).values())
        Path(flag).touch()
        result = jk.jackknife(model, method="one-step")
        assert not os.path.exists(flag)
        assert not before <= set(client.run(os.getpid).values())
        oracle.assert_same(result, expected)
        assert_allclose(result.leverage().compute(), expected.leverage())
        monkeypatch.setattr(scattered, "MOST_SHARED", 0)
        client.wait_for_workers(2)
        both = (
            jk.jackknife(m, clusters=data["shuffled"], method="one-step") for m in (model, plain)
        )
        oracle.assert_same(*both)


def test_a_task_does_not_carry_the_data(rng):
    X, y = oracle.regression(rng, 100_000, 5)
    fit = jk.jackknife(jk.OLS(da.from_array(X, (10_000, 5)), y))._findings.replicates.fit
    assert len(pickle.dumps(dask_rows._Shipped(fit.terms))) < 10_000


def test_pandas_beside_dask_must_share_the_index(data):
    frame = pd.DataFrame({"x": data["X"][:, 2], "y": data["y"], "g": data["shuffled"]})
    parted = dd.from_pandas(frame, 3)
    result = jk.jackknife(jk.OLS(parted.x, frame.y), clusters=frame.g)
    oracle.assert_same(result, jk.jackknife(jk.OLS(frame.x, frame.y), clusters=frame.g))
    with pytest.raises(ValueError, match="different pandas indexes"):
        jk.jackknife(jk.OLS(parted.x, frame.y.sort_values()))
