"""The steps of one call of the verb, for a mapping of models."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jkfast._call import Call, Fitted, Given, Planned
from jkfast._errors import about, listing
from jkfast._inference.findings import Findings
from jkfast._inference.two_way import TwoWay
from jkfast._methods import failures
from jkfast._methods.choice import choose
from jkfast._methods.replicates import Replicates
from jkfast._methods.together import PendingError, Together
from jkfast._models.protocol import Fit, Model
from jkfast._models.stack import Stack
from jkfast._rows.field import pandas_index
from jkfast._rows.pairing import Pairing
from jkfast._rows.rows import Rows
from jkfast._rows.store import has_places
from jkfast._rows.stored.lazy import Company
from jkfast._rows.table import Table
from jkfast._types import BoolArray, FloatArray
from jkfast._units.labelling import Labelling
from jkfast._units.units import Units


def each_given(models: Mapping[Any, object], own_scores: bool) -> dict[str, Given]:
    if not models or len(set(map(str, models))) < len(models):
        raise ValueError("A mapping of models needs at least one, and a different name for each.")
    found = {}
    for name, model in models.items():
        with about(str(name)):
            found[str(name)] = Given.of(model, own_scores)
    return found


def together(call: Call, given: dict[str, Given]) -> Findings:
    calls = _with_own_points(call, given)
    given, labels = _in_tables(call, given)
    shared = Shared(call, {name: own.model for name, own in given.items()}, labels)
    fitted: dict[str, Fitted] = {}
    for name, own in given.items():
        with about(name):
            fitted[name] = calls[name].fitted(own, partial(shared.plan_of, name))
        shared.most = max(shared.most, fitted[name].fit.n_obs)
    n_obs, every = shared.units
    stack = Stack.of({name: own.fit for name, own in fitted.items()}, shared.plan.rows, n_obs)
    own_units = {name: own.plan.units(own.fit.n_obs) for name, own in fitted.items()}
    ways = [
        _leave_out(stack, units, {n: (calls[n], fitted[n].fit, own_units[n][k]) for n in fitted})
        for k, units in enumerate(every)
    ]
    findings = ways[0][0] if len(ways) == 1 else TwoWay.of([way for way, _ in ways])
    edges = np.cumsum([len(own.fit.names) for own in fitted.values()])[:-1]
    pairs = (np.split(x, edges) for x in (findings.estimate, findings.standard_error))
    for name, estimate, errors in zip(fitted, *pairs, strict=True):
        with about(name):
            calls[name].confirm(fitted[name], estimate, errors.copy, ways[0][1].get(name))
    return findings


def _with_own_points(call: Call, given: Mapping[str, Given]) -> dict[str, Call]:
    at = {} if call.at is None else call.at
    if not isinstance(at, Mapping) or not set(map(str, at)) <= set(given):
        raise ValueError(
            f"With several models, at= must be a mapping from some of {listing(given, len(given))} "
            "to their points."
        )
    points = {str(name): point for name, point in at.items()}
    return {name: replace(call, at=points.get(name)) for name in given}


def _in_tables(call: Call, given: dict[str, Given]) -> tuple[dict[str, Given], Labelling]:
    """Rows are paired by their places, so any that come in pieces are stored first."""
    models = {name: own.model for name, own in given.items()}
    unread = [name for name, m in models.items() if m._must_be_stored or not m._rows.in_memory]
    if not unread:
        return given, call.labels
    call.check_keywords(models[unread[0]])
    # Rows are best stored by cluster, if that puts those of every model in the same order.
    for sorts in (len(unread) == len(models), False):
        stored, labels = dict(models), call.labels
        company = Company([model._deferred for model in models.values() if model._deferred], {})
        for name in unread:
            with about(name):
                stored[name], labels = models[name]._stored(
                    call.labels._replace(sorts=sorts), call.run, company
                )
        first, *others = (_order(stored[name]._rows) for name in unread)
        if not sorts or all(np.array_equal(first, order) for order in others):
            break
    return {name: own._replace(model=stored[name]) for name, own in given.items()}, labels


def _order(rows: Rows) -> Any:
    assert isinstance(rows, Table)
    index = pandas_index(rows.origin.then) if rows.origin else None
    return index if has_places(index) else rows.source_rows


class Shared:
    """One plan for all the models. `most` is the most observations that any fit has had so far."""

    def __init__(self, call: Call, models: Mapping[str, Model], labels: Labelling) -> None:
        self.call, self.models, self.most = call, models, 0
        tables = {name: m._rows for name, m in models.items() if isinstance(m._rows, Table)}
        self.pairing = pairing = Pairing.of(tables)
        self.frequencies = pairing.frequencies()
        self.tables = {
            name: pairing.spread(k, table, self.frequencies)
            for k, (name, table) in enumerate(tables.items())
        }
        columns = labels.columns(pairing.size)
        self.labels = labels.with_columns({a: pairing.column(a, x) for a, x in columns.items()})
        self.plan = call.planned(
            rows=pairing.table(self.frequencies),
            is_total=any(model._is_total for model in models.values()),
            idle_rows=self._idle_rows,
            **self.labels.keywords(),
        )
        if labels.replicate_weights is None:
            self.plan.read_labels()

    def plan_of(self, name: str, model: Model) -> tuple[Model, Planned]:
        """For a model, or for what it has been revised to."""
        if model is not self.models[name]:
            assert isinstance(model._rows, Table)
            k = list(self.models).index(name)
            self.tables[name] = self.pairing.spread(k, model._rows, self.frequencies)
        if self.labels.replicate_weights is None:
            return model, View(self.tables[name], self)
        # Replicate weights are read against each model's own weights.
        plan = replace(self.plan, rows=self.tables[name], counted=None)
        plan.read_labels()
        self.plan.counted = plan.counted
        return model, plan

    def _counts(self, name: str) -> FloatArray:
        table = self.tables[name]
        return np.concatenate(table.reduce(lambda c: [c.counts()], self.call.run, table.width))

    @cached_property
    def units(self) -> tuple[int, list[Units]]:
        """The observations that some model has, and each way of leaving them out."""
        n_obs = self.pairing.size if self.frequencies is None else round(self.frequencies.sum())
        if self.most < n_obs or self.frequencies is not None:
            counts = np.maximum.reduce([self._counts(name) for name in self.tables])
            self.plan.rows = self.pairing.table(self.frequencies, counts != 0)
            n_obs = round(counts.sum())
        return n_obs, self.plan.units(n_obs)

    def _idle_rows(self, _: FloatArray | None) -> BoolArray | None:
        if not any(model._wording.effects for model in self.models.values()):
            return None
        idle = np.ones(self.pairing.size, dtype=bool)
        for name, model in self.models.items():
            counts = self._counts(name)
            own = model._over(self.tables[name])._idle_rows(counts)
            idle &= counts == 0 if own is None else own | (counts == 0)
        return idle


@dataclass(eq=False)
class View:
    """The shared plan, for one model's table."""

    rows: Rows
    shared: Shared

    @property
    def by_row(self) -> bool:
        return self.shared.plan.by_row

    def units(self, n_obs: int) -> list[Units]:
        assert isinstance(self.rows, Table)
        return [units.over(self.rows, n_obs) for units in self.shared.units[1]]


def _leave_out(
    stack: Stack, units: Units, parts: Mapping[str, tuple[Call, Fit, Units]]
) -> tuple[Findings, dict[str, Findings]]:
    """For one way of leaving out: the findings, and those of the models that needed their own."""
    call = next(iter(parts.values()))[0]
    found: dict[str, Findings] = {}

    def replicates_of(name: str, trusting: bool) -> Replicates:
        own, fit, its = parts[name]
        with about(name):
            is_plain = not (its.strata or its.reweighs)
            if trusting and fit.equations and fit.equations.exact and is_plain:
                # Its own pass would only look for pending units, and so does the joint one.
                method = choose(fit, its, own.method, own.at is not None)
                return Replicates.untried(method, fit, its, own.run, own.on_failure == "drop")
            if name not in found:
                found[name] = own.leave_out(fit, its)
            return found[name].replicates

    for trusting in (True, False):
        each = [replicates_of(name, trusting) for name in parts]
        if (drop := call.on_failure == "drop") and not all(own.drop for own in each):
            # A table would not drop a unit for one of its entries, so no other model may.
            warning = {n: (replace(c, on_failure="warn"), *rest) for n, (c, *rest) in parts.items()}
            return _leave_out(stack, units, warning)  # type: ignore[arg-type]
        with contextlib.suppress(PendingError):
            replicates, summary = Replicates.compute(Together(each), stack, units, call.run, drop)
            break
    if drop:
        failures.report(summary, units, stack.names, "drop")
    unknown = np.concatenate(
        [
            np.zeros(len(fit.names), dtype=bool)
            if name not in found or found[name].unknown is None
            else found[name].unknown
            for name, (_, fit, _) in parts.items()
        ]
    )
    findings = Findings(
        replicates=replicates,
        summary=summary,
        estimate=np.concatenate([own.fit.reported(own.method.center(own.fit)) for own in each]),
        names=stack.names,
        center=call.center,
        on_failure=call.on_failure,
        unchecked=any(own.unchecked for own in found.values()),
        unknown=unknown if unknown.any() else None,
    )
    return findings, found
