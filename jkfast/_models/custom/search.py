"""The careful search for a solution of a user's equations, from any start and at any scale.

Each round fits coordinates and the steps of the differences to the current point, and runs Newton's
method there. The last round is the one that finds the coordinates sound and the point solved. It
calls the function thousands of times for each row, so large data give it only a sample.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jkfast._errors import ConvergenceError, UndeterminedError, named, warn
from jkfast._models.custom.derivatives import Coordinates, Totals
from jkfast._models.custom.functions import Equations, Indistinct
from jkfast._models.custom.local import LocalEquations
from jkfast._models.custom.smoothness import QUANTILES
from jkfast._models.equations import EquationSums
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers import newton
from jkfast._solvers.matrices import balance
from jkfast._types import BoolArray, FloatArray


class Solution(NamedTuple):
    """s and Λ at a point, and the length of a standard error in its working coordinates."""

    at: LocalEquations
    sums: EquationSums
    spread: float


@dataclass(eq=False, kw_only=True)
class Search:
    title: str
    rows: Rows
    equations: Equations
    names: tuple[str, ...]
    n_obs: int
    run: Runner

    def check_domain(self, argument: str, theta: FloatArray) -> None:
        def task(chunk: Chunk) -> int:
            present = self.equations.present(chunk)
            if present:
                values = self.equations.function(present.data)(theta)
                bad = ~np.isfinite(values.reshape(len(present.places), -1)).all(axis=1)
                if bad.any():
                    row = chunk.positions()[present.places[bad.argmax()]]
                    there = self.equations.explain(present.data, theta, int(bad.argmax()))
                    where = chunk.table.describe_row(int(row))
                    raise ValueError(
                        f"{self.equations.name} returned NaN or an infinity for {where} at "
                        f"{argument}={theta.tolist()}{there}. Choose a value of {argument} inside "
                        "its domain, and check that row."
                    )
            return 0

        self.rows.reduce(task, self.run, self.equations.width(self.rows, len(theta)))

    def expand(self, theta: FloatArray) -> Solution:
        """The equations at a given point."""
        at = self.first(theta)
        for _ in range(2):
            at = self._whitened(at)
        return self._confirmed(at, self._totals(at))

    def solve(self, theta: FloatArray) -> Solution:
        at = self.first(theta)
        for turn in range(6):
            at = self._whitened(at) if turn else self._regular(at)
            totals = self._totals(at)
            spread = _spread(totals)
            problems = at.problems(None, spread * math.sqrt(self.n_obs), 1e-9 * spread, self.run)
            found = newton.solve(problems, np.zeros((1, len(theta))), 60)
            at = at.moved(found.points[0])
            change = np.linalg.norm(found.hessians[0] - np.eye(len(theta)), 2)
            # In steps of the differences, a solution that runs away never comes to rest.
            distance = sum(map(at.coordinates.in_steps, (found.points[0], found.steps[0])))
            if found.converged[0] and change < 0.1 and distance < 1:
                return self._confirmed(at, self._totals(at) if found.points.any() else totals)
            at = self._refitted(at, at.coordinates)
        raise ConvergenceError(
            f"The {self.title} fit did not converge; it stopped at {at.origin.tolist()}. Try "
            "another start. Otherwise the solution may lie at infinity (as with separation, or a "
            "logpdf of the wrong sign) or at the edge of the domain; some parameters may be "
            f"redundant; a jac that you gave may be wrong; or {self.equations.name} may not be "
            f"smooth. {QUANTILES}"
        )

    def _regular(self, at: LocalEquations) -> LocalEquations:
        """The start, whitened. Where it is singular, step in the directions that it determines.

        A second stage, for one, has no regressor while the first stage's coefficients are zero.
        """
        for _ in range(3 if self.equations.shape == "root" else 0):
            with contextlib.suppress(UndeterminedError):
                return self._whitened(at)
            totals = self._totals(at)
            rows, columns = balance(totals.gross)
            balanced = totals.hessian * rows[:, None] * columns
            moved = at.moved(columns * newton.partial_step(balanced, totals.score * rows, 1e-9)[0])
            if not np.isfinite(moved.here(self.run).score).all():
                break
            at = self.first(moved.origin)
        return self._whitened(at)

    def first(self, theta: FloatArray) -> LocalEquations:
        axes = self.equations.axes(self.rows, theta, self.run)
        return LocalEquations(self.rows, self.equations, theta, axes)

    def _refitted(self, at: LocalEquations, coordinates: Coordinates) -> LocalEquations:
        try:
            fitted = self.equations.refitted(self.rows, at.origin, coordinates, self.run)
        except Indistinct as error:
            raise self._singular(at.origin, coordinates.basis, coordinates.basis) from error
        return replace(at, coordinates=fitted)

    def _totals(self, at: LocalEquations) -> Totals:
        @np.errstate(all="ignore")
        def task(chunk: Chunk) -> tuple[Any, ...]:
            present = at.equations.present(chunk)
            if not present:
                return (0,) * len(Totals._fields)
            squares = present.weights**2 / chunk.counts()[present.places]
            return at.terms(present.data, True).totals(present.weights, squares, at.coordinates)

        totals = Totals(*self.rows.reduce(task, self.run, at.width))
        if not all(np.isfinite(part).all() for part in totals):
            raise ConvergenceError(
                f"The derivatives of {self.equations.name} are not finite at {at.origin.tolist()}. "
                "The solution may lie at the edge of the domain; reparametrise, or try another "
                "start. If you passed jac or hess, check them too."
            )
        return totals

    def _whitened(self, at: LocalEquations) -> LocalEquations:
        """The same point, in coordinates where Λ is about the identity."""
        totals = self._totals(at)
        old = at.coordinates
        theta = at.origin
        rows, columns = balance(totals.gross)
        left, values, right = np.linalg.svd(totals.hessian * rows[:, None] * columns)
        flat = values <= 1e-13 * values[0]
        if flat.any():
            raise self._singular(theta, old.basis * columns @ right[flat].T, old.basis * columns)
        if self.equations.shape == "minimum":
            new = old.turned(columns[:, None] * right.T / np.sqrt(values))
            self._check_rank(theta, new.basis)
            return self._refitted(at, new)
        # Each working unit is about a standard error. The second term keeps a scale for an
        # equation that happens to hold exactly in every row.
        inverse = (columns[:, None] * right.T / values) @ (left.T * rows)
        variance = inverse @ totals.meat @ inverse.T
        floor = max(np.trace(variance) / len(theta) / self.n_obs, (1e6 * at.rounding()) ** 2, 1e-60)
        variance += min(floor, 1e-6) * inverse @ totals.wobble @ inverse.T
        scale = np.sqrt(abs(variance.diagonal()))
        sizes, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(sizes, 1e-14))
        turn = scale[:, None] * vectors * roots
        back = (vectors / roots).T / scale
        return self._refitted(at, old.turned(turn, back @ inverse))

    def _check_rank(self, theta: FloatArray, basis: FloatArray) -> None:
        """Refuse parameters so nearly interchangeable that only rounding tells them apart."""
        reach = np.linalg.norm(basis, axis=1, keepdims=True)
        vectors, values, _ = np.linalg.svd(basis / reach)
        if values[-1] < 1e-9 * values[0]:
            raise self._singular(theta, vectors[:, :1], np.eye(len(theta)))

    def _singular(self, theta: FloatArray, null: FloatArray, basis: FloatArray) -> Exception:
        lost: BoolArray = np.linalg.norm(null, axis=1) > 1e-4 * np.linalg.norm(basis, axis=1)
        return UndeterminedError(
            f"The {self.title} equations do not determine {named(self.names, lost)} at "
            f"{theta.tolist()}. Either those parameters are redundant, so drop or fix one; or the "
            f"fit has run to where {self.equations.name} is flat, so try another start. {QUANTILES}"
        )

    def _confirmed(self, at: LocalEquations, totals: Totals) -> Solution:
        """Check that Λ is the function's own: not noise, a kink, or a mistaken derivative."""
        solution = Solution(at, EquationSums(totals.score, totals.hessian), _spread(totals))
        plain = self.equations.by_differences()
        coordinates = at.coordinates
        if plain is None:
            return solution
        if faint := self.equations.faint(coordinates):
            raise self._singular(at.origin, *faint)
        values, vectors = np.linalg.eigh(totals.wobble)
        if self.equations.shape == "minimum" and values[-1] > 1e8:
            # The rows' curvatures all but cancel: the minimum is a curved ridge, as with a × b.
            raise self._singular(at.origin, coordinates.basis @ vectors[:, -1:], coordinates.basis)
        finer = plain.finer(coordinates)
        other = self._totals(replace(at, equations=plain, coordinates=finer)).hessian
        gap = np.linalg.norm(np.linalg.pinv(totals.hessian, 1e-15) @ other - np.eye(len(other)), 2)
        if plain is not self.equations and gap > 0.1:
            warn(
                f"The derivatives given as jac or hess differ by {gap:.0%} from differences of "
                f"{plain.name}. Unless that is intended, the standard errors are wrong: correct "
                "them, or leave them out."
            )
        elif gap > 0.3:
            raise ConvergenceError(
                f"{plain.name} is not smooth at {at.origin.tolist()}, or its parameters are "
                "redundant, or one diverges: its derivatives depend on the step that measures "
                f"them. {QUANTILES}"
            )
        return solution


def _spread(totals: Totals) -> float:
    return max(math.sqrt(abs(np.trace(totals.meat)) / len(totals.score)), 1e-100)
