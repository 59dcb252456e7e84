"""Finding jumps in a function, or in its slope, by closing in on them.

Differences cannot be trusted to show a jump: a short step may cross none, and a long one smooths
them over. But a jump keeps its size however closely one looks, and anything continuous fades.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jkfast._types import FloatArray, IntArray

# The function of a distance along some line, for some of the rows or for all.
Line: TypeAlias = Callable[[float, IntArray | None], FloatArray]

GRID = np.linspace(-1, 1, 9)
ZOOMS = 9  # each halves the window


def on_grid(line: Line) -> FloatArray:
    """The values at each point of the grid, for each row and output; NaN outside their domain."""
    values = np.array([line(t, None) for t in GRID])
    values[np.isinf(values)] = np.nan
    return np.asarray(values.reshape(len(GRID), values.shape[1], -1))


def find_jumps(line: Line, values: FloatArray, order: int, most: int) -> list[float]:
    """Up to `most` jumps within a distance of one: of the values, or for order 2 of their slopes.

    Each is from another row, and is signed as it is met going forwards.
    """
    usual = values if order == 1 else np.diff(values, axis=0) / (GRID[1] - GRID[0])
    sizes = np.sqrt(np.mean(_known(usual) ** 2, axis=(0, 1)))
    roughness = abs(_known(np.diff(values, order + 1, axis=0))).max(axis=0)
    roughness /= (GRID[1] - GRID[0]) ** (order - 1)
    roughness /= np.where(sizes > 0, sizes, np.inf)
    worst, jumps, misses = roughness.max(axis=1), list[float](), 0
    for row in np.argsort(-worst, kind="stable")[: most + 3].tolist():
        if worst[row] < 0.01 or misses == 3 or len(jumps) == most:
            break
        output = int(roughness[row].argmax())
        jump = _close_in(line, row, output, order)
        if abs(jump) > 0.01 * sizes[output]:
            jumps.append(jump)
        else:
            misses += 1
    return jumps


def _known(values: FloatArray) -> FloatArray:
    return np.nan_to_num(values) if np.isnan(values.sum()) else values


def _close_in(line: Line, row: int, output: int, order: int) -> float:
    """The jump where the function is roughest; zero if it fades there, or grows as at a pole."""
    center, reach, first = 0.0, 1.0, 0.0
    for _ in range(ZOOMS):
        places, gap = center + reach * GRID, reach * (GRID[1] - GRID[0])
        values = np.array([line(t, np.array([row])).ravel()[output] for t in places])
        rough = abs(np.diff(values, order + 1)) / gap ** (order - 1)
        first = first or float(rough.max())
        if not first / 5 < rough.max() < 5 * first:
            return 0.0
        center, reach = float(places[rough.argmax()] + gap * (order + 1) / 2), reach / 2
    changes = np.diff(values, order) / gap ** (order - 1)
    changes -= np.median(changes)
    # Towards the edge of its domain a logarithm keeps its shape too, but it climbs by degrees.
    *_, third, _, largest = np.sort(abs(changes))
    return float(changes.sum()) if third < 0.1 * largest else 0.0
