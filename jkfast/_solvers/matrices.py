"""Products of matrices in memory, on the calling thread.

Once woken, BLAS's threads spin for a tenth of a second, and take the cores from the next pass.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, sums
from jkfast._types import FloatArray, IntArray, Source


def multiply(tall: FloatArray, matrix: FloatArray) -> FloatArray:
    """tall @ matrix.T."""
    return by_row.multiply(Panel(len(tall), [(tall, None)]), np.ascontiguousarray(matrix))


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    """left @ right, by BLAS only if it is too small to wake threads, or too large to matter."""
    if 48 <= len(right) <= 500:
        return multiply(right.T, left).T
    result: FloatArray = left.dot(right)
    return result


def inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """left.T @ right, for tall matrices."""
    panel = Panel(len(left), [(left, None), (right, None)])
    q = left.shape[1]
    return sums.cross_products(panel, with_y=False)[0][:q, q:]


def column_sums(tall: FloatArray) -> FloatArray:
    """In pairs or by panels, and so with little rounding, whatever the layout."""
    if tall.shape[1] == 1:
        return np.asarray(tall.sum(axis=0, dtype=np.float64))
    panel = Panel(len(tall), [(tall, None)], intercept=True)
    return sums.cross_products(panel, with_y=False)[0][0, 1:]


def congruent(left: FloatArray, middle: FloatArray) -> FloatArray:
    """left @ middle @ left.T."""
    return product(product(left, middle), left.T)


def inverse_cholesky(gram: FloatArray) -> FloatArray | None:
    """The lower triangular T for which T @ gram @ T.T is the identity, if there is one."""
    upper, failed = lapack.dpotrf(gram)
    if failed:
        return None
    inverse: FloatArray = lapack.dtrtri(upper, 0, 0, 1)[0].T
    return inverse


class Scatter(NamedTuple):
    weight: float
    mean: FloatArray
    about_mean: FloatArray


def scatter(tall: FloatArray, weights: FloatArray | None = None) -> Scatter:
    """The rows' total weight, their mean, and their weighted cross products about it."""
    head = np.sort(tall[:15], axis=0)
    shift = np.concatenate([[0], head[len(head) // 2], [0]])
    panel = Panel(len(tall), [(tall, None)], weights=_column(weights), intercept=True, shift=shift)
    products = sums.cross_products(panel, with_y=False)[0]
    total = float(products[0, 0])
    first = products[0, 1:]
    mean = first / (total or 1)
    return Scatter(total, mean + shift[1:-1], products[1:, 1:] - np.outer(mean, first))


def variances(tall: FloatArray, weights: FloatArray | None = None) -> Scatter:
    """As `scatter`, with only the diagonal of the cross products."""
    weights = np.ones(len(tall)) if weights is None else weights
    total = float(weights.sum())
    mean = np.einsum("i,ij->j", weights, tall) / (total or 1)
    gaps = tall - mean
    return Scatter(total, mean, np.einsum("i,ij,ij->j", weights, gaps, gaps))


def sum_runs(values: FloatArray, bounds: IntArray | None) -> FloatArray:
    """The sums over runs of rows, none of them empty. Without bounds, each row is a run."""
    return values if bounds is None else np.add.reduceat(values, bounds[:-1], axis=0)


def _column(values: FloatArray | None) -> Source | None:
    return None if values is None else (values[:, None], None)


def balance(gross: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Row and column scales that free Λ of the units of equations and parameters."""
    rows, columns = np.ones(len(gross)), np.ones(len(gross))
    for _ in range(30):
        scaled = gross * rows[:, None] * columns
        rows /= np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))
        columns /= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
    return rows, columns


def square_root(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """L, for which L Lᵀ is a symmetric matrix's positive part, and a left inverse of L.

    L has a column for each direction that stands above rounding, whatever the matrix's units.
    """
    scale = np.sqrt(abs(matrix.diagonal()))
    inverse = 1 / np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix * inverse[:, None] * inverse)
    kept = values > 1e-14 * len(matrix)
    roots = np.sqrt(values[kept])
    return scale[:, None] * vectors[:, kept] * roots, (vectors[:, kept] / roots).T * inverse
