"""Green Button XML (NAESB ESPI): an Atom feed of meters, the kinds of their readings, and blocks of readings."""

from collections import Counter
from datetime import UTC, datetime
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.formats.standard import PreparedSheet
from tasks.inputs.tabular.sheets import Sheet
from tasks.inputs.tabular.table import NotHere

UNITS = {"72": "Wh", "38": "W", "73": "VArh", "63": "VAr", "71": "VAh", "61": "VA"}
FLOWS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}
RUNNING_TOTALS = ("1", "2", "3", "9")  # of accumulationBehaviour
HEADERS = ["meter", "interval", "flow", "unit", "value"]


class FeedEntry(NamedTuple):
    title: str
    address: str
    links: list[str]
    element: Element


def read_green_button(name: str, text: str, spec: Dataset) -> PreparedSheet:
    root = _parsed(name, text)
    blocks, kinds, readings, points = (
        _entries(root, tag) for tag in ("IntervalBlock", "ReadingType", "MeterReading", "UsagePoint")
    )
    if not blocks:
        raise NotHere(f"{name} is XML, but not Green Button with readings by interval. Save it as CSV.")
    rows: list[Any] = []
    dropped: Counter[str] = Counter()
    for block in blocks:
        kind = _kind_of(name, block, readings, kinds)
        point = _owner(block, points)
        intervals = block.element.findall("{*}IntervalReading")
        unit, flow = UNITS.get(_text(kind, "uom")), FLOWS.get(_text(kind, "flowDirection"), "delivered")
        if unit is None or _text(kind, "accumulationBehaviour") in RUNNING_TOTALS:
            dropped["not electricity by interval"] += len(intervals)
            continue
        meter = (point.title or point.address.rsplit("/", 1)[-1]) if point else "meter"
        try:
            factor = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
            for reading in intervals:
                start = int(_text(reading, "timePeriod/{*}start"))
                seconds = int(_text(reading, "timePeriod/{*}duration") or _text(kind, "intervalLength"))
                if seconds > 3600:
                    dropped["longer than an hour"] += 1
                    continue
                ends = (f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M}Z" for moment in (start, start + seconds))
                value = _text(reading, "value")
                rows.append([meter, "/".join(ends), flow, unit, float(value) * factor if value else None])
        except (ValueError, OverflowError, OSError):
            raise LmvError(f"{name} has a reading whose time or value is no number. Download it again.") from None
    if not rows:
        raise LmvError(f"{name} is Green Button XML with no electric readings of an hour or less. Download those.")
    spec = spec.model_copy(update={"column": spec.column or "value", "time": "interval"})
    return PreparedSheet("Green Button XML", Sheet(name, iter([HEADERS, *rows])), spec, dropped)


def _parsed(name: str, text: str) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    if "<html" in text[:2000].lower():
        raise NotHere(f"{name} is a web page, not a table. Download it again, or open it and save it as CSV.")
    try:
        root: Element = fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise LmvError(f"{name} declares a DOCTYPE, as Green Button XML never does. Download it again.") from None
    except ParseError as error:
        raise LmvError(f"{name} is XML that is damaged or cut short ({error}). Download it again.") from None
    return root


def _text(element: Element, path: str) -> str:
    return (element.findtext("{*}" + path) or "").strip()


def _entries(root: Element, tag: str) -> list[FeedEntry]:
    entries = []
    for entry in root.findall("{*}entry") or [root]:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.findall("{*}link")]
        address = next((href for wanted in ("self", "up") for rel, href in links if rel == wanted), "")
        for element in entry.findall(f".//{{*}}{tag}"):
            entries.append(FeedEntry(_text(entry, "title"), address, [href for _, href in links], element))
    return entries


def _owner(block: FeedEntry, owners: list[FeedEntry]) -> FeedEntry | None:
    """A block's address begins with that of its meter, or its meter links to it."""
    fitting = [
        owner
        for owner in owners
        if block.address.startswith(f"{owner.address}/") or set(owner.links) & set(block.links)
    ]
    return fitting[0] if len(fitting) == 1 else owners[0] if len(owners) == 1 else None


def _kind_of(name: str, block: FeedEntry, readings: list[FeedEntry], kinds: list[FeedEntry]) -> Element:
    if len(kinds) > 1:
        reading = _owner(block, readings)
        kinds = [kind for kind in kinds if reading and kind.address in reading.links]
    if len(kinds) != 1:
        raise LmvError(
            f"{name} is Green Button XML that does not say what its readings measure. Download one meter and one "
            "kind of reading at a time, or download it as CSV."
        )
    return kinds[0].element
