import numpy as np

import jkfast as jk

MODELS = {
    "Variance": (5_000_000, lambda x, y: jk.Variance(x)),
    "Correlation": (5_000_000, jk.Correlation),
    "TrimmedMean": (200_000, lambda x, y: jk.TrimmedMean(x, 0.1)),
    "UStatistic": (3_000, lambda x, y: jk.UStatistic(lambda a, b: abs(a - b), x)),
    "Statistic": (5_000, lambda x, y: jk.Statistic(np.var, x)),
}


class Statistics:
    params = (list(MODELS),)
    param_names = ("model",)

    def setup(self, model):
        n, build = MODELS[model]
        self.model = build(*np.random.default_rng(0).standard_normal((2, n)))

    def time_jackknife(self, model):
        return jk.jackknife(self.model).standard_error

    def time_second_order(self, model):
        return jk.jackknife(self.model).confidence_interval(kind="second-order")

    peakmem_jackknife = time_jackknife
