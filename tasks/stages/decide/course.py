"""The decision for one scenario over a list of years: the DER of each, and how long deferral pays."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.interface import Offer
from models.planning.finance import Rates, years_deferred
from models.sizing.firm import Firm, firm_power
from models.sizing.options import Option, Plan, Problem
from models.sizing.search import least_cost
from models.solvers.failure import SolverFailure
from tasks.stages.decide.options import bid_options, resource_options
from tasks.stages.decide.years import Year, rates
from tasks.study.context import Context
from tasks.study.offers import scenario_offer

SAME = 1e-6  # costs that differ by this share are equal


class Outcome(IntEnum):
    """Of a year. Deferral can pass the first three, and no other."""

    NO_NEED = 1
    CLEARED = 2
    NO_DER_COSTS = 3
    DER_FALLS_SHORT = 4
    NEEDS_COST = 5
    UPGRADE_TOO_SMALL = 6
    INCOMPLETE = 7
    NOT_REACHED = 8  # deferral cannot pass an earlier year


class Step(NamedTuple):
    outcome: Outcome
    plan: Plan | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """What is bought in each year. Money is at each year's own prices, and NaN where there is no answer."""

    years: list[Year]
    steps: list[Step]
    rates: Rates

    def _inflated(self, amounts: list[float]) -> FloatArray:
        return np.array(amounts) * self.rates.inflated(len(amounts))

    @cached_property
    def deferral_value(self) -> FloatArray:
        return self._inflated([year.deferral_value for year in self.years])

    @cached_property
    def built_cost(self) -> FloatArray:
        return self._inflated([step.plan.built_cost if step.plan else np.nan for step in self.steps])

    @cached_property
    def der_cost(self) -> FloatArray:
        return self._inflated([step.plan.cost if step.plan else np.nan for step in self.steps]) - self.built_cost

    @cached_property
    def saving(self) -> FloatArray:
        saving = self.deferral_value - self.built_cost - self.der_cost
        saving[np.abs(saving) <= SAME * self.deferral_value] = 0.0
        return np.where([step.outcome <= Outcome.CLEARED for step in self.steps], saving, np.nan)

    @cached_property
    def net_benefit(self) -> FloatArray:
        """`NB` through each year."""
        return self.rates.net_benefit(self.saving)

    @property
    def best(self) -> float:
        """The largest `NB(n)`, which is 0 if the project is best built when it is first needed."""
        return float(np.append(0.0, self.net_benefit)[years_deferred(self.net_benefit)])


class Decider:
    """For one scenario of a study. A forecast, or a case of it, is a list of years to `decide`."""

    def __init__(self, study: Context, scenario: str) -> None:
        settings = study.settings
        self.study, self.scenario, self._firm = study, scenario, dict[Year, Firm | None]()
        self._plans: dict[tuple[Year, tuple[Option, ...], Plan | None, bool, Plan | None], Plan | None] = {}
        self.resources = resource_options(study.case, settings, study.series)
        self.bids = bid_options(study.case, settings, study.series)
        self.costed = (*(one for one in self.resources if settings.resources[one.name].cost), *self.bids)

    @cached_property
    def offer(self) -> Offer:
        return scenario_offer(self.study.case, self.scenario, self.study.settings.scenarios[self.scenario])

    def firm(self, year: Year) -> Firm | None:
        """None if the year has no answer."""
        if year.solved and not year.in_need:
            return Firm(np.zeros(len(self.study.network.sites)))
        if year not in self._firm:
            try:
                self._firm[year] = firm_power(year.need, self.offer) if year.solved else None
            except SolverFailure:
                self._firm[year] = None
        return self._firm[year]

    def plan(
        self,
        year: Year,
        options: tuple[Option, ...],
        before: Plan | None = None,
        building: bool = False,
        ceiling: Plan | None = None,
    ) -> Plan | None:
        """The least-cost choice among these options, and with `building` the parts too. None if the solver has none."""
        before = before if before and (before.built or before.owns) else None
        if not (before or year.in_need):
            return Plan()
        if (key := (year, options, before, building, ceiling)) not in self._plans:
            case, parts = year.context.case, year.parts if building else ()
            given = year.need, self.offer, year.calendar, case.bus_loads, case.connection, case.per_year, year.import_kw
            problem = Problem(*given, options, parts, self.study.settings.engine, ceiling)
            try:
                self._plans[key] = least_cost(problem, before or Plan())
            except SolverFailure:
                self._plans[key] = None
        return self._plans[key]

    def decide(self, years: list[Year]) -> Course:
        """DER alone; or DER beside some parts of the project, if that is worth more."""
        alone = self._with_foresight(years)
        if not self.costed or all(len(year.parts) < 2 for year in years):
            return alone
        mixed = self._follow(years, building=True)
        return mixed if mixed.best > alone.best * (1 + SAME) else alone

    def _with_foresight(self, years: list[Year]) -> Course:
        """What was cheapest at first may take the room that a later year needs. Then build towards that year's plan."""
        course = self._follow(years, False)
        short = next((t for t, step in enumerate(course.steps) if step.outcome is Outcome.DER_FALLS_SHORT), 0)
        if not (short and (before := course.steps[short - 1].plan) and before.owns):
            return course
        if not (afresh := self.plan(years[short], self.costed)) or afresh.shortfall:
            return course
        again = self._follow(years, False, [afresh] * short)
        return again if again.steps[short].outcome is Outcome.CLEARED and again.best >= course.best else course

    def _follow(self, years: list[Year], building: bool, ceilings: Sequence[Plan] = ()) -> Course:
        steps, before = list[Step](), None
        for year, ceiling in zip_longest(years, ceilings):
            if steps and (steps[-1].outcome > Outcome.NO_DER_COSTS or (building and _all_built(before, year))):
                steps.append(Step(Outcome.NOT_REACHED))
            else:
                steps.append(self._step(year, before, building, ceiling))
                before = steps[-1].plan
        return Course(years, steps, rates(self.study.settings))

    def _step(self, year: Year, before: Plan | None, building: bool, ceiling: Plan | None) -> Step:
        if not year.solved:
            return Step(Outcome.INCOMPLETE)
        gap = Outcome.NEEDS_COST if year.gaps.uncovered else Outcome.UPGRADE_TOO_SMALL if year.gaps.outgrown else None
        if year.in_need and not self.costed:
            if (firm := self.firm(year)) is None:
                return Step(Outcome.INCOMPLETE)
            return Step(Outcome.DER_FALLS_SHORT if firm.shortfall else gap or Outcome.NO_DER_COSTS)
        if (plan := self._cheapest(year, before, building, ceiling)) is None:
            return Step(Outcome.INCOMPLETE)
        cleared = Outcome.CLEARED if year.in_need else Outcome.NO_NEED
        return Step(Outcome.DER_FALLS_SHORT if plan.shortfall else gap or cleared, plan)

    def _cheapest(self, year: Year, before: Plan | None, building: bool, ceiling: Plan | None) -> Plan | None:
        if before and before.built:
            return self.plan(year, self.costed, before, building=True)
        plan = self.plan(year, self.costed, before, ceiling=ceiling)
        if len(self.costed) > 1 and not (ceiling or (before and before.holdings)):  # these are sized in any case
            alone = (self.plan(year, (option,)) for option in self.costed if not option.is_bid)
            cleared = [one for one in (plan, *alone) if one and not one.shortfall]
            plan = min(cleared, key=lambda one: one.cost * (1 + SAME * (one is not plan)), default=plan)
        if not building or len(year.parts) < 2 or (plan and plan.cost <= min(one.annual_cost for one in year.parts)):
            return plan
        mixed = self.plan(year, self.costed, before, building=True)
        return mixed if mixed and mixed.built else plan


def _all_built(plan: Plan | None, year: Year) -> bool:
    return bool(plan and plan.built and {one.label for one in year.parts} <= {one.label for one in plan.built})
