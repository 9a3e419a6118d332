"""The cheapest measures, each in its year, that hold every limit: solve on the cuts, replay, and cut again.

The first design that the exact power flow accepts comes from the cuts as estimated. The relaxed cuts then give a lower
bound, and their answers are replayed in turn, until the bound meets the best design or the rounds are spent.

A *need* is the rating of one branch, or the lower or the upper voltage limits of all buses behind one transformer. One
that no offer can meet is given up, and may then stay as far out as it is with nothing built.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.cuts import Cutter, YearLimits
from models.design.measures import Inventory, Measure
from models.design.needs import Trial
from models.design.program import NEVER, TIE_BREAK, Cuts, DesignProgram, Horizon, Schedule
from models.optimisation.loop import hold_limits
from models.solvers.failure import Infeasible, SolverFailure

ZONES_AT_ONCE, SITES_AT_ONCE = 64, 12  # of each side, in a round: the worst site of so many zones, and so many others
DRIFT_SHARE, DRIFT_PU = 0.02, 0.002  # by which a need that is given up may grow, as the others are met
MOST_FAILURES = 16  # of trials, on the way to the first design
PATIENT_ROUNDS, HASTE = 5, 0.05  # after so many failures, each estimated cut asks for this much more, in percent
MOST_CHOICES, MOST_SIZINGS = 500, 3  # offers times years of need in one program; and tries at the hardest years
WORK, FEWEST_TRIES = 20_000, 4  # the tries at a cheaper design times the sites; and the tries if each is hard


class Rules(NamedTuple):
    horizon: Horizon
    loading: float  # the share of its rating that new equipment may carry
    engine: str


class Design(NamedTuple):
    schedule: Schedule
    gap: float  # the share of its present cost that a cheaper design could save
    unmet: BoolArray  # by limit: it is still passed in some year
    hours: IntArray  # those in which the limits that mattered were at their worst
    is_settled: bool = True  # or else something in the table might cure what is unmet


def least_cost_design(
    inventory: Inventory, given: dict[int, Trial], offers: Sequence[Measure], limits: YearLimits, rules: Rules
) -> tuple[list[Measure], Design]:
    """Return the measures that some growth case needs, in the order of their years, and their design.

    `given` are the years with nothing built, replayed in full, by their number in the horizon. If offers and years are
    too many to choose at once, the measures are chosen for the hardest years, and then each is given its own year.
    """
    year, excess = rules.horizon.year, np.array([trial.beyond() for trial in given.values()])
    hardest = np.zeros(year.shape, bool)
    for case, years in enumerate(year):
        hardest[case, excess[years].argmax(axis=0)[excess[years].max(axis=0) > 0]] = True
    in_need = np.isin(year, np.flatnonzero((excess > 0).any(axis=1)))
    if len(offers) * len(np.unique(year[in_need])) <= MOST_CHOICES or np.isin(year, year[hardest]).all():
        return _chosen(offers, DesignSearch(inventory, given, offers, limits, rules).run())
    for attempt in range(MOST_SIZINGS):
        thinned = rules._replace(horizon=rules.horizon._replace(year=np.where(hardest, year, -1)))
        sizing = DesignSearch(inventory, given, offers, limits, thinned)
        measures, sized = _chosen(offers, sizing.run())
        timing = DesignSearch(inventory, given, measures, limits, rules)
        timing.hours, timing.given_up, timing.replayed = sizing.hours, sizing.given_up, sizing.replayed_of(measures)
        timing.may_give_up = attempt == MOST_SIZINGS - 1
        measures, timed = _chosen(measures, timing.run())
        if timing.best is not None or not timing.failing:
            break
        hardest |= np.isin(year, [min(timing.failing), max(timing.failing)])  # such as one in which a control rests
    return measures, timed._replace(gap=max(sized.gap, timed.gap), is_settled=sized.is_settled and timed.is_settled)


def _chosen(offers: Sequence[Measure], design: Design) -> tuple[list[Measure], Design]:
    chosen = np.flatnonzero(design.schedule.min(axis=0) < NEVER)
    chosen = chosen[np.argsort(design.schedule[0, chosen], kind="stable")]
    return [offers[k] for k in chosen.tolist()], design._replace(schedule=design.schedule[:, chosen])


class DesignSearch:
    def __init__(
        self, inventory: Inventory, given: dict[int, Trial], offers: Sequence[Measure], limits: YearLimits, rules: Rules
    ) -> None:
        self.horizon, self.loading, self.program = (
            rules.horizon,
            rules.loading,
            DesignProgram(offers, rules.horizon, rules.engine),
        )
        self.inventory, self.given, self.offers, self.limits = inventory, given, offers, limits
        self.estimated: list[Cuts] = []
        self.relaxed: list[Cuts] = []
        self.given_up: set[int] = set()
        self.hours: set[int] = set()
        self.replayed: dict[tuple[int, tuple[int, ...]], Trial] = {(year, ()): trial for year, trial in given.items()}
        self.may_give_up, self.failing = True, set[int]()  # the latter are the years that failed last
        self.is_settled = True
        self.best: Schedule | None = None
        self.bound, self.failures, self.spent = 0.0, 0, 0.0  # the last is a share of the work for a cheaper design

    @cached_property
    def need(self) -> IntArray:
        """By limit: a number for its need."""
        network = self.inventory.network
        zone, branches = self.inventory.zone[network.buses.node[network.sites.owner]], network.conductors.owners
        return np.concatenate([network.conductors.owner, branches + 2 * zone, branches + 2 * zone + 1])

    @cached_property
    def worth(self) -> dict[int, float]:
        """The needs that there are with nothing built. Where not all can be met, overloads go before voltages."""
        needs = np.unique(np.concatenate([self.need[trial.passed()] for trial in self.given.values()]))
        return {need: 2.0 if need < self.inventory.network.conductors.owners else 1.0 for need in needs.tolist()}

    def allowance(self, year: int) -> FloatArray:
        """Return by limit the excess that it may keep."""
        given, worst = self.given[year], np.zeros(self.need.max() + 1)
        np.maximum.at(worst, self.need, given.excess)
        drift = np.append(DRIFT_SHARE * given.peak_a, np.full(len(self.need) - len(given.peak_a), DRIFT_PU))
        return np.where(np.isin(self.need, list(self.given_up)), worst[self.need] + drift, 0.0)

    @cached_property
    def cutter(self) -> Cutter:
        return Cutter(self.inventory, self.offers, self.limits, self.loading)

    def run(self) -> Design:
        """If no design settles among all offers, seek the first among those that only rebuild, which seldom harm."""
        nothing = np.full((len(self.horizon.year), len(self.offers)), NEVER)
        every, given_up = np.ones(len(self.offers), bool), set(self.given_up)
        for allowed in (every, np.array([offer.rebuilds for offer in self.offers])) if self.offers else ():
            self.estimated, self.relaxed, self.given_up, self.failures = [], [], set(given_up), 0
            self.schedule, self.trials, self.program.allowed = (
                nothing,
                self._trials(nothing, in_full=True),
                allowed.copy(),
            )
            hold_limits(lambda _: self._round(until_accepted=True))
            if self.best is not None:
                self.program.allowed |= ~allowed
                hold_limits(lambda _: self._round(until_accepted=False))
            if self.best is not None or not self.may_give_up:
                break
            self.is_settled = False
        best = nothing if self.best is None else self.best
        unmet = np.any([trial.passed() for trial in self._trials(best, in_full=True).values()], axis=0)
        cost = self.program.present_cost(best)
        gap, hours = max(1 - self.bound / cost, 0.0) if cost else 0.0, np.array(sorted(self.hours), np.int64)
        return Design(best, gap, unmet, hours, self.is_settled)

    def replayed_of(self, measures: list[Measure]) -> dict[tuple[int, tuple[int, ...]], Trial]:
        """Return the full replays that have none but these measures, keyed for a search among them alone."""
        number = {self.offers.index(measure): k for k, measure in enumerate(measures)}
        kept = ((key, trial) for key, trial in self.replayed.items() if number.keys() >= set(key[1]))
        return {(year, tuple(sorted(map(number.__getitem__, built)))): trial for (year, built), trial in kept}

    def _trials(self, schedule: Schedule, in_full: bool) -> dict[tuple[int, tuple[int, ...]], Trial]:
        """Return a trial for each distinct year and set of measures of a schedule: in all hours, or the hard ones."""
        trials = {}
        for (case, t), year in np.ndenumerate(self.horizon.year):
            if year >= 0 and (key := (int(year), tuple(np.flatnonzero(schedule[case] <= t).tolist()))) not in trials:
                hours = self.given[key[0]].unchecked if in_full else np.array(sorted(self.hours))
                measures = tuple(self.offers[k] for k in key[1])
                trials[key] = self.replayed.get(key) or Trial(self.limits(measures, key[0]), hours)
        return trials

    def _round(self, until_accepted: bool) -> list[Trial]:
        """Learn from the last trials, and return those to replay next. There are none once the search is over."""
        while True:
            if self.trials and not self._cut(self.trials):
                if any(
                    len(trial.unchecked) < len(self.given[year].unchecked) for (year, _), trial in self.trials.items()
                ):
                    self.trials = self._trials(self.schedule, in_full=True)
                    return self._unreplayed()
                self.best, self.trials = self.schedule, {}
                if until_accepted:
                    return []
            try:
                schedule = self._first() if until_accepted else self._cheaper()
            except SolverFailure:
                return []
            if schedule is None:
                return []
            self.schedule, self.trials = schedule, self._trials(schedule, in_full=False)
            if unreplayed := self._unreplayed():
                return unreplayed

    def _unreplayed(self) -> list[Trial]:
        return [trial for key, trial in self.trials.items() if key not in self.replayed]

    def _first(self) -> Schedule:
        """Solve on the estimated cuts, or else on the relaxed ones. If neither can be met, give up some needs."""
        if self.failures > MOST_FAILURES:
            raise SolverFailure("no design has settled")
        for cuts in (self.estimated, self.relaxed):
            try:
                return self.program.cheapest(cuts)[0]
            except Infeasible:
                continue
        worth = {need: value for need, value in self.worth.items() if need not in self.given_up}
        unmet = self.program.fewest_unmet(self.relaxed, worth) if self.may_give_up else []
        if not (unmet or self.is_settled):  # as a last resort, those that the last trials left
            left = np.any([trial.beyond(self.allowance(year)) > 0 for (year, _), trial in self.trials.items()], axis=0)
            unmet = sorted(worth.keys() & set(self.need[left].tolist()))
        if not unmet:
            raise Infeasible("the cuts contradict each other")
        self.given_up |= self._with_zones_behind(unmet)
        # New equipment on a branch that is given up would carry more than it may.
        self.program.allowed &= [not (offer.rebuilds and offer.branch in unmet) for offer in self.offers]
        self.estimated, self.relaxed = (
            [rows.only(~np.isin(rows.need, list(self.given_up))) for rows in cuts]
            for cuts in (self.estimated, self.relaxed)
        )
        return self._first()

    def _with_zones_behind(self, needs: list[int]) -> set[int]:
        """A voltage that cannot be cured takes with it those of the same side behind its transformers."""
        outline, first = self.inventory.network.outline, self.inventory.network.conductors.owners
        given_up = set(needs)
        for zone, side in (divmod(need - first, 2) for need in needs if need >= first):
            given_up |= set((first + 2 * np.flatnonzero(outline.fed_through(zone)) + side).tolist()) & set(self.worth)
        return given_up

    def _cheaper(self) -> Schedule | None:
        """Raise the bound with the relaxed cuts, and return their answer if it is worth a replay."""
        assert self.best is not None
        cost = self.program.present_cost(self.best)
        self.program.allowed &= self.program.cost * self.horizon.weight.min() <= cost
        schedule, bound = self.program.cheapest(self.relaxed)
        proposed = self.program.present_cost(schedule)
        is_hard = bound < (1 - TIE_BREAK) * proposed  # the solver spent all its nodes
        self.bound = max(self.bound, bound)
        self.spent += 1 / FEWEST_TRIES if is_hard else min(len(self.inventory.network.sites) / WORK, 1 / FEWEST_TRIES)
        return None if self.spent > 1 or proposed >= cost * (1 - TIE_BREAK / 10) else schedule

    def _cut(self, trials: dict[tuple[int, tuple[int, ...]], Trial]) -> bool:
        """Add cuts for what these trials pass. Return whether there is any."""
        count, haste = len(self.relaxed), HASTE * max(self.failures - PATIENT_ROUNDS, 0)
        self.failing = set()
        for (year, built), trial in trials.items():
            if len(trial.unchecked) == len(self.given[year].unchecked):
                self.replayed[year, built] = trial
            if unsolved := trial.unsolved - self.given[year].unsolved:  # something that is built must go
                self.hours.add(min(unsolved))
                gain = sparse.csr_array((-np.ones(len(built)), ([0] * len(built), built)), (1, len(self.offers)))
                for cuts in (self.estimated, self.relaxed):
                    cuts.append(Cuts(year, np.array([-1]), gain, np.array([1.0 - len(built)])))
            beyond = trial.beyond(self.allowance(year))
            limit = self._leading(beyond)
            self.hours.update(trial.hour[limit].tolist())
            self.failing.update([year] * bool(len(limit)))
            for at, estimated, relaxed in self.cutter.cuts(
                trial, year, np.array(built, np.int64), limit, beyond[limit], haste
            ):
                self.estimated.append(Cuts(year, self.need[at], *estimated))
                self.relaxed.append(Cuts(year, self.need[at], *relaxed))
        self.failures += len(self.relaxed) > count
        return len(self.relaxed) > count

    def _leading(self, beyond: FloatArray) -> IntArray:
        """Choose among the limits that are passed: every current, the worst voltage of each zone, and a few between.

        The voltage that is nearest to each side's limit goes with them, as a cure for the others may push it over.
        """
        if not len(passed := np.flatnonzero(beyond > 0)):
            return passed
        conductors, sites = len(self.inventory.network.conductors), len(self.inventory.network.sites)
        kept = [passed[passed < conductors]]
        for side in (0, 1):
            ranked = passed[(passed - conductors) // sites == side]
            ranked = ranked[np.argsort(-beyond[ranked], kind="stable")]
            worst_of_zones = np.sort(np.unique(self.need[ranked], return_index=True)[1])[:ZONES_AT_ONCE]
            between = np.linspace(0, len(ranked) - 1, min(SITES_AT_ONCE, len(ranked))).astype(np.int64)
            nearest = (first := conductors + side * sites) + beyond[first : first + sites].argmax(axis=0, keepdims=True)
            kept += [ranked[np.union1d(worst_of_zones, between)], nearest[np.isfinite(beyond[nearest])]]
        return np.unique(np.concatenate(kept))
