"""Least squares, after Miller (1974)."""

from typing import Self

from jkfast._models.equations import EquationFit
from jkfast._models.protocol import Request
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.regression.model import Regression, regression_columns
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.sources.stream import Chunks, ChunkSource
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
    absorb : array_like or frame, optional
        One or several columns of labels, such as firms and years, whose effects are fitted but
        not reported. A constant is absorbed with them.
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
        absorb: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        optional = {"weights": weights, "freq_weights": freq_weights}
        self._hold(rows_of(regression_columns(X, y), nan_policy, optional), intercept, absorb)

    @classmethod
    def from_chunks(
        cls, source: ChunkSource, *, intercept: bool = False, nan_policy: NanPolicy = "raise"
    ) -> Self:
        """Build the model on data that are read a chunk at a time, once for each pass.

        Parameters
        ----------
        source : callable
            Returns a fresh iterator over the same rows each time. It yields pairs ``(X, y)``, or
            mappings with "X", "y", and any of "weights", "freq_weights", "offset", "absorb" and
            further columns that `clusters`, `strata` or `fpc` may name.
        intercept, nan_policy
            As in the constructor.

        Examples
        --------
        >>> import jkfast as jk
        >>> def source():
        ...     yield [0, 1, 2], [1, 3, 2]
        ...     yield [3, 4, 5], [6, 5, 9]
        >>> jk.jackknife(jk.OLS.from_chunks(source, intercept=True)).n_obs
        6
        """
        return cls(Chunks(source), None, intercept=intercept, nan_policy=nan_policy)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "omit",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            In formulaic's grammar, such as ``"y ~ x + np.log(z) + C(year)"``. It has an intercept
            unless it says ``0 +``. Effects to absorb follow a bar, as in ``"y ~ x | firm + year"``,
            with ``state^year`` for a combination.
        frame : DataFrame, pyarrow Dataset, polars LazyFrame, or callable
            A frame of pandas, polars or Dask; or a function that returns a fresh iterator of
            frames. Its columns can also be named as `clusters`, `strata` and `fpc` in `jackknife`.
            Data that are not in memory are read by each jackknife, into temporary files.
        weights, freq_weights : str or array_like, optional
            A column's name; or for a frame in memory, a value for each row.
        nan_policy : {"omit", "raise"}, default "omit"
            Incomplete rows are left out, and counted in the result's table.

        Examples
        --------
        >>> import pandas as pd
        >>> import jkfast as jk
        >>> d = pd.DataFrame({"y": [1, 3, 2, 6, 5, 9, None], "x": range(7), "g": list("abababa")})
        >>> r = jk.jackknife(jk.OLS.from_formula("y ~ x + g", d))
        >>> r.names, r.n_obs
        (('Intercept', 'x', 'g[T.b]'), 6)
        """
        given = {"weights": weights, "freq_weights": freq_weights}
        return cls._of_formula(formula, frame, given, nan_policy)

    def _fit(self, request: Request) -> EquationFit:
        if self._factors:
            return self._absorbed("OLS", SQUARED, request)
        return self._least_squares("OLS", request)
