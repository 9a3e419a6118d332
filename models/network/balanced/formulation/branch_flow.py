"""The branch flow model in Pyomo. Opt1, Opt2 and Opt3 are all built on this one block.

The equations are the paper's, plus terms that vanish on its feeders: a transformer's `gain`, and shunts `g`
and `b`. The variables hold each flow as a multiple of its link's `scale`, which keeps the solvers accurate
when a feeder has both service drops and trunk lines.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray
from models.network.balanced.feeder import Feeder

Expression = Any


class BranchFlow:
    """One copy of the network. With `losses`, as `tangent_losses` gives them, its flows follow those and no cone."""

    def __init__(self, block: Any, feeder: Feeder, scale: FloatArray, losses: FloatArray | None = None) -> None:
        self.block, self.feeder, self.scale = block, feeder, scale
        # Pyomo multiplies Python's floats many times quicker than numpy's.
        parent, r, x, gain, g, b = (values.tolist() for values in feeder.tree[:6])
        nodes, links, s = range(feeder.size), range(1, feeder.size), scale.tolist()
        children: dict[int, list[int]] = {i: [] for i in nodes}
        for j in links:
            children[parent[j]].append(j)

        block.P, block.Q, block.v = pyo.Var(links), pyo.Var(links), pyo.Var(nodes)
        block.l, v = pyo.Var(links, domain=pyo.NonNegativeReals, initialize=0.0), block.v
        P = self.P = {j: s[j] * block.P[j] for j in links}
        Q = self.Q = {j: s[j] * block.Q[j] for j in links}
        u = {j: gain[j] * v[parent[j]] for j in links}
        self.l = l = {j: s[j] ** 2 * block.l[j] for j in links}

        # The definition of current, relaxed to a cone.
        block.cone = pyo.Constraint(links, rule=lambda _, j: block.P[j] ** 2 + block.Q[j] ** 2 <= block.l[j] * u[j])
        if losses is not None:
            constant, per_p, per_q, per_u = losses.tolist()
            l = {j: constant[j] + per_p[j] * P[j] + per_q[j] * Q[j] + per_u[j] * u[j] for j in links}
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

    def new_hour(self, limits: Any, start: Any) -> Any:
        """Return an empty block for one hour's constraints and objective, in place of the last hour's.

        `limits` are on `v`, by ([lower, upper], node). `start` is the `P`, `Q` and `v` at which a solver that
        linearises the cones draws its first tangents.
        """
        block, scale = self.block, self.scale
        for variable, values in ((block.P, start[0] / scale), (block.Q, start[1] / scale), (block.v, start[2])):
            variable.set_values({j: float(values[j]) for j in variable}, skip_validation=True)
        for j, v in block.v.items():
            v.bounds = float(limits[0][j]), float(limits[1][j])
        block.del_component("hour")
        block.hour = pyo.Block()
        return block.hour

    def squared_current(self, end: int, branch: int, l: dict[int, Expression]) -> Expression:
        """Return the expression for the squared current at one end of a branch, in A²."""
        ends, j = self.feeder.ends, int(self.feeder.ends.node[branch])
        per_l, per_p, per_q, per_v = (float(per[end, branch]) for per in ends[2:])
        at_shunt = per_v * self.block.v[int(ends.end_node[end, branch])]
        return at_shunt + per_l * l[j] + per_p * self.P[j] + per_q * self.Q[j] if j else at_shunt

    def solution(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return `P`, `Q`, `l` and `v` by node, with zero flow at the root."""
        block = self.block
        P, Q, l = (np.array([0.0, *(entry.value for entry in var.values())]) for var in (block.P, block.Q, block.l))
        return P * self.scale, Q * self.scale, l * self.scale**2, np.array([entry.value for entry in block.v.values()])
