"""The noise in columns of narrow floats, which a regression must not take for variation."""

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._models.regression.design import Design
from jkfast._rows.chunk import Chunk
from jkfast._rows.precision import fits_float32, uses_every_digit
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, IntArray

# A few operations in float32 leave an error of less than this share of a column's norm.
NARROW_TOLERANCE = 2 * float(np.finfo(np.float32).eps)


def narrow_noise(
    design: Design, whitener: FloatArray, norms: FloatArray, run: Runner
) -> FloatArray | None:
    """A bound on the norm of each column's rounding; None unless that could decide the rank."""
    if design.field is None:
        return None
    field = design.rows.fields[design.field]
    first = int(design.intercept)
    noise = NARROW_TOLERANCE * design.stored_norms(norms)
    # One over a column's norm in the whitener is what the other columns leave of it.
    suspects = np.flatnonzero((noise * np.linalg.norm(whitener, axis=0) > 0.25)[first:])
    columns = [(k, j) for k, array in enumerate(field.arrays) for j in range(array.shape[1])]

    def evidence(chunk: Chunk, which: IntArray) -> FloatArray:
        """For each of some columns: whether it is too fine for float32, and whether it fills it."""
        arrays = chunk.table.fields[str(design.field)].arrays
        present = chunk.counts() != 0
        values = (arrays[k][chunk.rows, j][present] for k, j in (columns[i] for i in which))
        found = [(v.dtype.kind != "f" or not fits_float32(v), uses_every_digit(v)) for v in values]
        return np.array(found, dtype=np.float64).reshape(-1, 2).T

    narrow = np.zeros(len(norms), dtype=bool)
    if field.derived:
        narrow[first + suspects] = np.array(field.derived)[suspects]
    # A few rows clear nearly any column of float64, and spare it the pass.
    if len(suspects) and len(rest := suspects[evidence(design.rows.sample(99), suspects)[0] == 0]):
        fine, filled = design.rows.reduce(lambda c: evidence(c, rest), run, 4 * design.width)
        narrow[first + rest] |= (fine == 0) & (filled > 0)
    for j in np.flatnonzero(narrow).tolist():
        narrow[j] = not _leaves_a_curve(design, whitener, j)
    return noise * narrow if narrow.any() else None


def _leaves_a_curve(design: Design, whitener: FloatArray, j: int) -> bool:
    """Whether what the others leave of a column is a smooth function of it, and so no rounding.

    That is so in a polynomial whose powers were taken in float64.
    """
    sample = design.rows.sample(4099)
    present = sample.counts() != 0
    columns = by_row.columns(design.panel(sample))
    values = sample.matrix(str(design.field))[present, j - design.intercept]
    left = np.einsum("ij,j->i", columns[present], whitener[:, j] @ whitener)
    left = left[np.unique(values, return_index=True)[1]]
    return len(left) > 4 and bool(np.mean(np.diff(left) ** 2) < 0.25 * np.var(left))
