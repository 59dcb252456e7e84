"""A formula's columns for new rows, with the levels and the transforms of the model's own.

Each factor is evaluated on the model's frame with the new rows below it, and below those a few of
the model's rows again. If any of the model's rows then gets another value, the factor depends on
the sample in some way that could not be held fixed.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas

from jkfast._errors import listing, show
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import vector_field
from jkfast._rows.formula.evaluate import factors_of, mentions, parse, with_index_levels
from jkfast._rows.formula.factors import SHIELD, Levels, Numbers
from jkfast._rows.formula.frozen import Player, Recorder
from jkfast._rows.formula.indicators import Indicators
from jkfast._rows.formula.series import to_pandas
from jkfast._rows.formula.sides import sides
from jkfast._rows.formula.wording import Recipe
from jkfast._rows.origin import Origin, by_name
from jkfast._rows.table import Table, spread_rows
from jkfast._types import Data, FloatArray, IntArray


class NewRows(NamedTuple):
    """The columns of X, with NaN in an incomplete row, and any offset."""

    X: FloatArray
    offset: FloatArray | None


def new_rows(recipe: Recipe, table: Table, frame: Data) -> NewRows:
    origin, formula, context = table.origin, recipe.formula, recipe.variables
    assert origin is not None
    old, new = (with_index_levels(own, formula, context) for own in (origin.then, frame))
    parsed = parse(formula, by_name(old), recipe.named).formulas[0]
    wanted = {f.expr: f for t in parsed.rhs for f in t.factors if f.eval_method.value != "literal"}
    tapes: dict[str, list[Any]] = {text: [] for text in wanted}
    index = getattr(old, "index", pandas.RangeIndex(len(old)))

    def evaluated(text: str, rows: Data, index: Any, kind: Any) -> Any:
        own = [copy.copy(wanted[text])]
        return factors_of(formula, own, rows, index, context, partial(kind, tapes[text]))[text]

    before = {text: evaluated(text, old, index, Recorder) for text in wanted}
    # With a row of each level among them, the new rows get the model's own dummies.
    examples = _examples([part for own in before.values() for part in _parts(own)], origin)
    rows = len(old) + np.r_[len(new) + np.arange(len(examples)), np.arange(len(new))]
    complete = np.ones(len(rows), dtype=bool)
    after = {}
    for text in wanted:
        both = _stacked(text.replace(SHIELD, ""), old, new, origin.kept[examples])
        factor = evaluated(text, both, both.index, Player)
        pairs = zip(_parts(before.pop(text)), _parts(factor), strict=False)
        after[text] = _rebuilt(factor, [_checked(text, *pair, origin, rows) for pair in pairs])
        if (gaps := after[text].missing()) is not None:
            complete &= ~gaps
    chosen = np.flatnonzero(complete)
    values = {f.expr: np.zeros(len(chosen)) for t in parsed.lhs for f in t.factors}
    values |= {text: factor.select(chosen)[0] for text, factor in after.items()}
    for factor in (f for side in (parsed.lhs, parsed.rhs) for t in side for f in t.factors):
        factor.eval_method = "lookup" if factor.expr in values else factor.eval_method
    made = [*sides(formula, parsed, values, len(chosen)).right.values()]

    own = Chunk(table, examples).matrix("X")
    X = np.full((len(rows), own.shape[1]), np.nan)
    # A constant that comes first is not among the model's columns.
    for j, column in enumerate(made[max(len(made) - X.shape[1], 0) :]):
        X[chosen, j] = column
    if not (abs(X[: len(own)] - own) <= 1e-9 * abs(own).max(axis=0, initial=0)).all():
        raise ValueError(
            f"formula {formula!r} cannot be carried over to new rows: a term depends on the rows' "
            "order, or on a variable that has changed. Make it a column of both frames."
        )
    if (name := recipe.named.get("offset")) is None:
        return NewRows(X[len(own) :], None)
    offset = vector_field(f"X's column {name!r}", new[_key(name, new)]).arrays[0][:, 0]
    return NewRows(X[len(own) :], offset.astype(np.float64))


def _parts(factor: Any) -> list[Numbers | Levels]:
    if not isinstance(factor, Indicators):
        return [factor]
    return [factor.levels] if factor.other is None else [factor.levels, factor.other]


def _rebuilt(factor: Any, parts: list[Numbers | Levels]) -> Any:
    if not isinstance(factor, Indicators):
        return parts[0]
    levels, *other = parts
    assert isinstance(levels, Levels)
    return replace(factor, levels=levels, other=other[0] if other else None)


def _examples(parts: list[Numbers | Levels], origin: Origin) -> IntArray:
    """The places, among the model's rows, of some that are spread out and of one in each level."""
    found = [spread_rows(16, len(origin.kept))]
    for part in parts:
        if isinstance(part, Levels):
            found.append(np.flatnonzero(~part.labels.iloc[origin.kept].duplicated().to_numpy()))
    return np.unique(np.concatenate(found))


def _key(name: str, new: Data) -> Any:
    if name not in by_name(new):
        raise ValueError(f"X has no column {name!r}, which the model uses. Add it.")
    return by_name(new)[name]


def _stacked(text: str, old: Data, new: Data, again: IntArray) -> Any:
    """The columns that an expression uses: the model's rows, the new ones, and some again."""
    columns = {}
    for name, key in by_name(old).items():
        if name == text or mentions(text, name):
            above, below = (to_pandas(x, None, True) for x in (old[key], new[_key(name, new)]))
            if hasattr(above, "cat"):
                # The order of the categories decides which of them is the baseline.
                below = below.astype(object)
                more = below[~below.isin(above.cat.categories)].dropna().unique()
                above = above.cat.add_categories(more) if len(more) else above
                below = below.astype(above.dtype)
            columns[name] = pandas.concat([above, below, above.iloc[again]], ignore_index=True)
    return pandas.DataFrame(
        columns, pandas.RangeIndex(len(old) + len(new) + len(again)), copy=False
    )


def _checked(text: str, before: Any, after: Any, origin: Origin, rows: IntArray) -> Any:
    """A factor at some `rows` of the stacked frame, if the model's own rows have kept theirs."""
    text = text.replace(SHIELD, "")
    kept = slice(0, origin.size) if len(origin.kept) == origin.size else origin.kept
    if type(before) is not type(after):
        raise TypeError(f"X has values of another type than the model's for {text}. Convert them.")
    if isinstance(before, Numbers):
        is_same = before.columns.keys() == after.columns.keys() and all(
            _is_close(before.columns[key][kept], values[kept])
            for key, values in after.columns.items()
        )
        after.columns = {key: values[rows] for key, values in after.columns.items()}
    else:
        known = before.labels.iloc[kept]
        is_same = (known.to_numpy(object) == after.labels.iloc[kept].to_numpy(object)).all()
        after.labels = after.labels.iloc[rows]
        levels = list(known.unique())
        if is_same and (unseen := ~(after.labels.isin(levels) | after.labels.isna())).any():
            place = int(unseen.to_numpy().argmax())
            raise ValueError(
                f"X has the level {show(after.labels.iloc[place])} of {text} at row "
                f"{rows[place] - origin.size}, and the model has no row of it. Leave that row out, "
                f"or give it one of {listing(levels, len(levels))}."
            )
    if not is_same:
        raise ValueError(
            f"{text} cannot be carried over to new rows, since its value for a row depends on the "
            "other rows. Make it a column of both frames."
        )
    return after


def _is_close(a: FloatArray, b: FloatArray) -> bool:
    return np.array_equal(a, b) or bool((abs(a - b) <= 1e-12 * abs(a).max()).all())
