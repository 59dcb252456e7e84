"""From a result to that of a function of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jkfast._deviations.summary import Summary
from jkfast._deviations.transformation import Curved, FirstOrder
from jkfast._errors import named, refuse_or_warn, warn
from jkfast._inference.questions.few_entries import entries_read
from jkfast._inference.user_function import UserFunction, value_of
from jkfast._methods.replicates import Replicates
from jkfast._types import BoolArray, FloatArray

# From some replicates, their summary and the parameters that are unknown, to those of a function.
Carry: TypeAlias = Callable[
    [Replicates, Summary, BoolArray | None], tuple[Replicates, Summary, BoolArray]
]


def evaluate(
    f: Callable[[FloatArray], Any], estimate: FloatArray, names: Sequence[str] | None
) -> tuple[FloatArray, tuple[str, ...]]:
    """f at the estimate, with NaN for what is not finite, and a name for each of its values."""
    value = value_of(f, estimate, None)
    if names is None:
        names = "f" if len(value) == 1 else [f"f{j}" for j in range(len(value))]
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != len(value):
        raise ValueError(
            f"names has {len(labels)} entries, but f returns {len(value)}. Give one each."
        )
    if (undefined := ~np.isfinite(value)).any():
        problem = f"f is not finite at the estimate, for {named(labels, undefined)}."
        remedy = "Check that the estimate lies in its domain."
        if np.isnan(estimate).any():
            remedy = "Some estimates are NaN, even times zero, so pick the others by index."
        refuse_or_warn(undefined, problem, remedy)
        value[undefined] = np.nan
    if any(abs(value_of(f, estimate, len(value)) - value) > 1e-12 * abs(value)):
        warn(
            "f does not repeat itself: at the same estimate it gave different values, and the "
            "standard errors count that as variance. Seed any generator inside f."
        )
    return value, labels


def carry(
    f: Callable[[FloatArray], Any],
    estimate: FloatArray,
    value: FloatArray,
    replicates: Replicates,
    summary: Summary,
    unknown: BoolArray | None,
) -> tuple[Replicates, Summary, BoolArray]:
    """The replicates of f: in one pass, or two if the first shows that rounding matters.

    With them come the outputs that are undefined, or that depend on an `unknown` parameter.
    """
    count, undefined = int(summary.counts.sum()), np.isnan(value)
    sizes = typical(summary, count)
    if replicates.fit.is_separable and (read := entries_read(f, estimate, value)):
        replicates, f = replicates.picked(read.places, sizes), read
        estimate, sizes = estimate[read.places], sizes[read.places]
        unknown = None if unknown is None else unknown[read.places]
    plain = UserFunction(f, estimate, np.nan_to_num(value), sizes, undefined)
    if unknown is not None:
        undefined = undefined | plain.depends(estimate[None], unknown)[0]
    mapped = replicates.mapped(suited(plain, replicates, summary))
    first = mapped.summary()
    if mapped.transformations[-1] is plain:
        finer = plain.amplified(typical(first, count), count)
        if finer is not plain:
            mapped = replicates.mapped(finer)
            first = mapped.summary()
    return mapped, first, undefined


def suited(step: Curved, replicates: Replicates, summary: Summary) -> Curved:
    """Linearised deviations as long as a standard error could leave a function's domain."""
    units = replicates.units
    are_long = (units.reweighs or units.members.each > 1) and summary.weights.sum() < 10
    return FirstOrder(step, summary.counts.sum()) if replicates.is_linearised and are_long else step


def typical(summary: Summary, count: int) -> FloatArray:
    """The root mean square deviation of each parameter."""
    return np.sqrt(np.maximum(summary.variance("estimate"), 0) / count)
