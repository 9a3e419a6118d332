"""The limits that a new connection must hold, and the exact power flow that tells whether it does.

A *reading* is a magnitude that has limits: each conductor's current, each site's voltage, the same voltage with the
controls held, and the import at the head. Reading `r` has the limits `2r`, its lower, and `2r + 1`, its upper.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.network.connection import Connection
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint

GROWTH = 1e-6  # share of its reading by which a violation may grow: a hundred times the power flow's own error
# A trial is solved to this share of the least margin to any limit, or in full where there is a violation. The second
# is for one that goes on from a trial nearby: it starts nearly right, and is only used to show that a size fails.
PRECISION, NEAR_PRECISION = 0.005, 0.05
LEAST_READING = 1e-3  # stands in for a current of 0, as slopes are divided by it
IMPORT_OFFSET_MW = 1e3  # added to the import, which makes it a magnitude like the other readings
NO_LIMIT, NO_SOLUTION = -1, -2  # in place of a limit's number

Readings = tuple[FloatArray, ...]  # the four kinds in turn, each by (reading, hour or trial)


class Criterion(IntEnum):
    """What keeps a bus from taking more."""

    UNSOLVED = 0  # the hour has no power flow, even without the connection
    NONE = 1
    THERMAL = 2
    UNDERVOLTAGE = 3
    OVERVOLTAGE = 4
    VOLTAGE_CHANGE = 5
    REVERSE_FLOW = 6
    NO_SOLUTION = 7  # with more, the power flow collapses or a control hunts


class HostingRules(NamedTuple):
    voltage_change: float | None = 0.03  # p.u.
    reverse_flow: bool = True


class Room(NamedTuple):
    """By (hour, reading): its value without the connection, and how far its square may fall and rise."""

    base: FloatArray
    fall: FloatArray  # negative
    rise: FloatArray


class Trials(NamedTuple):
    """Some power flows, each with a connection in place."""

    mw: FloatArray
    acting: OperatingPoint
    held: OperatingPoint  # with the controls as they were without the connection
    readings: Readings
    broken: IntArray  # the limit that each passes by most, or NO_SOLUTION; NO_LIMIT if the connection fits


class Headroom:
    """A feeder in a few hours that all have a power flow. A `column` is a position among those hours.

    The connection is a generator if `sign` is 1, and a load if it is −1.
    """

    def __init__(self, network: Network, demand: Demand, hours: IntArray, sign: int, rules: HostingRules) -> None:
        self.network, self.demand, self.hours, self.sign, self.rules = network, demand, hours, sign, rules
        self.point = point = network.operate(demand, hours)
        self._settings, self._connection = point.settings, Connection(network.sites)
        readings, change = _readings(point, point), rules.voltage_change or np.inf
        lowest_pu, highest_pu = network.voltage_limits_pu[..., None]
        if network.root_voltage_pu is None:  # the source steps down for any bus that reaches its upper limit
            highest_pu = np.inf
        lowest = -np.inf, lowest_pu, point.voltage_pu - change, -np.inf if rules.reverse_flow else IMPORT_OFFSET_MW
        highest = point.rating_a, highest_pu, point.voltage_pu + change, np.inf
        rows: list[tuple[FloatArray | float, ...]] = [readings, lowest, highest]
        base, low, high = (
            np.vstack([np.broadcast_to(part, kind.shape) for part, kind in zip(parts, readings, strict=True)]).T.copy()
            for parts in rows
        )
        base = np.maximum(base, LEAST_READING)
        margin = np.minimum(base - low, high - base) / base
        low, high = np.minimum(low, base * (1 - GROWTH)), np.maximum(high, base * (1 + GROWTH))
        self.room = Room(base, low * np.abs(low) - base**2, high**2 - base**2)
        # A source may stand right at its limit, but it holds its own bus whatever the iteration does.
        at_source = len(network.conductors) + np.flatnonzero(network.buses.node[network.sites.owner] == 0)
        self._margin = np.delete(margin, at_source, axis=1).min(axis=1)
        self.violated = margin.min(axis=1) < 0

    def trial(self, bus: IntArray, column: IntArray, mw: FloatArray, near: Trials | None = None) -> Trials:
        """Solve the exact power flow with `mw` at one bus in each trial. It is quicker from trials that are `near`."""
        hours, before = self.hours[column], self._settings[:, column]
        der, outlets = np.zeros((2, len(self.network.sites), len(bus))), self._connection.outlets(bus, hours)
        der[0, outlets.site, outlets.bus] = self.sign * mw[outlets.bus] * outlets.share[:, 0]
        solve, change = partial(self.network.operate, self.demand, hours, der), self.rules.voltage_change
        precision = NEAR_PRECISION if near else PRECISION
        held = acting = solve(near=near.acting if near else None, tolerance_pu=precision * self._margin[column].min())
        if change and (acting.settings != before)[:, acting.solved].any():
            held = solve(held=before, near=near.held if near else None, tolerance_pu=precision * change / 10)
        readings = _readings(acting, held)
        broken = np.where(acting.solved & held.solved, _most_broken(self.room, readings, column), NO_SOLUTION)
        return Trials(mw, acting, held, readings, broken)

    def would_pass(self, limit: IntArray, column: IntArray, mw: float) -> BoolArray:
        """Tell by (bus, pair) whether a few kW would pass a limit in an hour, from the exact slope of its reading.

        Only the limits of currents and voltages have slopes.
        """
        sites, conductors, reading = len(self.network.sites), len(self.network.conductors), limit // 2
        slopes = np.zeros((sites, len(limit)))
        if (at := (reading >= 0) & (reading < conductors)).any():
            slopes[:, at] = self.point.current_slopes(reading[at], column[at])[0]
        if (at := (reading >= conductors) & (reading < conductors + sites)).any():
            slopes[:, at] = self.point.voltage_slopes(reading[at] - conductors, column[at])[0]
        base, fall, rise = (part[column, reading] for part in self.room)
        return 2 * base * self.sign * mw * self.network.sites.mean(slopes) / np.where(limit % 2, rise, fall) > 1


def _readings(acting: OperatingPoint, held: OperatingPoint) -> Readings:
    kinds = acting.current_a, acting.voltage_pu, held.voltage_pu, IMPORT_OFFSET_MW + acting.imported[:1]
    return tuple(np.ascontiguousarray(kind) for kind in kinds)


@inner
def run_starts(key: IntArray) -> IntArray:
    """Return where each run of equal keys starts, and where the last ends.

    The trials of a run share their hour, so a loop over them becomes vector instructions. The kernels first test a
    whole run that way, and seldom have to look at its trials one by one.
    """
    is_edge = np.ones(len(key) + 1, np.bool_)
    is_edge[1:-1] = key[1:] != key[:-1]
    return np.flatnonzero(is_edge).astype(np.uint64)


@kernel
def _most_broken(room: Room, readings: Readings, column: IntArray) -> IntArray:
    """Return for each trial the limit that it passes by the largest share of its room, or NO_LIMIT."""
    limit, most, starts, r = np.full(len(column), NO_LIMIT), np.ones(len(column)), run_starts(column), -1
    for kind in readings:
        for row in range(len(kind)):
            r += 1
            for run in range(len(starts) - 1):
                start, end, h = starts[run], starts[run + 1], column[starts[run]]
                square, per_fall, per_rise = room.base[h, r] ** 2, 1 / room.fall[h, r], 1 / room.rise[h, r]
                outside = False
                for trial in range(start, end):
                    change = kind[row, trial] ** 2 - square
                    outside |= (change * per_fall > 1) | (change * per_rise > 1)
                if not outside:
                    continue
                for trial in range(start, end):
                    change = kind[row, trial] ** 2 - square
                    used = max(change * per_fall, change * per_rise)
                    if used > most[trial]:
                        most[trial], limit[trial] = used, 2 * r + (change > 0)
    return limit


def explain(network: Network, limit: IntArray) -> tuple[IntArray, IntArray]:
    """Return the Criterion of each limit, and its asset: 0 for none, and then the branches and the buses in turn."""
    branch, bus = 1 + network.conductors.owner, 1 + network.conductors.owners + network.sites.owner
    criteria = [
        np.full(2 * len(branch), Criterion.THERMAL),
        np.tile([Criterion.UNDERVOLTAGE, Criterion.OVERVOLTAGE], len(bus)),
        np.full(2 * len(bus), Criterion.VOLTAGE_CHANGE),
        np.array([Criterion.REVERSE_FLOW, Criterion.REVERSE_FLOW, Criterion.NO_SOLUTION, Criterion.NONE]),
    ]
    return np.concatenate(criteria)[limit], np.concatenate([branch, bus, bus, [0, 0]]).repeat(2)[limit]
