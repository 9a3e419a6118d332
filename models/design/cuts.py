"""From the limits that a trial passes to cuts, which that trial fails and a design that holds them should meet."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.design.effects import Effects
from models.design.measures import SMOOTHLY, Inventory, Measure, in_order
from models.design.needs import Trial, excess_at
from models.optimisation.limits import Limits, SeasonStates

# The share by which an effect may be better than its first-order estimate. That of a fixed ratio is all but exact.
OPTIMISM, OPTIMISM_OF_RATIOS = 0.1, 0.02
FAINT = 1e-2, 1e-4  # effects on a current, and on a voltage, that count as none; in percent
SLACK = 1e-4  # in percent, so that the solver's tolerance does not let a trial that failed through again
TRIED_RISE_PU = 0.02  # of a set point. Other rises are taken in proportion
LIMITS_AT_ONCE = 32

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
        """Yield some cuts at a time: the limit of each, the cuts as estimated, and the same as relaxed.

        Each limit's excess must fall by `lacking`, and in the estimated cuts by `margin` percent more.
        """
        states = np.column_stack([trial.season[limit], trial.state[limit]])
        for season, state in np.unique(states, axis=0).tolist():
            alike = np.flatnonzero((states == (season, state)).all(axis=1))
            hours, columns = np.unique(trial.hour[limit[alike]], return_inverse=True)
            tried = self._tried(year, season, state, limit[alike], hours, columns)
            present, given = trial.limits.seasons[season], self.limits((), year).seasons[season]
            network, point = present.states[state], present.states[state].operate(present.demand, hours)
            before = given.states[state].operate(given.demand, hours) if len(built) else point
            for some in np.split(np.arange(len(alike)), np.arange(LIMITS_AT_ONCE, len(alike), LIMITS_AT_ONCE)):
                at, column = limit[alike[some]], columns[some]
                is_current = at < len(network.conductors)
                gain = self.effects.of_slopes(network, point, at, column, built)
                alone = gain.copy()
                if len(built) and not is_current.all():
                    voltages = at[~is_current], column[~is_current]
                    alone[~is_current] = self.effects.of_slopes(given.states[state], before, *voltages, built[:0])
                gain[:, self.effects.is_tried] = alone[:, self.effects.is_tried] = tried[some]
                rated, unit = np.zeros(gain.shape), np.ones(len(at))
                for row in np.flatnonzero(is_current).tolist():
                    unit[row], branch = point.current_a[at[row], column[row]], network.conductors.owner[at[row]]
                    rating_a = partial(self._rating, given, state, branch, 2 * unit[row])
                    rated[row] = self.effects.of_rating(branch, built, rating_a)
                is_passed = lacking[alike[some]] > 0
                short = 100 * lacking[alike[some]] / unit + SLACK * is_passed
                faint = np.minimum(np.where(is_current, *FAINT), np.where(is_passed, 0.1 * short, np.inf))[:, None]
                gain, alone, rated = (100 * values / unit[:, None] for values in (gain, alone, rated))
                estimated = self._changes(gain, built, faint)
                exact = self._changes(rated, built, 0.0)
                undone = excess_at(network, point, at, column) - excess_at(given.states[state], before, at, column)
                self._meet_nothing_built(
                    estimated, 100 * undone / unit - exact[:, len(self.offers) :].sum(axis=1), built
                )
                relaxed = self._relaxed(estimated, self._changes(alone, built, faint), built)
                as_estimated = self._rows(estimated + exact, built, short + margin * is_passed)
                # A limit that holds only guides the first design. It must not raise the bound.
                as_relaxed = self._rows((relaxed + exact) * is_passed[:, None], built, short * is_passed)
                yield np.tile(at, 2), as_estimated, as_relaxed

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

        @cache
        def excess_with(*measures: Measure) -> FloatArray:
            changed = self.limits(measures, year).seasons[season]
            network = changed.states[state]
            return excess_at(network, network.operate(changed.demand, hours), limit, column)

        gains = []
        for offer in (self.offers[k] for k in np.flatnonzero(self.effects.is_tried).tolist()):
            if offer.kind == "setting":
                held = Measure("setting", "", SMOOTHLY, 0.0, size=0.0)
                raised = held._replace(branch=offer.branch, size=TRIED_RISE_PU)
                gains.append((excess_with(held) - excess_with(raised)) * offer.size / TRIED_RISE_PU)
            else:
                gains.append(excess_with() - excess_with(offer))
        return np.nan_to_num(np.reshape(gains, (len(gains), len(limit))).T)

    def _of_holder(self, by_built: FloatArray, built: IntArray) -> FloatArray:
        """Return for each offer the column of the built measure that has its place, or 0."""
        holder = np.full(self.place.max() + 1, -1)
        holder[self.place[built]] = np.arange(len(built))
        return np.column_stack([by_built, np.zeros(len(by_built))])[:, holder[self.place]]

    def _changes(self, gain: FloatArray, built: IntArray, faint: FloatArray | float) -> FloatArray:
        """Return what each single change of the trial gains: taking each offer, and then losing each that is built."""
        changes = np.hstack([gain - self._of_holder(gain[:, built], built), -gain[:, built]])
        return np.where(abs(changes) > faint, changes, 0.0)

    def _meet_nothing_built(self, changes: FloatArray, undone: FloatArray, built: IntArray) -> None:
        """Correct the estimates, so that losing all that is built gains at least `undone`, as it is known to.

        Otherwise the harm that a trial does would be held against every design. Measures that were only tried alone
        are the least certain, so they take the correction if there are any.
        """
        losing, is_tried = changes[:, len(self.offers) :], self.effects.is_tried[built]
        weight = (abs(losing) + 1e-9) * (is_tried | ~is_tried.any())
        losing += np.fmax(undone - losing.sum(axis=1), 0.0)[:, None] * weight / weight.sum(axis=1, keepdims=True)

    def _relaxed(self, estimated: FloatArray, alone: FloatArray, built: IntArray) -> FloatArray:
        """Take each change at its best, so that no design is lost through what is not linear.

        Measures overlap: a capacitor leaves a larger conductor less to gain. So a change counts for what it gains in
        the trial or with nothing built, whichever is more. And without a new route that the trial had, anything may be.
        """
        changes = np.maximum(estimated, alone)
        is_ratio = np.isin(self.effects.kind, ("regulator", "setting")) & (not self.effects.inventory.by_phase)
        changes += np.where(np.append(is_ratio, is_ratio[built]), OPTIMISM_OF_RATIOS, OPTIMISM) * abs(changes)
        rerouted = self.effects.is_rerouting[built]
        undoing = np.append(np.isin(self.place, self.place[built[rerouted]]), rerouted)
        undoing[built] = False
        return np.where(undoing, np.maximum(changes, 100.0), changes)

    def _rows(self, changes: FloatArray, built: IntArray, lacking: FloatArray) -> Rows:
        """Write "the changes gain what is lacking" in terms of what is then built.

        Fractions of offers should not meet the cuts easily, or the solver must branch long. So no offer counts for more
        than could ever be lacking. And if a cut cannot be met without its strongest place, such as the overloaded
        branch itself, a second row asks for one of the offers there that could be enough.
        """
        taking, losing = np.hsplit(changes, [len(self.offers)])
        gain, lacking = taking - self._of_holder(losing, built), lacking - losing.sum(axis=1)
        order = np.argsort(self.place, kind="stable")
        starts = np.flatnonzero(np.diff(self.place[order], prepend=-1))
        best = np.maximum(np.maximum.reduceat(gain[:, order], starts, axis=1), 0.0)
        worst = np.minimum(np.minimum.reduceat(gain[:, order], starts, axis=1), 0.0)
        capped = np.minimum(gain, np.maximum(lacking - worst.sum(axis=1), 0.0)[:, None] + 1.0)
        from_strongest = (lacking - best.sum(axis=1) + best.max(axis=1))[:, None]
        enough = (self.place == best.argmax(axis=1)[:, None]) & (gain >= from_strongest) & (from_strongest > 0)
        rows = sparse.csr_array(np.vstack([capped, 100.0 * enough]))
        return Rows(rows, np.append(lacking, 100.0 * (from_strongest > 0)))
