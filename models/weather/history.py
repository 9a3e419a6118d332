"""A load history set against its weather: the fit, what it leaves unexplained, and how well it foretells."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.weather.regression import YEAR, Fit, Weather, fit

LIKE_DAYS = 40
GROSS = 4.0  # times the largest error of a usual like day, which is some ten standard deviations
LEAST_ERROR = 0.04  # of the mean load: in a history with next to no noise, no day is gross for that alone
WEEKS_APART = 4  # with less than two years, every fourth week is held out


class Days(NamedTuple):
    """The whole days of the history, at the level of its middle."""

    date: pd.DatetimeIndex
    traits: FloatArray  # (day, [fitted peak, mean temperature])
    rest: FloatArray  # (day, hour of the clock): the load less the fit

    def like(self, traits: FloatArray) -> IntArray:
        """Return for each row of traits the days that are most like it."""
        from sklearn.neighbors import KDTree

        spread = np.maximum(self.traits.std(axis=0), 1e-12)
        return KDTree(self.traits / spread).query(traits / spread, min(LIKE_DAYS, len(self.date)))[1]


class HeldOut(NamedTuple):
    """Errors in hours that the fit did not see."""

    whole_year: bool  # the last one; else some weeks of every season
    hourly_error: float  # mean absolute, as a share of the mean load
    peak_error: float  # the same of each day's peak
    highest_error: float  # of the mean of the ten highest daily peaks; positive where the fit is too high
    explained: float  # the share of the variance of daily peaks
    by_weather: float  # the share of what the calendar alone leaves of that variance


class History(NamedTuple):
    fit: Fit
    days: Days
    kept: BoolArray  # by hour
    left_out: pd.DatetimeIndex  # days that no weather explains, such as those of transferred load
    held_out: HeldOut


def fitted_history(weather: Weather, load: FloatArray) -> History:
    """Fit the load to the weather, leaving out days that it cannot explain. Every hour given must have both."""
    dates, first = weather.clock.normalize(), fit(weather, load)
    left_out = _unexplained(first, weather, load)
    kept = ~dates.isin(left_out)
    weather, load = weather.at(kept), load[kept]
    model = fit(weather, load) if len(left_out) else first
    return History(model, _days(model, weather, load), kept, left_out, _held_out(weather, load))


def _unexplained(model: Fit, weather: Weather, load: FloatArray) -> pd.DatetimeIndex:
    """Return the days with a gross error. Errors grow with the load, so each is judged against days like it."""
    days, fitted = _days(model, weather, load), model.load(weather)
    hourly = pd.DataFrame({"fitted": fitted, "air": weather.temperature[0], "error": np.abs(load - fitted)})
    daily = hourly.groupby(weather.clock.normalize()).agg({"fitted": "max", "air": "mean", "error": "max"})
    usual = np.median(np.abs(days.rest).max(axis=1)[days.like(daily[["fitted", "air"]].to_numpy())], axis=1)
    return daily.index[daily.error > GROSS * np.maximum(usual, LEAST_ERROR * np.abs(load).mean())]


def _days(model: Fit, weather: Weather, load: FloatArray) -> Days:
    clock = weather.clock
    level, fitted = model.growth.level(clock), model.load(weather)
    hourly = pd.DataFrame({"fitted": fitted / level, "air": weather.temperature[0], "rest": (load - fitted) / level})
    table = hourly.groupby([clock.normalize(), clock.hour]).mean().unstack().dropna()
    traits = np.column_stack([table.fitted.max(axis=1), table.air.mean(axis=1)])
    return Days(table.index, traits, table.rest.to_numpy())


def _held_out(weather: Weather, load: FloatArray) -> HeldOut:
    clock = weather.clock
    held = clock > clock[-1] - YEAR
    if not (whole_year := not thin_months(clock[~held])):
        held = np.asarray((clock - clock[0]).days // 7 % WEEKS_APART == 2)
    seen, unseen = weather.at(~held), weather.at(held)
    foretold = {
        name: fit(seen, load[~held], with_weather).load(unseen)
        for name, with_weather in (("fitted", True), ("calendar", False))
    }
    hourly = pd.DataFrame({"load": load[held], **foretold})
    peaks = hourly.groupby(unseen.clock.normalize()).max()
    missed, highest = peaks.fitted - peaks.load, peaks.apply(lambda column: column.nlargest(10).mean())
    return HeldOut(
        whole_year,
        hourly_error=float((hourly.fitted - hourly.load).abs().mean() / hourly.load.abs().mean()),
        peak_error=float(missed.abs().mean() / peaks.load.abs().mean()),
        highest_error=float(highest.fitted / highest.load - 1),
        explained=float(1 - missed.var() / max(peaks.load.var(), 1e-12)),
        by_weather=float(1 - missed.var() / max((peaks.calendar - peaks.load).var(), 1e-12)),
    )


def thin_months(clock: pd.DatetimeIndex) -> list[int]:
    """Return the months of which these hours hold less than a fortnight."""
    return (np.flatnonzero(np.bincount(clock.month, minlength=13)[1:] < 14 * 24) + 1).tolist()
