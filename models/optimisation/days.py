"""The hours of a year that a program is given: some real hours, and some average days that stand for several.

Limits are convex in the load and the DER together. So what holds them on each day of a group holds them on its
average day, and a program on average days can only cost less than the year does.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arrays import FloatArray, IntArray
from models.optimisation.limits import Limits, Violations
from models.optimisation.need import YearNeed
from models.resources.kinds import Window

DAY = 24


@dataclass(frozen=True, eq=False)
class RepresentativeDays:
    """Its hours are those of the study, and then each average day between two blank days."""

    need: YearNeed
    real: IntArray
    groups: tuple[IntArray, ...] = ()  # each is hours of the study by (day, hour of the day)

    @classmethod
    def chosen(
        cls, need: YearNeed, left: Violations, wanted: IntArray, singles: IntArray, groups: int
    ) -> "RepresentativeDays":
        """Take the `wanted` hours of the days of the `singles`, and about so many groups of the other days in need."""
        day, calendar = need.calendar.day, need.calendar
        hourly = left.worst_by(left.column)
        others = hourly.only(~np.isin(day[hourly.column], day[singles]) & (groups > 0))
        days, which = np.unique(day[others.column], return_inverse=True)
        first, energy = np.searchsorted(day, days), np.bincount(which, others.mw, len(days))
        season = np.argmax([each.column[first] >= 0 for each in need.limits.seasons], axis=0)
        is_whole = np.searchsorted(day, days, "right") - first == DAY
        kind = np.where(is_whole, calendar._replace(hours=first).year * 12 + season, -days)
        alike = []
        for members in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            members = members[np.argsort(energy[members], kind="stable")]
            size = np.cumsum(np.sqrt(energy[members]))  # the hard days differ most, so their groups are smaller
            alike += np.split(members, np.flatnonzero(np.diff(np.ceil(groups * size / size[-1]))) + 1)
        alone = [days[members[0]] for members in alike if len(members) == 1]
        real = wanted[np.isin(day[wanted], np.append(day[singles], alone))]
        return cls(need, real, tuple(first[members, None] + np.arange(DAY) for members in alike if len(members) > 1))

    @cached_property
    def _slots(self) -> IntArray:
        """By (group, hour of the day): its place among the hours."""
        return len(self.need.per_year) + DAY + 2 * DAY * np.arange(len(self.groups))[:, None] + np.arange(DAY)

    def extended(self, hourly: np.ndarray, combine: str = "mean") -> np.ndarray:
        """Return a series of the study with its values on the average days, and 0 on the blank ones."""
        if not self.groups:
            return hourly
        longer = np.append(hourly, np.zeros(DAY * (2 * len(self.groups) + 1), hourly.dtype))
        longer[self._slots] = [getattr(hourly[group], combine)(axis=0) for group in self.groups]
        return longer

    def window(self, left: Violations, relaxed: bool) -> Window:
        """Return the real hours, and those of the average days in which half the days have one of these violations."""
        need, count = self.need, len(self.need.per_year)
        window = need.calendar._replace(hours=self.real, absorbing=bool(need.absorbing.any()), relaxed=relaxed)
        if not self.groups:
            return window
        added = np.flatnonzero(self.extended(1.0 * np.isin(np.arange(count), left.column))[count:] >= 0.5) + count
        hours, later = np.append(self.real, added), np.arange(DAY * (2 * len(self.groups) + 1))
        return window._replace(
            hours=hours,
            day=np.append(window.day, window.day[-1] + 2 + later // DAY),
            clock=np.append(window.clock, later % DAY),
            repeats=np.append(np.ones(len(self.real)), self.extended(np.ones(count), "sum")[added]),
            standby=window.standby and window.standby._replace(hours=self.extended(window.standby.hours, "any")),
            breaks=np.append(np.zeros(count, bool), later // DAY % 2 == 0),
            years=self.extended(window._replace(hours=np.arange(count)).year, "min"),
        )

    @cached_property
    def _source(self) -> IntArray:
        """By hour: itself, or that of its group's middle day, whose controls an average day starts from."""
        source = self.extended(np.arange(len(self.need.per_year)), "min")
        source[self._slots] = np.reshape([group[len(group) // 2] for group in self.groups], self._slots.shape)
        return source

    def real_hour(self, hour: int) -> int:
        return int(self._source[hour])

    @cached_property
    def _mean_profiles(self) -> FloatArray:
        """The demand's profiles, with each group's mean in place of its middle day."""
        profiles = self.need.profiles.copy() if self.groups else self.need.profiles
        for group in self.groups:
            profiles[:, group[len(group) // 2]] = self.need.profiles[:, group].mean(axis=1)
        return profiles

    def profiles(self, hours: IntArray) -> FloatArray:
        """Return the demand's profiles by (profile, hour)."""
        return self._mean_profiles[:, self._source[hours]]

    @cached_property
    def limits(self) -> Limits:
        if not self.groups:
            return self.need.limits
        seasons = (
            season._replace(
                demand=season.demand._replace(profiles=self._mean_profiles),
                column=np.where(self.extended(season.column >= 0, "all"), self._source, -1),
            )
            for season in self.need.limits.seasons
        )
        return replace(self.need.limits, seasons=tuple(seasons))
