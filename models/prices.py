"""Opt2. The LMVs are the gradient of `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` with respect to nodal demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from models.adjoint import BY_L, BY_P, BY_Q, BY_V, Seeds, adjoint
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
        total = self.energy + self.loss
        total += self.congestion
        total += self.voltage
        return total


class Weights(NamedTuple):
    """An objective that is linear in some squared currents, each at one end of a branch, and in squared voltages."""

    end: IntArray
    branch: IntArray
    hour: IntArray
    per_a2: FloatArray
    voltage: FloatArray | None = None  # (node, hour)

    @classmethod
    def of_voltages(cls, voltage: FloatArray) -> "Weights":
        none = np.empty(0, np.int64)
        return cls(none, none, none, np.empty(0), voltage)


class Penalties(NamedTuple):
    """The prices that a project puts on violating the limits."""

    overload: FloatArray  # the MCC, by branch
    squared: bool = False  # overload is measured in A²
    voltage: FloatArray | None = None  # by node, for each p.u.; None without a voltage project

    def weights(self, flows: Flows) -> Weights:
        """`w / 2I` at the larger end of an overloaded branch (eq. 13), and `± w / 2V` at a violated node."""
        over = flows.current_a > flows.feeder.branches.ampacity_a[:, None]
        branch, hour = np.divmod(np.flatnonzero(over), over.shape[1])
        per_a2 = self.overload[branch] / (1 if self.squared else 2 * flows.current_a[branch, hour])
        weights = Weights(flows.larger_end(branch, hour), branch, hour, per_a2)
        if self.voltage is None:
            return weights
        return weights._replace(
            voltage=np.nan_to_num(self.voltage[:, None] * np.sign(flows.violation_pu) / (2 * np.sqrt(flows.v)))
        )

    def costs(self, flows: Flows) -> tuple[FloatArray, FloatArray]:
        """Of the overloads, by (branch, hour), and of the voltage violations, by hour."""
        overload = flows.overload_a * (2 * flows.current_a - flows.overload_a if self.squared else 1)
        voltage = np.zeros(flows.v.shape[1]) if self.voltage is None else self.voltage @ np.abs(flows.violation_pu)
        return self.overload[:, None] * overload, voltage


def gradients(flows: Flows, root_price: FloatArray, weights: Weights) -> tuple[FloatArray, FloatArray, FloatArray]:
    """By demand: of the purchase and of the weighted currents, at fixed root voltage; and all the rest."""
    ends, every, (end, branch, hour, per_a2, voltage) = flows.feeder.ends, np.arange(flows.v.shape[1]), weights
    pinned, purchase, overload, violation = range(4)
    terms: list[tuple[Any, ...]] = [
        (pinned, BY_V, flows.binding, every, 1.0),
        (purchase, BY_P, 0, every, root_price[0]),
        (purchase, BY_Q, 0, every, root_price[1]),
        (overload, BY_P, ends.node[branch], hour, per_a2 * ends.per_p[end, branch]),
        (overload, BY_Q, ends.node[branch], hour, per_a2 * ends.per_q[end, branch]),
        (overload, BY_L, ends.node[branch], hour, per_a2 * ends.per_l[end, branch]),
        (overload, BY_V, ends.end_node[end, branch], hour, per_a2 * ends.per_v[end, branch]),
    ]
    if voltage is not None:
        terms.append((violation, BY_V, *np.nonzero(voltage), voltage[voltage != 0]))
    by_demand, by_root_v = adjoint(
        flows.feeder.tree, flows.P, flows.Q, flows.l, flows.v, Seeds.of(terms), terms[-1][0] + 1
    )
    # The root voltage moves by as much as keeps the binding node on its limit.
    rest = by_demand[pinned]
    rest *= -by_root_v[purchase:].sum(axis=0) / by_root_v[pinned]
    if voltage is not None:
        rest += by_demand[violation]
    return by_demand[purchase], by_demand[overload], rest


def locational_values(flows: Flows, root_price: FloatArray, penalties: Penalties) -> Prices:
    """LMVs for `root_price` by ([real, reactive], hour), the root voltage following its rule."""
    return split_prices(flows, root_price, *gradients(flows, root_price, penalties.weights(flows)))


def split_prices(
    flows: Flows, root_price: FloatArray, delivered: FloatArray, congestion: FloatArray, voltage: FloatArray
) -> Prices:
    """Name the parts, which takes over their arrays. `delivered` is the price of energy at the node, with losses."""
    status, energy = flows.status, root_price.copy()
    blank = np.flatnonzero(status >= min(NO_ANSWER))
    energy[:, blank] = congestion[..., blank] = voltage[..., blank] = np.nan
    delivered -= energy[:, None]
    status = np.maximum(status, np.where(root_price[0] <= 0, HourStatus.NONPOSITIVE_PRICE, HourStatus.OK))
    return Prices(
        np.broadcast_to(energy[:, None], delivered.shape), delivered, congestion, voltage, status, flows.solved_by
    )
