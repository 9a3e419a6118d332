"""Which switches to operate: the least load left without supply, then the least overload, then the fewest operations.

The network is a graph of *sections*, which no operable switch divides. A switch is closed only between sections that
are not yet joined, and all sources count as joined, so no plan makes a loop or ties two sources together.
"""

import heapq
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import networkx as nx
import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray

Plan = frozenset[int]  # the switches that are operated
Promises = Callable[[Plan, int], bool]  # whether closing this switch, after that plan, is worth trying
SOURCES = -1  # the vertex that all sources hang from
SAME_LOAD = 1e-9  # share of all load
CLOSE = 1.05  # a plan whose overload is this near the least may yet prove to be the best


class Grid(NamedTuple):
    load: FloatArray  # by section, in any unit
    source: IntArray  # the section of each source
    ends: IntArray  # by (end, switch): sections
    closed: BoolArray  # by switch, before any plan
    operations: IntArray  # by switch: the devices that make it up

    def graph(self, plan: Plan) -> nx.MultiGraph:
        graph = nx.MultiGraph([(SOURCES, section, -1 - k) for k, section in enumerate(self.source.tolist())])
        graph.add_nodes_from(range(len(self.load)))
        graph.add_edges_from(
            (i, j, k) for k, (i, j) in enumerate(self.ends.T.tolist()) if self.closed[k] != (k in plan)
        )
        return graph

    def supply(self, plan: Plan) -> IntArray:
        """Return for each section the position of the source that reaches it, or −1."""
        graph, source = self.graph(plan), np.full(len(self.load), -1)
        graph.remove_node(SOURCES)
        for number, section in enumerate(self.source.tolist()):
            source[list(nx.node_connected_component(graph, section))] = number
        return source

    def fed_through_ties(self, plan: Plan) -> Iterator[tuple[int, list[int]]]:
        """Yield each switch that the plan closes, with the sections that are supplied only through it."""
        graph = self.graph(plan)
        for switch in (switch for switch in plan if not self.closed[switch]):
            graph.remove_edge(*(ends := self.ends[:, switch].tolist()), switch)
            sides = (nx.node_connected_component(graph, end) for end in ends)
            yield switch, next((list(side) for side in sides if SOURCES not in side), [])
            graph.add_edge(*ends, switch)

    def cost(self, plan: Plan) -> int:
        return int(self.operations[list(plan)].sum())


class Rank(NamedTuple):
    """How well a switching plan does. The fields are in order of importance, and less is better."""

    unserved: float  # share of all load
    unsolved: float
    harm: float  # what the plan must not add, if anything
    overload: float
    operations: int
    loading: float  # the highest

    @property
    def clears(self) -> bool:
        return not (self.unsolved or self.harm or self.overload)


class Choice(NamedTuple):
    ranked: list[tuple[Rank, Plan]]  # the best first
    proven: bool  # no plan that was left untried could be better


def choose(
    grid: Grid,
    most_operations: int,
    rank: Callable[[Plan], Rank],
    promises: Promises,
    budget: int,
    least_overload: Callable[[Plan], float],
) -> Choice:
    """Rank the plans that serve the most load, and then those that a transfer of load makes of them.

    The best plan whose transfers are untried always goes next, until `budget` plans have been ranked. Once a plan
    leaves no overload, none with more operations is tried. `least_overload` is a quick lower bound, and a plan that it
    shows to be worse than the best is ranked by that bound alone.
    """
    starts, least_overload = _pickups(grid, most_operations), cache(least_overload)
    starts = sorted(starts, key=least_overload) if len(starts) > 1 else starts
    floor = _unserved(grid, starts[0]) / (grid.load.sum() or 1.0) + 2 * SAME_LOAD
    seen = {starts[0]: (best := rank(starts[0]))}

    def ranked(plan: Plan) -> Rank:
        if best.unserved <= floor and not (best.unsolved or best.harm) and least_overload(plan) > CLOSE * best.overload:
            return best._replace(overload=least_overload(plan), operations=grid.cost(plan))
        return rank(plan)

    for plan in starts[1:budget]:
        seen[plan] = ranked(plan)
        best = min(best, seen[plan])
    turn = count()
    queue = [(result, next(turn), plan) for plan, result in seen.items()]
    heapq.heapify(queue)
    whole = len(starts) <= budget
    while queue:
        plan = heapq.heappop(queue)[-1]
        most = min(most_operations, best.operations) if best.clears and best.unserved <= floor else most_operations
        for other in _transfers(grid, plan, most, promises):
            if other in seen or (best.clears and best.unserved <= floor and grid.cost(other) > best.operations):
                continue
            if len(seen) >= budget:
                queue, whole = [], False
                break
            seen[other] = ranked(other)
            best = min(best, seen[other])
            heapq.heappush(queue, (seen[other], next(turn), other))
    return Choice(sorted(((result, plan) for plan, result in seen.items()), key=lambda pair: pair[0]), whole)


def _unserved(grid: Grid, plan: Plan) -> float:
    return float(grid.load[grid.supply(plan) < 0].sum())


def _pickups(grid: Grid, most_operations: int) -> list[Plan]:
    """Return the plans that only close switches to dead sections, serve the most load, and have no needless step."""
    left, frontier = {Plan(): _unserved(grid, Plan())}, [Plan()]
    tolerance = SAME_LOAD * grid.load.sum()
    while frontier:
        plan = frontier.pop(0)
        if left[plan] <= tolerance:
            continue
        live = grid.supply(plan)[grid.ends] >= 0
        for switch in np.flatnonzero(~grid.closed & (live[0] != live[1])).tolist():
            if (other := plan | {switch}) not in left and grid.cost(other) <= most_operations:
                left[other] = _unserved(grid, other)
                frontier.append(other)
    least = min(left.values()) + tolerance
    best = [plan for plan, load in left.items() if load <= least]
    return [plan for plan in best if not any(other < plan for other in best)]


def _transfers(grid: Grid, plan: Plan, most_operations: int, promises: Promises) -> Iterator[Plan]:
    """Yield the plans that also close a path between two live sections, and open a switch in the loop this makes."""
    if grid.cost(plan) + 2 > most_operations:
        return
    graph = grid.graph(plan)
    live, single = nx.node_connected_component(graph, SOURCES), set(map(frozenset, nx.bridges(graph)))
    for way, start, end in _ways(grid, graph, live, plan, most_operations - grid.cost(plan) - 1):
        if not any(promises(plan, switch) for switch in way):
            continue
        for pair in nx.utils.pairwise(nx.shortest_path(graph, start, end)):
            switch = next(iter(graph[pair[0]][pair[1]]))
            can_open = switch >= 0 and switch not in plan and frozenset(pair) in single
            if can_open and grid.cost(other := plan | way | {switch}) <= most_operations:
                yield other


def _ways(
    grid: Grid, graph: nx.MultiGraph, live: set[int], plan: Plan, most_switches: int
) -> Iterator[tuple[Plan, int, int]]:
    """Yield each path of open switches that joins two live sections through dead ones, with those two sections."""
    part = {section: min(dead) for dead in nx.connected_components(graph) if SOURCES not in dead for section in dead}
    ties = nx.MultiGraph(
        [
            (part.get(i, i), part.get(j, j), k)
            for k, (i, j) in enumerate(grid.ends.T.tolist())
            if not grid.closed[k] and k not in plan
        ]
    )

    def onwards(way: Plan, start: int, visited: tuple[int, ...]) -> Iterator[tuple[Plan, int, int]]:
        for _, end, switch in ties.edges(visited[-1], keys=True):
            if end in live and end > start:
                yield way | {switch}, start, end
            elif end not in live and end not in visited and len(way) + 1 < most_switches:
                yield from onwards(way | {switch}, start, (*visited, end))

    for start in sorted(live.intersection(ties)):
        yield from onwards(Plan(), start, (start,))
