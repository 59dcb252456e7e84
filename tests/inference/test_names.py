"""Parameters by name, in transform and wald_test; and results in other packages' tables."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk

import oracle
from following import d

pytestmark = pytest.mark.filterwarnings("ignore::Warning:pyfixest")

FORMULA = "y ~ x + z + C(t) + I(x**2) + x:z"
NAMES = ["Intercept", "x", "z", "C(t)[T.1]", "C(t)[T.2]", "C(t)[T.3]", "C(t)[T.4]"]
NAMES += ["I(x ** 2)", "x:z"]
EYE = np.eye(9)


@pytest.fixture(scope="module")
def r():
    result = jk.jackknife(jk.OLS.from_formula(FORMULA, d))
    assert list(result.names) == NAMES
    return result


@pytest.mark.parametrize(
    ("text", "R", "value"),
    [
        ("x", EYE[1], 0),
        (["C(t)", "z"], EYE[[3, 4, 5, 6, 2]], 0),
        (["C(t)", "C(t)[T.2]"], EYE[3:7], 0),
        (pd.Index(["x", "x:z"]), EYE[[1, 8]], 0),
        ("x = 2 * z", EYE[1] - 2 * EYE[2], 0),
        ("x == -z + 1e-3", EYE[1] + EYE[2], 1e-3),
        ("x = z = x:z", [EYE[1] - EYE[2], EYE[2] - EYE[8]], 0),
        ("x = 1, (z + I(x**2)) / 2 = .5", [EYE[1], (EYE[2] + EYE[7]) / 2], [1, 0.5]),
        (["C(t)[T.1]-C(t)[T.2]", "`x:z` = 3"], [EYE[3] - EYE[4], EYE[8]], [0, 3]),
        ("I(x**2)", EYE[7], 0),
        ("z:x", EYE[8], 0),
        (pd.DataFrame({"z": [1, 0], "x": [2, 3]}), [2 * EYE[1] + EYE[2], 3 * EYE[1]], 0),
        (pd.Series(EYE[2], NAMES)[::-1], EYE[2], 0),
    ],
)
def test_a_test_by_name_is_the_test_by_matrix(r, text, R, value):
    assert_allclose(r.wald_test(text), r.wald_test(R, value), 1e-12)
    assert_allclose(r.adjusted().wald_test(text)[0], r.adjusted().wald_test(R, value)[0], 1e-10)


@given(st.lists(st.tuples(st.sampled_from(NAMES), st.integers(1, 99)), min_size=1, max_size=5))
def test_any_sum_of_names(r, terms):
    R = sum(k * EYE[NAMES.index(name)] for name, k in terms)
    text = "+".join(f"{k}*{name}" for name, k in terms) + "=1"
    assert_allclose(r.wald_test(text), r.wald_test(R, 1), 1e-10)


def test_names_take_a_value(r):
    assert r.wald_test(["x", "z"], [1, 0]) == r.wald_test(EYE[1:3], [1, 0])
    assert r.wald_test(["x", "z"], pd.Series({"z": 0, "x": 1})) == r.wald_test("x = 1, z = 0")
    assert r.wald_test(value=r.to_frame().estimate[::-1]).statistic == 0


@pytest.mark.parametrize("text", ["x * z = 0", "x > z", "1 / x", "x = ", "x = x", "x ** 2", ""])
def test_what_is_not_a_linear_restriction(r, text):
    with pytest.raises(ValueError, match=r"not a linear restriction|restricts no parameter"):
        r.wald_test(text)


def test_names_that_are_numbers_or_hold_signs():
    labels = np.array(["1", "10", "a - b", "a", "b"])[d.t]
    r = jk.jackknife(jk.Mean(d.y, by=labels))
    assert r.wald_test("`10` = 10 * `1`") == r.wald_test([-10, 1, 0, 0, 0])
    assert r.wald_test("a - b = 1") == r.wald_test([0, 0, 0, 1, 0], 1)
    assert r.wald_test("`a` - `b`") == r.wald_test([0, 0, 1, 0, -1])
    assert r.wald_test("10") == r.wald_test([0, 1, 0, 0, 0])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: smf.ols("y ~ x + C(t)", d).fit(),
        lambda: pyfixest.feols("y ~ x + C(t)", d),
        lambda: jk.OLS.from_formula("y ~ x + C(t)", d.assign(y=d.y.where(d.row > 2))),
    ],
)
def test_the_terms_of_fitted_results_and_of_surveys(fit):
    r = jk.jackknife(fit(), strata=d.h.to_numpy())
    R = np.eye(6)[[name.startswith("C(t)") for name in r.names]]
    assert r.wald_test("C(t)") == r.wald_test(R)


def of_names(b):
    return {"ratio": b["x"] / b["z"], "odds": np.exp(b)["C(t)"][:2], "sum": b[["x", 2]].sum()}


def test_a_function_of_names(r):
    plain = r.transform(lambda b: [b[1] / b[2], np.exp(b[3]), np.exp(b[4]), b[1] + b[2]])
    named = r.transform(of_names)
    assert named.names == ("ratio", "odds[0]", "odds[1]", "sum")
    oracle.assert_same(named, plain)
    oracle.assert_same(pickle.loads(pickle.dumps(named)), plain)
    assert named.transform(lambda b: b["sum"]).estimate == named.estimate[3]
    one_by_one = r.transform(lambda b: {"ratio": float(b["x"]) / float(b["z"])}, names=["mine"])
    assert one_by_one.names == ("mine",)
    assert_allclose(one_by_one.standard_error, plain.standard_error[0], 1e-9)


def test_names_serve_a_whole_batch_in_one_call(r):
    calls = []
    r.transform(lambda b: calls.append(b) or of_names(b))
    assert len(calls) < 40 < r.n_units


def test_a_plain_function_gets_a_plain_array(r):
    kinds = set()
    r.transform(lambda b: kinds.add(type(b)) or float(b[1]))
    assert {kind for kind in kinds if issubclass(kind, np.ndarray)} == {np.ndarray}


@pytest.mark.parametrize("moved", [lambda b: b[::-1], np.sort, np.cumsum, lambda b: b @ EYE[::-1]])
def test_names_do_not_follow_entries_that_have_moved(r, moved):
    with pytest.raises(IndexError):
        r.transform(lambda b: moved(b)["x"])


def test_a_repeated_name_is_refused():
    r = jk.jackknife(jk.Mean(d[["x", "y"]])).transform(lambda b: b, names=["a", "a"])
    with pytest.raises(ValueError, match="Several parameters are named 'a'"):
        r.wald_test("a")


def test_a_table_for_a_paper():
    from maketables import ETable

    short = jk.jackknife(jk.OLS.from_formula("y ~ x", d))
    long = jk.jackknife(pyfixest.feols("k ~ x + z | h + t", d), clusters="g").adjusted()
    table = ETable([short, long], coef_fmt="b:.4f (se:.4f) p:.4f").df
    assert [column[0] for column in table.columns] == ["y", "k"]
    cells = table.droplevel(0)
    for j, r in enumerate([short, long]):
        own = r.to_frame().loc["x"]
        assert cells.loc["x"].iloc[j] == "{:.4f} ({:.4f}) {:.4f}".format(*own.iloc[[0, 1, 3]])
    assert cells.loc["h"].tolist() == ["-", "x"]
    assert cells.loc["Observations"].tolist() == ["120", "120"]
    assert cells.iloc[-1].tolist() == ["jackknife by row", "jackknife by cluster, adjusted"]


def test_a_date_as_the_reference_level():
    frame = d.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, "D"))
    r = jk.jackknife(jk.OLS.from_formula("y ~ i(day, x, ref='2020-01-03')", frame))
    oracle.assert_same(r, jk.jackknife(jk.OLS.from_formula("y ~ i(t, x, ref=2)", frame)))


@pytest.mark.parametrize("columns", [["y"], ["y", "x"]])
def test_labels_that_are_not_text(columns):
    table = jk.jackknife(jk.Mean(d[columns], by=d.t + 1)).adjusted()
    assert table.wald_test(value=table.to_frame().estimate[::-1]).statistic == 0
    if len(columns) == 1:
        expected = table.wald_test([0, 1, 0, 0, -1])
        assert table.wald_test(pd.Series({5: -1, 2: 1})) == expected
        assert table.wald_test(pd.Series([0, 1, 0, 0, -1])) == expected


def test_labels_that_match_nothing(r):
    with pytest.warns(jk.JackknifeWarning, match="No label of R.*by position.*to_numpy"):
        found = r.wald_test(R := pd.Series(EYE[1], [*"abcdefghi"]))
    assert found == r.wald_test(R.to_numpy()) == r.wald_test("x")


def test_a_function_whose_variable_has_moved_on(r):
    loose = [r.transform(lambda b: k * b["x"]) for k in (2, 3)]  # noqa: B023
    bound = [r.transform(lambda b, k=k: k * b["x"]) for k in (2, 3)]
    assert loose[0].standard_error == bound[0].standard_error
    assert_allclose(bound[0].replicates()[:, 0], 2 * r.replicates()[:, 1])
    for later in loose[0].replicates, lambda: loose[0].transform(np.exp):
        with pytest.raises(ValueError, match=r"f no longer gives.*x=x.*again\.$"):
            later()


def test_a_papers_table_says_what_was_contrasted():
    lifts = jk.jackknife(jk.Mean(d.w, by=d.t)).contrast(0, relative=True)
    assert lifts.__maketables_depvar__ == "lifts over 0 in Mean by 5 groups"


def test_labels_that_count_and_labels_that_are_dates():
    table, means = jk.jackknife(jk.Mean(d.y, by=d.t)), d.y.groupby(d.t).mean()
    with pytest.warns(jk.JackknifeWarning, match="only count its entries.*Make them text"):
        assert table.wald_test(["1", "0"], value=means[:2]).statistic < 1e-20
    assert table.wald_test(["1", "0"], value=means[:2].rename(str)).statistic < 1e-20
    day = pd.to_datetime(d.t, unit="D")
    table = jk.jackknife(jk.Mean(d.y, by=day)).adjusted()
    assert table.wald_test(value=d.y.groupby(day).mean()[::-1]).statistic < 1e-20


def test_a_changed_function_that_agrees_at_the_estimate(r):
    loose = [r.transform(lambda b: b[j] / r.estimate[j]) for j in (1, 2)]  # noqa: B023
    with pytest.raises(ValueError, match="f no longer gives"):
        loose[0].replicates()
