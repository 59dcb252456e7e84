"""Calls as people really make them, each over the plain call on the same rows."""

from functools import partial
from itertools import pairwise

import numpy as np

import jkfast as jk

from comparisons.ols import as_frame
from problems import glm_data, linear_data
from timing import agree, cost, heading

N = 1_000_000


def errors(model, *data, **options):
    return jk.jackknife(model(*data), **options).standard_error


def cases():
    """A name, our call, the base's name and call, and the target."""
    (X, y), rng = linear_data(N, 10), np.random.default_rng(1)
    (frame, formula), labels = as_frame(X, y), rng.integers(0, 1000, N)
    plain, text = partial(errors, jk.OLS, X, y), np.char.add("firm ", labels.astype("U4"))
    for name, call, at_most in [
        ("from a formula", partial(errors, jk.OLS.from_formula, formula, frame), 2),
        ("1,000 clusters labelled by text", partial(plain, clusters=text), 5),
        ("RSquared", lambda: errors(jk.RSquared, jk.OLS(X, y)), 2.5),
        ("replicates()", jk.jackknife(jk.OLS(X, y)).replicates, 2),
    ]:
        yield name, call, "the plain call", plain, at_most

    full = partial(errors, jk.GLM, *glm_data("binomial", 20_000, 5), "binomial", method="full")
    stratified = partial(full, strata=np.arange(20_000) // 1000)
    yield "full logit, 20,000 × 5, in 20 strata", stratified, "no strata", full, 10

    yield "TrimmedMean", partial(errors, jk.TrimmedMean, y, 0.1), "np.sort", partial(np.sort, y), 6
    x = rng.standard_normal(2 * N)

    def loop():
        edges = np.arange(21) * len(x) // 20
        found = [np.std(np.concatenate([x[:a], x[b:]])) for a, b in pairwise(edges)]
        return np.std(x), np.sqrt(19 * np.var(found))

    blocks = partial(errors, jk.Statistic, np.std, x, blocks=20)
    agree(blocks(), loop()[1])
    yield "np.std of 2,000,000 in 20 blocks", blocks, "a plain loop", loop, 1.2


def run():
    heading(f"Other paths, {N:,} × 10")
    for case in cases():
        cost(*case)
