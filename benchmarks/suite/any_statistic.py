import numpy as np

import jkfast as jk

from .common import errors, measured, require

# The number of rows, and what builds the model from two columns.
MODELS = {
    "Mean": (5_000_000, lambda x, y: jk.Mean(x)),
    "Total": (5_000_000, lambda x, y: jk.Total(x)),
    "Ratio": (5_000_000, jk.Ratio),
    "Variance": (5_000_000, lambda x, y: jk.Variance(x)),
    "Correlation": (5_000_000, jk.Correlation),
    "RSquared": (1_000_000, lambda x, y: jk.RSquared(jk.OLS(x, y, intercept=True))),
    "ResidualVariance": (1_000_000, lambda x, y: jk.ResidualVariance(jk.OLS(x, y))),
    "TrimmedMean": (200_000, lambda x, y: jk.TrimmedMean(x, 0.1)),
    "Quantile": (2_000_000, lambda x, y: jk.Quantile(x, [0.5, 0.95])),
    "AUC": (2_000_000, lambda x, y: jk.AUC(x, x + y > 10)),
    "UStatistic": (3_000, lambda x, y: jk.UStatistic(lambda a, b: abs(a - b), x)),
    "Statistic": (5_000, lambda x, y: jk.Statistic(np.var, x)),
    "Scores": (1_000_000, lambda x, y: jk.Scores([x.mean()], x - x.mean(), [[-len(x)]])),
}


@measured
class Statistics:
    params = (list(MODELS),)
    param_names = ("model",)

    def setup(self, model):
        require(model)
        n, build = MODELS[model]
        self.call = errors(build, *np.random.default_rng(0).normal(5, 1, (2, n)))


@measured
class Tables:
    params = (["a ratio by segment", "20 metrics by 1,000 groups", "wide"],)
    param_names = ("case",)

    def setup(self, case):
        require("Mean", "by")
        rng, n = np.random.default_rng(0), 1_000_000
        x, (group, cluster) = rng.random((20, n)), rng.integers(0, 1000, (2, n))
        self.call = {
            "a ratio by segment": errors(
                lambda: jk.Ratio(*x[:2], by=group % 100), clusters=cluster
            ),
            "20 metrics by 1,000 groups": errors(
                lambda: jk.Mean(x.T, by=group), clusters=cluster % 100
            ),
            "wide": errors(jk.Mean, x[:10]),
        }[case]


@measured
class Cliffs:
    """Calls that must not cost units × groups, or Python's overhead for each step."""

    params = (["strata", "one contrast", "covariance", "a small logit", "small least squares"],)
    param_names = ("case",)

    def setup(self, case):
        require("JackknifeResult", "contrast")
        rng, n = np.random.default_rng(0), 200_000
        x, (by, strata) = rng.normal(size=(n, 3)), rng.integers(0, [4000, 3000], (n, 2)).T

        def table(**options):
            return jk.jackknife(jk.Mean(x[:, 0], by=by), **options)

        self.call = {
            "strata": lambda: table(strata=strata),
            "one contrast": lambda: table().transform(lambda m: m[1] - m[0]),
            "covariance": lambda: table().covariance,
            "a small logit": errors(jk.GLM, x[:100], by[:100] % 2, "binomial"),
            "small least squares": errors(jk.OLS, x[:100], by[:100]),
        }[case]
