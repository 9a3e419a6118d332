"""Each year to decide: its need, and what putting off its project is worth."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.outages.secured import states_of
from models.planning.finance import Rates, deferral_share
from models.resources.kinds import Window
from models.sizing.limits import Limits, Part, State
from models.sizing.need import Need, find_need
from tasks.inputs.catalog.schema import Settings
from tasks.stages.value.parts import built_amps, parts
from tasks.stages.value.resources import standby, window
from tasks.stages.value.what_if import VOLTAGE, in_year, outgrown_branches
from tasks.study.context import Context
from tasks.study.outcomes import unanswered
from tasks.study.variant import Variant


def rates(settings: Settings) -> Rates:
    if settings.finance:
        return Rates(settings.finance.discount_rate, settings.finance.inflation)
    return Rates(settings.discount_rate or 0.0)


def yearly_share(settings: Settings) -> float:
    """Of the project's cost: what putting it off for a year is worth."""
    if not (finance := settings.finance):
        return settings.annual_share
    return deferral_share(rates(settings), finance.life_years, finance.revenue_requirement, finance.om_share)


def limits_of(context: Context) -> Limits:
    """Every state of the network whose limits DER must hold."""
    hours = np.arange(len(context.case.time))
    states = (
        State(network, own.case.demand, variant.holds(hours))
        for variant, own in context.variants
        for network in states_of(own.network)
    )
    return Limits(tuple(states), context.settings.voltage_cost is not None)


class Gaps(NamedTuple):
    """Positions of the overloaded branches that the project would not cure."""

    uncovered: list[int]
    outgrown: list[int]  # their listed upgrade is too small


@dataclass(frozen=True, eq=False)
class Year:
    """Its money is at the prices of the study's own year. Nothing is solved until it is asked for."""

    study: Context
    variant: Variant

    @cached_property
    def context(self) -> Context:
        """With its own scan and MCC."""
        return in_year(self.study, self.variant)

    @property
    def in_need(self) -> bool:
        return self.variant not in self.study.quiet_years and len(self.context.hours_of_need) > 0

    @cached_property
    def solved(self) -> bool:
        return self.variant in self.study.quiet_years or not unanswered(self.context.result("scan").status)

    @cached_property
    def need(self) -> Need:
        return find_need(limits_of(self.context), self.context.hours_of_need)

    @cached_property
    def import_kw(self) -> FloatArray:
        return np.nan_to_num(self.context.result("scan").import_kw.to_numpy().astype(float))

    @cached_property
    def calendar(self) -> Window:
        return window(self.context, self.context.hours_of_need)._replace(standby=standby(self.context))

    @cached_property
    def gaps(self) -> Gaps:
        if not self.in_need:
            return Gaps([], [])
        context = self.context
        uncovered = context.overloaded_branches[context.result("mcc").added_ampacity_a.to_numpy() == 0]
        return Gaps(uncovered.tolist(), outgrown_branches(context).tolist())

    @cached_property
    def deferral_value(self) -> float:
        """`D`, of the parts of the project that the year needs. NaN if some need has no cost."""
        if not self.in_need:
            return 0.0
        context, settings = self.context, self.context.settings
        cost = float(context.result("mcc").allocated_cost.sum())
        cost += (settings.voltage_cost or 0.0) * bool(len(context.violated_hours))
        return np.nan if self.gaps.uncovered else cost * yearly_share(settings)

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Those that can be built one by one, each at its share of `D`."""
        if not self.in_need:
            return ()
        context, found = self.context, []
        added_a = built_amps(context)
        scale = yearly_share(context.settings) / context.settings.annual_share
        for label, cures, annual_cost in parts(context):
            own = np.isin(np.arange(len(added_a)), cures)
            found.append(Part(label, scale * annual_cost, added_a * own, VOLTAGE in cures))
        return tuple(found)


def years_of(study: Context, variants: list[Variant]) -> list[Year]:
    """The first is the study's own year, and each of the others follows the one before. Equal years are solved once."""
    once: dict[Variant, Year] = {}
    return [once.setdefault(variant, Year(study, variant)) for variant in variants]
