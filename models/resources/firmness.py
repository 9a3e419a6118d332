"""How much of a need one kW of a resource meets in every hour, with its recharging or its rebound."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d

from models.arrays import FloatArray, IntArray
from models.resources.kinds import DerModel, FixedProfile, Inverter, ManagedCharging, Window, within_load
from models.solvers.failure import Infeasible
from models.solvers.linear import LinearProgram

FIRST_LOOK_HOURS = 48
NOTHING = 1e-7

# The least and the most kW of injection that keep the assets within their limits, by ([least, most], hour), for
# positions of hours. Negative kW are drawn.
Room = Callable[[IntArray], FloatArray]


def firm_share(
    resource: DerModel, window: Window, need: FloatArray, room: Room | None = None, most: FloatArray | None = None
) -> float:
    """Return the peak need over the least size that meets it with real power alone, or 0 if no size would.

    `need` is in kW by the window's hours. With no `room`, the resource is free to do as it likes in the other hours.
    `most`, by hour of the study, is the load that one kW of it has to shed.
    """
    needed, peak, count = window.hours, np.abs(need).max(), len(window.day)
    shape = np.sign(need) * np.maximum(np.abs(need) / peak, 1e-6)

    def band(hours: IntArray) -> FloatArray:
        """Return the least and the most output in these hours, for a peak need of 1."""
        edges = np.outer([-np.inf, np.inf], np.ones(len(hours))) if room is None else room(hours) / peak
        at, in_need = np.searchsorted(needed, hours).clip(max=len(needed) - 1), np.isin(hours, needed)
        wanted = np.where(in_need, shape[at], 0.0)
        edges[0] = np.where(wanted > 0, wanted, np.minimum(edges[0], np.where(wanted < 0, -np.inf, 0.0)))
        edges[1] = np.where(wanted < 0, wanted, np.maximum(edges[1], np.where(wanted > 0, np.inf, 0.0)))
        return edges

    hours = needed
    if room and isinstance(resource, ManagedCharging):
        marked = np.isin(np.arange(count), needed).astype(np.int8)
        hours = np.flatnonzero(maximum_filter1d(marked, 2 * resource.stay + 1))
    elif room and isinstance(resource, FixedProfile):
        hours = np.union1d(needed, np.flatnonzero((resource.profile < 0) | (need < 0).any()))
    while True:
        share = _largest_share(resource, window._replace(hours=hours), band(hours), most)
        if not (room and share and isinstance(resource, Inverter) and resource.power):
            return share
        if not (tight := [gap for gap in _gaps(hours, count) if not _is_ample(resource, gap, share, band, need)]):
            return share
        hours = np.union1d(hours, np.concatenate(tight))


def _largest_share(resource: DerModel, window: Window, band: FloatArray, most: FloatArray | None) -> float:
    program = LinearProgram()
    operation = within_load(resource, program, window, None if most is None else most[window.hours])
    share = program.variables(1, 0.0, 1.0)
    for sign, edge in zip((1.0, -1.0), band, strict=True):
        held = np.flatnonzero(np.isfinite(edge))
        t = np.arange(len(held))
        program.constrain(len(t), [*operation.real_power(held, sign), (t, share[0 * t], -sign * edge[held])], low=0.0)
    program.set_cost(share, -1.0)
    try:
        largest = float(program.solve()[share[0]])
    except Infeasible:
        return 0.0
    return largest if largest > NOTHING else 0.0


def _gaps(hours: IntArray, count: int) -> list[IntArray]:
    """Return the runs of hours between these. The study is a cycle."""
    ends = np.append(hours[1:], hours[0] + count)
    return [np.arange(start + 1, end) % count for start, end in zip(hours, ends, strict=True) if end > start + 1]


def _is_ample(battery: Inverter, gap: IntArray, share: float, band: Room, need: FloatArray) -> bool:
    """Tell whether these hours leave room to fill the battery from empty, or to empty it if it has to absorb."""
    for hours in (gap[:FIRST_LOOK_HOURS], gap)[: 1 + (len(gap) > FIRST_LOOK_HOURS)]:
        least, most = share * band(hours)
        fills = battery.efficiency * np.minimum(battery.sun[hours] - least, battery.power).sum() >= battery.energy
        empties = np.minimum(most, battery.power).sum() >= battery.energy
        if (fills or (need < 0).all()) and (empties or (need > 0).all()):
            return True
    return False
