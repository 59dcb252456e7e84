"""Robust regression and location."""

from typing import Self

from jkfast._models.protocol import Request
from jkfast._models.regression.losses import Huber, RobustLoss, Scale, check_loss
from jkfast._models.regression.model import Regression, regression_columns
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.robust_search import fit_robustly
from jkfast._rows.columns import Column
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.sources.stream import Chunks, ChunkSource
from jkfast._types import Data, NanPolicy

_HUBER = Huber()


class RobustRegression(Regression):
    _absorbs = False
    _loss: RobustLoss
    _scale: Scale

    def _fit(self, request: Request) -> RegressionFit:
        title = f"{type(self).__name__} with {self._loss}"
        design, at = self._design(request)
        return fit_robustly(title, design, self._loss, self._scale, at, request)


class RLM(RobustRegression):
    """Robust linear regression: an M-estimate.

    Parameters
    ----------
    X : array_like or frame, shape (n, p) or (n,)
        The regressors.
    y : array_like, shape (n,)
        The response.
    loss : Huber, Bisquare or Power, default Huber()
    scale : "mad" or float, default "mad"
        The scale of the residuals. "mad" is median|r| / 0.6745, solved together with the
        coefficients and then held fixed in the replicates.
    intercept, weights, freq_weights, nan_policy
        As in `OLS`. Weights multiply the loss, and weigh the median too.

    Examples
    --------
    >>> import jkfast as jk
    >>> x = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    >>> y = [1.1, 1.9, 3.2, 3.9, 25.0, 5.8, 7.1, 8.3, 8.8, 10.1]
    >>> r = jk.jackknife(jk.RLM(x, y, intercept=True))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([0.064, 0.999]), array([0.118, 0.02 ]))
    """

    def __init__(
        self,
        X: Data,
        y: Data,
        loss: RobustLoss = _HUBER,
        *,
        scale: Scale = "mad",
        intercept: bool = False,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_loss(loss, scale)
        self._loss, self._scale = loss, scale
        optional = {"weights": weights, "freq_weights": freq_weights}
        self._hold(rows_of(regression_columns(X, y), nan_policy, optional, sampled=True), intercept)

    @classmethod
    def from_chunks(
        cls,
        source: ChunkSource,
        loss: RobustLoss = _HUBER,
        *,
        scale: Scale = "mad",
        intercept: bool = False,
        nan_policy: NanPolicy = "raise",
    ) -> Self:
        """Build the model on data that are read a chunk at a time, once for each pass.

        Parameters
        ----------
        source
            As in `OLS.from_chunks`.
        loss, scale, intercept, nan_policy
            As in the constructor.

        Examples
        --------
        >>> import jkfast as jk
        >>> def source():
        ...     yield [0, 1, 2], [1, 3, 2]
        ...     yield [3, 4, 5], [6, 5, 9]
        >>> jk.jackknife(jk.RLM.from_chunks(source, intercept=True)).n_obs
        6
        """
        return cls(
            Chunks(source), None, loss, scale=scale, intercept=intercept, nan_policy=nan_policy
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Data,
        loss: RobustLoss = _HUBER,
        *,
        scale: Scale = "mad",
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "omit",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula, frame, weights, freq_weights, nan_policy
            As in `OLS.from_formula`.
        loss, scale
            As in the constructor.

        Examples
        --------
        >>> import pandas as pd
        >>> import jkfast as jk
        >>> d = pd.DataFrame({"y": [1, 3, 2, 6, 5, 9, None], "x": range(7), "g": list("abababa")})
        >>> r = jk.jackknife(jk.RLM.from_formula("y ~ x", d))
        >>> r.names, r.n_obs
        (('Intercept', 'x'), 6)
        """
        given = {"weights": weights, "freq_weights": freq_weights}
        return cls._of_formula(formula, frame, given, nan_policy, loss=loss, scale=scale)


class Location(RobustRegression):
    """An M-estimate of location.

    Parameters
    ----------
    x : array_like, shape (n,)
    loss, scale, weights, freq_weights, nan_policy
        As in `RLM`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Location([2.1, 2.4, 1.9, 2.6, 2.2, 9.5, 2.0, 2.5]))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([2.314]), array([0.124]))
    """

    def __init__(
        self,
        x: Data,
        loss: RobustLoss = _HUBER,
        *,
        scale: Scale = "mad",
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_loss(loss, scale)
        self._loss, self._scale = loss, scale
        rows = rows_of(
            {"y": Column("x", x)}, nan_policy, {"weights": weights, "freq_weights": freq_weights}
        )
        self._hold(rows, intercept=True)
        self._names = ("location",)
