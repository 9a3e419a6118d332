"""Tangents to the limits. A limit that is convex lies above each, so a program on tangents can only cost less."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.optimisation.limits import PAIRS_AT_ONCE, STRICT, Limits, ReplayedHours, Violations

WATCHED = 3  # limits in an hour with no need, in which a battery is likely to recharge


class Cuts(NamedTuple):
    """Each is `constant + slopes·DER + part_slopes·built ≤ allowance·eased` in one hour, along the last axis."""

    limit: IntArray
    hour: IntArray
    part: IntArray  # that eases it
    constant: FloatArray
    allowance: FloatArray
    part_slopes: FloatArray  # by (part, cut), if the wires were designed
    slopes: np.ndarray  # by ([real, reactive], site, cut); or by (unit, flow, cut), for the units of one program
    lost: np.ndarray  # by (unit, flow, cut): the part of those slopes that one site takes with it, if one may fail

    def only(self, chosen: IntArray | BoolArray) -> "Cuts":
        return Cuts._make(values[..., chosen] for values in self)

    @classmethod
    def joined(cls, each: Sequence["Cuts"]) -> "Cuts":
        return cls._make(np.concatenate(values, axis=-1) for values in zip(*each, strict=True))


def tangents(replay: ReplayedHours, at: Violations, hours: IntArray) -> Iterator[tuple[Cuts, IntArray]]:
    """Yield the tangents at the replay's DER, a few at a time, with their positions. `hours` were asked for."""
    for start in range(0, len(at.limit), PAIRS_AT_ONCE):
        some = at.only(np.arange(start, min(start + PAIRS_AT_ONCE, len(at.limit))))
        slopes, constant, part = replay.slopes(some).astype(np.float32), replay.excess(some), replay.part(some)
        if replay.der is not None:
            used = np.flatnonzero(replay.der.any(axis=(0, 2)))
            constant -= (slopes[:, used] * replay.der[:, used][..., some.column]).sum(axis=(0, 1))
        allowance, part_slopes = np.zeros(len(part)), replay.part_slopes(some)
        allowance[part != STRICT] = replay.allowance(some.only(part != STRICT))
        cuts = Cuts(
            some.limit, hours[replay.rows[some.column]], part, constant, allowance, part_slopes, slopes, slopes[:0]
        )
        (solved,) = np.nonzero(np.isfinite(constant + allowance))
        yield cuts.only(solved), start + solved


def first_cuts(limits: Limits, hours: IntArray, left: Violations, built: BoolArray, every: bool) -> Iterator[Cuts]:
    """Yield tangents with no DER: to each hour's leading limits, and with `every` to each other in its worst hour."""
    peaks = limits.leading(left.worst_by(left.limit)._replace(column=0 * np.unique(left.limit)))
    peaks = peaks.only(np.argsort(-peaks.mw, kind="stable")[:WATCHED])
    for replay in limits.with_parts(built).replay(hours):
        passed = replay.violations(built)
        quiet = np.setdiff1d(np.arange(len(replay.rows)), passed.column)
        watched = peaks.only(np.tile(np.arange(len(peaks.limit)), len(quiet)))
        watched = watched._replace(column=np.repeat(quiet, len(peaks.limit)))
        chosen = [limits.leading(passed), watched.only(watched.state < len(replay.season.states))]
        if every:
            currents = passed.only(passed.limit < limits.conductors)
            chosen.append(currents.worst_by(currents.limit))
        at = Violations.joined(chosen)
        yield from (cuts for cuts, _ in tangents(replay, at.worst_by(at.limit * len(replay.rows) + at.column), hours))
