"""Any function of the data."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from jkfast._checks import check_choice, check_flag
from jkfast._errors import named, refuse_or_warn
from jkfast._models.protocol import Model, Request
from jkfast._models.statistics.function_fit import StatisticFit, as_vector
from jkfast._models.statistics.sample_fit import count_at_least
from jkfast._rows.columns import data_fields
from jkfast._rows.field import Gaps, pandas_index
from jkfast._rows.table import Table
from jkfast._rows.user_data import check_callable
from jkfast._types import Data, FunctionNanPolicy


class Statistic(Model):
    """Any function of the data. It is called once for each unit.

    Parameters
    ----------
    fn : callable
        ``fn(*data)`` gives a number or a vector. It may change its arguments. If it returns a
        pandas series or a named tuple, those names are kept.
    *data : array_like or frame
        They share their rows, and reach `fn` in the same form, with floats as float64.
    weighted : bool, default False
        Call ``fn(*data, weights=w)``. That is needed for `weights`, and for strata to be weighted
        up as in a survey.
    weights, freq_weights
        As in `OLS`. Frequencies multiply w if `weighted`, and repeat the rows otherwise.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        "omit" leaves out a row with a missing value in any column, even one that `fn` never
        reads. With "propagate", `fn` gets the rows as they are.

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Statistic(lambda x: np.std(x) / np.mean(x), [1.0, 2.0, 4.0, 8.0]))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([0.715]), array([0.219]))
    """

    _calls_user = True

    def __init__(
        self,
        fn: Callable[..., Any],
        *data: Data,
        weighted: bool = False,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: FunctionNanPolicy = "raise",
    ) -> None:
        check_callable(fn=fn)
        self._fn = fn
        self._weighted = check_flag("weighted", weighted)
        if weights is not None and not weighted:
            raise ValueError("weights needs weighted=True, and an fn with the keyword weights.")
        fields = data_fields(data[0] if len(data) == 1 and not isinstance(data[0], tuple) else data)
        check_choice("nan_policy", nan_policy, get_args(FunctionNanPolicy))
        for field in fields.values():
            field.gaps = Gaps("propagate", nan_policy == "propagate")
        policy = "raise" if nan_policy == "propagate" else nan_policy
        self._rows = Table.of(fields, weights, freq_weights, policy)
        self._parts = tuple(fields)

    def _fit(self, request: Request) -> StatisticFit:
        run = request.run
        n_obs = count_at_least(self._rows, 2, run)
        label = getattr(self._fn, "__name__", "")
        label = label if label.isidentifier() else "statistic"
        fit = StatisticFit(
            rows=self._rows,
            title=label,
            names=(),
            estimate=np.empty(0),
            n_obs=n_obs,
            fn=self._fn,
            parts=self._parts,
            weighted=self._weighted,
        )
        result = fit.result(fit.copies())
        fit.estimate = as_vector(result, None)
        fit.labels = pandas_index(result)
        size = len(fit.estimate)
        given = getattr(result, "_fields", pandas_index(result))
        fit.names = (label,) if size == 1 else tuple(f"{label}{j}" for j in range(size))
        if given is not None and len(given) == size:
            fit.names = tuple(map(str, given))
        if (undefined := ~np.isfinite(fit.estimate)).any():
            problem = (
                f"fn returned NaN or an infinity for {named(fit.names, undefined)} on all the data."
            )
            refuse_or_warn(undefined, problem, "Check the function.")
            fit.undefined = undefined
            fit.estimate = fit.defined(fit.estimate)
        return fit
