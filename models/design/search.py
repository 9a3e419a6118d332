"""The cheapest measures, each in its year, that hold every limit: solve on the cuts, replay, and cut again.

The first design that the exact power flow accepts comes from cuts as they are estimated at the last trial. The relaxed
cuts of all trials then give a lower bound, and their answers are replayed in turn, until the bound meets the best
design or the tries are spent. The measures are first chosen for the hardest years, and then each is given its year.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.cuts import Cutter
from models.design.measures import Measure
from models.design.needs import Trial
from models.design.pool import CutPool, Standing, Trials
from models.design.program import CORE, NEVER, TIE_BREAK, Choices, Cuts, DesignProgram, Schedule
from models.optimisation.loop import hold_limits
from models.solvers.failure import Infeasible, SolverFailure

FEW_TRIES = 2  # all of so few go to the bound
PATIENCE = 12  # after so many trials have failed, the needs that the next ones leave are given up
WORK = 8000  # the answers to the relaxed cuts that are tried, times the sites and the offers in a core


class Design(NamedTuple):
    measures: list[Measure]  # those that some growth case needs, in the order of their years
    schedule: Schedule  # by those measures
    gap: float  # the share of its present cost that a cheaper design could save
    unmet: BoolArray  # by limit: it is still passed in some year
    hours: IntArray  # those in which the limits that mattered were at their worst
    is_settled: bool = True  # or else something in the table might cure what is unmet


class DesignSearch:
    """`given` are the years with nothing built, replayed in full, by their number in the horizon."""

    def __init__(self, choices: Choices, cutter: Cutter, given: dict[int, Trial]) -> None:
        self.choices, self.cutter, self.given, self.offers = choices, cutter, given, choices.offers
        self.network, self.pool = cutter.inventory.network, CutPool(cutter, given)
        self.nothing = np.full((len(choices.horizon.year), len(self.offers)), NEVER)
        self.replayed: Trials = {(year, ()): trial for year, trial in given.items()}  # in all hours
        self.best: Schedule | None = None
        self.cost = choices.cost.copy()  # infinite for an offer that is ruled out
        size = len(self.network.sites) + min(len(self.offers), 3 * CORE)
        self.proved = 0.0  # no design costs less. `bound` is the same among the offers in hand
        self.bound, self.most_tries, self.is_settled = 0.0, WORK // size, True

    def run(self) -> Design:
        excess = np.array([self.given[year].beyond() for year in range(len(self.given))])
        hardest = {
            int(year)
            for years in self.choices.horizon.year
            for year in years[excess[years].argmax(axis=0)[excess[years].max(axis=0) > 0]]
        }
        while self._choose(hardest) and hardest != self.given.keys() and not self._time():
            others = {year for year, _ in self.pool.failed} - hardest
            hardest |= {min(others), max(others)} if others else set(self.given)
        self.years = set(self.given)
        best = self.nothing if self.best is None else self.best
        unmet = np.any([trial.passed() for trial in self._trials(best, in_full=True).values()], axis=0)
        cost, chosen = self.choices.present_cost(best), np.flatnonzero(best.min(axis=0) < NEVER)
        chosen = chosen[np.argsort(best[0, chosen], kind="stable")]
        gap, hours = max(1 - self.proved / cost, 0.0) if cost else 0.0, np.array(sorted(self.pool.hours), np.int64)
        return Design([self.offers[k] for k in chosen.tolist()], best[:, chosen], gap, unmet, hours, self.is_settled)

    def _choose(self, years: set[int]) -> bool:
        """Design for these years. If nothing settles, start from the offers that only rebuild, which seldom harm."""
        self.years, self.best, self.tries = years, None, self.most_tries
        for allowed in (True, np.array([offer.rebuilds for offer in self.offers])) if self.offers else ():
            self._start_afresh()
            self._follow(partial(self._first, np.where(allowed, 0.0, np.inf)), gives_up=True)
            if self.best is not None:
                self._improve(self.most_tries // len(years))
                return True
            self.is_settled = False
        return False

    def _time(self) -> bool:
        """Give each chosen measure its year. Return False if they do not hold in some, which have then `failed`."""
        assert self.best is not None
        self.years, at_once = set(self.given), np.where(self.best.min(axis=0) < NEVER, 0, self.nothing)
        cost, self.best = self._cost_of_the_chosen(), None
        self._start_afresh()
        self._follow(self._timings(at_once, cost).__next__)
        if self.best is not None:
            self._improve(self.most_tries // len(self.years))
        return self.best is not None

    def _timings(self, at_once: Schedule, cost: FloatArray) -> Iterator[Schedule | None]:
        """A year that the cuts would leave as it failed, or that has failed too often, gets every measure."""
        latest = self.nothing.copy()
        while self.best is None:
            cuts = self._admitting(self.pool.estimated, at_once)
            schedule = DesignProgram(self.choices, cuts, self.pool.worth, cost).cheapest()[0] if cuts else self.nothing
            for case, t, key in self._years_of(np.minimum(schedule, latest)):
                if key in self.pool.failed or (self.failures >= PATIENCE and key[0] in dict(self.pool.failed)):
                    latest[case] = np.minimum(latest[case], at_once[case] + t)
            if np.array_equal(schedule := np.minimum(schedule, latest), self.schedule) and self.pool.failed:
                break
            yield schedule
        yield None

    def _admitting(self, cuts: dict[int, Cuts], schedule: Schedule) -> dict[int, Cuts]:
        """Ease the cuts of the years in hand until this schedule meets them. A control's step can make a cut wrong."""
        eased: dict[int, Cuts] = {}
        for _, _, (year, built) in self._years_of(schedule):
            if rows := eased.get(year) or cuts.get(year):
                gained = rows.gain @ np.isin(np.arange(len(self.offers)), built)
                eased[year] = rows._replace(lacking=np.minimum(rows.lacking, gained))
        return eased

    def _cost_of_the_chosen(self) -> FloatArray:
        assert self.best is not None
        return np.where(self.best.min(axis=0) < NEVER, self.cost, np.inf)

    def _improve(self, tries: int) -> None:
        """Drop or put off what the best design can spare, which is quick, and then try all offers.

        The answers to the plain cuts are the likeliest to hold, but only the relaxed ones prove anything.
        """
        plain, relaxed, chosen = self.pool.plain, self.pool.relaxed, self._cost_of_the_chosen()
        self.tries, self.bound = PATIENCE, self.proved
        self._follow(partial(self._cheaper, relaxed, chosen))
        self.tries = tries
        for cuts in (plain, relaxed) if tries > FEW_TRIES else (relaxed,):
            self.bound = self.proved
            self._follow(partial(self._cheaper, cuts, self.cost))
            self.tries = max(self.tries, 1)
        self.proved = self.bound

    def _start_afresh(self) -> None:
        self.schedule, self.failures = self.nothing, 0
        self.pool.forget_estimates()
        self.pool.cut(self._trials(self.nothing, in_full=True), anew=True)

    def _follow(self, propose: Callable[[], Schedule | None], gives_up: bool = False) -> None:
        rounds = filter(None, self._rounds(propose, gives_up))
        with suppress(SolverFailure):
            hold_limits(lambda _: next(rounds, []))

    def _rounds(self, propose: Callable[[], Schedule | None], gives_up: bool) -> Iterator[list[Trial]]:
        """Yield the trials to replay: of each schedule in the hard hours, and if it holds in those, in all."""
        while (schedule := propose()) is not None:
            self.schedule = schedule
            for in_full in (False, True):
                trials = self._trials(schedule, in_full)
                yield [trial for key, trial in trials.items() if key not in self.replayed]
                self.replayed |= trials if in_full else {}
                if gives_up and self.failures >= PATIENCE and (needs := self.pool.failing_needs(trials)):
                    self._give_up(needs, is_proved=False)
                if self.pool.cut(trials, anew=self.best is None):
                    self.failures += 1
                    break
            else:
                self.best = schedule

    def _years_of(self, schedule: Schedule) -> Iterator[tuple[int, int, Standing]]:
        """Yield the years in hand, by growth case and place in the horizon, with what stands in each."""
        for (case, t), year in np.ndenumerate(self.choices.horizon.year):
            if year in self.years:
                yield case, t, (int(year), tuple(np.flatnonzero(schedule[case] <= t).tolist()))

    def _trials(self, schedule: Schedule, in_full: bool) -> Trials:
        """Return a trial for each distinct year and set of measures of a schedule."""
        trials: Trials = {}
        for year, built in dict.fromkeys(key for *_, key in self._years_of(schedule)):
            hours = self.given[year].unchecked if in_full else np.array(sorted(self.pool.hours))
            measures = tuple(self.offers[k] for k in built)
            trials[year, built] = self.replayed.get((year, built)) or Trial(self.cutter.limits(measures, year), hours)
        return trials

    def _first(self, surcharge: FloatArray) -> Schedule | None:
        """Solve on the estimated cuts, or else on the relaxed ones. If that fails too, give up some needs."""
        while self.best is None:
            if not self.pool.estimated:
                return self.nothing
            cost = self.cost + surcharge
            cuts = {year: self._trusted(rows) for year, rows in self.pool.estimated.items()}
            program = DesignProgram(self.choices, cuts, self.pool.worth, cost)
            if not program.left_unmet.any():
                with suppress(SolverFailure):
                    steadied = self._steadied(cost, program.bound)
                    return DesignProgram(self.choices, cuts, self.pool.worth, steadied).cheapest()[0]
            if self.tries:
                cuts = {year: rows for year, rows in self.pool.relaxed.items() if year in self.years}
                program = DesignProgram(self.choices, cuts, self.pool.worth, cost)
                with suppress(SolverFailure):
                    schedule, self.tries = program.cheapest()[0], self.tries - 1
                    return schedule
            if not (unmet := program.fewest_unmet()):
                raise Infeasible("the cuts contradict each other")
            self._give_up(unmet, is_proved=bool(self.tries))
            self._start_afresh()
        return None

    def _trusted(self, cuts: Cuts) -> Cuts:
        """Keep the next trial from counting on estimates that do not add up.

        Regulators in series undo each other, so it may add one on each route. And higher voltages or lower losses take
        a few percent off a current at most, so an overload that cannot be rebuilt must be relieved in some other way.
        """
        effects, is_new = self.cutter.effects, self.schedule.min(axis=0) == NEVER
        rebuilt = effects.branch[[offer.rebuilds for offer in self.offers]]
        stuck = np.isin(cuts.need, [need for need in self.pool.worth if need < self.network.conductors.owners])
        gain, indirect = cuts.gain.tocoo(), is_new & np.isin(effects.kind, ("line", "regulator"))
        gain.data = np.where((stuck & ~np.isin(cuts.need, rebuilt))[gain.row] & indirect[gain.col], 0.0, gain.data)
        in_series = effects.regulators_above * is_new
        count = np.ones(in_series.shape[0], np.int64)
        return Cuts.joined([cuts._replace(gain=gain.tocsr()), Cuts(-count, -in_series, -1.0 * count)])

    def _steadied(self, cost: FloatArray, design_cost: float) -> FloatArray:
        """Return costs that keep the next trial near the last, where the estimates are good, so that trials settle.

        To move a set point by 1% costs 1% of the design, and by 3% it costs 9%. A regulator that some trial would have
        overloaded is a last resort. From the third failure on, each one halves the cost of what was in the last trial.
        """
        effects, place, stands = self.cutter.effects, self.choices.place, self.schedule.min(axis=0) < NEVER
        rise = effects.size * (effects.kind == "setting")
        move = (rise - np.bincount(place, rise * stands)[place]) * (rise != 0)
        peak_a = self.pool.peak_a[effects.branch]
        is_small = (effects.kind == "regulator") & (self.cutter.loading * effects.rating_a < peak_a)
        return cost / 2.0 ** (stands * max(self.failures - 2, 0)) + design_cost * (100 * move**2 + 10 * is_small)

    def _give_up(self, needs: set[int], is_proved: bool) -> None:
        """New equipment on a branch that is given up would carry more than it may."""
        self.pool.give_up(needs)
        self.cost[[offer.rebuilds and offer.branch in needs for offer in self.offers]] = np.inf
        self.proved, self.is_settled = 0.0, self.is_settled and is_proved

    def _cheaper(self, cuts: dict[int, Cuts], costs: FloatArray) -> Schedule | None:
        """Raise the bound with these cuts, and return their answer if it is worth a replay."""
        assert self.best is not None
        if not (cost := self.choices.present_cost(self.best)):
            return None
        self.choices.favoured |= self.best.min(axis=0) < NEVER  # so that the core has an answer
        program = DesignProgram(self.choices, self._admitting(cuts, self.best), self.pool.worth, costs)
        ceiling = cost * (1 + TIE_BREAK)
        self.bound = max(self.bound, program.bound * (not program.left_unmet.any()))
        while self.tries and self.bound < (1 - TIE_BREAK) * cost:
            (schedule, bound), self.tries = program.cheapest(ceiling), self.tries - 1
            self.bound = max(self.bound, min(bound, program.bound_outside_core(ceiling)))
            if (proposed := self.choices.present_cost(schedule)) < cost * (1 - TIE_BREAK / 10):
                return None if np.array_equal(schedule, self.schedule) else schedule
            if bound < (1 - TIE_BREAK) * proposed:  # the solver spent all its nodes, and would again
                self.tries = 0
            elif self.bound < (1 - TIE_BREAK) * cost:
                favoured = self.choices.favoured.sum()
                self.bound = max(self.bound, program.widen_core(ceiling))
                if favoured == self.choices.favoured.sum():
                    break
        return None
