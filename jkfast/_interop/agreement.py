"""Checks that the jackknife of another package's fit is the one that its user means."""

from typing import Any

from jkfast._errors import named, warn
from jkfast._models.equations import differs
from jkfast._models.protocol import Model
from jkfast._types import FloatArray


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


def confirm(model: Model, estimate: FloatArray, errors: FloatArray) -> None:
    """Refuse standard errors that belong to another estimate than the one that was reported."""
    assert model._expected is not None
    # Another package's tolerance is on all its parameters together.
    apart = differs(estimate, model._expected, errors + 2e-6 * abs(estimate).max())
    if apart.any():
        raise ValueError(
            "jkfast cannot reproduce the estimate of this fit: ours differs in "
            f"{named(model._names, apart)}. That fit may not have converged, or may be penalised "
            "or constrained. Fit it again with a tighter tolerance. If its estimate lies at the "
            "edge of the domain, as with separation or no excess zeros, fit a simpler model."
        )
