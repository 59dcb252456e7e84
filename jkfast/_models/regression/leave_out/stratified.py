"""Newton steps for single rows in large strata.

Raising a stratum's weights moves the estimate, and changes Λ, alike for all its rows. In working
coordinates of the stratum's own, what is left is the plain step for a row.
"""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jkfast._deviations.leave_out import FirstPass
from jkfast._deviations.moves import Moves
from jkfast._deviations.sums import DeviationSums, Extent, Means
from jkfast._kernels import dense
from jkfast._kernels.regression import downdate
from jkfast._kernels.terms import Terms
from jkfast._models.equations import EquationSums
from jkfast._models.regression.leave_out.downdates import GroupSteps, RowSteps
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import congruent, inverse_cholesky, product, sum_runs
from jkfast._types import FloatArray
from jkfast._units.batch import Batch
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.regression_fit import RegressionFit

LEAST_ROWS = 400  # in a stratum, on average, for its coordinates to be worth making


class _Raised(NamedTuple):
    """A row's move is `shared` plus `turn` times its move under `terms`."""

    terms: Terms
    shared: FloatArray
    turn: FloatArray


class StratifiedRowSteps(GroupSteps):
    def _raised(self, batch: Batch) -> list[_Raised] | None:
        """For each of the batch's strata; None if the general way must serve."""
        if batch.size < LEAST_ROWS * (len(batch.strata_bounds()) - 2) or batch.void is not None:
            return None
        (firsts, boosts, gains) = self.changes.gains(batch)
        fit = self.fit
        found = []
        parts = zip(pairwise(firsts.tolist()), boosts, *EquationSums.of(gains, self.p), strict=True)
        for cut, boost, score, hessian in parts:
            raised = np.eye(self.p) + hessian
            lower = inverse_cholesky(raised)
            if lower is None or abs(lower).max() ** 2 * dense.THRESHOLD > 0.01:
                return None
            shared = -lower.dot(score).dot(lower)
            root = math.sqrt(boost)
            total = shared if fit.advance is None else shared + fit.advance
            whitener = np.ascontiguousarray(root * product(lower, fit.whitener))
            panel = fit.design.panel(batch.chunk.part(*cut))
            step = lower.dot(raised.dot(total)) / root
            terms = Terms(panel, fit.loss, fit.origin, whitener, step)
            found.append(_Raised(terms, shared, np.ascontiguousarray(root * lower.T)))
        return found

    def moves(self, batch: Batch) -> Moves:
        if (strata := self._raised(batch)) is None:
            return super().moves(batch)
        values = np.empty((self.p, batch.size))
        fragile = []
        for own, (a, b) in zip(strata, pairwise(batch.strata_bounds().tolist()), strict=True):
            fragile += [
                downdate.row_deviations(own.terms, True, own.turn, own.shared, values[:, a:b])[2]
            ]
        marks = np.concatenate(fragile)
        values[:, marks] = 0
        return Moves(values.T, marks)

    def summed(self, batch: Batch) -> FirstPass:
        strata = self._raised(batch)
        factors = self.weighing.factors
        basis = self.fit.basis
        if strata is None or factors is None or batch.stratum is None:
            return super().summed(batch)
        bounds = batch.strata_bounds()
        counts = batch.counts()
        numbers = batch.stratum[bounds[:-1]]
        sizes = np.diff(bounds) if counts is None else sum_runs(counts, bounds)
        means = []
        scatter = np.zeros((self.p, self.p))
        step = 0.0
        row = 0.0
        for own, size, factor in zip(strata, sizes.tolist(), factors[numbers], strict=True):
            # A row outside the domain has no terms, and so makes the shared move alone.
            _, total, square, fragile = downdate.row_moments(own.terms, True)
            if fragile:
                return super().summed(batch)
            mean = total / (size or 1)
            (longest, widest, _) = own.terms.extent()
            scatter += factor * congruent(own.turn, square - np.outer(mean, total))
            means.append(own.shared + own.turn.dot(mean))
            # `turn` is near the identity, and these bounds allow for the difference.
            gap = math.sqrt(np.sum((own.turn - np.eye(self.p)) ** 2))
            step = max(step, math.sqrt(own.shared.dot(own.shared)) + (1 + gap) * longest)
            row = max(row, widest / (1 - gap) if gap < 1 else math.inf)
        part = Means(numbers, sizes.astype(np.float64), np.array(means), factors[numbers[-1]])
        sums = DeviationSums(scatter, [part], [], Extent(step, row)).turned(basis)
        return super().summed(batch) if sums is None else FirstPass(sums, [])


def steps_of(fit: "RegressionFit", units: Units, run: Runner) -> GroupSteps:
    if units.by_row:
        return RowSteps(fit, units, run)
    in_large_strata = units.strata and units.size >= LEAST_ROWS * len(units.strata.counts)
    kind = StratifiedRowSteps if units.are_rows and in_large_strata else GroupSteps
    return kind(fit, units, run)
