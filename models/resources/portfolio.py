"""Operating sized resources together for the least overload, as a utility would call on them.

A current is convex in the injections, so each exact power flow gives a tangent below it. Tangents are added to
a linear program until its dispatch does in the exact power flow what the program expects.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.resources.kinds import Resource, Window
from models.solvers.linear import LinearProgram

MARGIN_A = 0.05  # aimed for below each limit
TOLERANCE_A = 1e-5
MAX_ROUNDS = 30
STEP_MW = 1e-5
EFFORT = 1e-3  # in amps of overload, for each MWh that a resource is called on

# From MW by (member, [real, reactive], hour) to amps above each limit, by (limit, hour).
Excess = Callable[[FloatArray], FloatArray]


class Sized(NamedTuple):
    resource: Resource
    mw: float


class Sheddable(NamedTuple):
    """Load that some members share."""

    members: list[int]
    mw: FloatArray  # by hour of the window


def least_overload(
    members: list[Sized], window: Window, blocks: Iterable[tuple[IntArray, Excess]], loads: Iterable[Sheddable] = ()
) -> FloatArray:
    """MW by (member, [real, reactive], hour of the window). Each block has positions in the window."""
    blocks, program = list(blocks), LinearProgram()
    operations = [member.resource.operate(program, window) for member in members]
    for member, operation in zip(members, operations, strict=True):
        for columns, weight in operation.effort:
            program.set_cost(columns, EFFORT * member.mw * weight)
    columns, size = np.array([one.output for one in operations]), np.array([one.mw for one in members])[:, None, None]
    t = np.arange(len(window.hours))
    for load in loads:
        program.constrain(len(t), [(t, columns[one, 0], members[one].mw) for one in load.members], high=load.mw)
    left: dict[tuple[int, int], int] = {}  # the column of what stays above a limit in an hour
    best: tuple[float, FloatArray] | None = None
    for _ in range(MAX_ROUNDS):
        x, total, settled = program.solve(), 0.0, True
        output = x[columns] * size
        for rows, excess in blocks:
            now = excess(output[..., rows])
            total += np.nan_to_num(np.maximum(now, 0), nan=1e6).sum()
            limit, hour = np.nonzero(now > TOLERANCE_A)
            keys = list(zip(limit.tolist(), rows[hour].tolist(), strict=True))
            surprise = now[limit, hour] > np.array([x[left[key]] if key in left else 0.0 for key in keys])
            if not surprise.any():
                continue
            settled = False
            new = [key for key in keys if key not in left]
            left |= zip(new, (added := program.variables(len(new))).tolist(), strict=True)
            program.set_cost(added, 1.0)
            limit, hour, cut = limit[surprise], hour[surprise], np.arange(surprise.sum())
            slope = _slopes(excess, output[..., rows], now, limit, hour)
            terms: list[Term] = [
                (cut, np.array([left[key] for key in keys])[surprise], -1.0),
                (np.broadcast_to(cut, slope.shape).ravel(), columns[..., rows[hour]].ravel(), (slope * size).ravel()),
            ]
            reach = (slope * output[..., rows[hour]]).sum(axis=(0, 1)) - now[limit, hour] - MARGIN_A
            program.constrain(len(cut), terms, high=reach)
        if best is None or total < best[0]:
            best = (total, output)
        if settled:
            break
    assert best is not None
    return best[1]


def _slopes(excess: Excess, output: FloatArray, now: FloatArray, limit: IntArray, hour: IntArray) -> FloatArray:
    """Amps for each MW, by (member, [real, reactive], cut)."""
    slope = np.empty((len(output), 2, len(limit)))
    for index in np.ndindex(slope.shape[:2]):
        nudged = output.copy()
        nudged[index] += STEP_MW
        slope[index] = (excess(nudged) - now)[limit, hour] / STEP_MW
    return np.nan_to_num(slope)
