"""A thin builder of linear programs for HiGHS. Solving again after a change starts from the last basis."""

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import SolverFailure

Values = FloatArray | float


class LinearProgram:
    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        first = self._highs.getNumCol()
        self._highs.addVars(count, np.full(count, low, float), np.full(count, high, float))
        return np.arange(first, first + count)

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> None:
        """`count` rows, each `low ≤ Σ terms ≤ high`."""
        rows, columns, values = stacked(terms)
        matrix = sparse.csr_array((values, (rows, columns)), (count, self._highs.getNumCol()))
        limits = np.full(count, low, float), np.full(count, high, float)
        self._highs.addRows(count, *limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def set_cost(self, variables: IntArray, cost: Values) -> None:
        self._highs.changeColsCost(len(variables), variables, np.full(len(variables), cost, float))

    def solve(self) -> FloatArray:
        """The minimiser."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()
            self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverFailure(f"HiGHS stopped with {self._highs.modelStatusToString(status)}")
        return np.array(self._highs.getSolution().col_value)
