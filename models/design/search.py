"""The cheapest measures, each in its year, that hold every limit: solve on the cuts, replay, and cut again.

The first design that the exact power flow accepts comes from cuts as they are estimated at the last trial. The relaxed
cuts of all trials then give a lower bound, and their answers are replayed in turn, until the bound meets the best
design or the tries are spent.

A *need* is the rating of one branch, or the lower or the upper voltage limits of all buses behind one transformer. One
that no offer can meet is given up, and may then stay as far out as it is with nothing built.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.cuts import Cutter, Watched
from models.design.measures import Measure
from models.design.needs import Trial
from models.design.program import NEVER, TIE_BREAK, Choices, Cuts, DesignProgram, Schedule
from models.optimisation.loop import hold_limits
from models.solvers.failure import Infeasible, SolverFailure

ZONES_AT_ONCE, SITES_AT_ONCE = 64, 12  # of each side, in a round: the worst site of so many zones, and so many others
DRIFT_SHARE, DRIFT_PU = 0.02, 0.002  # by which a need that is given up may grow, as the others are met
PATIENCE = 12  # after so many trials have failed, the needs that the next ones leave are given up
MARGINS = 1.0, 0.1  # in percent: what the cut of a current, or of a voltage, asks more each time that it was wrong
WORK = 8000  # the answers to the relaxed cuts that are tried, times the sites

Trials = dict[tuple[int, tuple[int, ...]], Trial]  # by the number of a year, and the offers that stand in it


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
        inventory, self.network = cutter.inventory, cutter.inventory.network
        conductors, sites = self.network.conductors, self.network.sites
        zone, regulator = inventory.zones(np.isfinite(inventory.nameplate_kva)), inventory.zones(inventory.is_regulated)
        self.need = np.concatenate([conductors.owner, conductors.owners + 2 * zone, conductors.owners + 2 * zone + 1])
        needs = np.unique(np.concatenate([self.need[trial.passed()] for trial in given.values()]))
        self.worth = {need: 2.0 if need < conductors.owners else 1.0 for need in needs.tolist()}  # overloads go first
        # By site: a number for those of one phase that one set point holds, directly or through a transformer.
        self.held_by = 6 * regulator + 3 * (zone != regulator) + (0 if sites.phase is None else sites.phase)

        self.nothing = np.full((len(choices.horizon.year), len(self.offers)), NEVER)
        self.replayed: Trials = {(year, ()): trial for year, trial in given.items()}  # in all hours
        self.relaxed, self.given_up, self.hours = dict[int, Cuts](), set[int](), set[int]()
        self.best: Schedule | None = None
        self.cost = choices.cost.copy()  # infinite for an offer that is ruled out
        self.bound, self.tries, self.is_settled = 0.0, WORK // len(sites), True

    def run(self) -> Design:
        """If no design settles among all offers, seek the first among those that only rebuild, which seldom harm."""
        for only_rebuilding in (False, True) if self.offers else ():
            self._start_afresh()
            self._follow(partial(self._first, only_rebuilding))
            if self.best is not None:
                self.tries = WORK // len(self.network.sites)
                self._follow(self._cheaper)
                break
            self.is_settled = False
        best = self.nothing if self.best is None else self.best
        unmet = np.any([trial.passed() for trial in self._trials(best, in_full=True).values()], axis=0)
        cost, chosen = self.choices.present_cost(best), np.flatnonzero(best.min(axis=0) < NEVER)
        chosen = chosen[np.argsort(best[0, chosen], kind="stable")]
        gap, hours = max(1 - self.bound / cost, 0.0) if cost else 0.0, np.array(sorted(self.hours), np.int64)
        return Design([self.offers[k] for k in chosen.tolist()], best[:, chosen], gap, unmet, hours, self.is_settled)

    def _start_afresh(self) -> None:
        self.schedule, self.failures, self.estimated = self.nothing, 0, dict[int, Cuts]()
        self.peak_a = np.zeros(self.network.conductors.owners)  # by branch, in any trial
        self.times_passed = {year: np.full(len(self.need), -1) for year in self.given}  # −1 for a limit with no cut
        self._cut(self._trials(self.nothing, in_full=True))

    def _follow(self, propose: Callable[[], Schedule | None]) -> None:
        rounds = filter(None, self._rounds(propose))
        with suppress(SolverFailure):
            hold_limits(lambda _: next(rounds, []))

    def _rounds(self, propose: Callable[[], Schedule | None]) -> Iterator[list[Trial]]:
        """Yield the trials to replay: of each schedule in the hard hours, and if it holds in those, in all."""
        while (schedule := propose()) is not None:
            self.schedule = schedule
            for in_full in (False, True):
                trials = self._trials(schedule, in_full)
                yield [trial for key, trial in trials.items() if key not in self.replayed]
                self.replayed |= trials if in_full else {}
                if self._cut(trials):
                    self.failures += 1
                    break
            else:
                self.best = schedule

    def _trials(self, schedule: Schedule, in_full: bool) -> Trials:
        """Return a trial for each distinct year and set of measures of a schedule."""
        trials: Trials = {}
        for (case, t), year in np.ndenumerate(self.choices.horizon.year):
            if (key := (int(year), tuple(np.flatnonzero(schedule[case] <= t).tolist()))) not in trials:
                hours = self.given[key[0]].unchecked if in_full else np.array(sorted(self.hours))
                measures = tuple(self.offers[k] for k in key[1])
                trials[key] = self.replayed.get(key) or Trial(self.cutter.limits(measures, key[0]), hours)
        return trials

    def _first(self, only_rebuilding: bool) -> Schedule | None:
        """Solve on the estimated cuts, or else on the relaxed ones. If that fails too, give up some needs."""
        while self.best is None:
            if not self.estimated:
                return self.nothing
            cost = np.where([offer.rebuilds or not only_rebuilding for offer in self.offers], self.cost, np.inf)
            cuts = {year: self._trusted(rows) for year, rows in self.estimated.items()}
            estimated = DesignProgram(self.choices, cuts, self.worth, cost)
            if not estimated.left_unmet.any():
                with suppress(SolverFailure):
                    steadied = self._steadied(cost, estimated.bound)
                    return DesignProgram(self.choices, cuts, self.worth, steadied).cheapest()[0]
            program = DesignProgram(self.choices, self.relaxed, self.worth, cost) if self.tries else estimated
            with suppress(SolverFailure):
                if self.tries:
                    schedule, self.tries = program.cheapest()[0], self.tries - 1
                    return schedule
            if not (unmet := program.fewest_unmet()):
                raise Infeasible("the cuts contradict each other")
            self.is_settled &= bool(self.tries)
            self._give_up(unmet)
            self._start_afresh()
        return None

    def _trusted(self, cuts: Cuts) -> Cuts:
        """Keep the next trial from counting on estimates that do not add up.

        Regulators in series undo each other, so it may add one on each route. And higher voltages or lower losses take
        a few percent off a current at most, so an overload that cannot be rebuilt must be relieved in some other way.
        """
        effects, is_new = self.cutter.effects, self.schedule.min(axis=0) == NEVER
        rebuilt = effects.branch[[offer.rebuilds for offer in self.offers]]
        stuck = np.isin(cuts.need, [need for need in self.worth if need < self.network.conductors.owners])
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
        is_small = self.cutter.loading * effects.rating_a < self.peak_a[effects.branch] * (effects.kind == "regulator")
        return cost / 2.0 ** (stands * max(self.failures - 2, 0)) + design_cost * (100 * move**2 + 10 * is_small)

    def _give_up(self, needs: set[int]) -> None:
        """A voltage that cannot be cured takes with it those of the same side behind its transformers."""
        first, behind = self.network.conductors.owners, self.network.outline.fed_through
        for zone, side in [divmod(need - first, 2) for need in needs if need >= first]:
            needs |= self.worth.keys() & set((first + 2 * np.flatnonzero(behind(zone)) + side).tolist())
        self.given_up |= needs
        self.worth = {need: value for need, value in self.worth.items() if need not in needs}
        # New equipment on a branch that is given up would carry more than it may.
        self.cost[[offer.rebuilds and offer.branch in needs for offer in self.offers]] = np.inf
        for cuts in (self.estimated, self.relaxed):
            cuts |= {year: rows.only(~np.isin(rows.need, list(needs))) for year, rows in cuts.items()}

    def _cheaper(self) -> Schedule | None:
        """Raise the bound with the relaxed cuts, and return their answer if it is worth a replay."""
        assert self.best is not None
        if not (cost := self.choices.present_cost(self.best)):
            return None
        self.choices.favoured |= self.best.min(axis=0) < NEVER  # so that the core has an answer
        program, ceiling = DesignProgram(self.choices, self.relaxed, self.worth, self.cost), cost * (1 + TIE_BREAK)
        self.bound = max(self.bound, program.bound * (not program.left_unmet.any()))
        while self.tries and self.bound < (1 - TIE_BREAK) * cost:
            (schedule, bound), self.tries = program.cheapest(ceiling), self.tries - 1
            self.bound = max(self.bound, min(bound, program.bound_outside_core(ceiling)))
            if (proposed := self.choices.present_cost(schedule)) < cost * (1 - TIE_BREAK / 10):
                return schedule
            if bound < (1 - TIE_BREAK) * proposed:  # the solver spent all its nodes
                break
            if self.bound < (1 - TIE_BREAK) * cost:
                self.bound = max(self.bound, program.widen_core(ceiling))
        return None

    def _beyond(self, year: int, trial: Trial) -> FloatArray:
        """Return by limit how far its excess is above what it may keep."""
        given, worst = self.given[year], np.zeros(self.need.max() + 1)
        np.maximum.at(worst, self.need, given.excess)
        drift = np.append(DRIFT_SHARE * given.peak_a, np.full(len(self.need) - len(given.peak_a), DRIFT_PU))
        return trial.beyond(np.where(np.isin(self.need, list(self.given_up)), worst[self.need] + drift, 0.0))

    def _cut(self, trials: Trials) -> bool:
        """Add cuts for what these trials pass. Return whether there is any."""
        if self.best is None and self.failures >= PATIENCE:
            passed = np.any([self._beyond(year, trial) > 0 for (year, _), trial in trials.items()], axis=0)
            if left := self.worth.keys() & set(self.need[passed].tolist()):
                self._give_up(left)
                self.is_settled = False
        new: dict[int, list[tuple[Cuts, Cuts]]] = defaultdict(list)
        for (year, built), trial in trials.items():
            self.peak_a = np.fmax(self.peak_a, self.network.conductors.worst(trial.peak_a))
            if len(limit := self._leading(beyond := self._beyond(year, trial))):
                times = self.times_passed[year]
                times[limit] = times[limit].clip(0) + (beyond[limit] > 0)
                limit = np.flatnonzero(times >= 0) if self.best is None else limit  # all estimates are made anew
                margin = np.where(limit < len(self.network.conductors), *MARGINS) * (times[limit] - 1).clip(0)
                self.hours.update(trial.hour[limit].tolist())
                watched = Watched(limit, self.need[limit], beyond[limit], margin)
                new[year] += self.cutter.cuts(trial, year, np.array(built, np.int64), watched)
            if unsolved := trial.unsolved - self.given[year].unsolved:  # something that is built must go
                self.hours.add(min(unsolved))
                gain = sparse.csr_array((-np.ones(len(built)), ([0] * len(built), built)), (1, len(self.offers)))
                rows = Cuts(np.array([-1]), gain, np.array([1.0 - len(built)]))
                new[year].append((rows, rows))
        for year, pairs in new.items():
            estimated, relaxed = zip(*pairs, strict=True)
            self.estimated[year] = Cuts.joined(estimated)
            self.relaxed[year] = Cuts.joined([self.relaxed[year], *relaxed] if year in self.relaxed else relaxed)
        return bool(new)

    def _leading(self, beyond: FloatArray) -> IntArray:
        """Choose among the limits that are passed: every current, the worst voltage of each zone, and a few between.

        A cure may push another voltage over. So the highest and the lowest that each set point holds go with them.
        """
        if not len(passed := np.flatnonzero(beyond > 0)):
            return passed
        conductors, sites = len(self.network.conductors), len(self.network.sites)
        kept = [passed[passed < conductors]]
        for first in (conductors, conductors + sites):
            ranked = first + np.argsort(-beyond[first : first + sites], kind="stable")
            ranked, passed = ranked[np.isfinite(beyond[ranked])], ranked[beyond[ranked] > 0]
            worst_of_zones = np.sort(np.unique(self.need[passed], return_index=True)[1])[:ZONES_AT_ONCE]
            between = np.linspace(0, len(passed) - 1, min(SITES_AT_ONCE, len(passed))).astype(np.int64)
            nearest = np.unique(self.held_by[ranked - first], return_index=True)[1]
            kept += [passed[worst_of_zones], passed[between], ranked[nearest]]
        return np.unique(np.concatenate(kept))
