"""Letting limits be passed at a high price, so that a program that cannot hold them all comes as close as it can."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.optimisation.limits import TOLERANCE_MW, ReplayedHours, Violations
from models.optimisation.problem import MW, MWH, SITES, Problem
from models.resources.kinds import Window
from models.solvers.linear import LinearProgram

PENALTY = 100.0  # times the dearest DER that could meet a need, for its peak and again for its mean
WORSENING = 20.0  # times that, for passing a limit that holds without DER


class Slack:
    """A column for each limit and hour that has a cut, and one for each limit's peak."""

    def __init__(self, program: LinearProgram, problem: Problem, period: int, window: Window) -> None:
        need, self.program = problem.needs[period], program
        hours = max(len(need.hours), 1)
        self._weight = (np.ones(len(window.hours)) if window.repeats is None else window.repeats) / hours
        self._need_mw = dict(zip(need.peaks.limit.tolist(), need.peaks.mw.tolist(), strict=True))
        self._per_mw, self._lump = 100 * problem.discounting()[period], 0.0
        for option in problem.options:
            price = problem.purchase_prices(option)[:, period] / problem.money
            per_mw = price[MW] + price[MWH] * option.hours[1] + option.price.per_mwh * hours / problem.money
            self._per_mw = max(self._per_mw, per_mw / option.dependable)
            self._lump = max(self._lump, price[SITES] + per_mw * option.least_mw)
        self._hourly: dict[tuple[int, int], int] = {}
        self._peak: dict[int, int] = {}
        self._prices: dict[int, float] = {}

    def _priced(self, price: float) -> int:
        column = self.program.variables(1)
        self.program.set_cost(column, price)
        self._prices[int(column[0])] = price
        return int(column[0])

    def columns(self, limit: IntArray, column: IntArray) -> IntArray:
        """Return those of these limits, in these positions of the window."""
        keys, new = list(zip(limit.tolist(), column.tolist(), strict=True)), []
        for number, at in dict.fromkeys(key for key in keys if key not in self._hourly):
            price = PENALTY * (self._per_mw + self._lump / max(self._need_mw.get(number, 0.0), 1e-2))
            price *= 1.0 if number in self._need_mw else WORSENING
            if number not in self._peak:
                self._peak[number] = self._priced(price)
            self._hourly[number, at] = self._priced(price * self._weight[at])
            new.append((self._hourly[number, at], self._peak[number]))
        (hourly, peak), row = np.array(new, np.int64).reshape(-1, 2).T, np.arange(len(new))
        self.program.constrain(len(new), [(row, hourly, 1.0), (row, peak, -1.0)], high=0.0)
        return np.array([self._hourly[key] for key in keys], np.int64)

    def expected(self, x: FloatArray, replay: ReplayedHours, passed: Violations, rows: IntArray) -> FloatArray:
        """Return the excess that a solution foresaw. In an hour that falls short, a limit with no cut may stay."""
        keys = zip(passed.limit.tolist(), rows[passed.column].tolist(), strict=True)
        column = np.array([self._hourly.get(key, len(x)) for key in keys], np.int64)
        expected = np.where(has_cut := column < len(x), x[column * has_cut], 0.0)
        may_stay = ~has_cut & np.isin(passed.column, passed.column[expected > TOLERANCE_MW])
        expected[may_stay] = replay.allowance(passed.only(may_stay))
        return expected * (1 + 1e-3)

    def penalty(self, x: FloatArray) -> float:
        return sum(price * x[column] for column, price in self._prices.items() if column < len(x))
