"""The steps of the search for a plan, and what they learn from each other.

1. `relax`: a mixed-integer program on pools of buses, a few days and tangents gives a lower bound, and the choices.
2. `place`: those choices are sized at real sites on the same days, in the exact power flow. That adds tangents.
3. `complete`: the result is sized and replayed over all hours, a year at a time, which gives an upper bound.
4. `split_pools` where 2 costs more than 1, and `add_days` where 3 costs more than 2.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.optimisation.all_hours import completed
from models.optimisation.cuts import Cuts, first_cuts
from models.optimisation.days import RepresentativeDays
from models.optimisation.dispatch import PeriodInput
from models.optimisation.limits import PAIRS_AT_ONCE, TOLERANCE_MW
from models.optimisation.need import YearNeed
from models.optimisation.problem import MW, SITES, DerUnit, Plan, Problem
from models.optimisation.separate import NeedGroup, all_needs, price_shares, total_bound
from models.optimisation.sites import Pools, Siting, choose_sites, given_sites, real_units, regrets
from models.optimisation.sizing import Invest, Sizing, hard_or_elastic
from models.resources.kinds import DemandResponse

GAP, FINE_GAP = 1e-2, 1e-4  # at which the search stops; the second for a small problem that pools no buses
SMALL_COLUMNS, LARGE_COLUMNS = 5000, 90_000  # of the whole relaxation; beyond the second it is refined no further
FIRST_GROUPS, KEPT_CUTS, FEW_NEEDS = 2, 200, 4
MOST_SLOPES = 2**22  # sites times cuts that are kept for one period

Model = Callable[[Problem, Sequence[DerUnit]], Invest]


class BoundedPlan(NamedTuple):
    plan: Plan
    bound: float  # no plan costs less; infinite if none holds every limit
    solver: str = "highs"
    is_replayed: bool = True  # over all hours

    @property
    def gap(self) -> float:
        return max(1 - self.bound / self.plan.cost, 0.0) if self.plan.cost else 0.0


@dataclass
class PeriodState:
    """What the search has learned of one period."""

    need: YearNeed
    built: BoolArray  # by part: it is built in every plan
    groups: int
    singles: IntArray  # hours whose days are taken as they are
    joined: IntArray = field(default_factory=lambda: np.empty(0, np.int64))  # hours with no need that matter
    cuts: Cuts | None = None
    price: FloatArray = field(default_factory=lambda: np.empty(0))  # by cut: a running mean of its duals
    first: int = 0  # how many of the cuts are those with no DER

    @property
    def most_cuts(self) -> int:
        return MOST_SLOPES // len(self.need.limits.network.sites)

    def choose_days(self, whole_days: bool) -> None:
        left = self.need.left(self.built)
        wanted = np.union1d(left.column, self.joined) if whole_days else self.singles
        self.days = RepresentativeDays.chosen(self.need, left, wanted, self.singles, self.groups)
        hours = self.days.window(left, True).hours
        self.hours, each = len(hours), list(first_cuts(self.days.limits, hours, left, self.built, every=True))
        vars(self).pop("_nearest", None)
        first, price = sum(len(cuts.limit) for cuts in each), []
        if self.cuts is not None:
            kept = np.isin(self.cuts.hour, self.days.real) & (np.arange(len(self.price)) >= self.first)
            each, price = [*each, self.cuts.only(kept)], self.price[kept].tolist()
        self.cuts, self.price, self.first = (
            Cuts.joined(each) if each else None,
            np.append(np.zeros(first), price),
            first,
        )

    def stage(self, built: BoolArray, alone: NeedGroup | None) -> tuple[PeriodInput, IntArray]:
        """Return what a program needs to know, and the positions of the cuts that it is given."""
        hours = self.days.window(self.need.left(built), False).hours
        if self.cuts is None or not len(hours):
            return PeriodInput(self.days, built, list), hours[:0]
        given = np.flatnonzero(np.isin(self.cuts.hour, hours))
        if alone:  # its own limits, and those with no need that its own buses move most
            limit, is_near = self.cuts.limit[given], alone.buses[self._nearest[given]]
            given = given[np.isin(limit, alone.limits) | (is_near & ~np.isin(limit, self.need.peaks.limit))]
        runs = np.array_split(given, len(given) // PAIRS_AT_ONCE + 1)  # so that few are copied at a time
        return PeriodInput(self.days, built, partial(map, self.cuts.only, runs)), given

    def learn(self, given: IntArray, new: list[Cuts], duals: FloatArray) -> None:
        """Add a program's cuts and duals. It empties `new`, as they are large, and keeps the dearest of very many."""
        assert self.cuts is not None
        self.price[given] = self.price[given] / 2 + duals[: len(given)]
        if not new:
            return
        price = np.append(self.price, duals[len(given) :])
        later = np.arange(len(price))[self.first :][::-1]
        kept = np.ones(len(price), bool)
        kept[later[np.argsort(-price[later], kind="stable")[min(KEPT_CUTS + 4 * self.first, self.most_cuts) :]]] = False
        new.insert(0, self.cuts)
        self.cuts, masks = None, np.split(kept, np.cumsum([len(cuts.limit) for cuts in new[:-1]]))
        self.cuts, self.price = Cuts.joined([new.pop(0).only(mask) for mask in masks]), price[kept]
        vars(self).pop("_nearest", None)

    @cached_property
    def _nearest(self) -> IntArray:
        """By cut: the bus that moves it most."""
        assert self.cuts is not None
        runs = np.array_split(self.cuts.slopes, len(self.cuts.limit) // PAIRS_AT_ONCE + 1, axis=2)
        nearest = np.concatenate([np.abs(slopes).sum(axis=0).argmax(axis=0) for slopes in runs])
        return self.need.limits.network.sites.owner[nearest]


class PlanSearch:
    def __init__(self, problem: Problem, model: Model, whole_days: bool = True) -> None:
        self.problem, self.model, self.whole_days, self.periods = problem, model, whole_days, dict[int, PeriodState]()
        metered = any(each.price.per_mwh or isinstance(each.resource, DemandResponse) for each in problem.options)
        for number, need in enumerate(problem.needs):
            left = need.left(built := problem.built[0, :, number])
            self.periods[number] = period = PeriodState(need, built, FIRST_GROUPS * metered, need.worst_hours(left))
            period.choose_days(whole_days)
        self.pools = self._first_pools(all_needs(problem))
        self.problem = replace(problem, has_separate_needs=len(self.pools) > 1)
        self.aim, self.is_small, self.is_short, self.bound = GAP, True, False, 0.0
        self._relaxed, self._bound_with_sites = list[tuple[Sizing, Plan]](), np.inf
        self._is_exact = all(len(unit.buses) == 1 for pools in self.pools for unit in pools.units())

    def _first_pools(self, needs: NeedGroup) -> list[Pools]:
        """A few needs are relaxed together. So are a trunk and the needs behind it, unless that is too large."""

        def pooled(groups: list[NeedGroup]) -> list[Pools]:
            """Pool each group's buses. The first group also takes those that serve no need."""
            others = [~group.buses & (needs.buses | bool(k)) for k, group in enumerate(groups)]
            return [Pools(self.problem, *pair) for pair in zip(groups, others, strict=True)]

        pools = pooled(
            groups if len(needs.limits) > FEW_NEEDS and len(groups := needs.apart()) > FEW_NEEDS else [needs]
        )
        return pools if self._has_room(pools) else pooled(needs.apart(by_size=True))

    def _has_room(self, every: list[Pools]) -> bool:
        hours = sum(period.hours for period in self.periods.values())
        return hours * max(pools.columns_an_hour for pools in every) < LARGE_COLUMNS

    @property
    def has_room(self) -> bool:
        """Whether the whole relaxation may grow."""
        return self._has_room(self.pools)

    def _solve(
        self,
        build: Callable[..., Sizing],
        solve: Callable[[Sizing], None],
        built: BoolArray,
        pools: Pools | None = None,
    ) -> Sizing:
        """Build a program on the cuts so far, or on those of these pools' needs, and learn from its solution."""
        alone = pools.needs if pools and len(self.pools) > 1 else None
        staged = {number: period.stage(built[:, number], alone) for number, period in self.periods.items()}
        stages = {number: stage for number, (stage, given) in staged.items() if len(given)}
        sizing = hard_or_elastic(partial(build, stages), solve)
        duals = sizing.program.duals()
        duals_of = {number: dispatch.duals(duals) for number, dispatch in sizing.dispatches.items()}
        total = sum(each.sum() for each in duals_of.values()) or 1.0
        for number, dispatch in sizing.dispatches.items():
            given, new = staged[number][1], sum(len(cuts.limit) for cuts in dispatch.learned)
            self.periods[number].learn(given, dispatch.learned, duals_of[number][: len(given) + new] / total)
        return sizing

    def relax(self, fine: bool, within: Plan | None = None, ceiling: float = np.inf) -> BoundedPlan:
        """Return the relaxed plan and its cost; or those for the wires and the pools that an earlier one chose."""
        problem, used = replace(self.problem, ceiling=ceiling), None
        if within:
            used = [unit for unit, held in zip(within.units, within.held[MW], strict=True) if held.any()]
            problem = replace(problem, built=np.array([within.built, within.built]))
        else:
            hours = sum(period.hours for period in self.periods.values())
            self.is_small = hours * sum(pools.columns_an_hour for pools in self.pools) <= SMALL_COLUMNS
            if not (self.is_small or self._relaxed) and len(self.pools) == 1:
                self._set_sites_aside(problem, self.pools[0])
        self.aim, self._relaxed = FINE_GAP if fine and self.is_small and self._is_exact else GAP, []
        built = problem.built[0].copy()
        for pools in self.pools:
            sizing = self._relaxation(problem, pools, pools.units(used), lambda sizing: sizing.relax(self.aim / 8))
            self._relaxed.append((sizing, sizing.plan(replayed=False)))
            built |= self._relaxed[-1][1].built
        sizings, plans = zip(*self._relaxed, strict=True)
        self.is_short, bounds = any(sizing.elastic for sizing in sizings), [sizing.bound for sizing in sizings]
        if not within and sum(bounds) > self._bound_with_sites:
            self.pools[0].aside, self._bound_with_sites = [], np.inf
            return self.relax(fine, None, ceiling)
        self.choices = {unit: each for k in range(len(plans)) for unit, each in choose_sites(*self._regrets(k)).items()}
        certain_cost = self._cost_outside_groups(problem)
        if not within:
            self.bound = max(self.bound, certain_cost + total_bound([pools.needs for pools in self.pools], bounds))
        together = Plan(
            self.problem,
            tuple(unit for plan in plans for unit in plan.units),
            np.concatenate([plan.bought for plan in plans], axis=1),
            np.concatenate([plan.delivered for plan in plans]),
            built,
            penalty=sum(plan.penalty for plan in plans),
        )
        return BoundedPlan(together, certain_cost + sum(bounds), sizings[0].solver)

    def _cost_outside_groups(self, problem: Problem) -> float:
        """Return that of the parts which every plan builds, and which no group of needs pays for."""
        outside = ~np.any([pools.needs.own_parts for pools in self.pools], axis=0)
        return float((problem.wires * problem.built[0] * outside).sum(axis=0) @ problem.discounting())

    def share_prices(self) -> None:
        """Raise the bound, if it can, by letting each group pay a share of the DER that serves several."""
        bound, shares = self._cost_outside_groups(self.problem), price_shares([pools.needs for pools in self.pools])
        if (shares < 1).any():
            for pools, by_bus in zip(self.pools, shares, strict=True):
                units = [
                    replace(unit, buses=unit.buses[by_bus[unit.buses] == share], price_share=share)
                    for unit in pools.units()
                    for share in np.unique(by_bus[unit.buses]).tolist()
                ]
                bound += self._relaxation(self.problem, pools, units, lambda sizing: sizing.relax(GAP / 8)).bound
            self.bound = max(self.bound, bound)

    def _relaxation(
        self, problem: Problem, pools: Pools, units: list[DerUnit], solve: Callable[[Sizing], None]
    ) -> Sizing:
        """Solve for one group of needs, which chooses and pays for its own parts alone."""
        parts = pools.needs.own_parts
        group = replace(problem, wires=problem.wires * parts, built=problem.built[0] | (problem.built & parts))
        build = partial(Sizing, group, units, self.model(group, units), relaxed=True)
        return self._solve(build, solve, problem.built[0], pools)

    def _set_sites_aside(self, problem: Problem, pools: Pools) -> None:
        """Branch first on whether any site with a cost of its own is opened, which is what makes the program hard.

        One program with coarse inverters bounds all plans that open one. They are left out while others may cost less.
        """
        usable = [option for option, buses in pools.allowed.items() if buses.any()]
        sited = {each: each.coarse() for each in usable if each.price.per_site and each not in problem.given}
        if 0 < len(sited) < len(usable):
            units = [replace(unit, option=sited.get(unit.option, unit.option)) for unit in pools.units()]
            sizing = self._relaxation(problem, pools, units, lambda sizing: sizing.relax(GAP, sited.values()))
            pools.aside, self._bound_with_sites = list(sited), sizing.bound

    def _regrets(self, number: int) -> tuple[Sizing, Plan, dict[DerUnit, FloatArray]]:
        sizing, plan = self._relaxed[number]
        priced = {
            k: (period.cuts, period.price if period.price.any() else 1e-9 * np.ones(len(period.price)))
            for k, period in self.periods.items()
            if period.cuts and k in sizing.dispatches
        }
        return sizing, plan, regrets(sizing, plan, priced)

    def take_every_bus(self) -> bool:
        """Choose them all if each is a pool of its own, and return whether that is so."""
        units = (unit for pools in self.pools for unit in pools.units())
        self.choices = {unit: [Siting(unit.option, unit.buses, np.ones(1))] for unit in units}
        return self._is_exact

    def place(self, built: BoolArray, exactly: bool = False) -> Plan:
        """Size the relaxed plan at real sites, on the same days. A part is built wherever that falls short."""
        chosen = [choice for each in self.choices.values() for choice in each]
        units, opened = real_units(self.problem, [*given_sites(self.problem), *chosen])
        invest, tolerance = self.model(self.problem, units), self.aim / 20 * self.problem.scale_mw * (not exactly)

        def solve(sizing: Sizing) -> None:
            sizing.fix(sizing.columns.built, built)
            sizing.fix(sizing.columns.bought[SITES], opened)
            for number, dispatch in sizing.dispatches.items():
                dispatch.cuts_to_keep, dispatch.tolerance = self.periods[number].most_cuts, max(tolerance, TOLERANCE_MW)
            sizing.hold_limits()

        while True:
            self.placed = self._solve(partial(Sizing, self.problem, units, invest), solve, built)
            if ((plan := self.placed.plan()).built == (built := plan.with_parts_it_lacks())).all():
                break
        return plan

    def split_pools(self) -> bool:
        return sum(pools.split(self._regrets(k)[2], self.choices) for k, pools in enumerate(self.pools)) > 0

    def complete(self, plan: Plan) -> tuple[Plan, Mapping[int, IntArray]]:
        """Return the plan over all hours; and for each period that then cost more, its hours from the dearest."""
        dearer: dict[int, IntArray] = {}
        while True:
            joined = {number: period.joined for number, period in self.periods.items()}
            whole, years = completed(plan, self.model, joined)
            for number, (hours, added, ranked) in years.items():
                self.periods[number].joined = hours
                if added > self.aim / 4 * whole.cost / len(years) or number in whole.shortfalls:
                    dearer[number] = ranked
            if ((built := whole.with_parts_it_lacks()) == whole.built).all():
                return whole, dearer
            plan = self.place(built)

    def add_days(self, dearer: Mapping[int, IntArray]) -> None:
        """Take the dearest days as they are, and make the groups smaller."""
        for number, ranked in dearer.items():
            period, day = self.periods[number], self.problem.needs[number].calendar.day
            key = day if self.whole_days else np.arange(len(day))
            new = ranked[~np.isin(key[ranked], key[period.singles])]
            new = new[np.sort(np.unique(key[new], return_index=True)[1])][: max(len(period.singles) // 2, 1)]
            period.singles, period.groups = np.union1d(period.singles, new), (3 * period.groups + 1) // 2
            period.choose_days(self.whole_days)
