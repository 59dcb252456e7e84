"""Least squares on the absorbed dummies alone, under given weights."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import lapack

from jkfast._errors import ConvergenceError
from jkfast._kernels.absorbed.effects import Crossing
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression.sums import cross_products
from jkfast._models.regression.absorbed.effects import MOST_MINOR, Effects
from jkfast._solvers.matrices import inner, multiply, product
from jkfast._types import FloatArray

# Up to this many minor levels a direct solve is quick. Beyond it, iterating is tried first.
DIRECT = 1500
QUICK = 300  # the same, where the inverse would serve for nothing else
MOST_TURNS = 2000


class Projection:
    """Major effects are means. The minor ones solve S γ = b, in the demeaned minor dummies.

    S is singular as a rule, since levels are redundant, and any solution serves.
    """

    def __init__(self, effects: Effects, weights: FloatArray | None, once: bool = False) -> None:
        """`once` says that it will most likely solve once, and have no other use for S⁻¹."""
        self.effects, self.weights, self.once = effects, weights, once

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("effects", "weights", "once")}

    @cached_property
    def crossing(self) -> Crossing:
        own = self.effects
        return Crossing(
            own.codes,
            own.order,
            own.bounds,
            self.weights,
            own.minor,
            own.factors.leading,
            self.loads,
        )

    @cached_property
    def loads(self) -> FloatArray | None:
        return self.effects.loads(self.weights)

    @cached_property
    def totals(self) -> FloatArray:
        """Each level's weight."""
        totals = self.crossing.weights_of_levels()
        if self.is_signed:
            own = self.effects
            sizes = Projection(own, abs(np.asarray(self.weights, np.float64))).totals
            if (totals < 1e-3 * sizes).any():
                raise _too_negative()
        return totals

    @cached_property
    def is_signed(self) -> bool:
        """Whether some weights are negative, as replicate weights can be."""
        return self.weights is not None and bool(self.weights.min() < 0)

    @cached_property
    def shares(self) -> Any:
        from scipy import sparse  # slow to import

        data, indices, starts = self.crossing.table()
        narrow = starts.astype(np.intc) if starts[-1] < 2**31 else starts
        return sparse.csr_matrix((data, indices, narrow), (self.effects.major, self.effects.minor))

    @cached_property
    def dense_shares(self) -> FloatArray | None:
        """The same table in full if it is mostly filled, as firms by years is. That is faster."""
        major, minor = self.shares.shape
        return (
            self.shares.toarray() if minor <= 200 and major * minor <= 2 * self.shares.nnz else None
        )

    @cached_property
    def inverse(self) -> FloatArray:
        """A generalised inverse of S."""
        major, minor = self.effects.major, self.effects.minor
        if not minor:
            return np.zeros((0, 0))
        matrix = self.crossing.minor_products(self.dense_shares is None)
        if self.dense_shares is not None:
            weights = self.totals[:major, None], None
            panel = Panel(major, [(self.dense_shares, None)], weights=weights)
            matrix -= cross_products(panel, with_y=False)[0]
        scale = _reciprocal(np.sqrt(self.totals[major:]))
        matrix *= scale
        matrix *= scale[:, None]
        if self.is_signed and np.linalg.eigvalsh(matrix)[0] < -1e-10:
            raise _too_negative()
        # A level is redundant if the others leave of it no more than rounding would.
        upper, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=1e-10, overwrite_a=True)
        rank *= upper[0, 0] > 1e-5
        inverse, kept = np.zeros((minor, minor)), pivots[:rank] - 1
        if rank:
            part = np.triu(lapack.dpotri(upper[:rank, :rank])[0])
            del matrix, upper
            part += np.triu(part, 1).T
            part *= scale[kept]
            part *= scale[kept, None]
            inverse[np.ix_(kept, kept)] = part
        return inverse

    @cached_property
    def reach(self) -> float:
        """At least the largest eigenvalue of that inverse."""
        return math.sqrt(np.einsum("ab,ab->", self.inverse, self.inverse))

    @cached_property
    def leverages(self) -> FloatArray:
        """Each row's leverage from the dummies, for a weight of one."""
        if self.effects.minor > MOST_MINOR:
            raise ValueError(
                f"Leverage is not available with more than {MOST_MINOR:,} absorbed levels beside "
                "the largest factor's. To see each unit's influence, use pseudovalues()."
            )
        means = _reciprocal(self.totals)[self.effects.codes[:, 0]]
        if self.effects.factors.leading == 2 and self.loads is not None:
            means += _reciprocal(self.totals)[self.effects.codes[:, 1]] * self.loads[:, 1] ** 2
        return means + self.crossing.minor_leverages(self.inverse)

    def solve(self, sums: FloatArray, norms: FloatArray) -> FloatArray:
        """The effects for some columns, from their sums by level. `norms` has their sizes."""
        major, minor = self.effects.major, self.effects.minor
        effects = sums * _reciprocal(self.totals)[:, None]
        if minor:
            dense = self.dense_shares
            right = sums[major:] - (
                self.shares.T @ sums[:major] if dense is None else inner(dense, sums[:major])
            )
            found = None if self.is_direct else self._iterated(right, norms)
            if found is None and minor > MOST_MINOR:
                raise ConvergenceError(
                    f"The effects of {' and '.join(self.effects.factors.names)} did not converge "
                    f"in {MOST_TURNS:,} rounds, because few rows link their levels. Merge levels, "
                    "drop a factor, or fit the best-connected part of the panel."
                )
            effects[major:] = product(self.inverse, right) if found is None else found
            solved = effects[major:]
            effects[:major] -= self.shares @ solved if dense is None else multiply(dense, solved.T)
        return effects

    @property
    def is_large(self) -> bool:
        """Whether inverting S takes longer than a few passes over the rows."""
        return self.effects.minor > QUICK

    @property
    def is_direct(self) -> bool:
        return self.effects.minor <= (QUICK if self.once else DIRECT) or "inverse" in vars(self)

    @property
    def is_sharp(self) -> bool:
        """Whether S is so well conditioned that the effects have lost at most three digits."""
        minor = self.totals[self.effects.major :]
        return (
            len(minor) <= DIRECT
            and self.is_direct
            and float(minor @ self.inverse.diagonal()) <= 1e3
        )

    def _iterated(self, right: FloatArray, norms: FloatArray) -> FloatArray | None:
        """Conjugate gradients for all the columns at once; None if they are too slow."""
        own, totals = self.effects, self.totals
        pairs, ease = self._minor_pairs(), _reciprocal(totals[own.major :])[:, None]
        solution, residual = np.zeros_like(right), right.copy()
        direction, square = ease * residual, np.sum(ease * residual**2, axis=0)
        # No more time goes into iterating than the inverse would take.
        turns = own.minor**3 // (30 * (self.shares.nnz * right.shape[1] + 20_000)) + 20
        for _ in range(MOST_TURNS if own.minor > DIRECT else turns):
            going = square > (1e-14 * norms) ** 2
            if not going.any():
                return solution
            pushed = pairs @ direction - self.shares.T @ (
                totals[: own.major, None] * (self.shares @ direction)
            )
            curve = np.sum(direction * pushed, axis=0)
            # A direction without curvature is redundant, and only rounding leads along it.
            going &= curve > 1e-13 * np.sum(totals[own.major :, None] * direction**2, axis=0)
            step = going * square / np.where(going, curve, 1)
            solution += step * direction
            residual -= step * pushed
            before, square = square, going * np.sum(ease * residual**2, axis=0)
            direction = ease * residual + square / np.where(going, before, 1) * direction
        return None

    def _minor_pairs(self) -> Any:
        """The weight that each pair of minor levels has in common."""
        from scipy import sparse

        own = self.effects
        pairs = sparse.diags(self.totals[own.major :], format="csr")
        weights = np.ones(len(own.codes)) if self.weights is None else self.weights
        for a, b in combinations(range(own.factors.leading, own.codes.shape[1]), 2):
            codes = own.codes[weights != 0][:, [a, b]] - own.major
            both = weights if self.loads is None else weights * self.loads[:, a] * self.loads[:, b]
            table = sparse.csr_matrix((both[weights != 0], tuple(codes.T)), pairs.shape)
            pairs += table + table.T
        return pairs


def _too_negative() -> ValueError:
    return ValueError(
        "A replicate's negative weights outweigh the others in some absorbed level. Merge small "
        "levels, or give the model dummies in place of absorb."
    )


def _reciprocal(values: FloatArray) -> FloatArray:
    """Zero for a level without weight."""
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0))
