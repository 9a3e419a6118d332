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

# Steepest edge works out its weights afresh whenever rows are added, which costs more than Devex's few more steps.
HIGHS_LP: dict[str, Any] = {"output_flag": False, "simplex_dual_edge_weight_strategy": 1}


class Builder(Protocol):
    """All that a resource needs to describe itself."""

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray: ...

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        """Add `count` rows, each `low ≤ Σ terms ≤ high`."""


def configured_highs(options: dict[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def failure_of(highs: Any) -> SolverFailure:
    status = highs.getModelStatus()
    is_proved = status in (Status.kInfeasible, Status.kUnboundedOrInfeasible)
    return (Infeasible if is_proved else SolverFailure)(f"HiGHS stopped with {highs.modelStatusToString(status)}")


class LinearProgram:
    """A program on HiGHS. New columns and rows wait until it is solved, and are then passed on together."""

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.highs = configured_highs(HIGHS_LP | (options or {}))
        self.rows, self._terms, self._limits = 0, list[Term](), list[FloatArray]()
        self.count, self._passed, self._columns = 0, 0, np.zeros((3, 0))  # each one's cost, low and high

    def copy(self) -> "LinearProgram":
        """Return a program with the same columns and rows. This one must not have been solved."""
        twin = LinearProgram()
        twin.count, twin._columns = self.count, self._columns.copy()
        twin.rows, twin._terms, twin._limits = self.rows, self._terms.copy(), self._limits.copy()
        return twin

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        first, self.count = self.count, self.count + count
        if self.count > self._columns.shape[1]:
            self._columns = np.hstack([self._columns, np.zeros((3, self.count))])
        self._columns[1, first : self.count], self._columns[2, first : self.count] = low, high
        return np.arange(first, self.count)

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        (row, column, value), limits = stacked(terms), np.empty((2, count))
        limits[0], limits[1] = low, high
        self._terms.append((row + (self.rows - self.highs.getNumRow()), column, value))
        self._limits.append(limits)
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def flush(self) -> None:
        if count := self.count - self._passed:
            self.highs.addCols(count, *self._columns[:, self._passed : self.count], 0, [], [], [])
            self._passed = self.count
        if count := self.rows - self.highs.getNumRow():
            row, column, value = stacked(self._terms)
            new = sparse.csr_array((value, (row, column)), (count, self.count))
            self.highs.addRows(count, *np.hstack(self._limits), new.nnz, new.indptr[:-1], new.indices, new.data)
        self._terms, self._limits = [], []

    def set_cost(self, variables: IntArray, cost: Values) -> None:
        self._columns[0, variables] = cost
        if len(old := variables[variables < self._passed]):
            self.highs.changeColsCost(len(old), old, self._columns[0, old])

    def add_cost(self, variables: IntArray, cost: Values) -> None:
        self.set_cost(variables, self._columns[0, variables] + cost)

    def set_bounds(self, variables: IntArray, low: Values, high: Values) -> None:
        self._columns[1, variables], self._columns[2, variables] = low, high
        if len(old := variables[variables < self._passed]):
            self.highs.changeColsBounds(len(old), old, self._columns[1, old], self._columns[2, old])

    def bounds(self, variables: IntArray) -> FloatArray:
        """Return them by ([low, high], variable)."""
        return self._columns[1:, variables]

    def narrow(self, variables: IntArray, low: Values = -np.inf, high: Values = np.inf) -> None:
        """Make these bounds hold as well as those that the variables have."""
        least, most = self.bounds(variables)
        self.set_bounds(variables, np.maximum(least, low), np.minimum(most, high))

    def solve(self) -> FloatArray:
        """Return the minimiser. Raises Infeasible if there is none."""
        self.flush()
        self.highs.run()
        if self.highs.getModelStatus() not in (Status.kOptimal, Status.kInfeasible):  # the last basis was of no use
            self.highs.clearSolver()
            self.highs.run()
        if self.highs.getModelStatus() != Status.kOptimal:
            raise failure_of(self.highs)
        return np.fromiter(self.highs.getSolution().col_value, float, self.count)

    def duals(self) -> FloatArray:
        """Return what the least cost gains with each row's bound."""
        return np.array(self.highs.getSolution().row_dual)
