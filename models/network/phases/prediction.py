"""Where capacitors and whole taps stand over a year, found without switching every hour's way there.

Each round of switching costs a power flow. But while the capacitors stand one way, what they measure is a smooth
function of the demand, and a fit can be read in its place.
"""

from functools import cache

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import kernel
from models.network.demand import hour_blocks
from models.network.phases.circuit import Capacitors, ControlType
from models.network.phases.controls import BANK_METERS, MOST_SWITCHINGS, Banks, switch
from models.network.phases.power_flow import SWITCHING_TOLERANCE_PU
from models.network.phases.simd import WIDTH, Tile, by_hour, by_tile
from models.network.phases.solver import HourSolver, Start
from models.network.phases.sparse import Rows
from models.status import HourStatus

FEWEST_HOURS = 32  # that are worth a fit of their own
SAFETY = 3.0  # times the largest error of a fit in its own hours
CORNERS = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)  # of an error, along and across a reading
SPANS = 64  # into which the range of the load, and the hours, are first divided


@kernel
def _switch_tiles(banks: Banks, x: Tile, on: Tile, operations: Tile) -> None:
    for t in range(len(x)):
        switch(banks, x[t], np.isfinite(x[t, 0, 0]), on[t], operations[t], np.full(WIDTH, np.inf))


def _switch_once(banks: Banks, sensed: ComplexArray, steps_on: FloatArray, operations: FloatArray) -> FloatArray:
    """Return the steps on and the operations after the controls with the least delay have acted on these readings.

    The last axis of each array is the hour. Nothing switches in an hour whose readings are NaN.
    """
    direct = banks._replace(meters=banks.meters._replace(rows=Rows.of(sparse.eye_array(len(sensed)))))
    on, counted = by_tile(steps_on), by_tile(operations)
    _switch_tiles(direct, by_tile(np.stack([sensed.real, sensed.imag], axis=1)), on, counted)
    return np.array([by_hour(part, sensed.shape[1]) for part in (on, counted)])


def by_clock(capacitors: Capacitors, model_hour: IntArray) -> IntArray:
    """Return the steps that are on by (capacitor, hour), if only the clock switches any."""
    clock, (on, off) = model_hour % 24 + 1, capacitors.setting.T[..., None]
    due = np.where(off > on, (clock >= on) & (clock < off), (clock >= on) | (clock < off))
    timed = (capacitors.switching == ControlType.CLOCK)[:, None]
    return np.where(timed, due * capacitors.steps[:, None], capacitors.steps_on[:, None])


def carried_over(solver: HourSolver, steps_on: IntArray) -> IntArray:
    """Return the steps on at the start of each hour. `steps_on` gives the first hour's, and those of the clock.

    A capacitor stays as it is while its reading lies between its two settings, so its state depends on the hours
    before. Each state that the year reaches gets a table of what follows it in every hour, and the year walks the
    tables. Only the start of an hour is found so. The hour itself is solved and switched exactly.
    """
    banks, basis, every = solver.equations.banks, solver.basis, solver.every
    timed = banks.switching == ControlType.CLOCK

    def solved(held: IntArray) -> ComplexArray:
        blocks = (solver.solve(hours, solver.held(held, hours))[1] for hours in hour_blocks(every, solver.system.size))
        return np.hstack([solver.sensed(states) for states in blocks])[:, : len(every)]

    def fitted(held: IntArray) -> ComplexArray:
        sensed = solver.fit(held, every).sensed
        return sensed @ basis.values[: sensed.shape[1]]

    # What the fit cannot explain of the demand is taken to add the same to the readings in any state.
    has_fit = len(basis.scores) > 0
    unexplained = solved(banks.steps_on) - fitted(banks.steps_on) if has_fit and not basis.explained.all() else 0.0

    @cache
    def following(state: bytes) -> IntArray:
        """Return, by (hour, capacitor), the state after the controls with the least delay have acted on this one."""
        held = np.frombuffer(state, np.int64)
        before = solver.held(held, every).steps_on
        after, _ = _switch_once(banks, fitted(held) + unexplained if has_fit else solved(held), before, 0 * before)
        return np.where(timed, steps_on.T, after.T).astype(np.int64, order="C")

    state, starts = steps_on[:, 0].astype(np.int64).tobytes(), []
    for hour in range(len(every)):
        starts.append(state)
        seen = set()
        while state not in seen:
            seen.add(state)
            state = following(state)[hour].tobytes()
    return np.where(timed[:, None], steps_on, np.frombuffer(b"".join(starts), np.int64).reshape(len(every), -1).T)


def at_rest(solver: HourSolver) -> Start:
    """Return a start for each hour from which nothing need switch, as far as that can be predicted."""
    equations, basis, start = solver.equations, solver.basis, solver.usual.of(solver.every)  # a copy
    if len(equations.inverters.available) or np.isfinite(equations.taps.reversal.threshold_w).any():
        return start
    if equations.taps.in_steps:
        follows_load = len(basis.scores) == 1 and basis.explained.all() and not np.ptp(start.steps_on, axis=1).any()
        return start.of(_hours_of_like_moves(solver, start)) if follows_load else start
    if not len(start.steps_on) or (certain := _switch_on_fits(solver, start)).mean() < 0.5:
        return solver.usual
    start.switching[certain] = False
    _solve_to_rest(solver, np.flatnonzero(~certain), start)
    return start


def _solve_to_rest(solver: HourSolver, hours: IntArray, start: Start) -> FloatArray:
    """Switch these hours in full, and note in `start` where they end. Return their trails; NaN if they do not."""
    trails = [np.empty(0)]
    for block in hour_blocks(hours, solver.system.size) if len(hours) else ():
        usual, states = solver.usual.of(block), solver.solve(block, solver.usual.of(block))[1]
        tap, steps_on, trail, status = (by_hour(part, len(block)) for part in states[2:])
        rests = status == HourStatus.OK
        start.fit[block], start.switching[block] = usual.fit, ~rests
        start.steps_on[:, block] = np.where(rests, steps_on, usual.steps_on)
        start.tap[:, block] = np.where(rests, tap, usual.tap)
        trails.append(np.where(rests, trail, np.nan))
    return np.concatenate(trails)


def _switch_on_fits(solver: HourSolver, start: Start) -> BoolArray:
    """Advance `start` to where the capacitors come to rest, and tell for which hours that is certain.

    It is, if every round of switching comes out the same for any reading within the fit's error.
    """
    banks, basis, operations = solver.equations.banks, solver.basis, np.zeros(start.steps_on.shape)
    meter = np.repeat(np.arange(BANK_METERS * len(banks.steps)), np.diff(banks.meters.start))
    kind, place = meter % BANK_METERS, np.arange(len(meter)) - banks.meters.start[meter]
    is_current = ((kind == 1) | ((kind == 2) & (place % 2 == 1)))[:, None]  # only these turn, against the voltages
    rested, moving = np.zeros(len(solver.every), bool), basis.explained.copy()
    while moving.sum() >= FEWEST_HOURS:
        (among,) = np.nonzero(moving)
        hours = among[(start.steps_on[:, among] == start.steps_on[:, among[:1]]).all(axis=0)]
        moving[hours], before = False, start.steps_on[:, hours]
        if len(hours) < FEWEST_HOURS or np.isnan((fit := solver.fit(before[:, 0], hours)).error).any():
            continue
        sensed = fit.sensed @ basis.values[:, hours]
        share = SAFETY * fit.error[:, None] / np.maximum(np.abs(sensed), 1e-15) + SWITCHING_TOLERANCE_PU
        corners = (sensed * (1 + np.where(is_current, corner, corner.real) * share) for corner in CORNERS)
        rounds = np.array([_switch_once(banks, values, before, operations[:, hours]) for values in corners])
        start.fit[hours], (start.steps_on[:, hours], operations[:, hours]) = fit, rounds[0]
        sure, same = (rounds == rounds[0]).all(axis=(0, 1, 2)), (rounds[0, 0] == before).all(axis=0)
        rested[hours], moving[hours] = sure & same, sure & ~same
    return rested & (np.abs(operations) <= MOST_SWITCHINGS * banks.steps[:, None]).all(axis=0)


def _hours_of_like_moves(solver: HourSolver, start: Start) -> IntArray:
    """Return for each hour one that was solved to rest and makes the same moves, if the demand follows one shape.

    Whole taps have too many settings for a fit to each. But what the controls read rises or falls steadily over a
    narrow span of load, so two hours that make the same moves enclose only hours that do too. Other spans are halved.
    """
    levels, first, level = np.unique(solver.basis.scores[0], return_index=True, return_inverse=True)
    shares = np.linspace(0, 1, SPANS + 1)
    even = np.searchsorted(levels, levels[0] + shares * np.ptp(levels)).clip(max=len(levels) - 1)
    tried = np.union1d(even, (shares * (len(levels) - 1)).astype(np.int64))
    trail, solved = np.full(len(levels), np.nan), np.zeros(len(levels), bool)
    while len(tried):
        trail[tried], solved[tried] = _solve_to_rest(solver, first[tried], start), True
        low, high = np.flatnonzero(solved)[:-1], np.flatnonzero(solved)[1:]
        tried = ((low + high) // 2)[(high - low > 1) & (trail[low] != trail[high])]
    return first[np.maximum.accumulate(np.arange(len(levels)) * solved)][level]
