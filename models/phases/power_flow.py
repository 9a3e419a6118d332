"""Opt1: the fixed point `Y·V = I_source + I_load(V)`, with the controls acting inside it."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.phases.controls import (
    MOST_MOVES,
    MOST_SWITCHINGS,
    Banks,
    Taps,
    note_moves,
    regulate,
    switch,
    take_steps,
    wish_steps,
)
from models.phases.draws import JUMPS, Draws, draw
from models.phases.lanes import WIDTH, Tile, get, im, larger, put, re, sqrt, squared
from models.phases.sparse import Factors, Rows, apply, clear, copy, divide, dot, scatter, solve_top
from models.status import HourStatus

TOLERANCE_PU = 1e-8  # the most that a load's voltage or a tap moves in the last iteration
SWITCHING_TOLERANCE_PU = 3e-4  # capacitors are first read when it moves less than this
STEPPING_TOLERANCE_PU = 1e-6  # likewise with regulators in whole steps, whose every move is rounded
MOST_ITERATIONS = 300  # since the last switching
ROOT_PROFILE = 0  # the row of the profiles that holds the source's voltage


class Equations(NamedTuple):
    """The rows of a state are the nodes in the order of elimination, ground, and the compensators."""

    factors: Factors
    source: Rows  # one row: the current into each node, at 1 p.u.
    laws: FloatArray
    taps: Taps
    banks: Banks


class Given(NamedTuple):
    draws: Draws
    everywhere: bool  # idle nodes draw current too
    jumping: bool  # without it, each load stays on its own law a little beyond that law's limits
    switching: BoolArray  # by hour; without it, capacitors and taps in whole steps stay as they are
    operations: Tile  # by tile: those that each capacitor has made so far, as `switch` counts them
    trail: FloatArray  # by hour, from 0; it comes out equal where whole taps and capacitors made the same moves


class States(NamedTuple):
    """By tile of hours."""

    x: Tile
    profiles: Tile
    tap: Tile
    steps_on: Tile
    status: IntArray  # by hour


@inner
def _step(equations: Equations, everywhere: bool, injected: Tile, x: Tile, tap: Tile, spare: Tile, moved: Tile) -> None:
    """From the currents to the voltages. Regulators act from the source outwards, on the top rows alone."""
    factors, taps = equations.factors, equations.taps
    first, nodes = 0 if everywhere else factors.first_active, len(factors.inverse_diagonal)
    if everywhere:
        apply(factors.lower_idle, injected)
    apply(factors.lower_active, injected)
    divide(factors, first, factors.first_top, injected, x)
    for level in range(len(taps.level_start)):
        if level:
            regulate(taps, level - 1, x, tap, spare, moved)
        copy(factors.first_top, nodes, injected, x)
        for c in range(len(spare)):
            scatter(taps.injects, c, get(x, nodes + 1 + c), x)
        solve_top(factors, x)
    apply(factors.upper_active, x)
    if everywhere:
        apply(factors.upper_idle, x)
    clear(first, nodes + 1, injected)


@kernel
def settle(equations: Equations, given: Given, states: States, injected: Tile, seen: Tile) -> None:
    """Takes `states` from their start to their solution.

    An hour first comes near its solution with each load on its own law. Only then do the laws' jumps apply and the
    controls switch, so that the way there decides nothing.
    """
    factors, banks, jumps = equations.factors, equations.banks, equations.laws[:, JUMPS].any()
    spare, moved = np.zeros((equations.taps.compensator_start[-1], 2, WIDTH)), np.zeros((1, WIDTH))
    rule, ready, soonest = equations.taps.stepping, np.zeros(WIDTH, np.bool_), np.empty(WIDTH)
    wished, moves = np.empty((len(rule.step), WIDTH)), np.empty((len(rule.step), WIDTH))
    near = STEPPING_TOLERANCE_PU if len(rule.step) else SWITCHING_TOLERANCE_PU
    lenient, since = np.zeros((1, WIDTH)), np.zeros(WIDTH, np.int64)  # iterations since the hour last changed
    for t in range(len(states.x)):
        x, profiles, tap, on = states.x[t], states.profiles[t], states.tap[t], states.steps_on[t]
        count = given.operations[t]
        put(lenient, 0, 1.0 if jumps else 0.0)
        since[:], pending = 0, True
        for r in range(len(rule.step)):
            for h in range(WIDTH):
                tap[r, h], moves[r, h] = rule.first[r] if given.switching[t * WIDTH + h] else tap[r, h], 0.0
        while pending:
            draw(given.draws, equations.laws, profiles, x, lenient, seen, injected, moved)
            scatter(equations.source, 0, get(profiles, ROOT_PROFILE), injected)
            _step(equations, given.everywhere, injected, x, tap, spare, moved)
            for h in range(WIDTH):
                since[h] += 1
                ready[h] = given.jumping and since[h] > 1 and moved[0, h] <= (2 * near) ** 2
                if ready[h] and lenient[0, h]:
                    lenient[0, h], since[h], ready[h] = 0.0, 0, False
                ready[h] &= given.switching[t * WIDTH + h]
            soonest[:] = np.inf
            if len(rule.step):
                wish_steps(equations.taps, x, ready, tap, moves, wished, soonest)
            if len(on):
                switch(banks, x, ready, on, count, profiles, since, soonest)
            take_steps(rule, wished, soonest, tap, moves, since)
            if len(rule.step):
                note_moves(tap, on, soonest, given.trail[t * WIDTH : (t + 1) * WIDTH])
            pending = False
            for h in range(WIDTH):
                if ready[h] and not since[h] and jumps:
                    lenient[0, h] = 1.0
                pending |= since[h] < MOST_ITERATIONS and (since[h] < 2 or moved[0, h] > (2 * TOLERANCE_PU) ** 2)
        if not given.everywhere:
            clear(0, factors.first_active, x)
            apply(factors.upper_idle, x)
        for h in range(WIDTH):
            settled = moved[0, h] <= (2 * TOLERANCE_PU) ** 2 and np.isfinite(x[factors.first_active, 0, h])
            status = HourStatus.OK if settled else HourStatus.COLLAPSE
            for c in range(len(on)):
                if count[c, h] > MOST_SWITCHINGS * banks.steps[c]:
                    status = HourStatus.UNSETTLED
            for r in range(len(rule.step)):
                if moves[r, h] > MOST_MOVES:
                    status = HourStatus.UNSETTLED
            states.status[t * WIDTH + h] = status.value
            if status != HourStatus.OK:
                for j in range(len(x)):
                    x[j, 0, h] = x[j, 1, h] = np.nan


@kernel
def magnitudes(rows: Rows, first: int, second: int, x: Tile, out: Tile) -> None:
    """`out` is by (row, tile). Each is the larger of the readings so many rows on from `first` and from `second`."""
    flat = out.reshape(-1, WIDTH)
    for t in range(len(x)):
        state = x[t]
        for k in range(len(out)):
            size = squared(dot(rows, first + k, state))
            if second != first:
                size = larger(size, squared(dot(rows, second + k, state)))
            put(flat, k * len(x) + t, sqrt(size))


@kernel
def readings(rows: Rows, chosen: IntArray, x: Tile) -> ComplexArray:
    """By (chosen row, hour)."""
    out, parts = np.empty((len(chosen), len(x) * WIDTH), np.complex128), np.empty((2, WIDTH))
    for t in range(len(x)):
        state = x[t]
        for k in range(len(chosen)):
            value = dot(rows, chosen[k], state)
            put(parts, 0, re(value))
            put(parts, 1, im(value))
            for h in range(WIDTH):
                out[k, t * WIDTH + h] = complex(parts[0, h], parts[1, h])
    return out
