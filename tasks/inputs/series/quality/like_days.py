"""What a series would have been in some hours, by the same hours of the nearest days of the same kind."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from models.arrays import BoolArray, FloatArray, IntArray

LIKE_DAYS = 4
AROUND_DAYS = 14  # on each side, to learn habits from
REACH_DAYS = 63
FADE_HOURS = 48  # over which the level of the good hour beside a gap is forgotten
NEAREST_FIRST = np.arange(1, REACH_DAYS + 1).repeat(2) * np.tile([-1, 1], REACH_DAYS)


def runs(flags: BoolArray) -> list[tuple[int, int]]:
    """The start of each unbroken run, and the position after its end."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def at_that_time(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """By hour: the values at that time on the days around, in rising order; and how many of them are known."""
    width, margin = 2 * AROUND_DAYS + 1, 24 * AROUND_DAYS
    days = np.pad(values, (margin, margin + -len(values) % 24), constant_values=np.nan).reshape(-1, 24)
    around = np.sort(sliding_window_view(days, width, axis=0).reshape(-1, width))[: len(values)]
    return around, (~np.isnan(around)).sum(axis=1)


def daily_largest(values: FloatArray) -> FloatArray:
    return np.fmax.reduce(np.abs(np.pad(values, (0, -len(values) % 24), mode="edge")).reshape(-1, 24), axis=1)


class Calendar:
    """Unbroken hours, as days of the local clock: working days, Saturdays and Sundays."""

    def __init__(self, hours: pd.DatetimeIndex, zone: tzinfo | None) -> None:
        local = hours if zone is None else hours.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        days = local.to_numpy().astype("datetime64[D]").astype(np.int64)
        self.day, self.hour = days - days[0] + REACH_DAYS, local.hour.to_numpy()
        weekday = (np.arange(self.day[-1] + REACH_DAYS + 1) - REACH_DAYS + local[0].dayofweek) % 7
        self.kind = np.maximum(weekday - 4, 0)

    def expected(self, good: FloatArray, at: IntArray) -> FloatArray:
        """`good` is NaN in the hours that cannot be trusted. The answer is NaN where no day within reach has one."""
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
        """Like days, moved up or down to meet the good hours on each side. This never makes a new peak."""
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
