"""A Pyomo model on HiGHS, which has no cones: each is replaced by tangents, added until none is violated.

`P² + Q² ≤ l·u` is split into `P² ≤ lP·u` and `Q² ≤ lQ·u` with `lP + lQ ≤ l`. Each half is a parabola, with
the tangent `lP ≥ 2·a·P − a²·u` at `P/u = a`, and so needs far fewer tangents than the whole cone would.
"""

from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.solvers import Highs
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.network.balanced.formulation import MIP_GAP, MIP_SECONDS, SILENT
from models.network.balanced.formulation.branch_flow import Cone
from models.solvers.failure import SolverFailure

CONE_TOLERANCE = 2e-8  # on `P²/u − lP`, in units of the link's typical squared current
MAX_REFINEMENTS = 200
FIRST_TANGENTS = (-3.0, -1.0, -0.3, 0.3, 1.0, 3.0)
BOX = 1e3  # in typical flows; keeps the first, coarse programs bounded
OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "presolve": "off",
}
Status = highspy.HighsModelStatus


class HighsSolver:
    def __init__(self, model: Any, cones: list[Cone]) -> None:
        self._model, self._cones = model, cones
        for constraint in model.component_objects(pyo.Constraint):
            if constraint.local_name == "cone":
                constraint.deactivate()

    def solve(self, duals_of: list[Any]) -> list[float] | None:
        form = LinearStandardFormCompiler().write(self._model, format=StandardFormFormat.MIXED_STANDARD_FORM)
        variables = {id(var): var for var in (*form.columns, *(var for cone in self._cones for var in cone[:4]))}
        column = {key: position for position, key in enumerate(variables)}
        program = _Program(form, list(variables.values()))
        if self._cones:
            columns = np.array([[column[id(var)] for var in cone[:4]] for cone in self._cones]).T
            program.add_cones(columns, np.array([cone.gain for cone in self._cones]))
        x = program.refine()
        if x is None:
            return None
        for variable, value in zip(variables.values(), x.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)
        duals = dict(zip((row.constraint for row in form.rows), program.highs.getSolution().row_dual, strict=False))
        return [duals[constraint] for constraint in duals_of]


class _Program:
    def __init__(self, form: Any, variables: list[Any]) -> None:
        self.highs: Any = highspy.Highs()
        for option, value in OPTIONS.items():
            self.highs.setOptionValue(option, value)
        self._start = np.array([var.value for var in variables], float)
        low, high = np.array([var.bounds for var in variables], float).T
        self.highs.addVars(len(variables), np.nan_to_num(low, nan=-BOX), np.nan_to_num(high, nan=BOX**2))
        cost = form.c.toarray()[0]
        self.highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        sense, rhs = np.array([row.bound_type for row in form.rows]), np.array(form.rhs, float)
        self._add_rows(form.A, np.where(sense > 0, -np.inf, rhs), np.where(sense < 0, np.inf, rhs))
        self._flow = self._half = self._v = np.empty(0, np.int64)
        self._gain = np.empty(0)

    def _add_rows(self, matrix: Any, low: FloatArray, high: FloatArray) -> None:
        rows = sparse.csr_array(matrix)
        self.highs.addRows(len(low), low, high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _at_least_zero(self, columns: list[IntArray], values: list[FloatArray]) -> None:
        count = len(columns[0])
        entries = (np.concatenate(values), (np.tile(np.arange(count), len(columns)), np.concatenate(columns)))
        self._add_rows(
            sparse.coo_array(entries, (count, self.highs.getNumCol())), np.zeros(count), np.full(count, np.inf)
        )

    def add_cones(self, columns: IntArray, gain: FloatArray) -> None:
        (P, Q, l, v), count = columns, len(gain)
        self._flow, self._v, self._gain = np.concatenate([P, Q]), np.tile(v, 2), np.tile(gain, 2)
        self._half = self.highs.getNumCol() + np.arange(2 * count)
        self.highs.addVars(2 * count, np.zeros(2 * count), np.full(2 * count, np.inf))
        ones, every = np.ones(count), np.arange(2 * count)
        self._at_least_zero([l, self._half[:count], self._half[count:]], [ones, -ones, -ones])
        for slope in FIRST_TANGENTS:
            self._add_tangents(every, np.full(2 * count, slope))
        self._add_tangents(every, self._start[self._flow] / (self._gain * self._start[self._v]))

    def _add_tangents(self, halves: IntArray, a: FloatArray) -> None:
        columns = [self._half[halves], self._flow[halves], self._v[halves]]
        self._at_least_zero(columns, [np.ones(len(a)), -2 * a, a**2 * self._gain[halves]])

    def refine(self) -> FloatArray | None:
        for _ in range(MAX_REFINEMENTS):
            status = self._run()
            if status == Status.kInfeasible:
                return None
            if status != Status.kOptimal:
                raise SolverFailure(f"HiGHS stopped with {self.highs.modelStatusToString(status)}")
            x = np.array(self.highs.getSolution().col_value)
            a = x[self._flow] / (self._gain * np.maximum(x[self._v], 1e-3))
            violated = np.flatnonzero(a * x[self._flow] - x[self._half] > CONE_TOLERANCE * np.maximum(1, a**2))
            if not len(violated):
                return x
            self._add_tangents(violated, a[violated])
        raise SolverFailure(f"HiGHS did not meet the cones in {MAX_REFINEMENTS} refinements")

    def _run(self) -> Any:
        self.highs.setOptionValue("simplex_iteration_limit", 20 * (self.highs.getNumRow() + self.highs.getNumCol()))
        self.highs.run()
        if self.highs.getModelStatus() not in (Status.kOptimal, Status.kInfeasible):
            self.highs.clearSolver()  # nearly parallel tangents can spoil a warm basis
            self.highs.setOptionValue("presolve", "on")
            self.highs.run()
        return self.highs.getModelStatus()


def solve_mixed_integer(model: Any) -> bool:
    solver = Highs()
    solver.config.load_solution, solver.config.time_limit, solver.config.mip_gap = False, MIP_SECONDS, MIP_GAP
    solver.config.solver_output_logger, solver.config.warmstart = SILENT, True
    if solver.solve(model).best_feasible_objective is None:
        return False
    solver.load_vars()
    return True
