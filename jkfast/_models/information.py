"""How a fit's information is spread over the units: partial leverage, and Hansen's moments.

If Var ψᵤ is proportional to Ψᵤ, the deviations along contrasts j and k of units u and v have the
covariance P_uv[j, k]. That is rⱼ · bₖ for u = v, and otherwise -bⱼ(u) · bₖ(v), where b is a unit's
pull: see `_kernels/regression/adjustment.pyx`. A penalty Q, which has no variance, takes a further
bⱼ(u)ᵀQbₖ(v) from each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkfast._kernels.regression import adjustment, by_row, sums
from jkfast._kernels.terms import Terms
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import inner, multiply, square_root
from jkfast._types import EPSILON, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand, Sums
from jkfast._units.units import Units

HEAVY = 0.5  # at most 2p units can hold more than this of some direction
MOST_PRODUCTS = 2**21  # numbers in one pass's accumulator


class Sample(NamedTuple):
    """The units of a jackknife, the numbers of those that failed, and whether they were dropped."""

    units: Units
    run: Runner
    failed: IntArray
    drop: bool

    def counts(self, batch: Batch) -> FloatArray:
        counts = batch.counts()
        counts = np.ones(batch.size) if counts is None else counts
        if self.drop and len(self.failed):
            return counts * np.isin(batch.numbers(), self.failed, invert=True)
        return counts


class PairMoments(NamedTuple):
    """For each pair (j, k): Σ P_uu[j, k], and ΣΣ P_uv[j, k] P_uv[k, j] + P_uv[j, j] P_uv[k, k]."""

    total: FloatArray
    spread: FloatArray


class Heavy(NamedTuple):
    """A unit's pulls, but for the `thin` directions, of which the other units hold next to none."""

    number: int
    copies: float
    pulls: FloatArray
    thin: FloatArray


@dataclass(eq=False)
class Information:
    """`terms` gives a chunk's Ψᵢ in working coordinates, and `basis` has each parameter's contrast.

    `alike` says that every parameter has the same one, as the means of several columns do.
    `root` is a root of the penalty, if there is one.
    """

    terms: Callable[[Chunk], Terms]
    basis: FloatArray
    width: int
    alike: bool = False
    root: FloatArray | None = None

    def shares(self, contrasts: FloatArray, units: Units, run: Runner) -> Sums:
        """Each unit's partial leverage on contrasts of length one."""

        def of_runs(chunk: Chunk, bounds: IntArray | None) -> FloatArray:
            return adjustment.shares(self.terms(chunk), bounds, contrasts)

        return units.sums(Summand(of_runs, len(contrasts), self.width), run)

    def moments(self, contrasts: FloatArray, pairs: IntArray, sample: Sample) -> PairMoments:
        """NaN for a pair whose digits cancel. Many pairs take several passes, to bound memory."""
        p = contrasts.shape[1]
        size = max(MOST_PRODUCTS // (p * min(p, sample.units.size)), 1)
        found = []
        for start in range(0, len(pairs), size):
            used, local = np.unique(pairs[start : start + size], return_inverse=True)
            found.append(self._moments(contrasts[used], local.reshape(-1, 2), sample))
        return PairMoments(*map(np.concatenate, zip(*found, strict=True)))

    def _moments(self, contrasts: FloatArray, pairs: IntArray, sample: Sample) -> PairMoments:
        units = sample.units
        p = contrasts.shape[1]
        hessians = units.sums(Summand(self._hessians, p * p, self.width), sample.run)
        # With fewer units than parameters, their pulls take less room than the products.
        limit, summed = (0.0, pairs[:0]) if units.size <= p else (HEAVY, pairs)

        def task(batch: Batch) -> tuple[FloatArray, FloatArray, FloatArray, list[Heavy]]:
            counts = sample.counts(batch)
            flat = None
            if batch.bounds is None:
                terms = self.terms(batch.removed())
                found = adjustment.row_sums(terms, counts, contrasts, summed, limit, self.root)
            else:
                flat = hessians(batch)
                found = adjustment.unit_sums(flat, counts, contrasts, summed, limit, self.root)
            heavy = [
                self._heavy(batch.part(u, u + 1), counts[u], flat, u, contrasts)
                for u in np.flatnonzero(found.heavy & (counts != 0)).tolist()
            ]
            return found.total, found.own, found.products, heavy

        footprint = Footprint(self.width, 0 if units.are_rows else p * p)
        total, own, products, heavy = units.reduce(task, sample.run, footprint)
        root = np.empty((0, p)) if self.root is None else self.root
        stretch = np.linalg.cholesky(np.eye(p) + root.T @ root)
        symmetric = products + products.transpose(0, 2, 1)
        symmetric = stretch.T @ symmetric @ stretch if len(root) else symmetric
        spread = own + np.einsum("eab,eab->e", symmetric, symmetric) / 2
        if not heavy:
            return PairMoments(total, spread)
        pulls = self._completed(heavy, contrasts, sample)
        copies = np.array([unit.copies for unit in heavy])
        among = _among(pulls, copies, contrasts, pairs, root)
        # Where only a weak penalty is left of some direction, the pulls' products all but cancel.
        cancelled = EPSILON * np.einsum("jua,jua,u->j", pulls, pulls, copies)[pairs].max(axis=1)
        if len(root) and not len(summed):
            among.spread[cancelled**2 > 1e-6 * among.spread] = np.nan
        if not len(summed):
            return among
        left, right = (pulls @ stretch)[pairs.T]
        spread += among.spread + 2 * np.einsum("eua,eua,u->e", left @ symmetric, right, copies)
        lengths = np.linalg.norm(left, axis=2) * np.linalg.norm(right, axis=2) @ copies
        rounding = EPSILON * lengths * np.linalg.norm(symmetric, axis=(1, 2))
        if len(root):
            rounding += cancelled * np.sqrt(abs(spread))
        return PairMoments(total + among.total, np.where(rounding > 1e-5 * spread, np.nan, spread))

    def _hessians(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        assert bounds is not None
        terms = self.terms(chunk)
        return np.ascontiguousarray(sums.group_sums(terms, bounds, True)[:, terms.p :])

    def _heavy(
        self, unit: Batch, copies: float, flat: FloatArray | None, place: int, contrasts: FloatArray
    ) -> Heavy:
        p = contrasts.shape[1]
        if flat is None or (not unit.scattered and unit.chunk.size < p):
            rows = by_row.row_terms(self.terms(unit.removed()), with_z=True)
            span, z = np.linalg.qr(rows.z.T)
            values, vectors = np.linalg.eigh((z * rows.second) @ z.T)
            vectors = span @ vectors
        else:
            values, vectors = np.linalg.eigh(flat[place].reshape(p, p))
        thin = abs(1 - values) < 1e-4
        gains = values / np.where(thin, np.inf, 1 - values)
        pulls = (contrasts @ vectors * gains) @ vectors.T
        return Heavy(int(unit.numbers()[0]), copies, pulls, vectors[:, thin].T)

    def _completed(self, heavy: list[Heavy], contrasts: FloatArray, sample: Sample) -> FloatArray:
        """The pulls, by contrast and unit. What is left in thin directions is summed anew."""
        pulls = np.stack([unit.pulls for unit in heavy], axis=1)
        thin = [u for u, unit in enumerate(heavy) if len(unit.thin)]
        if not thin:
            return pulls
        directions = [heavy[u].thin for u in thin]
        factors = sample.units.factors(np.array([heavy[u].number for u in thin]))
        remains = sample.units.rows.reduce(
            lambda chunk: self._remains(directions, chunk, factors(chunk)),
            sample.run,
            2 * self.width + len(thin) + sum(map(len, directions)),
        )
        for u, own, left in zip(thin, directions, remains, strict=True):
            held = np.empty((0, len(own))) if self.root is None else self.root @ own.T
            values, vectors = np.linalg.eigh(left + held.T @ held)
            # A direction that the sample loses gets the pseudo-inverse's zero.
            kept = abs(values) > (1e-16 if heavy[u].number in sample.failed else 0)
            real = vectors[:, kept].T @ own
            pulls[:, u] += (contrasts @ real.T * (1 / values[kept] - 1)) @ real
        return pulls

    def _remains(
        self, directions: list[FloatArray], chunk: Chunk, factors: FloatArray
    ) -> tuple[FloatArray, ...]:
        rows = by_row.row_terms(self.terms(chunk), with_z=True)
        along = multiply(rows.z, np.concatenate(directions))
        parts = np.split(along, np.cumsum([len(own) for own in directions[:-1]]), axis=1)
        return tuple(
            inner(part * (rows.second * factor)[:, None], part)
            for part, factor in zip(parts, factors, strict=True)
        )


@dataclass(eq=False, kw_only=True)
class PenalisedInformation(Information):
    """Its contrasts are in coordinates where the score's variance ΣΨ is the identity, and not Λ.

    So a contrast of length one still has a variance of one. `back` leads to working coordinates.
    """

    back: FloatArray

    @classmethod
    def of(cls, plain: Information, root: FloatArray, curved: FloatArray) -> "PenalisedInformation":
        """`curved` is ΣΨ. It and `root` are in working coordinates."""
        turn, back = square_root(curved)
        root = np.ascontiguousarray(root)
        return cls(plain.terms, plain.basis @ turn, plain.width, root=root, back=back)

    def shares(self, contrasts: FloatArray, units: Units, run: Runner) -> Sums:
        return super().shares(contrasts @ self.back, units, run)

    def moments(self, contrasts: FloatArray, pairs: IntArray, sample: Sample) -> PairMoments:
        return super().moments(contrasts @ self.back, pairs, sample)


def _among(
    pulls: FloatArray, copies: FloatArray, contrasts: FloatArray, pairs: IntArray, root: FloatArray
) -> PairMoments:
    """The moments of some units by themselves, from every P_uv."""
    others = np.outer(copies, copies) - np.diag(copies)
    held = pulls @ root.T
    stretched = np.concatenate([pulls, held], axis=2)

    def alone(j: int, k: int) -> FloatArray:
        return np.asarray(pulls[j] @ contrasts[k] - np.sum(held[j] * held[k], axis=1))

    def between(j: int, k: int) -> FloatArray:
        return np.asarray(stretched[j] @ stretched[k].T)

    found = []
    for j, k in pairs.tolist():
        mixed = alone(j, k)
        crossed = between(j, k)
        own = mixed**2 + alone(j, j) * alone(k, k)
        shared = crossed * crossed.T + between(j, j) * between(k, k)
        found.append((mixed @ copies, own @ copies + np.sum(others * shared)))
    return PairMoments(*np.transpose(found))
