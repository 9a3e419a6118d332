"""Reading a dataset's files into the mean of each hour."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.series.clock import Intervals, as_index, date_convention, intervals
from tasks.inputs.series.extract import Extract, extract
from tasks.inputs.series.formats import as_plain_table
from tasks.inputs.series.hourly import hourly_means
from tasks.inputs.series.long_form import long_form, read_long_form
from tasks.inputs.series.metadata import chosen_zone
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.period import COMMON_YEAR, LEAP_YEAR, stated_hours
from tasks.inputs.series.quality.faults import Marked, Use
from tasks.inputs.series.stamps import joined
from tasks.inputs.series.units import Unit
from tasks.inputs.series.zones import fixed, standard_offset
from tasks.inputs.tabular.notation import tidy
from tasks.inputs.tabular.sheets import Sheet, read_sheets
from tasks.inputs.tabular.table import NotHere, TableReader

YEAR_HOURS = {COMMON_YEAR: 8760, LEAP_YEAR: 8784}
ROWS_AN_HOUR = (1, 2, 4, 6, 12, 60)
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
    likely_use: Use  # a guess, for a dataset that no feeder uses
    reports: list[ParseReport]
    passed_over: list[str]  # sheets without the data

    @property
    def hours(self) -> pd.DatetimeIndex:
        """Return its hours, without a first or last one of which the file covers half or less."""
        first, last = (self.minutes.iloc[[0, -1]].max(axis=1).between(1, 30) & (len(self.values) > 2)).astype(int)
        return self.values.index[first : len(self.values) - last]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for report in self.reports for note in report.warnings))


def read_dataset(source: Source, study: Study, every_column: bool = False) -> Reading:
    tables, passed_over = _extracts(source, every_column)
    spec, first, files = source.spec, tables[0], listing(dict.fromkeys(table.report.name for table in tables), 3)
    zones = [chosen_zone(table.zone, spec, study.timezone, table.report) for table in tables]
    dates = date_convention(files, tables, spec, zones[0], study.timezone)
    typical, parts = bool(dates.stand_in_year), []
    for table, zone in zip(tables, zones, strict=True):
        if table.times:
            part = intervals(table, table.times, spec, zone, dates)
        else:
            part, typical = _unstamped(table, study)
        parts.append(part)
    if not any(table.has_value.any() for table in tables):
        raise LmvError(f"{files}: every value is empty. Check `column`.")
    # The study's hours begin at half past in UTC, where its zone is offset by half an hour.
    phase = 0 if typical else -standard_offset(ZoneInfo(study.timezone), 2020) // timedelta(minutes=1) % 60
    units = _units(files, tables)
    return Reading(
        files,
        *hourly_means(files, tables, parts, phase, spec.scale),
        typical=typical,
        monthly=dates.monthly,
        zone=fixed(dates.least_offset / 60) if typical and dates.least_offset is not None else zones[0],
        zone_is_stated=bool(first.zone.zone or first.zone.standard or dates.least_offset is not None),
        skipped=as_index(np.unique(np.concatenate([part.skipped for part in parts]))),
        units=units,
        labels=first.labels,
        likely_use=_likely_use(first, units, " ".join([files, *map(str, spec.where.values())])),
        reports=list({id(table.report): table.report for table in tables}.values()),
        passed_over=passed_over,
    )


def _extracts(source: Source, every_column: bool) -> tuple[list[Extract], list[str]]:
    """Return the tables, and the names of the sheets without the data. A file in which no sheet has it is an error."""
    tables, passed_over = list[Extract](), []
    for path in source.files:
        before, refusals = len(tables), []
        for sheet in read_sheets(path, source.spec.sheet, source.spec.encoding):
            try:
                tables += _of_sheet(sheet, source.spec, every_column)
            except NotHere as error:
                refusals.append(error.problems)
                passed_over.append(sheet.name)
        if len(tables) == before:
            raise LmvError(*(refusals[0] if refusals else [f"{path.name} holds no table."]))
    return _with_snapshots_joined(tables), passed_over


def _of_sheet(given: Sheet, spec: Dataset, every_column: bool) -> list[Extract]:
    sheet, spec, standard, dropped, lines = as_plain_table(given, spec)
    wanted = {tidy(name) for name in (spec.column, spec.meter_column, *spec.where) if name}
    reader = TableReader(sheet, wanted.issubset if wanted else None, spec.where, lines)
    reader.head.dropped.update(dropped)
    header = f"row {reader.header_line}" if reader.header_line else "none, so columns go by their number"
    facts = {"header": f"that of {standard}" if standard else header, "unit": "none is stated"}
    report = ParseReport(sheet.name, facts, dropped=reader.head.dropped)
    if columns := long_form(reader.head, spec, every_column):
        return read_long_form(reader, spec, columns, report)
    table = extract(reader.read(), spec, every_column, report)
    if given.optional and not table.times and len(table.values) < 24:
        raise NotHere(f"{sheet.name} has no times. Name the sheet with `sheet`.")
    return [table]


def _with_snapshots_joined(tables: list[Extract]) -> list[Extract]:
    """Join the files that hold one time each, as only together do they show the length of an interval."""
    alike = defaultdict[object, list[Extract]](list)
    for table in tables:
        if (times := table.times) and len(set(times.stamps.tolist())) == 1:
            alike[times.evidence, times.ending, table.zone, *table.units.values()].append(table)
        else:
            alike[id(table)].append(table)
    return [_joined(group) if group[1:] else group[0] for group in alike.values()]


def _joined(tables: list[Extract]) -> Extract:
    first, times = tables[0], [table.times for table in tables if table.times]
    for table in tables[1:]:
        first.report.add(table.report)
        first.units |= table.units
    first.report.name += f" and {counted(len(tables) - 1, 'more file')}"
    values = pd.concat([table.values for table in tables], ignore_index=True)
    return replace(first, values=values, times=replace(times[0], stamps=joined(each.stamps for each in times)))


def _likely_use(first: Extract, units: dict[str, Unit], names: str) -> Use:
    kinds = {unit.kind for unit in units.values()}
    if kinds & {"temperature", "irradiance"}:
        return Use.TEMPERATURE if "temperature" in kinds else Use.OTHER
    words = f"{names} {first.report.facts.get('values', '')[:200]}".replace("_", " ")
    return Use.PRICE if "price" in kinds or first.is_weather or NOT_A_LOAD.search(words) else Use.LOAD


def _units(files: str, tables: list[Extract]) -> dict[str, Unit]:
    """Return each column's unit. Files must agree on it, except for prices, which are converted as they are read."""
    units: dict[str, Unit] = {}
    for column, unit in (item for table in tables for item in table.units.items() if item[1].kind):
        first = units.setdefault(column, unit)
        if (first.factor, first.offset) != (unit.factor, unit.offset) and unit.kind != "price":
            raise LmvError(f"{files} state different units for one column. Save them all in one unit.")
    return units


def _unstamped(table: Extract, study: Study) -> tuple[Intervals, bool]:
    """Take rows with no times for a typical year, or else for the study's hours. The flag is true for the first."""
    count, hours = len(table.values), stated_hours(study)
    if years := [year for year, length in YEAR_HOURS.items() if count / length in ROWS_AN_HOUR]:
        first, step, dates = pd.Timestamp(years[0], 1, 1), 60 * YEAR_HOURS[years[0]] // count, "a typical year"
    elif hours is not None and count == len(hours):
        first, step, dates = hours[0], 60, "the hours of the study"
    else:
        months = " For a day of each month, give it the columns `month` and `hour`." * (count in (288, 576))
        raise LmvError(
            f"{table.report.name} has {count:,} rows and no times. Add a column of times, or name it with `time`; "
            f"without one it needs a row for each hour of a year (8,760) or of the study.{months}"
        )
    table.report.facts |= {"dates": dates, "step": f"{step} minutes"}
    return Intervals(first.timestamp() / 60 + step * np.arange(count), np.full(count, step)), bool(years)
