"""Awkward rows: rare levels, singletons, heavy tails, gaps, zero weights and narrow types."""

import numpy as np
from scipy import special


def pick(rng, *options):
    return options[rng.integers(len(options))]


def unequal(rng, n, count):
    shares = rng.lognormal(0, pick(rng, 0.1, 1.2), count)
    return rng.choice(count, n, p=shares / shares.sum())


def regressor(rng, n):
    return pick(
        rng,
        rng.normal(size=n),
        rng.standard_t(2, n).clip(-20, 20),
        rng.lognormal(0, 0.8, n).astype(np.float32),
        rng.integers(-4, 5, n).astype(np.int8),
    )


def draw(rng):
    """Columns by name. `weights` and `freq_weights` are there only if the call has them."""
    n = int(rng.integers(18, 70)) if rng.random() < 0.96 else 1200
    d = {
        "x": regressor(rng, n),
        "z": pick(rng, regressor(rng, n), rng.random(n) < pick(rng, 0.06, 0.4)),
    }
    d |= {
        "a": rng.geometric(pick(rng, 0.1, 0.3), n),
        "b": unequal(rng, n, rng.integers(2, 6)),
        "by": np.minimum(rng.geometric(0.5, n), 5),
        "second": unequal(rng, n, rng.integers(3, 7)),
    }
    d["cluster"] = pick(rng, unequal(rng, n, rng.integers(4, 30)), d["a"], d["a"] // 2)
    d["stratum"] = pick(rng, unequal(rng, n, rng.integers(2, 6)), d["cluster"] // 3, d["by"])
    signal = pick(rng, 0.3, 1, 2) * (np.tanh(d["x"] / 2.0) + d["z"] / 4.0 + np.sin(d["a"] + d["b"]))
    d["y"] = signal + rng.standard_t(4, n) + pick(rng, 0, 0, 1e4)
    d["event"] = 1.0 * (rng.random(n) < special.expit(signal))
    d["count"] = 1.0 * rng.poisson(np.exp(np.minimum(signal, 4) - pick(rng, -1, 1)))
    if rng.random() < 0.5:
        d["weights"] = rng.lognormal(0, 1, n) * (rng.random(n) > pick(rng, 0, 0.2))
    if rng.random() < 0.2 and n < 100:
        d["freq_weights"] = rng.integers(0, 3, n).astype(np.int16)
    if rng.random() < 0.3:
        for name in ("y", "event", "count"):
            d[name][rng.random(n) < 0.1] = np.nan
    # These have a generator of their own, so that the seeds of rare cases keep their data.
    own = np.random.default_rng([n, int(abs(signal).sum() * 1e6)])
    d["t"] = pick(own, own.integers(0, 4, n), own.normal(size=n))
    d["v"] = own.standard_t(5, n)
    d["d"] = d["z"] + d["v"] / 2 + signal + own.normal(size=n)
    d["e"] = d["v"] - d["z"] + own.normal(size=n)
    if rng.random() < 0.3:
        order = np.argsort(d[pick(rng, "x", "cluster", "by")], kind="stable")
        d = {name: column[order] for name, column in d.items()}
    return d


def observations(d):
    """The same data as the oracle sees them: a row for each copy, in float64, and weighted."""
    rows = np.repeat(np.arange(len(d["x"])), d.get("freq_weights", 1))
    plain = {name: column[rows].astype(np.float64) for name, column in d.items()}
    return {"weights": np.ones(len(rows))} | plain | {"row": rows}
