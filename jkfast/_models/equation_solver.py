"""Solving equations that a user's function defines.

Each round fits a frame and the steps of its differences to the current point, and runs Newton's
method in it. The last round is the one that finds the frame sound and the point solved.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jkfast._errors import ConvergenceError, RankDeficientError, named, warn
from jkfast._models import newton
from jkfast._models.differences import Stencil
from jkfast._models.equation_fit import Expansion, UserFit, block_width
from jkfast._models.equations import Equations, Frame
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray


@dataclass(eq=False)
class _Survey:
    """In a frame: s, Λ, Σ|Ψ|, Σψψᵀ and ΣΨΨᵀ."""

    score: FloatArray
    hessian: FloatArray
    gross: FloatArray
    meat: FloatArray
    wobble: FloatArray

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in vars(self).values())

    def balanced(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Row and column scales that free Λ of the units of equations and parameters, and it."""
        rows, columns = np.ones(len(self.score)), np.ones(len(self.score))
        for _ in range(30):
            scaled = self.gross * rows[:, None] * columns
            rows /= np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))
            columns /= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
        return rows, columns, self.hessian * rows[:, None] * columns


class EquationSolver:
    def __init__(
        self, title: str, rows: Rows, equations: Equations, names: tuple[str, ...], run: Runner
    ) -> None:
        self.title, self.rows, self.equations = title, rows, equations
        self.names, self.run, self.n_obs = names, run, rows.count(run)
        if self.n_obs < max(len(names), 1) + 1:
            raise ValueError(
                f"Too few rows: {self.n_obs:,} usable observations for {len(names):,} parameters. "
                f"Leaving one out needs at least {len(names) + 1:,}."
            )

    def check_domain(self, argument: str, theta: FloatArray) -> None:
        def task(chunk: Chunk) -> int:
            present = self.equations.present(chunk)
            if present:
                values = self.equations.function(present.data)(theta).reshape(
                    len(present.places), -1
                )
                bad = ~np.isfinite(values).all(axis=1)
                if bad.any():
                    row = chunk.positions()[present.places[bad.argmax()]]
                    raise ValueError(
                        f"{self.equations.name} returned NaN or an infinity for "
                        f"{chunk.table.describe_row(int(row))} at {argument}={theta.tolist()}. "
                        f"Choose a value of {argument} inside its domain, and check that row."
                    )
            return 0

        self.rows.reduce(task, self.run, block_width(self.rows, len(theta)))

    def expand(self, theta: FloatArray) -> UserFit:
        at = self._first(theta)
        for _ in range(2):
            at = self._reframed(at, theta)
        return self._fit(at, self._survey(at))

    def solve(self, theta: FloatArray) -> UserFit:
        at = self._first(theta)
        for _ in range(6):
            at = self._reframed(at, theta)
            survey = self._survey(at)
            spread = self._spread(survey)
            problems = at.problems(None, spread * math.sqrt(self.n_obs), 1e-9 * spread, self.run)
            found = newton.solve(problems, np.zeros((1, len(theta))))
            theta = at.origin + at.frame.basis @ found.points[0]
            change = np.linalg.norm(found.hessians[0] - np.eye(len(theta)), 2)
            # In steps of the differences, a solution that runs away never comes to rest.
            steps = at.frame.stencil.per_unit @ (abs(found.points[0]) + abs(found.steps[0]))
            if found.converged[0] and change < 0.1 and abs(steps).max() < 1:
                at = Expansion(self.rows, self.equations, theta, at.frame)
                return self._fit(at, self._survey(at) if found.points.any() else survey)
        raise ConvergenceError(
            f"The {self.title} fit did not converge; it stopped at {theta.tolist()}. Try another "
            "start. Otherwise the solution may lie at infinity (as with separation, or a logpdf of "
            "the wrong sign) or at the edge of the domain; some parameters may be redundant; "
            f"{self.equations.name} may not be smooth; or a jac that you gave may be wrong."
        )

    def _first(self, theta: FloatArray) -> Expansion:
        frame = self.equations.axes(self.rows, theta, self.run)
        return Expansion(self.rows, self.equations, theta, frame)

    def _survey(self, at: Expansion) -> _Survey:
        @np.errstate(all="ignore")
        def task(chunk: Chunk) -> tuple[Any, ...]:
            present = at.equations.present(chunk)
            if not present:
                return (0,) * 5
            _, score, second = at.equations.terms(present.data, at.origin, at.frame, True)
            hessian, weights = np.asarray(second), present.weights
            squares = weights**2 / chunk.counts()[present.places]
            return (
                np.einsum("i,ia->a", weights, score),
                np.einsum("i,iab->ab", weights, hessian),
                np.einsum("i,iab->ab", weights, abs(hessian)),
                np.einsum("ia,ib->ab", score * squares[:, None], score),
                np.einsum("i,iab->ab", squares, hessian @ hessian.swapaxes(1, 2)),
            )

        survey = _Survey(*self.rows.reduce(task, self.run, block_width(self.rows, len(at.origin))))
        if not survey.is_finite():
            raise ConvergenceError(
                f"The derivatives of {self.equations.name} are not finite at {at.origin.tolist()}. "
                "The solution may lie at the edge of the domain; reparametrise, or try another "
                "start. If you passed jac or hess, check them too."
            )
        return survey

    def _reframed(self, old: Expansion, theta: FloatArray) -> Expansion:
        """A frame at theta in which Λ is about the identity."""
        frame = old.frame
        if theta is not old.origin:
            frame = self.equations.frame(
                self.rows, theta, frame.basis, frame.left, frame.stencil.steps, self.run
            )
        at = Expansion(self.rows, self.equations, theta, frame)
        survey = self._survey(at)
        rows, columns, balanced = survey.balanced()
        left, values, right = np.linalg.svd(balanced)
        flat = values <= 1e-13 * values[0]
        if flat.any():
            raise self._singular(
                theta, frame.basis * columns @ right[flat].T, frame.basis * columns
            )
        if self.equations.shape == "minimum":
            turn = columns[:, None] * right.T / np.sqrt(values)
            new = Frame(frame.basis @ turn, turn.T @ frame.left, frame.stencil)
            self._check_rank(theta, new.basis)
        else:
            # Each working unit is about a standard error. The second term keeps a scale for an
            # equation that happens to hold exactly in every row.
            inverse = (columns[:, None] * right.T / values) @ (left.T * rows)
            variance = inverse @ survey.meat @ inverse.T
            floor = max(
                np.trace(variance) / len(theta) / self.n_obs, (1e6 * at.rounding()) ** 2, 1e-60
            )
            variance += min(floor, 1e-6) * inverse @ survey.wobble @ inverse.T
            scale = np.sqrt(abs(variance.diagonal()))
            sizes, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
            roots = np.sqrt(np.maximum(sizes, 1e-14))
            turn, back = scale[:, None] * vectors * roots, (vectors / roots).T / scale
            new = Frame(frame.basis @ turn, back @ inverse @ frame.left, frame.stencil)
        # Each new direction starts from the longest step that stays within the old ones.
        guesses = new.basis / abs(frame.stencil.per_unit @ turn).sum(axis=0)
        new = self.equations.frame(self.rows, theta, new.basis, new.left, guesses, self.run)
        return Expansion(self.rows, self.equations, theta, new)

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
            f"fit has run to where {self.equations.name} is flat, so try another start."
        )

    def _spread(self, survey: _Survey) -> float:
        return max(math.sqrt(np.trace(survey.meat) / len(survey.score)), 1e-100)

    def _confirm(self, at: Expansion, survey: _Survey) -> None:
        """Check that Λ is the function's own: not noise, a kink, or a mistaken derivative."""
        plain, frame = self.equations.by_differences(), at.frame
        if plain is None:
            return
        values, vectors = np.linalg.eigh(survey.wobble)
        if self.equations.shape == "minimum" and values[-1] > 1e8:
            # The rows' curvatures all but cancel: the minimum is a curved ridge, as with a × b.
            raise self._singular(at.origin, frame.basis @ vectors[:, -1:], frame.basis)
        finer = replace(frame, stencil=Stencil(frame.stencil.steps / 4, frame.stencil.per_unit * 4))
        other = self._survey(Expansion(self.rows, plain, at.origin, finer)).hessian
        gap = np.linalg.norm(np.linalg.solve(survey.hessian, other) - np.eye(len(other)), 2)
        if plain is not self.equations and gap > 0.1:
            warn(
                f"The derivatives given as jac or hess differ by {gap:.0%} from differences of "
                f"{plain.name}. Unless that is intended, the standard errors are wrong: correct "
                "them, or leave them out."
            )
        elif gap > 0.3:
            raise ConvergenceError(
                f"{plain.name} is not smooth at {at.origin.tolist()}, or its parameters are "
                "redundant: its derivatives depend on the step that measures them. For a median or "
                "another quantile, use Statistic with delete=."
            )

    def _fit(self, at: Expansion, survey: _Survey) -> UserFit:
        self._confirm(at, survey)
        normalizer = np.asarray(np.linalg.inv(survey.hessian), dtype=np.float64)
        advance = -normalizer @ survey.score
        return UserFit(
            self.rows,
            self.title,
            self.names,
            at.origin + at.frame.basis @ advance,
            self.n_obs,
            at.frame.basis,
            at,
            normalizer,
            advance,
            self._spread(survey),
        )


class UndeterminedError(RankDeficientError, ConvergenceError):
    """A singular Λ: redundant parameters and a fit that has run away look the same."""
