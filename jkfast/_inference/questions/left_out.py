"""Each row beside the replicate that is without it."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._inference.findings import Findings
from jkfast._kernels.regression.downdate import own_changes
from jkfast._models.protocol import needed
from jkfast._models.regression.predictor import Predictor
from jkfast._rows.chunk import Chunk
from jkfast._rows.labels.encoding import group
from jkfast._rows.runner import add
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Cause
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint

T = TypeVar("T")

# The deviations of a batch's units.
Finder: TypeAlias = Callable[[Batch], Deviations]


class LeftOut:
    """`asked` is what the user called, for messages."""

    def __init__(self, findings: Findings, asked: str) -> None:
        findings.one_way(asked)
        self.replicates = replicates = findings.replicates
        self.fit, self.units, self.asked = replicates.fit, replicates.units, asked
        self.units.check_leaves(asked)
        if replicates.transformations:
            raise ValueError(f"{asked} needs the model's own parameters. Ask before transform.")
        self.leave_out = replicates.leave_out()

    @cached_property
    def predictor(self) -> Predictor:
        return needed(self.fit.predictor, self.asked)

    @cached_property
    def _to_working(self) -> FloatArray:
        basis = self.fit.basis  # type: ignore[attr-defined]
        return np.ascontiguousarray(np.linalg.inv(basis), dtype=np.float64)

    def deviations(self, batch: Batch) -> Deviations:
        return self.replicates.repaired(self.leave_out, batch)[0]

    def check_partition(self) -> None:
        """Refuse units that do not leave each row out once."""
        if self.units.members.each > 1:
            raise ValueError(
                f"{self.asked} needs each row to leave once. Leave delete out, or pass random "
                "folds as clusters."
            )
        if self.units.noun == "block" and "freq_weights" in self.fit.rows.fields:
            raise ValueError(
                f"{self.asked} needs each row to be in one unit, and a block's edge can divide a "
                "row's copies. Pass each row's block as clusters."
            )

    def _quickly(self, batch: Batch) -> tuple[FloatArray, FloatArray, IntArray] | None:
        """For rows, without their deviations: each predictor's change, |δ|², and the exceptions."""
        if (quick := self.leave_out.by_kernel) is None:
            return None
        _, changes, squares = own_changes(quick.terms(batch.chunk), quick.downdates)
        repairs = self.replicates.repairs
        places = repairs.places_of(batch.numbers())[0] if repairs else np.empty(0, np.intp)
        return changes, squares, places

    def squares(self, batch: Batch, find: Finder) -> FloatArray:
        """Each unit's δᵀΛδ, or NaN if it has lost a parameter."""
        if (quick := self._quickly(batch)) is None:
            return self._squares(find(batch))
        _, squares, places = quick
        if len(places):
            squares[places] = self._squares(find(picked(batch, places)))
        return squares

    def _squares(self, found: Deviations) -> FloatArray:
        moves = multiply(found.values, self._to_working)
        return np.where(found.failed(), np.nan, np.einsum("uj,uj->u", moves, moves))

    def predicted(self, batch: Batch, find: Finder) -> FloatArray:
        """Each row's mean at its unit's replicate."""
        if (quick := self._quickly(batch)) is None:
            return self.predictor.mean(self._linear(batch, find(batch)))
        eta, _, places = quick
        eta += self.predictor.linear(batch.chunk)
        if len(places):
            some = picked(batch, places)
            eta[places] = self._linear(some, find(some))
        return self.predictor.mean(eta)

    def _linear(self, batch: Batch, found: Deviations) -> FloatArray:
        runs = batch.runs()
        eta = self.predictor.linear(batch.chunk, found.values, runs)
        is_singular = Cause.DIVERGED not in found.causes and not batch.scattered
        for k in np.flatnonzero(found.failed()).tolist():
            assert found.lost is not None
            unit = batch.chunk.part(runs[k], runs[k + 1])
            lost = self.predictor.undetermined(unit, found.lost[k], is_singular)
            eta[runs[k] : runs[k + 1]][lost] = np.nan
        return eta

    def reduce(self, task: Callable[[Batch, Finder], list[T]]) -> list[T]:
        """Join what a task gives for batches that have their rows at hand.

        The rows of a unit that is scattered over chunks come in a second pass, and in parts.
        """

        def first(batch: Batch) -> tuple[list[T], list[Deviations]]:
            if batch.scattered:
                return [], [self.deviations(batch)]
            return task(batch, self.deviations), []

        run, width = self.replicates.run, self.fit.width
        footprint = (
            Footprint(width + 4, 0) if self.leave_out.by_kernel else self.leave_out.footprint
        )
        results, waiting = self.units.reduce(first, run, footprint)
        if not waiting:
            return results
        found = Deviations.join(waiting)
        found = found.select(np.argsort(found.numbers))
        removals = self.units.removals(found.numbers)

        def second(chunk: Chunk) -> list[T]:
            unit, row, _ = removals(chunk)
            if not len(row):
                return []
            order, bounds = group(unit)
            unit, row = (unit, row) if order is None else (unit[order], row[order])
            own = found.select(unit[bounds[:-1]])
            return task(
                Batch(own.numbers, chunk.select(row), bounds, scattered=True), lambda _: own
            )

        joined: list[T] = add(results, self.units.rows.reduce(second, run, 2 * width))
        return joined

    def by_row(self, values: Callable[[Batch, Finder], FloatArray], *lead: int) -> FloatArray:
        """What a function gives for each row, in its last axis, and NaN for an absent row."""
        rows, run = self.units.rows, self.replicates.run
        is_full = rows.size == self.fit.n_obs and "freq_weights" not in rows.fields
        size = rows.size or rows.reduce(lambda chunk: chunk.size, run, self.fit.width)
        out = (
            np.empty((*lead, size))
            if is_full and self.units.by_row
            else np.full((*lead, size), np.nan)
        )
        # Other processes may run the tasks for rows that come in pieces.
        shared = out if rows.in_memory else None

        def task(batch: Batch, find: Finder) -> list[tuple[IntArray, FloatArray]]:
            chunk, own = batch.chunk, values(batch, find)
            if not is_full:
                own[..., chunk.counts() == 0] = np.nan
            if shared is None:
                return [(chunk.positions(), own)]
            shared[..., chunk.rows] = own
            return []

        for positions, own in self.reduce(task):
            out[..., positions] = own
        return out


def picked(batch: Batch, places: IntArray) -> Batch:
    """Some units of a batch of rows without strata."""
    return Batch(batch.numbers()[places], batch.chunk.select(places))
