"""The verb."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jkfast._call import Call, Given
from jkfast._checks import check_choice, check_count, check_flag
from jkfast._inference.result import JackknifeResult
from jkfast._interop.agreement import warn_of_dependence
from jkfast._interop.pyfixest import FittedFixest
from jkfast._interop.statsmodels import FittedResult
from jkfast._models.protocol import Model
from jkfast._rows.runner import Runner
from jkfast._rows.stored import scratch
from jkfast._several import each_given, together
from jkfast._types import Center, Data, LonelyStrata, MethodName, OnFailure
from jkfast._units.labelling import Labelling
from jkfast._units.plan import Plan
from jkfast._units.survey.replicate_weights import ReplicateWeights


def jackknife(
    model: Model | FittedResult | FittedFixest | Mapping[Any, Model | FittedResult | FittedFixest],
    *,
    method: MethodName = "auto",
    at: Data | None = None,
    center: Center = "mean",
    clusters: Data | None = None,
    strata: Data | None = None,
    fpc: Data | None = None,
    lonely_strata: LonelyStrata = "raise",
    replicate_weights: ReplicateWeights | None = None,
    blocks: int | None = None,
    weight_by_size: bool = False,
    delete: int = 1,
    n_subsets: int = 1000,
    rng: np.random.Generator | int | None = None,
    on_failure: OnFailure = "warn",
    workers: int | None = None,
    progress: bool | None = None,
) -> JackknifeResult:
    """Fit a model, leave out each unit in turn, and summarise how the estimate moves.

    Parameters
    ----------
    model : model, fitted result, or mapping of names to either
        What is estimated, such as `OLS`, or what `fit()` returned in statsmodels, or
        `feols`, `fepois`, `feglm` or a two-way `event_study` in pyfixest. Several models of
        the same rows give one result, with their covariances and names such as "short:x".
    method : {"auto", "full", "one-step", "linear"}, default "auto"
        "full" solves every leave-out estimate. "one-step" takes one Newton step for each, and
        "linear" does so without downdating the Hessian. "auto" is full where that has a closed
        form, is the only way, or is cheap. Otherwise it is one-step, and refits as many units as
        keep the standard errors within 1% of the full ones, or warns that it could not.
    at : array_like, shape (p,), optional
        For the one-step and linear methods: skip the fit and expand at this point. The estimate
        is then one Newton step from it. For several models, a mapping of their names to points.
    center : {"mean", "estimate"}, default "mean"
        Whether the covariance is taken about the replicates' mean or about the estimate.
    clusters : array_like, shape (n,), optional
        A label for each row, of any hashable type and in any order. Clusters leave whole. For a
        model from a formula, this, `strata` and `fpc` may name a column, or with "a^b" the
        combinations of several. Two columns give the
        two-way jackknife: a frame, an (n, 2) array, or a list of columns or of their names.
    strata : array_like, shape (n,), optional
        A stratum's label for each row. When a unit leaves, the rest of its stratum is weighted up.
        Cluster labels are read within their stratum.
    fpc : float or array_like, shape (n,), optional
        The number of units in the population, or in each row's stratum of it.
    lonely_strata : {"raise", "certainty", "average", "adjust"}, default "raise"
        What to do with a stratum of one unit: give it no variance, the average of the other units'
        variance, or a replicate that drops it and weights up all other strata.
    replicate_weights : ReplicateWeights, optional
        A survey's own replicate weights, in place of its clusters and strata.
    blocks : int, optional
        Leave out this many contiguous blocks of rows in turn.
    weight_by_size : bool, default False
        Use Busing's jackknife, which weights clusters or blocks by their numbers of observations.
    delete : int, default 1
        Leave out this many units at a time.
    n_subsets : int, default 1000
        With `delete` above 1: all subsets are used if there are at most this many, and otherwise
        this many are drawn.
    rng : int or numpy.random.Generator, optional
        Draws those subsets.
    on_failure : {"warn", "drop", "raise"}, default "warn"
        What to do about a leave-out sample that is singular or does not converge. "warn" gives
        NaN for the parameters that it does not determine, and right values for the others.
        "drop" leaves the unit out and counts only the rest.
    workers : int, optional
        The number of threads; by default, the cores this process may use. The result does not
        depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal or in a notebook,
        once a pass has taken two seconds, if tqdm is installed.

    Returns
    -------
    JackknifeResult

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> x = np.arange(10.0)
    >>> r = jk.jackknife(jk.OLS(x, 1 + 2 * x + np.sin(x), intercept=True))
    >>> r.estimate.round(2), r.standard_error.round(2)
    (array([1.14, 2.01]), array([0.38, 0.07]))
    """
    several = each_given(model, method == "linear") if isinstance(model, Mapping) else {}
    given = list(several.values()) or [Given.of(model, method == "linear")]
    check_choice("method", method, ("auto", "full", "one-step", "linear"))
    check_choice("center", center, ("mean", "estimate"))
    check_choice("on_failure", on_failure, ("warn", "drop", "raise"))
    # A user's function need not be safe to call from several threads.
    run = Runner(
        (1 if any(own.model._calls_user for own in given) else None)
        if workers is None
        else check_count("workers", workers, 1),
        None if progress is None else check_flag("progress", progress),
    )
    labels = Labelling(clusters, strata, fpc, replicate_weights)
    planned = partial(
        Plan,
        blocks=blocks,
        delete=delete,
        n_subsets=n_subsets,
        rng=rng,
        run=run,
        lonely_strata=lonely_strata,
        weight_by_size=weight_by_size,
    )
    call = Call(method, at, center, on_failure, run, labels, planned)
    # This frame holds no rows, so that a traceback through it keeps no scratch file.
    with scratch.Scope():
        result = JackknifeResult(together(call, several) if several else call.alone(given[0]))
    if clusters is None and blocks is None and replicate_weights is None:
        for own in given:
            if own.passed is not own.model:
                warn_of_dependence(own.passed, strata is None)
    return result
