"""Small, seeded runs of the simulations under benchmarks/."""

import numpy as np
import pytest

import shao


@pytest.mark.parametrize("case", [("Huber", 20), ("power 1.5", 36)], ids=str)
def test_shaos_table(rng, case):
    means, errors, skipped = shao.simulate(*case, 400, rng)
    assert skipped <= 2
    assert (abs(means - shao.EXPECTED[case]) < 3 * errors).all()
    assert (errors[1:] < 0.04 * means[1:]).all()


def test_one_step_approaches_full_faster_than_one_over_n(rng):
    assert shao.gap(800, 9, rng) < shao.gap(100, 9, rng) / 4


def test_reeds_test_holds_its_level_under_a_wrong_model(rng):
    reeds, naive = shao.rejections(500, 600, rng)
    assert abs(reeds - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600)
    assert naive > 0.2
