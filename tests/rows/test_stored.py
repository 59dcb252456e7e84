"""Formulas and absorbed effects on data that are not in memory, against the same rows in it."""

import datetime
import decimal
import math  # noqa: F401  (a formula uses it)
import os
import pickle
import signal
from itertools import pairwise
from unittest import mock

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jkfast as jk
from jkfast._rows.stored import scratch, spill
from jkfast._units import scattered

import oracle

N = 900


@pytest.fixture(autouse=True)
def everything_in_files(monkeypatch):
    monkeypatch.setattr(scratch, "LEAST", 1024)
    monkeypatch.setattr(scratch, "BUDGET", 0)
    monkeypatch.setattr(spill, "WINDOW", 1000)


def make_sales():
    rng = np.random.default_rng(25)
    user, month = rng.geometric(0.02, N), rng.integers(0, 7, N)
    x, z = rng.standard_t(4, (2, N))
    device = rng.choice(["phone", "tablet"], N).astype(object)
    device[-40::3] = "desktop"  # the first level, and only in the last file
    y = x + np.sin(user) + month / 3 + rng.standard_normal(N)
    y[rng.random(N) < 0.03] = np.nan
    columns = {"y": y, "x": x, "z": z, "device": device, "user": user, "month": month}
    columns |= {"k": rng.poisson(np.exp(np.tanh(x))), "w": rng.uniform(1, 3, N) * (user != 9)}
    columns |= {"state": [f"S{u % 12}" for u in user], "shop": rng.integers(0, 200, N)}
    return pd.DataFrame(columns | {"region": user % 3, "population": 50})


SALES = make_sales()


def parts(frame, edges=(0, 100, 100, 450, 451, N)):
    return [frame.iloc[a:b] for a, b in pairwise(edges)]


def write(folder, frames):
    for k, part in enumerate(frames):
        table = part if isinstance(part, pa.Table) else pa.Table.from_pandas(part, None, False)
        pq.write_table(table, folder / f"part{k}.parquet", row_group_size=200)
    return folder


def files(folder):
    return write(folder, parts(SALES, (0, 100, 450, N)))


SOURCES = {
    "dataset": lambda folder: ds.dataset(files(folder)),
    "lazy": lambda folder: pl.scan_parquet(files(folder) / "*.parquet"),
    "dask": lambda folder: dd.read_parquet(files(folder)),
    "pandas": lambda _: lambda: iter(parts(SALES)),
    "polars": lambda _: lambda: map(pl.from_pandas, parts(SALES)),
    "batches": lambda _: lambda: pa.Table.from_pandas(SALES).to_batches(333),
}


@pytest.fixture(params=SOURCES)
def source(request, tmp_path):
    return SOURCES[request.param](tmp_path)


def assert_as_in_memory(build, source, frame=SALES, **options):
    ours, theirs = (jk.jackknife(build(data), **options) for data in (source, frame))
    assert ours._findings.replicates.fit.rows.in_scratch
    assert ours.names == theirs.names
    oracle.assert_same(ours, theirs, 1e-9)
    assert str(ours) == str(theirs)
    if not ours.ways:
        assert_array_equal(ours.units, theirs.units)
        oracle.assert_within(ours.replicates(), theirs.replicates(), theirs.standard_error, 1e-9)
    return ours, theirs


def ols(formula, **options):
    return lambda data: jk.OLS.from_formula(formula, data, **options)


@pytest.mark.parametrize("clusters", [None, "state", "shop", ["state", "month"]], ids=str)
def test_the_job(source, clusters):
    build = ols("y ~ x + C(device) | user + month", weights="w")
    ours, theirs = assert_as_in_memory(build, source, clusters=clusters)
    if not ours.ways:
        assert_allclose(ours.adjusted().df, theirs.adjusted().df, 1e-9)
        assert_allclose(ours.leverage(), theirs.leverage(), 1e-9)


def test_other_models_and_designs(source):
    def poisson(data):
        return jk.GLM.from_formula("k ~ x + device | user + month", data, "poisson", offset="z")

    assert_as_in_memory(poisson, source, clusters="state")
    assert_as_in_memory(lambda data: jk.RLM.from_formula("y ~ x", data), source, clusters="state")
    assert_as_in_memory(lambda data: jk.RSquared(ols("y ~ x + device")(data)), source, blocks=9)
    survey = {"clusters": "user", "strata": "region", "fpc": 500}
    assert_as_in_memory(ols("y ~ x", weights="w"), source, **survey)
    survey = {"clusters": "state", "strata": "region", "fpc": "population"}
    assert_as_in_memory(ols("y ~ x | month"), source, **survey)


def test_replicate_weights():
    frame = SALES.assign(**{f"r{k}": SALES.w * (SALES.month != k) * 7 / 6 for k in range(7)})
    replicates = jk.ReplicateWeights([f"r{k}" for k in range(7)], "jk1")
    build = ols("y ~ x | state", weights="w")
    assert_as_in_memory(build, lambda: iter(parts(frame)), frame, replicate_weights=replicates)


def running(x):
    return np.cumsum(x)


OUTSIDE = np.sqrt(np.arange(N))


@pytest.mark.parametrize(
    "term",
    [
        *("center(z)", "scale(z)", "bs(z, df=4)", "poly(z, 2)", "I(z - z.mean())", "lag(z)"),
        *("z.shift(2)", "z.rank()", "running(z)", "OUTSIDE", "I(z * OUTSIDE)", "I(z * math.pi)"),
        *("I(z.to_numpy()[::-1])", "I(z.groupby(device).transform('mean'))", "I(device < 'q')"),
        *("C(device, Treatment('tablet')):z", "device.str.len()", "C(z > 0)", "Q('z')"),
    ],
)
def test_a_term_sees_all_the_rows_in_their_order(term):
    assert_as_in_memory(ols(f"y ~ x + {term}"), SOURCES["pandas"](None), clusters="state")


def test_only_the_named_columns_are_read(tmp_path):
    def refuse(_):
        raise AssertionError

    frame = pl.from_pandas(SALES).lazy()
    frame = frame.with_columns(g=pl.col("x").map_batches(refuse, pl.Float64), x1=pl.col("x"))
    frame = frame.with_columns(x=pl.col("g"))
    result = jk.jackknife(ols("y ~ np.log(x1 + 99) | month")(frame), clusters="state")
    assert result.n_units == 12
    assert_as_in_memory(ols("y ~ ."), lambda: [SALES[["y", "x", "z"]]], SALES[["y", "x", "z"]])


def test_files_differ_in_their_types(tmp_path):
    frame = SALES.assign(shop=np.where(np.arange(N) < 100, SALES.shop % 100, SALES.shop + 2**40))
    frame.loc[100:449, "z"] = np.nan
    frame.loc[:99, "x"] = frame.x[:100].round()
    tables = [pa.Table.from_pandas(p, None, False) for p in parts(frame, (0, 100, 450, 700, N))]

    def changed(table, **columns):
        return pa.table({name: table[name] for name in table.column_names} | columns)

    first, second, third, _ = tables
    tables[0] = changed(
        first,
        shop=first["shop"].cast(pa.int8()),
        x=first["x"].cast(pa.int16()),
        device=first["device"].dictionary_encode(),
    )
    tables[1] = changed(second, z=pa.nulls(350))
    tables[2] = changed(third, device=third["device"].dictionary_encode())
    for source in (ds.dataset(write(tmp_path, tables)), lambda: iter(tables)):
        assert_as_in_memory(ols("y ~ x + z + device | month"), source, frame, clusters="shop")


def test_a_dataset_with_partitions_and_a_filter(tmp_path):
    frame = SALES.sort_values("month", kind="stable", ignore_index=True)
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path, ["month"], use_threads=False)
    dataset = ds.dataset(tmp_path, partitioning="hive")
    assert_as_in_memory(ols("y ~ x | month"), dataset, frame, clusters="state")
    some = frame[frame.z > 0].reset_index(drop=True)
    assert_as_in_memory(ols("y ~ x | month"), dataset.filter(ds.field("z") > 0), some)


def gapped(values, dtype):
    return pd.Series(values, dtype=dtype).mask(np.arange(N) % 97 == 50)


FEW = SALES.month.to_numpy()
DAYS = pd.Timestamp("2020-03-01") + pd.to_timedelta(FEW * 11, "D")
COLUMNS = {
    "large ids": gapped(FEW + 2**62, "Int64"),
    "unsigned": pd.Series(FEW.astype(np.uint64) + np.uint64(2**63)),
    "nullable booleans": gapped(FEW > 2, "boolean"),
    "floats": gapped(FEW / 4, "float32"),
    "nullable floats": gapped(FEW / 4, "Float64"),
    "declared order": gapped(FEW, pd.CategoricalDtype([9, 6, 5, 4, 3, 2, 1, 0], ordered=True)),
    "intervals": pd.Series(pd.cut(FEW, 3)),
    "dates": gapped(DAYS, None),
    "zoned dates": gapped(DAYS.tz_localize("Europe/Paris"), None),
    "days": pd.Series([datetime.date(2020, 1, 1 + k) for k in FEW]),
    "decimals": pd.Series([decimal.Decimal(int(k)) / 10 for k in FEW]),
    "text missing in a part": pd.Series(FEW.astype(str), dtype=object).radd("m"),
    "arrow integers": gapped(FEW, "int64[pyarrow]"),
}
COLUMNS["text missing in a part"][:100] = None


@pytest.mark.parametrize("kind", COLUMNS)
def test_every_kind_of_label(kind):
    frame = SALES.assign(g=COLUMNS[kind])
    frame["y"] = frame.y.mask(frame.g.isna())
    for formula, clusters in ("y ~ x + C(g)", "state"), ("y ~ x | g", None), ("y ~ x", "g"):
        ours, theirs = (
            jk.jackknife(ols(formula)(data), clusters=clusters)
            for data in (lambda: iter(parts(frame)), frame)
        )
        assert ours.names == theirs.names
        oracle.assert_same(ours, theirs, 1e-9)
        assert_allclose(ours.replicates(), theirs.replicates(), 1e-9)


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        ("zoned dates", "I(g.dt.day)"),
        ("declared order", "I(g.cat.codes) + I(g < 4)"),
        ("floats", "g"),
    ],
)
def test_expressions_see_a_columns_type(kind, term):
    frame = SALES.assign(g=COLUMNS[kind])
    assert_as_in_memory(ols(f"y ~ {term}"), lambda: iter(parts(frame)), frame, clusters="state")


@given(st.lists(st.integers(0, N), max_size=6), st.sampled_from(["user", "shop", "state"]))
def test_any_cutting(cuts, clusters):
    pieces = [part.convert_dtypes() for part in parts(SALES, (0, *sorted(cuts), N))]
    ours = jk.jackknife(ols("y ~ x + device | month")(lambda: iter(pieces)), clusters=clusters)
    theirs = jk.jackknife(ols("y ~ x + device | month")(SALES), clusters=clusters)
    oracle.assert_same(ours, theirs, 1e-9)


def test_variables_keep_the_values_that_they_had():
    months = [1]
    model = jk.OLS.from_formula("y ~ I(month.isin(months))", SOURCES["pandas"](None))
    expected = jk.jackknife(jk.OLS.from_formula("y ~ I(month.isin(months))", SALES))
    months.append(2)
    oracle.assert_same(jk.jackknife(model), expected)


def test_orders_that_differ_are_not_replaced_by_the_alphabet():
    orders = ["tablet", "phone"], ["tablet", "phone", "desktop"]
    pieces = [
        part.astype({"device": pd.CategoricalDtype(order, ordered=True)})
        for part, order in zip(parts(SALES, (0, 450, N)), orders, strict=True)
    ]
    with pytest.raises(ValueError, match="Unordered"):
        jk.jackknife(ols("y ~ I(device > 'phone')")(lambda: pieces))


def test_signed_and_unsigned_ids_stay_apart():
    first, second = parts(SALES.assign(user=SALES.user + 2**60), (0, 450, N))
    source = lambda: [first, second.astype({"user": "uint64"})]  # noqa: E731
    assert jk.jackknife(ols("k ~ x")(source), clusters="user").n_units == SALES.user.nunique()


def test_a_source_may_refill_one_frame():
    def source():
        buffer = np.empty((100, 2))
        for start in range(0, N, 100):
            buffer[:] = SALES[["k", "x"]][start : start + 100]
            yield pd.DataFrame(buffer, columns=["k", "x"], copy=False)

    assert_as_in_memory(ols("k ~ x"), source)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("x", np.inf, {}, "infinite value .* at row 777, column 'x'"),
        ("x", np.nan, {"nan_policy": "raise"}, "missing value at row 777, column 'x'"),
        ("w", -1, {"weights": "w"}, "weights is -1.0 at row 777"),
        ("state", None, {}, "missing label at row 777"),
    ],
)
def test_an_error_names_the_row_in_the_source(column, value, options, message):
    frame = SALES.copy()
    frame.loc[777, column] = value
    with pytest.raises(ValueError, match=message):
        jk.jackknife(ols("k ~ x", **options)(lambda: iter(parts(frame))), clusters="state")


def test_numbers_as_text_are_refused():
    frame = SALES.assign(z=SALES.shop.astype(str))
    frame.loc[777, "z"] = "n/a"
    with pytest.raises(TypeError, match=r"looks numeric .* 'n/a', at row 777"):
        jk.jackknife(ols("k ~ z")(lambda: iter(parts(frame))), clusters="state")


@pytest.mark.parametrize("wrap", [pa.table, pa.record_batch])
def test_arrow_may_wrap_a_buffer_that_is_refilled(wrap):
    def frames():
        buffers = {name: np.empty(100) for name in "xz"}
        for part in parts(SALES, range(0, N + 1, 100)):
            for name, buffer in buffers.items():
                buffer[:] = part[name]
            yield wrap(buffers)

    assert_as_in_memory(ols("z ~ x"), frames)


DAYS = np.datetime64("2020-01-01") + SALES.month.to_numpy()
HOURS = np.where(SALES.index < 450, 0, SALES.region).astype("m8[h]")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("narrow", "wide", "formula"),
    [
        (SALES.k > 0, np.where(SALES.index < 450, SALES.k > 0, SALES.k), "z ~ v"),
        (DAYS, (DAYS + HOURS).astype("M8[us]"), "z ~ x | v"),
    ],
    ids=["booleans", "days"],
)
def test_no_file_is_cast_to_a_narrower_kind(tmp_path, narrow, wide, formula, step):
    own = [pa.table({"z": SALES.z, "x": SALES.x, "v": np.asarray(v)}) for v in (narrow, wide)]
    write(tmp_path, [own[0][:450], own[1][450:]][::step])
    frame = pd.concat(parts(SALES.assign(v=wide), (0, 450, N))[::step], ignore_index=True)
    assert_as_in_memory(ols(formula), ds.dataset(tmp_path), frame)


@pytest.mark.parametrize("kind", [pa.large_string(), pa.dictionary(pa.int8(), pa.string())])
def test_a_filter_on_files_that_encode_text_differently(tmp_path, kind):
    table = pa.table({"z": SALES.z, "device": pa.array(SALES.device.to_list())})
    write(tmp_path, [table[:450], table[450:].cast(table.schema.set(1, pa.field("device", kind)))])
    assert_as_in_memory(ols("z ~ device"), ds.dataset(tmp_path).filter(ds.field("z") < 99))


def test_a_far_date_does_not_overflow_a_finer_unit():
    frame = SALES.assign(v=DAYS.astype("M8[us]"))
    frame.loc[500::9, "v"] = pd.Timestamp("9999-12-31")
    pieces = [frame[:450].astype({"v": "M8[ns]"}), frame[450:]]
    assert_as_in_memory(ols("z ~ I(v.dt.year)"), lambda: pieces, frame)


def test_a_null_in_a_dictionary_is_missing():
    codes = SALES.region.to_numpy()
    table = pa.table({"z": SALES.z, "v": pa.DictionaryArray.from_arrays(codes, ["a", None, "b"])})
    frame = SALES.assign(v=np.array(["a", None, "b"])[codes])
    assert_as_in_memory(ols("z ~ v"), lambda: [table], frame)


@pytest.mark.parametrize("term", ["v.str.contains('ph'):x", "I(v.str.startswith('t') * x)"])
def test_a_test_of_text_with_gaps_is_a_number(term):
    frame = SALES.assign(v=SALES.device.mask(SALES.k == 3))
    ours, _ = assert_as_in_memory(ols(f"z ~ {term}"), lambda: parts(frame), frame)
    assert len(ours.names) == 2


def test_a_product_with_booleans_that_are_objects_is_a_number():
    flag = (SALES.k > 0).astype(object).mask(SALES.k == 3, None)
    frame = SALES.assign(v=flag, product=flag.astype(float) * SALES.month)
    ours, _ = assert_as_in_memory(ols("z ~ I(v * month)"), lambda: parts(frame), frame)
    oracle.assert_same(ours, jk.jackknife(ols("z ~ product")(frame)), 1e-9)


def test_a_variable_may_name_a_column():
    def build(data, name="x"):
        return jk.OLS.from_formula("z ~ Q(name)", data)

    assert_as_in_memory(build, lambda: parts(SALES))


@pytest.mark.parametrize("clusters", [None, "state"])
def test_several_models_read_a_source_without_an_order_once(rng, clusters):
    def frames():
        return [SALES[:1], SALES[1:].sample(frac=1, random_state=rng)]

    def both(*data):
        models = {"a": ols("z ~ x")(data[0]), "b": jk.RSquared(ols("k ~ w")(data[-1]))}
        return jk.jackknife(models, clusters=clusters)

    oracle.assert_same(both(frames), both(SALES), 1e-9)
    with pytest.raises(ValueError, match="cannot be paired"):
        both(frames, lambda: frames())


def test_models_and_results_pickle(tmp_path):
    model = ols("y ~ I(x * math.pi) | user")(ds.dataset(files(tmp_path)))
    result = jk.jackknife(pickle.loads(pickle.dumps(model)), clusters="shop")
    assert_array_equal(pickle.loads(pickle.dumps(result)).replicates(), result.replicates())
    oracle.assert_same_bits(jk.jackknife(model, clusters="shop", workers=3), result)


def test_the_bar_counts_rows(tmp_path, capsys):
    jk.jackknife(ols("y ~ x")(ds.dataset(files(tmp_path))), progress=True)
    shown = capsys.readouterr().err
    assert "/900 " in shown
    assert "row/s" in shown


def chunks(**extra):
    def source():
        for part in parts(SALES):
            yield {"X": part[["x", "z"]], "y": part.k} | {k: part[v] for k, v in extra.items()}

    return source


@pytest.mark.parametrize("clusters", [None, "state", "shop", ["state", "month"]], ids=str)
@pytest.mark.parametrize("family", [(), ("poisson",)])
def test_effects_on_chunks_and_dask_arrays(family, clusters):
    kind, frame = jk.GLM if family else jk.OLS, dd.from_pandas(SALES, npartitions=4)
    X, y, absorb = SALES[["x", "z"]], SALES.k, SALES[["user", "month"]]
    labels = clusters and SALES[clusters]
    expected = jk.jackknife(kind(X, y, *family, absorb=absorb), clusters=labels)
    source = chunks(absorb=["user", "month"], state="state", shop="shop", month="month")
    chunked = jk.jackknife(kind.from_chunks(source, *family, intercept=True), clusters=clusters)
    assert str(chunked) == str(expected)
    arrays = [da.from_array(v.to_numpy(), 250 + k) for k, v in enumerate((X, y, absorb))]
    model = kind(*arrays[:2], *family, absorb=arrays[2])
    for result in chunked, jk.jackknife(model, clusters=clusters and frame[clusters]):
        oracle.assert_same(result, expected, 1e-9)
        if not result.ways:
            assert_array_equal(result.units, expected.units)
            assert_allclose(result.adjusted().df, expected.adjusted().df, 1e-9)


def test_any_number_of_scattered_clusters(monkeypatch):
    monkeypatch.setattr(scattered, "MOST_SHARED", 0)
    model = jk.OLS.from_chunks(chunks(shop="shop", weights="w"), intercept=True)
    whole = jk.OLS(SALES[["x", "z"]], SALES.k, intercept=True, weights=SALES.w)
    for wrap in (lambda model: model), jk.RSquared:
        result = jk.jackknife(wrap(model), clusters="shop")
        assert result._findings.replicates.fit.rows.in_scratch
        oracle.assert_same(result, jk.jackknife(wrap(whole), clusters=SALES.shop), 1e-9)


def test_a_dask_frame_from_a_shuffle():
    states = SALES[["user", "state"]].drop_duplicates()
    left = dd.from_pandas(SALES.drop(columns="state"), npartitions=5)
    merged = left.merge(dd.from_pandas(states, npartitions=3), on="user", broadcast=False)
    ours, theirs = (
        jk.jackknife(ols("y ~ x | user + month")(data), clusters="state")
        for data in (merged.set_index("user"), SALES)
    )
    oracle.assert_same(ours, theirs, 1e-9)


def test_a_cluster_of_processes_of_which_one_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")

    def dying_once(part, marker):
        if part.index[0] > N // 2 and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return part

    marker, build = str(tmp_path / "killed"), ols("y ~ x + device | user + month")
    frame = dd.from_pandas(SALES, npartitions=9)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        mock.patch.dict(os.environ),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
    ):
        assert_as_in_memory(build, frame, clusters="shop")
        model = jk.OLS(frame[["x"]], frame.k, absorb=frame[["user", "month"]])
        expected = jk.OLS(SALES.x, SALES.k, absorb=SALES[["user", "month"]])
        oracle.assert_same(jk.jackknife(model), jk.jackknife(expected), 1e-9)
        fragile = frame.map_partitions(dying_once, marker, meta=frame._meta)
        assert_as_in_memory(build, fragile, clusters="state")
    assert os.path.exists(marker)
