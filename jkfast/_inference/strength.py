"""How strong the instruments are: each first stage's F, from the same jackknife as the result."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jkfast._errors import listing
from jkfast._models.protocol import FirstStages
from jkfast._types import FloatArray

if TYPE_CHECKING:
    from jkfast._inference.findings import Findings

WEAK = 10  # Staiger and Stock's (1997) rule of thumb


def first_stage_notes(findings: "Findings", stages: FirstStages) -> tuple[str, ...]:
    """The F is the Wald statistic of the instruments, over their number."""
    try:
        findings.replicates.check_unchanged()
    except ValueError:
        return ()  # The table must still print.
    first = findings.of_fit(stages.fit)
    tests = np.split(np.eye(len(first.names)), len(stages.endogenous))
    found = dict(zip(stages.endogenous, (_f(first, R) for R in tests), strict=True))
    shown = (
        f"{'none' if math.isnan(f) else f'{f:,.1f}'} for {name!r}" for name, f in found.items()
    )
    notes = [f"First stage's jackknife F: {', '.join(shown)}."]
    if weak := [name for name, f in found.items() if f < WEAK]:
        notes.append(
            f"The instruments are weak for {listing(weak, len(weak))} (F below {WEAK}), so the "
            "estimates and intervals may mislead."
        )
    return tuple(notes)


def _f(first: "Findings", R: FloatArray) -> float:
    """NaN if there are too few units for so many instruments, or a sample loses one."""
    estimate, errors = (values[R.any(axis=0)] for values in (first.estimate, first.standard_error))
    if (errors <= 1e-11 * abs(estimate).max()).all():
        return math.inf
    try:
        return first.wald_test(R, 0).statistic / len(R)
    except ValueError:
        return math.nan
