"""The state in which each hour finds the switched capacitors.

A capacitor stays as it is while its reading lies between its two settings, so its state depends on the hours before.
Solving them one after another would be slow. Instead, for each state that the year reaches, what the controls would
read is fitted over all hours at once. That gives a table of what follows that state, and the year walks the tables.
Only the start of an hour is found so. The hour itself is solved and switched exactly.
"""

from functools import cache

import numpy as np

from models.arrays import IntArray
from models.network.phases.circuit import Capacitors, ControlType
from models.network.phases.shortcuts import switch_once
from models.network.phases.solver import HourSolver


def by_clock(capacitors: Capacitors, model_hour: IntArray) -> IntArray:
    """Return the steps that are on by (capacitor, hour), if only the clock switches any."""
    clock, (on, off) = model_hour % 24 + 1, capacitors.setting.T[..., None]
    due = np.where(off > on, (clock >= on) & (clock < off), (clock >= on) | (clock < off))
    timed = (capacitors.switching == ControlType.CLOCK)[:, None]
    return np.where(timed, due * capacitors.steps[:, None], capacitors.steps_on[:, None])


def carried_over(solver: HourSolver, steps_on: IntArray) -> IntArray:
    """Return the steps on at the start of each hour. `steps_on` gives the first hour's, and those of the clock."""
    banks, hours = solver.banks, steps_on.shape[1]
    timed = banks.switching == ControlType.CLOCK

    @cache
    def following(state: bytes) -> IntArray:
        """Return, by (hour, capacitor), the state after the controls with the least delay have acted on this one."""
        held = np.frombuffer(state, np.int64)
        before = np.tile(held.astype(float)[:, None], hours)
        after, _ = switch_once(banks, solver.capacitor_readings(held), before, 0 * before)
        return np.where(timed, steps_on.T, after.T).astype(np.int64, order="C")

    state, starts = steps_on[:, 0].astype(np.int64).tobytes(), []
    for hour in range(hours):
        starts.append(state)
        seen = set()
        while state not in seen:
            seen.add(state)
            state = following(state)[hour].tobytes()
    return np.where(timed[:, None], steps_on, np.frombuffer(b"".join(starts), np.int64).reshape(hours, -1).T)
