"""An area's switches in one period, and the islands that a plan of switching makes of it."""

from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, TextArray
from models.network.interface import Network
from models.network.outages.frame import positions
from models.network.outages.restoration import Grid, Plan
from models.network.outages.state import Island, SwitchingStep
from tasks.inputs.network.islands import components
from tasks.inputs.network.switches import Element, Switch, closed_paths, label, operable, units
from tasks.inputs.network.tables import integers
from tasks.study.outages.area import Area, AreaPeriod
from tasks.study.outages.emergency import Emergency
from tasks.study.outages.rewiring import TopologyChange, rewirer

KEPT_ISLANDS = 64


class SwitchStates(NamedTuple):
    """The switches as they stand with one branch out, or none."""

    outage: Element | None
    grid: Grid
    switches: list[Switch]
    section: IntArray  # by bus

    def steps(self, plan: Plan) -> tuple[SwitchingStep, ...]:
        """Return a plan as steps. Switches are opened before any is closed."""
        operated = sorted((self.switches[k] for k in plan), key=lambda switch: (not switch.closed, switch.path))
        return tuple(
            SwitchingStep(label(device), not switch.closed) for switch in operated for device in switch.devices
        )

    def plan(self, steps: tuple[SwitchingStep, ...]) -> Plan:
        devices = {step.device for step in steps}
        return Plan(k for k, switch in enumerate(self.switches) if label(switch.devices[0]) in devices)


class Supply(NamedTuple):
    """What one source reaches under a plan. Equal ones give equal islands, so it is the key of their cache."""

    source: int
    buses: bytes  # flags, by bus of the area
    change: TopologyChange  # as far as it touches those buses
    in_emergency: bool


class SwitchingModel:
    """An area's operable switches in one period. `period.networks` are its feeders before any load is moved."""

    def __init__(
        self, area: Area, period: AreaPeriod, devices: list[Element], emergency: Emergency | None = None
    ) -> None:
        self.area, self.period, self.emergency = area, period, emergency
        self.paths = closed_paths(period.net, area.buses)
        self.roots = np.searchsorted(area.buses, integers(period.net.ext_grid, "bus"))
        inside = set(area.buses.tolist())
        self.switches = self._in_some_loop(
            [switch for switch in operable(period.net, devices) if inside.issuperset(switch.buses)]
        )
        self.rewirer = rewirer(area, period.net, self.switches)
        self._islands: dict[Supply, Island] = {}

    def _in_some_loop(self, switches: list[Switch]) -> list[Switch]:
        """Keep the open switches, and the closed ones that lie in a loop. Opening any other would only cut load off."""
        roots = self.area.buses[self.roots].tolist()
        graph = nx.MultiGraph([*self.paths.values(), *(switch.buses for switch in switches if not switch.closed)])
        graph.add_edges_from(nx.utils.pairwise(roots))
        needed = set(map(frozenset, nx.bridges(graph))) if any(switch.closed for switch in switches) else set()
        return [
            switch
            for switch in switches
            if not switch.closed or (switch.path in self.paths and frozenset(switch.buses) not in needed)
        ]

    @cached_property
    def element_mwh(self) -> FloatArray:
        """The energy that each load draws in the period, which is 0 for a generator."""
        demand = self.area.demand
        energy = np.abs(demand.p_mw * (demand.profiles @ self.period.hours)[demand.p_profile])
        return np.where(demand.table == "load", energy, 0.0)

    @cached_property
    def stress(self) -> FloatArray:
        """The MVA of the whole area in each hour of the study."""
        return np.hypot(*self.area.demand.total())

    def switch_states(self, outage: Element | None) -> SwitchStates:
        gone = outage if outage and units(self.period.net, outage) == 1 else None
        switches = [switch for switch in self.switches if switch.path != outage]
        operated = {gone, *(switch.path for switch in switches)}

        def at(pairs: list[tuple[int, int]]) -> IntArray:
            return np.searchsorted(self.area.buses, np.array(pairs, np.int64).reshape(-1, 2).T)

        section = components(
            len(self.area.buses), at([ends for path, ends in self.paths.items() if path not in operated])
        )
        grid = Grid(
            load=np.bincount(section[self.area.element_bus], self.element_mwh, section.max() + 1).astype(float),
            source=section[self.roots],
            ends=section[at([switch.buses for switch in switches])],
            closed=np.array([switch.closed for switch in switches], bool),
            operations=np.array([len(switch.devices) for switch in switches], np.int64),
        )
        return SwitchStates(outage, grid, switches, section)

    def supplies(self, states: SwitchStates, plan: Plan) -> list[Supply]:
        """Return what each source of the area reaches under a plan."""
        source, supplies = states.grid.supply(plan)[states.section], []

        def reaches(number: int, buses: tuple[int, ...]) -> bool:
            return bool((source[np.searchsorted(self.area.buses, buses)] == number).any())

        for number in range(len(self.roots)):
            outage = states.outage if states.outage and reaches(number, self.paths.get(states.outage, ())) else None
            operated = frozenset(states.switches[k] for k in plan if reaches(number, states.switches[k].buses))
            supplies.append(
                Supply(number, (source == number).tobytes(), TopologyChange(outage, operated), bool(states.outage))
            )
        return supplies

    def island(self, supply: Supply) -> Island:
        if supply not in self._islands:
            if len(self._islands) >= KEPT_ISLANDS:
                del self._islands[next(iter(self._islands))]
            buses = np.frombuffer(supply.buses, bool)
            network = self.rewirer.network(supply.source, buses, supply.change)
            elements = np.flatnonzero(buses[self.area.element_bus])
            source, node = self.area.feeders[supply.source].ext_grid, self.rewirer.nodes(network, elements)
            rated = self.rewirer.rated(network, self._ratings(network, supply))
            self._islands[supply] = Island(source, rated, elements, node)
        return self._islands[supply]

    def supplied(self, island: Island) -> FloatArray:
        """Return the share that this island supplies of each element of the area's demand."""
        share = np.zeros(len(self.element_mwh))
        share[island.elements] = self.rewirer.supplied(island.network, island.share_of(self.area.demand))
        return share

    def _ratings(self, network: Network, supply: Supply) -> FloatArray:
        """Rate each branch as its own feeder's study does, if it is in service there; then apply emergency ratings."""
        branches, (known, known_a, _) = network.branches, self._branches
        at = positions(known, branches.label)
        amps = np.where((at >= 0) & np.isfinite(known_a[at]), known_a[at], branches.ampacity_a)
        if supply.in_emergency and self.emergency:
            amps = self.emergency.ratings(branches.label, amps)
        if (outage := supply.change.outage) and (count := units(self.period.net, outage)) > 1:
            amps = np.where(branches.label == label(outage), amps * (1 - 1 / count), amps)
        return np.where(self._watched(network, at), amps, np.inf)

    def _watched(self, network: Network, at: IntArray) -> BoolArray:
        """Mark the feeder's own branches, and any other that feeds a bus which it did not feed before."""
        studied = at < len(self.period.networks[0].branches.label)
        if studied.all():
            return studied
        outline, was = network.outline, self._bus_rank[np.searchsorted(self.area.buses, network.buses.label)]
        low, high = np.full(outline.size + 1, np.inf), np.full(outline.size + 1, -np.inf)
        np.fmin.at(low, network.buses.node, was)
        np.fmax.at(high, network.buses.node, was)
        node = outline.branch_node
        fed = np.transpose([node, node + outline.downstream_sum(np.ones(outline.size)).astype(int)[node]]).ravel()
        first, last = self._branches[2][:, at]
        gained = (np.minimum.reduceat(low, fed)[::2] < first) | (np.maximum.reduceat(high, fed)[::2] > last)
        return studied | (gained & (node > 0))

    @cached_property
    def _starts(self) -> IntArray:
        """The first node of each feeder, when their nodes are numbered on from one another."""
        return np.cumsum([0, *(network.outline.size for network in self.period.networks[:-1])])

    @cached_property
    def _bus_rank(self) -> FloatArray:
        rank = np.full(len(self.area.buses), np.nan)
        for start, network in zip(self._starts, self.period.networks, strict=True):
            rank[np.searchsorted(self.area.buses, network.buses.label)] = start + network.buses.node
        return rank

    @cached_property
    def _branches(self) -> tuple[TextArray, FloatArray, IntArray]:
        """The labels and ratings of all feeders' branches, and the first and the last node that each feeds."""
        networks, spans = self.period.networks, []
        for start, outline in zip(self._starts, (network.outline for network in networks), strict=True):
            node = outline.branch_node
            fed = outline.downstream_sum(np.ones(outline.size)).astype(int)[node] * (node > 0)
            spans.append(start + node + [0 * fed, fed - 1])
        labels = np.concatenate([network.branches.label for network in networks])
        amps = np.concatenate([network.branches.ampacity_a for network in networks])
        return labels, amps, np.hstack(spans)
