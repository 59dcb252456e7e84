"""Evaluating one factor of a formula, such as `I(age * educ)`, so that values stay what they were.

Plain `eval` on a frame's columns goes wrong in three ways, and each operator and call is wrapped
to prevent them. Narrow numbers overflow, so they are widened. A comparison turns a missing value
into False, so here it stays missing. A series from elsewhere may list the rows in another order,
so it is matched with the frame by its index.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas

from jkfast._rows.field import library
from jkfast._rows.formula.missing import (
    as_condition,
    decided_false,
    is_void,
    masked,
    unmasked,
    with_gaps_of,
)
from jkfast._rows.formula.rewriting import OPERATORS, Rewriter
from jkfast._rows.formula.series import is_hash, is_logical, is_whole, to_pandas, widened
from jkfast._types import BoolArray

# Functions and methods are recognised by name, and operators by their names in `operator`.
_COMPARISONS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "isclose", "digitize"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
    *("contains", "startswith", "endswith", "match", "fullmatch"),
}
_LOGICAL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["and_", "logical_and", "bitwise_and"], operator.and_),
    **dict.fromkeys(["or_", "logical_or", "bitwise_or"], operator.or_),
    **dict.fromkeys(["xor", "logical_xor", "bitwise_xor"], operator.xor),
    **dict.fromkeys(["logical_not", "invert"], operator.invert),
}
_GROWING = {"mul", "multiply", "pow", "power", "square"}
# These pick digits out of a hash, which widening it to a float would lose.
_OF_DIGITS = {"mod", "remainder", "floordiv", "floor_divide", "and_", "bitwise_and"}
_OF_VALUES = {"lag", "mean", "sum", "std", "var", "cumsum", "nanmean", "nansum", "roll"}
_AWARE_OF_MISSING = {"I", "C", "isna", "isnull", "notna", "notnull", "fillna"}
_BACKTICKS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


def without_backticks(expression: str) -> tuple[str, dict[str, str]]:
    """An expression that Python can read, and the name in it for each that was in backticks."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        return match[1] or aliases.setdefault(match[2], f"__column{len(aliases)}__")

    return _BACKTICKS.sub(alias, expression).strip(), aliases


class Evaluator:
    """Evaluates expressions on the rows with this index. `names` has what they may refer to.

    Unless the rows are `labelled`, as polars' are not, the index only counts them.
    """

    def __init__(self, index: Any, labelled: bool, names: Mapping[str, Any]) -> None:
        self.index, self.labelled, self.names = index, labelled, names

    def lookup(self, name: str) -> Any:
        if name not in self.names:
            raise NameError(f"`{name}` is neither a column of the frame nor a variable.")
        value = self.names[name]
        if library(value) == "polars" and not hasattr(value, "columns") and hasattr(value, "dtype"):
            return to_pandas(value, self.index if len(value) == len(self.index) else None)
        return unmasked(name, value)

    def attribute(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name)
        # These two give a value of their own to a missing date or category.
        if type(owner).__name__.endswith("Properties") and is_logical(value):
            return with_gaps_of(value, [owner.year])
        if type(owner).__name__ == "CategoricalAccessor" and name == "codes":
            return with_gaps_of(value, [value.where(value >= 0)])
        return value

    def item(self, owner: Any, key: Any) -> Any:
        joins = owner is np.c_ or owner is np.r_
        return unmasked("the item", owner[self._argument(key, True) if joins else key])

    def evaluate(self, expression: str) -> Any:
        text, aliases = without_backticks(expression)
        tree = ast.parse(text, mode="eval")
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        scope = {name: self.lookup(name) for name in used if name in self.names}
        scope |= {short: self.lookup(name) for name, short in aliases.items()}
        tree = ast.fix_missing_locations(Rewriter().visit(tree))
        return eval(
            compile(tree, "<formula>", "eval"), scope | {"__rows__": self, "__key__": np.s_}
        )

    def aligned(self, value: Any) -> Any:
        """A series or frame with the frame's rows, in their order; anything else as it is."""
        if not isinstance(value, pandas.Series | pandas.DataFrame) or self._is_ours(value):
            return value
        own = value.index
        covers = own.is_unique and (self.index.isin(own).all() or own.isin(self.index).all())
        if not (covers and self.labelled):
            raise ValueError(
                "a series has an index that does not match the frame's. Align it with .reindex, "
                "or use its .to_numpy() to match rows by position."
            )
        return value.reindex(self.index)

    def operate(self, name: str, *operands: Any) -> Any:
        given, function = list(operands), OPERATORS[name]
        if any(map(self._is_ours, given)):
            given = [self.aligned(x) if isinstance(x, pandas.Series) else x for x in given]
        return self._apply(function, function.__name__, given, {}, arithmetic=True)

    def call(self, owner: Any, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """`function` is the name of one of the owner's attributes, unless there is no owner."""
        name = function if owner is not None else getattr(function, "__name__", "")
        if isinstance(owner, pandas.Series | np.ndarray):
            # Do not align these arguments: a method aligns them itself, or looks values up in them.
            def method(series: Any, /, *rest: Any, **named: Any) -> Any:
                return getattr(series, name)(*rest, **named)

            return self._apply(method, name, [owner, *arguments], keywords, receiver=True)
        function = function if owner is None else getattr(owner, name)
        if name in _COMPARISONS and type(owner).__name__ == "StringMethods":
            result = function(*arguments, **keywords)
            return result if "na" in keywords else with_gaps_of(result, [owner.len()])
        name = "I" if function is self.names.get("I") else name
        elementwise = isinstance(function, np.ufunc) or function in (np.where, np.select, np.clip)
        given = [self._argument(x, elementwise) for x in arguments]
        keywords = {key: self._argument(x, elementwise) for key, x in keywords.items()}
        # A user's function may want booleans, but these take NaN for a missing condition.
        numeric = isinstance(function, np.ufunc) or hasattr(function, "__is_stateful_transform__")
        if name in _OF_VALUES and self._gaps(given).any():
            numeric = True
        return self._apply(function, name, given, keywords, arithmetic=numeric)

    def _argument(self, value: Any, elementwise: bool) -> Any:
        """Align a series only if it is surely a column, since it might be a look-up table."""
        if type(value) in (list, tuple):
            elementwise = elementwise or any(map(self._is_ours, value))
            return type(value)(self._argument(part, elementwise) for part in value)
        if not (self.labelled and isinstance(value, pandas.Series)) or self._is_ours(value):
            return value
        covers = value.index.is_unique and self.index.isin(value.index).all()
        return (
            self.aligned(value)
            if covers and (elementwise or len(value) == len(self.index))
            else value
        )

    def _apply(
        self,
        function: Callable[..., Any],
        name: str,
        arguments: list[Any],
        keywords: dict[str, Any],
        arithmetic: bool = False,
        receiver: bool = False,
    ) -> Any:
        if name in _AWARE_OF_MISSING:
            return function(*arguments, **keywords)
        if name in _COMPARISONS:
            # Operands are not widened here, so that a float32 0.1 still equals 0.1.
            given, result = [*arguments, *keywords.values()], function(*arguments, **keywords)
            if name == "isin" and pandas.isna(list(given[1])).any():
                return result
            compared = given[:1] if name in ("isin", "digitize") else given
            return with_gaps_of(result, compared, self.index)
        if name in _LOGICAL:
            arguments = [as_condition(x, name.startswith("logical")) for x in arguments]
            if all(map(is_logical, arguments)):
                # pandas follows Kleene: False and missing is False, and True or missing is True.
                return _LOGICAL[name](*arguments)
        if function is np.where or function is np.select:
            return self._choose(function, arguments, keywords)

        if name in _OF_DIGITS and is_hash(arguments[0]) and type(arguments[-1]) is int:
            return function(*arguments, **keywords)
        arguments = [widened(x, arithmetic and name not in _LOGICAL) for x in arguments]
        # A function that takes a condition gets plain booleans, and its result gets the gaps.
        own = receiver and name != "astype"
        conditions = [x for x in arguments[own:] if is_logical(x)]
        gaps = self._gaps(arguments[:1] if name == "astype" else conditions)
        arguments[own:] = map(decided_false, arguments[own:])
        if name in _GROWING and all(map(is_whole, arguments)):
            with np.errstate(all="ignore"):
                rough = function(*(x * 1.0 for x in arguments), **keywords)
            sizes = abs(np.asarray(pandas.Series(np.ravel(rough)).dropna(), dtype=np.float64))
            if ((sizes >= 2.0**62) | (sizes % 1 != 0)).any():
                return rough
        result = function(*arguments, **keywords)
        if not receiver and is_void(result):
            result = self._on_complete_rows(function, arguments, keywords, result)
        return self._blanked(result, gaps)

    def _choose(
        self, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """`where` or `select`. A row is missing if a condition is, before any has been true."""
        several = function is np.select
        conditions = arguments[0] if several else arguments[:1]
        gaps, decided = np.zeros((2, len(self.index)), dtype=bool)
        for condition in filter(self._is_column, conditions):
            gaps |= np.asarray(pandas.isna(condition)) & ~decided
            decided |= np.asarray(decided_false(condition), dtype=bool)

        def choice(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(choice, value))
            return widened(value, is_logical(value) and bool(self._gaps([value]).any()))

        plain = list(map(decided_false, conditions))
        result = function(plain if several else plain[0], *map(choice, arguments[1:]), **keywords)
        return self._blanked(result, gaps)

    def _on_complete_rows(
        self,
        function: Callable[..., Any],
        arguments: list[Any],
        keywords: dict[str, Any],
        void: Any,
    ) -> Any:
        """A function such as `center` makes every row missing if one is. Give it the others."""
        complete = ~self._gaps(arguments)
        if complete.all() or not complete.any():
            return void
        result = function(
            *(x[complete] if self._is_column(x) else x for x in arguments), **keywords
        )
        if np.shape(result)[:1] != (complete.sum(),):
            return result
        whole = np.full((len(complete), *np.shape(result)[1:]), np.nan)
        whole[complete] = result
        if isinstance(void, pandas.Series):
            return pandas.Series(whole, self.index)
        return whole

    def _is_ours(self, value: Any) -> bool:
        if isinstance(value, pandas.Series | pandas.DataFrame):
            return bool(value.index.equals(self.index))
        return isinstance(value, np.ndarray) and value.shape == (len(self.index),)

    def _is_column(self, value: Any) -> bool:
        if isinstance(value, pandas.api.extensions.ExtensionArray):
            return len(value) == len(self.index)
        return self._is_ours(value) and value.ndim == 1

    def _gaps(self, values: list[Any]) -> BoolArray:
        """The rows in which any of these is missing."""
        gaps = np.zeros(len(self.index), dtype=bool)
        for value in filter(self._is_column, values):
            gaps |= np.asarray(pandas.isna(value))
        return gaps

    def _blanked(self, result: Any, gaps: BoolArray) -> Any:
        return masked(result, gaps, self.index) if self._is_column(result) else result
