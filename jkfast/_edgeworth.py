"""The second verb: Beran's Edgeworth estimates."""

from typing import Literal

from jkfast._call import Given
from jkfast._checks import check_choice
from jkfast._inference.edgeworth import EdgeworthResult
from jkfast._inference.pairs import by_pairs
from jkfast._interop.statsmodels import FittedResult
from jkfast._jackknife import jackknife
from jkfast._models.protocol import Model, Request
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table


def edgeworth(
    model: Model | FittedResult, *, method: Literal["auto", "pairs", "directional"] = "auto"
) -> EdgeworthResult:
    """Beran's jackknife estimates of an estimate's bias, variance and skewness.

    Parameters
    ----------
    model : model
    method : {"auto", "pairs", "directional"}, default "auto"
        "pairs" is the paper's method, which adds every pair of observations in turn. It takes at
        most 2,000 observations for a closed form, 100 for a `UStatistic`, and 300 otherwise.
        "directional" takes O(n) time, and differs by O(1/n). "auto" is pairs up to 100
        observations, except for a likelihood or equations of your own.

    Returns
    -------
    EdgeworthResult
        With `b`, `s2`, `k3`, `cdf(x, kind)` and `bounds(level, kind)`.

    Examples
    --------
    >>> import jkfast as jk
    >>> e = jk.edgeworth(jk.Variance([1, 2, 3, 4, 5, 7, 9, 14]))
    >>> e.b.round(2), e.s2.round(1), e.k3.round(2)
    (array([-15.98]), array([527.7]), array([1.85]))
    """
    given = model
    _, model, start = Given.of(given)
    check_choice("method", method, ("auto", "pairs", "directional"))
    run = Runner(1 if model._calls_user else None)
    in_memory = isinstance(model._rows, Table) and not model._must_be_stored
    n_obs = model._rows.count(run) if in_memory and method != "directional" else None
    if method == "pairs" and (n_obs is None or n_obs > model._pairs.asked):
        size = "rows that are not in memory" if n_obs is None else f"{n_obs:,}"
        raise ValueError(
            f"method='pairs' makes n²/2 fits, and takes at most {model._pairs.asked:,} "
            f"observations of a {type(model).__name__}, not {size}. Use method='directional'."
        )
    if n_obs is not None and (method == "pairs" or n_obs <= model._pairs.unasked):
        fit = model._fit(Request(run, start=start))
        estimate, b, s2, k3 = map(fit.reported, (fit.estimate, *by_pairs(fit, run)))
        return EdgeworthResult(estimate, b, s2, k3, tuple(fit.names), fit.n_obs, "pairs")
    result = jackknife(given)
    b, s, gamma, q = result._findings.shape
    estimate, n_obs = result.estimate, result.n_obs
    return EdgeworthResult(estimate, b, s * s, gamma + 3 * q, result.names, n_obs, "directional")
