"""Reeds's (1978) χ² test of linear restrictions."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jkfast._errors import named
from jkfast._rows.columns import MOST_COLUMNS
from jkfast._rows.cores import usable_memory
from jkfast._rows.field import finite_array
from jkfast._types import BoolArray, Data, FloatArray


class WaldTest(NamedTuple):
    statistic: float
    df: Any  # an int for χ², and a pair for an adjusted result's F
    pvalue: float


class Spread(Protocol):
    @property
    def standard_error(self) -> FloatArray: ...
    def covariance_of(self, matrix: FloatArray) -> FloatArray: ...


class SingularError(ValueError):
    """The restrictions' covariance is not positive definite."""


def restrictions(
    R: Data | None, value: Data, names: Sequence[str], lost: BoolArray, df: int
) -> tuple[FloatArray, FloatArray]:
    if R is None:
        check_count(len(names), len(names), df)
    matrix = np.eye(len(names)) if R is None else np.atleast_2d(finite_array("R", R))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(
            f"R has shape {matrix.shape}, but needs a row for each restriction and "
            f"{len(names)} columns, one for each parameter."
        )
    check_count(len(matrix), len(names), df)
    target = finite_array("value", value)
    if target.shape not in ((), (1,), (len(matrix),)):
        raise ValueError(
            f"value has shape {target.shape}, but needs one number, or one for each of the "
            f"{len(matrix)} restrictions."
        )
    involved = lost & matrix.any(axis=0)
    if involved.any():
        raise ValueError(
            f"The test involves {named(names, involved)}, for which the standard error is NaN. "
            "Leave those out, or pass an R with zeros in those columns."
        )
    return matrix, target


def check_count(count: int, size: int, df: int) -> None:
    """For so many restrictions on `size` parameters."""
    # The restrictions are held twice, and the test has about eight square matrices.
    needed = 8 * count * (2 * size + 8 * count)
    if count > MOST_COLUMNS or (needed > 1e8 and needed > 0.8 * usable_memory()):
        raise ValueError(
            f"A test of {count:,} restrictions together would take {needed / 1e9:,.1f} GB. Test "
            "fewer at a time, as with r.wald_test(r.names[:100])."
        )
    if count > df:
        raise ValueError(
            f"R has {count} restrictions, but the covariance has only {df} degrees of freedom. "
            "Test fewer at a time."
        )


def wald_test(matrix: FloatArray, excess: FloatArray, spread: Spread) -> WaldTest:
    """Test that `excess`, which is matrix @ θ̂ less its hypothetical value, has mean zero."""
    from scipy import special

    # Nearly collinear estimates, such as an intercept and a timestamp's slope, have a covariance
    # too ill-conditioned to invert. Each round turns the restrictions closer to uncorrelated.
    turn = np.eye(len(matrix))
    for _ in range(3):
        covariance = spread.covariance_of(turn @ matrix)
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
        if not errors.all():
            break
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        rotation = vectors.T / errors / np.sqrt(np.maximum(values, 1e-13))[:, None]
        turn = rotation @ turn
        if (abs(turn) @ abs(matrix) @ np.nan_to_num(spread.standard_error)).max() > 1e12:
            break  # a combination whose variance is mere rounding
        if values[0] > 1e-6:
            statistic = float(np.sum((turn @ excess) ** 2))
            return WaldTest(statistic, len(matrix), float(special.chdtrc(len(matrix), statistic)))
    raise SingularError(
        f"The covariance of the {len(matrix)} restrictions is singular. Remove rows of R that "
        "repeat others or have no variance."
    )
