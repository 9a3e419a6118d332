"""Programs that are built and changed a block at a time."""

from itertools import product

import numpy as np
import pytest

from models.solvers.failure import Infeasible
from models.solvers.integer import solve_integer
from models.solvers.linear import LinearProgram


def test_columns_may_be_changed_before_and_after_a_solve():
    program = LinearProgram()
    old = program.variables(2, -np.inf)
    program.constrain(1, [(np.zeros(2, int), old, 0.25), (np.zeros(2, int), old, 0.75)], high=10.0)
    program.set_cost(old, np.array([-1.0, 1.0]))
    program.narrow(old, 1.0)
    np.testing.assert_allclose(program.solve(), [9, 1])
    new = program.variables(1, 0.0, 7.0)
    program.constrain(1, [(np.zeros(1, int), new, 1.0)], low=0.0)
    mixed = np.array([new[0], old[0]])
    program.set_cost(mixed, -1.0)
    program.narrow(mixed, -5.0, np.array([20.0, 4.0]))
    np.testing.assert_array_equal(program.bounds(mixed), [[0, 1], [7, 4]])
    np.testing.assert_allclose(program.solve(), [4, 1, 7])


def test_a_knapsack_is_solved_and_bounded_and_leaves_the_linear_program_as_it_was(engine):
    size, price = np.random.default_rng(0).uniform(1, 9, (2, 10))
    least = min(price @ taken for taken in product((0, 1), repeat=10) if size @ taken >= 20)
    program = LinearProgram()
    program.set_cost(taken := program.variables(10, 0.0, 1.0), price)
    program.constrain(1, [(0 * taken, taken, size)], low=20.0)
    x, bound, solver = solve_integer(program, taken, 0.0, engine)
    assert [price @ x, bound] == pytest.approx([least, least]) and (solver == "gurobi") == (engine == "gurobi")
    assert price @ program.solve() < least
    program.constrain(1, [(0 * taken, taken, price)], high=0.999 * least)
    with pytest.raises(Infeasible):
        solve_integer(program, taken, 0.0, engine)


def test_a_hard_search_stops_at_its_nodes_with_the_same_answer_each_time():
    """Half of each of six sums of 50 numbers, which no search settles."""
    sums, program = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float), LinearProgram()
    taken, missed, row = program.variables(50, 0.0, 1.0), program.variables(12), np.arange(6)
    terms = [(row.repeat(50), np.tile(taken, 6), sums.ravel()), (row, missed[:6], 1.0), (row, missed[6:], -1.0)]
    program.constrain(6, terms, sums.sum(axis=1) // 2, sums.sum(axis=1) // 2)
    program.set_cost(missed, 1.0)
    first, second = (solve_integer(program, taken, 0.0, "highs") for _ in range(2))
    assert first.bound < first.x[missed].sum() and np.array_equal(first.x, second.x)
    assert program.solve()[missed].sum() == pytest.approx(0)
