"""The least-cost plan with a proof: relax, replay and refine until the two bounds meet, or the rounds run out.

A large relaxation is solved whole only a few times. Between those, pools and days are refined within its choices.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from models.arrays import IntArray
from models.optimisation.problem import Plan, Problem
from models.optimisation.search import GAP, BoundedPlan, Model, PlanSearch

MOST_ROUNDS, FINE_ROUNDS = 24, 8  # the second are those in which a small problem aims for the fine gap
MOST_PROOFS = 3  # times that a large relaxation is solved whole; one less if it cannot grow
PATIENCE = 4  # rounds, in which the gap must fall by a tenth
WITHIN_CHOICES = 0.8  # of the gap that is aimed for
MOST_UNIT_HOURS, ESTIMATE_ROUNDS = 10_000, 2  # pools times hours of need, beyond which a figure is estimated

log = logging.getLogger("lmv.plan")


def least_cost(problem: Problem, model: Model, known: Plan | None = None, bridging: bool = False) -> BoundedPlan:
    """Start from a plan that is `known`. With `bridging`, come as close as can be to limits that cannot be held."""
    ceiling = known.cost if known and not known.shortfalls else np.inf
    return _refined(PlanSearch(replace(problem, ceiling=ceiling), model), known, bridging, MOST_ROUNDS)


def _refined(search: PlanSearch, known: Plan | None, bridging: bool, rounds: int) -> BoundedPlan:
    incumbent, bound, proofs = _Incumbent(search, known), 0.0, 0
    choices, gaps = None, list[float]()
    for number in range(1, rounds + 1):
        relaxed = search.relax(number <= FINE_ROUNDS, choices, incumbent.ceiling)
        if choices is None:
            if search.is_short and not bridging:
                return BoundedPlan(search.place(relaxed.plan.built), np.inf, relaxed.solver)
            bound, solver = max(bound, relaxed.bound), relaxed.solver
            proofs += (not search.is_small) + (not search.has_room)
        aim = search.aim * (WITHIN_CHOICES if choices else 1.0)
        if incumbent.gap(relaxed.bound) > aim:
            incumbent.improve(relaxed.plan, insist=number % 3 == 0 or proofs >= MOST_PROOFS)
        if known:
            log.info("Round %d: %s", number, incumbent.progress(search.bound))
        gaps.append(incumbent.gap(relaxed.bound))
        is_stuck = len(gaps) > PATIENCE and min(gaps[-PATIENCE:]) > 0.9 * min(gaps[:-PATIENCE])
        if incumbent.gap(bound) <= search.aim or proofs >= MOST_PROOFS or (is_stuck and not choices):
            break
        if choices and (gaps[-1] <= aim or is_stuck or not search.has_room or number == rounds - 1):
            choices, gaps = None, []
        elif not (choices or search.is_small or number == rounds - 1):
            choices, gaps = relaxed.plan, []
    plan = incumbent.plan or incumbent.placed
    if incumbent.plan is None and (bridging or not plan.shortfalls):
        plan = search.complete(plan)[0]
    if incumbent.gap(search.bound, plan) > GAP:
        search.share_prices()
    return BoundedPlan(plan, min(search.bound - plan.penalty, plan.cost), solver)


def estimate(problem: Problem, model: Model) -> BoundedPlan:
    """Size DER for a figure that only explains a plan. A large one gets a few rounds, on its worst and average days."""
    search = PlanSearch(problem, model)
    if (
        sum(len(pools.units()) for pools in search.pools) * sum(len(need.hours) for need in problem.needs)
        <= MOST_UNIT_HOURS
    ):
        return _refined(search, None, False, FINE_ROUNDS)
    for _ in range(ESTIMATE_ROUNDS):
        relaxed = search.relax(fine=False)
        placed = search.place(relaxed.plan.built)
        if search.is_short or not (
            placed.shortfalls or (relaxed.bound < (1 - GAP) * placed.cost and search.split_pools())
        ):
            break
    return relaxed._replace(plan=placed, is_replayed=False)


def _rank(plan: Plan, factor: float = 1.0) -> tuple[bool, float]:
    return bool(plan.shortfalls), factor * plan.objective


class _Incumbent:
    """The best plan that has been replayed over all hours."""

    def __init__(self, search: PlanSearch, plan: Plan | None) -> None:
        self.search, self.plan = search, plan
        self._completed: dict[float, tuple[Plan, Mapping[int, IntArray]]] = {}  # by the cost of the placed plan

    @property
    def ceiling(self) -> float:
        return self.plan.cost if self.plan and not self.plan.shortfalls else np.inf

    def gap(self, bound: float, plan: Plan | None = None) -> float:
        """A plan that falls short is no answer, unless the relaxation does too."""
        if (plan := plan or self.plan) is None or (plan.shortfalls and not self.search.is_short):
            return 1.0
        return 1 - bound / plan.objective if plan.objective else 0.0

    def improve(self, relaxed: Plan, insist: bool) -> None:
        """Place a relaxed plan, and refine the pools. If it is promising, complete it, and refine the days."""
        search, aim = self.search, self.search.aim
        self.placed = search.place(relaxed.built)
        by_sites = self.gap(relaxed.objective, self.placed)
        was_split = search.has_room and by_sites > aim / 3 and search.split_pools()
        is_promising = self.plan is None or _rank(self.placed) < _rank(self.plan, 1 - aim / 4)
        if is_promising and by_sites < 1 and (insist or by_sites < 2 * GAP or not was_split):
            if (cost := round(self.placed.objective, 2)) not in self._completed:
                self._completed[cost] = search.complete(self.placed)
            whole, dearer = self._completed[cost]
            if search.has_room and self.gap(self.placed.objective, whole) > aim / 3:
                search.add_days(dearer)
            self.plan = min(whole, self.plan or whole, key=_rank)

    def progress(self, bound: float) -> str:
        return f"the best plan costs {self.ceiling:,.0f}, with a gap of {max(self.gap(bound), 0.0):.2%}"
