"""A model that writes only what `protocol.py` requires gets every way of leaving out."""

from dataclasses import dataclass

import numpy as np
import pytest

import jkfast as jk
from jkfast._models.protocol import Fit, Model
from jkfast._rows.field import vector_field
from jkfast._rows.table import Table, all_rows

import oracle


def gini(x, w):
    return np.array([w @ abs(x[:, None] - x) @ w / (2 * w.sum() * (w @ x))])


@dataclass(eq=False, kw_only=True)
class GiniFit(Fit):
    def refit(self, units, starts, run):
        rows = all_rows(self.rows)
        samples = units.factors(starts.numbers)(rows) * rows.totals()
        found = np.array([gini(rows.vector("x"), weights) for weights in samples])
        return starts.checked(found - self.estimate)


class Gini(Model):
    def __init__(self, x, weights=None):
        self._rows = Table.of({"x": vector_field("x", x)}, weights, None, "raise")

    def _fit(self, request):
        rows, n_obs = all_rows(self._rows), self._rows.count(request.run)
        estimate = gini(rows.vector("x"), rows.totals())
        return GiniFit(rows=self._rows, title="Gini", names=["g"], estimate=estimate, n_obs=n_obs)


@pytest.fixture
def sample(rng):
    return rng.lognormal(size=90), rng.uniform(1, 3, 90)


@pytest.mark.parametrize("clustered", [False, True])
def test_rows_and_clusters(rng, sample, clustered):
    x, w = sample
    g = rng.integers(0, 12, 90) if clustered else np.arange(90)
    replicates = oracle.leave_out(lambda f: gini(x, w * f), g)
    result = jk.jackknife(Gini(x, w), clusters=g if clustered else None)
    oracle.assert_matches(result, gini(x, w), replicates)
    oracle.assert_matches(result.transform(np.log), np.log(gini(x, w)), np.log(replicates))


def test_strata(rng, sample):
    x, w = sample
    g = rng.integers(0, 12, 90)
    design = oracle.Survey(g % 3, g)
    result = jk.jackknife(Gini(x, w), clusters=g, strata=g % 3)
    design.assert_matches(result, gini(x, w), design.replicates(lambda f: gini(x, w * f)))


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda model: jk.jackknife(model, method="one-step"), "needs estimating equations"),
        (lambda model: jk.jackknife(model, method="linear"), "needs estimating equations"),
        (lambda model: jk.jackknife(model).leverage(), "has no leverage"),
        (lambda model: jk.jackknife(model).adjusted(), "not offered for Gini"),
        (lambda m: jk.jackknife(m).confidence_interval(kind="second-order"), "no second deriv"),
        (lambda model: jk.edgeworth(model, method="pairs"), "has no way to add rows"),
    ],
)
def test_each_ability_that_it_lacks_is_refused_with_the_reason(sample, ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask(Gini(sample[0]))
