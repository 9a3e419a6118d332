"""Opt3 as one conic program for Clarabel.

Its columns are by node. `P`, `Q` and the DER are in units of the link's scale, and `l` of its square.
"""

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.network.balanced.dispatch import Dispatch, DispatchProblem, invented_losses
from models.network.balanced.power_flow import CurrentWeights
from models.solvers.conic import AT_MOST, EQUAL, ConicProgram


class ConicModel:
    def __init__(self, problem: DispatchProblem) -> None:
        self.problem, self.program = problem, ConicProgram()
        program, (feeder, scale), tree = self.program, (problem.feeder, problem.scale_mva), problem.feeder.tree
        self.offered = offered = np.nonzero(problem.der_min < problem.der_max)
        self.der = program.variables(len(offered[0]), (problem.der_price * scale)[offered])
        program.bound(self.der, (problem.der_min / scale)[offered], (problem.der_max / scale)[offered])

        # How far the feeder's own limits are passed, where that has a price. An overload is a share of the rating².
        rating, price = feeder.branches.ampacity_a, problem.overload_price
        self.soft_branch = k = np.flatnonzero([] if price is None else price)
        self.overload = program.variables(len(k), 0.0 if price is None else price[k] * rating[k] ** 2)
        program.bound(self.overload, 0.0, (problem.ampacity_a[k] / rating[k]) ** 2 - 1)
        self.rating = problem.ampacity_a if price is None else rating
        is_wider = (problem.v_min < tree.v_min) | (problem.v_max > tree.v_max)
        self.soft_node = np.flatnonzero(is_wider * problem.violation_price)
        self.violation = program.variables(len(self.soft_node), problem.violation_price)
        program.bound(self.violation, 0.0, np.inf)

        (c_p, c_q), links = problem.loss_price, np.arange(1, feeder.size)
        l = program.variables(feeder.size, (c_p * tree.r + c_q * tree.x) * scale**2)
        v = program.variables(feeder.size, c_p * tree.g - c_q * tree.b)
        self.columns = P, Q, l, v = *self._branch_flow(l, v), l, v
        self.thermal, self.voltage = self._limits(P, Q, l, v), program.bound(v, problem.v_min, problem.v_max)
        self._soft_voltages(v, -1.0, tree.v_min)
        if problem.linear_losses is not None:
            l, v = program.variables(feeder.size), np.append(v[0], program.variables(len(links)))
            (P, Q), (constant, per_p, per_q, per_u) = self._branch_flow(l, v), problem.linear_losses / scale**2
            columns = np.array([l, P, Q, v[tree.parent]])[:, 1:]
            factors = np.array([np.ones(feeder.size), -per_p * scale, -per_q * scale, -per_u * tree.gain])[:, 1:]
            program.constrain(EQUAL, [(np.tile(links - 1, 4), columns.ravel(), factors.ravel())], constant[1:])
            program.bound(v[links], -np.inf, problem.v_max[links])
            self._limits(P, Q, np.append(l[0], program.variables(len(links))), v)  # currents that cause no losses

    def _branch_flow(self, l: IntArray, v: IntArray) -> tuple[IntArray, IntArray]:
        """Add the power balances and voltage drops of one copy of the network, and return its `P` and `Q`."""
        program, tree, scale, (power, der_node) = (
            self.program,
            self.problem.feeder.tree,
            self.problem.scale_mva,
            self.offered,
        )
        P, Q = program.variables(len(v)), program.variables(len(v))
        node, j, i = np.arange(len(v)), np.arange(1, len(v)), tree.parent[1:]
        program.constrain(EQUAL, [(node[:1], l[:1], 1.0)], np.zeros(1))
        for k, (flow, series, shunt) in enumerate(((P, tree.r, tree.g), (Q, tree.x, -tree.b))):
            arriving: list[Term] = [(node, flow, 1.0), (node, l, -series * scale), (node, v, -shunt / scale)]
            onward, der = (i, flow[j], -scale[j] / scale[i]), (der_node[power == k], self.der[power == k], 1.0)
            program.constrain(EQUAL, [*arriving, onward, der], self.problem.demand[k] / scale)
        r, x = (tree.r * scale)[j], (tree.x * scale)[j]
        columns, drop = (v[j], v[i], P[j], Q[j], l[j]), (np.ones(len(j)), -tree.gain[j], 2 * r, 2 * x, -r * r - x * x)
        program.constrain(EQUAL, [(np.tile(j - 1, 5), np.ravel(columns), np.ravel(drop))], np.zeros(len(j)))
        return P, Q

    def _limits(self, P: IntArray, Q: IntArray, l: IntArray, v: IntArray) -> tuple[IntArray, IntArray, slice]:
        """Add the cones, the soft upper voltages and the ampacities. Return the ends, branches and rows of the last."""
        tree, ends = self.problem.feeder.tree, self.problem.feeder.ends
        self.program.rotated_cones(P[1:], Q[1:], l[1:], v[tree.parent[1:]], tree.gain[1:])
        self._soft_voltages(v, 1.0, tree.v_max)
        end, k = np.nonzero(ends.distinct & np.isfinite(self.rating))
        row, j, unit, soft = np.arange(len(k)), ends.node[k], self.rating[k] ** 2, np.isin(k, self.soft_branch)
        scale = self.problem.scale_mva[j]
        loading: list[Term] = [
            (row, l[j], ends.per_l[end, k] * scale**2 / unit),
            (row, P[j], ends.per_p[end, k] * scale / unit),
            (row, Q[j], ends.per_q[end, k] * scale / unit),
            (row, v[ends.end_node[end, k]], ends.per_v[end, k] / unit),
            (row[soft], self.overload[np.searchsorted(self.soft_branch, k[soft])], -1.0),
        ]
        return end, k, self.program.constrain(AT_MOST, loading, np.ones(len(k)))

    def _soft_voltages(self, v: IntArray, sign: float, limit: FloatArray) -> None:
        node, row = self.soft_node, np.arange(len(self.soft_node))
        self.program.constrain(AT_MOST, [(row, v[node], sign), (row, self.violation, -1.0)], sign * limit[node])

    def solve(self) -> Dispatch | None:
        if (x := self.program.solve()) is None:
            return None
        (P, Q, l, v), scale, der = x[np.array(self.columns)], self.problem.scale_mva, 0 * self.problem.demand
        der[self.offered] = x[self.der]
        return Dispatch(der * scale, v[0], invented_losses(self.problem.feeder, P * scale, Q * scale, l * scale**2, v))

    def limit_prices(self) -> tuple[CurrentWeights, FloatArray]:
        """Return the last solve's duals: the price of each limit on a current, and that of each node's `v`."""
        dual, (end, branch, rows), per_v = self.program.duals, self.thermal, np.zeros(self.problem.feeder.size)
        for sign, (held, bounds) in zip((-1.0, 1.0), self.voltage, strict=True):
            per_v[held] += sign * dual[bounds]
        return CurrentWeights(end, branch, 0 * branch, dual[rows] / self.rating[branch] ** 2), per_v
