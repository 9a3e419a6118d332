"""Hourly demand, kept as nameplates and profiles so that a large feeder's year stays small."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray, TextArray
from models.compiled import hours_at_once, kernel


def hour_blocks(hours: IntArray, nodes: int) -> list[IntArray]:
    """Split the hours into blocks whose arrays, on a network of this size, stay in the processor's cache."""
    step = hours_at_once(nodes)
    return np.split(hours, np.arange(step, len(hours), step))


@kernel
def _by_node(node: IntArray, size: FloatArray, profile: IntArray, profiles: FloatArray, nodes: int) -> FloatArray:
    total = np.zeros((nodes, profiles.shape[1]))
    for e in range(len(node)):
        j, k, nameplate = node[e], profile[e], size[e]
        for h in range(profiles.shape[1]):
            total[j, h] += nameplate * profiles[k, h]
    return total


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
        """Return the net real and reactive demand, each by (node, hour)."""
        profiles = np.ascontiguousarray(self.profiles[:, hours])
        return (
            _by_node(self.node, self.p_mw, self.p_profile, profiles, nodes),
            _by_node(self.node, self.q_mvar, self.q_profile, profiles, nodes),
        )

    def total(self) -> FloatArray:
        """Return the sum over all elements, by ([real, reactive], hour)."""
        powers = ((self.p_profile, self.p_mw), (self.q_profile, self.q_mvar))
        return np.array([np.bincount(profile, size, len(self.profiles)) for profile, size in powers]) @ self.profiles

    def peak(self, nodes: int) -> FloatArray:
        """Return the most that each node's elements can draw or inject, by ([real, reactive], node)."""
        height = np.abs(self.profiles).max(axis=1)
        powers = ((self.p_mw, self.p_profile), (self.q_mvar, self.q_profile))
        return np.array(
            [np.bincount(self.node, np.abs(size) * height[profile], nodes) for size, profile in powers], float
        )
