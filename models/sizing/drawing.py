"""Inverters draw reactive power only once a tangent shows that it would help.

Until then the least cost is the same without it, and the simplex method finds it sooner.
"""

import numpy as np

from models.arrays import IntArray
from models.solvers.linear import Program, narrow


class Drawing:
    def __init__(self, program: Program, columns: IntArray) -> None:
        self._program, self._held, self._bounds = program, columns, program.bounds(columns)
        narrow(program, columns, 0.0, np.inf)

    def allow(self, columns: IntArray) -> None:
        """Those of these that are held get their own bounds back."""
        if len(columns) and (freed := np.isin(self._held, columns)).any():
            self._program.set_bounds(self._held[freed], *self._bounds[:, freed])
            self._held, self._bounds = self._held[~freed], self._bounds[:, ~freed]
