"""The zone and the unit of a table: from the catalog, a header, a column of their own, or the lines above."""

import re
from collections.abc import Iterable
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series import zones
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.stamps import Stamps
from tasks.inputs.series.survey import REPEAT_FLAG, UNIT_KEY, ZONE_KEY, Preamble, Survey, Times
from tasks.inputs.series.units import NAMES_A_PRICE, TEMPERATURE, Unit, parse_unit
from tasks.inputs.tabular.notation import as_text, is_blank, tidy, words_of

ABOVE = "the lines above the header"
STANDARD_TIME = re.compile(r"\bLST\b|(?i:\b(local )?standard time\b)")
ABBREVIATION = re.compile(r"[(\[ ](?!(?:START|DST|LST)\b)([A-Z]{2,4}T)[)\]]?$")
LOCAL = re.compile(r"(?i)local( (clock|prevailing))?( ?time)?|prevailing")
ABOUT_THE_FILE = re.compile(r"(?i)\d:\d\d(?!\))|generated|created|exported|printed|downloaded|updated|retrieved")
ABOUT_UNITS = re.compile(r"(?i)\b(units?|einheit|values in|prices? in)\b")
A_QUANTITY = re.compile(r"(?i)\d ?[kmg]?(w|va)|[)\]:] *[-\d.,]+$")  # "rated 5 MW", or "Size (kW) 4"
NO_UNIT = re.compile(r"(?i)%|p\.?u\.?|per unit|\d+|m/s|mbar|h?pa|deg(rees?)?|[cm]?m")


class StatedZone(NamedTuple):
    """What a file says of its zone."""

    zone: tzinfo | None = None
    where: str = ""
    certain: bool = False  # it has a column in UTC beside a local one, so no setting applies
    standard: bool = False  # local standard time, wherever that is
    unknown: str = ""  # a zone that is not understood
    by_row: bool = False  # a column gives each row its offset


def stated_zone(survey: Survey, times: Times) -> StatedZone:
    """Return the zone that a table states. An offset or a flag that a column gives each row is written into `times`."""
    table, preamble = survey.table, survey.preamble
    if (at := table.position(REPEAT_FLAG)) is not None:
        times.stamps.fold = survey.parsed(at, lambda cell: tidy(cell) in ("y", "true", "1"))
    in_utc = bool(times.columns) and survey.in_utc(times.columns[0])
    of_column = None if in_utc else _zone_of_column(survey, times.stamps)
    headers = [row[at] for row in (table.headers, table.subheaders) for at in times.columns]
    for header in headers:
        if zone := zones.zone_in(header):
            beside_local = times.columns[0] in survey.timestamps and not all(map(survey.in_utc, survey.timestamps))
            return StatedZone(zone, f"the header `{header}`", certain=in_utc and beside_local)
    if (said := of_column or _zone_above(preamble)).zone or of_column:
        return said
    if any(STANDARD_TIME.search(words_of(text)) for text in (*headers, *preamble.lines)):
        return StatedZone(where="the file, which says local standard time", standard=True)
    for header in headers:
        if not header.isupper() and (match := ABBREVIATION.search(words_of(header))):
            return StatedZone(where=f"the header `{header}`", unknown=match[1])
    return said


def _zone_of_column(survey: Survey, stamps: Stamps) -> StatedZone | None:
    if (at := survey.table.position(ZONE_KEY)) is None:
        return None
    names, where = survey.parsed(at, as_text), f"the column {survey.named(at)}"
    stated = (name for name in dict.fromkeys(names[stamps.known]) if not (is_blank(name) or LOCAL.fullmatch(name)))
    by_name = {name: zones.abbreviated(name) or zones.parse_zone(name) for name in stated}
    if unknown := [name for name, zone in by_name.items() if zone is None]:
        return StatedZone(where=where, unknown=unknown[0])
    offsets = {name: offset for name, zone in by_name.items() if zone and (offset := zone.utcoffset(None)) is not None}
    if len(offsets) == len(by_name):
        for name, offset in offsets.items():
            rows = (names == name) & ~stamps.has_offset
            stamps.offset[rows], stamps.has_offset[rows] = offset // timedelta(minutes=1), True
        return StatedZone(where=where, by_row=True) if by_name else None
    if len(distinct := set(by_name.values())) > 1:
        raise LmvError(
            f"{survey.table.name} has rows in the zones {listing(by_name)}. Choose one of them with `where`."
        )
    return StatedZone(distinct.pop(), where)


def _zone_above(preamble: Preamble) -> StatedZone:
    if preamble.station_offset is not None:
        return StatedZone(zones.fixed(preamble.station_offset), "the station's line above the header")
    # Beside the zone of the rows, a file may give the local one of the place.
    if key := min(filter(ZONE_KEY.fullmatch, preamble.facts), key=lambda key: "local" in key, default=None):
        if zone := zones.parse_zone(text := preamble.facts[key]):
            return StatedZone(zone, ABOVE)
        if not (is_blank(text) or LOCAL.fullmatch(text) or STANDARD_TIME.search(text)):
            return StatedZone(where=ABOVE, unknown=text[:40])
    for title in preamble.lines:
        tells_when_it_was_made = ABOUT_THE_FILE.search(re.sub(r"(UTC|GMT) ?[-+][\d:]+", "", title))
        if not tells_when_it_was_made and (
            zone := zones.zone_in(re.sub(r"\b[A-Za-z][a-z]{2}\b", "", title))
        ):  # not "est"
            return StatedZone(zone, "a title")
    return StatedZone()


def chosen_zone(said: StatedZone, spec: Dataset, study_zone: str, report: ParseReport) -> tzinfo:
    """Return the zone of the dataset's `timezone`; else the one that the file states; else the study's."""
    zone: tzinfo = ZoneInfo(spec.timezone or study_zone)
    origin = "from `timezone`" if spec.timezone else "the study's"
    stated = timezone(zones.standard_offset(zone, 2020)) if said.standard else said.zone
    if stated and (said.certain or not spec.timezone):
        zone, origin = stated, f"from {said.where}"
    elif stated and not zones.same_clock(stated, zone):
        says = said.zone or "local standard time"
        report.warn(f"says its times are {says}, but they are read as `timezone: {zone}`.")
    elif said.unknown and not spec.timezone and said.unknown not in map(zone.tzname, zones.WINTER_AND_SUMMER):
        report.warn(
            f"gives the zone `{said.unknown}` in {said.where}, which is not understood, so its times are read as "
            f"{zone}. Set the dataset's `timezone` to the zone that is meant."
        )
    report.facts["zone"] = f"{zone}, {origin}"
    return zone


def _as_unit(cell: object) -> Unit:
    """Parse a cell that must be a unit. If it is not understood, its text is kept so that a warning can name it."""
    text = as_text(cell)
    unit = parse_unit("(A)" if text == "A" else text)
    return unit if unit.kind or is_blank(text) or NO_UNIT.fullmatch(text) else Unit(written=text[:30])


def common_unit(
    cells: Iterable[object], setting: str | None, report: ParseReport
) -> tuple[Unit, FloatArray, FloatArray]:
    """Return one unit for rows that each state theirs, and for each of these cells the factor and offset to it."""
    units = [_as_unit(cell) for cell in cells]
    stated = list(dict.fromkeys(unit for unit in units if unit.written))
    # Reactive power differs from real power, and each unit that is not understood from all others.
    if len({(unit.kind or unit.written, unit.currency, "VAr" in unit.written) for unit in stated}) > 1:
        raise LmvError(
            f"{report.name} has rows in {listing(f'`{unit.written}`' for unit in stated)}, which measure "
            "different things. Choose one of them with `where`."
        )
    common = stated[0] if stated else Unit()
    if not all(map(common.agrees_with, stated)):
        common = parse_unit(setting) if setting and parse_unit(setting).kind == common.kind else common
        report.warn(f"has rows in {listing(unit.written for unit in stated)}. All are brought to {common.written}.")
    units = [unit if unit.written else common for unit in units]
    factor, offset = np.array([(unit.factor, unit.offset) for unit in units]).T
    return common, factor / common.factor, (offset - common.offset) / common.factor


def stated_unit(
    spec: Dataset, header: str, subheader: str, of_rows: Unit, preamble: Preamble, report: ParseReport
) -> Unit:
    """Return the dataset's `unit`, or else the most binding one that the file states for a column."""
    above = [preamble.facts[key] for key in preamble.facts if header and key.removesuffix("s") == f"{tidy(header)}unit"]
    above += [  # a `unit` may also be a generator
        text
        for key, text in preamble.facts.items()
        if UNIT_KEY.fullmatch(key) and (key != "unit" or _as_unit(text).kind)
    ]
    said = [(parse_unit(header), "the header"), (parse_unit(subheader), "the row below the header")]
    said += [(of_rows, "the column of units"), *((_as_unit(text), ABOVE) for text in above)]
    said = sorted(((unit, where) for unit, where in said if unit.written), key=lambda statement: not statement[0].kind)
    if not said and len(mentioned := _units_in_titles(header, preamble)) == 1:
        said = [(mentioned[0], "a title")]
    elif not said and mentioned and not spec.unit:
        units = listing(unit.written for unit in mentioned)
        report.warn(f"mentions {units} above its header, so its unit is not known. Set `unit`.")
    (unit, where), (other, elsewhere), *_ = [*said, (Unit(), ""), (Unit(), "")]
    if spec.unit:
        if unit.kind and not unit.agrees_with(parse_unit(spec.unit)):
            report.warn(f"says that its values are in {unit.written}, but they are read as `unit: {spec.unit}`.")
        unit, where = parse_unit(spec.unit)._replace(assumption=""), "`unit`"
    elif unit.written and not unit.kind:
        report.warn(f"gives the unit `{unit.written}`, which is not understood, so nothing is converted. Set `unit`.")
    elif unit.assumption and unit.kind == "price":
        report.warn(f"is in {unit.written}: {unit.assumption}. Set `unit`, and `scale` if it needs a factor.")
    if other.kind and not (spec.unit or other.agrees_with(unit)):
        report.warn(
            f"says {unit.written} in {where}, but {other.written} in {elsewhere}. It is read as {unit.written}; "
            "set `unit` to the one that is right."
        )
    if where:
        report.facts["unit"] = f"{unit.written}{'' if unit.kind else ', not understood'}, from {where}"
    return unit


def _units_in_titles(header: str, preamble: Preamble) -> list[Unit]:
    """Return the units that the titles mention and that suit the column."""
    words = header.replace("_", " ").lower()
    kind = "temperature" if TEMPERATURE.search(words) else "price" if NAMES_A_PRICE.search(words) else None
    lines = [line for line in preamble.lines if ABOUT_UNITS.search(line) and parse_unit(line).kind]
    units = map(parse_unit, lines[:1] or [line for line in preamble.lines if not A_QUANTITY.search(line)])
    suiting = (unit for unit in units if unit.kind not in ("", "current") and kind in (None, unit.kind))
    return list({(unit.kind, unit.factor): unit for unit in suiting}.values())
