"""The advice on names, contrasts, several models, predictions and ranks works if followed."""

import re

import numpy as np

import jkfast as jk
from jkfast import GLM, OLS, Mean, jackknife

from following import X, case, cases, d, follow, g, put, w, x, y


def fit(formula="y ~ x + C(t)", frame=d, **options):
    return jackknife(OLS.from_formula(formula, frame), **options)


def table():
    return jackknife(Mean(d.y.where(d.t > 0, 0), by=d[["t", "b"]]))


def two(frame=d, other=d, **options):
    return {"a": OLS.from_formula("y ~ x", frame), "b": OLS.from_formula("k ~ z", other, **options)}


def meant(said):
    return re.search("Did you mean '(.*?)'", said)[1]


def poisson(offset):
    return jackknife(GLM.from_formula("k ~ x", d, "poisson", offset=offset))


SPARSE = d[(d.t < 4) | (d.b == 1)]
GAPS = d.assign(y=put(y, [3, 4], np.nan))


@cases(
    case("Did you mean", lambda: fit().wald_test("t"), lambda said: fit().wald_test(meant(said))),
    case(
        "Did you mean 'Intercept'",
        lambda: fit().transform(lambda b: b["intercept"]),
        lambda said: fit().transform(lambda b: b[meant(said)]),
    ),
    case(
        "named 'x'. Did you mean 'a:x'",
        lambda: jackknife(two()).wald_test("x = 1"),
        lambda: jackknife(two()).wald_test("a:x = 1"),
    ),
    case(
        r"term of 4 parameters.*such as 'C\(t\)\[T.1\]'",
        lambda: fit().wald_test("C(t) = x"),
        lambda: fit().wald_test("C(t)[T.1] = x"),
    ),
    case("Leave value out", lambda: fit().wald_test("x = 1", 1), lambda: fit().wald_test("x = 1")),
    case(
        "in backticks",
        lambda: jackknife(Mean(y, by=d.t)).wald_test("1 = 2"),
        lambda: jackknife(Mean(y, by=d.t)).wald_test("`1` = `2`"),
    ),
    case(
        "use transform for a function",
        lambda: fit().wald_test("x * x = 1"),
        lambda: fit().transform(lambda b: b["x"] * b["x"]).wald_test(value=1),
    ),
    case(
        r"needs a table by group.*use transform",
        lambda: fit().contrast("x"),
        lambda: fit().transform(lambda b: b["C(t)"] - b["x"]),
    ),
    case("pass column=", lambda: table().contrast(3), lambda: table().contrast(3, column="t")),
    case(
        "Use relative=False",
        lambda: table().contrast(0, column="t", relative=True),
        lambda: table().contrast(0, column="t"),
    ),
    case(
        "no baseline.*Merge such groups",
        lambda: jackknife(Mean(SPARSE.y, by=SPARSE[["t", "b"]])).contrast(0),
        lambda: jackknife(Mean(SPARSE.y, by=[SPARSE.t.clip(0, 3), SPARSE.b])).contrast(0),
    ),
    case(
        "pass them together",
        lambda: OLS.from_formula("y + k ~ x", d),
        lambda: {name: OLS.from_formula(f"{name} ~ x", d) for name in "yk"},
    ),
    case(
        "cannot be paired.*with NaN or a weight of 0",
        lambda: {"a": OLS(X, y), "b": OLS(X[2:], y[2:])},
        lambda: {"a": OLS(X, y), "b": OLS(X, put(y, [0, 1], np.nan), nan_policy="omit")},
        lambda: {"a": OLS(X, y), "b": OLS(X, y, weights=d.row > 1)},
    ),
    case(
        "Give all the same freq_weights",
        lambda: two(freq_weights="t"),
        lambda: {"a": OLS(X, y, freq_weights=d.t), "b": two(freq_weights="t")["b"]},
    ),
    case(
        "Pass a series, or a column's name",
        lambda: jackknife(two(d[d.t > 0], d[d.t < 4]), clusters=g),
        lambda: jackknife(two(d[d.t > 0], d[d.t < 4]), clusters=d.g),
        same=lambda: jackknife(two(d[d.t > 0], d[d.t < 4]), clusters="g"),
    ),
    case(
        "differs between the models' frames. Pass the column itself",
        lambda: jackknife(two(d, d.assign(g=g // 2 + 100)), clusters="g"),
        lambda: jackknife(two(d, d.assign(g=g // 2 + 100)), clusters=g),
    ),
    case(
        "at= must be a mapping",
        lambda: jackknife(two(), at=np.zeros(4)),
        lambda: jackknife(two(), at={"a": [0, 0]}),
        same=two,
    ),
    case(
        "Jackknife each by itself",
        lambda: jackknife(two()).predictions(),
        lambda: jackknife(two()["a"]).predictions(),
    ),
    case(
        "Ask before transform",
        lambda: fit().transform(np.exp).predictions(),
        lambda: fit().predictions(),
    ),
    case(
        "pass random folds as clusters",
        lambda: fit(delete=2, n_subsets=20).predictions(),
        lambda: fit(clusters="g").predictions(),
    ),
    case(
        "Pass each row's block as clusters",
        lambda: jackknife(OLS(X, y, freq_weights=d.t + 1), blocks=7).predictions(),
        lambda: jackknife(OLS(X, y, freq_weights=d.t + 1), clusters=d.row // 18).predictions(),
    ),
    case(
        "leave out smaller units",
        lambda: fit("y ~ x | g", clusters="g").predictions(),
        lambda: fit("y ~ x | g").predictions(),
    ),
    case(
        "Give the model dummies",
        lambda: jackknife(GLM.from_formula("k ~ x | t", d, "poisson")).predictions(),
        lambda: jackknife(GLM.from_formula("k ~ x + C(t)", d, "poisson")).predictions(),
    ),
    case(
        "not offered with absorbed effects. Give the model dummies",
        lambda: fit("y ~ x | t").prediction_interval(d),
        lambda: fit().prediction_interval(d),
    ),
    case(
        r"offered for OLS and GLM. Use pseudovalues",
        lambda: jackknife(jk.RLM(X, y)).cooks_distance(),
        lambda: jackknife(jk.RLM(X, y)).pseudovalues(),
    ),
    [
        case("exchangeable rows", bad, lambda: fit(frame=GAPS).prediction_interval(d))[0]
        for bad in (
            lambda: jackknife(OLS(X, y, weights=w)).prediction_interval(X),
            lambda: jackknife(OLS(X, y, freq_weights=d.t)).prediction_interval(X),
            lambda: fit(frame=GAPS, strata="h").prediction_interval(d),
            lambda: fit(fpc=1000).prediction_interval(d),
        )
    ],
    case(
        r"the level 7 of C\(t\) at row 2.*one of 0, 1, 2, 3, 4",
        lambda: fit().prediction_interval(d.assign(t=put(d.t, 2, 7))),
        lambda: fit().prediction_interval(d.assign(t=put(d.t, 2, 4))),
    ),
    case(
        "no column 't'.*Add it",
        lambda: fit().prediction_interval(d[["x"]]),
        lambda: fit().prediction_interval(d[["x", "t"]]),
    ),
    case(
        "Make it a column of both frames",
        lambda: fit("y ~ x.rank()").prediction_interval(d),
        lambda: fit("y ~ r", d.assign(r=d.x.rank())).prediction_interval(d.assign(r=d.x.rank())),
    ),
    case(
        "name the offset's column",
        lambda: poisson(d.z).prediction_interval(d),
        lambda: poisson("z").prediction_interval(d),
    ),
    case(
        "a missing value at row 5, column 'x0'",
        lambda: jackknife(OLS(x, y)).prediction_interval(put(x, 5, np.nan)),
        lambda: jackknife(OLS(x, y)).prediction_interval(np.delete(x, 5)),
    ),
    case(
        "needs the model's 2: 'x0', 'x1'",
        lambda: jackknife(OLS(X, y)).prediction_interval(x),
        lambda: jackknife(OLS(X, y)).prediction_interval(X),
    ),
    [
        case("as in outcome == ", lambda bad=bad: jk.AUC(x, bad), lambda: jk.AUC(x, d.b == 1))[0]
        for bad in (d.b + 1, d.b / 2, d.b.map({0: "no", 1: "yes"}), d.b.astype("category"), 0 * x)
    ],
    case("pass 0.95", lambda: jk.Quantile(y, 95), lambda: jk.Quantile(y, 0.95)),
    case("Choose a q nearer 0.5", lambda: jk.Quantile(y, 0.99), lambda: jk.Quantile(y, 0.9)),
    case("Use the Mean of x <= ", lambda: jk.Quantile(d.b, 0.2), lambda: Mean(d.b <= 0)),
    case(
        "like a quantile.*Use Quantile", lambda: jk.Statistic(np.median, y), lambda: jk.Quantile(y)
    ),
    case(
        "first order only. Use kind='t'",
        lambda: jackknife(jk.Quantile(y)).confidence_interval(kind="second-order"),
        lambda: jackknife(jk.Quantile(y)).confidence_interval(kind="t"),
    ),
)
def test_advice(advice):
    follow(*advice)
