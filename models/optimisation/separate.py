"""Needs that share no useful bus, or that share its price, are separate problems whose lower bounds add up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection
from models.optimisation.limits import FAINT, Violations
from models.optimisation.problem import Problem

BANDS = 3  # of relief, in which the first pools lie
ALIKE = 0.5  # of the larger one's useful buses, which two needs share if they are of one size
OTHERS_SHARE = 0.1  # of the price of DER at a bus, which falls on the groups that it serves besides its nearest


class NeedGroup(NamedTuple):
    """Limits that are passed in some year. Its arrays have them along the first axis."""

    limits: IntArray
    parts: BoolArray  # and by part: it relieves the limit
    useful: BoolArray  # and by bus: DER there relieves it
    band: FloatArray  # likewise: how well, if the limit is a leading one

    @property
    def buses(self) -> BoolArray:
        return np.any(self.useful, axis=0)

    @property
    def own_parts(self) -> BoolArray:
        """By (part, any period)."""
        return np.any(self.parts, axis=0)[:, None]

    def apart(self, by_size: bool = False) -> list["NeedGroup"]:
        """Split it where no bus or part is shared; with `by_size` also between a trunk and the services behind it."""
        shared = (useful := self.useful.astype(np.float32)) @ useful.T
        linked = shared > by_size * ALIKE * np.maximum.outer(shared.diagonal(), shared.diagonal())
        count, label = connected_components(linked | (self.parts @ self.parts.T))
        return [NeedGroup._make(values[label == k] for values in self) for k in range(count)] or [self]


def all_needs(problem: Problem) -> NeedGroup:
    """Take each limit's slopes where it is worst."""
    limits, each = problem.needs[0].limits, []
    for period, need in enumerate(problem.needs):
        peaks = need.peaks.only(~need.limits.eased(problem.built[0, :, period])[need.peaks.limit])
        each.append(peaks._replace(column=peaks.column * len(problem.needs) + period))
    worst = (every := Violations.joined(each)).worst_by(every.limit)
    sites, (hour, period_of) = limits.network.sites, np.divmod(worst.column, len(problem.needs))
    strength, evenly = np.zeros((2, len(hour), sites.owners))
    for period in np.unique(period_of).tolist():
        hours = np.unique(hour[period_of == period])
        for replay in problem.needs[period].limits.replay(hours):
            (at,) = np.nonzero((period_of == period) & np.isin(hour, replay.hours))
            slopes = replay.slopes(worst.only(at)._replace(column=np.searchsorted(replay.hours, hour[at])))
            strength[at] = sites.worst(np.hypot(*slopes)).T
            evenly[at] = np.hypot(*Connection(sites).by_bus(slopes, hour[at])).T
    is_leading = np.isin(worst.limit, limits.leading(worst._replace(column=0 * hour)).limit)
    useful = strength > FAINT * np.nan_to_num(strength).max(axis=1, keepdims=True)
    band = np.round(BANDS * evenly / np.maximum(evenly.max(axis=1, keepdims=True), 1e-9)) * is_leading[:, None]
    parts = np.any([need.limits.parts_of(worst.limit, len(problem.wires)).T for need in problem.needs], axis=0)
    return NeedGroup(worst.limit, parts, useful, band)


def total_bound(groups: list[NeedGroup], bounds: list[float]) -> float:
    """Add up the bounds of groups that share no bus: the dearest first or the smallest first, whichever gives more."""
    totals = []
    for order in (np.argsort(bounds)[::-1], np.argsort([group.buses.sum() for group in groups])):
        taken, total = groups[0].buses & False, 0.0
        for k in order.tolist():
            if not (taken & groups[k].buses).any():
                taken, total = taken | groups[k].buses, total + bounds[k]
        totals.append(total)
    return max(totals)


def price_shares(groups: list[NeedGroup]) -> FloatArray:
    """Return by (group, bus) its share of the price of DER there. The group with the fewest buses bears most."""
    useful = np.array([group.buses for group in groups])
    nearest = np.arange(len(groups))[:, None] == np.where(useful, useful.sum(axis=1)[:, None], np.inf).argmin(axis=0)
    others = useful.sum(axis=0) - 1
    return np.where(others < 1, 1.0, np.where(nearest, 1 - OTHERS_SHARE, OTHERS_SHARE / np.maximum(others, 1)))
