"""The fit of any function, which is called on each sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._models.statistics.sample_fit import Sample, SampleFit
from jkfast._models.statistics.sweep import Sweep
from jkfast._models.statistics.symptoms import examine
from jkfast._models.tilts import Tilts
from jkfast._rows.field import pandas_index
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._rows.user_data import handed_dtype, returned_vector, take_rows
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.blame import naming_the_unit
from jkfast._units.units import Units


def as_vector(result: Any, size: int | None, labels: Any = None) -> FloatArray:
    """A series is put in the order of `labels`, with NaN for any that it lacks."""
    index = pandas_index(result)
    if labels is not None and index is not None and not index.equals(labels):
        # Unknown labels are probably row labels, as from nlargest(), so match by position.
        result = result.reindex(labels) if index.isin(labels).all() else result
    return returned_vector("fn", result, size, "for all the data", "for a sample")


@dataclass(eq=False, kw_only=True)
class StatisticFit(SampleFit):
    fn: Callable[..., Any]
    parts: tuple[str, ...]
    weighted: bool
    labels: Any = None

    def copies(self) -> AnyArray:
        """A mask, where no row has several: NumPy copies long runs of it fastest."""
        table, fields = all_rows(self.rows), self.rows.fields
        if "freq_weights" in fields:
            return table.counts()
        return table.counts() != 0 if self.rows.weighted else np.ones(table.size, dtype=bool)

    def result(self, copies: AnyArray, factors: FloatArray | None = None) -> Any:
        if copies.dtype == bool and not self.weighted:
            fields = self.rows.fields
            kept = slice(None) if copies.all() else copies
            return self.fn(*(take_rows(fields[name].original, kept) for name in self.parts))
        table, rows = all_rows(self.rows), np.flatnonzero(copies)
        if not self.weighted:
            chunk = table.select(np.repeat(rows, copies[rows].astype(np.intp)))
            return self.fn(*map(chunk.take, self.parts))
        chunk, weights = (
            table.select(rows),
            copies[rows] * (1.0 if factors is None else factors[rows]),
        )
        if "weights" in self.rows.fields:
            weights *= chunk.vector("weights")
        return self.fn(*map(chunk.take, self.parts), weights=weights)

    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        return self.defined(as_vector(self.result(copies, factors), len(self.names), self.labels))

    def keeps_its_total_weight(self, has_fpc: bool) -> bool:
        return self.weighted and (has_fpc or self.rows.has_weights)

    def enlarged(self, copies: FloatArray) -> FloatArray:
        shrink = self.n_obs / copies.sum() if self.keeps_its_total_weight(False) else 1.0
        return self.value(copies, np.full(len(copies), shrink))

    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        found = super().refit(units, starts, run)
        examine(self, units, found.sound())
        return found

    def without(self, units: Units) -> Callable[[IntArray], FloatArray]:
        on_copies, arrays = super().without(units), self._plain_arrays()
        if arrays and units.run_of(0):
            return lambda numbers: np.array(
                [self._around(arrays, units, k) for k in numbers[:, None]]
            )
        sweep = self._sweep(self.boost(units, np.zeros(1, np.intp))) if units.by_row else None

        def values(numbers: IntArray) -> FloatArray:
            nonlocal sweep
            found = own.values(numbers) if (own := sweep) else None
            if found is None:
                sweep = None
            return on_copies(numbers) if found is None else found

        return values

    def _plain_arrays(self) -> list[AnyArray] | None:
        """The data, if fn takes all their rows as they are."""
        arrays = [self.rows.fields[name].original for name in self.parts]
        is_plain = all(type(array) is np.ndarray for array in arrays)
        return arrays if is_plain and not (self.weighted or self.rows.weighted) else None

    def _around(self, arrays: list[AnyArray], units: Units, number: IntArray) -> FloatArray:
        """The value without a unit that is one run of rows, which two slices leave out."""
        span = units.run_of(int(number[0]))
        assert span is not None
        data = [
            np.concatenate([a[: span.start], a[span.stop :]], dtype=handed_dtype(a)) for a in arrays
        ]
        with naming_the_unit(units, number, lambda _: None):
            return as_vector(self.fn(*data), len(self.names), self.labels)

    def second_derivatives(
        self, tilts: Tilts, counts: FloatArray, by_row: FloatArray
    ) -> FloatArray:
        if self.weighted:
            return super().second_derivatives(tilts, counts, by_row)
        return np.array([_by_copies(self, tilts, j, counts, u) for j, u in enumerate(by_row)])

    def _sweep(self, boost: float) -> Sweep | None:
        fields = self.rows.fields
        if "freq_weights" in fields or not all(
            isinstance(fields[name].original, np.ndarray) for name in self.parts
        ):
            return None
        sample, size = Sample.of(all_rows(self.rows)), len(self.names)
        arrays = [sample.chunk.take(name) for name in self.parts]
        return Sweep(
            fn=self.fn,
            weighted=self.weighted,
            size=size,
            as_vector=partial(as_vector, size=size, labels=self.labels),
            positions=sample.chunk.positions(),
            arrays=arrays + [boost * sample.weights] * self.weighted,
        )


def _by_copies(fit: SampleFit, tilts: Tilts, j: int, counts: FloatArray, tilt: FloatArray) -> float:
    """T″ for a function that takes no weights, from samples with more or fewer copies of each row.

    The tilt is rounded to whole copies at random, twice, and the mixed difference along those two
    has T″ as its mean. The seed is fixed, and the error is a few percent.
    """
    if not tilt.any():
        return 0.0
    base = counts * int(np.clip(4096 // fit.n_obs, 2, 256))
    step = min(0.5 / abs(tilt).max(), 0.07)
    rng, mixed, slopes, draws = np.random.default_rng(0), 0.0, 0.0, 16
    for _ in range(draws):
        a, b = np.clip(
            np.floor(base * step * tilt + rng.random((2, len(base)))), -(base // 2), base // 2
        )
        corners = np.array([fit.value(base + d) for d in (a + b, -a - b, a - b, b - a)])
        both, neither, one, other = tilts.mapped(corners - fit.estimate)[:, j]
        mixed += (both + neither - one - other) / (4 * step**2 * draws)
        slopes += (both - neither) / (4 * step * draws)
    expected = tilts.error[j] * np.sqrt(tilts.n)
    if not 0.5 < slopes / expected < 1.5:
        raise ValueError(
            "Second-order inference repeats rows to weight them, and this statistic does not "
            "respond as a smooth function of their distribution would. Write fn to take weights, "
            "and pass weighted=True."
        )
    return mixed
