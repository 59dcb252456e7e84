"""The verb."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from jkfast._checks import check_choice, check_count, check_flag
from jkfast._errors import ConvergenceError, RankDeficientError
from jkfast._inference.findings import Findings
from jkfast._inference.result import JackknifeResult
from jkfast._inference.scale_variance import warn_if_the_scale_matters
from jkfast._inference.two_way import TwoWay
from jkfast._inference.unknown import without_errors
from jkfast._interop.agreement import confirm, warn_if_moved, warn_of_dependence
from jkfast._interop.pyfixest import FittedFixest, from_pyfixest, is_pyfixest
from jkfast._interop.statsmodels import (
    FittedResult,
    from_statsmodels,
    has_own_scores,
    is_statsmodels,
)
from jkfast._methods import failures
from jkfast._methods.choice import choose
from jkfast._methods.refinement import refine
from jkfast._methods.replicates import Replicates
from jkfast._models.equations import EquationModel
from jkfast._models.protocol import Fit, Model, Request
from jkfast._rows.runner import Runner
from jkfast._rows.stored import scratch
from jkfast._types import Center, Data, FloatArray, LonelyStrata, MethodName, OnFailure
from jkfast._units.labelling import Labelling
from jkfast._units.plan import Plan
from jkfast._units.scattered import TooScatteredError
from jkfast._units.survey.replicate_weights import ReplicateWeights
from jkfast._units.units import Units


def jackknife(
    model: Model | FittedResult | FittedFixest,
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
    model : model, or a fitted result
        What is estimated, such as `OLS`, or what `fit()` returned in statsmodels, or
        `feols`, `fepois`, `feglm` or a two-way `event_study` in pyfixest.
    method : {"auto", "full", "one-step", "linear"}, default "auto"
        "full" solves every leave-out estimate. "one-step" takes one Newton step for each, and
        "linear" does so without downdating the Hessian. "auto" is full where that has a closed
        form, is the only way, or is cheap. Otherwise it is one-step, and refits as many units as
        keep the standard errors within 1% of the full ones, or warns that it could not.
    at : array_like, shape (p,), optional
        For the one-step and linear methods: skip the fit and expand at this point. The estimate
        is then one Newton step from it.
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
    first = as_model(model, method == "linear")
    check_choice("method", method, ("auto", "full", "one-step", "linear"))
    check_choice("center", center, ("mean", "estimate"))
    check_choice("on_failure", on_failure, ("warn", "drop", "raise"))
    # A user's function need not be safe to call from several threads.
    run = Runner(
        (1 if first[0]._calls_user else None)
        if workers is None
        else check_count("workers", workers, 1),
        None if progress is None else check_flag("progress", progress),
    )
    _check_method(first[0], method, at is not None)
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

    def fitted(own: Model, theirs: FloatArray | None) -> tuple[Plan, Fit, FloatArray | None]:
        own, plan = _plan(own, labels, planned, run)
        try:
            return plan, _fit(own, plan, method, at, theirs), theirs
        except RankDeficientError as error:
            if (revised := own._revised(error)) is None:
                raise
        return fitted(revised, theirs)

    def found() -> JackknifeResult:
        try:
            plan, fit, theirs = fitted(*first)
        except ConvergenceError:
            if method != "auto" or not has_own_scores(model):
                raise
            # The estimate may lie at the edge of the domain, where only its own scores can serve.
            plan, fit, theirs = fitted(*as_model(model, own_scores=True))
        ways = [
            _leave_out(fit, units, run, method, at is not None, center, on_failure)
            for units in plan.units(fit.n_obs)
        ]
        result = JackknifeResult(ways[0] if len(ways) == 1 else TwoWay.of(ways))
        if at is None:
            if theirs is not None:
                confirm(theirs, result.estimate, result.standard_error, fit.names)
            elif fit.claim is not None:
                warn_if_moved(fit.claim, result.estimate, result.standard_error, fit.names)
            warn_if_the_scale_matters(ways[0])
        return result

    # This frame holds no rows, so that a traceback through it keeps no scratch file.
    with scratch.Scope():
        result = found()
    is_by_row = clusters is None and blocks is None and replicate_weights is None
    if is_by_row and not isinstance(model, Model):
        warn_of_dependence(model, strata is None)
    return result


def _plan(
    model: Model, labels: Labelling, planned: Callable[..., Plan], run: Runner
) -> tuple[Model, Plan]:
    """The plan, and the model as it is once any rows that need it have been stored."""

    def plan(model: Model, labels: Labelling) -> tuple[Model, Plan]:
        own = {"rows": model._rows, "is_total": model._is_total, "idle_rows": model._idle_rows}
        found = planned(**own, **labels._asdict())
        found.read_labels()
        return model, found

    if model._must_be_stored:
        # Reading can take hours, so what is wrong with the keywords alone is said first.
        planned(rows=model._rows, idle_rows=model._idle_rows, **labels._asdict())
    else:
        with contextlib.suppress(TooScatteredError):
            return plan(model, labels)
    return plan(*model._stored(labels, run))


def _leave_out(
    fit: Fit,
    units: Units,
    run: Runner,
    method: MethodName,
    given_point: bool,
    center: Center,
    on_failure: OnFailure,
) -> Findings:
    """The jackknife of a fit for one way of leaving out."""
    chosen = choose(fit, units, method, given_point)
    replicates, summary = Replicates.compute(chosen, fit, units, run, on_failure == "drop")
    spares_others = fit.is_separable and summary.partial
    if spares_others and on_failure == "drop":
        # To drop a unit for one entry of a table would take its variance from all the others.
        return _leave_out(fit, units, run, method, given_point, center, "warn")
    approximate = chosen.name != "full" and not given_point and not replicates.equations.exact
    if approximate and method == "auto":
        replicates, summary = refine(replicates, summary, center)
    failures.report(summary, units, fit.names, on_failure, droppable=not spares_others)
    return Findings(
        replicates=replicates,
        summary=summary,
        estimate=fit.reported(chosen.center(fit)),
        names=fit.names,
        center=center,
        on_failure=on_failure,
        unchecked=approximate and method == "one-step",
        unknown=without_errors(replicates, summary),
    )


def _fit(
    model: Model, plan: Plan, method: MethodName, at: Data | None, start: FloatArray | None
) -> Fit:
    def units() -> list[Units]:
        return plan.units(plan.rows.count(plan.run))

    return model._over(plan.rows)._fit(Request(plan.run, method, at, start, plan.by_row, units))


def _check_method(model: Model, method: MethodName, given_point: bool) -> None:
    """Refuse what makes no sense, before any work is done."""
    if not isinstance(model, EquationModel) and (given_point or method in ("one-step", "linear")):
        asked = "at=" if given_point else f"method={method!r}"
        raise ValueError(
            f"{asked} needs estimating equations, and {type(model).__name__} has none. "
            "Use method='full', without at=."
        )
    if given_point and method == "full":
        raise ValueError(
            "at= is the point that the one-step and linear methods expand about. With "
            "method='full' leave it out, or use method='one-step'."
        )


def as_model(model: object, own_scores: bool = False) -> tuple[Model, FloatArray | None]:
    """A model, and the estimate that another package has found for it, if any."""
    if isinstance(model, Model):
        return model, None
    if is_statsmodels(model):
        return from_statsmodels(model, own_scores)
    if is_pyfixest(model):
        return from_pyfixest(model)
    raise TypeError(
        "model must be a jkfast model, such as OLS(X, y), or a fitted result of statsmodels or "
        f"pyfixest, not {type(model).__name__}."
    )
