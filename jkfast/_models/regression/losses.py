"""Robust losses."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from jkfast._checks import check_between
from jkfast._errors import show
from jkfast._kernels.loss import LossCode
from jkfast._models.protocol import No
from jkfast._models.regression.loss_forms import Loss

Scale: TypeAlias = Literal["mad"] | float


class EstimatedScale(float):
    """A scale that another package has estimated from the same rows."""


@dataclass(frozen=True)
class Huber:
    """Huber's loss: quadratic within `k` scales of zero, and linear beyond.

    Parameters
    ----------
    k : float, default 1.345
        The default is 95% efficient for normal errors.

    Examples
    --------
    >>> import jkfast as jk
    >>> jk.jackknife(jk.Location([1.0, 2.0, 3.0, 4.0, 50.0], jk.Huber(1.5), scale=1)).estimate
    array([3.])
    """

    k: float = 1.345

    def __post_init__(self) -> None:
        check_between("k", self.k, 0)


@dataclass(frozen=True)
class Bisquare:
    """Tukey's bisquare loss, which gives no weight to a residual beyond `c` scales.

    It is not convex. The estimate is the minimum that reweighting reaches from least squares.

    Parameters
    ----------
    c : float, default 4.685
        The default is 95% efficient for normal errors.

    Examples
    --------
    >>> import jkfast as jk
    >>> jk.jackknife(jk.Location([1.0, 2.0, 3.0, 4.0, 50.0], jk.Bisquare())).estimate
    array([2.5])
    """

    c: float = 4.685

    def __post_init__(self) -> None:
        check_between("c", self.c, 0)


@dataclass(frozen=True)
class Power:
    """The loss |r|ᵖ. Its estimate does not depend on the scale.

    Parameters
    ----------
    p : float
        Above 1. At 1 the estimate is a quantile, for which leaving out one row is inconsistent.

    Examples
    --------
    >>> import jkfast as jk
    >>> jk.jackknife(jk.Location([1.0, 2.0, 3.0, 4.0, 50.0], jk.Power(1.5))).estimate.round(3)
    array([5.403])
    """

    p: float

    def __post_init__(self) -> None:
        check_between("p", self.p, 1)


RobustLoss: TypeAlias = Huber | Bisquare | Power


def kernel_loss(loss: RobustLoss, scale: float) -> Loss:
    if isinstance(loss, Huber):
        return Loss(LossCode.HUBER, loss.k, scale)
    if isinstance(loss, Bisquare):
        return Loss(LossCode.BISQUARE, loss.c, scale)
    return Loss(LossCode.POWER, loss.p, scale)


def check_loss(loss: object, scale: object) -> None:
    if not isinstance(loss, RobustLoss):
        raise TypeError(
            f"loss must be jkfast.Huber(), jkfast.Bisquare() or jkfast.Power(p), not {show(loss)}."
        )
    if isinstance(scale, str):
        if scale != "mad":
            raise ValueError(f"scale must be 'mad' or a number above 0, not {scale!r}.")
    else:
        check_between("scale", scale, 0)


AT_A_CUSP = No(
    "Some residuals are zero, as happens with tied data, and there a power below 2 has infinite "
    "curvature. A Newton step would not move, and the standard error would be a false zero."
)
