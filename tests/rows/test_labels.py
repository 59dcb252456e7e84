"""Labels stay distinct and in their rows, whatever holds them."""

import decimal
import io

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jkfast as jk

import oracle

FIRM, YEAR = np.arange(200) % 20, np.arange(200) // 20
IDS = [2**60 + int(k) for k in FIRM]
GAPPED, DECIMALS = [None, *IDS[1:]], [None, *map(decimal.Decimal, IDS[1:])]


@pytest.fixture
def d(rng):
    x = rng.normal(size=200)
    return pd.DataFrame({"x": x, "y": x + FIRM + rng.normal(size=200), "firm": FIRM, "year": YEAR})


@pytest.mark.parametrize(
    "ids",
    [
        pl.Series(GAPPED),
        pl.Series([None, *(k + 2**63 for k in IDS[1:])], dtype=pl.UInt64),
        pl.Series([None, *(k + 2**80 for k in IDS[1:])], dtype=pl.Int128),
        pl.Series(DECIMALS, dtype=pl.Decimal(38, 0)),
        pl.Series([None, *(k / 100 for k in DECIMALS[1:])], dtype=pl.Decimal(38, 2)),
        pd.array(GAPPED, "int64[pyarrow]"),
        pd.array(DECIMALS, pd.ArrowDtype(pa.decimal128(30, 0))),
        pd.arrays.ArrowExtensionArray(pa.array(GAPPED).dictionary_encode()),
        np.array(DECIMALS),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_large_ids_in_a_formula(d, ids):
    frame = (
        pl.from_pandas(d).with_columns(id=ids) if isinstance(ids, pl.Series) else d.assign(id=ids)
    )
    for formula in ("y ~ x | {}", "y ~ x | {}^I(year > 4)", "y ~ x + C({})"):
        pairs = ((formula.format("id"), frame), (formula.format("firm"), d[1:]))
        oracle.assert_same(*(jk.jackknife(jk.OLS.from_formula(*p), clusters="year") for p in pairs))


def test_buckets_of_a_hash(d):
    d["hash"] = FIRM.astype(np.uint64) + np.uint64(2**63)
    models = (jk.OLS.from_formula(f"y ~ x | {term}", d) for term in ("I(hash % 20)", "firm"))
    oracle.assert_same(*map(jk.jackknife, models))


def test_decimals_as_numbers(d):
    d["x"] = d.x.round(2)
    given = d.assign(x=[decimal.Decimal(str(v)) for v in d.x])
    oracle.assert_same(
        *(jk.jackknife(jk.OLS.from_formula("y ~ x + np.exp(x)", f)) for f in (given, d))
    )


def test_levels_of_the_index_by_name(d):
    indexed = d.sample(frac=1, random_state=0).set_index(["firm", "year"])
    for formula, clusters in (("y ~ x | firm + year", "firm"), ("y ~ x + year", ["firm", "year"])):
        models = (jk.OLS.from_formula(formula, frame) for frame in (indexed, d))
        oracle.assert_same(*(jk.jackknife(model, clusters=clusters) for model in models))
    assert list(indexed) == ["x", "y"]


def test_arrow_tables_and_columns(d):
    table = pa.table({"firm": IDS, "half": YEAR % 2})
    twin = pd.DataFrame({"firm": FIRM, "half": YEAR % 2})
    for given, plain in [
        (table, twin),
        (table.to_batches()[0], twin),
        (table.columns, twin),
        (table.select(["firm"]), twin.firm),
        (table.to_struct_array(), 2 * twin.firm + twin.half),
    ]:
        for call in (
            lambda labels: jk.jackknife(jk.OLS(d.x, d.y), clusters=labels),
            lambda labels: jk.jackknife(jk.OLS(d.x, d.y, absorb=labels)),
            lambda labels: jk.jackknife(jk.Mean(d.x, by=labels)),
        ):
            oracle.assert_same(call(given), call(plain))
    assert jk.jackknife(jk.OLS(pa.table(d[["x", "year"]]), d.y)).names == ("x", "year")


def test_a_file_that_gives_an_id_as_a_number_and_as_text(rng):
    text = "id,y\n" + "".join(f"{k % 7},{k % 5}\n" for k in range(600_000)) + "A1,3\n"
    with pytest.warns(pd.errors.DtypeWarning):
        d = pd.read_csv(io.StringIO(text))
    with pytest.warns(
        jk.JackknifeWarning, match=r"clusters holds both the text '\d'.*astype\(str\)"
    ):
        jk.jackknife(jk.Mean(d.y), clusters=d.id)
    assert jk.jackknife(jk.Mean(d.y), clusters=d.id.astype(str)).n_units == 8


def test_every_use_of_split_or_merged_labels_warns(d):
    d["mixed"] = pd.Series([*FIRM[:100].tolist(), *map(str, FIRM[100:])], dtype=object)
    d["merged"] = 2.0**60 + 256 * FIRM
    for name, pattern in (("mixed", "both the text"), ("merged", "may have merged")):
        halves = [{"X": p.x, "y": p.y, "id": p[name].tolist()} for p in (d[:100], d[100:])]
        for call in (
            lambda name=name: jk.OLS.from_formula(f"y ~ x | {name}", d),
            lambda name=name: jk.OLS.from_formula(f"y ~ C({name})", d),
            lambda name=name: jk.Mean(d.y, by=d[name]),
            lambda parts=halves: jk.jackknife(jk.OLS.from_chunks(lambda: parts), clusters="id"),
        ):
            with pytest.warns(jk.JackknifeWarning, match=pattern):
                call()


def test_a_model_matrix_is_a_frame(d):
    y, X = formulaic.model_matrix("y ~ x + C(year)", d)
    oracle.assert_same(
        *map(jk.jackknife, (jk.OLS(X, y), jk.OLS.from_formula("y ~ x + C(year)", d)))
    )
    assert jk.jackknife(jk.OLS(X, y)).names == tuple(X.columns)
    with pytest.raises(ValueError, match="different pandas indexes"):
        jk.OLS(X, d.y.sort_values())
    assert_allclose(jk.jackknife(jk.Statistic(lambda X: X.x.mean(), X)).standard_error, d.x.sem())


@pytest.mark.parametrize("output", ["pandas", "numpy"])
def test_chunks_with_different_dummies(d, output):
    def source():
        for part in (d[:100], d[100:]):
            yield formulaic.model_matrix("C(year)", part, output=output), part.y.to_numpy()

    with pytest.raises(ValueError, match="Give every chunk the same columns"):
        jk.OLS.from_chunks(source)


@pytest.mark.parametrize("key", ["Absorb", "clusters", "strata", "weight", "Offset"])
def test_a_key_that_nothing_reads(d, key):
    model = jk.OLS.from_chunks(lambda: [{"X": d.x, "y": d.y, key: d.firm, "note": d.year}])
    with pytest.warns(jk.JackknifeWarning, match=f"key '{key}', but nothing reads it"):
        jk.jackknife(model)
    assert jk.jackknife(model, clusters=key).n_units == 20
