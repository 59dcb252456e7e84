"""What can be tried here of other compilers and systems. `.ci/portable` has the rest."""

import ctypes
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from jkfast._kernels import simd
from jkfast._rows import cores

ROOT = Path(__file__).resolve().parents[1]

WITHOUT_POSIX = """
import ctypes, os, sys, types
import formulaic, numpy, pandas, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special
for module in ("resource", "fcntl", "pwd", "grp", "termios"):
    sys.modules[module] = None
for name in ("sysconf", "sched_getaffinity", "fork", "getuid", "posix_fallocate", "pwrite"):
    delattr(os, name)
def status(words):
    words[1] = 2**34
ctypes.windll = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
import jkfast as jk, jkfast.__main__
jkfast._rows.cores.sys = types.SimpleNamespace(platform="win32")
jkfast.__main__.main()
frame = pandas.DataFrame({"y": numpy.arange(9000) % 7, "g": numpy.arange(9000) % 300})
print(jk.jackknife(jk.OLS.from_formula("y ~ C(g)", frame)).adjusted())
"""


def test_the_python_layer_needs_no_posix():
    """Redirected output has the encoding that it would have on Windows."""
    run = [sys.executable, "-c", WITHOUT_POSIX]
    output = subprocess.check_output(run, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert b"1,000,000 observations" in output
    assert b"9,000 observations" in output


def test_memory_on_windows(monkeypatch):
    def status(words):
        assert words[0] == ctypes.sizeof(words) == 64
        words[1] = 2**35

    system = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", system, raising=False)
    monkeypatch.setattr(cores, "sys", SimpleNamespace(platform="win32"))
    assert cores.usable_memory() == 2**35


def test_the_plain_set_is_always_there():
    assert simd.supported()[0] == "plain"


def test_one_header_has_every_extension_and_no_long_stands_alone():
    sources = [p for top in ("src_c", "jkfast", "docs") for p in (ROOT / top).rglob("*")]
    texts = {
        path.name: path.read_text(encoding="utf-8")
        for path in sources
        if path.suffix in (".c", ".h", ".pyx", ".pxd")
    }
    gnu = r"__builtin_|__attribute__|__asm|_Pragma|#pragma"
    assert [name for name, text in texts.items() if re.search(gnu, text)] == ["portable.h"]
    for name, text in texts.items():
        code = re.sub(r'/\*.*?\*/|""".*?"""|# [^\n]*|"[^"\n]*"|long long', "", text, flags=re.S)
        assert not re.search(r"\blong\b", code), name


@pytest.mark.parametrize(("asked", "kind"), [("", "msvc"), ("C:/LLVM/Clang-CL.exe", "clang-cl")])
def test_the_flags_suit_the_compiler(monkeypatch, asked, kind):
    setup = runpy.run_path(str(ROOT / "setup.py"))
    compiler = SimpleNamespace(compiler_type="msvc", initialized=False)
    compiler.initialize = lambda: vars(compiler).update(cc="cl", compile_options=["/O2", "/GL"])
    monkeypatch.setenv("CC", asked)
    assert setup["prepared"](compiler) == kind
    assert compiler.cc == (asked or "cl")
    assert ("/GL" in compiler.compile_options) == (kind == "msvc")
    assert all(flag.startswith("/") for flag in setup["FLAGS"][kind])
