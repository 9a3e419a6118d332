"""The plans of one scenario, and the figures that explain them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray
from models.network.interface import Offer
from models.optimisation.firm import Firm, firm_power
from models.optimisation.need import YearNeed
from models.optimisation.plans import least_cost_plan, wires_plan
from models.optimisation.problem import Option, Problem, YearlyPrice
from models.optimisation.search import GAP, BoundedPlan
from tasks.inputs.catalog.schema import Settings
from tasks.stages.decide.options import bid_options, resource_options
from tasks.stages.decide.years import Years, rates
from tasks.study.decisions import Finding
from tasks.study.offers import scenario_offer

SAME = 1e-6  # costs that differ by this share are equal


class Comparison(NamedTuple):
    wires: BoundedPlan
    best: BoundedPlan  # the wires plan again if no DER has a cost

    @property
    def finding(self) -> Finding:
        """DER is cheaper on a replayed plan, and wires are cheaper on the lower bound."""
        if (self.best.plan.built != self.wires.plan.built).any():
            is_cheaper = self.best.plan.cost < min(self.wires.bound, self.wires.plan.cost)
            return Finding.DER_IS_CHEAPER if is_cheaper else Finding.UNDECIDED
        return Finding.UNDECIDED if self.best.bound < (1 - GAP) * self.wires.plan.cost else Finding.WIRES_ARE_CHEAPER


class ScenarioPlanner:
    def __init__(self, years: Years, scenario: str, settings: Settings | None = None) -> None:
        """`settings` may give the DER other terms than the study's."""
        study, settings = years.study, settings or years.study.settings
        self.years, self.scenario, self.settings = years, scenario, settings
        self.resources = resource_options(study.case, settings, study.series)
        self.bids = bid_options(study.case, settings, study.series)
        costed = [option for option in self.resources if settings.resources[option.name].cost]
        self.options = tuple(sorted((*costed, *self.bids), key=lambda option: (option.is_bid, option.name)))
        self._firm: dict[YearNeed, Firm] = {}
        self._one_year: dict[tuple[YearNeed, tuple[Option, ...], bytes], BoundedPlan] = {}

    @cached_property
    def offer(self) -> Offer:
        return scenario_offer(self.years.study.case, self.scenario, self.settings.scenarios[self.scenario])

    def firm(self, case: int, year: int) -> Firm:
        if not self.years.in_need[case, year]:
            return Firm(0.0)
        if (need := self.years.need(case, year)) not in self._firm:
            in_scope = self.offer.capacity * 1.0
            in_scope[:, ~self.years.study.scope.buses] = 0.0
            offer = self.offer._replace(capacity=in_scope) if in_scope.any() else self.offer
            self._firm[need] = firm_power(need, offer, len(self.years.parts.labels), self.settings.margin)
        return self._firm[need]

    def problem(self, cases: list[int], may_build: BoolArray) -> Problem:
        """Return the choice among all options in these cases. `may_build` is by (case, part, year)."""
        years, may = self.years, np.hstack(list(may_build))
        count = years.in_need.shape[1]
        return Problem(
            needs=tuple(years.need(case, year) for case in cases for year in range(count)),
            options=self.options,
            offer=self.offer,
            wires=np.repeat(years.yearly_cost[cases].T, count, axis=1),
            built=np.array([may & False, may]),
            rates=rates(self.settings),
            withstands=self.settings.withstand_largest_unit,
            engine=self.settings.engine,
        )

    def compare(self, case: int) -> Comparison:
        """Solve both plans. They are the same plan if they build alike, or if nothing is saved."""
        built = self.years.wires[case]
        problem = self.problem([case], built[None])
        wires = wires_plan(problem, built)
        if not (self.options and built.any()):
            return Comparison(wires, wires)
        best = least_cost_plan(problem, wires.plan)
        if (best.plan.built == built).all() and best.plan.cost < wires.plan.cost:
            wires = wires._replace(plan=best.plan)
        if best.plan.cost >= wires.plan.cost * (1 - SAME):
            best = best._replace(plan=wires.plan)
        return Comparison(wires, best)

    def for_one_year(self, case: int, year: int, options: tuple[Option, ...], built: BoolArray) -> BoundedPlan:
        """Return the least-cost DER for that year alone, beside these parts, at its yearly prices in that year."""
        need, inflation = self.years.need(case, year), rates(self.settings).inflation
        options = tuple(option for option in options if option.first_year <= year)
        if (key := (need, options, built.tobytes() + bytes([year]))) not in self._one_year:
            rented = []
            for option in options:
                rise = (1 + (inflation if option.escalation is None else option.escalation)) ** year
                rented.append(
                    replace(option, life=1.0, first_year=0, price=YearlyPrice(*np.multiply(rise, option.price)))
                )
            fixed = np.array([built, built])[..., None]
            problem = Problem((need,), tuple(rented), self.offer, 0.0 * fixed[0], fixed, engine=self.settings.engine)
            problem = replace(problem, withstands=self.settings.withstand_largest_unit)
            self._one_year[key] = wires_plan(problem, fixed[0], bridging=False)
        return self._one_year[key]
