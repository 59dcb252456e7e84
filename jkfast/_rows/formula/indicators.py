"""fixest's i(f, x, ref=...): an indicator for each of f's levels, or its product with x."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues

from jkfast._errors import listing, show
from jkfast._rows.formula.expressions import Evaluator, without_backticks
from jkfast._rows.formula.factors import SHIELD, Levels, Numbers, as_factor, as_series
from jkfast._types import AnyArray, BoolArray, IntArray


@dataclass(eq=False)
class Indicators:
    """`ref` has the levels that get no column. `other` is x, and `other_name` its text.

    `ref2` has the levels of x that get none.
    """

    levels: Levels
    ref: list[Any]
    other: Numbers | Levels | None
    other_name: str
    arguments: str  # as they were written, without `ref`
    ref2: list[Any]
    is_safe = False

    def as_call(self) -> tuple[str, list[Any]]:
        return self.arguments, self.levels.found

    def missing(self) -> BoolArray:
        gaps = None if self.other is None else self.other.missing()
        return self.levels.missing() if gaps is None else self.levels.missing() | gaps

    def select(self, rows: IntArray | slice) -> tuple[Any, int]:
        """As `Numbers.select`."""
        name = self.levels.name
        labels = self.levels.kept(rows)
        chosen = _titles(name, labels.cat.categories, "ref", self.ref)
        codes = labels.cat.codes.to_numpy()
        partners = self._partners(rows)

        def encoder(_: Any, reduced_rank: bool, **__: Any) -> Any:
            columns = {
                SHIELD + title + suffix: codes == k if x is None else np.where(codes == k, x, 0)
                for k, title in list(chosen.items())[reduced_rank:]
                for suffix, x in partners.items()
            }
            return FactorValues(columns, format="{field}", encoded=True)

        # Only all the levels' plain indicators add up to the intercept, and then the first goes.
        spans = not self.ref and self.other is None
        factor = FactorValues(labels, kind="categorical", spans_intercept=spans, encoder=encoder)
        return factor, max(len(chosen) * len(partners) - spans, 1)

    def _partners(self, rows: IntArray | slice) -> Mapping[str, AnyArray | None]:
        """What each indicator is multiplied by, under what that adds to its name."""
        other = self.other
        if other is None:
            return {"": None}
        if isinstance(other, Numbers):
            return {
                f":{self.other_name}" + f"[{key}]" * (key is not None): values[rows]
                for key, values in other.columns.items()
            }
        labels = other.kept(rows)
        codes = labels.cat.codes.to_numpy()
        titles = _titles(self.other_name, labels.cat.categories, "ref2", self.ref2)
        return {f":{title}": codes == k for k, title in titles.items()}


def _titles(name: str, categories: Any, argument: str, given: list[Any]) -> dict[int, str]:
    """The name of each level that is not among those given, by its code."""
    levels = list(categories)
    # A date or a period may be given as it is printed, and so may any level that advice names.
    as_text = argument == "ref2" or _is_time(levels[0])
    printed = dict(zip(categories.astype(str), levels, strict=True)) if as_text else {}
    ref = [printed.get(r, r) if isinstance(r, str) else r for r in given]
    if categories.dtype == np.float32:
        ref = [float(np.float32(r)) if isinstance(r, float) else r for r in ref]
    for level in ref:
        if level not in levels:
            raise ValueError(
                f"{argument}={show(level)} is not a level of {name} in the rows that are used. "
                f"Choose from {listing(levels, len(levels))}."
            )
    chosen = {k: f"{name}::{level}" for k, level in enumerate(levels) if level not in ref}
    if not chosen:
        raise ValueError(f"{argument} holds every level of {name}. Leave some out of it.")
    return chosen


def _is_time(level: Any) -> bool:
    return hasattr(level, "strftime")


def as_indicators(text: str, rows: Evaluator) -> Indicators | None:
    """None unless the expression is a call of i(), and the user has no function of that name."""
    if not text.startswith("i(") or callable(rows.names.get("i")):
        return None
    source, aliases = without_backticks(text)
    call = ast.parse(source, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None

    def written(node: ast.expr) -> str:
        own = ast.unparse(node)
        for name, alias in aliases.items():
            own = own.replace(alias, f"`{name}`")
        return own

    arguments = [written(node) for node in call.args]
    keywords = {keyword.arg: written(keyword.value) for keyword in call.keywords}
    if not 1 <= len(arguments) <= 2 or set(keywords) - {"ref", "ref2"}:
        raise TypeError("write i(f), i(f, x), i(f, ref=level) or i(f, x, ref=[level, level]).")
    name, *others = (argument.replace("`", "") for argument in arguments)
    given = (rows.evaluate(keywords.get(key, "None")) for key in ("ref", "ref2"))
    ref, ref2 = ([] if own is None else list(own) if np.ndim(own) else [own] for own in given)
    value = rows.evaluate(arguments[0])
    levels = Levels(name, as_series(name, getattr(value, "__wrapped__", value), rows), None)
    other = as_factor(others[0], rows.evaluate(arguments[1]), rows) if others else None
    if ref2 and not isinstance(other, Levels):
        raise TypeError("ref2 is for an x that is text or a category. Leave it out.")
    return Indicators(levels, ref, other, "".join(others), ", ".join(arguments), ref2)
