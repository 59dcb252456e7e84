"""A statsmodels likelihood by its own scores and Hessian, which serve even at a boundary."""

from typing import Any

import numpy as np

from jkfast._errors import ConvergenceError, named, warn
from jkfast._models.custom.given.one_point import OnePoint
from jkfast._models.custom.given.scores import Scores
from jkfast._models.protocol import No, Request
from jkfast._rows.field import named_field
from jkfast._types import BoolArray, Data, FloatArray

SEPARATION = (
    "The likely cause is separation: some columns predict some responses perfectly. Drop or merge "
    "those columns or levels, and fit again."
)
# In any direction, a likelihood's scores vary about as much as it curves. As a parameter runs away
# its curvature fades, and the variance fades as the square of that.
FADED = 1e-3


class _OwnScores(Scores):
    def __init__(self, *derivatives: Data, at_boundary: BoolArray | None = None) -> None:
        super().__init__(*derivatives)
        self._at_boundary = at_boundary

    def _fit(self, request: Request) -> OnePoint:
        fit = super()._fit(request)
        fit.no_refit = No("They come from statsmodels' own derivatives, which serve for no refit.")
        fit.at_boundary = self._at_boundary
        return fit


@np.errstate(all="ignore")
def own_scores_of(theirs: Any, estimate: FloatArray, names: tuple[str, ...]) -> Scores:
    """Any direction in which the estimate has run away is held fixed, and is marked."""
    scores = np.asarray(theirs.score_obs(estimate), dtype=np.float64)
    hessian = _hessian(theirs, estimate)
    broken = ~np.isfinite(scores).all(axis=0) | ~np.isfinite(hessian).all(axis=0)
    if (broken := broken | (hessian.diagonal() == 0)).any():
        raise _no_solution(names, broken)
    scale = np.sqrt(abs(hessian.diagonal()))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(scale, scale)))
    whitener = vectors / np.sqrt(np.maximum(abs(values), 1e-15)) / scale[:, None]
    whitened = scores @ whitener
    variances, turn = np.linalg.eigh(whitened.T @ whitened)
    faded = variances < FADED
    directions = whitener @ turn
    if not faded.any():
        return _OwnScores(estimate, named_field("scores", scores, names), hessian)

    squares = directions**2
    at_boundary = squares[:, faded].sum(axis=1) > 0.5 * squares.sum(axis=1)
    if at_boundary.all():
        raise _no_solution(names, at_boundary)
    warn(
        f"The fit has run to the edge of its domain in {named(names, at_boundary)}, as with no "
        "excess zeros, or with separation. Those standard errors are NaN, and the others hold them "
        "fixed. Fit the simpler model, or merge the levels concerned."
    )
    # Any combination of the equations has the same root. These are the well-scaled ones.
    combined = named_field("scores", scores @ directions * ~faded, names)
    return _OwnScores(estimate, combined, directions.T @ hessian, at_boundary=at_boundary)


def _no_solution(names: tuple[str, ...], which: Any) -> ConvergenceError:
    return ConvergenceError(
        f"The fit has no finite solution for {named(names, which)}. {SEPARATION}"
    )


def _hessian(theirs: Any, estimate: FloatArray) -> FloatArray:
    """Their Hessian if it is the derivative of their scores, which for some models it is not."""
    own = np.asarray(theirs.hessian(estimate), dtype=np.float64)
    scale = np.sqrt(abs(own.diagonal()))
    if not np.all(np.isfinite(own)) or not scale.all():
        return own

    def slope(j: int, length: float) -> FloatArray:
        step = length * (np.arange(len(estimate)) == j)
        change = theirs.score_obs(estimate + step) - theirs.score_obs(estimate - step)
        return np.asarray(change.sum(axis=0) / (2 * length))

    def column(j: int) -> FloatArray:
        # Where the curvature has faded, a hundredth of a standard error is far too long a step.
        found = slope(j, 0.01 / scale[j])
        for shrink in 16.0 ** np.arange(1, 9):
            if abs(found[j] - own[j, j]) <= 1e-4 * scale[j] ** 2:
                break
            longer = found
            found = slope(j, 0.01 / scale[j] / shrink)
            if abs(found[j] - longer[j]) <= 1e-3 * abs(found[j]) < np.inf:
                break
        return found

    numeric: FloatArray = np.column_stack([column(j) for j in range(len(estimate))])
    return own if (abs(numeric - own) <= 1e-4 * np.outer(scale, scale)).all() else numeric
