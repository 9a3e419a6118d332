"""The firm kW: the least real power, on call in any hour, that holds every limit. It may stand on any phase."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.interface import Offer
from models.optimisation.dispatch import injections
from models.optimisation.need import YearNeed
from models.optimisation.problem import MW, Option, Plan, Problem, Shortfall, YearlyPrice
from models.optimisation.search import PlanSearch
from models.optimisation.sizing import for_one_year
from models.resources.kinds import OnCall

FIRM_GAP, FIRM_ROUNDS = 3e-3, 6
SPARE = 1.2  # times an hour's share of the peak need


class Firm(NamedTuple):
    mw: float  # NaN if no size would do
    shortfall: Shortfall | None = None


def firm_power(need: YearNeed, offer: Offer, parts: int, margin: float = 0.0) -> Firm:
    """Size it on the worst hours, and add any other hour that the answer does not clear."""
    if not len(need.violations.limit):
        return Firm(0.0)
    need = need.without_parts()
    sites, anywhere = need.limits.network.sites, np.full(offer.capacity.shape[1], np.inf)
    phases = [None] if sites.phase is None else np.unique(sites.phase).tolist()
    on_call = Option("firm", OnCall(offer.absorbs), YearlyPrice(1e5), anywhere, dependable=1 / (1 + margin))
    options = tuple(replace(on_call, phase=phase) for phase in phases)
    problem = Problem((need,), options, offer, np.zeros((parts, 1)), np.zeros((2, parts, 1), bool))
    search = PlanSearch(problem, for_one_year, whole_days=False)
    while True:
        plan, output = _sized(search)
        if plan.shortfalls:
            return Firm(np.nan, plan.shortfalls[0])
        if not len(left := _not_cleared(plan, search.periods[0].singles, output)):
            return Firm(float(plan.held[MW].sum()))
        search.add_days({0: left})


def _sized(search: PlanSearch) -> tuple[Plan, FloatArray]:
    """Return the best plan for the search's hours, and its output by (unit, [real, reactive], hour)."""
    built, tries = search.problem.built[0], []
    if search.take_every_bus():
        return search.place(built, exactly=True), search.placed.dispatches[0].output
    for _ in range(FIRM_ROUNDS):
        bound = search.relax(fine=False).bound
        tries.append((search.place(built, exactly=True), search.placed.dispatches[0].output))
        best = min(tries, key=lambda each: (bool(each[0].shortfalls), each[0].objective))
        if search.is_short or (not best[0].shortfalls and bound >= best[0].cost * (1 - FIRM_GAP)):
            break
        search.split_pools()
    return best


def _not_cleared(plan: Plan, sized: IntArray, output: FloatArray) -> IntArray:
    """Return hours, from the worst. Each tries a part of the output of every sized hour, and then all of it."""
    need, built = plan.problem.needs[0], plan.built[:, 0]
    hourly = need.violations.worst_by(need.violations.column)
    left = hourly.only(~np.isin(hourly.column, sized))
    for spare in (SPARE, np.inf):
        for k, hour in enumerate(sized.tolist()):
            hours, cleared = left.column, np.ones(len(left.column), bool)
            share = np.minimum(spare * left.mw / hourly.mw[hourly.column == hour], 1.0)
            shape = injections(need, plan.units, output[..., [k]], need.profiles[:, [hour]])
            for replay in need.limits.replay(hours, lambda rows, der=shape, share=share: der * share[rows]):  # type: ignore[misc]
                cleared[replay.rows] = ~replay.failed
                cleared[replay.rows[replay.violations(built).column]] = False
            left = left.only(~cleared)
    return left.column[np.argsort(-left.mw, kind="stable")]
