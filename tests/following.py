"""Provoke a message, do as it advises, and check what comes of that."""

import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jkfast as jk


def _frame(n=120):
    rng, row = np.random.default_rng(1974), np.arange(n)
    x, z, noise = rng.standard_normal((3, n))
    columns = {"x": x, "z": z, "y": 1 + x + noise, "w": rng.uniform(5, 15, n)}
    columns |= {"k": rng.poisson(np.exp(1 + x / 3)), "b": 1.0 * (x + rng.logistic(size=n) > 0)}
    # The clusters g nest in the strata h, and the periods t cross both.
    return pd.DataFrame(columns | {"row": row, "g": row // 5, "h": row // 30, "t": row % 5})


d = _frame()
X, x, y, w, g, h, t, row = (d[c].to_numpy() for c in [["x", "z"], *"xywght", "row"])
# These are the weights of the jackknife that leaves out each cluster.
W = w[:, None] * (g[:, None] != np.arange(24)) * 24 / 23
REPLICATES = jk.ReplicateWeights(W, 23 / 24)


def put(values, places, value):
    return np.where(np.isin(row, places), value, values)


def chunks(**columns):
    """A source of three chunks, which hold X, y and any other columns."""
    columns = {"X": X, "y": y} | columns
    return lambda: ({k: v[i : i + 40] for k, v in columns.items()} for i in (0, 40, 80))


def quietly(model, **options):
    """Fit a model of statsmodels without its own warnings."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore")
        return model.fit(**options)


def if_said(text, literal, otherwise):
    """The literal remedy while the message holds some text, and otherwise one that works."""
    return lambda said: literal() if text in said else otherwise()


def case(pattern, bad, *remedies, same=None, rtol=1e-6):
    """One test for each remedy. A remedy with a parameter `said` is given the message."""
    name, tests = re.sub(r"\W+", "-", pattern).strip("-")[:50], []
    for number, remedy in enumerate(remedies):
        advice = pattern, bad, remedy, same, rtol
        tests.append(pytest.param(advice, id=f"{name}-{number}"))
    return tests


def cases(*table):
    """Each entry of the table is a case, or a list of cases."""
    entries = [x for entry in table for x in entry]
    tests = [test for x in entries for test in (x if isinstance(x, list) else [x])]
    return pytest.mark.parametrize("advice", tests)


def outcome(value):
    """A model or a fit stands for its plain jackknife."""
    if isinstance(value, jk.JackknifeResult | np.ndarray | tuple) or hasattr(value, "k3"):
        return value
    return value if hasattr(value, "figure") else jk.jackknife(value)


def message(pattern, bad):
    """The error, warning or printed table of a call that matches the pattern."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = bad()
            said = [value] if isinstance(value, str) else []
            if not said:
                outcome(value)
        except (TypeError, ValueError, jk.ConvergenceError) as error:
            said = [str(error)]
    said += [str(one.message) for one in caught if one.category is jk.JackknifeWarning]
    matching = [text for text in said if re.search(pattern, text, re.DOTALL)]
    assert matching, f"Nothing matches {pattern!r} in {said}."
    return matching[0]


def figures(value):
    if isinstance(value, jk.JackknifeResult):
        assert (value.standard_error > 0).all()
        return np.r_[value.estimate, value.standard_error]
    if hasattr(value, "k3"):
        return np.r_[value.b, value.s2, value.k3]
    if hasattr(value, "figure"):
        import matplotlib.pyplot as plt

        plt.close(value.figure)
        return np.zeros(1)
    return np.hstack(value) if isinstance(value, tuple) else value


def follow(pattern, bad, remedy, same=None, rtol=1e-6):
    said = message(pattern, bad)
    reads = "said" in inspect.signature(remedy).parameters
    with warnings.catch_warnings(action="error", category=jk.JackknifeWarning):
        found = figures(outcome(remedy(said) if reads else remedy()))
    assert np.isfinite(found).all()
    if same:
        assert_allclose(found, figures(outcome(same())), rtol)


def number(said, name):
    """The value that a message proposes for an argument."""
    text = re.search(rf"{name}(\d+(\.\d+)?)", said)[1]
    return float(text) if "." in text else int(text)
