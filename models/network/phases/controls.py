"""Regulators and switched capacitors, as they act within one hour.

A tap is an ideal ratio in front of its winding. With `k = 1 − tap/tap₀`, that is a voltage `k·V` in series and a
current `k·I` in shunt at each pin, where `V` is inside the ratio and `I` outside it. Neither passes through the
regulator's tiny impedance, so they converge as a load does, on the factors of `tap₀`. These *compensators* are the
rows after the nodes and ground.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import inner
from models.network.phases.circuit import ControlType, Reversal, SensorRole, Stepping
from models.network.phases.simd import (
    WIDTH,
    Batch,
    Tile,
    broadcast,
    conj,
    get,
    im,
    inlined,
    larger,
    put,
    re,
    smaller,
    sqrt,
    squared,
    where,
)
from models.network.phases.sparse import Rows, dot

MOST_SWITCHINGS = 4  # of each step of a capacitor in one hour, after which it is taken to hunt
MOST_MOVES = 80  # of a regulator in whole steps, or between its rules, likewise
SHARE_MOVED = 0.7  # of the steps to the centre of its band, in one move

FORWARD, REVERSE, POWER, GROUPS = 0, 1, 2, 3  # the groups of each regulator's sensors
BY_FORWARD_RULE, BY_REVERSE_RULE = -1.0, -2.0  # a regulator's aim; any other aim is a tap at which it stays


class Taps(NamedTuple):
    """The regulators in service, ordered by how many others lie upstream of them."""

    level_start: IntArray
    tap: FloatArray
    lowest: FloatArray
    highest: FloatArray
    raises: BoolArray
    watches_lowest: BoolArray
    sensor_start: IntArray  # by (regulator, group), flattened
    role: IntArray  # by sensor
    sensed: Rows
    compensator_start: IntArray
    scaled: Rows  # by compensator: what `k` multiplies
    injects: Rows  # by compensator: the current into each node, for each unit of it
    stepping: Stepping
    reversal: Reversal
    reads_source: BoolArray  # by (regulator, [forward, reverse]): it watches the side that its tap cannot move


class TapWork(NamedTuple):
    """Working arrays for one tile. All but the first are by regulator."""

    compensators: Tile
    group: Tile  # FORWARD, or REVERSE once it has changed over
    aims: Tile  # where it holds the centre of its band
    changes: Tile  # of its rule or its whole steps, so far
    next_tap: Tile
    next_group: Tile


class Banks(NamedTuple):
    """The switched capacitors, as in Capacitors. A step's profile is 1 if it is on, less 1 if it is in the factors."""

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


@inner
def watched(taps: Taps, r: int, group: int, x: Tile, tap: Batch) -> tuple[Batch, Batch]:
    """Return the reading that a regulator takes to 1 by one of its rules, and that of its voltage limit or 0."""
    first, limit = taps.sensor_start[GROUPS * r + group], broadcast(0.0)
    target = squared(dot(taps.sensed, first, x))
    for s in range(first + 1, taps.sensor_start[GROUPS * r + group + 1]):
        other = squared(dot(taps.sensed, s, x))
        if taps.role[s] == SensorRole.LIMIT:
            limit = sqrt(other)
        else:
            target = smaller(target, other) if taps.watches_lowest[r] else larger(target, other)
    return sqrt(target) / tap if group == REVERSE and taps.reversal.looks_back[r] else sqrt(target), limit


@inlined
def _raises(taps: Taps, r: int, group: int) -> bool:
    return taps.raises[r] and not (group == REVERSE and taps.reversal.looks_back[r])


@inner
def _reverse_w(taps: Taps, r: int, x: Tile) -> Batch:
    power = broadcast(0.0)
    for s in range(taps.sensor_start[GROUPS * r + POWER], taps.sensor_start[GROUPS * (r + 1)], 2):
        power += re(dot(taps.sensed, s, x) * conj(dot(taps.sensed, s + 1, x)))
    return power


@inner
def _centred(taps: Taps, r: int, x: Tile, tap: Batch, aim: Batch) -> Batch:
    """Return the next tap of a regulator that holds the centre of its band."""
    new = aim
    for group in range(2 if taps.reversal.threshold_w[r] < np.inf else 1):
        target, limit = watched(taps, r, group, x, tap)
        reading = larger(target, limit)
        if taps.reads_source[r, group]:  # its tap has little effect or none, so it takes longer strides
            reading *= reading
        by_rule = tap / reading if _raises(taps, r, group) else tap * reading
        new = where(squared(aim - (BY_FORWARD_RULE - group)) > 0, new, by_rule)
    return smaller(larger(new, taps.lowest[r]), taps.highest[r])


@inner
def _read_regulator(taps: Taps, r: int, x: Tile, tap: Tile, readings: Tile) -> None:
    """Fill `readings` with the target and the limit of each rule, and then the reverse power."""
    for group in range(2 if taps.reversal.threshold_w[r] < np.inf else 1):
        target, limit = watched(taps, r, group, x, get(tap, r))
        put(readings, 2 * group, target)
        put(readings, 2 * group + 1, limit)
    put(readings, 4, _reverse_w(taps, r, x))


@inlined
def _changes_over(taps: Taps, r: int, group: int, reverse_w: float) -> bool:
    return reverse_w * (1 - 2 * group) > taps.reversal.threshold_w[r]


@inlined
def _lacking(taps: Taps, r: int, group: int, target: float, limit: float) -> float:
    """Return by how much a regulator's reading should rise, or 0 within its band."""
    return 1 - limit if limit > 1 else 1 - target if abs(1 - target) > taps.reversal.half_band[r, group] else 0.0


@inner
def choose_rules(taps: Taps, x: Tile, ready: BoolArray, tap: Tile, work: TapWork, since: IntArray) -> None:
    """Let regulators that hold the centre of their band change over. An hour in which one does is no longer `ready`.

    One that reads the side which its tap cannot move keeps its aim while that reading is within its band.
    """
    for r in range(len(tap)):
        if not (taps.reads_source[r, FORWARD] or taps.reversal.threshold_w[r] < np.inf):
            continue
        readings = np.zeros((5, WIDTH))
        _read_regulator(taps, r, x, tap, readings)
        for h in range(WIDTH):
            if not ready[h] or work.changes[r, h] > MOST_MOVES:
                continue
            group = int(work.group[r, h])
            group ^= _changes_over(taps, r, group, readings[4, h])
            aim = BY_FORWARD_RULE - group
            if group == REVERSE and taps.reversal.to_neutral[r]:
                aim = 1.0
            elif taps.reads_source[r, group] and not _lacking(
                taps, r, group, readings[2 * group, h], readings[2 * group + 1, h]
            ):
                aim = work.aims[r, h]
            work.group[r, h] = group
            if aim != work.aims[r, h]:
                work.aims[r, h], since[h] = aim, 0
                work.changes[r, h] += 1
    for h in range(WIDTH):
        ready[h] &= since[h] > 0


@inner
def regulate(taps: Taps, level: int, x: Tile, tap: Tile, work: TapWork, moved: Tile) -> None:
    """Move each regulator of a level once. All read before any acts, as `x` must match its compensators."""
    first, last, offset = taps.level_start[level], taps.level_start[level + 1], len(x) - len(work.compensators)
    for r in range(first, last):
        old = get(tap, r)
        new = old if len(taps.stepping.step) else _centred(taps, r, x, old, get(work.aims, r))
        put(tap, r, new)
        put(moved, 0, larger(get(moved, 0), squared(2 * (new - old))))
        for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
            put(work.compensators, c, (1 - new * (1 / taps.tap[r])) * dot(taps.scaled, c, x))
    for c in range(taps.compensator_start[first], taps.compensator_start[last]):
        put(x, offset + c, get(work.compensators, c))


@inner
def wish_steps(taps: Taps, x: Tile, ready: BoolArray, tap: Tile, work: TapWork, soonest: Tile) -> None:
    """Find the tap and the rule that each regulator in whole steps would go to. It stays anywhere within its band.

    `soonest` falls to the least delay of those that would act.
    """
    rule, reversal, readings = taps.stepping, taps.reversal, np.zeros((5, WIDTH))
    for r in range(len(rule.step)):
        _read_regulator(taps, r, x, tap, readings)
        for h in range(WIDTH):
            work.next_tap[r, h], work.next_group[r, h], group = tap[r, h], work.group[r, h], int(work.group[r, h])
            if not ready[h] or work.changes[r, h] > MOST_MOVES:
                continue
            if _changes_over(taps, r, group, readings[4, h]):
                work.next_group[r, h], soonest[h] = 1 - group, min(soonest[h], reversal.delay_s[r])
            lacking = _lacking(taps, r, group, readings[2 * group, h], readings[2 * group + 1, h])
            wanted = lacking * (reversal.gain[r] if group else rule.gain[r]) * (1 if _raises(taps, r, group) else -1)
            if group == REVERSE and reversal.to_neutral[r]:
                wanted = 1 - tap[r, h]
            steps = np.rint(wanted / rule.step[r])
            taken = np.sign(steps) * min(max(np.floor(SHARE_MOVED * abs(steps)), 1.0), rule.most_steps[r])
            new = min(max(tap[r, h] + taken * rule.step[r], taps.lowest[r]), taps.highest[r])
            if steps and abs(new - tap[r, h]) > 1e-9:
                work.next_tap[r, h], soonest[h] = new, min(soonest[h], rule.delay_s[r])


@inner
def take_steps(taps: Taps, soonest: Tile, tap: Tile, work: TapWork, since: IntArray) -> None:
    for r in range(len(taps.stepping.step)):
        for h in range(WIDTH):
            if work.next_tap[r, h] != tap[r, h] and taps.stepping.delay_s[r] == soonest[h]:
                tap[r, h], since[h] = work.next_tap[r, h], 0
                work.changes[r, h] += 1
            if work.next_group[r, h] != work.group[r, h] and taps.reversal.delay_s[r] == soonest[h]:
                work.group[r, h], since[h] = work.next_group[r, h], 0
                work.changes[r, h] += 1


@inner
def note_moves(tap: Tile, on: Tile, soonest: Tile, trail: FloatArray) -> None:
    """Fold the new settings into the `trail`, a hash of its moves, of each hour in which something moved."""
    for h in range(WIDTH):
        if soonest[h] < np.inf:
            for r in range(len(tap)):
                trail[h] = (trail[h] * np.pi + np.rint(1e6 * tap[r, h]) * 1e-6) % 1e3
            for c in range(len(on)):
                trail[h] = (trail[h] * np.pi + on[c, h]) % 1e3


@inlined
def _read(banks: Banks, c: int, x: Tile, readings: Tile) -> None:
    """Fill `readings` with the volts, amps, kW and kVAr that one capacitor's control measures."""
    power = broadcast(0j)
    put(readings, 0, 0.0)
    put(readings, 1, 0.0)
    for s in range(banks.sensor_start[c], banks.sensor_start[c + 1]):
        role, value = banks.role[s], dot(banks.sensed, s, x)
        if role == SensorRole.POWER_V:
            power += 1e-3 * value * conj(dot(banks.sensed, s + 1, x))
        elif role != SensorRole.POWER_A:
            row, size = int(role >= SensorRole.MEAN_A), sqrt(squared(value))
            if s == banks.sensor_start[c] or banks.role[s - 1] != role:
                put(readings, row, size)
            elif role == SensorRole.MEAN_V or role == SensorRole.MEAN_A:
                put(readings, row, get(readings, row) + size)
            elif role == SensorRole.HIGHEST_V or role == SensorRole.HIGHEST_A:
                put(readings, row, larger(get(readings, row), size))
            else:
                put(readings, row, smaller(get(readings, row), size))
    put(readings, 2, re(power))
    put(readings, 3, im(power))


@inlined
def _wish(banks: Banks, c: int, on: float, volts: float, amps: float, kw: float, kvar: float) -> int:
    """Return 1 for a step more and -1 for a step less, or twice that if the voltage overrides the control."""
    if volts < banks.override_v[c, 0]:
        return 2 if on < banks.steps[c] else 0
    if volts > banks.override_v[c, 1]:
        return -2 if on > 0 else 0
    kind, sign = banks.switching[c], 1.0
    if kind == ControlType.CLOCK:
        return 0
    value = amps if kind == ControlType.CURRENT else kvar
    if kind == ControlType.VOLTAGE:
        value, sign = volts, -1.0
    elif kind == ControlType.POWER_FACTOR:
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
