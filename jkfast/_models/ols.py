"""Least squares, after Miller (1974)."""

from jkfast._models.linear_fit import LinearFit
from jkfast._models.regression import Regression
from jkfast._rows.runner import Runner
from jkfast._types import Data, NanPolicy


class OLS(Regression):
    """Linear regression by least squares. Its full jackknife has a closed form.

    Parameters
    ----------
    X : array_like or frame, shape (n, p) or (n,)
        The regressors. A frame's column names become the parameters' names.
    y : array_like, shape (n,)
        The response.
    intercept : bool, default False
        Put a constant first, without copying `X`.
    weights : array_like, shape (n,), optional
        Analytic or sampling weights. A row leaves whole; one of weight zero is absent.
    freq_weights : array_like, shape (n,), optional
        The number of equal observations that each row stands for. They leave one at a time.
    nan_policy : {"raise", "omit"}, default "raise"
        Whether a row with a missing value is an error or is left out.

    Examples
    --------
    >>> import jkfast as jk
    >>> x = [1, 2, 3, 4, 5, 6]
    >>> y = [1.1, 1.9, 3.2, 3.9, 5.3, 5.8]
    >>> r = jk.jackknife(jk.OLS(x, y, intercept=True))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([0.093, 0.983]), array([0.172, 0.064]))
    """

    def __init__(
        self,
        X: Data,
        y: Data,
        *,
        intercept: bool = False,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._hold(self._read(X, y, None, None, weights, freq_weights, nan_policy), intercept)

    def _fit(self, run: Runner, at: Data | None = None) -> LinearFit:
        return self._least_squares("OLS", run, at)
