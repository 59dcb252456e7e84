"""Chunks and Dask against the same call in memory, and a billion generated rows."""

import inspect
import logging
import os
import time
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

import jkfast as jk

from problems import linear_data
from timing import agree, heading, paired, peak_memory, report_cost, report_memory, rested


def generated(n, rows=100_000):
    """Each chunk is new memory: one seeded block, shifted by an amount of its own."""
    X, y = linear_data(rows, 10)
    slopes = np.r_[0, np.ones(9)]

    def source():
        for shift in np.random.default_rng(0).standard_normal(n // rows):
            yield X + shift * slopes, y + shift

    return source


def errors(model):
    return jk.jackknife(model).standard_error


def against_memory(case, model, X, y, at_most):
    agree(errors(model()), errors(jk.OLS(X, y)), 1e-10)
    ours, plain = paired(lambda: errors(model()), lambda: errors(jk.OLS(X, y)))
    report_cost(case, ours, "the call in memory", plain, at_most)
    return plain


def billion():
    seconds = []
    for n in (10**9, 10**8):
        start = time.perf_counter()
        errors(jk.OLS.from_chunks(generated(n)))
        seconds.append(time.perf_counter() - start)
    report_cost("1,000,000,000 × 10, generated", seconds[0], "100,000,000 × 10", seconds[1])
    # The generator alone, without this module's imports of Dask.
    setup = inspect.getsource(generated)
    _, peak = peak_memory(
        setup, "jk.jackknife(jk.OLS.from_chunks(generated(10**9))).standard_error"
    )
    report_memory("1,000,000,000 × 10, generated", peak, 500, "in all")


def run():
    heading("Chunks and Dask")
    logging.disable(logging.INFO)
    X, y = linear_data(20_000_000, 10)
    pairs = list(zip(np.split(X, 200), np.split(y, 200), strict=True))
    against_memory("chunks of 100,000 rows", lambda: jk.OLS.from_chunks(lambda: pairs), X, y, 1.3)

    def persisted():
        return [da.from_array(a, (1_000_000, *a.shape[1:]), name=False).persist() for a in (X, y)]

    arrays = persisted()
    plain = against_memory("Dask on threads, 20,000,000 × 10", lambda: jk.OLS(*arrays), X, y, 2)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    # The cluster sets OMP_NUM_THREADS to 1 in this process, which would slow every later case.
    with mock.patch.dict(os.environ), LocalCluster(**options) as cluster, Client(cluster) as client:
        pieces = [client.scatter(np.split(a, 20), hash=False) for a in (X, y)]
        arrays = [
            da.concatenate(
                [da.from_delayed(f, (1_000_000, *a.shape[1:]), a.dtype) for f in futures]
            ).persist()
            for a, futures in zip((X, y), pieces, strict=True)
        ]
        wait(arrays)
        # A running cluster slows the call in memory, so that keeps its time from above.
        ours = np.median([rested(lambda: errors(jk.OLS(*arrays))) for _ in range(5)])
        agree(errors(jk.OLS(*arrays)), errors(jk.OLS(X, y)), 1e-10)
        report_cost("Dask on two processes", ours, "the call in memory", plain, 3)
    billion()
