"""A linear program with some integer columns, on HiGHS or Gurobi. Work is limited by nodes, so results repeat."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.solvers.choice import require_installed
from models.solvers.failure import Infeasible, SolverFailure
from models.solvers.linear import LinearProgram, Status, configured_highs, failure_of

NODE_COLUMNS, FEWEST_NODES, MOST_NODES = 2_000_000, 50, 2000  # the larger a program, the fewer nodes it gets
INTEGRALITY = 1e-8  # at the solvers' defaults, a site that is not paid for may still hold a little
TOO_LARGE = 10010  # Gurobi's error for a model beyond its licence
HIGHS_MIP: dict[str, Any] = {
    "output_flag": False,
    "parallel": "off",
    "mip_feasibility_tolerance": INTEGRALITY,
    # With a few choices among many continuous columns, branching is quicker than any of these, or the heuristics.
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
}
HEURISTICS = [f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")]
KNAPSACK = {"mip_pscost_minreliable": 4, "mip_allow_cut_separation_at_nodes": False, "mip_heuristic_run_rens": True}


class IntegerSolution(NamedTuple):
    x: FloatArray
    bound: float  # no solution costs less
    solver: str


def solve_integer(
    program: LinearProgram, integers: IntArray, gap: float, engine: str, knapsack: bool = False
) -> IntegerSolution:
    """Solve to this relative gap. Raises Infeasible if there is no solution.

    A `knapsack` has only binary columns, and gains more from HiGHS's heuristics than from nodes. A model that is too
    large for Gurobi's licence goes to HiGHS.
    """
    program.flush()
    nodes = min(max(NODE_COLUMNS // (40 if knapsack else 1) // program.count, FEWEST_NODES), MOST_NODES)
    if engine == "gurobi" and (solution := _on_gurobi(program, integers, gap, nodes)):
        return solution
    if not len(integers):
        return IntegerSolution(program.solve(), program.highs.getObjectiveValue(), "highs")
    limits = {"mip_rel_gap": gap, "mip_max_nodes": nodes}
    highs = configured_highs(HIGHS_MIP | limits | dict.fromkeys(HEURISTICS, False) | (KNAPSACK if knapsack else {}))
    highs.passModel(program.highs.getLp())
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    highs.run()
    if highs.getModelStatus() not in (Status.kOptimal, Status.kSolutionLimit) or not highs.getSolution().value_valid:
        raise failure_of(highs)
    return IntegerSolution(np.array(highs.getSolution().col_value), highs.getInfo().mip_dual_bound, "highs")


def pass_to_gurobi(program: LinearProgram, model: Any) -> Any:
    """Add the program to an empty Gurobi model, with its rows first and in their order. Return its variables."""
    program.flush()
    lp = program.highs.getLp()
    stored, low, high = lp.a_matrix_, np.array(lp.row_lower_), np.array(lp.row_upper_)
    layout = sparse.csr_array if stored.format_.name == "kRowwise" else sparse.csc_array
    matrix = layout((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_)).tocsr()
    x = model.addMVar(lp.num_col_, lp.col_lower_, lp.col_upper_, lp.col_cost_)
    sense = np.select([low == high, low > -np.inf], ["=", ">"], "<")
    model.addMConstr(matrix, x, sense, np.where(sense == "<", high, low))
    ranged = np.flatnonzero((sense == ">") & (high < np.inf))
    model.addMConstr(matrix[ranged], x, "<", high[ranged])
    return x


def _on_gurobi(program: LinearProgram, integers: IntArray, gap: float, nodes: int) -> IntegerSolution | None:
    require_installed("gurobi")
    import gurobipy as gp

    options = {"OutputFlag": 0, "Threads": 1, "MIPGap": gap, "NodeLimit": nodes, "IntFeasTol": INTEGRALITY}
    try:
        with gp.Env(params=options | {"FeasibilityTol": INTEGRALITY}) as env, gp.Model(env=env) as model:
            x = pass_to_gurobi(program, model)
            x.VType = np.where(np.isin(np.arange(program.count), integers), "I", "C")
            model.optimize()
            if not model.SolCount:
                is_proved = model.Status in (gp.GRB.INFEASIBLE, gp.GRB.INF_OR_UNBD)
                raise (Infeasible if is_proved else SolverFailure)(f"Gurobi stopped with status {model.Status}")
            return IntegerSolution(np.array(x.X), model.ObjBound if len(integers) else model.ObjVal, "gurobi")
    except gp.GurobiError as error:
        if error.errno != TOO_LARGE:
            raise SolverFailure(f"Gurobi stopped: {error}") from None
        return None
