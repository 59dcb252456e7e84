"""Carrying deviations through a function of the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.weighing import NARROW
from jkfast._solvers.matrices import multiply
from jkfast._types import FloatArray


class Transformation(ABC):
    @abstractmethod
    def deviations(self, deviations: FloatArray) -> FloatArray: ...

    @abstractmethod
    def apply(self, found: Deviations) -> Deviations: ...

    def short_steps(self, directions: FloatArray, count: float) -> FloatArray:
        """Multiples of some directions that are short enough for a derivative."""
        return np.ones(len(directions))

    def spread(self, count: float) -> FloatArray:
        """About the standard errors of what is transformed, from `count` units."""
        raise TypeError("this transformation does not know them")

    def derivative(self, direction: FloatArray) -> FloatArray:
        """The change along a small direction, to first order."""
        both = self.deviations(np.array([direction, -direction]))
        change: FloatArray = (both[0] - both[1]) / 2
        return change


@dataclass(eq=False)
class ChangeOfBasis(Transformation):
    """Multiplies by a matrix. Lost entries are treated as the finite numbers that they hold."""

    matrix: FloatArray

    def deviations(self, deviations: FloatArray) -> FloatArray:
        if self.matrix.shape[1] > 4 * NARROW:
            return np.asarray(np.einsum("uj,kj->uk", deviations, self.matrix))
        return multiply(deviations, self.matrix)

    def apply(self, found: Deviations) -> Deviations:
        return replace(found, values=self.deviations(found.values), lost=None)
