"""Energy that is spread over the hours which a program leaves out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.resources.recharge import spread


@given(st.integers(0, 10_000))
def test_each_run_takes_what_was_asked_in_its_own_hours_and_within_its_room(seed):
    rng, count = np.random.default_rng(seed), 240
    most, stress = rng.uniform(-0.3, 1, count).clip(0), rng.uniform(0, 1, count) * rng.integers(2)
    first, length = np.array([10, 60, 200]), np.array([rng.integers(1, 40), rng.integers(1, 130), 45])
    runs = [(start + np.arange(size)) % count for start, size in zip(first, length, strict=True)]
    mwh = rng.choice([0.01, 0.4, 1.0], 3) * [most[run].sum() for run in runs]
    taken = spread(mwh, first, length, most, stress)
    assert (taken <= most + 1e-12).all() and not np.delete(taken, np.concatenate(runs)).any()
    assert [taken[run].sum() for run in runs] == pytest.approx(mwh, abs=1e-8)
