"""Telling the user about leave-out samples that failed."""

from jkfast._errors import ConvergenceError, RankDeficientError, listing, named, warn
from jkfast._methods.moments import Summary
from jkfast._models.base import Cause
from jkfast._types import OnFailure
from jkfast._units.units import Units

_ERRORS = {
    Cause.SINGULAR: RankDeficientError,
    Cause.DIVERGED: ConvergenceError,
    Cause.UNDEFINED: ValueError,
}


def report(
    summary: Summary,
    units: Units,
    names: tuple[str, ...],
    on_failure: OnFailure,
    figures: str = "standard errors",
) -> None:
    count = len(summary.failed)
    if not count or (on_failure == "drop" and units.degrees_of_freedom(summary.counts) > 0):
        return
    causes = [cause for cause in Cause if cause in summary.causes]
    which = units.noun if count == 1 else f"any one of the {units.noun}s"
    what = (
        f"The sample without {which} {listing(units.labels(summary.failed[:8]), count)} "
        f"{' or '.join(cause.value for cause in causes)}, so it does not determine "
        f"{named(names, summary.lost)}."
    )
    if on_failure == "warn":
        rest = "" if summary.lost.all() else "; the others are unaffected"
        warn(
            f"{what} Those {figures} are NaN{rest}. To leave such {units.noun}s out of the "
            "jackknife, pass on_failure='drop'."
        )
    elif on_failure == "drop":
        raise _ERRORS[causes[0]](f"{what} Too few {units.noun}s are left; use on_failure='warn'.")
    else:
        raise _ERRORS[causes[0]](f"{what} Pass on_failure='warn' or 'drop' to go on regardless.")
