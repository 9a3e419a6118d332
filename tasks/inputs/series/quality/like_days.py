"""What a series would have been in some hours, by the same hours of the nearest days of the same kind."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from tasks.inputs.series.period import on_clock

LIKE_DAYS = 4
REACH_DAYS = 63
FADE_HOURS = 48  # over which the level of the good hour beside a gap is forgotten
NEAREST_FIRST = np.arange(1, REACH_DAYS + 1).repeat(2) * np.tile([-1, 1], REACH_DAYS)


class Calendar:
    """Unbroken hours, as days of the local clock: working days, Saturdays and Sundays."""

    def __init__(self, hours: pd.DatetimeIndex, zone: tzinfo | None) -> None:
        local = hours if zone is None else on_clock(hours, zone)
        days = local.to_numpy().astype("datetime64[D]").astype(np.int64)
        self.day, self.hour = days - days[0] + REACH_DAYS, local.hour.to_numpy()
        weekday = (np.arange(self.day[-1] + REACH_DAYS + 1) - REACH_DAYS + local[0].dayofweek) % 7
        self.kind = np.maximum(weekday - 4, 0)

    def expected(self, good: FloatArray, at: IntArray) -> FloatArray:
        """Return the median of like days in these hours, or NaN with none in reach. `good` is NaN in a bad hour."""
        table = np.full((len(self.kind), 24), np.nan)
        table[self.day, self.hour] = good
        days = self.day[at, None] + NEAREST_FIRST
        values = table[days, self.hour[at, None]]
        known = ~np.isnan(values)
        alike = known & (self.kind[days] == self.kind[self.day[at], None])
        chosen = np.where(alike.any(axis=1, keepdims=True), alike, known)
        chosen &= chosen.cumsum(axis=1) <= LIKE_DAYS
        ordered, count, rows = np.sort(np.where(chosen, values, np.nan)), chosen.sum(axis=1), np.arange(len(at))
        return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2

    def mended(self, good: FloatArray, wanted: BoolArray) -> FloatArray:
        """Put like days in the wanted hours, moved to meet the good hours on each side but never to a new peak."""
        known, at = np.flatnonzero(~np.isnan(good)), np.flatnonzero(wanted)
        if not len(known) or not len(at):
            return good
        after = np.searchsorted(known, at)
        sides = known[np.clip([after - 1, after], 0, len(known) - 1)]
        needed, position = np.unique([at, *sides], return_inverse=True)
        like, *like_sides = self.expected(good, needed)[position.reshape(3, -1)]
        away = np.abs(sides - at)
        weight = away[::-1] / np.maximum(away.sum(axis=0), 1) * np.exp((1 - away) / FADE_HOURS)
        values = like + (weight * np.nan_to_num(good[sides] - like_sides)).sum(axis=0)
        values = np.where(np.isnan(values) & (away.max(axis=0) <= 24), np.interp(at, known, good[known]), values)
        result = good.copy()
        result[at] = np.clip(values, good[known].min(), good[known].max())
        return result
