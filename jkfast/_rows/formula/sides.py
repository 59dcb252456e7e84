"""From a formula's factors to the named columns of its two sides."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas

from jkfast._rows.columns import MOST_COLUMNS
from jkfast._rows.cores import usable_memory
from jkfast._rows.field import from_series
from jkfast._rows.formula.factors import SHIELD


class Sides(NamedTuple):
    """`terms` has, for each term on the right, its factors and the names of its columns."""

    left: dict[str, Any]
    right: dict[str, Any]
    terms: dict[str, tuple[list[str], list[str]]]


def sides(formula: str, parsed: Any, values: Mapping[str, Any], size: int) -> Sides:
    found = _plain(parsed, values) or _materialized(formula, parsed, values, size)
    if len(found.left) != 1:
        raise _several_responses(formula, len(found.left))
    left, right = ({_shown(name): x for name, x in side.items()} for side in found[:2])
    terms = {
        _shown(text): (own, [*map(_shown, names)]) for text, (own, names) in found.terms.items()
    }
    return Sides(left, right, terms)


def _shown(name: str) -> str:
    return name.replace(SHIELD, "")


def _plain(parsed: Any, values: Mapping[str, Any]) -> Sides | None:
    """Both sides, if every term is one column of numbers. Nothing then needs to be copied."""
    found = []
    for side in (parsed.lhs, parsed.rhs):
        terms = [[factor.expr for factor in term.factors] for term in side]
        constant = {"Intercept": None} if side is parsed.rhs and terms[:1] == [["1"]] else {}
        terms = terms[len(constant) :]
        if not all(
            len(t) == 1 and t != ["Intercept"] and type(values.get(t[0])) is np.ndarray
            for t in terms
        ):
            return None
        found.append(constant | {name: values[name] for (name,) in terms})
    return Sides(found[0], found[1], {name: ([], [name]) for name in found[1]})


def _materialized(formula: str, parsed: Any, values: Mapping[str, Any], size: int) -> Sides:
    for factor in (f.expr for term in parsed.rhs if len(term.factors) > 1 for f in term.factors):
        if type(own := values.get(factor)) is np.ndarray and np.isinf(own).any():
            raise ValueError(
                f"{_shown(factor)} has infinite values, so formula {formula!r} cannot multiply by "
                "it. If they mark units that are never treated, write i(f, x, ref=-np.inf) for f:x."
            )
    try:
        matrices = formulaic.materializers.PandasMaterializer(
            pandas.DataFrame(index=range(size)), context=values
        ).get_model_matrix(parsed, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula {formula!r} cannot be evaluated: {error}") from error
    left, right = (
        {name: from_series(name, column)[:, 0] for name, column in side.__wrapped__.items()}
        for side in (matrices.lhs, matrices.rhs)
    )
    terms = {
        ":".join(own): (own, list(columns))
        for term, _, columns in matrices.rhs.model_spec.structure
        if (own := [factor.expr for factor in term.factors])
    }
    return Sides(left, right, terms)


def _several_responses(formula: str, count: int) -> ValueError:
    return ValueError(
        f"The response of {formula!r} makes {count:,} columns, but must be one. "
        "For two categories, compare with one, as in I(answer == 'yes'). For counts of successes "
        "and failures, write I(yes / (yes + no)) and pass yes + no as weights. For several "
        "responses, build a model for each, and pass them together: jackknife({'a': a, 'b': b})."
    )


def check_size(formula: str, parsed: Any, widths: Mapping[str, int], size: int) -> None:
    """Refuse too many columns before any is made. `widths` has the fewest for each factor.

    `size` counts the rows that would be in memory.
    """
    left, right = (
        {str(term): math.prod(widths.get(f.expr, 1) for f in term.factors) for term in side}
        for side in (parsed.lhs, parsed.rhs)
    )
    if (count := sum(left.values())) > 100:
        raise _several_responses(formula, count + 1)
    count, memory = sum(right.values()), usable_memory()
    if count > MOST_COLUMNS or 8 * count * size > memory:
        limit = f"the limit is {MOST_COLUMNS:,}"
        if count <= MOST_COLUMNS:
            limit = f"{8e-9 * count * size:,.0f} GB of them exceed this process's memory"
        raise ValueError(
            f"formula {formula!r} makes at least {count:,} columns, most of them from "
            f"{max(right, key=right.__getitem__)}, and {limit}. Merge levels, or drop that term."
        )
