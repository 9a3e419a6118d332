"""The hosting capacity of a bus in an hour, from a few exact power flows.

A phasor that moves in proportion to the power `P` has the squared magnitude `y₀² + 2·y₀·a·P + b·P²`. That is the
*response* of a reading, with `a` and `b` fitted to two trials: a small one, the probe, and the latest. The next trial
is just short of where the first response reaches its limit. So the search comes from below and stops at the first
limit, and it usually takes three trials. A bracket guards it, as controls put jumps and bends into the responses.
Where a control has jumped on the way, a smaller size may fail although a larger one fits. That way is walked again, in
short strides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import FloatArray, IntArray
from models.compiled import TILE, inner, kernel
from models.hosting.headroom import NO_LIMIT, NO_SOLUTION, Headroom, Room, switch_states

PROBE_MW = 0.005  # a bus that cannot take this much has a capacity of 0
MOST_MW = 1e4  # a bus that takes this much has no limit
PRECISION = 0.005  # share of the capacity by which an answer may fall short of it
BRACKET, BRACKET_MW = 0.015, 0.004  # the same at a jump, where the bracket has to be halved: a share, or so many MW
JUMP = 0.005  # by which a tap in p.u., or a capacitor in steps, departs from the line that the probe gave it
STRIDES = 12
REACH = 2.0  # times the size of its trial, up to which a response is used for other hours
READINGS_AT_ONCE = 2**21


class Capacity(NamedTuple):
    mw: FloatArray
    limit: IntArray  # the one that binds


class Searched(NamedTuple):
    """What the searches found. The first axis of each array is the search."""

    capacity: Capacity
    switch_states: FloatArray  # by (search, control), at that capacity
    other_hours: Capacity  # by (search, hour): what its responses give with that hour's headroom; NaN if they fail


def batches(headroom: Headroom, trials: int) -> list[slice]:
    """Split the trials into runs whose readings stay in the processor's cache, but fill the power flow's tiles."""
    step = TILE * max(READINGS_AT_ONCE // len(headroom.room.base) // TILE, 2)
    return [slice(start, start + step) for start in range(0, trials, step)]


def search(headroom: Headroom, sign: int, bus: IntArray, column: IntArray, other_hours: bool) -> Searched:
    """Find the capacity of each pair of bus and hour, for generation if `sign` is 1 and for load if it is −1."""
    size, room, before = len(bus), headroom.room, headroom.point.controls[:, column]
    fits_mw, fails_mw, limit = np.zeros(size), np.full(size, np.inf), np.full(size, NO_LIMIT)
    targets = np.arange(len(headroom.hours) * other_hours)
    others = Capacity(np.full((size, len(targets)), np.nan), np.full((size, len(targets)), NO_LIMIT))
    going, mw, step, stride = np.arange(size), np.full(size, PROBE_MW), np.full(size, np.inf), np.full(size, np.inf)
    latest = headroom.trial(bus, column, sign * mw)
    probe, controls, per_mw = latest.change, latest.controls.copy(), (latest.controls - before) / PROBE_MW
    while True:
        fitting = going[latest.fits]
        fits_mw[fitting], fails_mw[going[~latest.fits]] = mw[latest.fits], mw[~latest.fits]
        controls[:, fitting] = latest.controls[:, latest.fits]
        low, high, responses = fits_mw[going], fails_mw[going], Responses(column[going], mw, probe, latest.change)
        in_own_hour = _first_limit(room, responses, column[going, None], np.minimum(REACH * high, MOST_MW))
        reach_mw, binding = np.ravel(in_own_hour[0]), np.ravel(in_own_hour[1])
        converged = latest.solved & ((low == 0) | (latest.fits & (mw <= reach_mw) & (reach_mw <= mw * (1 + PRECISION))))
        named = converged | ~latest.fits
        limit[going[named]] = np.where(latest.solved, binding, NO_SOLUTION)[named]
        ended = converged | (low == 0) | (low >= MOST_MW) | (high <= low + np.maximum(BRACKET * low, BRACKET_MW))
        jumped = (np.abs(controls - before - per_mw * fits_mw) > JUMP).any(axis=0) & (fits_mw > PROBE_MW)
        again = ended & (jumped & np.isinf(stride))[going]
        if other_hours and (done := converged & ~again).any():
            in_all_hours = _first_limit(room, responses, np.tile(targets, (len(going), 1)), REACH * mw * done)
            others.mw[going[done]], others.limit[going[done]] = (part[done] for part in in_all_hours)
        if not (left := ~ended | again).any():
            break
        following = _next_size(low, high, np.where(latest.solved, reach_mw, np.nan), mw, step)
        stride[going[again]], fits_mw[going[again]] = low[again] / STRIDES, PROBE_MW
        following = np.minimum(np.where(again, np.inf, following), (fits_mw + stride)[going])
        step = np.where(following == (fits_mw + stride)[going], np.inf, np.abs(following - mw))
        going, mw, step = going[left], following[left], step[left]
        probe = probe if left.all() else probe.compress(left, axis=1)
        latest = headroom.trial(bus[going], column[going], sign * mw)
    if other_hours:  # the feeder responds to the current, which is the power over the bus's voltage
        voltage_pu = headroom.bus_voltage_pu[bus]
        others.mw[:] *= voltage_pu / voltage_pu[np.arange(size), column, None]
    capacity = Capacity(np.where(fits_mw < MOST_MW, fits_mw, np.inf), limit)
    return Searched(capacity, switch_states(headroom.network, controls, headroom.rules).T, others)


def _next_size(low: FloatArray, high: FloatArray, reach_mw: FloatArray, mw: FloatArray, step: FloatArray) -> FloatArray:
    """Return the MW to try after `mw`, between one that fits and one that fails. `reach_mw` is NaN after a collapse.

    As in Brent's method, the responses are followed within a bracket only while each `step` halves the one before.
    """
    aim = np.minimum(reach_mw * (1 - PRECISION / 2), MOST_MW)
    trusted = (aim > low) & (aim < high) & (np.isinf(high) | (np.abs(aim - mw) < step / 2))
    halfway = np.where(np.isnan(reach_mw), np.sqrt(low * high), (low + high) / 2)  # a collapse may lie far beyond
    return np.where(trusted, aim, np.where(np.isinf(high), 1.5 * low, halfway))


class Responses(NamedTuple):
    """The two trials to which the responses of some searches are fitted. Changes are by (reading, search)."""

    column: IntArray
    mw: FloatArray  # of the latest trial
    probe: NDArray[np.float32]
    latest: NDArray[np.float32]


@inner
def _crossing(slope: float, curvature: float, room: float) -> float:
    """Return the least positive `P` at which `slope·P + curvature·P²` reaches `room`, which is positive."""
    discriminant = slope * slope + 4 * curvature * room
    if room == np.inf or not discriminant >= 0 or slope + np.sqrt(discriminant) <= 0:
        return np.inf
    return 2 * room / (slope + np.sqrt(discriminant))


@inner
def _may_cross(slope: float, curvature: float, fall: float, rise: float, mw: float) -> bool:
    """Tell cheaply whether a response could leave its room before `mw`."""
    linear, square = slope * mw, curvature * mw * mw
    both, either = (linear + square) / 2, (abs(linear) + abs(square)) / 2
    return (both + either >= rise) | (both - either <= fall)


@kernel
def _first_limit(room: Room, responses: Responses, hours: IntArray, most_mw: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return the MW at which the first response reaches a limit, and that limit, by (search, each of its `hours`).

    Beyond `most_mw` it is infinite.
    """
    first_mw, limit = np.outer(most_mw, np.ones(hours.shape[1])), np.full(hours.shape, NO_LIMIT)
    farthest_mw, mw, own_hour = most_mw.copy(), responses.mw, responses.column.astype(np.uint32)
    per_square, a, b = 1 / (mw * (mw - PROBE_MW)), np.empty(len(mw)), np.empty(len(mw))
    near_limit = np.empty(len(mw), np.bool_)
    for r in range(len(room.base)):
        base, probe, latest, (largest, fall, rise) = (
            room.base[r],
            responses.probe[r],
            responses.latest[r],
            room.tightest[r],
        )
        if mw[0] == PROBE_MW:  # one trial gives only a straight line
            for s in range(len(mw)):
                y0 = base[own_hour[s]]
                a[s] = (np.sqrt(abs(y0 * y0 + probe[s])) - y0) * (1 / PROBE_MW)
                b[s] = a[s] * a[s]
        else:
            for s in range(len(mw)):
                b[s] = (latest[s] - probe[s] * (1 / PROBE_MW) * mw[s]) * per_square[s]
                a[s] = (probe[s] * (1 / PROBE_MW) - b[s] * PROBE_MW) / (2 * base[own_hour[s]])
        any_near = False
        for s in range(len(mw)):
            near_limit[s] = _may_cross(2 * largest * a[s], b[s], fall, rise, farthest_mw[s])
            any_near |= near_limit[s]
        for s in range(len(mw) if any_near else 0):
            if not near_limit[s]:
                continue
            farthest = 0.0
            for k in range(hours.shape[1]):
                h = hours[s, k]
                slope = 2 * base[h] * a[s]
                if _may_cross(slope, b[s], room.fall[r, h], room.rise[r, h], first_mw[s, k]):
                    down, up = _crossing(-slope, -b[s], -room.fall[r, h]), _crossing(slope, b[s], room.rise[r, h])
                    if min(down, up) < first_mw[s, k]:
                        first_mw[s, k], limit[s, k] = min(down, up), 2 * r + (up < down)
                farthest = max(farthest, first_mw[s, k])
            farthest_mw[s] = farthest
    return np.where(limit == NO_LIMIT, np.inf, first_mw), limit
