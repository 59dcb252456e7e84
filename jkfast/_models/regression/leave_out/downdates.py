"""Newton steps for a linear predictor, straight from the rows and without forming any Ψᵤ."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import EachRowsOwn, FirstPass, Pending
from jkfast._deviations.moves import Moves, Steps
from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._kernels import dense
from jkfast._kernels.regression import by_row, downdate
from jkfast._models.equations import EquationSums
from jkfast._models.regression.design import denoised
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import scatter
from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.regression_fit import RegressionFit


class GroupSteps(Steps):
    """For units of any size, with or without strata."""

    fit: "RegressionFit"

    def __init__(self, fit: "RegressionFit", units: Units, run: Runner) -> None:
        self.p = p = len(fit.names)
        super().__init__(fit, units, run, Footprint(fit.width, p + 1, 3 * p * (p + 1)))
        self.changes = units.changes(fit.summand(hessian=True), run)

    def sizes(self, batch: Batch) -> tuple[FloatArray, float, FloatArray]:
        """Each move's |δ|², the number of moves, and Σδδᵀ."""
        moves = self.moves(batch).values
        count, mean, about_mean = scatter(moves, batch.counts())
        return np.einsum("uj,uj->u", moves, moves), count, about_mean + count * np.outer(mean, mean)

    def moves(self, batch: Batch) -> Moves:
        if not self.changes.is_local(batch):
            change = EquationSums.of(self.changes(batch), self.p)
            return Moves(*dense.solve_each(change.hessian, change.score, diagonal=1))
        terms = self.fit.terms(batch.removed())
        values, fragile = downdate.group_deviations(terms, batch.runs(), self._strata(batch))
        extent = Extent(*terms.extent())
        return Moves(values, fragile, extent.row, share=extent.share)

    def _strata(self, batch: Batch) -> downdate.RaisedStrata | None:
        if batch.stratum is None:
            return None
        firsts, boosts, gains = self.changes.gains(batch)
        gained = EquationSums.of(gains, self.p)
        hessians = np.eye(self.p) + gained.hessian
        return downdate.RaisedStrata(
            stratum=np.repeat(np.arange(len(boosts)), np.diff(firsts)),
            boosts=boosts,
            scores=np.ascontiguousarray(gained.score),
            hessians=hessians,
            inverses=np.asarray(np.linalg.inv(hessians), dtype=np.float64),
        )

    def defer(self, batch: Batch, places: IntArray, found: Deviations) -> Pending:
        """For units that look singular, note the null space and solve in the other directions."""
        null = {}
        for k, number in enumerate(found.numbers.tolist()):
            span, matrix, score = self._equations(batch.part(int(places[k]), int(places[k]) + 1))
            values, vectors = np.linalg.eigh(matrix)
            flat = abs(values) < 10 * dense.THRESHOLD
            if flat.any() and abs(values[flat]).max() < 1e-8:
                move = vectors[:, ~flat] @ (score @ vectors[:, ~flat] / values[~flat])
                found.values[k] = self.fit.basis @ (span @ -move)
                null[number] = span @ vectors[:, flat]
        return Pending(found, null)

    def _equations(self, unit: Batch) -> tuple[FloatArray, FloatArray, FloatArray]:
        """An orthonormal basis for a unit's move, and in it, Λ and s without that unit."""
        if unit.stratum is None and self.changes.is_local(unit) and unit.chunk.size < self.p:
            rows = by_row.row_terms(self.fit.terms(unit.removed()), with_z=True)
            span, z = np.linalg.qr(rows.z.T)
            return span, np.eye(len(z)) - (z * rows.second) @ z.T, -z @ rows.first
        change = EquationSums.of(self.changes(unit), self.p)
        return np.eye(self.p), np.eye(self.p) + change.hessian[0], change.score[0]

    def resolve(self, pending: Pending) -> Deviations:
        found = pending.found
        certain = self._certainly_singular(pending.null)
        return found.solved(
            [
                Refit(deviation, certain[number], Cause.SINGULAR)
                if number in certain
                else self.fit.step(self.units.factors(np.array([number])), self.run)
                for number, deviation in zip(found.numbers.tolist(), found.values, strict=True)
            ]
        )

    def _certainly_singular(self, suspects: dict[int, FloatArray]) -> dict[int, BoolArray]:
        """Check all the suspects in one pass, and give the lost parameters of those confirmed."""
        if not suspects:
            return {}
        fit = self.fit
        numbers = np.array(list(suspects))
        sizes = [null.shape[1] for null in suspects.values()]
        owner: IntArray = np.repeat(np.arange(len(numbers)), sizes)
        null = denoised(np.hstack(list(suspects.values())), fit.whitener, fit.norms)
        proven = fit.annihilated(null, owner, self.units.factors(numbers), self.run)
        return {
            number: fit.design.undetermined(null[:, owner == k])
            for k, number in enumerate(suspects)
            if proven[owner == k].all()
        }


class RowSteps(GroupSteps):
    """For single rows, whose steps one kernel sums. `known` has the sums if the fit made them."""

    def __init__(
        self,
        fit: "RegressionFit",
        units: Units,
        run: Runner,
        downdates: bool = True,
        known: DeviationSums | None = None,
    ) -> None:
        super().__init__(fit, units, run)
        self.downdates, self.known = downdates, known

    @property
    def by_kernel(self) -> EachRowsOwn:
        terms = partial(self.fit.terms, carried=self.downdates)
        return EachRowsOwn(terms, self.downdates, self.fit.basis)

    def moves(self, batch: Batch) -> Moves:
        terms = self.fit.terms(batch.chunk, self.downdates)
        values, _, fragile = downdate.row_deviations(terms, self.downdates, np.eye(self.p))
        return Moves(values, fragile)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        terms = self.fit.terms(batch.chunk, self.downdates)
        values, counts, fragile = downdate.row_deviations(terms, self.downdates, self.fit.basis)
        return Deviations(batch.numbers(), values, counts), fragile

    def sizes(self, batch: Batch) -> tuple[FloatArray, float, FloatArray]:
        terms = self.fit.terms(batch.chunk, self.downdates)
        sizes = np.empty(batch.size)
        count, _, square, _ = downdate.row_moments(terms, self.downdates, sizes)
        return sizes, count, square

    def write(self, batch: Batch, base: FloatArray, out: FloatArray) -> None:
        terms = self.fit.terms(batch.chunk, self.downdates)
        downdate.row_deviations(terms, self.downdates, self.fit.basis, base, out.T)

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        if self.known:
            sums = self.known
            pending = list[Pending]()
        else:
            lean = Footprint(self.fit.rows.lean_width(self.footprint.row, 2), 0)
            sums, pending = self.units.reduce(self._working_sums, self.run, lean)
        self.extent = sums.extent
        return sums.turned(self.fit.basis), pending

    def _working_sums(self, batch: Batch) -> FirstPass:
        terms = self.fit.terms(batch.chunk, self.downdates)
        count, total, square, fragile = downdate.row_moments(terms, self.downdates)
        sums = DeviationSums.of_moments(count, total, square)
        sums = sums.within(Extent(*terms.extent()))
        if not fragile:
            return FirstPass(sums, [])
        places = np.array(fragile)
        found = Deviations.of(batch, np.broadcast_to(0.0, (batch.size, self.p))).select(places)
        return FirstPass(sums, [self.defer(batch, places, found)])
