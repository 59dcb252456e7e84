"""What a result hands to the plots."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jkfast._checks import check_choice, check_count
from jkfast._deviations.deviations import Deviations
from jkfast._errors import listing, show
from jkfast._inference.findings import Findings
from jkfast._report import plots
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch

PlotKind: TypeAlias = Literal["coefficients", "influence", "leverage", "replicates"]


def plot(
    kind: PlotKind,
    ax: Any,
    parameter: str | int | None,
    n_labels: int,
    findings: Findings,
) -> Any:
    report, replicates = findings.report(), findings.replicates
    check_choice("kind", kind, ("coefficients", "influence", "leverage", "replicates"))
    count, chosen = check_count("n_labels", n_labels, 0), _chosen(parameter, report.names)
    if kind == "coefficients":
        return plots.coefficients(plots.axis_or_new(ax, len(chosen)), report, chosen)
    findings.one_way(f"A plot of the {kind}")
    errors = report.standard_error[chosen]
    # A parameter without a standard error, or one that never moves, has nothing to show.
    errors, names = np.where(errors > 0, errors, np.inf), [report.names[j] for j in chosen]

    def label(places: IntArray) -> list[str]:
        labels = replicates.units.labels(np.asarray(findings.numbers())[places])
        return [name if isinstance(name, str) else show(name) for name in labels]

    def collected(values: Callable[[FloatArray], FloatArray]) -> FloatArray:
        def task(found: Deviations) -> FloatArray:
            return values(found.with_nan()[:, chosen])

        return np.asarray(replicates.collect(task, values(np.empty((0, len(chosen))))))

    if kind == "leverage":
        shares = np.asarray(findings.partial_leverage(chosen))
        copies = np.asarray(findings.by_unit(_copies, findings.like()))
        # What is missing from the shares belongs to the units that were dropped.
        effective = 1 / (copies @ shares**2 + (1 - copies @ shares) ** 2)
        j = int(np.nan_to_num(effective, nan=np.inf).argmin())
        return plots.leverage(
            plots.axis_or_new(ax, 0), shares[:, j], names[j], effective[j], report, label, count
        )
    if kind == "influence":
        ax = plots.axis_or_new(ax, 0)
        what = f"change in {names[0]}" if len(names) == 1 else "largest change"
        sizes = collected(lambda deviations: (abs(deviations) / errors).max(axis=1))
        return plots.influence(ax, sizes, what, report.noun, label, count)
    if len(names) > 1:
        ax = plots.axis_or_new(ax, len(names) + 1)
        return plots.ranges(ax, collected(lambda d: d / errors), names, report.noun, label, count)
    ax, estimate = plots.axis_or_new(ax, 0), float(report.estimate[chosen[0]])
    return plots.histogram(
        ax, collected(lambda d: d[:, 0]), estimate, names[0], report.noun, label, count
    )


def _copies(batch: Batch) -> FloatArray:
    counts = batch.counts()
    return np.ones(batch.size) if counts is None else counts


def _chosen(parameter: str | int | None, names: Sequence[str]) -> IntArray:
    if parameter is None:
        return np.arange(len(names))
    if parameter in names:
        return np.array([names.index(str(parameter))])
    if isinstance(parameter, int | np.integer) and -len(names) <= parameter < len(names):
        return np.array([parameter % len(names)])
    valid = listing(names, len(names))
    raise ValueError(f"parameter must be a position or one of {valid}, not {show(parameter)}.")
