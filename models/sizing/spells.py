"""Sizing very many units a spell of need at a time. The hardest spell sizes them, and each other adds what it lacks.

Batteries are full between two spells, and each spell has its share of the year's events.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.resources.kinds import DemandResponse, Inverter
from models.sizing.all_hours import REINFORCEMENTS, Settled, in_closed_window, reinforcements
from models.sizing.need import RELIEVES, Need
from models.sizing.options import Holding, Plan, Problem, Stint, Unit
from models.sizing.recharge import DAY
from models.sizing.windows import reach_of

UNIT_HOURS = 3000  # of need; the time of a program of more units and hours grows far faster than they do
WITH_EVENTS = 5  # times as many are sized whole, as sharing out the events can cost several percent
SHORTEST_SPELL = 60  # hours of need
NIGHT = 12  # hours
HEAT_WAVE = 96  # hours over which a battery may fall behind with its recharging
TRACE = 1e-4  # the weight of an hour whose need is not a unit's own
MOST_JOINED = 3  # times in a row that a spell which falls short is joined to the next


class Spell(NamedTuple):
    """Positions in the hours of need, which are a cycle."""

    first: int
    length: int

    def of(self, need: Need) -> IntArray:
        return np.sort((self.first + np.arange(self.length)) % len(need.hours))

    def next_first(self, need: Need) -> int:
        return (self.first + self.length) % len(need.hours)


def spell_by_spell(
    problem: Problem, units: list[Unit], built: frozenset[str], reserves: Sequence[Unit]
) -> Settled | None:
    """None if the whole need is better sized at once, if something ties the spells together, or if they fall short."""
    need = problem.need
    if problem.calendar.standby or need.absorbing.any() or not (need.is_scattered and all(map(_rests, units))):
        return None
    has_events = any(isinstance(unit.option.resource, DemandResponse) for unit in units)
    if has_events and len(units) * len(need.hours) <= WITH_EVENTS * UNIT_HOURS:
        return None
    strain = _strain(need)
    spells = _spells(problem, strain, max(UNIT_HOURS // max(len(units), 1), SHORTEST_SPELL))
    sizes, reserves = {unit: unit for unit in units}, list(filter(_rests, reserves))
    done, joined = dict[Spell, Settled](), 0
    while len(spells) > 1 and joined <= MOST_JOINED:
        if not (left := [one for one in spells if one not in done]):
            return _together([done[one] for one in spells], sizes)
        spell = max(left, key=lambda one: strain[one.of(need)].max())
        if (found := _sized(problem, spell, sizes, built, reserves)).plan.shortfall:
            after = next(one for one in spells if one.first == spell.next_first(need))
            spells = [
                *(one for one in spells if one not in (spell, after)),
                Spell(spell.first, spell.length + after.length),
            ]
            joined += 1
        else:
            sizes |= {one.unit: replace(one.unit, least_mw=one.mw, least_mwh=one.mwh) for one in found.plan.holdings}
            done[spell], joined = found, 0
    return None


def _sized(
    problem: Problem, spell: Spell, sizes: dict[Unit, Unit], built: frozenset[str], reserves: Sequence[Unit]
) -> Settled:
    """`sizes` has each unit as it has grown so far. The holdings are of the units as they were."""
    need, own, units = problem.need, spell.of(problem.need), list(sizes)
    calendar = problem.calendar._replace(full_at=int(need.hours[spell.next_first(need)]))
    part = replace(problem, need=need.during(own), calendar=calendar)
    for _ in range(1 + REINFORCEMENTS):
        given = {replace(sizes.get(unit, unit), stint=_stint(problem, unit, own)): unit for unit in units}
        found = in_closed_window(part, list(given), built, 2, earlier=False)
        if not (new := reinforcements(units, reserves, found)):
            break
        units += new
    holdings = tuple(one._replace(unit=given[one.unit]) for one in found.plan.holdings)
    return found._replace(plan=replace(found.plan, holdings=holdings))


def _together(spells: list[Settled], sizes: dict[Unit, Unit]) -> Settled:
    holdings = []
    for unit, grown in sizes.items():
        if own := [one for spell in spells for one in spell.plan.holdings if one.unit is unit]:
            delivered, peak = sum(one.delivered_mwh for one in own), max(one.peak_mw for one in own)
            holdings.append(Holding(unit, grown.least_mw, grown.least_mwh, delivered, peak))
    plans = [spell.plan for spell in spells]
    plan = Plan(
        tuple(holdings), plans[0].built, None, all(one.proven for one in plans), max(one.engine for one in plans)
    )
    return Settled(plan, np.concatenate([spell.binding for spell in spells]))


def _rests(unit: Unit) -> bool:
    """Between two spells it does nothing, and it carries nothing over."""
    if not isinstance(resource := unit.option.resource, Inverter):
        return isinstance(resource, DemandResponse)
    return not resource.power or (resource.grid_charging and not resource.sun.any() and reach_of([unit]) <= DAY)


def _stint(problem: Problem, unit: Unit, own: IntArray) -> Stint:
    """By the need that the unit relieves, in the hours of need at these positions and in all."""
    need, calendar = problem.need, problem.calendar
    weight = need.mw * (problem.pressing_for(unit, RELIEVES) + TRACE)
    years, year = np.unique(calendar._replace(hours=np.arange(len(calendar.day))).year, return_inverse=True)
    whole, part = (np.bincount(year[need.hours[at]], weight[at], len(years)) for at in (slice(None), own))
    return Stint(whole.sum() / part.sum(), np.divide(whole, part, np.full(len(years), 1 / TRACE), where=part > 0)[year])


def _strain(need: Need) -> FloatArray:
    """By hour of need: the energy of the days up to it."""
    total = np.append(0.0, np.cumsum(need.mw))
    return total[1:] - total[np.searchsorted(need.hours, need.hours - HEAT_WAVE)]


def _spells(problem: Problem, strain: FloatArray, most: int) -> list[Spell]:
    """One of more than `most` hours is cut in two, in a night that follows light days."""
    hours, day = problem.need.hours, problem.calendar.day[problem.need.hours]
    pause = np.diff(hours, append=hours[0] + len(problem.calendar.day)) > NIGHT  # after each hour
    pause &= day != np.roll(day, -1)  # a customer sheds once a day
    if not pause.any():
        return [Spell(0, len(hours))]
    found, waiting = [], [np.roll(np.arange(len(hours)), -1 - int(np.where(pause, strain, np.inf).argmin()))]
    while waiting:
        own = waiting.pop()
        middle = np.arange(len(own) // 4, 3 * len(own) // 4)
        if len(own) > most and len(ends := middle[pause[own[middle]]]):
            waiting += np.split(own, [1 + ends[strain[own[ends]].argmin()]])
        else:
            found.append(Spell(int(own[0]), len(own)))
    return found
