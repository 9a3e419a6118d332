"""Whether a shortfall is that of the units which were tried, or of all that is on offer.

What falls short in one hour alone, or in its day alone, falls short in the year. So small a program can take far more
buses than the year's can.
"""

from collections.abc import Sequence
from typing import NamedTuple

from models.resources.kinds import Window
from models.sizing.candidates import distinct, many_units
from models.sizing.cuts import Shortfall
from models.sizing.model import SizingModel
from models.sizing.options import Plan, Problem, Unit
from models.sizing.windows import window_of

UNMOVED = 0.98  # more buses that leave this share of a shortfall show that the place of the DER is not what is lacking


class Finding(NamedTuple):
    proof: Plan | None  # which falls short too
    wanted: list[Unit]  # further units, without which the hour or its day was not cleared


def examined(
    problem: Problem, units: Sequence[Unit], built: frozenset[str], short: Shortfall, sample: Window
) -> Finding:
    """`units` are those that fell short, and some that promised to help."""
    need, day, wanted = problem.need, problem.calendar.day, list[Unit]()
    hour, its_day = need.hours[need.hours == short.hour], need.hours[day[need.hours] == day[short.hour]]
    for hours in (hour, its_day)[: 1 + (len(hour) < len(its_day) < len(sample.hours))]:
        if not len(hours):
            continue
        window, known = window_of(problem, hours, True), [*units, *wanted]
        answer = (model := SizingModel(problem, known, window, built)).solve()
        if not (left := answer.plan.shortfall):
            continue
        if left.mw > UNMOVED * short.mw:
            return Finding(answer.plan, [])
        plan = SizingModel(problem, distinct([*known, *many_units(model, answer)]), window, built).relaxed().plan
        if plan.shortfall:
            return Finding(plan, [])
        wanted += [one.unit for one in plan.holdings if one.unit not in known]
    return Finding(None, wanted)
