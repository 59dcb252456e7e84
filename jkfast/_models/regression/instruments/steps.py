"""Leaving units out of two-stage least squares."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import FirstPass, Pending
from jkfast._deviations.moves import Moves, Steps
from jkfast._deviations.sums import DeviationSums
from jkfast._kernels.regression import by_row
from jkfast._models.equations import EquationSums
from jkfast._models.regression.absorbed.crossed_downdates import (
    AbsorbedSteps,
    downdates_of,
    projection_of,
)
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.instruments.fit import IVFit


class StageSteps(Steps):
    """Without effects, or with effects that nest in the units."""

    fit: "IVFit"

    def __init__(self, fit: "IVFit", units: Units, run: Runner) -> None:
        p = fit.design.p
        summand = Summand(fit.products, p + p * p, fit.width)
        each = len(fit.names) if units.by_row else 2 * summand.length
        super().__init__(fit, units, run, Footprint(fit.width, each, 3 * summand.length))
        self.changes = units.changes(summand, run)

    def moves(self, batch: Batch) -> Moves:
        if self.units.by_row:
            return Moves(*self.fit.row_moves(batch.removed()))
        return Moves(*self.fit.unit_moves(*EquationSums.of(self.changes(batch), self.fit.design.p)))

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        if not self.units.by_row:
            return super().first_pass()
        lean = Footprint(self.fit.rows.lean_width(self.footprint.row, 2), 0)
        sums, pending = self.units.reduce(self._working_sums, self.run, lean)
        return sums.turned(self.fit.basis), pending

    def _working_sums(self, batch: Batch) -> FirstPass:
        """The kernel adds up the rows' moves, and writes none of them."""
        products, fragile = self.fit.row_moves(batch.chunk, summed=True)
        places = np.flatnonzero(fragile)
        nothing = np.broadcast_to(0.0, (batch.size, len(self.fit.names)))
        pending = [Pending(Deviations.of(batch, nothing).select(places), {})] if len(places) else []
        count = products[-1, -1] - (batch.chunk.select(places).counts().sum() if pending else 0)
        return FirstPass(
            DeviationSums.of_moments(count, products[-1, :-1], products[:-1, :-1]), pending
        )


class CrossedStageSteps(AbsorbedSteps["IVFit"]):
    """The effects are taken out of each sample's cross products, which then give both stages."""

    def __init__(self, fit: "IVFit", units: Units, run: Runner) -> None:
        super().__init__(fit, fit, 0.0, partial(fit.raised, run=run), units, run)
        self.footprint = Footprint(3 * fit.width + 12, 3 * (fit.design.p + 1) ** 2)

    def each_row(self, fit: "IVFit", chunk: Chunk) -> Moves:
        absorbed = np.ascontiguousarray(projection_of(fit).leverages[chunk.rows])
        return Moves(*fit.row_moves(chunk, absorbed))

    def each_run(
        self, fit: "IVFit", chunk: Chunk, bounds: IntArray, shares: FloatArray | None = None
    ) -> Moves:
        terms = by_row.row_terms(fit.terms(chunk), with_z=True)
        size = float(np.sqrt(terms.first @ terms.predictor)) or 1.0
        columns = np.vstack([terms.z.T, terms.predictor / size])
        downdates = downdates_of(fit, chunk, bounds, terms._replace(z=terms.z[:, :0]), shares)
        taken, unsolved = downdates.products(columns)
        values, fragile = fit.unit_moves(-size * taken[:, -1, :-1], -taken[:, :-1, :-1])
        values[unsolved] = 0
        return Moves(values, fragile | unsolved)
