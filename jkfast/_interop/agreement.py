"""Checks that the jackknife of another package's fit is the one that its user means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jkfast._errors import named, warn
from jkfast._models.protocol import Claim
from jkfast._types import BoolArray, FloatArray


def warn_of_dependence(result: Any, is_plain: bool) -> None:
    """For a jackknife of rows, of a fit whose own covariance allows for dependent rows.

    `is_plain` says that there are no strata, which blocks cannot be combined with.
    """
    kind = str(getattr(result, "cov_type", getattr(result, "_vcov_type", "")))
    if kind.lower().startswith(("cluster", "crv", "hac", "nw-")):
        remedy = "the same groups as clusters="
        if kind.lower() in ("hac", "hac-groupsum", "nw-groupsum"):
            remedy = (
                "blocks="
                if is_plain and kind.lower() == "hac"
                else "each row's block of time as clusters="
            )
        option = "cov_type" if hasattr(result, "cov_type") else "vcov"
        warn(
            f"The fit has {option}={kind!r}, but this jackknife leaves out rows, as if they were "
            f"independent. Pass {remedy} to jackknife."
        )


def _differs(estimate: FloatArray, given: FloatArray, errors: FloatArray) -> BoolArray:
    """Where two estimates are a twentieth of a standard error apart, and more than rounding."""
    return abs(estimate - given) > 0.05 * errors + 1e-7 * abs(estimate)


def warn_if_moved(
    claim: Claim, estimate: FloatArray, errors: FloatArray, names: Sequence[str]
) -> None:
    """For scores that were given with an estimate, at which they should add up to zero."""
    # A parameter that is zero in every sample still has the others' rounding.
    errors = errors + 1e-10 * abs(estimate).max()
    if (moved := _differs(estimate, claim.estimate, errors)).any():
        with np.errstate(divide="ignore"):
            most = np.max(abs(estimate - claim.estimate)[moved] / errors[moved])
        warn(
            f"{claim.slip()} A Newton step moves {named(names, moved)} by up to {most:.2g} "
            "standard errors, and the result is for that other estimate. If the step is meant, "
            "pass at=estimate to jackknife."
        )


def confirm(
    theirs: FloatArray, estimate: FloatArray, errors: FloatArray, names: Sequence[str]
) -> None:
    """Refuse standard errors that belong to another estimate than the one that was reported."""
    # Another package's tolerance is on all its parameters together.
    apart = _differs(estimate, theirs, errors + 2e-6 * abs(estimate).max())
    if apart.any():
        raise ValueError(
            "jkfast cannot reproduce the estimate of this fit: ours differs in "
            f"{named(names, apart)}. That fit may not have converged, or may be penalised "
            "or constrained. Fit it again with a tighter tolerance. If its estimate lies at the "
            "edge of the domain, as with separation or no excess zeros, fit a simpler model."
        )
