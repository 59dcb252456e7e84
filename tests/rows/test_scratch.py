"""Scratch files: who can read them, when they go, and what happens when the disk fills."""

import errno
import gc
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jkfast as jk
from jkfast._rows.stored import scratch

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read /proc")

ROW = np.arange(70_000)
FRAME = pd.DataFrame({"y": np.sin(ROW), "x": np.cos(ROW**2), "g": ROW % 701, "t": ROW % 5})


def held(folder):
    """The files in a folder, and those that were there and are still mapped or open."""
    mapped = [
        line for line in Path("/proc/self/maps").read_text().splitlines() if str(folder) in line
    ]
    opened = [p for p in Path("/proc/self/fd").iterdir() if str(folder) in os.path.realpath(p)]
    return [*mapped, *opened, *folder.iterdir()]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(scratch, "BUDGET", 0)
    gc.disable()
    yield tmp_path
    gc.enable()


def run(formula="y ~ x + C(t) | g", source=lambda: iter([FRAME[:30_000], FRAME[30_000:]])):
    return jk.jackknife(jk.OLS.from_formula(formula, source), clusters="g")


def test_files_are_private_and_go_with_the_result(folder):
    result = run()
    result.adjusted()
    modes = [stat.S_IMODE(p.stat().st_mode) for p in held(folder) if isinstance(p, Path)]
    assert set(modes) == {0o600}
    del result
    assert not held(folder)
    plain = np.zeros(10**6)
    assert not held(folder), plain


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("when", ["reading", "evaluating", "allocating", "fitting"])
def test_files_go_after_an_error_that_is_still_held(folder, monkeypatch, kind, when):
    def fail(*_, **__):
        raise kind("stop")

    def source():
        yield FRAME
        fail()

    if when == "allocating":
        monkeypatch.setattr(scratch, "_zeros", fail)
    if when == "fitting":
        monkeypatch.setattr("jkfast._call.choose", fail)
    formula = "y ~ x" + " + fail(x)" * (when == "evaluating")
    model = jk.OLS.from_formula(formula, source if when == "reading" else lambda: [FRAME])
    with pytest.raises(kind, match="stop") as caught:
        jk.jackknife(model, clusters="g", workers=1)
    assert not held(folder), caught


@pytest.mark.parametrize("room", [0, 10**6, 3 * 10**6, 6 * 10**6])
def test_a_full_disk_is_an_error_and_more_room_mends_it(folder, monkeypatch, room):
    expected, real, used = run().standard_error, tempfile.TemporaryFile, [0]

    class Filling:
        def __init__(self, **options):
            self.file = real(**options)
            self.fileno, self.tell = self.file.fileno, self.file.tell

        def write(self, data):
            used[0] += len(data)
            if used[0] > room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return self.file.write(data[:100_000])

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

    monkeypatch.setattr(tempfile, "TemporaryFile", Filling)
    with pytest.raises(OSError, match=f"scratch file in {folder}: No space.*set TMPDIR"):
        run()
    gc.collect()
    assert not held(folder)
    room = np.inf
    assert_array_equal(run().standard_error, expected)


LIMITED = """
import resource, signal, tempfile, numpy as np, pandas as pd, jkfast as jk
frame = pd.DataFrame({"y": np.arange(10**6) % 7, "x": np.arange(10**6) % 9})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))
jk.jackknife(jk.OLS.from_formula("y ~ x", lambda: [frame]))
"""


def test_the_systems_own_limit_and_tmpdir(tmp_path):
    options = {"env": os.environ | {"TMPDIR": str(tmp_path)}, "capture_output": True, "text": True}
    said = subprocess.run([sys.executable, "-c", LIMITED], **options).stderr
    assert f"Cannot write a scratch file in {tmp_path}" in said
    assert not list(tmp_path.iterdir())


def test_an_array_that_cannot_fit_is_refused_at_once(folder):
    with pytest.raises(OSError, match="no room for"), scratch.Scope(at_once=True):
        np.empty(2**50, np.uint8)


def test_arrays_in_files_behave_as_any_others(folder):
    with scratch.Scope(at_once=True):
        ones = np.ones(50_000)
        assert len(held(folder)) == 1
        del ones
        assert not np.zeros(40_000).any()
        assert len(held(folder)) == 1
        grown = np.arange(10.0)
        for size in (100_000, 300_000, 5):
            grown.resize(size, refcheck=False)
            assert_array_equal(grown[:5], np.arange(5))
            assert not grown[10:].any()
        kept = np.full(60_000, "text", dtype=object)
    assert len(held(folder)) == 1
    assert set(kept) == {"text"}
    del kept
    assert not held(folder)


def test_a_forked_child_does_not_write_to_its_parents_files(folder):
    with scratch.Scope(at_once=True):
        mine = np.ones(50_000)
        if not (child := os.fork()):
            del mine
            np.full(50_000, 7.0)
            os._exit(0)
        os.waitpid(child, 0)
        assert (mine == 1).all()


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    code = """
import re, sys, numpy as np, pandas as pd, resource, jkfast as jk
from jkfast._rows.stored import scratch
scratch.BUDGET = 2**24
def source(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        columns = {name: rng.standard_normal(100_000) for name in "yabcd"}
        yield pd.DataFrame(columns | {name: rng.integers(0, 30, 100_000) for name in "fgh"})
def run(count):
    model = jk.OLS.from_formula("y ~ a + b + center(c) + d | f + g", lambda: source(count))
    return jk.jackknife(model, clusters="h", workers=1).adjusted()
run(1)
used = int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 150 * 2**20,) * 2)
print(run(60).n_obs)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "6000000\n"
