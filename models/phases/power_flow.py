"""Opt1: the fixed point `Y·V = I_source + I_load(V)`, with the controls acting inside it."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.phases.controls import (
    BY_FORWARD_RULE,
    MOST_MOVES,
    MOST_SWITCHINGS,
    Banks,
    Taps,
    TapWork,
    note_moves,
    regulate,
    switch,
    take_steps,
    wish_steps,
)
from models.phases.draws import JUMPS, Draws, current_of, draw
from models.phases.inverters import InverterControls, respond
from models.phases.lanes import WIDTH, Tile, conj, get, im, larger, put, re, sqrt, squared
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
    inverters: InverterControls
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
def _step(
    equations: Equations, everywhere: bool, injected: Tile, x: Tile, tap: Tile, work: TapWork, moved: Tile
) -> None:
    """From the currents to the voltages. Regulators act from the source outwards, on the top rows alone."""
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


@kernel
def settle(equations: Equations, given: Given, states: States, injected: Tile, seen: Tile) -> None:
    """Takes `states` from their start to their solution.

    An hour first comes near its solution with each load on its own law. Only then do the laws' jumps apply and the
    controls switch, so that the way there decides nothing.
    """
    factors, banks, jumps = equations.factors, equations.banks, equations.laws[:, JUMPS].any()
    rule, ready, soonest = equations.taps.stepping, np.zeros(WIDTH, np.bool_), np.empty(WIDTH)
    by_regulator, moved = np.zeros((4, len(equations.taps.tap), WIDTH)), np.zeros((1, WIDTH))
    compensators = np.zeros((equations.taps.compensator_start[-1], 2, WIDTH))
    work = TapWork(compensators, by_regulator[0], by_regulator[1], by_regulator[2], by_regulator[3])
    inverters, memory = given.inverters, np.empty((2 * len(given.inverters.available), WIDTH))
    most_iterations = MOST_ITERATIONS + inverters.most_iterations
    near = STEPPING_TOLERANCE_PU if len(rule.step) else SWITCHING_TOLERANCE_PU
    lenient, since = np.zeros((1, WIDTH)), np.zeros(WIDTH, np.int64)  # iterations since the hour last changed
    for t in range(len(states.x)):
        x, profiles, tap, on = states.x[t], states.profiles[t], states.tap[t], states.steps_on[t]
        count = given.operations[t]
        put(lenient, 0, 1.0 if jumps else 0.0)
        since[:], pending = 0, True
        for r in range(len(tap)):
            put(work.aims, r, BY_FORWARD_RULE)
            put(work.changes, r, 0.0)
            for h in range(WIDTH if len(rule.step) else 0):
                tap[r, h] = rule.first[r] if given.switching[t * WIDTH + h] else tap[r, h]
        respond(inverters, x, True, memory, profiles, moved)
        while pending:
            draw(given.draws, equations.laws, profiles, x, lenient, seen, injected, moved)
            scatter(equations.source, 0, get(profiles, ROOT_PROFILE), injected)
            _step(equations, given.everywhere, injected, x, tap, work, moved)
            respond(inverters, x, False, memory, profiles, moved)
            for h in range(WIDTH):
                since[h] += 1
                ready[h] = given.jumping and since[h] > 1 and moved[0, h] <= (2 * near) ** 2
                if ready[h] and lenient[0, h]:
                    lenient[0, h], since[h], ready[h] = 0.0, 0, False
                ready[h] &= given.switching[t * WIDTH + h]
            soonest[:] = np.inf
            if len(rule.step):
                wish_steps(equations.taps, x, ready, tap, work, soonest)
            if len(on):
                switch(banks, x, ready, on, count, profiles, since, soonest)
            take_steps(equations.taps, soonest, tap, work, since)
            if len(rule.step):
                note_moves(tap, on, soonest, given.trail[t * WIDTH : (t + 1) * WIDTH])
            pending = False
            for h in range(WIDTH):
                if ready[h] and not since[h] and jumps:
                    lenient[0, h] = 1.0
                pending |= since[h] < most_iterations and (since[h] < 2 or moved[0, h] > (2 * TOLERANCE_PU) ** 2)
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
                if work.changes[r, h] > MOST_MOVES:
                    status = HourStatus.UNSETTLED
            states.status[t * WIDTH + h] = status.value
            if status != HourStatus.OK:
                for j in range(len(x)):
                    x[j, 0, h] = x[j, 1, h] = np.nan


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
