"""The limits of all of a feeder's states as one vector, and those of them that a purchase must watch."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.interface import CURRENT_TOLERANCE_A
from models.network.leeway import VOLTAGE_TOLERANCE_PU, drift_pu
from models.outages.worst import WorstPoint
from models.solvers.dispatch import Limits

MW_PER_PU = 30.0  # weighs a voltage violation against an overload, where both cannot be cured
MOST_NEW_CURRENTS, MOST_NEW_VOLTAGES = 48, 3
PAIRS_AT_ONCE = 256


class Gauges:
    """By (state, limit, hour). A state's limits are its conductors, then its sites' upper and their lower voltages.

    DER must cure every overload, and a voltage only in the intact network and where a project would. It may hardly make
    a voltage worse than it is, in any state. A state with no solution has no limits.
    """

    def __init__(self, before: WorstPoint, cures_voltage: BoolArray) -> None:
        frame = before.states[0].frame
        self.conductors, self.sites = len(frame.conductors), len(frame.sites)
        stated = []
        for state in before.states:
            low, high = state.voltage_limits_pu
            stated.append(np.concatenate([state.ampacity_a[frame.conductors.owner], high, -low]))
        self.start = self.read(before)
        limit = np.where(np.isnan(self.start), np.inf, np.nan_to_num(stated, nan=np.inf, posinf=np.inf)[..., None])
        beyond = (self.start - limit)[:, self.conductors :].reshape(len(limit), 2, self.sites, -1)
        drift = drift_pu(np.fmax.reduce(beyond, axis=2)).repeat(self.sites, axis=1)
        drift[0][:, cures_voltage] = 0.0
        self.worst = np.fmax(limit, self.start + np.pad(drift, ((0, 0), (self.conductors, 0), (0, 0))))
        self.limit = self.worst.copy()
        self.limit[:, : self.conductors] = limit[:, : self.conductors]
        self.limit[0][:, cures_voltage] = limit[0][:, cures_voltage]
        counts = [self.conductors, 2 * self.sites]
        self.tolerance = np.repeat([CURRENT_TOLERANCE_A, VOLTAGE_TOLERANCE_PU], counts)
        self.slack = np.repeat([0.0, VOLTAGE_TOLERANCE_PU], counts)  # by which an answer may pass a limit
        per_a = frame.conductors.spread(frame.branches.mva_per_a)
        self.mw = np.append(per_a, np.full(2 * self.sites, MW_PER_PU))

    @staticmethod
    def read(point: WorstPoint) -> FloatArray:
        each = [point.of(number) for number in range(len(point.states))]
        return np.array([np.vstack([one.current_a, one.watched_voltage_pu, -one.watched_voltage_pu]) for one in each])

    def leading(self, excess: FloatArray) -> list[tuple[int, int]]:
        """Pairs of state and limit to watch, from one hour's excess of those not yet watched, by (state, limit).

        Each limit is taken in its worst state. Of many currents the worst half are taken, and a spread of the rest.
        """
        state, most = excess.argmax(axis=0), excess.max(axis=0) * self.mw
        broken = np.flatnonzero(most > 0)
        broken = broken[np.argsort(-most[broken], kind="stable")]
        family = np.searchsorted([self.conductors, self.conductors + self.sites], broken, "right")
        currents = broken[family == 0]
        if len(currents) > MOST_NEW_CURRENTS:
            half = MOST_NEW_CURRENTS // 2
            currents = currents[np.append(np.arange(half), np.linspace(half, len(currents) - 1, half).astype(int))]
        chosen = np.concatenate([currents, *(broken[family == side][:MOST_NEW_VOLTAGES] for side in (1, 2))])
        return list(zip(state[chosen].tolist(), chosen.tolist(), strict=True))


class Tangent(NamedTuple):
    """One limit's reading near some DER, in MW: `constant + slopes·der`. A current has two rows, as it is a phasor."""

    slopes: FloatArray  # by (row, place)
    constant: FloatArray
    purity: FloatArray | None  # of a current, by site: 1 where a MW injected takes a MW off the conductor

    def at(self, der: FloatArray) -> float:
        rows = self.constant + self.slopes @ der
        return float(np.hypot(*rows) if len(rows) == 2 else rows[0])


def tangents(point: WorstPoint, gauges: Gauges, wanted: IntArray) -> list[Tangent]:
    """For each row of state, limit and column. A current turns as much for a MW as it falls for a MVAr."""
    found: dict[int, Tangent] = {}
    der = np.zeros((2, gauges.sites, len(point.hours))) if point.der is None else point.der
    for state, of_current in {(row[0], row[1] < gauges.conductors) for row in wanted.tolist()}:
        own, one = (
            np.flatnonzero((wanted[:, 0] == state) & ((wanted[:, 1] < gauges.conductors) == of_current)),
            point.of(state),
        )
        for rows in np.split(own, np.arange(PAIRS_AT_ONCE, len(own), PAIRS_AT_ONCE)):
            limit, column = wanted[rows, 1:].T
            if of_current:
                slopes, reading = one.current_slopes(limit, column), one.current_a[limit, column]
                conductors, at = np.unique(limit, return_inverse=True)
                purity = np.hypot(*slopes) * np.hypot(*one.carried(conductors)[:, at, column]) / reading
                slopes = np.array([slopes, [slopes[1], -slopes[0]]])
                now = np.array([reading, 0 * reading])
            else:
                side, site = np.divmod(limit - gauges.conductors, gauges.sites)
                slopes = (1 - 2 * side) * one.voltage_slopes(site, column)[None]
                now = (1 - 2 * side) * one.voltage_pu[site, column][None]
            for k, row in enumerate(rows.tolist()):
                mine = gauges.mw[limit[k]] * slopes[..., k].reshape(len(slopes), -1)
                constant = gauges.mw[limit[k]] * now[:, k] - mine @ der[..., column[k]].ravel()
                found[row] = Tangent(mine, constant, purity[:, k] if of_current else None)
    return [found[row] for row in range(len(wanted))]


def as_limits(watched: list[Tangent], limit_mw: FloatArray, excused_mw: FloatArray) -> Limits:
    order = sorted(range(len(watched)), key=lambda k: -len(watched[k].constant))
    return Limits(
        cones=sum(len(one.constant) == 2 for one in watched),
        slopes=np.vstack([watched[k].slopes for k in order]),
        constant=np.concatenate([watched[k].constant for k in order]),
        limit=limit_mw[order],
        excused=excused_mw[order],
    )
