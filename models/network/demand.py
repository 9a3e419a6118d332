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
def _add_rows(node: IntArray, size: FloatArray, row: IntArray, rows: FloatArray, total: FloatArray) -> None:
    for e in range(len(node)):
        j, k, factor = node[e], row[e], size[e]
        for h in range(total.shape[1]):
            total[j, h] += factor * rows[k, h]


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

    def at(self, hours: IntArray | slice, nodes: int) -> FloatArray:
        """Return the net demand by ([real, reactive], node, hour)."""
        profiles = np.ascontiguousarray(self.profiles[:, hours])
        total = np.zeros((2, nodes, profiles.shape[1]))
        _add_rows(self.node, self.p_mw, self.p_profile, profiles, total[0])
        _add_rows(self.node, self.q_mvar, self.q_profile, profiles, total[1])
        return total

    def less(self, der: FloatArray | None, der_node: IntArray, hours: IntArray, nodes: int) -> FloatArray:
        """Return the same, less DER by ([real, reactive], site, hour) whose sites are at these nodes."""
        total, sites = self.at(hours, nodes), len(der_node)
        for given, net in () if der is None else zip(der, total, strict=True):
            rows = np.ascontiguousarray(given, float).reshape(sites, len(hours))  # the kernel checks no index
            _add_rows(der_node, np.full(sites, -1.0), np.arange(sites), rows, net)
        return total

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
