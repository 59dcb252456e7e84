"""The residual variance and R² of a least-squares fit, after Miller (1974)."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut
from jkfast._kernels.dense import THRESHOLD
from jkfast._kernels.regression import by_row
from jkfast._kernels.statistics import quality
from jkfast._kernels.terms import Terms
from jkfast._models.protocol import Model, PairLimits, Request
from jkfast._models.regression.ols import OLS
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import by_householder
from jkfast._models.statistics.sums_fit import FromSums, SumsFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted, Rows
from jkfast._rows.runner import Runner
from jkfast._rows.stored.lazy import Company
from jkfast._solvers.matrices import multiply, sum_runs
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.labelling import Labelling
from jkfast._units.units import Factors, Units

if TYPE_CHECKING:
    from jkfast._rows.formula.deferred import Deferred

# Where each sum is: the count, Σw, Σw(y - center), Σw(y - center)², Σwr², and the score.
COUNT, WEIGHT, SUM, SQUARES, RESIDUALS, SCORE = range(6)


@dataclass(eq=False, kw_only=True)
class _QualityFit(SumsFit):
    """The residual sum of squares over a denominator: the degrees of freedom, or Σw(y - ȳ)².

    The sums are in the order of `COUNT` to `SCORE`.
    """

    regression: RegressionFit
    explained: bool
    center: float | None
    totals: FloatArray

    @property
    def width(self) -> int:
        return 3 * self.length

    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        terms = by_row.row_terms(self.regression.terms(chunk), with_z=True)
        residual, score, weight = terms.predictor, terms.first, terms.weight
        y = np.where(weight != 0, chunk.vector("y"), 0) - (self.center or 0)
        scalars = [chunk.counts(), weight, weight * y, weight * y * y, score * residual]
        return sum_runs(np.vstack([*scalars, terms.z.T * score]).T, bounds)

    def denominator(self, totals: FloatArray, rank: int) -> float:
        if not self.explained:
            return float(totals[COUNT]) - rank
        return float(
            totals[SQUARES] - (0 if self.center is None else totals[SUM] ** 2 / totals[WEIGHT])
        )

    def value(self, squares: float, denominator: float) -> FloatArray:
        ratio = squares / denominator if denominator > 0 else np.nan
        return np.array([1 - ratio if self.explained else ratio])

    def deviations(self, changes: FloatArray, moves: FloatArray) -> tuple[FloatArray, BoolArray]:
        totals = self.totals
        # For one row this is Miller's -r² / (1 - h).
        above = changes[:, RESIDUALS] + np.einsum("ij,ij->i", changes[:, SCORE:], moves)
        before = self.denominator(totals, len(self.regression.names))
        with np.errstate(divide="ignore", invalid="ignore"):
            below = changes[:, SQUARES if self.explained else COUNT]
            if self.explained and self.center is not None:
                lean = (totals[SUM] + changes[:, SUM]) ** 2 / (totals[WEIGHT] + changes[:, WEIGHT])
                below = below - lean + totals[SUM] ** 2 / totals[WEIGHT]
            deviations = (above - totals[RESIDUALS] / before * below) / (before + below)
        fragile = ~(before + below > THRESHOLD * before)
        deviations[fragile] = 0
        return deviations[:, None] * (-1 if self.explained else 1), fragile

    def recompute(self, factors: Factors, run: Runner) -> Refit:
        rows = Reweighted(self.rows, factors)
        solution = by_householder(replace(self.regression.design, rows=rows), run)
        sample = self.centered(rows, run)
        denominator = sample.denominator(sample.totals, int(solution.kept.sum()))
        return Refit.checked(self.value(solution.residual_squares, denominator) - self.estimate)

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        return (_RowChanges if units.by_row else FromSums)(self, units, run)

    def centered(self, rows: Rows, run: Runner) -> "_QualityFit":
        """This fit with the sums of some rows, taken about the mean response if R² is centred."""
        fit = self
        for _ in range(4):
            fit = replace(fit, totals=_totals(fit.regression, rows, fit.center or 0.0, run)[0])
            if fit.is_centered:
                break
            fit = replace(fit, center=(fit.center or 0) + fit.totals[SUM] / fit.totals[WEIGHT])
        return fit

    @property
    def is_centered(self) -> bool:
        """Whether the centre is so near the mean that the sum of squares keeps its digits."""
        _, weight, total, squares, _ = self.totals
        return self.center is None or bool(total**2 <= 0.9 * squares * weight)


class _RowChanges(FromSums):
    fit: _QualityFit

    def __init__(self, fit: _QualityFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.footprint = Footprint(fit.regression.width, 1)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        fit = self.fit
        chunk = batch.chunk
        totals = self.fit.totals
        below = fit.denominator(totals, len(fit.regression.names))
        mean = 0.0
        weight = np.inf
        if fit.center is not None:
            mean = fit.center + totals[SUM] / totals[WEIGHT]
            weight = totals[WEIGHT]
        y = _response(chunk) if fit.explained else None
        terms = fit.regression.terms(chunk)
        values = quality.row_deviations(terms, y, mean, weight, totals[RESIDUALS] / below, below)
        values[fragile := np.isnan(values)] = 0
        return Deviations.of(batch, (-values if fit.explained else values)[:, None]), fragile


def _response(chunk: Chunk) -> FloatArray:
    y = chunk.vector("y")
    return np.where(chunk.counts() != 0, y, 0) if chunk.table.weighted else y


def _totals(fit: RegressionFit, rows: Rows, center: float, run: Runner) -> tuple[FloatArray, bool]:
    """The sums from `COUNT` to `RESIDUALS`, and whether the design's anchor is a constant."""
    design = fit.design
    column = max(fit.design.anchor, 0)
    sample = by_row.unpack(design.panel(fit.rows.sample(31)))
    usual = float(sample.x[sample.weight.argmax(), column])

    def task(chunk: Chunk) -> tuple[float, FloatArray]:
        terms = Terms(design.panel(chunk), fit.loss, fit.origin)
        return quality.products(terms, _response(chunk), center, column, usual)

    count, sums = rows.reduce(task, run, fit.width)
    return np.array([count, *sums[0, :2], sums[1, 1], sums[2, 2]]), bool(usual and not sums[3, 3])


def _spans_a_constant(fit: RegressionFit, run: Runner) -> bool:
    if fit.design.intercept:
        return True

    def misfit(coefficients: FloatArray) -> tuple[FloatArray, float]:
        def sums(chunk: Chunk) -> tuple[FloatArray, float]:
            terms = by_row.row_terms(fit.terms(chunk), with_z=True)
            weight, z = terms.weight, terms.z
            left = 1 - multiply(z, coefficients[None])[:, 0]
            return np.einsum("i,ij->j", weight * left, z), float((weight * left**2).sum())

        return fit.rows.reduce(sums, run, 2 * fit.width + 8)

    projection, before = misfit(np.zeros(len(fit.names)))
    return misfit(projection)[1] <= 1e-18 * before


class _FitQuality(Model):
    _explained: bool
    _name: str
    _pairs = PairLimits(2000)

    def __init__(self, ols: OLS) -> None:
        if not isinstance(ols, OLS):
            raise TypeError(
                f"ols must be a jkfast.OLS model, not {type(ols).__name__}. "
                f"Write {type(self).__name__}(OLS(X, y))."
            )
        if ols._has_effects:
            raise ValueError(
                f"{type(self).__name__} does not take absorbed effects. Give the OLS dummies "
                "instead."
            )
        self._ols = ols
        self._rows = ols._rows

    @property
    def _must_be_stored(self) -> bool:
        return self._ols._must_be_stored

    @property
    def _deferred(self) -> "Deferred | None":
        return self._ols._deferred

    def _stored(
        self, labels: Labelling, run: Runner, company: Company | None = None
    ) -> tuple[Self, Labelling]:
        ols, labels = self._ols._stored(labels, run, company)
        return type(self)(ols), labels

    def _fit(self, request: Request) -> SumsFit:
        run = request.run
        regression = self._ols._over(self._rows)._least_squares("OLS", request)
        p = len(regression.names)
        unknown = np.empty(0)
        y = np.sort(_response(self._rows.sample(31)))
        guess = float(y[len(y) // 2])
        totals, is_constant = _totals(regression, self._rows, guess, run)
        center = (
            guess
            if self._explained and (is_constant or _spans_a_constant(regression, run))
            else None
        )
        fit = _QualityFit(
            rows=self._rows,
            title=type(self).__name__,
            names=(self._name,),
            estimate=unknown,
            n_obs=regression.n_obs,
            length=SCORE + p,
            regression=regression,
            explained=self._explained,
            center=center,
            totals=totals,
        )
        if self._explained and (center is None or not fit.is_centered):
            fit = fit.centered(self._rows, run)
        denominator = fit.denominator(fit.totals, p)
        if not denominator > 0:
            raise ValueError("y is constant, so R² is undefined. Use ResidualVariance instead.")
        return replace(fit, estimate=fit.value(fit.totals[RESIDUALS], denominator))


class ResidualVariance(_FitQuality):
    """The residual variance s² = Σwr² / (n - p) of a least-squares fit.

    Parameters
    ----------
    ols : OLS
        The regression, with its weights and its policy for missing values.

    Examples
    --------
    >>> import jkfast as jk
    >>> ols = jk.OLS([1, 2, 3, 4, 5, 6], [1.1, 1.9, 3.2, 3.9, 5.3, 5.8], intercept=True)
    >>> jk.jackknife(jk.ResidualVariance(ols)).estimate.round(4)
    array([0.047])
    """

    _explained, _name = False, "s2"


class RSquared(_FitQuality):
    """The coefficient of determination of a least-squares fit.

    It is centred if the columns span a constant, and uncentred otherwise.

    Parameters
    ----------
    ols : OLS
        The regression, with its weights and its policy for missing values.

    Examples
    --------
    >>> import jkfast as jk
    >>> ols = jk.OLS([1, 2, 3, 4, 5, 6], [1.1, 1.9, 3.2, 3.9, 5.3, 5.8], intercept=True)
    >>> jk.jackknife(jk.RSquared(ols)).estimate.round(4)
    array([0.989])
    """

    _explained, _name = True, "R2"
