"""Rerun Tables 1 to 3 of Beran (1984): the plug-in variance of standard normal samples.

Tables 1 and 2 reproduce. Table 3 does so only if the bounds use the true s in place of the
estimate that his (1.8) and (1.9) prescribe, so it is shown both ways.
"""

import argparse
from dataclasses import replace

import numpy as np
from scipy import stats

import jkfast as jk

KINDS = ("edgeworth", "bias", "normal")
POINTS = np.array([-3, -1.5, -0.75, 0, 0.75, 1.5, 3])
# His E b, E s² and E k₃, from 1,000 samples each.
PRINTED = {
    10: (-0.90, 1.68, 1.75),
    20: (-0.95, 1.84, 2.06),
    40: (-0.98, 1.94, 2.32),
    80: (-0.99, 1.98, 2.52),
}


def simulate(n, samples, rng):
    return [
        jk.edgeworth(jk.Variance(rng.standard_normal(n)), method="pairs") for _ in range(samples)
    ]


def table_1(estimates):
    values = np.array([[e.b[0], e.s2[0], e.k3[0]] for e in estimates])
    return values.mean(axis=0), stats.sem(values)


def levels(estimates, level, kind, known):
    """How often the lower bound, and the upper bound, holds."""
    n = estimates[0].n_obs
    used = [replace(e, s2=np.array([2 * (n - 1) / n])) for e in estimates] if known else estimates
    low, high = np.array([e.bounds(level, kind) for e in used])[:, :, 0].T
    return np.mean(low <= 1), np.mean(high >= 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    samples, rng = parser.parse_args().samples, np.random.default_rng(1984)
    estimates = {n: simulate(n, samples, rng) for n in PRINTED}

    print("Table 1: E b, E s², E k₃ ± Monte Carlo error (as printed)")
    for n, printed in PRINTED.items():
        cells = zip(*table_1(estimates[n]), printed, strict=True)
        print(f"n = {n:<4}" + "".join(f"{m:8.3f} ± {e:.3f} ({p:5.2f})" for m, e, p in cells))

    for n in (40, 80):
        print(f"\nTable 2, n = {n}\n{'x':10}" + "".join(f"{x:8}" for x in POINTS))
        rows = {"exact": stats.chi2.cdf(n + np.sqrt(n) * POINTS, n - 1)}
        rows |= {k: np.mean([e.cdf(POINTS, k)[:, 0] for e in estimates[n]], axis=0) for k in KINDS}
        for name, values in rows.items():
            print(f"{name:10}" + "".join(f"{value:8.3f}" for value in values))

    for n in (40, 80):
        for known in (True, False):
            print(
                f"\nTable 3, n = {n}, {'true' if known else 'estimated'} s: upper and lower bounds"
            )
            print(" " * 8 + "".join(f"{kind:16}" for kind in KINDS))
            for level in (0.975, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6):
                cells = [levels(estimates[n], level, kind, known) for kind in KINDS]
                print(
                    f"{level:<8}"
                    + "".join(f"{upper:.3f} {lower:.3f}     " for lower, upper in cells)
                )


if __name__ == "__main__":
    main()
