"""Rows from a function that yields chunks."""

import copy
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jkfast._errors import listing, warn
from jkfast._rows.chunk import Chunk, whole
from jkfast._rows.columns import OPTIONAL, Column, optional_columns, read_fields
from jkfast._rows.labels.several import combination, combined
from jkfast._rows.origin import no_such_column
from jkfast._rows.rows import chunk_rows, cuts
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import (
    HEAD_ROWS,
    SAMPLE_NUMBERS,
    Pieces,
    excerpt,
    from_excerpts,
    scattered_rows,
)
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray

T = TypeVar("T")
ChunkSource: TypeAlias = Callable[[], Iterable[Any]]

# Each pass is compared with the first on this many rows at the start, and then on every so many.
CHECKED_ROWS, CHECK_GAP = 1024, 509

_CHANGED = (
    "{} changed between passes. source() must give the same rows in the same order each time: "
    "seed any generator inside it, and do not write to the files meanwhile."
)

# What to do about a key that is named like an argument, by its name in the singular.
_LIKE_ARGUMENTS = {
    "absorb": "Only OLS and GLM absorb effects, under the key 'absorb'. Or give X their dummies.",
    "cluster": "To use it, pass clusters={!r} to jackknife; otherwise leave it out.",
    "strata": "To use it, pass strata={!r} with rows or one-way clusters; otherwise leave it out.",
    "fpc": "Give fpc to jackknife by that name with strata or clusters, and else as one number.",
    "replicate_weight": "Give each column a key, and list those in ReplicateWeights.",
    "intercept": "Pass intercept=True to from_chunks, and leave the key out.",
    "offset": "Name it 'offset'.",
    "exposure": "Yield its logarithm as 'offset'.",
    "freq_weight": "Name it 'freq_weights'.",
    **dict.fromkeys(["weight", "sample_weight", "var_weight"], "Name it 'weights'."),
}


@dataclass(eq=False)
class Chunks:
    """Passed as a model's X, to say that all its columns come from this source."""

    source: ChunkSource


class Stream(Pieces):
    def __init__(
        self, source: ChunkSource, columns: Mapping[str, Column], omit: bool, sampled: bool
    ) -> None:
        if not callable(source):
            raise TypeError(
                f"source must be a function that returns a fresh iterator for each pass, not a "
                f"{type(source).__name__}. Pass the generator function without calling it."
            )
        self.source = source
        self.omit = omit
        self.sampled = sampled
        self.extras: Mapping[str, list[str]] = {}
        self.seen: tuple[int, int] | None = None  # the first pass's rows and their checksum
        self.spread: Table | None = None
        self.copies = False

        iterator = iter(source())
        first = self._mapping(next(iterator, None), 0)
        if iterator is source():
            raise ValueError(
                "source() returned the same iterator twice, but a jackknife makes several passes. "
                "Make a new generator inside source."
            )
        self.keys = [str(key) for key in first]
        self.columns = {**columns, **optional_columns(**{k: 0 for k in OPTIONAL if k in first})}
        self.fields = read_fields(self.columns, first)
        tables, parts = [], []
        for table in islice(self._tables(chain([first], iterator)), 4):
            tables.append(table)
            parts.append(excerpt(table, slice(0, min(table.size, HEAD_ROWS))))
        if not tables:
            raise ValueError("source() gave no rows. Yield at least one chunk that is not empty.")
        self.first_rows = from_excerpts(tables[0], parts)
        self.fields = self.first_rows.fields
        # A source that refills one buffer would overwrite rows that threads are still reading.
        addresses = [{b.ctypes.data for f in t.fields.values() for b in f.arrays} for t in tables]
        self.copies = len(set().union(*addresses)) < sum(map(len, addresses))

    @property
    def head(self) -> Table:
        return self.first_rows

    def attach(self, extras: Mapping[str, Data]) -> "Stream":
        for argument, name in extras.items():
            if not isinstance(name, str):
                raise TypeError(
                    f"For a model built from chunks, {argument} must be the name of a column that "
                    "each chunk holds. Yield mappings with X, y and that column."
                )
            for part in combined(name, self.keys):
                if part not in self.keys:
                    raise no_such_column(argument, part, self.keys)
        fresh = copy.copy(self)
        fresh.extras = {argument: combined(name, self.keys) for argument, name in extras.items()}
        self._warn_of_unused({*self.columns, *chain(*fresh.extras.values())})
        fresh.seen = None
        fresh.size = None
        fresh.spread = None
        return fresh

    def _warn_of_unused(self, used: set[str]) -> None:
        for key in sorted(set(self.keys) - used):
            if remedy := _LIKE_ARGUMENTS.get(key.lower().removesuffix("s")):
                warn(f"The chunks have the key {key!r}, but nothing reads it. {remedy.format(key)}")

    def sample(self, count: int) -> Chunk:
        return (self.spread or self.head).sample(count)

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        def parts(table: Table) -> list[tuple[int, int]]:
            size = table.size
            held = table.held(width)
            # Other tables keep the threads busy, so one that is a little large stays whole.
            return [(0, size)] if size <= 2 * chunk_rows(held) else cuts(size, held)

        chunks = (Chunk(t, slice(*cut)) for t in self._pass() for cut in parts(t))
        return run.fold(
            lambda item: _guarded(task, *item),
            ((c, c, _ends(c)) for c in chunks),
            rows=lambda item: item[1].size,
        )

    def reduce_tables(self, task: Callable[[Table], T], run: Runner) -> T:
        items = ((table, whole(table), _ends(whole(table))) for table in self._pass())
        return run.fold(lambda item: _guarded(task, *item), items, rows=lambda item: item[1].size)

    def tables(self) -> Iterator[Table]:
        """There is no other pass to compare this one with, so the first rows stand in for it."""
        for table in self._pass():
            if not table.offset:
                rows = slice(0, min(table.size, self.head.size, HEAD_ROWS))
                if excerpt(table, rows).tobytes() != excerpt(self.head, rows).tobytes():
                    raise ValueError(_CHANGED.format("The values"))
            yield table

    def _pass(self) -> Iterator[Table]:
        """Yield the tables, and check them against the first pass, which also keeps a sample."""
        size = checksum = 0
        sample: list[FloatArray] = []
        gap, kept = 16, 0
        for table in self._tables(self.source()):
            early = np.arange(min(max(CHECKED_ROWS - size, 0), table.size))
            later = np.arange(-size % CHECK_GAP, table.size, CHECK_GAP)
            rows = np.concatenate([early, later[later >= len(early)]])
            checksum = zlib.crc32(excerpt(table, rows).tobytes(), checksum)
            if self.seen is None and self.sampled:
                sample.append(excerpt(table, scattered_rows(size, table.size, gap)))
                kept += sample[-1].size
                while kept > SAMPLE_NUMBERS:
                    sample = [np.concatenate(sample)[::2].copy()]
                    gap = 2 * gap
                    kept = sample[0].size
            size += table.size
            yield table
        if not size:
            raise ValueError(
                "source() gave no rows this time; it may draw on a generator that is used up. A "
                "jackknife makes several passes, so start afresh inside source."
            )
        if self.seen is None:
            self.seen = (size, checksum)
            self.size = size
            if size > 16 * HEAD_ROWS and sample:
                self.spread = from_excerpts(self.head, sample)
        elif self.seen != (size, checksum):
            count = f"The number of rows, {self.seen[0]:,} and then {size:,},"
            raise ValueError(_CHANGED.format("The values" if size == self.seen[0] else count))

    def _tables(self, chunks: Iterable[Any]) -> Iterator[Table]:
        offset = 0
        for number, chunk in enumerate(chunks):
            values = self._mapping(chunk, number)
            if self.copies:
                values = {key: copy.deepcopy(value) for key, value in values.items()}
            try:
                table = self._table(values, offset)
            except (TypeError, ValueError) as error:
                raise type(error)(f"In chunk {number} of the source: {error}") from error
            if table:
                offset += table.size
                yield table

    def _table(self, values: Mapping[str, Data], offset: int) -> Table | None:
        expected = {*self.columns, *chain(*self.extras.values())}
        odd = (expected - set(values)) | (set(OPTIONAL) & set(values)) - expected
        odd |= ({"absorb"} & set(values)) - set(self.keys)
        if odd:
            raise ValueError(
                f"{listing(sorted(odd), len(odd))} is in some chunks but not in others. Give every "
                "chunk the same columns."
            )
        table = Table(read_fields(self.columns, values), self.omit, offset)
        if not table.size:
            return None
        own = table.fields["X"]
        first = self.fields["X"]
        if first.size and (own.width != first.width or own.names != first.names):
            raise ValueError(
                f"X has the columns {own.names or own.width}, but at first had "
                f"{first.names or first.width}. Give every chunk the same columns, in one order."
            )
        if not first.size:
            self.fields = table.fields
        table.extras = {
            argument: combination(argument, [values[name] for name in names])
            for argument, names in self.extras.items()
        }
        return table

    @staticmethod
    def _mapping(chunk: Any, number: int) -> Mapping[str, Data]:
        if isinstance(chunk, tuple | list) and len(chunk) == 2:
            return {"X": chunk[0], "y": chunk[1]}
        if isinstance(chunk, Mapping) and "X" in chunk and "y" in chunk:
            return {key: value for key, value in chunk.items() if value is not None}
        if chunk is None and not number:
            raise ValueError("source() gave no chunks. It must return a fresh iterator each time.")
        raise TypeError(
            f"Chunk {number} of the source is a {type(chunk).__name__}. Yield pairs (X, y), or "
            "mappings with the keys 'X' and 'y'."
        )


def _ends(chunk: Chunk) -> list[bytes]:
    """The first and the last row of each field."""
    assert isinstance(chunk.rows, slice)
    rows = slice(chunk.rows.start, chunk.rows.stop, max(chunk.size - 1, 1))
    return [b[rows].tobytes() for field in chunk.table.fields.values() for b in field.arrays[:1]]


def _guarded(task: Callable[[Any], T], item: Any, chunk: Chunk, ends: list[bytes]) -> T:
    result = task(item)
    if _ends(chunk) != ends:
        raise ValueError(
            "The source overwrote a chunk while it was still being read. Yield new arrays, or "
            "copies, for each chunk."
        )
    return result
