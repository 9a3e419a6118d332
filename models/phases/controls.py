"""Regulators and switched capacitors, by rules that do not depend on the hour before.

A tap is an ideal ratio in front of its winding. With `k = 1 − tap/tap₀`, that is a voltage `k·V` in series and a
current `k·I` in shunt at each pin, where `V` is inside the ratio and `I` outside it. Neither passes through the
regulator's tiny impedance, so they converge as a load does, on the factors of `tap₀`. These *compensators* are the
rows after the nodes and ground.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import inner
from models.phases.circuit import Role, Stepping, Switching
from models.phases.lanes import (
    WIDTH,
    Lanes,
    Tile,
    conj,
    get,
    im,
    inlined,
    lanes,
    larger,
    put,
    re,
    smaller,
    sqrt,
    squared,
)
from models.phases.sparse import Rows, dot

MOST_SWITCHINGS = 4  # of each step of a capacitor in one hour, after which it is taken to hunt
MOST_MOVES = 40  # of a regulator in whole steps, likewise
SHARE_MOVED = 0.7  # of the steps to the centre of its band, in one move


class Taps(NamedTuple):
    """Regulators, by how many others lie upstream of them."""

    level_start: IntArray
    tap: FloatArray
    lowest: FloatArray
    highest: FloatArray
    raises: BoolArray
    watches_lowest: BoolArray
    sensor_start: IntArray
    role: IntArray  # by sensor
    sensed: Rows
    compensator_start: IntArray
    scaled: Rows  # by compensator: what `k` multiplies
    injects: Rows  # by compensator: the current into each node, for each unit of it
    stepping: Stepping


class Banks(NamedTuple):
    """As Capacitors. The profile of a step is 1 if it is on, less 1 if it is in the factors."""

    switching: IntArray
    setting: FloatArray
    override_v: FloatArray
    delay_s: FloatArray
    least_kvar: FloatArray
    steps: IntArray
    steps_on: IntArray
    first_profile: IntArray
    sensor_start: IntArray
    role: IntArray
    sensed: Rows


@inlined
def watched(taps: Taps, r: int, x: Tile) -> Lanes:
    """The square of the reading that the regulator takes to 1."""
    found = squared(dot(taps.sensed, taps.sensor_start[r], x))
    for s in range(taps.sensor_start[r] + 1, taps.sensor_start[r + 1]):
        other = squared(dot(taps.sensed, s, x))
        found = (
            smaller(found, other) if taps.watches_lowest[r] and taps.role[s] == Role.TARGET else larger(found, other)
        )
    return found


@inner
def regulate(taps: Taps, level: int, x: Tile, tap: Tile, spare: Tile, moved: Tile) -> None:
    """One step of each regulator of a level. All read before any acts, as `x` must match its compensators."""
    first, last, offset = taps.level_start[level], taps.level_start[level + 1], len(x) - len(spare)
    for r in range(first, last):
        reading, old = sqrt(watched(taps, r, x)), get(tap, r)
        new = smaller(larger(old / reading if taps.raises[r] else old * reading, taps.lowest[r]), taps.highest[r])
        if len(taps.stepping.step):
            new = old
        put(tap, r, new)
        put(moved, 0, larger(get(moved, 0), squared(2 * (new - old))))
        for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
            put(spare, c, (1 - new * (1 / taps.tap[r])) * dot(taps.scaled, c, x))
    for c in range(taps.compensator_start[first], taps.compensator_start[last]):
        put(x, offset + c, get(spare, c))


@inner
def wish_steps(taps: Taps, x: Tile, ready: BoolArray, tap: Tile, moves: Tile, wished: Tile, soonest: Tile) -> None:
    """The tap that each regulator in whole steps would go to. It stays anywhere within its band.

    `moves` counts each one's moves so far. `soonest` falls to the least delay of those that would move.
    """
    rule, sensed = taps.stepping, np.empty((2, WIDTH))  # the reading, and that of the voltage limit
    for r in range(len(rule.step)):
        put(sensed, 1, 0.0)
        for s in range(taps.sensor_start[r], taps.sensor_start[r + 1]):
            value = sqrt(squared(dot(taps.sensed, s, x)))
            if taps.role[s] == Role.LIMIT or s == taps.sensor_start[r]:
                put(sensed, int(taps.role[s] == Role.LIMIT), value)
            else:
                other = get(sensed, 0)
                put(sensed, 0, smaller(other, value) if taps.watches_lowest[r] else larger(other, value))
        for h in range(WIDTH):
            wished[r, h], limited = tap[r, h], sensed[1, h] > 1
            lacking = 1 - sensed[int(limited), h]
            if ready[h] and moves[r, h] <= MOST_MOVES and (limited or abs(lacking) > rule.leeway[r]):
                steps = np.rint(lacking * rule.gain[r] / rule.step[r]) * (1 if taps.raises[r] else -1)
                taken = np.sign(steps) * min(max(np.floor(SHARE_MOVED * abs(steps)), 1.0), rule.most_steps[r])
                new = min(max(tap[r, h] + taken * rule.step[r], taps.lowest[r]), taps.highest[r])
                if abs(new - tap[r, h]) > 1e-9:
                    wished[r, h], soonest[h] = new, min(soonest[h], rule.delay_s[r])


@inner
def take_steps(rule: Stepping, wished: Tile, soonest: Tile, tap: Tile, moves: Tile, since: IntArray) -> None:
    for r in range(len(rule.step)):
        for h in range(WIDTH):
            if wished[r, h] != tap[r, h] and rule.delay_s[r] == soonest[h]:
                tap[r, h], since[h] = wished[r, h], 0
                moves[r, h] += 1


@inner
def note_moves(tap: Tile, on: Tile, soonest: Tile, trail: FloatArray) -> None:
    """Folds the new settings into the `trail` of each hour in which something moved."""
    for h in range(WIDTH):
        if soonest[h] < np.inf:
            for r in range(len(tap)):
                trail[h] = (trail[h] * np.pi + np.rint(1e6 * tap[r, h]) * 1e-6) % 1e3
            for c in range(len(on)):
                trail[h] = (trail[h] * np.pi + on[c, h]) % 1e3


@inlined
def _read(banks: Banks, c: int, x: Tile, readings: Tile) -> None:
    """Volts, amps, kW and kVAr."""
    power = lanes(0j)
    put(readings, 0, 0.0)
    put(readings, 1, 0.0)
    for s in range(banks.sensor_start[c], banks.sensor_start[c + 1]):
        role, value = banks.role[s], dot(banks.sensed, s, x)
        if role == Role.POWER_V:
            power += 1e-3 * value * conj(dot(banks.sensed, s + 1, x))
        elif role != Role.POWER_A:
            row, size = int(role >= Role.MEAN_A), sqrt(squared(value))
            if s == banks.sensor_start[c] or banks.role[s - 1] != role:
                put(readings, row, size)
            elif role == Role.MEAN_V or role == Role.MEAN_A:
                put(readings, row, get(readings, row) + size)
            elif role == Role.HIGHEST_V or role == Role.HIGHEST_A:
                put(readings, row, larger(get(readings, row), size))
            else:
                put(readings, row, smaller(get(readings, row), size))
    put(readings, 2, re(power))
    put(readings, 3, im(power))


@inlined
def _wish(banks: Banks, c: int, on: float, volts: float, amps: float, kw: float, kvar: float) -> int:
    """1 for a step more and -1 for a step less; twice that if the voltage overrides the control."""
    if volts < banks.override_v[c, 0]:
        return 2 if on < banks.steps[c] else 0
    if volts > banks.override_v[c, 1]:
        return -2 if on > 0 else 0
    kind, sign = banks.switching[c], 1.0
    value = amps if kind == Switching.CURRENT else kvar
    if kind == Switching.VOLTAGE:
        value, sign = volts, -1.0
    elif kind == Switching.POWER_FACTOR:
        factor = abs(kw) / np.hypot(kw, kvar) if kw or kvar else 1.0
        value, sign = 2 - factor if kvar < 0 else factor, -1.0
    if on > 0 and sign * value < sign * banks.setting[c, 1]:
        return -1
    return int(on < banks.steps[c] and sign * value > sign * banks.setting[c, 0] and kvar > banks.least_kvar[c])


@inner
def switch(
    banks: Banks, x: Tile, ready: BoolArray, on: Tile, count: Tile, profiles: Tile, since: IntArray, soonest: Tile
) -> None:
    """In each hour that is `ready`, the capacitors with the least delay act, and set `since` to 0.

    `soonest` is the least delay of the other controls that would act, and falls to that of the capacitors.
    `count` is of each one's operations. It is -1 once the voltage has overridden the control, which then rests.
    """
    if not ready.any():
        return
    wish, readings = np.zeros((len(banks.steps), WIDTH), np.int64), np.empty((4, WIDTH))
    for c in range(len(banks.steps)):
        _read(banks, c, x, readings)
        for h in range(WIDTH):
            if ready[h] and count[c, h] <= MOST_SWITCHINGS * banks.steps[c]:
                step = _wish(banks, c, on[c, h], readings[0, h], readings[1, h], readings[2, h], readings[3, h])
                if abs(step) == 2 or (step != 0 and count[c, h] != -1):
                    wish[c, h], soonest[h] = step, min(soonest[h], banks.delay_s[c, int(step < 0)])
    for c in range(len(banks.steps)):
        for h in range(WIDTH):
            step = wish[c, h]
            if step != 0 and banks.delay_s[c, int(step < 0)] == soonest[h]:
                profiles[banks.first_profile[c] + int(on[c, h]) - int(step < 0), h] += np.sign(step)
                on[c, h] += np.sign(step)
                count[c, h] = -1 if abs(step) == 2 else count[c, h] + 1
                since[h] = 0
