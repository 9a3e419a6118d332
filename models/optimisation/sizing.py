"""One program: the investment model with the hourly operation of some periods.

On pools it is a relaxation, which is solved once for its choices and its bound. On real sites, with those choices
fixed, it is a linear program that goes through the loop.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.optimisation.bounds import bound_sizes
from models.optimisation.dispatch import HourlyOperation, PeriodColumns, PeriodInput
from models.optimisation.loop import hold_limits
from models.optimisation.problem import MW, MWH, SITES, DerUnit, Option, Plan, Problem
from models.solvers.failure import Infeasible
from models.solvers.integer import solve_integer
from models.solvers.linear import LinearProgram

LEAST_PRICE = 1e-3  # of a MW, so that what is free is not bought without end
NOTHING = 1e-7
FREE_ROUNDS = 6  # after which sizes only grow, so that they stop moving between sites that are about as good


class Investment(NamedTuple):
    """Columns of a program."""

    bought: IntArray  # by (size, unit, period)
    held: IntArray
    built: IntArray  # by (part, period)
    energy: IntArray  # by period
    integers: IntArray


Invest = Callable[[], tuple[LinearProgram, Investment]]  # makes a new program that holds an investment model


def for_one_year(problem: Problem, units: Sequence[DerUnit]) -> Invest:
    """Return the model in which every MW has the same price, and there is nothing else to choose."""

    def invest() -> tuple[LinearProgram, Investment]:
        sizes = (program := LinearProgram()).variables(3 * len(units)).reshape(3, -1, 1)
        program.set_cost(sizes[MW, :, 0], 100.0)
        built = program.variables(len(problem.wires), 0.0, 0.0)[:, None]
        return program, Investment(sizes, sizes, built, program.variables(1), np.empty(0, np.int64))

    return invest


def hard_or_elastic(build: Callable[[bool], "Sizing"], solve: Callable[["Sizing"], None]) -> "Sizing":
    """Solve the program with hard limits or, if they cannot all hold, with a price on passing them."""
    try:
        solve(sizing := build(False))
    except Infeasible:
        solve(sizing := build(True))
    return sizing


class Sizing:
    def __init__(
        self,
        problem: Problem,
        units: Sequence[DerUnit],
        invest: Invest,
        stages: Mapping[int, PeriodInput],
        elastic: bool,
        relaxed: bool = False,
    ) -> None:
        self.problem, self.units, self.elastic = problem, tuple(units), elastic
        self.program, self.columns = _, columns = invest()
        bound_sizes(self.program, problem, units, columns.bought, columns.held)
        self.dispatches = {
            period: HourlyOperation(
                self.program,
                problem,
                units,
                period,
                PeriodColumns(columns.held[..., period], columns.built[:, period], int(columns.energy[period])),
                stage,
                elastic,
                relaxed,
            )
            for period, stage in stages.items()
        }

    def fix(self, columns: IntArray, values: FloatArray | BoolArray) -> None:
        fixed = values.astype(float).ravel()
        self.program.set_bounds(columns.ravel(), fixed, fixed)

    def relax(self, gap: float, any_of: Collection[Option] = ()) -> None:
        """Solve with integer choices, and then with those fixed for the duals. A site of `any_of` must be opened."""
        integers = self.columns.integers[np.less(*self.program.bounds(self.columns.integers))]
        if len(sites := self.columns.bought[SITES, [unit.option in any_of for unit in self.units]].ravel()):
            self.program.constrain(1, [(0 * sites, sites, 1.0)], low=1.0)
        x, bound, self.solver = solve_integer(self.program, integers, gap, self.problem.engine)
        self.fix(integers, x[integers].round())
        self.x, self.bound = self.program.solve(), bound * self.problem.money

    def hold_limits(self) -> None:
        """Solve until every hour's replay holds the limits, or foresees what it leaves."""
        for size, share in ((MW, 1.0), (MWH, 0.1)):
            self.program.add_cost(self.columns.held[size].ravel(), share * LEAST_PRICE)

        held = self.columns.held[MW].ravel()
        bounds = self.program.bounds(held)

        def solve(number: int) -> Iterator[HourlyOperation]:
            if number == FREE_ROUNDS:
                self.program.narrow(held, self.x[held] * (1 - 1e-9))
            try:
                self.x = self.program.solve()
            except Infeasible:
                if number < FREE_ROUNDS:
                    raise
                self.program.set_bounds(held, *bounds)
                self.x = self.program.solve()
            return (dispatch for dispatch in self.dispatches.values() if dispatch.take(self.x))

        hold_limits(solve)

    @property
    def penalty(self) -> float:
        return self.problem.money * sum(each.slack.penalty(self.x) for each in self.dispatches.values() if each.slack)

    def plan(self, replayed: bool = True) -> Plan:
        """Return the solution. A site that holds nothing is not paid for."""
        x, delivered = self.x, np.zeros(self.columns.bought.shape[1:])
        bought = np.where(x[self.columns.bought] > NOTHING, x[self.columns.bought], 0.0)
        for number, unit in enumerate(self.units):
            serving = self.problem.serving(unit.option)
            bought[SITES, number] = bought[SITES, number].round() * (serving @ bought[MW, number] @ serving > 0)
        for period, dispatch in self.dispatches.items():
            delivered[:, period] = dispatch.delivered(x)
        left = {period: short for period, each in self.dispatches.items() if replayed and (short := each.shortfall())}
        return Plan(self.problem, self.units, bought, delivered, x[self.columns.built] > 0.5, left, self.penalty)
