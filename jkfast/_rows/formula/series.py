"""A column of any frame as a pandas series, in a type that is safe to compute with."""

import re
from typing import Any

import numpy as np
import pandas

from jkfast._errors import show
from jkfast._rows.field import is_missing, is_wide_integer, library, reads_as_number, with_mask
from jkfast._rows.store import has_places, row_number
from jkfast._types import Data, FloatArray

# The name of the categories of a column that is text to the user, and is only stored as codes.
TEXT = "jkfast's text"

# A number as other conventions write it: 1.234,5 or 1,234.5 or 12 % or $3.
_WRITTEN_NUMBER = re.compile(r"[-+−$€£\s]*\d[\d.,'\s]*%?")


def to_pandas(series: Data, index: Any, as_labels: bool = False) -> Any:
    """Both libraries go the same way, so that booleans and categories are coded alike.

    `as_labels` says that distinct values must stay distinct, even if no array type holds them.
    """
    if library(series) == "pandas":
        arrow = getattr(series.dtype, "pyarrow_dtype", None)
        if hasattr(arrow, "index_type"):
            coded = np.ma.asarray(with_mask(series.array.__arrow_array__()))
            levels = pandas.Series(coded.data, index).astype("category")
            return levels.mask(np.ma.getmaskarray(coded))
        if not (str(arrow).startswith("decimal") or _holds_decimals(series)):
            return series
        floats = series.to_numpy(np.float64, na_value=np.nan)
        return pandas.Series(
            _keeping_ids(floats, series, as_labels), series.index, name=series.name
        )
    import polars

    if series.dtype == polars.Struct:
        rows = (None if None in row else row for row in series.struct.unnest().rows())
        values = np.fromiter(rows, dtype=object, count=len(series))
    elif series.dtype == polars.Enum:
        values = pandas.Categorical(series.to_numpy(), series.dtype.categories.to_list())
    elif series.dtype == polars.Boolean and series.null_count():
        values = pandas.array(series.to_numpy(), dtype="boolean")
    elif is_wide_integer(series) and not series.cast(polars.Int64, strict=False).null_count():
        values = series.cast(polars.Int64).to_numpy()
    elif (
        series.dtype.is_decimal()
        or is_wide_integer(series)
        or (series.dtype.is_integer() and series.null_count())
    ):
        values = _keeping_ids(series.cast(polars.Float64).to_numpy(), series, as_labels)
    else:
        values = series.to_numpy()
    return pandas.Series(values, index, copy=False)


def _holds_decimals(series: Any) -> bool:
    return bool(series.dtype == object and pandas.api.types.infer_dtype(series) == "decimal")


def _holds_dates(series: Any) -> bool:
    """Whether it has Python's dates, which is how Arrow's days come to pandas."""
    categories = getattr(series.dtype, "categories", None)
    values = categories if categories is not None and categories.name == TEXT else series
    return bool(values.dtype == object and pandas.api.types.infer_dtype(values) == "date")


def _keeping_ids(floats: FloatArray, series: Data, as_labels: bool) -> Any:
    """A column's values as these floats, unless those would lose the last digits of an id."""
    is_large = bool((abs(floats) >= 2**53).any())
    if not (is_large or (as_labels and (floats % 1 > 0).any())):
        return floats
    values = [None if is_missing(value) else value for value in series.to_list()]
    known = {value for value in values if value is not None}
    if is_large and all(value == int(value) for value in known if abs(value) < np.inf):
        for dtype, low, high in (("Int64", -(2**63), 2**63), ("UInt64", 0, 2**64)):
            if low <= min(known) and max(known) < high:
                return pandas.array([v if v is None else int(v) for v in values], dtype)
    merges = as_labels and len(known) > len(np.unique(floats[~np.isnan(floats)]))
    return np.array(values, dtype=object) if merges else floats


def _kind(value: Any) -> str:
    if isinstance(value, bool | int):
        return "b" if isinstance(value, bool) else "i"
    return "O" if isinstance(value, type) else getattr(getattr(value, "dtype", None), "kind", "O")


def is_logical(value: Any) -> bool:
    return _kind(value) == "b"


def is_whole(value: Any) -> bool:
    return _kind(value) in "iu"


def is_hash(value: Any) -> bool:
    """Whether these are integers too large for a signed type."""
    return _kind(value) == "u" and value.dtype.itemsize == 8 and bool((value >= 2**63).any())


def widened(value: Any, booleans: bool) -> Any:
    """Numbers in 64 bits with a sign; and if asked, booleans as such numbers too."""
    kind = _kind(value)
    if kind not in ("biuf" if booleans else "iuf") or not hasattr(value, "astype"):
        return value
    if isinstance(value.dtype, np.dtype):
        wide = np.dtype(np.float64 if kind == "f" or is_hash(value) else np.int64)
        return value if value.dtype == wide else value.astype(wide)
    # NumPy's functions understand NaN better than NA, but whole numbers must stay whole.
    if kind in "bf" or is_hash(value):
        return value.astype("Float64").astype(np.float64)
    return value.astype("Int64" if value.isna().any() else np.int64)


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def refuse_numbers_as_text(name: str, column: Any) -> None:
    if column.dtype.kind in "mM" or _holds_dates(column):
        raise TypeError(
            f"Column {name!r} holds dates or durations. Convert it to numbers, as with "
            f"I({quoted(name)}.astype('M8[s]').dt.year), or write C({quoted(name)}) for a dummy "
            "for each value."
        )
    categories = getattr(column.dtype, "categories", None)
    if column.dtype.kind not in "OU" or (categories is not None and categories.name != TEXT):
        return
    values = column.dropna().unique().tolist()
    numeric = [
        reads_as_number(value) or _WRITTEN_NUMBER.fullmatch(value) is not None
        if isinstance(value, str)
        else not isinstance(value, bool | tuple)
        for value in values
    ]
    if not values or 2 * sum(numeric) <= len(values):
        return
    odd = next((v for v in values if isinstance(v, str) and not reads_as_number(v)), values[0])
    row = int(np.flatnonzero((column == odd).to_numpy(dtype=bool, na_value=False))[0])
    row = row_number(column.index, row)
    raise TypeError(
        f"Column {name!r} looks numeric but is not stored as numbers: the first such value is "
        f"{show(odd)}, at row {row}. Convert it, for example with na_values= or decimal= when "
        f"reading the file. If its values are meant as categories, write C({quoted(name)})."
    )


def keeps_its_values(frame: Data) -> bool:
    """Whether a write to the frame leaves alone the columns that were taken from it before."""
    return (
        library(frame) == "polars"
        or has_places(frame.index)
        or int(pandas.__version__.partition(".")[0]) >= 3
    )
