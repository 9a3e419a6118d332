"""A feeder's load in design weather, from its history and a longer record of temperature."""

import calendar
import hashlib
from dataclasses import replace
from threading import Lock
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.errors import LmvError, counted, listing
from models.weather.design import DesignYear, design_year, seasons_of, usable_years
from models.weather.history import HeldOut, History, fitted_history, thin_months
from models.weather.regression import YEAR, Weather
from tasks.inputs.catalog.forecasting import DesignWeather
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.datasets import Records
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.period import HOUR, on_clock, same_dates, span, whole_year
from tasks.inputs.series.provider import Provider
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import standard_offset
from tasks.study.figures import InputFigures, WeatherFigures

FEWEST_YEARS = 3  # of temperature
BRIDGED_HOURS = 6
WORST_PEAK_ERROR = 0.15
LEAST_EXPLAINED = 0.5
LEAST_BY_WEATHER = 0.05
KEPT = 16


class _Design(NamedTuple):
    history: History
    hours: pd.DatetimeIndex  # of the history that was kept
    year: DesignYear


_designs: dict[str, _Design] = {}  # thousands of assets may share one shape
_lock = Lock()


def in_design_weather(
    settings: Settings, series: Provider, records: Records
) -> tuple[Settings, Provider, InputFigures]:
    """Put the design year in place of the shape, and raise `scale` by its peak over the one that the catalog states."""
    shape, spec, time, zone = settings.load.shape, settings.load.weather, series.time, ZoneInfo(series.study.timezone)
    if spec is None or shape is None:
        return settings, series, InputFigures()
    (history, unit), (air, _) = records(shape), records(spec.temperature)
    history, year = history[np.isfinite(history)], on_clock(time, zone)[len(time) // 2].year
    hours = whole_year(year, series.study)
    contents = b"".join(part.to_numpy().tobytes() for part in (history, history.index, air, air.index))
    key = repr((hashlib.sha256(contents).hexdigest(), zone, year, spec.return_years))
    with _lock:
        fitted = _designs.pop(key, None) or _design(shape, spec, history, air, on_clock(hours, zone), zone)
        _designs[key] = fitted
        if len(_designs) > KEPT:
            del _designs[next(iter(_designs))]

    measured, seasons = _measured(history[fitted.hours], time, zone), fitted.year.seasons
    level = float(fitted.history.fit.growth.level(on_clock(measured.index, zone)).mean())
    in_year = time.where(time.isin(hours), same_dates(time, zone, year, weekdays=True) - standard_offset(zone, year))
    design = level * fitted.year.load[((in_year - hours[0]) // HOUR) % len(hours)]
    normal, severe = (max(season.peak(n) for season in seasons.values()) for n in (2.0, spec.return_years))
    peak = {"measured": measured.max(), "normal": design.max() * normal / severe, "design": design.max()}
    if min(peak.values()) <= 0:
        raise LmvError(f"The shape `{shape}` is never above 0 in the study, so it has no peak. Check its column.")
    errors, periods = fitted.history.held_out, sorted({2.0, 10.0, spec.return_years})
    figures = WeatherFigures(
        return_years=spec.return_years,
        load_factor=design.max() / peak[spec.peaks_are],
        measured_peak=measured.max(),
        peaks={name: {f"1-in-{n:g}": level * season.peak(n) for n in periods} for name, season in seasons.items()},
        years_of_temperature=min(season.years for season in seasons.values()),
        held_out="last year" if errors.whole_year else "every fourth week",
        hourly_error=errors.hourly_error,
        peak_error=errors.peak_error,
        highest_error=errors.highest_error,
        explained=errors.explained,
    )

    def fetch(name: str, every_column: bool) -> tuple[Aligned, dict[str, Unit]]:
        if name != shape:
            return series.fetch(name, every_column)
        return Aligned(pd.DataFrame({name: design}, time), time[:0], []), {name: unit}

    load = settings.load.model_copy(update={"scale": settings.load.scale * figures.load_factor})
    stated = InputFigures(
        weather=figures, warnings=_warnings(shape, spec, fitted.history, figures.years_of_temperature)
    )
    return settings.model_copy(update={"load": load}), replace(series, fetch=fetch), stated


def _measured(load: pd.Series, time: pd.DatetimeIndex, zone: ZoneInfo) -> pd.Series:
    """Return the history in the study's hours; or, if it lacks them, on their dates in the last year that has them."""
    if len(in_period := load[load.index.isin(time)]) >= 0.9 * len(time):
        return in_period
    same = load[on_clock(load.index, zone).dayofyear.isin(on_clock(time, zone).dayofyear)]
    same = same if len(same) else load
    return same[same.index > same.index[-1] - YEAR + 24 * HOUR]


def _design(
    shape: str, spec: DesignWeather, load: pd.Series, air: pd.Series, clock: pd.DatetimeIndex, zone: ZoneInfo
) -> _Design:
    """Fit the load to the temperature, and return its design year on `clock`, which is a whole local year."""
    air = _temperature(air)
    record, history = Weather.of(on_clock(air.index, zone), air.to_numpy()), load.reindex(air.index).to_numpy()
    both = np.isfinite(history) & np.isfinite(air.to_numpy())
    if thin := thin_months(record.clock[both]):
        raise LmvError(
            f"load.weather: `{shape}` and `{spec.temperature}` share less than a fortnight of "
            f"{listing((calendar.month_name[month] for month in thin), 3)}. The load covers {span(load.index)}, and "
            f"the temperature {span(air.index)}. Give a year or more of both."
        )
    for season, of_season in seasons_of(record, clock).items():
        if (years := len(usable_years(record, clock, of_season))) < FEWEST_YEARS:
            raise LmvError(
                f"load.weather: `{spec.temperature}` holds {counted(years, f'whole {season}')}, too few to tell how "
                f"years differ. Give {FEWEST_YEARS} years at the least, and 20 or more if you can."
            )
    fitted = fitted_history(record.at(both), history[both])
    _refuse_poor_fit(shape, spec, fitted.held_out)
    return _Design(fitted, air.index[both][fitted.kept], design_year(fitted, record, clock, spec.return_years))


def _temperature(given: pd.Series) -> pd.Series:
    """Return every hour of a record. What no air can be, such as −9999, is a gap, and short gaps are bridged."""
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
        explained = max(errors.explained, 0)
        fault = f"explains {explained:.0%} of how daily peaks vary, and {LEAST_EXPLAINED:.0%} is the least"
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
