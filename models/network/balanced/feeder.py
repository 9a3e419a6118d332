"""A radial feeder in the form of the branch flow model.

Everything is per unit on 1 MVA and each bus's nominal voltage, so a per-unit power is also MW.
Node 0 is the root. Node `j` hangs from `parent[j] < j` by an ideal ratio followed by a series
impedance, and the arrays that describe that link are indexed by `j`. As in the paper, `v` and `l`
are squared magnitudes of voltage and current, and `P` and `Q` enter the impedance. Parallel branches
share a link, and the open end of a line is a node with no bus.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.outline import Outline
from models.network.parts import Branches, Buses

REGULATOR_RANGE = 0.1  # of the voltage, either way


class Tree(NamedTuple):
    """The electrical network, by node."""

    parent: IntArray
    r: FloatArray
    x: FloatArray
    gain: FloatArray  # the impedance sees u = gain · v[parent]; 1 for a line
    g: FloatArray  # shunts draw g·v of real power
    b: FloatArray  # and supply b·v of reactive power
    v_min: FloatArray
    v_max: FloatArray


class Ends(NamedTuple):
    """The squared current, in A², at end `e` of branch `k`. It is linear in the model's variables:

    `per_l·l + per_p·P + per_q·Q` of the link into `node[k]`, plus `per_v·v` of `end_node[e, k]`.
    """

    node: IntArray
    end_node: IntArray
    per_l: FloatArray
    per_p: FloatArray
    per_q: FloatArray
    per_v: FloatArray

    @property
    def distinct(self) -> BoolArray:
        """By (end, branch): the ends to check. Without a shunt, both carry the same current."""
        return self.per_v.any(axis=0) | np.array([[True], [False]])


@dataclass(frozen=True, eq=False)
class Feeder:
    tree: Tree
    buses: Buses
    branches: Branches
    ends: Ends
    root_v: float | None  # None: as high as every node's upper limit allows
    held_v: FloatArray | None = None  # by node: the `u` that a designed regulator holds in its link, or 0 for none

    @property
    def size(self) -> int:
        return len(self.tree.parent)

    @property
    def outline(self) -> Outline:
        return Outline(self.tree.parent, self.ends.node)

    @cached_property
    def regulated(self) -> FloatArray:
        return np.zeros(self.size) if self.held_v is None else self.held_v

    @cached_property
    def limits_pu(self) -> FloatArray:
        """The voltage limits, by ([lower, upper], node)."""
        return np.sqrt([self.tree.v_min, self.tree.v_max])

    def with_branches(self, branches: Branches, ends: Ends) -> "Feeder":
        """Return the feeder with these branches added after its own."""
        return replace(
            self,
            branches=Branches._make(map(np.concatenate, zip(self.branches, branches, strict=True))),
            ends=Ends._make(map(np.hstack, zip(self.ends, ends, strict=True))),
        )

    def only_branches(self, chosen: IntArray) -> "Feeder":
        return replace(
            self,
            branches=Branches._make(field[chosen] for field in self.branches),
            ends=Ends._make(np.ascontiguousarray(field[..., chosen]) for field in self.ends),
        )
