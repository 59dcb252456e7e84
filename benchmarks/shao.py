"""Rerun the simulation of Shao (1992), and check his Theorem 2.3 and Reeds's (1978) χ² test.

Shao's printed Table 1 does not follow from his stated model, 0.9 N(1, 1) + 0.1 N(1, 16): by
quadrature n·D is 1.3467 for Huber's estimator and 1.5538 for the 1.5th power, not 1.18448 and
1.09135. So the means are compared with those of an independent simulation of 40,000 samples.
"""

import argparse
import warnings

import numpy as np

import jkfast as jk

LOSSES = {"Huber": jk.Huber(1.5), "power 1.5": jk.Power(1.5)}
COLUMNS = ["Var", "full", "one-step", "from one step", "from the mean"]
# Good to about 1%.
EXPECTED = {
    ("Huber", 20): [0.0680, 0.0691, 0.0692, 0.0693, 0.0744],
    ("Huber", 36): [0.0382, 0.0380, 0.0380, 0.0380, 0.0393],
    ("power 1.5", 12): [0.1324, 0.1407, 0.1483, 0.1550, 0.1852],
    ("power 1.5", 20): [0.0795, 0.0825, 0.0850, 0.0883, 0.0987],
    ("power 1.5", 36): [0.0442, 0.0447, 0.0455, 0.0468, 0.0503],
}


def one_sample(loss, x):
    """The squared error of the estimate, and its four variance estimates."""
    model = jk.Location(x, loss, scale=1)
    from_mean = jk.jackknife(model, method="one-step", at=x.mean())
    results = [
        jk.jackknife(model, method="full"),
        jk.jackknife(model, method="one-step"),
        jk.jackknife(model, method="one-step", at=from_mean.estimate),
        from_mean,
    ]
    return [(results[0].estimate[0] - 1) ** 2, *(r.covariance[0, 0] for r in results)]


def simulate(name, n, samples, rng):
    """Each column's mean and its Monte Carlo error, and the samples in which some Λ vanished."""
    rows = []
    for _ in range(samples):
        x = 1 + rng.standard_normal(n) * np.where(rng.uniform(size=n) < 0.1, 4, 1)
        try:
            with warnings.catch_warnings(action="error", category=jk.JackknifeWarning):
                rows.append(one_sample(LOSSES[name], x))
        except (ValueError, jk.ConvergenceError, jk.JackknifeWarning):
            continue
    return np.mean(rows, axis=0), np.std(rows, axis=0) / np.sqrt(len(rows)), samples - len(rows)


def gap(n, samples, rng):
    """The median of n |V - V⁽¹⁾| for a logit slope. Theorem 2.3 says that it goes to zero."""
    gaps = []
    for _ in range(samples):
        x = rng.standard_normal(n)
        model = jk.GLM(x, rng.logistic(size=n) < x, "binomial", intercept=True)
        full, one_step = (
            jk.jackknife(model, method=m).covariance[1, 1] for m in ("full", "one-step")
        )
        gaps.append(n * abs(full - one_step))
    return np.median(gaps)


def rejections(n, samples, rng):
    """How often 5% tests reject a true mean model, fitted as Poisson to overdispersed counts.

    The first is Reeds's test; the second trusts the likelihood's own information.
    """
    truth, rejected = np.array([1, 0.5]), np.zeros(2)
    for _ in range(samples):
        X = np.column_stack([np.ones(n), rng.uniform(-1, 1, n)])
        y = rng.poisson(np.exp(X @ truth) * rng.gamma(2, 0.5, n))
        r = jk.jackknife(jk.GLM(X, y, "poisson"), method="one-step")
        naive = np.exp(X @ r.estimate) @ (X @ (r.estimate - truth)) ** 2
        rejected += [r.wald_test(value=truth).pvalue < 0.05, naive > -2 * np.log(0.05)]
    return rejected / samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    samples, rng = parser.parse_args().samples, np.random.default_rng(1992)

    print("Mean ± Monte Carlo error (expected)\n" + " " * 18 + "".join(f"{c:26}" for c in COLUMNS))
    for (name, n), expected in EXPECTED.items():
        means, errors, skipped = simulate(name, n, samples, rng)
        cells = [
            f"{m:.4f} ± {e:.4f} ({x:.4f})  "
            for m, e, x in zip(means, errors, expected, strict=True)
        ]
        print(f"{name:10}n = {n:<4}{''.join(cells)}{skipped} skipped", flush=True)

    print("\nn |V - V⁽¹⁾| for a logit slope, median of 50 samples")
    for n in (100, 400, 1600, 6400):
        print(f"n = {n:<6}{gap(n, 50, rng):.5f}")

    print("\nRejection rate at 5% under a wrong likelihood")
    for n in (100, 1000):
        print("n = {:<6}Reeds {:.3f}   model-based {:.3f}".format(n, *rejections(n, samples, rng)))


if __name__ == "__main__":
    main()
