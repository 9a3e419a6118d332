"""A linear or mixed-integer program as a Pyomo model, for HiGHS or Gurobi."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Gurobi, Highs
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from models.arrays import FloatArray, IntArray, Term
from models.solvers.choice import require_installed
from models.solvers.failure import Infeasible, SolverFailure
from models.solvers.linear import HIGHS_MIP, MIP_GAP, MIP_SECONDS, WHOLE_WITHIN, Values, rows_of

GUROBI = {"OutputFlag": 0, "Threads": 1, "DualReductions": 0, "MIPGap": MIP_GAP, "IntFeasTol": WHOLE_WITHIN}
GUROBI["FeasibilityTol"] = 1e-8
TOO_LARGE = 10010  # for Gurobi's licence
SILENT = logging.getLogger(f"{__name__}.log")
SILENT.disabled = True


def _finite(values: Values, count: int) -> list[float | None]:
    return [one if np.isfinite(one) else None for one in np.full(count, values, float).tolist()]


class PyomoProgram:
    """A model that is too large for Gurobi's licence goes to HiGHS, and `engine` then says so."""

    def __init__(self, engine: str) -> None:
        require_installed(engine)
        self.model: Any = pyo.ConcreteModel()
        self.model.x, self.model.rows = pyo.VarList(), pyo.ConstraintList()
        self.model.cost = pyo.Objective(expr=0.0)
        self._columns: list[Any] = []
        self._rows: list[Any] = []
        self._cost, self._cost_changed, self.proven = dict[int, float](), True, True
        self._use(engine)

    def _use(self, engine: str) -> None:
        self.engine = engine
        self._solver: Any = Gurobi() if engine == "gurobi" else Highs()
        if engine == "gurobi":
            self._solver.gurobi_options = dict(GUROBI)
        else:
            self._solver.highs_options = HIGHS_MIP | {"output_flag": False}
        config, changes = self._solver.config, self._solver.update_config
        config.load_solution, config.solver_output_logger, config.time_limit = False, SILENT, MIP_SECONDS
        changes.update_constraints = changes.update_params = changes.update_named_expressions = False

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        added = np.arange(len(self._columns), len(self._columns) + count)
        self._columns += [self.model.x.add() for _ in range(count)]
        self.set_bounds(added, low, high)
        return added

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        start, columns, values = (field.tolist() for field in rows_of(count, terms, len(self._columns)))
        for row, (least, most) in enumerate(zip(_finite(low, count), _finite(high, count), strict=True)):
            own = slice(start[row], start[row + 1])
            self._rows.append(self.model.rows.add((least, self._sum(columns[own], values[own]), most)))
        return np.arange(len(self._rows) - count, len(self._rows))

    def _sum(self, columns: list[int], values: list[float]) -> Any:
        pairs = zip(columns or [0], values or [0.0], strict=True)
        return LinearExpression([MonomialTermExpression((value, self._columns[column])) for column, value in pairs])

    def set_cost(self, variables: IntArray, cost: Values) -> None:
        self._cost |= zip(variables.tolist(), np.full(len(variables), cost, float).tolist(), strict=True)
        self._cost_changed = True

    def set_bounds(self, variables: IntArray, low: Values, high: Values) -> None:
        count = len(variables)
        for column, least, most in zip(variables.tolist(), _finite(low, count), _finite(high, count), strict=True):
            self._columns[column].bounds = least, most

    def bounds(self, variables: IntArray) -> FloatArray:
        found = np.array([self._columns[one].bounds for one in variables.tolist()], float).reshape(-1, 2)
        return np.where(np.isnan(found), [-np.inf, np.inf], found).T

    def set_whole(self, variables: IntArray, whole: bool, gap: float = MIP_GAP) -> None:
        options = self._solver.gurobi_options if self.engine == "gurobi" else self._solver.highs_options
        options["MIPGap" if self.engine == "gurobi" else "mip_rel_gap"] = gap
        for column in variables.tolist():
            self._columns[column].domain = pyo.Integers if whole else pyo.Reals

    def release(self, rows: IntArray) -> None:
        for row in rows.tolist():
            self._rows[row].deactivate()

    def solve(self) -> FloatArray:
        if self._cost_changed:
            self.model.cost.set_value(self._sum(list(self._cost), list(self._cost.values())))
            self._cost_changed = False
        found = self._optimise()
        ended = found.termination_condition
        if ended == TerminationCondition.maxTimeLimit and found.best_feasible_objective is not None:
            self.proven = False
        elif ended != TerminationCondition.optimal:
            none = ended in (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded)
            raise (Infeasible if none else SolverFailure)(f"{self.engine} stopped with {ended.name}")
        values = self._solver.get_primals()
        return np.array([values.get(one, max(one.lb or 0.0, 0.0)) for one in self._columns])

    def _optimise(self) -> Any:
        if self.engine == "gurobi":
            from gurobipy import GurobiError

            try:
                with capture_output(capture_fd=True):  # Gurobi prints its remarks before it takes any option
                    return self._solver.solve(self.model)
            except GurobiError as error:
                if error.errno != TOO_LARGE:
                    raise SolverFailure(f"Gurobi stopped: {error}") from error
                self._use("highs")
        return self._solver.solve(self.model)

    def duals(self, rows: IntArray) -> FloatArray:
        wanted = [self._rows[row] for row in rows.tolist()]
        found = self._solver.get_duals(wanted) if wanted else {}
        return np.array([found[row] for row in wanted], float)
