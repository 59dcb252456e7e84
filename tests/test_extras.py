"""The optional dependencies."""

import subprocess
import sys

import pytest

import jkfast as jk


def test_importing_loads_no_extra():
    code = "import sys, jkfast; jkfast.jackknife(jkfast.Mean([1, 2, 4])); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    extras = {
        "pandas",
        "polars",
        "formulaic",
        "narwhals",
        "matplotlib",
        "tqdm",
        "dask",
        "statsmodels",
    }
    assert not loaded & {*extras, "scipy.stats", "scipy.optimize", "scipy.special"}


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("formulaic", "formula", lambda r: jk.OLS.from_formula("y ~ x", None)),
        ("pandas", "formula", lambda r: r.to_frame()),
        ("matplotlib.pyplot", "plot", lambda r: r.plot()),
        ("tqdm.auto", "progress", lambda r: jk.jackknife(jk.Mean([1, 2]), progress=True)),
    ],
)
def test_a_missing_extra_gives_the_command(monkeypatch, module, extra, call):
    result = jk.jackknife(jk.Mean([1, 2, 4]))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        call(result)
