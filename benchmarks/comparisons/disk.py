"""A panel in Parquet files: against loading it whole, and against hdfe-stream."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import hdfe_stream
import pyarrow.dataset

import jkfast as jk

from problems import PANEL_ON_DISK, write_panel
from timing import agree, heading, paired, report, report_cost, report_memory

# It prints the seconds of one call after a small one, and the most anonymous megabytes.
ALONE = """
import glob, re, resource, sys, threading, time
if {capped}:
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
import jkfast as jk
from problems import PANEL_ON_DISK
def anonymous():
    return int(re.search(r"RssAnon:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024e-6
seen = []
def watch():
    while True:
        seen.append(anonymous())
        time.sleep(0.005)
threading.Thread(target=watch, daemon=True).start()
from {module} import {reader} as read
files = sorted(glob.glob(sys.argv[1] + "/*"))
for some in files[:1], files:
    result = None
    start = time.perf_counter()
    result = jk.jackknife(jk.OLS.from_formula("y" + PANEL_ON_DISK, read(some)), clusters="state")
print(time.perf_counter() - start, max(seen))
"""
READERS = {
    "a pyarrow Dataset": ("pyarrow.dataset", "dataset"),
    "a Dask frame": ("dask.dataframe", "read_parquet"),
    "a polars LazyFrame": ("polars", "scan_parquet"),
}


def alone(folder, reader="a pyarrow Dataset"):
    module, name = READERS[reader]
    # The cap counts address space that is only reserved too, and polars can abort under it.
    code = ALONE.format(module=module, reader=name, capped=module != "polars")
    command = [sys.executable, "-c", code, folder]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    return tuple(map(float, output.split()))


def uncached(folder):
    for path in Path(folder).iterdir():
        with path.open() as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return folder


def against_others(folder):
    found = {}

    def ours(response="y", loaded=False):
        data = pyarrow.dataset.dataset(folder)
        data = data.to_table().to_pandas() if loaded else data
        kind, family = (jk.OLS, ()) if response == "y" else (jk.GLM, ("poisson",))
        model = kind.from_formula(response + PANEL_ON_DISK, data, *family)
        result = jk.jackknife(model, clusters="state")
        found["loaded" if loaded else "ours"] = result.estimate, result.standard_error

    def theirs(response):
        fit = hdfe_stream.feols_stream if response == "y" else hdfe_stream.fepois_stream
        options = {"vcov": {"CRV1": "state"}, "verbose": False}
        found["theirs"] = fit(response + PANEL_ON_DISK, f"{folder}/*.parquet", **options).beta

    case = "least squares, 10,000,000 on disk"
    stored, loaded = paired(ours, lambda: ours(loaded=True), 5, 60)
    agree(found["ours"], found["loaded"], 1e-9)
    report_cost(case, stored, "loading and the call in memory", loaded, 1.7)
    for response, name, target in ("y", case, 4), ("k", "Poisson, 10,000,000 on disk", 3):
        times = paired(lambda r=response: ours(r), lambda r=response: theirs(r), 3)
        agree(1 + found["ours"][0], 1 + found["theirs"], 1e-6)
        report(name, times[0], "hdfe-stream, CRV1", times[1], target)


def run():
    heading("A panel on disk: 500,000 users and 24 months, by 50 states")
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        write_panel(small, 10)
        against_others(small)
        for reader in READERS:
            report_memory(reader, alone(small, reader)[1], 800, "of anonymous memory in all")
        cached, read = alone(small)[0], alone(uncached(small))[0]
        write_panel(large, 100)
        seconds, megabytes = alone(uncached(large))
    case = "100,000,000 on disk, timed once"
    report_memory(case, megabytes, 2000, "of anonymous memory in all")
    report_cost(case, seconds, "10,000,000 whose files are cached", cached, 13)
    report_cost(case, seconds, "10,000,000 that are read from the disk too", read, 13)
