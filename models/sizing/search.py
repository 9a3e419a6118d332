"""The least-cost DER of one year.

It is *chosen* on a sample of the days of need, among many units, with the hours between left free. It is then
*settled* on all hours, by `settling.py`. Days that make the settled answer dearer join the sample.
"""

from dataclasses import replace

import numpy as np

from models.arrays import IntArray
from models.resources.kinds import DemandResponse, Inverter, Window
from models.sizing.candidates import better_units, distinct, first_units
from models.sizing.model import SizingModel
from models.sizing.options import Plan, Problem, Unit
from models.sizing.settling import settle
from models.sizing.shortfall import examined
from models.sizing.windows import reach_of, sample_of, worst_days

ALL_DAYS = 200  # hours of need times units, up to which the sample is the whole need; an inverter counts 3 times
TYPICAL_DAYS = 4
CLOSE, ROUGHLY_CLOSE = 1.001, 1.02  # the settled cost against the chosen one, where no better choice is looked for
NOT_FAR = 1.5  # likewise with many separate needs: a sample misses most of their worst days, and a round takes minutes
MOST_SAMPLES, DEARER_SAMPLES, PRICINGS = 12, 2, 4
SLOWING = 1.005  # a bus that gains a rough choice less than this is the last to be tried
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
    worst, typical, reach = np.unique(day) if small else worst_days(problem), TYPICAL_DAYS, 1
    best: Plan | None = None
    roughly = not small
    for attempt in range(MOST_SAMPLES):
        sample = sample_of(problem, units, worst, typical, reach * reach_of(units) * (small or attempt > 0))
        is_whole = bool(np.isin(need.hours, sample.hours).all()) and sample.repeats is None
        chosen, units, estimated = _choose(problem, before, units, sample, built, roughly)
        if chosen.shortfall and estimated and _may_be_the_sample(problem, chosen, typical):
            typical *= 3
            continue
        if chosen.shortfall:
            return best or chosen
        last_choice = need.is_scattered or (is_whole and not roughly)  # another would take minutes, or be the same
        settled, binding, _ = settle(problem, chosen, reach, units if last_choice else ())
        if not settled.shortfall and (best is None or settled.cost < best.cost):
            best = replace(settled, proven=chosen.proven, engine=chosen.engine or settled.engine)
        new = np.setdiff1d(np.intersect1d(problem.calendar.day[binding], day), worst) if not is_whole else day[:0]
        if best is not None:
            close = CLOSE if small else NOT_FAR if need.is_scattered else ROUGHLY_CLOSE
            if _effort(best) <= close * _effort(chosen) or attempt >= DEARER_SAMPLES:
                return best
            if not (len(new) or _recharges_at_edge(problem, settled, binding)):
                return best
        elif is_whole and roughly:  # what a rough choice overlooks may be all that is lacking
            roughly = False
            continue
        elif not len(new):
            typical *= 3
        worst = np.union1d(worst, new)
        if not len(new) or attempt >= DEARER_SAMPLES:
            recharges = reach_of([one.unit for one in chosen.holdings]) > 0
            if is_whole and (not recharges or reach * 12 >= len(problem.calendar.day)):
                return best or settled
            reach *= 4 if recharges else 1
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


def _choose(
    problem: Problem, before: Plan, units: list[Unit], sample: Window, built: frozenset[str], roughly: bool
) -> tuple[Plan, list[Unit], bool]:
    """And the units that were tried, which grow while some other bus promises more; and if it rests on typical days."""
    best, tried = None, units
    for pricing in range(PRICINGS + 1):
        model = SizingModel(problem, units, sample, built)
        plan = (answer := model.solve(roughly)).plan
        if plan.shortfall:
            if best and not best.shortfall:
                break
            offered = [*first_units(problem, before, pools=True), *better_units(model, answer)]
            if len(more := distinct([*tried, *offered])) > len(tried):
                proof, wanted = examined(problem, more, built, plan.shortfall, sample)
                if proof:
                    return proof, more, False
                if best and best.shortfall and plan.shortfall.mw > PROGRESS * best.shortfall.mw and not wanted:
                    break
                offered += wanted
        elif best and _effort(plan) * CLOSE > _effort(best) and not best.shortfall:
            break
        elif best and roughly and _effort(plan) * SLOWING > _effort(best) and not best.shortfall:
            best = plan
            break
        else:
            offered = better_units(model, answer)
            units = [one.unit for one in plan.holdings] if roughly else units
        best, new = plan, distinct([*tried, *offered])[len(tried) :]
        if not new or pricing == PRICINGS:
            break
        units, tried = [*units, *new], [*tried, *new]
    assert best
    return best, tried, sample.repeats is not None
