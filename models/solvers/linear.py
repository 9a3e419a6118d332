"""Linear programs, built a block of columns or rows at a time. Solving again starts from the last basis."""

from collections.abc import Sequence
from typing import Any, Protocol

import highspy
import numpy as np

from models.arrays import FloatArray, IntArray, Term, stacked
from models.solvers.failure import Infeasible, SolverFailure

Values = FloatArray | float
Status = highspy.HighsModelStatus

ANSWERS = Status.kOptimal, Status.kInfeasible, Status.kTimeLimit, Status.kObjectiveBound
MIP_GAP, MIP_SECONDS = 1e-4, 120.0
FEW_CHOICES, MOST_BRANCHES = 24, 150
WHOLE_WITHIN = 1e-8  # of 0 or 1; at the solvers' defaults, a site that is not paid for may still hold a little
# Steepest edge works out its weights afresh whenever rows are added, which costs more than Devex's few more steps.
HIGHS_LP: dict[str, Any] = {"output_flag": False, "simplex_dual_edge_weight_strategy": 1}
# For a lean program that is solved many times. Scaling saves its first solve more than it costs, but not the others.
AS_WRITTEN: dict[str, Any] = {"presolve": "off", "simplex_scale_strategy": 0}
SCALED: dict[str, Any] = {"simplex_scale_strategy": 2}
PREPARED: dict[str, Any] = {"presolve": "choose"} | SCALED  # HiGHS's own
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

    def bounds(self, variables: IntArray) -> FloatArray:
        """By ([low, high], variable)."""

    def set_whole(self, variables: IntArray, whole: bool, gap: float = MIP_GAP) -> None:
        """Whether these, which lie between 0 and 1, take only one of the two. The cost may miss its least by `gap`."""

    def release(self, rows: IntArray) -> None:
        """These rows no longer hold."""

    def solve(self) -> FloatArray:
        """The minimiser. Raises Infeasible if there is none."""

    def duals(self, rows: IntArray) -> FloatArray:
        """What the least cost gains with each row's bound, after a solve with no whole numbers."""


def narrow(program: Program, variables: IntArray, low: Values, high: Values) -> None:
    """These bounds hold as well as those that the variables have."""
    least, most = program.bounds(variables)
    program.set_bounds(variables, np.maximum(least, low), np.minimum(most, high))


def rows_of(count: int, terms: Sequence[Term], columns: int) -> tuple[IntArray, IntArray, FloatArray]:
    """Where each row starts and the last ends, and the columns and values. SciPy takes longer over its checks."""
    row, column, value = stacked(terms)
    place, own = np.unique(row * columns + column, return_inverse=True)
    total = np.bincount(own, value, len(place)).astype(float)
    row, column = np.divmod(place[total != 0], columns)
    return np.searchsorted(row, np.arange(count + 1)), column, total[total != 0]


class LinearProgram:
    """On HiGHS, with nothing in between. What is new waits until it is needed, and is then passed on together."""

    def __init__(self, as_written: bool = False) -> None:
        self._highs: Any = highspy.Highs()
        self._options = HIGHS_LP | (AS_WRITTEN if as_written else {})
        self._set(self._options | SCALED)
        self._whole, self._gap, self.proven, self._is_new = np.empty(0, np.int64), MIP_GAP, True, True
        self._rows, self._terms, self._limits = 0, list[Term](), list[FloatArray]()
        self._count, self._passed, self._columns = 0, 0, np.zeros((3, 0))  # each one's cost, low and high

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        first, self._count = self._count, self._count + count
        if self._count > self._columns.shape[1]:
            self._columns = np.hstack([self._columns, np.zeros((3, self._count))])
        self._columns[1, first : self._count], self._columns[2, first : self._count] = low, high
        return np.arange(first, self._count)

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        (row, column, value), limits = stacked(terms), np.empty((2, count))
        limits[0], limits[1] = low, high
        self._terms.append((row + (self._rows - self._highs.getNumRow()), column, value))
        self._limits.append(limits)
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def _pass_on(self) -> None:
        if count := self._count - self._passed:
            self._highs.addCols(count, *self._columns[:, self._passed : self._count], 0, [], [], [])
            self._passed = self._count
        if count := self._rows - self._highs.getNumRow():
            start, column, value = rows_of(count, self._terms, self._count)
            self._highs.addRows(count, *np.hstack(self._limits), len(value), start[:-1], column, value)
        self._terms, self._limits = [], []

    def set_cost(self, variables: IntArray, cost: Values) -> None:
        self._columns[0, variables] = cost
        if len(old := variables[variables < self._passed]):
            self._highs.changeColsCost(len(old), old, self._columns[0, old])

    def set_bounds(self, variables: IntArray, low: Values, high: Values) -> None:
        self._columns[1, variables], self._columns[2, variables] = low, high
        if len(old := variables[variables < self._passed]):
            self._highs.changeColsBounds(len(old), old, self._columns[1, old], self._columns[2, old])

    def bounds(self, variables: IntArray) -> FloatArray:
        return self._columns[1:, variables]

    def set_whole(self, variables: IntArray, whole: bool, gap: float = MIP_GAP) -> None:
        self._whole, self._gap = variables if whole else variables[:0], gap

    def release(self, rows: IntArray) -> None:
        if len(rows):
            self._pass_on()
        for row in rows.tolist():
            self._highs.changeRowBounds(row, -np.inf, np.inf)

    def solve(self) -> FloatArray:
        self._pass_on()
        if not len(self._whole):
            return self._run()
        try:
            found = self._branch() if len(self._whole) <= FEW_CHOICES else None
        finally:
            self.set_bounds(self._whole, 0.0, 1.0)
            self._highs.setOptionValue("objective_bound", np.inf)
        return self._mixed_integer() if found is None else found

    def _branch(self) -> FloatArray | None:
        """Depth first, each from the last basis. With a few choices that beats HiGHS's own search many times over."""
        whole, least, best = self._whole, np.inf, None
        waiting = [(-np.inf, np.zeros(len(whole)), np.ones(len(whole)))]
        for _ in range(MOST_BRANCHES):
            waiting = [node for node in waiting if node[0] + self._gap * abs(node[0]) < least or best is None]
            if not waiting:
                if best is None:
                    raise Infeasible("no choice would do")
                return best
            _, low, high = waiting.pop()
            self.set_bounds(whole, low, high)
            self._highs.setOptionValue("objective_bound", least)
            try:
                x = self._run()
            except Infeasible:
                continue
            cost, taken = self._highs.getObjectiveValue(), x[whole]
            if (between := (low < high) & (np.abs(taken - taken.round()) > WHOLE_WITHIN)).any():
                one = np.arange(len(whole)) == np.argmax(taken * between)
                sides = [(cost, low, high * ~one), (cost, low + one, high)]
                waiting += sides[::-1] if low.any() and taken[one] < 0.5 else sides
            elif cost < least:
                least, best = cost, x
        return None

    def _mixed_integer(self) -> FloatArray:
        highs, whole = self._highs, self._whole
        self._set(PREPARED | HIGHS_MIP | {"mip_rel_gap": self._gap, "time_limit": highs.getRunTime() + MIP_SECONDS})
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        try:
            return self._run()
        finally:
            highs.changeColsIntegrality(len(whole), whole, np.zeros(len(whole), np.uint8))
            self._set(self._options | {"time_limit": np.inf})

    def _run(self) -> FloatArray:
        self._highs.run()
        if self._is_new:
            self._is_new = False
            self._set(self._options)
        if self._highs.getModelStatus() not in ANSWERS:
            self._highs.clearSolver()
            self._set(PREPARED)
            self._highs.run()
        status = self._highs.getModelStatus()
        if status == Status.kTimeLimit and np.isfinite(self._highs.getInfo().objective_function_value):
            self.proven = False
        elif status != Status.kOptimal:
            none = status in (Status.kInfeasible, Status.kUnboundedOrInfeasible, Status.kObjectiveBound)
            raise (Infeasible if none else SolverFailure)(
                f"HiGHS stopped with {self._highs.modelStatusToString(status)}"
            )
        return np.fromiter(self._highs.getSolution().col_value, float, self._count)

    def duals(self, rows: IntArray) -> FloatArray:
        return np.array(self._highs.getSolution().row_dual)[rows]
