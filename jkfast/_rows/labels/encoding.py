"""Labels of any type as integer keys in the same order, and rows grouped by such keys."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from jkfast._kernels.units import grouping
from jkfast._rows.chunk import whole
from jkfast._rows.field import (
    is_arrow_table,
    is_frame,
    is_missing,
    is_wide_integer,
    library,
    with_mask,
)
from jkfast._rows.labels.damage import warn_of_damaged_labels
from jkfast._rows.store import Store
from jkfast._types import AnyArray, BoolArray, Data, FloatArray, IntArray


@dataclass(eq=False)
class Labels:
    """`keys` index `distinct`, or are the labels themselves if that is None."""

    keys: AnyArray
    distinct: AnyArray | None = None
    missing: BoolArray | None = None
    categories: AnyArray | None = None  # every level in its order, if the column declares them

    def __len__(self) -> int:
        return len(self.keys)

    def __bool__(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.keys.shape

    def masked(self, mask: BoolArray) -> "Labels":
        return replace(self, missing=mask if self.missing is None else mask | self.missing)

    def at(self, rows: IntArray) -> AnyArray:
        if self.distinct is None or not len(self.distinct):
            return self.keys[rows]
        return self.distinct[self.keys[rows]]


def as_column(argument: str, value: Data) -> Data:
    """A series or an array with one label a row."""
    if isinstance(value, Labels):
        return value
    if is_frame(value) and value.shape[1] == 1:
        return value.iloc[:, 0] if library(value) == "pandas" else value.to_series()
    if is_arrow_table(value) and value.num_columns == 1:
        value = value.column(0)
    if hasattr(getattr(value, "type", None), "fields") and hasattr(value, "null_count"):
        value = [row and tuple(row.values()) for row in value.to_pylist()]  # Arrow's struct
    if isinstance(value, list | tuple):
        # NumPy would make 1 and "1" the same label, and tuples into rows.
        return np.fromiter(value, dtype=object, count=len(value))
    if library(value) not in ("pandas", "polars"):
        value = with_mask(value)
    shape = value.shape
    if len(shape) == 2 and shape[1] == 1:
        return value[:, 0]
    if len(shape) != 1:
        raise ValueError(
            f"{argument} must hold one label a row, but has shape {shape}. For combinations of "
            "several columns, pass a list of tuples."
        )
    return value


def encode(argument: str, column: Data) -> Labels:
    labels = _encoded(argument, column)
    if labels.distinct is not None:
        warn_of_damaged_labels(argument, labels.distinct)
    return labels


def _encoded(argument: str, column: Data) -> Labels:
    if isinstance(column, Labels):
        if column.distinct is not None:
            return column
        labels = _encoded(argument, column.keys)
        return labels if column.missing is None else labels.masked(column.missing)
    if library(column) == "pandas" and not isinstance(column.dtype, np.dtype):
        return _from_pandas(argument, column)
    if library(column) == "polars":
        return _from_polars(argument, column)
    if isinstance(column, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(column)
        mask = np.array([any(row) for row in mask.tolist()]) if mask.dtype.names else mask
        return _encoded(argument, column.data).masked(mask)
    array = column if isinstance(column, np.ndarray) else column.to_numpy()
    kind = array.dtype.kind
    if kind in "iu" and array.dtype.itemsize < 8 + (kind == "i"):
        return Labels(array if array.dtype in (np.int32, np.int64) else array.astype(np.int64))
    if kind == "f" and array.dtype.itemsize <= 8:
        # Adding zero makes -0.0 and 0.0 one label.
        return _by_bits((array.astype(np.float64) + 0.0).view(np.int64), array, np.isnan(array))
    if kind in "bumM":
        return _by_bits(array.astype(np.int64), array, np.isnat(array) if kind in "mM" else None)
    if kind in "SU" and array.nbytes:
        # Only the distinct texts become Python's strings.
        text = np.ascontiguousarray(array).view(np.uint8).reshape(len(array), -1)
        codes, firsts = grouping.first_appearances(grouping.text_keys(text))
        if grouping.rows_agree(text, codes, text[firsts]):
            distinct = _by_hash(argument, array[firsts].tolist())
            return Labels(distinct.keys.astype(np.intc)[codes], distinct.distinct)
    return _by_hash(argument, array.tolist())


def _from_pandas(argument: str, column: Data) -> Labels:
    import pandas

    values: Any = getattr(column, "array", column)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return _encoded(argument, with_mask(values.__arrow_array__()))
    categories = getattr(column.dtype, "categories", None)
    if (
        categories is not None
        and 0 < len(categories) <= len(values)
        and categories.dtype.kind != "f"
    ):
        codes, found = values.codes.astype(np.int32), categories
    else:
        codes, found = pandas.factorize(values, sort=True)
    distinct = np.asarray(found)
    missing = codes < 0
    if distinct.dtype.kind in "fO":
        # Arrow tells NaN from null, and a category may be a tuple that holds either.
        incomplete = np.array([*map(_is_incomplete, distinct.tolist()), False])
        missing |= incomplete.any() and incomplete[codes]
    return Labels(codes, distinct, missing, None if categories is None else np.asarray(categories))


def _from_polars(argument: str, column: Data) -> Labels:
    import polars

    if column.dtype == polars.Struct:
        return _by_hash(argument, column.struct.unnest().rows())
    if column.dtype == polars.Enum:
        categories = column.dtype.categories.to_numpy()
        codes = column.to_physical().fill_null(0)
        keys = codes.to_numpy().astype(np.int64)
        return Labels(keys, categories, column.is_null().to_numpy(), categories)
    if is_wide_integer(column):
        return _by_hash(argument, column.to_list())
    if 0 < column.null_count() < len(column):
        # With nulls, integers would become floats and lose their last digits.
        filled = column.fill_null(strategy="forward").fill_null(strategy="backward")
        return _encoded(argument, filled).masked(column.is_null().to_numpy())
    return _encoded(argument, column.to_numpy())


def _is_incomplete(label: object) -> bool:
    """Whether a label is missing, or is a tuple with a part that is."""
    return any(map(_is_incomplete, label)) if isinstance(label, tuple) else is_missing(label)


def _by_bits(bits: AnyArray, values: AnyArray, missing: BoolArray | None) -> Labels:
    codes, firsts = grouping.first_appearances(bits)
    order = np.argsort(values[firsts])
    return Labels(_inverse(order)[codes], values[firsts[order]], missing)


def _by_hash(argument: str, values: list[Any]) -> Labels:
    try:
        seen = list(dict.fromkeys(values))
    except TypeError as error:
        raise TypeError(f"{argument} holds a label that is not hashable: {error}.") from error
    distinct = [label for label in seen if not _is_incomplete(label)]
    # Labels of mixed types stay in the order they appear.
    with contextlib.suppress(TypeError):
        distinct = sorted(distinct)
    codes = {label: code for code, label in enumerate(distinct)}
    keys = np.fromiter(map(codes.get, values, repeat(-1)), np.int64, len(values))
    return Labels(keys, as_array(distinct), keys < 0)


def as_array(labels: list[Any]) -> AnyArray:
    """Numbers of one type as a numeric array; anything else as objects."""
    objects = np.fromiter(labels, dtype=object, count=len(labels))
    types = set(map(type, labels))
    if len(types) == 1 and issubclass(types.pop(), int | float | np.number):
        numbers = np.array(labels)
        return numbers if numbers.tolist() == labels else objects
    return objects


def as_tuples(*columns: AnyArray) -> AnyArray:
    plain = (list(labels) if labels.dtype.kind in "mM" else labels.tolist() for labels in columns)
    return np.fromiter(zip(*plain, strict=True), dtype=object, count=len(columns[0]))


def _inverse(order: IntArray) -> IntArray:
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def dense(keys: AnyArray) -> AnyArray:
    """Keys in the same order that count up from zero."""
    return _by_bits(keys.astype(np.int64, copy=False), keys, None).keys


def group(keys: AnyArray) -> tuple[IntArray | None, IntArray]:
    """The stable order that sorts some keys, or None if they are sorted; and its runs' bounds."""
    keys = np.require(keys, requirements="A")
    low, high, ascending = grouping.key_range(keys)
    if ascending:
        return None, np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
    if high - low > 4 * len(keys) + 1024:
        return group(dense(keys))
    order, ends = grouping.counting_sort(keys, low, high - low + 1)
    return order, np.concatenate([[0], ends[np.flatnonzero(np.diff(ends, prepend=0))]])


def spans(starts: IntArray, stops: IntArray) -> IntArray:
    """The ranges from each start to its stop, one after another."""
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)


class Membership(NamedTuple):
    """The rows of a table that belong to some unit, or None for all, and their labels.

    `copies` has the observations that each of the table's rows gives its unit, and `present`
    marks the rows that are in the domain. Each is None if it would be all ones.
    """

    rows: IntArray | None
    labels: dict[str, Labels]
    copies: FloatArray | None
    present: BoolArray | None


def members(
    table: Store, encoded: Mapping[str, Labels], counts: FloatArray | None, surveyed: bool
) -> Membership:
    """A row that is absent needs no label. In a survey, one that has its labels stays in its unit.

    `counts` has each row's observations, or is None if each row is one.
    """
    present = None if counts is None or counts.all() else counts != 0
    if surveyed and present is not None:
        counts = whole(table).sampled()
    for argument, labels in encoded.items():
        if labels.missing is not None and labels.missing.any():
            needed = labels.missing if present is None else labels.missing & present
            if needed.any():
                raise ValueError(
                    f"{argument} has a missing label at "
                    f"{table.describe_row(table.offset + int(needed.argmax()))}. "
                    "Give the row a label, or drop it."
                )
            assert counts is not None
            counts = np.where(labels.missing, 0, counts)
    rows = None if counts is None or counts.all() else np.flatnonzero(counts)
    chosen = slice(None) if rows is None else rows
    kept = {name: replace(x, keys=x.keys[chosen], missing=None) for name, x in encoded.items()}
    return Membership(rows, kept, counts, present)


def sort_rows(
    clusters: Labels | None, strata: Labels | None
) -> tuple[IntArray | None, IntArray | None, IntArray | None]:
    """The order of the rows, the clusters' bounds in it, and each stratum's first unit."""
    if clusters is None:
        order, firsts = (None, None) if strata is None else group(strata.keys)
        return order, None, firsts
    if strata is None:
        return *group(clusters.keys), None
    outer, inner = dense(strata.keys), dense(clusters.keys)
    order, bounds = group(outer * (int(inner.max()) + 1) + inner)
    return order, bounds, group(outer[bounds[:-1] if order is None else order[bounds[:-1]]])[1]
