"""Predicting where regulators in whole steps come to rest, in a year whose demand follows one shape.

Each move costs a power flow, and there are too many settings for a fit to each. But the hours can be put in order of
their load. What the controls read rises or falls steadily over a narrow span of it, so two hours that make the same
moves enclose only hours that do too. A span whose ends differ is halved.
"""

from collections.abc import Callable

import numpy as np

from models.arrays import FloatArray, IntArray

WIDEST_SPAN = 1 / 64  # of the range of the load, and of the hours


def like_hours(load: FloatArray, moves: Callable[[IntArray], FloatArray]) -> IntArray:
    """Return for each hour a solved hour that makes the same moves, which may be itself.

    `moves` solves some hours. It gives each a number that is equal where the moves are, or NaN if they do not end.
    """
    levels, first, level = np.unique(load, return_index=True, return_inverse=True)
    shares = np.linspace(0, 1, round(1 / WIDEST_SPAN) + 1)
    even = np.searchsorted(levels, levels[0] + shares * np.ptp(levels)).clip(max=len(levels) - 1)
    tried = np.union1d(even, (shares * (len(levels) - 1)).astype(np.int64))
    signature, solved = np.full(len(levels), np.nan), np.zeros(len(levels), bool)
    while len(tried):
        signature[tried], solved[tried] = moves(first[tried]), True
        low, high = np.flatnonzero(solved)[:-1], np.flatnonzero(solved)[1:]
        tried = ((low + high) // 2)[(high - low > 1) & (signature[low] != signature[high])]
    return first[np.maximum.accumulate(np.arange(len(levels)) * solved)][level]
