"""A feeder with its outages, behind the network interface. It is within its limits when every state is."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import counted
from models.network.demand import Demand
from models.network.forwarding import ByDemand, forwarded, remembered
from models.network.interface import Engine, Network, Offer, OperatingPoint, PricedHours, Purchase
from models.network.outages.screen import Groups, OverloadScan, of_state
from models.network.outages.state import OutageState
from models.network.outages.worst import WorstPoint
from models.network.parts import Branches
from models.network.pricing import Penalties, Prices


@dataclass(frozen=True, eq=False)
class ContingencyNetwork:
    states: tuple[OutageState, ...]  # the intact network first
    hours: BoolArray  # by hour of the study: those in which the states hold
    repair_hours: int  # that an outage lasts
    own_elements: int  # of the demand. Those after them are the neighbours'
    _scans: ByDemand[list[OverloadScan]] = field(default_factory=dict, init=False)

    buses = forwarded("intact.frame.buses")
    sites = forwarded("intact.frame.sites")
    conductors = forwarded("intact.frame.conductors")
    outline = forwarded("intact.frame.outline")
    size = forwarded("intact.frame.outline.size")
    voltage_limits_pu = forwarded("intact.voltage_limits_pu")
    root_voltage_pu = forwarded("own.root_voltage_pu")
    controls = forwarded("own.controls")

    @property
    def intact(self) -> OutageState:
        return self.states[0]

    @property
    def own(self) -> Network:
        """The network that the feeder's own source supplies with nothing out."""
        return self.intact.islands[0].network

    @property
    def description(self) -> str:
        tied, outages = len(self.intact.islands) - 1, len(self.states) - 1
        neighbours = f"; with {counted(tied, 'neighbouring feeder')}" * bool(tied)
        return self.own.description + neighbours + f"; intact and in {counted(outages, 'outage')}" * bool(outages)

    @cached_property
    def branches(self) -> Branches:
        return self.intact.frame.branches._replace(ampacity_a=self.intact.ampacity_a)

    def findings(self, demand: Demand, screen: bool = True) -> list[OverloadScan]:
        """Return what each outage overloads, over all the hours in which these states hold."""

        def scans() -> list[OverloadScan]:
            groups = Groups(demand, np.flatnonzero(self.hours))
            return [of_state(state, groups, screen) for state in self.states[1:]]

        return remembered(self._scans, demand, scans) if screen else scans()

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
        *,
        near: OperatingPoint | None = None,
        tolerance_pu: float = 0.0,
    ) -> WorstPoint:
        scans = self.findings(demand) if der is None and id(demand) in self._scans and self.hours[hours].all() else None
        return WorstPoint(self.states, demand, hours, der, (root_voltage_pu, held), scans)

    def engine(self, name: str, demand: Demand, screen: bool = True) -> "ContingencyEngine":
        share = self.intact.islands[0].share_of(demand)
        return ContingencyEngine(self, demand, self.own.engine(name, share, screen), screen)

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        """The shares are those of the intact network."""
        shares = sparse.csr_array((len(self.sites) + 1, len(demand.node)))
        for island, at in zip(self.intact.islands, self.intact.places, strict=True):
            local = island.network.site_shares(island.share_of(demand)).tocoo()
            places = at.site[local.row] % shares.shape[0], island.elements[local.col]
            shares += sparse.csr_array((local.data, places), shares.shape)
        return shares[:-1]

    def downstream(self, conductor: int) -> BoolArray:
        """Mark the sites that the conductor feeds in any state."""
        fed = np.zeros(len(self.sites) + 1, bool)
        for island, at in (pair for state in self.states for pair in zip(state.islands, state.places, strict=True)):
            for local in np.flatnonzero(at.conductor == conductor).tolist():
                fed[at.site[island.network.downstream(local)]] = True
        return fed[:-1]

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
        return self._point(hours).with_own(self.own.operate(hours))

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        return self._point(hours, der).prices(root_price, penalties, self.own)

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        """Solve the intact feeder alone, in the hours in which no outage overloads it."""
        intact, at, point = self.network.intact, self.network.intact.places[0], self._point(priced.hours)
        overloads = [(point.of(k).current_a > point.ratings[:, [k]]).any(axis=0) for k in range(1, len(point.states))]
        if intact.watched > 1 or not len(rows := np.flatnonzero(~np.any([~point.solved, *overloads], axis=0))):
            return {}
        lmv = np.where(at.site[:, None] >= 0, priced.lmv[:, at.site], priced.root_price[:, None])
        priced = priced._replace(lmv=lmv, penalties=intact.penalties_of(0, priced.penalties)).only(rows)
        offer = offer._replace(capacity=np.where(at.bus >= 0, offer.capacity[:, at.bus], 0.0))
        return {
            int(rows[h]): each._replace(
                der=intact.by_site([each.der.T], 0.0).T, unrelieved_a=intact.by_conductor([each.unrelieved_a], 0.0)
            )
            for h, each in self.own.procure(priced, offer).items()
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
