"""What one kW of each kind of real DER can do, as linear constraints on its hourly output.

This is the only description of a kind. `scaled.py` turns it into that of a size which is still to be chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, Term
from models.resources.circle import CHORDS, corners, within_circle
from models.resources.recharge import spread
from models.solvers.linear import Builder

EFFORT_OUTSIDE = 8  # times that in a window's hours, where limits are known; else recharging moves on as hours join it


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
    repeats: FloatArray | None = None  # by hour of the window: for how many days its own stands, if not for one
    standby: Standby | None = None
    absorbing: bool = True  # a battery may have to draw power, and to make room for it
    relaxed: bool = False  # an inverter's polygon lies outside its circle, as a lower bound needs
    breaks: BoolArray | None = None  # by hour of the study: it stands for any length of time
    years: IntArray | None = None  # by hour of the study: its calendar year, if `day` does not tell it

    @property
    def held_ready(self) -> BoolArray:
        """By hour of the window."""
        return np.zeros(len(self.hours), bool) if self.standby is None else self.standby.hours[self.hours]

    @property
    def year(self) -> IntArray:
        """By hour of the window: its calendar year."""
        if self.years is not None:
            return self.years[self.hours]
        return self.day[self.hours].astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)


class Flow(NamedTuple):
    """Power in one direction of the P-Q plane. Its columns, by hour of the window, are never negative."""

    p: float
    q: float
    columns: IntArray


# From a solution, the resource's size and the network's stress by hour of the study, to the resource's power by
# ([real, reactive], hour of the study). It holds for the hours outside the window.
LeftOut = Callable[[FloatArray, float, FloatArray], FloatArray]
NO_COLUMNS = np.empty(0, np.int64)


class Operation(NamedTuple):
    flows: list[Flow]  # the output is their sum; the first gives real power
    effort: list[IntArray]  # columns that are 0 when the resource is left alone
    sunlit: IntArray = NO_COLUMNS  # columns of the output of PV
    stored: IntArray = NO_COLUMNS  # columns of the energy that a battery holds
    left_out: LeftOut | None = None  # None if it need do nothing outside the window

    def real_power(self, hours: IntArray, factor: float = 1.0) -> list[Term]:
        """Return the terms of a row for each of these positions in the window."""
        return [(np.arange(len(hours)), flow.columns[hours], factor * flow.p) for flow in self.flows if flow.p]

    def output(self, x: FloatArray) -> FloatArray:
        """Return the power of a solution by ([real, reactive], hour of the window)."""
        return np.array([flow[:2] for flow in self.flows]).T @ x[[flow.columns for flow in self.flows]]


class DerModel(Protocol):
    def operate(self, program: Builder, window: Window) -> Operation:
        """Add the resource's variables and limits."""

    def left_alone(self, hours: int) -> FloatArray:
        """Return its output when nobody calls on it, by ([real, reactive], hour of the study)."""

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        """Return it for other hours than the study's, given the function that converts an hourly series."""


def _real(power: FloatArray) -> FloatArray:
    return np.array([power, np.zeros(len(power))])


@dataclass(frozen=True, eq=False)
class Inverter:
    """PV, a battery or both behind one inverter: `P² + Q² ≤ 1`, with PV giving at most `sun`."""

    sun: FloatArray  # ρ, by hour of the study
    reactive: bool
    power: float = 0.0  # of the battery
    energy: float = 0.0  # that it can deliver
    efficiency: float = 1.0  # of a round trip
    grid_charging: bool = True
    sides: int = CHORDS  # of the polygon that stands for a quarter of its circle

    def left_alone(self, hours: int) -> FloatArray:
        return _real(np.minimum(self.sun, 1.0))

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        return replace(self, sun=convert(self.sun))

    def operate(self, program: Builder, window: Window) -> Operation:
        count, t, sun = len(window.hours), np.arange(len(window.hours)), self.sun[window.hours]
        draws, most = bool(self.power and self.grid_charging), np.minimum(sun + self.power, 1.0)
        flows = [Flow(p, 0.0, program.variables(count)) for p in (1.0, -1.0)[: 1 + draws]]
        real, reactive = [flow.columns for flow in flows], [program.variables(count) for _ in range(2 * self.reactive)]
        if reactive:
            within_circle(program, real, reactive, most, corners(self.sides, window.relaxed))
            flows += [Flow(0.0, 1.0, reactive[0]), Flow(0.0, -1.0, reactive[1])]
        else:
            program.constrain(
                count, [(t, real[0], 1.0), *((t, drawn, most / self.power) for drawn in real[1:])], high=most
            )
        if not self.power:
            return Operation(flows, reactive, real[0])
        lit, (given, taken) = np.flatnonzero(sun), (real[0], real[-1])
        pv = program.variables(len(lit), 0.0, sun[lit])
        if len(lit) or window.absorbing or not draws:  # else the battery's power is the inverter's
            given, taken = program.variables(count), program.variables(count)
            net = Operation(flows, []).real_power(t)
            program.constrain(count, [*net, (lit, pv, -1.0), (t, given, -1.0), (t, taken, 1.0)], 0.0, 0.0)
            program.constrain(count, [(t, taken, 1.0), (t, given, 1.0)], high=self.power)
        storage = self._storage(program, window, taken, given)
        return storage._replace(flows=flows, effort=[*storage.effort, *reactive, *real[1:]], sunlit=pv)

    @property
    def most_gained(self) -> FloatArray:
        """The energy that the battery can gain, by hour of the study."""
        return self.efficiency * np.minimum(self.power, self.sun + self.grid_charging)

    def between(self, window: Window) -> tuple[FloatArray, FloatArray]:
        """Return the most energy that the battery can spend and gain just before each of the window's hours."""
        hours, t = window.hours, np.arange(len(window.hours))

        def since_last(hourly: FloatArray) -> FloatArray:
            total = np.append(0.0, np.cumsum(hourly * window.free))
            return total[hours] - total[np.roll(hours, 1) + 1] + total[-1] * (t == 0)

        unlimited = 0.0 if window.breaks is None else np.where(since_last(window.breaks.astype(float)) > 0, np.inf, 0.0)
        return since_last(np.full(len(self.sun), self.power)) + unlimited, since_last(self.most_gained) + unlimited

    def _storage(self, program: Builder, window: Window, taken: IntArray, given: IntArray) -> Operation:
        """Add the balance of stored energy. The study is a cycle, so the battery ends it as full as it began."""
        count, t, ready = len(window.hours), np.arange(len(window.hours)), window.held_ready
        most_spent, most_gained = self.between(window)
        gaps, after = np.flatnonzero(most_spent), program.variables(count, 0.0, self.energy)
        before, gap = np.roll(after, 1), np.arange(len(gaps))
        resumed = program.variables(len(gaps), 0.0, self.energy)
        spent = program.variables(len(gaps), 0.0, most_spent[gaps] if window.absorbing else 0.0)
        gained = program.variables(len(gaps), 0.0, most_gained[gaps])
        change = [(gap, resumed, 1.0), (gap, before[gaps], -1.0), (gap, gained, -1.0), (gap, spent, 1.0)]
        program.constrain(len(gaps), change, 0.0, 0.0)
        before[gaps] = resumed
        stored: list[Term] = [
            (t, after, 1.0),
            (t, before, -1.0),
            (t, taken, -self.efficiency),
            (t, given, np.where(ready, 0.0, 1.0)),
        ]
        program.constrain(count, stored, np.where(ready, -np.inf, 0.0), 0.0)
        if window.standby and ready.any():
            used = program.variables(count, -np.inf)  # since the window began, were all that is held ready given
            running: list[Term] = [(t, taken, -self.efficiency), (t, given, 1.0), (t, used, -1.0)]
            refilled = np.minimum(most_gained, len(self.sun))
            program.constrain(count, [*running, (t[1:], used[:-1], 1.0)], refilled, refilled)
            lasts: list[Term] = [(t, before, 1.0), (t, used, 1.0), (t, taken, self.efficiency), (t, given, -1.0)]
            for most in _most_ahead(program, used, window.hours, window.standby.repair_hours):
                program.constrain(count, [*lasts, (t, most, -1.0)], low=0.0)

        def left_out(x: FloatArray, size: float, stress: FloatArray) -> FloatArray:
            first = (window.hours[gaps - 1] + 1) % len(stress)
            runs = first, (window.hours[gaps] - first) % len(stress)
            charge = spread(x[gained], *runs, size * self.most_gained, stress) / self.efficiency
            discharge = spread(x[spent], *runs, np.full(len(stress), size * self.power), -stress)
            return _real(discharge - np.maximum(charge - size * self.sun, 0.0))

        effort = [taken, given, *[gained, spent] * EFFORT_OUTSIDE]
        return Operation([], effort, stored=np.append(after, resumed), left_out=left_out)


def _most_ahead(program: Builder, columns: IntArray, hours: IntArray, span: int) -> tuple[IntArray, IntArray]:
    """Return two columns for each hour, the larger of which bounds all of `columns` in the span that begins then.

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
    """Return each maximal span of this length, as pairs of its number and a position in `times`."""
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

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        return self

    def operate(self, program: Builder, window: Window) -> Operation:
        hours, count, t = window.hours, len(window.hours), np.arange(len(window.hours))
        P, called = program.variables(count), program.variables(count)  # called is the share whose event begins then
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
            outage, ready_days, each = program.variables(1), np.flatnonzero(ready), np.arange(len(years))
            span, member = spans(days[ready_days], (window.standby.repair_hours + 22) // 24 + 1)
            daily, row = program.variables(len(days)), np.arange(span[-1] + 1)
            program.constrain(len(days), [(day, called, 1.0), (np.arange(len(days)), daily, -1.0)], high=0.0)
            program.constrain(
                len(row), [(span, daily[ready_days[member]], 1.0), (row, outage[0 * row], -1.0)], high=0.0
            )
            counted.append((each, outage[0 * each], 1.0))
        program.constrain(len(years), counted, high=self.max_events)
        return Operation([Flow(1.0, self.q_per_p, P)], [P])


@dataclass(frozen=True)
class ManagedCharging:
    """A charger that would run from arrival until the vehicle is full. Its output is the load that it puts off."""

    arrive: int
    stay: int
    hours: float  # of charging at full power

    def left_alone(self, hours: int) -> FloatArray:
        return np.zeros((2, hours))

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        return self

    def operate(self, program: Builder, window: Window) -> Operation:
        hours, count, since = window.hours, len(window.hours), (window.clock - self.arrive) % 24
        unmanaged = np.clip(self.hours - since, 0.0, 1.0)
        idle = (since < self.stay) - unmanaged
        put_off, made_up = program.variables(count, 0.0, unmanaged[hours]), program.variables(count, 0.0, idle[hours])
        session = np.unique(window.day - (window.clock < self.arrive), return_inverse=True)[1]
        outside = np.full(len(since), float(window.free))
        outside[hours] = 0.0
        least, most = -np.bincount(session, outside * unmanaged), np.bincount(session, outside * idle)
        met, row = np.unique(session[hours], return_inverse=True)
        terms: list[Term] = [(row, put_off, 1.0), (row, made_up, -1.0)]
        program.constrain(len(met), terms, least[met].astype(float), most[met].astype(float))

        def left_out(x: FloatArray, size: float, stress: FloatArray) -> FloatArray:
            owed = np.bincount(row, x[put_off] - x[made_up]).astype(float)
            runs = np.searchsorted(session, met), np.bincount(session)[met]
            later = spread(owed, *runs, size * outside * idle, stress)
            return _real(spread(-owed, *runs, size * outside * unmanaged, -stress) - later)

        return Operation([Flow(1.0, 0.0, put_off), Flow(-1.0, 0.0, made_up)], [put_off, made_up], left_out=left_out)


@dataclass(frozen=True)
class OnCall:
    """Real power in any hour."""

    absorbs: bool = False

    def left_alone(self, hours: int) -> FloatArray:
        return np.zeros((2, hours))

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        return self

    def operate(self, program: Builder, window: Window) -> Operation:
        flows = [Flow(p, 0.0, program.variables(len(window.hours))) for p in (1.0, -1.0)[: 1 + self.absorbs]]
        t = np.arange(len(window.hours))
        program.constrain(len(t), [(t, flow.columns, 1.0) for flow in flows], high=1.0)
        return Operation(flows, [flow.columns for flow in flows])


@dataclass(frozen=True, eq=False)
class FixedProfile:
    profile: FloatArray  # by hour of the study
    q_per_p: float

    def left_alone(self, hours: int) -> FloatArray:
        return np.outer([1.0, self.q_per_p], self.profile)

    def retimed(self, convert: Callable[[FloatArray], FloatArray]) -> Self:
        return replace(self, profile=convert(self.profile))

    def operate(self, program: Builder, window: Window) -> Operation:
        powers = {sign: np.maximum(sign * self.profile[window.hours], 0.0) for sign in (1.0, -1.0)}
        flows = [Flow(sign, sign * self.q_per_p, program.variables(len(mw), mw, mw)) for sign, mw in powers.items()]
        return Operation(flows, [])


def within_load(resource: DerModel, program: Builder, window: Window, most: FloatArray | None) -> Operation:
    """Operate the resource so that it sheds at most `most` in each hour of the window."""
    if most is None:
        return resource.operate(program, window)
    if isinstance(resource, FixedProfile):
        profile = resource.profile.copy()
        profile[window.hours] = np.minimum(profile[window.hours], most)
        return FixedProfile(profile, resource.q_per_p).operate(program, window)
    operation = resource.operate(program, window)
    program.constrain(len(most), operation.real_power(np.arange(len(most))), high=most)
    return operation
