"""Finding the overloads of an outage without solving every hour.

Hours of like load form a group. Its four corners give every element the most or the least real power that it has in
the group, with the most or the least reactive power. A group whose corners all stay well within every rating is
passed over, and any other is divided once more before its hours are solved.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.demand import Demand, hour_blocks
from models.network.outages.state import Island, OutageState

MOST_GROUPS, FEWEST_HOURS = 16, 8  # so that the corners of all groups fill one tile of the power flow
FEW_PROFILES = 8
SAME = 1e-6  # of a loading or a voltage
CLEAR = 0.9  # of a rating. The room is for what the corners miss: mixed flows, regulators and switched capacitors


class OverloadScan(NamedTuple):
    """What the power flows of one island, or of a whole state, show. The first three fields are by overload."""

    conductor: IntArray
    hour: IntArray
    current_a: FloatArray
    exporting: IntArray  # hours in which a reverse flow overloads something
    unsolved: IntArray  # hours
    peak_loading: float  # NaN if no hour has a solution
    min_voltage_pu: float
    undervoltage_pu: float  # of the hours that were solved
    overvoltage_pu: float
    hours_solved: int


@dataclass(frozen=True, eq=False)
class Groups:
    demand: Demand
    every: IntArray  # hours

    @cached_property
    def hours(self) -> list[IntArray]:
        """The hours, halved again and again, each time along the part of the load that varies most."""
        traits, groups = _traits(self.demand, self.every), [np.arange(len(self.every))]
        while len(groups) < MOST_GROUPS and len(groups[-1]) >= 2 * FEWEST_HOURS:
            by = (traits[np.ptp(traits[:, group], axis=1).argmax(), group] for group in groups)
            ranked = (group[np.argsort(trait, kind="stable")] for group, trait in zip(groups, by, strict=True))
            groups = [half for group in ranked for half in np.array_split(group, 2)]
        return [self.every[group] for group in groups]

    @cached_property
    def corners(self) -> Demand:
        """A demand whose hours are the four corners of each group, by (corner, group) and flattened."""
        demand, starts = self.demand, np.cumsum([0, *map(len, self.hours[:-1])])
        ranked = demand.profiles[:, np.concatenate(self.hours)]
        high, low = np.maximum.reduceat(ranked, starts, axis=1), np.minimum.reduceat(ranked, starts, axis=1)
        # A profile has a row for real and for reactive power, and for elements that draw and that supply it.
        rows = [[high, high, low, low], [low, low, high, high], [high, low, high, low], [low, high, low, high]]
        return demand._replace(
            p_profile=demand.p_profile + len(high) * (demand.p_mw < 0),
            q_profile=demand.q_profile + len(high) * (2 + (demand.q_mvar < 0)),
            profiles=np.block(rows),
        )

    @cached_property
    def divided(self) -> list["Groups"]:
        return [Groups(self.demand, group) for group in self.hours]

    def bounds(self, island: Island) -> FloatArray:
        """Return each group's highest loading and lowest voltage. A corner with no solution is infinitely loaded."""
        extremes = island.network.operate(island.share_of(self.corners), np.arange(4 * len(self.hours))).extremes
        loading, voltage = np.nan_to_num(extremes.max_loading, nan=np.inf), np.nan_to_num(extremes.min_voltage_pu)
        return np.array([loading.reshape(4, -1).max(axis=0), voltage.reshape(4, -1).min(axis=0)])


def _traits(demand: Demand, hours: IntArray) -> FloatArray:
    """Return the MW by (part, hour). A part is what follows one profile or, with many, all load or all generation."""
    profiles = demand.profiles[:, hours]
    sizes = np.array([np.bincount(demand.p_profile, (sign * demand.p_mw).clip(0), len(profiles)) for sign in (1, -1)])
    used = sizes.any(axis=0)
    return sizes.sum(axis=0)[used, None] * profiles[used] if 0 < used.sum() <= FEW_PROFILES else sizes @ profiles


def screened(island: Island, groups: Groups) -> OverloadScan:
    """Solve only the hours that may overload something, or may hold the highest loading or the lowest voltage."""
    coarse, fine = groups.bounds(island), cache(lambda k: groups.divided[k].bounds(island))

    def passing(bounds: FloatArray, loading: float, voltage: float) -> list[int]:
        chosen = (bounds[0] > loading) | (bounds[1] < voltage)
        return np.union1d(np.flatnonzero(chosen), [bounds[0].argmax(), bounds[1].argmin()]).tolist()

    def suspects(loading: float, voltage: float) -> IntArray:
        parts = [(k, j) for k in passing(coarse, loading, voltage) for j in passing(fine(k), loading, voltage)]
        return np.concatenate([groups.divided[k].hours[j] for k, j in parts])

    scan = in_hours(island, groups.demand, hours := suspects(CLEAR, 0.0))
    more = suspects(float(np.fmin(scan.peak_loading + SAME, CLEAR)), scan.min_voltage_pu - SAME)
    return in_hours(island, groups.demand, more) if len(more) > len(hours) else scan


def in_hours(island: Island, demand: Demand, hours: IntArray) -> OverloadScan:
    """Solve every one of these hours."""
    overloads, extremes = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], []
    for block in hour_blocks(hours, island.network.size):
        point = island.network.operate(island.share_of(demand), block)
        extremes.append(point.extremes)
        if np.nansum(point.extremes.overloaded):
            conductor, column = np.nonzero(point.current_a > point.rating_a)
            overloads.append((conductor, block[column], point.current_a[conductor, column]))
    lowest, _, under, over, loading, _, exporting = np.hstack(extremes)
    worst = np.fmax.reduce(loading), np.fmin.reduce(lowest), *np.fmax.reduce([under, over], axis=1, initial=0.0)
    by_overload = map(np.concatenate, zip(*overloads, strict=True))
    return OverloadScan._make(
        (*by_overload, hours[exporting > 0], np.sort(hours[np.isnan(loading)]), *worst, len(hours))
    )


def of_state(state: OutageState, groups: Groups, screen: bool) -> OverloadScan:
    """Scan each island of a state. Overloads are sorted by hour, and dropped in hours with no solution."""
    scans = [
        screened(each, groups) if screen else in_hours(each, groups.demand, groups.every) for each in state.islands
    ]
    conductor = np.concatenate([at.conductor[scan.conductor] for scan, at in zip(scans, state.places, strict=True)])
    fields = list(zip(*scans, strict=True))
    (hour, current_a, exporting, unsolved), (loading, lowest, *others) = map(np.concatenate, fields[1:5]), fields[5:]
    order = np.lexsort((conductor, hour))
    order = order[~np.isin(hour[order], unsolved)]
    by_hour = conductor[order], hour[order], current_a[order], np.unique(exporting), np.unique(unsolved)
    return OverloadScan._make((*by_hour, np.max(loading), np.min(lowest), *map(max, others)))
