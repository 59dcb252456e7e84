"""How often each kind of interval holds; and delete-one against delete-d for a median."""

import argparse
import warnings

import numpy as np
from scipy import special, stats

import jkfast as jk

import coverage_few


def slope(x, y, axis=-1):
    u = x - x.mean(axis, keepdims=True)
    return (u * y).sum(axis) / (u * u).sum(axis)


def correlation(x, y, axis=-1):
    return slope(x, y, axis) * x.std(axis) / y.std(axis)


def logit_slope(x, y, axis=-1):
    """Newton's method on all resamples at once. A separated one ends at a large slope."""
    a, b = np.zeros((2, *x.shape[:-1], 1))
    for _ in range(8):
        mean = special.expit(a + b * x)
        w = mean * (1 - mean) + 1e-12
        center = (w * x).sum(-1, keepdims=True) / w.sum(-1, keepdims=True)
        step = ((y - mean) * (x - center)).sum(-1, keepdims=True) / (w * (x - center) ** 2).sum(
            -1, keepdims=True
        )
        a, b = (
            a + (y - mean).sum(-1, keepdims=True) / w.sum(-1, keepdims=True) - step * center,
            b + step,
        )
    return b[..., 0]


def with_x(draw_x, draw_y):
    return lambda rng, n: (x := draw_x(rng, n), draw_y(rng, x))


def normal(rng, n):
    return rng.standard_normal(n)


# The true value, the data, our model, and the statistic for SciPy.
CASES = {
    "variance of a normal": (1, lambda rng, n: (normal(rng, n),), jk.Variance, np.var),
    "mean of an exponential": (1, lambda rng, n: (rng.exponential(size=n),), jk.Mean, np.mean),
    "mean of a lognormal": (np.exp(0.5), lambda rng, n: (rng.lognormal(size=n),), jk.Mean, np.mean),
    "10% trimmed mean of an exponential": (
        (0.1 * np.log(0.1) - 0.9 * np.log(0.9) + 0.8) / 0.8,
        lambda rng, n: (rng.exponential(size=n),),
        lambda x: jk.TrimmedMean(x, 0.1),
        lambda x, axis: stats.trim_mean(x, 0.1, axis),
    ),
    "ratio of exponential means": (
        1,
        lambda rng, n: tuple(rng.exponential(size=(2, n))),
        jk.Ratio,
        lambda y, x, axis: y.mean(axis) / x.mean(axis),
    ),
    "correlation of 0.8": (
        0.8,
        with_x(normal, lambda rng, x: 0.8 * x + 0.6 * normal(rng, len(x))),
        jk.Correlation,
        correlation,
    ),
    "heteroskedastic slope": (
        1,
        with_x(normal, lambda rng, x: x + abs(x) * normal(rng, len(x))),
        lambda x, y: jk.OLS(x, y, intercept=True),
        slope,
    ),
    "logit coefficient": (
        1,
        with_x(normal, lambda rng, x: 1.0 * (rng.logistic(size=len(x)) < x)),
        lambda x, y: jk.GLM(x, y, "binomial", intercept=True),
        logit_slope,
    ),
}


def coverage(name, n, samples, bootstraps, rng):
    """For each kind of interval, how often its lower and its upper bound hold."""
    truth, draw, model, statistic = CASES[name]
    bounds = {"t": [], "BCa": [], "second-order": []}
    for k in range(samples):
        data = draw(rng, n)
        try:
            with warnings.catch_warnings(action="error", category=jk.JackknifeWarning):
                result = jk.jackknife(model(*data))
                found = {
                    kind: np.array(result.confidence_interval(kind=kind))[:, -1]
                    for kind in ("t", "second-order")
                }
        except (jk.ConvergenceError, jk.JackknifeWarning):
            continue
        if k < bootstraps:
            with np.errstate(all="ignore"):
                found["BCa"] = stats.bootstrap(
                    data, statistic, paired=True, n_resamples=1999, rng=rng
                ).confidence_interval
        for kind, interval in found.items():
            bounds[kind].append(interval)
    used = {kind: np.array(found) for kind, found in bounds.items() if found}
    covered = {
        kind: np.mean([b[:, 0] <= truth, b[:, 1] >= truth], axis=1) for kind, b in used.items()
    }
    widths = np.diff(used["second-order"]) / np.diff(used["t"])
    return covered | {"width": np.median(widths), "skipped": samples - len(used["t"])}


def median_ratios(n, samples, rng, n_subsets=1000):
    """Delete-one and delete-d variances of a normal sample's median, over the true one."""
    ratios = []
    for _ in range(samples):
        model = jk.Statistic(np.median, normal(rng, n))
        with warnings.catch_warnings(action="ignore", category=jk.JackknifeWarning):
            one = jk.jackknife(model)
        many = jk.jackknife(model, delete=round(n**0.75), n_subsets=n_subsets, rng=rng)
        ratios.append([r.covariance[0, 0] / (np.pi / (2 * n)) for r in (one, many)])
    return np.transpose(ratios)


def skewed(options, rng):
    print("Coverage of each one-sided bound at a nominal 0.975, lower / upper, n = 40\n")
    print("| case | t | BCa | second-order | its width over t's | skipped |\n" + "|---" * 6 + "|")
    for name in CASES:
        found = coverage(name, 40, options.samples, options.bootstraps, rng)
        cells = ["{:.3f} / {:.3f}".format(*found[kind]) for kind in ("t", "BCa", "second-order")]
        print(
            f"| {name} | {' | '.join(cells)} | {found['width']:.2f} | {found['skipped']} |",
            flush=True,
        )


def median(options, rng):
    print("\nA median's estimated variance over the true one: 10th, 50th and 90th percentiles\n")
    print("| n | delete-one | delete-d, d = n^0.75 |\n|---|---|---|")
    for n in (101, 1001, 5001):
        cells = [
            ", ".join(f"{q:.2f}" for q in np.percentile(r, [10, 50, 90]))
            for r in median_ratios(n, 200, rng, 300)
        ]
        print(f"| {n:,} | {' | '.join(cells)} |", flush=True)


def few(options, rng):
    coverage_few.run(options.samples // 2, options.bootstraps // 5, rng)


def quantiles(options, rng):
    """Lognormal rows in unequal clusters, with a third of the logs' variance between them."""
    q, samples = np.array([0.5, 0.95, 0.99]), options.samples // 10
    print("| clusters × rows | rounded to | median | 95% | 99% |\n|---|---|---|---|---|")
    for count, size, step in [
        (30, 20, 0),
        (200, 20, 0),
        (2000, 5, 0),
        (200, 20, 0.1),
        (200, 20, 0.5),
    ]:
        truth = np.exp(stats.norm.ppf(q))
        truth = np.round(truth / step) * step if step else truth
        covered, known = np.zeros((2, len(q)))
        for _ in range(samples):
            g = np.repeat(np.arange(count), rng.geometric(1 / size, count))
            x = np.exp(
                (rng.normal(size=count)[g] + np.sqrt(2) * rng.normal(size=len(g))) / np.sqrt(3)
            )
            with warnings.catch_warnings(action="ignore"):
                r = jk.jackknife(
                    jk.Quantile(np.round(x / step) * step if step else x, q), clusters=g
                )
            low, high = r.confidence_interval()
            covered += (low <= truth) & (truth <= high)
            known += np.isfinite(low)
        cells = [
            f"{c / k:.2f}" + f" ({1 - k / samples:.0%})" * bool(k < 0.995 * samples)
            if k
            else "(100%)"
            for c, k in zip(covered, known, strict=True)
        ]
        print(f"| {count:,} × {size} | {step or ''} | {' | '.join(cells)} |", flush=True)


def main():
    studies = {study.__name__: study for study in (skewed, median, few, quantiles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; default: all")
    parser.add_argument("--samples", type=int, default=20_000, help="`few` takes half as many")
    parser.add_argument("--bootstraps", type=int, default=5000, help="samples to bootstrap too")
    options, rng = parser.parse_args(), np.random.default_rng(1992)
    for name in options.studies or studies:
        studies[name](options, rng)


if __name__ == "__main__":
    main()
