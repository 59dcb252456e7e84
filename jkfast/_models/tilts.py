"""Tilting the units' weights along their influence, to find an estimate's second derivative."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.transformation import Transformation
from jkfast._rows.runner import Runner
from jkfast._types import EPSILON, FloatArray
from jkfast._units.batch import Batch
from jkfast._units.units import Units


@dataclass(eq=False, kw_only=True)
class Tilts:
    """One tilt for each output: its U / s. Tilting by ε then moves that output by ε s.

    `over_units(task, extra)` adds up a task over each batch and its deviations. The tilts are
    `scale` times the deviations less their `mean`. `error` has the standard errors.
    """

    units: Units
    run: Runner
    over_units: Callable[[Callable[[Batch, Deviations], Any], int], Any]
    transformations: tuple[Transformation, ...]
    mean: FloatArray
    scale: FloatArray
    n: float
    error: FloatArray
    estimate: FloatArray

    def total(
        self, sums: Callable[[Batch, FloatArray, FloatArray], Any], extra: int
    ) -> tuple[FloatArray, Any]:
        """γ, and the total of `sums(batch, tilts, counts × tilts)`, which have a row an output."""

        def task(batch: Batch, found: Deviations) -> tuple[FloatArray, Any]:
            tilts = np.subtract(found.values.T, self.mean[:, None], order="C")
            tilts *= self.scale[:, None]
            if len(found) < batch.size:
                present, tilts = tilts, np.zeros((len(tilts), batch.size))
                tilts[:, np.isin(batch.numbers(), found.numbers)] = present
            counts = batch.counts()
            counted = tilts if counts is None else tilts * counts
            return np.einsum("ju,ju,ju->j", counted, tilts, tilts), sums(batch, tilts, counted)

        cubes, total = self.over_units(task, extra)
        return cubes / self.n, total

    def mapped(self, deviations: FloatArray) -> FloatArray:
        for transformation in self.transformations:
            deviations = transformation.deviations(deviations)
        return deviations

    def steps(self, least: float) -> FloatArray:
        """The ε that moves each output by `least` standard errors, or by more if rounding asks."""
        rounding = np.sqrt(1e4 * EPSILON * abs(self.estimate) * np.sqrt(self.n) / self.error)
        steps: FloatArray = np.clip(rounding, least, max(least, 0.5)) / np.sqrt(self.n)
        return steps

    def second_difference(
        self, ahead: FloatArray, behind: FloatArray, steps: FloatArray
    ) -> FloatArray:
        """From the parameters' deviations at ±ε along each output's tilt."""
        return (self.mapped(ahead) + self.mapped(behind)).diagonal() / steps**2
