"""Sizing some units on every hour of need, and replaying every hour of the study.

Most recharging is far from any limit. So the program is first given the hours of need alone, and `recharge.py` fills
in the others. Where that passes a limit, the hours around it join the program. The last resort is a *closed* window,
with all the hours in which the units may recharge, outside which they are left alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.leeway import FAINT
from models.resources.kinds import ManagedCharging, Window
from models.sizing.candidates import distinct
from models.sizing.model import Answer, SizingModel
from models.sizing.need import RELIEVES
from models.sizing.options import Plan, Problem, Unit
from models.sizing.recharge import DAY, left_out
from models.sizing.spread import Spread
from models.sizing.windows import around, reach_of, window_of
from models.solvers.failure import SolverFailure

OPEN_WINDOWS, CLOSED_WINDOWS, REINFORCEMENTS = 2, 12, 3
SHORT_GAP = 4  # hours; so soon between two needs, the network has little room


class Settled(NamedTuple):
    plan: Plan
    binding: IntArray  # the hours in which limits cost most
    lacking: IntArray = np.empty(0, np.int64)  # the buses that relieve what is left unmet


def _settled(model: SizingModel, answer: Answer) -> Settled:
    found = Settled(answer.plan, model.window.hours[model.cuts.dearest()[:DAY]])
    if not answer.plan.shortfall:
        return found
    worth = np.hypot(*model.cuts.prices(answer.x)[1]).max(axis=1, initial=0.0)
    return found._replace(lacking=model.problem.need.limits.network.sites.owner[worth > RELIEVES * worth.max()])


def in_open_window(problem: Problem, units: list[Unit], built: frozenset[str]) -> Settled | None:
    """None where recharging has to be planned with the rest. The feeder's import says little of a scattered need."""
    need, hours = problem.need, problem.need.hours
    if problem.calendar.standby or need.absorbing.any() or need.is_scattered or not reach_of(units):
        return None
    if any(isinstance(unit.option.resource, ManagedCharging) for unit in units):
        return None
    for _ in range(OPEN_WINDOWS):
        model = SizingModel(problem, units, window_of(problem, hours := _bridged(hours), True), built)
        if (answer := model.solve()).plan.shortfall or not len(broken := _broken_outside(model, answer)):
            return _settled(model, answer)
        hours = np.union1d(hours, around(problem, broken, DAY // 2))
    return None


def _bridged(hours: IntArray) -> IntArray:
    gap = np.diff(hours) - 1
    between = (hours[:-1][(k <= gap) & (gap <= SHORT_GAP)] + k for k in range(1, SHORT_GAP + 1))
    return np.sort(np.concatenate([hours, *between]))


def reinforcements(units: list[Unit], reserves: Sequence[Unit], found: Settled) -> list[Unit]:
    """Those of the reserves that stand where these units fell short."""
    near = [unit for unit in reserves if len(unit.buses) == 1 and unit.buses[0] in found.lacking]
    return distinct([*units, *near])[len(units) :]


def in_closed_window(
    problem: Problem, units: list[Unit], built: frozenset[str], widening: int, earlier: bool
) -> Settled:
    """With `earlier`, the units may recharge before a need as well as after it."""
    pressed, full_at = problem.need.hours, problem.calendar.full_at

    def closed(hours: IntArray, running: list[Unit]) -> Window:
        near = around(problem, hours, reach := widening * reach_of(running), earlier)
        if full_at is not None:  # the next spell begins there
            near = np.setdiff1d(near, (full_at + np.arange(reach)) % len(problem.calendar.day))
        return window_of(problem, near, False, hours)

    for _ in range(CLOSED_WINDOWS):
        window, shifts = closed(pressed, units), []
        for unit in units if problem.need.is_scattered else ():
            own = _own_hours(problem, unit, pressed)
            shifts.append(window if own is None else closed(own, units if unit.only_generates else [unit]))
        model = SizingModel(problem, units, window, built, shifts)
        if (answer := model.solve()).plan.shortfall or not len(broken := _broken_outside(model, answer)):
            return _settled(model, answer)
        pressed = np.union1d(pressed, broken)
    raise SolverFailure("each answer passed a limit in some other hour")


def _own_hours(problem: Problem, unit: Unit, pressed: IntArray) -> IntArray | None:
    """Without those in which only limits that the unit does not relieve are near. None if it must run."""
    own = np.setdiff1d(pressed, problem.need.hours[~problem.pressing_for(unit, FAINT)])
    must_run = unit.option.resource.left_alone(len(problem.calendar.day)).any() and not unit.only_generates
    return None if must_run or not len(own) else own


def _broken_outside(model: SizingModel, answer: Answer) -> IntArray:
    """The hours outside the model's window in which its answer passes a limit.

    What stores nothing may be curtailed at no cost, so an hour will do if it holds without that power, or with it.
    """
    problem, plan = model.problem, answer.plan
    each = [left_out(*own, problem.imported) for own in zip(plan.holdings, answer.gains, strict=True)]
    output: FloatArray = np.reshape(each, (-1, 2, len(problem.imported)))
    output[..., model.window.hours] = 0.0
    units = [one.unit for one in plan.holdings]
    must_run = np.array([not unit.only_generates for unit in units], bool)

    def broken(hours: IntArray, running: IntArray) -> IntArray:
        spread, own = Spread(problem, [units[number] for number in running], hours), output[running][..., hours]
        return hours[problem.need.limits.broken(hours, lambda rows: spread.at_sites(own[..., rows], rows), plan.built)]

    hours = np.flatnonzero(output[must_run].any(axis=(0, 1)))  # the rest are as the scan found them
    hours = broken(hours, np.flatnonzero(must_run))
    return hours if must_run.all() else broken(hours, np.arange(len(units)))
