"""A thin builder of conic programs for Clarabel, in which one call states a constraint for every node."""

from collections.abc import Sequence

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray, Term, stacked
from models.dispatch import SolverFailure


class _Rows:
    """Affine expressions, each `Σ terms + constant`."""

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
        self._size = 0
        self._costs: list[tuple[IntArray, FloatArray]] = []
        self._zero, self._nonnegative, self._cones = _Rows(), _Rows(), _Rows()

    def variables(self, count: int) -> IntArray:
        self._size += count
        return np.arange(self._size - count, self._size)

    def minimise(self, variables: IntArray, cost: FloatArray) -> None:
        """Add terms to the objective."""
        self._costs.append((variables, cost))

    def equal(self, terms: Sequence[Term], value: FloatArray) -> None:
        self._zero.add(terms, -value)

    def at_most(self, terms: Sequence[Term], limit: FloatArray) -> None:
        self._nonnegative.add([(rows, columns, -values) for rows, columns, values in terms], limit)

    def bound(self, variables: IntArray, low: FloatArray, high: FloatArray) -> None:
        fixed = low == high
        self.equal([(np.arange(fixed.sum()), variables[fixed], 1.0)], low[fixed])
        for sign, limit in ((-1.0, low), (1.0, high)):
            held = np.isfinite(limit) & ~fixed
            self.at_most([(np.arange(held.sum()), variables[held], sign)], sign * limit[held])

    def rotated_cones(self, P: IntArray, Q: IntArray, l: IntArray, v: IntArray, gain: FloatArray) -> None:
        """`P² + Q² ≤ l · gain·v`, written as `‖(2P, 2Q, l − gain·v)‖ ≤ l + gain·v`."""
        row = 4 * np.arange(len(P))
        self._cones.add(
            [
                (row, l, 1.0),
                (row, v, gain),
                (row + 1, P, 2.0),
                (row + 2, Q, 2.0),
                (row + 3, l, 1.0),
                (row + 3, v, -gain),
            ],
            np.zeros(4 * len(P)),
        )

    def solve(self) -> FloatArray | None:
        """The minimiser, or None if the constraints cannot be met."""
        whole = _Rows()
        for part in (self._zero, self._nonnegative, self._cones):
            whole.add(part.terms, np.concatenate([np.empty(0), *part.constants]))
        rows, columns, values = stacked(whole.terms)
        matrix = sparse.csc_matrix((-values, (rows, columns)), (whole.count, self._size))
        matrix.eliminate_zeros()
        cost = np.zeros(self._size)
        for variables, part_cost in self._costs:
            np.add.at(cost, variables, part_cost)
        cost /= np.abs(cost).max() or 1.0
        cones = [clarabel.ZeroConeT(self._zero.count), clarabel.NonnegativeConeT(self._nonnegative.count)]
        cones += [clarabel.SecondOrderConeT(4)] * (self._cones.count // 4)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.tol_gap_abs = 1e-10
        no_quadratic = sparse.csc_matrix((self._size, self._size))
        solution = clarabel.DefaultSolver(
            no_quadratic, cost, matrix, np.concatenate(whole.constants), cones, settings
        ).solve()
        outcome = str(solution.status).removeprefix("Almost")
        if outcome == "PrimalInfeasible":
            return None
        if outcome != "Solved":
            raise SolverFailure(f"Clarabel stopped with {solution.status}")
        return np.array(solution.x)
