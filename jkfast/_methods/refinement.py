"""Holding one-step standard errors within 1% of the full jackknife's, by refitting a few units.

A bound from the first pass clears most large data at no cost. Otherwise the units that move each
parameter most are refitted, in rounds of growing size. A Newton step errs by about the square of
its length, so the errors that a round finds overstate those of the shorter steps that are left.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.summary import Summary
from jkfast._errors import named, warn
from jkfast._methods.forecast import forecast
from jkfast._methods.full import FULL
from jkfast._methods.replicates import Replicates
from jkfast._models.equations import EquationFit
from jkfast._models.protocol import No
from jkfast._solvers.outcome import Cause
from jkfast._types import BoolArray, Center, FloatArray
from jkfast._units.batch import Batch
from jkfast._units.units import Units

# Errors, as shares of a standard error.
PROMISE = 0.01
BOUNDED = 0.007  # what a bound on the error must stay below
FORECAST = 0.003  # what a forecast must stay below; it can be wrong, so it needs more room
NEGLIGIBLE = 0.001  # refits that change less than this are not kept
# A unit with this share of some parameter's variance is refitted in the first round.
NOTABLE = 0.002
# Work, as observations × parameters × refits: about a tenth of a second, and some tens of seconds.
CHEAP = 10**7
AFFORDABLE = 2 * 10**9
# This many refits are affordable on any data.
LEAST_BUDGET = 128


def refits_within(fit: EquationFit, units: Units, work: float) -> int:
    rows = max(fit.n_obs, units.size)
    return int(work / (rows * len(fit.names) * fit.refit_price))


def refit_budget(fit: EquationFit, units: Units) -> int:
    return max(LEAST_BUDGET, refits_within(fit, units, AFFORDABLE))


def refine(replicates: Replicates, summary: Summary, center: Center) -> tuple[Replicates, Summary]:
    """Refit the units that matter, and warn if the promise cannot be kept."""
    fit = replicates.equations
    if isinstance(fit.refit, No):
        _warn_if_few_units_matter(replicates, summary, center, fit.refit.reason)
        return replicates, summary
    if _is_cleared(replicates, summary, center):
        return replicates, summary
    budget = refit_budget(fit, replicates.units)
    if replicates.repairs and Cause.FLAT in summary.causes:
        flat = replicates.repairs.select(np.flatnonzero(replicates.repairs.failed())[:budget])
        replicates = replicates.with_refits(_refitted(replicates, flat))
        summary = replicates.summary()

    unsettled = _varying(replicates, summary, center)
    count = 0
    while unsettled.any():
        trial = _try_leaders(replicates, summary, center, unsettled, count, budget)
        if trial is None or (not count and trial.is_negligible()):
            break
        replicates = replicates.with_refits(trial.refits)
        count = 4 * trial.each
        summary = replicates.summary()
        unsettled &= _varying(replicates, summary, center) & trial.unsettled()
        left = budget - len(replicates.refitted)
        doubtful = unsettled & (trial.forecast > PROMISE)
        if left <= 0 or (trial.forecast_after(left)[unsettled] > 10 * PROMISE).any():
            if doubtful.any():
                warn(
                    f"The standard errors of {named(fit.names, doubtful)} may be more than 1% from "
                    f"the full jackknife's. One Newton step is too rough for many "
                    f"{replicates.units.noun}s, and only {len(replicates.refitted):,} were "
                    "refitted. Pass method='full' to refit them all, or method='one-step' to "
                    "accept the steps."
                )
            break
    if _is_complete(replicates):
        replicates = replace(replicates, method=FULL, refitted=replicates.refitted[:0])
    return replicates, summary


def far_from_full(replicates: Replicates, summary: Summary, center: Center) -> BoolArray:
    """The parameters for which a few trial refits show one step to be a poor guide."""
    fit = replicates.equations
    varying = _varying(replicates, summary, center)
    if isinstance(fit.refit, No):
        return _guessed_errors(replicates, summary, center) > 5 * PROMISE
    trial = None
    if not _is_cleared(replicates, summary, center):
        trial = _try_leaders(replicates, summary, center, varying, 0, 16)
    if trial is None:
        return np.zeros_like(varying)
    return varying & ((trial.found > PROMISE) | (trial.found + trial.forecast > 5 * PROMISE))


def _is_complete(replicates: Replicates) -> bool:
    """Whether every unit that counts has been refitted."""
    repairs, units = replicates.repairs, replicates.units
    if repairs is None or len(repairs) > len(replicates.refitted):
        return False
    count = len(repairs) if repairs.counts is None else repairs.counts.sum()
    return bool(count == units.size)


def _varying(replicates: Replicates, summary: Summary, center: Center) -> BoolArray:
    varying = (summary.variance(center) > 0) & (replicates.drop | ~summary.lost)
    return varying if (edge := replicates.fit.at_boundary) is None else varying & ~edge


def _working_errors(replicates: Replicates, summary: Summary, center: Center) -> FloatArray:
    """The standard errors that are above zero, as lengths in working coordinates."""
    errors = np.sqrt(abs(summary.variance(center)))
    lengths: FloatArray = errors / np.linalg.norm(replicates.equations.basis, axis=1)
    return lengths[_varying(replicates, summary, center)]


def _is_cleared(replicates: Replicates, summary: Summary, center: Center) -> bool:
    """Whether the equations are nearly straight over the range of all the steps."""
    fit = replicates.equations
    errors = _working_errors(replicates, summary, center)
    if len(summary.failed) or not len(errors):
        return not len(summary.failed)
    # A step's error can spill into a parameter with a smaller standard error. The first limit
    # allows for the longest step's error, and the second for all the others' added in squares.
    enough = min(
        BOUNDED / max(1, replicates.extent.step / errors.min()),
        np.sqrt(BOUNDED / 2) * errors.min() / errors.max(),
    )
    return bool(fit.nonlinearity(replicates.extent, enough, replicates.run) <= enough)


def _weights(found: Deviations, summary: Summary, units: Units) -> FloatArray:
    """What multiplies the square of one copy of each unit's deviation in the variance."""
    if units.uneven:
        stretch, spread, _ = units.uneven.weights(found.numbers)
        return (summary.factors * spread * stretch**2)[:, None]
    strata = np.zeros(len(found), np.intp) if found.stratum is None else found.stratum
    return summary.factors[strata][:, None]


def _copies(found: Deviations) -> FloatArray | float:
    return 1.0 if found.counts is None else found.counts[:, None]


@dataclass(eq=False)
class _Leaders:
    """An accumulator of the `count` units that have the largest `shares` in each column."""

    found: Deviations
    shares: FloatArray
    count: int

    def pruned(self) -> "_Leaders":
        if len(self.found) <= self.count:
            return self
        top = np.unique(np.argpartition(-self.shares, self.count - 1, axis=0)[: self.count])
        return _Leaders(self.found.select(top), self.shares[top], self.count)

    def __add__(self, other: "_Leaders") -> "_Leaders":
        found = Deviations.join([self.found, other.found])
        return _Leaders(found, np.concatenate([self.shares, other.shares]), self.count).pruned()


class _Trial(NamedTuple):
    """What a round of refits, of up to `each` units a parameter, shows for each parameter.

    `found` is the relative change in the standard error, and `rate` is the likely change per share
    of the variance refitted. The other units hold the share `rest`, and none more than `largest`.
    """

    refits: Deviations
    each: int
    found: FloatArray
    rate: FloatArray
    rest: FloatArray
    largest: FloatArray

    @property
    def forecast(self) -> FloatArray:
        return self.forecast_after(0)

    def forecast_after(self, more: int) -> FloatArray:
        """The error that would be left after more refits, at best."""
        return self.rate * np.maximum(self.rest - more * self.largest, 0)

    def unsettled(self) -> BoolArray:
        # Where steps err at all, the next large one may err more than those before it did.
        lumpy = (self.rate > NEGLIGIBLE) & (np.minimum(self.largest, self.rest) > 10 * NOTABLE)
        return (self.forecast > FORECAST) | lumpy

    def is_negligible(self) -> bool:
        return self.refits.lost is None and bool((self.found + self.forecast <= NEGLIGIBLE).all())


def _try_leaders(
    replicates: Replicates,
    summary: Summary,
    center: Center,
    wanted: BoolArray,
    count: int,
    budget: int,
) -> _Trial | None:
    """Refit `count` more units for each wanted parameter. A count of zero marks the first round."""
    fit = replicates.equations
    first = not count
    if not wanted.any():
        return None
    variance = np.where(wanted, summary.variance(center), np.inf)
    cheap = refits_within(fit, replicates.units, 4 * CHEAP)
    count = count or int(np.clip(cheap // wanted.sum(), 2, 32))
    leaders, total = _find_leaders(replicates, summary, variance, count)

    sizes = leaders.shares.max(axis=1, initial=0)
    order = np.argsort(-sizes, kind="stable")
    # On large data no unit is notable, and two are enough to show that the equations are straight.
    most = max(np.count_nonzero(sizes > NOTABLE), cheap, 2) if first else len(order)
    steps = leaders.found.select(order[: max(min(most, budget - len(replicates.refitted)), 0)])
    if not len(steps):
        return None
    refits = _refitted(replicates, steps)

    scale = _weights(steps, summary, replicates.units) * _copies(steps) / variance
    before = scale * steps.values**2
    after = scale * refits.values**2
    if refits.lost is not None:
        after[refits.failed() if replicates.drop else refits.lost] = 0
    changes = (after - before) / 2
    examined = before.sum(axis=0)
    # Errors of both signs cancel, but a small round cannot show that they will go on doing so.
    net = abs(changes.sum(axis=0))
    noise = np.linalg.norm(changes, axis=0)
    likely = np.minimum(abs(changes).sum(axis=0), net + 2 * noise)
    # The shares are of the variance as it is after these refits.
    growth = np.maximum(1 + 2 * changes.sum(axis=0), 1e-12)
    rest = np.maximum(total - examined, 0) * (total - examined > 1e-12 * total)
    rank = min(count, len(steps))
    largest = np.sort(before, axis=0)[-rank]
    rate = likely / np.where(examined > 0, examined, np.inf)
    return _Trial(refits, count, net, rate, rest / growth, largest / growth)


def _find_leaders(
    replicates: Replicates, summary: Summary, variance: FloatArray, count: int
) -> tuple[_Leaders, FloatArray]:
    """The largest units not yet refitted, and the share of the variance that is unrefitted."""
    done, units = replicates.refitted, replicates.units
    wanted = np.flatnonzero(np.isfinite(variance))
    drop = replicates.drop

    def task(_: Batch, found: Deviations) -> tuple[_Leaders, FloatArray]:
        found = found.sound() if drop else found
        if len(done):
            found = found.select(np.isin(found.numbers, done, invert=True))
        shares = found.values**2 * (_weights(found, summary, units) / variance)
        total = (shares * _copies(found)).sum(axis=0)
        return _Leaders(found, shares[:, wanted], count).pruned(), total

    return replicates.reduce(task, 3 * len(variance))


def _refitted(replicates: Replicates, steps: Deviations) -> Deviations:
    """The full deviations of some units, from their one-step ones."""
    fit = replicates.equations
    starts = np.linalg.solve(fit.basis, steps.values.T).T.astype(np.float64)
    refit = partial(fit.refit, replicates.units, run=replicates.run)
    forecast(replicates.fit, replicates.units, steps := replace(steps, values=starts), refit)
    return refit(steps)


def _warn_if_few_units_matter(
    replicates: Replicates, summary: Summary, center: Center, reason: str
) -> None:
    doubtful = _guessed_errors(replicates, summary, center) > PROMISE
    if doubtful.any():
        name = replicates.method.name
        warn(
            f"The {name} standard errors of {named(replicates.fit.names, doubtful)} rest on so few "
            f"{replicates.units.noun}s that they may be more than 1% from the full jackknife's. "
            f"{reason} Write the model as an MLE or an MEstimator, or pass method={name!r} to "
            "accept them."
        )


def _guessed_errors(replicates: Replicates, summary: Summary, center: Center) -> FloatArray:
    """Guess the standard errors' relative errors when no refit can measure them.

    One step is taken to err by half the unit's share of the variance, as it does for a count of
    rare events. The linear method errs by the leverage, guessed from the Mahalanobis length.
    """
    varying = _varying(replicates, summary, center)
    errors = _working_errors(replicates, summary, center)
    guessed = np.zeros(len(varying))
    if not len(errors) or replicates.extent.step**2 <= PROMISE * errors.min() ** 2:
        return guessed
    if _is_cleared(replicates, summary, center):
        return guessed
    covariance = summary.about(center)[np.ix_(varying, varying)]
    units = replicates.units
    scale = np.sqrt(covariance.diagonal())
    linear = replicates.method.name == "linear"
    precision = np.linalg.pinv(covariance / np.outer(scale, scale), rcond=1e-10, hermitian=True)

    def task(_: Batch, found: Deviations) -> FloatArray:
        found = found.sound()
        scaled = found.values[:, varying] * np.sqrt(_weights(found, summary, units)) / scale
        rates = ((scaled @ precision) * scaled).sum(axis=1)[:, None] if linear else scaled**2 / 2
        return np.asarray((_copies(found) * scaled**2 * rates).sum(axis=0))

    guessed[varying] = replicates.reduce(task, 3 * len(varying))
    return guessed
