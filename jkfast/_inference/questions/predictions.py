"""Cross-validation and Cook's distance, from the replicates that a result already has."""

from collections.abc import Callable

import numpy as np

from jkfast._errors import warn
from jkfast._inference.findings import Findings
from jkfast._inference.questions.left_out import Finder, LeftOut
from jkfast._models.protocol import No, needed
from jkfast._rows.rows import Rows
from jkfast._rows.store import has_places
from jkfast._rows.table import Table
from jkfast._types import FloatArray
from jkfast._units.batch import Batch


def predictions(findings: Findings) -> FloatArray:
    left = LeftOut(findings, "predictions()")
    fit, noun = left.fit, left.units.noun
    left.check_partition()
    predict: Callable[[Batch, Finder], FloatArray] = left.predicted
    if isinstance(fit.predictor, No):
        own = needed(fit.own_predictions(left.units), left.asked)
        predict = lambda batch, _: own(batch)  # noqa: E731
    values = left.by_row(predict)
    if np.isnan(values.min()):
        rows = left.units.rows
        present = rows.reduce(
            lambda c: np.count_nonzero(c.counts()), left.replicates.run, fit.width
        )
        if count := present - np.count_nonzero(~np.isnan(values)):
            warn(
                f"{count:,} of {present:,} rows cannot be predicted without their {noun}, and are "
                "NaN: as a rule, a level or an effect of theirs leaves with it, or the rest of the "
                "sample does not determine them. Merge rare levels, or leave out smaller units."
            )
    return _in_the_users_order(values, left.units.rows)


def _in_the_users_order(values: FloatArray, rows: Rows) -> FloatArray:
    """With the rows that a formula dropped, and unsorted if they were sorted to be stored."""
    if not isinstance(rows, Table):
        return values
    origin = rows.origin
    places = rows.source_rows
    if has_places(rows.index):
        places = np.asarray(rows.index)
    elif origin and origin.size > rows.size:
        places = origin.kept
    if places is None:
        return values
    out = np.full(origin.size if origin else rows.size, np.nan)
    out[places] = values
    return out


def cooks_distance(findings: Findings) -> FloatArray:
    left = LeftOut(findings, "cooks_distance()")
    dispersion = needed(left.fit.dispersion, left.asked)(left.replicates.run)
    scale = 1 / (len(findings.names) * dispersion) if dispersion else np.nan
    return findings.by_unit(lambda b: left.squares(b, left.deviations) * scale, findings.like())
