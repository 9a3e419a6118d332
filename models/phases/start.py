"""Where each hour's iteration starts: a polynomial in the few ways that the year's demand varies.

It is fitted to a few solved hours, and depends on the demand alone. So an hour gets the same answer in any block.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.network.demand import Demand

FEWEST_HOURS, TRAINING_HOURS, SAMPLED_HOURS = 256, 32, 256
DEGREE = {1: 5, 2: 3, 3: 2}  # by the number of directions
MATTERS = 1e-3  # share of the largest direction


class Start(NamedTuple):
    """Both are by (row, term)."""

    state: ComplexArray
    tap: FloatArray


def terms(demand: Demand) -> tuple[FloatArray, IntArray] | None:
    """By (term, hour); and the hours to fit them on. None if the study is too short, or too flat, to gain."""
    count, hours = demand.profiles.shape
    if hours < FEWEST_HOURS:
        return None
    size = np.bincount(demand.p_profile, np.abs(demand.p_mw), count) + np.bincount(
        demand.q_profile, np.abs(demand.q_mvar), count
    )
    sample = size[:, None] * demand.profiles[:, np.linspace(0, hours - 1, SAMPLED_HOURS).astype(int)]
    directions, spread, _ = np.linalg.svd(sample - sample.mean(axis=1, keepdims=True), full_matrices=False)
    if not spread[0] > 1e-9:
        return None
    scores = (directions[:, np.flatnonzero(spread > MATTERS * spread[0])[: max(DEGREE)]].T * size) @ demand.profiles
    scores = 2 * (scores - scores.min(axis=1, keepdims=True)) / np.ptp(scores, axis=1, keepdims=True) - 1
    chosen, distance = [], np.abs(scores[0] + 1) + 9
    for _ in range(TRAINING_HOURS):  # each is as far as can be from those before it
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.abs(scores - scores[:, chosen[-1], None]).sum(axis=0))
    powers = (
        list(factors)
        for degree in range(DEGREE[len(scores)] + 1)
        for factors in combinations_with_replacement(range(len(scores)), degree)
    )
    return np.array([scores[factors].prod(axis=0) for factors in powers]), np.array(chosen)
