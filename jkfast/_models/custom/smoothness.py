"""Refusing equations with jumps. Their Λ has a part that no derivative of a row shows."""

import contextlib

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._models.custom.local import LocalEquations, mixed_directions
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._solvers.differences import representable
from jkfast._solvers.jumps import find_jumps, on_grid
from jkfast._types import FloatArray, IntArray

QUANTILES = "For a median or another quantile, use Quantile, or Statistic with delete=."
# A log density's kinks matter if they all bend one way, as a check loss's do. Those of a broken
# line bend either way, and cancel.
LEAST_KINKS = 6


def roughest_rows(at: LocalEquations, sample: Chunk, reach: float, run: Runner) -> Chunk:
    """A sample, with the rows that bend most within `reach`. In a tail, only a few cross a jump."""
    equations = at.equations
    step = at.coordinates.basis @ mixed_directions(len(at.origin))[0] * reach
    places, signs = (
        ([-1, 0, 1], [1, -2, 1])
        if equations.shape == "root"
        else ([-1, -1 / 3, 1 / 3, 1], [-1, 3, -3, 1])
    )

    def task(chunk: Chunk) -> list[tuple[float, int]]:
        present = equations.present(chunk)
        # The function was not asked to work this far from the estimate, and may object.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            function = equations.function(present.data) if present else None
            if present and function:
                values = [
                    function(at.origin + t * step).reshape(len(present.places), -1) for t in places
                ]
                sizes = abs(values[0][:256]).mean(axis=0) + 1e-300
                bend = values[0]
                for sign, value in zip(signs[1:], values[1:], strict=True):
                    value *= sign * signs[0]
                    bend += value
                roughness = np.nan_to_num(np.abs(bend, out=bend) @ (1 / sizes))
                top = np.argpartition(-roughness, min(LEAST_KINKS, len(bend) - 1))[:LEAST_KINKS]
                return list(
                    zip(
                        roughness[top].tolist(),
                        chunk.positions()[present.places[top]].tolist(),
                        strict=True,
                    )
                )
        return []

    found = sorted(at.rows.reduce(task, run, at.lean_width), reverse=True)[:50]
    return at.rows.gather(
        np.union1d(sample.positions(), [row for _, row in found]).astype(np.intp), run
    )


def refuse_jumps(at: LocalEquations, sample: Chunk, reach: float) -> None:
    """Look for jumps on some rows, within `reach` of the origin in each working coordinate."""
    equations = at.equations
    usable = sample.select(np.flatnonzero(sample.totals()))
    if equations.by_differences() is None or not usable.size:
        return
    everything = equations.function(equations.read(usable))
    for direction in mixed_directions(len(at.origin)):
        # The finest grid has 2,048 points in each unit of distance.
        step = 2048 * representable(at.origin, at.coordinates.basis @ direction * reach / 2048)

        def line(t: float, rows: IntArray | None, step: FloatArray = step) -> FloatArray:
            function = (
                everything
                if rows is None
                else equations.function(equations.read(usable.select(rows)))
            )
            return function(at.origin + t * step)

        jumps, kinks = [], []
        # The function was not asked to work this far from the estimate, and may object.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = on_grid(line)
            jumps = find_jumps(line, values, 1, 1)
            kinks = find_jumps(line, values, 2, LEAST_KINKS) if equations.is_objective else []
        if jumps or abs(np.sign(kinks).sum()) == LEAST_KINKS:
            what = "jumps" if jumps else "has kinks, so that its scores jump"
            raise ConvergenceError(
                f"{equations.name} is not smooth near {at.origin.tolist()}: it {what}. Derivatives "
                f"miss that, and the standard errors would be wrong. {QUANTILES}"
            )
