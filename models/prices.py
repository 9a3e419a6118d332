"""Opt2. The LMVs are the gradient of `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` with respect to nodal demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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


class Weights(NamedTuple):
    """An objective that is linear in squared currents, by (end, branch, hour), and voltages, by (node, hour)."""

    current: FloatArray
    voltage: FloatArray | None


class Penalties(NamedTuple):
    """The prices that a project puts on violating the limits."""

    overload: FloatArray  # the MCC, by branch
    squared: bool = False  # overload is measured in A²
    voltage: FloatArray | None = None  # by node, for each p.u.; None without a voltage project

    def weights(self, flows: Flows) -> Weights:
        """`w / 2I` at the larger end of an overloaded branch (eq. 13), and `± w / 2V` at a violated node."""
        current = np.zeros_like(flows.end_current_a)
        branch, hour = np.nonzero(flows.overload_a > 0)
        end = flows.end_current_a[:, branch, hour].argmax(axis=0)
        current[end, branch, hour] = self.overload[branch] / (1 if self.squared else 2 * flows.current_a[branch, hour])
        if self.voltage is None:
            return Weights(current, None)
        return Weights(
            current, np.nan_to_num(self.voltage[:, None] * np.sign(flows.violation_pu) / (2 * np.sqrt(flows.v)))
        )

    def costs(self, flows: Flows) -> tuple[FloatArray, FloatArray]:
        """Of the overloads, by (branch, hour), and of the voltage violations, by hour."""
        overload = flows.overload_a * (2 * flows.current_a - flows.overload_a if self.squared else 1)
        voltage = np.zeros(flows.v.shape[1]) if self.voltage is None else self.voltage @ np.abs(flows.violation_pu)
        return self.overload[:, None] * overload, voltage


def gradients(flows: Flows, root_price: FloatArray, weights: Weights) -> tuple[FloatArray, FloatArray, FloatArray]:
    """By demand: of the purchase and of the weighted currents, at fixed root voltage; and all the rest."""
    feeder, ends = flows.feeder, flows.feeder.ends
    nodes, hours = flows.v.shape
    seeds = np.zeros((3 + (weights.voltage is not None), 4, nodes, hours))
    pinned, purchase, overload, *violation = seeds
    purchase[:2, 0] = root_price
    end, branch, hour = np.nonzero(weights.current)
    weight = weights.current[end, branch, hour]
    for seed, per in zip(overload, (ends.per_p, ends.per_q, ends.per_l), strict=False):
        np.add.at(seed, (ends.node[branch], hour), weight * per[end, branch])
    np.add.at(overload[3], (ends.end_node[end, branch], hour), weight * ends.per_v[end, branch])
    pinned[3, flows.binding, np.arange(hours)] = 1.0
    if violation:
        violation[0][3] = weights.voltage

    by_demand, by_root_v = adjoint(feeder.tree, flows.P, flows.Q, flows.l, flows.v, seeds)
    # The root voltage moves by as much as keeps the binding node on its limit.
    root_v_by_demand = -by_demand[0] / by_root_v[0]
    return by_demand[1], by_demand[2], by_root_v[1:].sum(axis=0) * root_v_by_demand + by_demand[3:].sum(axis=0)


def locational_values(flows: Flows, root_price: FloatArray, penalties: Penalties) -> Prices:
    """LMVs for `root_price` by ([real, reactive], hour), the root voltage following its rule."""
    return split_prices(flows, root_price, *gradients(flows, root_price, penalties.weights(flows)))


def split_prices(
    flows: Flows, root_price: FloatArray, delivered: FloatArray, congestion: FloatArray, voltage: FloatArray
) -> Prices:
    """Name the parts. `delivered` is the price of energy at the node, losses included."""
    blank = np.where(np.isin(flows.status, NO_ANSWER), np.nan, 0.0)
    energy = np.broadcast_to(root_price[:, None, :] + blank, delivered.shape)
    status = np.maximum(flows.status, np.where(root_price[0] <= 0, HourStatus.NONPOSITIVE_PRICE, HourStatus.OK))
    return Prices(energy, delivered - energy, congestion + blank, voltage + blank, status, flows.solved_by)
