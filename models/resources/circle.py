"""An inverter's `P² + Q² ≤ 1`, as linear constraints on a polygon."""

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.solvers.linear import Builder

CHORDS = 12  # to a quarter of the inverter's circle; they lie at most 0.22% inside it


def corners(sides: int = CHORDS, outside: bool = False) -> FloatArray:
    """Return ([P, Q], corner) of a quarter of the circle's chords from `P = 0` to 1, or of its tangents."""
    step = np.pi / 2 / sides
    angle = step * (np.arange(sides) + 0.5 if outside else np.arange(sides + 1))
    return (np.array([np.sin(angle), np.cos(angle)]) / (np.cos(step / 2) if outside else 1.0)).round(15)


def chords() -> tuple[FloatArray, FloatArray]:
    """Return the width in `P` of each chord from `P = 0` to 1, and its fall in `Q`."""
    P, Q = np.diff(corners())
    return P, -Q


def within_circle(
    program: Builder, real: list[IntArray], reactive: list[IntArray], most: FloatArray, polygon: FloatArray
) -> None:
    """Hold each hour's sums of these columns within a mix of the polygon's corners. It ends where `P` is at `most`."""
    (P, Q), count, t = polygon, len(most), np.arange(len(most))
    corner, hour = np.nonzero(np.append(-1.0, P[:-1])[:, None] < most)
    mix, along = program.variables(len(hour)), np.minimum(P[corner], most[hour])
    for columns, room in ((real, along), (reactive, np.interp(along, P, Q))):
        terms: list[Term] = [(t, column, 1.0) for column in columns]
        program.constrain(count, [*terms, (hour, mix, -room)], high=0.0)
    program.constrain(count, [(hour, mix, 1.0)], high=1.0)
