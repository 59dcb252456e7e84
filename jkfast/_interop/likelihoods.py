"""statsmodels' likelihoods, written as densities of their linear predictors.

Each keeps statsmodels' parameters, in its order. Terms without parameters are left out.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jkfast._types import FloatArray

LARGE = 500


class Likelihood(NamedTuple):
    logpdf: Callable[..., FloatArray]
    y: tuple[FloatArray, ...]
    predictors: dict[str, FloatArray | None]


def _negative_binomial(
    power: float, y: FloatArray, eta: FloatArray, alpha: Any = 1.0
) -> FloatArray:
    """The variance is μ + αμ to this power."""
    from scipy.special import gammaln

    log_size = (2 - power) * eta - np.log(alpha)
    size, odds = np.exp(log_size), eta - log_size
    ways = gammaln(y + size) - gammaln(size)
    # Large arguments make these huge and nearly equal, and differences would see only rounding.
    counts, sizes = np.flatnonzero(y > LARGE), np.flatnonzero((size > LARGE) & (y <= LARGE))
    ways[counts] = _log_rising(y[counts] + 1, size[counts] - 1) - gammaln(size[counts])
    ways[sizes] = _log_rising(size[sizes], y[sizes])
    rest = (y + size) * np.log1p(np.exp(-abs(odds))) + np.maximum(size * odds, -y * odds)
    return np.asarray(ways - rest)


def _log_rising(large: FloatArray, more: FloatArray) -> FloatArray:
    """log Γ(large + more) - log Γ(large), by Stirling's series."""
    total = large + more
    tail = (1 / total - 1 / large) / 12 - (total**-3 - large**-3) / 360
    return np.asarray((large - 0.5) * np.log1p(more / large) + more * (np.log(total) - 1) + tail)


def _generalized_poisson(
    power: float, y: FloatArray, eta: FloatArray, alpha: FloatArray
) -> FloatArray:
    mean = np.exp(eta)
    excess = alpha * (np.exp(power * eta) if power else 1)
    # statsmodels floors these, so that a count beyond the support has a density.
    spread, shifted = np.maximum(1 + excess, 1e-20), np.maximum(mean + excess * y, 1e-20)
    return np.asarray(eta + (y - 1) * np.log(shifted) - y * np.log(spread) - shifted / spread)


def _poisson(y: FloatArray, eta: FloatArray) -> FloatArray:
    return y * eta - np.exp(eta)


def _with_offset(
    density: Callable[..., FloatArray], rows: Any, eta: FloatArray, *rest: FloatArray
) -> FloatArray:
    y, offset = rows
    return density(y, eta + offset, *rest)


def _inflated(
    main: Callable[..., FloatArray], link: str, rows: Any, zero: FloatArray, *rest: FloatArray
) -> FloatArray:
    from scipy.special import expit, ndtr

    # At a count of zero the main density has no term without parameters, so it is whole.
    cdf, (y, _) = ndtr if link == "probit" else expit, rows
    values = main(rows, *rest) + np.log(cdf(-zero))
    places = np.flatnonzero(y == 0)
    values[places] = np.log(cdf(zero[places]) + np.exp(values[places]))
    return np.asarray(values)


def _multinomial(rows: Any, *etas: FloatArray) -> FloatArray:
    every = np.array([0 * etas[0], *etas])
    every -= every.max(axis=0)
    return np.asarray(every[rows[0], np.arange(len(rows[0]))] - np.log(np.exp(every).sum(axis=0)))


def _ordered(cdf: Callable[..., Any], has_x: bool, rows: Any, *etas: FloatArray) -> FloatArray:
    """The first threshold is followed by the logarithms of the gaps between thresholds."""
    (y, offset), (first, *gaps) = rows, etas[has_x:]
    center, beyond = offset + (etas[0] if has_x else 0), np.full(len(y), np.inf)
    cuts = np.array([-beyond, *accumulate(map(np.exp, gaps), initial=first), beyond])
    low, high = (cuts[level, np.arange(len(y))] - center for level in (y, y + 1))
    return np.asarray(np.log(cdf(high) - cdf(low) + 1e-20))


def _beta(links: tuple[Any, Any], rows: Any, mean: FloatArray, precision: FloatArray) -> FloatArray:
    from scipy.special import gammaln

    (log_y, log_rest), size = rows, links[1].inverse(precision)
    a = links[0].inverse(mean) * size
    values = gammaln(size) - gammaln(a) - gammaln(size - a) + a * log_y + (size - a) * log_rest
    return np.where((a > 0) & (size > a), values, np.nan)


def _negative_binomial_glm(family: Any, y: FloatArray, eta: FloatArray) -> FloatArray:
    mean = family.link.inverse(eta)
    return np.asarray(y * np.log(mean) - (y + 1 / family.alpha) * np.log1p(family.alpha * mean))


def _power_variance(link: Any, power: float, rows: Any, eta: FloatArray) -> FloatArray:
    """The integral of (y - μ) / μ to this power, from a point of y's size to the mean.

    Taken from one, it would hold a constant that swallows the digits of large responses.
    """
    offset, log_start, first, second = rows
    logs = np.log(link.inverse(eta + offset)) - log_start
    one, other = (np.expm1(k * logs) / k if k else logs for k in (1 - power, 2 - power))
    return np.asarray(first * one - second * other)


def _quasi_likelihood(family: Any, y: FloatArray, offset: FloatArray, X: FloatArray) -> Likelihood:
    if type(family).__name__ == "NegativeBinomial":
        density = partial(_with_offset, partial(_negative_binomial_glm, family))
        return Likelihood(density, (y, offset), {"mean": X})
    power, start = getattr(family, "var_power", 3), np.maximum(y, np.median(y[y > 0]))
    rows = offset, np.log(start), y * start ** (1 - power), start ** (2 - power)
    return Likelihood(partial(_power_variance, family.link, power), rows, {"mean": X})


def _count_density(theirs: Any) -> tuple[Callable[..., FloatArray], bool]:
    """The density of a count model, and whether it has the parameter alpha."""
    name = type(theirs).__name__
    if name == "Poisson":
        return _poisson, False
    if name == "GeneralizedPoisson":
        return partial(_generalized_poisson, theirs.parameterization), True
    if name == "NegativeBinomialP":
        return partial(_negative_binomial, theirs.parameterization), True
    kind = theirs.loglike_method
    return partial(_negative_binomial, 1 if kind == "nb1" else 2), kind != "geometric"


def likelihood_of(theirs: Any, offset: FloatArray | None) -> Likelihood:
    name, X, y = type(theirs).__name__, theirs.exog, theirs.endog
    rows = y, np.zeros(len(y)) if offset is None else offset
    if name == "GLM":
        return _quasi_likelihood(theirs.family, *rows, X)
    if name == "MNLogit":
        return Likelihood(_multinomial, (y,), {f"level {j}": X for j in range(1, theirs.J)})
    if name == "BetaModel":
        density = partial(_beta, (theirs.link, theirs.link_precision))
        return Likelihood(
            density, (np.log(y), np.log1p(-y)), {"mean": X, "precision": theirs.exog_precision}
        )
    if name == "OrderedModel":
        mean = {} if X is None else {"mean": X}
        cuts = dict.fromkeys(f"threshold {j}" for j in range(1, theirs.k_levels))
        # SciPy's distributions check their arguments at each call, at several times the cost.
        cdf = (
            theirs.distr._cdf
            if getattr(theirs.distr, "name", "") in ("norm", "logistic")
            else theirs.distr.cdf
        )
        return Likelihood(partial(_ordered, cdf, X is not None), rows, mean | cuts)
    inflated = name.startswith("ZeroInflated")
    main, has_alpha = _count_density(theirs.model_main if inflated else theirs)
    logpdf, predictors = (
        partial(_with_offset, main),
        {"mean": X} | dict.fromkeys(["alpha"] * has_alpha),
    )
    if inflated:
        inflation = {"inflation": np.asarray(theirs.exog_infl)}
        return Likelihood(
            partial(_inflated, logpdf, theirs.inflation), rows, inflation | predictors
        )
    return Likelihood(logpdf, rows, predictors)
