"""The exact least-squares step for each unit, whether or not the effects nest in the units."""

import math
from abc import abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import Pending, Toil
from jkfast._deviations.moves import Moves, Steppable, Steps
from jkfast._kernels import dense
from jkfast._kernels.absorbed.downdates import Downdates
from jkfast._kernels.regression import by_row
from jkfast._models.regression.absorbed.effects import MOST_MINOR
from jkfast._models.regression.absorbed.projection import Projection
from jkfast._models.regression.absorbed.within import WithinDesign
from jkfast._models.regression.design import Design
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.labels.encoding import spans
from jkfast._rows.rows import chunk_rows
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Refit
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class Demeaned(Protocol):
    """A fit on what the effects leave of its columns."""

    design: Design
    names: tuple[str, ...]
    estimate: FloatArray
    basis: FloatArray

    @property
    def width(self) -> int: ...


W = TypeVar("W", bound=Demeaned)


class Cut(NamedTuple):
    """The rows of some units, and what the kernel needs of them."""

    downdates: Downdates
    terms: by_row.RowTerms


def cut_out(
    fit: RegressionFit, chunk: Chunk, bounds: IntArray, shares: FloatArray | None = None
) -> Cut:
    """`shares` is what each unit takes of each of its rows' weight, by default all."""
    terms = by_row.row_terms(fit.terms(chunk, False), with_z=True)
    return Cut(downdates_of(fit, chunk, bounds, terms, shares), terms)


def downdates_of(
    fit: Demeaned, chunk: Chunk, bounds: IntArray, terms: by_row.RowTerms, shares: FloatArray | None
) -> Downdates:
    projection = projection_of(fit)
    return Downdates(
        projection.crossing,
        projection.inverse,
        projection.reach,
        chunk.positions(),
        bounds,
        np.ascontiguousarray(terms.z.T),
        terms.norm,
        terms.weight if shares is None else terms.weight * shares,
    )


def projection_of(fit: Demeaned) -> Projection:
    assert isinstance(fit.design, WithinDesign)
    return fit.design.projection


def residuals_without(
    fit: RegressionFit, noise: float, by_rows: bool
) -> Callable[[Batch], FloatArray]:
    """For a batch's rows, the fit without their unit less y; NaN where that fit has no value."""
    projection = projection_of(fit)
    # These are made once, before threads ask for them.
    _ = projection.reach, by_rows and projection.leverages

    def of_runs(chunk: Chunk, bounds: IntArray) -> FloatArray:
        downdates, terms = cut_out(fit, chunk, bounds)
        return downdates.residuals_without(terms.predictor, noise)

    def without(batch: Batch) -> FloatArray:
        if batch.bounds is not None:
            return of_runs(batch.chunk, batch.bounds)
        chunk = batch.removed()
        terms = by_row.row_terms(fit.terms(chunk, False))
        left = 1 - terms.weight * (terms.norm + projection.leverages[chunk.rows])
        hard = np.flatnonzero(left < dense.THRESHOLD)
        residuals = terms.predictor / np.maximum(left, dense.THRESHOLD)
        if len(hard):
            residuals[hard] = of_runs(chunk.select(hard), np.arange(len(hard) + 1))
        return residuals

    return without


class AbsorbedSteps(Steps, Generic[W]):
    """`within` is the fit on what the effects leave, and `noise` the size of a residual's rounding.

    `reweighted` gives that fit under factors on the weights. Its estimate is the slopes' change.
    """

    def __init__(
        self,
        fit: Steppable,
        within: W,
        noise: float,
        reweighted: Callable[[FloatArray], W],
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
        self.raised: dict[int, W] = {}
        self.fits = 0.0
        if self.direct and units.strata and self.strata_rows:
            # Each unit of a small stratum downdates all of its rows. A large one is refitted.
            rows, edges = self.strata_rows
            fits = units.strata.counts * np.diff(edges) / max(rows.size, 20_000)
            self.is_large, self.fits = fits > 1, float(np.minimum(fits, 1).sum())

    @property
    def toil(self) -> Toil | None:
        return Toil(self.fits, lambda: self._raised(0)) if self.fits else None

    @abstractmethod
    def each_row(self, fit: W, chunk: Chunk) -> Moves:
        """By a formula for one row, whose fragile rows are tried again as runs."""

    @abstractmethod
    def each_run(
        self, fit: W, chunk: Chunk, bounds: IntArray, shares: FloatArray | None = None
    ) -> Moves:
        """`shares` is as in `cut_out`."""

    def moves(self, batch: Batch) -> Moves:
        p = len(self.within.names)
        if not self.direct:
            return Moves(np.zeros((batch.size, p)), np.ones(batch.size, dtype=bool))
        if batch.stratum is None:
            return self._without(self.within, batch)
        values, fragile = np.zeros((batch.size, p)), np.zeros(batch.size, dtype=bool)
        firsts = batch.strata_bounds()
        large = np.flatnonzero(self.is_large[batch.stratum[firsts[:-1]]])
        marks = np.unique(np.r_[0, firsts[large], firsts[large + 1], batch.size])
        for start, stop in pairwise(marks.tolist()):
            h, part = int(batch.stratum[start]), batch.part(start, stop)
            moves = self._in_large(part, h) if self.is_large[h] else self._in_small(part)
            values[start:stop], fragile[start:stop] = moves[:2]
        return Moves(values, fragile, longest=math.inf)

    def _without(self, fit: W, batch: Batch) -> Moves:
        if batch.bounds is not None:
            return self.each_run(fit, batch.chunk, batch.bounds)
        chunk = batch.removed()
        moves = self.each_row(fit, chunk)
        if len(hard := np.flatnonzero(moves.fragile)):
            again = self.each_run(fit, chunk.select(hard), np.arange(len(hard) + 1))
            moves.values[hard], moves.fragile[hard] = again[:2]
        return moves

    def _raised(self, h: int) -> W:
        assert self.strata_rows is not None
        assert self.units.strata is not None
        rows, edges = self.strata_rows
        factors = np.ones(len(projection_of(self.within).effects.codes))
        factors[rows.part(*edges[h : h + 2].tolist()).rows] = self.units.strata.boosts(np.array(h))
        return self.reweighted(factors)

    def _in_large(self, batch: Batch, h: int) -> Moves:
        if (raised := self.raised.get(h)) is None:
            raised = self._raised(h)
            self.raised = {h: raised}
        moves = self._without(raised, batch)
        changes = multiply(moves.values, raised.basis) + raised.estimate
        back = np.linalg.inv(self.within.basis).astype(np.float64)
        return Moves(multiply(changes, back), moves.fragile)

    def _in_small(self, batch: Batch) -> Moves:
        """The raised weights of a unit's stratum join its downdate."""
        assert batch.stratum is not None
        assert self.strata_rows is not None
        assert self.units.strata is not None
        rows, edges = self.strata_rows
        starts, stops = edges[batch.stratum], edges[batch.stratum + 1]
        boosts, sizes, runs = self.units.strata.boosts(batch.stratum), stops - starts, batch.runs()
        # The strata's rows are their units' rows, in order.
        opening = rows.part(int(starts[0]), int(stops[0])).positions()
        first = starts[0] + np.argmax(opening == batch.chunk.positions()[0])
        leaving = batch.removed().counts() / np.maximum(batch.chunk.counts(), 1)
        piece = (np.cumsum(sizes) - sizes) // chunk_rows(self.footprint.row)
        found = []
        for a, b in pairwise([*np.flatnonzero(np.diff(piece, prepend=-1)).tolist(), batch.size]):
            bounds = np.r_[0, np.cumsum(sizes[a:b])]
            shares = np.repeat(1 - boosts[a:b], sizes[a:b])
            own, each = np.arange(runs[a], runs[b]), np.diff(runs[a : b + 1])
            places = own + np.repeat(first + bounds[:-1] - starts[a:b], each)
            shares[places] += np.repeat(boosts[a:b], each) * leaving[own]
            chunk = rows.select(spans(starts[a:b], stops[a:b]))
            found.append(self.each_run(self.within, chunk, bounds, shares)[:2])
        values, fragile = map(np.concatenate, zip(*found, strict=True))
        return Moves(values, fragile)

    def resolve(self, pending: Pending) -> Deviations:
        def one(number: IntArray) -> list[Refit]:
            return [self.fit.step(self.units.factors(number), self.run)]

        return pending.found.solved(
            self.run.fold(one, list(pending.found.numbers[:, None]), nested=True)
        )


class LeastSquaresSteps(AbsorbedSteps[RegressionFit]):
    def each_row(self, fit: RegressionFit, chunk: Chunk) -> Moves:
        """Miller's formula, with the hat value of the model with dummies."""
        terms = by_row.row_terms(fit.terms(chunk, False), with_z=True)
        left = 1 - terms.weight * (terms.norm + projection_of(fit).leverages[chunk.rows])
        fragile = left < dense.THRESHOLD
        left[fragile] = np.inf
        return Moves(terms.z * (terms.first / left)[:, None], fragile)

    def each_run(
        self, fit: RegressionFit, chunk: Chunk, bounds: IntArray, shares: FloatArray | None = None
    ) -> Moves:
        downdates, terms = cut_out(fit, chunk, bounds, shares)
        values, fragile, longest = downdates.moves(terms.predictor, self.noise)
        return Moves(values, fragile, longest=longest)
