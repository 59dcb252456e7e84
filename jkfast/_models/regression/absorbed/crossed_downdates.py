"""The exact least-squares step for each unit, whether or not the effects nest in the units."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import Pending
from jkfast._deviations.moves import Moves, Steppable, Steps
from jkfast._kernels import dense
from jkfast._kernels.absorbed.downdates import Downdates
from jkfast._kernels.regression import by_row
from jkfast._models.regression.absorbed.effects import MOST_MINOR
from jkfast._models.regression.absorbed.projection import Projection
from jkfast._models.regression.absorbed.within import WithinDesign
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import cuts
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Refit
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class Cut(NamedTuple):
    """The rows of some units, and what the kernel needs of them."""

    downdates: Downdates
    terms: by_row.RowTerms


def cut_out(
    fit: RegressionFit, chunk: Chunk, bounds: IntArray, shares: FloatArray | None = None
) -> Cut:
    """`shares` is what each unit takes of each of its rows' weight, by default all."""
    projection = projection_of(fit)
    terms = by_row.row_terms(fit.terms(chunk, False), with_z=True)
    taken = terms.weight if shares is None else terms.weight * shares
    downdates = Downdates(
        projection.crossing,
        projection.inverse,
        projection.reach,
        chunk.positions(),
        bounds,
        terms.z.T,
        terms.norm,
        taken,
    )
    return Cut(downdates, terms)


def projection_of(fit: RegressionFit) -> Projection:
    assert isinstance(fit.design, WithinDesign)
    return fit.design.projection


class AbsorbedSteps(Steps):
    """`within` is the fit on what the effects leave, and `noise` the size of a residual's rounding.

    `reweighted` gives that fit under factors on the weights. Its estimate is the slopes' change.
    """

    def __init__(
        self,
        fit: Steppable,
        within: RegressionFit,
        noise: float,
        reweighted: Callable[[FloatArray], RegressionFit],
        units: Units,
        run: Runner,
    ) -> None:
        super().__init__(fit, units, run, Footprint(2 * within.width + 12, len(within.names)))
        self.within, self.noise, self.reweighted = within, noise, reweighted
        self.direct = projection_of(within).effects.minor <= MOST_MINOR and not units.reweighs
        if self.direct:
            # These are made once, before threads ask for them.
            _ = projection_of(within).reach, units.are_rows and projection_of(within).leverages
        self.strata_rows = units.strata_rows()
        self.raised: dict[int, RegressionFit] = {}

    def moves(self, batch: Batch) -> Moves:
        p = len(self.within.names)
        if not self.direct:
            return Moves(np.zeros((batch.size, p)), np.ones(batch.size, dtype=bool))
        if batch.stratum is None:
            return self._without(self.within, batch)
        values, fragile = np.zeros((batch.size, p)), np.zeros(batch.size, dtype=bool)
        for start, stop in pairwise(batch.strata_bounds().tolist()):
            values[start:stop], fragile[start:stop], *_ = self._in_stratum(batch.part(start, stop))
        return Moves(values, fragile, longest=math.inf)

    def _without(self, fit: RegressionFit, batch: Batch) -> Moves:
        if batch.bounds is not None:
            downdates, terms = cut_out(fit, batch.chunk, batch.bounds)
            values, fragile, longest = downdates.moves(terms.predictor, self.noise)
            return Moves(values, fragile, longest=longest)
        # For one row this is Miller's formula, with the hat value of the model with dummies.
        chunk = batch.removed()
        projection = projection_of(fit)
        terms = by_row.row_terms(fit.terms(chunk, False), with_z=True)
        left = 1 - terms.weight * (terms.norm + projection.leverages[chunk.rows])
        hard = np.flatnonzero(left < dense.THRESHOLD)
        left[hard] = np.inf
        moves = Moves(terms.z * (terms.first / left)[:, None], np.zeros(batch.size, dtype=bool))
        if len(hard):
            downdates, terms = cut_out(fit, chunk.select(hard), np.arange(len(hard) + 1))
            moves.values[hard], moves.fragile[hard], _ = downdates.moves(
                terms.predictor, self.noise
            )
        return moves

    def _in_stratum(self, batch: Batch) -> Moves:
        """A small stratum's raised weights join each unit's downdate. A large one is refitted."""
        assert batch.stratum is not None
        assert self.strata_rows is not None
        assert self.units.strata is not None
        h = int(batch.stratum[0])
        (rows, edges) = self.strata_rows
        boost = float(self.units.strata.boosts(batch.stratum[0]))
        count = self.units.strata.counts[h]
        own = rows.part(int(edges[h]), int(edges[h + 1]))
        if count * own.size > max(4 * rows.size, 20_000):
            if (raised := self.raised.get(h)) is None:
                factors = np.ones(len(projection_of(self.within).effects.codes))
                factors[own.rows] = boost
                raised = self.reweighted(factors)
                self.raised = {h: raised}
            moves = self._without(raised, batch)
            changes = multiply(moves.values, raised.basis) + raised.estimate
            return Moves(
                multiply(changes, np.linalg.inv(self.within.basis).astype(np.float64)),
                moves.fragile,
            )
        # A stratum's rows are its units' rows, in order.
        first = int(np.argmax(own.positions() == batch.chunk.positions()[0]))
        runs = first + batch.runs()
        found = []
        leaving = batch.removed().counts() / np.maximum(batch.chunk.counts(), 1)
        for start, stop in cuts(batch.size, own.size * self.footprint.row):
            shares = np.full((stop - start, own.size), 1 - boost)
            unit = np.repeat(np.arange(stop - start), np.diff(runs[start : stop + 1]))
            row = np.arange(runs[start], runs[stop])
            shares[unit, row] += boost * leaving[row - first]
            chunk = own.select(np.tile(np.arange(own.size), stop - start))
            downdates, terms = cut_out(
                self.within, chunk, np.arange(stop - start + 1) * own.size, shares.ravel()
            )
            found.append(downdates.moves(terms.predictor, self.noise)[:2])
        values, fragile = map(np.concatenate, zip(*found, strict=True))
        return Moves(values, fragile)

    def resolve(self, pending: Pending) -> Deviations:
        def one(number: IntArray) -> list[Refit]:
            return [self.fit.step(self.units.factors(number), self.run)]

        return pending.found.solved(
            self.run.fold(one, list(pending.found.numbers[:, None]), nested=True)
        )
