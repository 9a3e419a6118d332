"""NEM12, the interval meter data of Australia's electricity market, through nemreader."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.formats.standard import PreparedSheet
from tasks.inputs.tabular.header import Row, filled
from tasks.inputs.tabular.notation import as_text, is_blank
from tasks.inputs.tabular.sheets import Sheet

MARKET_TIME = "%Y-%m-%dT%H:%M+10:00"  # all year, in every state
READING = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
QUALITY_FLAG = re.compile(r"[AEFNSV]\d*")  # it follows a day's readings


def is_nem12(head: list[Row]) -> bool:
    indicators = [cells[0] for row in head if (cells := filled(row)) and len(cells) > 8]
    return ["100", "NEM12"] in [filled(row)[:2] for row in head] or indicators[:2] == ["200", "300"]


def _checked(name: str, line: int, row: Row) -> str:
    """Return a record as NEM12 writes it. nemreader would take a reading that is no number for an empty one."""
    cells = [" ".join(unicodedata.normalize("NFKC", as_text(cell)).replace(",", ".").split()) for cell in row]
    for text in takewhile(lambda text: not QUALITY_FLAG.fullmatch(text), cells[2:] if cells[0] == "300" else ()):
        if not (READING.fullmatch(text) or is_blank(text)):
            raise LmvError(f"{name}, row {line}: `{text[:40]}` is not a number. Correct it, or leave it empty.")
    return ",".join(cells)


def read_nem12(name: str, rows: Iterator[Row], spec: Dataset) -> PreparedSheet:
    """`column` may name a channel by its suffix, such as E1."""
    from nemreader import NEMFile

    lines = [_checked(name, line, row) for line, row in enumerate(rows, 1) if row and as_text(row[0]).isdecimal()]
    try:
        by_meter = NEMFile(name).parse_nem_file(lines).readings
    except (ValueError, IndexError) as error:
        raise LmvError(f"{name} is not a whole NEM12 file ({error}). Download it again.") from None
    table: list[Any] = [["nmi", "channel", "interval", "unit", "value"]]
    for meter, channels in by_meter.items():
        for channel, readings in channels.items():
            for start, end, value, unit, _, quality, *_ in readings:
                interval = f"{start:{MARKET_TIME}}/{end:{MARKET_TIME}}"
                table.append([meter, channel, interval, unit, None if quality == "N" else value])
    days = sum("T00:00+10:00/" in interval for _, _, interval, _, _ in table)
    if days < sum(line.startswith("300,") for line in lines):
        raise LmvError(f"{name} has a day with too few readings for its interval. Download it again.")
    where = spec.where | ({"channel": spec.column} if spec.column not in (None, "value") else {})
    spec = spec.model_copy(update={"column": "value", "time": "interval", "where": where})
    return PreparedSheet("NEM12", Sheet(name, iter(table)), spec, {})
