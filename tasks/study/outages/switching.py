"""An area's switches in one period, and the islands that a plan of switching makes of it."""

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.interface import Network
from models.network.outages.frame import Frame, positions
from models.network.outages.restoration import Grid, Plan
from models.network.outages.state import Island, SwitchingStep
from models.network.outline import Outline
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.islands import bridges, components
from tasks.inputs.network.switches import Element, Switch, bus_positions, closed_paths, label, operable, units
from tasks.inputs.network.tables import CIRCUIT, integers
from tasks.study.outages.area import Area, AreaPeriod
from tasks.study.outages.emergency import Emergency
from tasks.study.outages.rewiring import Supply, balanced_rewirer, phase_rewirer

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
        is_by_phase, net = CIRCUIT in period.net, period.net
        self._rewired = phase_rewirer(area, net) if is_by_phase else balanced_rewirer(area, net, self.switches)
        self.island = lru_cache(KEPT_ISLANDS)(self._island)

    def _in_some_loop(self, switches: list[Switch]) -> list[Switch]:
        """Keep the open switches, and the closed ones that lie in a loop. Opening any other would only cut load off."""
        roots = self.area.buses[self.roots].tolist()
        ties = [switch.buses for switch in switches if not switch.closed]
        edges = np.array([*self.paths.values(), *ties, *pairwise(roots)], np.int64).reshape(-1, 2).T
        is_needed = dict(zip(self.paths, bridges(edges), strict=False)) if len(ties) < len(switches) else {}
        return [switch for switch in switches if not (switch.closed and is_needed.get(switch.path, True))]

    @cached_property
    def element_mwh(self) -> FloatArray:
        """The energy that each load draws in the period, which is 0 for a generator."""
        demand = self.area.demand
        energy = np.abs(demand.p_mw * (demand.profiles @ self.period.hours)[demand.p_profile])
        return np.where(demand.table == "load", energy, 0.0)

    def switch_states(self, outage: Element | None) -> SwitchStates:
        gone = outage if outage and units(self.period.net, outage) == 1 else None
        switches = [switch for switch in self.switches if switch.path != outage]
        operated = {gone, *(switch.path for switch in switches)}

        buses, fixed = self.area.buses, (ends for path, ends in self.paths.items() if path not in operated)
        section = components(len(buses), bus_positions(buses, fixed))
        grid = Grid(
            load=np.bincount(section[self.area.element_bus], self.element_mwh, section.max() + 1).astype(float),
            source=section[self.roots],
            ends=section[bus_positions(buses, (switch.buses for switch in switches))],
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
            supplies.append(Supply(number, (source == number).tobytes(), outage, operated, bool(states.outage)))
        return supplies

    def _island(self, supply: Supply) -> Island:
        """Rate each branch as its own feeder's study does, if it is in service there; then apply emergency ratings."""
        elements = np.flatnonzero(supply.buses[self.area.element_bus])
        (network, node), known = self._rewired(supply, elements), self._before.branches
        labels, at = network.branches.label, positions(known.label, network.branches.label)
        amps = np.where(
            (at >= 0) & np.isfinite(known.ampacity_a[at]), known.ampacity_a[at], network.branches.ampacity_a
        )
        if supply.in_emergency and self.emergency:
            amps = self.emergency.ratings(labels, amps)
        if supply.outage and (count := units(self.period.net, supply.outage)) > 1:
            amps = np.where(labels == label(supply.outage), amps * (1 - 1 / count), amps)
        rated = network.rated(np.where(self._watched(network, at), amps, np.inf))
        return Island(self.area.feeders[supply.source].ext_grid, rated, elements, node)

    def supplied(self, island: Island) -> FloatArray:
        """Return the share that this island supplies of each element of the area's demand."""
        share, network, demand = np.zeros(len(self.element_mwh)), island.network, island.share_of(self.area.demand)
        share[island.elements] = network.supplied(demand) if isinstance(network, PhaseNetwork) else 1.0
        return share

    @cached_property
    def _before(self) -> Frame:
        """All the feeders under one root, before any load is moved. What a branch feeds is one run of its nodes."""
        return Frame.of(self.period.networks, self.period.networks, [])

    def _watched(self, network: Network, at: IntArray) -> BoolArray:
        """Mark the feeder's own branches, and any other that feeds a bus which it did not feed before."""
        if (studied := at < len(self.period.networks[0].branches.label)).all():
            return studied
        outline, bus = network.outline, positions(self._before.buses.label, network.buses.label)
        was, (low, high) = (
            self._before.buses.node[bus[bus >= 0]],
            np.outer([np.inf, -np.inf], np.ones(outline.size + 1)),
        )
        np.minimum.at(low, network.buses.node[bus >= 0], was)
        np.maximum.at(high, network.buses.node[bus >= 0], was)
        fed, (first, end) = _fed_nodes(outline).T.ravel(), _fed_nodes(self._before.outline)[:, at]
        gained = (np.minimum.reduceat(low, fed)[::2] < first) | (np.maximum.reduceat(high, fed)[::2] >= end)
        return studied | (gained & (outline.branch_node > 0))


def _fed_nodes(outline: Outline) -> IntArray:
    """Return, by ([first, past the last], branch), the run of nodes that each branch feeds."""
    node = outline.branch_node
    return np.array([node, node + outline.downstream_sum(np.ones(outline.size)).astype(int)[node] * (node > 0)])
