"""A search for cliffs: for each model and way of leaving out, grow each size tenfold in turn.

It lists where the time or the memory grows more than twice as fast as the job needs.
"""

import time
import tracemalloc
import warnings

import numpy as np

import jkfast as jk

from timing import heading

BASE = {"rows": 40_000, "columns": 3, "units": 400, "strata": 20, "groups": 20, "levels": 200}
SLACK = 2
# Below these, a figure is mostly overhead.
LEAST_SECONDS, LEAST_BYTES = 0.01, 4e6


class Problem:
    def __init__(self, rows, columns, units, strata, groups, levels):
        rng = np.random.default_rng(0)
        self.X, self.w = rng.standard_normal((rows, columns)), rng.uniform(1, 2, rows)
        self.z = self.X[:, 0] + rng.standard_normal(rows)
        self.y = self.X[:, 0] + rng.standard_normal(rows)
        self.b = 1.0 * (self.y > 0)
        self.unit, self.by, self.level = (rng.integers(0, k, rows) for k in (units, groups, levels))
        self.stratum, self.period, self.units = self.unit % strata, rng.integers(0, 8, rows), units

    def replicates(self):
        factors = np.random.default_rng(0).choice([0.5, 1.5], (len(self.y), self.units // 20))
        return jk.ReplicateWeights(self.w[:, None] * factors, "sdr")


def normal(y, mean):
    return -((y - mean) ** 2)


# Each model, the sizes that it has beside rows, and the power of the columns that its job needs.
MODELS = {
    "OLS": (lambda d, **k: jk.OLS(d.X, d.y, **k), ["columns"], 2),
    "logit": (lambda d, **k: jk.GLM(d.X, d.b, "binomial", **k), ["columns"], 2),
    "RLM": (lambda d, **k: jk.RLM(d.X, d.y, **k), ["columns"], 2),
    "IV": (lambda d, **k: jk.IV(d.X[:, 1:], d.y, d.X[:, 0], d.z, **k), ["columns"], 2),
    "OLS with effects": (
        lambda d, **k: jk.OLS(d.X, d.y, absorb=[d.level, d.period], **k),
        ["columns", "levels"],
        2,
    ),
    "IndexMLE": (lambda d, **k: jk.IndexMLE(normal, d.y, {"mean": d.X}, **k), ["columns"], 2),
    "Mean": (lambda d, **k: jk.Mean(d.X, **k), ["columns"], 2),
    "Mean by": (lambda d, **k: jk.Mean(d.X, by=d.by, **k), ["columns", "groups"], 1),
    "Total by": (lambda d, **k: jk.Total(d.X, by=d.by, **k), ["columns", "groups"], 1),
    "Ratio by": (lambda d, **k: jk.Ratio(d.X, d.w, by=d.by, **k), ["columns", "groups"], 1),
    "Quantile by": (lambda d, **k: jk.Quantile(d.X, by=d.by, **k), ["columns", "groups"], 1),
    "AUC": (lambda d, **k: jk.AUC(d.X, d.b, **k), ["columns"], 1),
    "Correlation": (lambda d, **k: jk.Correlation(d.z, d.y, **k), [], 1),
    "TrimmedMean": (lambda d, **k: jk.TrimmedMean(d.y, 0.1, **k), [], 1),
}
# Each way, and its sizes. Only more replicate weights are more data to read.
WAYS = {
    "rows": (lambda d: {}, []),
    "clusters": (lambda d: {"clusters": d.unit}, ["units"]),
    "rows in strata": (lambda d: {"strata": d.stratum}, ["strata"]),
    "clusters in strata": (
        lambda d: {"clusters": d.unit, "strata": d.stratum},
        ["units", "strata"],
    ),
    "two-way": (lambda d: {"clusters": [d.unit, d.period]}, ["units"]),
    "replicate weights": (lambda d: {"replicate_weights": d.replicates()}, ["units"]),
}


def measured(build, way, sizes):
    """The seconds of a call, and the peak of NumPy's memory."""
    d = Problem(**sizes)
    options = way(d)
    weights = {"weights": d.w} if "replicate_weights" in options else {}

    def timed():
        start = time.perf_counter()
        jk.jackknife(build(d, **weights), **options).standard_error  # noqa: B018
        return time.perf_counter() - start

    tracemalloc.start()
    timed()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    first = timed()
    return min(first, timed()) if first < 0.1 else first, peak


def run():
    heading("Where a size that grows tenfold costs more than its job needs")
    tried = 0
    for model, (build, own, power) in MODELS.items():
        for name, (way, more) in WAYS.items():
            with warnings.catch_warnings(action="ignore"):
                seconds, peak = measured(build, way, BASE)
                for size in ["rows", *own, *more]:
                    grown = measured(build, way, BASE | {size: 10 * BASE[size]})
                    is_data = size == "rows" or (size == "units" and name == "replicate weights")
                    needed = 10**power if size == "columns" else 10 if is_data else 1.5
                    ratios = (
                        grown[0] / max(seconds, LEAST_SECONDS),
                        grown[1] / max(peak, LEAST_BYTES),
                    )
                    tried += 1
                    if max(ratios) > SLACK * needed:
                        print(
                            f"{f'{model}, {name}':38}{size:8} time × {ratios[0]:5.1f} to "
                            f"{grown[0] * 1000:6,.0f} ms, memory × {ratios[1]:5.1f} to "
                            f"{grown[1] / 1e6:4.0f} MB"
                        )
    print(f"{tried} cases were tried.")
