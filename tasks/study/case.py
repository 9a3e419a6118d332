"""One feeder with its demand, as the stages after `ingest` see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection, PhaseLoads
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint
from models.network.outages.contingency import ContingencyNetwork, outages_of, states_of
from tasks.inputs.network.tables import INJECTIONS, Net
from tasks.study.calendar import yearly_weights
from tasks.study.figures import InputFigures
from tasks.study.variant import AS_GIVEN, Variant

YEAR_HOURS = (8760, 8784)


@dataclass(frozen=True, eq=False)
class Case:
    network: Network
    demand: Demand
    time: pd.DatetimeIndex
    figures: InputFigures
    islands: int  # in the network that it came from
    foreign: frozenset[str]  # the buses and branches of that network that lie outside this feeder
    load_net: Callable[[], Net]
    seasons: tuple[Variant, ...] = ()  # if there are any, `network`, `demand` and `net` are the first one's
    nameplate: FloatArray | None = None  # ([real, reactive], element) before a forecast sized it; None without one

    @cached_property
    def net(self) -> Net:
        """The island as pandapower has it."""
        return self.load_net()

    @cached_property
    def per_year(self) -> FloatArray:
        """By hour: an annual figure is the sum over the study with these weights."""
        return yearly_weights(self.time)

    @cached_property
    def demand_bus(self) -> IntArray:
        """By element of the demand: the position of its bus."""
        if self.figures.no_network:
            return self.demand.node
        demand, labels = self.demand, np.zeros(len(self.demand.table), np.int64)
        for kind in INJECTIONS:
            labels[demand.table == kind] = self.net[kind].bus.loc[demand.label[demand.table == kind]]
        return np.searchsorted(self.network.buses.label, labels)

    @cached_property
    def served(self) -> BoolArray:
        """By bus: it has a load, a generator or storage."""
        sized = (self.demand.p_mw != 0) | (self.demand.q_mvar != 0)
        return np.isin(np.arange(len(self.network.buses.label)), self.demand_bus[sized])

    @cached_property
    def load_mw(self) -> sparse.csr_array:
        """Nameplate by (bus, profile)."""
        demand, is_load = self.demand, self.demand.table == "load"
        shape = len(self.network.buses.label), len(demand.profiles)
        return sparse.csr_array((demand.p_mw[is_load], (self.demand_bus[is_load], demand.p_profile[is_load])), shape)

    def bus_loads(self, buses: IntArray, hours: IntArray) -> FloatArray:
        """MW by (bus, hour): all that a resource there can shed. Generation and storage are not netted off."""
        return np.maximum(self.load_mw[buses] @ self.demand.profiles[:, hours], 0.0)

    @cached_property
    def _phase_loads(self) -> PhaseLoads:
        demand, loads = self.demand, np.flatnonzero(self.demand.table == "load")
        sizes = sparse.csr_array(
            (demand.p_mw[loads], (loads, demand.p_profile[loads])), (len(demand.node), len(demand.profiles))
        )
        mw = self.network.site_shares(demand) @ sizes
        return PhaseLoads(mw if (np.abs(mw.data.imag) > 1e-9 * np.abs(mw.data)).any() else mw.real, demand.profiles)

    def connection(self, sheds: bool = False, phase: int | None = None) -> Connection:
        """Of a resource that sheds load, or of one that stands on one phase, or of any other."""
        sites = self.network.sites
        return Connection(sites, self._phase_loads if sheds and sites.phase is not None else None, phase)

    @property
    def is_own(self) -> BoolArray:
        """By element of the demand: it is not a neighbour's."""
        count = len(self.demand.label)
        return np.arange(count) < (self.network.own_elements if isinstance(self.network, ContingencyNetwork) else count)

    @cached_property
    def states(self) -> tuple[Network, ...]:
        """The intact network and then each outage, as networks with the same buses and branches."""
        return states_of(self.network)

    @property
    def outages(self) -> list[str]:
        """By state: the branch that is out, which is empty for the intact network."""
        return outages_of(self.network)

    @property
    def repair_hours(self) -> int:
        """How long an outage lasts; 0 for a feeder with none."""
        return self.network.repair_hours if isinstance(self.network, ContingencyNetwork) else 0

    @property
    def intact(self) -> Network:
        """What the feeder's own source supplies with nothing out, without its neighbours."""
        return self.network.own if isinstance(self.network, ContingencyNetwork) else self.network

    @property
    def intact_demand(self) -> Demand:
        """The part of the demand that `intact` supplies."""
        network, demand = self.network, self.demand
        return network.states[0].islands[0].share_of(demand) if isinstance(network, ContingencyNetwork) else demand

    @property
    def variants(self) -> tuple[Variant, ...]:
        """Those that together cover the study's hours."""
        return self.seasons or (AS_GIVEN,)

    def varied(self, variant: Variant) -> "Case":
        case = self
        if variant.rewired is not None:
            network, node, load_net = variant.rewired
            case = replace(case, network=network, demand=case.demand._replace(node=node), load_net=load_net, seasons=())
        if variant.size is not None:
            assert case.nameplate is not None
            p_mw, q_mvar = variant.size * case.nameplate
            case = replace(case, demand=case.demand._replace(p_mw=p_mw, q_mvar=q_mvar))
        if variant.load_factor != 1:
            demand, size = case.demand, np.where(case.demand.table == "load", variant.load_factor, 1.0)
            case = replace(case, demand=demand._replace(p_mw=size * demand.p_mw, q_mvar=size * demand.q_mvar))
        if variant.added_a is not None:
            added_a = np.broadcast_to(variant.added_a, (len(case.seasons) or 1, variant.added_a.shape[-1]))
            seasons = tuple(map(_uprated, case.seasons, added_a))
            case = replace(case, network=case.network.uprated(added_a[0]), seasons=seasons)
        return case

    def operate(
        self, hours: IntArray, der: FloatArray | None = None, root_voltage_pu: FloatArray | None = None
    ) -> OperatingPoint:
        """The exact power flow. With seasons, call it on the case of the hours' own season."""
        return self.network.operate(self.demand, hours, der, root_voltage_pu)


def _uprated(season: Variant, added_a: FloatArray) -> Variant:
    if season.rewired is None:
        return season
    return replace(season, rewired=season.rewired._replace(network=season.rewired.network.uprated(added_a)))
