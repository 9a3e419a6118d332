"""The branch flow model in Pyomo. Opt1, Opt2 and Opt3 are all built on this one block.

The equations are the paper's, plus terms that vanish on its feeders: a transformer's `gain`, and shunts `g`
and `b`. The variables hold each flow as a multiple of its link's `scale`, which keeps the solvers accurate
when a feeder has both service drops and trunk lines.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray
from models.network.balanced.dispatch import LinearLosses
from models.network.balanced.feeder import Feeder

Expression = Any


class Cone(NamedTuple):
    """`P² + Q² ≤ l · gain·v`, for a solver that must linearise it."""

    P: Any
    Q: Any
    l: Any
    v: Any
    gain: float


def set_values(parameter: Any, values: FloatArray) -> None:
    """Give a mutable parameter the entries of an array that has the same indices."""
    for index, entry in parameter.items():
        entry.set_value(float(values[index]))


class BranchFlow:
    """One copy of the network. With `linear`, its losses follow a linear stand-in and not the cone."""

    def __init__(self, block: Any, feeder: Feeder, scale: FloatArray, linear: bool = False) -> None:
        self.block, self.feeder, self.scale = block, feeder, scale
        parent, r, x, gain, g, b = (values.tolist() for values in feeder.tree[:6])
        nodes, links, s = range(feeder.size), range(1, feeder.size), scale.tolist()
        children: dict[int, list[int]] = {i: [] for i in nodes}
        for j in links:
            children[parent[j]].append(j)

        block.v = pyo.Var(nodes, domain=pyo.NonNegativeReals, initialize=1.0)
        block.P = pyo.Var(links, initialize=0.0)
        block.Q = pyo.Var(links, initialize=0.0)
        block.l = pyo.Var(links, domain=pyo.NonNegativeReals, initialize=0.0)
        v = block.v
        P = self.P = {j: s[j] * block.P[j] for j in links}
        Q = self.Q = {j: s[j] * block.Q[j] for j in links}
        u = {j: gain[j] * v[parent[j]] for j in links}
        self.l = l = {j: s[j] ** 2 * block.l[j] for j in links}

        # The definition of current, relaxed to a cone.
        block.cone = pyo.Constraint(links, rule=lambda _, j: block.P[j] ** 2 + block.Q[j] ** 2 <= block.l[j] * u[j])
        self.cones = [Cone(block.P[j], block.Q[j], block.l[j], v[parent[j]], gain[j]) for j in links]
        if linear:
            block.stand_in = pyo.Param(range(4), links, mutable=True, initialize=0.0)
            k = block.stand_in
            l = {j: k[0, j] + k[1, j] * P[j] + k[2, j] * Q[j] + k[3, j] * u[j] for j in links}
        self.loss_l = l

        # The voltage drop along each link.
        block.drop = pyo.Constraint(
            links, rule=lambda _, j: v[j] == u[j] - 2 * (r[j] * P[j] + x[j] * Q[j]) + (r[j] ** 2 + x[j] ** 2) * l[j]
        )
        # The power balances: what the network leaves at a node for its net demand, and what the root imports.
        onward_p = {i: sum(P[j] for j in children[i]) + g[i] * v[i] for i in nodes}
        onward_q = {i: sum(Q[j] for j in children[i]) - b[i] * v[i] for i in nodes}
        self.delivered = {(0, j): P[j] - r[j] * l[j] - onward_p[j] for j in links}
        self.delivered |= {(1, j): Q[j] - x[j] * l[j] - onward_q[j] for j in links}
        self.imported = (onward_p[0], onward_q[0])
        self.losses = (
            sum(r[j] * l[j] for j in links) + sum(g[i] * v[i] for i in nodes),
            sum(x[j] * l[j] for j in links) - sum(b[i] * v[i] for i in nodes),
        )

    def squared_current(self, end: int, branch: int, l: dict[int, Expression]) -> Expression:
        """Return the expression for the squared current at one end of a branch, in A²."""
        ends, j = self.feeder.ends, int(self.feeder.ends.node[branch])
        per_l, per_p, per_q, per_v = (float(per[end, branch]) for per in ends[2:])
        at_shunt = per_v * self.block.v[int(ends.end_node[end, branch])]
        return at_shunt + per_l * l[j] + per_p * self.P[j] + per_q * self.Q[j] if j else at_shunt

    def set_losses(self, losses: LinearLosses) -> None:
        set_values(self.block.stand_in, np.array(losses))

    def limit_voltages(self, v_min: FloatArray, v_max: FloatArray) -> None:
        for j, v in self.block.v.items():
            v.bounds = (float(v_min[j]), float(v_max[j]) if np.isfinite(v_max[j]) else None)

    def start_at(self, P: FloatArray, Q: FloatArray, v: FloatArray) -> None:
        """Set the point at which a solver that linearises the cones draws its first tangents."""
        for variable, values in ((self.block.P, P / self.scale), (self.block.Q, Q / self.scale), (self.block.v, v)):
            for j, entry in variable.items():
                entry.set_value(float(values[j]), skip_validation=True)

    def solution(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return `P`, `Q`, `l` and `v` by node, with zero flow at the root."""
        block = self.block
        P, Q, l = (np.array([0.0, *(entry.value for entry in var.values())]) for var in (block.P, block.Q, block.l))
        return P * self.scale, Q * self.scale, l * self.scale**2, np.array([entry.value for entry in block.v.values()])
