"""Why given derivatives and a penalty may not fit their estimate.

Each usual slip is undone in turn. One that brings the summed score back to zero is named.
"""

import math
from collections.abc import Iterator

import numpy as np

from jkfast._kernels.regression import sums
from jkfast._kernels.terms import Terms
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import GIVEN
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray

# A slip is likely if undoing it leaves less than this share of the score.
LEFT = 0.02

OTHERWISE = (
    "The fit may have stopped early, so tighten its tolerance. Or it may have weights, an offset "
    "or a penalty that were left out here; a lasso's cannot be given."
)


def likely_slip(
    design: Design,
    whitener: FloatArray,
    root: FloatArray,
    estimate: FloatArray,
    score: FloatArray,
    run: Runner,
) -> str:
    """`score` is Σψ in working coordinates, without the penalty."""
    basis = design.directions(whitener.T)
    pull = root.T @ (root @ estimate)
    enough = LEFT * np.linalg.norm(score + pull @ basis)

    def fits(score: FloatArray, pull: FloatArray) -> bool:
        return bool(np.linalg.norm(score + pull @ basis) <= enough)

    def multiple(pull: FloatArray) -> float:
        """The factor on a penalty that would fit; zero if none would."""
        turned = pull @ basis
        factor = -float(score @ turned) / (float(turned @ turned) or 1)
        left = np.linalg.norm(score + factor * turned)
        return factor if factor > 1e-9 and left <= min(enough, LEFT * np.linalg.norm(score)) else 0

    def slips() -> Iterator[str]:
        unweighted, weight = _without_weights(design, whitener, run)
        if fits(-score, pull):
            yield "The sign of first is wrong: it is the loss's derivative, as fitted - y is."
        if fits(unweighted, pull):
            yield (
                "first has the weights in it already, or the fit had none. Pass first and second "
                "as they are before any weights."
            )
        if design.intercept and fits(score, root.T @ (root @ np.roll(estimate, 1))):
            yield "estimate has the intercept last. Put it first."
        if factor := multiple(pull):
            yield f"They fit a penalty {factor:.4g} times as large. {_convention(factor, weight)}"
        slopes = estimate * (np.arange(design.p) != design.anchor)
        spared = root.T @ (root @ slopes) * (slopes != 0)
        if design.intercept and root[:, 0].any() and abs(multiple(spared) - 1) < LEFT:
            yield "They fit a penalty that spares 'Intercept'. Give that parameter 0 in penalty."
        if ridge := multiple(slopes):
            if design.intercept or design.anchor < 0:
                yield f"They fit penalty={ridge:.4g}. Pass the one that the fit had."
            yield (
                f"They fit a penalty of {ridge:.4g} that spares {design.names[design.anchor]!r}. "
                "Pass its diagonal, with 0 for that column."
            )
        if ridge := multiple(estimate):
            yield (
                f"They fit a penalty of {ridge:.4g} on the intercept as well. Pass its diagonal, "
                "with an entry for every parameter."
            )
        # This comes last, since any score looks like zero beside a penalty that is far too large.
        if fits(score, 0 * pull):
            yield "They add up to zero without the penalty. Leave it out."

    return f"The derivatives and the penalty do not fit estimate. {next(slips(), OTHERWISE)}"


def _convention(factor: float, weight: float) -> str:
    usual = {
        2: "The penalty is P in ½θᵀPθ, so double that of a fit which has no ½ there. But if first "
        "is of the loss r² and second is of r²/2, halve first instead.",
        0.5: "If the fit's loss is r² and not r²/2, double first and second, or halve the penalty.",
        weight: "The fit averages its loss, so multiply the penalty by n, or by the weights' sum.",
        1 / weight: "The loss here is a sum: do not divide first and second by n.",
    }
    for value, remedy in usual.items():
        if math.isclose(factor, value, rel_tol=2 * LEFT):
            return remedy
    return "Pass that one; for scikit-learn's C, it is 1 / C."


def _without_weights(design: Design, whitener: FloatArray, run: Runner) -> tuple[FloatArray, float]:
    """Σψ with every weight taken as one, and the sum of the weights."""

    def task(chunk: Chunk) -> tuple[FloatArray, float]:
        totals = chunk.totals()
        factors = np.divide(1, totals, out=np.zeros(chunk.size), where=totals != 0)
        still = np.zeros((1, design.p))
        terms = Terms(design.panel(chunk), GIVEN, still[0], whitener)
        return sums.sums_at(terms, still, factors[None], False, False)[1][0], float(totals.sum())

    return design.rows.reduce(task, run, design.width + 2)
