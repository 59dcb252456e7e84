"""Some rows of a table: what the task of a pass receives."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jkfast._errors import show
from jkfast._rows.field import PACKED
from jkfast._rows.store import Store
from jkfast._rows.user_data import take_rows
from jkfast._types import BoolArray, Data, FloatArray, IntArray, Source


@dataclass(eq=False)
class Chunk:
    """`copies` replaces the frequency weights. With `single`, a row that is present counts once."""

    table: Store
    rows: slice | IntArray
    copies: FloatArray | None = None
    single: bool = False

    def __post_init__(self) -> None:
        rows = self.rows
        self.size = int(rows.stop - rows.start) if isinstance(rows, slice) else len(rows)

    @property
    def start(self) -> int:
        """The position of the first row among all the model's rows."""
        rows = self.rows
        return self.table.offset + int(rows.start if isinstance(rows, slice) else rows[0])

    def positions(self) -> IntArray:
        rows = self.rows
        local = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        return local + self.table.offset if self.table.places is None else self.table.places[local]

    def part(self, start: int, stop: int) -> "Chunk":
        rows = self.rows
        if isinstance(rows, slice):
            rows = slice(rows.start + start, rows.start + stop)
        else:
            rows = rows[start:stop]
        copies = None if self.copies is None else self.copies[start:stop]
        return Chunk(self.table, rows, copies, self.single)

    def select(self, local: IntArray) -> "Chunk":
        rows = self.rows
        copies = None if self.copies is None else self.copies[local]
        chosen = local + rows.start if isinstance(rows, slice) else rows[local]
        return Chunk(self.table, chosen, copies, self.single)

    def take(self, name: str) -> Data:
        """A private copy of these rows of an argument, for a user's function."""
        return take_rows(self.table.fields[name].original, self.rows)

    def sources(self, name: str) -> list[Source]:
        """A field for a panel to read. Other types than floats are converted, a chunk at a time."""
        rows = self.rows
        sources: list[Source] = []
        for array in self.table.fields[name].arrays:
            if array.dtype not in PACKED:
                sources.append((array[rows].astype(np.float64), None))
            else:
                sources.append((array[rows], None) if isinstance(rows, slice) else (array, rows))
        return sources

    def source(self, name: str) -> Source | None:
        if name == "freq_weights" and self.copies is not None:
            return self.copies[:, None], None
        return self.sources(name)[0] if name in self.table.fields else None

    def matrix(self, name: str) -> FloatArray:
        """A float64 copy of a field."""
        arrays = [array[self.rows] for array in self.table.fields[name].arrays]
        if not arrays:
            return np.empty((self.size, 0))
        return np.concatenate(arrays, axis=1, dtype=np.float64, casting="unsafe")

    def vector(self, name: str) -> FloatArray:
        return self.matrix(name)[:, 0]

    def column(self, name: str, j: int) -> FloatArray:
        """One column of a field, in float64. It may be a view of the caller's."""
        for array in self.table.fields[name].arrays:
            if j < array.shape[1]:
                break
            j -= array.shape[1]
        return np.require(array[self.rows, j], np.float64, "A")

    def counts(self) -> FloatArray:
        """The number of observations that each row stands for; zero if it is absent."""
        fields = self.table.fields
        if self.copies is not None:
            counts = self.copies.copy()
        else:
            counts = self.vector("freq_weights") if "freq_weights" in fields else np.ones(self.size)
        if "weights" in fields:
            counts[self.vector("weights") == 0] = 0
        if self.table.omit:
            counts[self._incomplete()] = 0
        return np.minimum(counts, 1) if self.single else counts

    def sampled(self) -> FloatArray:
        """The observations that a survey drew for each row, be they in the domain or not."""
        if self.copies is not None:
            return self.copies.copy()
        if "freq_weights" not in self.table.fields:
            return np.ones(self.size)
        # Outside the domain a frequency goes unchecked. One that is missing or absurd counts once.
        given = self.vector("freq_weights")
        return np.where((given >= 0) & (given <= 2**53), np.ceil(given), 1)

    def totals(self) -> FloatArray:
        """Each row's weight times its count."""
        fields = self.table.fields
        is_counted = self.copies is not None or "freq_weights" in fields or self.table.omit
        if "weights" in fields and not is_counted:
            return self.vector("weights")
        totals = self.counts()
        if "weights" in fields:
            np.multiply(totals, self.vector("weights"), out=totals, where=totals != 0)
        return totals

    def check(self, total: float = math.nan) -> None:
        """Raise for the first value that cannot be used.

        NaN and infinity show in a sum over the rows, so with a finite `total` they are not sought.
        """
        fields = self.table.fields.values()
        if math.isfinite(total) and all(
            field.bounds.surely_hold(array[self.rows])
            for field in fields
            if field.bounds and self.size
            for array in field.arrays
        ):
            return
        present = (self.counts() != 0)[:, None]
        faults = []
        for name, field in self.table.fields.items():
            values = self.matrix(name)
            bad = ~np.isfinite(values) if field.original is None else np.isnan(values)
            if field.keeps_gaps:
                bad &= ~np.isnan(values)
            if field.bounds:
                bad |= field.bounds.broken(values)
            bad &= present
            if bad.any():
                i, j = divmod(int(bad.argmax()), bad.shape[1])
                faults.append((i, name, j, float(values[i, j])))
        if faults:
            raise ValueError(self._describe(*min(faults, key=lambda fault: fault[0])))

    def _incomplete(self) -> BoolArray:
        missing = np.zeros(self.size, dtype=bool)
        for name, field in self.table.fields.items():
            if field.keeps_gaps:
                missing |= np.isnan(self.matrix(name)).all(axis=1)
                continue
            for array in field.arrays:
                if array.dtype.kind == "f":
                    missing[np.flatnonzero(np.isnan(array[self.rows])) // array.shape[1]] = True
        return missing

    def _describe(self, i: int, name: str, j: int, value: float) -> str:
        field = self.table.fields[name]
        field = replace(field, argument=field.owners[j]) if field.owners else field
        place = self.table.describe_row(int(self.positions()[i]))
        if field.width > 1 or field.names:
            place += f", column {field.column(j)}"
        if np.isnan(value):
            other = ""
            if field.gaps and (field.width > 1 or field.original is not None):
                other = f" To keep their other columns, pass nan_policy={field.gaps.policy!r}."
            return (
                f"{field.argument} has a missing value (NaN) at {place}. Fill it in, or pass "
                f"nan_policy='omit' to leave such rows out.{other}"
            )
        if np.isinf(value) or field.bounds is None:
            return (
                f"{field.argument} has an infinite value ({value}) at {place}. Correct it, or set "
                "it to NaN and pass nan_policy='omit'."
            )
        return f"{field.argument} is {show(value)} at {place}, but {field.bounds.rule}."


def whole(table: Store) -> Chunk:
    return Chunk(table, slice(0, table.size))
