"""Least squares on what the effects leave of the columns, which each panel computes as it reads."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from jkfast._errors import RankDeficientError, named
from jkfast._kernels.absorbed.effects import level_sums, predict
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row
from jkfast._kernels.terms import Terms
from jkfast._models.regression.absorbed.effects import Effects
from jkfast._models.regression.absorbed.projection import Projection
from jkfast._models.regression.design import Design, how_to_drop
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.regression.solving.least_squares import (
    RANK_TOLERANCE,
    LeastSquares,
    check_magnitudes,
    checked_products,
    solve_products,
)
from jkfast._models.regression.solving.rounding import NARROW_TOLERANCE
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.matrices import inner
from jkfast._types import AnyArray, BoolArray, FloatArray, Source


@dataclass(eq=False, kw_only=True)
class WithinDesign(Design):
    """`response` and `weights` have a value for each row, in place of the model's own.

    `center` is taken from x and y before the `effects` are, so that those keep their digits.
    """

    projection: Projection
    center: FloatArray
    response: FloatArray | None = None
    weights: FloatArray | None = None
    effects: FloatArray | None = None
    squares: FloatArray | float = 0.0  # of x and y about the centre
    sizes: FloatArray | float = 0.0  # bounds on the norms of x itself

    def stored_norms(self, norms: FloatArray) -> FloatArray:
        return np.zeros(len(norms)) + self.sizes

    def panel(self, chunk: Chunk) -> Panel:
        def source(array: AnyArray) -> Source:
            rows = chunk.rows
            return (array[rows], None) if isinstance(rows, slice) else (array, rows)

        loads = self.projection.loads
        return Panel(
            chunk.size,
            chunk.sources("X"),
            chunk.source("y") if self.response is None else source(self.response[:, None]),
            weights=chunk.source("weights")
            if self.weights is None
            else source(self.weights[:, None]),
            copies=chunk.source("freq_weights"),
            shift=self.center,
            omit=self.rows.omit and self.weights is None,
            single=chunk.single,
            codes=source(self.projection.effects.codes),
            effects=self.effects,
            loads=None if loads is None else source(loads),
        )

    def absorbing(self, run: Runner) -> tuple[Self, tuple[FloatArray, float, float]]:
        """With effects that also take out what the factors still explain of the columns.

        The `checked_products` of that design come with it.
        """
        own, table = self.projection.effects, all_rows(self.rows)
        levels = own.major + own.minor
        # Each part has sums for all the levels, so there are few.
        edges = np.linspace(
            0, table.size, int(np.clip(table.size // max(8 * levels, 50_000), 1, 4)) + 1
        )
        parts = [table.part(*cut) for cut in pairwise(edges.astype(int).tolist())]
        sums, gram, count = run.fold(lambda chunk: level_sums(self.panel(chunk), levels), parts)
        norms = np.sqrt(gram.diagonal())
        if not np.isfinite(norms).all():
            self.rows.count(run)
            check_magnitudes((*self.names, "y"), norms)
        found, weight = (
            self.projection.solve(sums, norms),
            float(self.projection.totals[: own.factors.sizes[0]].sum()),
        )
        if self.effects is None:
            sizes = norms[:-1] + abs(self.center[:-1]) * math.sqrt(weight)
            # The sums round by more than one product does, hence the margin.
            gross = sizes + 1e3 * norms[:-1]
            design = replace(self, effects=found, gross=gross, sizes=sizes, squares=gram.diagonal())
        else:
            design = replace(self, effects=found + self.effects)
        # The products of what is left follow from the sums, unless too many digits would cancel.
        explained = inner(found, sums) if self.projection.is_sharp else gram
        left = gram - (explained + explained.T) / 2
        if (left.diagonal() > 1e-2 * gram.diagonal()).all():
            return design, (left, count, weight)
        return design, checked_products(design, run)

    def residuals(self, coefficients: FloatArray, run: Runner) -> FloatArray:
        """Zero for a row without weight."""

        def task(chunk: Chunk) -> list[FloatArray]:
            return [-by_row.row_terms(Terms(self.panel(chunk), SQUARED, coefficients)).predictor]

        return np.concatenate(self.rows.reduce(task, run, self.width + 8))

    def fitted(self, coefficients: FloatArray, run: Runner) -> FloatArray:
        """Computed as such, since a response far larger than it would swallow its digits."""
        assert self.effects is not None
        plain, out = replace(self, effects=None), np.empty(len(self.projection.effects.codes))
        by_level = np.einsum("lj,j->l", self.effects, np.append(-coefficients, 1))
        by_level[: self.projection.effects.major] += self.center[-1]

        def task(chunk: Chunk) -> int:
            predict(plain.panel(chunk), coefficients, by_level, out[chunk.rows])
            return 0

        self.sweep(task, run, 0)
        return out


class Within(NamedTuple):
    design: WithinDesign
    solution: LeastSquares
    n_obs: int
    weight: float

    @property
    def lost(self) -> BoolArray:
        return self.design.undetermined(self.solution.null)


def fit_within(
    rows: Rows,
    names: tuple[str, ...],
    layout: Effects,
    run: Runner,
    *,
    response: FloatArray | None = None,
    weights: FloatArray | None = None,
    once: bool = False,
) -> Within:
    """`weights` are for one copy of each row. Slopes that are not determined get zero."""
    table = all_rows(rows)
    totals = None
    if weights is not None or rows.weighted:
        totals = table.totals() if weights is None else weights
        if weights is not None and "freq_weights" in rows.fields:
            totals = weights * table.counts()
    p = len(names)
    design = WithinDesign(
        rows,
        False,
        names,
        -1,
        np.zeros(p + 1),
        projection=Projection(layout, totals, once),
        center=np.zeros(p + 1),
        response=response,
        weights=weights,
    )
    sample = by_row.unpack(design.panel(rows.sample(99)))
    columns = np.column_stack([sample.x, sample.y])[sample.weight > 0]
    columns = columns[np.isfinite(columns).all(axis=1)]
    if len(columns):
        design.center = np.sort(columns, axis=0)[len(columns) // 2]
    design, (gram, count, weight) = design.absorbing(run)
    # Where the effects explain nearly all of a column, their own error shows in what is left.
    if not (gram.diagonal() > 1e-6 * design.squares).all():
        design, (gram, count, weight) = design.absorbing(run)
    return Within(design, solve_products(design, gram, run), round(count), weight)


class AbsorbedColumnsError(RankDeficientError):
    """`columns` marks the regressors that the effects absorb wholly, which a formula leaves out."""

    columns: BoolArray


def refuse_undetermined(within: Within, run: Runner) -> None:
    if within.solution.kept.all():
        return
    design = within.design
    names = design.projection.effects.factors.names
    refuse_absorbed(within, run, ["regressor"] * design.p)
    raise RankDeficientError(
        f"X has columns that are collinear once {' and '.join(names)} "
        f"{'is' if len(names) == 1 else 'are'} absorbed{within.solution.caveat}: "
        f"{named(design.names, within.lost)}. {how_to_drop(design, within.solution.null)}."
    )


def refuse_absorbed(within: Within, run: Runner, kinds: list[str]) -> None:
    """Name a column that a factor absorbs, and that factor. `kinds` says what each column is."""
    design, lost = within.design, within.lost
    factors, codes = design.projection.effects.factors, design.projection.effects.codes
    assert design.gross is not None
    noise = NARROW_TOLERANCE * design.sizes if within.solution.rounded else 0
    absorbed = lost & (within.solution.norms <= RANK_TOLERANCE * design.gross + noise)
    if not absorbed.any():
        return
    is_regressor = np.array(kinds) == "regressor"
    if (absorbed & ~is_regressor).any():
        absorbed &= ~is_regressor
    j, table = int(absorbed.argmax()), all_rows(design.rows)
    x = np.concatenate(design.rows.reduce(lambda c: [c.matrix("X")[:, j]], run, design.width))
    present, culprits = table.totals() != 0, factors.names
    for name, levels in zip(factors.names, codes[present].T, strict=True):
        example = np.zeros(int(levels.max()) + 1)
        example[levels] = x[present]
        if np.allclose(example[levels], x[present], 1e-9, 0):
            culprits = (name,)
            break
    others = (
        f" So are {named(design.names, absorbed & (np.arange(len(lost)) > j))}."
        if absorbed.sum() > 1
        else ""
    )
    may_go = is_regressor[j] and not absorbed.all()
    error = (AbsorbedColumnsError if may_go else RankDeficientError)(
        f"The {kinds[j]} {design.names[j]!r} is absorbed by the effects of "
        f"{' and '.join(culprits)}, which leave it no variation{within.solution.caveat}.{others} "
        "Drop it, or do not absorb that."
    )
    vars(error)["columns"] = absorbed
    raise error
