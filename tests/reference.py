"""Public data with published answers, kept outside the project. Tests skip without it."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(os.environ.get("JKFAST_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


def path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"the reference data are absent: no {name} under JKFAST_DATA")
    return FOLDER / name


def published(name):
    return pd.read_csv(path(f"published/{name}.csv"))


def nist(kind, name):
    """The header's text, and the data."""
    lines = path(f"nist/{kind}/{name}.dat").read_text().splitlines()
    return "\n".join(lines[:60]), np.loadtxt(lines[60:])


def parameter_table(header):
    """The numbers on each line that describes a parameter."""
    rows = re.findall(r"^\s*[Bb]\d+\s+=?\s*([-+.\dEe\s]+?)\s*$", header, flags=re.MULTILINE)
    return np.array([row.split() for row in rows], dtype=float)


def correct_digits(actual, certified):
    return -np.log10(max(np.max(abs(actual - certified) / abs(certified)), 1e-16))
