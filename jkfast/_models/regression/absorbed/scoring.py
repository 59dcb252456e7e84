"""A GLM with absorbed effects, by Newton's method as reweighted least squares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._kernels.regression import by_row
from jkfast._models.regression.absorbed.effects import Effects
from jkfast._models.regression.absorbed.within import Within, fit_within, refuse_undetermined
from jkfast._models.regression.loss_forms import Loss
from jkfast._models.regression.solving.start import check_mean
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._types import BoolArray, FloatArray, IntArray

# Steps end when they move the predictor by this little, in root mean square. The last one is taken,
# so the estimate is right to its square. A refit needs no Hessian at its end, and stops sooner.
FIT_TOLERANCE, REFIT_TOLERANCE = 1e-7, 1e-6
# The projection resolves weights down to 1e-10 of a level's, and no level outweighs the whole.
FADED = 1e-9
# A step can overshoot to where a row has a score but no curvature. Its effect would then freeze at
# a wrong value, so on the way a row's curvature counts as at least this share of its score.
FLOOR = 1e-4


class Scored(NamedTuple):
    """The last weighted fit, the change in the slopes, the predictor, and which slopes diverge."""

    within: Within
    change: FloatArray
    eta: FloatArray
    diverging: BoolArray
    converged: bool
    faded: IntArray | None = None  # the rows that the effects separate


class _Linearized(NamedTuple):
    value: float
    weights: FloatArray
    response: FloatArray


@dataclass(eq=False)
class Scoring:
    """`prior` is the weight of one copy of each row, and zero for a row that is absent."""

    rows: Rows
    names: tuple[str, ...]
    layout: Effects
    loss: Loss
    prior: FloatArray
    run: Runner

    def linearized(self, eta: FloatArray, floor: float = FLOOR) -> _Linearized:
        """No row's weight is below `floor` times its score."""
        weights, response = np.empty((2, len(eta)))

        @np.errstate(all="ignore")
        def task(chunk: Chunk) -> float:
            rows = chunk.rows
            y = chunk.vector("y")
            prior = self.prior[rows]
            rho = by_row.loss_derivatives(self.loss, eta[rows], y)
            fisher = self.loss.form.fisher
            second = fisher(eta[rows], rho.first, rho.second) if fisher else rho.second
            second = np.maximum(second, floor * abs(rho.first) + 1e-300)
            np.multiply(prior, second, out=weights[rows])
            np.divide(rho.first, -second, out=response[rows])
            values = prior * rho.value
            if "freq_weights" in chunk.table.fields:
                values *= chunk.counts()
            if not prior.all():
                weights[rows][prior == 0] = response[rows][prior == 0] = values[prior == 0] = 0
            return float(values.sum())

        return _Linearized(self.rows.reduce(task, self.run, 32), weights, response)

    def _fit(self, at: _Linearized) -> Within:
        return fit_within(
            self.rows,
            self.names,
            self.layout,
            self.run,
            response=at.response,
            weights=at.weights,
            once=True,
        )

    def from_scratch(self) -> Scored:
        """The first step starts from the responses, and falls back towards a constant."""
        table = all_rows(self.rows)
        present = self.prior != 0
        y = np.where(present, table.vector("y"), 0)
        offset = (
            np.where(present, table.vector("offset"), 0) if "offset" in self.rows.fields else 0.0
        )
        mean = float(np.sum(self.prior * y) / self.prior.sum())
        check_mean(self.loss, mean)
        if self.loss.form.side and not 0 < abs(self.loss.form.link.of_mean(mean)) < math.inf:
            raise ConvergenceError(f"Every response is {mean:g}. {self.loss.form.advice}")
        link, side = self.loss.form.link, self.loss.form.side
        guess = link.of_mean((np.maximum(y, 0) + mean) / 2) / link.spread
        at = self.linearized(guess)
        within = self._fit(at._replace(response=at.response + guess - offset))
        slopes = within.solution.coefficients
        refuse_undetermined(within, self.run)
        eta = offset + within.design.fitted(slopes, self.run)
        if side:
            self.loss = self.loss.for_mean(mean)
            level = link.of_mean(mean) - side * np.min(side * offset)
            while not (side * eta[present] > 0).all():
                eta = (eta + offset + level) / 2
                slopes = slopes / 2
        found = _attempt(lambda: self.solve(eta, FIT_TOLERANCE))
        if found is None:
            return Scored(within, slopes, eta, np.ones(len(slopes), dtype=bool), False)
        return found._replace(change=slopes + found.change)

    def refit(self, eta: FloatArray, estimate: FloatArray) -> Scored | None:
        """The change from another sample's fit; None if the steps run away altogether.

        Near separation that fit is a poor start, and a runaway can stall as if it had converged.
        So a doubtful solution must be found again from scratch.
        """
        warm = _attempt(lambda: self.solve(eta, REFIT_TOLERANCE))
        if warm and warm.converged and not self._is_extreme(warm.eta):
            return warm
        cold = _attempt(self.from_scratch)
        if not (cold and cold.converged):
            return warm
        cold = cold._replace(change=cold.change - estimate)
        if not (warm and warm.converged) or warm.diverging.any():
            return cold
        apart = abs(cold.change - warm.change) > 1e-4 * (abs(warm.change) + abs(estimate))
        return cold._replace(diverging=cold.diverging | apart)

    def _is_extreme(self, eta: FloatArray) -> bool:
        """Whether some row's curvature has all but vanished."""
        if not self.loss.form.edges:
            return False
        present = self.prior != 0
        curvatures = self.linearized(eta).weights[present] / self.prior[present]
        return bool(np.count_nonzero(curvatures < 1e-12 * curvatures.max()) > len(curvatures) / 100)

    def solve(self, eta: FloatArray, tolerance: float) -> Scored:
        if self.loss.form.fisher:
            tolerance *= 1e-4  # Fisher's steps only converge linearly.
        change = np.zeros(len(self.names))
        at = self.linearized(eta)
        weight = 0.0
        for _ in range(1000 if self.loss.form.fisher and self.loss.form.side else 100):
            within = self._fit(at)
            slopes = within.solution.coefficients
            weight = max(weight, within.weight)
            step = within.design.fitted(slopes, self.run)
            totals = np.asarray(within.design.projection.weights)
            size = (
                math.sqrt(np.einsum("i,i,i->", totals, step, step) / within.weight)
                / self.loss.scale
            )
            if size <= tolerance:
                if self._is_on_the_bound(eta + step):
                    break
                faded = self._faded(at, step, weight)
                diverging = within.lost | self._resting_on(faded)
                if max(at.response.max(), -at.response.min()) > 0.99 / FLOOR:
                    within = self._fit(self.linearized(eta + step, 1e-20))
                return Scored(within, change + slopes, eta + step, diverging, True, faded)
            for _ in range(40):
                trial = self.linearized(eta + step)
                # Near the minimum the values differ by rounding only.
                if trial.value <= at.value + 1e-12 * abs(at.value) or (
                    size < 1e-4 and math.isfinite(trial.value)
                ):
                    break
                step = step / 2
                slopes = slopes / 2
            else:
                break
            eta = eta + step
            change = change + slopes
            at = trial
        return Scored(within, change, eta, np.ones(len(change), dtype=bool), False)

    def _is_on_the_bound(self, eta: FloatArray) -> bool:
        """Fisher's steps also end where a predictor reaches zero, and there no score vanishes."""
        if not (self.loss.form.side and self.loss.form.fisher):
            return False
        rows = np.flatnonzero((abs(eta) < 1e-8 * self.loss.scale) & (self.prior != 0))
        y = all_rows(self.rows).select(rows).vector("y")
        # A loss that curves keeps its row off the bound, however near it the row lies.
        inside = np.full(len(y), self.loss.form.side * self.loss.scale)
        return not by_row.loss_derivatives(self.loss, inside, y).second.all()

    def _faded(self, at: _Linearized, step: FloatArray, weight: float) -> IntArray:
        """The rows that are fitted all but perfectly at the edge of the response's range.

        Every separated row is among them when the steps end. Either it is still moving, or its
        weight has become so small a share of the total that the projection took it for rounding,
        and froze its effect.
        """
        rows = np.flatnonzero((at.weights < FADED * weight) | (abs(step) > 0.01))
        rows = rows[self.prior[rows] != 0]
        y = all_rows(self.rows).select(rows).vector("y")
        prior = self.prior[rows]
        # A row on the wrong side has no curvature either, but it does have a score.
        pull = at.weights[rows] * (1 + abs(at.response[rows]))
        is_light = (pull < FADED * weight) & (pull < 1e-3 * prior * weight / self.prior.sum())
        at_edge = (y <= 0) | ((y == 1) & (1 in self.loss.form.edges))
        return np.asarray(rows[at_edge & (is_light | (abs(step[rows]) > 0.01))])

    def _resting_on(self, faded: IntArray) -> BoolArray:
        """The slopes that the other rows do not determine. Their own weights decide the rank."""
        prior = self.prior.copy() if len(faded) else self.prior
        prior[faded] = 0
        if not len(faded) or not prior.any():
            return np.full(len(self.names), len(faded) > 0)
        return self._fit(_Linearized(0, prior, np.zeros(len(prior)))).lost


def _attempt(solve: Callable[[], Scored]) -> Scored | None:
    try:
        return solve()
    except ValueError:
        # The rows have been checked, so only a runaway's weights can be out of range.
        return None
