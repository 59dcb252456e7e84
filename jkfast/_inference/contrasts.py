"""A result's parameters as contrasts in working coordinates, and the units' shares in them."""

import numpy as np

from jkfast._methods.replicates import Replicates
from jkfast._models.information import Information
from jkfast._rows.columns import MOST_COLUMNS
from jkfast._rows.rows import cuts
from jkfast._types import FloatArray


def gradients(replicates: Replicates, basis: FloatArray, count: int) -> FloatArray:
    """A row for each parameter; after `transform`, for each of f's values.

    `basis` has each parameter's contrast, or is the diagonal of that matrix.
    """
    transformations = replicates.transformations
    size = basis.shape[-1]
    if not transformations:
        return basis

    def slopes(directions: FloatArray, lengths: FloatArray) -> FloatArray:
        moves = np.concatenate([directions * lengths, -directions * lengths])
        for transformation in transformations:
            moves = transformation.deviations(moves)
        return np.asarray(np.subtract(*np.split(moves, 2)) / (2 * lengths))

    if size * len(slopes(np.zeros((1, len(basis))), np.ones((1, 1)))[0]) > MOST_COLUMNS**2:
        raise ValueError(
            f"The gradients of so many values in {size:,} parameters would not fit in memory. Pick "
            "some of the values first, as with transform(lambda m: m[:100])."
        )
    parts = []
    for start, stop in cuts(size, len(basis)):
        some = basis.T[start:stop] if basis.ndim == 2 else np.eye(stop - start, size, start) * basis
        # Richardson's extrapolation takes out the error of a central difference.
        lengths = transformations[0].short_steps(some, count)[:, None]
        parts.append((4 * slopes(some, lengths) - slopes(some, 2 * lengths)) / 3)
    return np.concatenate(parts).T


def directions(
    replicates: Replicates, information: Information, count: int, size: int
) -> FloatArray:
    """A contrast of length one for each of a result's `size` parameters."""
    if information.alike:
        return np.ones((size, 1))
    return of_length_one(gradients(replicates, information.basis, count))


def of_length_one(contrasts: FloatArray) -> FloatArray:
    """A contrast that is zero, or not finite, comes out as NaN."""
    with np.errstate(all="ignore"):
        scaled = contrasts / abs(contrasts).max(axis=1, keepdims=True)
        return np.ascontiguousarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
