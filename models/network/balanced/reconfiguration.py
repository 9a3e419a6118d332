"""The radial configuration with the least overload, and then the least losses."""

import heapq
from collections.abc import Callable, Iterable
from itertools import count
from typing import NamedTuple

import networkx as nx
import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.balanced.power_flow import Flows

Open = frozenset[int]  # positions among the switches that may be operated


class ConfigurationScore(NamedTuple):
    """How well one configuration does. The fields are in order of importance, and less is better."""

    hours_unsolved: float
    violation_pu: float  # the worst
    overload_ah: float
    losses_mwh: float

    def against(self, present: "ConfigurationScore") -> "ConfigurationScore":
        """Count a voltage violation only where it is worse than the present one, and round so that ties stay ties."""
        worse = round(max(self.violation_pu - present.violation_pu, 0.0), 6)
        return ConfigurationScore(self.hours_unsolved, worse, round(self.overload_ah, 6), round(self.losses_mwh, 10))


def score(blocks: Iterable[tuple[Flows, FloatArray, FloatArray]]) -> ConfigurationScore:
    """Score one configuration from blocks of hours: their power flows, their demand in MW, and their weights."""
    sums, violation_pu = np.zeros(3), 0.0
    for flows, demand_mw, weight in blocks:
        sums += np.nan_to_num([~flows.solved, flows.overload_a.sum(axis=0), flows.P[0] - demand_mw]) @ weight
        beyond_pu = np.append(flows.extremes.undervoltage_pu, flows.extremes.overvoltage_pu)
        violation_pu = np.fmax.reduce(beyond_pu, initial=violation_pu)
    return ConfigurationScore(sums[0], violation_pu, sums[1], sums[2])


def branch_exchange(
    ends: IntArray, starts: list[Open], rank: Callable[[Open], ConfigurationScore], patience: int
) -> tuple[Open, bool]:
    """Return the best configuration found, and whether all were tried. Switch `k` joins the sections `ends[:, k]`.

    An exchange closes an open switch and opens another in the loop that this makes. The best configuration
    with an exchange still untried always goes next, so the search leaves a local optimum by its cheapest way
    out. It ends once no exchange improves the best, and `patience` others have been tried in vain.
    """
    seen: dict[Open, ConfigurationScore] = {}
    queue: list[tuple[ConfigurationScore, int, int, Open]] = []
    turn, in_vain, best = count(), 0, starts[0]

    def visit(opened: Open, last_closed: int) -> None:
        nonlocal in_vain, best
        if opened in seen:
            return
        seen[opened], in_vain = rank(opened), in_vain + 1
        if seen[opened] < seen[best]:
            best, in_vain = opened, 0
        for tie in sorted(opened, key=lambda switch: switch <= last_closed):  # take the loops in turn
            heapq.heappush(queue, (seen[opened], next(turn), tie, opened))

    for start in starts:
        visit(start, -1)
    while queue and (in_vain < patience or queue[0][0] == seen[best]):
        *_, tie, opened = heapq.heappop(queue)
        for switch in _loop(ends, opened, tie):
            visit(opened - {tie} | {switch}, tie)
        if in_vain > patience + len(ends[0]) * len(opened):  # many configurations are equally good
            break
    return best, not queue


def _loop(ends: IntArray, opened: Open, tie: int) -> list[int]:
    graph = nx.Graph([(i, j, {"switch": k}) for k, (i, j) in enumerate(ends.T.tolist()) if k not in opened])
    path = nx.shortest_path(graph, *ends[:, tie].tolist())
    return [graph.edges[edge]["switch"] for edge in nx.utils.pairwise(path)]


def typical_hours(stress: FloatArray, count: int) -> tuple[IntArray, FloatArray]:
    """Return representative hours, and how many hours each represents. Those of most stress represent the fewest."""
    order = np.argsort(-stress, kind="stable")
    edges = np.unique(np.round(len(order) * np.linspace(0, 1, count + 1) ** 3).astype(int))
    return order[(edges[:-1] + edges[1:] - 1) // 2], np.diff(edges).astype(float)


class Mesh(NamedTuple):
    """The network with every switch closed, for the mixed-integer model. Edges are ratios followed by impedances."""

    ends: IntArray  # (end, edge): positions of buses
    gain: FloatArray
    r: FloatArray
    x: FloatArray
    max_l: FloatArray  # (edge, hour): the squared ampacity, per unit
    amps_per_pu: FloatArray
    switch: IntArray  # by edge: its position among the switches, or −1
    sections: IntArray  # (end, switch); the root is in section 0
    g: FloatArray  # by bus, with the charging of every edge
    b: FloatArray
    v_min: FloatArray
    v_max: FloatArray
    root: int
    demand: FloatArray  # ([real, reactive], bus, hour)
    weight: FloatArray  # by hour
