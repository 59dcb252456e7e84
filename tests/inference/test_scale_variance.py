"""A robust fit warns where holding its scale fixed leaves out much of the variance."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm

import jkfast as jk


def skewed(seed, n=200):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x, x + rng.lognormal(0, 1.3, n)


def spread_over_error(model, count=300):
    results = [jk.jackknife(model(*skewed(seed)), method="one-step") for seed in range(count)]
    errors = np.sqrt(np.mean([r.standard_error[0] ** 2 for r in results]))
    return np.std([r.estimate[0] for r in results]) / errors


def test_the_warning_gives_about_the_true_shortfall():
    with pytest.warns(jk.JackknifeWarning, match="bears on 'Intercept', but") as caught:
        ratio = spread_over_error(lambda x, y: jk.RLM(x, y, intercept=True))
    said = [int(re.search(r"about (\d+)%", str(w.message))[1]) for w in caught]
    assert len(said) > 290
    assert ratio == pytest.approx(1 + np.median(said) / 100, rel=0.12)


@pytest.mark.parametrize("remedy", [{"loss": jk.Power(1.5)}, {"scale": 1.5}])
def test_the_remedies(remedy):
    ratio = spread_over_error(lambda x, y: jk.RLM(x, y, intercept=True, **remedy))
    assert ratio == pytest.approx(1, abs=0.1)


def test_every_route_to_an_estimated_scale():
    x, y = skewed(0, 20_000)
    for model, options in [
        (jk.Location(y - x, jk.Bisquare()), {"blocks": 200}),
        (
            jk.RLM.from_chunks(
                lambda: [(x[:9000], y[:9000]), (x[9000:], y[9000:])], intercept=True
            ),
            {},
        ),
        (jk.RLM(x, y, intercept=True), {"strata": np.arange(20_000) % 3}),
        (jk.NLS(lambda x, a, b: a + b * x, x[:500], y[:500], [0, 1], loss=jk.Huber()), {}),
        (sm.RLM(y, sm.add_constant(x)).fit(), {}),
    ]:
        with pytest.warns(jk.JackknifeWarning, match="errors are skewed"):
            jk.jackknife(model, method="one-step", **options)


def test_symmetric_errors_seldom_warn():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(200):
            jk.jackknife(jk.Location(np.random.default_rng(seed).standard_t(3, 20 + seed)))
    assert len(caught) <= 2
