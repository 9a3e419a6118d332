"""What the trials so far have shown: the cuts, the hours that matter, and the needs that are given up.

A *need* is the rating of one branch, or the lower or the upper voltage limits of all buses behind one transformer. One
that no offer can meet is given up, and may then stay as far out as it is with nothing built.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.design.cuts import Cutter, Watched
from models.design.needs import Trial
from models.design.program import Cuts

ZONES_AT_ONCE, SITES_AT_ONCE = 64, 12  # of each side, in a round: the worst site of so many zones, and so many others
DRIFT_SHARE, DRIFT_PU = 0.02, 0.002  # by which a need that is given up may grow, as the others are met
MARGINS = 1.0, 0.1  # in percent: what the cut of a current, or of a voltage, asks more each time that it was wrong

Standing = tuple[int, tuple[int, ...]]  # the number of a year, and the offers that stand in it
Trials = dict[Standing, Trial]


class CutPool:
    """`given` are the years with nothing built, replayed in full. Cuts are by the number of their year.

    The `estimated` cuts are those of a year's last trial that failed, with margins. The `plain` ones are those of all
    trials, with none, and the `relaxed` ones are the same with every effect at its best.
    """

    def __init__(self, cutter: Cutter, given: dict[int, Trial]) -> None:
        self.cutter, self.given, inventory, self.network = cutter, given, cutter.inventory, cutter.inventory.network
        conductors, sites = self.network.conductors, self.network.sites
        zone, regulator = inventory.zones(np.isfinite(inventory.nameplate_kva)), inventory.zones(inventory.is_regulated)
        self.need = np.concatenate([conductors.owner, conductors.owners + 2 * zone, conductors.owners + 2 * zone + 1])
        needs = np.unique(np.concatenate([self.need[trial.passed()] for trial in given.values()]))
        self.worth = {need: 2.0 if need < conductors.owners else 1.0 for need in needs.tolist()}  # overloads go first
        # By site: a number for those of one phase that one set point holds, directly or through a transformer.
        self.held_by = 6 * regulator + 3 * (zone != regulator) + (0 if sites.phase is None else sites.phase)
        self.plain, self.relaxed = dict[int, Cuts](), dict[int, Cuts]()
        self.given_up, self.hours = set[int](), set[int]()
        self.forget_estimates()

    def forget_estimates(self) -> None:
        self.estimated, self.failed = dict[int, Cuts](), list[Standing]()
        self.peak_a = np.zeros(self.network.conductors.owners)  # by branch, in any trial
        self.times_passed = {year: np.full(len(self.need), -1) for year in self.given}  # −1 for a limit with no cut

    def failing_needs(self, trials: Trials) -> set[int]:
        passed = np.any([self._beyond(year, trial) > 0 for (year, _), trial in trials.items()], axis=0)
        return self.worth.keys() & set(self.need[passed].tolist())

    def give_up(self, needs: set[int]) -> None:
        """A voltage that cannot be cured takes with it those of the same side behind its transformers."""
        first, behind = self.network.conductors.owners, self.network.outline.fed_through
        for zone, side in [divmod(need - first, 2) for need in needs if need >= first]:
            needs = needs | self.worth.keys() & set((first + 2 * np.flatnonzero(behind(zone)) + side).tolist())
        self.given_up |= needs
        self.worth = {need: value for need, value in self.worth.items() if need not in needs}
        for cuts in (self.estimated, self.plain, self.relaxed):
            cuts |= {year: rows.only(~np.isin(rows.need, list(needs))) for year, rows in cuts.items()}

    def _beyond(self, year: int, trial: Trial) -> FloatArray:
        """Return by limit how far its excess is above what it may keep."""
        given, worst = self.given[year], np.zeros(self.need.max() + 1)
        np.maximum.at(worst, self.need, given.excess)
        drift = np.append(DRIFT_SHARE * given.peak_a, np.full(len(self.need) - len(given.peak_a), DRIFT_PU))
        return trial.beyond(np.where(np.isin(self.need, list(self.given_up)), worst[self.need] + drift, 0.0))

    def cut(self, trials: Trials, anew: bool) -> bool:
        """Add cuts for what these trials pass, and if `anew` for every limit that had one. Return whether any fails."""
        new: dict[Standing, list[tuple[Cuts, ...]]] = defaultdict(list)
        for (year, built), trial in trials.items():
            self.peak_a = np.fmax(self.peak_a, self.network.conductors.worst(trial.peak_a))
            if len(limit := self._leading(beyond := self._beyond(year, trial))):
                times = self.times_passed[year]
                times[limit] = times[limit].clip(0) + (beyond[limit] > 0)
                limit = np.flatnonzero(times >= 0) if anew else limit
                margin = np.where(limit < len(self.network.conductors), *MARGINS) * (times[limit] - 1).clip(0)
                self.hours.update(trial.hour[limit].tolist())
                watched = Watched(limit, self.need[limit], beyond[limit], margin)
                new[year, built] += self.cutter.cuts(trial, year, np.array(built, np.int64), watched)
            if unsolved := trial.unsolved - self.given[year].unsolved:  # something that is built must go
                self.hours.add(min(unsolved))
                gain = sparse.csr_array(-1.0 * np.isin([np.arange(len(self.cutter.offers))], built))
                rows = Cuts(np.array([-1]), gain, np.array([1.0 - len(built)]))
                new[year, built].append((rows,) * 3)
        for year in dict(new.keys()):
            kinds = zip(*(each for key in new if key[0] == year for each in new[key]), strict=True)
            self.estimated.pop(year, None)
            for cuts, added in zip((self.estimated, self.plain, self.relaxed), kinds, strict=True):
                cuts[year] = Cuts.joined([cuts[year], *added] if year in cuts else added)
        self.failed = list(new)
        return bool(new)

    def _leading(self, beyond: FloatArray) -> IntArray:
        """Choose among the limits that are passed: every current, the worst voltage of each zone, and a few between.

        A cure may push another voltage over. So the highest and the lowest that each set point holds go with them.
        """
        if not len(passed := np.flatnonzero(beyond > 0)):
            return passed
        conductors, sites = len(self.network.conductors), len(self.network.sites)
        kept = [passed[passed < conductors]]
        for first in (conductors, conductors + sites):
            ranked = first + np.argsort(-beyond[first : first + sites], kind="stable")
            ranked, passed = ranked[np.isfinite(beyond[ranked])], ranked[beyond[ranked] > 0]
            worst_of_zones = np.sort(np.unique(self.need[passed], return_index=True)[1])[:ZONES_AT_ONCE]
            between = np.linspace(0, len(passed) - 1, min(SITES_AT_ONCE, len(passed))).astype(np.int64)
            nearest = np.unique(self.held_by[ranked - first], return_index=True)[1]
            kept += [passed[worst_of_zones], passed[between], ranked[nearest]]
        return np.unique(np.concatenate(kept))
