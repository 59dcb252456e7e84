"""What a model is, and what its fit offers to the methods.

A fit knows how its estimate responds when the rows' weights change. It knows nothing of which rows
will be left out, or of how the answers are combined. It must be able to `refit`. A family of models
may add a faster `shortcut`, and the methods use it without knowing whose it is.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from jkfast._models.domains import Domains
from jkfast._models.held_scale import HeldScale
from jkfast._models.information import Information
from jkfast._models.leave_out import LeaveOut
from jkfast._models.tilts import Tilts
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, FloatArray, IntArray, MethodName
from jkfast._units.deviations import Deviations
from jkfast._units.units import Factors, Units

# What a fit may be unable to do: take a Newton step, downdate Λ by a unit's own Ψ, solve a sample
# anew, or give the second derivatives of its equations.
Ability: TypeAlias = Literal["step", "downdate", "refit", "curvature"]


class Model(ABC):
    """Data, held by reference, and what to estimate from them."""

    _rows: Rows
    _names: Sequence[str]
    _expected: FloatArray | None = None  # the estimate, if another package has found it
    _calls_user = False  # whether its passes run a user's function
    _slow_refits = False
    _is_total = False
    _most_pairs = 300  # observations, for Beran's n²/2 fits

    @abstractmethod
    def _fit(self, run: Runner) -> "Fit": ...

    def _fit_for_rows(self, run: Runner) -> "Fit":
        """The fit, when a one-step jackknife of its rows will follow and may share a pass."""
        return self._fit(run)

    def _check_units(self, units: Callable[[], list[Units]]) -> None:
        """Refuse, before the fit, a way of leaving out that this model cannot serve."""
        return

    def _idle_rows(self, counts: FloatArray | None) -> BoolArray | None:
        """The rows that can move no estimate, if there are any. `counts` has each row's copies."""
        return None

    def _review(self, estimate: FloatArray, errors: Callable[[], FloatArray]) -> None:
        """Warn if the result is not of the estimate that the user gave."""
        return

    def _over(self, rows: Rows) -> Self:
        """The same model on its rows as they were opened for one jackknife."""
        if rows is self._rows:
            return self
        model = copy.copy(self)
        model._rows = rows
        return model

    def __repr__(self) -> str:
        return f"<jkfast.{type(self).__name__}>"


@dataclass(eq=False, kw_only=True)
class Fit(ABC):
    """An estimate, and the means to find it for other samples of the same rows."""

    rows: Rows
    title: str
    names: Sequence[str]
    estimate: FloatArray
    n_obs: int
    undefined: BoolArray | None = None  # parameters that the data give no value; they hold zero
    at_boundary: BoolArray | None = None  # those that have run to the edge of their domain
    additions_at_once: ClassVar[int] = 128
    # Whether each parameter is an estimate by itself, as a table's entries are.
    is_separable: ClassVar[bool] = False

    @abstractmethod
    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        """The deviations of some units, each from its whole sample. `starts` has a guess."""

    @abstractmethod
    def tilted(self, tilts: Tilts) -> tuple[FloatArray, FloatArray]:
        """For second-order inference: the skewness of each tilt, and T″ along it."""

    @abstractmethod
    def additions(self, run: Runner) -> Callable[[IntArray], list[Refit] | FloatArray]:
        """For Beran's pairs: a function from sets of rows, each added once more, to deviations."""

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        """This fit with whatever all passes over these units share. The result keeps it."""
        return self

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | None:
        """A faster way to the full jackknife's deviations than to refit each unit."""
        return None

    @property
    def equations(self) -> Any:
        """This fit as an `EquationFit`, or None if its estimate is not a root of equations."""
        return None

    @property
    def refusals(self) -> dict[Ability, str]:
        """What this fit cannot do, and why."""
        return {}

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the foot of the result's table."""
        return ()

    @property
    def width(self) -> int:
        """The numbers that a pass handles for each row."""
        return self.rows.width

    def reported(self, estimate: FloatArray) -> FloatArray:
        """An estimate with NaN for what is undefined."""
        return estimate if self.undefined is None else np.where(self.undefined, np.nan, estimate)

    def defined(self, values: FloatArray) -> FloatArray:
        """Some sample's estimate, with zero for what is undefined in the whole sample."""
        return values if self.undefined is None else np.where(self.undefined, 0, values)

    def held_scale(self) -> HeldScale | None:
        """The scale that was estimated with the parameters, if the replicates hold one fixed."""
        return None

    def functional(self) -> "Fit":
        """The same estimate, from a rule that does not jump with the number of observations."""
        return self

    def information(self) -> Information | None:
        """How the information is spread over the rows, if each adds ρ″zzᵀ to it."""
        return None

    def domains(self) -> Domains | None:
        """The rows that each parameter rests on, if it is an entry of a table."""
        return None

    def leverage(self, chunk: Chunk) -> FloatArray:
        raise ValueError(
            f"{self.title} has no leverage. To see each unit's influence, use pseudovalues()."
        )


def with_additions(table: Chunk, extra: IntArray) -> Factors:
    """The factors for samples that each have one more copy of the rows in a row of `extra`."""
    more = np.zeros((len(extra), table.size))
    np.add.at(more, (np.arange(len(extra))[:, None], extra), 1)
    factors = 1 + more / np.maximum(table.counts(), 1)
    return lambda chunk: np.ascontiguousarray(factors[:, chunk.rows])
