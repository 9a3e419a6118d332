"""The years to plan for: when each part of the project is needed, and each year's need."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Network
from models.optimisation.limits import STRICT, TOLERATED, Limits, by_limit
from models.optimisation.need import YearNeed
from models.planning.finance import Rates, deferral_share
from models.resources.kinds import Window
from tasks.inputs.catalog.schema import Settings
from tasks.stages.decide.parts import ProjectParts, project_parts
from tasks.stages.limits import limits_of, need_of
from tasks.stages.scan import scanned
from tasks.stages.value.resources import standby, window
from tasks.study.context import Context
from tasks.study.needs import Need, priced_needs
from tasks.study.outcomes import unanswered
from tasks.study.variant import Variant


def rates(settings: Settings) -> Rates:
    return Rates(settings.discount_rate or 0.0, settings.finance.inflation if settings.finance else 0.0)


def yearly_share(settings: Settings) -> float:
    """Return what putting off a project for a year is worth, as a share of its cost."""
    if not (finance := settings.finance):
        return settings.annual_share
    return deferral_share(rates(settings), finance.life_years, finance.revenue_requirement, finance.om_share)


def total_need(needs: list[Need], hours: int) -> FloatArray:
    """Return the kW of all needs in each hour. Those of separate places or phases add up, and nested ones do not."""
    totals: dict[int, FloatArray] = {}  # of each need that is behind no other, with those behind it
    outermost: dict[object, IntArray] = {}  # by phase and bus: the key among the totals of the need that it relieves
    for number, need in enumerate(sorted(needs, key=lambda need: need.relieving.sum())):
        key = outermost.setdefault(need.phase, np.full(len(need.relieving), -1))
        nested = totals.keys() & set(key[need.relieving].tolist())
        kw = sum(map(totals.pop, sorted(nested)), np.zeros(hours))
        kw[need.hours] = np.maximum(kw[need.hours], np.abs(need.kw))
        totals[number], key[need.relieving] = kw, number
    return sum(totals.values(), np.zeros(hours))


class Scanned(NamedTuple):
    """Arrays are by (case, year)."""

    overload_a: FloatArray  # and by branch
    off_voltage: BoolArray
    solved: BoolArray


@dataclass(frozen=True, eq=False)
class Years:
    study: Context
    cost_factor: float = 1.0  # on the wires
    _needs: dict[tuple[Variant, bytes], YearNeed] = field(default_factory=dict)

    @cached_property
    def parts(self) -> ProjectParts:
        return project_parts(self.study)

    @cached_property
    def variants(self) -> list[list[Variant]]:
        return [[year.variant for year in years] for years in self.study.futures.values()]

    @cached_property
    def scanned(self) -> Scanned:
        shape = len(self.variants), len(self.variants[0])
        result = Scanned(np.zeros((*shape, len(self.parts.added_a))), np.zeros(shape, bool), np.ones(shape, bool))
        for case, year in np.ndindex(shape):
            if (variant := self.variants[case][year]) not in self.study.quiet_years:
                scan, over = (context := scanned(self.study, variant)).result("scan"), context.overloaded_branches
                beyond = (
                    scan.max_overload_a.values
                    if "max_overload_a" in scan
                    else scan.peak_current_a.values - scan.ampacity_a.values
                )
                result.overload_a[case, year, over] = np.maximum(beyond[over], 1e-12)
                result.off_voltage[case, year] = len(context.hours_off_voltage)
                result.solved[case, year] = not unanswered(scan.status)
        return result

    @cached_property
    def in_need(self) -> BoolArray:
        """By (case, year), whether or not the need has a cost."""
        return self.scanned.overload_a.any(axis=2) | self.scanned.off_voltage

    @cached_property
    def needed(self) -> BoolArray:
        """By (case, part, year): a limit that the part cures is passed."""
        parts, scanned = self.parts, self.scanned
        needed = (scanned.overload_a > 0) @ parts.branches.T | scanned.off_voltage[..., None] & parts.buses.any(axis=1)
        return needed.swapaxes(1, 2) & (np.arange(needed.shape[1]) >= parts.first_need[..., None])

    @cached_property
    def available(self) -> BoolArray:
        """By (part, year): its lead time has passed."""
        return np.arange(len(self.variants[0])) >= self.parts.lead_years[:, None]

    @cached_property
    def wires(self) -> BoolArray:
        """By (case, part, year): the wires plan builds each part as soon as it is needed and can be, and keeps it."""
        return np.logical_or.accumulate(self.needed, axis=2) & self.available

    @cached_property
    def yearly_cost(self) -> FloatArray:
        """`D` by (case, part). A part that a case does not need costs what it does where it is dearest."""
        capital = self.cost_factor * self.parts.capital
        return yearly_share(self.study.settings) * np.where(capital > 0, capital, capital.max(axis=0))

    @cached_property
    def deferral_value(self) -> FloatArray:
        """By (case, year), at that year's prices: the yearly cost of what the wires plan has built."""
        inflated = rates(self.study.settings).inflated(self.wires.shape[2])
        return np.einsum("cp,cpy->cy", self.yearly_cost, self.wires) * inflated

    def need_mwh(self, case: int, year: int) -> float:
        if not self.needed[case, :, year].any():
            return 0.0
        context = scanned(self.study, self.variants[case][year])
        return float(total_need(priced_needs(context), len(context.case.time)) @ context.case.per_year) / 1e3

    def first_to_weigh(self, case: int) -> int:
        """Return the first year that wires could serve, or else the first with a need."""
        return int(np.argmax(served if (served := self.wires[case].any(axis=0)).any() else self.in_need[case]))

    def need(self, case: int, year: int) -> YearNeed:
        parts, variant = self.parts, self.variants[case][year]
        in_play = parts.first_need.min(axis=0) <= year
        if (key := (variant, in_play.tobytes())) not in self._needs:
            is_quiet = variant in self.study.quiet_years
            context, calendar = self.study.varied(variant) if is_quiet else scanned(self.study, variant), self._calendar
            if not is_quiet:
                calendar = calendar._replace(hours=context.hours_of_need, standby=standby(context))
            limits = self._limits(context, parts.branches & in_play[:, None], parts.buses & in_play[:, None])
            if self.study.design:
                seasons = (
                    season._replace(rebuild=partial(self._rebuilt, variant, k))
                    for k, season in enumerate(limits.seasons)
                )
                limits = replace(limits, seasons=tuple(seasons))
            self._needs[key] = need_of(context, limits, calendar)
        return self._needs[key]

    def _limits(self, context: Context, branches: BoolArray, buses: BoolArray) -> Limits:
        """Give each limit the part that cures it. `branches` and `buses` are by part.

        A need with no cost is tolerated. If no need has a cost, all overloads count, so that DER is still sized.
        """

        def only_part(relieved: BoolArray, is_tolerated: BoolArray | bool) -> IntArray:
            count, part = relieved.sum(axis=0), np.arange(len(relieved)) @ relieved
            return np.select([is_tolerated & (count == 0), count == 1], [TOLERATED, part], STRICT)

        parts, worst_a = self.parts, self.scanned.overload_a.max(axis=(0, 1))
        uncosted = ~parts.branches.any(axis=0) & (worst_a > 0) & self.needed.any()
        limits = limits_of(context, only_part(branches, uncosted), only_part(buses, not parts.cures_voltage))
        relieved = by_limit(limits.network, branches, buses) & (limits.part == STRICT)
        added_a = np.where(np.isfinite(parts.added_a), parts.added_a, worst_a)
        return replace(limits, added_a=added_a, shared=relieved if relieved.any() else None)

    def _rebuilt(self, variant: Variant, season: int, built: BoolArray) -> tuple[tuple[Network, ...], Demand]:
        case = self.study.with_parts(built).case.varied(variant)
        case = case.varied(case.variants[season])
        return case.states, case.demand

    @cached_property
    def _calendar(self) -> Window:
        return window(self.study, np.empty(0, np.int64))
