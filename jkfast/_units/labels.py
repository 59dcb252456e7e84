"""Labels of any type as integer keys in the same order, and rows grouped by such keys."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._kernels import grouping
from jkfast._rows.field import is_frame, is_missing, library
from jkfast._rows.table import Table
from jkfast._types import AnyArray, BoolArray, Data, IntArray


@dataclass(eq=False)
class Labels:
    """`keys` index `distinct`, or are the labels themselves if that is None."""

    keys: AnyArray
    distinct: AnyArray | None = None
    missing: BoolArray | None = None

    def masked(self, mask: BoolArray) -> "Labels":
        return Labels(
            self.keys, self.distinct, mask if self.missing is None else mask | self.missing
        )

    def at(self, rows: IntArray) -> AnyArray:
        return self.keys[rows] if self.distinct is None else self.distinct[self.keys[rows]]


def as_column(argument: str, value: Data) -> Data:
    """A series or an array with one label a row."""
    if is_frame(value) and value.shape[1] == 1:
        return value.iloc[:, 0] if library(value) == "pandas" else value.to_series()
    if isinstance(value, list | tuple):
        # NumPy would make 1 and "1" the same label, and tuples into rows.
        return np.fromiter(value, dtype=object, count=len(value))
    if library(value) not in ("pandas", "polars") and not isinstance(value, np.ma.MaskedArray):
        value = np.asarray(value)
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
    if library(column) == "pandas" and not isinstance(column.dtype, np.dtype):
        import pandas

        # Categories keep their own order, and those that are unused never appear.
        codes, distinct = pandas.factorize(column, sort=True)
        return Labels(codes, np.asarray(distinct), codes < 0)
    if library(column) == "polars" and 0 < column.null_count() < len(column):
        # With nulls, integers would become floats and lose their last digits.
        filled = column.fill_null(strategy="forward").fill_null(strategy="backward")
        return encode(argument, filled).masked(column.is_null().to_numpy())
    if isinstance(column, np.ma.MaskedArray):
        return encode(argument, column.data).masked(np.ma.getmaskarray(column))
    array = column if isinstance(column, np.ndarray) else column.to_numpy()
    kind = array.dtype.kind
    if kind in "iu" and array.dtype.itemsize < 8 + (kind == "i"):
        return Labels(array if array.dtype in (np.int32, np.int64) else array.astype(np.int64))
    if kind == "f" and array.dtype.itemsize <= 8:
        # Adding zero makes -0.0 and 0.0 one label.
        return _by_bits((array.astype(np.float64) + 0.0).view(np.int64), array, np.isnan(array))
    if kind in "bumM":
        return _by_bits(array.astype(np.int64), array, np.isnat(array) if kind in "mM" else None)
    return _by_hash(argument, array.tolist())


def _by_bits(bits: AnyArray, values: AnyArray, missing: BoolArray | None) -> Labels:
    codes, firsts = grouping.first_appearances(bits)
    order = np.argsort(values[firsts])
    return Labels(_inverse(order)[codes], values[firsts[order]], missing)


def _by_hash(argument: str, values: list[Any]) -> Labels:
    try:
        seen = list(dict.fromkeys(values))
    except TypeError as error:
        raise TypeError(f"{argument} holds a label that is not hashable: {error}.") from error
    distinct = [label for label in seen if not is_missing(label)]
    # Labels of mixed types stay in the order they appear.
    with contextlib.suppress(TypeError):
        distinct = sorted(distinct)
    codes = {label: code for code, label in enumerate(distinct)}
    keys = np.array([codes.get(label, -1) for label in values], dtype=np.int64)
    return Labels(keys, as_array(distinct), keys < 0)


def as_array(labels: list[Any]) -> AnyArray:
    """Numbers of one type as a numeric array; anything else as objects."""
    objects = np.fromiter(labels, dtype=object, count=len(labels))
    types = set(map(type, labels))
    if len(types) == 1 and issubclass(types.pop(), int | float | np.number):
        numbers = np.array(labels)
        return numbers if numbers.tolist() == labels else objects
    return objects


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
    low, high, ascending = grouping.survey(keys)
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


def read_labels(argument: str, column: Data, table: Table, present: IntArray | None) -> Labels:
    """The labels of the rows that are present. A row that is absent needs none."""
    labels = encode(argument, column)
    rows = slice(None) if present is None else present
    if labels.missing is not None and labels.missing[rows].any():
        row = np.arange(table.size)[rows][labels.missing[rows].argmax()]
        raise ValueError(
            f"{argument} has a missing label at {table.describe_row(table.offset + int(row))}. "
            "Give the row a label, or drop it."
        )
    return Labels(labels.keys[rows], labels.distinct)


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
