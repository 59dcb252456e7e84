"""Reading replicate weights beside a model's rows, and checking that they are its weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from jkfast._kernels.panel import Panel
from jkfast._rows.chunk import Chunk, whole
from jkfast._rows.field import Field, matrix_field, pandas_index
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.store import Store
from jkfast._rows.table import Table, all_rows
from jkfast._types import Data, FloatArray, IntArray

ARGUMENT = "replicate_weights"
# A field for the survey's own weights, where the model's also hold a number of trials.
SAMPLING_WEIGHTS = "sampling_weights"


@dataclass(eq=False)
class Columns:
    """`kept` has the places of the table's rows in `store`, if a formula dropped others."""

    store: Store
    kept: IntArray | None
    replaced: str = "weights"  # the field that the replicates stand in for

    @classmethod
    def of(cls, table: Store, parts: list[Data]) -> "Columns":
        origin = table.origin
        arrays = list[np.ndarray]()
        names = list[str]()
        sizes = set()
        for given in parts:
            part = origin.column(ARGUMENT, given) if origin else given
            if isinstance(part, str):
                raise TypeError(
                    f"{ARGUMENT} names the column {part!r}, but the model was not built from a "
                    "formula or from chunks. Pass the columns themselves."
                )
            field = matrix_field(ARGUMENT, part)
            index = pandas_index(part)
            if origin and origin.size == field.size != table.size:
                index = None if index is None else index[origin.kept]
                table.check_aligned(ARGUMENT, table.size, index)
            else:
                table.check_aligned(ARGUMENT, field.size, index)
            arrays += field.arrays
            names += field.names or ()
            sizes.add(field.size)
        if len(sizes) > 1:
            raise ValueError(f"The columns of {ARGUMENT} differ in length. Give all the same rows.")
        field = Field(ARGUMENT, tuple(arrays), sizes.pop())
        field.names = tuple(names) if len(names) == field.width else None
        kept = origin.kept if origin and field.size != table.size else None
        columns = cls(Store({ARGUMENT: field}, False), kept)
        if SAMPLING_WEIGHTS in table.fields:
            columns.replaced = columns._nearer(table, SAMPLING_WEIGHTS, "weights")
        return columns

    def _nearer(self, table: Store, *fields: str) -> str:
        """The field that the replicates average to, since a user may have put the trials in."""
        chunk = whole(table)
        chunk = chunk.select(np.flatnonzero(chunk.counts())[:: table.size // 10_000 + 1])
        typical = self.values(chunk, np.arange(self.field.width)).mean(axis=0)
        return min(fields, key=lambda name: abs(typical - chunk.vector(name)).sum())

    @property
    def field(self) -> Field:
        return self.store.leader

    def _rows(self, chunk: Chunk) -> Chunk:
        if self.kept is None:
            return Chunk(self.store, chunk.rows)
        return Chunk(self.store, np.ascontiguousarray(self.kept[chunk.rows], dtype=np.intp))

    def panel(self, chunk: Chunk) -> Panel:
        """Its first column is the model's weight, and the others are each replicate's less that."""
        table = chunk.table
        is_plain = not (table.omit or "freq_weights" in table.fields or chunk.copies is not None)
        counts = None if is_plain and chunk.column("weights", 0).all() else chunk.counts()
        shift = np.zeros(self.field.width + 2)
        shift[1:-1] = 1
        return Panel(
            chunk.size,
            [*chunk.sources(self.replaced), *self._rows(chunk).sources(ARGUMENT)],
            copies=None if counts is None or counts.all() else (counts[:, None], None),
            anchor=0,
            shift=shift,
        )

    def values(self, chunk: Chunk, numbers: IntArray) -> FloatArray:
        """A row for each of some replicates."""
        rows = self._rows(chunk).rows
        out = np.empty((len(numbers), chunk.size))
        starts = np.cumsum([0, *(array.shape[1] for array in self.field.arrays)])
        for k, a in enumerate(np.searchsorted(starts, numbers, side="right") - 1):
            out[k] = self.field.arrays[a][rows, numbers[k] - starts[a]]
        return out

    def factors(self, chunk: Chunk, numbers: IntArray) -> FloatArray:
        """A row that is absent from the whole sample is absent from each replicate."""
        values = self.values(chunk, numbers)
        present = chunk.counts() != 0
        factors = np.divide(
            values, chunk.vector(self.replaced), np.ones_like(values), where=present
        )
        if not np.isfinite(factors).all():
            self.refuse(chunk)
        return np.asarray(factors)

    def refuse(self, chunk: Chunk) -> NoReturn:
        values = self.values(chunk, np.arange(self.field.width)).T
        bad = ~np.isfinite(values) & (chunk.counts() != 0)[:, None]
        if not bad.any():
            raise ValueError(f"{ARGUMENT} are too large beside the model's weights. Check both.")
        i, j = divmod(int(bad.argmax()), bad.shape[1])
        raise ValueError(
            f"{ARGUMENT} has {'a missing' if np.isnan(values[i, j]) else 'an infinite'} value at "
            f"{chunk.table.describe_row(int(chunk.positions()[i]))}, column "
            f"{self.field.column(j)}. Fill it in, with 0 if the replicate leaves the row out; or "
            "give the row a weight of 0."
        )


@dataclass(eq=False)
class Reader:
    """The columns for any table of some rows: its `own` in memory, or else among its extras."""

    rows: Rows
    own: Columns | None
    keys: tuple[str, ...]

    @classmethod
    def of(cls, rows: Rows, parts: list[Data]) -> "Reader":
        if not rows.has_weights:
            raise ValueError(
                f"{ARGUMENT} replace the model's weights, and this model has none. Give it the "
                "survey's full-sample weights, as weights=, or var_weights= in statsmodels' GLM."
            )
        if isinstance(rows, Table):
            return cls(rows, Columns.of(rows, parts), ())
        assert isinstance(rows, Pieces)
        extras: Mapping[str, Data] = {f"{ARGUMENT}[{k}]": part for k, part in enumerate(parts)}
        return cls(rows.attach(extras), None, tuple(extras))

    def __call__(self, table: Store) -> Columns:
        if self.own is None and ARGUMENT not in table.extras:
            table.extras[ARGUMENT] = Columns.of(table, [table.extras[key] for key in self.keys])
        return self.own or table.extras[ARGUMENT]

    def check(self, run: Runner) -> Field:
        """On a sample of the rows, make sure that the replicates average the model's weights."""

        def sampled(table: Table) -> list[tuple[FloatArray, FloatArray, Field]]:
            chunk = table.sample(256)
            columns = self(table)
            if np.count_nonzero(chunk.counts()) < 8:
                present = np.flatnonzero(all_rows(table).counts())
                chunk = all_rows(table).select(present[:: len(present) // 256 + 1])
            chunk = chunk.select(np.flatnonzero(chunk.counts()))
            values = columns.values(chunk, np.arange(columns.field.width))
            if not np.isfinite(values).all():
                columns.refuse(chunk)
            names = Field(ARGUMENT, (values[:, :0].T,), 0, columns.field.names)
            return [(values.mean(axis=0), chunk.vector(columns.replaced), names)]

        rows = self.rows
        assert isinstance(rows, Pieces | Table)
        parts = rows.reduce_tables(sampled, run) if isinstance(rows, Pieces) else sampled(rows)
        typical, weights = map(np.concatenate, zip(*(part[:2] for part in parts), strict=True))
        # Bad weights are the model's to report.
        if (usable := (weights > 0) & (weights < np.inf)).any():
            _check_scale(typical[usable], weights[usable])
        return parts[0][2]


def _check_scale(typical: FloatArray, weights: FloatArray) -> None:
    """`typical` is the mean of each row's replicate weights."""

    def distance(other: FloatArray | float) -> float:
        return float(np.mean(abs(typical - other) / (abs(typical) + other)))

    # Where the weights are all near 1, only the lack of any slope on them gives multipliers away.
    x = weights - weights.mean()
    y = typical - typical.mean()
    is_flat = len(x) > 30 and x.std() > 0.01 and x @ (y - x / 2) < -4 * np.linalg.norm(x) * y.std()
    if distance(1.0) < min(distance(weights) * (1 if is_flat else 0.5) - 1e-3, 0.2):
        raise ValueError(
            f"{ARGUMENT} look like multipliers, which average 1 in each row, and not like weights. "
            "Multiply each column by the model's weights."
        )
    if not 0.5 <= (ratio := float(np.median(typical / weights))) <= 2:
        raise ValueError(
            f"{ARGUMENT} are about {ratio:.3g} times the model's weights, but must be on the same "
            "scale. Give the model the full-sample weights that they belong to, and rescale "
            "neither or both."
        )
