"""From a formula and a frame to named columns.

formulaic reads the formula and makes the dummies and interactions. In between, each factor is
evaluated here on the whole frame, and only then are incomplete rows left out.
"""

import os
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkfast._rows.columns import omits
from jkfast._rows.field import (
    from_series,
    is_frame,
    library,
    pandas_index,
    side_by_side,
    vector_field,
)
from jkfast._rows.formula.advice import term_of
from jkfast._rows.formula.effects import Parts, split
from jkfast._rows.formula.wording import Recipe, Wording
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
    slopes: dict[str, tuple[str, Data]]  # for each slope by level, its factor and its variable
    stages: list[Data]  # the endogenous columns and the instruments, or nothing


class Parsed(NamedTuple):
    """`formulas` are as formulaic reads them: the main one, and then one for each of the stages."""

    formulas: list[Any]
    parts: Parts

    @property
    def factors(self) -> list[Any]:
        terms = (t for own in self.formulas for side in (own.lhs, own.rhs) for t in side)
        return [f for term in terms for f in term.factors if f.eval_method.value != "literal"]


def parse(formula: str, columns: Iterable[str], extras: Mapping[str, Data]) -> Parsed:
    from jkfast._rows.formula.factors import SHIELD

    parts = split(formula)
    taken = [value for value in extras.values() if isinstance(value, str)] + parts.after_the_bar
    taken += [name for name in columns if any(mentions(stage, name) for stage in parts.stages)]
    free = [SHIELD * name.isdigit() + name for name in columns if name not in taken]

    def read(text: str) -> Any:
        return _parse(formula, re.sub(r"`(\d+)`", rf"`{SHIELD}\1`", text), free)

    main = read(parts.main)
    # A stage's dummies are coded as they would be beside the main formula's intercept.
    constant = int("1" in map(str, main.rhs))
    response = parts.main.partition("~")[0]
    return Parsed([main, *(read(f"{response}~ {s} + {constant}") for s in parts.stages)], parts)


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
    from jkfast._rows.formula.sides import check_size, sides

    omits(nan_policy)
    _check_frame(frame)
    origin = Origin(len(frame), np.arange(len(frame)), frame)
    frame = with_index_levels(frame, formula, context)
    parsed = parse(formula, by_name(frame), extras)
    index = frame.index if library(frame) == "pandas" else pandas.RangeIndex(len(frame))
    given = {
        name: origin.column(name, value) for name, value in extras.items() if value is not None
    }
    absent = _absent(index, given, nan_policy)
    factors = factors_of(formula, parsed.factors, frame, index, context)
    labels = {
        name: _labels(formula, name, frame, index, context) for name in parsed.parts.after_the_bar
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
    values = {name: own[0] for name, own in selected.items()}
    widths = {name: own[1] for name, own in selected.items()}
    fields = []
    keys = by_name(frame)
    for own, argument in zip(parsed.formulas, ("X", "endogenous", "instruments"), strict=False):
        check_size(formula, own, widths, len(origin.kept) * (not has_places(index)))
        left, right, terms = sides(formula, own, values, len(origin.kept))
        for text, (expressions, names) in terms.items():
            calls = {
                e.replace(SHIELD, ""): factors[e].as_call() for e in expressions if e in factors
            }
            origin.terms.append(term_of(text, names, calls))
        # A constant that comes first is made by the panels, which is faster than reading one.
        if has_constant := next(iter(right), "") == "Intercept" and "1" in map(str, own.rhs):
            del right["Intercept"]
        field = side_by_side(argument, right, index[rows])
        made = [name for name in right if name not in keys]
        narrow = _narrow_columns(frame, " ".join(made))
        field.derived = tuple(n in made and any(mentions(n, x) for x in narrow) for n in right)
        fields.append((field, has_constant))
    _, effects, slopes, _ = parsed.parts
    origin.wording = Wording(
        next(iter(left)),
        {term.text: term.columns for term in origin.terms},
        (*effects, *slopes),
        Recipe.of(formula, keys, context, extras, omits(nan_policy)),
    )
    options = {name: origin.select(value) for name, value in given.items()}
    return Columns(
        X=fields[0][0],
        y=side_by_side("y", left, index[rows]),
        extras=options | {"intercept": fields[0][1] and not effects},
        origin=origin,
        effects={
            repr(term): [labels[name].iloc[rows] for name in parts]
            for term, parts in effects.items()
        },
        slopes={
            repr(term): (repr(factor), from_series(name, labels[name])[rows, 0].astype(float))
            for term, (factor, name) in slopes.items()
        },
        stages=[field for field, _ in fields[1:]],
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


def with_index_levels(frame: Data, formula: str, context: Any) -> Data:
    """A frame that has as columns the levels of its index that the formula names."""
    levels = {
        name: index_level(frame, name)
        for name in index_levels(frame)
        if mentions(formula, name) and name not in by_name(frame) and name not in context
    }
    return frame.assign(**levels) if levels else frame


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


def factors_of(
    formula: str, wanted: list[Any], frame: Data, index: Any, context: Any, evaluator: Any = None
) -> dict[str, Any]:
    """Some parsed factors on all the rows. Those are changed to be looked up by their text."""
    from formulaic.transforms import TRANSFORMS

    from jkfast._rows.formula.expressions import Evaluator
    from jkfast._rows.formula.factors import SHIELD, as_factor
    from jkfast._rows.formula.indicators import as_indicators
    from jkfast._rows.formula.series import (
        keeps_its_values,
        quoted,
        refuse_numbers_as_text,
        to_pandas,
    )

    columns = {}
    # A variable in Q() names a column that the formula's text does not.
    variables = (v for factor in wanted for v in re.findall(r"\bQ\((\w+)\)", factor.expr))
    texts = [factor.expr for factor in wanted] + [str(context.get(v, "")) for v in variables]
    for shown, key in by_name(frame).items():
        name = SHIELD * shown.isdigit() + shown
        if any(name.lstrip(SHIELD) in text for text in texts):
            if is_frame(frame[key]):
                raise ValueError(f"frame has several columns named {key!r}. Rename all but one.")
            as_labels = any(
                f.expr.startswith((f"C({quoted(name)}", f"i({quoted(name)}")) for f in wanted
            )
            columns[name] = columns[name.lstrip(SHIELD)] = to_pandas(frame[key], index, as_labels)
    names = ChainMap(columns, context, {"Q": lambda name: columns[str(name)]}, TRANSFORMS)
    rows, factors = (evaluator or Evaluator)(index, _is_labelled(frame), names), {}
    for factor in wanted:
        text, is_name = factor.expr, factor.eval_method.value == "lookup"
        factor.eval_method = "lookup"
        if text in factors:
            continue
        for name, column in columns.items():
            if text in (name, f"I({quoted(name)})", f"Q({name!r})"):
                refuse_numbers_as_text(name.lstrip(SHIELD), column)
        try:
            factors[text] = (not is_name and as_indicators(text, rows)) or as_factor(
                text, rows.lookup(text) if is_name else rows.evaluate(text), rows
            )
            factors[text].is_safe = is_name and text in columns and keeps_its_values(frame)
        except Exception as error:
            for name, column in columns.items():
                if mentions(text, name) and not text.startswith(("C(", "i(")):
                    refuse_numbers_as_text(name.lstrip(SHIELD), column)
            raise ValueError(
                f"formula {formula!r} cannot be evaluated at {text.replace(SHIELD, '')}: "
                f"{type(error).__name__}: {error}"
            ) from error
    return factors


def _narrow_columns(frame: Data, text: str) -> list[str]:
    """The columns in a formula whose values have been rounded to float32."""
    used = {name: frame[key] for name, key in by_name(frame).items() if mentions(text, name)}
    narrow = {n: c for n, c in used.items() if str(getattr(c, "dtype", "")).lower() == "float32"}
    return [name for name, c in narrow.items() if uses_every_digit(from_series(name, c))]


def mentions(expression: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", expression) is not None


def _missing_value(factor: str, row: int, frame: Data) -> ValueError:
    from jkfast._rows.formula.series import to_pandas

    used = {name: key for name, key in by_name(frame).items() if mentions(factor, name)}
    empty = [n for n, key in used.items() if to_pandas(frame[key], None).isna().iloc[row]]
    where = f"column {empty[0]!r}" if empty else f"in {factor}"
    return ValueError(
        f"frame has a missing value at row {row_number(pandas_index(frame), row)}, {where}. "
        "Fill it in, or pass nan_policy='omit' to leave such rows out."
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
