import numpy as np

import jkfast as jk


class MEstimators:
    params = (["binomial", "poisson", "huber"], [2_000, 500_000], [3, 20], ["one-step", "auto"])
    param_names = ("loss", "n", "p", "method")

    def setup(self, loss, n, p, method):
        rng = np.random.default_rng(0)
        X = rng.standard_normal((n, p))
        if loss == "huber":
            self.model = jk.RLM(X, X[:, 0] + rng.standard_t(3, n), intercept=True)
        else:
            self.model = jk.GLM(X, rng.logistic(size=n) < X[:, 0], loss, intercept=True)

    def time_jackknife(self, loss, n, p, method):
        return jk.jackknife(self.model, method=method).standard_error

    peakmem_jackknife = time_jackknife
