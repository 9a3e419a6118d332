"""The network that one source supplies once a branch is out and switches are operated, in either model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, IntArray
from models.network.balanced.model import BalancedNetwork
from models.network.parts import Buses
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.convert import assemble
from tasks.inputs.network.opendss.feeder import phase_network
from tasks.inputs.network.switches import Element, Switch, label, opened_on, units, with_steps
from tasks.inputs.network.tables import Net
from tasks.inputs.network.wiring import Wiring, read_wiring
from tasks.study.outages.area import Area


class Supply(NamedTuple):
    """What one source reaches under a plan. Equal ones give equal islands, so it is the key of their cache."""

    source: int  # its position in the area
    flags: bytes  # by bus of the area
    outage: Element | None  # if it touches those buses
    operated: frozenset[Switch]  # likewise
    in_emergency: bool

    @property
    def buses(self) -> BoolArray:
        return np.frombuffer(self.flags, bool)


# Gives the network of a supply, and the node in it of each of these elements of the area's demand.
Rewirer = Callable[[Supply, IntArray], tuple[BalancedNetwork | PhaseNetwork, IntArray]]


def balanced_rewirer(area: Area, net: Net, switches: list[Switch]) -> Rewirer:
    """Rewire the arrays of the network with every switch closed, which is quick enough for hundreds of plans."""
    ties = frozenset(switch for switch in switches if not switch.closed)
    meshed = with_steps(net, [(label(device), True) for tie in ties for device in tie.devices])

    @cache
    def closed(source: int) -> Wiring:
        ext_grid, settings, _ = area.feeders[source]
        meshed["ext_grid"] = net.ext_grid.loc[[ext_grid]]
        return read_wiring(meshed, area.buses, settings.voltage_pu, settings.root_voltage)

    def rewired(supply: Supply, elements: IntArray) -> tuple[BalancedNetwork, IntArray]:
        wiring, opened, buses = closed(supply.source), list(ties ^ supply.operated), supply.buses
        if supply.outage and (count := units(net, supply.outage)) > 1:
            links, left = wiring.links, np.where(wiring.links.label == label(supply.outage), 1 - 1 / count, 1.0)
            wiring = wiring._replace(links=links._replace(z=links.z / left, shunt=links.shunt * left))
        elif supply.outage:
            opened.append(Switch(supply.outage, (0, 0), True, (), (False, False)))
        wiring, labels = opened_on(wiring, opened), area.buses[buses]
        links, joined = wiring.links, np.isin(wiring.joints[0], labels)
        wiring = wiring._replace(
            buses=Buses(labels, wiring.buses.name[buses], wiring.buses.node, wiring.buses.has_load[buses]),
            links=links.only((links.closed & np.isin(links.bus, labels)).any(axis=0)),
            joints=wiring.joints[:, joined],
            joint_label=wiring.joint_label[joined],
            **{name: getattr(wiring, name)[buses] for name in ("kv", "shunt", "v_min", "v_max")},
        )
        feeder, bus = assemble(wiring), area.buses[area.element_bus[elements]]
        return BalancedNetwork(feeder), feeder.buses.node[np.searchsorted(feeder.buses.label, bus)]

    return rewired


def phase_rewirer(area: Area, net: Net) -> Rewirer:
    @cache
    def intact(source: int) -> PhaseNetwork:
        (ext_grid, settings, case), loaded = area.feeders[source], area.element_bus[area.demand.table == "load"]
        assert isinstance(case.network, PhaseNetwork)
        network = phase_network(net, ext_grid, settings)
        return replace(network, more_loaded=np.unique(area.buses[loaded]), schedule=case.network.schedule)

    def rewired(supply: Supply, elements: IntArray) -> tuple[PhaseNetwork, IntArray]:
        opened = [label(switch.path) for switch in supply.operated if switch.closed]
        opened += [label(supply.outage)] if supply.outage else []
        closed, network = [label(switch.path) for switch in supply.operated if not switch.closed], intact(supply.source)
        return network.switched(opened, closed) if opened or closed else network, area.demand.node[elements]

    return rewired
