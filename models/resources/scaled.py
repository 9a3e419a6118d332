"""From what one kW of a resource can do to what `K` kW can, where `K` is a variable of the same program.

Every bound `b` of a column or a row becomes `b·K`. The result is linear in `K`, and exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import IntArray, Term, stacked
from models.solvers.linear import Builder, Values


@dataclass(frozen=True)
class Scaled:
    program: Builder
    size: int  # the column of `K`

    def variables(self, count: int, low: Values = 0.0, high: Values = np.inf) -> IntArray:
        least, most = np.full(count, low, float), np.full(count, high, float)
        columns = self.program.variables(count, np.where(least >= 0, 0.0, -np.inf), np.where(most <= 0, 0.0, np.inf))
        least, most = np.where(least == 0, -np.inf, least), np.where(most == 0, np.inf, most)
        if np.isfinite(least).any() or np.isfinite(most).any():
            self.constrain(count, [(np.arange(count), columns, 1.0)], least, most)
        return columns

    def constrain(self, count: int, terms: Sequence[Term], low: Values = -np.inf, high: Values = np.inf) -> IntArray:
        least, most = np.full(count, low, float), np.full(count, high, float)
        row, column, value = stacked(terms)
        equal, added = least == most, [np.empty(0, np.int64)]
        for bound, holds, under, over in (
            (least, equal, 0.0, 0.0),
            (least, np.isfinite(least) & ~equal, 0.0, np.inf),
            (most, np.isfinite(most) & ~equal, -np.inf, 0.0),
        ):
            if rows := int(holds.sum()):
                kept, number = holds[row], np.cumsum(holds) - 1
                own: list[Term] = [
                    (number[row[kept]], column[kept], value[kept]),
                    (np.arange(rows), np.full(rows, self.size), -bound[holds]),
                ]
                added.append(self.program.constrain(rows, own, under, over))
        return np.concatenate(added)
