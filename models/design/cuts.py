"""From the limits that a trial passes to cuts, which that trial fails and a design that holds them should meet."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.design.effects import Effects
from models.design.measures import Inventory, Measure, in_order
from models.design.needs import Trial, excess_at
from models.design.program import Choices, Cuts
from models.design.set_points import responses
from models.optimisation.limits import Limits, SeasonStates

OPTIMISM = 0.1  # the share by which an effect may be better than its first-order estimate
FAINT = 1e-2, 1e-4  # effects on a current, and on a voltage, that count as none; in percent
SLACK = 1e-4  # in percent, so that the solver's tolerance does not let a trial that failed through again
LIMITS_AT_ONCE = 32

# The limits of a year, by its number, with these measures built.
YearLimits = Callable[[tuple[Measure, ...], int], Limits]


class Watched(NamedTuple):
    """Some limits of a trial."""

    limit: IntArray
    need: IntArray
    lacking: FloatArray  # by which its excess must fall; negative if it has room
    margin: FloatArray  # in percent: what its estimated cut asks besides


class Cutter:
    def __init__(self, inventory: Inventory, choices: Choices, limits: YearLimits, loading: float) -> None:
        self.inventory, self.limits, self.loading = inventory, limits, loading
        self.offers, self.place, self.cost = choices.offers, choices.place, choices.cost
        self.effects, self._kept_limits = Effects(inventory, self.offers), cache(limits)

    def cuts(self, trial: Trial, year: int, built: IntArray, watched: Watched) -> Iterator[tuple[Cuts, ...]]:
        """Yield some cuts at a time, for each limit in its worst hour: with their margins, plain, and relaxed."""
        effects, states = self.effects, np.column_stack([trial.season[watched.limit], trial.state[watched.limit]])
        for season, state in np.unique(states, axis=0).tolist():
            alike = np.flatnonzero((states == (season, state)).all(axis=1))
            limits = watched.limit[alike]
            hours, columns = np.unique(trial.hour[limits], return_inverse=True)
            present, given = trial.limits.seasons[season], self._kept_limits((), year).seasons[season]
            network, point = present.states[state], present.states[state].operate(present.demand, hours)
            before = given.states[state].operate(given.demand, hours) if len(built) else point
            moved = moved_alone = responses(network, present.demand, hours) if "setting" in effects.kind else {}
            if moved and len(built):
                moved_alone = responses(given.states[state], given.demand, hours)
            at_first = excess_at(given.states[state], before, limits, columns)
            undone = excess_at(network, point, limits, columns) - at_first
            tried = np.empty((len(alike), effects.is_tried.sum()))
            for number, k in enumerate(np.flatnonzero(effects.is_tried).tolist()):
                changed = self._kept_limits((self.offers[k],), year).seasons[season]
                after = changed.states[state].operate(changed.demand, hours)
                tried[:, number] = np.nan_to_num(at_first - excess_at(changed.states[state], after, limits, columns))
            for some in np.split(np.arange(len(alike)), np.arange(LIMITS_AT_ONCE, len(alike), LIMITS_AT_ONCE)):
                at, need, lacking, margin = Watched._make(values[alike[some]] for values in watched)
                column = columns[some]
                gain, alone = effects.of_slopes(network, point, at, column, built)
                if len(built) and (is_voltage := at >= len(network.conductors)).any():
                    voltages = at[is_voltage], column[is_voltage]
                    alone[is_voltage] = effects.of_slopes(given.states[state], before, *voltages, built[:0])[1]
                gain += effects.of_settings(moved, at, column, built)
                alone += effects.of_settings(moved_alone, at, column, built[:0])
                gain[:, effects.is_tried] = alone[:, effects.is_tried] = tried[some]
                rated, unit, is_current = np.zeros(gain.shape), np.ones(len(at)), at < len(network.conductors)
                for row in np.flatnonzero(is_current).tolist():
                    unit[row], branch = point.current_a[at[row], column[row]], network.conductors.owner[at[row]]
                    rating_a = partial(self._rating, given, state, branch, 2 * unit[row])
                    rated[row] = effects.of_rating(branch, built, rating_a)
                percent = 100 / np.maximum(unit, 1e-3)
                short = percent * lacking
                faint = np.minimum(np.where(is_current, *FAINT), np.where(short > 0, 0.1 * short, np.inf))[:, None]
                gain, alone = (self._changes(values * percent[:, None], built, faint) for values in (gain, alone))
                exact = self._changes(rated * percent[:, None], built, 0.0)
                estimated = self._rows(need, gain + exact, built, short, SLACK + margin)
                self._meet_nothing_built(gain, percent * undone[some] - exact[:, len(self.offers) :].sum(axis=1))
                # A limit that holds only guides the first design, as harms may add up to far less than their estimates.
                passed, relaxed = short > 0, self._relaxed(gain, alone, built)
                kinds = ((changes + exact)[passed] for changes in (gain, relaxed))
                yield estimated, *(self._rows(need[passed], each, built, short[passed], SLACK) for each in kinds)

    def _rating(self, given: SeasonStates, state: int, branch: int, most_a: float, measures: list[Measure]) -> float:
        rating_a, normal_a = (given.states[k].branches.ampacity_a[branch] for k in (state, 0))
        for measure in in_order(measures):
            rating_a = measure.rating(rating_a, normal_a, self.loading, state > 0)
            normal_a = measure.rating(normal_a, normal_a, 1.0, False)
        return min(rating_a, most_a)

    def _of_holder(self, by_built: FloatArray, built: IntArray) -> FloatArray:
        """Return for each offer the column of the built measure that has its place, or 0."""
        holder = np.full(self.place.max() + 1, -1)
        holder[self.place[built]] = np.arange(len(built))
        return np.column_stack([by_built, np.zeros(len(by_built))])[:, holder[self.place]]

    def _changes(self, gain: FloatArray, built: IntArray, faint: FloatArray | float) -> FloatArray:
        """Return what each single change of the trial gains: taking each offer, and then losing each that is built."""
        changes = np.hstack([gain - self._of_holder(gain[:, built], built), -gain[:, built]])
        return np.where(abs(changes) > faint, changes, 0.0)

    def _meet_nothing_built(self, changes: FloatArray, undone: FloatArray) -> None:
        """Correct the estimates, so that losing all that is built gains at least `undone`, as it is known to.

        Otherwise the harm that a trial does would be held against every design.
        """
        losing = changes[:, len(self.offers) :]
        weight = abs(losing) + 1e-9
        losing += np.fmax(undone - losing.sum(axis=1), 0.0)[:, None] * weight / weight.sum(axis=1, keepdims=True)

    def _relaxed(self, estimated: FloatArray, alone: FloatArray, built: IntArray) -> FloatArray:
        """Take each change at its best, so that no design is lost through what is not linear.

        Measures overlap: a capacitor leaves a larger conductor less to gain. So a change counts for what it gains in
        the trial or with nothing built, whichever is more. And without a new route that the trial had, anything may be.
        """
        changes = np.maximum(estimated, alone)
        changes += OPTIMISM * abs(changes)
        rerouted = self.effects.is_rerouting[built]
        undoing = np.append(np.isin(self.place, self.place[built[rerouted]]), rerouted)
        undoing[built] = False
        return np.where(undoing, np.maximum(changes, 100.0), changes)

    def _rows(
        self, need: IntArray, changes: FloatArray, built: IntArray, short: FloatArray, margin: FloatArray | float
    ) -> Cuts:
        """Write "the changes gain what is short" in terms of what is then built.

        A fraction of a large conductor would meet such a row, and the solver would have to branch long. So where one
        offer could be enough, a second row is a knapsack cover: it takes for granted all that the places give which are
        better value than that offer, and lets no other offer count for more than is then left.
        """
        taking, losing = np.hsplit(changes, [len(self.offers)])
        gain, lacking = taking - self._of_holder(losing, built), short - losing.sum(axis=1)
        lacking = lacking + margin * ((short > 0) | (margin > SLACK))
        order = np.argsort(self.place, kind="stable")
        starts = np.flatnonzero(np.diff(self.place[order], prepend=-1))
        enough = np.where(gain >= lacking[:, None], self.cost, np.inf)
        value = lacking / enough.min(axis=1)
        granted = np.maximum.reduceat((gain / self.cost)[:, order], starts, axis=1) > value[:, None]
        granted[np.arange(len(gain)), self.place[enough.argmin(axis=1)]] = False
        left = lacking - (granted * np.maximum.reduceat(gain[:, order], starts, axis=1)).sum(axis=1)
        covers = (value > 0) & (left > 0)
        cover = (gain[covers] / left[covers, None]).clip(0, 1) * ~granted[covers][:, self.place]
        rows = sparse.csr_array(np.vstack([gain, 100 * cover]))
        return Cuts(np.append(need, need[covers]), rows, np.append(lacking, np.full(covers.sum(), 100.0)))
