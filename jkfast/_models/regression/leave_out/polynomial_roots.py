"""Solving every replicate against one polynomial for the summed score, in near-linear time.

Each replicate solves s(δ) = ψᵤ(δ), and s is the same function for all. Write δ = δ₁ + e, with δ₁
the one-step deviation. Then e is a fixed point of

    e = -[s(δ) - δ] + [ψᵤ(δ) - ψᵤ - Ψᵤ δ₁]

with the polynomial in the first bracket, and the unit's own rows, exactly, in the second. That map
contracts by the unit's leverage plus the drift of Λ, which turns the last step and the
polynomial's remainder into a bound on the error.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._kernels.regression import by_row
from jkfast._models.regression.leave_out.stratified import steps_of
from jkfast._models.regression.leave_out.stratum_bounds import StratumBounds
from jkfast._models.regression.leave_out.taylor import Polynomial, make_polynomial
from jkfast._rows.labels.encoding import spans
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply, sum_runs
from jkfast._solvers.refits import RELATIVE
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.regression_fit import RegressionFit

# A unit is solved if each parameter is within this share of its root mean square deviation.
TOLERANCE = 1e-6
LEAST_ROWS, LEAST_UNITS = 1000, 50
MOST_COLUMNS = {3: 80, 4: 30}  # for each order; beyond them a tensor outgrows the caches
# `plan` needs a histogram of the steps' lengths. A float's exponent and its first bit of fraction
# make a logarithmic bin, which a shift of its bits finds without a logarithm. Squared lengths from
# 2⁻²⁰⁰ to 2²⁰⁰ then fall in 800 bins, and `SIZES` has the longest step that each bin holds.
SHIFT = 51
LEAST = 2 * (1023 - 200)
SIZES = np.sqrt((np.arange(LEAST + 1, LEAST + 801, dtype=np.int64) << SHIFT).view(np.float64))


class PolynomialRoots(LeaveOut):
    """A unit whose root is not proved accurate is left pending, with its move as a start."""

    def __init__(
        self, fit: "RegressionFit", polynomial: Polynomial, units: Units, run: Runner
    ) -> None:
        self.fit = fit
        self.polynomial = polynomial
        self.steps = steps_of(fit, units, run)
        self.extra = StratumBounds(fit, polynomial, units, run) if units.strata else None
        # Under Huber's loss one step is mostly enough, and `settled` sees that sooner.
        self.by_row = units.by_row and not fit.loss.form.has_straight_score
        footprint = (
            Footprint(3 * fit.width, 0) if self.by_row else cache_sized(self.steps.footprint)
        )
        super().__init__(units, run, footprint)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        if not self.by_row:
            return self._iterated(batch)
        fit, polynomial = self.fit, self.polynomial
        advance = np.zeros(len(fit.names)) if fit.advance is None else fit.advance
        values, (squares, steps, leverage, along) = polynomial.remainder().first_turn(
            fit.terms(batch.removed(), False), advance, polynomial.root, fit.basis
        )
        pending = np.zeros(batch.size, dtype=bool)
        with np.errstate(all="ignore"):
            if polynomial.proves_all(squares, steps, leverage, along):
                return Deviations.of(batch, values), pending
            lengths = np.sqrt(squares)
            missed = polynomial.truncation(along, lengths)
            rest = np.flatnonzero(~polynomial.verdict(lengths, np.sqrt(steps), leverage, missed)[1])
        if len(rest):
            others = replace(batch, ids=batch.numbers()[rest], chunk=batch.chunk.select(rest))
            found, pending[rest] = self._iterated(others)
            values[rest] = found.values
        return Deviations.of(batch, values), pending

    def _iterated(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        fit = self.fit
        (moves, fragile, *_) = self.steps.moves(batch)
        if not self.steps.changes.is_local(batch):
            return Deviations.of(batch, moves), np.ones(batch.size, dtype=bool)
        if settled(self.polynomial, batch, moves):
            return Deviations.of(batch, multiply(moves, fit.basis)), fragile
        extra = self.extra(batch) if self.extra else None
        moves, solved = solve(fit, self.polynomial, self.units, batch, moves, ~fragile, extra)
        values = multiply(moves, fit.basis)
        values[~solved] = moves[~solved]
        return Deviations.of(batch, values), ~solved

    def resolve(self, pending: Pending) -> Deviations:
        return self.fit.refit(self.units, pending.found, self.run)


def cache_sized(footprint: Footprint) -> Footprint:
    """Make batches small enough to stay in cache, since `solve` reads them many times."""
    return footprint._replace(row=8 * footprint.row, unit=8 * footprint.unit)


def _length(moves: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(np.einsum("uj,uj->u", moves, moves)))


def plan(fit: "RegressionFit", units: Units, run: Runner) -> Polynomial | None:
    """The polynomial that promises the least work, or None if refitting every unit does."""
    n = fit.n_obs
    p = len(fit.names)
    form = fit.loss.form
    straight = form.has_straight_score
    orders = [3] if straight else [k for k, most in MOST_COLUMNS.items() if p <= most]
    if n < LEAST_ROWS or units.size < LEAST_UNITS or fit.tied or not orders:
        return None
    histogram, spread = _step_sizes(fit, units, run)
    errors = np.sqrt(np.einsum("ja,ab,jb->j", fit.basis, spread, fit.basis).clip(0))
    tolerance = TOLERANCE * float((errors / np.linalg.norm(fit.basis, axis=1)).min())

    # Leaving a few extreme units to be refitted makes fewer rows rough, and the bounds tighter.
    beyond = histogram[::-1].cumsum()[::-1] - histogram
    nearly_all, largest = (float(SIZES[np.argmax(beyond <= few)]) for few in (2, 0))
    radius = 1.3 * (largest if largest <= 3 * nearly_all else nearly_all)
    typical = math.sqrt(p) / (fit.reach * fit.loss.scale)  # |z|, per unit of the predictor
    if form.is_residual:
        # Residuals crowd round the kinks, and only some thousands of rough rows are affordable.
        radius = min(radius, 2000 / (n * typical * (form.margin or 1)))
    radius = min(radius, 0.5 / typical)

    def cost(order: int | None) -> float:
        """In multiplications for each row, with the remainder's bound guessed from typical rows."""
        refit = p * p / 2 + 6 * p + 200
        if order is None:
            return float(histogram.sum()) * refit
        bound = 4 * typical ** (order - 1) * SIZES**order / math.factorial(order) * (not straight)
        failing = histogram[
            (radius < SIZES) | (bound > np.maximum(tolerance, RELATIVE * SIZES))
        ].sum()
        terms = 0 if straight else p * math.comb(p + order - 2, order - 1)
        return float(failing * refit + (terms + 1000) * (1 + 2 * histogram.sum() / n))

    # With millions of units, a refit's rounding would swamp the bias, so refits are ruled out.
    order = min([*orders] if units.size > 10**6 else [None, *orders], key=cost)
    if order is None:
        return None
    return make_polynomial(
        fit.rows, lambda c: fit.terms(c, False), fit.loss, radius, tolerance, order, run
    )


def _step_sizes(fit: "RegressionFit", units: Units, run: Runner) -> tuple[FloatArray, FloatArray]:
    """How many one-step deviations have each size, and their mean square."""
    one_step = steps_of(fit, units, run)

    def task(batch: Batch) -> tuple[FloatArray, float, FloatArray]:
        (sizes, count, square) = one_step.sizes(batch)
        counts = batch.counts()
        classes = sizes.view(np.int64) >> SHIFT
        every = np.bincount(classes, None if counts is None else counts > 0, LEAST + len(SIZES))
        histogram = np.add.reduceat(every, np.r_[0, LEAST + 1 : LEAST + len(SIZES)])
        return 1.0 * histogram, count, square

    footprint = one_step.footprint if units.by_row else cache_sized(one_step.footprint)
    histogram, count, squares = units.reduce(task, run, footprint)
    return histogram, squares / count


def settled(polynomial: Polynomial, batch: Batch, first: FloatArray) -> bool:
    """Whether one step is within tolerance already, for a whole batch, as with very many rows."""
    if not polynomial.loss.form.has_straight_score:
        return False  # however small a smooth loss's correction is, the bias is made of it
    longest = math.sqrt(np.einsum("uj,uj->u", first, first).max())
    most_rows = 1 if batch.bounds is None else int(np.diff(batch.bounds).max())
    drift = float(polynomial.drift(np.array(1.25 * longest)))
    # Strata at most double a unit's weight, and the drift.
    gain = 1 if batch.stratum is None else 2
    left = 1 - gain * (most_rows * polynomial.leverage + drift)
    return (
        1.25 * longest <= polynomial.radius
        and left > 0.5
        and gain * drift * longest <= left * polynomial.tolerance
    )


def solve(
    fit: "RegressionFit",
    polynomial: Polynomial,
    units: Units,
    batch: Batch,
    first: FloatArray,
    sound: BoolArray,
    extra: FloatArray | None,
) -> tuple[FloatArray, BoolArray]:
    """From one-step deviations to full ones, and which are proved to be within tolerance.

    `extra` has each unit's `StratumBounds`, if there are strata.
    """
    terms = by_row.row_terms(fit.terms(batch.removed(), False), with_z=True)
    bounds = batch.bounds
    boosts = np.ones(batch.size)
    if units.strata and batch.stratum is not None:
        boosts = units.strata.boosts(batch.stratum)
    leverage = boosts * sum_runs(abs(terms.second) * terms.norm, bounds)
    moves = first
    solved = np.zeros(batch.size, dtype=bool)
    places = np.arange(batch.size)
    current = first

    with np.errstate(all="ignore"):
        for turn in range(12):
            better = _own_terms(fit, terms, bounds, first, current)
            if units.strata:
                better *= boosts[:, None]
            better -= polynomial.remainders(current)
            better += first
            lengths, step = _length(current), _length(better - current)
            missed = polynomial.truncation(polynomial.along(current), lengths)
            if extra is not None:
                # The stratum's extra weight is in the one-step deviation, not in the correction.
                missed += extra[:, 0] * _length(better - first)
                missed += (extra[:, 1] * lengths / 2 + extra[:, 2]) * lengths
            hopeful, done, open_ = (
                sound & x for x in polynomial.verdict(lengths, step, leverage, missed)
            )
            if turn:
                moves[places[hopeful]] = better[hopeful]
            else:
                moves = better
                moves[~hopeful] = first[~hopeful]
            solved[places[done]] = True
            going = np.flatnonzero(open_ & ~done)
            if not len(going):
                break
            places = places[going]
            first = first[going]
            current = better[going]
            sound = sound[going]
            leverage = leverage[going]
            boosts = boosts[going]
            extra = None if extra is None else extra[going]
            rows = going if bounds is None else spans(bounds[going], bounds[going + 1])
            terms = by_row.RowTerms(*(np.asfortranarray(part[rows]) for part in terms))
            bounds = (
                None if bounds is None else np.concatenate([[0], np.diff(bounds)[going].cumsum()])
            )
    return moves, solved


def _own_terms(
    fit: "RegressionFit",
    terms: by_row.RowTerms,
    bounds: IntArray | None,
    first: FloatArray,
    current: FloatArray,
) -> FloatArray:
    """ψᵤ(δ) - ψᵤ - Ψᵤ δ₁."""
    eta, score, second, _, y, weight, z = terms

    def along(moves: FloatArray) -> FloatArray:
        each = moves if bounds is None else np.repeat(moves, np.diff(bounds), axis=0)
        return np.asarray(np.einsum("ij,ij->i", z, each))

    straight = along(first)
    moved = by_row.loss_derivatives(
        fit.loss, eta + (straight if current is first else along(current)), y
    ).first
    change = np.where(weight != 0, weight * moved - score - second * straight, 0)
    return sum_runs(z * change[:, None], bounds)
