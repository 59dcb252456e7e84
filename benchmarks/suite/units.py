import numpy as np

import jkfast as jk


class Units:
    params = (["clusters", "strata"], [7, 1_000, 100_000])
    param_names = ("keyword", "labels")

    def setup(self, keyword, labels):
        rng = np.random.default_rng(0)
        self.model = jk.OLS(rng.standard_normal((500_000, 10)), rng.standard_normal(500_000))
        self.options = {keyword: rng.permutation(np.arange(500_000) % labels)}

    def time_jackknife(self, keyword, labels):
        return jk.jackknife(self.model, **self.options).standard_error

    peakmem_jackknife = time_jackknife
