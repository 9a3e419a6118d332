"""A thin builder of conic programs for Clarabel, in which one call states a constraint for every node."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import SolverFailure


class _Rows:
    """Expressions of the form `constant − Σ terms`, which must lie in one kind of cone."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.constants: list[FloatArray] = []
        self.count = 0

    def add(self, terms: Sequence[Term], constant: FloatArray) -> None:
        self.terms += [(rows + self.count, columns, values) for rows, columns, values in terms]
        self.constants.append(constant)
        self.count += len(constant)


class ConicProgram:
    def __init__(self) -> None:
        self._size, self._costs = 0, list[FloatArray]()
        self._equalities, self._inequalities, self._cones = _Rows(), _Rows(), _Rows()
        self.duals = np.empty(0)  # of the inequalities, after a solve

    def variables(self, count: int, cost: FloatArray | float = 0.0) -> IntArray:
        self._size += count
        self._costs.append(np.full(count, cost))
        return np.arange(self._size - count, self._size)

    def equal(self, terms: Sequence[Term], value: FloatArray) -> None:
        self._equalities.add(terms, value)

    def at_most(self, terms: Sequence[Term], limit: FloatArray) -> slice:
        """Add inequalities, and return their place in `duals`."""
        self._inequalities.add(terms, limit)
        return slice(self._inequalities.count - len(limit), self._inequalities.count)

    def bound(self, variables: IntArray, low: Any, high: Any) -> list[tuple[IntArray, slice]]:
        """Add bounds. Return, for the lower and the upper, the variables that have one and their place in `duals`."""
        low, high = np.full(len(variables), low), np.full(len(variables), high)
        fixed, places = low == high, []
        self.equal([(np.arange(fixed.sum()), variables[fixed], 1.0)], low[fixed])
        for sign, limit in ((-1.0, low), (1.0, high)):
            (held,) = (np.isfinite(limit) & ~fixed).nonzero()
            places.append((held, self.at_most([(np.arange(len(held)), variables[held], sign)], sign * limit[held])))
        return places

    def rotated_cones(self, P: IntArray, Q: IntArray, l: IntArray, v: IntArray, gain: FloatArray) -> None:
        """Add `P² + Q² ≤ l · gain·v`, written as `‖(2P, 2Q, l − gain·v)‖ ≤ l + gain·v`."""
        row = 4 * np.arange(len(P))
        terms: list[Term] = [(row, l, -1.0), (row, v, -gain), (row + 1, P, -2.0), (row + 2, Q, -2.0)]
        self._cones.add([*terms, (row + 3, l, -1.0), (row + 3, v, gain)], np.zeros(4 * len(P)))

    def solve(self) -> FloatArray | None:
        """Return the minimiser, or None if the constraints cannot be met."""
        every = _Rows()
        for part in (self._equalities, self._inequalities, self._cones):
            every.add(part.terms, np.concatenate([[], *part.constants]))
        cost = np.concatenate(self._costs)
        unit = np.abs(cost).max() or 1.0
        cones = [clarabel.ZeroConeT(self._equalities.count), clarabel.NonnegativeConeT(self._inequalities.count)]
        cones += [clarabel.SecondOrderConeT(4)] * (self._cones.count // 4)
        rows, columns, values = stacked(every.terms)
        matrix = sparse.csc_array((values, (rows, columns)), (every.count, self._size))
        matrix.eliminate_zeros()
        constants = np.concatenate(every.constants)
        settings, no_quadratic_cost = clarabel.DefaultSettings(), sparse.csc_array((self._size, self._size))
        settings.verbose, settings.max_threads, settings.tol_gap_abs = False, 1, 1e-10
        solution = clarabel.DefaultSolver(no_quadratic_cost, cost / unit, matrix, constants, cones, settings).solve()
        outcome = str(solution.status).removeprefix("Almost")
        if outcome == "PrimalInfeasible":
            return None
        if outcome != "Solved":
            raise SolverFailure(f"Clarabel stopped with {solution.status}")
        self.duals = unit * np.array(solution.z[self._equalities.count : every.count - self._cones.count])
        return np.array(solution.x)
