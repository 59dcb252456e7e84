"""Functions of a few sums over the rows, whose replicates have a closed form."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._kernels import dense
from jkfast._models.equations import EquationSums
from jkfast._models.protocol import Additions, Fit, No, Tilted
from jkfast._models.regression.leave_out.stratified import steps_of
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.tilts import Tilts
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand
from jkfast._units.units import Factors, Units


@dataclass(eq=False, kw_only=True)
class SumsFit(Fit):
    """A statistic of `length` sums, and perhaps of a least-squares `regression` too."""

    length: int
    regression: RegressionFit | None = None

    @abstractmethod
    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray: ...

    @abstractmethod
    def deviations(self, changes: FloatArray, moves: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The deviations for some changes in the sums, and where too many digits cancelled.

        `moves` holds the working deviations of the regression, if the statistic rests on one.
        """

    @abstractmethod
    def recompute(self, factors: Factors, run: Runner) -> Refit:
        """One sample's deviation, from sums formed anew."""

    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        factors = map(units.factors, starts.numbers[:, None])
        return starts.solved([self.recompute(one, run) for one in factors])

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        return FromSums(self, units, run)

    @property
    def is_scale_free(self) -> bool:
        return True

    @property
    def additions(self) -> Additions | No:
        return Additions(self._added, at_once=2048)

    @property
    def tilted(self) -> Tilted:
        return self._tilted

    def _added(self, run: Runner) -> Callable[[IntArray], FloatArray]:
        table = all_rows(self.rows)
        each = self._all_sums().sums(table, None) / np.maximum(table.counts(), 1)[:, None]
        return lambda extra: self._from_all_sums(each[extra].sum(axis=1))

    def _tilted(self, tilts: Tilts) -> tuple[FloatArray, FloatArray]:
        summand = self._all_sums()
        sums = tilts.units.sums(summand, tilts.run)
        gamma, tilted = tilts.total(
            lambda batch, _, counted: np.einsum("ju,ul->jl", counted, sums(batch)), summand.length
        )
        steps = tilts.steps(0.003)
        ahead, behind = (self._from_all_sums(sign * steps[:, None] * tilted) for sign in (1, -1))
        return gamma, tilts.second_difference(ahead, behind, steps)

    def summand(self) -> Summand:
        return Summand(self.sums, self.length, self.width)

    def _all_sums(self) -> Summand:
        """The statistic's sums, followed by Σψ and ΣΨ of any regression that it rests on."""
        if self.regression is None:
            return self.summand()
        more = self.regression.summand(hessian=True)
        return Summand(
            lambda chunk, bounds: np.hstack([self.sums(chunk, bounds), more.sums(chunk, bounds)]),
            self.length + more.length,
            self.width,
        )

    def _from_all_sums(self, changes: FloatArray) -> FloatArray:
        """The deviations for changes in `_all_sums`, which must be too small to be fragile."""
        own, rest = changes[:, : self.length], changes[:, self.length :]
        if self.regression is not None:
            change = EquationSums.of(rest, len(self.regression.names))
            rest = dense.solve_each(change.hessian, change.score, diagonal=1)[0]
        return self.deviations(own, rest)[0]


class FromSums(LeaveOut):
    def __init__(self, fit: SumsFit, units: Units, run: Runner) -> None:
        self.fit = fit
        self.steps = fit.regression and steps_of(fit.regression, units, run)
        stratum = self.steps.footprint.stratum if self.steps else fit.length
        super().__init__(units, run, Footprint(fit.width, 3 * fit.length, stratum))
        self.changes = units.changes(fit.summand(), run)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        moves = np.empty((batch.size, 0))
        singular = np.zeros(batch.size, dtype=bool)
        if self.steps:
            moves, singular, *_ = self.steps.moves(batch)
        values, cancelled = self.fit.deviations(self.changes(batch), moves)
        return Deviations.of(batch, values), singular | cancelled

    def resolve(self, pending: Pending) -> Deviations:
        return self.fit.refit(self.units, pending.found, self.run)
