"""Opt1: the fixed point `Y·V = I_source + I_load(V)`, with the controls acting inside it."""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.network.phases import controls, sparse
from models.network.phases.controls import Banks, Taps, TapWork
from models.network.phases.draws import JUMPS, Draws, current_of, draw
from models.network.phases.inverters import InverterControls, respond
from models.network.phases.simd import WIDTH, Tile, by_hour, by_tile, conj, get, put, squared, where
from models.network.phases.sparse import Factors, Rows, Woken, apply, clear, copy, divide, dot, scatter, solve_top
from models.status import HourStatus

TOLERANCE_PU = 1e-8  # the most that a load's voltage or a tap moves in the last iteration
SWITCHING_TOLERANCE_PU = 3e-4  # capacitors are first read when it moves less than this
STEPPING_TOLERANCE_PU = 1e-6  # likewise with regulators in whole steps, whose every move is rounded
MOST_ITERATIONS = 500  # since the last switching

# The first rows of the profiles: the source's voltage, ones, and a row for each step of each capacitor. Then come two
# for each controlled inverter, those of the demand, and those of any DER.
ROOT_PROFILE, CONSTANT_PROFILE, FIRST_STEP_PROFILE = range(3)


class Equations(NamedTuple):
    """A circuit with one demand. A state's rows are the nodes in the order of elimination, ground and compensators."""

    factors: Factors
    transposed: Factors
    source: Rows  # one row: the current into each node, at 1 p.u.
    draws: Draws
    laws: FloatArray
    taps: Taps
    banks: Banks
    inverters: InverterControls
    everywhere: bool = False  # idle nodes draw current too
    tolerance_pu: float = 0.0  # in place of TOLERANCE_PU, if it is larger


class States(NamedTuple):
    """The unknowns of the power flow. Each array is by (tile, ..., hour within the tile)."""

    x: Tile
    profiles: Tile
    tap: Tile
    steps_on: Tile
    trail: Tile  # a hash, from 0, that comes out equal in hours whose whole taps and capacitors made the same moves
    status: Tile

    def of(self, hours: IntArray) -> "States":
        """Gather these hours into new tiles."""
        return States._make(by_tile(np.moveaxis(part[hours // WIDTH, ..., hours % WIDTH], 0, -1)) for part in self)

    def replace_hours(self, hours: IntArray, other: "States") -> None:
        for part, new in zip(self, other, strict=True):
            part[hours // WIDTH, ..., hours % WIDTH] = np.moveaxis(by_hour(new, len(hours)), -1, 0)


@inner
def _step(
    factors: Factors, taps: Taps, woken: Woken, injected: Tile, x: Tile, tap: Tile, work: TapWork, moved: Tile
) -> None:
    """Solve for the voltages from the currents. Regulators act from the source outwards, on the top rows alone."""
    first, nodes = factors.first_active, len(factors.inverse_diagonal)
    apply(woken.lower, injected)
    for j in woken.nodes:
        put(x, j, factors.inverse_diagonal[j] * get(injected, j))
        put(injected, j, 0j)
    apply(factors.lower_active, injected)
    divide(factors, first, factors.first_top, injected, x)
    for level in range(len(taps.level_start)):
        if level:
            controls.regulate(taps, level - 1, x, tap, work, moved)
        copy(factors.first_top, nodes, injected, x)
        for c in range(len(work.compensators)):
            scatter(taps.injects, c, get(x, nodes + 1 + c), x)
        solve_top(factors, x)
    apply(factors.upper_active, x)
    apply(woken.upper, x)
    clear(first, nodes + 1, injected)


@inner
def _set_step_profiles(banks: Banks, on: Tile, profiles: Tile) -> None:
    """Give each step of each capacitor a profile of 1 where it is on, less 1 if it is in the factors."""
    row = FIRST_STEP_PROFILE
    for c in range(len(on)):
        for step in range(banks.steps[c]):
            put(profiles, row + step, where(get(on, c) > step, 1.0, 0.0) - int(step < banks.steps_on[c]))
        row += banks.steps[c]


@kernel
def solve_hours(equations: Equations, switching: Tile, states: States, injected: Tile, seen: Tile) -> None:
    """Take `states` from their start to their solution. Capacitors and whole taps only act where `switching` is true.

    An hour first comes near its solution with each load on its own law. Only then do the laws' jumps apply and the
    controls switch, so that the way there decides nothing.
    """
    factors, _, source, draws, laws, taps, banks, inverters, _, enough = equations
    woken = sparse.woken_by(factors, np.concatenate((draws.a, draws.b)))
    near = STEPPING_TOLERANCE_PU if taps.in_steps else SWITCHING_TOLERANCE_PU
    tolerance = max(min(enough, near), TOLERANCE_PU)
    jumps, most_iterations = laws[:, JUMPS].any(), MOST_ITERATIONS + inverters.most_iterations
    rows, compensators = np.zeros((5, len(taps.tap), WIDTH)), np.zeros((taps.compensator_start[-1], 2, WIDTH))
    work = TapWork(compensators, np.zeros((controls.TAP_METERS, WIDTH)), rows[0], rows[1], rows[2], rows[3], rows[4])
    memory, operations = np.empty((4 * len(inverters.available), WIDTH)), np.empty((len(banks.steps), WIDTH))
    moved, lenient, soonest = np.zeros((1, WIDTH)), np.zeros((1, WIDTH)), np.empty(WIDTH)
    ready, since = np.zeros(WIDTH, np.bool_), np.zeros(WIDTH, np.int64)  # iterations since the hour last changed
    for t in range(len(states.x)):
        x, profiles, tap, on = states.x[t], states.profiles[t], states.tap[t], states.steps_on[t]
        since[:], lenient[:], operations[:], rows[:], pending = 0, jumps, 0.0, 0.0, True
        for r in range(len(tap)):
            put(work.aims, r, taps.tap[r] if taps.reads_source[r, controls.FORWARD] else controls.BY_FORWARD_RULE)
        for row in range(len(memory)):
            put(memory, row, get(profiles, inverters.first_profile + row // 2))
        while pending:
            _set_step_profiles(banks, on, profiles)
            draw(draws, laws, profiles, x, lenient, seen, injected, moved)
            scatter(source, 0, get(profiles, ROOT_PROFILE), injected)
            _step(factors, taps, woken, injected, x, tap, work, moved)
            respond(inverters, x, memory, profiles, moved)
            for h in range(WIDTH):
                since[h] += 1
                ready[h] = since[h] > 1 and moved[0, h] <= (2 * near) ** 2
                if ready[h] and lenient[0, h]:
                    lenient[0, h], since[h], ready[h] = 0.0, 0, False
            if not taps.in_steps:
                controls.choose_rules(taps, x, ready, tap, work, since)
            for h in range(WIDTH):
                ready[h], soonest[h] = ready[h] and since[h] > 0 and switching[t, h], np.inf
            if ready.any():
                if taps.in_steps:
                    controls.wish_steps(taps, x, ready, tap, work, soonest)
                controls.switch(banks, x, ready, on, operations, soonest)
                if taps.in_steps:
                    controls.take_steps(taps, soonest, tap, work)
            pending = False
            for h in range(WIDTH):
                if soonest[h] < np.inf:  # a control has acted
                    since[h], lenient[0, h] = 0, jumps
                    for k in range(len(tap) + len(on)):
                        setting = np.rint(1e6 * tap[k, h]) * 1e-6 if k < len(tap) else on[k - len(tap), h]
                        states.trail[t, h] = (states.trail[t, h] * np.pi + setting) % 1e3
                pending |= since[h] < most_iterations and (since[h] < 2 or moved[0, h] > (2 * tolerance) ** 2)
        for j in woken.others:
            put(x, j, 0j)
        apply(woken.upper_of_others, x)
        for h in range(WIDTH):
            converged = moved[0, h] <= (2 * tolerance) ** 2 and np.isfinite(x[factors.first_active, 0, h])
            hunts = controls.hunts(banks, operations, work.changes, h)
            status = HourStatus.UNSETTLED if hunts else HourStatus.OK if converged else HourStatus.COLLAPSE
            states.status[t, h] = status.value
            if status != HourStatus.OK:
                x[:, :, h] = np.nan


@kernel
def magnitudes(rows: Rows, first: int, runs: int, x: Tile, out: Tile) -> None:
    """Fill `out`, by (row, tile), with the largest reading of several runs of rows that follow each other."""
    flat = out.reshape(-1, WIDTH)
    for t in range(len(x)):
        state = x[t]
        for k in range(len(out)):
            size = squared(dot(rows, first + k, state))
            for run in range(1, runs):
                size = max(size, squared(dot(rows, first + run * len(out) + k, state)))
            put(flat, k * len(x) + t, math.sqrt(size))


@kernel
def drawn_va(draws: Draws, laws: FloatArray, profiles: Tile, x: Tile, out: Tile) -> None:
    """Fill `out` with the power that each draw takes in the hours of one tile."""
    for d in range(len(out)):
        put(out, d, (get(x, draws.a[d]) - get(x, draws.b[d])) * conj(current_of(draws, d, laws, profiles, x)))


@kernel
def readings(rows: Rows, chosen: IntArray, x: Tile) -> ComplexArray:
    """Return what the chosen rows read from the states, by (row, hour)."""
    out, parts = np.empty((len(chosen), len(x) * WIDTH), np.complex128), np.empty((1, 2, WIDTH))
    for t in range(len(x)):
        state = x[t]
        for k in range(len(chosen)):
            put(parts, 0, dot(rows, chosen[k], state))
            for h in range(WIDTH):
                out[k, t * WIDTH + h] = complex(parts[0, 0, h], parts[0, 1, h])
    return out
