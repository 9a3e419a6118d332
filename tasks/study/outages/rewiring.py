"""The network that one source supplies once a branch is out and switches are operated, in either model."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.balanced.model import BalancedNetwork
from models.network.demand import Demand
from models.network.interface import Network
from models.network.parts import Buses
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.convert import assemble
from tasks.inputs.network.opendss.feeder import phase_network
from tasks.inputs.network.switches import Element, Switch, label, opened_on, units, with_steps
from tasks.inputs.network.tables import CIRCUIT, Net
from tasks.inputs.network.wiring import Wiring, read_wiring
from tasks.study.outages.area import Area


class TopologyChange(NamedTuple):
    outage: Element | None
    operated: frozenset[Switch]


class Rewirer(Protocol):
    def network(self, source: int, buses: BoolArray, change: TopologyChange) -> Network:
        """Return what a source supplies. `source` is its position in the area, and `buses` marks those it reaches."""

    def nodes(self, network: Network, elements: IntArray) -> IntArray:
        """Return the node, in that network, of each of these elements of the area's demand."""

    def supplied(self, network: Network, demand: Demand) -> FloatArray | float:
        """Return for each element of that network's demand the share of its phases that the source reaches."""

    def rated(self, network: Network, ampacity_a: FloatArray) -> Network:
        """Return the network with these ratings, by branch."""


def rewirer(area: Area, net: Net, switches: list[Switch]) -> Rewirer:
    return _ByPhase(area, net) if CIRCUIT in net else _Balanced(area, net, switches)


class _Balanced:
    """Rewires the arrays of the network with every switch closed, which is quick enough for hundreds of plans."""

    def __init__(self, area: Area, net: Net, switches: list[Switch]) -> None:
        self.area, self.net, self.ties = area, net, frozenset(switch for switch in switches if not switch.closed)
        meshed = with_steps(net, [(label(device), True) for tie in self.ties for device in tie.devices])

        @cache
        def wiring(source: int) -> Wiring:
            feeder = area.feeders[source]
            meshed["ext_grid"] = net.ext_grid.loc[[feeder.ext_grid]]
            return read_wiring(meshed, area.buses, feeder.settings.voltage_pu, feeder.settings.root_voltage)

        self.wiring = wiring

    def network(self, source: int, buses: BoolArray, change: TopologyChange) -> Network:
        wiring = self.wiring(source)
        opened = list(self.ties ^ change.operated)
        if change.outage and (count := units(self.net, change.outage)) > 1:
            links = wiring.links
            left = np.where(links.label == label(change.outage), 1 - 1 / count, 1.0)
            wiring = wiring._replace(links=links._replace(z=links.z / left, shunt=links.shunt * left))
        elif change.outage:
            opened.append(Switch(change.outage, (0, 0), True, (), (False, False)))
        wiring, labels = opened_on(wiring, opened), self.area.buses[buses]
        links, joined = wiring.links, np.isin(wiring.joints[0], labels)
        by_bus = {name: getattr(wiring, name)[buses] for name in ("kv", "shunt", "v_min", "v_max")}
        wiring = wiring._replace(
            buses=Buses(labels, wiring.buses.name[buses], wiring.buses.node, wiring.buses.has_load[buses]),
            links=links.only((links.closed & np.isin(links.bus, labels)).any(axis=0)),
            joints=wiring.joints[:, joined],
            joint_label=wiring.joint_label[joined],
            **by_bus,
        )
        return BalancedNetwork(assemble(wiring))

    def nodes(self, network: Network, elements: IntArray) -> IntArray:
        buses = network.buses
        return buses.node[np.searchsorted(buses.label, self.area.buses[self.area.element_bus[elements]])]

    def supplied(self, network: Network, demand: Demand) -> float:
        return 1.0

    def rated(self, network: Network, ampacity_a: FloatArray) -> Network:
        assert isinstance(network, BalancedNetwork)
        return BalancedNetwork(replace(network.feeder, branches=network.branches._replace(ampacity_a=ampacity_a)))


class _ByPhase:
    def __init__(self, area: Area, net: Net) -> None:
        loaded = area.buses[area.element_bus[area.demand.table == "load"]]
        self.area = area

        @cache
        def intact(source: int) -> PhaseNetwork:
            ext_grid, settings, case = area.feeders[source]
            assert isinstance(case.network, PhaseNetwork)
            network = phase_network(net, ext_grid, settings)
            return replace(network, more_loaded=np.unique(loaded), schedule=case.network.schedule)

        self.intact = intact

    def network(self, source: int, buses: BoolArray, change: TopologyChange) -> Network:
        opened = [label(switch.path) for switch in change.operated if switch.closed]
        opened += [label(change.outage)] if change.outage else []
        closed = [label(switch.path) for switch in change.operated if not switch.closed]
        return self.intact(source).switched(opened, closed) if opened or closed else self.intact(source)

    def nodes(self, network: Network, elements: IntArray) -> IntArray:
        return self.area.demand.node[elements]

    def supplied(self, network: Network, demand: Demand) -> FloatArray:
        assert isinstance(network, PhaseNetwork)
        return network.supplied(demand)

    def rated(self, network: Network, ampacity_a: FloatArray) -> Network:
        assert isinstance(network, PhaseNetwork)
        by_element = network.ampacity_a.copy()
        by_element[network.layout.branch_element] = ampacity_a
        return replace(network, ampacity_a=by_element)
