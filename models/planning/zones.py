"""Cutting a feeder into a few contiguous zones of like price."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.outline import Outline

WORTHWHILE = 1e-3  # a cut must remove this share of the error of one flat rate


def contiguous_zones(outline: Outline, prices: FloatArray, weight: FloatArray, most: int) -> IntArray:
    """A zone for each node, numbered from 0. Each cut is the one that most lowers the squared error of averaging.

    `prices` is (node, anything), and `weight` is how much each node counts.
    """
    prices = prices - weight @ prices / weight.sum()
    least_gain = WORTHWHILE * (weight @ (prices**2).sum(axis=1))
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


def _best_cut(outline: Outline, prices: FloatArray, weight: FloatArray) -> tuple[float, int]:
    """The fall in squared error, and the node that would head the new zone."""
    below, total = outline.downstream_sum(weight), outline.downstream_sum(weight[:, None] * prices)
    node = np.flatnonzero((below > 0) & (below < below[0]))
    if not len(node):
        return 0.0, 0
    inside, outside = below[node], below[0] - below[node]
    apart = total[node] / inside[:, None] - (total[0] - total[node]) / outside[:, None]
    gain = inside * outside / below[0] * (apart**2).sum(axis=1)
    return float(gain.max()), int(node[gain.argmax()])
