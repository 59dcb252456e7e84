"""Several models' deviations side by side: the same unit leaves each, by that model's method."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import EachRowsOwn, LeaveOut, Pending
from jkfast._deviations.sums import DeviationSums
from jkfast._kernels.regression.downdate import moments_together
from jkfast._methods.method import Method
from jkfast._methods.replicates import Replicates
from jkfast._models.protocol import Fit
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._types import BoolArray, MethodName
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class PendingError(Exception):
    """A unit is pending in some model whose replicates are untried."""


class Together(Method):
    """It bears the name of the roughest of its parts' methods."""

    def __init__(self, parts: Sequence[Replicates]) -> None:
        self.parts = tuple(parts)
        order: list[MethodName] = ["full", "one-step", "linear"]
        self.name = max((part.method.name for part in parts), key=order.index)

    def ability(self, fit: Fit) -> object:
        return self.parts

    def leave_out(self, fit: Fit, units: Units, run: Runner) -> LeaveOut:
        return InStep(self.parts, units, run)


class InStep(LeaveOut):
    def __init__(self, parts: Sequence[Replicates], units: Units, run: Runner) -> None:
        self.parts = [(part, part.leave_out(), all_rows(part.fit.rows).table) for part in parts]
        row, unit, stratum = zip(*(own.footprint for _, own, _ in self.parts), strict=True)
        width = sum(len(part.fit.names) for part in parts)
        super().__init__(units, run, Footprint(max(row), max(unit) + width, max(stratum)))

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        parts, pending = [], np.zeros(batch.size, dtype=bool)
        for part, leave_out, table in self.parts:
            own = batch.over(table)
            own.surveyed = part.units.surveyed
            found, waiting = part.repaired(leave_out, own)
            if (counts := own.counts()) is not None and not (present := counts != 0).all():
                # A row that a model lacks does not move it.
                lost = None if found.lost is None else found.lost & present[:, None]
                values = np.where(present[:, None], found.values, 0)
                found, waiting = replace(found, values=values, lost=lost), waiting & present
            parts.append(found)
            pending |= waiting
        joined = Deviations.of(batch, np.hstack([found.values for found in parts]))
        if any(found.lost is not None for found in parts):
            joined.lost = np.hstack([np.isnan(found.with_nan()) for found in parts])
            joined.causes = frozenset().union(*(found.causes for found in parts))
        return joined, pending

    def resolve(self, pending: Pending) -> Deviations:
        raise PendingError

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        quick = [own.by_kernel for part, own, _ in self.parts if own.by_kernel and not part.repairs]
        if len(quick) == len(self.parts):
            lean = Footprint(self.units.rows.lean_width(self.footprint.unit, 2), 0)
            with contextlib.suppress(PendingError):
                sums = self.units.reduce(partial(self._working_sums, quick), self.run, lean)
                return sums.turned(block_diag(*(own.basis for own in quick))), []
        return super().first_pass()

    def _working_sums(self, quick: list[EachRowsOwn], batch: Batch) -> DeviationSums:
        chunks = (batch.over(table).chunk for _, _, table in self.parts)
        terms = [own.terms(chunk) for own, chunk in zip(quick, chunks, strict=True)]
        found = moments_together(terms, np.array([own.downdates for own in quick], np.uint8))
        if found is None:
            raise PendingError
        return DeviationSums.of_moments(*found)
