"""The jackknife's estimate of bias, for methods that approximate the replicates."""

from dataclasses import replace

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.summary import Summary
from jkfast._methods.full import FULL
from jkfast._methods.one_step import ONE_STEP
from jkfast._methods.refinement import refit_budget
from jkfast._methods.replicates import Replicates
from jkfast._methods.together import Together
from jkfast._models.protocol import No
from jkfast._solvers.matrices import inner, multiply
from jkfast._types import FloatArray
from jkfast._units.batch import Batch


def estimate_bias(replicates: Replicates, summary: Summary) -> tuple[FloatArray, Summary]:
    """The bias, and the summary that it was taken from."""
    if replicates.method.name == "full":
        return summary.drift, summary
    replicates, summary, missed = _with_missed_term(replicates, summary)
    if not missed.any():
        return summary.drift, summary
    for transformation in replicates.transformations:
        missed = transformation.derivative(missed)
    return summary.drift + missed, summary


def _with_missed_term(
    replicates: Replicates, summary: Summary
) -> tuple[Replicates, Summary, FloatArray]:
    """Replicates that are good enough for a bias, and what they miss of it in the fit's parameters.

    One Newton step misses a term of order 1/n² in each replicate, and n of them make up the
    bias's own order. That term is -½ Λ⁻¹ Σ ∂²ψ[δδᵀ], which needs only the deviations' covariance.
    """
    nothing = np.zeros(len(replicates.fit.names))
    if replicates.method.name == "full":
        return replicates, summary, nothing
    if parts := replicates.method.parts:
        better, _, terms = zip(*(_with_missed_term(p, p.summary()) for p in parts), strict=True)
        if better != parts:
            replicates, summary = replicates.again(Together(better), replicates.fit)
        return replicates, summary, np.concatenate(terms)
    fit = replicates.equations
    replicates.check_unchanged()
    curvature = fit.curvature
    bend = fit.summed_bend(replicates.units)
    if isinstance(curvature, No) and not (bend or fit.exact):
        can_refit = not isinstance(fit.refit, No)
        if not can_refit or replicates.units.size > refit_budget(fit, replicates.units):
            remedy = "Pass method='full'." if can_refit else "Use MEstimator or MLE."
            raise ValueError(
                f"The bias is not available, and a Newton step alone gets it wrong. "
                f"{curvature.reason} {remedy}"
            )
        return *replicates.again(FULL, fit), nothing
    if replicates.method.name == "linear":
        replicates, summary = replicates.again(ONE_STEP, fit)
    if fit.exact:
        return replicates, summary, nothing
    if isinstance(bend, No):
        bent = curvature(_spread_of_steps(replicates, summary), replicates.run)
    else:
        solved = replicates.repairs.numbers if replicates.repairs else replicates.refitted
        bent = summary.factors[0] * bend(solved, replicates.run)
    return replicates, summary, fit.basis @ bent / -2


def _spread_of_steps(replicates: Replicates, summary: Summary) -> FloatArray:
    """The covariance of the moves that are Newton steps, in working coordinates."""
    plain = replace(replicates, transformations=())
    if plain.repairs and len(plain.refitted):
        # A refitted unit misses no term, so it must not add to the correction.
        stepped = np.isin(plain.repairs.numbers, plain.refitted, invert=True)[:, None]
        plain.repairs = replace(plain.repairs, values=plain.repairs.values * stepped)
    inverse = np.asarray(np.linalg.inv(plain.equations.basis), dtype=np.float64)
    if plain.units.uneven or summary.alone is not None:
        return _weighed_as_in_the_bias(plain, summary, inverse)
    own = plain.summary() if replicates.transformations or len(plain.refitted) else summary
    return plain.covariance_of(inverse, own.about("estimate"), "estimate")


def _weighed_as_in_the_bias(plain: Replicates, summary: Summary, turn: FloatArray) -> FloatArray:
    """Σ δδᵀ in working coordinates, for units that weigh otherwise in the variance."""
    uneven, drop = plain.units.uneven, plain.drop

    def task(_: Batch, found: Deviations) -> tuple[FloatArray, float]:
        found = found.sound() if drop else found
        total = 0.0
        if uneven:
            own = uneven.weights(found.numbers)
            weights = own.pull * own.stretch
            total = float(own.pull.sum())
        else:
            assert summary.alone is not None
            weights = np.where(summary.alone, 0, summary.factors)[found.stratum]
        moves = multiply(found.values, turn)
        weights = weights if found.counts is None else weights * found.counts
        return inner(moves * weights[:, None], moves), total

    squares, total = plain.reduce(task, 3 * len(turn))
    return squares / (total or 1)
