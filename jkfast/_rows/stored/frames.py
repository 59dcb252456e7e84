"""Frames that are not in memory, each as a sequence of frames that are."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem

from jkfast._errors import listing
from jkfast._rows.field import is_arrow_table, is_frame, library
from jkfast._rows.origin import by_name, index_level, index_levels
from jkfast._rows.sources.dask_parts import computed, delayed_parts
from jkfast._rows.stored.lazy import BATCH_ROWS, LazyFrame
from jkfast._types import Data

_END = "jkfast's end"


def as_lazy(frame: Data) -> LazyFrame | None:
    """None if it is not one of the sources."""
    if library(frame) == "polars" and hasattr(frame, "collect"):
        return _Polars(frame)
    if library(frame) == "dask" and hasattr(frame, "columns"):
        return _Dask(frame)
    if type(frame).__module__.startswith("pyarrow") and hasattr(frame, "get_fragments"):
        from jkfast._rows.stored.datasets import ArrowDataset

        return ArrowDataset(frame)
    return _Function(frame) if callable(frame) and not isinstance(frame, type) else None


def columns_of(frame: Data) -> Mapping[str, Callable[[], Data]]:
    """A function that gives each column, by its name. The levels of a pandas index count too."""
    if is_arrow_table(frame):
        return {name: partial(frame.column, name) for name in frame.column_names}
    levels = {name: partial(index_level, frame, name) for name in index_levels(frame)}
    return levels | {name: partial(getitem, frame, key) for name, key in by_name(frame).items()}


class _Polars(LazyFrame):
    def __init__(self, frame: Data) -> None:
        if not hasattr(frame, "collect_batches"):
            raise TypeError("A LazyFrame needs polars 1.34 or later. Upgrade it, or .collect().")
        self.given = frame
        self.names = frame.collect_schema().names()

    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        import polars

        # A plain name that starts with ^ and ends with $ would be taken for a pattern.
        chosen = self.given.select(polars.nth([self.names.index(name) for name in names]))
        # When a file is damaged, polars can end its batches early and raise nothing. So a last row
        # is added, which only a complete reading brings.
        parts = [
            chosen.with_columns(polars.lit(False).alias(_END)),
            polars.LazyFrame({_END: [True]}),
        ]
        is_complete = False
        for batch in polars.concat(parts, how="diagonal").collect_batches(chunk_size=BATCH_ROWS):
            is_complete = bool(len(batch) and batch[_END][-1]) or (is_complete and not len(batch))
            yield batch[:-1] if is_complete else batch
        if not is_complete:
            raise ValueError(
                "polars stopped before the end of the LazyFrame, as it does when a file has "
                "changed since it was scanned. Scan the files and build the model again."
            )


class _Dask(LazyFrame):
    def __init__(self, frame: Data) -> None:
        self.given = frame
        self.names = list(columns_of(frame._meta))

    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        import dask

        keys = by_name(self.given)
        parts, shuffles, _ = delayed_parts(self.given[[keys[n] for n in names if n in keys]])
        # Each partition that was computed by itself would repeat the whole shuffle.
        return computed(dask.persist(*parts, optimize_graph=False) if shuffles else parts)


class _Function(LazyFrame):
    """It is called once to learn the columns, and once more for each reading."""

    def __init__(self, source: Callable[[], Iterable[Data]]) -> None:
        self.given = source
        first = next(self._checked(), None)
        if first is None:
            raise ValueError("frame() gave no rows. It must return a fresh iterator each time.")
        columns = columns_of(first)
        self.names = list(columns)
        self.marks = {name: _mark(column()) for name, column in columns.items()}

    def _checked(self) -> Iterator[Data]:
        frames = self.given()
        if is_frame(frames) or is_arrow_table(frames) or not isinstance(frames, Iterable):
            raise TypeError(
                f"frame() returned a {type(frames).__name__}, but must return an iterator of "
                "frames. Yield them; or pass one frame as it is."
            )
        for number, frame in enumerate(frames):
            if not (is_arrow_table(frame) or (is_frame(frame) and hasattr(frame, "shape"))):
                raise TypeError(
                    f"Item {number} of frame() is a {type(frame).__name__}. Yield frames of pandas "
                    "or polars, or Arrow's tables or batches."
                )
            if len(frame):
                yield frame

    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        is_same = False
        for number, frame in enumerate(self._checked()):
            columns = columns_of(frame)
            if lacking := [name for name in names if name not in columns]:
                raise ValueError(
                    f"Frame {number} of the source lacks {listing(lacking, len(lacking))}. Give "
                    "every frame the same columns."
                )
            if not (is_same := is_same or all(_mark(columns[n]()) == self.marks[n] for n in names)):
                break
            yield frame
        if not is_same:
            raise ValueError(
                "The data have changed since the model was built. frame() must give the same rows "
                "each time: make a new iterator inside it, and seed any generator. For new data, "
                "build the model again."
            )


def _mark(column: Data) -> tuple[int, int]:
    """A column's length, and a checksum of its first values."""
    head = (column.iloc if hasattr(column, "iloc") else column)[:64]
    values = head.to_pylist() if hasattr(head, "to_pylist") else getattr(head, "to_list", list)()
    return len(column), zlib.crc32(repr(values).encode(errors="replace"))
