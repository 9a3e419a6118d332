"""The paper's method as it is printed: one SOCP for each hour and step, on Clarabel. It shares no solver code with lmv.

The matrix is assembled once for each step, and only the data change from hour to hour.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import FloatArray
from models.network.balanced.feeder import Feeder


class Point(NamedTuple):
    current_a: FloatArray  # by branch
    lmv: FloatArray  # ([real, reactive], node): the duals of the power balances
    der: FloatArray


class Socp:
    """For a feeder of lines with no charging. With `capacity`, by ([real, reactive], node), it is Opt3."""

    def __init__(self, feeder: Feeder, capacity: FloatArray | None = None) -> None:
        tree, n = feeder.tree, feeder.size
        assert not (tree.g.any() or tree.b.any()) and (tree.gain == 1).all()
        self.feeder, self.capacity = feeder, capacity
        self.offered = np.flatnonzero([] if capacity is None else capacity.ravel())
        columns = sparse.eye_array(4 * n + len(self.offered), format="csr")
        P, Q, l, v, der = (*(columns[k * n : (k + 1) * n] for k in range(4)), columns[4 * n :])
        above = sparse.csr_array((np.ones(n - 1), (np.arange(1, n), tree.parent[1:])), (n, n))
        r, x = sparse.diags_array(tree.r), sparse.diags_array(tree.x)
        balance = sparse.vstack([P - r @ l - above.T @ P, Q - x @ l - above.T @ Q])
        balance += sparse.eye_array(2 * n, format="csc")[:, self.offered] @ der
        drop = v - above @ v + 2 * (r @ P + x @ Q) - (r @ r + x @ x) @ l
        limits = [(v, tree.v_max), (-v, -tree.v_min)]
        if capacity is not None:
            self.bounded = np.isfinite(capacity.ravel()[self.offered])
            limits.append((l[feeder.ends.node], feeder.branches.ampacity_a**2 / feeder.ends.per_l[0]))
            limits.append((der[self.bounded], capacity.ravel()[self.offered][self.bounded]))
            limits.append((-der, np.zeros(len(self.offered))))
        cones = sparse.vstack([l + above @ v, 2 * P, 2 * Q, l - above @ v], format="csr")
        cones = -cones[(np.arange(1, n)[:, None] + n * np.arange(4)).ravel()]
        self.matrix = sparse.vstack([balance, l[:1], drop[1:], *(rows for rows, _ in limits), cones], format="csc")
        limit = np.concatenate([values for _, values in limits])
        self.constants = np.concatenate([np.zeros(3 * n), limit, np.zeros(4 * (n - 1))])
        self.cones = [clarabel.ZeroConeT(3 * n), clarabel.NonnegativeConeT(len(limit))]
        self.cones += [clarabel.SecondOrderConeT(4)] * (n - 1)
        self.quadratic = sparse.csc_array((self.matrix.shape[1],) * 2)
        self.settings = clarabel.DefaultSettings()
        self.settings.verbose, self.settings.max_threads = False, 1

    def solve(self, demand: FloatArray, price: FloatArray, per_a2: Any = 0.0, lmv: Any = None) -> Point:
        """`per_a2` is eq. 13's price of each branch's squared current, and `lmv` what DER is paid."""
        n, ends = self.feeder.size, self.feeder.ends
        cost = np.zeros(self.matrix.shape[1])
        cost[[0, n]], cost[2 * n + ends.node] = price, per_a2 * ends.per_l[0]
        if lmv is not None:
            cost[4 * n :] = lmv.ravel()[self.offered]
        self.constants[: 2 * n] = demand.ravel()
        found = clarabel.DefaultSolver(
            self.quadratic, cost, self.matrix, self.constants, self.cones, self.settings
        ).solve()
        x, der = np.array(found.x), np.zeros(2 * n)
        der[self.offered] = x[4 * n :]
        current_a = np.sqrt(np.abs(x[2 * n + ends.node]) * ends.per_l[0])
        return Point(current_a, -np.array(found.z[: 2 * n]).reshape(2, n), der.reshape(2, n))


def study(
    feeder: Feeder, demand: FloatArray, price: FloatArray, annual_cost_per_a: FloatArray, capacities: list[FloatArray]
) -> tuple[FloatArray, FloatArray, list[float]]:
    """The overloads of every hour, the LMVs of the overloaded ones, and each scenario's DER cost. Hours lead."""
    flow = Socp(feeder)
    current_a = np.array([flow.solve(*hour).current_a for hour in zip(demand, price, strict=True)])
    overload_a = np.maximum(current_a - feeder.branches.ampacity_a, 0.0)
    over = overload_a > 0
    mcc, hours = annual_cost_per_a / np.maximum(over.sum(axis=0), 1), np.flatnonzero(over.any(axis=1))
    per_a2 = np.divide(mcc, 2 * current_a, out=np.zeros(over.shape), where=over)
    lmv = np.array([flow.solve(demand[h], price[h], per_a2[h]).lmv for h in hours])
    costs = []
    for capacity in capacities:
        procurement = Socp(feeder, capacity)
        der = [procurement.solve(demand[h], price[h], lmv=paid).der for h, paid in zip(hours, lmv, strict=True)]
        costs.append(float(((lmv - price[hours, :, None]) * der).sum()))
    return overload_a, lmv, costs
