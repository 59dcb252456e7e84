"""The seeded data that the comparisons run on."""

import time

import numpy as np
from scipy import special

import jkfast as jk


def regressors(n, p, seed=0):
    """A constant and p - 1 normal columns, and the generator that made them."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X, rng


def linear_data(n, p, seed=0):
    X, rng = regressors(n, p, seed)
    return X, X @ rng.standard_normal(p) + rng.standard_normal(n) * (1 + abs(X[:, -1]))


def glm_data(family, n, p, seed=0):
    X, rng = regressors(n, p, seed)
    eta = X @ rng.standard_normal(p) / np.sqrt(p)
    return X, 1.0 * (
        rng.logistic(size=n) < eta if family == "binomial" else rng.poisson(np.exp(eta))
    )


def penalised_logit(n, p):
    """X without its constant, y, and scikit-learn's estimate with the derivatives there."""
    from sklearn.linear_model import LogisticRegression

    X, y = glm_data("binomial", n, p)
    X = X[:, 1:].copy()
    fit = LogisticRegression(C=1, solver="newton-cholesky", tol=1e-8).fit(X, y)
    mean = fit.predict_proba(X)[:, 1]
    return X, y, np.r_[fit.intercept_, fit.coef_[0]], mean - y, mean * (1 - mean)


def robust_data(n, p, seed=0):
    X, rng = regressors(n, p, seed)
    return X, X @ rng.standard_normal(p) + rng.standard_t(3, n)


GRAVITY = "y ~ pact + x | origin^year + destination^year + pair"


def gravity_data(countries=60, years=10):
    """Overdispersed flows between countries of very unequal size."""
    import pandas as pd

    rng = np.random.default_rng(0)
    origin, destination, year = np.indices((countries, countries, years)).reshape(3, -1)
    d = pd.DataFrame({"origin": origin, "destination": destination, "year": year})
    d = d.assign(pair=origin * countries + destination)[origin != destination]
    d["x"] = rng.standard_normal(len(d))
    d["pact"] = 1 * (d.year >= rng.integers(0, 3 * years, countries**2)[d.pair])
    size, tie = rng.normal(size=countries), rng.normal(size=countries**2) / 2
    eta = 2 + d.pact / 3 + d.x / 5 + size[d.origin] + size[d.destination] + tie[d.pair]
    return d.assign(y=rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, len(d))))


PANEL_ON_DISK = " ~ " + " + ".join(f"x{j}" for j in range(10)) + " | user + month"


def write_panel(folder, files):
    """Files of a million shuffled rows, with a response y and a count k. Users nest in states."""
    import pyarrow.parquet

    rng = np.random.default_rng(0)
    effects, states = rng.standard_normal(500_000), rng.integers(0, 50, 500_000)
    names = pyarrow.array([f"S{k:02}" for k in range(50)])
    for number in range(files):
        user, month = rng.integers(0, [500_000, 24], (10**6, 2)).T
        X = rng.standard_normal((10, 10**6))
        eta = X[:3].sum(axis=0) / 10 + 0.3 * effects[user] + month / 100
        columns = {f"x{j}": x for j, x in enumerate(X)}
        columns |= {"y": eta + rng.standard_normal(10**6), "k": rng.poisson(np.exp(eta))}
        columns |= {"user": user, "month": month, "state": names.take(states[user])}
        pyarrow.parquet.write_table(pyarrow.table(columns), f"{folder}/{number:03}.parquet")


class Counted:
    """A function of rows that notes how many it has been given, and its time."""

    def __init__(self, function):
        self.function, self.rows, self.seconds = function, 0, 0.0

    def __call__(self, *arguments):
        start = time.perf_counter()
        values = self.function(*arguments)
        self.rows += len(values)
        self.seconds += time.perf_counter() - start
        return values


def logit_psi(rows, theta):
    X, y = rows
    return X * (y - special.expit(X @ theta))[:, None]


def logit_logpdf(rows, theta):
    X, y = rows
    return special.log_expit((2 * y - 1) * (X @ theta))


def decay(x, size, rate, floor):
    return floor + size * np.exp(-rate * x)


def negative_binomial(y, log_mean, log_alpha):
    size, odds = np.exp(-log_alpha), log_mean + log_alpha
    ways = special.gammaln(y + size) - special.gammaln(size)
    return ways + y * odds - (y + size) * np.log1p(np.exp(odds))


def _logit(kind, function, n):
    data = glm_data("binomial", n, 10)
    return function, lambda f: kind(f, data, np.zeros(10))


def _curve(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, n)
    y = decay(x, 4, 1, 0.5) + rng.standard_normal(n)
    return decay, lambda f: jk.NLS(f, x, y, [1, 0.5, 0])


def _counts(n, p=10):
    X, rng = regressors(n, p)
    y = 1.0 * rng.poisson(
        np.exp(X @ rng.standard_normal(p) / np.sqrt(4 * p)) * rng.gamma(3, 1 / 3, n)
    )
    return negative_binomial, lambda f: jk.IndexMLE(f, y, {"mean": X, "alpha": None})


# For n rows: a function, and what builds the model from that function or a stand-in.
CUSTOM = {
    "MEstimator": lambda n: _logit(jk.MEstimator, logit_psi, n),
    "MLE": lambda n: _logit(jk.MLE, logit_logpdf, n),
    "NLS": _curve,
    "IndexMLE": _counts,
}


def panel_data(firms, years=20, p=10, seed=0):
    """A balanced panel in 50 states, with 30 groups that cut across the firms; and its formula."""
    import pandas as pd

    rng, n = np.random.default_rng(seed), firms * years
    firm, year = np.divmod(np.arange(n), years)
    effect = rng.standard_normal(firms)[firm] / 2 + rng.standard_normal(years)[year] / 2
    d = pd.DataFrame({f"x{j}": rng.standard_normal(n) + effect for j in range(p)})
    signal = effect + d.to_numpy() @ rng.standard_normal(p) / (2 * p)
    d = d.assign(y=signal + rng.standard_normal(n), count=rng.poisson(np.exp(signal)))
    d = d.assign(firm=firm, year=year, state=firm % 50, across=rng.integers(0, 30, n))
    return d, " + ".join(f"x{j}" for j in range(p)) + " | firm + year"


def replicate_weights(n, count=80, seed=0):
    """A survey's weights, and successive-difference replicates of them."""
    rng = np.random.default_rng(seed)
    w = rng.lognormal(4, 0.5, n)
    W = rng.choice([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5], (n, count))
    W *= w[:, None]
    return w, W


def experiment_data(n, seed=0):
    import pandas as pd

    rng = np.random.default_rng(seed)
    views = 1 + rng.poisson(5, n)
    labels = {"segment": rng.integers(0, 100, n), "bucket": rng.integers(0, 1000, n)}
    return pd.DataFrame({"views": views, "clicks": rng.binomial(views, 0.1), **labels})


def metrics_data(n, seed=0):
    """20 columns laid out as a frame has them, 1,000 groups and 100 clusters."""
    rng = np.random.default_rng(seed)
    return rng.random((20, n)).T, rng.integers(0, 1000, n), rng.integers(0, 100, n)


def ranked_data(n, seed=0):
    """A skewed score, its rows' classes, and clusters of about 20 rows."""
    rng = np.random.default_rng(seed)
    positive = rng.random(n) < 0.3
    return rng.lognormal(positive, 1), positive, rng.integers(0, n // 20, n)
