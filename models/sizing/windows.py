"""Which hours a sizing program is given. The study is a cycle, as a battery sees it."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from models.arrays import IntArray
from models.resources.kinds import DemandResponse, Inverter, ManagedCharging, Window
from models.sizing.options import Problem, Unit


def window_of(problem: Problem, hours: IntArray, free: bool, reactive: IntArray | None = None) -> Window:
    """Inverters give reactive power in all its hours, or in the `reactive` ones."""
    allowed = np.ones(len(hours), bool) if reactive is None else np.isin(hours, reactive)
    absorbing = bool(problem.need.absorbing.any())
    return problem.calendar._replace(hours=hours, free=free, reactive=allowed, absorbing=absorbing)


def reach_of(units: list[Unit]) -> int:
    """The hours on either side of a need in which these recharge, or make up what they put off."""
    found = 0.0
    for option in (unit.option for unit in units):
        if isinstance(resource := option.resource, ManagedCharging):
            found = max(found, resource.stay)
        elif isinstance(resource, Inverter) and resource.power:
            found = max(found, 12 if resource.grid_charging else 24, option.held[1] / resource.power)
    return int(np.ceil(found))


def around(problem: Problem, hours: IntArray, reach: int, earlier: bool = True) -> IntArray:
    if not reach:
        return hours
    marked = np.zeros(len(problem.calendar.day), np.int8)
    marked[hours], reach = 1, min(reach, len(marked))
    size, origin = (2 * reach + 1, 0) if earlier else (reach + 1, reach // 2)
    return np.flatnonzero(maximum_filter1d(marked, size, mode="wrap", origin=origin))


def worst_days(problem: Problem) -> IntArray:
    """Of each leading limit's peak, and of the most energy."""
    need, day = problem.need, problem.calendar.day
    days, which = np.unique(day[need.hours], return_inverse=True)
    return np.union1d(day[[peak.hour for peak in need.leading]], days[[np.bincount(which, need.mw).argmax()]])


def sample_of(problem: Problem, units: list[Unit], worst: IntArray, typical: int, reach: int) -> Window:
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
    hours = around(problem, taken, reach)
    hours = hours[np.isin(hours, taken) | ~np.isin(hours, need.hours)]
    window = window_of(problem, hours, True, taken)
    if np.isin(repeats, (0.0, 1.0)).all():
        return window
    by_hour = np.ones(len(calendar.day))
    for one, count in zip(days[repeats > 0], repeats[repeats > 0], strict=True):
        by_hour[calendar.day == one] = count
    return window._replace(repeats=by_hour[hours])
