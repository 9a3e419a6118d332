"""Opt3 as one conic program for Clarabel."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.network.balanced.dispatch import Dispatch, DispatchProblem, LinearLosses, invented_losses
from models.network.balanced.feeder import Feeder
from models.solvers.conic import ConicProgram

Column = tuple[IntArray, FloatArray | float]  # a term without its rows


class _Network(NamedTuple):
    """Columns by node. `P` and `Q` are in units of the link's scale, and `l` of its square."""

    P: IntArray
    Q: IntArray
    l: IntArray
    v: IntArray


class ConicModel:
    def __init__(self, feeder: Feeder, problem: DispatchProblem) -> None:
        self.feeder, self.problem, self.program = feeder, problem, ConicProgram()
        program, tree, scale = self.program, feeder.tree, problem.scale_mva
        self.offered = problem.der_min < problem.der_max
        self.der_kind, self.der_node = np.nonzero(self.offered)
        self.der = program.variables(len(self.der_node))
        der_scale = scale[self.der_node]
        program.bound(self.der, problem.der_min[self.offered] / der_scale, problem.der_max[self.offered] / der_scale)
        program.minimise(self.der, problem.der_price[self.offered] * der_scale)
        self.excess = self._excess()

        net = self.network = self._branch_flow(program.variables(1))
        self._cones(net, net.l)
        self.thermal = self._ampacity(net, net.l)
        self.voltage = program.bound(net.v, problem.v_min, problem.v_max)
        self.miss = self._misses()
        self._voltage_goal(net, signs=(-1.0, 1.0))
        c_p, c_q = problem.loss_price
        program.minimise(net.l, (c_p * tree.r + c_q * tree.x) * scale**2)
        program.minimise(net.v, c_p * tree.g - c_q * tree.b)
        if problem.linear_losses is not None:
            self._linear_copy(problem.linear_losses)

    def _branch_flow(self, root_v: IntArray) -> _Network:
        """Add the power balances and voltage drops of one copy of the network."""
        program, tree, scale, size = self.program, self.feeder.tree, self.problem.scale_mva, self.feeder.size
        P, Q, l = (program.variables(size) for _ in range(3))
        v = np.concatenate([root_v, program.variables(size - 1)])
        node, j, i = np.arange(size), np.arange(1, size), tree.parent[1:]
        program.equal([(node[:1], l[:1], 1.0)], np.zeros(1))
        for kind, (flow, series, shunt) in enumerate(((P, tree.r, tree.g), (Q, tree.x, -tree.b))):
            of_kind = self.der_kind == kind
            balance: list[Term] = [
                (node, flow, 1.0),
                (node, l, -series * scale),
                (node, v, -shunt / scale),
                (i, flow[j], -scale[j] / scale[i]),
                (self.der_node[of_kind], self.der[of_kind], 1.0),
            ]
            program.equal(balance, self.problem.demand[kind] / scale)
        r, x = (tree.r * scale)[j], (tree.x * scale)[j]
        drop: list[Column] = [(v[j], 1.0), (v[i], -tree.gain[j]), (P[j], 2 * r), (Q[j], 2 * x), (l[j], -(r**2 + x**2))]
        program.equal([(j - 1, *term) for term in drop], np.zeros(size - 1))
        return _Network(P, Q, l, v)

    def _cones(self, net: _Network, l: IntArray) -> None:
        tree = self.feeder.tree
        self.program.rotated_cones(net.P[1:], net.Q[1:], l[1:], net.v[tree.parent[1:]], tree.gain[1:])

    def _excess(self) -> tuple[IntArray, IntArray]:
        """Add a variable for each branch that may pass its ampacity, in units of ampacity squared. Return both."""
        problem = self.problem
        if problem.max_excess is None or problem.excess_price is None:
            return np.empty(0, int), np.empty(0, int)
        branch = np.flatnonzero(problem.max_excess)
        excess, unit = self.program.variables(len(branch)), problem.ampacity_a[branch] ** 2
        self.program.bound(excess, np.zeros(len(branch)), problem.max_excess[branch] / unit)
        self.program.minimise(excess, problem.excess_price[branch] * unit)
        return branch, excess

    def _misses(self) -> tuple[IntArray, IntArray]:
        """Add a variable for each node that may miss its voltage goal. Return the nodes and the variables."""
        if (goal := self.problem.voltage_goal) is None:
            return np.empty(0, int), np.empty(0, int)
        node = np.flatnonzero((self.problem.v_min < goal.low) | (self.problem.v_max > goal.high))
        miss = self.program.variables(len(node))
        self.program.bound(miss, np.zeros(len(node)), np.full(len(node), np.inf))
        self.program.minimise(miss, goal.price[node])
        return node, miss

    def _voltage_goal(self, net: _Network, signs: tuple[float, ...]) -> None:
        if goal := self.problem.voltage_goal:
            (node, miss), row = self.miss, np.arange(len(self.miss[0]))
            for sign in signs:
                limit = goal.high if sign > 0 else -goal.low
                self.program.at_most([(row, net.v[node], sign), (row, miss, -1.0)], limit[node])

    def _ampacity(self, net: _Network, l: IntArray) -> list[tuple[IntArray, slice]]:
        """Add the current limits. Return, for each end, the branches and the rows of their limits."""
        ends, ampacity, limits = self.feeder.ends, self.problem.ampacity_a, []
        for end in (0, 1):
            # Without a shunt, both ends carry the same current.
            k = np.flatnonzero(np.isfinite(ampacity) & (ends.per_v.any(axis=0) | (end == 0)))
            row, j, unit = np.arange(len(k)), ends.node[k], ampacity[k] ** 2
            scale = self.problem.scale_mva[j]
            loading: list[Term] = [
                (row, l[j], ends.per_l[end, k] * scale**2 / unit),
                (row, net.P[j], ends.per_p[end, k] * scale / unit),
                (row, net.Q[j], ends.per_q[end, k] * scale / unit),
                (row, net.v[ends.end_node[end, k]], ends.per_v[end, k] / unit),
            ]
            if len(self.excess[0]):
                elastic = np.isin(self.excess[0], k)
                loading.append((np.searchsorted(k, self.excess[0][elastic]), self.excess[1][elastic], -1.0))
            limits.append((k, self.program.at_most(loading, np.ones(len(k)))))
        return limits

    def _linear_copy(self, losses: LinearLosses) -> None:
        program, tree, size = self.program, self.feeder.tree, self.feeder.size
        net = self._branch_flow(self.network.v[:1])
        j, scale = np.arange(1, size), self.problem.scale_mva[1:]
        stand_in: list[Column] = [
            (net.l[j], 1.0),
            (net.P[j], -losses.per_p[j] / scale),
            (net.Q[j], -losses.per_q[j] / scale),
            (net.v[tree.parent[j]], -(losses.per_u * tree.gain)[j] / scale**2),
        ]
        program.equal([(j - 1, *term) for term in stand_in], losses.constant[j] / scale**2)
        program.bound(net.v[j], np.full(size - 1, -np.inf), self.problem.v_max[j])
        self._voltage_goal(net, signs=(1.0,))
        # The currents of this copy: on their own cones, with no effect on its flows.
        l = np.concatenate([net.l[:1], program.variables(size - 1)])
        self._cones(net, l)
        self._ampacity(net, l)

    def solve(self) -> Dispatch | None:
        x = self.program.solve()
        if x is None:
            return None
        net, scale = self.network, self.problem.scale_mva
        der = np.zeros(self.offered.shape)
        der[self.offered] = x[self.der] * scale[self.der_node]
        invented = invented_losses(self.feeder, x[net.P] * scale, x[net.Q] * scale, x[net.l] * scale**2, x[net.v])
        return Dispatch(der, float(x[net.v[0]]), invented)

    def limit_prices(self) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
        """Return the last solve's duals: each current limit's end, branch and price per A², and each `v`'s price."""
        dual, (near, near_rows), (far, far_rows) = self.program.duals, *self.thermal
        branch, by_voltage = np.concatenate([near, far]), np.zeros(self.feeder.size)
        for sign, (held, rows) in zip((-1.0, 1.0), self.voltage, strict=True):
            by_voltage[held] += sign * dual[rows]
        per_a2 = np.concatenate([dual[near_rows], dual[far_rows]]) / self.problem.ampacity_a[branch] ** 2
        return np.repeat([0, 1], [len(near), len(far)]), branch, per_a2, by_voltage
