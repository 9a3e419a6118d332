"""What one kW of each kind of real DER can do, as linear constraints on its hourly output.

This is the only description of a kind. `scaled.py` turns it into that of a size which is still to be chosen.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, Term, times
from models.resources.circle import CHORDS, among_corners, within_circle
from models.solvers.linear import Builder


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
    absorbing: bool = True  # an inverter may have to draw real power at its full rating, and make room for it
    full_at: int | None = None  # an hour of the study at whose start a battery that is being sized is full

    @property
    def held_ready(self) -> BoolArray:
        """By hour of the window."""
        return np.zeros(len(self.hours), bool) if self.standby is None else self.standby.hours[self.hours]

    @property
    def year(self) -> IntArray:
        """By hour of the window: its calendar year."""
        return self.day[self.hours].astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)


Effort = list[tuple[IntArray, FloatArray | float]]  # columns and weights


class Operation(NamedTuple):
    output: IntArray  # columns, ([real, reactive], hour of the window)
    effort: Effort  # least when the resource is left alone
    stored: IntArray = np.empty(0, np.int64)  # columns of the energy that a battery holds
    gaps: IntArray = np.empty((3, 0), np.int64)  # of free hours: the next position in the window; held before and after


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
        sun, draws = self.sun[window.hours], bool(self.power and self.grid_charging)
        # A bound that the other rows imply is left out, as it would become a row of its own once sized.
        most = np.where(sun + self.power > 1, 1.0, np.inf if self.power else sun)
        most[reactive & (window.reactive is not None) & (most > 0)] = np.inf
        P = program.variables(count, -np.inf if draws else 0.0, most)
        Q = program.variables(count, np.where(reactive, -np.inf, 0.0), np.where(reactive, np.inf, 0.0))
        effort: Effort = [(P, -3.0)]
        circle: Effort = []
        if reactive.any() and window.reactive is None:
            circle = [(within_circle(program, P[reactive], Q[reactive]), 0.5)]
        elif reactive.any():
            drawing = (CHORDS if window.absorbing else 2) * draws
            mix = among_corners(program, P[reactive], Q[reactive], (sun + self.power)[reactive], drawing)
            circle = [(mix.columns, 0.5 * mix.across)]
            if self.power == 1 and draws and reactive.all() and not sun.any():  # the corners are all that it does
                charge, discharge = ((mix.hour, mix.columns, np.maximum(sign * mix.along, 0.0)) for sign in (-1, 1))
                effort = [*circle, (mix.columns, np.abs(mix.along))]
                return Operation(np.array([P, Q]), effort, *self._storage(program, window, charge, discharge))
        if not self.power:
            return Operation(np.array([P, Q]), effort + circle)
        lit = np.flatnonzero(sun)
        pv, taken, given = (
            program.variables(len(lit), 0.0, sun[lit]),
            program.variables(count),
            program.variables(count),
        )
        program.constrain(count, [(t, P, 1.0), (lit, pv, -1.0), (t, given, -1.0), (t, taken, 1.0)], 0.0, 0.0)
        program.constrain(count, [(t, taken, 1.0), (t, given, 1.0)], high=self.power)
        held = self._storage(program, window, (t, taken, 1.0), (t, given, 1.0))
        return Operation(np.array([P, Q]), [(pv, -3.0), (taken, 1.0), (given, 1.0), *circle], *held)

    @property
    def most_gained(self) -> FloatArray:
        """The energy that the battery can gain, by hour of the study."""
        return self.efficiency * np.minimum(self.power, self.sun + self.grid_charging)

    def between(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """The most energy that the battery can spend and gain in the hours left out before each of the window's."""
        hours, t = window.hours, np.arange(len(window.hours))

        def since_last(hourly: FloatArray) -> FloatArray:
            total = np.append(0.0, np.cumsum(hourly * window.free))
            return total[hours] - total[np.roll(hours, 1) + 1] + total[-1] * (t == 0)

        return since_last(np.full(len(self.sun), self.power)), since_last(self.most_gained)

    def _storage(self, program: Builder, window: Window, charge: Term, discharge: Term) -> tuple[IntArray, IntArray]:
        """What is held, and the gaps. The study is a cycle: the battery ends it as full as it began."""
        count, t = len(window.hours), np.arange(len(window.hours))
        spent, gained = self.between(window)
        gaps, after = np.flatnonzero(spent), program.variables(count, 0.0, self.energy)
        before, gap = np.roll(after, 1), np.arange(len(gaps))
        resumed = program.variables(len(gaps), 0.0, self.energy)
        left, least = before[gaps], -spent[gaps] * window.absorbing
        program.constrain(len(gaps), [(gap, resumed, 1.0), (gap, left, -1.0)], least, gained[gaps])
        before[gaps], ready = resumed, window.held_ready
        flow = [times(charge, -self.efficiency), discharge]
        stored: list[Term] = [
            (t, after, 1.0),
            (t, before, -1.0),
            flow[0],
            times(discharge, np.where(ready, 0.0, 1.0)[discharge[0]]),
        ]
        program.constrain(count, stored, np.where(ready, -np.inf, 0.0), 0.0)
        if window.standby and ready.any():
            used = program.variables(count, -np.inf)  # since the window began, were all that is held ready given
            running: list[Term] = [*flow, (t, used, -1.0), (t[1:], used[:-1], 1.0)]
            program.constrain(count, running, gained, gained)
            lasts: list[Term] = [(t, before, 1.0), (t, used, 1.0), *(times(term, -1.0) for term in flow)]
            for most in _most_ahead(program, used, window.hours, window.standby.repair_hours):
                program.constrain(count, [*lasts, (t, most, -1.0)], low=0.0)
        return np.append(after, resumed), np.array([gaps, left, resumed])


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
        P, Q = program.variables(count), program.variables(count, 0.0, np.inf if self.q_per_p else 0.0)
        called = program.variables(count)  # the share whose event begins then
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
        if self.q_per_p:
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
