"""Run the sweep on fresh seeds, and print the counts. In `tests`: python -m sweep --minutes 10"""

import argparse
import itertools
import secrets
import sys
import time
from collections import Counter

from sweep import models
from sweep.verdict import Case, judge

parser = argparse.ArgumentParser(prog="python -m sweep", description=__doc__)
parser.add_argument("--minutes", type=float, default=10)
parser.add_argument("--start", type=int, default=secrets.randbelow(10**12), help="the first seed")
parser.add_argument("--only", type=int, help="run this one seed, with its traceback")
parser.add_argument("--model", help="draw only from this function of models.py")
options = parser.parse_args()
if options.model:
    models.DRAWS = {getattr(models, options.model): 1.0}
if options.only is not None:
    print(Case(options.only).title, judge(options.only), sep="\n")
    sys.exit()

counts, end = Counter(), time.monotonic() + 60 * options.minutes
for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(options.start)):
    try:
        counts[judge(seed)] += 1
    except Exception as error:
        counts["WRONG"] += 1
        print(
            *getattr(error, "__notes__", [f"seed {seed}"])[-1:],
            repr(error),
            sep="\n    ",
            flush=True,
        )
print(f"{counts.total():,} cases from seed {options.start}")
for verdict, count in counts.most_common():
    print(f"{count:9,}  {verdict}")
sys.exit(counts["WRONG"] > 0)
