"""The losses in arbitrary precision."""

from mpmath import mp

from jkfast._kernels.loss import LossCode

EXACT_LOSSES = {
    LossCode.LOGIT: lambda t, y: y * mp.log1p(mp.exp(-t)) + (1 - y) * mp.log1p(mp.exp(t)),
    LossCode.PROBIT: lambda t, y: -y * mp.log(mp.ncdf(t)) - (1 - y) * mp.log(mp.ncdf(-t)),
    LossCode.CLOGLOG: lambda t, y: (1 - y) * mp.exp(t) - y * mp.log(-mp.expm1(-mp.exp(t))),
    LossCode.POISSON: lambda t, y: mp.exp(t) - y * t,
    LossCode.GAMMA_LOG: lambda t, y: y * mp.exp(-t) + t,
    LossCode.GAUSSIAN_LOG: lambda t, y: (mp.exp(t) - y) ** 2 / 2,
    LossCode.BISQUARE: lambda t, y: 1.5 * (1 - max(1 - (t / 3) ** 2, 0) ** 3),
    LossCode.POWER: lambda t, y: 4 * abs(t / 2) ** 1.5 / 1.5,
}

# These are defined on one side of zero, which is given with each.
ONE_SIDED = {
    LossCode.BINOMIAL_LOG: (-1, lambda t, y: -y * t - (1 - y) * mp.log(-mp.expm1(t))),
    LossCode.POISSON_IDENTITY: (1, lambda t, y: t - y * mp.log(t)),
    LossCode.GAMMA_INVERSE: (1, lambda t, y: y * t - mp.log(t)),
    LossCode.GAMMA_IDENTITY: (1, lambda t, y: y / t + mp.log(t)),
}
