"""Solving a Pyomo model of the branch flow equations: on Gurobi with its cones, or on HiGHS with tangents to them."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from models.network.balanced.formulation.branch_flow import BranchFlow
from models.solvers.choice import OTHER_ENGINES, require_installed
from models.solvers.failure import Infeasible, SolverFailure
from models.solvers.integer import TOO_LARGE, pass_to_gurobi
from models.solvers.pyomo_program import PyomoProgram

CONE_TOLERANCE = 2e-8  # on `P²/u − lP`, in units of the link's typical squared current
MAX_REFINEMENTS = 200
BOX = 1e3  # in typical flows; keeps the first, coarse programs bounded
HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}

REFUSALS = {10009: "Gurobi has no valid licence here", TOO_LARGE: "This feeder is too large for the Gurobi licence"}
GUROBI = {"OutputFlag": 0, "Threads": 1, "NonConvex": 0, "DualReductions": 0, "OptimalityTol": 1e-9}
GUROBI["BarConvTol"] = 1e-14  # of the system that gives the duals; at the default they are off by 1e-4
# Gurobi sometimes reports an optimum without duals, or stalls near one. Each is a fresh try.
ATTEMPTS = (
    {"BarQCPConvTol": 1e-9, "FeasibilityTol": 1e-9, "NumericFocus": 0, "BarHomogeneous": -1, "Presolve": -1},
    {"BarQCPConvTol": 1e-8, "FeasibilityTol": 1e-7, "NumericFocus": 3, "BarHomogeneous": 1, "Presolve": 0},
    {"BarQCPConvTol": 1e-7, "FeasibilityTol": 1e-6, "NumericFocus": 2, "BarHomogeneous": 0, "Presolve": -1},
)


def solve(engine: str, model: Any, networks: list[BranchFlow], duals_of: list[Any]) -> list[float]:
    """Load the optimum into the model, and return d(objective)/d(right-hand side) of the equalities `duals_of`.

    The cones of these `networks` hold. Raises SolverFailure, or Infeasible, if there is no optimum.
    """
    cones, gains = [], []
    for block, tree in ((network.block, network.feeder.tree) for network in networks):
        block.cone.deactivate()
        cones += [
            variable for j in block.P for variable in (block.P[j], block.Q[j], block.l[j], block.v[tree.parent[j]])
        ]
        gains += tree.gain[1:].tolist()
    program = PyomoProgram(model, HIGHS)
    given = program, program.columns(cones).reshape(-1, 4), np.array(gains)
    x, duals = _on_gurobi(*given, with_duals=bool(duals_of)) if engine == "gurobi" else _on_highs(*given)
    program.load(x)
    return [duals[program.row[constraint]] for constraint in duals_of]


def _on_highs(program: PyomoProgram, cones: IntArray, gains: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Add tangents until none is violated.

    `P² + Q² ≤ l·u` is split into `P² ≤ lP·u` and `Q² ≤ lQ·u` with `lP + lQ ≤ l`. Each half is a parabola, with
    the tangent `lP ≥ 2·a·P − a²·u` at `P/u = a`, and so needs far fewer tangents than the whole cone would.
    """
    (P, Q, l, v), start = cones.T, np.array([variable.value for variable in program.pyomo_variables], float)
    program.narrow(np.arange(program.count), -BOX, BOX**2)
    flow, v, gain, half = np.append(P, Q), np.tile(v, 2), np.tile(gains, 2), program.variables(2 * len(l))
    program.constrain(len(l), [(np.arange(len(l)), l, 1.0), (np.tile(np.arange(len(l)), 2), half, -1.0)], low=0.0)

    def add_tangents(k: IntArray, a: FloatArray) -> None:
        row = np.arange(len(k))
        program.constrain(len(k), [(row, half[k], 1.0), (row, flow[k], -2 * a), (row, v[k], a**2 * gain[k])], low=0.0)

    for a in (np.zeros(len(half)), start[flow] / (gain * start[v])):
        add_tangents(np.arange(len(half)), a)
    for _ in range(MAX_REFINEMENTS):
        program.highs.setOptionValue("simplex_iteration_limit", 20 * (program.rows + program.count))
        x = program.solve()
        a = x[flow] / (gain * np.maximum(x[v], 1e-3))
        if not len(violated := np.flatnonzero(a * x[flow] - x[half] > CONE_TOLERANCE * np.maximum(1, a**2))):
            return x, program.duals()
        add_tangents(violated, a[violated])
    raise SolverFailure(f"HiGHS did not meet the cones in {MAX_REFINEMENTS} refinements")


def _on_gurobi(program: PyomoProgram, cones: IntArray, gains: FloatArray, with_duals: bool) -> tuple[Any, Any]:
    require_installed("gurobi")
    import gurobipy as gp

    try:
        with gp.Model(env=_environment(gp)) as model:
            x = pass_to_gurobi(program, model).tolist()
            for (P, Q, l, v), gain in zip(cones.tolist(), gains.tolist(), strict=True):
                model.addQConstr(x[P] * x[P] + x[Q] * x[Q] <= gain * x[l] * x[v])
            for options in ATTEMPTS:
                model.reset()
                for name, value in (options | {"QCPDual": int(with_duals)}).items():
                    model.setParam(name, value)
                model.optimize()
                if model.Status == gp.GRB.INFEASIBLE:
                    raise Infeasible("Gurobi found the model infeasible")
                with suppress(gp.GurobiError):
                    if model.Status == gp.GRB.OPTIMAL:
                        return model.getAttr("X"), model.getAttr("Pi") if with_duals else None
            raise SolverFailure(f"Gurobi stopped with status {model.Status}, or without duals")
    except gp.GurobiError as error:
        if error.errno in REFUSALS:
            raise LmvError(f"{REFUSALS[error.errno]}, so {OTHER_ENGINES}") from None
        raise SolverFailure(f"Gurobi stopped: {error}") from error


@cache
def _environment(gurobipy: Any) -> Any:
    """One serves all hours, as a licence server may take long to grant it."""
    return gurobipy.Env(params=GUROBI)
