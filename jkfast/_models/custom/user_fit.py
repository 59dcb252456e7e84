"""The fit of estimating equations that a user's function defines."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jkfast._deviations.moves import Moves, Steps
from jkfast._deviations.sums import Extent
from jkfast._kernels import dense
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.local import LocalEquations, mixed_directions
from jkfast._models.equations import EquationFit, EquationSums, Samples, SmoothFit
from jkfast._models.held_scale import HeldScale
from jkfast._models.protocol import No
from jkfast._models.regression.losses import AT_A_CUSP
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import cuts
from jkfast._rows.runner import Runner
from jkfast._solvers import newton
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Cause, Refit
from jkfast._solvers.refits import RELATIVE, refit_all
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Factors, Units


@dataclass(eq=False, kw_only=True)
class UserFit(SmoothFit):
    """`normalizer` is the inverse of Λ, and `advance` the Newton step to the estimate.

    `spread` is the length of a standard error in the coordinates.
    """

    local: LocalEquations
    normalizer: FloatArray
    advance: FloatArray
    spread: float
    noise: float = 0.0  # measured at the first refit
    tied: bool = False  # whether the estimate lies on a cusp of the loss
    first_order: Equations | None = None  # what the linear method uses, if that differs
    scale: HeldScale | None = None

    @property
    def width(self) -> int:
        return self.local.width

    @property
    def equations(self) -> EquationFit | No:
        return AT_A_CUSP if self.tied else self

    @property
    def scores(self) -> EquationFit | No:
        return AT_A_CUSP if self.tied else self._linearized

    @property
    def held_scale(self) -> HeldScale | No:
        return self.scale or super().held_scale

    @cached_property
    def _linearized(self) -> "UserFit":
        if self.first_order is None:
            return self
        local = replace(self.local, equations=self.first_order)
        score, hessian = local.here(Runner(1, False))
        normalizer = np.asarray(np.linalg.pinv(hessian, rcond=1e-15), dtype=np.float64)
        advance = -normalizer @ score
        estimate = local.moved(advance).origin
        return replace(
            self,
            local=local,
            normalizer=normalizer,
            advance=advance,
            estimate=estimate,
            first_order=None,
        )

    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        p = len(self.names)
        present = self.local.equations.present(chunk)
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        flat = np.zeros((len(runs) - 1, p + p * p * hessian))
        if present:
            edges = np.searchsorted(present.places, runs)
            filled = np.flatnonzero(np.diff(edges))
            inner = None if bounds is None else np.append(edges[filled], edges[-1])
            sums = self._normalized(
                self.local.terms(present.data, hessian).by_run(present.weights, inner)
            )
            flat[filled] = np.hstack(
                [sums.score, sums.hessian.reshape(len(filled), p * p * hessian)]
            )
        return flat

    def _normalized(self, raw: EquationSums) -> EquationSums:
        """Raw sums in the coordinates where Λ is the identity, with ψ carried to the estimate."""
        at = self.local.coordinates
        at = replace(at, left=self.normalizer @ at.equations)
        if not raw.hessian.shape[1]:
            return EquationSums(at.scores(raw.score), raw.hessian)
        hessian = at.hessians(raw.hessian)
        return EquationSums(at.scores(raw.score) + hessian @ self.advance, hessian)

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | No:
        if units.by_row and downdate:
            return _RowSteps(self, units, run)
        return super().quick_steps(units, run, downdate)

    def row_moves(self, chunk: Chunk) -> Moves:
        at = self.local.coordinates
        present = self.local.equations.present(chunk)
        found = Moves(np.zeros((chunk.size, len(self.names))), np.zeros(chunk.size, dtype=bool))
        if not present:
            return found
        terms = self.local.terms(present.data, True)
        inverse = at.per_unit @ self.normalizer @ at.equations
        raw, unsuited = terms.steps(present.weights, inverse, at.per_unit @ self.advance)
        if len(raw) == chunk.size:
            found = found._replace(values=multiply(raw, self._from_raw))
        else:
            found.values[present.places] = multiply(raw, self._from_raw)
        rest = np.flatnonzero(unsuited)
        if len(rest):
            own = self._normalized(terms.select(rest).by_run(present.weights[rest], None))
            places = present.places[rest]
            found.values[places], found.fragile[places] = dense.solve_each(
                -own.hessian, -own.score, diagonal=1
            )
        return found

    @cached_property
    def _from_raw(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self.local.coordinates.per_unit), dtype=np.float64)

    def leverages(self, chunk: Chunk) -> FloatArray:
        p = len(self.names)
        parts = (self.sums(chunk.part(*cut), None, True) for cut in cuts(chunk.size, 2 * p * p))
        return np.concatenate(
            [np.trace(EquationSums.of(flat, p).hessian, 0, 1, 2) for flat in parts]
        )

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        """An estimate and not a bound, from how each row bends along a mixed direction.

        That direction moves a typical row as far as the move of this length that is worst for it.
        """
        if not 0 < extent.step < math.inf:
            return math.inf
        is_root = self.local.equations.shape == "root"
        places = np.array([-1, 0, 1] if is_root else [-1.5, -0.5, 0.5, 1.5])
        signs = np.array([1, -2, 1] if is_root else np.array([-1, 3, -3, 1]) / extent.step)
        # A row may by chance be at right angles to one direction, but hardly to both.
        gaps = [
            float(
                self.local.losses(np.outer(places, extent.step * direction), signs, run, gross=True)
            )
            for direction in mixed_directions(len(self.names))
        ]
        return max(gaps) / (2 * extent.step) if np.isfinite(gaps).all() else math.inf

    def mean_bend(self, covariance: FloatArray, run: Runner) -> FloatArray:
        values, vectors = np.linalg.eigh(covariance)
        directions = (vectors * np.sqrt(np.maximum(values, 0))).T
        return np.asarray(sum(self._bend(direction, run) for direction in directions))

    def bends(self, directions: FloatArray, gradients: FloatArray, run: Runner) -> FloatArray:
        return np.array(
            [a @ self._bend(d, run) for d, a in zip(directions, gradients, strict=True)]
        )

    def _bend(self, direction: FloatArray, run: Runner) -> FloatArray:
        """Σ ∂²ψ along a direction of about a standard error, from a quarter of it each way."""
        for shrink in (8, 128, 2048):
            points = np.outer([-2, -1, 0, 1, 2], direction / shrink)
            scores = self.local.evaluate(points, newton.Need.SCORE, None, run).score
            if np.isfinite(scores).all():
                break
        second: FloatArray = np.array([-1, 16, -30, 16, -1]) @ scores * (shrink**2 / 12)
        return self.normalizer @ second

    def solve(self, samples: Samples, starts: FloatArray, run: Runner) -> list[Refit]:
        return refit_all(
            self._problems(samples, run),
            starts,
            len(starts),
            self.basis,
            True,
            lambda k: self._alone(samples(np.array([k])), run, converge=True),
        )

    def step(self, factors: Factors, run: Runner) -> Refit:
        return self._alone(factors, run, converge=False)

    def _alone(self, factors: Factors, run: Runner, converge: bool) -> Refit:
        p = len(self.names)
        problems = self._problems(lambda _: factors, run)
        start = np.zeros((1, p))
        _, scores, hessians = problems.evaluate(np.arange(1), start, newton.Need.EVERYTHING)
        # Differences leave more noise in a Hessian than the solver's own threshold allows for.
        move, flat = newton.partial_step(hessians[0], scores[0], 1e-8, 1.0)
        cause = Cause.SINGULAR if converge else Cause.FLAT
        blur = 1e-6
        if converge:
            span = np.linalg.svd(flat)[0][:, flat.shape[1] :] if flat.size else np.eye(p)
            if not span.size:
                return Refit.failed(p, cause)
            found = newton.solve(
                _restricted(problems, span, hessians[0]), np.zeros((1, span.shape[1]))
            )
            # Where a parameter runs away, the others reach their limits while its curvature fades
            # into the noise of the differences. That noise also blurs which parameters are lost.
            there = problems.evaluate(np.arange(1), found.points @ span.T, newton.Need.SCORE).score
            rest, faded = newton.partial_step(
                np.nan_to_num(found.hessians[0]), np.zeros(span.shape[1]), 1e-7, 1.0
            )
            if faded.size and np.linalg.norm(there) <= 1e-6 * self.spread:
                flat = np.hstack([flat, span @ faded])
                cause = Cause.DIVERGED
                blur = 1e-3
            elif not found.converged[0]:
                return Refit.failed(p, Cause.DIVERGED)
            else:
                rest = found.steps[0]
                if found.flat:
                    flat = np.hstack([flat, span @ found.flat[0]])
                    cause = Cause.DIVERGED
            move = span @ (found.points[0] + rest)
        reach = np.linalg.norm(self.basis, axis=1)
        lost = np.linalg.norm(self.basis @ flat, axis=1) > blur * reach
        return Refit(self.basis @ (move - self.advance), lost, cause if lost.any() else None)

    def _noise(self, run: Runner) -> float:
        """The summed score's rounding, which shows as its bending over a move too short to bend."""
        if not self.noise:
            points = np.outer([-1, 0, 1], 1e-5 * self.spread * mixed_directions(len(self.names))[0])
            scores = self.local.evaluate(points, newton.Need.SCORE, None, run).score
            self.noise = (
                min(float(np.linalg.norm([1, -2, 1] @ scores)), 1e-5 * self.spread) or 1e-300
            )
        return self.noise

    def _problems(self, samples: Samples, run: Runner) -> newton.Problems:
        unit = self.spread * math.sqrt(self.n_obs)
        problems = self.local.problems(
            samples, unit, 1e-11 * self.spread + 4 * self._noise(run), run
        )
        return replace(problems, relative=RELATIVE, center=self.advance, reference=1.0)


class _RowSteps(Steps):
    fit: UserFit

    def __init__(self, fit: UserFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run, Footprint(fit.width, 3 * len(fit.names)))

    def moves(self, batch: Batch) -> Moves:
        return self.fit.row_moves(batch.removed())


def _restricted(
    problems: newton.Problems, span: FloatArray, hessian: FloatArray
) -> newton.Problems:
    """The problem in the directions `span`, with as many of its equations."""
    left = np.linalg.qr(hessian @ span)[0] if problems.shape == "root" else span

    def evaluate(which: IntArray, points: FloatArray, need: newton.Need) -> newton.Evaluation:
        values, scores, hessians = problems.evaluate(which, points @ span.T, need)
        return newton.Evaluation(values, scores @ left, left.T @ hessians @ span)

    return replace(problems, evaluate=evaluate, center=0.0)
