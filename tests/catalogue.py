"""Every kind of M-estimator, each beside its equations written out in NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import jkfast as jk


@dataclass
class Case:
    """`model(**weights)` builds ours. `psi(theta)` has a row for each observation.

    psi must accept complex parameters, which gives Ψ to full precision without algebra.
    """

    model: object
    psi: object
    start: np.ndarray
    n: int
    first_order: object = None

    def jacobian(self, theta):
        steps = 1e-30j * np.eye(len(theta))
        return np.stack([self.psi(theta + step).imag * 1e30 for step in steps], axis=-1)

    def solve(self, weights, start=None):
        theta = np.array(self.start if start is None else start, dtype=float)
        for _ in range(200):
            score = weights @ self.psi(theta)
            step = -np.linalg.solve(np.tensordot(weights, self.jacobian(theta), 1), score)
            if abs(step).max() < 1e-12:
                return theta + step
            for _ in range(30):
                if np.linalg.norm(weights @ self.psi(theta + step)) < 0.9 * np.linalg.norm(score):
                    break
                step *= 0.7
            theta += step
        raise AssertionError("the twin did not converge")

    def replicate(self, method, at, weights, factors):
        """The estimate under weights * factors, by each method's own formula."""
        if method == "full":
            return self.solve(weights * factors, at)
        if method == "one-step":
            hessian = np.tensordot(weights * factors, self.jacobian(at), 1)
        else:
            hessian = np.tensordot(weights, (self.first_order or self.jacobian)(at), 1)
        return at - np.linalg.solve(hessian, (weights * factors) @ self.psi(at))


def _phi(t):
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


# The mean, its derivative, and the variance function.
GLMS = {
    "logit": (
        "binomial",
        "logit",
        lambda t: 1 / (1 + np.exp(-t)),
        lambda t: 1 / (2 + 2 * np.cosh(t)),
    ),
    "probit": ("binomial", "probit", special.ndtr, _phi),
    "cloglog": (
        "binomial",
        "cloglog",
        lambda t: -np.expm1(-np.exp(t)),
        lambda t: np.exp(t - np.exp(t)),
    ),
    "binomial-log": ("binomial", "log", np.exp, np.exp),
    "poisson": ("poisson", "log", np.exp, np.exp),
    "poisson-identity": ("poisson", "identity", lambda t: t, np.ones_like),
    "gamma": ("gamma", "log", np.exp, np.exp),
    "gamma-inverse": ("gamma", "inverse", lambda t: 1 / t, lambda t: -1 / t**2),
    "gamma-identity": ("gamma", "identity", lambda t: t, np.ones_like),
    "gaussian": ("gaussian", "identity", lambda t: t, np.ones_like),
    "gaussian-log": ("gaussian", "log", np.exp, np.exp),
}
# These links allow predictors of one sign only. Each intercept keeps the fit well inside.
INTERCEPTS = {"binomial-log": -1.3, "poisson-identity": 9, "gamma-inverse": 3, "gamma-identity": 3}
VARIANCES = {
    "binomial": lambda m: m * (1 - m),
    "poisson": lambda m: m,
    "gamma": lambda m: m * m,
    "gaussian": np.ones_like,
}
LOSSES = {
    "huber": (jk.Huber(), lambda u: np.where(abs(u.real) <= 1.345, u, 1.345 * np.sign(u.real))),
    "bisquare": (
        jk.Bisquare(),
        lambda u: np.where(abs(u.real) < 4.685, u * (1 - (u / 4.685) ** 2) ** 2, 0),
    ),
    "power-1.5": (jk.Power(1.5), lambda u: np.sign(u.real) * (u * np.sign(u.real)) ** 0.5),
    "power-3": (jk.Power(3), lambda u: np.sign(u.real) * u * u),
}


def glm_data(name, rng, n, p=3):
    family, _, mean, _ = GLMS[name]
    X = np.column_stack([np.ones(n), rng.uniform(-1, 1, (n, p - 1))])
    slopes = np.resize([0.6, -0.4], p - 1) / (3 if name == "binomial-log" else 1)
    beta = np.r_[INTERCEPTS.get(name, 0.3), slopes]
    offset = rng.uniform(0, 0.2, n)
    mu = mean(X @ beta + offset)
    y = {
        "binomial": lambda: 1.0 * (rng.uniform(size=n) < mu),
        "poisson": lambda: 1.0 * rng.poisson(mu),
        "gamma": lambda: rng.gamma(4, mu / 4),
        "gaussian": lambda: mu + 0.3 * rng.standard_normal(n),
    }[family]()
    return X, y, offset, beta


def _glm(name, rng, n):
    family, link, mean, slope = GLMS[name]
    X, y, offset, beta = glm_data(name, rng, n)

    def psi(theta):
        eta = X @ theta + offset
        return X * ((mean(eta) - y) * slope(eta) / VARIANCES[family](mean(eta)))[:, None]

    return Case(lambda **w: jk.GLM(X, y, family, link=link, offset=offset, **w), psi, beta, n)


def _robust(name, rng, n):
    loss, slope = LOSSES[name.removeprefix("location-")]
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    X = X[:, :1] if name.startswith("location") else X
    beta = np.arange(1.0, X.shape[1] + 1)
    y = X @ beta + 0.8 * rng.standard_t(4, n)

    def model(**w):
        if name.startswith("location"):
            return jk.Location(y, loss, scale=0.8, **w)
        return jk.RLM(X[:, 1:], y, loss, scale=0.8, intercept=True, **w)

    return Case(model, lambda theta: X * slope((X @ theta - y) / 0.8)[:, None], beta, n)


def decay(x, size, rate):
    return size * np.exp(-rate * x)


def decay_jac(x, size, rate):
    return np.column_stack([np.exp(-rate * x), -x * decay(x, size, rate)])


def decay_hess(x, size, rate):
    cross = -x * np.exp(-rate * x)
    return np.array([[0 * x, cross], [cross, x * x * decay(x, size, rate)]]).transpose(2, 0, 1)


def _nls(name, rng, n):
    x = rng.uniform(0, 3, n)
    y = decay(x, 4, 0.7) + 0.2 * rng.standard_t(6, n)
    options = {
        "nls": {},
        "nls-jac": {"jac": decay_jac},
        "nls-hess": {"jac": decay_jac, "hess": decay_hess},
        "nls-huber": {"loss": jk.Huber(), "scale": 0.2},
    }[name]
    slope = LOSSES["huber"][1] if "loss" in options else lambda u: u

    def gauss_newton(theta):
        second = slope((decay(x, *theta) - y) / 0.2 + 1e-30j).imag * 1e30 / 0.2
        return np.einsum("i,ia,ib->iab", second, decay_jac(x, *theta), decay_jac(x, *theta))

    return Case(
        lambda **w: jk.NLS(decay, x, y, [1, 1], **options, **w),
        lambda theta: decay_jac(x, *theta) * slope((decay(x, *theta) - y) / 0.2)[:, None],
        np.array([4, 0.7]),
        n,
        gauss_newton,
    )


def _weibull(name, rng, n):
    t = 2 * rng.weibull(1.5, n)

    def logpdf(t, theta):
        shape, scale = theta
        return np.log(shape / scale) + (shape - 1) * np.log(t / scale) - (t / scale) ** shape

    def psi(theta):
        shape, scale = theta
        u = (t / scale) ** shape
        return np.column_stack([1 / shape + np.log(t / scale) * (1 - u), shape / scale * (u - 1)])

    return Case(lambda **w: jk.MLE(logpdf, t, [1, 1], **w), psi, np.array([1.5, 2]), n)


def _instruments(name, rng, n):
    Z, confounder = (
        np.column_stack([np.ones(n), rng.standard_normal((n, 2))]),
        rng.standard_normal(n),
    )
    X = Z @ [[1, 0.5, 0], [0, 1, 0.4], [0, -0.7, 2]] + np.outer(confounder, [0, 0.3, 0.3])
    y = np.exp(X @ [0.2, 0.3, -0.1]) + 0.2 * confounder + 0.1 * rng.standard_normal(n)

    def psi(rows, theta):
        Z, X, y = rows
        return Z * (y - np.exp(X @ theta))[:, None]

    def jac(rows, theta):
        Z, X, _ = rows
        return -np.einsum("ia,ib,i->iab", Z, X, np.exp(X @ theta))

    given = jac if name.endswith("jac") else None
    return Case(
        lambda **w: jk.MEstimator(psi, (Z, X, y), np.zeros(3), jac=given, **w),
        lambda theta: psi((Z, X, y), theta),
        np.array([0.2, 0.3, -0.1]),
        n,
    )


def _ols(name, rng, n):
    X, y, _, beta = glm_data("gaussian", rng, n)
    return Case(lambda **w: jk.OLS(X, y, **w), lambda t: X * (X @ t - y)[:, None], beta, n)


COMPILED = {
    "ols": _ols,
    **dict.fromkeys(GLMS, _glm),
    **dict.fromkeys([*LOSSES, "location-huber", "location-power-1.5"], _robust),
}
USER = {
    **dict.fromkeys(["nls", "nls-jac", "nls-hess", "nls-huber"], _nls),
    "weibull": _weibull,
    **dict.fromkeys(["instruments", "instruments-jac"], _instruments),
}
ALL = COMPILED | USER
METHODS = ["full", "one-step", "linear"]


def case(name, rng, n):
    return ALL[name](name, rng, n)


def tolerance(name, method):
    """Closed formulas hold to rounding; refits and differences, to a millionth."""
    return 1e-8 if name in COMPILED and method != "full" else 1e-6
