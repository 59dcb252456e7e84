"""The fit of a mean, variance, ratio or correlation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import FirstPass, LeaveOut
from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import sums
from jkfast._kernels.statistics.moment_changes import Moment, Moments
from jkfast._kernels.terms import Terms
from jkfast._models.domains import Domains, Holdings, whole_domain
from jkfast._models.information import Information
from jkfast._models.protocol import No
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.statistics.sums_fit import FromSums, SumsFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted
from jkfast._rows.runner import Runner
from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Factors, Units


@dataclass(eq=False)
class MomentSums:
    """A sample's sums. `center` has the means of the design's shifted columns."""

    design: Design
    n_obs: int
    weight: float
    squares: float
    center: FloatArray
    spread: FloatArray

    @classmethod
    def of(cls, design: Design, run: Runner, check: bool) -> "MomentSums":
        paired = "y" in design.rows.fields

        def task(chunk: Chunk) -> tuple[FloatArray, float, float]:
            gram, count, _ = sums.cross_products(design.panel(chunk), with_y=paired)
            if check:
                chunk.check(sum(gram.diagonal().tolist()))
            if "weights" not in design.rows.fields:
                return gram, count, count
            totals = weights = chunk.column("weights", 0)
            if "freq_weights" in design.rows.fields or design.rows.omit or chunk.copies is not None:
                totals = chunk.totals()
                weights = np.where(totals == 0, 0, weights)
            return gram, count, float(np.einsum("i,i", totals, weights))

        for _ in range(4):
            gram, count, squares = design.rows.reduce(task, run, design.p + paired)
            weight = float(gram[0, 0])
            with np.errstate(all="ignore"):
                center = gram[0, 1:] / (weight or 1)
                spread = gram[1:, 1:] - np.outer(center, gram[0, 1:])
            totals = cls(design, round(count), weight, squares, center, spread)
            if not (spread.diagonal() < 1e-3 * gram.diagonal()[1:]).any():
                break
            # The shift was far from the mean, and the spread has lost digits.
            shift = design.shift.copy()
            shift[1 : 1 + len(center)] += center
            design = replace(design, shift=shift)
        return totals

    @property
    def means(self) -> FloatArray:
        return self.design.shift[1 : 1 + len(self.center)] + self.center

    def value(self, kind: Moment, ddof: int) -> FloatArray:
        """NaN where the statistic is undefined."""
        above = self.means
        below = float(self.weight != 0)
        if kind == Moment.VARIANCE:
            above = np.maximum(self.spread[0], 0)
            below = self.weight - ddof * self.squares / (self.weight or 1)
            below *= below > 1e-14 * self.weight
        elif kind == Moment.RATIO:
            above, below = self.means[1:], self.means[0]
        elif kind == Moment.CORRELATION:
            below = math.prod(np.sqrt(np.maximum(self.spread.diagonal(), 0)))
            above = np.clip(self.spread[0, 1:], -below, below)
        return above / below if below and self.weight else np.full(len(above), np.nan)


@dataclass(eq=False, kw_only=True)
class MomentFit(SumsFit):
    kind: Moment
    ddof: int
    totals: MomentSums

    @property
    def width(self) -> int:
        return self.rows.width + 1

    def kernel(self) -> Moments:
        t = self.totals
        uu, vv = t.spread[0, 0], t.spread[-1, -1]
        whole = t.center, t.weight, t.squares, uu, vv, self.estimate[0]
        return Moments(self.kind, *whole, ddof=self.ddof, first_mean=t.means[0])

    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        return self.kernel().group_sums(self.totals.design.panel(chunk), runs)

    def deviations(self, changes: FloatArray, moves: FloatArray) -> tuple[FloatArray, BoolArray]:
        return _marked(self.kernel().deviations(np.ascontiguousarray(changes)))

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        return (_RowChanges if units.by_row else _GroupChanges)(self, units, run)

    @property
    def information(self) -> Information | No:
        if self.kind != Moment.MEAN:
            return super().information
        return information_on_means(self, self.totals.weight)

    @property
    def domains(self) -> Domains | No:
        def holdings(chunk: Chunk) -> Holdings:
            rows = whole_domain(chunk)
            return rows._replace(
                amounts=rows.amounts * np.where(rows.present, chunk.matrix("X"), 0)
            )

        total = np.array([[self.totals.weight * self.totals.means[0]]])
        return Domains(holdings, total, 1) if self.kind == Moment.RATIO else super().domains

    def recompute(self, factors: Factors, run: Runner) -> Refit:
        design = replace(self.totals.design, rows=Reweighted(self.rows, factors))
        totals = MomentSums.of(design, run, check=False)
        if not totals.weight:
            return Refit.failed(len(self.names), Cause.UNDEFINED)
        return Refit.checked(totals.value(self.kind, self.ddof) - self.estimate)


def information_on_means(fit: SumsFit, weight: float) -> Information:
    """A mean is least squares on a constant."""
    root = np.array([[weight**-0.5]])

    def terms(chunk: Chunk) -> Terms:
        weights = chunk.totals()[:, None], None
        panel = Panel(chunk.size, [], weights=weights, intercept=True)
        return Terms(panel, SQUARED, np.zeros(1), root)

    return Information(terms, np.ones((len(fit.names), 1)), fit.width + 2, alike=True)


class _GroupChanges(FromSums):
    """It also notes the largest share of the weight that a unit holds."""

    fit: MomentFit

    def summed(self, batch: Batch) -> FirstPass:
        changes = self.changes(batch)
        values, fragile = self.fit.deviations(changes, changes[:, :0])
        sums, pending = self.sorted_out(batch, Deviations.of(batch, values), fragile)
        share = float(-changes[:, 0].min()) / self.fit.totals.weight
        return FirstPass(sums.within(Extent(share=share)), pending)


class _RowChanges(FromSums):
    """For single rows, whose deviations one kernel forms and sums without storing them."""

    fit: MomentFit

    def __init__(self, fit: MomentFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.footprint = Footprint(fit.width, len(fit.names))

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        panel = self.fit.totals.design.panel(batch.chunk)
        values, fragile = _marked(self.fit.kernel().row_deviations(panel))
        return Deviations.of(batch, values), fragile

    def summed(self, batch: Batch) -> FirstPass:
        lower = self.fit.kernel().row_products(self.fit.totals.design.panel(batch.chunk))
        if lower is None:
            return super().summed(batch)
        square = lower[1:, 1:] + np.tril(lower[1:, 1:], -1).T
        sums = DeviationSums.of_moments(lower[0, 0], lower[1:, 0], square)
        totals = self.fit.totals
        share = math.sqrt(totals.squares) / totals.weight
        return FirstPass(sums.within(Extent(share=share)), [])


def _marked(deviations: FloatArray) -> tuple[FloatArray, BoolArray]:
    fragile = np.isnan(deviations[:, 0])
    deviations[fragile] = 0
    return deviations, fragile
