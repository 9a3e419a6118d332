"""A year's need as the search for DER sees it: when it falls, which limits lead it, and which buses relieve them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection
from models.network.leeway import FAINT
from models.sizing.limits import TOLERANCE, Limits

RELIEVES = 0.3  # a bus relieves a limit if its kW do this share of what the best bus's do
FEW_LIMITS = 6
NEARLY = 0.02  # of a rating, or in p.u.
SWING = 2.5  # ratings from a branch's limit one way to its limit the other way, with room for a high voltage
AS_LARGE = 0.7  # a limit follows one further out whose need is this share of its own


class Peak(NamedTuple):
    """One limit at its worst."""

    state: int
    limit: int
    hour: int
    excess: float
    slopes: FloatArray  # by ([real, reactive], site)
    mw: float  # about what the best bus would have to give
    relief: FloatArray  # by bus: what its power does, as a share of the best bus's

    def met_by(self, connection: Connection) -> "Peak":
        strength, best = _strength(connection.by_bus(self.slopes[..., None], np.array([self.hour])))
        return self._replace(mw=self.excess / best[0], relief=strength[:, 0] / best[0])


def _strength(slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """By (bus, pair), of real power unless that does little; and by pair, that of the best bus."""
    real, either = np.abs(slopes[0]), np.hypot(*slopes)
    strength = np.where(real.max(axis=0, initial=0.0) > 0.1 * either.max(axis=0, initial=0.0), real, either)
    return strength, np.maximum(strength.max(axis=0, initial=0.0), 1e-9)


@dataclass(frozen=True, eq=False)
class Need:
    """Its MW and its relief are those of power that is spread evenly over a bus's phases."""

    limits: Limits
    hours: IntArray
    mw: FloatArray  # by those hours: about the largest need
    absorbing: BoolArray  # by those hours: some limit is passed for too much injection
    peaks: tuple[Peak, ...]

    def during(self, own: IntArray) -> "Need":
        """In those of its hours that are at these positions."""
        return replace(self, hours=self.hours[own], mw=self.mw[own], absorbing=self.absorbing[own])

    def met_by(self, connection: Connection) -> "Need":
        """With the peaks as they are for power that is connected so."""
        if self.limits.network.sites.phase is None:
            return self
        return replace(self, peaks=tuple(peak.met_by(connection) for peak in self.peaks))

    @cached_property
    def scale_mw(self) -> float:
        return max(float(self.mw.max(initial=0.0)), 1e-4)

    @cached_property
    def leading(self) -> list[Peak]:
        """Without the limits of a trunk that are all but cleared along with one further out."""
        kept: list[Peak] = []
        for peak in sorted(self.peaks, key=lambda one: (int((one.relief >= RELIEVES).sum()), -one.mw)):
            outside = peak.relief < RELIEVES
            if not any(one.mw >= AS_LARGE * peak.mw and (one.relief[outside] < RELIEVES).all() for one in kept):
                kept.append(peak)
        return kept

    @property
    def is_scattered(self) -> bool:
        """Many limits, such as service transformers, each need DER of their own."""
        return len(self.leading) > FEW_LIMITS

    @property
    def faint_mw(self) -> float:
        """What DER for all the other needs might do for one of them. A larger shortfall is beyond doubt."""
        return FAINT * sum(peak.mw for peak in self.leading)

    @cached_property
    def useful(self) -> BoolArray:
        """By bus: it relieves some limit. DER elsewhere would be bought by the megawatt to move a regulator."""
        return np.max([peak.relief for peak in self.peaks], axis=0) >= FAINT

    @cached_property
    def pressing(self) -> BoolArray:
        """By (peak, hour of need): its limit is passed, or so nearly that other DER may tip it over."""
        found = np.zeros((len(self.peaks), len(self.hours)), bool)
        for block in self.limits.blocks(self.hours):
            solved = np.flatnonzero(block.point.solved)
            for own, peak in zip(found, self.peaks, strict=True):
                if peak.state == block.state:
                    own[block.rows[solved]] |= block.excess(np.full(len(solved), peak.limit), solved) > -NEARLY
        return found

    @cached_property
    def hosting_mw(self) -> FloatArray:
        """By bus: the least rating on its way to the root, but for branches in need."""
        found = []
        for state in self.limits.states:
            network = state.network
            outline, branches, owner = network.outline, network.branches, network.conductors.owner
            rating = branches.ampacity_a * branches.mva_per_a
            rating[owner[[peak.limit for peak in self.peaks if peak.limit < len(owner)]]] = np.inf
            fed = np.isfinite(branches.mva_per_a) & (branches.mva_per_a > 0) & (outline.branch_node > 0)
            least = np.bincount(outline.branch_node[fed], rating[fed], outline.size).astype(float)
            least[least == 0], above = np.inf, np.maximum(outline.parent, 0)
            while above.any():  # each pass doubles the way that is covered
                least, above = np.minimum(least, least[above]), above[above]
            found.append(least[network.buses.node])
        return np.max(found, axis=0)

    @cached_property
    def swing_mw(self) -> FloatArray:
        """By bus: more power than this, of either sign, would overload a branch whatever else it did."""
        return SWING * self.hosting_mw


def find_need(limits: Limits, hours: IntArray) -> Need:
    """Of these hours, which must hold every hour of need."""
    mw, absorbing = np.zeros(len(hours)), np.zeros(len(hours), bool)
    peaks, evenly = dict[tuple[int, int, bool], Peak](), Connection(limits.network.sites)
    for block in limits.blocks(hours):
        limit, column = block.suspects()
        excess, extremes = block.excess(limit, column), block.point.extremes
        own = block.worst(limit, column, excess, len(block.network.conductors), 1)
        own = own[excess[own] > TOLERANCE * (limit[own] >= len(block.network.conductors))]
        own = own[np.argsort(-excess[own], kind="stable")]
        limit, column, excess = limit[own], column[own], excess[own]
        back = (extremes.exporting > 0) | ((extremes.overvoltage_pu > 0) & limits.cures_voltage)
        _, first, key = np.unique(2 * limit + back[column], return_index=True, return_inverse=True)
        slopes = block.slopes(limit[first], column[first])
        strength, best = _strength(evenly.by_bus(slopes, block.hours[column[first]]))
        np.maximum.at(mw, block.rows[column], excess / best[key])
        absorbing[block.rows] |= back
        for k, pair in enumerate(first):
            at = block.state, int(limit[pair])
            hour, mw_at_best = int(block.hours[column[pair]]), excess[pair] / best[k]
            peak = Peak(*at, hour, excess[pair], slopes[..., k].copy(), mw_at_best, strength[:, k] / best[k])
            if peak.mw > peaks.setdefault((*at, bool(back[column[pair]])), peak).mw:
                peaks[*at, bool(back[column[pair]])] = peak
    return Need(limits, hours[mw > 0], mw[mw > 0], absorbing[mw > 0], tuple(peaks.values()))
