"""The fit of a regression with absorbed effects. Only the slopes are parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from jkfast._deviations.moves import Moves, Steps
from jkfast._deviations.sums import Extent
from jkfast._errors import ConvergenceError, named
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, sums
from jkfast._models.equations import EquationFit, Samples
from jkfast._models.information import Information
from jkfast._models.protocol import Additions, Curvature, Leverage, No, SummedBend, Tilted
from jkfast._models.regression.absorbed.bias import summed_bend
from jkfast._models.regression.absorbed.crossed_downdates import (
    LeastSquaresSteps,
    residuals_without,
)
from jkfast._models.regression.absorbed.effects import MOST_MINOR, Effects
from jkfast._models.regression.absorbed.factors import Absorbed, constant_rows
from jkfast._models.regression.absorbed.information import CrossedInformation
from jkfast._models.regression.absorbed.scoring import Scoring
from jkfast._models.regression.absorbed.warm_refits import WarmRefits
from jkfast._models.regression.absorbed.within import (
    Within,
    WithinDesign,
    fit_within,
    refuse_undetermined,
)
from jkfast._models.regression.leave_out.downdates import GroupSteps
from jkfast._models.regression.loss_forms import SQUARED, Loss
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import FloatArray, IntArray, MethodName
from jkfast._units.batch import Batch
from jkfast._units.units import Factors, Units

# With no more units than this, the bias is taken from refits, which are exact.
FEW_UNITS = 300

NO_SECOND_ORDER = No(
    "Second-order inference is not offered with absorbed effects. Give the model dummies; or for "
    "an interval use kind='t', or adjusted()."
)


@dataclass(eq=False, kw_only=True)
class AbsorbedFit(EquationFit):
    """`within` is least squares on what the effects leave; for a GLM, that of its last Newton step.

    One step of the whole model moves the slopes as leaving out moves those of `within`.
    """

    refit_price = 8
    within: RegressionFit
    design: WithinDesign
    loss: Loss
    noise: float
    eta: FloatArray | None  # a GLM's predictor
    faded: IntArray | None  # its separated rows, whose weights only tend to zero
    nested: tuple[bool, ...] = ()  # for each factor, whether it nests in the units

    @classmethod
    def of(
        cls,
        title: str,
        layout: Effects,
        rows: Rows,
        names: tuple[str, ...],
        loss: Loss,
        run: Runner,
    ) -> Self:
        table = all_rows(rows)
        eta = faded = None
        check_weights(table)
        if loss.form.is_quadratic:
            if rows.weighted or layout.factors.sloped:
                rows.count(run)
            response = (
                table.vector("y") - table.vector("offset") if "offset" in rows.fields else None
            )
            found = fit_within(rows, names, layout, run, response=response)
            estimate = found.solution.coefficients
            if found.n_obs <= len(names) + 1:
                raise ValueError(
                    f"Too few rows: {found.n_obs} usable observations. Add rows or drop columns."
                )
            refuse_undetermined(found, run)
        elif layout.factors.sloped:
            raise ValueError(
                f"{layout.factors.names[layout.factors.sloped[0]]} is a slope for each level, "
                "which only least squares can absorb. Write x:C(g) before the |."
            )
        else:
            rows.count(run)
            scoring = Scoring(rows, names, layout, loss, prior_weights(table), run)
            found, estimate, eta, diverging, converged, faded = scoring.from_scratch()
            loss = scoring.loss
            if not converged and loss.form.side:
                raise ConvergenceError(f"The {title} fit did not converge. {loss.form.advice}")
            if diverging.any():
                what = f"diverges in {named(names, diverging)}" if converged else "did not converge"
                raise ConvergenceError(
                    f"The {title} fit {what}. The likely cause is separation: with the effects, "
                    "some columns predict some responses perfectly. Drop or merge those columns "
                    "or rows."
                )
        within = _as_fit(found)
        factors = layout.factors
        return cls(
            rows=rows,
            title=described(title, factors),
            names=names,
            estimate=estimate,
            n_obs=found.n_obs,
            notes=factors.notes,
            basis=within.basis,
            within=within,
            design=found.design,
            loss=loss,
            noise=1e-14 * math.sqrt(np.asarray(found.design.squares)[-1] / found.n_obs),
            eta=eta,
            faded=faded,
        )

    @property
    def exact(self) -> bool:
        return self.loss.form.is_quadratic

    @property
    def layout(self) -> Effects:
        return self.design.projection.effects

    @property
    def equations(self) -> EquationFit | No:
        if self.loss.form.fisher:
            return No("Effects cannot be absorbed under this loss's zero or negative curvatures.")
        return self

    @property
    def leverage(self) -> Leverage | No:
        equations = self.equations
        return equations if isinstance(equations, No) and self.loss.form.side else self.leverages

    @property
    def information(self) -> Information | No:
        within = self.within
        if isinstance(self.equations, No):
            return self.equations
        if all(self.nested):
            return within.information
        return CrossedInformation(within.terms, within.basis, within.width, within=within)

    @property
    def curvature(self) -> Curvature | No:
        return No("With absorbed effects, it takes a refit for each unit.")

    def summed_bend(self, units: Units) -> SummedBend | No:
        is_plain = units.is_simple and units.partition and not units.are_rows
        if units.size <= FEW_UNITS or not (is_plain and self.nested[0]):
            return super().summed_bend(units)
        if self.layout.minor > MOST_MINOR or self.eta is None:
            return super().summed_bend(units)
        return partial(summed_bend, self, units)

    @property
    def tilted(self) -> Tilted | No:
        return NO_SECOND_ORDER

    @property
    def additions(self) -> Additions | No:
        return NO_SECOND_ORDER

    @property
    def predictor(self) -> No:
        return No("It is not offered with absorbed effects. Give the model dummies, as with C(g).")

    def own_predictions(self, units: Units) -> Callable[[Batch], FloatArray] | No:
        if not self.exact or units.strata or self.layout.minor > MOST_MINOR:
            return No(
                "With absorbed effects it is offered for least squares, without strata, and with "
                f"at most {MOST_MINOR:,} levels beside the largest factor's. Give the model "
                "dummies, as with C(g)."
            )
        without = residuals_without(self.within, self.noise, units.are_rows)
        return lambda batch: batch.chunk.vector("y") + without(batch)

    @property
    def dispersion(self) -> Callable[[Runner], float]:
        return self._dispersion

    def _dispersion(self, run: Runner) -> float:
        """The leverages add up to the number of slopes and of effects that are determined."""
        if self.loss.form.has_unit_dispersion:
            return 1.0

        def task(chunk: Chunk) -> tuple[float, float]:
            y = chunk.vector("y")
            if self.eta is None:
                mean = y + by_row.row_terms(self.within.terms(chunk, False)).predictor
            else:
                mean = self.loss.form.link.mean(self.eta[chunk.rows])
            return self.loss.pearson(y, mean, chunk.totals()), float(self.leverages(chunk).sum())

        _ = self.design.projection.leverages  # made once, before threads ask for them
        squares, rank = self.rows.reduce(task, run, 2 * self.width + 16)
        return squares / (self.n_obs - round(rank))

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        return replace(self, nested=tuple(self.layout.nested(units)))

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | No:
        # Effects that nest in the units are the same without any other unit.
        if not downdate:
            return self.within.quick_steps(units, run, False)
        if all(self.nested):
            return _NestedSteps(self, units, run)
        return LeastSquaresSteps(
            self, self.within, self.noise, lambda f: _as_fit(self._reweighted(f, run)), units, run
        )

    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        return self.within.sums(chunk, bounds, hessian)

    def leverages(self, chunk: Chunk) -> FloatArray:
        terms = by_row.row_terms(self.within.terms(chunk))
        return terms.weight * (terms.norm + self.design.projection.leverages[chunk.rows])

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        """If the major levels nest, no row that stays has its predictor moved by more than |z||δ|.

        The slopes' error is then at most half of |ρ‴/ρ″| |δ|² times the root of Σ w |z|² xxᵀ.
        """
        bending, projection = self.loss.form.bending, self.design.projection
        if not (self.nested[0] and bending * extent.step < math.inf):
            return math.inf
        minor = (
            np.zeros(1)
            if all(self.nested)
            else projection.crossing.minor_leverages(projection.inverse)
        )

        def task(chunk: Chunk) -> tuple[FloatArray, list[float]]:
            terms = by_row.row_terms(self.within.terms(chunk), with_z=True)
            norms = terms.norm + (minor if len(minor) == 1 else minor[chunk.rows])
            panel = Panel(
                chunk.size, [(terms.z, None)], weights=((terms.weight * norms)[:, None], None)
            )
            return sums.cross_products(panel, None, False)[0], [float(norms.max())]

        squares, widest = self.rows.reduce(task, run, 4 * self.width + 16)
        swing = bending * extent.step * math.sqrt(max(widest))
        if swing > 1:
            return math.inf
        return (
            bending * extent.step * math.sqrt(np.linalg.eigvalsh(squares)[-1]) * math.exp(swing) / 2
        )

    @cached_property
    def _residuals(self) -> FloatArray:
        return self.design.residuals(self.within.origin, Runner(progress=False))

    def _reweighted(self, factors: FloatArray, run: Runner) -> Within:
        """Least squares of the residuals, so that the slopes are the change in the estimate."""
        weights = (
            prior_weights(all_rows(self.rows))
            if self.design.weights is None
            else self.design.weights
        )
        weights = weights * factors
        if self.faded is not None:
            weights[self.faded] = 0
        return fit_within(
            self.rows, self.names, self.layout, run, response=self._residuals, weights=weights
        )

    def step(self, factors: Factors, run: Runner) -> Refit:
        found = self._reweighted(factors(all_rows(self.rows))[0], run)
        return Refit(
            found.solution.coefficients, found.lost, Cause.SINGULAR if found.lost.any() else None
        )

    def solve(self, samples: Samples, starts: FloatArray, run: Runner) -> list[Refit]:
        if self.eta is None:
            return [self.step(samples(np.array([k])), run) for k in range(len(starts))]
        form = self.loss.form
        is_regular = not (form.side or form.fisher or (self.faded is not None and len(self.faded)))
        is_large = self.design.projection.is_large and self.layout.minor <= MOST_MINOR
        warm = WarmRefits(self) if is_regular and is_large else None

        def one(k: int) -> list[Refit]:
            # A start of zero marks a sample that may have lost a slope.
            return [self._refitted(samples(np.array([k])), warm if starts[k].any() else None, run)]

        if warm:
            return run.fold(one, range(len(starts)), nested=True)
        return [refit for k in range(len(starts)) for refit in one(k)]

    def _refitted(self, factors: Factors, warm: WarmRefits | None, run: Runner) -> Refit:
        assert self.eta is not None
        table = all_rows(self.rows)
        prior = prior_weights(table) * factors(table)[0]
        if edges := self.loss.form.edges:
            gone, count = constant_rows(self.layout.codes, table.vector("y"), prior != 0, edges)
            prior[gone] = 0
            warm = None if count else warm
        if warm and (move := warm.move(prior * table.counts())) is not None:
            return Refit(self.basis @ move, np.zeros(len(move), dtype=bool))
        if not prior.any():
            return Refit.failed(len(self.names), Cause.SINGULAR)
        scoring = Scoring(self.rows, self.names, self.layout, self.loss, prior, run)
        found = scoring.refit(self.eta, self.estimate)
        if found is None:
            return Refit.failed(len(self.names), Cause.DIVERGED)
        cause = Cause.SINGULAR if (found.diverging == found.within.lost).all() else Cause.DIVERGED
        return Refit(found.change, found.diverging, cause if found.diverging.any() else None)


class _NestedSteps(GroupSteps):
    def __init__(self, fit: AbsorbedFit, units: Units, run: Runner) -> None:
        super().__init__(fit.within, units, run)

    def moves(self, batch: Batch) -> Moves:
        moves = super().moves(batch)
        return moves._replace(
            longest=math.sqrt(np.einsum("uj,uj->u", moves.values, moves.values).max())
        )


def described(title: str, factors: Absorbed) -> str:
    sizes = zip(factors.names, factors.sizes, strict=True)
    return f"{title} absorbing " + " and ".join(f"{name} ({size:,})" for name, size in sizes)


def check_weights(table: Chunk) -> None:
    """A level's other rows would be lost in the rounding of so heavy a row's weight."""
    if "weights" not in table.table.fields:
        return
    weights = prior_weights(table)
    some = weights[:: table.size // 1000 + 1]
    some = some[some > 0] if (some > 0).any() else weights[weights > 0]
    if len(some) and np.inf > weights.max() > 1e9 * np.median(some):
        raise ValueError(
            f"weights is {weights.max():g} at {table.table.describe_row(int(weights.argmax()))}, "
            "over a billion times the median, which absorbed effects cannot resolve. Trim the "
            "weights, or give the model dummies in place of absorb."
        )


def prior_weights(table: Chunk) -> FloatArray:
    """The weight of one copy of each row."""
    if not table.table.weighted:
        return np.ones(table.size)
    counts = table.counts()
    return np.where(
        counts != 0, table.vector("weights") if "weights" in table.table.fields else 1.0, 0
    )


def _as_fit(found: Within) -> RegressionFit:
    solution = found.solution
    return RegressionFit.build(
        title="",
        design=found.design,
        n_obs=found.n_obs,
        loss=SQUARED,
        origin=solution.coefficients,
        whitener=np.ascontiguousarray(solution.whitener),
        advance=None,
        norms=solution.norms,
        reach=math.sqrt(found.weight),
    )
