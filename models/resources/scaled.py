"""From what one kW of a resource can do to what `K` kW can, where `K` is a variable of the same program.

Every bound `b` of a column or a row becomes `b·K`. The result is linear in `K`, and exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import BoolArray, IntArray, Term, stacked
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
        equal, added = least == most, [np.empty(0, np.int64)]
        for bound, holds, under, over in (
            (least, equal, 0.0, 0.0),
            (least, (least > -np.inf) & ~equal, 0.0, np.inf),
            (most, (most < np.inf) & ~equal, -np.inf, 0.0),
        ):
            if rows := int(np.count_nonzero(holds)):
                chosen = list(terms) if rows == count else [_of_rows(terms, holds)]
                size = np.arange(rows), np.full(rows, self.size), -bound[holds]
                added.append(self.program.constrain(rows, [*chosen, size], under, over))
        return np.concatenate(added)


def _of_rows(terms: Sequence[Term], chosen: BoolArray) -> Term:
    """Return the terms of the chosen rows, which are numbered afresh."""
    row, column, value = stacked(terms)
    kept = chosen[row]
    return (np.cumsum(chosen) - 1)[row[kept]], column[kept], value[kept]
