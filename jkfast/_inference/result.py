"""The result of a jackknife."""

from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError
from functools import cached_property, partial, wraps
from typing import Any, Self, TypeVar

from jkfast._checks import check_choice, check_flag, require
from jkfast._inference import display, intervals, transform
from jkfast._inference.adjusted import Adjusted, adjust, warn_if_f_differs
from jkfast._inference.findings import Findings
from jkfast._inference.intervals import Alternative, Interval, IntervalKind
from jkfast._inference.questions import by_name, constraints, jackknife_plus, lifts, predictions
from jkfast._inference.questions.lookup import Lookup
from jkfast._inference.questions.printing import ForMaketables
from jkfast._inference.wald import WaldTest
from jkfast._models.names import TableNames
from jkfast._report.html import as_html
from jkfast._report.table import as_text
from jkfast._rows.stored import scratch
from jkfast._types import AnyArray, Data, FloatArray

A = TypeVar("A", bound=AnyArray)
R = TypeVar("R")


def _frozen(array: A) -> A:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def _with_scratch(cls: type[R]) -> type[R]:
    """Any member may read the rows again. If those lie in scratch files, so must its arrays."""

    def scoped(member: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(member)
        def call(self: "JackknifeResult", /, *arguments: Any, **keywords: Any) -> Any:
            if not self._findings.replicates.fit.rows.in_scratch:
                return member(self, *arguments, **keywords)
            with scratch.Scope(at_once=True):
                return member(self, *arguments, **keywords)

        return call

    for name, member in list(vars(cls).items()):
        if isinstance(member, property) and member.fget:
            setattr(cls, name, property(scoped(member.fget)))
        elif callable(member) and name not in ("__init__", "__setattr__"):
            setattr(cls, name, scoped(member))
    return cls


@_with_scratch
class JackknifeResult(ForMaketables):
    """Estimates with their jackknife covariance and bias, as `jackknife` returns them.

    A result is immutable. It keeps moments only, and a reference to the model's data: whatever
    has one entry a unit is computed on request by another pass.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.OLS([1, 2, 3, 4, 5], [1.1, 1.9, 3.2, 3.9, 5.3], intercept=True))
    >>> r.names, r.method, r.n_obs, r.df
    (('Intercept', 'x0'), 'full', 5, 4)
    """

    def __init__(self, findings: Any) -> None:
        self._findings: Findings
        vars(self)["_findings"] = findings

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: a result is immutable")

    @property
    def estimate(self) -> FloatArray:
        """The estimate from all the data, shape (p,)."""
        return _frozen(self._findings.estimate)

    @property
    def covariance(self) -> FloatArray:
        """The jackknife covariance, shape (p, p). For a wide result, its first use costs a pass."""
        return _frozen(self._findings.covariance)

    @property
    def standard_error(self) -> FloatArray:
        """The square roots of the covariance's diagonal, shape (p,)."""
        return _frozen(self._findings.standard_error)

    @property
    def bias(self) -> FloatArray:
        """The jackknife's bias estimate, shape (p,). It costs a pass unless the method is full."""
        return _frozen(self._findings.bias)

    @property
    def bias_corrected(self) -> FloatArray:
        """The estimate less its bias, shape (p,)."""
        return _frozen(self._findings.estimate - self._findings.bias)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._names

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._findings.names)

    @property
    def method(self) -> str:
        """The method that was used: "full", "one-step" or "linear"."""
        return self._findings.method

    @property
    def n_obs(self) -> int:
        """The number of observations, counting frequencies and not counting absent rows."""
        return self._findings.replicates.fit.n_obs

    @property
    def n_units(self) -> int:
        """The number of units that were left out in turn and count; of two ways, the fewer."""
        return self._findings.n_units

    @property
    def df(self) -> int:
        """The degrees of freedom for t."""
        return self._findings.df

    @property
    def units(self) -> AnyArray:
        """The units' labels, in the order of the replicates.

        A row's label is its pandas index, if it has one, or else its position. A cluster within a
        stratum has the label (stratum, cluster). A subset has a row of its members' labels.
        """
        return self._findings.labels()

    @property
    def failed_units(self) -> AnyArray:
        """The labels of the units without which some parameter could not be estimated."""
        return self._findings.failed_labels()

    @property
    def ways(self) -> "tuple[JackknifeResult, ...] | None":
        """For two-way clusters, the one-way results: first, second and cells. Otherwise None."""
        return tuple(map(JackknifeResult, getattr(self._findings, "ways", ()))) or None

    def replicates(self) -> FloatArray:
        """The estimate without each unit in turn.

        Returns
        -------
        ndarray, shape (units, p)
            NaN where a sample does not determine a parameter. A row with a frequency appears once.
            For the rows of a Dask collection, it is a lazy Dask array.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 1], [1.0, 2.0, 6.0])).replicates().round(6)
        array([[4. ],
               [3.5],
               [1.5]])
        """
        return self._findings.each_replicate()

    def pseudovalues(self) -> FloatArray:
        """Tukey's pseudo-values, G θ̂ - (G - 1) θ₍u₎, with G counted within a unit's stratum.

        Returns
        -------
        ndarray, shape (units, p)

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 1], [1.0, 2.0, 6.0])).pseudovalues().ravel().round(6)
        array([1., 2., 6.])
        """
        return self._findings.pseudovalues()

    def leverage(self) -> FloatArray:
        """Each unit's share of the information, trace(Λ⁻¹Ψᵤ): for least squares, its hat value.

        Returns
        -------
        ndarray, shape (units,)

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 2], [1.0, 2.0, 6.0])).leverage().round(3)
        array([0.167, 0.167, 0.667])
        """
        return self._findings.leverage()

    def partial_leverage(self) -> FloatArray:
        """Each unit's share of the information on each parameter.

        Returns
        -------
        ndarray, shape (units, p)
            A column sums to one, less the share of any dropped units. One over its sum of squares
            is the effective number of units.
            A row with a frequency appears once, with the share of one copy.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 2], [1.0, 2.0, 6.0])).partial_leverage().ravel().round(3)
        array([0.167, 0.167, 0.667])
        """
        return self._findings.partial_leverage(slice(None))

    def predictions(self) -> FloatArray:
        """Each row's fitted value from the sample without its unit: cross-validation.

        It serves OLS, GLM and RLM, and least squares with absorbed effects. For
        `Scores.from_predictor` it gives the linear predictor, without any offset.

        Returns
        -------
        ndarray, shape (n,)
            One value for each row of the data that the model was given. It is NaN for a row that
            was omitted, and, with a warning, for one that the rest of the sample cannot predict.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 1], [1.0, 2.0, 6.0])).predictions().round(6)
        array([4. , 3.5, 1.5])
        """
        return predictions.predictions(self._findings)

    def cooks_distance(self) -> FloatArray:
        """How far each unit moves the fit, δᵀΛδ / (p φ), for OLS and GLM.

        φ is the residual variance or Pearson's dispersion, and 1 for binomial and Poisson models.
        With absorbed effects, the distance is that of the slopes.

        Returns
        -------
        ndarray, shape (units,)
            In the order of `units`. NaN for a unit without which some parameter is not determined.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.OLS([1, 1, 1], [1.0, 2.0, 6.0])).cooks_distance().round(3)
        array([0.429, 0.107, 0.964])
        """
        return predictions.cooks_distance(self._findings)

    def prediction_interval(self, X: Data, level: float = 0.9) -> Interval:
        """The jackknife+ interval for the response of each of some new rows.

        For exchangeable rows it covers with probability at least 2 · level - 1, and about `level`
        in practice. With random folds as clusters it is CV+. The model must have a linear
        predictor, and no absorbed effects, weights or survey design.

        Parameters
        ----------
        X : array_like or frame, shape (m, columns)
            Columns like the model's X. For a model from a formula, a frame with its variables.
        level : float, default 0.9

        Returns
        -------
        low, high : ndarray, shape (m,)
            A named tuple. The ends are infinite if there are too few rows for the level.

        Examples
        --------
        >>> import numpy as np
        >>> import jkfast as jk
        >>> x = np.arange(30.0)
        >>> r = jk.jackknife(jk.OLS(x, 2 * x + np.sin(x), intercept=True))
        >>> np.round(r.prediction_interval([10, 40]), 1)
        array([[19. , 78.8],
               [21.1, 81. ]])
        """
        return jackknife_plus.prediction_interval(self._findings, X, level)

    def adjusted(self) -> "AdjustedResult":
        """Inference for few or unequal units, at the cost of one more pass.

        Under a survey design it serves every model, and gives each parameter the degrees of
        freedom of the units in which it has weight. Otherwise it is Hansen's, and serves OLS, GLM,
        RLM, Location, Mean and Ratio, also by group, with rows, clusters or blocks as units.

        Returns
        -------
        JackknifeResult
            Each parameter has its own `df` and `scale`, and the interval ± t · standard_error /
            scale. Hansen's covariance is about the estimate and without the factor (G - 1) / G.

        Examples
        --------
        >>> import numpy as np
        >>> import jkfast as jk
        >>> state, y = np.arange(200) // 10, np.random.default_rng(0).normal(size=200)
        >>> r = jk.jackknife(jk.OLS(state < 3, y, intercept=True), clusters=state)
        >>> r.df, r.adjusted().df.round(1), r.adjusted().scale.round(2)
        (19, array([16. ,  2.5]), array([1.03, 1.2 ]))
        """
        return AdjustedResult(adjust(self._findings))

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        kind: IntervalKind = "t",
        alternative: Alternative = "two-sided",
        bias_corrected: bool = False,
    ) -> Interval:
        """An interval for each parameter.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.
        kind : {"t", "normal", "second-order"}, default "t"
            The distribution assumed for the studentised estimate. "second-order" corrects t for
            bias and skewness, at the cost of a few passes; its units must be rows or clusters,
            without strata or fpc.
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            "less" gives an upper bound only, and "greater" a lower bound only.
        bias_corrected : bool, default False
            Centre the interval on the bias-corrected estimate, as Miller does.

        Returns
        -------
        low, high : ndarray, shape (p,)
            A named tuple.

        Examples
        --------
        >>> import jkfast as jk
        >>> low, high = jk.jackknife(jk.OLS([1, 1, 1], [1.0, 2.0, 6.0])).confidence_interval(0.9)
        >>> low.round(2), high.round(2)
        (array([-1.46]), array([7.46]))
        """
        check_choice("kind", kind, ("t", "normal", "second-order"))
        if kind == "second-order" and bias_corrected:
            raise ValueError(
                "A second-order interval corrects for bias already. Leave bias_corrected out."
            )
        corrected = check_flag("bias_corrected", bias_corrected)
        return self._findings.interval(level, kind, alternative, corrected)

    def transform(self, f: Callable[[Any], Any], *, names: Sequence[str] | None = None) -> Self:
        """The jackknife of f(θ), from f at each replicate.

        Parameters
        ----------
        f : callable
            Takes the parameters, which it may index by position, by name or by a term's name.
            It returns a number, a vector, or a mapping whose keys name the values. The result is
            that of one call for each replicate. If f uses only indexing, arithmetic, ufuncs and
            NumPy's common reductions, as ``lambda b: b[1] / b[2:].sum()`` does, one call serves
            many at once. A value that is not finite at the estimate is NaN, with a warning.
        names : sequence of str, optional
            A name for each of f's values.

        Returns
        -------
        JackknifeResult

        Examples
        --------
        >>> import jkfast as jk
        >>> r = jk.jackknife(jk.OLS([1, 2, 3, 4, 5], [1.1, 1.9, 3.2, 3.9, 5.3], intercept=True))
        >>> at = r.transform(lambda b: {"x at y = 3": (3 - b["Intercept"]) / b["x0"]})
        >>> at.names, at.estimate.round(3), at.standard_error.round(3)
        (('x at y = 3',), array([2.923]), array([0.098]))
        """
        findings = self._findings
        f, keys = by_name.with_names(f, findings.estimate, Lookup.of(findings))
        value, labels = transform.evaluate(f, self.estimate, keys if names is None else names)
        carry = partial(transform.carry, f, findings.estimate, value)
        return type(self)(findings.transformed(carry, value, labels))

    def contrast(
        self, baseline: Any, *, column: str | int | None = None, relative: bool = False
    ) -> Self:
        """For a table by group: each other label of one `by` column against a baseline.

        Parameters
        ----------
        baseline : label
            Each group is compared with the one that has this label in that column, and the same
            labels in any others. A group that has no such partner is NaN, with a warning.
        column : str or int, optional
            The name or position of the column of `by`. By default, the last.
        relative : bool, default False
            Give the lift, which is the ratio less one, in place of the difference.

        Returns
        -------
        JackknifeResult
            A table by group again, without the baseline's groups.

        Examples
        --------
        >>> import jkfast as jk
        >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 3.0, 2.0, 3.0, 4.0], by=list("aaabbb")))
        >>> lift = r.contrast("a", relative=True)
        >>> lift.names, lift.estimate, lift.standard_error.round(3)
        (('b',), array([0.5]), array([0.618]))
        """
        relative = check_flag("relative", relative)
        return type(self)(lifts.contrast(self._findings, baseline, column, relative))

    def wald_test(self, R: Data | None = None, value: Data = 0) -> WaldTest:
        """Reeds's χ² test of R θ = value; for an adjusted result, an F test with a pair of df.

        For a survey or a table by group, the χ² test warns where the F would differ materially.

        Parameters
        ----------
        R : array_like of shape (q, p) or (p,), str, or list of str, optional
            One restriction a row. Or names of parameters and terms, which are all tested. Or
            linear equations in the names, such as "x1 = 2 * x2", in which a name that is a number
            goes in backticks. By default, every parameter is tested.
        value : float or array_like, shape (q,), default 0

        Returns
        -------
        statistic, df, pvalue
            A named tuple.

        Examples
        --------
        >>> import jkfast as jk
        >>> r = jk.jackknife(jk.OLS([1, 2, 3, 4, 5], [1.1, 1.9, 3.2, 3.9, 5.3], intercept=True))
        >>> test = r.wald_test("x0 = 1")
        >>> round(test.statistic, 3), test.df, round(test.pvalue, 3)
        (0.228, 1, 0.633)
        """
        R, value = constraints.restrictions(R, value, Lookup.of(self._findings), self._findings.df)
        test = self._findings.wald_test(R, value)
        warn_if_f_differs(self._findings, R)
        return test

    def to_frame(self, level: float = 0.95) -> Any:
        """The table as a pandas DataFrame, with a row for each parameter.

        Parameters
        ----------
        level : float, default 0.95
            Of the t interval.

        Returns
        -------
        DataFrame
            With the columns estimate, standard_error, t, pvalue, low and high. An adjusted
            result adds df and scale. With `by`, the index has the group and the column.

        Examples
        --------
        >>> import jkfast as jk
        >>> jk.jackknife(jk.Mean([1.0, 2.0, 6.0])).to_frame().round(2)
              estimate  standard_error     t  pvalue   low  high
        mean       3.0            1.53  1.96    0.19 -3.57  9.57
        """
        pandas = require("pandas", "formula", "to_frame")
        errors = self.standard_error
        t, pvalue = intervals.t_test(self._findings.estimate, *self._findings.reference)
        columns = {
            "estimate": self._findings.estimate,
            "standard_error": errors,
            "t": t,
            "pvalue": pvalue,
        }
        columns |= self.confidence_interval(level)._asdict()
        names = self._findings.names
        index = names.as_index(pandas) if isinstance(names, TableNames) else list(names)
        return pandas.DataFrame(columns, index=index, copy=True)

    def plot(
        self,
        kind: display.PlotKind = "coefficients",
        ax: Any = None,
        *,
        parameter: str | int | None = None,
        n_labels: int = 5,
    ) -> Any:
        """Draw the result with matplotlib.

        Parameters
        ----------
        kind : {"coefficients", "influence", "leverage", "replicates"}, default "coefficients"
            The estimates with their intervals; how far each unit moves them; each unit's partial
            leverage; or the distribution of the replicates.
        ax : matplotlib Axes, optional
            By default, a new figure's.
        parameter : str or int, optional
            Show only this parameter. A plot of the leverage shows one: by default, that which
            rests on the fewest units.
        n_labels : int, default 5
            How many of the most influential units to label.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import jkfast as jk
        >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 9.0, 3.0]))
        >>> ax = r.plot("influence", Figure().subplots(), n_labels=1)
        >>> [text.get_text() for text in ax.texts]
        ['2']
        """
        return display.plot(kind, ax, parameter, n_labels, self._findings)

    def _repr_html_(self) -> str:
        return as_html(self._findings.report())

    def __repr__(self) -> str:
        return as_text(self._findings.report())


class AdjustedResult(JackknifeResult):
    """A result with each parameter's own degrees of freedom, as `adjusted` returns it.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 6.0, 7.0])).adjusted()
    >>> r.df.round(3), (r.scale**2).round(3)
    (array([3.]), array([1.333]))
    """

    _findings: Adjusted

    @property
    def df(self) -> FloatArray:  # type: ignore[override]
        """Each parameter's degrees of freedom, shape (p,)."""
        return _frozen(self._findings.degrees)

    @property
    def scale(self) -> FloatArray:
        """By how much each standard error is expected to overstate, shape (p,)."""
        return _frozen(self._findings.scale)

    def to_frame(self, level: float = 0.95) -> Any:
        return super().to_frame(level).assign(df=self.df.copy(), scale=self.scale.copy())
