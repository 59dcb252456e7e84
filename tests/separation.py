"""Separation by a linear program, and the fit that is left once the separated rows are gone."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special


def dummies(*factors):
    return np.hstack([f[:, None] == np.unique(f) for f in map(np.asarray, factors)]) * 1.0


def separated_rows(X, y, is_binary):
    """The rows that some direction fits ever better, while it fits no row worse."""
    signs = np.where(y == 0, -1, (y == 1) * is_binary)
    edge, (m, p) = np.flatnonzero(signs), (np.count_nonzero(signs), X.shape[1])
    found = np.zeros(len(y), dtype=bool)
    if m:
        inner = X[signs == 0]
        solution = optimize.linprog(
            np.r_[np.zeros(p), -np.ones(m)],
            sparse.hstack([sparse.csr_matrix(-signs[edge, None] * X[edge]), sparse.identity(m)]),
            np.zeros(m),
            np.hstack([inner, np.zeros((len(inner), m))]),
            np.zeros(len(inner)),
            [(None, None)] * p + [(0, 1)] * m,
        )
        found[edge] = solution.x[p:] > 0.5
    return found


def span(X):
    """Coefficients that give orthonormal columns, and the coefficients that X determines."""
    norms = np.linalg.norm(X, axis=0)
    norms[norms == 0] = 1
    _, values, right = np.linalg.svd(X / norms, full_matrices=False)
    kept = values > 1e-9 * values.max(initial=0)
    return right[kept].T / values[kept] / norms[:, None], (right[kept] ** 2).sum(axis=0) > 1 - 1e-9


def least_squares(X, y, weights):
    """With NaN for each coefficient that the rows with weight do not determine."""
    root = np.sqrt(weights)
    basis, known = span(X * root[:, None])
    return np.where(known, basis @ ((X * root[:, None] @ basis).T @ (y * root)), np.nan)


class Found(NamedTuple):
    """`curvature` is the least in any direction, for columns that are orthonormal."""

    estimate: np.ndarray
    curvature: float
    means: np.ndarray


def likelihood(X, y, weights, is_binary):
    """A logit or Poisson fit, with NaN for each coefficient that has no finite estimate."""
    rest, means = weights > 0, np.array(y, dtype=float)
    rest[rest] = ~separated_rows(X[rest], y[rest], is_binary)
    X, y, weights = X[rest], y[rest], weights[rest]
    if not X.any():
        return Found(np.full(X.shape[1], np.nan), 1.0, means)
    basis, known = span(X)
    Z = X @ basis

    def loss(b):
        with np.errstate(over="ignore"):
            return weights @ (
                (np.logaddexp(0, Z @ b) if is_binary else np.exp(Z @ b)) - y * (Z @ b)
            )

    b = np.zeros(Z.shape[1]) if is_binary else Z.T @ np.log((y + y.mean()) / 2 + 1e-3)
    for _ in range(300):
        mean = special.expit(Z @ b) if is_binary else np.exp(Z @ b)
        hessian = Z.T * (weights * mean * (special.expit(-Z @ b) if is_binary else 1)) @ Z
        step = np.linalg.lstsq(hessian, Z.T @ (weights * (y - mean)), rcond=1e-15)[0]
        step /= max((abs(Z @ step) / (5 + abs(Z @ b))).max(), 1)
        while abs(step).max() > 1e-4 and not loss(b + step) <= loss(b):
            step /= 2
        b += step
        if abs(step).max() < 1e-10:
            break
    means[rest], least = mean, np.linalg.eigvalsh(hessian)[0] / weights.mean()
    return Found(np.where(known, basis @ b, np.nan), least, means)
