"""The worst that each limit sees in the hours of a year, in the exact power flow.

Limits are numbered as in `Limits`. The *excess* of one is by how much it is passed, in amps or in p.u.
"""

from dataclasses import dataclass, field

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.extremes import VOLTAGE_TOLERANCE_PU
from models.network.interface import Network, OperatingPoint
from models.optimisation.limits import TOLERATED, Limits, ReplayedHours


def excess_at(network: Network, point: OperatingPoint, limit: IntArray, column: IntArray) -> FloatArray:
    """Return the excess of each limit in its column of an operating point. No rating counts as twice the load."""
    side, site = np.divmod(limit - len(network.conductors), len(network.sites))
    excess, is_current = np.empty(len(limit)), limit < len(network.conductors)
    amps = point.current_a[limit[is_current], column[is_current]]
    excess[is_current] = np.maximum(amps - point.rating_a[limit[is_current], 0], -amps)
    side, site, column = side[~is_current], site[~is_current], column[~is_current]
    excess[~is_current] = (2 * side - 1) * (point.voltage_pu[site, column] - network.voltage_limits_pu[side, site])
    return excess


@dataclass(eq=False)
class Trial:
    """One year with some measures built, as the shared loop replays it. Arrays are by limit, at its worst."""

    limits: Limits
    unchecked: IntArray  # the hours to replay
    der: None = None
    unsolved: set[int] = field(default_factory=set)  # the hours in which some state has no power flow

    def __post_init__(self) -> None:
        count = len(self.limits.part)
        self.excess, self.peak_a = np.full(count, -np.inf), np.zeros(self.limits.conductors)
        self.loading = np.zeros(self.limits.conductors)  # the highest share of its rating
        self.season, self.state, self.hour = np.zeros((3, count), np.int64)

    def replayed(self) -> "Trial":
        for replay in self.limits.replay(self.unchecked):
            self.refine(replay, True)
        return self

    def refine(self, replay: ReplayedHours, settled: bool) -> None:
        season = next(k for k, each in enumerate(self.limits.seasons) if each is replay.season)
        for state, (network, point) in enumerate(zip(replay.season.states, replay.points, strict=True)):
            self.unsolved.update(replay.hours[~point.solved].tolist())
            if not len(solved := np.flatnonzero(point.solved)):
                continue
            kept = slice(None) if point.solved.all() else solved
            columns = [point.current_a[:, kept].argmax(axis=1)]
            if not state:  # as in the plan, no voltage need be cured during an outage
                voltage_pu = point.voltage_pu[:, kept]
                columns += [voltage_pu.argmin(axis=1), voltage_pu.argmax(axis=1)]
            column = solved[np.concatenate(columns)]
            excess = excess_at(network, point, np.arange(len(column)), column)
            worse = np.flatnonzero(excess > self.excess[: len(column)])
            self.excess[worse], self.hour[worse] = excess[worse], replay.hours[column[worse]]
            self.season[worse], self.state[worse] = season, state
            amps = point.current_a[np.arange(len(self.peak_a)), column[: len(self.peak_a)]]
            self.peak_a, self.loading = np.fmax(self.peak_a, amps), np.fmax(self.loading, amps / point.rating_a[:, 0])

    def beyond(self, allowance: FloatArray | float = 0.0) -> FloatArray:
        """Return by how much each excess is more than the scan tolerates and it is allowed; −∞ if out of scope."""
        tolerance = VOLTAGE_TOLERANCE_PU * (np.arange(len(self.excess)) >= self.limits.conductors)
        return np.where(self.limits.part == TOLERATED, -np.inf, self.excess - allowance - tolerance)

    def passed(self) -> BoolArray:
        return self.beyond() > 0
