"""Noticing that a parameter rests on so few units that its t interval is much too narrow."""

import numpy as np

from jkfast._inference import contrasts
from jkfast._inference.degrees import Degrees, Resting
from jkfast._inference.intervals import critical_value
from jkfast._methods.replicates import Replicates
from jkfast._types import BoolArray, FloatArray
from jkfast._units.batch import Batch, Footprint

# The table has a note if the adjusted interval would be this many times as wide as the plain one.
WIDER = 1.15
# While no unit holds more than this share of the information, the two intervals are closer than
# that. The jackknife's own pass finds the largest share, so most tables need no pass for the note.
SHARE = 0.1
# The gradients of a function of more parameters than this are too slow for a note.
MOST_PARAMETERS = 2000


def own_degrees(resting: Resting, errors: FloatArray) -> Degrees | None:
    """For a survey or a table, whose parameters can each rest on units of their own."""
    replicates = resting.replicates
    fit, units = replicates.fit, replicates.units
    if replicates.transformations and len(fit.names) > MOST_PARAMETERS:
        return None
    if units.is_designed:
        return resting.by_design()
    if units.is_simple and fit.domains and not fit.information:
        df, scale = resting.by_information(errors)
        # Hansen's standard error is without the factor (G - 1) / G.
        return Degrees(df, scale * np.sqrt(1 - 1 / resting.count))
    return None


def rests_on_few(resting: Resting, own: Degrees | None) -> BoolArray:
    if (own := own or _rough_degrees(resting.replicates, resting.count, resting.lost)) is None:
        return np.zeros_like(resting.lost)
    adjusted = critical_value(0.95, "two-sided", own.df) / own.scale
    wider = adjusted > WIDER * critical_value(0.95, "two-sided", resting.df)
    return np.asarray(~resting.lost & (wider | (own.df == 0)))


def _rough_degrees(replicates: Replicates, count: int, lost: BoolArray) -> Degrees | None:
    """Hansen's K and a as they would be if each partial leverage were its unit's whole leverage.

    That takes one light pass, and none if the jackknife saw no unit far above its equal share.
    """
    units, information = replicates.units, replicates.fit.information
    balanced = replicates.extent.share <= max(SHARE, 1.2 / count)
    # adjusted() is no remedy for the linear method.
    balanced = balanced or replicates.method.name == "linear"
    if not information or balanced or not units.is_simple or lost.all():
        return None
    replicates.check_unchanged()
    directions = contrasts.directions(replicates, information, count, 1)
    shares = information.shares(directions, units, replicates.run)

    def task(batch: Batch) -> FloatArray:
        share = np.minimum(shares(batch), 1 - 1e-4)
        counts = batch.counts()
        pull = share / (1 - share)
        square = pull * pull
        counts = np.ones(batch.size) if counts is None else counts
        return np.array([np.einsum("u,uj->j", counts, x) for x in (pull, square, square * square)])

    footprint = Footprint(information.width, 4 * information.width)
    total, squares, fourths = units.reduce(task, replicates.run, footprint)
    return Degrees(total**2 / (squares + squares**2 - fourths), np.sqrt(total * (1 - 1 / count)))
