"""Linear programs, built a block of columns or rows at a time. Solving again starts from the last basis."""

from collections.abc import Sequence
from typing import Any, Protocol

import highspy
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import Infeasible, SolverFailure

Values = FloatArray | float
Status = highspy.HighsModelStatus

MIP_GAP, MIP_SECONDS = 1e-4, 120.0
WHOLE_WITHIN = 1e-8  # of 0 or 1; at the solvers' defaults, a site that is not paid for may still hold a little
HIGHS_MIP: dict[str, Any] = {
    "mip_rel_gap": MIP_GAP,
    "mip_feasibility_tolerance": WHOLE_WITHIN,
    # With a few choices among many continuous columns, branching is quicker than any of these.
    "mip_allow_restart": False,
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}


class Builder(Protocol):
    """All that a resource needs to describe itself."""

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray: ...

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        """`count` rows, each `low ≤ Σ terms ≤ high`."""


class Program(Builder, Protocol):
    proven: bool  # no search among whole numbers has run out of time

    def set_cost(self, variables: IntArray, cost: Values) -> None: ...

    def set_bounds(self, variables: IntArray, low: Values, high: Values) -> None: ...

    def set_whole(self, variables: IntArray, whole: bool) -> None:
        """Whether these take whole numbers only."""

    def release(self, rows: IntArray) -> None:
        """These rows no longer hold."""

    def solve(self) -> FloatArray:
        """The minimiser. Raises Infeasible if there is none."""

    def duals(self, rows: IntArray) -> FloatArray:
        """What the least cost gains with each row's bound, after a solve with no whole numbers."""


def rows_of(count: int, terms: Sequence[Term], columns: int) -> sparse.csr_array:
    row, column, value = stacked(terms)
    matrix = sparse.csr_array((value, (row, column)), (count, columns))
    matrix.eliminate_zeros()
    return matrix


class LinearProgram:
    """On HiGHS, with nothing in between."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._whole, self.proven = False, True

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        first = self._highs.getNumCol()
        self._highs.addVars(count, np.full(count, low, float), np.full(count, high, float))
        return np.arange(first, first + count)

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        first, matrix = self._highs.getNumRow(), rows_of(count, terms, self._highs.getNumCol())
        limits = np.full(count, low, float), np.full(count, high, float)
        self._highs.addRows(count, *limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        return np.arange(first, first + count)

    def set_cost(self, variables: IntArray, cost: Values) -> None:
        self._highs.changeColsCost(len(variables), variables, np.full(len(variables), cost, float))

    def set_bounds(self, variables: IntArray, low: Values, high: Values) -> None:
        count = len(variables)
        self._highs.changeColsBounds(count, variables, np.full(count, low, float), np.full(count, high, float))

    def set_whole(self, variables: IntArray, whole: bool) -> None:
        self._whole = whole and len(variables) > 0
        self._highs.changeColsIntegrality(len(variables), variables, np.full(len(variables), whole, np.uint8))
        for name, value in HIGHS_MIP.items():
            self._highs.setOptionValue(name, value)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + MIP_SECONDS if self._whole else np.inf)

    def release(self, rows: IntArray) -> None:
        for row in rows.tolist():
            self._highs.changeRowBounds(row, -np.inf, np.inf)

    def solve(self) -> FloatArray:
        self._highs.run()
        if self._highs.getModelStatus() not in (Status.kOptimal, Status.kInfeasible, Status.kTimeLimit):
            self._highs.clearSolver()
            self._highs.run()
        status = self._highs.getModelStatus()
        if status == Status.kTimeLimit and np.isfinite(self._highs.getInfo().objective_function_value):
            self.proven = False
        elif status != Status.kOptimal:
            none = status in (Status.kInfeasible, Status.kUnboundedOrInfeasible)
            raise (Infeasible if none else SolverFailure)(
                f"HiGHS stopped with {self._highs.modelStatusToString(status)}"
            )
        return np.array(self._highs.getSolution().col_value)

    def duals(self, rows: IntArray) -> FloatArray:
        return np.array(self._highs.getSolution().row_dual)[rows]
