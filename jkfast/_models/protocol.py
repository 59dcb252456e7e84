"""What a model must write, and what more its fit may offer.

A model is two classes:

- a `Model`, which holds the rows in `_rows`, and whose `_fit` finds the estimate;
- a `Fit`, whose `refit` finds the estimate again without some units.

That is all that is required, and it gives the full jackknife for every way of leaving out. A fit
knows nothing of which rows a unit has: `units.factors` tells it how their weights change.

`Table.of` (in `_rows/table.py`) makes the rows, and `rows.reduce(task, run, width)` makes a pass,
by adding up what `task` returns for each chunk. A chunk's `totals()` are its weights times its
copies. A fit that fails raises `ConvergenceError`. `statistics/function.py` is the smallest real
model, and `docs/development.md` has a glossary.

Each further ability is an object that the fit hands over, and whoever uses it does not ask whose it
is. A fit that lacks one hands over a `No` with the reason, which the user then reads in the error.

| ability | gives |
|---|---|
| `shortcut` | the full jackknife, faster than by refits |
| `equations`, `scores` | the one-step method, and the linear method |
| `curvature`, or else `summed_bend` | the bias under those two |
| `leverage` | `leverage()` |
| `information`, `domains` | `adjusted()`, for a regression and for a table |
| `tilted`, `smoothed` | second-order intervals |
| `additions` | Beran's pairs, in `edgeworth` |
| `first_stages` | the table's F for each endogenous column |
| `predictor` | `predictions()` and `prediction_interval` |
| `own_predictions` | `predictions()`, where effects are absorbed |
| `dispersion` | `cooks_distance()` |
| `held_scale` | a warning where a robust fit's scale matters |
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    NoReturn,
    Self,
    TypeAlias,
    TypeVar,
)

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut
from jkfast._errors import RankDeficientError
from jkfast._models.domains import Domains
from jkfast._models.held_scale import HeldScale
from jkfast._models.information import Information
from jkfast._models.tilts import Tilts
from jkfast._rows.chunk import Chunk
from jkfast._rows.formula.wording import Wording
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.stored.lazy import Company
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, Center, Data, FloatArray, IntArray, MethodName
from jkfast._units.batch import Batch
from jkfast._units.labelling import Labelling
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.equations import EquationFit
    from jkfast._models.regression.predictor import Predictor
    from jkfast._rows.formula.deferred import Deferred

T = TypeVar("T")

NO_WORDING = Wording()


@dataclass(frozen=True)
class No:
    """Stands in for an ability that a fit lacks. It is false, and to call it is an error."""

    reason: str

    def __bool__(self) -> Literal[False]:
        return False

    def __call__(self, *_: Any) -> NoReturn:
        raise ValueError(self.reason)


def needed(ability: T | No, asked: str) -> T:
    """An ability, or else an error that says why the user cannot have what they asked for."""
    if isinstance(ability, No):
        raise ValueError(f"{asked} is not available. {ability.reason}")
    return ability


class Request(NamedTuple):
    """What a fit is wanted for. A model needs only `run`, to make its passes with.

    It may ignore the rest, except that a model with `equations` must honour `at`.
    """

    run: Runner
    method: MethodName = "full"
    at: Data | None = None  # a point to expand at, in place of a fit
    start: FloatArray | None = None  # the estimate, if another package has found it
    by_row: bool = False  # whether single rows will be left out, in their own order
    units: Callable[[], list[Units]] = list  # for a model that would refuse some before its fit
    center: Center = "mean"


class Claim(NamedTuple):
    """An estimate as the user gave it. `slip` tells why the fit's own may be another."""

    estimate: FloatArray
    slip: Callable[[], str]


class Effort(NamedTuple):
    """How long a fit took, and the method that the user asked for."""

    seconds: float = 0.0
    method: MethodName = "full"


NO_EFFORT = Effort()


class PairLimits(NamedTuple):
    """Beran's pairs take n²/2 fits. These are the most observations: if asked for, and unasked."""

    asked: int = 300
    unasked: int = 100


class Model(ABC):
    """Data, held by reference, and what to estimate from them."""

    _rows: Rows
    _calls_user: ClassVar[bool] = False  # if so, its passes run on one thread by default
    _is_total: ClassVar[bool] = False  # a total makes any sample a survey
    _pairs: ClassVar[PairLimits] = PairLimits()

    @abstractmethod
    def _fit(self, request: Request) -> "Fit": ...

    def _idle_rows(self, counts: FloatArray | None) -> BoolArray | None:
        """The rows that can move no estimate, if there are any. `counts` has each row's copies."""
        return None

    @property
    def _wording(self) -> Wording:
        origin, y = self._rows.origin, self._rows.fields.get("y")
        if origin and origin.wording:
            return origin.wording
        return Wording(y.names[0] if y and y.names and y.width == 1 else "y" if y else "")

    @property
    def _must_be_stored(self) -> bool:
        """Whether it can only be fitted as `_stored` gives it."""
        return False

    @property
    def _deferred(self) -> "Deferred | None":
        """Its formula, if that is on a frame which has not been read."""
        return None

    def _stored(
        self, labels: Labelling, run: Runner, company: Company | None = None
    ) -> tuple[Self, Labelling]:
        """This model and the labels, with rows that come in pieces read into scratch files."""
        table, labels, _ = labels.stored_with(self._rows, {}, run)
        return self._over(table), labels

    def _revised(self, error: RankDeficientError) -> Self | None:
        """A model to fit in place of this one, whose fit has failed so."""
        return None

    def _over(self, rows: Rows) -> Self:
        """The same model on another view of its rows."""
        if rows is self._rows:
            return self
        model = copy.copy(self)
        model._rows = rows
        return model

    def __repr__(self) -> str:
        return f"<jkfast.{type(self).__name__}>"


# From a covariance C to Σ ∂²ψ[C], both in working coordinates.
Curvature: TypeAlias = Callable[[FloatArray, Runner], FloatArray]
# From the numbers of the units to pass over to Σ ∂²ψ[δ, δ] of all the others, likewise.
SummedBend: TypeAlias = Callable[[IntArray, Runner], FloatArray]
# From a chunk to each of its rows' trace(Λ⁻¹Ψ).
Leverage: TypeAlias = Callable[[Chunk], FloatArray]
# From tilts of the weights to the skewness of each, and the estimate's second derivative along it.
Tilted: TypeAlias = Callable[[Tilts], tuple[FloatArray, FloatArray]]
# From some sets of rows to the deviations when each set is added to the sample once more.
Added: TypeAlias = Callable[[IntArray], list[Refit] | FloatArray]


class FirstStages(NamedTuple):
    """A fit whose parameters are, for each endogenous column in turn, those of the instruments."""

    fit: "Fit"
    endogenous: tuple[str, ...]


class Additions(NamedTuple):
    prepare: Callable[[Runner], Added]
    at_once: int = 128  # sets of rows


@dataclass(eq=False, kw_only=True)
class Fit(ABC):
    """An estimate, and the means to find it for other samples of the same rows."""

    rows: Rows
    title: str
    names: Sequence[str]
    estimate: FloatArray
    n_obs: int  # counting every copy of a row
    notes: tuple[str, ...] = ()  # sentences for the foot of the result's table
    undefined: BoolArray | None = None  # parameters that the data give no value; they hold zero
    at_boundary: BoolArray | None = (
        None  # those without a standard error, as at their domain's edge
    )
    claim: Claim | None = None
    # The verb fills these in.
    wording: Wording = NO_WORDING
    effort: Effort = NO_EFFORT

    # Whether each parameter is an estimate by itself, as a table's entries are.
    is_separable: ClassVar[bool] = False
    # Whether its deviations only stand in for the replicates' to first order, and so show no bias.
    is_linearised: ClassVar[bool] = False
    # What to do about a failed sample, if to drop its unit would hide most of the variance.
    instead_of_dropping: ClassVar[str] = ""

    @abstractmethod
    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        """θ₍u₎ - θ̂ for each unit in `starts`, whose `values` a solver may start from.

        `units.factors(starts.numbers)(chunk)` has a row for each of those samples, with the factors
        on `chunk.totals()`. Return `starts.checked(deviations)`: a row for each unit and a column
        for each parameter, with NaN where a sample gives no value.
        """

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        """This fit with whatever its abilities share for these units. The result keeps it."""
        return self

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | No:
        return No("Each unit must be refitted.")

    @property
    def is_scale_free(self) -> bool:
        """Whether it is known to stay the same when all the weights are multiplied alike."""
        return bool(self.scores)

    @property
    def equations(self) -> "EquationFit | No":
        """Estimating equations, with ψ and Ψ for each unit."""
        return self._no("estimating equations")

    @property
    def scores(self) -> "EquationFit | No":
        """Equations whose ψ, divided by their Λ, are the first-order influences."""
        return self.equations

    @property
    def curvature(self) -> Curvature | No:
        return self._no("second derivatives")

    def summed_bend(self, units: Units) -> SummedBend | No:
        """For a fit whose moves have parts beyond its parameters, and units that weigh alike."""
        return self._no("second derivatives")

    @property
    def first_stages(self) -> FirstStages | No:
        return self._no("instruments")

    @property
    def leverage(self) -> Leverage | No:
        return self._no("leverage", "To see each unit's influence, use pseudovalues().")

    @property
    def information(self) -> Information | No:
        """How the information is spread over the rows, if each adds ρ″zzᵀ to it."""
        return No(
            "It needs a model whose information is a sum over its rows: OLS, GLM, RLM, Location, "
            f"or Mean without by=. It is not offered for {self.title}."
        )

    @property
    def domains(self) -> Domains | No:
        """The rows that each parameter rests on, if it is an entry of a table."""
        return self._no("groups")

    @property
    def tilted(self) -> Tilted | No:
        return self._no("second derivatives", "Use kind='t'.")

    @property
    def smoothed(self) -> "Fit | No":
        """The same estimate by a rule that does not jump with n, if the model's own rule does."""
        return self._no("rule that jumps")

    @property
    def additions(self) -> Additions | No:
        return self._no("way to add rows", "Use method='directional'.")

    @property
    def predictor(self) -> "Predictor | No":
        return self._no_predictor()

    def own_predictions(self, units: Units) -> Callable[[Batch], FloatArray] | No:
        """For a fit that predicts from more than its parameters: a batch's rows, each left out."""
        return self._no_predictor()

    @property
    def dispersion(self) -> Callable[[Runner], float] | No:
        return self._no("dispersion", "It is offered for OLS and GLM. Use pseudovalues().")

    @property
    def held_scale(self) -> HeldScale | No:
        """The scale that was estimated with the parameters, if the replicates hold one fixed."""
        return self._no("estimated scale")

    def _no(self, what: str, remedy: str = "") -> No:
        return No(f"{self.title} has no {what}. {remedy}".strip())

    def _no_predictor(self) -> No:
        return self._no("linear predictor", "It is offered for OLS, GLM, RLM and from_predictor.")

    @property
    def width(self) -> int:
        """The numbers that a pass handles for each row, which decide the size of its chunks."""
        return self.rows.width

    def reported(self, estimate: FloatArray) -> FloatArray:
        """An estimate with NaN for what is undefined."""
        return estimate if self.undefined is None else np.where(self.undefined, np.nan, estimate)

    def defined(self, values: FloatArray) -> FloatArray:
        """Some sample's estimate, with zero for what is undefined in the whole sample."""
        return values if self.undefined is None else np.where(self.undefined, 0, values)
