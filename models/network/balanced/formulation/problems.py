"""Opt1, Opt2 and Opt3 of one hour, as Pyomo models."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, invented_losses
from models.network.balanced.formulation.branch_flow import BranchFlow
from models.network.balanced.formulation.cones import solve
from models.network.balanced.power_flow import CurrentWeights


def fixed_demand(net: BranchFlow, demand: FloatArray, price: FloatArray, currents: CurrentWeights, per_v: Any) -> None:
    """Make a network Opt1 or Opt2: minimise `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` with every injection given.

    Opt1 has no weights. In Opt2 they are `w / 2I` on the squared current, which is the linearised overload
    of eq. 13, and the duals of the power balances are the LMVs.
    """
    m = net.block
    m.balance = pyo.Constraint(
        list(net.delivered), rule=lambda _, k, j: (net.delivered[k, j] - demand[k, j]) / net.scale[j] == 0
    )
    m.cost = pyo.Objective(
        expr=sum(price[k] * net.imported[k] for k in range(2))
        + sum(weight * net.squared_current(end, k, net.loss_l) for end, k, _, weight in zip(*currents, strict=True))
        + sum(per_v[j] * m.v[j] for j in m.v)
    )


def procurement(problem: DispatchProblem, scale: FloatArray, engine: str) -> Dispatch:
    """Solve Opt3: minimise the price of the losses plus `Σ (λ − c)·DER`, within all ampacities and voltage limits.

    DER is whatever demand the network does not deliver. Having no variables of its own, it leaves the
    paper's Feeder 2 within the size that Gurobi's bundled licence takes.
    """
    m, feeder, tree, ampacity = pyo.ConcreteModel(), problem.feeder, problem.feeder.tree, problem.ampacity_a
    m.relaxed, m.linear, m.limits = pyo.Block(), pyo.Block(), pyo.ConstraintList()
    start = *map(feeder.outline.downstream_sum, problem.demand), np.ones(feeder.size)
    copies = [net := BranchFlow(m.relaxed, feeder, scale, (problem.v_min, problem.v_max), start)]
    der = {index: problem.demand[index] - delivered for index, delivered in net.delivered.items()}
    for (k, j), amount in der.items():  # eq. 17
        low, high = problem.der_min[k, j], problem.der_max[k, j]
        if low == high:
            m.limits.add((amount - low) / scale[j] == 0)
        for sign, bound in ((-1, low), (1, high)):
            if low < high and np.isfinite(bound):
                m.limits.add(sign * (amount - bound) / scale[j] <= 0)
    if problem.linear_losses is not None:
        copies.append(BranchFlow(m.linear, feeder, scale, (0 * scale, problem.v_max), start, problem.linear_losses))
        m.limits.add(m.linear.v[0] == m.relaxed.v[0])
        for k, j in der:
            m.limits.add((copies[1].delivered[k, j] - net.delivered[k, j]) / scale[j] == 0)

    # How far the feeder's own limits are passed, where that has a price. An overload is a share of the rating².
    price = np.zeros(len(ampacity)) if problem.overload_price is None else problem.overload_price
    rating = np.where(price > 0, feeder.branches.ampacity_a, ampacity)
    m.overload = pyo.Var(np.flatnonzero(price).tolist(), bounds=lambda _, k: (0, (ampacity[k] / rating[k]) ** 2 - 1))
    m.violation = pyo.Var(range(1, feeder.size) if problem.violation_price else [], domain=pyo.NonNegativeReals)
    for copy in copies:
        for end, k in np.argwhere(feeder.ends.distinct & np.isfinite(rating)).tolist():
            loading = copy.squared_current(end, k, copy.l) / rating[k] ** 2
            m.limits.add(loading <= 1 + (m.overload[k] if price[k] else 0))
        for j, violation in m.violation.items():
            m.limits.add(copy.block.v[j] - violation <= tree.v_max[j])
    for j, violation in m.violation.items():
        m.limits.add(m.relaxed.v[j] + violation >= tree.v_min[j])

    unit = max(np.abs(problem.der_price * scale).max(), np.abs(problem.loss_price).max() * scale[0] / 100)
    cost = (
        sum(problem.loss_price[k] * net.losses[k] for k in range(2))
        + sum(problem.der_price[index] * der[index] for index in der)
        + sum(price[k] * rating[k] ** 2 * m.overload[k] for k in m.overload)
        + problem.violation_price * sum(m.violation.values())
    )
    m.cost = pyo.Objective(expr=cost / unit)
    solve(engine, m, copies, [])
    bought, (P, Q, l, v) = np.zeros((2, feeder.size)), net.solution()
    bought[:, 1:] = np.reshape([pyo.value(amount) for amount in der.values()], (2, -1))
    return Dispatch(bought, v[0], invented_losses(feeder, P, Q, l, v))
