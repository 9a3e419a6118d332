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
from models.network.phases.circuit import ControlType, Reversal, Stepping
from models.network.phases.meters import Meters, magnitude, power
from models.network.phases.simd import WIDTH, Batch, Tile, get, inlined, put, squared, where
from models.network.phases.sparse import Rows, dot

MOST_SWITCHINGS = 4  # of each step of a capacitor in one hour, after which it is taken to hunt
MOST_MOVES = 80  # of a regulator in whole steps, or between its rules, likewise
SHARE_MOVED = 0.7  # of the steps to the centre of its band, in one move

FORWARD, REVERSE = 0, 1  # a regulator's rules
BY_FORWARD_RULE = -1.0  # a regulator's aim, and 1 less by its reverse rule; any other aim is a tap at which it stays
TAP_METERS = 5  # of a regulator: the target and the voltage limit of each rule, and then its reverse power
BANK_METERS = 3  # of a capacitor: volts, amps and power


class Taps(NamedTuple):
    """The regulators in service, ordered by how many others lie upstream of them."""

    level_start: IntArray
    tap: FloatArray
    lowest: FloatArray
    highest: FloatArray
    raises: BoolArray
    meters: Meters
    compensator_start: IntArray
    scaled: Rows  # by compensator: what `k` multiplies
    injects: Rows  # by compensator: the current into each node, for each unit of it
    in_steps: bool  # they move as `stepping` says; otherwise they hold the centres of their bands
    stepping: Stepping
    reversal: Reversal
    reads_source: BoolArray  # by (regulator, rule): it watches the side that its tap cannot move


class TapWork(NamedTuple):
    """Working arrays for one tile. All but the first two are by regulator."""

    compensators: Tile
    readings: Tile  # by meter of one regulator
    rule: Tile  # FORWARD, or REVERSE once it has changed over
    aims: Tile  # where it holds the centre of its band
    changes: Tile  # of its rule or its whole steps, so far
    next_tap: Tile
    next_rule: Tile


class Banks(NamedTuple):
    """The switched capacitors, with the settings of `Capacitors`."""

    switching: IntArray
    setting: FloatArray
    override_v: FloatArray
    delay_s: FloatArray
    least_kvar: FloatArray
    steps: IntArray
    steps_on: IntArray
    meters: Meters


@inlined
def rules_of(taps: Taps, r: int) -> int:
    """Return how many rules a regulator has: 2 if it can change over in reverse flow."""
    return 2 if taps.reversal.threshold_w[r] < np.inf else 1


@inlined
def looks_back(taps: Taps, r: int, rule: int) -> bool:
    """Tell whether a regulator holds the voltage of its other side under this rule."""
    return rule == REVERSE and taps.reversal.looks_back[r]


@inner
def watched(taps: Taps, r: int, rule: int, x: Tile, tap: Batch) -> tuple[Batch, Batch]:
    """Return the reading that a regulator takes to 1 by one of its rules, and that of its voltage limit or 0."""
    target = magnitude(taps.meters, TAP_METERS * r + 2 * rule, x)
    limit = magnitude(taps.meters, TAP_METERS * r + 2 * rule + 1, x)
    return target / tap if looks_back(taps, r, rule) else target, limit


@inner
def regulate(taps: Taps, level: int, x: Tile, tap: Tile, work: TapWork, moved: Tile) -> None:
    """Move each regulator of a level once. All read before any acts, as `x` must match its compensators."""
    first, last, offset = taps.level_start[level], taps.level_start[level + 1], len(x) - len(work.compensators)
    for r in range(first, last):
        old, aim = get(tap, r), get(work.aims, r)
        new = old if taps.in_steps else aim
        for rule in range(0 if taps.in_steps else rules_of(taps, r)):
            target, limit = watched(taps, r, rule, x, old)
            reading = max(target, limit)
            if taps.reads_source[r, rule]:  # its tap has little effect or none, so it takes longer strides
                reading *= reading
            centred = old / reading if taps.raises[r] and not looks_back(taps, r, rule) else old * reading
            new = where(squared(aim - (BY_FORWARD_RULE - rule)) > 0, new, centred)
        new = old if taps.in_steps else min(max(new, taps.lowest[r]), taps.highest[r])
        put(tap, r, new)
        put(moved, 0, max(get(moved, 0), squared(2 * (new - old))))
        for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
            put(work.compensators, c, (1 - new * (1 / taps.tap[r])) * dot(taps.scaled, c, x))
    for c in range(taps.compensator_start[first], taps.compensator_start[last]):
        put(x, offset + c, get(work.compensators, c))


@inner
def _read_regulator(taps: Taps, r: int, x: Tile, tap: Tile, readings: Tile) -> None:
    for rule in range(rules_of(taps, r)):
        target, limit = watched(taps, r, rule, x, get(tap, r))
        put(readings, 2 * rule, target)
        put(readings, 2 * rule + 1, limit)
    put(readings, TAP_METERS - 1, power(taps.meters, TAP_METERS * (r + 1) - 1, x).real)


@inlined
def _changes_over(taps: Taps, r: int, rule: int, readings: Tile, h: int) -> bool:
    return readings[TAP_METERS - 1, h] * (1 - 2 * rule) > taps.reversal.threshold_w[r]


@inlined
def _lacking(taps: Taps, r: int, rule: int, readings: Tile, h: int) -> float:
    """Return by how much a regulator's reading should rise, or 0 within its band."""
    target, limit = readings[2 * rule, h], readings[2 * rule + 1, h]
    return 1 - limit if limit > 1 else 1 - target if abs(1 - target) > taps.reversal.half_band[r, rule] else 0.0


@inner
def choose_rules(taps: Taps, x: Tile, ready: BoolArray, tap: Tile, work: TapWork, since: IntArray) -> None:
    """Let regulators that hold the centre of their band change over, in the hours that are `ready`.

    One that reads the side which its tap cannot move keeps its aim while that reading is within its band.
    """
    for r in range(len(tap)):
        if rules_of(taps, r) == 1 and not taps.reads_source[r, FORWARD]:
            continue
        _read_regulator(taps, r, x, tap, work.readings)
        for h in range(WIDTH):
            if not ready[h] or work.changes[r, h] > MOST_MOVES:
                continue
            rule = int(work.rule[r, h])
            rule ^= _changes_over(taps, r, rule, work.readings, h)
            work.rule[r, h], aim = rule, BY_FORWARD_RULE - rule
            if rule == REVERSE and taps.reversal.to_neutral[r]:
                aim = 1.0
            elif taps.reads_source[r, rule] and not _lacking(taps, r, rule, work.readings, h):
                aim = work.aims[r, h]
            if aim != work.aims[r, h]:
                work.aims[r, h], since[h] = aim, 0
                work.changes[r, h] += 1


@inner
def wish_steps(taps: Taps, x: Tile, ready: BoolArray, tap: Tile, work: TapWork, soonest: FloatArray) -> None:
    """Find the tap and the rule that each regulator in whole steps would go to. It stays anywhere within its band.

    `soonest` falls to the least delay of those that would act.
    """
    stepping, reversal = taps.stepping, taps.reversal
    for r in range(len(tap)):
        _read_regulator(taps, r, x, tap, work.readings)
        for h in range(WIDTH):
            work.next_tap[r, h], work.next_rule[r, h], rule = tap[r, h], work.rule[r, h], int(work.rule[r, h])
            if not ready[h] or work.changes[r, h] > MOST_MOVES:
                continue
            if _changes_over(taps, r, rule, work.readings, h):
                work.next_rule[r, h], soonest[h] = 1 - rule, min(soonest[h], reversal.delay_s[r])
            wanted = _lacking(taps, r, rule, work.readings, h) * (reversal.gain[r] if rule else stepping.gain[r])
            wanted *= 1 if taps.raises[r] and not looks_back(taps, r, rule) else -1
            if rule == REVERSE and reversal.to_neutral[r]:
                wanted = 1 - tap[r, h]
            steps = np.rint(wanted / stepping.step[r])
            taken = np.sign(steps) * min(max(np.floor(SHARE_MOVED * abs(steps)), 1.0), stepping.most_steps[r])
            new = min(max(tap[r, h] + taken * stepping.step[r], taps.lowest[r]), taps.highest[r])
            if steps and abs(new - tap[r, h]) > 1e-9:
                work.next_tap[r, h], soonest[h] = new, min(soonest[h], stepping.delay_s[r])


@inner
def take_steps(taps: Taps, soonest: FloatArray, tap: Tile, work: TapWork) -> None:
    """Let the regulators in whole steps act whose delay is the least of all controls."""
    for r in range(len(tap)):
        for h in range(WIDTH):
            if work.next_tap[r, h] != tap[r, h] and taps.stepping.delay_s[r] == soonest[h]:
                tap[r, h], work.changes[r, h] = work.next_tap[r, h], work.changes[r, h] + 1
            if work.next_rule[r, h] != work.rule[r, h] and taps.reversal.delay_s[r] == soonest[h]:
                work.rule[r, h], work.changes[r, h] = work.next_rule[r, h], work.changes[r, h] + 1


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
def switch(banks: Banks, x: Tile, ready: BoolArray, on: Tile, count: Tile, soonest: FloatArray) -> None:
    """Let the capacitors with the least delay act, in each hour that is `ready`.

    `soonest` is the least delay of the other controls that would act, and falls to that of the capacitors.
    `count` is of each one's operations. It is negated once the voltage has overridden the control, which then rests.
    """
    wish, readings = np.zeros((len(on), WIDTH), np.int64), np.empty((4, WIDTH))
    for c in range(len(on)):
        kva = 1e-3 * power(banks.meters, BANK_METERS * c + 2, x)
        put(readings, 0, magnitude(banks.meters, BANK_METERS * c, x))
        put(readings, 1, magnitude(banks.meters, BANK_METERS * c + 1, x))
        put(readings, 2, kva.real)
        put(readings, 3, kva.imag)
        for h in range(WIDTH):
            if ready[h] and abs(count[c, h]) <= MOST_SWITCHINGS * banks.steps[c]:
                step = _wish(banks, c, on[c, h], readings[0, h], readings[1, h], readings[2, h], readings[3, h])
                if abs(step) == 2 or (step != 0 and count[c, h] >= 0):
                    wish[c, h], soonest[h] = step, min(soonest[h], banks.delay_s[c, int(step < 0)])
    for c in range(len(on)):
        for h in range(WIDTH):
            step = wish[c, h]
            if step != 0 and banks.delay_s[c, int(step < 0)] == soonest[h]:
                on[c, h] += np.sign(step)
                count[c, h] = (abs(count[c, h]) + 1) * (-1 if abs(step) == 2 else 1)


@inner
def hunts(banks: Banks, operations: Tile, changes: Tile, h: int) -> bool:
    """Tell whether some capacitor or regulator has acted so often in this hour that it would never rest."""
    for c in range(len(operations)):
        if abs(operations[c, h]) > MOST_SWITCHINGS * banks.steps[c]:
            return True
    return (changes[:, h] > MOST_MOVES).any()
