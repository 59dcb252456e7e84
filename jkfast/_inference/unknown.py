"""Parameters that have no standard error, although no sample that counts has lost them."""

import contextlib

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.summary import Summary
from jkfast._errors import listing, named, warn
from jkfast._methods.replicates import Replicates
from jkfast._models.alike import reweighted_alike
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray
from jkfast._units.survey.lonely import Together, averaged_units


def without_errors(replicates: Replicates, summary: Summary) -> BoolArray | None:
    """None if there are no such parameters. Each cause has its warning."""
    fit = replicates.fit
    masks = [fit.undefined, fit.at_boundary]
    if lonely := averaged_units(replicates.units, replicates.run):
        masks.append(_within_lonely_strata(replicates, summary, lonely))
    if replicates.units.reweighs and fit.is_scale_free:
        masks.append(_within_one_unit(replicates, summary))
    if replicates.drop and len(summary.failed):
        masks.append(_within_dropped_units(replicates, summary))
        _warn_of_thinned_strata(replicates, summary)
    found = [mask for mask in masks if mask is not None and mask.any()]
    return np.asarray(np.logical_or.reduce(found)) if found else None


def _within_one_unit(replicates: Replicates, summary: Summary) -> BoolArray:
    fit = replicates.fit
    within = reweighted_alike(fit, replicates.units, replicates.run) & ~summary.lost
    for known in fit.undefined, fit.at_boundary:
        within &= True if known is None else ~known  # These have had their own warning.
    if within.any():
        warn(
            f"Every replicate reweights the rows of {named(fit.names, within)} alike, as within "
            "one sampling unit, so those standard errors are NaN. Merge such groups with others."
        )
    return within


def _within_lonely_strata(replicates: Replicates, summary: Summary, lonely: Together) -> BoolArray:
    """The average of the other units' variance is none for what only the lonely units bear on."""
    fit = replicates.fit
    errors = np.sqrt(abs(summary.variance("estimate")))
    without = _without(replicates, lonely)
    within = without.lost | (errors < 1e-8 * abs(without.deviation))
    if not replicates.drop:
        within &= ~summary.lost  # These are NaN already, and have their own warning.
    if within.any():
        warn(
            f"{named(fit.names, within)} rests wholly on strata of one {lonely.noun}, and "
            "lonely_strata='average' can take no variance for it from the others. Those standard "
            "errors are NaN. Merge such strata with others."
        )
    return within


def _without(replicates: Replicates, unit: Together) -> Refit:
    fit = replicates.fit
    run = replicates.run
    only = np.zeros(1, np.intp)
    found = Deviations(only, np.zeros((1, len(fit.names))))
    if equations := fit.equations or fit.scores:
        return equations.step(unit.factors(only), run)
    # The user never asked for this sample, so a function of theirs may object to it.
    with contextlib.suppress(Exception):
        found = fit.refit(unit, found, run)
    return Refit(found.values[0], np.isnan(found.with_nan()[0]))


def _within_dropped_units(replicates: Replicates, summary: Summary) -> BoolArray:
    """What the dropped units alone determine, no other unit moves."""
    fit = replicates.fit
    errors = np.sqrt(abs(summary.variance("estimate")))
    rounding = 1e-11 * abs(fit.estimate)
    if equations := fit.equations:
        reach = np.linalg.norm(equations.basis, axis=1)
        rounding += 1e-9 * reach * np.max(errors / reach)
    within = summary.lost & (errors <= rounding)
    if within.any():
        warn(
            f"{named(fit.names, within)} rests wholly on {replicates.units.noun}s that were "
            "dropped, so those standard errors are NaN. Merge such levels with others."
        )
    return within


def _warn_of_thinned_strata(replicates: Replicates, summary: Summary) -> None:
    units = replicates.units
    if units.strata is None:
        return
    thinned = units.strata.labels[(summary.counts < 2) & (units.strata.counts >= 2)]
    if len(thinned):
        warn(
            f"on_failure='drop' leaves fewer than two {units.noun}s in the strata "
            f"{listing(thinned, len(thinned))}, which then add no variance to any parameter. Use "
            "on_failure='warn', which keeps their variance for the parameters that are determined."
        )
