"""Hourly load as a function of temperature and the calendar, by least squares.

    load = level(t) · (calendar(hour, weekday, season) + response(hour, T, mean T of the last day and three) + rest)

The response is a broken line, so beyond the temperatures of the history it goes on straight.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray

YEAR = pd.Timedelta(days=365.25)
KNOTS = (0.02, 0.07, 0.15, 0.25, 0.37, 0.5, 0.63, 0.75, 0.85, 0.93, 0.98)  # quantiles of the history's temperatures
INNER = [2, 5, 7, 9]
RIDGE = 1e-4
DETAIL = 0.02  # the terms that vary by time of day are scaled down, so that the ridge holds them far harder
TREND_YEARS = 1.5  # in a shorter history, growth cannot be told from the seasons
HOURS_AT_ONCE = 20_000


class Weather(NamedTuple):
    """The temperature of each hour, on a local clock."""

    clock: pd.DatetimeIndex
    temperature: FloatArray  # ([now, mean of the last 24 hours, of the last 72], hour); NaN in a gap

    @classmethod
    def of(cls, clock: pd.DatetimeIndex, hourly: FloatArray) -> "Weather":
        """Add the running means to the temperatures of an unbroken run of hours."""
        means = [pd.Series(hourly).rolling(hours, min_periods=1).mean().to_numpy() for hours in (24, 72)]
        return cls(clock, np.array([hourly, *means]))

    def at(self, hours: BoolArray | slice) -> "Weather":
        return Weather(self.clock[hours], self.temperature[:, hours])


class Growth(NamedTuple):
    """The level of the load, against that in the middle of the history."""

    middle: pd.Timestamp
    per_year: float

    def level(self, clock: pd.DatetimeIndex) -> FloatArray:
        return 1 + self.per_year * np.asarray((clock - self.middle) / YEAR)


class Fit(NamedTuple):
    growth: Growth
    knots: FloatArray  # ([now, mean of a day], knot)
    of_calendar: FloatArray
    of_weather: FloatArray  # empty in a fit to the calendar alone

    def calendar(self, clock: pd.DatetimeIndex) -> FloatArray:
        return _calendar_terms(clock) @ self.of_calendar

    def response(self, weather: Weather, day_off: BoolArray) -> FloatArray:
        response = np.zeros(len(day_off))
        for start in range(0, len(day_off) if len(self.of_weather) else 0, HOURS_AT_ONCE):
            hours = slice(start, start + HOURS_AT_ONCE)
            response[hours] = _weather_terms(weather.at(hours), day_off[hours], self.knots) @ self.of_weather
        return response

    def load(self, weather: Weather) -> FloatArray:
        clock = weather.clock
        return self.growth.level(clock) * (self.calendar(clock) + self.response(weather, is_day_off(clock)))


def is_day_off(clock: pd.DatetimeIndex) -> BoolArray:
    """Mark weekends and the turn of the year. Other holidays differ by country, and stay in what is not explained."""
    return (clock.dayofweek >= 5) | (clock.dayofyear == 1) | ((clock.month == 12) & (clock.day >= 24))


def fit(weather: Weather, load: FloatArray, with_weather: bool = True) -> Fit:
    clock, knots = weather.clock, np.quantile(weather.temperature[:2], KNOTS, axis=1).T
    terms = _calendar_terms(clock)
    count, growth = terms.shape[1], Growth(clock[0] + (clock[-1] - clock[0]) / 2, 0.0)
    if with_weather:
        terms = np.hstack([terms, _weather_terms(weather, is_day_off(clock), knots)])
    if clock[-1] - clock[0] >= TREND_YEARS * YEAR:
        steady = terms @ _least_squares(terms, load)
        rise = np.asarray((clock - growth.middle) / YEAR) * steady
        growth = growth._replace(per_year=float(_least_squares(np.column_stack([terms, rise]), load)[-1]))
    weights = _least_squares(terms, load / growth.level(clock))
    return Fit(growth, knots, weights[:count], weights[count:])


def _least_squares(terms: FloatArray, values: FloatArray) -> FloatArray:
    """Fit with a slight ridge, which settles a term that the history never shows, such as a cold day off."""
    from sklearn.linear_model import Ridge

    return Ridge(alpha=RIDGE, fit_intercept=False, solver="cholesky").fit(terms, values).coef_


def _waves(turns: FloatArray, count: int) -> FloatArray:
    angle = 2 * np.pi * np.outer(turns, np.arange(1, count + 1))
    return np.hstack([np.sin(angle), np.cos(angle)])


def _crossed(left: FloatArray, right: FloatArray) -> FloatArray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _calendar_terms(clock: pd.DatetimeIndex) -> FloatArray:
    """Return a daily profile for each kind of day, one that turns with the season, and an offset for each weekday."""
    hour, weekday, off = np.eye(24)[clock.hour], clock.dayofweek.to_numpy(), is_day_off(clock)
    kind = np.eye(3)[np.where(off, np.where(weekday == 5, 1, 2), 0)]
    season = _waves(clock.dayofyear.to_numpy() / 365.25, 2)
    return np.hstack([_crossed(hour, kind), _crossed(hour, season), np.eye(7)[weekday][:, :4] * ~off[:, None]])


def _weather_terms(weather: Weather, day_off: BoolArray, knots: FloatArray) -> FloatArray:
    """Return the terms in temperature. Load follows the hours before too, and differs by time and kind of day."""
    now, day, days = weather.temperature
    spread = max(knots[0, -1] - knots[0, 0], 1e-9)  # so that the unit of temperature does not matter

    def broken_line(values: FloatArray, at: FloatArray) -> FloatArray:
        return np.column_stack([values - at[len(at) // 2], np.maximum(values[:, None] - at, 0.0)]) / spread

    # The coldest hours are all at night, so only the line that holds all day may bend at the outer knots.
    coarse = np.column_stack([broken_line(now, knots[0, INNER]), broken_line(day, knots[1, INNER])])
    time_of_day = _waves(weather.clock.hour.to_numpy() / 24, 3)
    details = [_crossed(coarse, time_of_day), _crossed(coarse, time_of_day[:, [0, 3]]) * day_off[:, None]]
    main = [broken_line(now, knots[0]), broken_line(day, knots[1, INNER]), (days - day)[:, None] / spread]
    return np.hstack([*main, coarse * day_off[:, None], DETAIL * np.hstack(details)])
