"""Reading the factors to absorb, as a field of integer codes."""

from dataclasses import dataclass, field, replace

import numpy as np

from jkfast._errors import listing
from jkfast._kernels.absorbed.effects import mark_levels
from jkfast._kernels.units import grouping
from jkfast._rows.chunk import whole
from jkfast._rows.columns import OPTIONAL
from jkfast._rows.field import Field, pandas_index, side_by_side, vector_field
from jkfast._rows.labels.encoding import Labels, as_column, encode
from jkfast._rows.labels.several import crossed, number_levels, several_columns, title_of
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import AnyArray, BoolArray, Data, FloatArray

FIELD = "absorb"
SLOPES = "slopes"


@dataclass(frozen=True)
class Combined:
    """For each factor's name, the columns whose combinations are its levels.

    `slopes` has, for the name of each term such as firm[year], its factor's name and its variable.
    """

    columns: dict[str, list[Data]]
    slopes: dict[str, tuple[str, AnyArray]] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: dict[str, list[Data]]) -> "Combined | None":
        return cls(columns) if columns else None


@dataclass(frozen=True)
class Absorbed:
    """The factors in the field's order, which is largest first.

    Their levels are numbered through all of them. A slope for each level is a factor of its own,
    and `sloped` has the places of those. The first `leading` are the largest factor and its slope.
    """

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    sloped: tuple[int, ...] = ()
    leading: int = 1
    left_out: tuple[str, ...] = ()  # a formula's columns that the effects absorb wholly
    constant_levels: int = 0  # those that were omitted for their constant responses
    constant_rows: int = 0

    @property
    def minor(self) -> int:
        return sum(self.sizes[self.leading :])

    @property
    def notes(self) -> tuple[str, ...]:
        levels, rows = self.constant_levels, self.constant_rows
        note = f"Omitted for constant responses: {levels:,} absorbed levels, {rows:,} observations."
        names = listing(self.left_out, len(self.left_out), most=20) if self.left_out else ""
        gone = f"Absorbed by the effects, and left out: {names}."
        return (note,) * bool(levels) + (gone,) * bool(self.left_out)


def with_factors(rows: Table, absorb: Data) -> tuple[Table, Absorbed]:
    if not isinstance(absorb, Combined):
        given = several_columns("absorb", absorb, [rows.size])
        titles = [title_of(name, column) for name, column in given.items()]
        # Series that were computed from one column share its name.
        titles = titles if len(set(titles)) == len(titles) else list(given)
        absorb = Combined({t: [column] for t, column in zip(titles, given.values(), strict=True)})
    labels = [
        crossed([_encoded(rows, name, c) for c in parts], named=False)
        for name, parts in absorb.columns.items()
    ]
    missing = np.zeros(rows.size, dtype=bool)
    for name, own in zip(absorb.columns, labels, strict=True):
        if own.missing is not None and own.missing.any():
            missing |= own.missing
            needed = own.missing & (whole(rows).counts() != 0)
            if needed.any() and not rows.omit:
                raise ValueError(
                    f"absorb has a missing label of {name} at "
                    f"{rows.describe_row(int(needed.argmax()))}. Give the row a label, or pass "
                    "nan_policy='omit' to leave such rows out."
                )

    codes = np.empty((len(labels), rows.size), dtype=np.intc)
    sizes = [number_levels(own.keys, out, 0) for own, out in zip(labels, codes, strict=True)]
    kept: list[int] = []
    for k in sorted(range(len(sizes)), key=lambda k: -sizes[k]):
        # A factor adds nothing to a finer one, as states add nothing to their firms.
        if not any(grouping.is_coarser(codes[k], codes[j], sizes[j]) for j in kept):
            kept.append(k)
    names = list(absorb.columns)
    terms = [(names[k], k) for k in kept]
    leading = 1
    for name, (factor, _) in absorb.slopes.items():
        k = names.index(factor)
        is_major = sizes[k] == sizes[kept[0]] and grouping.is_coarser(
            codes[k], codes[kept[0]], sizes[k]
        )
        if is_major and leading == 1:
            terms.insert(1, (name, kept[0]))
            leading = 2
        else:
            terms.append((name, k))
    together = np.empty((rows.size, len(terms)), dtype=np.intc)
    first = 0
    for place, (_, k) in enumerate(terms):
        np.add(codes[k], first, out=together[:, place])
        first += sizes[k]
    table = rows.with_field(FIELD, Field(FIELD, (together,), rows.size))
    sloped = {place: name for place, (name, _) in enumerate(terms) if name in absorb.slopes}
    if sloped:
        variables = {name.strip("'"): absorb.slopes[name][1] for name in sloped.values()}
        for place, (name, values) in zip(sloped, variables.items(), strict=True):
            _check_spread(name, values, rows, 1e12 if place < leading else 1e9)
        table = table.with_field(
            SLOPES, replace(side_by_side(FIELD, variables, codes[0]), index=None)
        )
    listed = tuple(name for name, _ in terms), tuple(sizes[k] for _, k in terms)
    return without_rows(table, missing), Absorbed(*listed, tuple(sloped), leading)


def _check_spread(name: str, values: FloatArray, table: Table, most: float) -> None:
    """The rest of a level would be lost in the rounding of so far a value."""
    some = values[:: len(values) // 1000 + 1]
    middle = np.median(some)
    gaps = abs(some[some != middle] - middle) if np.isfinite(some).all() else ()
    if len(gaps) and np.inf > np.ptp(values) > most * np.quantile(gaps, 0.9):
        row = int(abs(values - middle).argmax())
        raise ValueError(
            f"The variable of {name} is {values[row]:g} at {table.describe_row(row)}, over a "
            "billion times its usual spread, which absorbed slopes cannot resolve. If that is a "
            "code for a missing value, set it to NaN; otherwise take logarithms."
        )


def _encoded(table: Table, name: str, value: Data) -> Labels:
    if isinstance(value, str):
        raise TypeError(
            f"absorb={value!r} names a column. Pass the column itself, or write a formula such as "
            f"'y ~ x | {value}'."
        )
    column = as_column("absorb", value)
    table.check_aligned("absorb", len(column), pandas_index(column))
    return encode("absorb", column)


def without_rows(table: Table, absent: BoolArray) -> Table:
    """The table with no weight on some rows."""
    if not absent.any():
        return table
    weights = whole(table).vector("weights") if "weights" in table.fields else np.ones(table.size)
    weights[absent] = 0
    return table.with_field("weights", vector_field("weights", weights, OPTIONAL["weights"]))


def constant_rows(
    codes: AnyArray, y: FloatArray, present: BoolArray, edges: tuple[int, ...]
) -> tuple[BoolArray, int]:
    """The rows of levels whose responses all lie at one of the edges, and how many such levels.

    Omitting one level can leave another constant, so it goes round until none is.
    """
    left = present.copy()
    found = 0
    count = int(codes.max(initial=0)) + 1
    # A row is marked as present, as above zero, and as below one. A sound level has all three.
    marks = (
        1 + 2 * (y > 0).view(np.uint8) + 4 * ((y < 1).view(np.uint8) if 1 in edges else np.uint8(1))
    )
    while True:
        seen = mark_levels(codes, marks * left, count)
        constant = (seen != 0) & (seen != 7)
        if not constant.any():
            return present & ~left, found
        found += int(np.count_nonzero(constant))
        for levels in codes.T:
            left &= ~constant[levels]


def without_constant_levels(
    rows: Rows, factors: Absorbed, edges: tuple[int, ...]
) -> tuple[Rows, Absorbed]:
    assert isinstance(rows, Table)
    chunk = whole(rows)
    codes = rows.fields[FIELD].arrays[0]
    counts = chunk.counts()
    absent, levels = constant_rows(codes, chunk.vector("y"), counts != 0, edges)
    if not levels:
        return rows, factors
    # Bad values must not hide in the rows that are about to go.
    rows.count(Runner())
    if not counts[~absent].any():
        raise ValueError("Every absorbed level has constant responses, so none is left to fit.")
    factors = replace(factors, constant_levels=levels, constant_rows=round(counts[absent].sum()))
    return without_rows(rows, absent), factors
