"""Warning when a robust fit's standard errors lack much by holding its scale fixed."""

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.summary import Summary
from jkfast._deviations.sums import DeviationSums
from jkfast._deviations.weighing import Weighing
from jkfast._errors import named, warn
from jkfast._inference.findings import Findings
from jkfast._models.held_scale import HeldScale
from jkfast._rows.chunk import Chunk
from jkfast._solvers.matrices import multiply
from jkfast._types import BoolArray, FloatArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand

TOLERATED = 1.1
# The scale reaches a parameter only through skewed errors. This many rows show any that matters.
SAMPLE = 5000
# It must stand this many of its own standard errors clear of zero.
CLEAR = 2.5


def warn_if_the_scale_matters(findings: Findings) -> None:
    fit, units, run = findings.replicates.fit, findings.replicates.units, findings.replicates.run
    if not (held := fit.held_scale):
        return
    basis = findings.replicates.equations.basis
    sample = fit.rows.sample(SAMPLE)
    slopes, skewed = _skewness(held, sample, basis)
    if not (skewed := skewed & ~findings.lost).any():
        return
    stands_for = fit.n_obs / sample.counts().sum()
    slopes = stands_for * slopes
    response = held.response(sample, stands_for)
    if not np.isfinite(response).all():
        return

    # From a unit's sums to its deviations with the scale held and free, and to its share of g.
    own = basis[skewed]
    nothing = np.zeros((np.count_nonzero(skewed), len(response)))
    plain = np.hstack([own, nothing])
    freed = plain + np.outer(slopes[skewed], np.append(response, np.zeros(len(basis))))
    turn = np.vstack([plain, freed, np.hstack([nothing, own])])
    width = 4 * (fit.width + len(response))
    changes = units.changes(Summand(held.sums, turn.shape[1], width), run)
    weighing = Weighing.of(units, most=0)

    def task(batch: Batch) -> DeviationSums:
        found = Deviations.of(batch, multiply(changes(batch), turn))
        return DeviationSums.of(found.present(), weighing)

    summary = Summary.of(units.reduce(task, run, Footprint(width, width, width)), units)
    fixed, free, noise = np.split(summary.variance("mean"), 3)
    # Where rows are clustered, fewer of them tell skewness from chance than it seemed above.
    is_clear = (slopes[skewed] ** 2 > CLEAR**2 * noise) & (fixed > 0)
    ratios = np.ones(len(skewed))
    ratios[skewed] = np.sqrt(np.where(is_clear, free, 1) / np.where(is_clear, fixed, 1))
    if (short := ratios > TOLERATED).any():
        warn(
            f"The errors are skewed, so the scale bears on {named(fit.names, short)}, but the "
            f"replicates hold it fixed. Its own variation would add about {ratios.max() - 1:.0%} "
            f"to that standard error. Use Power(1.5), which needs no scale; or pass "
            f"scale={held.scale:.3g}, to estimate what the loss gives at that scale."
        )


def _skewness(held: HeldScale, sample: Chunk, basis: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Each parameter's slope in the scale's logarithm, from a sample; and whether that is clear."""
    rows = held.terms(sample)
    each = (rows.z * basis if len(basis) == 1 else multiply(rows.z, basis)).T * rows.pulls
    slopes = each.sum(axis=1)
    if "freq_weights" in sample.table.fields:
        each /= np.sqrt(np.maximum(sample.counts(), 1))
    return slopes, slopes**2 > CLEAR**2 * np.einsum("ji,ji->j", each, each)
