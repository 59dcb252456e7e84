"""Each way of leaving out, with its samples and its variance written out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import jkfast as jk

import oracle
from sweep.data import pick


@dataclass
class Samples:
    """`factors` has a row for each sample, to multiply the weights by.

    `scale(h, count)` is stratum h's variance factor when so many of its samples count.
    """

    factors: np.ndarray
    strata: np.ndarray
    scale: Callable = lambda h, count: (count - 1) / count
    df: int | None = None
    alone: tuple = ()  # strata whose one sample is taken about the estimate
    averaged: np.ndarray | None = None  # the rows of strata that get the others' average variance
    members: np.ndarray | None = None  # each sample's own rows, under a survey design
    sizes: np.ndarray | None = None  # for Busing's jackknife

    def variance(self, replicates, estimate, kept, center):
        if self.sizes is not None:
            h = (self.sizes.sum() / self.sizes)[kept, None]
            moves = (h - 1) * (replicates[kept] - estimate)
            middle = (moves / h).sum(axis=0) / (1 / h).sum() * (center == "mean")
            return ((moves - middle) ** 2 / (h - 1)).mean(axis=0)
        total = np.zeros(len(estimate))
        for h in np.unique(self.strata[kept]):
            own = replicates[kept & (self.strata == h)]
            middle = own.mean(axis=0) if center == "mean" and h not in self.alone else estimate
            # A stratum that is sampled whole adds nothing, whatever its samples give.
            if scale := self.scale(h, len(own)):
                total += scale * ((own - middle) ** 2).sum(axis=0)
        return total

    def degrees(self, kept):
        free = int(kept.sum()) - len(set(self.strata[kept]))
        return free if self.df is None else min(free, self.df)


@dataclass
class Way:
    """`options` gives the verb's keywords for a container. Two-way clusters have three `parts`."""

    title: str
    options: Callable
    parts: list[Samples]
    refusals: list[str] = field(default_factory=list)  # patterns of the errors that it merits


def one_at_a_time(labels, counted, boost):
    members = np.array([labels == label for label in np.unique(labels[counted])], dtype=bool)
    count = len(members)
    factors = ~members.reshape(count, len(labels)) * (count / max(count - 1, 1) if boost else 1.0)
    return Samples(factors, np.zeros(count), members=members if boost else None)


def counted_rows(twin, clustered):
    """The rows that make their unit count. A total has a survey design, so there all do."""
    if twin.parts:
        return np.logical_or(*(counted_rows(part, clustered) for part in twin.parts))
    counted = (twin.weights > 0) | twin.is_total
    if clustered and twin.absorbed:
        counted[counted] = ~oracle.singletons(*(f[counted] for f in twin.absorbed))
    return counted


def rows(rng, d, o, twin):
    labels = np.arange(len(o["x"]))
    return Way(
        "rows", lambda c: {}, [one_at_a_time(labels, counted_rows(twin, False), twin.is_total)]
    )


def clusters(rng, d, o, twin):
    samples = one_at_a_time(o["cluster"], counted_rows(twin, True), twin.is_total)
    if by_size := not twin.is_total and rng.random() < 0.2:
        samples.sizes = (samples.factors == 0) @ (1.0 * (twin.weights > 0))
    return Way(
        "clusters" + " by size" * by_size,
        lambda c: {"clusters": c.argument("cluster"), "weight_by_size": bool(by_size)},
        [samples],
    )


def two_way(rng, d, o, twin):
    each = o["cluster"], o["second"], 100 * o["cluster"] + o["second"]
    parts = [one_at_a_time(labels, counted_rows(twin, True), twin.is_total) for labels in each]
    return Way("two-way", lambda c: {"clusters": [*map(c.argument, ("cluster", "second"))]}, parts)


def blocks(rng, d, o, twin):
    counted, labels, count = (
        counted_rows(twin, False),
        np.full(len(o["x"]), -1),
        int(rng.integers(3, 9)),
    )
    for k, part in enumerate(np.array_split(np.flatnonzero(counted), count)):
        labels[part] = k
    samples = one_at_a_time(labels, counted, twin.is_total)
    refusals = ["blocks needs the rows in memory"] + ["blocks is"] * int(counted.sum() < count)
    return Way("blocks", lambda c: {"blocks": count}, [samples], refusals)


def subsets(rng, d, o, twin):
    base = one_at_a_time(o["second"], counted_rows(twin, True), False).factors
    n = len(base)
    factors = np.array([a * b for a, b in combinations(base, 2)]).reshape(-1, base.shape[1])
    factors *= n / max(n - 2, 1) if twin.is_total else 1
    samples = Samples(factors, np.zeros(len(factors)), lambda h, k: (n - 2) / (2 * k), n - 1)
    refusals = ["delete needs the rows in memory"] + ["delete is"] * (n < 3)
    return Way(
        "delete-2", lambda c: {"clusters": c.argument("second"), "delete": 2}, [samples], refusals
    )


def strata(rng, d, o, twin):
    clustered = len(o["x"]) > 200 or rng.random() < 0.7
    option, has_fpc = pick(rng, "raise", "certainty", "average", "adjust"), rng.random() < 0.4
    labels = o["cluster"] if clustered else np.arange(len(o["x"]))
    units = {h: np.unique(labels[o["stratum"] == h]) for h in np.unique(o["stratum"])}
    sizes = {h: len(own) + pick(rng, 0, 1, 50) if has_fpc else np.inf for h, own in units.items()}
    d["population"] = np.array([sizes.get(h, 1) for h in d["stratum"]], dtype=float)
    doubtful = [h for h, own in units.items() if len(own) == 1 and sizes[h] != 1]

    found, count = [], len(units)
    for h, own in units.items():
        inside = o["stratum"] == h
        for label in own if len(own) > 1 or (option == "adjust" and h in doubtful) else ():
            members = inside & (labels == label)
            boost = (
                np.where(inside, len(own) / (len(own) - 1), 1)
                if len(own) > 1
                else count / max(count - 1, 1)
            )
            found.append((~members * boost, h, members))
    total = sum(map(len, units.values()))
    inflation = total / max(total - len(doubtful), 1) if option == "average" else 1

    def scale(h, left):
        return (
            1 - 1 / count if h in doubtful else (1 - 1 / left) * (1 - left / sizes[h]) * inflation
        )

    def options(c):
        given = {
            "strata": "stratum",
            "clusters": clustered and "cluster",
            "fpc": has_fpc and "population",
        }
        return {key: c.argument(name) for key, name in given.items() if name} | {
            "lonely_strata": option
        }

    factors, own, members = map(np.array, zip(*found, strict=True)) if found else np.empty((3, 0))
    samples = Samples(factors, own, scale, alone=tuple(doubtful), members=members)
    if option == "average" and doubtful:
        samples.averaged = np.isin(o["stratum"], doubtful)
    refused = option == "raise" and (np.isin(o["stratum"], doubtful) & (twin.weights > 0)).any()
    refusals = ["there is only one"] * int(refused) + ["every stratum has"] * (total == count)
    return Way(f"strata, {option}", options, [samples], refusals)


def replicate_weights(rng, d, o, twin):
    if "weights" not in d:
        return clusters(rng, d, o, twin)
    count, low = 8, pick(rng, 0, 0.5)
    halves = np.array([rng.permutation(count) % 2 for _ in range(d["cluster"].max() + 1)])
    factors = np.where(halves[d["cluster"]], 2 - low, low)
    d |= {f"replicate {r}": d["weights"] * factors[:, r] for r in range(count)}
    names, scale = [f"replicate {r}" for r in range(count)], 1 / (count * (1 - low) ** 2)

    def options(c):
        columns = names if c.takes_names else c.frame(*names)
        return {"replicate_weights": jk.ReplicateWeights(columns, scale)}

    samples = Samples(factors[o["row"]].T, np.zeros(count), lambda h, left: scale)
    return Way("replicate weights", options, [samples])


def draw(rng, d, o, twin):
    """It may add columns to d."""
    ways = [clusters, clusters, strata, strata, strata, two_way, blocks, subsets, replicate_weights]
    return pick(rng, *ways, *[rows, rows] * (len(o["x"]) < 200))(rng, d, o, twin)
