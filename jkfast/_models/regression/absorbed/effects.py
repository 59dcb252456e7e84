"""The layout of the absorbed levels over the rows, and how it meets the units."""

import numpy as np

from jkfast._kernels.absorbed.effects import center
from jkfast._kernels.units import grouping
from jkfast._models.regression.absorbed.factors import FIELD, SLOPES, Absorbed
from jkfast._rows.chunk import Chunk
from jkfast._rows.labels.encoding import group
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units

# The most levels, outside the largest factor, whose cross products are held as one dense matrix.
MOST_MINOR = 10_000


class Effects:
    """The largest factor's levels are the major ones, and all others are minor."""

    def __init__(self, factors: Absorbed, table: Chunk) -> None:
        self.factors, self.codes = factors, table.table.fields[FIELD].arrays[0]
        self.major, self.minor = factors.leading * factors.sizes[0], factors.minor
        self.table = table
        self.order, self.bounds = group(self.codes[:, 0])

    def loads(self, weights: FloatArray | None) -> FloatArray | None:
        """What multiplies each of a row's dummies; None if there are no slopes."""
        if not self.factors.sloped:
            return None
        loads = np.ones(self.codes.shape)
        for place, values in zip(self.factors.sloped, self.table.matrix(SLOPES).T, strict=True):
            own = loads[:, place]
            center(self.codes[:, place], values, weights, self.major + self.minor, own)
            own /= max(own.max(), -own.min()) or 1
        return loads

    def nested(self, units: Units) -> list[bool]:
        """For each factor, whether each of its levels lies within one unit."""
        if units.are_rows or not units.partition:
            return [False] * len(self.factors.sizes)
        owner, nested = np.full(self.major + self.minor, -1), [True] * len(self.factors.sizes)

        def task(batch: Batch) -> int:
            rows, first = batch.chunk.rows, int(batch.ids[0])
            for k, codes in enumerate(self.codes.T):
                levels, index = (codes[rows], None) if isinstance(rows, slice) else (codes, rows)
                nested[k] = nested[k] and grouping.claim_levels(
                    levels, index, batch.runs(), first, owner
                )
            return 0

        units.reduce(task, Runner(1, False), Footprint(1, 1))
        return nested

    def check_size(self, units: Units) -> None:
        names, sizes, nested = self.factors.names, self.factors.sizes, self.nested(units)
        rest = [k for k in range(self.factors.leading, len(sizes)) if not nested[k]]
        if (count := sum(sizes[k] for k in rest)) > MOST_MINOR:
            raise ValueError(
                f"absorb: {' and '.join(names[k] for k in rest)} would add {count:,} levels, and "
                f"the limit is {MOST_MINOR:,} beside the largest factor and those nested in the "
                "clusters. Pass method='linear', which takes any number. Or pass clusters that "
                "hold each of their levels whole, at a refit for each; merge levels; or drop a "
                "factor."
            )
