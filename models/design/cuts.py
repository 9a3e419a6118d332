"""From the limits that a trial passes to cuts, which that trial fails and a design that holds them should meet."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.design.effects import Effects
from models.design.measures import SMOOTHLY, Inventory, Measure, in_order
from models.design.needs import Trial, excess_at
from models.optimisation.limits import Limits, SeasonStates

OPTIMISM = 0.1  # the share by which an effect may be better than its first-order estimate
FAINT = 1e-4, 1e-6  # effects that count as none: on a current as a share of it, and on a voltage in p.u.
TRIED_RISE_PU = 0.02  # of a set point. Other rises are taken in proportion
LIMITS_AT_ONCE = 32
SLACK = 1e-4  # in percent, so that the solver's tolerance does not let a trial that failed through again

# The limits of a year, by its number, with these measures built.
YearLimits = Callable[[tuple[Measure, ...], int], Limits]


class Rows(NamedTuple):
    """`gain @ built ≥ lacking`, in percent of a current or of a p.u."""

    gain: sparse.csr_array
    lacking: FloatArray


class Cutter:
    def __init__(self, inventory: Inventory, offers: Sequence[Measure], limits: YearLimits, loading: float) -> None:
        self.effects, self.offers, self.limits, self.loading = Effects(inventory, offers), offers, limits, loading
        self.place = np.unique([offer.place for offer in offers], return_inverse=True)[1]

    def cuts(
        self, trial: Trial, year: int, built: IntArray, limit: IntArray, lacking: FloatArray, margin: float
    ) -> Iterator[tuple[IntArray, Rows, Rows]]:
        """Yield some of the limits at a time, with their cuts as estimated and as relaxed.

        Each limit's excess must fall by `lacking`, and in the estimated cuts by `margin` percent more. The
        relaxed cuts take every effect to be better than estimated,
        so that they lose no design through what is not linear.
        """
        states = np.column_stack([trial.season[limit], trial.state[limit]])
        for season, state in np.unique(states, axis=0).tolist():
            alike = np.flatnonzero((states == (season, state)).all(axis=1))
            hours, column = np.unique(trial.hour[limit[alike]], return_inverse=True)
            tried = self._tried(year, season, state, limit[alike], hours, column)
            network, demand = trial.limits.seasons[season].states[state], trial.limits.seasons[season].demand
            point, given = network.operate(demand, hours), self.limits((), year).seasons[season]
            for start in range(0, len(alike), LIMITS_AT_ONCE):
                some = slice(start, start + LIMITS_AT_ONCE)
                at, short = limit[alike[some]], lacking[alike[some]]
                gain = self.effects.of_slopes(network, point, at, column[some], built)
                gain[:, self.effects.is_tried] = tried[some]
                rated, unit, is_current = np.zeros(gain.shape), np.ones(len(at)), at < len(network.conductors)
                for row in np.flatnonzero(is_current).tolist():
                    unit[row], branch = point.current_a[at[row], column[some][row]], network.conductors.owner[at[row]]
                    rating_a = partial(self._rating, given, state, branch, 2 * unit[row])
                    rated[row] = self.effects.of_rating(branch, built, rating_a)
                faint = np.minimum(np.where(is_current, *FAINT), 0.1 * abs(short) / unit)
                scaled = 100 / unit[:, None] * np.array([gain, rated])
                estimated, relaxed = (
                    self._rows(scaled[0], scaled[1], built, 100 * short / unit + SLACK + more, 100 * faint, optimism)
                    for more, optimism in ((margin, 0.0), (0.0, OPTIMISM))
                )
                yield np.tile(at, 2), estimated, relaxed

    def _rating(self, given: SeasonStates, state: int, branch: int, most_a: float, measures: list[Measure]) -> float:
        rating_a, normal_a = (given.states[k].branches.ampacity_a[branch] for k in (state, 0))
        for measure in in_order(measures):
            rating_a = measure.rating(rating_a, normal_a, self.loading, state > 0)
            normal_a = measure.rating(normal_a, normal_a, 1.0, False)
        return min(rating_a, most_a)

    def _tried(
        self, year: int, season: int, state: int, limit: IntArray, hours: IntArray, column: IntArray
    ) -> FloatArray:
        """Return by (limit, offer that is tried) how far the excess falls with that offer alone."""
        excess: dict[tuple[Measure, ...], FloatArray] = {}

        def excess_with(*measures: Measure) -> FloatArray:
            if measures not in excess:
                changed = self.limits(measures, year).seasons[season]
                network = changed.states[state]
                excess[measures] = excess_at(network, network.operate(changed.demand, hours), limit, column)
            return excess[measures]

        gains = []
        for offer in (self.offers[k] for k in np.flatnonzero(self.effects.is_tried).tolist()):
            if offer.kind == "setting":
                held = Measure("setting", "", SMOOTHLY, 0.0, size=0.0)
                raised = held._replace(branch=offer.branch, size=TRIED_RISE_PU)
                gains.append((excess_with(held) - excess_with(raised)) * offer.size / TRIED_RISE_PU)
            else:
                gains.append(excess_with() - excess_with(offer))
        return np.nan_to_num(np.reshape(gains, (len(gains), len(limit))).T)

    def _rows(
        self,
        gain: FloatArray,
        rated: FloatArray,
        built: IntArray,
        lacking: FloatArray,
        faint: FloatArray,
        optimism: float,
    ) -> Rows:
        """Write "the changes from `built` gain what is lacking" in terms of what is built then.

        A place changes by taking another offer, or by losing the one that it has.
        """
        holder = np.full(self.place.max() + 1, -1)  # by place: which of those that are built has it
        holder[self.place[built]] = np.arange(len(built))
        holder = holder[self.place]

        def present(values: FloatArray) -> FloatArray:
            return np.column_stack([values, np.zeros(len(values))])[:, holder]

        taking, losing = gain - present(gain[:, built]), -gain[:, built]
        taking, losing = (
            (change + optimism * abs(change)) * (abs(change) > faint[:, None]) for change in (taking, losing)
        )
        taking, losing = taking + rated - present(rated[:, built]), losing - rated[:, built]
        if optimism:  # without a new route that the trial had, its slopes say nothing
            rerouted = self.effects.is_rerouting[built]
            losing[:, rerouted] = np.maximum(losing[:, rerouted], 100.0)
            replaces = np.append(rerouted, False)[holder] & ~np.isin(np.arange(len(holder)), built)
            taking[:, replaces] = np.maximum(taking[:, replaces], 100.0)
        return self._tightened(taking - present(losing), lacking - losing.sum(axis=1))

    def _tightened(self, gain: FloatArray, lacking: FloatArray) -> Rows:
        """Return the same cuts in a form that fractions of offers cannot meet so easily, which spares much branching.

        No offer counts for more than could ever be lacking. And if a cut cannot be met without its strongest place,
        such as the overloaded branch itself, another row asks for one of the offers there that could be enough.
        """
        order = np.argsort(self.place, kind="stable")
        starts = np.flatnonzero(np.diff(self.place[order], prepend=-1))
        best = np.maximum(np.maximum.reduceat(gain[:, order], starts, axis=1), 0.0)
        worst = np.minimum(np.minimum.reduceat(gain[:, order], starts, axis=1), 0.0)
        from_strongest = lacking - (best.sum(axis=1) - best.max(axis=1))
        enough = (self.place == best.argmax(axis=1)[:, None]) & (gain >= from_strongest[:, None])
        capped = np.minimum(gain, np.maximum(lacking - worst.sum(axis=1), 0.0)[:, None] + 1.0)
        rows = np.vstack([capped, 100.0 * enough * (from_strongest > 0)[:, None]])
        return Rows(sparse.csr_array(rows), np.append(lacking, np.where(from_strongest > 0, 100.0, 0.0)))
