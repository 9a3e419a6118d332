"""What one kW of each kind of real DER can do, as linear constraints on its hourly output."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from models.arrays import FloatArray, IntArray
from models.solvers.linear import LinearProgram

CHORDS = 12  # to a quarter of the inverter's circle; they lie at most 0.22% inside it


class Window(NamedTuple):
    """The hours in which output matters, within a study whose every hour has a local `day` and `clock`."""

    hours: IntArray
    day: IntArray
    clock: IntArray
    years: float
    free: bool = True  # in the other hours a resource may charge as it likes; else it is left alone in them


class Operation(NamedTuple):
    output: IntArray  # columns, ([real, reactive], hour of the window)
    effort: list[tuple[IntArray, float]]  # columns and weights, least when the resource is left alone


class Resource(Protocol):
    def operate(self, program: LinearProgram, window: Window) -> Operation:
        """Add the resource's variables and limits."""

    def left_alone(self, hours: int) -> FloatArray:
        """Its output when nobody calls on it, by ([real, reactive], hour of the study)."""


@dataclass(frozen=True, eq=False)
class Inverter:
    """PV, a battery or both behind one inverter: `P² + Q² ≤ 1`, with PV giving at most `sun`."""

    sun: FloatArray  # ρ, by hour of the study
    reactive: bool
    power: float = 0.0  # of the battery
    energy: float = 0.0  # that it can deliver
    efficiency: float = 1.0  # of a round trip
    grid_charging: bool = True

    def left_alone(self, hours: int) -> FloatArray:
        return np.array([np.minimum(self.sun, 1.0), np.zeros(hours)])

    def operate(self, program: LinearProgram, window: Window) -> Operation:
        count, t = len(window.hours), np.arange(len(window.hours))
        P = program.variables(count, -float(self.grid_charging), 1.0)
        Q = program.variables(count, -float(self.reactive), float(self.reactive))
        pv = program.variables(count, 0.0, self.sun[window.hours])
        charge, discharge = self._storage(program, window)
        program.constrain(count, [(t, P, 1.0), (t, pv, -1.0), (t, discharge, -1.0), (t, charge, 1.0)], 0.0, 0.0)
        effort = [(pv, -3.0), (charge, 1.0), (discharge, 1.0)]
        if self.reactive:
            effort.append((_within_circle(program, P, Q), 0.5))
        return Operation(np.array([P, Q]), effort)

    def _storage(self, program: LinearProgram, window: Window) -> tuple[IntArray, IntArray]:
        """The year is a cycle: the battery ends it as full as it began."""
        hours, count, t = window.hours, len(window.hours), np.arange(len(window.hours))
        charge, discharge = (program.variables(count, 0.0, self.power) for _ in range(2))
        if not self.power:
            return charge, discharge
        before, after = (program.variables(count, 0.0, self.energy) for _ in range(2))
        program.constrain(count, [(t, charge, 1.0), (t, discharge, 1.0)], high=self.power)
        stored = [(t, after, 1.0), (t, before, -1.0), (t, charge, -self.efficiency), (t, discharge, 1.0)]
        program.constrain(count, stored, 0.0, 0.0)

        def since_last(hourly: FloatArray) -> FloatArray:
            total = np.append(0.0, np.cumsum(hourly * window.free))
            return total[hours] - total[np.roll(hours, 1) + 1] + total[-1] * (t == 0)

        gained = self.efficiency * since_last(np.minimum(self.power, self.sun + self.grid_charging))
        spent = since_last(np.full(len(self.sun), self.power))
        program.constrain(count, [(t, before, 1.0), (t, np.roll(after, 1), -1.0)], -spent, gained)
        return charge, discharge


def _within_circle(program: LinearProgram, P: IntArray, Q: IntArray) -> IntArray:
    """`|P|` is made up of the chords' widths, and each that is used lowers the room for `|Q|`. Returns `|Q|`."""
    count, t = len(P), np.arange(len(P))
    angle = np.linspace(0, np.pi / 2, CHORDS + 1)
    width, fall = np.diff(np.sin(angle)), -np.diff(np.cos(angle))
    used, row = program.variables(count * CHORDS, 0.0, np.tile(width, count)), np.repeat(t, CHORDS)
    size = program.variables(count)
    for sign in (1.0, -1.0):
        program.constrain(count, [(t, P, sign), (row, used, -1.0)], high=0.0)
        program.constrain(count, [(t, Q, sign), (t, size, -1.0)], high=0.0)
    program.constrain(count, [(t, size, 1.0), (row, used, np.tile(fall / width, count))], high=1.0)
    return size


@dataclass(frozen=True)
class DemandResponse:
    """Each customer sheds load in at most one event a day, within that day. Groups may be called in turn."""

    max_events: int  # a year
    max_hours: int
    q_per_p: float

    def left_alone(self, hours: int) -> FloatArray:
        return np.zeros((2, hours))

    def operate(self, program: LinearProgram, window: Window) -> Operation:
        hours, count, t = window.hours, len(window.hours), np.arange(len(window.hours))
        P, Q, called = (program.variables(count) for _ in range(3))  # `called`: the share whose event begins then
        days, day = np.unique(window.day[hours], return_inverse=True)
        sheds = [(t, P, 1.0)]
        for lag in range(self.max_hours):
            now, start = t[lag:], t[: max(count - lag, 0)]
            lasts = (hours[now] - hours[start] < self.max_hours) & (day[now] == day[start])
            sheds.append((now[lasts], called[start[lasts]], -1.0))
        program.constrain(count, sheds, high=0.0)
        program.constrain(len(days), [(day, called, 1.0)], high=1.0)
        program.constrain(1, [(0 * t, called, 1.0)], high=self.max_events * window.years)
        program.constrain(count, [(t, Q, 1.0), (t, P, -self.q_per_p)], 0.0, 0.0)
        return Operation(np.array([P, Q]), [(P, 2.0)])


@dataclass(frozen=True)
class ManagedCharging:
    """A charger that would run from arrival until the vehicle is full. Its output is the load that it puts off."""

    arrive: int
    stay: int
    hours: float  # of charging at full power

    def left_alone(self, hours: int) -> FloatArray:
        return np.zeros((2, hours))

    def operate(self, program: LinearProgram, window: Window) -> Operation:
        hours, count, t = window.hours, len(window.hours), np.arange(len(window.hours))
        since = (window.clock - self.arrive) % 24
        unmanaged, plugged = np.clip(self.hours - since, 0.0, 1.0), since < self.stay
        P = program.variables(count, (unmanaged - plugged)[hours], unmanaged[hours])
        session = np.unique(window.day - (window.clock < self.arrive), return_inverse=True)[1]
        outside = np.full(len(since), float(window.free))
        outside[hours] = 0.0
        least, most = -np.bincount(session, outside * unmanaged), np.bincount(session, outside * (plugged - unmanaged))
        program.constrain(len(most), [(session[hours], P, 1.0)], least.astype(float), most.astype(float))
        put_off = program.variables(count)
        program.constrain(count, [(t, P, 1.0), (t, put_off, -1.0)], high=0.0)
        return Operation(np.array([P, program.variables(count, 0.0, 0.0)]), [(put_off, 1.0)])


@dataclass(frozen=True, eq=False)
class FixedProfile:
    profile: FloatArray  # by hour of the study
    q_per_p: float

    def left_alone(self, hours: int) -> FloatArray:
        return np.outer([1.0, self.q_per_p], self.profile)

    def operate(self, program: LinearProgram, window: Window) -> Operation:
        output = self.left_alone(len(self.profile))[:, window.hours]
        return Operation(np.array([program.variables(len(power), power, power) for power in output]), [])
