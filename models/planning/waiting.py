"""When to order the wires, if the growth case is not yet known.

DER is bought for one year at a time. Wires serve `lead` years after they are ordered, and are then paid for whether or
not the load comes. The planner learns the case at the start of year `known`, so wires that serve before
`known + lead` were ordered blind, and DER bought before `known` must do for the worst case. Years count from 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.planning.finance import Rates


class Plan(NamedTuple):
    cost: float  # expected present value; infinite if DER cannot bridge the years before the wires
    in_service: IntArray  # by case: the first year of the wires; the length of the horizon for none


@dataclass(frozen=True, eq=False)
class Tree:
    """Arrays are by (case, year), at the prices of year 0."""

    probability: FloatArray
    wires: FloatArray  # `D`: the yearly cost of the wires that the year needs; 0 with no need
    der: FloatArray  # the yearly cost of doing without them; infinite where DER cannot
    known: int
    lead: int
    rates: Rates

    @property
    def years(self) -> int:
        return self.wires.shape[1]

    @property
    def informed(self) -> int:
        """The first year in which wires can serve that were ordered with the case known."""
        return min(self.known + self.lead, self.years)

    @cached_property
    def weight(self) -> FloatArray:
        """No plan can have wires before `lead`, so those years are the same in all, and are left out."""
        year = np.arange(self.years)
        return self.rates.inflated(self.years) / (1 + self.rates.discount) ** year * (year >= self.lead)

    @cached_property
    def _dates(self) -> list[int]:
        """Those for which wires may be ordered today: each year in which some case needs them, and never."""
        return [*(year for year in range(self.lead, self.years) if self.wires[:, year].any()), self.years]

    def bought(self, amounts: FloatArray) -> FloatArray:
        """By (case, year): the present value of DER of these yearly amounts, bought before that year."""
        amounts = np.where(np.arange(self.years) < self.known, amounts.max(axis=0), amounts)
        present = np.where(self.weight > 0, amounts, 0.0) * self.weight
        return np.column_stack([np.zeros(len(present)), present.cumsum(axis=1)])

    def built_blind(self, year: int) -> FloatArray:
        """By case: the present value of wires that serve from this year. What any case needs by `informed` is built."""
        largest, at = self.wires.max(axis=0), np.arange(self.years)
        ordered = np.maximum.accumulate(largest * (at >= year) * (at <= max(year, self.informed - 1)))
        return np.maximum(self.wires, np.minimum(ordered, largest))[:, year:] @ self.weight[year:]

    @cached_property
    def built_as_needed(self) -> FloatArray:
        """By (case, year): the present value of the case's own wires from that year on."""
        later = (self.wires * self.weight)[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.column_stack([later, np.zeros(len(later))])

    def dated(self, year: int) -> Plan:
        cost = self.probability @ (self.bought(self.der)[:, year] + self.built_blind(year))
        return Plan(float(cost), np.full(len(self.wires), year))

    @cached_property
    def in_time(self) -> Plan:
        """Wires alone, for the first year in which any case needs them."""
        return self.dated(self._dates[0])

    @cached_property
    def fixed(self) -> Plan:
        """The best of the plans that set one date for the wires today, with DER until then."""
        return min(map(self.dated, self._dates), key=lambda plan: plan.cost)

    @cached_property
    def wait(self) -> Plan:
        """Nothing is ordered until the case is known. Each case then takes its own best date."""
        cost, date = self.bought(self.der) + self.built_as_needed, np.arange(self.years + 1)
        needed = np.column_stack([self.wires > 0, np.ones(len(cost), bool)])
        cost = np.where((date >= self.informed) & needed, cost, np.inf)
        return Plan(float(self.probability @ cost.min(axis=1)), cost.argmin(axis=1))

    @property
    def worth_of_waiting(self) -> float:
        """Waiting is a right and no duty, so it is never worth less than nothing."""
        worth = self.fixed.cost - self.wait.cost
        return worth if worth > 1e-9 * self.fixed.cost else 0.0

    def break_even(self, firm_kw: FloatArray) -> float:
        """The price of a firm kW-year below which bridging until `informed` beats wires in time. NaN with no bridge."""
        saved = self.in_time.cost - self.probability @ self.built_as_needed[:, self.informed]
        kw_years = self.probability @ self.bought(firm_kw)[:, self.informed]
        return float(saved / kw_years) if 0 < kw_years < np.inf else np.nan
