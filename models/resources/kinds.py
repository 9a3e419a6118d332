"""What one kW of each kind of real DER can do, as linear constraints on its hourly output.

This is the only description of a kind. `scaled.py` turns it into that of a size which is still to be chosen.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, Term
from models.solvers.linear import Builder

CHORDS = 12  # to a quarter of the inverter's circle; they lie at most 0.22% inside it


class Standby(NamedTuple):
    """Output that only an outage calls for is held ready, and is used for one repair at a time."""

    hours: BoolArray  # by hour of the study: the intact network has no need
    repair_hours: int


class Window(NamedTuple):
    """The hours in which output matters, within a study whose every hour has a local `day` and `clock`."""

    hours: IntArray
    day: IntArray  # since 1970
    clock: IntArray
    free: bool = True  # in the other hours a resource may charge as it likes; else it is left alone in them
    reactive: BoolArray | None = None  # by hour of the window: those in which an inverter may give it, if not all
    repeats: FloatArray | None = None  # by hour of the window: for how many days its own stands, if not for one
    standby: Standby | None = None
    absorbing: bool = True  # an inverter may have to draw real power at its full rating

    @property
    def held_ready(self) -> BoolArray:
        """By hour of the window."""
        return np.zeros(len(self.hours), bool) if self.standby is None else self.standby.hours[self.hours]

    @property
    def year(self) -> IntArray:
        """By hour of the window: its calendar year."""
        return self.day[self.hours].astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)


class Operation(NamedTuple):
    output: IntArray  # columns, ([real, reactive], hour of the window)
    effort: list[tuple[IntArray, float]]  # columns and weights, least when the resource is left alone
    stored: IntArray = np.empty(0, np.int64)  # columns of the energy that a battery holds


class Resource(Protocol):
    def operate(self, program: Builder, window: Window) -> Operation:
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

    def operate(self, program: Builder, window: Window) -> Operation:
        count, t = len(window.hours), np.arange(len(window.hours))
        reactive = np.full(count, self.reactive) & (True if window.reactive is None else window.reactive)
        sun = self.sun[window.hours]
        # A bound that the other rows imply is left out, as it would become a row of its own once sized.
        most = np.where(sun + self.power > 1, 1.0, np.inf if self.power else sun)
        P = program.variables(count, -np.inf if self.power and self.grid_charging else 0.0, most)
        Q = program.variables(count, np.where(reactive, -np.inf, 0.0), np.where(reactive, np.inf, 0.0))
        effort, stored = [(P, -3.0)], t[:0]
        if self.power:
            lit = np.flatnonzero(sun)
            pv = program.variables(len(lit), 0.0, sun[lit])
            charge, discharge, stored = self._storage(program, window)
            program.constrain(count, [(t, P, 1.0), (lit, pv, -1.0), (t, discharge, -1.0), (t, charge, 1.0)], 0.0, 0.0)
            effort = [(pv, -3.0), (charge, 1.0), (discharge, 1.0)]
        if reactive.any():
            if window.reactive is None:
                effort.append((_within_circle(program, P[reactive], Q[reactive]), 0.5))
            else:
                drawing = (CHORDS if window.absorbing else 2) * bool(self.power and self.grid_charging)
                effort += _among_corners(program, P[reactive], Q[reactive], (sun + self.power)[reactive], drawing)
        return Operation(np.array([P, Q]), effort, stored)

    def between(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """The most energy that the battery can spend and gain in the hours left out before each of the window's."""
        hours, t = window.hours, np.arange(len(window.hours))

        def since_last(hourly: FloatArray) -> FloatArray:
            total = np.append(0.0, np.cumsum(hourly * window.free))
            return total[hours] - total[np.roll(hours, 1) + 1] + total[-1] * (t == 0)

        gained = self.efficiency * since_last(np.minimum(self.power, self.sun + self.grid_charging))
        spent = since_last(np.full(len(self.sun), self.power))
        return spent, gained

    def _storage(self, program: Builder, window: Window) -> tuple[IntArray, IntArray, IntArray]:
        """Charge, discharge and what is held. The study is a cycle: the battery ends it as full as it began."""
        count, t = len(window.hours), np.arange(len(window.hours))
        charge, discharge = program.variables(count), program.variables(count)
        spent, gained = self.between(window)
        gaps, after = np.flatnonzero(spent), program.variables(count, 0.0, self.energy)
        before, gap = np.roll(after, 1), np.arange(len(gaps))
        resumed = program.variables(len(gaps), 0.0, self.energy)
        program.constrain(len(gaps), [(gap, resumed, 1.0), (gap, before[gaps], -1.0)], -spent[gaps], gained[gaps])
        before[gaps] = resumed
        program.constrain(count, [(t, charge, 1.0), (t, discharge, 1.0)], high=self.power)
        ready = window.held_ready
        stored: list[Term] = [
            (t, after, 1.0),
            (t, before, -1.0),
            (t, charge, -self.efficiency),
            (t, discharge, np.where(ready, 0.0, 1.0)),
        ]
        program.constrain(count, stored, np.where(ready, -np.inf, 0.0), 0.0)
        if window.standby and ready.any():
            used = program.variables(count, -np.inf)  # since the window began, were all that is held ready given
            flow: list[Term] = [(t, discharge, 1.0), (t, charge, -self.efficiency)]
            running: list[Term] = [*flow, (t, used, -1.0), (t[1:], used[:-1], 1.0)]
            program.constrain(count, running, gained, gained)
            lasts: list[Term] = [(t, before, 1.0), (t, used, 1.0), (t, discharge, -1.0), (t, charge, self.efficiency)]
            for most in _most_ahead(program, used, window.hours, window.standby.repair_hours):
                program.constrain(count, [*lasts, (t, most, -1.0)], low=0.0)
        return charge, discharge, np.append(after, resumed)


def _most_ahead(program: Builder, columns: IntArray, hours: IntArray, span: int) -> tuple[IntArray, IntArray]:
    """Two columns for each hour, the larger of which is at least all of `columns` in the span that begins then.

    A span is the end of one block of its own length and the start of the next, so a few rows for each hour will do.
    """
    count, t, block = len(hours), np.arange(len(hours)), hours // span
    to_end, from_start = (program.variables(count, -np.inf) for _ in range(2))
    same = np.flatnonzero(block[1:] == block[:-1])
    row = np.arange(len(same))
    for most, larger, smaller in ((to_end, same, same + 1), (from_start, same + 1, same)):
        program.constrain(count, [(t, most, 1.0), (t, columns, -1.0)], low=0.0)
        program.constrain(len(row), [(row, most[larger], 1.0), (row, most[smaller], -1.0)], low=0.0)
    last = np.searchsorted(hours, hours + span) - 1
    return to_end, np.where(block[last] > block, from_start[last], to_end)


def spans(times: IntArray, length: int) -> tuple[IntArray, IntArray]:
    """Pairs of a span's number and a position in `times`, for each span of this length that no other contains."""
    ends, first = np.unique(np.searchsorted(times, times + length), return_index=True)
    members = [np.arange(start, end) for start, end in zip(first, ends, strict=True)]
    return np.repeat(np.arange(len(ends)), ends - first), np.concatenate([times[:0], *members])


def _among_corners(
    program: Builder, P: IntArray, Q: IntArray, most: FloatArray, drawing: int
) -> list[tuple[IntArray, float]]:
    """The same chords as in `_within_circle`, as a mix of their corners. Once sized, that takes far fewer rows.

    The mix gives `P` and the room for `|Q|`. Chords beyond the `most` that `P` can be are left out, and the quarter in
    which real power is drawn has `drawing` chords. Returns the effort.
    """
    angle = np.append(np.linspace(0, np.pi / 2, CHORDS + 1), np.linspace(np.pi / 2, np.pi, drawing + 1)[1:])
    count, t = len(P), np.arange(len(P))
    along, across = np.cos(angle).round(15), np.sin(angle).round(15)
    needed_above = np.concatenate([[0.0], along[2:], [-1.0]])  # the first corner gives `P` with no effort
    corner, hour = np.nonzero((needed_above[:, None] < most) | (along <= 0)[:, None])
    mix = program.variables(len(hour))
    program.constrain(count, [(t, P, 1.0), (hour, mix, -along[corner])], 0.0, 0.0)
    for sign in (1.0, -1.0):
        program.constrain(count, [(t, Q, sign), (hour, mix, -across[corner])], high=0.0)
    program.constrain(count, [(hour, mix, 1.0)], high=1.0)
    return [(mix[corner == number], 0.5 * size) for number, size in enumerate(across)]


def chords() -> tuple[FloatArray, FloatArray]:
    """From `P = 0` to 1: the width of each in `P`, and its fall in `Q`."""
    angle = np.linspace(0, np.pi / 2, CHORDS + 1)
    return np.diff(np.sin(angle)), -np.diff(np.cos(angle))


def _within_circle(program: Builder, P: IntArray, Q: IntArray) -> IntArray:
    """`|P|` is made up of the chords' widths, and each that is used lowers the room for `|Q|`. Returns `|Q|`."""
    count, t = len(P), np.arange(len(P))
    width, fall = chords()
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

    max_events: int  # in each calendar year
    max_hours: int
    q_per_p: float

    def left_alone(self, hours: int) -> FloatArray:
        return np.zeros((2, hours))

    def operate(self, program: Builder, window: Window) -> Operation:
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
        years, year = np.unique(window.year, return_inverse=True)
        events = 1.0 if window.repeats is None else window.repeats
        ready = np.bincount(day, ~window.held_ready) == 0  # by day
        counted: list[Term] = [(year, called, events * ~ready[day])]
        if window.standby and ready.any():  # and those of the worst outage
            outage, own, each = program.variables(1), np.flatnonzero(ready), np.arange(len(years))
            span, member = spans(days[own], (window.standby.repair_hours + 22) // 24 + 1)
            daily, row = program.variables(len(days)), np.arange(span[-1] + 1)
            program.constrain(len(days), [(day, called, 1.0), (np.arange(len(days)), daily, -1.0)], high=0.0)
            program.constrain(len(row), [(span, daily[own[member]], 1.0), (row, outage[0 * row], -1.0)], high=0.0)
            counted.append((each, outage[0 * each], 1.0))
        program.constrain(len(years), counted, high=self.max_events)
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

    def operate(self, program: Builder, window: Window) -> Operation:
        hours, count, t = window.hours, len(window.hours), np.arange(len(window.hours))
        since = (window.clock - self.arrive) % 24
        unmanaged, plugged = np.clip(self.hours - since, 0.0, 1.0), since < self.stay
        P = program.variables(count, (unmanaged - plugged)[hours], unmanaged[hours])
        session = np.unique(window.day - (window.clock < self.arrive), return_inverse=True)[1]
        outside = np.full(len(since), float(window.free))
        outside[hours] = 0.0
        least, most = -np.bincount(session, outside * unmanaged), np.bincount(session, outside * (plugged - unmanaged))
        met, own = np.unique(session[hours], return_inverse=True)
        program.constrain(len(met), [(own, P, 1.0)], least[met].astype(float), most[met].astype(float))
        put_off = program.variables(count)
        program.constrain(count, [(t, P, 1.0), (t, put_off, -1.0)], high=0.0)
        return Operation(np.array([P, program.variables(count, 0.0, 0.0)]), [(put_off, 1.0)])


@dataclass(frozen=True, eq=False)
class FixedProfile:
    profile: FloatArray  # by hour of the study
    q_per_p: float

    def left_alone(self, hours: int) -> FloatArray:
        return np.outer([1.0, self.q_per_p], self.profile)

    def operate(self, program: Builder, window: Window) -> Operation:
        output = self.left_alone(len(self.profile))[:, window.hours]
        return Operation(np.array([program.variables(len(power), power, power) for power in output]), [])


def within_load(resource: Resource, program: Builder, window: Window, most: FloatArray | None) -> Operation:
    """The resource, shedding at most `most` in each hour of the window."""
    if most is None:
        return resource.operate(program, window)
    if isinstance(resource, FixedProfile):
        profile = resource.profile.copy()
        profile[window.hours] = np.minimum(profile[window.hours], most)
        return FixedProfile(profile, resource.q_per_p).operate(program, window)
    operation, t = resource.operate(program, window), np.arange(len(window.hours))
    program.constrain(len(t), [(t, operation.output[0], 1.0)], high=most)
    return operation
