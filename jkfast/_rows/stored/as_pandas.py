"""A frame that is not in memory as a pandas frame whose columns lie in scratch files."""

import importlib.util
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas

from jkfast._rows.field import library
from jkfast._rows.formula.series import TEXT, to_pandas
from jkfast._rows.labels.encoding import Labels
from jkfast._rows.runner import Runner
from jkfast._rows.store import PLACES
from jkfast._rows.stored.frames import columns_of
from jkfast._rows.stored.lazy import LazyFrame
from jkfast._rows.stored.spill import Order, spill
from jkfast._types import Data

MOST_ROWS = 2**18
# The order of a larger dictionary's levels is not worth comparing from batch to batch.
MOST_DECLARED = 2**16


def stored_frame(
    source: LazyFrame,
    names: Sequence[str],
    computed: Collection[str],
    order: Order | None,
    run: Runner,
) -> Data:
    """Text becomes categories, but for the `computed` columns, which an expression works on.

    The index has each row's position in the source.
    """
    dtypes: dict[str, Any] = {}  # those that say more than the stored values do
    wanted = set(names)

    def chunks() -> Iterator[dict[str, Data]]:
        for frame in source.frames(names):
            columns = {name: get() for name, get in columns_of(frame).items() if name in wanted}
            size = len(frame)
            # A large frame is taken in parts, and let go of before the next one is made.
            for rows in (slice(start, start + MOST_ROWS) for start in range(0, size, MOST_ROWS)):
                yield {n: _storable(n, _cut(columns[n], rows), dtypes) for n in names}
            del frame, columns
        if arrow := sys.modules.get("pyarrow"):
            arrow.default_memory_pool().release_unused()

    columns, size, places = spill(chunks(), source.count(), order, run, source.is_lasting)
    index = pandas.RangeIndex(size) if places is None else pandas.Index(places, copy=False)
    index.name = PLACES
    restored = {
        name: _restored(column, dtypes.get(name), name in computed, index)
        for name, column in columns.items()
    }
    return pandas.DataFrame(restored, index, copy=False)


def _cut(column: Data, rows: slice) -> Data:
    return (column.iloc if library(column) == "pandas" else column)[rows]


def _storable(name: str, column: Data, dtypes: dict[str, Any]) -> Data:
    if library(column) == "polars":
        is_text = str(column.dtype).startswith(("String", "Categorical"))
        if is_text and importlib.util.find_spec("pyarrow"):
            column = column.cast(str).to_arrow()
    elif library(column) != "pandas" and hasattr(column, "combine_chunks"):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not library(column):
        if hasattr(column.type, "index_type"):
            dtypes[name] = pandas.CategoricalDtype(ordered=column.type.ordered)
        column = _from_arrow(column)
        if library(column) != "pandas":
            return column
    if hasattr(column, "columns"):
        raise ValueError(f"frame has several columns named {name!r}. Rename all but one.")
    series = to_pandas(column, None, True)
    dtype = series.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        dtypes[name] = dtype
    elif dtype.kind == "M":
        dates = pandas.DatetimeIndex(series)
        if not dates.isna().all():
            zones = (
                getattr(own, "tz", None) for own in (dtypes.setdefault(name, dates.dtype), dates)
            )
            if len(set(map(str, zones))) > 1:
                raise TypeError(f"{name} has different time zones in some parts. Give it one.")
        return (dates.tz_convert(None) if dates.tz else dates).to_numpy()
    elif isinstance(dtype, np.dtype):
        return series.to_numpy()
    elif dtype.kind in "biuf":
        values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return np.ma.MaskedArray(values, series.isna().to_numpy())
    return series


def _from_arrow(column: Any) -> Data:
    """Numbers without a copy, and text without a Python string for each row."""
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type) and column.dictionary.null_count:
        # A null among the levels is a missing value, and no level.
        column = column.dictionary_decode()
    kind = column.type
    gaps = column.is_null().to_numpy(zero_copy_only=False) if column.null_count else None
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        if gaps is None:
            return column.to_numpy(zero_copy_only=False)
        filled = column.fill_null(pyarrow.scalar(0).cast(kind))
        return np.ma.MaskedArray(filled.to_numpy(zero_copy_only=False), gaps)
    declared = None
    if types.is_dictionary(kind):
        if len(column.dictionary) <= MOST_DECLARED:
            declared = column.dictionary.to_numpy(zero_copy_only=False)
        else:
            column = column.cast(kind.value_type)
    elif "string" not in str(kind):
        return column.to_pandas()
    coded = column.cast(pyarrow.large_string()) if str(kind) == "string_view" else column
    coded = coded if types.is_dictionary(coded.type) else coded.dictionary_encode()
    keys = coded.indices.fill_null(0).to_numpy()
    return Labels(keys, coded.dictionary.to_numpy(zero_copy_only=False), gaps, declared)


def _restored(column: Labels, dtype: Any, is_computed: bool, index: Any) -> Any:
    values: Any = column.keys
    gaps = column.missing
    if column.distinct is not None:
        if gaps is not None:
            values[gaps] = -1
        if isinstance(dtype, pandas.CategoricalDtype):
            values = pandas.Categorical.from_codes(values, column.distinct)
            # If the parts do not agree on an order, there is none to compare by.
            if column.categories is not None:
                values = values.set_categories(column.categories, dtype.ordered)
        elif is_computed:
            labels = np.append(column.distinct.astype(object), [None])[values]
            return pandas.Series(labels, index, dtype=_as_in_memory(column.distinct), copy=False)
        else:
            values = pandas.Categorical.from_codes(values, pandas.Index(column.distinct, name=TEXT))
    elif gaps is not None and values.dtype.kind in "biu":
        arrays = pandas.arrays
        values = (arrays.BooleanArray if values.dtype == bool else arrays.IntegerArray)(
            values, gaps
        )
    elif gaps is not None:
        values[gaps] = np.nan if values.dtype.kind == "f" else "NaT"
    series = pandas.Series(values, index, copy=False)
    zone = getattr(dtype, "tz", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _as_in_memory(distinct: Data) -> Any:
    """The type that pandas gives such labels. Its own storage for text would not be in a file."""
    is_text = isinstance(pandas.Series(distinct).dtype, pandas.StringDtype)
    return pandas.StringDtype("python", np.nan) if is_text else object
