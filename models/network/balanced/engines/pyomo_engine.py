"""The engines that solve the paper's formulation. An answer with a slack cone is never returned."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.arrays import FloatArray, IntArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, flow_scale, tangent_losses
from models.network.balanced.engines.native import NativeEngine
from models.network.balanced.formulation.branch_flow import BranchFlow
from models.network.balanced.formulation.cones import solve
from models.network.balanced.formulation.problems import fixed_demand, procurement
from models.network.balanced.power_flow import CurrentWeights, Flows, power_flow
from models.network.pricing import NOMINAL_PRICE, Penalties, Prices, named_parts
from models.solvers.failure import Infeasible, SolverFailure
from models.status import SolvedBy

SCREEN_LOADING = 0.99  # hours in which the sweep finds every branch below this are left to the sweep
EXACT = 1e-6  # how closely a relaxation must meet its cones and voltages to be taken
NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-9
AGREEMENT_A = 0.005
DUAL_AGREEMENT = 2e-5


@dataclass(frozen=True, eq=False)
class PyomoEngine(NativeEngine):
    name: str  # highs or gurobi
    screen: bool

    @cached_property
    def _scale(self) -> FloatArray:
        return flow_scale(self.network.feeder, self.demand.peak(self.network.size))

    @cached_property
    def _relaxation(self) -> BranchFlow:
        return BranchFlow(pyo.ConcreteModel(), self.network.feeder, self._scale)

    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        with suppress(Infeasible):
            return procurement(self._relaxation, problem, self.name)
        return None

    def operate(self, hours: IntArray) -> Flows:
        return self._flows(self.demand.at(hours, self.network.size), voltage_matters=False)

    def _flows(self, demand: FloatArray, voltage_matters: bool) -> Flows:
        swept = power_flow(self.network.feeder, *demand)
        near = (swept.current_a >= SCREEN_LOADING * swept.rating_a).any(axis=0) | (not self.screen)
        near |= voltage_matters & swept.violation_pu.any(axis=0)
        state, solved_by = np.array([swept.P, swept.Q, swept.l, swept.v]), swept.solved_by.copy()
        for h in np.flatnonzero(swept.solved & near & (self.network.size > 1)).tolist():
            state[..., h], solved_by[h] = np.nan, SolvedBy.NOTHING
            with suppress(SolverFailure):
                state[..., h], solved_by[h] = self._opt1(demand[..., h], swept.of_hours([h]))
        return Flows(swept.feeder, state[0], state[1], state[2], state[3], swept.binding, solved_by)

    def _fixed_demand(
        self, linear: bool, limits: FloatArray, start: Any, demand: FloatArray, *cost: Any, duals: bool = False
    ) -> tuple[FloatArray, list[float]]:
        """Solve Opt1 or Opt2: the relaxation, or the linear program with the tangents at `start`.

        Return `P`, `Q`, `l` and `v`, and any duals. `l` is computed from the flows, as a lossless link leaves it free.
        """
        net, tree = self._relaxation, self.network.feeder.tree
        if linear:
            net = BranchFlow(pyo.ConcreteModel(), net.feeder, net.scale, tangent_losses(net.feeder, *start))
            net.block.cone.deactivate()
        fixed_demand(m := net.new_hour(limits, start), net, demand, *cost)
        prices = solve(self.name, net.block, [] if linear else [net], list(m.balance.values()) if duals else [])
        P, Q, _, v = net.solution()
        l = (P**2 + Q**2) / (tree.gain * np.maximum(v[tree.parent], 1e-9))
        P[0], Q[0] = demand[:, 0] + [pyo.value(imported) for imported in net.imported]
        return np.array([P, Q, l, v]), prices

    def _opt1(self, demand: FloatArray, swept: Flows) -> tuple[FloatArray, SolvedBy]:
        """Take the relaxation if it is exact and obeys the root rule. Else use Newton's method, one LP a step."""
        feeder, size = swept.feeder, swept.feeder.size
        start = np.array([*map(feeder.outline.downstream_sum, demand), np.ones(size)])
        limits = (
            np.array([0 * start[2], feeder.tree.v_max]) if feeder.root_v is None else _pinned(size, 0, feeder.root_v)
        )
        with suppress(SolverFailure):
            price = NOMINAL_PRICE * 100 / self._scale[0]
            state, _ = self._fixed_demand(False, limits, start, demand, price, CurrentWeights(), np.zeros(size))
            if self._agrees(state, swept):
                return state, SolvedBy.RELAXATION
        highest_root = np.zeros(2), CurrentWeights(), -np.eye(1, size)[0]
        for _ in range(NEWTON_STEPS):
            state, _ = self._fixed_demand(True, limits, start, demand, *highest_root)
            step = max(np.abs(state[0] - start[0]).max() / self._scale[0], np.abs(state[3] - start[2]).max())
            if step < NEWTON_TOLERANCE and self._agrees(state, swept):
                return state, SolvedBy.LINEARISATION
            start = state[[0, 1, 3]]
        raise SolverFailure("Opt1 did not reach the operating point")

    def _agrees(self, state: FloatArray, exact: Flows) -> bool:
        P, Q, l, v = state[..., None]
        return bool(
            np.abs(replace(exact, P=P, Q=Q, l=l, v=v).current_a - exact.current_a).max() <= AGREEMENT_A
            and np.abs(v - exact.v).max() <= EXACT
            and (np.hypot(P - exact.P, Q - exact.Q)[:, 0] <= EXACT * self._scale).all()
        )

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        demand = self.demand.less(der, self.network.buses.node, hours, self.network.size)
        flows = self._flows(demand, voltage_matters=penalties.voltage is not None)
        parts, solved_by = flows.gradients(root_price, *flows.weights(penalties)), flows.solved_by.copy()
        for h in np.flatnonzero(flows.solved_by > SolvedBy.SWEEP).tolist():
            given = demand[..., h], flows.of_hours([h]), root_price[:, h], penalties
            parts[..., h], solved_by[h] = self._opt2(*given, gradient=parts[..., h].sum(axis=0))
        status, (delivered, congestion, voltage) = replace(flows, solved_by=solved_by).status, parts
        node = self.network.buses.node
        return named_parts(root_price, delivered[:, node], congestion[:, node], voltage[:, node], status, solved_by)

    def _opt2(
        self, demand: FloatArray, at: Flows, price: FloatArray, penalties: Penalties, gradient: FloatArray
    ) -> tuple[FloatArray | float, SolvedBy]:
        """Return the parts of the LMV as `Flows.gradients` does, from duals that match the exact `gradient`."""
        (currents, weights), none, start = at.weights(penalties), 0 * at.v[:, 0], (at.P[:, 0], at.Q[:, 0], at.v[:, 0])
        per_v = none if weights is None else weights[:, 0]

        def duals(linear: bool, pinned: int, currents: CurrentWeights, per_v: FloatArray) -> FloatArray:
            size = np.abs(price).max() * self._scale[0] + currents.per_a2 @ at.current_a[currents.branch, 0] ** 2
            unit, limits = (size + 0.1 * np.abs(per_v).sum()) / 100 or 1.0, _pinned(len(none), pinned, at.v[pinned, 0])
            cost = price / unit, currents._replace(per_a2=currents.per_a2 / unit), per_v / unit
            state, prices = self._fixed_demand(linear, limits, start, demand, *cost, duals=True)
            if not self._agrees(state, at):
                raise SolverFailure("Opt2 left the operating point of Opt1")
            return np.column_stack([price, unit * np.reshape(prices, (2, -1)) / self._scale[1:]])

        for linear in (False, True) if price[0] > 0 and price[1] >= 0 else (True,):
            with suppress(SolverFailure):
                delivered = duals(linear, 0, CurrentWeights(), none)
                fixed_root = duals(linear, 0, currents, none) if currents.per_a2.any() else delivered
                whole = duals(linear, at.binding[0], currents, per_v) if at.binding[0] or per_v.any() else fixed_root
                if np.allclose(
                    whole, gradient, DUAL_AGREEMENT, linear * DUAL_AGREEMENT * np.abs(gradient).max() + 1e-9
                ):
                    method = SolvedBy.LINEARISATION if linear else SolvedBy.RELAXATION
                    return np.array([delivered, fixed_root - delivered, whole - fixed_root]), method
        return np.nan, SolvedBy.NOTHING


def _pinned(size: int, node: int, v: float) -> FloatArray:
    """Return limits on the squared voltages that hold one node at `v`, and leave the others free."""
    return np.where(np.arange(size) == node, v, [[0.0], [np.inf]])
