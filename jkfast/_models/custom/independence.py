"""Checking that a user's equations are a sum over rows, as every formula here assumes."""

import contextlib

import numpy as np

from jkfast._errors import warn
from jkfast._models.custom.local import LocalEquations, mixed_directions
from jkfast._rows.blocks import mixes_rows, root_mean_square
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import EPSILON, FloatArray, IntArray

# So many neighbouring rows are tried, since a lag or a group's mean only mixes those.
NEIGHBOURS = 2048


def check_rows_stand_alone(
    at: LocalEquations, rows: Rows, sample: Chunk | None, run: Runner
) -> None:
    """`sample` stands in for large data, and has the rows of any rare column."""
    if sample is None:
        chunk = rows.sample(rows.size or NEIGHBOURS)
    else:
        chunk = rows.gather(np.union1d(sample.positions(), np.arange(NEIGHBOURS)), run)
    mixed = False
    with contextlib.suppress(Exception):
        mixed = _mixes(at, chunk.select(np.flatnonzero(chunk.totals())))
    if not mixed:
        return
    problem = (
        f"{at.equations.name} does not treat each row alone: a row's value changes with the other "
        "rows of its block, as it does with a mean, a len(), a lag or a risk set."
    )
    remedy = (
        "Compute such quantities beforehand, as columns or constants. Or refit on each sample of "
        "your data d, with jk.Statistic(fit, d)."
    )
    if rows.reduce(lambda _: 1, run, max(at.width, at.lean_width) + 2) > 1:
        raise ValueError(
            f"{problem} These rows go to it in several blocks, so the estimate would be wrong. "
            f"{remedy}"
        )
    warn(
        f"{problem} All these rows go in one call, so the estimate is right, but its standard "
        f"errors may not be, and more rows would be refused. {remedy}"
    )


def _mixes(at: LocalEquations, chunk: Chunk) -> bool:
    # Try it a step away from the origin, since a penalty's term vanishes at a start of zeros.
    direction = mixed_directions(len(at.origin))[0]
    theta = at.moved(direction / at.coordinates.in_steps(direction)).origin

    def values(rows: IntArray, point: FloatArray = theta) -> FloatArray:
        return at.equations.function(at.equations.read(chunk.select(rows)))(point)

    def slack(together: FloatArray) -> FloatArray:
        # A matrix product rounds a row by its place, and a large mean makes that show.
        nudged = values(np.arange(chunk.size), theta * (1 + 256 * EPSILON)).reshape(together.shape)
        rounding = root_mean_square(np.where(np.isfinite(nudged), nudged - together, 0))
        return 1e-5 * root_mean_square(together) + 16 * rounding

    if not mixes_rows(values, chunk.size, slack):
        return False
    if not at.equations.is_objective:
        return True
    # A log density's terms without parameters do no harm.
    return mixes_rows(
        lambda rows: values(rows) - values(rows, at.origin),
        chunk.size,
        lambda changes: 1e-3 * root_mean_square(changes),
    )
