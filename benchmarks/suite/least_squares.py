import numpy as np

import jkfast as jk


class LeastSquares:
    params = ([100, 10_000, 1_000_000], [3, 10, 50], ["C", "F"])
    param_names = ("n", "p", "order")

    def setup(self, n, p, order):
        # Generated in place, so that the peak is the jackknife's and not a copy's.
        rng = np.random.default_rng(0)
        self.X = rng.standard_normal((n, p)) if order == "C" else rng.standard_normal((p, n)).T
        self.y = rng.standard_normal(n)

    def time_jackknife(self, n, p, order):
        return jk.jackknife(jk.OLS(self.X, self.y, intercept=True)).standard_error

    peakmem_jackknife = time_jackknife
