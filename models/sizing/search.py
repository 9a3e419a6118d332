"""The least-cost DER of one year.

It is *chosen* on a sample of the days of need, among many units, with the hours between left free. It is then
*settled*: the chosen units are sized again on every hour of need and the hours in which they recharge, and every
hour of the study goes through the exact power flow. Days that make the settled answer dearer join the sample.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from models.arrays import FloatArray, IntArray
from models.network.leeway import FAINT
from models.resources.kinds import DemandResponse, Inverter, ManagedCharging, Window
from models.sizing.candidates import better_units, distinct, first_units, trimmed
from models.sizing.model import Answer, SizingModel, Spread
from models.sizing.options import Plan, Problem, Unit
from models.solvers.failure import SolverFailure

ALL_DAYS = 200  # hours of need times units, up to which the sample is the whole need; an inverter counts 3 times
TYPICAL_DAYS = 4
CLOSE, ROUGHLY_CLOSE = 1.001, 1.02  # the settled cost against the chosen one, where no better choice is looked for
MOST_SAMPLES, DEARER_SAMPLES, PRICINGS = 12, 2, 4
PROGRESS = 0.7  # more buses are tried for as long as they cut a shortfall to this share


def least_cost(problem: Problem, before: Plan) -> Plan:
    """What `before` owns or has built stays."""
    need = problem.need
    standing = {part.label: part for part in before.built} | {part.label: part for part in problem.parts}
    built = frozenset(part.label for part in before.built)
    if not len(need.hours):
        kept = tuple(one._replace(delivered_mwh=0.0) for one in before.holdings if one.unit.option.owned)
        return Plan(kept, tuple(standing[label] for label in sorted(built)))
    problem, units = replace(problem, parts=tuple(standing.values())), first_units(problem, before)
    day, small = problem.calendar.day[need.hours], _is_small(problem, units)
    worst, typical, reach = np.unique(day) if small else _worst_days(problem), TYPICAL_DAYS, 1
    best: Plan | None = None
    for attempt in range(MOST_SAMPLES):
        sample = _sample(problem, units, worst, typical, reach * _reach(units) * (small or attempt > 0))
        is_whole = bool(np.isin(need.hours, sample.hours).all()) and sample.repeats is None
        chosen, units = _choose(problem, before, units, sample, built, not small)
        if chosen.shortfall and sample.repeats is not None and _may_be_the_sample(problem, chosen, typical):
            typical *= 3
            continue
        if chosen.shortfall:
            return best or chosen
        settled, binding = _settle(problem, chosen, reach)
        if not settled.shortfall and (best is None or settled.cost < best.cost):
            best = replace(settled, proven=chosen.proven, engine=chosen.engine or settled.engine)
        new = np.setdiff1d(np.intersect1d(problem.calendar.day[binding], day), worst) if not is_whole else day[:0]
        if best is not None:
            if _effort(best) <= (CLOSE if small else ROUGHLY_CLOSE) * _effort(chosen) or attempt >= DEARER_SAMPLES:
                return best
            if not (len(new) or _recharges_at_edge(problem, settled, binding)):
                return best
        elif not len(new):
            typical *= 3
        worst = np.union1d(worst, new)
        if not len(new) or attempt >= DEARER_SAMPLES:
            if is_whole and reach * 12 >= len(problem.calendar.day):
                return best or settled
            reach *= 4
    return best or settled


def _effort(plan: Plan) -> float:
    """Its cost; or its size, if it is free."""
    return plan.cost or sum(one.mw for one in plan.holdings)


def _may_be_the_sample(problem: Problem, short: Plan, typical: int) -> bool:
    """Typical days only estimate the events of a year, so a near miss by demand response is no proof."""
    assert short.shortfall
    counts_events = any(isinstance(one.unit.option.resource, DemandResponse) for one in short.holdings)
    return counts_events and short.shortfall.mw < problem.need.scale_mw / typical


def _is_small(problem: Problem, units: list[Unit]) -> bool:
    weight = sum(3 if isinstance(unit.option.resource, Inverter) else 1 for unit in units)
    return len(problem.need.hours) * weight <= ALL_DAYS or len(np.unique(problem.calendar.day[problem.need.hours])) <= 3


def _recharges_at_edge(problem: Problem, plan: Plan, binding: IntArray) -> bool:
    """Limits bind outside the hours of need, so more hours to recharge in might help."""
    return any(one.mwh for one in plan.holdings) and not np.isin(binding, problem.need.hours).all()


def _reach(units: list[Unit]) -> int:
    """The hours on either side of a need in which these recharge, or make up what they put off."""
    found = 0.0
    for option in (unit.option for unit in units):
        if isinstance(resource := option.resource, ManagedCharging):
            found = max(found, resource.stay)
        elif isinstance(resource, Inverter) and resource.power:
            found = max(found, 12 if resource.grid_charging else 24, option.held[1] / resource.power)
    return int(np.ceil(found))


def _around(problem: Problem, hours: IntArray, reach: int, earlier: bool = True) -> IntArray:
    """The study is a cycle, as a battery sees it."""
    marked = np.zeros(len(problem.calendar.day), np.int8)
    marked[hours], reach = 1, min(reach, len(marked))
    size, origin = (2 * reach + 1, 0) if earlier else (reach + 1, reach // 2)
    return np.flatnonzero(maximum_filter1d(marked, size, mode="wrap", origin=origin))


def _window(problem: Problem, hours: IntArray, free: bool, reactive: IntArray) -> Window:
    absorbing = bool(problem.need.absorbing.any())
    return problem.calendar._replace(hours=hours, free=free, reactive=np.isin(hours, reactive), absorbing=absorbing)


def _worst_days(problem: Problem) -> IntArray:
    """Of each leading limit's peak, and of the most energy."""
    need, day = problem.need, problem.calendar.day
    days, which = np.unique(day[need.hours], return_inverse=True)
    return np.union1d(day[[peak.hour for peak in need.leading]], days[[np.bincount(which, need.mw).argmax()]])


def _sample(problem: Problem, units: list[Unit], worst: IntArray, typical: int, reach: int) -> Window:
    """The worst days; and if events or energy are counted, typical days of each year that stand for the others."""
    need, calendar = problem.need, problem.calendar
    days, first, which = np.unique(calendar.day[need.hours], return_index=True, return_inverse=True)
    repeats, energy = np.isin(days, worst).astype(float), np.bincount(which, need.mw)
    if any(unit.option.price.per_mwh or isinstance(unit.option.resource, DemandResponse) for unit in units):
        year = calendar._replace(hours=need.hours[first]).year
        for own in (np.flatnonzero((year == one) & (repeats == 0)) for one in np.unique(year)):
            for alike in np.array_split(own[np.argsort(energy[own])], min(typical, len(own))) if len(own) else ():
                one = alike[np.abs(energy[alike] - energy[alike].mean()).argmin()]
                repeats[one] = energy[alike].sum() / energy[one]
    taken = need.hours[repeats[which] > 0]
    hours = _around(problem, taken, reach)
    hours = hours[np.isin(hours, taken) | ~np.isin(hours, need.hours)]
    window = _window(problem, hours, True, _around(problem, taken, 0))
    if np.isin(repeats, (0.0, 1.0)).all():
        return window
    by_hour = np.ones(len(calendar.day))
    for one, count in zip(days[repeats > 0], repeats[repeats > 0], strict=True):
        by_hour[calendar.day == one] = count
    return window._replace(repeats=by_hour[hours])


def _choose(
    problem: Problem, before: Plan, units: list[Unit], sample: Window, built: frozenset[str], roughly: bool
) -> tuple[Plan, list[Unit]]:
    """And the units that were tried, which are added to while some other bus promises more."""
    best, tried = None, units
    for pricing in range(PRICINGS + 1):
        model = SizingModel(problem, units, sample, built)
        plan = (answer := model.solve(roughly)).plan
        if plan.shortfall:
            if best and (not best.shortfall or plan.shortfall.mw > PROGRESS * best.shortfall.mw):
                break
            offered = [*first_units(problem, before, pools=True), *better_units(model, answer)]
        elif best and _effort(plan) * CLOSE > _effort(best) and not best.shortfall:
            break
        else:
            offered = better_units(model, answer)
            units = [one.unit for one in plan.holdings] if roughly else units
        best, new = plan, distinct([*tried, *offered])[len(tried) :]
        if not new or pricing == PRICINGS:
            break
        units, tried = [*units, *new], [*tried, *new]
        if plan.shortfall and (proof := _short_in_one_day(problem, units, built, plan.shortfall.hour)):
            return proof, tried
    assert best
    return best, tried


def _short_in_one_day(problem: Problem, units: list[Unit], built: frozenset[str], hour: int) -> Plan | None:
    """What falls short in this hour alone, or in its day alone, falls short in the year."""
    need, day = problem.need, problem.calendar.day
    for hours in (need.hours[need.hours == hour], need.hours[day[need.hours] == day[hour]]):
        window = _window(problem, hours, True, hours)
        if len(hours) and (plan := SizingModel(problem, units, window, built).solve().plan).shortfall:
            return plan
    return None


def _settle(problem: Problem, chosen: Plan, widening: int) -> tuple[Plan, IntArray]:
    """And the hours in which limits bind."""
    problem, built = replace(problem, parts=chosen.built), frozenset(part.label for part in chosen.built)
    has_pool = any(len(one.unit.buses) > 1 and not one.unit.least_mw for one in chosen.holdings)
    tighter = () if not has_pool else (1.15,) if problem.need.is_scattered else (1.0, 1.15, 1.6)
    for spare in (*tighter, np.inf):
        units = trimmed(problem, chosen, spare)
        model, answer = _every_hour(problem, units, built, widening)
        if not answer.plan.shortfall:
            break
    rows, price = model.cuts.prices(answer.x)
    worth = np.abs(price).max(axis=(0, 1), initial=0.0)
    return answer.plan, model.window.hours[rows[np.argsort(-worth)[:24]]]


def _every_hour(
    problem: Problem, units: list[Unit], built: frozenset[str], widening: int
) -> tuple[SizingModel, Answer]:
    """Outside the window the units are left alone. Hours in which that passes a limit join it."""
    pressed, resources = problem.need.hours, [unit.option.resource for unit in units]
    earlier = widening > 1 or any(
        isinstance(one, ManagedCharging) or (isinstance(one, Inverter) and not one.grid_charging) for one in resources
    )
    for _ in range(MOST_SAMPLES):
        hours = _around(problem, pressed, widening * _reach(units), earlier)
        window, shifts = _window(problem, hours, False, pressed), []
        if problem.need.is_scattered:
            shifts = [_shift(problem, unit, pressed, widening * _reach([unit]), earlier) or window for unit in units]
        model = SizingModel(problem, units, window, built, shifts)
        answer = model.solve()
        if answer.plan.shortfall or not len(broken := _broken_elsewhere(problem, answer.plan, hours)):
            return model, answer
        pressed = np.union1d(pressed, broken)
    raise SolverFailure("each answer passed a limit in some other hour")


def _shift(problem: Problem, unit: Unit, pressed: IntArray, reach: int, earlier: bool) -> Window | None:
    """The hours of the limits that this unit relieves, and those in which it recharges. None if it runs unasked."""
    need = problem.need
    relieved = np.array([peak.relief[unit.buses].max() >= FAINT for peak in need.peaks])
    own = np.setdiff1d(pressed, need.hours[~need.pressing[relieved].any(axis=0)])
    if not len(own) or unit.option.resource.left_alone(len(problem.calendar.day)).any():
        return None
    return _window(problem, _around(problem, own, reach, earlier), False, own)


def _broken_elsewhere(problem: Problem, plan: Plan, hours: IntArray) -> IntArray:
    count = len(problem.calendar.day)
    alone: FloatArray = np.reshape(
        [one.mw * one.unit.option.resource.left_alone(count) for one in plan.holdings], (-1, 2, count)
    )
    others = np.setdiff1d(np.flatnonzero(alone.any(axis=(0, 1))), hours)  # the rest are as the scan found them
    spread = Spread(problem, [one.unit for one in plan.holdings], others)
    return others[
        problem.need.limits.broken(others, lambda rows: spread.at_buses(alone[..., others[rows]], rows), plan.built)
    ]
