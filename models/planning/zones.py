"""Cutting a feeder into a few contiguous zones of like price."""

from collections.abc import Iterator

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.outline import Outline

WORTHWHILE = 1e-3  # a cut must remove this share of the error of one flat rate
COLUMNS_AT_ONCE = 128


def contiguous_zones(outline: Outline, prices: FloatArray, weight: FloatArray, most: int) -> IntArray:
    """A zone for each node, numbered from 0. Each cut is the one that most lowers the squared error of averaging.

    `prices` is (node, anything), and `weight` is how much each node counts.
    """
    least_gain = WORTHWHILE * sum(weight @ (some**2).sum(axis=1) for some in _centred(prices, weight))
    zone = np.zeros(outline.size, np.int64)
    cuts = {0: _best_cut(outline, prices, weight)}
    while len(cuts) < most:
        old = max(cuts, key=lambda number: cuts[number][0])
        gain, node = cuts[old]
        if gain <= max(least_gain, 1e-12):
            break
        new = len(cuts)
        zone[(zone == old) & outline.fed_through(node)] = new
        cuts |= {number: _best_cut(outline, prices, weight * (zone == number)) for number in (old, new)}
    return zone


def _centred(prices: FloatArray, weight: FloatArray) -> Iterator[FloatArray]:
    """Less their means, and a few columns at a time, as a large feeder's take much memory."""
    for start in range(0, prices.shape[1], COLUMNS_AT_ONCE):
        some = prices[:, start : start + COLUMNS_AT_ONCE]
        yield some - weight @ some / weight.sum()


def _best_cut(outline: Outline, prices: FloatArray, weight: FloatArray) -> tuple[float, int]:
    """The fall in squared error, and the node that would head the new zone."""
    below = outline.downstream_sum(weight)
    node = np.flatnonzero((below > 0) & (below < below[0]))
    if not len(node):
        return 0.0, 0
    inside, outside = below[node], below[0] - below[node]
    gain = np.zeros(len(node))
    for some in _centred(prices, weight):
        total = outline.downstream_sum(weight[:, None] * some)
        apart = total[node] / inside[:, None] - (total[0] - total[node]) / outside[:, None]
        gain += inside * outside / below[0] * (apart**2).sum(axis=1)
    return float(gain.max()), int(node[gain.argmax()])
