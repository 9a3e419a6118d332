"""The hosting capacity of many buses in many hours.

A small job has a search for every bus and hour. A large one uses that a feeder responds to a connection in much the
same way in similar hours, while its headroom, which changes fast, is known exactly in each of them:

1. The hours are sorted into blocks of like net load, with the same capacitors on.
2. Each bus is searched in the *corners* of a block, the hours whose demand lies farthest out.
3. Each corner's responses, with another hour's own headroom, give a capacity for that hour. If all corners agree on
   it, the hour gets a little less than the least. Otherwise the block is halved, down to single hours.
4. In every hour, a sample of those figures is tried in the exact power flow. If one is wrong, as where a capacitor
   is about to switch, every bus is searched in that hour.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.hosting.headroom import Criterion, Headroom, HostingRules, explain, switch_states
from models.hosting.search import PROBE_MW, Capacity, batches, search
from models.network.demand import Demand, hour_blocks
from models.network.interface import Network

LOAD, GENERATION = -1, 1  # the sign of the injection
BLOCK_HOURS = 144
DIRECTIONS, MINOR_DIRECTION = 3, 0.1  # of the demand, that have corners; and the least spread of one, as a share
AGREEMENT, AGREEMENT_MW = 0.008, 0.003  # between the corners: a share of the capacity, or so many MW
MARGIN, MARGIN_MW = 0.002, 0.002  # likewise taken off what they agree on, besides half their difference
BEYOND_CORNERS = 1.1  # how far an hour's capacity may lie outside those of the corners
TOLERANCE, TOLERANCE_MW = 0.02, 0.01  # by which a figure may be too low
CHECKS = 30  # buses in each hour whose figure must fit; at a third as many, more than the tolerance must not


class HostingCapacity(NamedTuple):
    """By (hour, bus). An hour with no power flow has NaN, and the criterion UNSOLVED."""

    mw: FloatArray
    criterion: IntArray
    asset: IntArray  # as `explain` numbers them

    @classmethod
    def unsolved(cls, *shape: int) -> "HostingCapacity":
        return cls(np.full(shape, np.nan), np.full(shape, Criterion.UNSOLVED), np.zeros(shape, np.int64))


def hosting_capacity(
    network: Network, demand: Demand, hours: IntArray, buses: IntArray, sign: int, rules: HostingRules, exact: bool
) -> HostingCapacity:
    """Return the capacity for LOAD or GENERATION. With `exact`, every bus is searched in every hour."""
    result = HostingCapacity.unsolved(len(hours), len(buses))
    for rows in _blocks(network, demand, hours, rules, exact):
        block = _Block(Headroom(network, demand, hours[rows], rules), buses, sign)
        if not exact:
            block.interpolate(np.arange(len(rows)))
            block.check()
        block.search(np.isnan(block.mw))
        result.mw[rows] = block.mw
        result.criterion[rows], result.asset[rows] = explain(network, block.limit)
    return result


def _blocks(network: Network, demand: Demand, hours: IntArray, rules: HostingRules, exact: bool) -> Iterator[IntArray]:
    """Yield blocks of the hours that have a power flow, as positions among `hours`."""
    states, solved = [], []
    for block in hour_blocks(hours, network.size):
        point = network.operate(demand, block)
        states.append(switch_states(network, point.controls, rules))
        solved.append(point.solved)
    rows = np.flatnonzero(np.concatenate(solved))
    rows = rows[np.argsort(demand.total()[0, hours[rows]], kind="stable")]
    state = np.zeros(len(rows)) if exact else np.unique(np.hstack(states)[:, rows], axis=1, return_inverse=True)[1]
    for alike in (rows[state == number] for number in np.unique(state)):
        yield from hour_blocks(alike, network.size) if exact else np.array_split(alike, -(-len(alike) // BLOCK_HOURS))


class _Block:
    """The capacities in one block of hours, by (hour, bus). Those that are not known yet are NaN."""

    def __init__(self, headroom: Headroom, buses: IntArray, sign: int) -> None:
        self.headroom, self.buses, self.sign = headroom, buses, sign
        shape = len(headroom.hours), len(buses)
        self.mw, self.limit, self.searched = np.full(shape, np.nan), np.zeros(shape, np.int64), np.zeros(shape, bool)
        self._corners: dict[tuple[int, int], tuple[FloatArray, IntArray, FloatArray]] = {}  # by (hour, bus)

    def search(self, wanted: BoolArray, as_corners: bool = False) -> None:
        hour, bus = np.nonzero(wanted)
        for batch in batches(self.headroom, len(bus)):
            at = hour[batch], bus[batch]
            capacity, states, others = search(self.headroom, self.sign, self.buses[at[1]], at[0], as_corners)
            (self.mw[at], self.limit[at]), self.searched[at] = capacity, True
            if as_corners:
                self._corners |= zip(zip(*at, strict=True), zip(*others, states, strict=True), strict=True)

    def interpolate(self, hours: IntArray) -> None:
        """Fill in those of these hours on which the corners agree, and go on with each half of them."""
        corners, order = _corners(self.headroom, hours)
        buses = np.flatnonzero(np.isnan(self.mw[hours]).sum(axis=0) > len(corners))
        if not len(buses):
            return
        given, states = self._from_corners(corners, buses)
        mw, at_corners = given.mw[:, hours], self.mw[np.ix_(corners, buses)]
        least, most = mw.min(axis=0), mw.max(axis=0)
        agreed = (
            np.isnan(self.mw[np.ix_(hours, buses)])
            & (states == states[0]).all(axis=(0, 1))
            & np.isfinite(most)
            & (most <= least + np.maximum(AGREEMENT * least, AGREEMENT_MW))
            & (least <= BEYOND_CORNERS * at_corners.max(axis=0) + PROBE_MW)
            & (most >= at_corners.min(axis=0) / BEYOND_CORNERS)
        )
        (row, column), least, most = np.nonzero(agreed), least[agreed], most[agreed]
        safe = least - (most - least) / 2 - np.maximum(MARGIN * least, MARGIN_MW)
        self.mw[hours[row], buses[column]] = np.where(safe < PROBE_MW, 0.0, safe)
        self.limit[hours[row], buses[column]] = given.limit[mw[:, row, column].argmin(axis=0), hours[row], column]
        self.interpolate(order[: len(order) // 2 + 1])  # the halves share an hour, which is a corner of both
        self.interpolate(order[len(order) // 2 :])

    def _from_corners(self, corners: IntArray, buses: IntArray) -> tuple[Capacity, FloatArray]:
        """Return what each corner gives by (corner, hour, bus), and its switch states by (corner, control, bus)."""
        wanted = np.zeros(self.mw.shape, bool)
        wanted[np.ix_(corners, buses)] = True
        self.search(wanted & ~self.searched, as_corners=True)
        known = zip(*(self._corners[corner, bus] for corner in corners for bus in buses), strict=True)
        mw, limit, states = (np.reshape(part, (len(corners), len(buses), -1)).swapaxes(1, 2) for part in known)
        return Capacity(mw, limit), states

    def check(self) -> None:
        """Try a sample of each hour's interpolated figures, and forget them all in an hour in which one is wrong."""
        interpolated = ~self.searched & ~np.isnan(self.mw)
        too_much_mw = self.mw + np.maximum(TOLERANCE * self.mw, TOLERANCE_MW)
        too_high = self._surprises(interpolated & (self.mw > 0), self.mw, CHECKS, should_fit=True)
        too_low = self._surprises(interpolated, too_much_mw, CHECKS // 3, should_fit=False)
        self.mw[(too_high | too_low)[:, None] & interpolated] = np.nan

    def _surprises(self, among: BoolArray, mw: FloatArray, count: int, should_fit: bool) -> BoolArray:
        """Try `mw` at so many buses in each hour. Return by hour whether any came out otherwise than it should."""
        lots = np.random.default_rng(count).random(among.shape) + ~among
        hour, bus = np.nonzero(among & (lots.argsort(axis=1).argsort(axis=1) < count))
        surprising, injected_mw = np.zeros(len(mw), bool), self.sign * mw[hour, bus]
        for batch in batches(self.headroom, len(bus)):
            trials = self.headroom.trial(self.buses[bus[batch]], hour[batch], injected_mw[batch])
            surprising[hour[batch][trials.fits != should_fit]] = True
        return surprising


def _corners(headroom: Headroom, hours: IntArray) -> tuple[IntArray, IntArray]:
    """Return the hours at the ends of the demand's main directions, and all of them in order along the first."""
    demand = headroom.demand
    size = np.bincount(demand.p_profile, np.abs(demand.p_mw), len(demand.profiles))
    size += np.bincount(demand.q_profile, np.abs(demand.q_mvar), len(demand.profiles))
    power = size[:, None] * demand.profiles[:, headroom.hours[hours]]
    _, spread, scores = np.linalg.svd(power - power.mean(axis=1, keepdims=True), full_matrices=False)
    scores = scores[spread >= MINOR_DIRECTION * spread[0]][:DIRECTIONS]
    return np.unique(hours[[scores.argmin(axis=1), scores.argmax(axis=1)]]), hours[scores[0].argsort(kind="stable")]
