"""Opt2 on the adjoint of the branch flow equations. Penalties and prices are by node here."""

from typing import Any, NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.balanced.adjoint import BY_L, BY_P, BY_Q, BY_V, Seeds, adjoint
from models.network.balanced.power_flow import Flows
from models.network.pricing import Penalties, Prices, named_parts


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

    @classmethod
    def of_penalties(cls, flows: Flows, penalties: Penalties) -> "Weights":
        """Return `w / 2I` at the larger end of each overloaded branch (eq. 13), and `± w / 2V` at a violated node."""
        over = flows.current_a > flows.feeder.branches.ampacity_a[:, None]
        branch, hour = np.divmod(np.flatnonzero(over), over.shape[1])
        per_a2 = penalties.overload[branch] / (1 if penalties.squared else 2 * flows.current_a[branch, hour])
        weights = cls(flows.larger_end(branch, hour), branch, hour, per_a2)
        if penalties.voltage is None:
            return weights
        per_v = penalties.voltage[:, None] * np.sign(flows.node_violation_pu) / (2 * np.sqrt(flows.v))
        return weights._replace(voltage=np.nan_to_num(per_v))


def gradients(flows: Flows, root_price: FloatArray, weights: Weights) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return three gradients by demand, which add up to that of the whole cost.

    The first two are of the purchase and of the weighted currents, at a fixed root voltage. The third is of the
    weighted voltages, together with the effect of the root voltage following its rule.
    """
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
    """Return the LMVs for `root_price` by ([real, reactive], hour), with the root voltage following its rule."""
    delivered, congestion, voltage = gradients(flows, root_price, Weights.of_penalties(flows, penalties))
    return named_parts(root_price, delivered, congestion, voltage, flows.status, flows.solved_by)
