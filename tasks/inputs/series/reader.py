"""Reading a dataset's files into one value for each hour."""

from dataclasses import dataclass
from datetime import timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.series.clock import NOWHEN, Intervals, as_index, intervals
from tasks.inputs.series.dates import LEAP_YEAR, is_day_first
from tasks.inputs.series.extract import Extract, extracts
from tasks.inputs.series.period import COMMON_YEAR, stated_hours
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import standard_offset

ROWS_AN_HOUR = (1, 2, 4, 6, 12, 60)


@dataclass(frozen=True, eq=False)
class Reading:
    """By hour beginning: naive UTC, or for a typical year the standard time of a year that stands in for it."""

    files: str
    values: pd.DataFrame  # prices are per MWh, and energy is per hour
    conflicts: pd.DataFrame  # where rows disagree; `values` has their mean
    typical: bool
    zone: tzinfo
    skipped: pd.DatetimeIndex  # local times that have a value, but that the clock change skips
    units: dict[str, Unit]
    labels: list[str]
    notes: list[str]


def read_dataset(source: Source, study: Study, every_column: bool = False) -> Reading:
    spec, found = source.spec, list(extracts(source, every_column))
    files = listing((one.name for one in found), 3)
    stamps = [stamp for one in found if one.times for stamp in one.times.stamps if stamp]
    dated = {bool(one.times and any(stamp and stamp.year for stamp in one.times.stamps)) for one in found}
    if len(dated) > 1:
        raise LmvError(f"{files}: some have years and some have none. Make a dataset of each kind, or set `sheet`.")
    zones = [_zone(one, spec, study) for one in found]
    day_first = is_day_first(files, stamps, spec.date_order, str(zones[0][0]))
    typical = not dated.pop() or spec.from_year == "typical"
    leap = any({stamp.month, stamp.day} == {2, 29} for stamp in stamps)

    parts = []
    for one, (zone, _) in zip(found, zones, strict=True):
        if one.times:
            year = (LEAP_YEAR if leap else COMMON_YEAR) if typical else None
            parts.append(intervals(one, one.times, spec, None if typical else zone, day_first, year))
        else:
            part, typical = _unstamped(one, study)
            parts.append(part)
    start, length, written = (np.concatenate([part[field] for part in parts]) for field in range(3))
    rows = pd.concat([_converted(one, part) for one, part in zip(found, parts, strict=True)], ignore_index=True)
    has_value = rows.notna().any(axis=1).to_numpy()
    if not has_value.any():
        raise LmvError(f"{files}: every value is empty. Check `column`.")
    notes = [note for part in parts for note in part.notes] + [note for _, note in zones if note]

    # The study's hours begin at half past in UTC, where its zone is offset by half an hour.
    phase = 0 if typical else -standard_offset(ZoneInfo(study.timezone), 2020) // timedelta(minutes=1) % 60
    kept = start != NOWHEN
    values, conflicts = _hourly(rows[kept], start[kept], length[kept], phase)
    if ((start[kept] - phase) % length[kept]).any():
        notes.append(
            f"{files}: times fall within the study's intervals, not at their start. "
            "Each is taken for the one that it falls in."
        )
    units = _units(files, found)
    skipped = as_index(np.unique(written[has_value & ~kept]))
    return Reading(
        files, values, conflicts, typical, zones[0][0], skipped, units, found[0].labels, list(dict.fromkeys(notes))
    )


def _units(files: str, found: list[Extract]) -> dict[str, Unit]:
    """Prices have been converted by now, but powers have not."""
    units: dict[str, Unit] = {}
    for column, unit in (item for one in found for item in one.units.items() if item[1].kind):
        first = units.setdefault(column, unit)
        if first.factor != unit.factor and unit.kind != "price":
            raise LmvError(f"{files} state different units for one column. Save them all in one unit.")
    return units


def _zone(extract: Extract, spec: Dataset, study: Study) -> tuple[tzinfo, str]:
    """The setting, else what the file says, else the study's; and a warning if the setting overrides the file."""
    says = extract.times and extract.times.zone
    if says and extract.times and (extract.times.certain or not spec.timezone):
        return says, ""
    zone = ZoneInfo(spec.timezone or study.timezone)
    moments = pd.to_datetime(["2020-01-15", "2020-07-15"]).to_pydatetime()
    differs = says and any(says.utcoffset(moment) != zone.utcoffset(moment) for moment in moments)
    return (
        zone,
        f"{extract.name} says its times are {says}, but they are read as `timezone: {zone}`." if differs else "",
    )


def _unstamped(extract: Extract, study: Study) -> tuple[Intervals, bool]:
    """Rows with no times are a whole year, or else exactly the hours of the study."""
    count, hours = len(extract.values), stated_hours(study)
    choices = [(pd.Timestamp(year, 1, 1), length, True) for year, length in ((COMMON_YEAR, 8760), (LEAP_YEAR, 8784))]
    for first, length, typical in choices + ([] if hours is None else [(hours[0], len(hours), False)]):
        if count % length == 0 and count // length in (ROWS_AN_HOUR if typical else (1,)):
            step = 60 * length // count
            start = first.value // 60_000_000_000 + step * np.arange(count)
            return Intervals(start, np.full(count, step), start, []), typical
    raise LmvError(
        f"{extract.name} has {count:,} rows and no times. Add a column of times, or name it with `time`; "
        "without one it needs a row for each hour of a year (8,760) or of the study."
    )


def _converted(extract: Extract, part: Intervals) -> pd.DataFrame:
    """Prices per MWh, and energy as the mean power of its interval."""
    values = extract.values.copy()
    for column, unit in extract.units.items():
        values[column] *= unit.factor if unit.kind == "price" else 60 / part.length if unit.kind == "energy" else 1
    return values


def _hourly(rows: pd.DataFrame, start: np.ndarray, length: np.ndarray, phase: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean over each hour that its intervals cover whole, and where rows disagree or overlap."""
    same = rows.groupby([start, length])
    mean, low, high = same.mean(), same.min(), same.max()
    start, length = (mean.index.get_level_values(level).to_numpy() for level in (0, 1))
    hour = as_index((start - phase) // 60 * 60 + phase)
    covered = mean.notna().mul(length, axis=0).groupby(hour).sum()
    values = mean.mul(length / 60, axis=0).groupby(hour).sum() * (60 / covered)
    conflicts = ((high - low) > 1e-9 * high.abs()).groupby(hour).any() | (covered > 60)
    return values.where(covered >= 60), conflicts
