"""Where each hour's iteration starts: a polynomial in the few ways that the year's demand varies.

It is fitted to a few solved hours, and depends on the demand alone. So an hour gets the same answer in any block.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import kernel
from models.network.demand import Demand
from models.network.phases.simd import Tile, anywhere, broadcast, get, put, where

FEWEST_HOURS, SAMPLED_HOURS = 256, 256
DEGREE = (0, 5, 3, 2)  # by the number of directions
TRAINING_HOURS = (0, 16, 32, 32)
MATTERS = 1e-3  # share of the largest direction
EXPLAINED = 1e-5  # share of an hour's demand that may lie outside the directions


class Basis(NamedTuple):
    """The terms of the polynomial. A study that is too short or too flat to gain has no direction, and one term."""

    scores: FloatArray  # by (direction, hour), from −1 to 1
    values: FloatArray  # by (term, hour)
    explained: BoolArray  # by hour: the scores say all about its demand

    def spread(self, among: IntArray) -> IntArray:
        """Choose the hours to fit on, each as far as can be from those before it."""
        scores, chosen = self.scores[:, among], []
        distance = 10 + scores[:1].sum(axis=0)
        for _ in range(TRAINING_HOURS[len(scores)]):
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, np.abs(scores - scores[:, chosen[-1], None]).sum(axis=0))
        return among[chosen]


def basis_of(demand: Demand) -> Basis:
    """Find the principal components of the demand, and the polynomial's terms in them."""
    count, hours = demand.profiles.shape
    size = np.bincount(demand.p_profile, np.abs(demand.p_mw), count)
    size += np.bincount(demand.q_profile, np.abs(demand.q_mvar), count)
    sample = size[:, None] * demand.profiles[:, np.linspace(0, hours - 1, SAMPLED_HOURS).astype(int)]
    centre = sample.mean(axis=1, keepdims=True)
    if hours < FEWEST_HOURS or not np.abs(sample - centre).max(initial=0.0) > 1e-9:
        return Basis(np.empty((0, hours)), np.ones((1, hours)), np.zeros(hours, bool))
    directions, spread, _ = np.linalg.svd(sample - centre, full_matrices=False)
    matter = np.flatnonzero(spread > MATTERS * spread[0])
    directions, explained = directions[:, matter[: len(DEGREE) - 1]], np.zeros(hours, bool)
    scores = (directions.T * size) @ demand.profiles - directions.T @ centre
    if len(matter) < len(DEGREE):
        power = size[:, None] * demand.profiles
        explained = np.abs(power - centre - directions @ scores).sum(axis=0) <= EXPLAINED * np.abs(power).sum(axis=0)
    scores = 2 * (scores - scores.min(axis=1, keepdims=True)) / np.ptp(scores, axis=1, keepdims=True) - 1
    powers = (
        list(factors)
        for degree in range(DEGREE[len(scores)] + 1)
        for factors in combinations_with_replacement(range(len(scores)), degree)
    )
    return Basis(scores, np.array([scores[factors].prod(axis=0) for factors in powers]), explained)


@kernel
def first_guess(coefficients: ComplexArray, first_row: int, terms: Tile, x: Tile) -> None:
    """Write the polynomials, by (row, term), into the states. An hour whose constant term is 0 is left alone."""
    for t in range(len(terms)):
        factors, state, chosen = terms[t], x[t], get(terms[t], 0) > 0
        for j in range(first_row, len(state) if anywhere(chosen) else 0):
            value = broadcast(0j)
            for k in range(len(factors)):
                value += coefficients[j, k] * get(factors, k)
            put(state, j, where(chosen, value, get(state, j)))
