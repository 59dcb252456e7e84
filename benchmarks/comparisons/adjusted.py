"""Hansen's adjustment, against the jackknife alone and against R's clubSandwich."""

import shutil
import subprocess
import tempfile
from functools import partial

import numpy as np

import jkfast as jk

from problems import linear_data
from timing import agree, heading, paired, peak_memory, report, report_cost, report_memory, rested

CLUB_SANDWICH = """
d <- read.table(commandArgs(TRUE)[1])
test <- function() clubSandwich::coef_test(lm(V1 ~ . - V2 - 1, d), "CR3", cluster = d$V2)
seconds <- system.time(found <- test())[["elapsed"]]
cat(format(c(seconds, found$SE, found$df_Satt), digits = 15))
"""


def plain(X, y, clusters):
    return jk.jackknife(jk.OLS(X, y), clusters=clusters)


def adjusted(X, y, clusters):
    return plain(X, y, clusters).adjusted()


def against_club_sandwich():
    if not shutil.which("Rscript"):
        print("R is not installed, so clubSandwich is left out.")
        return
    (X, y), g = linear_data(20_000, 10), np.random.default_rng(1).integers(0, 50, 20_000)
    with tempfile.NamedTemporaryFile() as file:
        np.savetxt(file.name, np.column_stack([y, g, X]))
        output = subprocess.check_output(["Rscript", "-e", CLUB_SANDWICH, file.name], text=True)
    seconds, *figures = map(float, output.split())
    time, result = rested(partial(adjusted, X, y, g)), adjusted(X, y, g)
    agree(np.r_[result.standard_error, result.df], figures, 1e-8)
    report("adjusted, 20,000 rows, 50 clusters", time, "clubSandwich, timed once", seconds, 100)


def run():
    heading("Adjusted intervals: 1,000,000 × 10")
    X, y = linear_data(1_000_000, 10)
    labels = np.random.default_rng(1).integers(0, 1000, len(y))
    for case, g, at_most in [("1,000 clusters", labels, 3), ("by row", None, 10)]:
        ours, base = paired(partial(adjusted, X, y, g), partial(plain, X, y, g))
        report_cost(f"adjusted, {case}", ours, "the jackknife alone", base, at_most)
    for n in (1_000_000, 10_000_000):
        before, peak = peak_memory(
            f"r = jk.jackknife(jk.OLS(*linear_data({n}, 10)))", "r.adjusted()"
        )
        report_memory(f"adjusted by row, {n:,} rows", peak - before, 20)
    against_club_sandwich()
