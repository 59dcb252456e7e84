"""Replicate weights, estimates by group, and wide results, against svy, meterstick and pandas."""

import warnings

import numpy as np
import pandas as pd

import jkfast as jk

from problems import experiment_data, linear_data, metrics_data, replicate_weights
from timing import agree, heading, paired, peak_memory, report, report_cost, report_memory


def reweighted(model, columns):
    given = jk.ReplicateWeights(columns, "sdr")
    return jk.jackknife(model, replicate_weights=given, center="estimate").standard_error


def against_svy(y, w, W):
    import polars as pl
    import svy

    names = [f"r{k + 1}" for k in range(80)]
    d = pl.DataFrame(W, names).with_columns(y=y, w=w, g=np.arange(len(y)) % 50)
    design = svy.Design(wgt="w", rep_wgts=svy.RepWeights(method="sdr", prefix="r", n_reps=80))
    sample = svy.Sample(d, design)
    for case, by in [("mean", None), ("means by 50 groups", "g")]:

        def ours(by=by):
            return reweighted(jk.Mean(d["y"], by=by and d[by], weights=d["w"]), d[names])

        def theirs(by=by):
            options = {"method": "replication", "variance_center": "estimate"}
            return [one.se for one in sample.estimation.mean("y", by=by, **options).estimates]

        agree(np.sort(ours()), np.sort(theirs()))
        times = paired(ours, theirs)
        report(f"80 replicate weights, {case}", times[0], "svy", times[1], 2)


def replicates():
    (X, y), (w, W) = linear_data(500_000, 10), replicate_weights(500_000)
    against_svy(y, w, W)
    columns = np.asfortranarray(W)

    def loop():
        fits = np.array([np.linalg.solve((Z := X.T * c) @ X, Z @ y) for c in (w, *columns.T)])
        return np.sqrt(4 * np.mean((fits[1:] - fits[0]) ** 2, axis=0))

    agree(reweighted(jk.OLS(X, y, weights=w), columns), loop())
    times = paired(lambda: reweighted(jk.OLS(X, y, weights=w), columns), loop, 5)
    report("80 replicate weights, least squares", times[0], "a NumPy loop", times[1], 10)
    before, peak = peak_memory(
        "(X, y), (w, W) = linear_data(500_000, 10), replicate_weights(500_000)",
        "jk.jackknife(jk.OLS(X, y, weights=w), replicate_weights=jk.ReplicateWeights(W, 'sdr'))",
    )
    report_memory("the same, on 320 MB of weights", peak - before, 80)


def against_meterstick():
    import meterstick as ms

    d = experiment_data(1_000_000)

    def ours():
        return jk.jackknife(jk.Ratio(d.clicks, d.views, by=d.segment), clusters=d.bucket)

    def theirs():
        return ms.Jackknife("bucket", ms.Ratio("clicks", "views")).compute_on(d, "segment")

    # meterstick does not count a bucket that has no row of a segment.
    agree(ours().standard_error, theirs().iloc[:, 1], 1e-5)
    times = paired(lambda: ours().standard_error, theirs, 7)
    report("a ratio by 100 segments", times[0], "meterstick", times[1], 6)


def against_pandas():
    x, group, cluster = metrics_data(10_000_000)
    d = pd.DataFrame(x, copy=False).assign(group=group, cluster=cluster)

    def ours():
        return jk.jackknife(jk.Mean(d[range(20)], by=d.group), clusters=d.cluster)

    agree(ours().estimate, d.groupby("group")[list(range(20))].mean().to_numpy().ravel())
    times = paired(lambda: ours().standard_error, lambda: d.groupby(["cluster", "group"]).sum(), 7)
    report("20 metrics by 1,000 groups", times[0], "pandas' sums alone", times[1], 2)
    before, peak = peak_memory(
        "x, group, cluster = metrics_data(10_000_000)",
        "jk.jackknife(jk.Mean(x, by=group), clusters=cluster).standard_error",
    )
    report_memory("the same, 10,000,000 rows", peak - before, 300)


def wide():
    x = np.random.default_rng(0).standard_normal((10, 1_000_000))
    agree(jk.jackknife(jk.Mean(x)).standard_error, x.std(axis=0) / 3)
    times = paired(lambda: jk.jackknife(jk.Mean(x)).standard_error, lambda: np.mean(x, axis=0))
    report_cost("Mean of (10, 1,000,000)", times[0], "np.mean", times[1], 10)


def run():
    heading("Surveys and experiments")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        replicates()
        against_meterstick()
    against_pandas()
    wide()
