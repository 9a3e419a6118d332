"""The worst node and branch of each hour, in one compiled pass."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.balanced.feeder import Tree
from models.compiled import kernel


@kernel
def hourly_extremes(
    tree: Tree, link: IntArray, ampacity_a: FloatArray, P: FloatArray, v: FloatArray, current_a: FloatArray
) -> FloatArray:
    hours = v.shape[1]
    found = np.zeros((7, hours))
    lowest, highest, under, over, loading, overloaded, exporting = (
        np.full(hours, np.inf),
        found[1],
        found[2],
        found[3],
        found[4],
        found[5],
        found[6],
    )
    for j in np.flatnonzero(np.isfinite(tree.v_max)):  # the nodes that have a bus
        low, high = np.sqrt(tree.v_min[j]), np.sqrt(tree.v_max[j])
        for h in range(hours):
            voltage = np.sqrt(v[j, h])
            lowest[h], highest[h] = min(lowest[h], voltage), max(highest[h], voltage)
            under[h], over[h] = max(under[h], low - voltage), max(over[h], voltage - high)
    for k in np.flatnonzero(np.isfinite(ampacity_a)):
        j, rating, per_rating = link[k], ampacity_a[k], 1 / ampacity_a[k]
        for h in range(hours):
            loading[h] = max(loading[h], current_a[k, h] * per_rating)
            overloaded[h] += current_a[k, h] > rating
            exporting[h] += (current_a[k, h] > rating) & (P[j, h] < 0)
    found[0] = lowest
    return found
