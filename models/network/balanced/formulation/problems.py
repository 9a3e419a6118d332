"""Opt1, Opt2 and Opt3. Each model is built once, and takes an hour as new values of its parameters."""

from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, invented_losses
from models.network.balanced.feeder import Feeder
from models.network.balanced.formulation.branch_flow import BranchFlow, Cone, set_values

POWERS = ENDS = range(2)


class Solver(Protocol):
    """A solver that is bound to one Pyomo model."""

    def solve(self, duals_of: list[Any]) -> list[float] | None:
        """Load the optimum into the model, and return d(objective)/d(right-hand side) of these constraints.

        None if the model is infeasible. Raises SolverFailure if there is no answer.
        """


class HourWeights(NamedTuple):
    current: FloatArray  # on each A², by (end, branch)
    voltage: FloatArray | None  # on each squared voltage


class FixedDemand:
    """Opt1 and Opt2: minimise `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` with every injection given.

    Opt1 has no weights. In Opt2 they are `w / 2I` on the squared current, which is the linearised overload
    of eq. 13, and the duals of the power balances are the LMVs. With `linear` the model is a linear program.
    """

    def __init__(self, feeder: Feeder, scale: FloatArray, linear: bool) -> None:
        m = self.model = pyo.ConcreteModel()
        net = self.network = BranchFlow(m, feeder, scale, linear)
        links, branches = range(1, feeder.size), np.flatnonzero(np.isfinite(feeder.branches.ampacity_a)).tolist()
        self.cones: list[Cone] = [] if linear else net.cones
        if linear:
            m.cone.deactivate()

        m.demand = pyo.Param(POWERS, links, mutable=True, initialize=0.0)
        m.price = pyo.Param(POWERS, mutable=True, initialize=0.0)
        m.weight = pyo.Param(ENDS, branches, mutable=True, initialize=0.0)
        m.voltage_weight = pyo.Param(range(feeder.size), mutable=True, initialize=0.0)
        m.balance = pyo.Constraint(
            POWERS, links, rule=lambda _, k, j: (net.delivered[k, j] - m.demand[k, j]) / float(scale[j]) == 0
        )
        m.cost = pyo.Objective(
            expr=sum(m.price[k] * net.imported[k] for k in POWERS)
            + sum(m.weight[e, k] * net.squared_current(e, k, net.loss_l) for e, k in product(ENDS, branches))
            + sum(m.voltage_weight[j] * m.v[j] for j in m.v)
        )

    def set_hour(self, demand: FloatArray, price: FloatArray, weights: HourWeights, root_reward: float = 0.0) -> None:
        m = self.model
        for parameter, values in ((m.demand, demand), (m.price, price), (m.weight, weights.current)):
            set_values(parameter, values)
        set_values(m.voltage_weight, np.zeros(demand.shape[1]) if weights.voltage is None else weights.voltage)
        m.voltage_weight[0] = m.voltage_weight[0].value - root_reward

    def nodal_prices(self, solver: Solver) -> FloatArray | None:
        """Solve, and return the duals of the power balances by ([real, reactive], node)."""
        duals = solver.solve(list(self.model.balance.values()))
        if duals is None:
            return None
        at_root = [[price.value] for price in self.model.price.values()]
        return np.hstack([at_root, np.reshape(duals, (2, -1)) / self.network.scale[1:]])


class ProcurementModel:
    """Opt3: minimise the price of the losses plus `Σ (λ − c)·DER`, within all ampacities and voltage limits.

    DER is whatever demand the network does not deliver. Having no variables of its own, it leaves the
    paper's Feeder 2 within the size that Gurobi's bundled licence takes.
    """

    def __init__(self, feeder: Feeder, scale: FloatArray, elastic: bool, linear_copy: bool, voltage_goal: bool) -> None:
        m = self.model = pyo.ConcreteModel()
        m.relaxed = pyo.Block()
        net = self.network = BranchFlow(m.relaxed, feeder, scale)
        links, rating = range(1, feeder.size), feeder.branches.ampacity_a.tolist()
        rated = [k for k, amps in enumerate(rating) if np.isfinite(amps)]
        self.feeder, self.cones = feeder, list(net.cones)

        for name in ("demand", "der_price", "der_min", "der_max"):
            setattr(m, name, pyo.Param(POWERS, links, mutable=True, initialize=0.0))
        m.loss_price = pyo.Param(POWERS, mutable=True, initialize=0.0)
        m.ampacity = pyo.Param(rated, mutable=True, initialize=0.0)
        m.excess_price = pyo.Param(rated, mutable=True, initialize=0.0)
        m.excess = pyo.Var(rated if elastic else [], domain=pyo.NonNegativeReals, initialize=0.0)
        excess = {k: rating[k] ** 2 * m.excess[k] if elastic else 0.0 for k in rated}
        der = self.der = {index: m.demand[index] - net.delivered[index] for index in net.delivered}

        # Eq. 17.
        m.at_least = pyo.Constraint(POWERS, links, rule=lambda _, k, j: (der[k, j] - m.der_min[k, j]) / scale[j] >= 0)
        m.at_most = pyo.Constraint(POWERS, links, rule=lambda _, k, j: (der[k, j] - m.der_max[k, j]) / scale[j] <= 0)
        m.no_der = pyo.Constraint(POWERS, links, rule=lambda _, k, j: der[k, j] / scale[j] == 0)

        def within_ampacity(copy: BranchFlow) -> None:
            # Without a shunt, both ends carry the same current.
            ends = [(e, k) for e, k in product(ENDS, rated) if e == 0 or feeder.ends.per_v[:, k].any()]
            copy.block.thermal = pyo.Constraint(
                ends,
                rule=lambda _, e, k: (
                    (copy.squared_current(e, k, copy.l) - m.ampacity[k] ** 2 - excess[k]) / rating[k] ** 2 <= 0
                ),
            )

        # How far each squared voltage misses its goal.
        aimed = links if voltage_goal else []
        m.goal = pyo.Param(range(3), aimed, mutable=True, initialize=0.0)  # lowest, highest, and the price of a miss
        m.miss = pyo.Var(aimed, domain=pyo.NonNegativeReals, initialize=0.0)
        m.above_goal = pyo.Constraint(aimed, rule=lambda _, j: m.relaxed.v[j] + m.miss[j] >= m.goal[0, j])

        def below_goal(copy: BranchFlow) -> None:
            copy.block.below_goal = pyo.Constraint(aimed, rule=lambda _, j: copy.block.v[j] - m.miss[j] <= m.goal[1, j])

        within_ampacity(net)
        below_goal(net)
        m.cost = pyo.Objective(
            expr=sum(m.loss_price[k] * net.losses[k] for k in POWERS)
            + sum(m.der_price[index] * der[index] for index in der)
            + sum(m.excess_price[k] * excess[k] for k in rated)
            + sum(m.goal[2, j] * m.miss[j] for j in aimed)
        )
        self.copy = None
        if linear_copy:
            m.linear = pyo.Block()
            copy = self.copy = BranchFlow(m.linear, feeder, scale, linear=True)
            m.same_root = pyo.Constraint(expr=m.linear.v[0] == m.relaxed.v[0])
            m.same_der = pyo.Constraint(
                POWERS, links, rule=lambda _, k, j: (copy.delivered[k, j] - net.delivered[k, j]) / scale[j] == 0
            )
            within_ampacity(copy)
            below_goal(copy)
            self.cones += copy.cones

    def set_hour(self, problem: DispatchProblem) -> None:
        m, scale = self.model, self.network.scale
        unit = max(np.abs(problem.der_price * scale).max(), np.abs(problem.loss_price).max() * scale[0] / 100)
        set_values(m.demand, problem.demand)
        set_values(m.der_price, problem.der_price / unit)
        set_values(m.loss_price, problem.loss_price / unit)
        set_values(m.ampacity, problem.ampacity_a)
        fixed = problem.der_min == problem.der_max
        for parameter, constraint, limit in (
            (m.der_min, m.at_least, problem.der_min),
            (m.der_max, m.at_most, problem.der_max),
        ):
            set_values(parameter, np.where(np.isfinite(limit), limit, 0.0))
            _switch(constraint, np.isfinite(limit) & ~fixed)
        _switch(m.no_der, fixed)
        if problem.max_excess is not None and problem.excess_price is not None:
            set_values(m.excess_price, problem.excess_price / unit)
            for k, excess in m.excess.items():
                excess.setub(float(problem.max_excess[k] / self.feeder.branches.ampacity_a[k] ** 2))
        if goal := problem.voltage_goal:
            set_values(m.goal, np.array([goal.low, np.minimum(goal.high, 100.0), goal.price / unit]))
        P, Q = (self.feeder.outline.downstream_sum(demand) for demand in problem.demand)
        self.network.limit_voltages(problem.v_min, problem.v_max)
        self.network.start_at(P, Q, np.ones(len(P)))
        if self.copy and problem.linear_losses:
            self.copy.set_losses(problem.linear_losses)
            self.copy.limit_voltages(np.zeros(len(P)), problem.v_max)
            self.copy.start_at(P, Q, np.ones(len(P)))

    def dispatch(self) -> Dispatch:
        der = np.zeros((2, self.feeder.size))
        for index, expression in self.der.items():
            der[index] = pyo.value(expression)
        P, Q, l, v = self.network.solution()
        return Dispatch(der, float(v[0]), invented_losses(self.feeder, P, Q, l, v))


def _switch(constraint: Any, active: np.ndarray) -> None:
    for index, row in constraint.items():
        if active[index]:
            row.activate()
        else:
            row.deactivate()
