"""Measuring time and memory, and reporting them."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from suite.peak import peak

# Long enough for BLAS and OpenMP threads to stop spinning between contenders.
SETTLE = 0.2

# Each comparison with a peer so far: the case, the peer, and how many times faster we are.
SPEEDUPS = []


def rested(call):
    """A call's time once other threads are asleep. A short call counts the best of a few."""
    time.sleep(SETTLE)
    times = []
    while not times or (sum(times) < 0.15 and len(times) < 200):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def paired(call, base, rounds=9, budget=8.0):
    """Two calls' times whose ratio is the median over pairs, in which they take turns to lead."""
    pairs = []
    while len(pairs) < rounds and (len(pairs) < 3 or np.sum(pairs) < budget):
        times = [0.0, 0.0]
        for k in (0, 1) if len(pairs) % 2 else (1, 0):
            times[k] = rested((call, base)[k])
        pairs.append(times)
    ours, theirs = np.transpose(pairs)
    return np.median(ours / theirs) * np.median(theirs), np.median(theirs)


def limit(X, y):
    """A call, and the factor by which its time gives the limit for least squares.

    That is the larger of two threaded reads of the data and 3np² flops at the processor's peak.
    """
    flat, (spin, flops) = X.ravel(order="K"), peak()
    bounds = [(lambda: (flat @ flat, y @ y), 2), (spin, 3 * X.shape[0] * X.shape[1] ** 2 / flops)]
    return max(bounds, key=lambda bound: bound[1] * min(rested(bound[0]) for _ in range(2)))


def with_limit(call, X, y, rounds=9):
    """A call's time, and the limit's."""
    base, factor = limit(X, y)
    ours, theirs = paired(call, base, rounds)
    return ours, factor * theirs


def agree(ours, theirs, tolerance=1e-7):
    np.testing.assert_allclose(ours, np.asarray(theirs), rtol=tolerance)


def heading(title):
    print(f"\n## {title}\n", flush=True)


def race(case, call, peer, theirs, at_least=None, tolerance=1e-7):
    """Time a call in pairs with a peer's, check that their values agree, and report."""
    found = {}
    times = paired(lambda: found.update(ours=call()), lambda: found.update(theirs=theirs()))
    agree(found["ours"], found["theirs"], tolerance)
    report(case, times[0], peer, times[1], at_least)


def cost(case, call, base_name, base, at_most=None):
    """Time a call in pairs with a baseline, and report."""
    ours, theirs = paired(call, base)
    report_cost(case, ours, base_name, theirs, at_most)


def report(case, ours, peer, theirs, at_least=None):
    """Print how many times faster than a peer we are."""
    ratio = theirs / ours
    SPEEDUPS.append((case, peer, ratio))
    target = "" if at_least is None else _verdict(f"≥ {at_least:g}×", ratio >= at_least)
    print(f"{case:38}{_ms(ours)}  {ratio:8.2f}× as fast as {peer} ({_ms(theirs).strip()}){target}")


def report_cost(case, ours, base, theirs, at_most=None):
    """Print how many times a baseline's time we take."""
    ratio = ours / theirs
    target = "" if at_most is None else _verdict(f"≤ {at_most:g}×", ratio <= at_most)
    print(f"{case:38}{_ms(ours)}  {ratio:8.2f}× the time of {base} ({_ms(theirs).strip()}){target}")


def report_count(case, count, what, at_most):
    print(f"{case:38}{count:10.1f}     {what}{_verdict(f'≤ {at_most:g}', count <= at_most)}")


def report_memory(case, megabytes, at_most, what="beyond the inputs"):
    target = _verdict(f"< {at_most:g} MB", megabytes < at_most)
    print(f"{case:38}{megabytes:10.1f} MB  {what}{target}", flush=True)


_MEMORY = """
import re, numpy as np, jkfast as jk
from problems import *
def status(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024e-6
{setup}
open("/proc/self/clear_refs", "w").write("5")  # forget the peak so far
before = status("VmRSS")
{call}
print(before, status("VmHWM"))
"""


def peak_memory(setup, call):
    """The resident megabytes before a call and at its peak, in a process of its own (Linux)."""
    code = _MEMORY.format(setup=setup, call=call)
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return tuple(map(float, output.split()[-2:]))


def _ms(seconds):
    return f"{seconds * 1000:10,.{3 if seconds < 0.001 else 1}f} ms"


def _verdict(target, met):
    return f"  [target {target}: {'met' if met else 'MISSED'}]"
