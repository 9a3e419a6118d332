"""A Pyomo model on Gurobi, cones and all."""

from typing import Any

from pyomo.common.tee import capture_output
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Gurobi

from models.errors import LmvError
from models.network.balanced.formulation import MIP_GAP, MIP_SECONDS, SILENT
from models.network.balanced.formulation.branch_flow import Cone
from models.solvers.choice import NO_GUROBI, OTHER_ENGINES
from models.solvers.failure import SolverFailure

try:
    import gurobipy
except ImportError:
    raise LmvError(NO_GUROBI) from None

TOO_LARGE, NO_LICENCE = 10010, 10009
COMMON: dict[str, float] = {"OutputFlag": 0, "Threads": 1, "NonConvex": 0, "DualReductions": 0, "OptimalityTol": 1e-9}
COMMON["BarConvTol"] = 1e-14  # of the system that gives the duals; at the default they are off by 1e-4
# Gurobi sometimes reports an optimum without duals, or stalls near one. Each is a fresh try.
ATTEMPTS = (
    {"BarQCPConvTol": 1e-9, "FeasibilityTol": 1e-9, "NumericFocus": 0, "BarHomogeneous": -1, "Presolve": -1},
    {"BarQCPConvTol": 1e-8, "FeasibilityTol": 1e-7, "NumericFocus": 3, "BarHomogeneous": 1, "Presolve": 0},
    {"BarQCPConvTol": 1e-7, "FeasibilityTol": 1e-6, "NumericFocus": 2, "BarHomogeneous": 0, "Presolve": -1},
)


class GurobiSolver:
    def __init__(self, model: Any, cones: list[Cone]) -> None:
        self._model, self._solver = model, Gurobi()
        self._loaded = False
        self._solver.config.load_solution = False
        self._solver.config.solver_output_logger = SILENT
        if not self._solver.available():
            raise LmvError(f"Gurobi has no valid licence here, so {OTHER_ENGINES}")

    def solve(self, duals_of: list[Any]) -> list[float] | None:
        for attempt, options in enumerate(ATTEMPTS):
            if attempt:
                self._solver.reset()
            outcome = self._optimise(COMMON | options | {"QCPDual": int(bool(duals_of))}).termination_condition
            if outcome == TerminationCondition.infeasible:
                return None
            if outcome == TerminationCondition.optimal and (duals := self._duals(duals_of)) is not None:
                self._solver.load_vars()
                return duals
        raise SolverFailure(f"Gurobi stopped with {outcome.name}, or without duals")

    def best_found(self, options: dict[str, Any]) -> bool:
        """Load the best answer, proven or not. False if there is none."""
        if feasible := self._optimise(options).best_feasible_objective is not None:
            self._solver.load_vars()
        return feasible

    def _optimise(self, options: dict[str, Any]) -> Any:
        self._solver.gurobi_options = options
        try:
            if not self._loaded:
                with capture_output(capture_fd=True):  # Gurobi prints its remarks before it takes any option
                    self._solver.set_instance(self._model)
                    self._solver.set_gurobi_param("OutputFlag", 0)
                self._loaded = True
            return self._solver.solve(self._model)
        except gurobipy.GurobiError as error:
            if error.errno == TOO_LARGE:
                raise LmvError(f"This feeder is too large for the Gurobi licence, so {OTHER_ENGINES}") from None
            if error.errno == NO_LICENCE:
                raise LmvError(f"Gurobi has no valid licence here, so {OTHER_ENGINES}") from None
            raise SolverFailure(f"Gurobi stopped: {error}") from error

    def _duals(self, constraints: list[Any]) -> list[float] | None:
        try:
            duals = self._solver.get_duals(constraints) if constraints else {}
        except (gurobipy.GurobiError, AttributeError, RuntimeError):
            return None
        return [duals[constraint] for constraint in constraints]


def solve_mixed_integer(model: Any) -> bool:
    return GurobiSolver(model, []).best_found(
        {"OutputFlag": 0, "Threads": 1, "TimeLimit": MIP_SECONDS, "MIPGap": MIP_GAP}
    )
