"""Rows in Dask collections. Kernels run where the partitions are, and their sums add in a tree."""

import contextvars
import copy
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from jkfast._checks import require
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import Column, read_fields
from jkfast._rows.field import library
from jkfast._rows.runner import Runner, add
from jkfast._rows.sources.dask_parts import computed, in_memory, partition, rows_between
from jkfast._rows.sources.pieces import (
    HEAD_ROWS,
    SAMPLE_NUMBERS,
    Pieces,
    excerpt,
    from_excerpts,
    scattered_rows,
)
from jkfast._rows.table import Table
from jkfast._types import AnyArray, Data, IntArray

T = TypeVar("T")

FAN_IN = 8
INLINE = Runner(1, False)  # the scheduler owns the threads

_shipping = contextvars.ContextVar("shipping", default=False)


class _Shipped:
    """A task on its way to a worker. It refers to the rows, but must not carry their graph."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        token = _shipping.set(True)
        try:
            return _unship, (require("cloudpickle", "dask", "Dask").dumps(self.task),)
        finally:
            _shipping.reset(token)


def _unship(data: bytes) -> _Shipped:
    return _Shipped(pickle.loads(data))


def _apply(shipped: _Shipped, offset: int, *parts: Data) -> Any:
    return shipped.task(offset, *parts)


def _add_all(*accumulators: Any) -> Any:
    return reduce(add, accumulators)


class DaskRows(Pieces):
    """Every argument is cut where the first Dask collection is."""

    size: int

    def __init__(self, columns: Mapping[str, Column], omit: bool, groups: int) -> None:
        self.columns = {name: column._replace(value=None) for name, column in columns.items()}
        self.omit = omit
        self.groups = groups
        self.extras: list[str] = []
        self.values = {name: column.value for name, column in columns.items()}
        self.fields = read_fields(columns, {k: _empty_like(v) for k, v in self.values.items()})
        self._cut(self.values)

    def _cut(self, values: Mapping[str, Data]) -> None:
        arguments = {k: self.columns[k].argument if k in self.columns else k for k in values}
        inputs = partition(values, arguments)
        leader = next(name for name, value in values.items() if library(value) == "dask")
        edges = inputs[leader].edges
        self.size = inputs[leader].edges[-1]
        if not self.size:
            raise ValueError(f"Too few rows: {arguments[leader]} has none.")
        for name, given in inputs.items():
            if given.edges[-1] != self.size:
                raise ValueError(
                    f"{arguments[name]} has {given.edges[-1]:,} rows but {arguments[leader]} has "
                    f"{self.size:,}. Give both the same length."
                )
        self.offsets = [a for a, b in pairwise(edges) if a < b]
        self.parts = [given.recut(edges) for given in inputs.values()]
        self.has_shuffle = any(given.has_shuffle for given in inputs.values())
        self.samples: dict[int, Table] = {}

    @property
    def head(self) -> Table:
        if 0 not in self.samples:
            self.samples[0] = self._excerpts(lambda table: slice(0, min(table.size, HEAD_ROWS)), 1)
        return self.samples[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | (
            {"parts": [], "samples": {}, "values": {}} if _shipping.get() else {}
        )

    def attach(self, extras: Mapping[str, Data]) -> "DaskRows":
        for argument, value in extras.items():
            if isinstance(value, str):
                raise TypeError(
                    f"{argument}={value!r} names a column. Pass the Dask series itself."
                )
        fresh = copy.copy(self)
        if extras:
            # The model's own arguments are cut again, to come from one evaluation with these.
            fresh.extras = list(extras)
            fresh._cut({**self.values, **extras})
        return fresh

    def sample(self, count: int) -> Chunk:
        if count <= HEAD_ROWS and self.head.size >= min(count, self.size):
            return self.head.sample(count)
        gap = max(self.size // min(count, SAMPLE_NUMBERS // self.width), 1)
        if gap not in self.samples:
            self.samples[gap] = self._excerpts(
                lambda t: scattered_rows(t.offset, t.size, gap), None
            )
        return self.samples[gap].sample(count)

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        return self.reduce_tables(lambda table: table.reduce(task, INLINE, width), run)

    def reduce_tables(self, task: Callable[[Table], T], run: Runner) -> T:
        from dask import delayed

        level = self._map(task)
        while len(level) > 1:
            level = [
                delayed(_add_all)(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)
            ]
        total: T = level[0].compute()
        return total

    def tables(self) -> Iterator[Table]:
        import dask

        # Each partition that was computed by itself would repeat the whole of a shuffle.
        tables = self._map(lambda table: table)
        return computed(dask.persist(*tables) if self.has_shuffle else tables)

    def concatenate(self, task: Callable[[Table], AnyArray], run: Runner, like: AnyArray) -> Any:
        array = require("dask.array", "dask", "Dask")
        complete = len(like) == self.size and "freq_weights" not in self.fields
        sizes = (
            np.diff([*self.offsets, self.size]).tolist()
            if complete
            else [np.nan] * len(self.offsets)
        )
        blocks = [
            array.from_delayed(block, (size, *like.shape[1:]), like.dtype)
            for block, size in zip(self._map(task), sizes, strict=True)
        ]
        return array.concatenate(blocks)

    def regroup(self, keys: Callable[[Table], IntArray]) -> "DaskRows":
        frames = require("dask.dataframe", "dask", "Shuffling by cluster")
        import pandas

        def as_frame(table: Table) -> Any:
            frame = pandas.DataFrame(excerpt(table, slice(0, table.size))).add_prefix("column")
            key, unit = keys(table)
            return frame.assign(key=key, unit=unit)

        width = self.width + 1
        meta = pandas.DataFrame(np.empty((0, width))).add_prefix("column")
        meta = meta.assign(key=np.empty(0, np.intp), unit=np.empty(0, np.intp))
        shuffled = frames.from_delayed(self._map(as_frame), meta=meta).shuffle(on="key")
        fresh = copy.copy(self)
        fresh.parts = [shuffled.to_delayed()]
        fresh.shuffled = True
        fresh.offsets = [0] * len(fresh.parts[0])
        return fresh

    def _table(self, offset: int, parts: Sequence[Data]) -> Table:
        if self.shuffled:
            # A shuffle delivers rows in any order; sums must be made in one.
            frame = parts[0].sort_values(f"column{self.width}")
            table = from_excerpts(Table(self.fields, self.omit), [frame.iloc[:, :-2].to_numpy()])
            table.extras = {"unit": frame["unit"].to_numpy()}
            return table
        values = dict(zip([*self.columns, *self.extras], parts, strict=True))
        table = Table(read_fields(self.columns, values), self.omit, offset)
        table.extras = {name: values[name] for name in self.extras}
        return table

    def _map(self, task: Callable[[Table], Any], count: int | None = None) -> list[Any]:
        from dask import delayed

        shipped = delayed(_Shipped(lambda at, *parts: task(self._table(at, parts))), traverse=False)
        partitions = list(zip(self.offsets, *self.parts, strict=True))[:count]
        return [delayed(_apply)(shipped, *partition) for partition in partitions]

    def _excerpts(self, rows: Callable[[Table], slice | IntArray], count: int | None) -> Table:
        from dask import compute

        parts = compute(*self._map(lambda table: excerpt(table, rows(table)), count))
        return from_excerpts(Table(self.fields, self.omit), parts)


def _empty_like(value: Data) -> Data:
    """No rows, but the value's columns and types."""
    if library(value) != "dask":
        return rows_between(in_memory(value), 0, 0)
    if hasattr(value, "chunks"):
        return np.empty((0, *value.shape[1:])[: value.ndim], value.dtype)
    return value._meta
