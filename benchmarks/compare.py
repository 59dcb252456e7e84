"""Time jkfast, its peers and the hardware's limit on the same data, and print the ratios.

Every contender has all the cores, and is timed from building its model to its standard errors.
The answers must agree before a ratio is printed.
"""

import argparse
import importlib
import sys

from matplotlib.figure import Figure

import jkfast as jk

from timing import SPEEDUPS

SECTIONS = [
    *("ols", "glm", "auto", "custom", "sets", "clusters", "panels", "adjusted", "surveys"),
    *("statistics", "ranks", "questions", "paths", "cliffs", "growth", "sources", "disk"),
]


def draw(path):
    """For each case, the fastest peer."""
    nearest = {}
    for case, peer, ratio in sorted(SPEEDUPS, key=lambda row: -row[2]):
        if peer not in ("one", "plain", "baseline", "blocked NumPy", "a NumPy loop"):
            nearest[case] = peer.split(",")[0], ratio
    nearest = dict(sorted(nearest.items(), key=lambda item: -item[1][1]))
    peers, ratios = zip(*nearest.values(), strict=True)
    ax = Figure(figsize=(8, 1 + 0.3 * len(nearest)), layout="constrained").subplots()
    bars = ax.barh(list(nearest), ratios, color="#2a6099", log=True)
    ax.bar_label(
        bars,
        [f" {r:,.{int(r < 20) + int(r < 2)}f}× {p}" for p, r in zip(peers, ratios, strict=True)],
        fontsize=8,
    )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xlim=(0.5, 300 * max(ratios)), xlabel="times as fast as the fastest peer")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--chart", help="also draw the comparisons with peers, into this file")
    options = parser.parse_args()
    chosen = options.sections or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        parser.error(f"choose sections from {', '.join(SECTIONS)}")
    sys.stdout.reconfigure(line_buffering=True)
    jk.show_config()
    for section in chosen:
        importlib.import_module(f"comparisons.{section}").run()
    if options.chart:
        draw(options.chart)


if __name__ == "__main__":
    main()
