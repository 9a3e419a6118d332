"""Where the output of a program's units enters the network."""

from collections.abc import Sequence

import numpy as np

from models.arrays import FloatArray, IntArray
from models.sizing.options import Problem, Unit


class Spread:
    """A `Placement` of some units in some hours."""

    def __init__(self, problem: Problem, units: Sequence[Unit], hours: IntArray) -> None:
        self.count, self.buses = problem.offer.capacity.shape[1], [unit.buses for unit in units]
        self.shares = [unit.shares(problem.load, hours) for unit in units]

    def _of_rows(self, number: int, rows: IntArray) -> FloatArray:
        shares = self.shares[number]
        return shares if shares.shape[1] == 1 else shares[:, rows]

    def at_buses(self, output: FloatArray, rows: IntArray) -> FloatArray:
        der = np.zeros((2, self.count, len(rows)))
        for number, part in zip(*np.nonzero(output.any(axis=2)), strict=True):
            der[part, self.buses[number]] += self._of_rows(number, rows) * output[number, part]
        return der

    def of_units(self, by_bus: FloatArray, rows: IntArray) -> FloatArray:
        found = [(by_bus[:, at] * self._of_rows(number, rows)).sum(axis=1) for number, at in enumerate(self.buses)]
        return np.reshape(found, (len(found), 2, len(rows)))
