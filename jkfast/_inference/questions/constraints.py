"""Restrictions that are written with the parameters' names, as a matrix and its target.

They are read by Python's own parser, once each name has been replaced by a plain one.
"""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jkfast._errors import listing, warn
from jkfast._inference import wald
from jkfast._inference.questions.lookup import Lookup
from jkfast._models.names import spelled
from jkfast._rows.field import finite_array, is_frame, pandas_index
from jkfast._types import Data, FloatArray

_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def restrictions(R: Any, value: Data, lookup: Lookup, most: int) -> tuple[Data | None, Data]:
    """R and value as they are, unless R is text. `most` is the number that can be tested."""
    texts = [R] if isinstance(R, str) else R
    is_flat = isinstance(texts, list | tuple) or getattr(texts, "ndim", 0) == 1
    if not (is_flat and len(texts) and all(isinstance(text, str) for text in texts)):
        restricted = lookup.names if R is None else pandas_index(R) if is_frame(R) else ()
        return _by_label(R, lookup), _in_order(value, restricted)
    size = len(lookup.names)
    places: dict[int, None] = {}
    rows: list[FloatArray] = []
    has_equations = False
    for text in map(str, texts):
        if lookup.spelled(text) is None:
            found, is_equation = _parsed(text, lookup)
            rows += found
            has_equations |= is_equation
            continue
        chosen = np.atleast_1d(lookup(text)).tolist()
        wald.check_count(len(rows) + sum(j not in places for j in chosen), size, most)
        for j in chosen:
            # Naming a parameter twice, as by itself and by its term, tests it once.
            if j not in places:
                rows.append(np.eye(1, size + 1, j)[0])
            places[j] = None
    matrix = np.array(rows)
    target = finite_array("value", _in_order(value, [lookup.names[j] for j in places]))
    if has_equations and target.any():
        raise ValueError("An equation has its value on its right side. Leave value out.")
    fits = target.shape in ((), (1,), (len(rows),))
    return matrix[:, :size], target - matrix[:, size] if fits else target


def _by_label(R: Any, lookup: Lookup) -> Any:
    """A frame or series whose labels are parameters' names, as a matrix in their order."""
    labels = _as_names("R", R.columns if is_frame(R) else pandas_index(R), lookup.names)
    if labels is None:
        return R
    given = np.atleast_2d(finite_array("R", R))
    matrix = np.zeros((len(given), len(lookup.names)))
    for name, column in zip(labels, given.T, strict=True):
        matrix[:, np.atleast_1d(lookup(name))] += column[:, None]
    return matrix


def _in_order(value: Data, names: Sequence[Any] | None) -> Data:
    """A series that is labelled by what is tested, in the order of the restrictions."""
    names = () if names is None or pandas_index(value) is None else list(map(spelled, names))
    if not names or (labels := _as_names("value", pandas_index(value), names)) is None:
        return value
    places = {label: k for k, label in enumerate(labels)}
    if len(places) < len(labels) or not all(name in places for name in names):
        raise ValueError(
            f"value must have one entry for each of {listing(names, len(names))}. Give it those "
            "labels, or pass .to_numpy() to match by position."
        )
    return value.iloc[[places[name] for name in names]]


def _as_names(argument: str, labels: Any, names: Sequence[str]) -> list[str] | None:
    """Labels as the names that they stand for; None if they are to be read by position."""
    if labels is None or list(labels) == _unnamed(len(labels)):
        return None
    known = set(names)
    if list(labels) == [*range(len(labels))]:
        counted = [*map(str, labels)]
        if not known.issuperset(counted) or counted == list(names):
            return None
        warn(
            f"The labels of {argument} only count its entries, but are names too, and are matched "
            "as such. Make them text; or to match by position, pass .to_numpy()."
        )

    def name_of(label: Any) -> str:
        if hasattr(label, "to_datetime64") and spelled(label) not in known:
            label = label.to_datetime64()
        if not isinstance(label, tuple) or spelled(label) in known:
            return spelled(label)
        # This is a row of a table's `to_frame()`: the group's labels, and then the column.
        group = spelled(label[:-1])
        return group if group in known else f"{group}:{label[-1]}"

    if not known.isdisjoint(found := list(map(name_of, labels))):
        return found
    warn(
        f"No label of {argument} is among {listing(names, len(names))}, so it is read by position. "
        "Give it those labels, or pass .to_numpy()."
    )
    return None


def _unnamed(count: int) -> list[str]:
    """The names that polars gives to columns which have none."""
    return [f"column_{j}" for j in range(count)]


def _parsed(text: str, lookup: Lookup) -> tuple[list[FloatArray], bool]:
    """For each restriction its coefficients and then a constant, and whether any has an "="."""
    source, places = _with_plain_names(text, lookup)
    size = len(lookup.names)
    unreadable = ValueError(
        f"R={text!r} is not a linear restriction. Write one such as 'a = 2 * b + 1', or use "
        "transform for a function that is not linear."
    )

    def linear(node: ast.expr) -> FloatArray:
        match node:
            case ast.Name(name):
                return np.eye(1, size + 1, places[name]).ravel()
            case ast.Constant(int() | float() as number):
                return np.eye(1, size + 1, size).ravel() * number
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return linear(left) + linear(right) * (-1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                a, b = linear(left), linear(right)
                if isinstance(sign, ast.Mult) and not (a[:size].any() and b[:size].any()):
                    return np.asarray(b * a[size] if b[:size].any() else a * b[size])
                if isinstance(sign, ast.Div) and b[size] and not b[:size].any():
                    return np.asarray(a / b[size])
        raise unreadable

    try:
        root = ast.parse(re.sub("=+", "==", source), mode="eval").body
    except SyntaxError:
        raise unreadable from None
    rows = []
    for node in root.elts if isinstance(root, ast.Tuple) else [root]:
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            sides = np.array([linear(side) for side in (node.left, *node.comparators)])
            rows += list(sides[:-1] - sides[1:])
        else:
            rows.append(linear(node))
    if not rows or not all(row[:size].any() for row in rows):
        raise ValueError(
            f"R={text!r} restricts no parameter. Put a name that is a number in backticks."
        )
    return rows, "=" in source


def _with_plain_names(text: str, lookup: Lookup) -> tuple[str, dict[str, int]]:
    """The longest name that fits comes first, since names can hold signs, spaces and brackets."""
    bare = "".join(text.split())
    names = [n for n in lookup.known if "".join(n.split()) in bare and not _is_number(n) and n]
    spellings = [
        r"\s*".join(map(re.escape, "".join(name.split()))) if "(" in name else re.escape(name)
        for name in sorted(names, key=len, reverse=True)
    ]
    known = "|".join(spellings) or "(?!)"
    pattern = (
        rf"`(?P<quoted>[^`]*)`|(?P<known>{known})(?![\w.:\[(])|{_NUMBER}(?![\w:])"
        r"|(?P<other>[^-+*/=(),<>!\s](\w|[.:]|\[[^]]*\]|\([^)]*\))*)"
    )
    places: dict[str, int] = {}

    def plain(match: re.Match[str]) -> str:
        if (name := match["quoted"] or match["known"] or match["other"]) is None:
            return match[0]
        if len(own := np.atleast_1d(lookup(name))) > 1:
            raise ValueError(
                f"{name!r} is a term of {len(own)} parameters, so R={text!r} cannot use it. Name "
                f"one of them, such as {lookup.names[own[0]]!r}."
            )
        places[f"b{own[0]}"] = int(own[0])
        return f" b{own[0]} "

    return re.sub(pattern, plain, text).strip(), places


def _is_number(name: str) -> bool:
    return re.fullmatch(rf"[-+]?{_NUMBER}", name) is not None
