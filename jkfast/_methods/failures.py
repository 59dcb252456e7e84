"""Telling the user about leave-out samples that failed."""

from collections.abc import Sequence

import numpy as np

from jkfast._deviations.summary import Summary
from jkfast._errors import ConvergenceError, RankDeficientError, listing, named, warn
from jkfast._solvers.outcome import Cause
from jkfast._types import OnFailure
from jkfast._units.units import Units

MERGE = "Merge such groups with others."
_SINGULAR = "is singular", RankDeficientError
_MEANINGS: dict[Cause, tuple[str, type[Exception]]] = {
    Cause.SINGULAR: _SINGULAR,
    Cause.FLAT: _SINGULAR,
    Cause.DIVERGED: ("has no solution that the fit converges to", ConvergenceError),
    Cause.EMPTY: ("leaves a group without rows", ValueError),
    Cause.UNDEFINED: ("gives a value that is not finite", ValueError),
}


def phrase(cause: Cause) -> str:
    return _MEANINGS[cause][0]


def report(
    summary: Summary,
    units: Units,
    names: Sequence[str],
    on_failure: OnFailure,
    figures: str = "standard errors",
    instead: str = "",
) -> None:
    """`instead` is the remedy where dropping the units is none."""
    count = len(summary.failed)
    if not count:
        return
    if on_failure == "drop" and units.degrees_of_freedom(summary.counts) > 0:
        if instead:
            warn(f"Without the dropped {units.noun}s, the {figures} are far too small. {instead}")
        return
    causes = [cause for cause in Cause if cause in summary.causes]
    error = _MEANINGS[causes[0]][1]
    which = units.noun if count == 1 else f"any one of the {units.noun}s"
    what = (
        f"The sample {units.preposition} {which} "
        f"{listing(units.labels(summary.failed[:8]), count)} "
        f"{' or '.join(dict.fromkeys(map(phrase, causes)))}, so it does not determine "
        f"{named(names, summary.lost)}."
    )
    # Dropping must leave units to compare. In small strata it may take a stratum's whole variance.
    sizes = units.strata.counts if units.strata else np.array([units.size])
    can_drop = not instead and count + 2 <= sizes.min(where=sizes > 1, initial=units.size)
    if on_failure == "warn":
        rest = "" if summary.lost.all() else "; the others are unaffected"
        remedy = f"To leave such {units.noun}s out of the jackknife, pass on_failure='drop'."
        if Cause.EMPTY in causes or instead:
            remedy = instead or MERGE
        elif not can_drop:
            remedy = "Merge rare levels, or leave out what is not determined."
        warn(f"{what} Those {figures} are NaN{rest}. {remedy}")
    elif on_failure == "drop":
        raise error(f"{what} Too few {units.noun}s are left; use on_failure='warn'.")
    else:
        options = "'warn' or 'drop'" if can_drop else "'warn'"
        raise error(f"{what} Pass on_failure={options} to go on regardless.")
