"""Hansen's adjustment against its definition: each deviation as a linear function of y."""

import dask.array as da
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jkfast as jk
from jkfast._models import information
from jkfast._models.regression.absorbed import information as crossed

import reference

pytestmark = pytest.mark.usefixtures("instruction_set")
quiet = pytest.mark.filterwarnings("ignore::jkfast.JackknifeWarning")


class Definition:
    """Least squares of y on X with Var y = 1 / w. `maps[u]` takes standardised y to δᵤ."""

    def __init__(self, X, labels, w=None, skip=()):
        X = X * (1 if w is None else np.sqrt(w)[:, None])
        self.whole = np.linalg.pinv(X, 1e-11)
        self.maps = np.array(
            [
                np.linalg.pinv(X * (labels != g)[:, None], 1e-11) - self.whole
                for g in np.unique(labels)
                if g not in skip
            ]
        )

    def moments(self, R):
        """a and K for each row of R."""
        along = np.einsum("jp,upn->jun", R, self.maps)
        P = along @ along.transpose(0, 2, 1)
        trace = np.einsum("juu->j", P)
        return np.sqrt(trace / ((R @ self.whole) ** 2).sum(1)), trace**2 / (P**2).sum((1, 2))

    def f_test(self, R, excess, V):
        turn = linalg.inv(linalg.sqrtm(R @ self.whole @ self.whole.T @ R.T))
        along, q = np.einsum("jp,upn->ujn", turn @ R, self.maps), len(R)
        root = linalg.inv(linalg.sqrtm(np.einsum("ujn,ukn->jk", along, along)))
        P = np.einsum("ujn,vkn->uvjk", root @ along, root @ along)
        eta = q * (q + 1) / (np.einsum("uvjk,uvkj->", P, P) + (np.einsum("uvjj->uv", P) ** 2).sum())
        d, middle = turn @ excess, root @ turn @ R @ V @ R.T @ turn.T @ root
        return d @ np.linalg.solve(middle, d) * (eta - q + 1) / (eta * q), eta - q + 1

    def check(self, result, joint=True, tolerance=1e-8):
        adjusted, p = result.adjusted(), len(result.names)
        known = ~np.isnan(result.standard_error)
        R = np.eye(len(self.whole))[:p]
        assert np.isnan([adjusted.df[~known], adjusted.scale[~known]]).all()
        found = adjusted.scale[known], adjusted.df[known]
        assert_allclose(found, self.moments(R[known]), tolerance)
        deviations = (result.replicates() - result.estimate)[:, known]
        assert_allclose(adjusted.covariance[known][:, known], deviations.T @ deviations, 1e-7)
        if joint and known.sum() > 1:
            mix = np.array([[1, 0.5], [-2, 3]]) @ np.eye(p)[known][-2:]
            V = linalg.block_diag(np.nan_to_num(adjusted.covariance), np.eye(R.shape[1] - p))
            f, df = self.f_test(mix @ R, mix @ result.estimate - 0.1, V)
            if df <= 0:
                with pytest.raises(ValueError, match="no test"):
                    adjusted.wald_test(mix, 0.1)
                return
            test = adjusted.wald_test(mix, 0.1)
            assert_allclose([test.statistic, *test.df], [f, 2, df], 100 * tolerance)
            assert_allclose(test.pvalue, stats.f.sf(f, 2, df), 1e-5)


def uneven(seed, n=90, p=4, clusters=12):
    rng = np.random.default_rng(seed)
    g = np.r_[np.arange(clusters), (clusters * rng.random(n - clusters) ** 2).astype(int)]
    X = np.column_stack([np.ones(n), rng.lognormal(size=(n, p - 2)), g % 4 == 1])
    return X, rng.standard_t(4, n), g, rng.lognormal(size=n), rng


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([3, 4, 9]))
def test_least_squares(seed, by_row, weighted, p):
    X, y, g, w, _ = uneven(seed, p=p, clusters=8 if seed % 2 else 30)
    w, g = w if weighted else None, np.arange(90) if by_row else g
    result = jk.jackknife(jk.OLS(X, y, weights=w), clusters=None if by_row else g)
    Definition(X, g, w).check(result)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("source", ["memory", "chunks", "dask"])
@pytest.mark.parametrize("by_row", [False, True])
def test_every_source_and_many_passes(source, by_row, monkeypatch):
    monkeypatch.setattr(information, "MOST_PRODUCTS", 40)
    X, y, g, w, _ = uneven(3, n=200)
    frame = [
        {"X": X[k], "y": y[k], "weights": w[k], "g": g[k]} for k in np.split(np.arange(200), 4)
    ]
    lazy = [da.from_array(x, (70, -1)[: x.ndim]) for x in (X, y, w, g)]
    model, labels = {
        "memory": lambda: (jk.OLS(X, y, weights=w), g),
        "chunks": lambda: (jk.OLS.from_chunks(lambda: iter(frame)), "g"),
        "dask": lambda: (jk.OLS(*lazy[:2], weights=lazy[2]), lazy[3]),
    }[source]()
    result, g = (
        jk.jackknife(model, clusters=None if by_row else labels),
        np.arange(200) if by_row else g,
    )
    Definition(X, g, w).check(result)
    influence = np.linalg.pinv(X * np.sqrt(w)[:, None]).T ** 2
    expected = pd.DataFrame(influence / influence.sum(0)).groupby(g).sum()
    assert_allclose(np.asarray(result.partial_leverage()), expected, 1e-9)


def test_the_bits_do_not_depend_on_the_threads(small_chunks):
    X, y, g, *_ = uneven(5, n=900, clusters=60)
    one, two = (jk.jackknife(jk.OLS(X, y), clusters=g, workers=k).adjusted() for k in (1, 3))
    assert one.df.tobytes() == two.df.tobytes()


@pytest.mark.parametrize("absorb", [False, True])
@pytest.mark.parametrize("most", [0, 1500])
@pytest.mark.parametrize("by_row", [False, True])
def test_frequencies_and_absent_rows(by_row, absorb, most, monkeypatch):
    monkeypatch.setattr(crossed, "MOST_SQUARED", most)
    X, y, g, w, rng = uneven(8)
    k, f, y[3], w[7] = rng.integers(0, 4, 90), np.arange(90) % 7, np.nan, 0

    def adjusted(rows, **options):
        options |= {"weights": w[rows], "absorb": f[rows] if absorb else None}
        model = jk.OLS(X[rows, absorb:], y[rows], nan_policy="omit", **options)
        return jk.jackknife(model, clusters=None if by_row else g[rows]).adjusted()

    short = adjusted(slice(None), freq_weights=k)
    long = adjusted(np.repeat(np.arange(90), k * (w > 0) * np.isfinite(y)))
    assert_allclose([short.df, short.scale], [long.df, long.scale], 1e-9)
    assert_allclose(*(r.wald_test(np.eye(len(r.df))[:2]).df for r in (short, long)), 1e-9)


@quiet
@given(st.integers(0, 10**6), st.sampled_from(["nested", "crossed", "rows"]), st.integers(1, 3))
def test_absorbed_effects(seed, units, factors):
    X, y, g, w, rng = uneven(seed, n=120, p=4)
    codes = [2 * g + rng.integers(0, 2, 120) if units == "nested" else rng.integers(0, 40, 120)]
    codes += [rng.integers(0, size, 120) for size in (4, 25)[: factors - 1]]
    g, dummies = np.arange(120) if units == "rows" else g, [np.eye(c.max() + 1)[c] for c in codes]
    result = jk.jackknife(
        jk.OLS(X[:, 1:3], y, absorb=codes, weights=w), clusters=None if units == "rows" else g
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(crossed, "MOST_SQUARED", seed % 2 * 1500)
        Definition(np.hstack([X[:, 1:3], *dummies]), g, w).check(result)


@pytest.mark.parametrize("family", ["binomial", "poisson", "huber"])
@pytest.mark.parametrize("absorb", [False, True])
def test_other_losses_weigh_rows_by_their_curvature(family, absorb):
    X, y, g, _, rng = uneven(2, n=400)
    f = rng.integers(0, 5, 400)
    X = np.hstack([X[:, 1:], np.eye(5)[f]]) if absorb else X
    if family == "huber":
        model = jk.RLM(X, y, scale=1.0)
    else:
        y = 1.0 * (y > 0)
        model = jk.GLM(X, y, family)
    eta = X @ jk.jackknife(model, clusters=g).estimate
    w = {
        "binomial": special.expit(eta) * special.expit(-eta),
        "poisson": np.exp(eta),
        "huber": 1.0 * (abs(y - eta) < 1.345),
    }[family]
    if absorb and family != "huber":
        model = jk.GLM(X[:, :3], y, family, absorb=f)
    Definition(X, g, w).check(jk.jackknife(model, clusters=g), tolerance=1e-7)


@pytest.mark.parametrize("by_row", [False, True])
def test_means(by_row):
    X, _, g, w, _ = uneven(4)
    g, clusters = (np.arange(90), None) if by_row else (g, g)
    result = jk.jackknife(jk.Mean(X[:, 1:3], weights=w), clusters=clusters)
    (a,), (df,) = Definition(X[:, :1], g, w).moments(np.ones((1, 1)))
    for r in (result.adjusted(), result.transform(lambda m: [m[0] / m[1], m[1]]).adjusted()):
        assert_allclose([r.scale, r.df], [[a, a], [df, df]], 1e-10)
    assert_allclose(result.partial_leverage()[:, 1], np.bincount(g, w) / w.sum())


def test_equal_clusters_give_the_usual_interval_and_hotellings_test(rng):
    x = rng.standard_normal((60, 3))
    result = jk.jackknife(jk.Mean(x), blocks=10)
    assert_allclose(result.adjusted().confidence_interval(0.9), result.confidence_interval(0.9))
    test = result.adjusted().wald_test()
    assert_allclose([test.statistic, *test.df], [result.wald_test().statistic * 7 / 27, 3, 7])


@quiet
@pytest.mark.parametrize("on_failure", ["warn", "drop"])
@pytest.mark.parametrize("by_row", [False, True])
def test_samples_that_lose_a_coefficient(on_failure, by_row):
    X, y, g, *_ = uneven(6)
    g = np.arange(90) if by_row else g
    X = np.column_stack([g == 5, g == 7, X])
    result = jk.jackknife(jk.OLS(X, y), clusters=None if by_row else g, on_failure=on_failure)
    Definition(X, g, skip=(5, 7) if on_failure == "drop" else ()).check(result)
    same = result.transform(lambda b: b[3:]).adjusted()
    assert_allclose(same.df, result.adjusted().df[3:], 1e-8)


@quiet
def test_units_and_coding_do_not_matter():
    X, y, g, *_ = uneven(7)
    dummies = np.eye(12)[g]
    first = jk.OLS(np.hstack([X[:, 1:3], dummies]), y)
    second = jk.OLS(np.hstack([X[:, 1:3] * [1e-7, 1e6] + [0, 1e9], X[:, :1], dummies[:, 1:]]), y)
    a, b = (jk.jackknife(model, clusters=g).adjusted() for model in (first, second))
    assert_allclose([a.df[:2], a.scale[:2]], [b.df[:2], b.scale[:2]], 1e-9)
    one, other = a.wald_test(np.eye(14)[:2]), b.wald_test(np.eye(14)[:2])
    assert_allclose([one.statistic, *one.df], [other.statistic, *other.df], 1e-8)


@pytest.mark.parametrize("outlier", [1e2, 1e4, 1e6])
def test_a_row_that_dwarfs_the_others(outlier, rng):
    x = np.r_[outlier, rng.standard_normal(11)]
    with mpmath.workdps(60):
        X = mpmath.matrix(np.column_stack([np.ones(12), x]).tolist())
        whole, maps = (X.T * X) ** -1 * X.T, []
        for i in range(12):
            rest = mpmath.diag([k != i for k in range(12)]) * X
            maps.append(((rest.T * rest) ** -1 * rest.T - whole).tolist())
    exact = Definition(np.array(X.tolist(), float), np.arange(12))
    exact.maps = np.array(maps, float)
    result = jk.jackknife(jk.OLS(x, rng.standard_normal(12), intercept=True))
    exact.check(result, joint=False, tolerance=1e-8 * max(1, outlier**2 / 1e9))


def test_a_transform_uses_its_gradient():
    X, y, g, *_ = uneven(9)
    result = jk.jackknife(jk.OLS(X, y + X @ [1, 2, 3, 4]), clusters=g)
    b = result.estimate
    expected = Definition(X, g).moments(np.array([[0, 1 / b[2], -b[1] / b[2] ** 2, 0]]))
    ratio = lambda b: b[1] / b[2]  # noqa: E731
    for r in (result.transform(ratio).adjusted(), result.adjusted().transform(ratio)):
        assert_allclose([r.scale, r.df], expected, 1e-8)
    with pytest.warns(jk.JackknifeWarning, match="no gradient"):
        assert np.isnan(result.transform(lambda b: 0 * b[0] + 1).adjusted().df)


def test_intervals_tables_and_tests_use_the_adjustment():
    X, y, g, *_ = uneven(10)
    r = jk.jackknife(jk.OLS(X, y), clusters=g).adjusted()
    half, frame = stats.t.ppf(0.95, r.df) * r.standard_error / r.scale, r.to_frame(0.9)
    assert_allclose(r.confidence_interval(0.9), [r.estimate - half, r.estimate + half])
    assert_allclose(frame[["high", "df", "scale"]].T, [r.estimate + half, r.df, r.scale])
    test = r.wald_test([0, 0, 0, 1])
    assert_allclose([test.statistic, test.pvalue], [frame.t.iloc[3] ** 2, frame.pvalue.iloc[3]])
    assert f" {r.df[3]:.1f} " in repr(r).splitlines()[-2]
    assert_allclose(r.adjusted().covariance, r.covariance)
    assert_allclose(
        r.plot().collections[0].get_segments()[3][:, 0], np.array(r.confidence_interval())[:, 3]
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"clusters": np.arange(90) % 7, "weight_by_size": True}, "weight_by_size"),
        ({"delete": 2}, "delete"),
        ({"clusters": [np.arange(90) % 9, np.arange(90) // 9]}, "two-way"),
        ({"method": "linear"}, "linear"),
    ],
)
def test_what_is_not_covered_is_refused(options, reason):
    X, y, *_ = uneven(1)
    with pytest.raises(ValueError, match=reason):
        jk.jackknife(jk.OLS(X[:, :3], y), **options).adjusted()
    with pytest.raises(ValueError, match="not offered for Variance"):
        jk.jackknife(jk.Variance(y)).adjusted()


@pytest.mark.parametrize(
    ("data", "formula", "clusters", "expected"),
    [
        (
            "card_krueger",
            "fte ~ treatment + state + time",
            "store",
            [1.350502, 112.272966, 1.005738],
        ),
        (
            "card_krueger",
            "fte ~ treatment + state + time",
            "region",
            [2.094625, 1.417579, 1.406075],
        ),
        (
            "mortality_mv",
            "mrate ~ legal + beertaxa | state + year",
            "state",
            [2.616095, 23.505953, 1.036036],
        ),
    ],
)
def test_published_figures(data, formula, clusters, expected):
    model = jk.OLS.from_formula(formula, reference.published(data))
    frame = jk.jackknife(model, clusters=clusters).adjusted().to_frame()
    row = frame.loc[formula.split()[2]]
    assert_allclose(row[["standard_error", "df", "scale"]], expected, atol=6e-7)
    assert clusters != "region" or row.pvalue == pytest.approx(0.255220, abs=6e-7)


@quiet
def test_effective_clusters_in_nlswork():
    d = reference.published("nlswork").dropna().query("20 <= age <= 40")
    formula = "ln_wage ~ msp + union + race | grade + age + birth_yr"
    result = jk.jackknife(jk.OLS.from_formula(formula, d), clusters="ind_code")
    shares = result.partial_leverage()[:, 0]
    assert_allclose([shares.min(), shares.max()], [0.00157941, 0.31113180], atol=6e-9)
    assert "msp rests on 5.5 effective clusters of 12" in result.plot(
        "leverage", parameter="msp"
    ).get_title("left")


def test_the_table_points_to_the_adjustment_only_where_it_matters():
    seen = set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        count, treated = rng.choice([10, 20, 50, 300]), rng.choice([2, 3, 5, 8])
        g = np.repeat(
            np.arange(count), np.ceil(8 * rng.lognormal(0, seed % 3 / 2, count)).astype(int)
        )
        X = np.column_stack([g < treated, rng.standard_normal(len(g))])
        model = jk.OLS(X, rng.standard_normal(len(g)), intercept=True)
        r = jk.jackknife(model, clusters=g, center="estimate")
        ratio = np.diff(r.adjusted().confidence_interval(), axis=0) / np.diff(
            r.confidence_interval(), axis=0
        )
        last = repr(r).splitlines()[-1]
        for name, wider in zip(r.names, ratio[0], strict=True):
            if not 1.08 < wider < 1.25:
                assert (repr(name) in last) == (wider > 1.2), (seed, name, wider)
                seen.add(bool(wider > 1.2))
        assert ("adjusted()" in last) == ("adjusted()" in r._repr_html_().splitlines()[-3])
    assert seen == {True, False}


@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("rare", [False, True])
def test_printing_balanced_data_reads_no_rows(rng, clusters, rare):
    X, reads = rng.standard_normal((20_000, 5)), []
    X[:, 0] *= np.arange(20_000) < (3 if rare else 20_000)
    chunk = {"X": X, "y": rng.standard_normal(20_000), "g": np.arange(20_000) % 40}
    model = jk.OLS.from_chunks(lambda: reads.append(1) or [chunk])
    result, before = jk.jackknife(model, clusters=clusters), len(reads)
    assert ("'x0'" in repr(result).splitlines()[-1]) == rare
    assert (len(reads) > before) == rare


def test_an_outlier_among_crossed_effects_gives_no_wrong_number(rng):
    (g, t), X = np.divmod(np.arange(400), 20), rng.standard_normal((400, 3))
    X[0, 0] = 1e9
    result = jk.jackknife(jk.OLS(X[:, :2], X[:, 2], absorb=[g, t]), clusters=g)
    with pytest.warns(jk.JackknifeWarning, match="'x0', 'x1' is NaN"):
        assert np.isnan(result.adjusted().df).all()


def test_negative_curvature_leaves_at_least_one_degree_of_freedom():
    rng, g = np.random.default_rng(37), np.arange(100) // 5
    X = np.c_[np.ones(100), rng.lognormal(size=100), g < 3]
    model = jk.RLM(X, rng.standard_t(2, 100), jk.Bisquare(), scale=1.0)
    assert jk.jackknife(model, clusters=g).adjusted().df.min() == 1


@quiet
def test_the_plot_counts_a_dropped_cluster(rng):
    g = np.arange(200) // 10
    model = jk.OLS(g == 0, rng.standard_normal(200), intercept=True)
    result = jk.jackknife(model, clusters=g, on_failure="drop")
    assert "x0 rests on 1.1 effective" in result.plot("leverage").get_title("left")
