"""The columns of a model with a linear predictor, shifted towards zero."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Self, TypeVar

import numpy as np

from jkfast._checks import check_flag
from jkfast._errors import named
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, conditioning
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import MOST_COLUMNS
from jkfast._rows.formula import advice
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import EPSILON, BoolArray, FloatArray, IntArray

T = TypeVar("T")

SMALL = 2**13


def column_names(rows: Rows, intercept: bool, field: str = "X") -> tuple[str, ...]:
    x = rows.fields[field]
    p = x.width + check_flag("intercept", intercept)
    if p == 0:
        raise ValueError(f"{x.argument} has no columns. Add one, or pass intercept=True.")
    if p > MOST_COLUMNS:
        raise ValueError(
            f"X has {x.width:,} columns, and the limit is {MOST_COLUMNS:,}: each of several "
            f"p × p workspaces would take {8e-9 * p * p:.1f} GB. Check that the rows of X are "
            "the observations, or use fewer columns."
        )
    return ("Intercept",) * intercept + (x.names or tuple([f"x{j}" for j in range(x.width)]))


@dataclass(eq=False)
class Design:
    """Kernels see column j as x[j] - shift[j] * x[anchor], and y likewise with the last shift.

    The anchor is the constant column, if there seems to be one. The shift removes what a
    timestamp or a large response has in common with it, before any digit is lost in a product.
    """

    rows: Rows
    intercept: bool
    names: tuple[str, ...]
    anchor: int
    shift: FloatArray
    field: str | None = "X"  # None for an intercept alone
    gross: FloatArray | None = None  # norms that bound the columns' rounding, if not their own

    @classmethod
    def of(
        cls,
        rows: Rows,
        intercept: bool,
        names: tuple[str, ...],
        run: Runner,
        shift_y: bool = True,
        field: str | None = "X",
    ) -> Self:
        plain = cls(rows, intercept, names, -1, np.zeros(len(names) + 1), field)
        for size in (31, 4099):
            sample = plain.panel(rows.sample(size))
            count, constants, shift = conditioning.choose_shift(sample)
            if count > 8:
                break
        anchor = min(constants, default=-1)
        if len(constants) > 1 and not intercept:
            # At most one is constant throughout; the rest are dummies, perhaps of sorted data.
            anchor = plain._steadiest(constants, run)
            shift = conditioning.choose_shift(sample, anchor)[2]
        if not shift_y:
            shift[-1] = 0
        return cls(rows, intercept, names, anchor, shift, field)

    def _steadiest(self, values: dict[int, float], run: Runner) -> int:
        places, usual = list(values), list(values.values())

        def departures(chunk: Chunk) -> IntArray:
            rows = by_row.unpack(self.panel(chunk))
            return np.asarray((rows.x[rows.weight != 0][:, places] != usual).sum(axis=0))

        return places[int(np.argmin(self.rows.reduce(departures, run, 2 * self.width)))]

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def width(self) -> int:
        return self.p + 1

    @property
    def is_small(self) -> bool:
        """Whether all the rows are at hand, and so few that they stay in cache."""
        return self.rows.in_memory and self.p <= 16 and (self.rows.size or 0) * self.width <= SMALL

    def sweep(self, task: Callable[[Chunk], T], run: Runner, products: int) -> T:
        """Add up a task that only forms sums, with this many products of the columns."""
        return self.rows.reduce(task, run, self.rows.lean_width(self.width, products))

    def panel(self, chunk: Chunk) -> Panel:
        return Panel(
            chunk.size,
            chunk.sources(self.field) if self.field else [],
            chunk.source("y"),
            chunk.source("offset"),
            chunk.source("weights"),
            chunk.source("freq_weights"),
            intercept=self.intercept,
            anchor=self.anchor,
            shift=self.shift,
            omit=self.rows.omit,
            single=chunk.single,
        )

    def directions(self, shifted: FloatArray) -> FloatArray:
        """Changes in the shifted coefficients, as changes in the user's; one in each column."""
        raw = shifted.copy()
        raw[self.anchor] -= self.shift[:-1].dot(shifted)
        return raw

    def parameters(self, shifted: FloatArray) -> FloatArray:
        raw = shifted.copy()
        raw[self.anchor] += self.shift[-1] - self.shift[:-1].dot(shifted)
        return raw

    def coefficients(self, raw: FloatArray) -> FloatArray:
        shifted = raw.copy()
        shifted[self.anchor] += self.shift[:-1] @ raw - self.shift[-1]
        return shifted

    def raw_norms(self, norms: FloatArray) -> FloatArray:
        """Bounds on the columns' norms before the shift, to which their rounding is relative."""
        if self.gross is not None:
            return self.gross
        return norms + abs(self.shift[:-1]) * float(norms[self.anchor])

    def stored_norms(self, norms: FloatArray) -> FloatArray:
        """About the norms of the columns as the user holds them."""
        return self.raw_norms(norms)

    def undetermined(self, null: FloatArray) -> BoolArray:
        """The parameters that change along null directions, whose noise has been set to zero."""
        raw = self.directions(null)
        terms = abs(null[self.anchor]) + abs(self.shift[:-1]) @ abs(null)
        raw[self.anchor, abs(raw[self.anchor]) <= 1e-9 * terms] = 0
        lost: BoolArray = (raw != 0).any(axis=1)
        return lost


def how_to_drop(design: Design, null: FloatArray) -> str:
    """The last column of each relation is to go. For a formula, say so in its own words."""
    raw = design.directions(null)
    raw /= abs(raw).max(axis=1, keepdims=True) + 1e-300
    unwanted = np.zeros(design.p, dtype=bool)
    for j in np.flatnonzero(design.undetermined(null))[::-1]:
        unwanted[j] = True
        unwanted[j] = np.linalg.matrix_rank(raw[unwanted], 1e-9) == unwanted.sum()
        if unwanted.sum() == null.shape[1]:
            break
    origin = design.rows.origin
    said = origin and advice.how_to_drop(origin.terms, set(compress(design.names, unwanted)))
    return said or f"Drop {named(design.names, unwanted)}"


def denoised(directions: FloatArray, whitener: FloatArray, norms: FloatArray) -> FloatArray:
    """Unit working directions as shifted coefficients, with rounding noise set to zero."""
    reach = np.linalg.norm(whitener, axis=0)
    noise = max(1e-8, 100 * EPSILON * float((reach * norms).max()))
    null = whitener.T @ directions
    null[abs(null) <= noise * reach[:, None]] = 0
    return null
