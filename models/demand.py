"""Hourly demand, kept as nameplates and profiles so that a large feeder's year stays small."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, TextArray


class Demand(NamedTuple):
    """Element `e` draws `p_mw[e] · profiles[p_profile[e]]` at `node[e]`; generation is negative."""

    table: TextArray  # load, sgen or storage
    label: IntArray
    node: IntArray
    p_mw: FloatArray
    q_mvar: FloatArray
    p_profile: IntArray
    q_profile: IntArray
    profiles: FloatArray  # (profile, hour)

    def at(self, hours: IntArray | slice, nodes: int) -> tuple[FloatArray, FloatArray]:
        """Net real and reactive demand, each (node, hour)."""
        profiles = np.ascontiguousarray(self.profiles[:, hours])
        shape = (nodes, len(profiles))
        return (
            sparse.coo_array((self.p_mw, (self.node, self.p_profile)), shape) @ profiles,
            sparse.coo_array((self.q_mvar, (self.node, self.q_profile)), shape) @ profiles,
        )

    def peak(self, nodes: int) -> FloatArray:
        """The most that each node's elements can draw or inject, ([real, reactive], node)."""
        height = np.abs(self.profiles).max(axis=1)
        powers = ((self.p_mw, self.p_profile), (self.q_mvar, self.q_profile))
        return np.array(
            [np.bincount(self.node, np.abs(size) * height[profile], nodes) for size, profile in powers], float
        )
