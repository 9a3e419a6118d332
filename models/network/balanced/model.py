"""The branch flow model behind the network interface. Inside it arrays are by node, and outside by bus."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import kernel
from models.network.balanced.engines import NodeEngine, make_engine
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.prices import Weights, gradients, locational_values
from models.network.balanced.procurement import Hour, procure
from models.network.demand import Demand
from models.network.interface import Controls, Offer, PricedHours, Purchase
from models.network.outline import Outline
from models.network.parts import Branches, Buses, Members
from models.network.pricing import Penalties, Prices
from models.solvers.failure import SolverFailure


@dataclass(frozen=True, eq=False)
class BalancedPoint(Flows):
    """The power flow as the network interface has it: by bus, and with its prices and slopes."""

    @classmethod
    def of(cls, flows: Flows) -> "BalancedPoint":
        return cls(flows.feeder, flows.P, flows.Q, flows.l, flows.v, flows.binding, flows.solved_by)

    @property
    def rating_a(self) -> FloatArray:
        return self.feeder.branches.ampacity_a[:, None]

    @cached_property
    def violation_pu(self) -> FloatArray:
        return self.node_violation_pu[self.feeder.buses.node]

    @property
    def root_voltage_pu(self) -> FloatArray:
        return np.sqrt(self.v[0])

    @property
    def imported(self) -> FloatArray:
        return np.array([self.P[0], self.Q[0]])

    @property
    def controls(self) -> FloatArray:
        return np.empty((0, len(self.solved)))

    @property
    def settings(self) -> FloatArray:
        return self.root_voltage_pu[None]

    def switched_alike(self, before: "BalancedPoint") -> "BalancedPoint":
        return before

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        return _by_bus(self.feeder, locational_values(self, root_price, _by_node(self.feeder, penalties)))

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        flows, pair = self.of_hours(hour), np.arange(len(hour))
        per_a2 = 0.5 / np.maximum(self.current_a[conductor, hour], 1e-9)
        return _slopes(flows, Weights(flows.larger_end(conductor, pair), conductor, pair, per_a2))

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        flows, pair = self.of_hours(hour), np.arange(len(hour))
        weight = np.zeros(flows.v.shape)
        weight[flows.feeder.buses.node[site], pair] = 0.5 / self.voltage_pu[site, hour]
        return _slopes(flows, Weights.of_voltages(weight))


@dataclass(frozen=True, eq=False)
class BalancedEngine:
    feeder: Feeder
    demand: Demand
    solver: NodeEngine

    def operate(self, hours: IntArray) -> BalancedPoint:
        return BalancedPoint.of(self.solver.flows(*_net_demand(self.feeder, self.demand, hours)))

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        p, q = _net_demand(self.feeder, self.demand, hours, der)
        return _by_bus(self.feeder, self.solver.prices(p, q, root_price, _by_node(self.feeder, penalties)))

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        feeder, node, penalties = self.feeder, self.feeder.buses.node, _by_node(self.feeder, priced.penalties)
        demand = np.array(self.demand.at(priced.hours, feeder.size))
        flows, (by_node, share) = power_flow(feeder, *demand), pooled(feeder, offer)
        purchases: dict[int, Purchase | None] = dict.fromkeys(range(len(priced.hours)))
        for h, price in enumerate(priced.root_price.T):
            lmv = np.tile(price[:, None], feeder.size)  # the open end of a line has no bus, and takes no DER
            lmv[:, node] = priced.lmv[..., h]
            hour = Hour(demand[..., h], flows.hour(h), price, lmv, penalties)
            if np.isfinite(lmv).all():
                with suppress(SolverFailure):
                    bought = procure(self.solver.dispatch, hour, by_node)
                    purchases[h] = Purchase(
                        der=share * bought.der[:, node],
                        root_voltage_pu=float(bought.flows.v[0, 0] ** 0.5),
                        payment=hour.payment(bought.der),
                        unrelieved_a=bought.unrelieved_a,
                        unrelieved_pu=bought.unrelieved_pu,
                        status=bought.status,
                        solved_by=bought.solved_by,
                    )
        return purchases


@dataclass(frozen=True, eq=False)
class BalancedNetwork:
    feeder: Feeder

    @property
    def description(self) -> str:
        return "balanced and radial, with constant-power loads"

    @property
    def buses(self) -> Buses:
        return self.feeder.buses

    @property
    def branches(self) -> Branches:
        return self.feeder.branches

    @cached_property
    def sites(self) -> Members:
        return Members.one_each(len(self.buses.label))

    @cached_property
    def conductors(self) -> Members:
        return Members.one_each(len(self.branches.label))

    @property
    def outline(self) -> Outline:
        return self.feeder.outline

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return self.feeder.limits_pu[:, self.buses.node]

    @property
    def root_voltage_pu(self) -> float | None:
        return None if self.feeder.root_v is None else self.feeder.root_v**0.5

    @property
    def controls(self) -> Controls:
        return Controls()

    @property
    def size(self) -> int:
        return self.feeder.size

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
    ) -> BalancedPoint:
        root_voltage_pu = root_voltage_pu if held is None else held[0]
        root_v = None if root_voltage_pu is None else root_voltage_pu**2
        return BalancedPoint.of(power_flow(self.feeder, *_net_demand(self.feeder, demand, hours, der), root_v))

    def engine(self, name: str, demand: Demand, screen: bool = True) -> BalancedEngine:
        return BalancedEngine(self.feeder, demand, make_engine(name, self.feeder, demand.peak(self.size), screen))

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        """Where closed switches join several buses, the first of them takes the whole demand."""
        order, count = np.argsort(self.buses.node, kind="stable"), len(demand.node)
        site = order[np.searchsorted(self.buses.node[order], demand.node)]
        return sparse.csr_array((np.ones(count), (site, np.arange(count))), (len(self.sites), count))

    def downstream(self, conductor: int) -> BoolArray:
        return self.outline.fed_through(self.outline.branch_node[conductor])[self.buses.node]

    def uprated(self, added_a: FloatArray) -> "BalancedNetwork":
        branches = self.branches._replace(ampacity_a=self.branches.ampacity_a + added_a)
        return BalancedNetwork(replace(self.feeder, branches=branches))


def _net_demand(
    feeder: Feeder, demand: Demand, hours: IntArray, der: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    p, q = demand.at(hours, feeder.size)
    if der is not None:
        shape = 2, len(feeder.buses.node), len(hours)  # the kernel checks no index
        _net_off(feeder.buses.node, np.ascontiguousarray(der, float).reshape(shape), p, q)
    return p, q


@kernel
def _net_off(node: IntArray, der: FloatArray, p: FloatArray, q: FloatArray) -> None:
    for bus, j in enumerate(node):
        for h in range(p.shape[1]):
            p[j, h] -= der[0, bus, h]
            q[j, h] -= der[1, bus, h]


def _by_node(feeder: Feeder, penalties: Penalties) -> Penalties:
    if penalties.voltage is None:
        return penalties
    return penalties._replace(voltage=np.bincount(feeder.buses.node, penalties.voltage, feeder.size).astype(float))


def _by_bus(feeder: Feeder, prices: Prices) -> Prices:
    loss, congestion, voltage = (
        part[:, feeder.buses.node] for part in (prices.loss, prices.congestion, prices.voltage)
    )
    energy = np.broadcast_to(prices.energy[:, :1], loss.shape)
    return Prices(energy, loss, congestion, voltage, prices.status, prices.solved_by)


def _slopes(flows: Flows, weights: Weights) -> FloatArray:
    _, of_currents, rest = gradients(flows, np.zeros((2, flows.v.shape[1])), weights)
    return -(of_currents + rest)[:, flows.feeder.buses.node]


def pooled(feeder: Feeder, offer: Offer) -> tuple[Offer, FloatArray]:
    """Return the offer by node, and each bus's share of what is bought at its node, by ([real, reactive], bus)."""
    node, most = feeder.buses.node, offer.capacity
    capacity = np.array([np.bincount(node, mw, feeder.size) for mw in most], float)
    weight = np.where(np.isinf(capacity[:, node]), np.isinf(most), most)
    total = np.array([np.bincount(node, of_power)[node] for of_power in weight])
    return offer._replace(capacity=capacity), weight / np.where(total > 0, total, 1.0)
