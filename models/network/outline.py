"""The shape of a feeder as a tree: what lies downstream of what. It holds nothing electrical."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import kernel


@kernel
def _sum_upward(parent: IntArray, total: FloatArray) -> None:
    for j in range(len(parent) - 1, 0, -1):
        for column in range(total.shape[1]):
            total[parent[j], column] += total[j, column]


class Outline(NamedTuple):
    """Nodes are numbered depth first from the root, 0. A model with loops gives a tree that spans them."""

    parent: IntArray  # by node
    branch_node: IntArray  # by branch: the node that it feeds; 0 if it feeds none

    @property
    def size(self) -> int:
        return len(self.parent)

    def downstream_sum(self, by_node: FloatArray | BoolArray) -> FloatArray:
        """Return for each node the sum over itself and everything that it feeds."""
        total = np.array(by_node, dtype=float, order="C")
        _sum_upward(self.parent, total.reshape(self.size, -1))
        return total

    def fed_through(self, node: int) -> BoolArray:
        """Mark this node and everything that it feeds. They form one run of numbers."""
        later = np.flatnonzero(self.parent[node + 1 :] < node)
        return (np.arange(self.size) >= node) & (np.arange(self.size) <= node + (later[0] if len(later) else self.size))
