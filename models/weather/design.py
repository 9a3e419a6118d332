"""The year whose summer and winter peaks are each passed once in so many years.

Every year of the temperature record is laid on the study's calendar seven times, moved by up to three days either way,
so that each hot or cold spell falls on every day of the week. Each day then takes the unexplained part of a like day
of the history. The peaks of all those years are the distribution.
"""

import calendar
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.weather.history import History
from models.weather.regression import Weather, is_day_off

SHIFTS_DAYS = range(-3, 4)
SIMULATED_YEARS = 1500  # at least; the 1-in-10 peak then has a sampling error of some 0.05 of its standard deviation
LEAST_COVER = 0.95  # of a season's hours, for a year of the record to count
CANDIDATES = 15
NEAR_PEAK = 0.9
NORTHERN_SUMMER = (5, 6, 7, 8, 9, 10)


class SeasonalPeaks(NamedTuple):
    years: int  # of the record
    peaks: FloatArray  # of each simulated year

    def peak(self, return_years: float) -> float:
        return float(np.quantile(self.peaks, 1 - 1 / return_years))


class DesignYear(NamedTuple):
    load: FloatArray  # by hour of the calendar
    seasons: dict[str, SeasonalPeaks]


def seasons_of(record: Weather, clock: pd.DatetimeIndex) -> dict[str, BoolArray]:
    """Mark the summer and the winter hours of `clock`. Summer is the warmer half of the year."""
    northern, air = record.clock.month.isin(NORTHERN_SUMMER), record.temperature[0]
    summer = clock.month.isin(NORTHERN_SUMMER) == (np.nanmean(air[northern]) >= np.nanmean(air[~northern]))
    return {"summer": summer, "winter": ~summer}


def usable_years(record: Weather, clock: pd.DatetimeIndex, hours: BoolArray) -> list[IntArray]:
    """Return, for each year of the record that covers these hours, the position in it of each hour of `clock`."""
    years, known = [], np.isfinite(record.temperature[0])
    for year in range(record.clock[0].year, record.clock[-1].year + 1):
        at = _same_dates(record, clock, year)
        inside = (at >= 0) & (at < len(known))
        if (inside & known[np.clip(at, 0, len(known) - 1)])[hours].mean() >= LEAST_COVER:
            years.append(at)
    return years


def _same_dates(record: Weather, clock: pd.DatetimeIndex, year: int) -> IntArray:
    """Return where the dates of `clock` lie in that year of the record. Both are unbroken runs of hours."""
    first_new_year = int(np.argmax(record.clock.dayofyear == 1))
    start = first_new_year + (clock[0].replace(year=year) - record.clock[first_new_year]) // pd.Timedelta(hours=1)
    leap_days = calendar.isleap(year) - calendar.isleap(clock[0].year)
    return start + np.arange(len(clock)) + 24 * leap_days * (clock.month.to_numpy() > 2)


def design_year(history: History, record: Weather, clock: pd.DatetimeIndex, return_years: float) -> DesignYear:
    """Return the design load for `clock`, which is one whole year, at the level of the middle of the history."""
    simulation, load, seasons = _Simulation(history, record, clock), np.zeros(len(clock)), {}
    for name, hours in seasons_of(record, clock).items():
        years = usable_years(record, clock, hours)
        laid = [at[hours] + 24 * shift for at in years for shift in SHIFTS_DAYS]
        draws = -(-SIMULATED_YEARS // len(laid))
        peaks = np.array([simulation.years(at, hours, seed, draws).max(axis=1) for seed, at in enumerate(laid)])
        seasons[name] = SeasonalPeaks(len(years), peaks.ravel())
        target = seasons[name].peak(return_years)
        nearest = (divmod(int(k), draws) for k in np.argsort(np.abs(peaks.ravel() - target))[:CANDIDATES])
        load[hours] = _typical([simulation.years(laid[k], hours, k, draws)[draw] for k, draw in nearest], target)
    return DesignYear(load, seasons)


def _typical(candidates: list[FloatArray], peak: float) -> FloatArray:
    """Choose, of years with much the same peak, the one that stays near it for the median time, which sets the MCC."""
    exact = [load + (peak - load.max()) for load in candidates]
    return sorted(exact, key=lambda load: np.maximum(load - NEAR_PEAK * peak, 0.0).sum())[len(exact) // 2]


class _Simulation:
    def __init__(self, history: History, record: Weather, clock: pd.DatetimeIndex) -> None:
        self.days, self.calendar, self.off = history.days, history.fit.calendar(clock), is_day_off(clock)
        self.day, self.hour = pd.factorize(clock.normalize())[0], clock.hour.to_numpy()
        whole = Weather(record.clock, np.array([_filled(record.clock, row) for row in record.temperature]))
        self.air = whole.temperature[0]
        self.response = np.array([history.fit.response(whole, np.full(len(self.air), off)) for off in (False, True)])

    def years(self, at: IntArray, hours: BoolArray, seed: int, draws: int) -> FloatArray:
        """Return simulated loads by (draw, hour), in the weather of these positions in the record."""
        at = np.where(at < 0, at % 24, np.where(at < len(self.air), at, len(self.air) - 24 + (at - len(self.air)) % 24))
        fitted = self.calendar[hours] + self.response[self.off[hours].astype(int), at]
        _, first, day = np.unique(self.day[hours], return_index=True, return_inverse=True)
        air = np.add.reduceat(self.air[at], first) / np.bincount(day)
        like = self.days.like(np.column_stack([np.maximum.reduceat(fitted, first), air]))
        drawn = like[
            np.arange(len(first)), np.random.default_rng(seed).integers(like.shape[1], size=(draws, len(first)))
        ]
        return fitted + self.days.rest[drawn[:, day], self.hour[hours]]


def _filled(clock: pd.DatetimeIndex, values: FloatArray) -> FloatArray:
    """Fill each gap with the usual weather of its month and hour."""
    hourly = pd.Series(values)
    return hourly.fillna(hourly.groupby([clock.month, clock.hour]).transform("mean")).fillna(hourly.mean()).to_numpy()
