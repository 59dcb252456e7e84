"""Frames that are not in memory."""

import contextlib
import datetime
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset as ds
import pytest

from jkfast import OLS, RLM, jackknife

from following import case, cases, chunks, d, follow, g, w

FAR = "9999-12-31T00:00:00"


def frames():
    return iter([d[:50], d[50:]])


def days():
    return [d.assign(day=[datetime.date(2020 + t, 1, 1) for t in d.t])]


def model(frame=frames, **options):
    return OLS.from_formula("y ~ x | t", frame, **options)


def spent():
    iterator = frames()
    return model(lambda: iterator)


def unseeded():
    calls = itertools.count()
    return model(lambda: [d.assign(y=d.y + next(calls))])


def unseeded_chunks():
    calls = itertools.count()
    return OLS.from_chunks(lambda: chunks(y=d.y.to_numpy() + next(calls), absorb=g)())


def plainly(pattern, bad, remedy=model):
    return case(pattern, bad, remedy, same=lambda: model(d))


@cases(
    plainly("Pass the function that makes it", lambda: model(frames())),
    plainly("must return an iterator of frames", lambda: model(lambda: d)),
    plainly("Item 0 of frame.. is a dict", lambda: model(lambda: [{"y": [1]}])),
    plainly("gave no rows", lambda: model(lambda: [d[:0]])),
    plainly("make a new iterator inside it", spent),
    plainly("seed any generator", unseeded),
    plainly("Frame 1 of the source lacks 'x'", lambda: model(lambda: [d, d[["y", "t"]]])),
    plainly("formula='xx' is not a column.*'x'", lambda: OLS.from_formula("y ~ xx", frames)),
    plainly("formula='tt' is not a column.*'t'", lambda: OLS.from_formula("y ~ x | tt", frames)),
    plainly("Too few rows", lambda: model(pl.from_pandas(d).lazy().head(0))),
    plainly(
        "t holds numbers in some parts of the data and times in others",
        lambda: model(lambda: [d, d.assign(t=pd.Timestamp(0))]),
    ),
    plainly("numbers in some .* text in", lambda: model(lambda: [d, d.astype({"t": str})])),
    plainly(
        "different time zones",
        lambda: model(lambda: [d.assign(t=pd.to_datetime(d.t, utc=utc)) for utc in (True, False)]),
    ),
    plainly(
        "t has times in several units",
        lambda: model(
            lambda: [d.assign(t=np.datetime64(t)) for t in ("2020-01-01T00:00:00.000000001", FAR)]
        ),
    ),
    case(
        r"'day' holds dates.*I\(day.astype",
        lambda: OLS.from_formula("y ~ I(day.dt.year)", days),
        lambda: OLS.from_formula("y ~ I(day.astype('M8[s]').dt.year)", days),
        same=lambda: OLS.from_formula("y ~ I(t + 2020)", d),
    ),
    case(
        "uses the series z.*to_numpy",
        lambda z=d.z: OLS.from_formula("y ~ z", lambda: [d[["y"]]]),
        lambda z=d.z.to_numpy(): OLS.from_formula("y ~ z", lambda: [d[["y"]]]),  # noqa: B008
        same=lambda: OLS.from_formula("y ~ z", d),
    ),
    case(
        "'absorb' is in some chunks",
        lambda: OLS.from_chunks(lambda: [*chunks()(), *chunks(absorb=g)()]),
        lambda: OLS.from_chunks(chunks(absorb=g)),
    ),
    case(
        "the same columns, in one order",
        lambda: OLS.from_chunks(
            lambda: [{"X": d.x, "y": d.y, "absorb": d[[*o]]} for o in ("gt", "tg")]
        ),
        lambda: OLS.from_chunks(lambda: [{"X": d.x, "y": d.y, "absorb": d[[*"gt"]]}] * 2),
    ),
    case(
        "weights must be the name of one of its columns",
        lambda: model(weights=w),
        lambda: model(weights="w"),
        same=lambda: model(d, weights=w),
    ),
    case(
        "clusters must be the name of one of its columns",
        lambda: jackknife(model(), clusters=g),
        lambda: jackknife(model(), clusters="g"),
        same=lambda: jackknife(model(d), clusters=g),
    ),
    case("The values changed", unseeded_chunks, lambda: OLS.from_chunks(chunks(absorb=g))),
    case(
        "Only OLS and GLM absorb effects",
        lambda: RLM.from_chunks(chunks(absorb=g)),
        lambda: OLS.from_chunks(chunks(absorb=g)),
        lambda: RLM.from_chunks(chunks(X=np.c_[d.x, np.eye(5)[d.t]])),
    ),
)
def test_sources(advice):
    follow(*advice)


def test_a_path(tmp_path):
    d.to_parquet(path := tmp_path / "d.parquet")
    follow("pass pyarrow.dataset.dataset", lambda: model(path), lambda: model(ds.dataset(path)))


@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.parametrize("what", ["changed", "vanished"])
def test_a_file_that_changes(tmp_path, monkeypatch, what, when):
    for k, part in enumerate(frames()):
        part.to_parquet(tmp_path / f"{k}.parquet")
    built = model(ds.dataset(tmp_path))

    def spoil(*_):
        path = tmp_path / "1.parquet"
        d[40:].to_parquet(path) if what == "changed" else path.unlink(missing_ok=True)

    def bad():
        with monkeypatch.context() as patch:
            if when == "before":
                spoil()
            else:
                patch.setattr("jkfast._rows.progress.Progress.advance", spoil)
            return jackknife(built)

    follow(f"1.parquet' has {what}.*Open the dataset", bad, lambda: model(ds.dataset(tmp_path)))


def test_a_lazy_frame_whose_file_is_damaged(tmp_path):
    many = pd.concat([d] * 400, ignore_index=True)[["y", "x", "t"]]
    for k in range(6):
        many.to_parquet(tmp_path / f"{k}.parquet", index=False)
    built = model(pl.scan_parquet(tmp_path))
    many.assign(y=0.0).to_parquet(tmp_path / "3.parquet", index=False)
    # polars may notice by itself, or read the new file whole. It must not lose rows.
    with contextlib.suppress(ValueError, OSError, pl.exceptions.PolarsError):
        assert jackknife(built).n_obs == 6 * len(many)
    assert jackknife(model(pl.scan_parquet(tmp_path))).n_obs == 6 * len(many)


def test_a_first_file_without_a_type(tmp_path):
    text = d.astype({"t": object}).assign(t="t" + d.t.astype(str))
    text[:9].assign(t=np.nan).to_parquet(tmp_path / "0.parquet")
    text.to_parquet(tmp_path / "1.parquet")
    schema = ds.dataset(tmp_path / "1.parquet").schema
    follow(
        "1.parquet'. Open the dataset with schema=",
        lambda: model(ds.dataset(tmp_path)),
        lambda: model(ds.dataset(tmp_path, schema=schema)),
        lambda: model(d),
    )


def test_files_whose_types_do_not_match(tmp_path):
    d[:50].astype({"t": str}).to_parquet(tmp_path / "0.parquet", index=False)
    d[50:].to_parquet(tmp_path / "1.parquet", index=False)
    follow(
        "t has types that do not match.*int64 in .*1.parquet.*its function to_batches",
        lambda: model(ds.dataset(tmp_path)),
        lambda: model(ds.dataset(tmp_path).to_batches),
        lambda: model(d),
    )


def test_a_filter_on_files_of_different_widths(tmp_path):
    d[:50].astype({"x": "f4"}).to_parquet(tmp_path / "0.parquet", index=False)
    d[50:].to_parquet(tmp_path / "1.parquet", index=False)
    schema = ds.dataset(tmp_path / "1.parquet").schema
    follow(
        "x needs the type double.*schema=",
        lambda: model(ds.dataset(tmp_path).filter(ds.field("g") >= 0)),
        lambda: model(ds.dataset(tmp_path, schema=schema).filter(ds.field("g") >= 0)),
        lambda: model(d),
    )
