"""What a formula reads: which columns, and whether the rows' order can matter to it."""

import ast
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from jkfast._rows.formula.expressions import without_backticks

# Functions, methods and attributes whose value for a row depends on that row alone.
ROW_BY_ROW = {
    *(
        "np",
        "inf",
        "i",
        "I",
        "Q",
        "C",
        "contr",
        "Treatment",
        "Sum",
        "Helmert",
        "Diff",
        "Poly",
        "treatment",
    ),
    *("where", "clip", "round", "abs", "isin", "between", "isna", "notna", "exp10", "float", "int"),
    *("astype", "str", "startswith", "endswith", "contains", "lower", "upper"),
    *("dt", "year", "quarter", "month", "day", "hour", "dayofweek"),
    *(
        name
        for name, value in vars(np).items()
        if isinstance(value, np.ufunc) and not value.signature
    ),
}
# These look across the rows, but in any order.
ORDERLESS = {
    *("center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("mean", "median", "std", "var", "min", "max", "sum", "quantile"),
}
_PLAIN_SYNTAX = (
    *(ast.Name, ast.Attribute, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


class Reading(NamedTuple):
    """`words` are all that a formula uses beside columns and single values."""

    columns: list[str]
    computed: set[str]  # the columns that an expression works on
    variables: dict[str, Any]  # the caller's
    words: set[str]

    @property
    def is_orderless(self) -> bool:
        """Anything that is not known to ignore the order, such as a user's function, may not."""
        return self.words <= ROW_BY_ROW | ORDERLESS


def reading_of(
    names: Iterable[str],
    expressions: Iterable[str],
    columns: Collection[str],
    context: Mapping[str, Any],
) -> Reading:
    """`names` are the terms that are looked up as they stand."""
    plain = list(names)
    used = list(plain)
    computed: set[str] = set()
    words: set[str] = set()
    for expression in expressions:
        text, aliases = without_backticks(expression)
        real = {short: name for name, short in aliases.items()}
        root = ast.parse(text, mode="eval").body
        labels = root.args[:1] if _calls(root, "C") or _calls(root, "i") else []
        for node in ast.walk(root):
            name = real.get(node.id, node.id) if isinstance(node, ast.Name) else None
            if _calls(node, "Q") and node.args:
                if isinstance(quoted := node.args[0], ast.Constant):
                    name = str(quoted.value)
                elif isinstance(quoted, ast.Name) and quoted.id in context:
                    name = str(context[quoted.id])
            if name is not None:
                used.append(name)
                computed |= set() if node in labels else {name}
            if isinstance(node, ast.Attribute):
                words.add(node.attr)
            elif not isinstance(node, _PLAIN_SYNTAX):
                words.add(f"<{type(node).__name__}>")
    others = {name for name in used if name not in columns}
    variables = {name: context[name] for name in others if name in context}
    words |= others - variables.keys()
    words |= {f"<{name}>" for name, value in variables.items() if not _is_single(value)}
    return Reading([*dict.fromkeys(n for n in used if n in columns)], computed, variables, words)


def _calls(node: ast.AST, name: str) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def _is_single(value: object) -> bool:
    return value is np or isinstance(value, numbers.Number | str)
