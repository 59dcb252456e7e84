"""Models whose estimate is a root of Σψ = 0, which the one-step and linear methods serve too."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.moves import Steps
from jkfast._deviations.sums import Extent
from jkfast._errors import listing
from jkfast._models.protocol import Added, Additions, Curvature, Fit, Leverage, Model, No, Tilted
from jkfast._models.tilts import Tilts
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import finite_array
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table, all_rows
from jkfast._solvers.outcome import Refit
from jkfast._types import Data, FloatArray, IntArray
from jkfast._units.batch import Batch
from jkfast._units.blame import naming_the_unit
from jkfast._units.changes import Changes, Summand
from jkfast._units.units import Factors, Units

# The factors of some of a set of samples, given their places in the set.
Samples: TypeAlias = Callable[[IntArray], Factors]


class EquationSums(NamedTuple):
    """Σψ and ΣΨ for each of some units."""

    score: FloatArray
    hessian: FloatArray

    @classmethod
    def of(cls, flat: FloatArray, p: int) -> "EquationSums":
        """From the rows that `EquationFit.sums` gives."""
        return cls(flat[:, :p], flat[:, p:].reshape(-1, p, p))


class EquationModel(Model):
    """Its fit is an `EquationFit`, and it honours a request's `at`."""


@dataclass(eq=False, kw_only=True)
class EquationFit(Fit):
    """Estimating equations, in working coordinates where Λ is the identity.

    `basis` turns a move in those coordinates into a change in the parameters.
    """

    names: tuple[str, ...]
    basis: FloatArray
    # The time that a refit takes for each row and parameter, beside a compiled loss's.
    refit_price: ClassVar[float] = 100

    @abstractmethod
    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        """For each run of rows, Σψ and then, if asked for, ΣΨ, flat.

        With Ψ, each ψ is carried linearly to the estimate, so that they add to zero even if the
        equations were not taken at a root.
        """

    @abstractmethod
    def step(self, factors: Factors, run: Runner) -> Refit:
        """One Newton step for one sample, from sums formed anew and with their rank decided."""

    @abstractmethod
    def solve(self, samples: Samples, starts: FloatArray, run: Runner) -> list[Refit]:
        """Solve some samples' equations, starting from working moves."""

    @abstractmethod
    def leverages(self, chunk: Chunk) -> FloatArray:
        """Each row's trace(Ψ)."""

    @property
    def equations(self) -> "EquationFit | No":
        return self

    @property
    def leverage(self) -> Leverage | No:
        return self.leverages

    @property
    def exact(self) -> bool:
        """Whether one Newton step solves the equations, as it does for least squares."""
        return False

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | No:
        """A faster way to the Newton steps than from each unit's `sums`."""
        return No("Each unit's sums must be formed.")

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        """A bound on the share of its length by which a Newton step within `extent` errs.

        No work is spent on a bound that is tighter than `enough`.
        """
        return math.inf

    def summand(self, hessian: bool) -> Summand:
        p = len(self.names)
        return Summand(partial(self.sums, hessian=hessian), p + p * p * hessian, self.width)

    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        """The starts are moves in working coordinates."""

        def together(places: IntArray) -> list[Refit]:
            numbers = starts.numbers[places]
            return self.solve(lambda k: units.factors(numbers[k]), starts.values[places], run)

        def explained(places: IntArray) -> list[Refit]:
            with naming_the_unit(units, starts.numbers[places], lambda k: together(places[k])):
                return together(places)

        # A group shares each reading of the rows, but its Hessians must stay small.
        size = max(min(128, 2**18 // len(self.names) ** 2), 1)
        groups = np.array_split(np.arange(len(starts)), -(-len(starts) // size))
        # Rows that come in pieces can serve only one pass at a time.
        outer = run if isinstance(self.rows, Table) else replace(run, workers=1)
        return starts.solved(outer.fold(explained, groups, nested=True))


class SmoothFit(EquationFit):
    """Equations that also know their second derivatives, which the bias and the skewness need."""

    @abstractmethod
    def mean_bend(self, covariance: FloatArray, run: Runner) -> FloatArray:
        """Σ ∂²ψ[covariance], in working coordinates."""

    @abstractmethod
    def bends(self, directions: FloatArray, gradients: FloatArray, run: Runner) -> FloatArray:
        """For each row d of directions and a of gradients, a · Σ ∂²ψ[d, d]."""

    @property
    def curvature(self) -> Curvature | No:
        return self.mean_bend

    @property
    def tilted(self) -> Tilted | No:
        return self._tilted

    @property
    def additions(self) -> Additions | No:
        return Additions(self._added)

    def _added(self, run: Runner) -> Added:
        table = all_rows(self.rows)
        scores = self.sums(table, None, True)[:, : len(self.names)]
        scores = scores / np.maximum(table.counts(), 1)[:, None]
        return lambda extra: self.solve(
            lambda which: _with_additions(table, extra[which]), -scores[extra].sum(axis=1), run
        )

    def _tilted(self, tilts: Tilts) -> tuple[FloatArray, FloatArray]:
        """θ′ = -ΣUψ and θ″ = -2 ΣUΨ θ′ - Σ∂²ψ[θ′, θ′], where Λ is the identity."""
        gradients = self.basis
        run = tilts.run
        if tilts.transformations:
            lengths = tilts.transformations[0].short_steps(self.basis.T, tilts.n)
            moves = self.basis.T * lengths[:, None]
            slopes = (tilts.mapped(moves) - tilts.mapped(-moves)).T / (2 * lengths)
            gradients = np.ascontiguousarray(slopes)
        changes = tilts.units.changes(self.summand(True), run)
        gamma, (scores, pulls) = tilts.total(
            partial(self.tilted_sums, changes, gradients), self.tilt_room
        )
        second = 2 * np.sum(pulls * scores, axis=1)
        steps = tilts.steps(0.01)
        if not self.exact:
            # Differences of a user's function expect directions of about a standard error.
            second -= tilts.n * self.bends(scores / np.sqrt(tilts.n), gradients, run)
        if tilts.transformations:
            moves = steps[:, None] * scores @ self.basis.T
            second += tilts.second_difference(moves, -moves, steps)
        return gamma, second

    @property
    def tilt_room(self) -> int:
        """The numbers that `tilted_sums` handles for each unit."""
        return 2 * self.summand(True).length

    def tilted_sums(
        self,
        changes: Changes,
        gradients: FloatArray,
        batch: Batch,
        each: FloatArray,
        counted: FloatArray,
    ) -> FloatArray:
        """For each output j, ΣUψ and ΣUΨ gradients[j] over a batch. See `Tilts.total`."""
        sums = EquationSums.of(
            np.einsum("ju,ul->jl", counted, changes.sums(batch)), len(self.names)
        )
        return np.array([sums.score, np.einsum("ja,jab->jb", gradients, sums.hessian)])


def _with_additions(table: Chunk, extra: IntArray) -> Factors:
    """The factors for samples that each have one more copy of the rows in a row of `extra`."""
    more = np.zeros((len(extra), table.size))
    np.add.at(more, (np.arange(len(extra))[:, None], extra), 1)
    factors = 1 + more / np.maximum(table.counts(), 1)
    return lambda chunk: np.ascontiguousarray(factors[:, chunk.rows])


def point(argument: str, value: Data, names: Sequence[str]) -> FloatArray:
    """A value for each parameter."""
    array = np.atleast_1d(finite_array(argument, value))
    if array.shape != (len(names),):
        raise ValueError(
            f"{argument} has shape {array.shape}, but needs one number for each of "
            f"{listing(names, len(names), most=20)}."
        )
    return array
