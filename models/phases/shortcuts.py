"""Foreseeing where the capacitors of each hour come to rest, so that a year need not switch its way there.

Each round of switching costs a power flow. But while the capacitors stand one way, what they measure is a smooth
function of the demand, and a fit can be read in its place. An hour is foreseen only if every round comes out the same
for any reading within the fit's error. The others are switched in full, so the rule is the same for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import kernel
from models.phases.circuit import Role
from models.phases.controls import MOST_SWITCHINGS, Banks, switch
from models.phases.lanes import WIDTH, Tile, get, lanes, put, sqrt, squared
from models.phases.power_flow import SWITCHING_TOLERANCE_PU
from models.phases.sparse import Rows
from models.phases.start import Start, Terms
from models.phases.tiling import by_hour, by_tile, padded

FEWEST_HOURS = 32  # that are worth a fit of their own
SAFETY = 3.0  # times the largest error of a fit in its own hours
CORNERS = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)  # of an error, along and across a reading


class Fit(NamedTuple):
    """For one setting of the capacitors."""

    start: Start
    sensed: ComplexArray  # by (sensor, term)
    error: FloatArray  # by sensor


class Outset(NamedTuple):
    """How each hour begins."""

    starts: list[Start]
    start: IntArray  # by hour, like the rest
    steps_on: FloatArray  # by (capacitor, hour)
    operations: FloatArray  # likewise
    switching: BoolArray
    tap: FloatArray | None = None  # by (regulator, hour), if not that of the start

    @classmethod
    def plain(cls, start: Start, steps_on: FloatArray | IntArray, switching: bool = True) -> "Outset":
        on = np.array(steps_on, float)
        return cls([start], np.zeros(on.shape[1], np.int64), on, 0 * on, np.full(on.shape[1], switching))

    def of(self, hours: IntArray) -> "Outset":
        own = self.start[hours], self.steps_on[:, hours], self.operations[:, hours], self.switching[hours]
        return Outset(self.starts, *own, None if self.tap is None else self.tap[:, hours])


# From the steps that are on, the hours to fit, and a start for them. None if those hours have no solution.
Fitter = Callable[[FloatArray, IntArray, Start], Fit | None]


def foreseen(banks: Banks, terms: Terms, outset: Outset, fit: Fitter) -> tuple[Outset, BoolArray]:
    """With the hours that were followed to their rest. What it holds for the others means nothing."""
    rested, moving = np.zeros(len(terms.explained), bool), np.flatnonzero(terms.explained)
    for _ in range(MOST_SWITCHINGS * int(banks.steps.sum())):
        going_on = [np.empty(0, np.int64)]
        for hours in _alike(outset, moving):
            before = outset.steps_on[:, hours[0]].copy()
            if (found := fit(before, terms.spread(hours), outset.starts[outset.start[hours[0]]])) is None:
                continue
            outset.start[hours] = len(outset.starts)
            outset.starts.append(found.start)
            rounds = _rounds(banks, found, terms.values[:, hours], outset.of(hours))
            sure = (rounds == rounds[0]).all(axis=(0, 1, 2))
            outset.steps_on[:, hours], outset.operations[:, hours] = rounds[0]
            same = (rounds[0, 0] == before[:, None]).all(axis=0)
            rested[hours[sure & same]] = True
            going_on.append(hours[sure & ~same])
        moving = np.concatenate(going_on)
    return outset, rested & (outset.operations <= MOST_SWITCHINGS * banks.steps[:, None]).all(axis=0)


def _alike(outset: Outset, hours: IntArray) -> list[IntArray]:
    """The groups of these hours that have the same steps on, and are large enough."""
    if len(hours) < FEWEST_HOURS:
        return []
    group = settings(outset.steps_on[:, hours])
    return [hours[group == one] for one in np.flatnonzero(np.bincount(group) >= FEWEST_HOURS)]


def settings(steps_on: FloatArray) -> IntArray:
    """By hour: a number that is equal where the same steps are on."""
    rows = np.ascontiguousarray(steps_on.T, np.uint8)
    return np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]


def _rounds(banks: Banks, fit: Fit, terms: FloatArray, before: Outset) -> FloatArray:
    """By (corner, [steps on, operations], capacitor, hour): after one round on readings that are off that way."""
    columns, direct = padded(terms.shape[1]), banks._replace(sensed=Rows.of(sparse.eye_array(len(fit.error))))
    is_current = (banks.role >= Role.MEAN_A) & (banks.role != Role.POWER_V)
    own, found = by_tile(terms[:, columns]), []
    for corner in CORNERS:
        on, operations = by_tile(before.steps_on[:, columns]), by_tile(before.operations[:, columns])
        _round(direct, fit, np.where(is_current, corner, corner.real), own, on, operations)
        found.append([by_hour(on), by_hour(operations)])
    return np.array(found)[..., : terms.shape[1]]


@kernel
def _round(banks: Banks, fit: Fit, way: ComplexArray, terms: Tile, on: Tile, operations: Tile) -> None:
    x, ready = np.empty((len(way), 2, WIDTH)), np.ones(WIDTH, np.bool_)
    profiles, since = np.zeros((banks.first_profile[-1], WIDTH)), np.zeros(WIDTH, np.int64)
    for t in range(len(terms)):
        own = terms[t]
        for s in range(len(way)):
            reading = lanes(0j)
            for k in range(len(own)):
                reading += fit.sensed[s, k] * get(own, k)
            share = SAFETY * fit.error[s] / sqrt(squared(reading) + 1e-30) + SWITCHING_TOLERANCE_PU
            put(x, s, reading * (1 + way[s] * share))
        switch(banks, x, ready, on[t], operations[t], profiles, since, np.full(WIDTH, np.inf))
