"""Completing a plan over all hours, a year at a time. Sizes may only grow, so the years before stay as they were."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from models.arrays import FloatArray, IntArray
from models.optimisation.cuts import first_cuts
from models.optimisation.days import DAY, RepresentativeDays
from models.optimisation.dispatch import HourlyOperation, PeriodInput, injections, with_each_out
from models.optimisation.problem import MW, SITES, DerUnit, Plan, Problem
from models.optimisation.sizing import Invest, Sizing, hard_or_elastic
from models.resources.kinds import FixedProfile

BINDING = 0.2  # of the price of a period's dearest hour


class Completion(NamedTuple):
    """Of one period."""

    joined: IntArray  # hours with no need that had to be in its program
    added: float  # to the plan's cost
    ranked: IntArray  # the hours of its limits that bind, from the dearest


def completed(
    plan: Plan, model: Callable[[Problem, Sequence[DerUnit]], Invest], joined: Mapping[int, IntArray]
) -> tuple[Plan, dict[int, Completion]]:
    """Return the plan once every hour is replayed. It stops at a year that needs a part which the plan lacks."""
    problem, used, completions = plan.problem, plan.held[MW].any(axis=1), {}
    units = [unit for unit, is_used in zip(plan.units, used, strict=True) if is_used]
    plan = Plan(problem, tuple(units), plan.bought[:, used], plan.delivered[used], plan.built)
    invest = model(problem, units)
    for year in range(problem.years):
        periods, before = np.flatnonzero(problem.year == year).tolist(), plan.cost
        sizing, hours = _year(plan, invest, {period: joined[period] for period in periods})
        if sizing is None:
            continue
        sized, duals = sizing.plan(), sizing.program.duals()
        plan = replace(
            sized,
            delivered=np.where(problem.year == year, sized.delivered, plan.delivered),
            shortfalls={**plan.shortfalls, **sized.shortfalls},
            penalty=plan.penalty + sized.penalty,
        )
        for period, dispatch in sizing.dispatches.items():
            at = np.concatenate([np.empty(0, np.int64), *(rows.hour for rows in dispatch.rows)])
            price = np.bincount(at[: len(dual := dispatch.duals(duals))], dual)
            ranked = np.argsort(-price, kind="stable")[: np.count_nonzero(price > BINDING * price.max(initial=0.0))]
            completions[period] = Completion(hours[period], plan.cost - before, ranked)
        if (plan.with_parts_it_lacks() != plan.built).any():
            break
    return plan, completions


def _year(plan: Plan, invest: Invest, joined: dict[int, IntArray]) -> tuple[Sizing | None, dict[int, IntArray]]:
    """Size these periods on their hours of need. Other hours join them where what the units then do passes a limit."""
    problem, done = plan.problem, plan.problem.year < plan.problem.year[next(iter(joined))]
    is_owned = np.array([unit.option.life > 1 for unit in plan.units], bool)
    kept = is_owned[:, None] | (problem.year != problem.year[next(iter(joined))])  # what is hired is sized afresh
    sizing: Sizing | None = None

    def solve(sizing: Sizing) -> None:
        columns = sizing.columns
        sizing.fix(columns.built, plan.built)
        sizing.fix(columns.bought[SITES], plan.bought[SITES])
        sizing.program.narrow(columns.held[:SITES].ravel(), (plan.held[:SITES] * kept).ravel() * (1 - 1e-9))
        sizing.program.narrow(columns.held[MW][:, done].ravel(), high=plan.held[MW][:, done].ravel() * (1 + 1e-9))
        sizing.hold_limits()

    around = DAY
    while True:
        earlier, stages = sizing.dispatches if sizing else {}, dict[int, PeriodInput]()
        for period, extra in joined.items():
            need, built = problem.needs[period], plan.built[:, period]
            if len(hours := np.union1d((left := need.left(built)).column, extra)):
                new = np.setdiff1d(hours, before.hours) if (before := earlier.get(period)) else hours
                cuts = partial(first_cuts, need.limits, new, left, built, False)
                learned = (before.rows, before.dearest_sites) if before else ((), ())
                stages[period] = PeriodInput(RepresentativeDays(need, hours), built, cuts, *learned)
        if stages:
            sizing = hard_or_elastic(partial(Sizing, problem, plan.units, invest, stages), solve)
        failing = {period: _failing(plan, sizing, period, around) for period in joined}
        if not any(map(len, failing.values())):
            return sizing, joined
        joined = {period: np.union1d(joined[period], failing[period]) for period in joined}
        around *= 2  # so that a trouble that moves from day to day takes few rounds


def left_out(
    units: Sequence[DerUnit], sizes: FloatArray, stress: FloatArray, dispatch: HourlyOperation | None, x: FloatArray
) -> FloatArray:
    """Return MW by (unit, [real, reactive], hour) outside a program's hours. PV is curtailed there."""
    output = np.zeros((len(units), 2, len(stress)))
    for power, unit, size in zip(output, units, sizes, strict=True):
        if isinstance(unit.option.resource, FixedProfile):
            power[:] = size * unit.option.resource.left_alone(len(stress))
        elif dispatch and (outside := dispatch.operations[unit].left_out):
            power[:] = outside(x, size, stress)
    if dispatch:
        output[..., dispatch.hours] = 0.0
    return output


def _failing(plan: Plan, sizing: Sizing | None, period: int, around: int) -> IntArray:
    """Return the hours outside the program in which the units pass a limit, with the like hours around them."""
    need, built = plan.problem.needs[period], plan.built[:, period]
    x, sizes = (sizing.x, sizing.x[sizing.columns.held[MW]]) if sizing else (np.empty(0), plan.held[MW])
    dispatch = sizing.dispatches.get(period) if sizing else None
    output = left_out(plan.units, sizes[:, period], need.imported, dispatch, x)
    active = np.abs(output).sum(axis=(0, 1)) > 1e-9
    hours, excess = np.flatnonzero(active), np.zeros(len(active))
    position, out = with_each_out(output[..., hours], dispatch.dearest_sites if dispatch else ())
    hours = hours[position]

    def der(rows: IntArray) -> FloatArray:
        return injections(need, plan.units, output[..., hours[rows]], need.profiles[:, hours[rows]], out[:, rows])

    for replay in need.limits.with_parts(built).replay(hours, der):
        passed = replay.violations(built)
        np.maximum.at(excess, replay.hours[passed.column], passed.mw)
        excess[replay.hours[replay.failed]] = np.inf
    most = min(np.count_nonzero(excess), max(DAY, len(dispatch.hours) if dispatch else 0))
    worst = np.isin(np.arange(len(excess)), np.argsort(-excess, kind="stable")[:most])
    return np.flatnonzero(maximum_filter1d(worst.astype(np.int8), around + 1, mode="wrap") & active)
