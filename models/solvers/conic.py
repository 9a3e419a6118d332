"""A thin builder of conic programs for Clarabel, in which one call states a constraint for every node."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import SolverFailure

EQUAL, AT_MOST, IN_CONE = range(3)  # the kinds of row, in the order in which Clarabel gets them


class ConicProgram:
    """Each row is `constant − Σ terms`, and lies in a cone of its kind."""

    def __init__(self) -> None:
        self._costs, self._terms, self._constants = list[FloatArray](), list[Term](), list[FloatArray]()
        self._columns, self._kinds = 0, list[int]()
        self.duals = np.empty(0)  # by row, after a solve

    def variables(self, count: int, cost: FloatArray | float = 0.0) -> IntArray:
        self._columns += count
        self._costs.append(np.full(count, cost))
        return np.arange(self._columns - count, self._columns)

    def constrain(self, kind: int, terms: Sequence[Term], constant: FloatArray) -> slice:
        """Add rows, and return their place in `duals`."""
        first = len(self._kinds)
        self._terms += [(rows + first, columns, values) for rows, columns, values in terms]
        self._constants.append(constant)
        self._kinds += [kind] * len(constant)
        return slice(first, len(self._kinds))

    def bound(self, variables: IntArray, low: Any, high: Any) -> list[tuple[IntArray, slice]]:
        """Add bounds. Return, for the lower and the upper, the variables that have one and their place in `duals`."""
        low, high, places = np.full(len(variables), low), np.full(len(variables), high), []
        for kind, sign, limit in ((EQUAL, 1.0, low), (AT_MOST, -1.0, low), (AT_MOST, 1.0, high)):
            (k,) = np.nonzero(np.isfinite(limit) & ((low == high) == (kind == EQUAL)))
            places.append((k, self.constrain(kind, [(np.arange(len(k)), variables[k], sign)], sign * limit[k])))
        return places[1:]

    def rotated_cones(self, P: IntArray, Q: IntArray, l: IntArray, v: IntArray, gain: FloatArray) -> None:
        """Add `P² + Q² ≤ l · gain·v`, written as `‖(2P, 2Q, l − gain·v)‖ ≤ l + gain·v`."""
        row = 4 * np.arange(len(P))
        terms: list[Term] = [(row, l, -1.0), (row, v, -gain), (row + 1, P, -2.0), (row + 2, Q, -2.0)]
        self.constrain(IN_CONE, [*terms, (row + 3, l, -1.0), (row + 3, v, gain)], np.zeros(4 * len(P)))

    def solve(self) -> FloatArray | None:
        """Return the minimiser, or None if the constraints cannot be met."""
        (rows, columns, values), cost, kinds = stacked(self._terms), np.concatenate(self._costs), np.array(self._kinds)
        order, (equal, at_most, in_cones) = np.argsort(kinds, kind="stable"), np.bincount(kinds, minlength=3)
        place, unit = np.argsort(order), np.abs(cost).max() or 1.0
        matrix = sparse.csc_array((values, (place[rows], columns)), (len(order), len(cost)))
        matrix.eliminate_zeros()
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(at_most)]
        cones += [clarabel.SecondOrderConeT(4)] * (in_cones // 4)
        settings, no_quadratic_cost = clarabel.DefaultSettings(), sparse.csc_array((len(cost), len(cost)))
        settings.verbose, settings.max_threads, settings.tol_gap_abs = False, 1, 1e-10
        constants = np.concatenate(self._constants)[order]
        solution = clarabel.DefaultSolver(no_quadratic_cost, cost / unit, matrix, constants, cones, settings).solve()
        if (outcome := str(solution.status).removeprefix("Almost")) == "PrimalInfeasible":
            return None
        if outcome != "Solved":
            raise SolverFailure(f"Clarabel stopped with {solution.status}")
        self.duals = unit * np.array(solution.z)[place]
        return np.array(solution.x)
