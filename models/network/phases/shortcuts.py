"""Predicting where the capacitors of each hour come to rest, so that a year need not switch its way there.

Each round of switching costs a power flow. But while the capacitors stand one way, what they measure is a smooth
function of the demand, and a fit can be read in its place. An hour is predicted only if every round comes out the same
for any reading within the fit's error. The others are switched in full, so the rule is the same for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.compiled import kernel
from models.network.phases.circuit import SensorRole
from models.network.phases.controls import MOST_SWITCHINGS, Banks, switch
from models.network.phases.power_flow import SWITCHING_TOLERANCE_PU
from models.network.phases.simd import WIDTH, Tile
from models.network.phases.sparse import Rows
from models.network.phases.start import Basis, Start
from models.network.phases.tiling import by_hour, by_tile, padded

FEWEST_HOURS = 32  # that are worth a fit of their own
SAFETY = 3.0  # times the largest error of a fit in its own hours
CORNERS = (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)  # of an error, along and across a reading


class StateFit(NamedTuple):
    """A polynomial fit of the state and of the capacitors' readings, with one set of steps switched on."""

    start: Start
    sensed: ComplexArray  # by (sensor, term)
    error: FloatArray  # by sensor


class InitialState(NamedTuple):
    """How each hour begins."""

    starts: list[Start]
    start: IntArray  # by hour, like the rest
    steps_on: FloatArray  # by (capacitor, hour)
    operations: FloatArray  # likewise
    switching: BoolArray
    tap: FloatArray | None = None  # by (regulator, hour), if not that of the start

    @classmethod
    def plain(cls, start: Start, steps_on: FloatArray | IntArray) -> "InitialState":
        on = np.array(steps_on, float)
        return cls([start], np.zeros(on.shape[1], np.int64), on, 0 * on, np.ones(on.shape[1], bool))

    @classmethod
    def held(cls, start: Start, steps_on: FloatArray | IntArray, hours: int) -> "InitialState":
        """Return the state of so many hours, in which these steps stay on and nothing switches."""
        on = np.tile(steps_on.astype(float)[:, None], hours)
        return cls.plain(start, on)._replace(switching=np.zeros(hours, bool))

    def of(self, hours: IntArray) -> "InitialState":
        chosen = self.start[hours], self.steps_on[:, hours], self.operations[:, hours], self.switching[hours]
        return InitialState(self.starts, *chosen, None if self.tap is None else self.tap[:, hours])


# From the steps that are on, the hours to fit, and a start for them. None if those hours have no solution.
Fitter = Callable[[FloatArray, IntArray, Start], StateFit | None]


def predict_switching(banks: Banks, terms: Basis, initial: InitialState, fit: Fitter) -> tuple[InitialState, BoolArray]:
    """Advance `initial` to where the capacitors come to rest, and tell for which hours that is certain."""
    rested, moving = np.zeros(len(terms.explained), bool), np.flatnonzero(terms.explained)
    for _ in range(MOST_SWITCHINGS * int(banks.steps.sum())):
        going_on = [np.empty(0, np.int64)]
        for hours in _alike(initial, moving):
            before = initial.steps_on[:, hours[0]].copy()
            if (fitted := fit(before, terms.spread(hours), initial.starts[initial.start[hours[0]]])) is None:
                continue
            initial.start[hours] = len(initial.starts)
            initial.starts.append(fitted.start)
            rounds = _rounds(banks, fitted, terms.values[:, hours], initial.of(hours))
            sure = (rounds == rounds[0]).all(axis=(0, 1, 2))
            initial.steps_on[:, hours], initial.operations[:, hours] = rounds[0]
            same = (rounds[0, 0] == before[:, None]).all(axis=0)
            rested[hours[sure & same]] = True
            going_on.append(hours[sure & ~same])
        moving = np.concatenate(going_on)
    return initial, rested & (initial.operations <= MOST_SWITCHINGS * banks.steps[:, None]).all(axis=0)


def _alike(initial: InitialState, hours: IntArray) -> list[IntArray]:
    """The groups of these hours that have the same steps on, and are large enough."""
    if len(hours) < FEWEST_HOURS:
        return []
    rows = np.ascontiguousarray(initial.steps_on[:, hours].T, np.uint8)
    group = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]
    return [hours[group == number] for number in np.flatnonzero(np.bincount(group) >= FEWEST_HOURS)]


def _rounds(banks: Banks, fit: StateFit, terms: FloatArray, before: InitialState) -> FloatArray:
    """Return the steps and operations after one round of switching, for each of the CORNERS of the fit's error."""
    is_current = ((banks.role >= SensorRole.MEAN_A) & (banks.role != SensorRole.POWER_V))[:, None]
    readings = fit.sensed @ terms
    share = SAFETY * fit.error[:, None] / np.maximum(np.abs(readings), 1e-15) + SWITCHING_TOLERANCE_PU
    at_corners = (readings * (1 + np.where(is_current, corner, corner.real) * share) for corner in CORNERS)
    return np.array([switch_once(banks, values, before.steps_on, before.operations) for values in at_corners])


def switch_once(banks: Banks, readings: ComplexArray, steps_on: FloatArray, operations: FloatArray) -> FloatArray:
    """Return the steps on and the operations after the controls with the least delay have acted on these readings.

    The last axis of each array is the hour. Nothing switches in an hour whose readings are NaN.
    """
    columns, direct = padded(readings.shape[1]), banks._replace(sensed=Rows.of(sparse.eye_array(len(readings))))
    x = by_tile(np.stack([readings.real, readings.imag], axis=1).reshape(2 * len(readings), -1)[:, columns])
    on, counted = by_tile(steps_on[:, columns]), by_tile(operations[:, columns])
    _switch_tiles(direct, x.reshape(len(x), -1, 2, WIDTH), on, counted)
    return np.array([by_hour(on), by_hour(counted)])[..., : readings.shape[1]]


@kernel
def _switch_tiles(banks: Banks, x: Tile, on: Tile, operations: Tile) -> None:
    profiles, since = np.zeros((banks.first_profile[-1], WIDTH)), np.zeros(WIDTH, np.int64)
    for t in range(len(x)):
        switch(banks, x[t], np.isfinite(x[t, 0, 0]), on[t], operations[t], profiles, since, np.full(WIDTH, np.inf))
