"""Opt2: the gradient of a cost by the demand at every site, from one transposed solve on the factors of Opt1.

Each multiplier `μ` is such that the cost moves by `Re(μ·dx)`. With `ν` those of the currents into the nodes, more
demand `dS` across a voltage `U` costs `Re(−ν·conj(dS/U))`. Regulators and inverters follow their rules, and what
moves in steps is held.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.compiled import inner, kernel
from models.network.phases.controls import GROUPS, POWER, REVERSE, Taps, watched
from models.network.phases.draws import Draws, current_of, linearise
from models.network.phases.inverters import InverterControls, damped, linearise_inverters
from models.network.phases.power_flow import MOST_ITERATIONS, Equations, States
from models.network.phases.simd import (
    WIDTH,
    Batch,
    Tile,
    add,
    anywhere,
    broadcast,
    conj,
    get,
    im,
    larger,
    phasors,
    put,
    re,
    smaller,
    sqrt,
    squared,
    where,
)
from models.network.phases.sparse import Factors, Index, Rows, apply, clear, copy, divide, dot, scatter, solve_top

TOLERANCE = 1e-5  # the last change of a load's multiplier, as a share of the largest
DIVERGED = 1e200  # a squared multiplier that is about to overflow, and must not then pass that test
CENTRED_PU = 1e-6  # a regulator whose reading is this near to 1 is holding it there


class Sites(NamedTuple):
    a: Index
    b: Index


class Work(NamedTuple):
    """Working arrays for one tile."""

    seed: Tile  # by row of a state, like the next two
    given: Tile
    nu: Tile
    slopes: Tile  # two for each draw
    seen: Tile  # by draw
    sigma: Tile  # by compensator: its multiplier
    scaled: Tile  # by compensator: what `k` multiplies
    rho: Tile  # by regulator: the multiplier of its rule
    looks_back: Tile  # by regulator: 1 where it holds the voltage of its other side
    pull: Tile  # by sensor: the slope of the logarithm of the reading, where the rule holds it at 1
    rates: Tile  # by profile: its slope by the reading of the inverter that sets it
    by_reading: Tile  # by port of an inverter: the slope of its current by that reading
    by_sensor: Tile  # by sensor of an inverter: the slope of that reading
    wanted: Tile  # by inverter: the multiplier of its reading, before damping
    memory: Tile  # two for each inverter, as `damped` keeps them


@inner
def _linearise_taps(taps: Taps, x: Tile, tap: Tile, work: Work) -> None:
    for r in range(len(tap)):
        held = (get(tap, r) <= taps.lowest[r]) | (taps.highest[r] <= get(tap, r))
        free = where(held, 0.0, 0.0 if len(taps.stepping.step) else 1.0)
        put(work.rho, r, 0.0)
        put(work.looks_back, r, 0.0)
        for group in range(2 if taps.reversal.threshold_w[r] < np.inf else 1):
            target, limit = watched(taps, r, group, x, get(tap, r))
            reading, looks_back = larger(target, limit), group == REVERSE and taps.reversal.looks_back[r]
            centred = where(squared(reading - 1) <= CENTRED_PU**2, 1.0, 0.0)
            for s in range(taps.sensor_start[GROUPS * r + group], taps.sensor_start[GROUPS * r + group + 1]):
                phasor = dot(taps.sensed, s, x)
                size = sqrt(squared(phasor)) / (get(tap, r) if looks_back else broadcast(1.0))
                counts = where(squared(size - reading) <= 1e-28, free * centred, 0.0)
                put(work.pull, s, conj(phasor) * (counts / squared(phasor)))
                add(work.looks_back, r, counts * (1.0 if looks_back else 0.0))
                free -= counts
        for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
            put(work.scaled, c, dot(taps.scaled, c, x))
            put(work.sigma, c, 0j)


@inner
def _through_inverters(inverters: InverterControls, work: Work) -> Batch:
    """Add to `given` what the inverters' response costs. Return the square of the gap that their damping leaves."""
    gap, size = broadcast(0.0), broadcast(1e-300)
    for i in range(len(inverters.available)):
        wanted = get(work.wanted, i)
        gap, size = larger(gap, squared(wanted - get(work.memory, 2 * i))), larger(size, squared(wanted))
        multiplier = damped(inverters, i, wanted, broadcast(inverters.momentum), work.memory, 2 * i)
        for s in range(inverters.sensor_start[i], inverters.sensor_start[i + 1]):
            scatter(inverters.sensed, s, multiplier * get(work.by_sensor, s), work.given)
    return gap - TOLERANCE**2 * size


@inner
def _top(factors: Factors, taps: Taps, tap: Tile, work: Work) -> None:
    """Solve for the top rows of `nu`, taking the regulators from the far end of the feeder inwards."""
    nodes, levels, nu = len(factors.inverse_diagonal), len(taps.level_start) - 1, work.nu
    for level in range(levels, -1, -1):
        for r in range(taps.level_start[level], taps.level_start[min(level + 1, levels)]):
            by_tap = broadcast(0.0)
            for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
                put(work.sigma, c, get(nu, nodes + 1 + c) + dot(taps.injects, c, nu))
                by_tap += re(get(work.sigma, c) * get(work.scaled, c))
            back = get(work.looks_back, r)
            residual = by_tap * get(tap, r) * (1 / taps.tap[r]) + back * get(work.rho, r)
            add(work.rho, r, residual * where(back > 0, -1.0, 1.0 if taps.raises[r] else -1.0))
        copy(factors.first_top, len(nu), work.given, nu)
        for r in range(len(tap)):
            k = 1 - get(tap, r) * (1 / taps.tap[r])
            for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
                scatter(taps.scaled, c, k * get(work.sigma, c), nu)
            for s in range(taps.sensor_start[GROUPS * r], taps.sensor_start[GROUPS * r + POWER]):
                scatter(taps.sensed, s, get(work.rho, r) * get(work.pull, s), nu)
        solve_top(factors, nu)
    put(nu, nodes, 0j)


@inner
def _iterate(
    factors: Factors, taps: Taps, draws: Draws, inverters: InverterControls, everywhere: bool, tap: Tile, work: Work
) -> None:
    """Solve the transposed equations from `seed` to `nu`, which is NaN in an hour that does not converge."""
    given, nu, first = work.given, work.nu, 0 if everywhere else factors.first_active
    if not everywhere:
        apply(factors.lower_idle, work.seed)
    clear(first, len(nu), nu)
    unsettled = broadcast(0.0)
    for row in range(len(work.memory)):
        put(work.memory, row, 0.0)
    for iteration in range(MOST_ITERATIONS + inverters.most_iterations):
        copy(first, len(nu), work.seed, given)
        moved, size = broadcast(0.0), broadcast(0.0)
        for d in range(len(draws.a) if iteration else 0):
            across = get(nu, draws.b[d]) - get(nu, draws.a[d])
            moved = larger(moved, squared(across - get(work.seen, d)) * draws.per_v2[d])
            size = larger(size, squared(across) * draws.per_v2[d])
            put(work.seen, d, across)
            by_voltage = across * get(work.slopes, 2 * d) + conj(across) * get(work.slopes, 2 * d + 1)
            add(given, draws.a[d], by_voltage)
            put(given, draws.b[d], get(given, draws.b[d]) - by_voltage)
        for i in range(len(work.wanted)):
            put(work.wanted, i, 0.0)
        for k in range(len(inverters.draw)):
            across = get(nu, draws.b[inverters.draw[k]]) - get(nu, draws.a[inverters.draw[k]])
            add(work.wanted, inverters.owner[k], re(across * get(work.by_reading, k)))
        unsettled = larger(moved - TOLERANCE**2 * smaller(size, DIVERGED), _through_inverters(inverters, work))
        if everywhere:
            apply(factors.lower_idle, given)
        apply(factors.lower_active, given)
        divide(factors, first, factors.first_top, given, nu)
        _top(factors, taps, tap, work)
        apply(factors.upper_active, nu)
        if everywhere:
            apply(factors.upper_idle, nu)
        if iteration > len(taps.level_start) and not anywhere(unsettled > 0):
            break
    if not everywhere:
        divide(factors, 0, first, work.seed, nu)
        apply(factors.upper_idle, nu)
    put(nu, len(factors.inverse_diagonal), 0j)
    if anywhere(unsettled > 0):
        for j in range(len(nu)):
            put(nu, j, get(nu, j) * where(unsettled > 0, np.nan, 1.0))


@kernel
def gradient(
    equations: Equations,
    transposed: Factors,
    draws: Draws,
    inverters: InverterControls,
    everywhere: bool,
    states: States,
    rows: Rows,
    chosen: IntArray,
    weight: ComplexArray,
    sites: Sites,
    work: Work,
    out: FloatArray,
) -> None:
    """Add to `out`, by (2, site, tile), the slope of `Re(Σ weight·reading)` for each MW and MVAr of demand."""
    flat, parts, count = out.reshape(-1, WIDTH), np.empty((2, WIDTH)), len(states.x)
    for t in range(count):
        x, seeded = states.x[t], False
        clear(0, len(x), work.seed)
        for k in range(len(chosen)):
            for h in range(WIDTH):
                parts[0, h], parts[1, h] = weight[k, t * WIDTH + h].real, weight[k, t * WIDTH + h].imag
            factor = phasors(get(parts, 0), get(parts, 1))
            if anywhere(squared(factor) > 0):
                scatter(rows, chosen[k], factor, work.seed)
                seeded = True
        if not seeded:
            continue
        linearise(draws, equations.laws, states.profiles[t], x, work.slopes)
        _linearise_taps(equations.taps, x, states.tap[t], work)
        linearise_inverters(inverters, x, states.profiles[t], work.rates, work.by_sensor)
        for k in range(len(inverters.draw)):
            put(work.by_reading, k, current_of(draws, inverters.draw[k], equations.laws, work.rates, x))
        _iterate(transposed, equations.taps, draws, inverters, everywhere, states.tap[t], work)
        for s in range(len(sites.a)):
            across = get(x, sites.a[s]) - get(x, sites.b[s])
            value = (get(work.nu, sites.b[s]) - get(work.nu, sites.a[s])) * across * (1e6 / squared(across))
            put(flat, s * count + t, re(value))
            put(flat, (len(sites.a) + s) * count + t, im(value))
