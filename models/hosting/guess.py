"""Where a connection is expected to reach its first limit. This only chooses which sizes the power flow tries.

A phasor that moves in proportion to the power `P` changes its squared magnitude by `2·y₀·a·P + b·P²`. Two trials give
`a` and `b` for every reading. They hold nearly as well in a similar hour, whose own `y₀` and room are known exactly.
"""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.compiled import inner, kernel
from models.hosting.headroom import NO_SOLUTION, Readings, Room, Trials, run_starts

TIE = 0.9998  # a limit that comes no sooner than this share of another is passed over


@inner
def _crossing(slope: float, curvature: float, room: float) -> float:
    """Return the least positive `P` at which `slope·P + curvature·P²` reaches `room`, which is positive."""
    discriminant = slope * slope + 4 * curvature * room
    if room == np.inf or not discriminant >= 0 or slope + np.sqrt(discriminant) <= 0:
        return np.inf
    return 2 * room / (slope + np.sqrt(discriminant))


@inner
def _may_cross(slope: float, curvature: float, fall: float, rise: float, mw: float) -> bool:
    """Tell cheaply whether a reading could leave its room before `mw`. A parabola stays within its end tangents."""
    end, corner = (slope + curvature * mw) * mw, slope * mw / 2
    return (end > rise) | (corner > rise) | (end < fall) | (corner < fall)


def first_limit(room: Room, smaller: Trials, larger: Trials, columns: IntArray, most_mw: float) -> FloatArray:
    """Return the MW at which the first reading reaches a limit, or else `most_mw`. It is NaN after a collapse.

    The result and the `columns` are by ([the hour of the trials, another], pair).
    """
    mw = _first_limit(room, smaller.readings, larger.readings, np.array([smaller.mw, larger.mw]), columns, most_mw)
    return np.where((smaller.broken == NO_SOLUTION) | (larger.broken == NO_SOLUTION), np.nan, mw)


@kernel
def _first_limit(
    room: Room, smaller: Readings, larger: Readings, mw: FloatArray, columns: IntArray, most_mw: float
) -> FloatArray:
    first_mw, per_mw, per_gap = np.full(mw.shape, most_mw), 1 / mw, 1 / (mw[1] - mw[0])
    starts = run_starts(columns[0] * len(room.base) + columns[1])
    a, b, r = np.empty(mw.shape[1]), np.empty(mw.shape[1]), -1
    for kind in range(len(smaller)):
        at_smaller, at_larger = smaller[kind], larger[kind]
        for row in range(len(at_smaller)):
            r += 1
            for run in range(len(starts) - 1):
                start, end = starts[run], starts[run + 1]
                y0 = room.base[columns[0, start], r]
                for pair in range(start, end):
                    chord = (at_smaller[row, pair] ** 2 - y0**2) * per_mw[0, pair]
                    b[pair] = ((at_larger[row, pair] ** 2 - y0**2) * per_mw[1, pair] - chord) * per_gap[pair]
                    a[pair] = (chord - b[pair] * mw[0, pair]) * (0.5 / y0)
                for k in range(2):
                    hour, sooner = columns[k, start], False
                    y0, fall, rise = room.base[hour, r], room.fall[hour, r], room.rise[hour, r]
                    for pair in range(start, end):
                        sooner |= _may_cross(2 * y0 * a[pair], b[pair], fall, rise, TIE * first_mw[k, pair])
                    if not sooner:
                        continue
                    for pair in range(start, end):
                        slope = 2 * y0 * a[pair]
                        if _may_cross(slope, b[pair], fall, rise, TIE * first_mw[k, pair]):
                            down, up = _crossing(-slope, -b[pair], -fall), _crossing(slope, b[pair], rise)
                            first_mw[k, pair] = min(first_mw[k, pair], down, up)
    return first_mw
