"""A feeder with its outages, behind the network interface. It is within its limits when every state is."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import counted
from models.network.demand import Demand
from models.network.interface import Controls, Engine, Network, Offer, PricedHours, Purchase
from models.network.outages.screen import Groups, OverloadScan, in_hours, of_state, screened
from models.network.outages.state import KEPT_DEMANDS, OutageState, StatePoint
from models.network.outages.worst import WorstPoint
from models.network.outline import Outline
from models.network.parts import Branches, Buses, Members
from models.network.pricing import Penalties, Prices


@dataclass(frozen=True, eq=False)
class ContingencyNetwork:
    states: tuple[OutageState, ...]  # the intact network first
    hours: BoolArray  # by hour of the study: those in which the states hold
    repair_hours: int  # that an outage lasts
    own_elements: int  # of the demand. Those after them are the neighbours'
    _found: dict[int, tuple[Demand, list[OverloadScan]]] = field(default_factory=dict, init=False)

    @property
    def own(self) -> Network:
        """The network that the feeder's own source supplies with nothing out."""
        return self.states[0].islands[0].network

    @property
    def description(self) -> str:
        tied, outages = len(self.states[0].islands) - 1, len(self.states) - 1
        return (
            self.own.description
            + f"; with {counted(tied, 'neighbouring feeder')}" * bool(tied)
            + f"; intact and in {counted(outages, 'outage')}" * bool(outages)
        )

    @property
    def buses(self) -> Buses:
        return self.states[0].frame.buses

    @cached_property
    def branches(self) -> Branches:
        return self.states[0].frame.branches._replace(ampacity_a=self.states[0].ampacity_a)

    @property
    def sites(self) -> Members:
        return self.states[0].frame.sites

    @property
    def conductors(self) -> Members:
        return self.states[0].frame.conductors

    @property
    def outline(self) -> Outline:
        return self.states[0].frame.outline

    @property
    def voltage_limits_pu(self) -> FloatArray:
        return self.states[0].voltage_limits_pu

    @property
    def root_voltage_pu(self) -> float | None:
        return self.own.root_voltage_pu

    @property
    def controls(self) -> Controls:
        return self.own.controls

    @property
    def size(self) -> int:
        return self.outline.size

    def findings(self, demand: Demand, screen: bool = True) -> list[OverloadScan]:
        """Return what each outage overloads, over all the hours in which these states hold."""
        if screen and id(demand) in self._found:
            return self._found[id(demand)][1]
        hours, scans = np.flatnonzero(self.hours), []
        groups = Groups.of(demand, hours) if screen and len(self.states) > 1 else None
        for state in self.states[1:]:
            each = [screened(island, groups) if groups else in_hours(island, demand, hours) for island in state.islands]
            scans.append(of_state(state, each))
        if screen:
            if len(self._found) >= KEPT_DEMANDS:
                self._found.clear()
            self._found[id(demand)] = demand, scans
        return scans

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
    ) -> WorstPoint:
        known = der is None and id(demand) in self._found and self.hours[hours].all()
        scans = self.findings(demand) if known else None
        return WorstPoint(self.states, demand, hours, der, root_voltage_pu, held, scans)

    def engine(self, name: str, demand: Demand, screen: bool = True) -> "ContingencyEngine":
        share = self.states[0].islands[0].share_of(demand)
        return ContingencyEngine(self, demand, self.own.engine(name, share, screen), screen)

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        """The shares are those of the intact network."""
        shares, intact = sparse.csr_array((len(self.sites), len(demand.node))), self.states[0]
        for island, places in zip(intact.islands, intact.places, strict=True):
            local = island.network.site_shares(island.share_of(demand)).tocoo()
            known = places.site[local.row] >= 0
            at = places.site[local.row[known]], island.elements[local.col[known]]
            shares += sparse.csr_array((local.data[known], at), shares.shape)
        return shares

    def downstream(self, conductor: int) -> BoolArray:
        """Mark the sites that the conductor feeds in any state."""
        return np.any([state.downstream(conductor) for state in self.states], axis=0)

    def uprated(self, added_a: FloatArray) -> "ContingencyNetwork":
        """Emergency ratings rise by the same amps."""
        return replace(self, states=tuple(state.uprated(added_a) for state in self.states))


@dataclass(frozen=True, eq=False)
class ContingencyEngine:
    """The study's solver takes the intact feeder. Outages are solved by the exact power flow and its adjoint."""

    network: ContingencyNetwork
    demand: Demand
    own: Engine
    screen: bool

    def _point(self, hours: IntArray, der: FloatArray | None = None) -> WorstPoint:
        point = self.network.operate(self.demand, hours, der)
        return point if self.screen else replace(point, findings=None)

    def operate(self, hours: IntArray) -> WorstPoint:
        if self.screen and len(hours) > 1:  # it is the scan, which will ask for all the others
            self.network.findings(self.demand)
        intact = self.network.states[0]
        others = [island.network.operate(island.share_of(self.demand), hours) for island in intact.islands[1:]]
        return replace(self._point(hours), known={0: StatePoint(intact, [self.own.operate(hours), *others])})

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        intact, point = self.network.states[0], self._point(hours, der)

        def of_intact(columns: IntArray, priced: Penalties) -> Prices:
            def of_island(k: int) -> Prices:
                price, shared = root_price[:, columns], intact.penalties_of(k, priced)
                island, injected = intact.islands[k], intact.der_of(k, None if der is None else der[..., columns])
                if k:
                    share = island.share_of(self.demand)
                    return island.network.operate(share, hours[columns], injected).prices(price, shared)
                return self.own.prices(hours[columns], price, shared, injected)

            return intact.prices(of_island)

        return point.prices(root_price, penalties, of_intact)

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        """Solve the intact feeder alone, in the hours in which no outage overloads it."""
        intact, point = self.network.states[0], self._point(priced.hours)
        overloads = [point.of(k).current_a > point.ratings[:, [k]] for k in range(1, len(self.network.states))]
        rows = np.flatnonzero(point.solved & ~np.any([np.zeros(point.current_a.shape, bool), *overloads], axis=(0, 1)))
        if intact.watched > 1 or not len(rows):
            return {}
        at, some = intact.places[0], priced.only(rows)
        lmv = np.where(at.site[:, None] >= 0, some.lmv[:, at.site], some.root_price[:, None])
        some = some._replace(lmv=lmv, penalties=intact.penalties_of(0, priced.penalties))
        purchases = self.own.procure(
            some, offer._replace(capacity=np.where(at.bus >= 0, offer.capacity[:, at.bus], 0.0))
        )
        return {
            int(rows[h]): each._replace(
                der=intact.by_site([each.der], 0.0, 1), unrelieved_a=intact.by_conductor([each.unrelieved_a], 0.0)
            )
            for h, each in purchases.items()
            if each
        }


def states_of(network: Network) -> tuple[Network, ...]:
    """Return each state as a network of its own, the intact one first. They have the same buses and branches."""
    if not isinstance(network, ContingencyNetwork):
        return (network,)
    return tuple(replace(network, states=(state,)) for state in network.states)


def outages_of(network: Network) -> list[str]:
    """Return the label of the branch that is out in each state, which is empty for the intact network."""
    return [state.outage for state in network.states] if isinstance(network, ContingencyNetwork) else [""]
