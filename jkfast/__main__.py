"""`python -m jkfast`: jackknife a generated regression of a million rows."""

import argparse
import time

import numpy as np

import jkfast as jk


def main() -> None:
    argparse.ArgumentParser(prog="python -m jkfast", description=__doc__).parse_args()
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1_000_000, 5))
    noise = rng.standard_normal(len(X)) * (1 + abs(X[:, 0]))
    y = 1 + X @ [2, -1, 0.5, 0.01, 0] + noise

    start = time.perf_counter()
    result = jk.jackknife(jk.OLS(X, y, intercept=True))
    elapsed = time.perf_counter() - start

    print("y = 1 + 2 x0 - x1 + 0.5 x2 + 0.01 x3 + noise that grows with |x0|\n")
    print(result)
    print(f"\nThe fit and {result.n_units:,} leave-one-out fits took {1000 * elapsed:.1f} ms.")
    jk.show_config()


if __name__ == "__main__":
    main()
