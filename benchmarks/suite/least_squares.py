import time

import numpy as np

import jkfast as jk

from .common import errors, measured, regression
from .peak import peak


@measured
class LeastSquares:
    params = ([100, 10_000, 1_000_000], [3, 10, 50], ["C", "F"])
    param_names = ("n", "p", "order")

    def setup(self, n, p, order):
        self.call = errors(jk.OLS, *regression(n, p, order)[:2])


def seconds(call):
    time.sleep(0.15)  # This lets BLAS's threads fall asleep.
    times = []
    for _ in range(2):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


class Limit:
    """The larger of two threaded reads of the data, and 3np² flops at the processor's peak."""

    params = ([3, 6, 10, 30, 100, 300], ["C", "F"])
    param_names = ("p", "order")
    unit = "times the limit"

    def track_ratio(self, p, order):
        X, y, _ = regression(40_000_000 // p, p, order)
        flat, (spin, done), ratios = X.ravel(order="K"), peak(), []
        flops = 3 * X.size * p / done * seconds(spin)
        for _ in range(3):
            read = seconds(lambda: (flat @ flat, y @ y))
            ratios.append(seconds(errors(jk.OLS, X, y)) / max(2 * read, flops))
        return float(np.median(ratios))


@measured
class InstructionSets:
    params = (["plain", "baseline"], [10, 100])
    param_names = ("set", "p")

    def setup(self, name, p):
        from jkfast._kernels import simd

        if name not in simd.supported():
            raise NotImplementedError(name)
        simd.use(name)
        self.call = errors(jk.OLS, *regression(10_000_000 // p, p)[:2])
