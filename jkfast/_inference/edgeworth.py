"""Beran's (1984) estimates of a sampling distribution, and his bounds."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jkfast._checks import check_choice
from jkfast._inference.intervals import Interval, critical_value
from jkfast._rows.field import as_array, numeric
from jkfast._types import Data, FloatArray

Correction: TypeAlias = Literal["edgeworth", "bias", "normal"]


@dataclass(frozen=True, eq=False)
class EdgeworthResult:
    """The distribution of √n (θ̂ - θ) for each parameter, as `edgeworth` returns it.

    Attributes
    ----------
    estimate : ndarray, shape (p,)
    b, s2, k3 : ndarray, shape (p,)
        n times the bias, n times the variance, and √n times the skewness.
    names : tuple of str
    n_obs : int
    method : str
        "pairs" or "directional".
    """

    estimate: FloatArray
    b: FloatArray
    s2: FloatArray
    k3: FloatArray
    names: tuple[str, ...]
    n_obs: int
    method: str

    def cdf(self, x: Data, kind: Correction = "edgeworth") -> FloatArray:
        """Estimate P(√n (θ̂ - θ) ≤ x).

        Parameters
        ----------
        x : float or array_like
        kind : {"edgeworth", "bias", "normal"}, default "edgeworth"
            Correct for bias and skewness (Beran's 1.6), for bias alone (1.7), or for neither.
            In the tails, an Edgeworth expansion can fall, or leave the range from 0 to 1.

        Returns
        -------
        ndarray
            The shape of x, followed by the parameter axis.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.edgeworth(jk.Variance([1, 2, 3, 4, 5, 7, 9, 14])).cdf(0).round(3)
        array([0.637])
        """
        from scipy import special

        b, k3 = self._terms(kind)
        root, s = np.sqrt(self.n_obs), np.sqrt(self.s2)
        moved = numeric("x", as_array("x", x)).astype(np.float64)[..., None] - b / root
        z = np.clip(np.where(s > 0, moved / np.where(s > 0, s, 1), np.copysign(40, moved)), -40, 40)
        skew = (z * z - 1) * np.exp(-z * z / 2) / (6 * np.sqrt(2 * np.pi))
        return np.asarray(special.ndtr(z) - k3 * skew / root, dtype=np.float64)

    def bounds(self, level: float = 0.95, kind: Correction = "edgeworth") -> Interval:
        """A lower and an upper confidence bound, each one-sided at `level` (Beran's 1.9, 1.8).

        They treat s as known, and so cover less often than they claim. For an interval to report,
        use `confidence_interval(kind="second-order")`.

        Parameters
        ----------
        level : float, default 0.95
        kind : {"edgeworth", "bias", "normal"}, default "edgeworth"

        Returns
        -------
        low, high : ndarray, shape (p,)
            A named tuple.

        Examples
        --------
        >>> import jkfast as jk
        >>> low, high = jk.edgeworth(jk.Variance([1, 2, 3, 4, 5, 7, 9, 14])).bounds(0.9)
        >>> low.round(1), high.round(1)
        (array([7.]), array([27.8]))
        """
        (b, k3) = self._terms(kind)
        s = np.sqrt(self.s2)
        c = critical_value(level, "less", None)
        center = self.estimate - (b + s * k3 * (c * c - 1) / 6) / self.n_obs
        return Interval(center - s * c / np.sqrt(self.n_obs), center + s * c / np.sqrt(self.n_obs))

    def _terms(self, kind: Correction) -> tuple[FloatArray, FloatArray]:
        check_choice("kind", kind, ("edgeworth", "bias", "normal"))
        return self.b * (kind != "normal"), self.k3 * (kind == "edgeworth")
