"""The hosting capacity of many buses in many hours.

The exact power flow brackets every figure: it fits, and a size a little larger does not. Guesses only choose the sizes
to try, so a bad one costs time and nothing else. Most figures take one pair of trials, guessed from a similar hour.
The only ones with no trial are those of 0, where the exact slope of a violation shows that it would grow.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.hosting.guess import first_limit
from models.hosting.headroom import NO_LIMIT, NO_SOLUTION, Criterion, Headroom, HostingRules, Trials, explain
from models.network.demand import Demand, hour_blocks
from models.network.interface import Network

LOAD, GENERATION = -1, 1  # the sign of the injection
LEAST_MW = 0.005  # a bus that cannot take this much has a capacity of 0
MOST_MW = 1e4  # a bus that takes this much has no limit
PAIR, PAIR_MW = 0.005, 0.002  # between the sizes of a pair: a share of the smaller, or so many MW
BRACKET, BRACKET_MW = 0.015, 0.008  # likewise the widest bracket, which is left where it had to be bisected
GUESSES = 4  # pairs for one figure
JUMP = 0.005  # by which a tap in p.u., or a capacitor in steps, departs from a straight line on the way to a figure
STRIDES = 12
BLOCK_HOURS, READINGS_AT_ONCE = 96, 1_200_000


class HostingCapacity(NamedTuple):
    """By (hour, bus). An hour with no power flow has NaN, and the criterion UNSOLVED."""

    mw: FloatArray
    criterion: IntArray
    asset: IntArray  # as `explain` numbers them

    @classmethod
    def unsolved(cls, *shape: int) -> "HostingCapacity":
        return cls(np.full(shape, np.nan), np.full(shape, Criterion.UNSOLVED), np.zeros(shape, np.int64))


def hosting_capacity(
    network: Network, demand: Demand, hours: IntArray, buses: IntArray, sign: int, rules: HostingRules
) -> HostingCapacity:
    """Return the capacity for LOAD or GENERATION."""
    result = HostingCapacity.unsolved(len(hours), len(buses))
    solved = np.hstack([network.operate(demand, block).solved for block in hour_blocks(hours, network.size)])
    by_net_load = np.argsort(demand.total()[0, hours], kind="stable")
    for rows in _cut(by_net_load[solved[by_net_load]], BLOCK_HOURS):
        brackets = _Brackets(Headroom(network, demand, hours[rows], sign, rules), buses)
        brackets.rule_out()
        brackets.guess()
        brackets.bisect()
        brackets.retrace()
        brackets.bisect()
        mw = np.where(brackets.fits_mw < MOST_MW, brackets.fits_mw, np.inf)
        for whole, part in zip(result, (mw, *explain(network, brackets.limit)), strict=True):
            whole[rows] = part.reshape(len(buses), len(rows)).T
    return result


def at_most(mw: FloatArray) -> FloatArray:
    """Return the most that the true capacities can be, for these figures."""
    return mw + np.maximum(BRACKET * mw, BRACKET_MW)


def _gap(mw: FloatArray) -> FloatArray:
    return np.maximum(PAIR * mw, PAIR_MW)


def _just_below(mw: FloatArray) -> FloatArray:
    """Return the smaller size of a pair that has `mw` in its middle."""
    return np.clip(mw - _gap(mw) / 2, LEAST_MW, MOST_MW)


def _is_switched(controls: FloatArray, others: FloatArray) -> BoolArray:
    """A capacitor moves by whole steps, and a tap by far less."""
    return np.abs(others - controls).max(axis=0, initial=0.0) > 0.5


def _cut(positions: IntArray, most: int) -> list[IntArray]:
    return [positions[start : start + most] for start in range(0, len(positions), most)]


class _Brackets:
    """What is known of the capacities in one block of hours. Arrays are by *figure*: each bus's hours in turn."""

    def __init__(self, headroom: Headroom, buses: IntArray) -> None:
        self.headroom, self.buses, self.hours = headroom, buses, len(headroom.hours)
        count = len(buses) * self.hours
        self.bus, self.column = buses.repeat(self.hours), np.arange(count) % self.hours
        self.voltage_pu = headroom.network.sites.mean(headroom.point.voltage_pu)[buses].ravel()
        self.fits_mw, self.fails_mw, self.limit = np.zeros(count), np.full(count, np.inf), np.full(count, NO_LIMIT)
        self.next_mw, self.is_tried = np.full(count, LEAST_MW), np.zeros(count, bool)  # NaN if there is no good guess
        self.controls_per_mw = np.zeros((len(headroom.point.controls), count))
        self.uneven = np.zeros(count, bool)  # a size below the one that fits might fail
        # As many trials as keep their readings in the processor's cache, and fill the power flow's vectors.
        self.at_once = 16 * max(READINGS_AT_ONCE // headroom.room.base.shape[1] // 16, 3)

    def _is_wider(self, than_mw: FloatArray) -> BoolArray:
        return (self.fails_mw > np.maximum(than_mw, LEAST_MW)) & (self.fits_mw < MOST_MW)

    def _batches(self, chosen: BoolArray) -> list[IntArray]:
        """Cut the chosen figures into batches, with those of one hour side by side."""
        column, bus = np.nonzero(chosen.reshape(-1, self.hours).T)
        return _cut(bus * self.hours + column, self.at_once)

    def rule_out(self) -> None:
        """Give 0 to the buses that would worsen a violation.

        One bus is tried in each hour that has any. The slopes of what stops it, which take one solve, tell which other
        buses it stops. That is repeated for as long as it saves trials.
        """
        fails_mw, limit = self.fails_mw.reshape(-1, self.hours), self.limit.reshape(-1, self.hours)
        random, saves_trials = np.random.default_rng(0), True
        while saves_trials and (column := np.flatnonzero(self.headroom.violated & np.isinf(fails_mw).any(axis=0))).size:
            drawn = (random.random(fails_mw.shape) * np.isinf(fails_mw)).argmax(axis=0)[column] * self.hours + column
            for figures in _cut(drawn, self.at_once):
                self._try(figures, np.full(len(figures), LEAST_MW))
            stopped = self.headroom.would_pass(self.limit[drawn], column, LEAST_MW)[self.buses]
            bus, probe = np.nonzero(stopped & np.isinf(fails_mw[:, column]))
            fails_mw[bus, column[probe]], limit[bus, column[probe]] = LEAST_MW, self.limit[drawn[probe]]
            saves_trials = len(bus) > len(column)
        self.fits_mw[:] = 0.0  # a bus that was tried may have been stopped since, short of a jump that mends it

    def guess(self) -> None:
        """Try pairs of sizes, in waves of one hour or a few. Each figure gives the guess for its bus's next."""
        for _ in range(GUESSES):
            is_due = self._is_wider(self.fits_mw + _gap(self.fits_mw)) & ~np.isnan(self.next_mw)
            following, waves = np.zeros(len(is_due), np.int64), -(-is_due.sum() // self.at_once)
            following[is_due] = np.roll(np.flatnonzero(is_due), -1)
            for wave in range(min(waves, self.hours)):
                for figures in self._batches(is_due & (self.column % waves == wave)):
                    self._try_pair(figures, following[figures])

    def bisect(self) -> None:
        """Narrow the brackets that the guesses left wide, as they do where a control puts a jump in the readings."""
        while (is_wide := self._is_wider(at_most(self.fits_mw))).any():
            for figures in self._batches(is_wide):
                low, high = np.maximum(self.fits_mw[figures], LEAST_MW), self.fails_mw[figures]
                middle = np.where(self.limit[figures] == NO_SOLUTION, np.sqrt(low * high), (low + high) / 2)
                self._try(figures, np.where(np.isinf(high), 2 * low, middle))

    def retrace(self) -> None:
        """Walk up to each figure whose way is uneven in short strides, as the first limit counts."""
        for figures in self._batches(self.uneven & (self.fits_mw > LEAST_MW)):
            reached_mw, self.fits_mw[figures] = self.fits_mw[figures], 0.0
            before = None
            for share in np.linspace(0, 1, STRIDES + 1):
                trials = self._trials(figures, np.maximum(share * reached_mw, LEAST_MW))
                if before:
                    self._approach_switching(figures, before, trials)
                self._narrow(figures, before := trials)

    def _approach_switching(self, figures: IntArray, before: Trials, after: Trials) -> None:
        """Bisect for where a capacitor switches between two trials, as a limit may be passed just before or after."""
        at = np.flatnonzero(_is_switched(before.acting.controls, after.acting.controls))
        figures, controls, low, high = figures[at], before.acting.controls[:, at], before.mw[at], after.mw[at]
        while (is_wide := (high - low > _gap(low)) & (low < self.fails_mw[figures])).any():
            figures, controls, low, high = figures[is_wide], controls[:, is_wide], low[is_wide], high[is_wide]
            trials = self._trials(figures, (low + high) / 2)
            is_past = _is_switched(controls, trials.acting.controls)
            self._narrow(figures, trials, ~is_past | (trials.broken != NO_LIMIT))
            low, high = np.where(is_past, low, trials.mw), np.where(is_past, trials.mw, high)

    def _trials(self, figures: IntArray, mw: FloatArray) -> Trials:
        return self.headroom.trial(self.bus[figures], self.column[figures], mw)

    def _try(self, figures: IntArray, mw: FloatArray) -> None:
        self._narrow(figures, self._trials(figures, mw))

    def _narrow(self, figures: IntArray, trials: Trials, counts: BoolArray | bool = True) -> None:
        """Take one trial for each figure into its bracket. Nothing counts above a size that fails."""
        counts = counts & (trials.mw < self.fails_mw[figures])
        fits, fails = counts & (trials.broken == NO_LIMIT), counts & (trials.broken != NO_LIMIT)
        self.fits_mw[figures[fits]] = trials.mw[fits]
        self.fails_mw[figures[fails]], self.limit[figures[fails]] = trials.mw[fails], trials.broken[fails]
        in_line = self.headroom.point.controls[:, self.column[figures]] + self.controls_per_mw[:, figures] * trials.mw
        self.uneven[figures] |= fits & ~(np.abs(trials.acting.controls - in_line) <= JUMP).all(axis=0)

    def _try_pair(self, figures: IntArray, following: IntArray) -> None:
        """Try a pair of sizes for each figure. Guess its next pair, and the first of the figure that follows it."""
        mw, bus, columns = self.next_mw[figures], self.bus[figures], self.column[np.array([figures, following])]
        smaller = self.headroom.trial(bus, columns[0], mw)
        larger = self.headroom.trial(bus, columns[0], mw + _gap(mw), near=smaller)
        moved = larger.acting.controls - smaller.acting.controls
        self.controls_per_mw[:, figures], is_steady = moved / _gap(mw), (np.abs(moved) <= JUMP).all(axis=0)
        self._narrow(figures, smaller)
        # A control right at its setting may act from one start and not from another, so the usual start has the say.
        self._narrow(figures, larger, is_steady & (larger.broken != NO_LIMIT))

        here_mw, there_mw = first_limit(self.headroom.room, smaller, larger, columns, 2 * MOST_MW)
        self.uneven[figures] |= (smaller.broken == NO_LIMIT) & (here_mw < mw)
        low, high, self.is_tried[figures] = self.fits_mw[figures], self.fails_mw[figures], True
        is_good = is_steady & (low < here_mw) & (here_mw < high)
        self.next_mw[figures] = np.where(is_good, np.maximum(_just_below(here_mw), low), np.nan)
        there_mw *= self.voltage_pu[following] / self.voltage_pu[figures]  # the feeder responds to the current
        is_next = (self.bus[following] == bus) & ~self.is_tried[following] & ~np.isnan(there_mw)
        self.next_mw[following[is_next]] = _just_below(there_mw[is_next])
