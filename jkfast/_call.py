"""The steps of one call of the verb, for one model."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from jkfast._errors import ConvergenceError, RankDeficientError
from jkfast._inference.findings import Findings
from jkfast._inference.scale_variance import warn_if_the_scale_matters
from jkfast._inference.two_way import TwoWay
from jkfast._inference.unknown import without_errors
from jkfast._interop.agreement import confirm, warn_if_moved
from jkfast._interop.pyfixest import from_pyfixest, is_pyfixest
from jkfast._interop.statsmodels import from_statsmodels, has_own_scores, is_statsmodels
from jkfast._methods import failures
from jkfast._methods.choice import choose
from jkfast._methods.refinement import refine
from jkfast._methods.replicates import Replicates
from jkfast._models.equations import EquationModel
from jkfast._models.protocol import Effort, Fit, Model, Request
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import Center, Data, FloatArray, MethodName, OnFailure
from jkfast._units.labelling import Labelling
from jkfast._units.plan import Plan
from jkfast._units.scattered import TooScatteredError
from jkfast._units.units import Units


class Given(NamedTuple):
    """What the user passed; that as a model; and the estimate of the package that fitted it."""

    passed: object
    model: Model
    theirs: FloatArray | None = None

    @classmethod
    def of(cls, passed: object, own_scores: bool = False) -> "Given":
        if isinstance(passed, Model):
            return cls(passed, passed)
        if is_statsmodels(passed):
            return cls(passed, *from_statsmodels(passed, own_scores))
        if is_pyfixest(passed):
            return cls(passed, *from_pyfixest(passed))
        raise TypeError(
            "model must be a jkfast model, such as OLS(X, y), or a fitted result of statsmodels or "
            f"pyfixest, not {type(passed).__name__}."
        )


class Planned(Protocol):
    """What a fit needs of a `Plan`."""

    rows: Rows

    @property
    def by_row(self) -> bool: ...
    def units(self, n_obs: int) -> list[Units]: ...


class Fitted(NamedTuple):
    plan: Planned
    fit: Fit
    theirs: FloatArray | None


@dataclass(eq=False)
class Call:
    """The verb's keywords. `planned` makes a `Plan` from some rows and labels."""

    method: MethodName
    at: Data | None
    center: Center
    on_failure: OnFailure
    run: Runner
    labels: Labelling
    planned: Callable[..., Plan]

    def alone(self, given: Given) -> Findings:
        fitted = self.fitted(given, self._plan)
        ways = [self.leave_out(fitted.fit, units) for units in fitted.plan.units(fitted.fit.n_obs)]
        findings = ways[0] if len(ways) == 1 else TwoWay.of(ways)
        self.confirm(fitted, findings.estimate, lambda: findings.standard_error, ways[0])
        return findings

    def check(self, model: Model) -> None:
        """Refuse what makes no sense, before any work is done."""
        method, given_point = self.method, self.at is not None
        if not isinstance(model, EquationModel) and (
            given_point or method in ("one-step", "linear")
        ):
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

    def fitted(self, given: Given, plan: Callable[[Model], tuple[Model, Planned]]) -> Fitted:
        self.check(given.model)
        try:
            return self._fitted(given, plan)
        except ConvergenceError:
            if self.method != "auto" or not has_own_scores(given.passed):
                raise
            # The estimate may lie at the edge of the domain, where only its own scores can serve.
            return self._fitted(Given.of(given.passed, own_scores=True), plan)

    def _fitted(self, given: Given, plan: Callable[[Model], tuple[Model, Planned]]) -> Fitted:
        model, found = plan(given.model)

        def units() -> list[Units]:
            return found.units(found.rows.count(self.run))

        options = given.theirs, found.by_row, units, self.center
        request = Request(self.run, self.method, self.at, *options)
        start = time.perf_counter()
        try:
            fit = model._over(found.rows)._fit(request)
        except RankDeficientError as error:
            if (revised := model._revised(error)) is None:
                raise
        else:
            fit.wording = model._wording
            fit.effort = Effort(time.perf_counter() - start, self.method)
            return Fitted(found, fit, given.theirs)
        return self._fitted(given._replace(model=revised), plan)

    def _plan(self, model: Model) -> tuple[Model, Plan]:
        """The plan, and the model as it is once any rows that need it have been stored."""

        def plan(model: Model, labels: Labelling) -> tuple[Model, Plan]:
            own = {"rows": model._rows, "is_total": model._is_total, "idle_rows": model._idle_rows}
            found = self.planned(**own, **labels.keywords())
            found.read_labels()
            return model, found

        if model._must_be_stored:
            self.check_keywords(model)
        else:
            with contextlib.suppress(TooScatteredError):
                return plan(model, self.labels)
        return plan(*model._stored(self.labels, self.run))

    def check_keywords(self, model: Model) -> None:
        """Reading can take hours, so what is wrong with the keywords alone is said first."""
        self.planned(rows=model._rows, idle_rows=model._idle_rows, **self.labels.keywords())

    def leave_out(self, fit: Fit, units: Units) -> Findings:
        """The jackknife of a fit for one way of leaving out."""
        method, given_point, drop = self.method, self.at is not None, self.on_failure == "drop"
        chosen = choose(fit, units, method, given_point)
        replicates, summary = Replicates.compute(chosen, fit, units, self.run, drop)
        spares_others = fit.is_separable and summary.partial
        if spares_others and drop:
            # To drop a unit for one entry of a table would take its variance from all the others.
            return replace(self, on_failure="warn").leave_out(fit, units)
        approximate = chosen.name != "full" and not given_point and not replicates.equations.exact
        if approximate and method == "auto":
            replicates, summary = refine(replicates, summary, self.center)
        instead = failures.MERGE if spares_others else fit.instead_of_dropping
        failures.report(summary, units, fit.names, self.on_failure, instead=instead)
        return Findings(
            replicates=replicates,
            summary=summary,
            estimate=fit.reported(chosen.center(fit)),
            names=fit.names,
            center=self.center,
            on_failure=self.on_failure,
            unchecked=approximate and method == "one-step",
            unknown=without_errors(replicates, summary),
        )

    def confirm(
        self,
        fitted: Fitted,
        estimate: FloatArray,
        errors: Callable[[], FloatArray],
        findings: Findings | None,
    ) -> None:
        """Check that the result is that of the estimate which the user means."""
        fit = fitted.fit
        if self.at is not None:
            return
        if fitted.theirs is not None:
            confirm(fitted.theirs, estimate, errors(), fit.names)
        elif fit.claim is not None:
            warn_if_moved(fit.claim, estimate, errors(), fit.names)
        if findings:
            warn_if_the_scale_matters(findings)
