"""A feeder's shape in design weather, from its load history and a longer record of temperature."""

import calendar
import hashlib
from collections.abc import Callable
from threading import Lock
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError, counted, listing
from models.weather.design import DesignYear, design_year, seasons_of, usable_years
from models.weather.history import HeldOut, History, fitted_history, thin_months
from models.weather.regression import YEAR, Weather
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.forecasting import DesignWeather
from tasks.inputs.catalog.schema import Study
from tasks.inputs.datasets import reading, uses_of
from tasks.inputs.series.alignment import same_dates, whole_record
from tasks.inputs.series.period import HOUR, span, stated_hours
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import standard_offset

FEWEST_YEARS = 3  # of temperature
BRIDGED_HOURS = 6
WORST_PEAK_ERROR = 0.15
LEAST_EXPLAINED = 0.5
LEAST_BY_WEATHER = 0.05
KEPT = 16

# The whole of a dataset, by hour beginning in UTC, with its unit. It may have gaps.
Records = Callable[[str], tuple[pd.Series, Unit]]


class DesignShape(NamedTuple):
    """In the unit of the history."""

    load: FloatArray  # by hour of the study
    unit: Unit
    stated_peak: float  # the one that nameplates, `peak_mw` and forecasts stand for
    measured_peak: float
    peaks: dict[str, dict[float, float]]  # by season and return period
    years_of_temperature: int
    held_out: HeldOut
    warnings: list[str]


class _Design(NamedTuple):
    history: History
    hours: pd.DatetimeIndex  # of the history that was kept
    year: DesignYear


_designs: dict[str, _Design] = {}  # thousands of assets may share one shape
_lock = Lock()


def entry_records(entry: Entry) -> Records:
    def whole(name: str) -> tuple[pd.Series, Unit]:
        series = reading(source := entry.sources[name], entry.study)
        if series.typical:
            raise LmvError(f"load.weather: `{name}` is a typical year, with no dates. Give a measured record.")
        use = uses_of([entry.settings])[name]
        return whole_record(series, source.spec, entry.study, use), next(iter(series.units.values()), Unit())

    return whole


def design_shape(
    shape: str, spec: DesignWeather, records: Records, study: Study, time: pd.DatetimeIndex
) -> DesignShape:
    (load, unit), (air, _) = records(shape), records(spec.temperature)
    load, zone = load[np.isfinite(load)], ZoneInfo(study.timezone)
    year = _local(time[[len(time) // 2]], study)[0].year
    digest = hashlib.sha256(
        b"".join(part.to_numpy().tobytes() for record in (load, air) for part in (record, record.index))
    )
    key = repr((digest.hexdigest(), study.timezone, year, spec.return_years))
    with _lock:
        fitted = _designs[key] = _designs.pop(key) if key in _designs else _design(shape, spec, load, air, study, year)
        if len(_designs) > KEPT:
            del _designs[next(iter(_designs))]

    measured = _measured(load[fitted.hours], time, study)
    level = float(fitted.history.fit.growth.level(_local(measured.index, study)).mean())
    hours = _whole_year(year, study)
    wanted = same_dates(time, zone, year, weekdays=True) - standard_offset(zone, year)
    design = level * fitted.year.load[((time.where(time.isin(hours), wanted) - hours[0]) // HOUR) % len(hours)]
    periods = sorted({2.0, 10.0, spec.return_years})
    peaks = {name: {n: level * season.peak(n) for n in periods} for name, season in fitted.year.seasons.items()}
    normal, stated = (max(by_period[n] for by_period in peaks.values()) for n in (2.0, spec.return_years))
    basis = {"measured": measured.max(), "normal": design.max() * normal / stated, "design": design.max()}
    if min(basis.values()) <= 0:
        raise LmvError(f"The shape `{shape}` is never above 0 in the study, so it has no peak. Check its column.")
    years = min(season.years for season in fitted.year.seasons.values())
    warnings = _warnings(shape, spec, fitted.history, years)
    return DesignShape(
        design,
        unit,
        float(basis[spec.peaks_are]),
        float(measured.max()),
        peaks,
        years,
        fitted.history.held_out,
        warnings,
    )


def _local(hours: pd.DatetimeIndex, study: Study) -> pd.DatetimeIndex:
    return hours.tz_localize("UTC").tz_convert(study.timezone).tz_localize(None)


def _whole_year(year: int, study: Study) -> pd.DatetimeIndex:
    return stated_hours(Study(year=year, timezone=study.timezone))


def _measured(load: pd.Series, time: pd.DatetimeIndex, study: Study) -> pd.Series:
    """The history in the study's hours; or, where it lacks them, on the same dates of the last year that has them."""
    if len(in_period := load[load.index.isin(time)]) >= 0.9 * len(time):
        return in_period
    same = load[np.isin(_local(load.index, study).dayofyear, _local(time, study).dayofyear)]
    same = same if len(same) else load
    return same[same.index > same.index[-1] - YEAR + 24 * HOUR]


def _design(shape: str, spec: DesignWeather, load: pd.Series, air: pd.Series, study: Study, year: int) -> _Design:
    air, clock = _temperature(air), _local(_whole_year(year, study), study)
    record, history = Weather.of(_local(air.index, study), air.to_numpy()), load.reindex(air.index).to_numpy()
    both = np.isfinite(history) & np.isfinite(air.to_numpy())
    if thin := thin_months(record.clock[both]):
        raise LmvError(
            f"load.weather: `{shape}` and `{spec.temperature}` share less than a fortnight of "
            f"{listing((calendar.month_name[month] for month in thin), 3)}. The load covers {span(load.index)}, and "
            f"the temperature {span(air.index)}. Give a year or more of both."
        )
    for season, hours in seasons_of(record, clock).items():
        if (years := len(usable_years(record, clock, hours))) < FEWEST_YEARS:
            raise LmvError(
                f"load.weather: `{spec.temperature}` holds {counted(years, f'whole {season}')}, too few to tell how "
                f"years differ. Give {FEWEST_YEARS} years at the least, and 20 or more if you can."
            )
    fitted = fitted_history(record.at(both), history[both])
    _refuse_poor_fit(shape, spec, fitted.held_out)
    return _Design(fitted, air.index[both][fitted.kept], design_year(fitted, record, clock, spec.return_years))


def _temperature(given: pd.Series) -> pd.Series:
    """Every hour from the first to the last. What no air can be, such as −9999, is a gap; short gaps are bridged."""
    given = given[given.abs() < 400]
    if given.empty:
        raise LmvError("load.weather: the temperature has no value that air could have. Check the dataset's `column`.")
    low, high = (200, 335) if given.median() > 200 else (-90, 135) if given.quantile(0.98) > 55 else (-70, 60)
    air = given.where(given.between(low, high)).asfreq("h")
    gap_hours = air.isna().groupby(air.notna().cumsum()).transform("sum")
    return air.fillna(air.interpolate(limit_area="inside").where(gap_hours <= BRIDGED_HOURS))


def _refuse_poor_fit(shape: str, spec: DesignWeather, errors: HeldOut) -> None:
    if errors.peak_error > WORST_PEAK_ERROR:
        fault = f"misses the daily peaks by {errors.peak_error:.0%} on average, and {WORST_PEAK_ERROR:.0%} is the most"
    elif errors.explained < LEAST_EXPLAINED:
        fault = (
            f"explains {max(errors.explained, 0):.0%} of how daily peaks vary, and {LEAST_EXPLAINED:.0%} is the least"
        )
    elif errors.by_weather < LEAST_BY_WEATHER:
        fault = "foretells the daily peaks no better than the calendar does alone"
    else:
        return
    raise LmvError(
        f"load.weather: the fit of `{shape}` to `{spec.temperature}` is too poor to use. On "
        f"{'a year' if errors.whole_year else 'weeks'} held out, it {fault}. Check that both are of one place and "
        "time zone, and that the load has no lasting step; or remove `weather`, and study the load as it was measured."
    )


def _warnings(shape: str, spec: DesignWeather, history: History, years: int) -> list[str]:
    warnings = []
    if len(days := history.left_out):
        warnings.append(
            f"No weather explains `{shape}` on {counted(len(days), 'day')}, so the design year leaves that out: "
            f"{listing(f'{day:%Y-%m-%d}' for day in days)}."
        )
    if years < spec.return_years:
        warnings.append(
            f"`{spec.temperature}` holds {counted(years, 'whole year')}, and the design year has no weather worse "
            f"than theirs, so its 1-in-{spec.return_years:g} peaks may be low. Give a longer record."
        )
    return warnings
