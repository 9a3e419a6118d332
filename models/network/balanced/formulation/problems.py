"""Opt1, Opt2 and Opt3 of one hour, each as a block on the branch flow model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, invented_losses
from models.network.balanced.formulation.branch_flow import BranchFlow
from models.network.balanced.formulation.cones import solve
from models.network.balanced.power_flow import CurrentWeights


def fixed_demand(m: Any, net: BranchFlow, demand: FloatArray, price: Any, currents: CurrentWeights, per_v: Any) -> None:
    """Make a block Opt1 or Opt2: minimise `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` with every injection given.

    Opt1 has no weights. In Opt2 they are `w / 2I` on the squared current, which is the linearised overload
    of eq. 13, and the duals of the power balances are the LMVs.
    """
    wanted, scale = demand.tolist(), net.scale.tolist()
    m.balance = pyo.Constraint(
        list(net.delivered), rule=lambda _, k, j: (net.delivered[k, j] - wanted[k][j]) / scale[j] == 0
    )
    m.cost = pyo.Objective(
        expr=sum(float(price[k]) * net.imported[k] for k in range(2))
        + sum(float(w) * net.squared_current(end, k, net.loss_l) for end, k, _, w in zip(*currents, strict=True))
        + sum(float(per_v[j]) * v for j, v in net.block.v.items() if per_v[j])
    )


def procurement(net: BranchFlow, problem: DispatchProblem, engine: str) -> Dispatch:
    """Solve Opt3: minimise the price of the losses plus `Σ (λ − c)·DER`, within all ampacities and voltage limits.

    DER is whatever demand the network does not deliver. Having no variables of its own, it leaves the
    paper's Feeder 2 within the size that Gurobi's bundled licence takes.
    """
    feeder, tree, scale, ampacity, copies = net.feeder, net.feeder.tree, net.scale, problem.ampacity_a, [net]
    start = *map(feeder.outline.downstream_sum, problem.demand), np.ones(feeder.size)
    m = net.new_hour((problem.v_min, problem.v_max), start)
    m.linear, m.limits = pyo.Block(), pyo.ConstraintList()
    der = {index: float(problem.demand[index]) - delivered for index, delivered in net.delivered.items()}
    for (k, j), amount in der.items():  # eq. 17
        low, high, size = float(problem.der_min[k, j]), float(problem.der_max[k, j]), float(scale[j])
        if low == high:
            m.limits.add((amount - low) / size == 0)
        for sign, bound in ((-1, low), (1, high)):
            if low < high and np.isfinite(bound):
                m.limits.add(sign * (amount - bound) / size <= 0)
    if problem.linear_losses is not None:
        copies.append(BranchFlow(m.linear, feeder, scale, problem.linear_losses))
        copies[1].new_hour((0 * scale, problem.v_max), start)
        m.limits.add(m.linear.v[0] == net.block.v[0])
        for k, j in der:
            m.limits.add((copies[1].delivered[k, j] - net.delivered[k, j]) / scale[j] == 0)

    # How far the feeder's own limits are passed, where that has a price. An overload is a share of the rating².
    price = np.zeros(len(ampacity)) if problem.overload_price is None else problem.overload_price
    rating = np.where(price > 0, feeder.branches.ampacity_a, ampacity)
    m.overload = pyo.Var(np.flatnonzero(price).tolist(), bounds=lambda _, k: (0, (ampacity[k] / rating[k]) ** 2 - 1))
    m.violation = pyo.Var(range(1, feeder.size) if problem.violation_price else [], domain=pyo.NonNegativeReals)
    for copy in copies:
        for end, k in np.argwhere(feeder.ends.distinct & np.isfinite(rating)).tolist():
            loading = copy.squared_current(end, k, copy.l) / float(rating[k]) ** 2
            m.limits.add(loading <= 1 + (m.overload[k] if price[k] else 0))
        for j, violation in m.violation.items():
            m.limits.add(copy.block.v[j] - violation <= tree.v_max[j])
    for j, violation in m.violation.items():
        m.limits.add(net.block.v[j] + violation >= tree.v_min[j])

    unit = max(np.abs(problem.der_price * scale).max(), np.abs(problem.loss_price).max() * scale[0] / 100)
    cost = (
        sum(problem.loss_price[k] * net.losses[k] for k in range(2))
        + sum(float(problem.der_price[index]) * der[index] for index in der)
        + sum(price[k] * rating[k] ** 2 * m.overload[k] for k in m.overload)
        + problem.violation_price * sum(m.violation.values())
    )
    m.cost = pyo.Objective(expr=cost / unit)
    solve(engine, net.block, copies, [])
    bought, (P, Q, l, v) = np.zeros((2, feeder.size)), net.solution()
    bought[:, 1:] = np.reshape([pyo.value(amount) for amount in der.values()], (2, -1))
    return Dispatch(bought, v[0], invented_losses(feeder, P, Q, l, v))
