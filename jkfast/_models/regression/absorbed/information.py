"""Hansen's moments for the model with dummies, where the effects do not nest in the units.

A unit's pull is Σ w q d over its rows, where d is the row's whitened regressors, its demeaned minor
dummies and its major dummy. Those three parts are orthogonal, and the last two are sparse.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jkfast._kernels import dense
from jkfast._models.information import Information, PairMoments, Sample
from jkfast._models.regression.absorbed.crossed_downdates import cut_out, projection_of
from jkfast._models.regression.absorbed.effects import MOST_MINOR
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._rows.rows import cuts
from jkfast._solvers.matrices import multiply, sum_runs
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint

MOST_SQUARED = 1500  # units, for which every P_uv is formed


class Pulls(NamedTuple):
    """A row for each unit, times the root of its count. `near` has the slopes and minor levels."""

    counts: FloatArray
    slopes: FloatArray
    near: Any
    major: Any


@dataclass(eq=False, kw_only=True)
class CrossedInformation(Information):
    within: RegressionFit

    def moments(self, contrasts: FloatArray, pairs: IntArray, sample: Sample) -> PairMoments:
        from scipy.linalg import block_diag

        projection = projection_of(self.within)
        if projection.effects.minor > MOST_MINOR:
            raise ValueError(
                f"adjusted() is not available with more than {MOST_MINOR:,} absorbed levels beside "
                "the largest factor's, unless all the factors nest in the clusters."
            )
        metric, found = block_diag(np.eye(len(self.basis)), projection.inverse), []
        # These are made once, before threads ask for them.
        _ = projection.reach, projection.shares, sample.units.are_rows and projection.leverages
        pulls = cache(lambda j: self._pulls(np.ascontiguousarray(contrasts[j]), sample))
        for j, k in pairs.tolist():
            found.append(_moments(pulls(j), pulls(k), contrasts[j], contrasts[k], metric))
            if (pairs[:, 0] == pairs[:, 1]).all():
                pulls.cache_clear()
        # A direction that is thin but not lost has been ignored, and the others need it too.
        return PairMoments(*np.transpose(found) * (1 if np.isfinite(found).all() else np.nan))

    def _pulls(self, contrast: FloatArray, sample: Sample) -> Pulls:
        from scipy import sparse

        projection = projection_of(self.within)
        effects, full = projection.effects, projection.dense_shares

        def task(batch: Batch) -> list[tuple[FloatArray, FloatArray, Any, Any]]:
            counts, runs = sample.counts(batch), batch.runs()
            weighed, z = self._weighed(batch, contrast)
            roots = np.repeat(np.sqrt(counts), np.diff(runs))
            weighed = np.where(roots != 0, weighed * roots, 0)
            codes = effects.codes[batch.chunk.rows]

            loads = projection.loads
            terms = weighed[:, None] * (1 if loads is None else loads[batch.chunk.rows])
            terms = np.broadcast_to(terms, codes.shape)

            def summed(factors: slice, first: int, size: int) -> Any:
                levels = codes[:, factors] - first
                entries = terms[:, factors].flatten(), levels.ravel(), runs * levels.shape[1]
                return sparse.csr_matrix(entries, (batch.size, size))

            leading = effects.factors.leading
            slopes = sum_runs(z * weighed[:, None], batch.bounds)
            major = summed(slice(leading), 0, effects.major)
            minor = summed(slice(leading, None), effects.major, effects.minor)
            if full is None:
                blocks: Any = [slopes, minor - major @ projection.shares]
                near: Any = sparse.hstack(blocks, format="csr")
            else:
                near = np.hstack([slopes, minor.toarray() - major @ full])
            # This also adds up a unit's rows of one level, without a sort.
            return [(counts, slopes, near, major @ sparse.identity(effects.major, format="csr"))]

        parts = sample.units.reduce(task, sample.run, Footprint(2 * self.width + 12, self.width))
        counts, slopes, near, major = zip(*parts, strict=True)
        totals = projection.totals[: effects.major]
        scale = sparse.diags(1 / np.sqrt(np.where(totals > 0, totals, np.inf)))
        return Pulls(
            np.concatenate(counts),
            np.concatenate(slopes),
            sparse.vstack(near, format="csr") if full is None else np.concatenate(near),
            sparse.vstack(major, format="csr") @ scale,
        )

    def _weighed(self, batch: Batch, contrast: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's w q, and its whitened regressors."""
        chunk = batch.removed()
        downdates, rows = cut_out(self.within, chunk, batch.runs())
        if batch.bounds is not None:
            return rows.weight * downdates.influences(contrast), rows.z
        left = 1 - rows.weight * (rows.norm + projection_of(self.within).leverages[chunk.rows])
        hard = np.flatnonzero(left < dense.THRESHOLD)
        left[hard] = np.inf
        q = multiply(rows.z, contrast[None])[:, 0] / left
        if len(hard):
            downdates, _ = cut_out(self.within, chunk.select(hard), np.arange(len(hard) + 1))
            q[hard] = downdates.influences(contrast)
        return rows.weight * q, rows.z


def _moments(
    a: Pulls, b: Pulls, r: FloatArray, s: FloatArray, metric: FloatArray
) -> tuple[float, float]:
    """For the contrasts r and s, whose pulls are a and b."""
    counts, mixed = a.counts, a.slopes @ s
    own = np.sum(mixed**2 + (a.slopes @ r) * (b.slopes @ s))
    if len(counts) <= MOST_SQUARED:
        ab, aa, bb = _each(
            lambda x, y: _full(x.near @ metric @ y.near.T) + _full(x.major @ y.major.T), a, b
        )
        shared = ab * ab.T + aa * bb
        # Of a row's c copies, c (c - 1) pairs are of different units.
        np.fill_diagonal(shared, shared.diagonal() * (1 - 1 / np.maximum(counts, 1)))
        return float(mixed @ np.sqrt(counts)), own + shared.sum()
    ab, aa, bb = _each(lambda x, y: _diagonal(x, y, metric), a, b)
    near = metric @ _full(a.near.T @ b.near + b.near.T @ a.near)
    across = a.major.T @ b.near + b.major.T @ a.near
    shared = np.sum(near * near.T) / 2 + np.sum(metric * _full(across.T @ across))
    shared += _major_part(a, b) - np.sum((ab**2 + aa * bb) / np.maximum(counts, 1))
    return float(mixed @ np.sqrt(counts)), own + shared


def _major_part(a: Pulls, b: Pulls) -> float:
    """From the products of the levels or those of the units, whichever are fewer."""
    if np.sum(a.major.getnnz(axis=1) ** 2.0) < np.sum(a.major.getnnz(axis=0) ** 2.0):
        levels = a.major.T @ b.major
        return float((levels + levels.T).power(2).sum() / 2)
    ab, aa, bb = _each(lambda x, y: x.major @ y.major.T, a, b)
    return float(ab.multiply(ab.T).sum() + aa.multiply(bb).sum())


def _diagonal(a: Pulls, b: Pulls, metric: FloatArray) -> FloatArray:
    near = [
        np.einsum("ua,ua->u", a.near[start:stop] @ metric, _full(b.near[start:stop]))
        for start, stop in cuts(len(a.counts), len(metric))
    ]
    return np.asarray(np.concatenate(near) + np.ravel(a.major.multiply(b.major).sum(axis=1)))


def _each(product: Any, a: Pulls, b: Pulls) -> tuple[Any, Any, Any]:
    both = product(a, b)
    return (both, both, both) if a is b else (both, product(a, a), product(b, b))


def _full(matrix: Any) -> FloatArray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
