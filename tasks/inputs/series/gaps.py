"""Hours with no value, with only some of their rows, or with rows that disagree: refusing or filling them."""

from datetime import timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.series.clock_changes import is_made_up
from tasks.inputs.series.period import hour_ranges
from tasks.inputs.series.quality.like_days import Calendar
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.zones import same_clock, standard_offset

MOST_FILLED = 0.1  # of the hours; zeros may fill any share
MOST_FROM_LIKE_DAYS = 0.25
NEARLY_WHOLE, ENOUGH_WITH_FILL = 48, 15  # minutes of an hour, for their mean to stand for it


def skipped_hours(what: str, reading: Reading, wanted: pd.DatetimeIndex) -> list[str]:
    """Refuse a value at a time that the clocks skip. Outside the study, warn if it puts summer times in doubt."""
    if not len(reading.skipped):
        return []
    within = reading.skipped[(reading.skipped >= wanted.min().floor("D")) & (reading.skipped <= wanted.max())]
    first = (within if len(within) else reading.skipped)[0]
    offset = standard_offset(reading.zone, first.year)
    standard = f"Etc/GMT{-offset.total_seconds() / 3600:+g}" if offset.total_seconds() % 3600 == 0 else "such a zone"
    text = (
        f"{what} has a value at {first:%Y-%m-%d %H:%M}, a time that the clocks of {reading.zone} skip. Either that "
        "hour was made up to give the day 24, or the file does not follow those clocks; the two differ by an hour "
        "all summer, so ask its source. If it was made up, set the dataset's `skipped_hour: drop`. If the file keeps "
        f"standard time all year, set its `timezone` to {standard}; or to UTC, if it is in that."
    )
    if len(within):
        raise LmvError(text)
    local = wanted[::24].tz_localize("UTC").tz_convert(reading.zone)
    return [text] * bool((local.tz_localize(None) - wanted[::24] != offset).any())


def made_up_hours(what: str, reading: Reading, study: Study) -> list[str]:
    """Warn of a file that is read in standard time, though it seems to follow daylight saving."""
    zone, index = ZoneInfo(study.timezone), reading.values.index
    offset = standard_offset(zone, index[0].year)
    if reading.typical or reading.zone_is_stated or not same_clock(reading.zone, timezone(offset)):
        return []
    skipped = np.flatnonzero((index + offset).tz_localize(zone, ambiguous=True, nonexistent="NaT").isna())
    levels = [reading.values.iloc[at - 1 : at + 2].sum(axis=1).tolist() for at in skipped if 0 < at < len(index) - 1]
    if not levels or not all(is_made_up(*level) for level in levels):
        return []
    return [
        f"{what} is read in standard time, but its hour at {index[skipped[0]] + offset:%Y-%m-%d %H:%M} is a copy or "
        f"the mean of its neighbours, as in files that follow the clocks of {zone} and make up the hour that they "
        "skip. If this is one, its summer is read an hour late: remove `timezone`, and set `skipped_hour: drop`."
    ]


def measured(
    name: str,
    what: str,
    reading: Reading,
    spec: Dataset,
    around: pd.DatetimeIndex,
    at: IntArray,
    hours: pd.DatetimeIndex,
    excluded: BoolArray,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the hours `around` the study with NaN in gaps, and warnings. `at` places its `hours` among them."""
    values = np.array(reading.values.reindex(around), order="F")
    minutes = reading.minutes.reindex(around, fill_value=0).to_numpy()
    conflicting = (reading.conflicts.reindex(around, fill_value=False).to_numpy() & ~excluded)[at]
    if conflicting.any() and (spec.fill is None or conflicting.mean() > MOST_FILLED):
        raise LmvError(_disagreement(what, reading, hours, conflicting))
    short = (minutes < 60) & (minutes > 0)
    if spec.fill == "zero":
        values[short] *= minutes[short] / 60
    else:
        values[minutes < (ENOUGH_WITH_FILL if spec.fill else NEARLY_WHOLE)] = np.nan
    values[excluded] = np.nan
    notes = []
    if len(partial := hours[(short & ~np.isnan(values)).any(axis=1)[at]]):
        how = "The rest is taken for zero" if spec.fill == "zero" else "Each is the mean of the rows that it has"
        notes.append(f"`{name}` lacks rows in {counted(len(partial), 'hour')}: {hour_ranges(partial, 3)} UTC. {how}.")
    if spec.exclude and not excluded[at].any():
        notes.append(f"`exclude` of `{name}` has no hour of the study. Check its dates.")
    # Excluded hours may also be mended, as bad measurements are.
    gaps = np.isnan(values)[at] & ~(excluded[at, None] & (spec.outliers == "mend" or spec.fill is not None))
    most = MOST_FROM_LIKE_DAYS if spec.fill == "like_days" else MOST_FILLED
    too_many = spec.fill != "zero" and max(gaps.mean(axis=0)) > most
    if gaps.any() and (spec.fill is None or too_many):
        raise LmvError(_lacking(what, reading.values.columns, gaps, hours, excluded[at], most if too_many else None))
    if spec.fill not in (None, "zero", "like_days") and np.isnan(values)[at].mean(axis=0).max() > MOST_FILLED:
        raise LmvError(
            f"{what}: `exclude` leaves gaps in more than {MOST_FILLED:.0%} of the hours, too many for "
            f"`fill: {spec.fill}`. Set `fill: like_days`."
        )
    return pd.DataFrame(values, around, reading.values.columns, copy=False), notes


def _disagreement(what: str, reading: Reading, hours: pd.DatetimeIndex, conflicting: BoolArray) -> str:
    text = f"{what} has rows that disagree for {counted(int(conflicting.sum()), 'hour')}: "
    text += f"{hour_ranges(hours[conflicting], 5)} UTC. "
    if reading.labels:
        text += f"Choose rows with `where`, by {listing(reading.labels)}"
        text += "; or, if they are meters to be used together, name their column with `meter_column`"
    else:
        text += "Remove those that are wrong"
    return text + ("." if conflicting.mean() > MOST_FILLED else "; or set `fill` to take their mean.")


def _lacking(
    what: str, columns: pd.Index, gaps: BoolArray, hours: pd.DatetimeIndex, excluded: BoolArray, most: float | None
) -> str:
    lacking = gaps.any(axis=1)
    named = columns[gaps.mean(axis=0) > (most or 0)]
    if most is None:
        remedy = "set `fill` to linear, previous, like_days or zero"
    else:
        remedy = f"`fill` mends {MOST_FILLED:.0%} of the hours at most, or {MOST_FROM_LIKE_DAYS:.0%} as like_days"
        remedy += "; `fill: zero` suits meters that were not yet in service" * (len(columns) > 1)
    cause = "They are in `exclude`" if excluded[lacking].all() else "Add them, or check the study's period"
    return (
        f"{what} has no value{f' in {listing(named, 3)}' if len(columns) > 1 else ''} for "
        f"{counted(int(lacking.sum()), 'hour')} of the study: {hour_ranges(hours[lacking])} UTC. {cause}; {remedy}."
    )


def filled(
    table: pd.DataFrame, bad: BoolArray, spec: Dataset, days: Calendar, what: str, at: IntArray, hours: pd.DatetimeIndex
) -> FloatArray:
    """Return the values with their gaps filled as `fill` says. No gap is filled from a bad measurement."""
    values = table.to_numpy()
    lacking = np.flatnonzero(np.isnan(values)[at].any(axis=0))
    values = values.copy(order="F") if len(lacking) else values
    for column in lacking:
        gap = np.isnan(values[:, column])
        good = np.where(bad[:, column], np.nan, values[:, column])
        if spec.fill == "zero":
            good = np.zeros(len(good))
        elif spec.fill in ("like_days", None):
            good = days.mended(good, gap)
        else:
            series = pd.Series(good)
            good = (series.interpolate() if spec.fill == "linear" else series).ffill().bfill().to_numpy()
        if (left := (gap & np.isnan(good))[at]).any():
            raise LmvError(f"{what} has no good day near {hour_ranges(hours[left], 3)} UTC to fill from. Add data.")
        values[gap, column] = good[gap]
    return values
