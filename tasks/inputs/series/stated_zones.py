"""The zone of a table's times: from the catalog, a header, a column, or the lines above."""

import re
from datetime import timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.layouts.survey import TimeColumns
from tasks.inputs.series.layouts.times import Times
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.zones import (
    OFFSET_HOURS,
    SEASONS,
    fixed,
    named_zone,
    same_clock,
    standard_offset,
    stated_zone,
    zone_in_titles,
)
from tasks.inputs.tabular.notation import as_text, is_blank, tidy, words_of

ZONE_KEY = re.compile(
    r".*(timezone|zeitzone)(name|id|offset|code)?(\(.*\))?|tz(name|id|offset)?|(utc|gmt)offset(\(.*\))?"
)
REPEAT_FLAG = re.compile(r"dstflag|repeatedhourflag")
STANDARD_TIME = re.compile(r"\bLST\b|(?i:\b(local )?standard time\b)")
ABBREVIATION = re.compile(r"[(\[ ]([A-Z]{2,4}T)[)\]]?$")
NO_ZONES = ("START", "DST", "LST")
LOCAL = re.compile(r"(?i)local( (clock|prevailing))?( ?time)?|prevailing")


class StatedZone(NamedTuple):
    """What a file says of its zone."""

    zone: tzinfo | None = None
    where: str = ""
    certain: bool = False  # it has a column in UTC beside a local one, so no setting applies
    standard: bool = False  # local standard time, wherever that is
    unknown: str = ""  # a zone that is not understood
    by_row: bool = False  # a column gives each row its offset


def is_zone_column(header: str) -> bool:
    return bool(ZONE_KEY.fullmatch(tidy(header)))


def read_zone(survey: TimeColumns, times: Times, below_header: list[str], report: ParseReport) -> StatedZone:
    """Offsets and flags that each row has in a column of their own are written into `times`."""
    table, preamble = survey.table, survey.preamble
    for at, header in enumerate(map(tidy, table.headers)):
        if REPEAT_FLAG.fullmatch(header):
            times.repeated = [tidy(cell) in ("y", "true", "1") for cell in table.column(at)]
    headers = [table.headers[at] for at in times.columns] + [below_header[at] for at in times.columns if below_header]
    header, zone = next(((text, zone) for text in headers if (zone := stated_zone(text))), ("", None))
    in_utc = bool(times.columns) and survey.in_utc(times.columns[0])
    of_column = StatedZone() if in_utc else _of_column(survey, times, report)
    if zone:
        beside_local = in_utc and times.columns[0] in survey.timed and not all(map(survey.in_utc, survey.timed))
        return StatedZone(zone, f"the header `{header}`", beside_local)
    if of_column.where:
        return of_column
    said = _of_preamble(survey)
    if said.zone:
        return said
    if any(STANDARD_TIME.search(words_of(text)) for text in (*headers, *preamble.lines)):
        return StatedZone(where="the file, which says local standard time", standard=True)
    for time_header in headers:
        if (
            (match := ABBREVIATION.search(words_of(time_header)))
            and match[1] not in NO_ZONES
            and not time_header.isupper()
        ):
            return StatedZone(where=f"the header `{time_header}`", unknown=match[1])
    return said


def _of_column(survey: TimeColumns, times: Times, report: ParseReport) -> StatedZone:
    table = survey.table
    at = next((at for at, header in enumerate(table.headers) if is_zone_column(header)), None)
    if at is None:
        return StatedZone()
    cells = [as_text(cell) if stamp else "" for cell, stamp in zip(table.column(at), times.stamps, strict=True)]
    zones = {
        name: fixed(OFFSET_HOURS[name.upper()]) if name.upper() in OFFSET_HOURS else named_zone(name)
        for name in dict.fromkeys(cells)
        if not is_blank(name) and not LOCAL.fullmatch(name)
    }
    if not zones:
        return StatedZone()
    where = f"the column `{table.headers[at]}`"
    if unknown := [name for name, zone in zones.items() if zone is None]:
        return StatedZone(where=where, unknown=unknown[0])
    offsets = {name: zone.utcoffset(None) for name, zone in zones.items() if zone}
    minutes = {name: offset // timedelta(minutes=1) for name, offset in offsets.items() if offset is not None}
    if len(minutes) == len(zones):
        times.stamps = [
            stamp._replace(offset=minutes[name]) if stamp and stamp.offset is None and name in minutes else stamp
            for stamp, name in zip(times.stamps, cells, strict=True)
        ]
        return StatedZone(where=where, by_row=True)
    if len(set(zones.values())) > 1:
        raise LmvError(f"{table.name} has rows in the zones {listing(zones)}. Choose one of them with `where`.")
    return StatedZone(next(iter(zones.values())), where)


def _of_preamble(survey: TimeColumns) -> StatedZone:
    preamble, where = survey.preamble, "the lines above the header"
    if preamble.station_offset is not None:
        return StatedZone(fixed(preamble.station_offset), "the station's line above the header")
    # Beside the zone of the rows, a file may give that of the place.
    keys = sorted((key for key in preamble.facts if ZONE_KEY.fullmatch(key)), key=lambda key: "local" in key)
    for value in (preamble.facts[key] for key in keys[:1]):
        if zone := named_zone(value):
            return StatedZone(zone, where)
        if not (is_blank(value) or LOCAL.fullmatch(value) or STANDARD_TIME.search(value)):
            return StatedZone(where=where, unknown=value[:40])
    return StatedZone(zone_in_titles(preamble.lines), "a title")


def chosen_zone(said: StatedZone, spec: Dataset, study_zone: str, report: ParseReport) -> tzinfo:
    """Return the zone of the dataset's `timezone`; else the one that the file states; else the study's."""
    zone: tzinfo = ZoneInfo(spec.timezone or study_zone)
    report.zone = f"{zone}, from `timezone`" if spec.timezone else f"{zone}, the study's"
    if said.standard and not spec.timezone:
        zone = fixed(standard_offset(zone, 2020) / timedelta(hours=1))
        report.zone = f"{zone}, from {said.where}"
    elif said.zone and (said.certain or not spec.timezone):
        zone, report.zone = said.zone, f"{said.zone}, from {said.where}"
    elif (said.zone and not same_clock(said.zone, zone)) or (said.standard and any(map(zone.dst, SEASONS))):
        report.warn(
            f"says its times are {said.zone or 'local standard time'}, but they are read as `timezone: {zone}`."
        )
    elif said.unknown and not spec.timezone and said.unknown not in map(zone.tzname, SEASONS):
        report.warn(
            f"gives the zone `{said.unknown}` in {said.where}, which is not understood, so its times are read as "
            f"{zone}. Set the dataset's `timezone` to the zone that is meant."
        )
    return zone
