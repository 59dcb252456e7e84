"""The full jackknife of any function, by calling it on each sample."""

import contextlib
from dataclasses import replace

import numpy as np

from jkfast._errors import named, warn
from jkfast._methods.base import Method, Pending
from jkfast._methods.block import Block
from jkfast._models.base import Cause
from jkfast._models.statistic import StatisticFit
from jkfast._models.table_fit import whole
from jkfast._types import EPSILON, BoolArray, FloatArray, IntArray
from jkfast._units.units import Batch


class Calls(Method[StatisticFit]):
    name = "full"

    def block(self, batch: Batch) -> tuple[Block, BoolArray]:
        block = Block.of(batch, np.zeros((batch.size, len(self.fit.names))), batch.counts())
        return block, np.ones(batch.size, dtype=bool)

    def resolve(self, pending: Pending) -> Block:
        block, fit, table = pending.block, self.fit, whole(self.fit.rows)
        counts, sweep = table.counts(), fit.sweep() if self.units.by_row else None

        def values(numbers: IntArray) -> list[FloatArray]:
            nonlocal sweep
            found = own.values(numbers) if (own := sweep) else None
            if found is None:
                sweep = None
            return [
                np.array([one(number) for number in numbers[:, None]]) if found is None else found
            ]

        def one(number: IntArray) -> FloatArray:
            (_, rows, taken), boosts = self.units.removals(number)(table), self.units.boosts(number)
            copies = counts.copy()
            copies[rows] -= copies[rows] if taken is None else taken
            return fit.value(copies, boosts(table)[0] if boosts and fit.weighted else None)

        size = max(min(len(block) // 16, 1024), 1)
        groups = np.array_split(block.numbers, -(-len(block) // size))
        with np.errstate(invalid="ignore"):
            deviations = np.concatenate(self.run.fold(values, groups)) - fit.estimate
        lost = ~np.isfinite(deviations)
        if lost.any():
            deviations[lost] = 0
            return replace(
                block, deviations=deviations, lost=lost, causes=frozenset([Cause.UNDEFINED])
            )
        if self.units.noun == "row":
            self._warn_of_quantiles(self.units.positions(block.numbers), deviations, counts)
        return replace(block, deviations=deviations)

    def _warn_of_quantiles(
        self, rows: IntArray, deviations: FloatArray, counts: FloatArray
    ) -> None:
        fit = self.fit
        suspect = [
            self._like_a_quantile(j, rows, column, counts) for j, column in enumerate(deviations.T)
        ]
        if any(suspect):
            warn(
                f"{named(fit.names, suspect)} behaves like a quantile: leaving out one row gives "
                "only a few distinct values, and this standard error is not consistent. Leave out "
                f"more than √n rows at a time, such as delete={round(fit.n_obs**0.75)}."
            )

    def _like_a_quantile(
        self, j: int, rows: IntArray, deviations: FloatArray, counts: FloatArray
    ) -> bool:
        """Whether rows with equal replicates are nevertheless not interchangeable.

        A proportion has few distinct replicates too, but depends only on how many rows have each.
        """
        noise = 1e-9 * np.ptp(deviations) + 64 * EPSILON * abs(self.fit.estimate[j])
        order = np.argsort(deviations)
        classes = np.split(rows[order], np.flatnonzero(np.diff(deviations[order]) > noise) + 1)
        if len(classes) > min(16, (len(rows) + 1) // 2):
            return False
        rng, values = np.random.default_rng(0), []
        for _ in range(8):
            copies = np.zeros(len(counts))
            for members in classes:
                have = np.minimum(counts[members], 1000).astype(np.intp)
                copies[members] = rng.multivariate_hypergeometric(have, have.sum() // 2)
            # The function was not asked to work on half of the rows.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                values.append(self.fit.value(copies)[j])
        return len(values) > 1 and bool(np.ptp(values) > 1e3 * noise)
