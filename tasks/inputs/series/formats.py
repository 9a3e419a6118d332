"""Files that are not plain tables, each turned into one: EPW, NEM12, Green Button XML, and channels in blocks."""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone
from itertools import chain, groupby, islice, pairwise, takewhile
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd

from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.tabular.notation import Row, as_text, filled, is_blank, is_number, tidy
from tasks.inputs.tabular.sheets import Sheet
from tasks.inputs.tabular.table import UNIT, NotHere, is_date, is_datum

FORMAT_ROWS = 12  # enough to tell a standard format by
EPW_FIELDS, EPW_HEADER_LINES = 35, 8
# By pvlib's name: the unit, the value from which one is missing, and other names.
EPW_COLUMNS = {
    "temp_air": ("°C", 99.9, ("drybulbtemperature", "drybulb", "temperature")),
    "temp_dew": ("°C", 99.9, ("dewpointtemperature", "dewpoint")),
    "relative_humidity": ("%", 999, ()),
    "ghi": ("W/m²", 9999, ("globalhorizontalradiation", "globalhorizontalirradiance")),
    "dni": ("W/m²", 9999, ("directnormalradiation", "directnormalirradiance")),
    "dhi": ("W/m²", 9999, ("diffusehorizontalradiation", "diffusehorizontalirradiance")),
    "wind_speed": ("m/s", 999, ()),
}
NEM12_ZONE = timezone(timedelta(hours=10))  # market time: all year, in every state
NEM12_READING = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
NEM12_QUALITY = re.compile(r"[AEFNSV]\d*")  # it follows a day's readings
# The codes of NAESB's ESPI, which Green Button follows.
ESPI_UNITS = {"72": "Wh", "38": "W", "73": "VArh", "63": "VAr", "71": "VAh", "61": "VA"}
ESPI_FLOWS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}
ESPI_RUNNING_TOTALS = ("1", "2", "3", "9")


class PreparedSheet(NamedTuple):
    """A sheet that is ready to be read as a table, with what was done to make it so."""

    sheet: Sheet
    spec: Dataset  # with the columns named as the sheet names them
    format: str = ""
    dropped: dict[str, int] | None = None  # records of the file that the sheet leaves out, by the reason
    lines: Sequence[int] = ()  # where each row of the sheet is in the file, if rows were left out


def as_plain_table(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    if sheet.markup is not None:
        return _read_green_button(sheet.name, sheet.markup, spec)
    head = list(islice(sheet.rows, FORMAT_ROWS))
    sheet = sheet._replace(rows=chain(head, sheet.rows))
    if _is_epw(head) or _is_nem12(head):
        return (_read_epw if _is_epw(head) else _read_nem12)(sheet, spec)
    return PreparedSheet(sheet, spec) if sheet.reopen else _one_channel(sheet, spec)


def _standard(format: str, name: str, rows: Iterable[Row], spec: Dataset, **settings: object) -> PreparedSheet:
    """Return a sheet of these rows, which have their times under `interval`."""
    return PreparedSheet(Sheet(name, iter(rows)), spec.model_copy(update={"time": "interval", **settings}), format)


def _interval(start: datetime, end: datetime) -> str:
    return "/".join(moment.isoformat(timespec="minutes") for moment in (start, end))


def _is_epw(head: list[Row]) -> bool:
    keys = [tidy(cells[0]) for cells in map(filled, head) if cells]
    return keys[:1] == ["location"] and "dataperiods" in keys


def _read_epw(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    """Read an EnergyPlus weather file. `column` is a field's name, or its number from 1."""
    from pvlib.iotools import read_epw as parse

    cells = ([as_text(cell).replace(",", ".").strip('"') for cell in row[:EPW_FIELDS]] for row in sheet.rows)
    lines = [",".join(row) for row in cells if any(row)]
    start = 1 + next(number for number, line in enumerate(lines) if tidy(line).startswith("dataperiods"))
    padding = ["-" + "," * (EPW_FIELDS - 1)] * (EPW_HEADER_LINES - 1)
    try:
        data, site = parse(io.StringIO("\n".join([lines[0], *padding, *lines[start:]])))
        step = 60 // int(lines[start - 1].split(",")[2])
        minutes = (data.minute.replace(0, 60) - step) * (step < 60)
        begins = data.index.tz_localize(None) + pd.to_timedelta(minutes, "min")
    except (ValueError, KeyError, TypeError, IndexError, ZeroDivisionError) as error:
        raise LmvError(f"{sheet.name} is not a whole EPW file ({str(error)[:80]}). Download it again.") from None
    fields = {key: field for number, field in enumerate(data, 1) for key in (tidy(field), str(number))}
    fields |= {other: field for field, (_, _, others) in EPW_COLUMNS.items() for other in others}
    if not (column := fields.get(tidy(spec.column))):
        raise LmvError(
            f"{sheet.name} is an EPW weather file{f', and has no field `{spec.column}`' if spec.column else ''}. "
            f"Set `column` to {', '.join(EPW_COLUMNS)}, or the number of a field."
        )
    unit, missing, _ = EPW_COLUMNS.get(column, ("", np.inf, ()))
    values = data[column].mask(pd.to_numeric(data[column], errors="coerce") >= missing)
    facts = {"Time zone": f"{site['TZ']:g}", "Latitude": site["latitude"], "Longitude": site["longitude"]}
    rows: list[Row] = [[f"{key}: {fact}"] for key, fact in (facts | {f"{column} units": unit}).items()]
    rows += [["interval", column], *zip(map(_interval, begins, begins + timedelta(minutes=step)), values, strict=True)]
    return _standard("EPW", sheet.name, rows, spec, column=column)


def _is_nem12(head: list[Row]) -> bool:
    indicators = [cells[0] for cells in map(filled, head) if len(cells) > 8]
    return ["100", "NEM12"] in [filled(row)[:2] for row in head] or indicators[:2] == ["200", "300"]


def _read_nem12(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    """Read the interval meter data of Australia's market. `column` may name a channel by its suffix, such as E1."""
    from nemreader import NEMFile

    name, numbered = sheet.name, enumerate(sheet.rows, 1)
    lines = [_nem12_record(name, line, row) for line, row in numbered if row and as_text(row[0]).isdecimal()]
    try:
        by_meter = NEMFile(name).parse_nem_file(lines).readings
    except (ValueError, IndexError) as error:
        raise LmvError(f"{name} is not a whole NEM12 file ({error}). Download it again.") from None
    rows: list[Row] = [["nmi", "channel", "interval", "unit", "value"]]
    for meter, channels in by_meter.items():
        for channel, readings in channels.items():
            for start, end, value, unit, _, quality, *_ in readings:
                interval = _interval(start.replace(tzinfo=NEM12_ZONE), end.replace(tzinfo=NEM12_ZONE))
                rows.append([meter, channel, interval, unit, None if quality == "N" else value])
    if sum("T00:00+10:00/" in row[2] for row in rows) < sum(line.startswith("300,") for line in lines):
        raise LmvError(f"{name} has a day with too few readings for its interval. Download it again.")
    channel = {} if spec.column in (None, "value") else {"channel": spec.column}
    return _standard("NEM12", name, rows, spec, column="value", where=spec.where | channel)


def _nem12_record(name: str, line: int, row: Row) -> str:
    """Return a record as NEM12 writes it. nemreader would take a reading that is no number for an empty one."""
    cells = [" ".join(unicodedata.normalize("NFKC", as_text(cell)).replace(",", ".").split()) for cell in row]
    for text in takewhile(lambda text: not NEM12_QUALITY.fullmatch(text), cells[2:] if cells[0] == "300" else ()):
        if not (NEM12_READING.fullmatch(text) or is_blank(text)):
            raise LmvError(f"{name}, row {line}: `{text[:40]}` is not a number. Correct it, or leave it empty.")
    return ",".join(cells)


class _FeedEntry(NamedTuple):
    title: str
    address: str
    links: set[str]
    element: Element


def _read_green_button(name: str, text: str, spec: Dataset) -> PreparedSheet:
    """Read an Atom feed of meters, the kinds of their readings, and blocks of readings."""
    root, tags = _parse_xml(name, text), ("IntervalBlock", "ReadingType", "MeterReading", "UsagePoint")
    blocks, kinds, channels, meters = (_entries(root, tag) for tag in tags)
    if not blocks:
        raise NotHere(f"{name} is XML, but not Green Button with readings by interval. Save it as CSV.")
    rows: list[Row] = [["meter", "interval", "flow", "unit", "value"]]
    dropped: Counter[str] = Counter()
    for block in blocks:
        channel, meter = _owner(block, channels), _owner(block, meters)
        linked = [kind for kind in kinds if len(kinds) == 1 or (channel and kind.address in channel.links)]
        if len(linked) != 1:
            raise LmvError(
                f"{name} is Green Button XML that does not say what its readings measure. Download one meter and one "
                "kind of reading at a time, or download it as CSV."
            )
        kind, readings = linked[0].element, block.element.findall("{*}IntervalReading")
        unit, flow = ESPI_UNITS.get(_text(kind, "uom")), ESPI_FLOWS.get(_text(kind, "flowDirection"), "delivered")
        if unit is None or _text(kind, "accumulationBehaviour") in ESPI_RUNNING_TOTALS:
            dropped["not electricity by interval"] += len(readings)
            continue
        label = (meter.title or meter.address.rsplit("/", 1)[-1]) if meter else "meter"
        try:
            factor = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
            for reading in readings:
                start = datetime.fromtimestamp(int(_text(reading, "timePeriod/{*}start")), UTC)
                seconds = int(_text(reading, "timePeriod/{*}duration") or _text(kind, "intervalLength"))
                if seconds > 3600:
                    dropped["longer than an hour"] += 1
                else:
                    interval, value = _interval(start, start + timedelta(seconds=seconds)), _text(reading, "value")
                    rows.append([label, interval, flow, unit, float(value) * factor if value else None])
        except (ValueError, OverflowError, OSError):
            raise LmvError(f"{name} has a reading whose time or value is no number. Download it again.") from None
    if len(rows) == 1:
        raise LmvError(f"{name} is Green Button XML with no electric readings of an hour or less. Download those.")
    return _standard("Green Button XML", name, rows, spec, column=spec.column or "value")._replace(dropped=dropped)


def _parse_xml(name: str, text: str) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    if "<html" in text[:2000].lower():
        raise NotHere(f"{name} is a web page, not a table. Download it again, or open it and save it as CSV.")
    try:
        return ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise LmvError(f"{name} declares a DOCTYPE, as Green Button XML never does. Download it again.") from None
    except ParseError as error:
        raise LmvError(f"{name} is XML that is damaged or cut short ({error}). Download it again.") from None


def _text(element: Element, path: str) -> str:
    return (element.findtext("{*}" + path) or "").strip()


def _entries(root: Element, tag: str) -> list[_FeedEntry]:
    entries = []
    for entry in root.findall("{*}entry") or [root]:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.findall("{*}link")]
        address = next((href for wanted in ("self", "up") for rel, href in links if rel == wanted), "")
        for element in entry.findall(f".//{{*}}{tag}"):
            entries.append(_FeedEntry(_text(entry, "title"), address, {href for _, href in links}, element))
    return entries


def _owner(block: _FeedEntry, owners: list[_FeedEntry]) -> _FeedEntry | None:
    """Return the only owner; or else the one whose address the block's begins with, or that links to the block."""
    linked = [owner for owner in owners if block.address.startswith(f"{owner.address}/") or owner.links & block.links]
    return linked[0] if len(linked) == 1 else owners[0] if len(owners) == 1 else None


class _Block(NamedTuple):
    """Some rows of data under a header of their own. A file may give each of its channels in such blocks."""

    words: dict[int, Row]  # its titles and its header, by line
    rows: dict[int, Row]

    @property
    def header(self) -> list[str]:
        *above, last = map(filled, self.words.values())
        return above[-1] if above and len(last) == 1 and UNIT.fullmatch(last[0]) else last

    @property
    def facts(self) -> dict[str, str]:
        """Return what its titles say, as `Channel: received` does, by the tidy key."""
        pairs = (filled(":".join(filled(row)).split(":")) for row in list(self.words.values())[:-1])
        return {tidy(pair[0]): pair[1] for pair in pairs if len(pair) == 2 and not is_date(pair[1])}


def _one_channel(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    """Return the sheet with only the blocks that `column` and `where` choose, if its blocks are channels."""
    rows = list(sheet.rows)
    numbered = ((line, row) for line, row in enumerate(rows, 1) if filled(row))
    runs = [(is_words, dict(run)) for is_words, run in groupby(numbered, lambda pair: _is_words(pair[1]))]
    blocks = [_Block(words, data) for (is_words, words), (_, data) in pairwise(runs) if is_words]
    if not _setting_that_chooses(blocks):
        return PreparedSheet(sheet._replace(rows=iter(rows)), spec)
    titled = {key for block in blocks for key in block.facts}
    of_titles = {tidy(key): tidy(value) for key, value in spec.where.items() if tidy(key) in titled}
    chosen = [
        block
        for block in blocks
        if not spec.column or tidy(spec.column) in map(tidy, chain(*block.words.values()))
        if all(tidy(block.facts.get(key)) == value for key, value in of_titles.items())
    ]
    if setting := _setting_that_chooses(chosen or blocks):
        raise LmvError(f"{sheet.name} has several channels for the same times. Choose one with {setting}.")
    titles = {line: row for line, row in blocks[0].words.items() if len(filled(row)) == 1}
    kept = sorted({*titles, *chosen[0].words, *(line for block in chosen for line in block.rows)})
    where = {key: value for key, value in spec.where.items() if tidy(key) not in titled}
    dropped = {"of another channel, or between blocks": len(rows) - len(kept)}
    sheet = sheet._replace(rows=(rows[line - 1] for line in kept))
    return PreparedSheet(sheet, spec.model_copy(update={"where": where}), "", dropped, kept)


def _is_words(row: Row) -> bool:
    """Say whether a row is a title or a header. A title may hold a number, as `Meter,1234` does."""
    return not (is_datum(row[0]) or (len(filled(row)) > 2 and any(map(is_datum, row))) or any(map(is_date, row)))


def _setting_that_chooses(blocks: list[_Block]) -> str:
    """Return the setting that chooses among blocks with other values for the same times, or "" if there are none."""
    first: dict[tuple[str, ...], tuple[_Block, Row]] = {}
    for block in blocks if len(blocks) > 1 else ():
        by_time = {time: row for row in block.rows.values() if (time := _time_cells(row))}
        rivals = [first[time][0] for time, row in by_time.items() if first.setdefault(time, (block, row))[1] != row]
        if 2 * len(rivals) > len(by_time):
            if rivals[0].header != block.header:
                choices = dict.fromkeys(f"`{block.header[-1]}`" for block in blocks if block.header[1:])
                return f"`column`, from {listing(choices)}"
            for key, value in block.facts.items():
                if rivals[0].facts.get(key, value) != value:
                    return f"`where`, such as `where: {{{key}: {value}}}`"
    return ""


def _time_cells(row: Row) -> tuple[str, ...]:
    return tuple(as_text(cell) for cell in row if is_datum(cell) and not is_number(cell))
