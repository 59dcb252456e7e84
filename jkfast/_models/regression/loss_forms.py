"""One record for each loss: all that Python knows of it. Its kernel is in `_kernels/loss.pyx`."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jkfast._kernels.loss import LossCode
from jkfast._models.regression import envelopes
from jkfast._models.regression.envelopes import Envelope
from jkfast._rows.field import Bounds
from jkfast._types import FloatArray


class Link(NamedTuple):
    """`mean` is the inverse link, and `slope` bounds its derivative within a reach of a predictor.

    `of_mean` over `spread` is about the predictor for a mean. It only serves as a start.
    """

    name: str
    of_mean: Callable[[Any], Any]
    mean: Callable[[FloatArray], FloatArray]
    slope: Callable[[FloatArray, FloatArray], FloatArray | float]
    spread: float = 1.0


def _log_odds(mean: Any) -> Any:
    return np.log(mean / (1 - mean))


def _normal_share(eta: FloatArray) -> FloatArray:
    from scipy import special  # slow to import

    return np.asarray(special.ndtr(eta))


LOGIT = Link("logit", _log_odds, lambda eta: 1 / (1 + np.exp(-eta)), lambda *_: 0.25)
PROBIT = Link("probit", _log_odds, _normal_share, lambda *_: 0.4, 1.7)
CLOGLOG = Link(
    "cloglog",
    lambda mean: np.log(-np.log1p(-mean)),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda *_: 0.37,
)
LOG = Link("log", np.log, np.exp, lambda eta, reach: np.exp(eta + reach))
INVERSE = Link(
    "inverse",
    lambda mean: 1 / mean,
    lambda eta: 1 / eta,
    lambda eta, reach: 1 / np.maximum(abs(eta) - reach, 0) ** 2,
)
IDENTITY = Link("identity", lambda mean: mean, lambda eta: eta, lambda *_: 1.0)

RESPONSES = {
    "binomial": Bounds(
        0,
        1,
        "a binomial response must lie between 0 and 1. For counts of successes, divide by the "
        "trials and pass those as weights",
    ),
    "poisson": Bounds(0, sys.float_info.max, "a poisson response must not be negative"),
    "gamma": Bounds(sys.float_info.min, sys.float_info.max, "a gamma response must be positive"),
}


@dataclass(frozen=True, kw_only=True)
class Form:
    """The defaults are the cautious ones, so a new loss need only give what is true of it."""

    # A GLM's loss has a family and a link. The others are functions of the residual.
    family: str = ""
    link: Link = IDENTITY
    is_residual: bool = False
    shape: Literal["convex", "minimum"] = "convex"
    is_quadratic: bool = False
    has_straight_score: bool = False  # between its kinks, if it has any
    # The sign that the predictor must have, or zero if it may have any.
    side: int = 0
    # The responses that only an infinite predictor fits, so that they can be separated.
    edges: tuple[int, ...] = ()
    # Whether ρ is in the response's squared units. Its responses may then also be negative.
    has_units: bool = False
    # Fisher's weight from η, ρ′ and ρ″, where ρ″ itself can be negative or zero beside a score.
    # Near a bound it is raised to ρ″, since steps with less would overshoot for ever.
    fisher: Callable[[FloatArray, FloatArray, FloatArray], FloatArray] | None = None
    # With a tuning constant below this, ρ″ is infinite at a zero residual.
    cusp: float = 0.0
    advice: str = "Look for separation, or for extreme values in the data."

    # The rest lets the methods prove a shortcut harmless.
    envelope: Envelope
    has_one_envelope: bool = False  # for every order of derivative
    bending: float = math.inf  # a bound on |ρ‴| / ρ″, wherever ρ″ is not negligible
    has_kinks: bool = False  # at ± tuning × scale
    margin: float = 0.0  # if ρ blows up at zero, η may move by one part in this many
    swing: float = math.inf  # how much ρ″ can change on a row that may cross a kink

    @property
    def is_gentle(self) -> bool:
        """Whether it is convex and smooth everywhere, so that plain Newton steps mostly do."""
        return self.shape == "convex" and self.bending < math.inf

    @property
    def has_unit_dispersion(self) -> bool:
        return self.family in ("binomial", "poisson")


def _positive(what: str) -> str:
    return f"{what} needs a positive predictor in every row; add an intercept, or use link='log'."


_BISQUARE = Form(
    is_residual=True, shape="minimum", envelope=envelopes.bisquare, has_kinks=True, swing=1.8
)

# A family's first link is its default.
FORMS = {
    LossCode.SQUARED: Form(
        family="gaussian",
        is_residual=True,
        is_quadratic=True,
        envelope=envelopes.zero,
    ),
    LossCode.HUBER: Form(
        is_residual=True,
        has_straight_score=True,
        envelope=envelopes.zero,
        has_kinks=True,
        swing=1.0,
    ),
    LossCode.BISQUARE: _BISQUARE,
    LossCode.BISQUARE_WEIGHTS: _BISQUARE,
    LossCode.POWER: Form(
        is_residual=True,
        cusp=2,
        advice="A power below about 1.2 is too near a kink; use a larger one.",
        envelope=envelopes.power,
        margin=20,
    ),
    LossCode.LOGIT: Form(
        family="binomial",
        link=LOGIT,
        edges=(0, 1),
        envelope=envelopes.logit,
        has_one_envelope=True,
        bending=1,
    ),
    LossCode.PROBIT: Form(
        family="binomial", link=PROBIT, edges=(0, 1), envelope=envelopes.probit, bending=4
    ),
    LossCode.CLOGLOG: Form(
        family="binomial", link=CLOGLOG, edges=(0, 1), envelope=envelopes.cloglog, bending=8
    ),
    LossCode.BINOMIAL_LOG: Form(
        family="binomial",
        link=LOG,
        side=-1,
        edges=(0,),
        fisher=lambda eta, _, second: np.maximum(1 / np.expm1(-eta), second),
        advice="The log link needs a probability below 1 in every row, and the best fit may reach "
        "it. For the same risk ratios, use the poisson family.",
        envelope=envelopes.binomial_log,
        margin=2,
    ),
    LossCode.POISSON: Form(
        family="poisson",
        link=LOG,
        edges=(0,),
        envelope=envelopes.poisson,
        has_one_envelope=True,
        bending=1,
    ),
    LossCode.POISSON_IDENTITY: Form(
        family="poisson",
        side=1,
        fisher=lambda eta, _, second: np.maximum(1 / eta, second),
        advice="The identity link needs a positive mean in every row, and the best fit may reach "
        "zero, as it does in a level without counts. Merge such levels, or use link='log'.",
        envelope=envelopes.poisson_identity,
        margin=2,
    ),
    LossCode.GAMMA_LOG: Form(
        family="gamma", link=LOG, envelope=envelopes.gamma_log, has_one_envelope=True, bending=1
    ),
    LossCode.GAMMA_INVERSE: Form(
        family="gamma",
        link=INVERSE,
        side=1,
        advice=_positive("The inverse link"),
        envelope=envelopes.gamma_inverse,
        margin=2,
    ),
    LossCode.GAMMA_IDENTITY: Form(
        family="gamma",
        shape="minimum",
        side=1,
        fisher=lambda eta, _, second: np.maximum(eta**-2, second),
        advice=_positive("The identity link"),
        envelope=envelopes.gamma_identity,
        margin=2,
    ),
    LossCode.GAUSSIAN_LOG: Form(
        family="gaussian",
        link=LOG,
        shape="minimum",
        has_units=True,
        fisher=lambda _, first, second: second - first,
        envelope=envelopes.gaussian_log,
    ),
    LossCode.GIVEN: Form(shape="minimum", envelope=envelopes.unknown),
}

# For each family, its links' losses.
LINKS = {
    family: {form.link.name: code for code, form in FORMS.items() if form.family == family}
    for family in ("binomial", "poisson", "gamma", "gaussian")
}


class Loss(NamedTuple):
    """A loss as the kernels take it. `scale` is that of the residuals, or the predictor's unit."""

    code: LossCode
    tuning: float = 0.0
    scale: float = 1.0

    @property
    def form(self) -> Form:
        return FORMS[self.code]

    @property
    def is_cusped(self) -> bool:
        return self.tuning < self.form.cusp

    def pearson(self, y: FloatArray, mean: FloatArray, weights: FloatArray) -> float:
        """Pearson's sum of squares, for a family that has a dispersion to estimate."""
        with np.errstate(all="ignore"):
            residuals = y / mean - 1 if self.form.family == "gamma" else y - mean
            return float(np.sum(weights * residuals * residuals, where=weights != 0))

    def clearance(self, eta: FloatArray) -> FloatArray | None:
        """How far each predictor may move with ρ still smooth; None if it is so everywhere."""
        if not self.form.has_kinks:
            return abs(eta) / self.form.margin if self.form.margin else None
        room = abs(eta)
        room -= self.tuning * self.scale
        return np.abs(room, out=room)

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")
    def envelope(self, k: int, eta: FloatArray, y: FloatArray, reach: FloatArray) -> FloatArray:
        """At least |ρ⁽ᵏ⁾| within `reach` of eta, for k from 3 to 5, on rows with that clearance."""
        span = envelopes.Range(eta, y, reach, self.tuning, self.scale)
        return np.asarray(self.form.envelope(span, k))

    def for_mean(self, mean: float) -> "Loss":
        """A predictor that must keep its sign has its distance from zero as its unit."""
        return self._replace(scale=abs(self.form.link.of_mean(mean))) if self.form.side else self


SQUARED = Loss(LossCode.SQUARED)
GIVEN = Loss(LossCode.GIVEN)
