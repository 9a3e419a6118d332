"""An inverter's `P² + Q² ≤ 1`, as linear constraints on chords of that circle."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.solvers.linear import Builder

CHORDS = 12  # to a quarter of the inverter's circle; they lie at most 0.22% inside it


class Mix(NamedTuple):
    """Columns, each of one hour and one corner, and the real and reactive power of that corner."""

    columns: IntArray
    hour: IntArray
    along: FloatArray
    across: FloatArray


def among_corners(program: Builder, P: IntArray, Q: IntArray, most: FloatArray, drawing: int) -> Mix:
    """The same chords as in `within_circle`, as a mix of their corners. Once sized, that takes far fewer rows.

    The mix gives `P` and the room for `|Q|`. The chords end at the `most` that `P` can be, and the quarter in which
    real power is drawn has `drawing` chords.
    """
    angle = np.append(np.linspace(0, np.pi / 2, CHORDS + 1), np.linspace(np.pi / 2, np.pi, drawing + 1)[1:])
    count, t = len(P), np.arange(len(P))
    along, across = np.cos(angle).round(15), np.sin(angle).round(15)
    needed_above = np.concatenate([[0.0], along[2:], [-1.0]])  # the first corner gives `P` with no effort
    corner, hour = np.nonzero((needed_above[:, None] < most) | (along <= 0)[:, None])
    mix, real = program.variables(len(hour)), np.minimum(along[corner], most[hour])
    room = np.interp(real, along[::-1], across[::-1]) * (corner > 0)
    program.constrain(count, [(t, P, 1.0), (hour, mix, -real)], 0.0, 0.0)
    for sign in (1.0, -1.0):
        program.constrain(count, [(t, Q, sign), (hour, mix, -room)], high=0.0)
    program.constrain(count, [(hour, mix, 1.0)], high=1.0)
    return Mix(mix, hour, real, room)


def chords() -> tuple[FloatArray, FloatArray]:
    """From `P = 0` to 1: the width of each in `P`, and its fall in `Q`."""
    angle = np.linspace(0, np.pi / 2, CHORDS + 1)
    return np.diff(np.sin(angle)), -np.diff(np.cos(angle))


def within_circle(program: Builder, P: IntArray, Q: IntArray) -> IntArray:
    """`|P|` is made up of the chords' widths, and each that is used lowers the room for `|Q|`. Returns `|Q|`."""
    count, t = len(P), np.arange(len(P))
    width, fall = chords()
    used, row = program.variables(count * CHORDS, 0.0, np.tile(width, count)), np.repeat(t, CHORDS)
    size = program.variables(count)
    for sign in (1.0, -1.0):
        program.constrain(count, [(t, P, sign), (row, used, -1.0)], high=0.0)
        program.constrain(count, [(t, Q, sign), (t, size, -1.0)], high=0.0)
    program.constrain(count, [(t, size, 1.0), (row, used, np.tile(fall / width, count))], high=1.0)
    return size
