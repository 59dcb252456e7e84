import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jkfast._kernels import simd
from jkfast._rows import rows

os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(1974)


@pytest.fixture(params=[simd.active()] if os.environ.get("JKFAST_SIMD") else simd.supported())
def instruction_set(request):
    before = simd.active()
    simd.use(request.param)
    yield request.param
    simd.use(before)


@pytest.fixture
def small_chunks(monkeypatch):
    """Makes a few hundred rows span many chunks."""
    monkeypatch.setattr(rows, "CHUNK_NUMBERS", 256)
