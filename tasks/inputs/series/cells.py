"""What the cells of a series' table hold besides times: which columns are values, and what stands in for a number."""

import math
import re
from collections import Counter
from typing import Any

from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.layouts.survey import PARTS
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.stated_zones import REPEAT_FLAG, is_zone_column
from tasks.inputs.tabular.notation import as_text, is_blank, is_number, is_status, tidy
from tasks.inputs.tabular.table import NotHere, Table

COUNTERS = ("", "index", "unnamed:0", "indexlevel0", "time")
CURRENT_FLAGS = ("rowiscurrent", "iscurrent")
NOT_CURRENT = ("false", "0", "n", "no")
QUALITY = re.compile(r"(data|read(ing)?|value)?(quality|status|validity)(flag|code)?")
POOR_QUALITY = re.compile(r"(?i)\W*(bad|invalid|.*fail|.*time[ d]*out|err)")
ASIDES = re.compile(
    r"notes?|comments?|remarks?|annotations?|questionable|substituted|annotated|(week)?day(ofweek|name)?"
)
MOST_LABELS = 5


def numeric_columns(table: Table, used: set[int], or_empty: bool = False) -> list[int]:
    sample = table.rows[:: max(1, len(table.rows) // 50)]
    numeric = []
    for position, header in enumerate(table.headers):
        counter = PARTS["hour"].fullmatch(tidy(header)) or tidy(header) in COUNTERS
        if position in used or (counter and len(table.headers) > 1) or is_zone_column(header):
            continue
        filled = [row[position] for row in sample if not (is_blank(row[position]) or is_status(row[position]))]
        if sum(map(is_number, filled)) > len(filled) / 2 or (or_empty and not filled and not is_aside(header)):
            numeric.append(position)
    return numeric


def one_column(table: Table, numeric: list[int]) -> int:
    """Return the only column of numbers. In a Green Button table, that is the usage beside its cost."""
    if not numeric:
        raise NotHere(f"{table.name} has no column of numbers. Name one with `column`.")
    names = [tidy(table.headers[position]) for position in numeric]
    if len(numeric) > 1 and not (names[0].startswith("usage") and names[1:] == ["cost"]):
        choices = listing((f"`{table.headers[position]}`" for position in numeric), 16)
        raise LmvError(f"{table.name} has numbers in {choices}. Choose one with `column`.")
    return numeric[0]


def is_aside(header: str) -> bool:
    """Say whether a column only comments on a row, and does not tell which series the row belongs to."""
    name = tidy(header)
    return is_zone_column(header) or any(pattern.fullmatch(name) for pattern in (QUALITY, ASIDES, REPEAT_FLAG))


def varying_labels(table: Table, used: set[int]) -> list[str]:
    """Return the columns of text that vary, among which a `where` may have to choose."""
    return [
        header
        for position, header in enumerate(table.headers)
        if position not in used
        and not is_aside(header)
        and (not is_number(table.rows[0][position]) or re.search(r"(id|number|no\.?|meter|tag)$", tidy(header)))
        and len({row[position] for row in table.rows}) > 1
    ][:MOST_LABELS]


def quality_column(table: Table, used: set[int]) -> int | None:
    return next((at for at, name in enumerate(table.headers) if at not in used and QUALITY.fullmatch(tidy(name))), None)


class StatusWords:
    """Counts the text that stands in place of numbers. A historian's status is a gap; with `fill`, any word is."""

    def __init__(self, spec: Dataset) -> None:
        self._any_word = spec.fill is not None
        self.seen: Counter[str] = Counter()

    def value(self, cell: Any, count: int, where: str) -> float:
        text = as_text(cell)
        is_word = not any(map(str.isdigit, text))
        if not (is_status(cell) or (is_word and self._any_word)):
            remedy = ", or set `fill` to take such words for gaps" if is_word else ", or leave it empty"
            raise LmvError(f"{where}: `{text[:40]}` is not a number. Correct it{remedy}.")
        self.seen[text[:30]] += count
        return math.nan

    def is_poor(self, flag: Any, count: int) -> bool:
        if poor := bool(POOR_QUALITY.match(as_text(flag))):
            self.seen[as_text(flag)[:30]] += count
        return poor

    def report(self, report: ParseReport) -> None:
        if seen := +self.seen:
            words = listing((f"`{word}`" for word, _ in seen.most_common()), 4)
            report.warn(
                f"has a status in place of a measurement, taken for a gap in {counted(seen.total(), 'cell')}: {words}."
            )
