"""Reading a dataset's files into one value for each hour."""

import re
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Study
from tasks.inputs.series import hourly
from tasks.inputs.series.clock import Intervals, intervals, note_closing_midnights
from tasks.inputs.series.clock_changes import NOWHEN, as_index
from tasks.inputs.series.dates import COMMON_YEAR, LEAP_YEAR, day_of, is_day_first
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.period import stated_hours
from tasks.inputs.series.quality.faults import Use
from tasks.inputs.series.quality.rows import Marked, marked_rows
from tasks.inputs.series.sources import extracts, with_snapshots_joined
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.stated_zones import chosen_zone
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import fixed, standard_offset

ROWS_AN_HOUR = (1, 2, 4, 6, 12, 60)
BLOCK_CELLS = 2_000_000  # averaged at once
NOT_A_LOAD = re.compile(r"(?i)pri[cx]|preis|precio|tariff|l[bm]?mp|\b(spp|rrp|ghi|dni|dhi|pv)\b|solar|wind|temp")


@dataclass(frozen=True, eq=False)
class Reading:
    """A dataset by the beginning of each hour, in naive UTC. A typical year is in the standard time of a stand-in."""

    files: str
    values: pd.DataFrame  # prices are per MWh, and energy is per hour; the mean of as much of the hour as there is
    minutes: pd.DataFrame  # how much that is
    conflicts: pd.Series  # where rows disagree; `values` has their mean
    marked: list[Marked]  # hours that hold a row which is no measurement
    typical: bool
    monthly: bool  # each month has one day, its first, on the local clock
    zone: tzinfo
    zone_is_stated: bool  # by the file
    skipped: pd.DatetimeIndex  # local times that have a value, but that the clock change skips
    units: dict[str, Unit]
    labels: list[str]
    may_be_load: bool  # nothing says that it is a price or the weather
    reports: list[ParseReport]
    passed_over: list[str]  # sheets without the data

    def size_of(self, column: str) -> float:
        """Return how many kW one unit of a metered column is."""
        unit = self.units.get(column, Unit())
        return 1e3 * unit.factor if unit.kind in ("power", "energy") else 1.0

    @property
    def hours(self) -> pd.DatetimeIndex:
        """Return its hours, without a first or last one of which the file covers half or less."""
        ends = self.minutes.iloc[[0, -1]].max(axis=1).between(1, 30).tolist()
        return (
            self.values.index[int(ends[0]) : len(self.values) - ends[1]] if len(self.values) > 2 else self.values.index
        )

    @property
    def likely_use(self) -> Use:
        """Guess what a dataset is for, where no feeder uses it."""
        kinds = {unit.kind for unit in self.units.values()}
        if "temperature" in kinds:
            return Use.TEMPERATURE
        return Use.LOAD if self.may_be_load else Use.OTHER if "irradiance" in kinds else Use.PRICE

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for report in self.reports for note in report.warnings))


def read_dataset(source: Source, study: Study, every_column: bool = False) -> Reading:
    spec, passed_over = source.spec, list[str]()
    tables = with_snapshots_joined(list(extracts(source, every_column, passed_over)))
    files = listing(dict.fromkeys(table.name for table in tables), 3)
    stamps = [stamp for table in tables if table.times for stamp in table.times.stamps if stamp]
    kinds = {
        (any(stamp and stamp.year for stamp in table.times.stamps), table.times.monthly)
        if table.times
        else (False, False)
        for table in tables
    }
    if len(kinds) > 1:
        raise LmvError(f"{files}: some have years and some have none. Make a dataset of each kind, or set `sheet`.")
    dated, monthly = kinds.pop()
    zones = [chosen_zone(table.zone, spec, study.timezone, table.report) for table in tables]
    day_first = not monthly and is_day_first(files, stamps, spec.date_order, str(zones[0]), study.timezone)
    typical = not dated or spec.from_year == "typical" or _is_typical_weather(tables, stamps, day_first)
    leap = any({stamp.month, stamp.day} == {2, 29} and stamp.minutes for stamp in stamps)

    if not typical:
        note_closing_midnights([table.times for table in tables if table.times], zones[0], day_first)
    parts = []
    for table, zone in zip(tables, zones, strict=True):
        if table.times:
            year = (LEAP_YEAR if leap else COMMON_YEAR) if typical else None
            parts.append(intervals(table, table.times, spec, zone, day_first, year))
            _describe(table, day_first, typical, spec.timezone)
        else:
            part, typical = _unstamped(table, study)
            parts.append(part)
    if not any(table.has_value.any() for table in tables):
        raise LmvError(f"{files}: every value is empty. Check `column`.")
    offsets = [stamp.offset for stamp in stamps if stamp.offset is not None] if typical else []

    # The study's hours begin at half past in UTC, where its zone is offset by half an hour.
    phase = 0 if typical else -standard_offset(ZoneInfo(study.timezone), 2020) // timedelta(minutes=1) % 60
    for table, part in zip(tables, parts, strict=True):
        if not table.is_weather and ((part.start - phase) % part.length)[part.start != NOWHEN].any():
            table.report.warn(
                ": times fall within the study's intervals, not at their start. Each is taken for the one that it "
                "falls in."
            )
    units = _units(files, tables)
    values, minutes, conflicts, marked = _hourly(files, tables, parts, phase, spec.scale)
    skipped = [
        part.written[table.has_value & (part.start == NOWHEN)] for table, part in zip(tables, parts, strict=True)
    ]
    names = " ".join([files, tables[0].report.values[:200], *map(str, spec.where.values())]).replace("_", " ")
    return Reading(
        files=files,
        values=values,
        minutes=minutes,
        conflicts=conflicts,
        marked=marked,
        typical=typical,
        monthly=monthly,
        zone=fixed(min(offsets) / 60) if offsets else zones[0],
        zone_is_stated=bool(
            tables[0].zone.zone or tables[0].zone.standard or (stamps and stamps[0].offset is not None)
        ),
        skipped=as_index(np.unique(np.concatenate(skipped))),
        units=units,
        labels=tables[0].labels,
        may_be_load=not (tables[0].is_weather or NOT_A_LOAD.search(names))
        and all(unit.kind not in ("price", "irradiance", "temperature") for unit in units.values()),
        reports=list({id(table.report): table.report for table in tables}.values()),
        passed_over=passed_over,
    )


def _is_typical_weather(tables: list[Extract], stamps: list[Stamp], day_first: bool) -> bool:
    """Say whether this is one year of weather whose months come from different years."""
    if len(tables) > 1 or not tables[0].is_weather:
        return False
    days: list[date] = [day_of(Stamp(*day), day_first) for day in {stamp[:4] for stamp in stamps}]
    return len(days) <= 366 + 12 and (max(days) - min(days)).days > len(days) + 300


def _describe(table: Extract, day_first: bool, typical: bool, setting: str | None) -> None:
    assert table.times
    report, first = table.report, next(filter(None, table.times.stamps))
    for warning in table.times.warnings:
        report.warn(warning)
    order = ("day first" if day_first else "month first") * bool(first.mark)
    report.dates = ", ".join(filter(None, [order, "a typical year" * (typical and not table.times.monthly)]))
    if first.offset is not None:
        report.zone = f"the offset of each row{f', from {table.zone.where}' if table.zone.by_row else ''}"
        if setting and table.zone.by_row:
            report.warn(f"gives each row's zone in {table.zone.where}, so `timezone: {setting}` is not used.")


def _units(files: str, tables: list[Extract]) -> dict[str, Unit]:
    """Return each column's unit. Files must agree on it, except for prices, which are converted as they are read."""
    units: dict[str, Unit] = {}
    for column, unit in (item for table in tables for item in table.units.items() if item[1].kind):
        first = units.setdefault(column, unit)
        if (first.factor, first.offset) != (unit.factor, unit.offset) and unit.kind != "price":
            raise LmvError(f"{files} state different units for one column. Save them all in one unit.")
    return units


def _unstamped(extract: Extract, study: Study) -> tuple[Intervals, bool]:
    """Take rows with no times for a typical year, or else for the study's hours. The flag is true for the first."""
    count, hours = len(extract.values), stated_hours(study)
    choices = [(pd.Timestamp(year, 1, 1), length, True) for year, length in ((COMMON_YEAR, 8760), (LEAP_YEAR, 8784))]
    for first, length, typical in choices + ([] if hours is None else [(hours[0], len(hours), False)]):
        if count % length == 0 and count // length in (ROWS_AN_HOUR if typical else (1,)):
            step = 60 * length // count
            start = first.value // 60_000_000_000 + step * np.arange(count)
            extract.report.dates = "a typical year" if typical else "the hours of the study"
            extract.report.step = f"{step} minutes"
            return Intervals(start, np.full(count, step), start), typical
    months = " For a day of each month, give it the columns `month` and `hour`." * (count in (288, 576))
    raise LmvError(
        f"{extract.name} has {count:,} rows and no times. Add a column of times, or name it with `time`; "
        f"without one it needs a row for each hour of a year (8,760) or of the study.{months}"
    )


def _hourly(
    files: str, tables: list[Extract], parts: list[Intervals], phase: int, scale: float
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series, list[Marked]]:
    """Average the rows by hour, a block of columns at a time, so that a table of meters is never copied whole."""
    kept = [part.start != NOWHEN for part in parts]
    start = np.concatenate([part.start[rows] for part, rows in zip(parts, kept, strict=True)])
    length = np.concatenate([part.length[rows] for part, rows in zip(parts, kept, strict=True)])
    if not len(start):
        raise LmvError(f"{files}: every time is one that the clock skips. Check `timezone`.")
    hold = max((part.uneven.hold for part in parts if part.uneven), default=0)
    seconds = [part.uneven.seconds if part.uneven else np.zeros(len(part.start)) for part in parts]
    moment = start + np.concatenate([of_table[rows] for of_table, rows in zip(seconds, kept, strict=True)]) / 60
    begun = ((moment - phase) // 60 * 60 + phase).astype(np.int64)
    if hold and np.ptp(begun) > 60 * 4 * limits.STUDY_HOURS:
        raise LmvError(f"{files} spans more than a century. Correct its dates.")
    hours = np.arange(begun.min(), begun.max() + 1, 60) if hold else np.unique(begun)
    hour, index = np.searchsorted(hours, begun), as_index(hours)
    columns = list(dict.fromkeys(name for table in tables for name in table.values.columns))
    mean, minutes = np.empty((len(columns), len(hours))), np.empty((len(columns), len(hours)), np.uint8)
    conflicts, marked = np.zeros(len(hours), bool), []
    width = max(1 if len(columns) == 1 else 2, BLOCK_CELLS // len(start))
    for block in np.array_split(np.arange(len(columns)), max(1, len(columns) // width)):
        names = [columns[at] for at in block]
        rows = np.vstack([_block(table, names, some) for table, some in zip(tables, kept, strict=True)])
        marked += marked_rows(rows, names, moment, index, hour, alone=len(columns) == 1)
        rows *= scale * np.vstack([_factors(*each, names) for each in zip(tables, parts, kept, strict=True)])
        if hold:
            result = hourly.of_instants(rows, moment, hold, np.append(hours, hours[-1] + 60))
        else:
            result = hourly.of_intervals(rows, start, length, hour, len(hours))
        mean[block], minutes[block] = result.mean.T + 0.0, np.minimum(result.minutes.T, 60)
        conflicts |= result.conflicts.any(axis=1)
    values, covered = (pd.DataFrame(array.T, index, columns, copy=False) for array in (mean, minutes))
    return values, covered, pd.Series(conflicts, index), marked


def _block(table: Extract, names: list[str], rows: BoolArray) -> FloatArray:
    at: IntArray = table.values.columns.get_indexer(pd.Index(names))
    block = table.values.to_numpy()[:, at][rows]
    block[:, at < 0] = np.nan
    return block


def _factors(table: Extract, part: Intervals, rows: BoolArray, names: list[str]) -> FloatArray:
    """Return the factors that turn prices into prices per MWh, and energy into the mean power of its interval."""
    units = [table.units.get(name, Unit()) for name in names]
    per_mwh = np.array([unit.factor if unit.kind == "price" else 1.0 for unit in units])
    return np.where([unit.kind == "energy" for unit in units], 60 / part.length[rows, None], per_mwh)
