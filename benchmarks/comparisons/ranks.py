"""Quantiles and the AUC, against scikit-learn, svy and our own means."""

from functools import partial

import numpy as np

import jkfast as jk

from problems import ranked_data, replicate_weights
from timing import cost, heading, peak_memory, race, report_count

N = 2_000_000


def auc(score, positive, **options):
    return jk.jackknife(jk.AUC(score, positive), **options)


def errors(model, x, **options):
    return jk.jackknife(model(x), **options).standard_error


def by_replicates(x):
    import polars as pl
    import svy

    (w, W), names = replicate_weights(N), [f"r{k + 1}" for k in range(80)]
    d = pl.DataFrame(W, names).with_columns(x=x, w=w, g=np.arange(N) % 50)
    design = svy.Design(wgt="w", rep_wgts=svy.RepWeights(method="sdr", prefix="r", n_reps=80))
    sample = svy.Sample(d, design)

    def ours(model):
        given = jk.ReplicateWeights(d[names], "sdr")
        return jk.jackknife(model(d["x"], by=d["g"], weights=d["w"]), replicate_weights=given)

    def theirs():
        found = sample.estimation.median("x", by="g", method="replication")
        return np.sort([one.est for one in found.estimates])

    case = "50 medians, 80 replicate weights"
    cost(case, partial(ours, jk.Quantile), "the means", partial(ours, jk.Mean), 2)
    # svy's standard errors come from the replicates' own medians, so only the estimates agree.
    race(case, lambda: np.sort(ours(jk.Quantile).estimate), "svy", theirs, 1, 1e-3)


def run():
    from sklearn.metrics import roc_auc_score

    heading(f"Quantiles and the AUC, {N:,} rows")
    x, positive, cluster = ranked_data(N)
    theirs = partial(roc_auc_score, positive, x)
    race("AUC", lambda: auc(x, positive).estimate, "roc_auc_score", theirs, 4)
    clustered = partial(auc, x, positive, clusters=cluster)
    cost("AUC, 100,000 clusters", clustered, "rows", partial(auc, x, positive))
    median, mean = (partial(errors, kind, x, clusters=cluster) for kind in (jk.Quantile, jk.Mean))
    cost("median, 100,000 clusters", median, "the mean", mean, 3)
    by_replicates(x)
    for n in (N // 10, N):
        small, large = ranked_data(n), ranked_data(10 * n)
        for name, call in [
            ("AUC", lambda data: auc(*data[:2])),
            ("median", lambda data: errors(jk.Quantile, data[0])),
        ]:
            cost(
                f"{name}, {10 * n:,} rows", partial(call, large), f"{n:,}", partial(call, small), 13
            )
    for name, call in [
        ("AUC", "jk.AUC(x, positive)"),
        ("AUC, clusters", "jk.AUC(x, positive), clusters=cluster"),
        ("median", "jk.Quantile(x)"),
        ("median, clusters", "jk.Quantile(x), clusters=cluster"),
    ]:
        before, peak = peak_memory(
            f"x, positive, cluster = ranked_data({N})", f"jk.jackknife({call})"
        )
        report_count(name, (peak - before) * 1e6 / (8 * N), "numbers a row beyond the inputs", 4)
