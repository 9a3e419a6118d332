"""What the columns of a series' table are for, as their headers and their cells tell."""

import re
from collections.abc import Collection

from models.errors import LmvError, listing
from tasks.inputs.tabular.notation import is_blank, is_number, is_status
from tasks.inputs.tabular.table import NotHere, Table

# These patterns match whole headers, without their case, spaces and underscores.
PARTS = {
    "year": re.compile(r"year|yr|jahr"),
    "month": re.compile(r"month|mo|mon|monat"),
    "day": re.compile(r"day|dy|dayofmonth|tag"),
    "hour": re.compile(
        r"(opr|delivery|trading|market)?(hour|hr|he|hb|h|stunde|heure|hora|ora)"
        r"(of(the)?(day|year)|end(ing)?|beginning|start(ing)?|index|number)?(\(.*\)|\[.*\]|[ecmp][sp]t|utc|gmt)?"
    ),
    "minute": re.compile(r"minute|min"),
    "period": re.compile(
        r"(settlement|sett|trading|delivery|dispatch|time|read(ing)?)?-?"
        r"(period[eo]?|interval|half-?hour|quarter(-?hour)?|slot|block|viertelstunde)"
        r"(of(the)?day|number|num|no\.?|id|index)?|sp|tp|hh|qh|isp|ptu"
    ),
}
ZONE_KEY = re.compile(
    r".*(timezone|zeitzone)(name|id|offset|code)?(\(.*\))?|tz(name|id|offset)?|(utc|gmt)offset(\(.*\))?"
)
REPEAT_FLAG = re.compile(r"dstflag|repeatedhourflag")
UNIT_KEY = re.compile(r"(eng(ineering)?|measurement|read(ing)?|value|data)?(units?|uom|einheit)(ofmeasure(ment)?)?")
QUALITY = re.compile(r"(data|read(ing)?|value)?(quality|status|validity)(flag|code)?")
COUNTER = re.compile(rf"|index|unnamed:0|indexlevel0|time|{PARTS['hour'].pattern}")
ASIDE = re.compile(  # it only comments on a row, and does not tell which series the row belongs to
    r"notes?|comments?|remarks?|annotations?|questionable|substituted|annotated|(week)?day(ofweek|name)?|"
    rf"{QUALITY.pattern}|{ZONE_KEY.pattern}|{REPEAT_FLAG.pattern}"
)
MOST_LABELS = 5


def numeric_columns(table: Table, used: Collection[int], or_empty: bool = False) -> list[int]:
    """Return the columns that mostly hold numbers, but for those in `used` and those that count the rows."""
    numeric, sample = [], table.sample(50)
    for at, key in enumerate(table.keys):
        if at not in used and not (COUNTER.fullmatch(key) and len(table.keys) > 1) and not ZONE_KEY.fullmatch(key):
            cells = [row[at] for row in sample if not (is_blank(row[at]) or is_status(row[at]))]
            if sum(map(is_number, cells)) > len(cells) / 2 or (or_empty and not cells and not ASIDE.fullmatch(key)):
                numeric.append(at)
    return numeric


def only_column(table: Table, numeric: list[int]) -> int:
    """Return the only column of numbers. In a Green Button table, that is the usage beside its cost."""
    if not numeric:
        raise NotHere(f"{table.name} has no column of numbers. Name one with `column`.")
    first, *others = (table.keys[at] for at in numeric)
    if others and not (first.startswith("usage") and others == ["cost"]):
        choices = listing((f"`{table.headers[at]}`" for at in numeric), 16)
        raise LmvError(f"{table.name} has numbers in {choices}. Choose one with `column`.")
    return numeric[0]


def varying_labels(table: Table, used: Collection[int]) -> list[str]:
    """Return the columns of text that vary, among which a `where` may have to choose."""
    return [
        table.headers[at]
        for at, key in enumerate(table.keys)
        if at not in used and not ASIDE.fullmatch(key)
        if not is_number(table.rows[0][at]) or re.search(r"(id|number|no\.?|meter|tag)$", key)
        if len(set(table.column(at))) > 1
    ][:MOST_LABELS]
