"""A thin builder of conic programs for Clarabel, in which one call states a constraint for every node."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import SolverFailure


class _Rows:
    """Blocks of expressions, each `constant − Σ terms`, which must lie in one kind of cone."""

    def __init__(self) -> None:
        self.blocks: list[tuple[Sequence[Term], FloatArray]] = []
        self.count = 0

    def add(self, terms: Sequence[Term], constant: FloatArray) -> None:
        if len(constant):
            self.blocks.append((terms, constant))
            self.count += len(constant)


class ConicProgram:
    def __init__(self) -> None:
        self._size = 0
        self._costs: list[tuple[IntArray, FloatArray]] = []
        self._equalities, self._inequalities, self._cones = _Rows(), _Rows(), _Rows()
        self.duals = np.empty(0)  # of the inequalities, after a solve

    def variables(self, count: int) -> IntArray:
        self._size += count
        return np.arange(self._size - count, self._size)

    def minimise(self, variables: IntArray, cost: FloatArray) -> None:
        """Add terms to the objective."""
        self._costs.append((variables, cost))

    def equal(self, terms: Sequence[Term], value: FloatArray) -> None:
        self._equalities.add(terms, value)

    def at_most(self, terms: Sequence[Term], limit: FloatArray) -> slice:
        """Returns their place in `duals`."""
        self._inequalities.add(terms, limit)
        return slice(self._inequalities.count - len(limit), self._inequalities.count)

    def bound(self, variables: IntArray, low: FloatArray, high: FloatArray) -> list[tuple[IntArray, slice]]:
        """Returns, for the lower and the upper bounds, the variables that have one and their place in `duals`."""
        fixed, found = low == high, []
        if fixed.any():
            self.equal([(np.arange(fixed.sum()), variables[fixed], 1.0)], low[fixed])
        for sign, limit in ((-1.0, low), (1.0, high)):
            (held,) = (np.isfinite(limit) & ~fixed).nonzero()
            found.append((held, self.at_most([(np.arange(len(held)), variables[held], sign)], sign * limit[held])))
        return found

    def rotated_cones(self, P: IntArray, Q: IntArray, l: IntArray, v: IntArray, gain: FloatArray) -> None:
        """`P² + Q² ≤ l · gain·v`, written as `‖(2P, 2Q, l − gain·v)‖ ≤ l + gain·v`."""
        row = 4 * np.arange(len(P))
        terms: list[Term] = [(row, l, -1.0), (row, v, -gain), (row + 1, P, -2.0), (row + 2, Q, -2.0)]
        self._cones.add([*terms, (row + 3, l, -1.0), (row + 3, v, gain)], np.zeros(4 * len(P)))

    def solve(self, refined: bool = True) -> FloatArray | None:
        """The minimiser, or None if the constraints cannot be met.

        Steps that are not `refined` are quicker, and must reach the same tolerance, but stall more often.
        """
        parts = (self._equalities, self._inequalities, self._cones)
        blocks, first = [block for part in parts for block in part.blocks], 0
        terms: list[Term] = []
        for own, constant in blocks:
            terms += [(rows + first, columns, values) for rows, columns, values in own]
            first += len(constant)
        cost = np.zeros(self._size)
        for variables, part_cost in self._costs:
            cost[variables] += part_cost
        unit = np.abs(cost).max() or 1.0
        cones = [clarabel.ZeroConeT(self._equalities.count), clarabel.NonnegativeConeT(self._inequalities.count)]
        cones += [clarabel.SecondOrderConeT(4)] * (self._cones.count // 4)
        rows, columns, values = stacked(terms)
        matrix = sparse.csc_array((values, (rows, columns)), (first, self._size))
        matrix.eliminate_zeros()
        constants = np.concatenate([constant for _, constant in blocks])
        solution = clarabel.DefaultSolver(
            _no_quadratic_cost(self._size), cost / unit, matrix, constants, cones, _settings(refined)
        ).solve()
        outcome = str(solution.status).removeprefix("Almost" if refined else "")
        if outcome == "PrimalInfeasible":
            return None
        if outcome != "Solved":
            raise SolverFailure(f"Clarabel stopped with {solution.status}")
        self.duals = unit * np.array(solution.z[self._equalities.count : first - self._cones.count])
        return np.array(solution.x)


@lru_cache(maxsize=64)
def _no_quadratic_cost(size: int) -> Any:
    return sparse.csc_array((size, size))


@cache
def _settings(refined: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.tol_gap_abs = False, 1, 1e-10
    settings.iterative_refinement_enable = refined
    return settings
