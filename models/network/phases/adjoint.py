"""Opt2: the gradient of a cost by the demand at every site, from one transposed solve on the factors of Opt1.

Each multiplier `μ` is such that the cost moves by `Re(μ·dx)`. With `ν` those of the currents into the nodes, more
demand `dS` across a voltage `U` costs `Re(−ν·conj(dS/U))`. Regulators and inverters follow their rules, and what
moves in steps is held.
"""

from typing import NamedTuple

import numpy as np

from models.compiled import inner, kernel
from models.network.phases.controls import TAP_METERS, Taps, looks_back, rules_of, watched
from models.network.phases.draws import current_of, linearise
from models.network.phases.inverters import damped, linearise_inverters
from models.network.phases.meters import linearise_meter, scatter_meters
from models.network.phases.power_flow import MOST_ITERATIONS, Equations, States
from models.network.phases.simd import WIDTH, Tile, add, anywhere, broadcast, conj, get, put, squared, tiles, where
from models.network.phases.sparse import Factors, Index, Rows, apply, clear, copy, divide, dot, scatter, solve_top

TOLERANCE = 1e-5  # the last change of a load's multiplier, as a share of the largest
DIVERGED = 1e200  # a squared multiplier that is about to overflow, and must not then pass that test
CENTRED_PU = 1e-6  # a regulator whose reading is this near to 1 is holding it there


class Work(NamedTuple):
    """Working arrays for one tile."""

    seed: Tile  # by row of a state, like the next two
    given: Tile
    nu: Tile
    slopes: Tile  # two for each draw
    seen: Tile  # by draw
    sigma: Tile  # by compensator: its multiplier
    scaled: Tile  # by compensator: what `k` multiplies
    pull: Tile  # by sensor of a regulator: the slope of the reading that its rule holds at 1
    by_reading: Tile  # by port of an inverter: the slope of its current by the inverter's reading
    by_sensor: Tile  # by sensor of an inverter: the slope of that reading
    rho: Tile  # by regulator: the multiplier of its rule
    looks_back: Tile  # by regulator: 1 where it holds the voltage of its other side
    rates: Tile  # by profile: its slope by the reading of the inverter that sets it
    wanted: Tile  # by inverter: the multiplier of its reading, before damping
    memory: Tile  # two for each inverter, as `damped` keeps them

    @classmethod
    def of(cls, equations: Equations, rows: int) -> "Work":
        taps, inverters, draws = equations.taps, equations.inverters, len(equations.draws.a)
        compensators, units = taps.compensator_start[-1], len(inverters.available)
        of_network = rows, rows, rows, 2 * draws, draws, compensators, compensators, len(taps.meters.rule)
        phasors = (tiles(count, 2) for count in (*of_network, len(inverters.draw), len(inverters.meters.rule)))
        reals = map(tiles, (len(taps.tap), len(taps.tap), inverters.first_profile + 2 * units, units, 2 * units))
        return cls._make((*phasors, *reals))


@inner
def _linearise_taps(taps: Taps, x: Tile, tap: Tile, work: Work) -> None:
    for r in range(len(tap)):
        at_limit = (get(tap, r) <= taps.lowest[r]) | (taps.highest[r] <= get(tap, r))
        free = where(at_limit, 0.0, 0.0 if taps.in_steps else 1.0)
        put(work.rho, r, 0.0)
        for rule in range(rules_of(taps, r)):
            target, limit = watched(taps, r, rule, x, get(tap, r))
            holds = where(abs(max(target, limit) - 1) <= CENTRED_PU, free, 0.0)
            of_limit, back = where(limit > target, holds, 0.0), looks_back(taps, r, rule)
            of_target = holds / get(tap, r) if back else holds - of_limit
            linearise_meter(taps.meters, TAP_METERS * r + 2 * rule, x, of_target, work.pull)
            linearise_meter(taps.meters, TAP_METERS * r + 2 * rule + 1, x, of_limit, work.pull)
            put(work.looks_back, r, holds * int(back))
            free -= holds
        for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
            put(work.scaled, c, dot(taps.scaled, c, x))
            put(work.sigma, c, 0j)


@inner
def _top(factors: Factors, taps: Taps, tap: Tile, work: Work) -> None:
    """Solve for the top rows of `nu`, taking the regulators from the far end of the feeder inwards."""
    nodes, levels, nu = len(factors.inverse_diagonal), len(taps.level_start) - 1, work.nu
    for level in range(levels, -1, -1):
        for r in range(taps.level_start[level], taps.level_start[min(level + 1, levels)]):
            by_tap = broadcast(0.0)
            for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
                put(work.sigma, c, get(nu, nodes + 1 + c) + dot(taps.injects, c, nu))
                by_tap += (get(work.sigma, c) * get(work.scaled, c)).real
            back = get(work.looks_back, r)
            residual = by_tap * get(tap, r) * (1 / taps.tap[r]) + back * get(work.rho, r)
            add(work.rho, r, residual * where(back > 0, -1.0, 1.0 if taps.raises[r] else -1.0))
        copy(factors.first_top, len(nu), work.given, nu)
        for r in range(len(tap)):
            k = 1 - get(tap, r) * (1 / taps.tap[r])
            for c in range(taps.compensator_start[r], taps.compensator_start[r + 1]):
                scatter(taps.scaled, c, k * get(work.sigma, c), nu)
            scatter_meters(taps.meters, TAP_METERS * r, TAP_METERS * (r + 1) - 1, get(work.rho, r), work.pull, nu)
        solve_top(factors, nu)
    put(nu, nodes, 0j)


@inner
def _iterate(equations: Equations, tap: Tile, work: Work) -> None:
    """Solve the transposed equations from `seed` to `nu`, which is NaN in an hour that does not converge."""
    _, factors, _, draws, _, taps, _, inverters, everywhere, _ = equations
    given, nu, first = work.given, work.nu, 0 if everywhere else factors.first_active
    if not everywhere:
        apply(factors.lower_idle, work.seed)
    clear(first, len(nu), nu)
    unsettled, work.memory[:] = broadcast(0.0), 0.0
    for iteration in range(MOST_ITERATIONS + inverters.most_iterations):
        copy(first, len(nu), work.seed, given)
        moved, size = broadcast(0.0), broadcast(0.0)
        for d in range(len(draws.a) if iteration else 0):
            across = get(nu, draws.b[d]) - get(nu, draws.a[d])
            moved = max(moved, squared(across - get(work.seen, d)) * draws.per_v2[d])
            size = max(size, squared(across) * draws.per_v2[d])
            put(work.seen, d, across)
            by_voltage = across * get(work.slopes, 2 * d) + conj(across) * get(work.slopes, 2 * d + 1)
            add(given, draws.a[d], by_voltage)
            add(given, draws.b[d], -by_voltage)
        work.wanted[:], gap, largest = 0.0, broadcast(0.0), broadcast(1e-300)
        for k in range(len(inverters.draw)):
            across = get(nu, draws.b[inverters.draw[k]]) - get(nu, draws.a[inverters.draw[k]])
            add(work.wanted, inverters.owner[k], (across * get(work.by_reading, k)).real)
        for i in range(len(work.wanted)):
            wanted = get(work.wanted, i)
            gap, largest = max(gap, squared(wanted - get(work.memory, 2 * i))), max(largest, squared(wanted))
            multiplier = damped(inverters, i, wanted, work.memory, 2 * i)
            scatter_meters(inverters.meters, i, i + 1, multiplier, work.by_sensor, given)
        unsettled = max(moved - TOLERANCE**2 * min(size, DIVERGED), gap - TOLERANCE**2 * largest)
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
    for j in range(len(nu) if anywhere(unsettled > 0) else 0):
        put(nu, j, get(nu, j) * where(unsettled > 0, np.nan, 1.0))


@kernel
def gradient(
    equations: Equations, states: States, rows: Rows, chosen: Index, weights: Tile, sites: Index, work: Work, out: Tile
) -> None:
    """Fill `out`, by (2, site, tile), with the slope of `Re(Σ weight·reading)` for each MW and MVAr of demand.

    The weights are by chosen row, and `sites` has the two rows of the state across which each site lies.
    """
    flat, count, inverters = out.reshape(-1, WIDTH), len(states.x), equations.inverters
    for t in range(count):
        x, profiles, weight, seeded = states.x[t], states.profiles[t], weights[t], False
        clear(0, len(x), work.seed)
        for k in range(len(chosen)):
            if anywhere(squared(get(weight, k)) > 0):
                scatter(rows, chosen[k], get(weight, k), work.seed)
                seeded = True
        if not seeded:
            continue
        linearise(equations.draws, equations.laws, profiles, x, work.slopes)
        _linearise_taps(equations.taps, x, states.tap[t], work)
        linearise_inverters(inverters, x, profiles, work.rates, work.by_sensor)
        for k in range(len(inverters.draw)):
            put(work.by_reading, k, current_of(equations.draws, inverters.draw[k], equations.laws, work.rates, x))
        _iterate(equations, states.tap[t], work)
        for s in range(len(sites)):
            across = get(x, sites[s, 0]) - get(x, sites[s, 1])
            value = (get(work.nu, sites[s, 1]) - get(work.nu, sites[s, 0])) * across * (1e6 / squared(across))
            put(flat, s * count + t, value.real)
            put(flat, (len(sites) + s) * count + t, value.imag)
