"""Choosing a plan of switching by the exact power flow: on typical hours first, and then on all that may bind."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.balanced.reconfiguration import typical_hours
from models.network.outages.restoration import CLOSE, Plan, Rank, choose
from models.network.outages.screen import Groups, in_hours, screened
from models.network.outages.state import Island
from tasks.inputs.network.switches import label
from tasks.study.outages.rewiring import Supply
from tasks.study.outages.switching import SwitchingModel, SwitchStates

TYPICAL_HOURS = 64
ALL_HOURS = 60_000  # sites times hours, up to which every hour is solved for every plan
WORK, WORK_OF_A_PLAN = 4e7, 3e4  # in sites times hours: for one choice, and for building one plan's network
BY_PHASE = 10  # times the work
RIVALS = 3  # of the plans that are close on the typical hours, so many are solved in all
# The share of its nominal current that a load surely draws: one of constant power at 1.1 p.u., and by phase one of
# constant impedance at 0.7 p.u.
SURELY_DRAWN, SURELY_DRAWN_BY_PHASE = 0.9, 0.7
MOST_SAMPLES = 3
SMALL = 60  # sites


class IslandScore(NamedTuple):
    """How well one island does under a switching plan."""

    served_mwh: float
    hours_unsolved: float
    overload_mvah: float
    violation_pu: float
    loading: float
    worst_hours: IntArray
    behind: FloatArray  # by bus of the area: a number that is equal where the same overloaded branches feed them


class Trial:
    """The hours of one period on which switching plans are compared, and the scores found so far."""

    def __init__(self, model: SwitchingModel) -> None:
        self.model, self.every = model, np.flatnonzero(model.period.hours)
        self.per_year = model.area.feeders[0].case.per_year
        self.size = sum(len(network.sites) for network in model.period.networks)
        self.by_phase = model.period.networks[0].sites.phase is not None
        self.hours, self.weight = self.every, self.per_year
        if self.size * len(self.every) > ALL_HOURS and len(self.every) > TYPICAL_HOURS:
            rows, count = typical_hours(np.hypot(*model.area.demand.total())[self.every], TYPICAL_HOURS)
            self.hours, self.weight = self.every[rows], np.zeros(len(self.per_year))
            self.weight[self.hours] = count * self.per_year[self.every].mean()
            self.groups = Groups(model.area.demand, self.every)
        self._scores: dict[tuple[Supply, bool], IslandScore] = {}
        self._tie_mva: dict[str, float] = {}

    @property
    def is_sample(self) -> bool:
        return len(self.hours) < len(self.every)

    @property
    def work(self) -> float:
        return (self.size * len(self.hours) + WORK_OF_A_PLAN) * (BY_PHASE if self.by_phase else 1)

    def widen(self, hours: IntArray) -> None:
        if len(new := np.setdiff1d(hours, self.hours)):
            self.hours, self.weight[new] = np.append(self.hours, new), self.per_year[new]
            self._scores = {key: score for key, score in self._scores.items() if key[1]}

    def scores(self, states: SwitchStates, plan: Plan, exact: bool) -> list[IslandScore]:
        """Return the score of each source's island. With `exact` it is over all hours, and not only the typical."""
        exact, scores = exact and self.is_sample, []
        for supply in self.model.supplies(states, plan):
            if (supply, exact) not in self._scores:
                self._scores[supply, exact] = self._score(self.model.island(supply), supply.source == 0, exact)
            scores.append(self._scores[supply, exact])
        return scores

    def least_overload(self, states: SwitchStates, plan: Plan) -> float:
        """Return the MVAh by which the ties that a plan closes must be overloaded, by the load behind them alone."""
        model, demand, mvah = self.model, self.model.area.demand, 0.0
        for switch, sections in states.grid.fed_through_ties(plan):
            if (tie := label(states.switches[switch].path)) not in self._tie_mva:
                islands = [model.island(supply).network.branches for supply in model.supplies(states, plan)]
                ratings = [(each.ampacity_a * each.mva_per_a)[each.label == tie] for each in islands]
                self._tie_mva[tie] = np.concatenate([*ratings, [0.0]]).max() or np.inf
            p_mw = demand.p_mw * np.isin(states.section, sections)[model.area.element_bus]
            p_mw *= np.where(demand.table == "load", SURELY_DRAWN_BY_PHASE if self.by_phase else SURELY_DRAWN, 1.0)
            drawn = demand._replace(p_mw=p_mw, profiles=demand.profiles[:, self.hours]).total()[0]
            mvah += (drawn - self._tie_mva[tie]).clip(0) @ self.weight[self.hours]
        return float(mvah)

    def _score(self, island: Island, is_own: bool, exact: bool) -> IslandScore:
        served, demand = float(self.model.supplied(island) @ self.model.element_mwh), self.model.area.demand
        if not (is_own or island.is_rated):
            return IslandScore(served, 0.0, 0.0, 0.0, 0.0, np.empty(0, np.int64), np.zeros(len(self.model.area.buses)))
        scan = screened(island, self.groups) if exact else in_hours(island, demand, self.hours)
        branches, conductors = island.network.branches, island.network.conductors
        weight, branch = self.per_year if exact else self.weight, conductors.owner[scan.conductor]
        mva = (scan.current_a - branches.ampacity_a[branch]) * conductors.spread(branches.mva_per_a)[scan.conductor]
        worst = np.append(scan.hour[np.argsort(-mva)[:4]], scan.unsolved[:4])
        loading, off_pu = float(np.nan_to_num(scan.peak_loading)), max(scan.undervoltage_pu, scan.overvoltage_pu)
        unsolved, overload = float(weight[scan.unsolved].sum()), float(mva @ weight[scan.hour])
        return IslandScore(served, unsolved, overload, off_pu, loading, worst, self._behind(island, branch))

    def _behind(self, island: Island, overloaded: IntArray) -> FloatArray:
        outline, buses, marks = island.network.outline, island.network.buses, np.zeros(len(self.model.area.buses))
        last = np.zeros(outline.size)
        feeder = 1 + np.searchsorted(self.model.area.buses, buses.label[0])
        for node in np.unique(outline.branch_node[overloaded]).tolist():
            last[outline.fed_through(node)] = feeder + node / outline.size
        marks[np.searchsorted(self.model.area.buses, buses.label)] = last[buses.node]
        return marks


def best_plan(trials: list[Trial], initial: list[SwitchStates], most_operations: int) -> tuple[Plan, bool]:
    """Choose one plan for all these periods, which have the same switches, and tell whether it is proven best.

    With nothing out, a plan may neither overload a neighbour nor worsen a voltage violation.
    """
    grid = initial[0].grid._replace(load=np.sum([states.grid.load for states in initial], axis=0))

    def scores(plan: Plan, exact: bool) -> list[list[IslandScore]]:
        return [trial.scores(states, plan, exact) for trial, states in zip(trials, initial, strict=True)]

    def rank(plan: Plan, exact: bool = True) -> Rank:
        figures = [[score[:5] for score in period] for period in scores(plan, exact)]
        (served, unsolved, overload, violation, loading), harm = np.array(figures).T, 0.0
        if plan and not initial[0].outage:
            present = max(score.violation_pu for period in scores(Plan(), exact) for score in period)
            harm = overload[1:].sum() + max(violation.max() - present, 0.0)
        unserved = round(1 - served.sum() / (grid.load.sum() or 1.0), 9)
        return Rank(unserved, unsolved.sum(), round(harm, 6), round(overload.sum(), 9), grid.cost(plan), loading.max())

    def least_overload(plan: Plan) -> float:
        return sum(trial.least_overload(states, plan) for trial, states in zip(trials, initial, strict=True))

    @cache
    def behind(plan: Plan) -> list[FloatArray] | None:
        by_period = scores(plan, False)
        is_open = trials[0].size <= SMALL or any(score.hours_unsolved for period in by_period for score in period)
        return None if is_open else [np.sum([score.behind for score in period], axis=0) for period in by_period]

    def promises(plan: Plan, switch: int) -> bool:
        """On a large network, a transfer whose loop holds no overloaded branch would change only the losses."""
        i, j = np.searchsorted(trials[0].model.area.buses, initial[0].switches[switch].buses)
        return (marks := behind(plan)) is None or any(mark[i] != mark[j] for mark in marks)

    for _ in range(MOST_SAMPLES):
        behind.cache_clear()
        budget = int(max(WORK / sum(trial.work for trial in trials), 12))
        ranked, proven = choose(grid, most_operations, partial(rank, exact=False), promises, budget, least_overload)
        first, plan = ranked[0]
        if len(ranked) == 1 or not any(trial.is_sample for trial in trials):
            break
        if not first.clears:
            bar = (*first[:3], CLOSE * first.overload)
            rivals = [rival for ranking, rival in ranked[:RIVALS] if ranking[:4] <= bar]
            plan = min(rivals, key=rank) if len(rivals) > 1 else plan
        if rank(plan).clears if first.clears else initial[0].outage or not rank(plan).harm:
            break
        for trial, scored in zip(trials, scores(plan, True), strict=True):
            trial.widen(np.concatenate([each.worst_hours for each in scored]))
    else:
        return plan if initial[0].outage or not rank(plan).harm else Plan(), False
    return plan, proven
