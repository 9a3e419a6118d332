"""The buses and branches that all states of a feeder share: its own, and those of the feeders that it is tied to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import IntArray, TextArray
from models.network.interface import Network
from models.network.outline import Outline
from models.network.parts import PHASES, Branches, Buses, Members

SLOTS = len(PHASES) + 1


class Keys(NamedTuple):
    """The sorted keys of the sites and conductors: the bus's or branch's position times SLOTS, plus 1 + any phase."""

    site: IntArray
    conductor: IntArray


class FramePositions(NamedTuple):
    """Where the parts of one network are in the frame; −1 for a spare bus, which only switching makes live."""

    bus: IntArray
    site: IntArray
    branch: IntArray
    conductor: IntArray


@dataclass(frozen=True, eq=False)
class Frame:
    buses: Buses
    branches: Branches  # the ratings that count are each state's own
    keys: Keys
    outline: Outline  # of the intact network, with every source at the root

    @classmethod
    def of(cls, given: Sequence[Network], intact: Sequence[Network], others: Sequence[Network]) -> "Frame":
        """Take the buses from `given`, the feeders before any switching. `others` may bring more branches."""
        every = [*given, *others]
        buses = Buses._make(map(np.concatenate, zip(*(net.buses for net in given), strict=True)))
        buses = Buses._make(field[np.argsort(buses.label)] for field in buses)
        branches = Branches._make(map(np.concatenate, zip(*(net.branches for net in every), strict=True)))
        first = np.sort(np.unique(branches.label, return_index=True)[1])
        branches = Branches._make(field[first] for field in branches)
        sites = [_keys(net.sites, positions(buses.label, net.buses.label)) for net in given]
        conductors = [_keys(net.conductors, positions(branches.label, net.branches.label)) for net in every]
        outline, node = _outline(buses.label, branches.label, intact)
        keys = Keys(np.unique(np.concatenate(sites)), np.unique(np.concatenate(conductors)))
        return cls(buses._replace(node=node), branches, keys, outline)

    @cached_property
    def sites(self) -> Members:
        return _members(len(self.buses.label), self.keys.site)

    @cached_property
    def conductors(self) -> Members:
        return _members(len(self.branches.label), self.keys.conductor)

    def places(self, network: Network) -> FramePositions:
        bus = positions(self.buses.label, network.buses.label)
        branch = positions(self.branches.label, network.branches.label)
        site = positions(self.keys.site, _keys(network.sites, bus))
        return FramePositions(bus, site, branch, positions(self.keys.conductor, _keys(network.conductors, branch)))


def positions(known: IntArray | TextArray, wanted: IntArray | TextArray) -> IntArray:
    """Return the position in `known` of each wanted label, or −1 if it is not there."""
    if not len(known):
        return np.full(len(wanted), -1)
    order = np.argsort(known)
    nearest = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[nearest] == wanted, nearest, -1)


def _keys(members: Members, owner_at: IntArray) -> IntArray:
    return SLOTS * owner_at[members.owner] + (0 if members.phase is None else members.phase + 1)


def _members(owners: int, keys: IntArray) -> Members:
    owner, slot = np.divmod(keys, SLOTS)
    return Members(owners, owner, slot - 1 if slot.any() else None)


def _outline(buses: IntArray, branches: TextArray, intact: Sequence[Network]) -> tuple[Outline, IntArray]:
    """Put the trees side by side under one root. Return that tree, and the node of each bus.

    Buses that a closed switch joins get a node each, as an outage may part them.
    """
    parent = [np.zeros(1, np.int64)]
    bus_node, branch_node = np.zeros(len(buses), np.int64), np.zeros(len(branches), np.int64)
    for network in intact:
        tree, at = network.outline, positions(buses, network.buses.label)
        node, at = network.buses.node[at >= 0], at[at >= 0]
        width = np.bincount(node, minlength=tree.size).clip(1)
        width[0] = 0
        start = sum(map(len, parent)) + np.cumsum(width) - width
        start[0] = 0
        above = np.repeat(start, width)
        above[start[1:] - sum(map(len, parent))] = start[tree.parent[1:]]
        order = np.argsort(node, kind="stable")
        rank = np.arange(len(node)) - np.searchsorted(node[order], node[order])
        bus_node[at[order]] = np.where(node[order] > 0, start[node[order]] + rank, 0)
        branch_node[positions(branches, network.branches.label)] = start[tree.branch_node]
        parent.append(above)
    return Outline(np.concatenate(parent), branch_node), bus_node
