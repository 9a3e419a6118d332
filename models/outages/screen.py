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
from models.outages.state import Piece, State

HALVINGS, FEWEST_HOURS = 4, 8  # so that the corners of all groups fill one tile of the power flow
FEW_PROFILES = 8
SAME = 1e-6  # of a loading or a voltage
CLEAR = 0.9  # of a rating. The room is for what the corners miss: mixed flows, regulators and switched capacitors


class Findings(NamedTuple):
    """Of one piece, or of one state. The first three are by overload."""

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
    hours: list[IntArray]

    @classmethod
    def of(cls, demand: Demand, hours: IntArray) -> "Groups":
        """The hours are halved again and again, each time by the trait that differs most."""
        traits, groups = _traits(demand, hours), [np.arange(len(hours))]
        for _ in range(HALVINGS):
            if len(groups[-1]) >= 2 * FEWEST_HOURS:
                by = (traits[np.ptp(traits[:, own], axis=1).argmax(), own] for own in groups)
                ranked = (own[np.argsort(trait, kind="stable")] for own, trait in zip(groups, by, strict=True))
                groups = [half for own in ranked for half in np.array_split(own, 2)]
        return cls(demand, [hours[own] for own in groups])

    @cached_property
    def corners(self) -> Demand:
        """Its hours are by (corner, group), flattened."""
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
        return [self.of(self.demand, own) for own in self.hours]

    def bounds(self, piece: Piece) -> FloatArray:
        """By ([highest loading, lowest voltage], group). A corner with no solution is infinitely loaded."""
        extremes = piece.network.operate(piece.share_of(self.corners), np.arange(4 * len(self.hours))).extremes
        loading, voltage = np.nan_to_num(extremes.max_loading, nan=np.inf), np.nan_to_num(extremes.min_voltage_pu)
        return np.array([loading.reshape(4, -1).max(axis=0), voltage.reshape(4, -1).min(axis=0)])


def _traits(demand: Demand, hours: IntArray) -> FloatArray:
    """MW by (trait, hour): what follows each profile; or of many, as meters are, all that draws and all that gives."""
    profiles = demand.profiles[:, hours]
    sizes = np.array([np.bincount(demand.p_profile, (sign * demand.p_mw).clip(0), len(profiles)) for sign in (1, -1)])
    used = sizes.any(axis=0)
    return sizes.sum(axis=0)[used, None] * profiles[used] if 0 < used.sum() <= FEW_PROFILES else sizes @ profiles


def screened(piece: Piece, groups: Groups) -> Findings:
    """Besides the hours that may overload, those that may hold the highest loading or the lowest voltage are solved."""
    coarse, fine = groups.bounds(piece), cache(lambda k: groups.divided[k].bounds(piece))

    def passing(bounds: FloatArray, loading: float, voltage: float) -> list[int]:
        chosen = (bounds[0] > loading) | (bounds[1] < voltage)
        return np.union1d(np.flatnonzero(chosen), [bounds[0].argmax(), bounds[1].argmin()]).tolist()

    def suspects(loading: float, voltage: float) -> IntArray:
        parts = [(k, j) for k in passing(coarse, loading, voltage) for j in passing(fine(k), loading, voltage)]
        return np.concatenate([groups.divided[k].hours[j] for k, j in parts])

    found = in_hours(piece, groups.demand, hours := suspects(CLEAR, 0.0))
    more = suspects(float(np.fmin(found.peak_loading + SAME, CLEAR)), found.min_voltage_pu - SAME)
    return in_hours(piece, groups.demand, more) if len(more) > len(hours) else found


def in_hours(piece: Piece, demand: Demand, hours: IntArray) -> Findings:
    """From the power flow of every one of them."""
    overloads, extremes = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], []
    for block in hour_blocks(hours, piece.network.size):
        point = piece.network.operate(piece.share_of(demand), block)
        extremes.append(point.extremes)
        if np.nansum(point.extremes.overloaded):
            conductor, column = np.nonzero(point.current_a > point.rating_a)
            overloads.append((conductor, block[column], point.current_a[conductor, column]))
    conductor, hour, current_a = map(np.concatenate, zip(*overloads, strict=True))
    lowest, _, under, over, loading, _, exporting = np.hstack(extremes)
    return Findings(
        conductor=conductor,
        hour=hour,
        current_a=current_a,
        exporting=hours[exporting > 0],
        unsolved=np.sort(hours[np.isnan(loading)]),
        peak_loading=float(np.fmax.reduce(loading)),
        min_voltage_pu=float(np.fmin.reduce(lowest)),
        undervoltage_pu=float(np.fmax.reduce(under, initial=0.0)),
        overvoltage_pu=float(np.fmax.reduce(over, initial=0.0)),
        hours_solved=len(hours),
    )


def of_state(state: State, found: list[Findings]) -> Findings:
    """From those of its pieces. The overloads are in the order of their hours, and none is in an unsolved one."""
    each = [one._replace(conductor=at.conductor[one.conductor]) for one, at in zip(found, state.places, strict=False)]
    conductor, hour, current_a, exporting, unsolved = map(np.concatenate, zip(*(one[:5] for one in each), strict=True))
    order = np.lexsort((conductor, hour))
    order = order[~np.isin(hour[order], unsolved)]
    return Findings(
        conductor=conductor[order],
        hour=hour[order],
        current_a=current_a[order],
        exporting=np.unique(exporting),
        unsolved=np.unique(unsolved),
        peak_loading=float(np.max([one.peak_loading for one in found])),
        min_voltage_pu=float(np.min([one.min_voltage_pu for one in found])),
        undervoltage_pu=max(one.undervoltage_pu for one in found),
        overvoltage_pu=max(one.overvoltage_pu for one in found),
        hours_solved=max(one.hours_solved for one in found),
    )
