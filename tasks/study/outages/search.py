"""Choosing a plan of switching by the exact power flow: on typical hours first, and then on all that may bind."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.balanced.reconfiguration import typical_hours
from models.outages.restoration import Plan, Rank, choose
from models.outages.screen import Findings, Groups, in_hours, screened
from models.outages.state import Piece
from tasks.study.outages.yard import Board, Supply, Yard

TYPICAL_HOURS = 64
ALL_HOURS = 60_000  # sites times hours, up to which every hour is solved for every plan
WORK, WORK_OF_A_PLAN = 4e7, 3e4  # in sites times hours: for one choice, and for building one plan's network
BY_PHASE = 10  # times the work
CLOSE, RIVALS = 1.05, 3  # plans whose overload on the typical hours is this near the least are solved in all
MOST_SAMPLES = 3
SMALL = 60  # sites


class Score(NamedTuple):
    """Of one piece."""

    served_mwh: float
    hours_unsolved: float
    overload_mvah: float
    violation_pu: float
    loading: float
    worst_hours: IntArray
    behind: FloatArray  # by bus of the area: a number that is equal where the same overloaded branches feed them


class Trial:
    """The hours of one yard on which plans are compared."""

    def __init__(self, yard: Yard) -> None:
        self.yard, self.every = yard, np.flatnonzero(yard.period.hours)
        self.per_year = yard.area.members[0].case.per_year
        self.size = sum(len(one.sites) for one in yard.period.networks)
        self.hours, self.weight = self.every, self.per_year
        if self.size * len(self.every) > ALL_HOURS and len(self.every) > TYPICAL_HOURS:
            rows, count = typical_hours(yard.stress[self.every], TYPICAL_HOURS)
            self.hours, self.weight = self.every[rows], np.zeros(len(self.per_year))
            self.weight[self.hours] = count * self.per_year[self.every].mean()
            self.groups = Groups.of(yard.area.demand, self.every)
        self._scores: dict[tuple[Supply, bool], Score] = {}

    @property
    def is_sample(self) -> bool:
        return len(self.hours) < len(self.every)

    @property
    def work(self) -> float:
        by_phase = self.yard.period.networks[0].sites.phase is not None
        return (self.size * len(self.hours) + WORK_OF_A_PLAN) * (BY_PHASE if by_phase else 1)

    def widen(self, hours: IntArray) -> None:
        if len(new := np.setdiff1d(hours, self.hours)):
            self.hours, self.weight[new] = np.append(self.hours, new), self.per_year[new]
            self._scores = {key: one for key, one in self._scores.items() if key[1]}

    def scores(self, board: Board, plan: Plan, exact: bool) -> list[Score]:
        """By member."""
        exact, found = exact and self.is_sample, []
        for supply in self.yard.supplies(board, plan):
            if (supply, exact) not in self._scores:
                self._scores[supply, exact] = self._score(self.yard.piece(supply), supply.source == 0, exact)
            found.append(self._scores[supply, exact])
        return found

    def _score(self, piece: Piece, is_own: bool, exact: bool) -> Score:
        served, demand = float(self.yard.supplied(piece) @ self.yard.element_mwh), self.yard.area.demand
        if not (is_own or piece.is_rated):
            return Score(served, 0.0, 0.0, 0.0, 0.0, np.empty(0, np.int64), np.zeros(len(self.yard.area.buses)))
        found = screened(piece, self.groups) if exact else in_hours(piece, demand, self.hours)
        weight, mva = self.per_year if exact else self.weight, _overload_mva(piece, found)
        worst = np.append(found.hour[np.argsort(-mva)[:4]], found.unsolved[:4])
        loading, off_pu = float(np.nan_to_num(found.peak_loading)), max(found.undervoltage_pu, found.overvoltage_pu)
        behind = self._behind(piece, np.unique(piece.network.conductors.owner[found.conductor]))
        unsolved, overload = float(weight[found.unsolved].sum()), float(mva @ weight[found.hour])
        return Score(served, unsolved, overload, off_pu, loading, worst, behind)

    def _behind(self, piece: Piece, overloaded: IntArray) -> FloatArray:
        outline, buses, found = piece.network.outline, piece.network.buses, np.zeros(len(self.yard.area.buses))
        last = np.zeros(outline.size)
        for node in np.unique(outline.branch_node[overloaded]).tolist():
            last[outline.fed_through(node)] = (
                1 + np.searchsorted(self.yard.area.buses, buses.label[0]) + node / outline.size
            )
        found[np.searchsorted(self.yard.area.buses, buses.label)] = last[buses.node]
        return found


def _overload_mva(piece: Piece, found: Findings) -> FloatArray:
    branches, conductors = piece.network.branches, piece.network.conductors
    excess = found.current_a - branches.ampacity_a[conductors.owner[found.conductor]]
    return excess * conductors.spread(branches.mva_per_a)[found.conductor]


def best_plan(trials: list[Trial], boards: list[Board], most_operations: int) -> tuple[Plan, bool]:
    """One plan for all these periods, whose boards have the same switches; and whether no other could be better.

    With nothing out, a plan may neither overload a neighbour nor worsen a voltage violation.
    """
    grid = boards[0].grid._replace(load=np.sum([board.grid.load for board in boards], axis=0))

    def scores(plan: Plan, exact: bool) -> list[list[Score]]:
        return [trial.scores(board, plan, exact) for trial, board in zip(trials, boards, strict=True)]

    def ranking(exact: bool) -> Callable[[Plan], Rank]:
        def rank(plan: Plan) -> Rank:
            found = scores(plan, exact)
            served, unsolved, overload, violation, loading = np.array([[one[:5] for one in own] for own in found]).T
            harm = 0.0
            if plan and not boards[0].outage:
                present = max(one.violation_pu for own in scores(Plan(), exact) for one in own)
                harm = overload[1:].sum() + max(violation.max() - present, 0.0)
            unserved = round(1 - served.sum() / (grid.load.sum() or 1.0), 9)
            return Rank(
                unserved, unsolved.sum(), round(harm, 6), round(overload.sum(), 9), grid.cost(plan), loading.max()
            )

        return rank

    @cache
    def behind(plan: Plan) -> list[FloatArray] | None:
        found = scores(plan, False)
        is_open = trials[0].size <= SMALL or any(one.hours_unsolved for own in found for one in own)
        return None if is_open else [np.sum([one.behind for one in own], axis=0) for own in found]

    def promises(plan: Plan, switch: int) -> bool:
        """On a large network, a transfer whose loop holds no overloaded branch would change only the losses."""
        i, j = np.searchsorted(trials[0].yard.area.buses, boards[0].switches[switch].buses)
        return (marks := behind(plan)) is None or any(one[i] != one[j] for one in marks)

    for _ in range(MOST_SAMPLES):
        behind.cache_clear()
        budget = int(max(WORK / sum(trial.work for trial in trials), 12))
        ranked, proven = choose(grid, most_operations, ranking(False), promises, budget)
        first, plan = ranked[0]
        if len(ranked) == 1 or not any(trial.is_sample for trial in trials):
            break
        rivals = [
            one for rank, one in ranked[:RIVALS] if rank[:3] == first[:3] and rank.overload <= CLOSE * first.overload
        ]
        if first.clears and ranking(True)(plan).clears:
            break
        if not first.clears:
            plan = min(rivals, key=ranking(True)) if len(rivals) > 1 else plan
            if boards[0].outage or not ranking(True)(plan).harm:
                break
        for trial, own in zip(trials, scores(plan, True), strict=True):
            trial.widen(np.concatenate([one.worst_hours for one in own]))
    else:
        return plan if boards[0].outage or not ranking(True)(plan).harm else Plan(), False
    return plan, proven
