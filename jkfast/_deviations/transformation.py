"""Carrying deviations through a function of the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.weighing import NARROW
from jkfast._kernels.dense import VANISHED
from jkfast._solvers.matrices import multiply
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray


class Transformation(ABC):
    described = "a function of"  # comes before the model's title, in a table's heading
    calls_user = False

    @abstractmethod
    def deviations(self, deviations: FloatArray) -> FloatArray: ...

    @abstractmethod
    def apply(self, found: Deviations) -> Deviations: ...

    def short_steps(self, directions: FloatArray, count: float) -> FloatArray:
        """Multiples of some directions that are short enough for a derivative."""
        return np.ones(len(directions))

    def narrowed(self, outputs: IntArray) -> "tuple[IntArray, list[Transformation]] | None":
        """The inputs that some outputs rest on, if it knows, and the steps from those to them."""
        return None

    def spread(self, count: float) -> FloatArray:
        """About the standard errors of what is transformed, from `count` units."""
        raise TypeError("this transformation does not know them")

    def derivative(self, direction: FloatArray) -> FloatArray:
        """The change along a small direction, to first order."""
        both = self.deviations(np.array([direction, -direction]))
        change: FloatArray = (both[0] - both[1]) / 2
        return change


class Curved(Transformation):
    """One that is not linear. `typical` is the usual size of each parameter's deviations."""

    typical: FloatArray

    def short_steps(self, directions: FloatArray, count: float) -> FloatArray:
        errors = np.where(self.typical > 0, self.typical * np.sqrt(count), np.inf)
        lengths = (abs(directions) / errors).max(axis=1)
        return 0.01 / np.where(lengths > 0, lengths, 1e100)

    def spread(self, count: float) -> FloatArray:
        return np.asarray(self.typical * np.sqrt(count))


@dataclass(eq=False)
class Pick(Curved):
    """Some of the parameters. As a first step, it lets a table form no others' deviations."""

    described = ""

    places: IntArray
    typical: FloatArray

    def deviations(self, deviations: FloatArray) -> FloatArray:
        return deviations[:, self.places]

    def apply(self, found: Deviations) -> Deviations:
        lost = None if found.lost is None else found.lost[:, self.places]
        return replace(found, values=self.deviations(found.values), lost=lost)


@dataclass(eq=False)
class FirstOrder(Curved):
    """Another transformation's linear part, from short steps to either side."""

    inner: Curved
    count: float

    def __post_init__(self) -> None:
        self.typical = self.inner.typical
        self.described, self.calls_user = self.inner.described, self.inner.calls_user

    def deviations(self, deviations: FloatArray) -> FloatArray:
        return self.apply(Deviations(np.arange(len(deviations)), deviations)).with_nan()

    def apply(self, found: Deviations) -> Deviations:
        lengths = np.minimum(self.short_steps(found.values, self.count), 1)[:, None]
        ahead, behind = (replace(found, values=found.values * k * lengths) for k in (1, -1))
        mapped = self.inner.apply(ahead)
        return replace(
            mapped, values=(mapped.values - self.inner.apply(behind).values) / (2 * lengths)
        )


@dataclass(eq=False)
class Contrast(Curved):
    """Some groups of a table less their baselines, or over them less one.

    `estimate` has a row for each group, and `bases` has each group's baseline, or -1. There is an
    output for each group in `others`. One that is `undefined` counts as zero throughout.
    """

    estimate: FloatArray
    bases: IntArray
    others: IntArray
    relative: bool
    undefined: BoolArray
    typical: FloatArray
    described: str = ""

    def sides(self, values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """From a value for each parameter, those of each output's own group and of its baseline."""
        table = values.reshape(*values.shape[:-1], *self.estimate.shape)
        own, base = (table[..., k, :] for k in (self.others, self.bases[self.others]))
        shape = *values.shape[:-1], len(self.undefined)
        return own.reshape(shape), base.reshape(shape)

    def narrowed(self, outputs: IntArray) -> tuple[IntArray, list[Transformation]]:
        width = self.estimate.shape[1]
        rows, columns = np.divmod(outputs, width)
        used, rows = np.unique(rows, return_inverse=True)
        others = self.others[used]
        groups = np.union1d(others, np.maximum(self.bases[others], 0))
        bases = np.full(len(groups), -1)
        bases[np.searchsorted(groups, others)] = np.searchsorted(groups, self.bases[others])
        inputs = np.add.outer(groups * width, np.arange(width)).ravel()
        small = replace(
            self,
            estimate=self.estimate[groups],
            bases=bases,
            others=np.searchsorted(groups, others),
            undefined=self.undefined.reshape(-1, width)[used].ravel(),
            typical=self.typical[inputs],
        )
        return inputs, [small, Pick(rows * width + columns, np.zeros(len(small.undefined)))]

    @np.errstate(all="ignore")
    def deviations(self, deviations: FloatArray) -> FloatArray:
        own, base = self.sides(deviations)
        a, b = self.sides(self.estimate.ravel())
        changes = (own - a / b * base) / (b + base) if self.relative else own - base
        if self.relative:
            # What is left of a baseline that has fallen to zero is only rounding.
            changes[abs(b + base) <= VANISHED * abs(b)] = np.nan
        changes[:, self.undefined] = 0
        return changes

    def apply(self, found: Deviations) -> Deviations:
        mapped = replace(found, lost=None).checked(self.deviations(found.values))
        if found.lost is None:
            return mapped
        lost = np.logical_or(*self.sides(found.lost))
        lost = lost if mapped.lost is None else lost | mapped.lost
        return replace(mapped, lost=lost, causes=found.causes | mapped.causes)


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
