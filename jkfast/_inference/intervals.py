"""Confidence intervals."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jkfast._checks import check_between, check_choice
from jkfast._deviations.summary import Summary
from jkfast._errors import named, warn
from jkfast._inference.shape import Shape, shape_of
from jkfast._methods.replicates import Replicates
from jkfast._types import FloatArray
from jkfast._units.units import Units

IntervalKind: TypeAlias = Literal["t", "normal", "second-order"]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]


class Interval(NamedTuple):
    low: FloatArray
    high: FloatArray


def critical_value(level: float, alternative: Alternative, df: int | FloatArray | None) -> Any:
    """The upper quantile of t, or of the normal without degrees of freedom."""
    from scipy import special  # slow to import, and many programs never need it

    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    tail = (1 - check_between("level", level, 0, 1)) / (2 if alternative == "two-sided" else 1)
    return -(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def interval(low: FloatArray, high: FloatArray, alternative: Alternative) -> Interval:
    return Interval(
        np.full_like(low, -np.inf) if alternative == "less" else low,
        np.full_like(high, np.inf) if alternative == "greater" else high,
    )


def check_simple(units: Units) -> None:
    if not units.is_simple:
        raise ValueError(
            "A second-order interval needs units that are a simple random sample, so it cannot be "
            "used with strata, fpc or delete, nor with weight_by_size or replicate weights. Use "
            "kind='t'."
        )


def second_order_shape(
    replicates: Replicates,
    summary: Summary,
    estimate: FloatArray,
    bias: FloatArray,
    errors: FloatArray,
    names: Sequence[str],
) -> Shape:
    if smooth := replicates.fit.smoothed:
        replicates, summary = replicates.again(replicates.method, smooth)
        bias = summary.drift
    if (doubtful := abs(bias) > 2 * errors + 1e-12 * abs(estimate)).any():
        warn(
            f"The jackknife bias of {named(names, doubtful)} exceeds two standard errors, too much "
            "for a second-order correction to be trusted. The statistic may not be smooth, or may "
            "jump with the number of rows. Use kind='t'."
        )
    return shape_of(replicates, summary, estimate, bias)


def studentized_quantile(z: float, shape: Shape, n: int) -> FloatArray:
    """The quantile of (θ̂ - θ) / se that matches z, by Hall's (1992) monotone transformation."""
    b, s, gamma, q = shape
    k = (b / np.where(s > 0, s, np.inf) - gamma / 2 - q) / np.sqrt(n)
    a = (2 * gamma + 3 * q) / (6 * np.sqrt(n))
    root = np.cbrt(1 + 3 * a * (z + k + a))
    # This is (root - 1) / a, in a form that holds as a goes to zero.
    quantile: FloatArray = 3 * (z + k + a) / (root * root + root + 1)
    return quantile


def t_test(
    estimate: FloatArray, error: FloatArray, df: int | FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each parameter's t statistic against zero, and its two-sided p-value."""
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / error
    return statistic, np.asarray(2 * special.stdtr(df, -abs(statistic)), dtype=np.float64)
