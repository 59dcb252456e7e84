"""For each loss, a bound on the size of its kth derivative over a range of the predictor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jkfast._types import FloatArray


class Range(NamedTuple):
    """Each row's predictor may lie within `reach` of eta. The last two are the loss's own."""

    eta: FloatArray
    y: FloatArray
    reach: FloatArray
    tuning: float
    scale: float


Envelope: TypeAlias = Callable[[Range, int], Any]


def zero(r: Range, k: int) -> Any:
    return np.zeros_like(r.eta)


def unknown(r: Range, k: int) -> Any:
    return np.full_like(r.eta, np.inf)


def bisquare(r: Range, k: int) -> Any:
    edge = r.tuning * r.scale
    return (abs(r.eta) < edge) * ({3: 8, 4: 48, 5: 120}[k] / edge ** (k - 2))


def power(r: Range, k: int) -> Any:
    worst = abs(r.eta) + (r.reach if r.tuning > k else -r.reach)
    factor = abs(math.prod(r.tuning - j for j in range(1, k))) / r.scale ** (k - 2)
    return factor * (worst / r.scale) ** (r.tuning - k)


def logit(r: Range, k: int) -> Any:
    """Each higher derivative is ρ″ times a polynomial in the mean, of size at most 1."""
    tail = np.exp(np.minimum(r.reach - abs(r.eta), 0))
    return tail / (1 + tail) ** 2


def probit(r: Range, k: int) -> Any:
    return r.y * _probit_tail(k, r.eta - r.reach) + (1 - r.y) * _probit_tail(k, -r.eta - r.reach)


def _probit_tail(k: int, least: FloatArray) -> Any:
    """Bound the kth derivative of -log Φ(t), for t ≥ `least`, by the largest φ(t) (1 + t)ᵏ⁻¹."""
    t = np.maximum(least, (math.sqrt(4 * k - 3) - 1) / 2)
    return np.exp(-t * t / 2) * (1 + t) ** (k - 1) / math.sqrt(2 * math.pi)


def cloglog(r: Range, k: int) -> Any:
    rate = np.exp(np.minimum(r.eta + r.reach, 700))
    return (1 - r.y) * rate + r.y * 2 ** (k - 3) * np.minimum(rate, 1)


def binomial_log(r: Range, k: int) -> Any:
    """The derivative is μ/(1 - μ)ᵏ times a polynomial whose coefficients add to (k - 1)!."""
    mean = np.exp(r.eta + r.reach)
    return (1 - r.y) * math.factorial(k - 1) * mean / (1 - mean) ** k


def poisson(r: Range, k: int) -> Any:
    return np.exp(r.eta + r.reach)


def poisson_identity(r: Range, k: int) -> Any:
    return r.y * gamma_inverse(r, k)


def gamma_log(r: Range, k: int) -> Any:
    return r.y * np.exp(r.reach - r.eta)


def gamma_inverse(r: Range, k: int) -> Any:
    """This bounds the derivatives of a logarithm, which the identity links have too."""
    return math.factorial(k - 1) / (r.eta - r.reach) ** k


def gamma_identity(r: Range, k: int) -> Any:
    return r.y * gamma_inverse(r, k + 1) + gamma_inverse(r, k)


def gaussian_log(r: Range, k: int) -> Any:
    mean = np.exp(r.eta + r.reach)
    return mean * (2 ** (k - 1) * mean + abs(r.y))
