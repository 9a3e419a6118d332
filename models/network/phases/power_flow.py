"""Opt1: the fixed point `Y·V = I_source + I_load(V)`, with the controls acting inside it."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.network.phases.controls import (
    BY_FORWARD_RULE,
    FORWARD,
    MOST_MOVES,
    MOST_SWITCHINGS,
    Banks,
    Taps,
    TapWork,
    choose_rules,
    note_moves,
    regulate,
    switch,
    take_steps,
    wish_steps,
)
from models.network.phases.draws import JUMPS, Draws, current_of, draw
from models.network.phases.inverters import InverterControls, respond
from models.network.phases.simd import WIDTH, Tile, conj, get, im, larger, put, re, sqrt, squared
from models.network.phases.sparse import Factors, Rows, apply, clear, copy, divide, dot, scatter, solve_top
from models.status import HourStatus

TOLERANCE_PU = 1e-8  # the most that a load's voltage or a tap moves in the last iteration
SWITCHING_TOLERANCE_PU = 3e-4  # capacitors are first read when it moves less than this
STEPPING_TOLERANCE_PU = 1e-6  # likewise with regulators in whole steps, whose every move is rounded
MOST_ITERATIONS = 500  # since the last switching
RELAXATION = 0.4  # the share of each step that is taken in an hour whose steps do not shrink
SWING_PU = 0.03  # a step that is this large, and not much smaller than the one before, is taken not to shrink
ROOT_PROFILE = 0  # the row of the profiles that holds the source's voltage


class Equations(NamedTuple):
    """The rows of a state are the nodes in the order of elimination, ground, and the compensators."""

    factors: Factors
    source: Rows  # one row: the current into each node, at 1 p.u.
    laws: FloatArray
    taps: Taps
    banks: Banks


class SolveInputs(NamedTuple):
    draws: Draws
    inverters: InverterControls
    everywhere: bool  # idle nodes draw current too
    jumping: bool  # without it, each load stays on its own law a little beyond that law's limits
    switching: BoolArray  # by hour; without it, capacitors and taps in whole steps stay as they are
    operations: Tile  # by tile: those that each capacitor has made so far, as `switch` counts them
    trail: FloatArray  # by hour, from 0; it comes out equal where whole taps and capacitors made the same moves


class States(NamedTuple):
    """The unknowns of the power flow. The first axis of each array is the tile of hours."""

    x: Tile
    profiles: Tile
    tap: Tile
    steps_on: Tile
    status: IntArray  # by hour


@inner
def _step(
    equations: Equations, everywhere: bool, injected: Tile, x: Tile, tap: Tile, work: TapWork, moved: Tile
) -> None:
    """Solve for the voltages from the currents. Regulators act from the source outwards, on the top rows alone."""
    factors, taps = equations.factors, equations.taps
    first, nodes = 0 if everywhere else factors.first_active, len(factors.inverse_diagonal)
    if everywhere:
        apply(factors.lower_idle, injected)
    apply(factors.lower_active, injected)
    divide(factors, first, factors.first_top, injected, x)
    for level in range(len(taps.level_start)):
        if level:
            regulate(taps, level - 1, x, tap, work, moved)
        copy(factors.first_top, nodes, injected, x)
        for c in range(len(work.compensators)):
            scatter(taps.injects, c, get(x, nodes + 1 + c), x)
        solve_top(factors, x)
    apply(factors.upper_active, x)
    if everywhere:
        apply(factors.upper_idle, x)
    clear(first, nodes + 1, injected)


@inner
def _relax(first: int, before: Tile, x: Tile, share: Tile) -> None:
    """Take back all but `share` of the step from `before` to `x`."""
    for j in range(first, len(x)):
        put(x, j, get(x, j) + (get(share, 0) - 1) * (get(x, j) - get(before, j)))


@inner
def _reset_taps(taps: Taps, switching: BoolArray, tap: Tile, work: TapWork) -> None:
    for r in range(len(tap)):
        put(work.group, r, float(FORWARD))
        put(work.aims, r, taps.tap[r] if taps.reads_source[r, FORWARD] else BY_FORWARD_RULE)
        put(work.changes, r, 0.0)
        for h in range(WIDTH if len(taps.stepping.step) else 0):
            tap[r, h] = taps.stepping.first[r] if switching[h] else tap[r, h]


@inner
def _record(banks: Banks, operations: Tile, changes: Tile, moved: Tile, first: int, x: Tile, status: IntArray) -> None:
    """Give each hour of a tile its status, and NaN for its state if it has no solution."""
    for h in range(WIDTH):
        converged = moved[0, h] <= (2 * TOLERANCE_PU) ** 2 and np.isfinite(x[first, 0, h])
        status[h] = HourStatus.OK.value if converged else HourStatus.COLLAPSE.value
        for c in range(len(operations)):
            if operations[c, h] > MOST_SWITCHINGS * banks.steps[c]:
                status[h] = HourStatus.UNSETTLED.value
        for r in range(len(changes)):
            if changes[r, h] > MOST_MOVES:
                status[h] = HourStatus.UNSETTLED.value
        for j in range(0 if status[h] == HourStatus.OK.value else len(x)):
            x[j, 0, h] = x[j, 1, h] = np.nan


@kernel
def solve_hours(equations: Equations, given: SolveInputs, states: States, injected: Tile, seen: Tile) -> None:
    """Take `states` from their start to their solution.

    An hour first comes near its solution with each load on its own law. Only then do the laws' jumps apply and the
    controls switch, so that the way there decides nothing.
    """
    factors, taps, banks, inverters = equations.factors, equations.taps, equations.banks, given.inverters
    jumps, stepping = equations.laws[:, JUMPS].any(), len(taps.stepping.step) > 0
    first = 0 if given.everywhere else factors.first_active
    near = STEPPING_TOLERANCE_PU if stepping else SWITCHING_TOLERANCE_PU
    most_iterations = MOST_ITERATIONS + inverters.most_iterations
    rows, compensators = np.zeros((5, len(taps.tap), WIDTH)), np.zeros((taps.compensator_start[-1], 2, WIDTH))
    work = TapWork(compensators, rows[0], rows[1], rows[2], rows[3], rows[4])
    memory, before = np.empty((4 * len(inverters.available), WIDTH)), np.empty((states.x.shape[1], 2, WIDTH))
    moved, lenient, share = np.zeros((1, WIDTH)), np.zeros((1, WIDTH)), np.ones((1, WIDTH))
    ready, soonest, moved_before = np.zeros(WIDTH, np.bool_), np.empty(WIDTH), np.zeros(WIDTH)
    since = np.zeros(WIDTH, np.int64)  # iterations since the hour last changed
    for t in range(len(states.x)):
        x, profiles, tap, on = states.x[t], states.profiles[t], states.tap[t], states.steps_on[t]
        hours = slice(t * WIDTH, (t + 1) * WIDTH)
        switching, operations = given.switching[hours], given.operations[t]
        put(lenient, 0, 1.0 if jumps else 0.0)
        put(share, 0, 1.0)
        since[:], pending, relaxing = 0, True, False
        _reset_taps(taps, switching, tap, work)
        for row in range(len(memory)):
            put(memory, row, get(profiles, inverters.first_profile + row // 2))
        while pending:
            draw(given.draws, equations.laws, profiles, x, lenient, seen, injected, moved)
            scatter(equations.source, 0, get(profiles, ROOT_PROFILE), injected)
            if relaxing:
                copy(first, len(x), x, before)
            _step(equations, given.everywhere, injected, x, tap, work, moved)
            if relaxing:
                _relax(first, before, x, share)
            for h in range(WIDTH):
                if since[h] > 2 and moved[0, h] > max((2 * SWING_PU) ** 2, 0.7 * moved_before[h]):
                    share[0, h], relaxing = RELAXATION, True
                moved_before[h] = moved[0, h]
            respond(inverters, x, share, memory, profiles, moved)
            for h in range(WIDTH):
                since[h] += 1
                ready[h] = given.jumping and since[h] > 1 and moved[0, h] <= (2 * near) ** 2
                if ready[h] and lenient[0, h]:
                    lenient[0, h], since[h], ready[h] = 0.0, 0, False
            if not stepping:
                choose_rules(taps, x, ready, tap, work, since)
            for h in range(WIDTH):
                ready[h], soonest[h] = ready[h] and switching[h], np.inf
            if stepping:
                wish_steps(taps, x, ready, tap, work, soonest)
            if len(on):
                switch(banks, x, ready, on, operations, profiles, since, soonest)
            if stepping:
                take_steps(taps, soonest, tap, work, since)
                note_moves(tap, on, soonest, given.trail[hours])
            pending = False
            for h in range(WIDTH):
                if ready[h] and not since[h] and jumps:
                    lenient[0, h] = 1.0
                pending |= since[h] < most_iterations and (since[h] < 2 or moved[0, h] > (2 * TOLERANCE_PU) ** 2)
        if not given.everywhere:
            clear(0, factors.first_active, x)
            apply(factors.upper_idle, x)
        _record(banks, operations, work.changes, moved, factors.first_active, x, states.status[hours])


@kernel
def magnitudes(rows: Rows, first: int, runs: int, x: Tile, out: Tile) -> None:
    """Fill `out`, by (row, tile), with the largest reading of several runs of rows that follow each other."""
    flat = out.reshape(-1, WIDTH)
    for t in range(len(x)):
        state = x[t]
        for k in range(len(out)):
            size = squared(dot(rows, first + k, state))
            for run in range(1, runs):
                size = larger(size, squared(dot(rows, first + run * len(out) + k, state)))
            put(flat, k * len(x) + t, sqrt(size))


@kernel
def drawn_va(draws: Draws, laws: FloatArray, profiles: Tile, x: Tile, out: Tile) -> None:
    """Fill `out` with the power that each draw takes in the hours of one tile."""
    for d in range(len(out)):
        put(out, d, (get(x, draws.a[d]) - get(x, draws.b[d])) * conj(current_of(draws, d, laws, profiles, x)))


@kernel
def readings(rows: Rows, chosen: IntArray, x: Tile) -> ComplexArray:
    """Return what the chosen rows read from the states, by (row, hour)."""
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
