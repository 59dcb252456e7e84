"""From a formula and a frame to named columns.

formulaic reads the formula and makes the dummies and interactions. In between, each factor is
evaluated here on the whole frame, and only then are incomplete rows left out.
"""

import math
import os
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkfast._rows.columns import MOST_COLUMNS, omits
from jkfast._rows.cores import usable_memory
from jkfast._rows.field import (
    from_series,
    is_frame,
    library,
    pandas_index,
    side_by_side,
    vector_field,
)
from jkfast._rows.formula.effects import split_effects
from jkfast._rows.origin import Origin, by_name, index_level, index_levels, no_such_column
from jkfast._rows.precision import uses_every_digit
from jkfast._rows.store import has_places, row_number
from jkfast._types import BoolArray, Data, NanPolicy


class Columns(NamedTuple):
    """For the complete rows. `extras` has the weights and the like that were given."""

    X: Data
    y: Data
    extras: dict[str, Any]
    origin: Origin
    effects: dict[str, list[Data]]  # for each factor to absorb, the columns that it combines


def parse(
    formula: str, columns: Iterable[str], extras: Mapping[str, Data]
) -> tuple[Any, dict[str, list[str]]]:
    """The formula before any bar, as formulaic reads it, and the effects after it."""
    from jkfast._rows.formula.factors import SHIELD

    main, effects = split_effects(formula)
    taken = [value for value in extras.values() if isinstance(value, str)]
    taken += [name for parts in effects.values() for name in parts]
    text = re.sub(r"`(\d+)`", rf"`{SHIELD}\1`", main)
    free = [SHIELD * name.isdigit() + name for name in columns if name not in taken]
    return _parse(formula, text, free), effects


def evaluate(
    formula: str,
    frame: Data,
    extras: Mapping[str, Data],
    nan_policy: NanPolicy,
    context: Mapping[str, Any],
) -> Columns:
    """`context` has the variables of the user's code, which the formula may use."""
    import pandas

    from jkfast._rows.formula.factors import SHIELD

    omits(nan_policy)
    _check_frame(frame)
    origin = Origin(len(frame), np.arange(len(frame)), frame)
    frame = _with_index_levels(frame, formula, context)
    keys = {SHIELD * name.isdigit() + name: key for name, key in by_name(frame).items()}
    parsed, effects = parse(formula, by_name(frame), extras)
    index = frame.index if library(frame) == "pandas" else pandas.RangeIndex(len(frame))
    given = {
        name: origin.column(name, value) for name, value in extras.items() if value is not None
    }
    absent = _absent(index, given, nan_policy)
    factors = _factors(formula, parsed, frame, keys, index, context)
    labels = {
        name: _labels(formula, name, frame, index, context)
        for parts in effects.values()
        for name in parts
    }

    incomplete = np.zeros(len(index), dtype=bool)
    gaps = [(name, factor.missing()) for name, factor in factors.items()]
    gaps += [(name, np.asarray(column.isna())) for name, column in labels.items() if column.hasnans]
    for name, missing in gaps:
        if missing is not None:
            missing = missing & ~absent
            if nan_policy == "raise" and missing.any():
                raise _missing_value(name.replace(SHIELD, ""), int(missing.argmax()), frame)
            incomplete |= missing
    if absent.any() or incomplete.any():
        origin.kept = np.flatnonzero(~(absent | incomplete))
    origin.frequencies = given.get("freq_weights")
    if not len(origin.kept):
        raise ValueError("No row of the frame is complete in the columns that the formula uses.")

    rows = slice(None) if len(origin.kept) == len(index) else origin.kept
    selected = {name: factor.select(rows) for name, factor in factors.items()}
    _check_size(
        formula,
        parsed,
        {name: s[1] for name, s in selected.items()},
        len(origin.kept) * (not has_places(index)),
    )
    values = {name: s[0] for name, s in selected.items()}
    sides = _plain_columns(parsed, values) or _materialized(
        formula, parsed, values, len(origin.kept)
    )
    left, right = (
        {name.replace(SHIELD, ""): column for name, column in side.items()} for side in sides
    )
    if len(left) != 1:
        raise _several_responses(formula, len(left))
    # A constant that comes first is made by the panels, which is faster than reading one.
    has_intercept = next(iter(right), "") == "Intercept" and "1" in map(str, parsed.rhs)
    if has_intercept:
        del right["Intercept"]
    options = {name: origin.select(value) for name, value in given.items()}
    X, made = side_by_side("X", right, index[rows]), [name for name in right if name not in keys]
    narrow = _narrow_columns(frame, " ".join(made))
    X.derived = tuple(name in made and any(_mentions(name, n) for n in narrow) for name in right)
    return Columns(
        X=X,
        y=side_by_side("y", left, index[rows]),
        extras=options | {"intercept": has_intercept and not effects},
        origin=origin,
        effects={
            repr(term): [labels[name].iloc[rows] for name in parts]
            for term, parts in effects.items()
        },
    )


def _check_frame(frame: Data) -> None:
    if is_frame(frame) and hasattr(frame, "shape"):
        return
    package, remedy = type(frame).__module__.partition(".")[0], "Pass pandas.DataFrame(frame)."
    if hasattr(type(frame), "to_pandas"):
        remedy = "Call .to_pandas() on it first."
    elif isinstance(frame, Iterator):
        remedy = "Pass the function that makes it, without calling it."
    elif isinstance(frame, str | os.PathLike):
        remedy = "For files, pass pyarrow.dataset.dataset(path)."
    kind = type(frame).__name__ + f" of {package}" * (package != "builtins")
    raise TypeError(
        "frame must be a pandas or polars DataFrame, a pyarrow Dataset, a LazyFrame, a Dask "
        f"DataFrame or a function that yields frames, not a {kind}. {remedy}"
    )


def _is_labelled(frame: Data) -> bool:
    return library(frame) == "pandas" and not has_places(frame.index)


def _with_index_levels(frame: Data, formula: str, context: Any) -> Data:
    """A frame that has as columns the levels of its index that the formula names."""
    levels = {
        name: index_level(frame, name)
        for name in index_levels(frame)
        if _mentions(formula, name) and name not in by_name(frame) and name not in context
    }
    return frame.assign(**levels) if levels else frame


def _plain_columns(parsed: Any, values: Mapping[str, Any]) -> list[dict[str, Any]] | None:
    """Both sides, if every term is one column of numbers. Nothing then needs to be copied."""
    sides = []
    for side in (parsed.lhs, parsed.rhs):
        terms = [[factor.expr for factor in term.factors] for term in side]
        constant = {"Intercept": None} if side is parsed.rhs and terms[:1] == [["1"]] else {}
        terms = terms[len(constant) :]
        if not all(
            len(t) == 1 and t != ["Intercept"] and type(values.get(t[0])) is np.ndarray
            for t in terms
        ):
            return None
        sides.append(constant | {name: values[name] for (name,) in terms})
    return sides


def _materialized(
    formula: str, parsed: Any, values: Mapping[str, Any], size: int
) -> list[dict[str, Any]]:
    import formulaic
    import pandas

    try:
        matrices = formulaic.materializers.PandasMaterializer(
            pandas.DataFrame(index=range(size)), context=values
        ).get_model_matrix(parsed, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula {formula!r} cannot be evaluated: {error}") from error
    sides = (side.__wrapped__ for side in (matrices.lhs, matrices.rhs))
    return [
        {name: from_series(name, column)[:, 0] for name, column in side.items()} for side in sides
    ]


def _labels(formula: str, name: str, frame: Data, index: Any, context: Any) -> Any:
    """A column of labels to absorb, or an expression that gives one."""
    import pandas

    from jkfast._rows.formula.expressions import Evaluator
    from jkfast._rows.formula.series import to_pandas

    keys = by_name(frame)
    if name in keys:
        return to_pandas(frame[keys[name]], index, True)
    columns = {own: to_pandas(frame[key], index, True) for own, key in keys.items() if own in name}
    rows = Evaluator(
        index, _is_labelled(frame), ChainMap(columns, context, {"np": np, "I": lambda x: x})
    )
    try:
        value = rows.aligned(rows.evaluate(name))
        return pandas.Series(getattr(value, "array", value), index)
    except Exception as error:
        if name.isidentifier():
            raise no_such_column("absorb", name, list(keys)) from error
        raise ValueError(f"formula {formula!r} cannot be evaluated at {name}: {error}") from error


def _parse(formula: str, text: str, columns: list[str]) -> Any:
    import formulaic

    misplaced = ValueError(f"formula {formula!r} has a | in brackets. Write it as 'y ~ x | firm'.")
    try:
        parsed = formulaic.Formula(text, _context={"__formulaic_variables_available__": columns})
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        if re.search(r"(?<!\w)\([^()]*\|", text):
            raise misplaced from error
        raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
    if not hasattr(parsed, "lhs"):
        raise ValueError(f"formula {formula!r} has no response. Write it as 'y ~ x'.")
    if isinstance(parsed.lhs, tuple) or isinstance(parsed.rhs, tuple):
        raise misplaced
    return parsed


def _factors(
    formula: str, parsed: Any, frame: Data, keys: Mapping[str, Any], index: Any, context: Any
) -> dict[str, Any]:
    """Each factor on all the rows. The parsed formula is changed to look them up by their text."""
    from formulaic.transforms import TRANSFORMS

    from jkfast._rows.formula.expressions import Evaluator
    from jkfast._rows.formula.factors import SHIELD, as_factor
    from jkfast._rows.formula.series import (
        keeps_its_values,
        quoted,
        refuse_numbers_as_text,
        to_pandas,
    )

    wanted = [
        factor
        for side in (parsed.lhs, parsed.rhs)
        for term in side
        for factor in term.factors
        if factor.eval_method.value != "literal"
    ]
    columns = {}
    for name, key in keys.items():
        if any(name.lstrip(SHIELD) in factor.expr for factor in wanted):
            if is_frame(frame[key]):
                raise ValueError(f"frame has several columns named {key!r}. Rename all but one.")
            as_labels = any(f.expr.startswith(f"C({quoted(name)}") for f in wanted)
            columns[name] = columns[name.lstrip(SHIELD)] = to_pandas(frame[key], index, as_labels)
    names = ChainMap(columns, context, {"Q": lambda name: columns[str(name)]}, TRANSFORMS)
    rows, factors = Evaluator(index, _is_labelled(frame), names), {}
    for factor in wanted:
        text, is_name = factor.expr, factor.eval_method.value == "lookup"
        factor.eval_method = "lookup"
        if text in factors:
            continue
        for name, column in columns.items():
            if text in (name, f"I({quoted(name)})", f"Q({name!r})"):
                refuse_numbers_as_text(name.lstrip(SHIELD), column)
        try:
            value = rows.lookup(text) if is_name else rows.evaluate(text)
            factors[text] = as_factor(text, value, rows)
            factors[text].is_safe = is_name and text in columns and keeps_its_values(frame)
        except Exception as error:
            for name, column in columns.items():
                if _mentions(text, name) and not text.startswith("C("):
                    refuse_numbers_as_text(name.lstrip(SHIELD), column)
            raise ValueError(
                f"formula {formula!r} cannot be evaluated at {text.replace(SHIELD, '')}: "
                f"{type(error).__name__}: {error}"
            ) from error
    return factors


def _narrow_columns(frame: Data, text: str) -> list[str]:
    """The columns in a formula whose values have been rounded to float32."""
    used = {name: frame[key] for name, key in by_name(frame).items() if _mentions(text, name)}
    narrow = {n: c for n, c in used.items() if str(getattr(c, "dtype", "")).lower() == "float32"}
    return [name for name, c in narrow.items() if uses_every_digit(from_series(name, c))]


def _mentions(expression: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", expression) is not None


def _missing_value(factor: str, row: int, frame: Data) -> ValueError:
    from jkfast._rows.formula.series import to_pandas

    used = {name: key for name, key in by_name(frame).items() if _mentions(factor, name)}
    empty = [n for n, key in used.items() if to_pandas(frame[key], None).isna().iloc[row]]
    where = f"column {empty[0]!r}" if empty else f"in {factor}"
    return ValueError(
        f"frame has a missing value at row {row_number(pandas_index(frame), row)}, {where}. "
        "Fill it in, or pass nan_policy='omit' to leave such rows out."
    )


def _several_responses(formula: str, count: int) -> ValueError:
    return ValueError(
        f"The response of {formula!r} makes {count:,} columns, but must be one. "
        "For two categories, compare with one, as in I(answer == 'yes'). For counts of successes "
        "and failures, write I(yes / (yes + no)) and pass yes + no as weights. For several "
        "responses, fit a model for each."
    )


def _check_size(formula: str, parsed: Any, widths: Mapping[str, int], size: int) -> None:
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


def _absent(index: Any, extras: Mapping[str, Data], nan_policy: NanPolicy) -> BoolArray:
    """The rows that their weights rule out, so that a level seen only there gets no dummy."""
    absent = np.zeros(len(index), dtype=bool)
    for argument, value in extras.items():
        field, own = vector_field(argument, value), pandas_index(value)
        if field.size != len(index) or (own is not None and not own.equals(index)):
            raise ValueError(
                f"{argument} does not match the frame's rows. Give it the frame's length and "
                "index, or name a column."
            )
        values = field.arrays[0][:, 0]
        if nan_policy == "omit":
            absent |= np.isnan(values)
        if argument != "offset":
            absent |= values == 0
    return absent
