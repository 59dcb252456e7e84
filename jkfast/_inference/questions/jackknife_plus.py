"""The jackknife+ of Barber, Candès, Ramdas and Tibshirani (2021).

With R the absolute residual of a row that is left out, and d what leaving it out adds to the new
row's mean, the ends are that mean less the k-th smallest R - d, and plus the k-th smallest R + d.
Each |d| is at most a figure of the new row's, its `pull`, times the length of the unit's move. So
most rows are surely above or below the k-th, and only the others' d is ever formed.
"""

import math
from typing import NamedTuple

import numpy as np

from jkfast._checks import check_between
from jkfast._inference.findings import Findings
from jkfast._inference.intervals import Interval
from jkfast._inference.questions.left_out import Finder, LeftOut, picked
from jkfast._inference.questions.new_rows import new_rows
from jkfast._models.protocol import needed
from jkfast._rows.rows import cuts
from jkfast._solvers.matrices import multiply
from jkfast._types import Data, FloatArray, IntArray
from jkfast._units.batch import Batch


class Contest(NamedTuple):
    """The rows that may be the k-th, with their R and their moves' lengths; and its rank there."""

    rows: IntArray
    residuals: FloatArray
    lengths: FloatArray
    rank: int

    def narrowed(self, pull: float) -> "Contest":
        if not pull < math.inf:
            return self
        reach = self.lengths * (pull * (1 + 1e-6))
        least, most = self.residuals - reach, np.add(self.residuals, reach, out=reach)
        low, high = (np.partition(ends, self.rank)[self.rank] for ends in (least, most))
        is_below = most < low
        kept = np.flatnonzero(~(is_below | (least > high)))
        rank = self.rank - int(np.count_nonzero(is_below))
        return Contest(self.rows[kept], self.residuals[kept], self.lengths[kept], rank)


@np.errstate(all="ignore")
def prediction_interval(findings: Findings, X: Data, level: float) -> Interval:
    level = check_between("level", level, 0, 1)
    left = LeftOut(findings, "prediction_interval")
    predictor = left.predictor
    _check_exchangeable(left)
    fit = predictor.fit
    columns, offset = new_rows(predictor, X)
    eta = np.einsum("ij,j->i", columns, fit.estimate) + offset
    known = np.flatnonzero(np.isfinite(eta))
    ends = np.full((2, len(eta)), np.nan)
    ends[:, known] = [[-np.inf], [np.inf]]
    # The product is a whole number more often than its rounding lets it be.
    contest = _contest(left, math.ceil(level * (fit.n_obs + 1) * (1 - 1e-14)) - 1)
    if contest is None or not len(known):
        return Interval(*ends)

    lengths = np.linalg.norm(multiply(columns, np.ascontiguousarray(fit.basis.T)), axis=1)
    pulls = lengths * fit.loss.form.link.slope(eta, lengths * contest.lengths.max())
    known = known[np.argsort(-pulls[known])]
    contest = contest.narrowed(pulls[known[0]])
    deviations = _deviations(left, contest.rows)
    contest = contest._replace(rows=np.arange(len(contest.rows)))
    # One far row must not make all the others look at as many rows as it must.
    classes = np.clip(np.floor(np.log2(pulls[known])), -2000, 2000)
    for some in np.split(known, np.flatnonzero(np.diff(classes)) + 1):
        contest = contest.narrowed(pulls[some[0]])
        own, k = deviations[contest.rows], contest.rank
        for start, stop in cuts(len(some), 8 * len(own)):
            rows = some[start:stop]
            means = predictor.mean(eta[rows, None] + columns[rows] @ own.T)
            ends[0, rows] = -np.partition(contest.residuals - means, k)[:, k]
            ends[1, rows] = np.partition(contest.residuals + means, k)[:, k]
    return Interval(*ends)


def _check_exchangeable(left: LeftOut) -> None:
    left.check_partition()
    rows = left.fit.rows
    if rows.has_weights or "freq_weights" in rows.fields or left.units.is_designed:
        raise ValueError(
            "prediction_interval needs exchangeable rows, so it takes no weights, freq_weights, "
            "strata or fpc. Leave them out, and repeat any row that stands for several."
        )


def _contest(left: LeftOut, rank: int) -> Contest | None:
    """None if the k-th R is infinite. It is for the rows of a unit that loses a parameter."""
    responses = needed(left.predictor.responses(left.replicates.run), left.asked)

    @np.errstate(all="ignore")
    def figures(batch: Batch, find: Finder) -> FloatArray:
        found = None if left.leave_out.by_kernel else find(batch)
        known: Finder = find if found is None else lambda _: found
        lengths = np.sqrt(left.squares(batch, known))
        lengths = lengths if batch.bounds is None else lengths.repeat(np.diff(batch.bounds))
        residuals = abs(responses(batch.chunk) - left.predicted(batch, known))
        return np.array([residuals, lengths])

    residuals, lengths = left.by_row(figures, 2)
    rows = np.flatnonzero(np.isfinite(residuals + lengths))
    if len(rows) < len(residuals):
        residuals, lengths = residuals[rows], lengths[rows]
    return Contest(rows, residuals, lengths, rank) if rank < len(rows) else None


def _deviations(left: LeftOut, rows: IntArray) -> FloatArray:
    """Those of the units of some rows, whose positions ascend."""

    def task(batch: Batch, find: Finder) -> list[tuple[IntArray, FloatArray]]:
        positions = batch.chunk.positions()
        chosen = np.flatnonzero(np.isin(positions, rows, kind="table"))
        if not len(chosen):
            return []
        if batch.bounds is None:
            return [(positions[chosen], find(picked(batch, chosen)).values)]
        units = np.searchsorted(batch.bounds, chosen, side="right") - 1
        return [(positions[chosen], find(batch).values[units])]

    positions, values = map(np.concatenate, zip(*left.reduce(task), strict=True))
    return np.asarray(values[np.argsort(positions)])
