"""Scores with a Jacobian for each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jkfast._models.custom.derivatives import Coordinates, Dense
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.given.one_point import OnePoint
from jkfast._models.custom.solver import EquationSolver
from jkfast._models.custom.user_fit import UserFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.differences import Function, Stencil
from jkfast._types import FloatArray


class _Given(Equations):
    shape = "root"
    name = "scores"

    def read(self, chunk: Chunk) -> tuple[FloatArray, FloatArray]:
        scores = chunk.matrix("scores")
        m, p = scores.shape
        return scores, chunk.matrix("jacobian").reshape(m, p, p)

    def by_differences(self) -> None:
        return None

    def function(self, data: Any) -> Function:
        return lambda theta: data[0]

    def terms(self, data: Any, theta: FloatArray, stencil: Stencil, hessian: bool) -> Dense:
        scores, jacobian = data
        along = (jacobian @ stencil.steps).transpose(2, 0, 1) if hessian else None
        return Dense(None, scores, along)

    def axes(self, rows: Rows, theta: FloatArray, run: Runner) -> Coordinates:
        identity = np.eye(len(theta))
        return Coordinates(
            basis=identity, per_unit=identity, left=identity, stencil=Stencil(identity)
        )

    def refitted(self, rows: Rows, theta: FloatArray, old: Coordinates, run: Runner) -> Coordinates:
        return replace(old, per_unit=np.eye(len(theta)), stencil=Stencil(old.basis))


@dataclass(eq=False, kw_only=True)
class ByRowFit(OnePoint, UserFit):
    pass


def expand_by_row(
    rows: Rows, names: tuple[str, ...], estimate: FloatArray, run: Runner
) -> OnePoint:
    return ByRowFit(**vars(EquationSolver("Scores", rows, _Given(), names, run).expand(estimate)))
