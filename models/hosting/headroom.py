"""The limits that a new connection must hold, and how far a feeder is from each of them without it.

A *reading* is a magnitude that has limits: each conductor's current, each site's voltage, the same voltage with the
controls held, and the import at the head. Reading `r` has the limits `2r`, its lower, and `2r + 1`, its upper.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import kernel
from models.network.connection import Connection
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint

GROWTH = 1e-6  # share of its reading by which a violation may grow: a hundred times the power flow's own error
LEAST_READING = 1e-3  # stands in for a current of 0, as slopes are divided by it
IMPORT_OFFSET_MW = 1e3  # added to the import, which makes it a magnitude like the other readings
NO_LIMIT, NO_SOLUTION = -1, -2  # in place of a limit's number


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
    whole_taps: bool = False  # the regulators move in steps


class Room(NamedTuple):
    """By (reading, hour): its value without the connection, and how far its square may fall and rise."""

    base: FloatArray
    fall: FloatArray  # negative
    rise: FloatArray
    tightest: FloatArray  # by (reading, [base, fall, rise]): the worst of each over the hours


class Trials(NamedTuple):
    """Some power flows with a connection in place. The last axis of each array is the trial."""

    change: NDArray[np.float32]  # of each reading's square; single precision halves the memory to go through
    fits: BoolArray  # it has a solution within every limit
    solved: BoolArray
    controls: FloatArray  # as `OperatingPoint.controls`


class Headroom:
    """A feeder in a few hours that all have a power flow. A `column` is a position among those hours."""

    def __init__(self, network: Network, demand: Demand, hours: IntArray, rules: HostingRules) -> None:
        self.network, self.demand, self.hours, self.rules = network, demand, hours, rules
        self.point = point = network.operate(demand, hours)
        self.bus_voltage_pu = network.sites.mean(point.voltage_pu)
        base = np.maximum(np.vstack(_readings(point, point.voltage_pu)), LEAST_READING)
        change = rules.voltage_change or np.inf
        lowest_pu, highest_pu = network.voltage_limits_pu[..., None]
        if network.root_voltage_pu is None:  # the source steps down for any bus that reaches its upper limit
            highest_pu = np.inf
        bounds = [
            (-np.inf, point.rating_a),
            (lowest_pu, highest_pu),
            (point.voltage_pu - change, point.voltage_pu + change),
            (-np.inf if rules.reverse_flow else IMPORT_OFFSET_MW, np.inf),
        ]
        low, high = np.empty((2, *base.shape))
        ends = np.cumsum([0, len(network.conductors), len(network.sites), len(network.sites), 1])
        for start, end, (least, most) in zip(ends, ends[1:], bounds, strict=False):
            low[start:end], high[start:end] = least, most
        low, high = np.minimum(low, base * (1 - GROWTH)), np.maximum(high, base * (1 + GROWTH))
        fall, rise = low * np.abs(low) - base**2, high**2 - base**2
        self.room = Room(base, fall, rise, np.column_stack([base.max(axis=1), fall.max(axis=1), rise.min(axis=1)]))

    def trial(self, bus: IntArray, column: IntArray, mw: FloatArray) -> Trials:
        """Solve the exact power flow with `mw` injected at one bus in each trial."""
        sites, hours = self.network.sites, self.hours[column]
        der = np.zeros((2, len(sites), len(bus)))
        outlets = Connection(sites).outlets(bus, hours)
        der[0, outlets.site, outlets.bus] = mw[outlets.bus] * outlets.share[:, 0]
        point = self.network.operate(self.demand, hours, der)
        held_pu, before = point.voltage_pu, self.point.settings[:, column]
        if self.rules.voltage_change and (moved := point.solved & (point.settings != before).any(axis=0)).any():
            held = self.network.operate(self.demand, hours[moved], der[..., moved], held=before[:, moved])
            held_pu = held_pu.copy()
            held_pu[:, moved] = held.voltage_pu
        change, fits, first = np.empty((len(self.room.base), len(bus)), np.float32), point.solved.copy(), 0
        for readings in _readings(point, held_pu):
            _compare(self.room, first, np.ascontiguousarray(readings), column, change, fits)
            first += len(readings)
        return Trials(change, fits, np.isfinite(held_pu[0]), point.controls)


def _readings(point: OperatingPoint, held_pu: FloatArray) -> list[FloatArray]:
    return [point.current_a, point.voltage_pu, held_pu, IMPORT_OFFSET_MW + point.imported[:1]]


@kernel
def _compare(room: Room, first: int, readings: FloatArray, column: IntArray, out: FloatArray, fits: BoolArray) -> None:
    """Write the change of each reading's square, from the row `first` on, and clear `fits` where it passes a limit."""
    change, hour = np.empty(len(column)), column.astype(np.uint32)
    for row in range(len(readings)):
        r, outside = first + row, False
        reading, base, written, (_, fall, rise) = readings[row], room.base[r], out[r], room.tightest[r]
        for trial in range(len(hour)):
            written[trial] = change[trial] = reading[trial] ** 2 - base[hour[trial]] ** 2
            outside |= not (change[trial] >= fall) & (change[trial] <= rise)
        for trial in range(len(hour) if outside else 0):
            fits[trial] &= room.fall[r, hour[trial]] <= change[trial] <= room.rise[r, hour[trial]]


def switch_states(network: Network, controls: FloatArray, rules: HostingRules) -> FloatArray:
    """Return the settings of the controls that move in steps, by (control, hour)."""
    return controls[0 if rules.whole_taps else len(network.controls.regulators) :].round(6)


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
