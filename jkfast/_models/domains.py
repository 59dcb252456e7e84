"""Which units each entry of a table rests on, and how much.

A table of means is least squares on its groups' dummies. Each Ψᵤ is then diagonal, and holds the
unit's share h of each group's weight; for a ratio, of its denominator. A unit has rows in few of
the groups, so the shares are kept as sparse matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jkfast._models.information import PairMoments, Sample
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import cuts
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand


class Holdings(NamedTuple):
    """Each row's group; and for each domain of that group, if the row is in it and what it adds."""

    group: AnyArray
    present: BoolArray
    amounts: FloatArray


def whole_domain(chunk: Chunk) -> Holdings:
    weights = chunk.totals()[:, None]
    return Holdings(np.zeros(chunk.size, np.intp), weights != 0, weights)


@dataclass(eq=False)
class Domains:
    """`totals` has the amount for each group and each of its domains. Columns may share one."""

    holdings: Callable[[Chunk], Holdings]
    totals: FloatArray
    columns: int

    @property
    def of_parameter(self) -> IntArray:
        domains = np.arange(self.totals.size).reshape(self.totals.shape)
        return np.broadcast_to(domains, (len(domains), self.columns)).ravel()

    def design_df(self, sample: Sample) -> FloatArray:
        """For each parameter, the units in which it has weight, less the number of their strata."""
        from scipy import sparse  # slow to import

        strata = len(sample.units.strata.counts) if sample.units.strata else 1

        def task(batch: Batch, held: Any) -> Any:
            stratum = np.zeros(batch.size, np.intp) if batch.stratum is None else batch.stratum
            entries = sample.counts(batch), (stratum, np.arange(batch.size))
            return sparse.csr_matrix(entries, (strata, batch.size)) @ held.sign()

        counts = self._over_units(sample, lambda rows: rows.present, task)
        return np.ravel(counts.sum(axis=0) - counts.sign().sum(axis=0))[self.of_parameter]

    def own_moments(self, sample: Sample) -> PairMoments:
        """Hansen's moments for each parameter by itself."""

        def task(batch: Batch, held: Any) -> FloatArray:
            pulls, counts = self._pulls(held), sample.counts(batch)
            found = []
            for _ in range(3):
                found.append(counts @ pulls)
                pulls.data *= pulls.data
            return np.array(found)

        total, squares, fourths = self._over_units(sample, lambda rows: rows.amounts, task)
        spread = 2 * (squares + squares**2 - fourths)
        return PairMoments(total[self.of_parameter], spread[self.of_parameter])

    def moments(self, contrasts: FloatArray, pairs: IntArray, sample: Sample) -> PairMoments:
        """As `Information.moments`.

        With π = h / (1 - h), and c the product of two contrasts summed within each domain,
        P_uu is c · πᵤ and P_uv is -c · (πᵤ πᵥ). Both moments are then forms in c.
        """
        from scipy import sparse

        wanted = np.flatnonzero(contrasts.any(axis=0))
        used, places = np.unique(self.of_parameter[wanted], return_inverse=True)
        pooling = sparse.csr_matrix((np.ones(len(wanted)), (np.arange(len(wanted)), places)))

        def task(batch: Batch, held: Any) -> tuple[FloatArray, Any, Any]:
            pulls, counts = self._pulls(held)[:, used], sample.counts(batch)
            squares, weigh = pulls.power(2), sparse.diags(counts)
            return counts @ pulls, pulls.T @ weigh @ pulls, squares.T @ weigh @ squares

        total, squares, fourths = self._over_units(sample, lambda rows: rows.amounts, task)
        form, own, found = squares + squares.power(2) - fourths, contrasts[:, wanted], []
        for start, stop in cuts(len(pairs), 4 * len(wanted)):
            left, right = own[pairs[start:stop].T]
            mixed, first, second = (c @ pooling for c in (left * right, left**2, right**2))
            spread = (mixed @ form * mixed + first @ form * second).sum(axis=1)
            found.append((mixed @ total, spread))
        return PairMoments(*map(np.concatenate, zip(*found, strict=True)))

    def _pulls(self, held: Any) -> Any:
        """h / (1 - h). It is NaN where a unit holds all but a trace, which would cancel."""
        shares = held.data / self.totals.take(held.indices)
        left = 1 - shares
        left[abs(left) < 1e-6] = np.nan
        return type(held)((shares / left, held.indices, held.indptr), held.shape)

    def _over_units(
        self,
        sample: Sample,
        pick: Callable[[Holdings], AnyArray],
        task: Callable[[Batch, Any], Any],
    ) -> Any:
        """Add up a task over each batch, and a matrix of what its units hold of each domain."""
        from scipy import sparse

        size, each = self.totals.size, self.totals.shape[1]

        def held(chunk: Chunk, bounds: IntArray | None) -> Any:
            rows = self.holdings(chunk)
            runs = np.arange(chunk.size + 1) if bounds is None else bounds
            values = np.where(rows.present, pick(rows), 0.0).ravel()
            domains = rows.group.copy()  # SciPy sorts them in place.
            if each > 1:
                domains = np.add.outer(domains.astype(np.intp) * each, np.arange(each)).ravel()
            matrix = sparse.csr_matrix((values, domains, runs * each), (len(runs) - 1, size))
            if bounds is not None:
                matrix.sum_duplicates()
            return matrix

        width = sample.units.rows.width + 8 * each
        merged = sample.units.sums(
            Summand(lambda *run: held(*run).toarray(), size, width), sample.run
        )

        def own(batch: Batch) -> Any:
            if batch.scattered:
                return task(batch, sparse.csr_matrix(merged(batch)))
            return task(batch, held(batch.removed(), batch.bounds))

        return sample.units.reduce(own, sample.run, Footprint(width, 8))
