"""Least squares and its rows' jackknife from one panel, for a small and sound problem."""

import math

from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._kernels.regression import conditioning, downdate, small, sums
from jkfast._kernels.terms import Terms
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import (
    MAGNITUDE,
    ONE_PASS_INFLATION,
    ONE_PASS_LEFT,
)
from jkfast._models.regression.solving.rounding import NARROW_TOLERANCE
from jkfast._rows.table import all_rows


def fit_at_once(title: str, design: Design) -> RegressionFit | None:
    """None if anything needs the general way's checks, or its further passes."""
    rows = design.rows
    if not design.is_small or rows.weighted or "offset" in rows.fields:
        return None
    chunk = all_rows(rows)
    panel = design.panel(chunk)
    gram = sums.cross_products(panel)[0]
    if chunk.size <= design.p or not (found := small.least_squares(gram, MAGNITUDE, ONE_PASS_LEFT)):
        return None
    whitener, origin = found
    norms, inflation, raw = conditioning.appraise(gram, whitener, design.shift, design.anchor)
    if not (inflation <= ONE_PASS_INFLATION and raw <= NARROW_TOLERANCE**-2):
        return None
    terms = Terms(panel, SQUARED, origin, whitener)
    count, total, square, fragile = downdate.row_moments(terms, True)
    if fragile:
        return None
    return RegressionFit.build(
        title=title,
        design=design,
        n_obs=chunk.size,
        loss=SQUARED,
        origin=origin,
        whitener=whitener,
        advance=None,
        norms=norms,
        reach=math.sqrt(count),
        row_sums=DeviationSums.of_moments(count, total, square).within(Extent(*terms.extent())),
    )
