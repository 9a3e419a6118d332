"""A year's need: which limits are passed in which hours, and the loads that DER may shed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection
from models.optimisation.limits import TOLERATED, Limits, Violations
from models.resources.kinds import Window


@dataclass(frozen=True, eq=False)
class YearNeed:
    limits: Limits
    calendar: Window  # its hours hold every hour of need
    per_year: FloatArray  # by hour: how much it counts in a year's total
    load_mw: sparse.csr_array  # nameplate by (bus, profile)
    connect: Callable[[bool, int | None], Connection]  # from whether a resource sheds load, and its phase
    _left: dict[bytes, Violations] = field(default_factory=dict, init=False)  # by the designed parts that are built

    @property
    def profiles(self) -> FloatArray:
        return self.limits.seasons[0].demand.profiles

    @cached_property
    def imported(self) -> FloatArray:
        """By hour: the feeder's net load."""
        demand = self.limits.seasons[0].demand
        return np.bincount(demand.p_profile, demand.p_mw, len(demand.profiles)) @ demand.profiles

    @cached_property
    def _scanned(self) -> tuple[Violations, BoolArray]:
        return self._scan(np.zeros(self.limits.part.max(initial=0) + 1, bool), self.calendar.hours)

    def _scan(self, built: BoolArray, hours: IntArray) -> tuple[Violations, BoolArray]:
        limits, each, absorbing = self.limits.with_parts(built), [], np.zeros(len(self.per_year), bool)
        for replay in limits.replay(hours):
            passed = replay.violations(built)
            is_current = passed.limit < limits.conductors
            for kept in (passed.only(is_current), limits.leading(passed.only(~is_current))):
                each.append(kept._replace(column=replay.hours[kept.column]))
            absorbing[replay.hours] = np.any([point.extremes.exporting > 0 for point in replay.points], axis=0)
            absorbing[replay.hours[passed.column[passed.limit >= limits.conductors + len(limits.network.sites)]]] = True
        return Violations.joined(each), absorbing

    @property
    def violations(self) -> Violations:
        """With no DER and nothing built. Its columns are hours of the study."""
        return self._scanned[0]

    @property
    def absorbing(self) -> BoolArray:
        """By hour: some limit is passed for too much injection."""
        return self._scanned[1]

    @cached_property
    def hours(self) -> IntArray:
        return np.unique(self.violations.column)

    def left(self, built: BoolArray) -> Violations:
        """Return the violations that these parts do not cure. Designed parts change the power flow of every hour."""
        if not (self.limits.is_designed and built.any()):
            return self.violations.only(~self.limits.eased(built)[self.violations.limit])
        if (key := built.tobytes()) not in self._left:
            self._left[key] = self._scan(built, np.arange(len(self.per_year)))[0]
        return self._left[key]

    @cached_property
    def peaks(self) -> Violations:
        """Each limit in its worst hour, and in its worst of those that call for absorbing."""
        return self.violations.worst_by(2 * self.violations.limit + self.absorbing[self.violations.column])

    def worst_hours(self, left: Violations) -> IntArray:
        """Return the hours in which the leading limits among these violations have their peaks."""
        peaks = left.worst_by(2 * left.limit + self.absorbing[left.column])
        return np.unique(
            self.limits.leading(peaks._replace(column=1 * self.absorbing[peaks.column], state=peaks.column)).state
        )

    @cached_property
    def hosting_mw(self) -> FloatArray:
        return self.limits.hosting_mw(self.peaks.limit)

    @cached_property
    def peak_load_mw(self) -> FloatArray:
        """By bus, over the hours of need."""
        peak, hours = np.zeros(self.load_mw.shape[0]), self.calendar.hours
        for start in range(0, len(hours), 256):
            peak = np.maximum(peak, (self.load_mw @ self.profiles[:, hours[start : start + 256]]).max(axis=1))
        return peak

    def without_parts(self) -> "YearNeed":
        """Return it for a search that builds nothing, which spares the slopes of designed parts."""
        return self if self.limits.shared is None else replace(self, limits=replace(self.limits, shared=None))

    def waiving(self, parts: BoolArray) -> "YearNeed":
        """Return it with the limits of these parts tolerated."""
        limits = self.limits
        waived = limits.eased(parts) | (limits.shared is not None and parts @ limits.shared)
        return replace(self, limits=replace(limits, part=np.where(waived, TOLERATED, limits.part)))
