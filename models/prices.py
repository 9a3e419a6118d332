"""Opt2. The LMVs are the gradient of `cP·P0 + cQ·Q0 + Σ w·ΔI` with respect to nodal demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.adjoint import adjoint
from models.arrays import FloatArray, IntArray
from models.power_flow import Flows
from models.status import NO_ANSWER, HourStatus

PARTS = ("energy", "loss", "congestion", "voltage")


@dataclass(frozen=True, eq=False)
class Prices:
    """The parts of the LMV, each ([real, reactive], node, hour), in $/MWh and $/MVArh."""

    energy: FloatArray
    loss: FloatArray
    congestion: FloatArray
    voltage: FloatArray
    status: IntArray
    solved_by: IntArray

    @cached_property
    def lmv(self) -> FloatArray:
        return self.energy + self.loss + self.congestion + self.voltage


def overload_weights(flows: Flows, mcc: FloatArray) -> FloatArray:
    """The cost of one A² by (end, branch, hour): `w / 2I` at the larger end of an overloaded branch (eq. 13)."""
    weights = np.zeros_like(flows.end_current_a)
    branch, hour = np.nonzero(flows.overload_a > 0)
    end = flows.end_current_a[:, branch, hour].argmax(axis=0)
    weights[end, branch, hour] = mcc[branch] / (2 * flows.current_a[branch, hour])
    return weights


def locational_values(flows: Flows, root_price: FloatArray, mcc: FloatArray) -> Prices:
    """LMVs for `root_price` by ([real, reactive], hour) and `mcc` by branch, the root voltage following its rule."""
    feeder, ends = flows.feeder, flows.feeder.ends
    nodes, hours = flows.v.shape
    seeds = np.zeros((3, 4, nodes, hours))
    purchase, overload, pinned = seeds
    purchase[:2, 0] = root_price
    weights = overload_weights(flows, mcc)
    end, branch, hour = np.nonzero(weights)
    weight = weights[end, branch, hour]
    for seed, per in zip(overload, (ends.per_p, ends.per_q, ends.per_l), strict=False):
        np.add.at(seed, (ends.node[branch], hour), weight * per[end, branch])
    np.add.at(overload[3], (ends.end_node[end, branch], hour), weight * ends.per_v[end, branch])
    pinned[3, flows.binding, np.arange(hours)] = 1.0

    by_demand, by_root_v = adjoint(feeder.tree, flows.P, flows.Q, flows.l, flows.v, seeds)
    # The root voltage moves by as much as keeps the binding node on its limit.
    root_v_by_demand = -by_demand[2] / by_root_v[2]
    return split_prices(
        flows, root_price, by_demand[0], by_demand[1], voltage=(by_root_v[0] + by_root_v[1]) * root_v_by_demand
    )


def split_prices(
    flows: Flows, root_price: FloatArray, delivered: FloatArray, congestion: FloatArray, voltage: FloatArray
) -> Prices:
    """Name the parts. `delivered` is the price of energy at the node, losses included."""
    blank = np.where(np.isin(flows.status, NO_ANSWER), np.nan, 0.0)
    energy = np.broadcast_to(root_price[:, None, :] + blank, delivered.shape)
    status = np.maximum(flows.status, np.where(root_price[0] <= 0, HourStatus.NONPOSITIVE_PRICE, HourStatus.OK))
    return Prices(energy, delivered - energy, congestion + blank, voltage + blank, status, flows.solved_by)
