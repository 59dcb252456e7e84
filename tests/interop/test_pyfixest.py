"""Fitted pyfixest results, against refitting in pyfixest itself."""

import numpy as np
import pandas as pd
import pytest

import jkfast as jk

import oracle

pyfixest = pytest.importorskip("pyfixest")
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:pyfixest", "ignore::DeprecationWarning"
)


@pytest.fixture
def d(rng):
    n = 300
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.normal(size=n), "firm": rng.geometric(0.05, n)},
        index=rng.permutation(n) + 500,
    )
    frame = frame.assign(year=rng.integers(0, 4, n), w=rng.integers(1, 4, n), g=frame.firm % 6)
    frame["y"], frame["size"] = rng.poisson(np.exp(frame.x / 2)), np.sqrt(frame.firm)
    frame.iloc[3, 0] = np.nan
    return frame


def tight():
    return {"demeaner": pyfixest.MapDemeaner(fixef_tol=1e-13)}


FITS = {
    "no effects": lambda d: pyfixest.feols("y ~ x + z", d),
    "weights": lambda d: pyfixest.feols(
        "y ~ x + i(year, z) | firm + year", d, weights="w", **tight()
    ),
    "collinear": lambda d: pyfixest.feols("y ~ size + x | firm + g^year", d, **tight()),
    "frequencies": lambda d: pyfixest.feols(
        "y ~ x | firm", d, weights="w", weights_type="fweights"
    ),
    "poisson": lambda d: pyfixest.fepois(
        "y ~ x + z | firm + year", d, weights="w", iwls_tol=1e-13, **tight()
    ),
    "poisson alone": lambda d: pyfixest.fepois("y ~ x", d, offset="z", iwls_tol=1e-13),
}


@pytest.mark.parametrize("name", FITS)
def test_equals_refitting_in_pyfixest(d, name):
    fit = FITS[name](d)
    replicates = oracle.leave_out(lambda keep: FITS[name](d[keep > 0]).coef(), d.g)
    for clusters in ("g", d.g, d.g.to_numpy()):
        result = jk.jackknife(fit, clusters=clusters)
        oracle.assert_matches(result, fit.coef().to_numpy(), replicates, 1e-6)
    assert result.names == tuple(fit.coef().index)


def test_refusals_and_a_warning(d):
    for fit, message in [
        (pyfixest.feols("y + z ~ x", d), "fetch_model"),
        (pyfixest.feols("y ~ x", d, lean=True), "has not kept its data"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jk.jackknife(fit)
    with pytest.warns(jk.JackknifeWarning, match="vcov='CRV'.*clusters="):
        jk.jackknife(pyfixest.feols("y ~ x | year", d, vcov={"CRV1": "g"}))


def test_a_series_in_another_order_is_refused(d):
    fit = pyfixest.feols("y ~ x | year", d)
    for moved in (d.sort_index().g, d.sort_values("z").g):
        with pytest.raises(ValueError, match="Pass the column's name"):
            jk.jackknife(fit, clusters=moved)
    given = jk.ReplicateWeights(d.sort_index()[["w", "firm"]], 1)
    with pytest.raises(ValueError, match="Pass the column's name"):
        jk.jackknife(pyfixest.feols("y ~ x", d, weights="w"), replicate_weights=given)
    kept = d.dropna()
    with pytest.raises(ValueError, match="Pass the column's name"):
        jk.jackknife(fit, clusters=kept.g.sort_values())
    oracle.assert_same(jk.jackknife(fit, clusters=kept.g), jk.jackknife(fit, clusters="g"))


def test_large_ids_beside_a_dropped_row(d):
    fit = pyfixest.feols("y ~ x", d.assign(id=d.g + 2**60))
    result = jk.jackknife(fit, clusters="id")
    oracle.assert_same(result, jk.jackknife(fit, clusters="g"))
    assert result.units.tolist() == [2**60 + k for k in range(6)]


def test_a_design_by_name_lacks_the_dropped_rows(d):
    d.loc[(d.g == 1) & (d.year == 2), "x"] = np.nan
    fit = pyfixest.feols("y ~ x", d)
    with pytest.warns(jk.JackknifeWarning, match="Pass clusters and strata as columns"):
        jk.jackknife(fit, strata="year", clusters="g")
    models = fit, jk.OLS.from_formula("y ~ x", d)
    oracle.assert_same(*(jk.jackknife(m, strata=d.year, clusters=d.g) for m in models))
    assert jk.jackknife(fit, strata=d.year).units.tolist() == d.index.tolist()


@pytest.mark.parametrize("effects", ["year + g", "g + year"])
@pytest.mark.parametrize("fit", [pyfixest.feols, pyfixest.fepois])
def test_each_factor_keeps_its_name(d, fit, effects):
    result = jk.jackknife(fit(f"y ~ x | {effects}", d), clusters="g")
    assert "absorbing 'g' (6) and 'year' (4)" in str(result)


def test_labels_from_before_a_sort_beside_a_dropped_row(d):
    d = d.reset_index(drop=True)
    with pytest.raises(ValueError, match="Pass the column's name"):
        jk.jackknife(pyfixest.feols("y ~ x", d.sort_values("x")), clusters=d.g)


@pytest.mark.parametrize("clusters", [None, "year"])
def test_predictions_have_the_effects_in_them(d, clusters):
    d = d[d.groupby("g").x.transform("size") > 1]
    ours = jk.OLS.from_formula("np.sqrt(y) ~ x | g", d, weights="w")
    theirs = pyfixest.feols("np.sqrt(y) ~ x | g", d, weights="w", **tight())
    found = (jk.jackknife(model, clusters=clusters).predictions() for model in (ours, theirs))
    np.testing.assert_allclose(*found, 1e-9)
