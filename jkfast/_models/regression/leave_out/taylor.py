"""The summed score s(δ) near the estimate as a polynomial, with bounds on what that leaves out.

In working coordinates s(δ) = δ + Σ w z [ρ′(η + z·δ) - ρ′ - ρ″ z·δ]. Taylor's theorem bounds each
row's remainder. A row near a kink of the loss is "rough": it is kept, and evaluated exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, taylor
from jkfast._kernels.terms import Terms
from jkfast._models.regression.loss_forms import Loss
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply
from jkfast._solvers.refits import RELATIVE
from jkfast._types import BoolArray, FloatArray

MOST_ROUGH = 20_000


@dataclass(eq=False, kw_only=True)
class Polynomial:
    """The expansion for |δ| up to `radius`, using ρ's derivatives up to `order`.

    `bounds[k]` is Σ w max|ρ⁽ᵏ⁾| |z|ᵏ⁻² z zᵀ over the smooth rows. `swing` bounds the change in Λ
    from the rough ones.
    """

    loss: Loss
    radius: float
    tolerance: float
    order: int
    bounds: dict[int, FloatArray]
    swing: float
    leverage: float  # the largest of any row
    rough: FloatArray
    coefficients: tuple[FloatArray, FloatArray]

    def __post_init__(self) -> None:
        self.largest = {k: float(np.linalg.eigvalsh(b)[-1]) for k, b in self.bounds.items()}

        # The lower triangular matrix whose squared lengths are the form of the highest bound.
        values, vectors = np.linalg.eigh(self.bounds[self.order + 1])
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        self.root = np.ascontiguousarray(np.linalg.qr(root[:, ::-1])[1][::-1, ::-1])

    def remainder(self) -> taylor.Remainder:
        return taylor.Remainder(*self.coefficients, self.loss, self.rough)

    def remainders(self, moves: FloatArray) -> FloatArray:
        return self.remainder().at(Panel(len(moves), [(moves, None)]))

    def along(self, moves: FloatArray) -> FloatArray:
        turned = multiply(moves, self.root)
        return np.asarray(np.einsum("uj,uj->u", turned, turned))

    def truncation(self, along: FloatArray, lengths: FloatArray) -> FloatArray:
        """A bound on the length of what the polynomial misses, by Cauchy and Schwarz."""
        k = self.order + 1
        factor = math.sqrt(abs(self.largest[k])) / math.factorial(k - 1)
        return np.asarray(np.sqrt(along) * lengths ** (k - 2) * factor)

    def verdict(
        self,
        lengths: FloatArray,
        step: FloatArray,
        leverage: FloatArray,
        missed: FloatArray,
        relative: float = RELATIVE,
    ) -> tuple[BoolArray, BoolArray, BoolArray]:
        """After a turn: which moves it has improved, which are proved, and which may yet be."""
        rate = leverage + self.drift(1.25 * lengths)
        # Rough rows can inflate the bound on the rate although the iteration converges. Then
        # the last step must be a thousand times smaller than the error allowed.
        gain = np.where(rate < 0.5, rate / (1 - rate), 1e3)
        floor = missed * (1 + np.minimum(gain, 9))
        allowed = np.maximum(self.tolerance, relative * lengths)
        hopeful = (lengths <= self.radius / 1.25) & (5 * step <= lengths) & (leverage < 0.5)
        return hopeful, hopeful & (floor + gain * step <= allowed), hopeful & (floor < allowed)

    def proves_all(
        self, squares: FloatArray, steps: FloatArray, leverage: FloatArray, along: FloatArray
    ) -> bool:
        """From the squared lengths and steps. The error's bound rises with each of the four."""
        length, step, most, furthest = (
            x.max(keepdims=True) for x in (squares, steps, leverage, along)
        )
        length = np.sqrt(length)
        missed = self.truncation(furthest, length)
        is_proved = self.verdict(length, np.sqrt(step), most, missed, relative=0)[1]
        return bool(is_proved[0] and (25 * steps <= squares).all())

    def drift(self, lengths: FloatArray) -> FloatArray:
        """A bound on how far Λ moves within these distances of the estimate."""
        return self.largest[3] * lengths + self.swing


def make_polynomial(
    rows: Rows,
    terms: Callable[[Chunk], Terms],
    loss: Loss,
    radius: float,
    tolerance: float,
    order: int,
    run: Runner,
) -> Polynomial | None:
    """One pass. None if the bounds are infinite, or too many rows are rough."""
    flat = loss.form.has_straight_score
    orders = sorted({3, order + 1})

    def task(chunk: Chunk) -> tuple[tuple[FloatArray, ...], "_Rough"]:
        eta, first, second, norm, y, weight, z = by_row.row_terms(terms(chunk), with_z=True)
        room = loss.clearance(eta)
        p = z.shape[1]
        rough = np.empty(0, np.intp)
        if room is not None and len(z):
            rough = np.flatnonzero(room <= radius * math.sqrt(norm.max()))
            rough = rough[
                (room[rough] <= radius * np.sqrt(norm[rough])) & (weight[rough] * norm[rough] > 0)
            ]
        # Under Huber's loss a rough row adds nothing until it can reach its kink.
        onset = room[rough] / np.sqrt(norm[rough]) if flat and room is not None else 0.0 * rough
        own = weight[rough]
        parts = [
            onset,
            eta[rough],
            y[rough],
            own,
            first[rough] / own,
            second[rough] / own,
            z[rough],
        ]
        found = _Rough(
            [np.column_stack(parts)], len(rough), float(abs(second * norm).max(initial=0))
        )
        if flat:
            return tuple(np.zeros((2, p, p))), found
        length = np.sqrt(norm)
        weight[rough] = 0

        def third(at: FloatArray) -> FloatArray:
            return by_row.loss_derivatives(loss, at, y).third

        with np.errstate(all="ignore"):
            values = []
            for k in orders:
                if k == 3 or not loss.form.has_one_envelope:
                    most = loss.envelope(k, eta, y, length * radius) * length
                values.append(most if k == 3 else most * length ** (k - 3))
            values.append(third(eta))
            if order == 4:
                step = (
                    1e-4 * loss.scale if room is None else np.minimum(1e-4 * loss.scale, room / 100)
                )
                values.append((third(eta + step) - third(eta - step)) / (2 * step))
            weights = np.array(values)
            weights *= weight
            weights[:, np.flatnonzero(~(weight * norm > 0))] = 0
        panel = Panel(len(z), [(z, None), (weights.T, None)])
        return taylor.moments(panel, p, [2, 2, 3, 4][:order]), found

    moments, found = rows.reduce(task, run, (2 if flat else 3) * (rows.width + 6))
    if found.count > MOST_ROUGH or not all(np.isfinite(part).all() for part in moments):
        return None
    bounds = [lower + np.tril(lower, -1).T for lower in moments[:2]]
    third, fourth = [*moments[2:], np.zeros(0), np.zeros(0)][:2]
    rough = np.concatenate(found.parts)
    rough = np.ascontiguousarray(rough[np.argsort(rough[:, 0], kind="stable")])
    swing = 0.0
    if len(rough):
        # The columns are in the order that `taylor.Remainder` documents.
        (_, _, _, weight, _, _) = rough[:, :6].T
        z = rough[:, 6:]
        swing = loss.form.swing * float(
            np.linalg.eigvalsh(np.einsum("i,ia,ib->ab", weight, z, z))[-1]
        )
    coefficients = _coefficients(third), _coefficients(fourth)
    return Polynomial(
        loss=loss,
        radius=radius,
        tolerance=tolerance,
        order=order,
        bounds=dict(zip(orders, bounds, strict=True)),
        swing=swing,
        leverage=found.leverage,
        rough=rough,
        coefficients=coefficients,
    )


@dataclass(eq=False)
class _Rough:
    """An accumulator of rough rows that stops keeping them once they are too many.

    It also notes the largest leverage of any row.
    """

    parts: list[FloatArray]
    count: int
    leverage: float

    def __add__(self, other: "_Rough") -> "_Rough":
        count = self.count + other.count
        parts = self.parts + other.parts if count <= MOST_ROUGH else []
        return _Rough(parts, count, max(self.leverage, other.leverage))


def _coefficients(tensor: FloatArray) -> FloatArray:
    """Each monomial's Taylor coefficient in each equation, in the kernel's order."""
    if not tensor.size:
        return tensor
    p = len(tensor)
    parts = []
    leads = sorted(lead[::-1] for lead in combinations_with_replacement(range(p), tensor.ndim - 2))
    for lead in leads:
        equation, last = np.indices((p, lead[-1] + 1))
        indices = np.sort([equation, last, *(np.full_like(last, a) for a in lead)], axis=0)[::-1]
        # The product of the factorials of the monomial's exponents.
        repeats = math.factorial(lead.count(lead[0])) * (
            1 + lead.count(lead[-1]) * (last == lead[-1])
        )
        parts.append(tensor[tuple(indices)] / repeats)
    matrix, step = np.hstack(parts), taylor.Monomials.TOGETHER
    return np.concatenate(
        [matrix[:, k : k + step].ravel() for k in range(0, matrix.shape[1], step)]
    )
