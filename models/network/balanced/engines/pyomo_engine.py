"""The engines that solve the paper's formulation. An answer with a slack cone is settled, never returned."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, flow_scale, tangent_losses
from models.network.balanced.feeder import Feeder
from models.network.balanced.formulation.branch_flow import Cone
from models.network.balanced.formulation.problems import FixedDemand, HourWeights, ProcurementModel, Solver
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.prices import Weights, locational_values
from models.network.pricing import NOMINAL_PRICE, Penalties, Prices, named_parts
from models.solvers.failure import SolverFailure
from models.status import SolvedBy

SCREEN_LOADING = 0.99  # hours in which the sweep finds every branch below this are left to the sweep
EXACT = 1e-6  # how closely a relaxation must meet its cones and voltages to be taken
NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-9
AGREEMENT_A = 0.005
DUAL_AGREEMENT = 2e-5

Point = tuple[FloatArray, FloatArray, FloatArray, FloatArray]  # P, Q, l and v, by node


class PyomoEngine:
    def __init__(
        self, feeder: Feeder, peak_demand: FloatArray, solver: Callable[[Any, list[Cone]], Solver], screen: bool
    ) -> None:
        self.feeder, self._screen = feeder, screen
        self._scale = flow_scale(feeder, peak_demand)

        @cache
        def built(kind: Any, *options: bool) -> tuple[Any, Solver]:
            problem = kind(feeder, self._scale, *options)
            return problem, solver(problem.model, problem.cones)

        self._built = built

    def flows(self, p: FloatArray, q: FloatArray) -> Flows:
        return self._flows(p, q, voltage_matters=False)

    def _flows(self, p: FloatArray, q: FloatArray, voltage_matters: bool) -> Flows:
        swept = power_flow(self.feeder, p, q)
        P, Q, l, v = (values.copy() for values in (swept.P, swept.Q, swept.l, swept.v))
        solved_by = swept.solved_by.copy()
        for h in self._for_solver(swept, voltage_matters):
            try:
                point, solved_by[h] = self._opt1(np.array([p[:, h], q[:, h]]), swept.hour(h))
            except SolverFailure:
                P[:, h] = Q[:, h] = l[:, h] = v[:, h] = np.nan
                solved_by[h] = SolvedBy.NOTHING
            else:
                P[:, h], Q[:, h], l[:, h], v[:, h] = point
        return Flows(self.feeder, P, Q, l, v, swept.binding, solved_by)

    def _for_solver(self, swept: Flows, voltage_matters: bool) -> IntArray:
        near = (swept.current_a >= SCREEN_LOADING * self.feeder.branches.ampacity_a[:, None]).any(axis=0)
        near |= voltage_matters & swept.node_violation_pu.any(axis=0)
        return np.flatnonzero(swept.solved & (near | (not self._screen)) & (self.feeder.size > 1))

    def _opt1(self, demand: FloatArray, swept: Flows) -> tuple[Point, SolvedBy]:
        """Take the relaxation if it is exact and obeys the root rule. Else use Newton's method, one LP a step."""
        feeder, size = self.feeder, self.feeder.size
        start = (feeder.outline.downstream_sum(demand[0]), feeder.outline.downstream_sum(demand[1]), np.ones(size))
        no_weights = HourWeights(np.zeros(feeder.ends.per_l.shape), None)
        limits = (np.zeros(size), feeder.tree.v_max) if feeder.root_v is None else self._pinned(0, feeder.root_v)

        problem, solver = self._built(FixedDemand, False)
        problem.set_hour(demand, NOMINAL_PRICE * 100 / self._scale[0], no_weights)
        problem.network.limit_voltages(*limits)
        problem.network.start_at(*start)
        with suppress(SolverFailure):
            if solver.solve([]) is not None and self._agrees(point := self._point(problem, demand), swept):
                return point, SolvedBy.RELAXATION

        problem, solver = self._built(FixedDemand, True)
        problem.set_hour(demand, np.zeros(2), no_weights, root_reward=1.0)
        problem.network.limit_voltages(*limits)
        P, Q, v = start
        for _ in range(NEWTON_STEPS):
            problem.network.set_losses(tangent_losses(feeder, P, Q, v))
            if solver.solve([]) is None:
                break
            point = self._point(problem, demand)
            step = max(np.abs(point[0] - P).max() / self._scale[0], np.abs(point[3] - v).max())
            P, Q, _, v = point
            if step < NEWTON_TOLERANCE and self._agrees(point, swept):
                return point, SolvedBy.LINEARISATION
        raise SolverFailure("Opt1 did not reach the operating point")

    def _pinned(self, node: int, v: float) -> tuple[FloatArray, FloatArray]:
        low, high = np.zeros(self.feeder.size), np.full(self.feeder.size, np.inf)
        low[node] = high[node] = v
        return low, high

    def _point(self, problem: FixedDemand, demand: FloatArray) -> Point:
        """Return the solver's flows and voltages, with currents computed from them: a lossless link leaves `l` free."""
        tree = self.feeder.tree
        P, Q, _, v = problem.network.solution()
        l = (P**2 + Q**2) / (tree.gain * np.maximum(v[tree.parent], 1e-9))
        first = tree.parent == 0
        P[0] = P[first].sum() + demand[0, 0] + tree.g[0] * v[0]
        Q[0] = Q[first].sum() + demand[1, 0] - tree.b[0] * v[0]
        return P, Q, l, v

    def _agrees(self, point: Point, exact: Flows) -> bool:
        P, Q, l, v = (np.ascontiguousarray(values[:, None]) for values in point)
        ours = replace(exact, P=P, Q=Q, l=l, v=v)
        return bool(
            np.abs(ours.current_a - exact.current_a).max() <= AGREEMENT_A
            and np.abs(v - exact.v).max() <= EXACT
            and (np.hypot(P - exact.P, Q - exact.Q)[:, 0] <= EXACT * self._scale).all()
        )

    def prices(self, p: FloatArray, q: FloatArray, root_price: FloatArray, penalties: Penalties) -> Prices:
        flows = self._flows(p, q, voltage_matters=penalties.voltage is not None)
        swept = locational_values(flows, root_price, penalties)
        parts = np.array([swept.energy + swept.loss, swept.congestion, swept.voltage])
        weights, solved_by = Weights.of_penalties(flows, penalties), flows.solved_by.copy()
        for h in np.flatnonzero(flows.solved_by > SolvedBy.SWEEP).tolist():
            try:
                demand = np.array([p[:, h], q[:, h]])
                parts[..., h], solved_by[h] = self._opt2(
                    demand, flows.hour(h), root_price[:, h], self._of_hour(weights, h), swept.lmv[..., h]
                )
            except SolverFailure:
                parts[..., h], solved_by[h] = np.nan, SolvedBy.NOTHING
        return named_parts(
            root_price, parts[0], parts[1], parts[2], replace(flows, solved_by=solved_by).status, solved_by
        )

    def _of_hour(self, weights: Weights, h: int) -> HourWeights:
        current, in_hour = np.zeros(self.feeder.ends.per_l.shape), weights.hour == h
        current[weights.end[in_hour], weights.branch[in_hour]] = weights.per_a2[in_hour]
        violated = weights.voltage is not None and weights.voltage[:, h].any()
        return HourWeights(current, weights.voltage[:, h] if weights.voltage is not None and violated else None)

    def _opt2(
        self, demand: FloatArray, at: Flows, price: FloatArray, weights: HourWeights, gradient: FloatArray
    ) -> tuple[FloatArray, SolvedBy]:
        """Return the price of delivered energy, the congestion part and the voltage part.

        Duals are taken only if they match the exact `gradient`.
        """
        for linear in (False, True) if price[0] > 0 and price[1] >= 0 else (True,):
            with suppress(SolverFailure):
                whole = fixed_root = delivered = self._duals(
                    linear, demand, at, 0, price, HourWeights(0 * weights.current, None)
                )
                if weights.current.any():
                    whole = fixed_root = self._duals(linear, demand, at, 0, price, HourWeights(weights.current, None))
                if (node := int(at.binding[0])) or weights.voltage is not None:
                    whole = self._duals(linear, demand, at, node, price, weights)
                floor = 0 if not linear else DUAL_AGREEMENT * np.abs(gradient).max()
                if np.allclose(whole, gradient, rtol=DUAL_AGREEMENT, atol=floor + 1e-9):
                    method = SolvedBy.LINEARISATION if linear else SolvedBy.RELAXATION
                    return np.array([delivered, fixed_root - delivered, whole - fixed_root]), method
        raise SolverFailure("Opt2 gave no duals")

    def _duals(
        self, linear: bool, demand: FloatArray, at: Flows, pinned: int, price: FloatArray, weights: HourWeights
    ) -> FloatArray:
        problem, solver = self._built(FixedDemand, linear)
        P, Q, v = at.P[:, 0], at.Q[:, 0], at.v[:, 0]
        voltage = np.zeros(len(v)) if weights.voltage is None else weights.voltage
        size = np.abs(price).max() * self._scale[0] + (weights.current * at.current_a.T**2).sum()
        unit = (size + 0.1 * np.abs(voltage).sum()) / 100 or 1.0
        problem.set_hour(demand, price / unit, HourWeights(weights.current / unit, voltage / unit))
        problem.network.limit_voltages(*self._pinned(pinned, v[pinned]))
        problem.network.start_at(P, Q, v)
        if linear:
            problem.network.set_losses(tangent_losses(self.feeder, P, Q, v))
        duals = problem.nodal_prices(solver)
        if duals is None or not self._agrees(self._point(problem, demand), at):
            raise SolverFailure("Opt2 left the operating point of Opt1")
        return unit * duals

    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        options = (problem.max_excess, problem.linear_losses, problem.voltage_goal)
        model, solver = self._built(ProcurementModel, *(option is not None for option in options))
        model.set_hour(problem)
        return None if solver.solve([]) is None else model.dispatch()
