"""Time jkfast, its peers and the hardware's limit on the same data, and print the ratios.

Every contender has all the cores, and is timed from building its model to its standard errors.
The answers must agree before a ratio is printed.
"""

import argparse
import importlib
import sys

import jkfast as jk

SECTIONS = ["ols", "glm", "clusters", "statistics", "sources"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        parser.error(f"choose sections from {', '.join(SECTIONS)}")
    sys.stdout.reconfigure(line_buffering=True)
    jk.show_config()
    for section in chosen:
        importlib.import_module(f"compare_{section}").run()


if __name__ == "__main__":
    main()
