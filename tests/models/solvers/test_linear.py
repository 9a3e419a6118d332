"""Programs that are built and changed a block at a time."""

import numpy as np
import pytest
from scipy import sparse

from models.sizing.model import new_program
from models.solvers.linear import narrow, rows_of


@pytest.mark.parametrize("seed", range(5))
def test_terms_that_meet_add_up_and_zeros_are_left_out(seed):
    random = np.random.default_rng(seed)
    row, column, value = random.integers(0, 6, 40), random.integers(0, 5, 40), random.integers(-2, 3, 40).astype(float)
    start, columns, values = rows_of(8, [(row[:25], column[:25], value[:25]), (row[25:], column[25:], value[25:])], 5)
    expected = sparse.coo_array((value, (row, column)), (8, 5)).toarray()
    np.testing.assert_array_equal(sparse.csr_array((values, columns, start), (8, 5)).toarray(), expected)
    assert len(values) == np.count_nonzero(expected)


def test_columns_may_be_changed_before_and_after_a_solve(engine):
    program = new_program(engine)
    old = program.variables(2, -np.inf)
    program.constrain(1, [(np.zeros(2, int), old, 1.0)], high=10.0)
    program.set_cost(old, np.array([-1.0, 1.0]))
    narrow(program, old, 1.0, np.inf)
    np.testing.assert_allclose(program.solve(), [9, 1])
    new = program.variables(1, 0.0, 7.0)
    program.constrain(1, [(np.zeros(1, int), new, 1.0)], low=0.0)
    mixed = np.array([new[0], old[0]])
    program.set_cost(mixed, -1.0)
    narrow(program, mixed, -5.0, np.array([20.0, 4.0]))
    np.testing.assert_array_equal(program.bounds(mixed), [[0, 1], [7, 4]])
    np.testing.assert_allclose(program.solve(), [4, 1, 7])
