"""The buses, branches, sites and conductors of a circuit that its source supplies, and the tree that spans them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, depth_first_order, dijkstra

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.outline import Outline
from models.network.parts import PHASES, Branches, Buses, Members
from models.network.phases.circuit import GROUND, ElementKind
from models.network.phases.sparse import Matrix
from models.network.phases.wiring import Connectivity, groups

LIVE_PU = 0.3  # a node below this at no load is a neutral
BETWEEN_PHASES_PU = 1.55  # a node above this is the high leg of a delta, or its bus has a grounded corner


class SiteNodes(NamedTuple):
    """By site. Its voltage, and its injection, are from node `a` to node `b`."""

    bus: IntArray  # a label
    phase: IntArray
    a: IntArray
    b: IntArray
    base_v: FloatArray


class ConductorPins(NamedTuple):
    element: IntArray
    phase: IntArray
    pin: IntArray  # at the first terminal


def _lettered(wishes: list[int]) -> list[int]:
    """Give each of up to three wires the phase of its node number if that is free, or else the first free one."""
    first = [wish if 0 <= wish < len(PHASES) and wish not in wishes[:k] else -1 for k, wish in enumerate(wishes)]
    free = (phase for phase in range(len(PHASES)) if phase not in first)
    return [phase if phase >= 0 else next(free, -1) for phase in first]


class PhaseLayout:
    def __init__(self, wiring: Connectivity) -> None:
        self.wiring = wiring

    @cached_property
    def site_nodes(self) -> SiteNodes:
        wiring, nodes = self.wiring, self.wiring.circuit.nodes
        volts, base_v = wiring.no_load_v, wiring.circuit.buses.base_v
        level = np.abs(volts[:-1]) / base_v[nodes.bus]
        grounded, live = (wiring.zone == wiring.zone[GROUND]).tolist(), wiring.supplied[:-1] & (level > LIVE_PU)
        rows = []
        for at_bus in np.split(wiring.solved, np.flatnonzero(np.diff(nodes.bus[wiring.solved])) + 1):
            bus, hot = nodes.bus[at_bus[0]], at_bus[live[at_bus]]
            wires = sorted(zip(_lettered((nodes.number[hot] - 1).tolist()), hot.tolist(), strict=True))
            wires = [wire for wire in wires if wire[0] >= 0]
            for k, (phase, a) in enumerate(wires):
                neutrals = (b for b in at_bus[~live[at_bus]].tolist() if wiring.zone[b] == wiring.zone[a])
                b = next(neutrals, GROUND if grounded[a] or len(wires) == 1 else wires[(k + 1) % len(wires)][1])
                across = abs(volts[a] - volts[b]) / base_v[bus]
                opposite = abs(volts[a] + volts[b]) < 0.1 * abs(volts[a])
                span = 2.0 if opposite else 3**0.5 if across > BETWEEN_PHASES_PU or (b != GROUND and live[b]) else 1.0
                rows.append((bus, phase, a, b, span * base_v[bus]))
        return SiteNodes._make(map(np.array, zip(*rows, strict=True)))

    @cached_property
    def node_site(self) -> IntArray:
        """The site of each node, with ground last, or -1 where there is none."""
        site = np.full(self.wiring.nodes + 1, -1)
        site[self.site_nodes.a] = np.arange(len(self.site_nodes.a))
        return site

    def across(self, a: IntArray, b: IntArray) -> tuple[IntArray, ComplexArray]:
        """Return, by (end, pair of nodes), its site or −1, and that site's share of power drawn between the two."""
        site, volts, other = self.node_site[np.array([a, b])], self.wiring.no_load_v, np.array([b, a])
        whole = (site >= 0) & ((site[::-1] < 0) | (self.site_nodes.b[site] == other))
        whole[1] &= ~whole[0]
        apart = np.where(volts[a] != volts[b], volts[a] - volts[b], np.inf)
        return site, np.where(whole.any(axis=0), whole, np.array([volts[a], -volts[b]]) / apart)

    @cached_property
    def conductor_pins(self) -> ConductorPins:
        wiring, elements, node = self.wiring, self.wiring.circuit.elements, self.wiring.circuit.pins.node
        a, b = wiring.links
        bus = np.append(wiring.circuit.nodes.bus, -1)[node]
        passes = (wiring.pin_terminal[a] == 0) & (bus[a] != bus[b]) & (self.node_site[node[b]] >= 0)
        pins = np.unique(a[passes & (self.node_site[node[a]] >= 0)])
        pins = pins[elements.label[wiring.pin_element[pins]] != ""]
        rows = []
        for of_element in np.split(pins, np.flatnonzero(np.diff(wiring.pin_element[pins])) + 1) if len(pins) else ():
            element = wiring.pin_element[of_element[0]]
            of_element = of_element[: elements.phases[element]]
            phases = _lettered(self.site_nodes.phase[self.node_site[node[of_element]]].tolist())
            rows += [(element, phase, pin) for phase, pin in zip(phases, of_element, strict=True) if phase >= 0]
        labels = [label.split(":") for label in elements.label.tolist()]
        rows.sort(key=lambda row: (labels[row[0]][0], int(labels[row[0]][1]), row[1]))
        return ConductorPins._make(np.array(rows, np.int64).reshape(-1, 3).T.copy())

    @cached_property
    def rated_pins(self) -> tuple[IntArray, FloatArray]:
        """By (terminal, conductor): the pin, and the factor on its amps before they are held to the rating, or 0."""
        circuit, (element, _, pin) = self.wiring.circuit, self.conductor_pins
        scale = np.zeros((circuit.windings.terminal.max(initial=1) + 1, len(circuit.elements.kind)))
        scale[0], scale[1] = 1.0, circuit.elements.kind == ElementKind.LINE
        scale[circuit.windings.terminal, circuit.windings.element] = circuit.windings.scale
        terminal = np.minimum(np.arange(len(scale))[:, None], circuit.elements.terminals[element] - 1)
        return (pin + terminal * circuit.elements.width[element]).astype(np.int64), scale[:, element]

    @cached_property
    def conductors(self) -> Members:
        element = self.conductor_pins.element
        owner = np.cumsum(np.diff(element, prepend=-1) != 0) - 1
        return Members(len(np.unique(element)), owner, self.conductor_pins.phase)

    @cached_property
    def branch_element(self) -> IntArray:
        element = self.conductor_pins.element
        return element[np.diff(element, prepend=-1) != 0]

    @cached_property
    def sites(self) -> Members:
        labels, owner = np.unique(self.site_nodes.bus, return_inverse=True)
        return Members(len(labels), owner, self.site_nodes.phase)

    @cached_property
    def _site_links(self) -> IntArray:
        """The links between sites of different buses, by ([from, to, pin], link)."""
        wiring, owner = self.wiring, self.sites.owner
        a, b = self.node_site[wiring.circuit.pins.node[wiring.links]]
        return np.array([a, b, wiring.links[0]])[:, (a >= 0) & (b >= 0) & (owner[a] != owner[b])]

    @cached_property
    def _root_sites(self) -> IntArray:
        sites = self.node_site[self.wiring.circuit.pins.node[self.wiring.source_pins]]
        return sites[sites >= 0]

    @cached_property
    def _tree(self) -> tuple[IntArray, IntArray]:
        """The parent of each node of the outline, and the node of each bus."""
        owner, count = self.sites.owner, self.sites.owners
        root, (a, b, _) = owner[self._root_sites[0]], self._site_links
        _, above = breadth_first_order(_graph(owner[a], owner[b], count), root)
        above = np.where(above < 0, root, above)
        others = np.flatnonzero(np.arange(count) != root)
        order, _ = depth_first_order(_graph(above[others], others, count), root)
        node = np.argsort(order).astype(np.int64)
        return node[above[order]], node

    @cached_property
    def buses(self) -> Buses:
        circuit, label = self.wiring.circuit, np.unique(self.site_nodes.bus)
        loads = np.char.startswith(np.char.lower(circuit.injections.name), "load.")[circuit.ports.owner]
        has_load = np.isin(label, circuit.nodes.bus[np.maximum(circuit.ports.a, circuit.ports.b)[loads]])
        return Buses(label, circuit.buses.name[label], self._tree[1], has_load)

    @cached_property
    def _branch_buses(self) -> IntArray:
        """The buses of each branch, as positions among the buses, by (end, branch)."""
        wiring, (a, b, pin) = self.wiring, self._site_links[:, ::-1]
        ends, first = np.zeros((2, len(wiring.first_pin)), np.int64), wiring.pin_terminal[pin] == 0
        ends[:, wiring.pin_element[pin[first]]] = self.sites.owner[np.array([a, b])[:, first]]
        return ends[:, self.branch_element]

    @cached_property
    def branches(self) -> Branches:
        elements, chosen = self.wiring.circuit.elements, self.branch_element
        names = np.array([name.partition(".")[2] for name in elements.name[chosen].tolist()], str)
        ends, rest = self.buses.label[self._branch_buses], (elements.ampacity_a, elements.length_km, elements.mva_per_a)
        return Branches(elements.label[chosen], names, ends[0], ends[1], *(column[chosen] for column in rest))

    @cached_property
    def outline(self) -> Outline:
        parent, node = self._tree
        upper, lower = np.sort(node[self._branch_buses], axis=0)
        return Outline(parent, np.where(parent[lower] == upper, lower, 0))

    def fed_without(self, ends: IntArray) -> BoolArray:
        """Tell for each of two buses, by label, whether the source reaches it with every branch between them open."""
        a, b = self.site_nodes.bus[self._site_links[:2]]
        kept = ~(np.isin(a, ends) & np.isin(b, ends))
        group = groups(len(self.wiring.circuit.buses.name), a[kept], b[kept])
        return group[ends] == group[self.site_nodes.bus[self._root_sites[0]]]

    @cached_property
    def _depth(self) -> FloatArray:
        """By site: how many elements lie between it and the source."""
        a, b, _ = self._site_links
        return dijkstra(_graph(a, b, len(self.sites)), indices=self._root_sites, unweighted=True, min_only=True)

    @cached_property
    def _outwards(self) -> Matrix:
        a, b, _ = self._site_links
        further = self._depth[b] > self._depth[a]
        return _graph(a[further], b[further], len(self.sites))

    @cached_property
    def _end_sites(self) -> IntArray:
        """By (end, conductor): the site at its first terminal, and a site that it reaches at another."""
        (_, b, pin), far = self._site_links[:, ::-1], np.zeros(len(self.wiring.pin_element), np.int64)
        far[pin] = b
        return np.array([self.node_site[self.wiring.circuit.pins.node], far])[:, self.conductor_pins.pin]

    @cached_property
    def points_outwards(self) -> BoolArray:
        """Whether each conductor's first terminal is the nearer to the source."""
        return np.less_equal(*self._depth[self._end_sites])

    @cached_property
    def route(self) -> IntArray:
        """A number for each conductor that is equal for those in parallel."""
        return self._end_sites.min(axis=0) * len(self.sites) + self._end_sites.max(axis=0)

    def downstream(self, conductor: int) -> BoolArray:
        _, b, pin = self._site_links
        outwards = self.points_outwards[conductor]
        starts = b[pin == self.conductor_pins.pin[conductor]] if outwards else self._end_sites[:1, conductor]
        return np.isfinite(dijkstra(self._outwards, indices=starts, unweighted=True, min_only=True))

    @cached_property
    def trunk_phase(self) -> IntArray:
        """By site: the phase at the source that feeds it. The legs of a service are `a` and `b` on any of them."""
        terms, phase, above = self._outwards.tocoo(), self.site_nodes.phase, np.arange(len(self.sites))
        same_phase_last = np.argsort(phase[terms.row] == phase[terms.col], kind="stable")
        above[terms.col[same_phase_last]] = terms.row[same_phase_last]
        while (above != above[above]).any():
            above = above[above]
        return phase[above]


def _graph(a: IntArray, b: IntArray, count: int) -> Matrix:
    return sparse.csr_array((np.ones(len(a)), (a.astype(np.int32), b.astype(np.int32))), (count, count))
