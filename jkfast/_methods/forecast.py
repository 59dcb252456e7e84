"""Saying how long some refits will take, before they start."""

import time
from collections.abc import Callable

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import Toil
from jkfast._errors import warn
from jkfast._models.protocol import Fit
from jkfast._units.units import Units

# In seconds: what is worth a warning, and what the default method refuses.
LONG, TOO_LONG = 120, 3600


def forecast(
    fit: Fit, units: Units, found: Deviations, refit: Callable[[Deviations], object]
) -> None:
    """Time a few refits, unless the fit itself was so quick that all of them will be."""
    count = len(found)
    if count < 8 or count * fit.effort.seconds < LONG / 2:
        return

    def timed(places: list[int]) -> float:
        start = time.perf_counter()
        refit(found.select(np.array(places)))
        return (time.perf_counter() - start) / len(places)

    each = timed([count // 2])
    if each < 1 and count * each > LONG:
        # The first pays for what all share. Samples of equations also share their passes.
        size = min(32 if fit.equations and each < 0.1 else 1, count // 2)
        each = min(each, timed(list(range(size))), timed([count - 1]))
    _announce(fit, f"{count:,} {units.noun}s", count * each)


def forecast_pass(fit: Fit, toil: Toil | None) -> None:
    if toil is None or toil.fits < 8 or toil.fits * fit.effort.seconds < LONG / 2:
        return
    start = time.perf_counter()
    toil.refit()
    _announce(fit, "each stratum", toil.fits * (time.perf_counter() - start))


def _announce(fit: Fit, what: str, seconds: float) -> None:
    if seconds < LONG:
        return
    length = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    said = f"Refitting for {what} will take about {length}."
    ways = ["Pass method='linear', which needs no refit"] * bool(fit.scores)
    ways = ["Do without the bias"] if fit.effort.method == "linear" else ways
    ways += ["leave out fewer and larger units, as clusters or blocks"]
    remedy = "; or ".join(ways)
    remedy = remedy[0].upper() + remedy[1:]
    if fit.effort.method == "auto" and seconds > TOO_LONG:
        going = "method='full' or 'one-step'" if fit.equations else "method='full'"
        raise ValueError(f"{said} {remedy}. To go ahead, pass {going}.")
    warn(f"{said} {remedy}.")
