"""Numbers as they are written: decimal commas, thousands marks, currency signs. Standard library only."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from models.errors import LmvError

BLANKS = {"", "-", "--", "—", "–", "na", "n/a", "n/e", "n.a.", "nan", "null", "none", "#n/a", "nat", "<na>", "?"}
# What historians, meter systems and spreadsheets write where they have no measurement.
STATUS = re.compile(
    r"(?i)\[-\d+\].*|#[a-z/0]+[!?]?|\W*(i/?o ?timeout|timed? ?out|bad|comm(s|unications?)?[ _]?(fail|err|lost|loss)|"
    r"shut ?down|intf shut|pt created|no[ _]?(good )?(data|value|sample|result|read)|scan (off|timeout)|"
    r"calc (failed|off)|configure|(arc )?off-?line|out of serv|(over|under)[ _]?range|"
    r"not[ _]?(connect|available|good)|fail|err(or)?\b|"
    r"invalid|missing|unknown|unavailable|disconnected|unit down|tag not found|telemetry (fail|err)).*"
)
DECORATION = re.compile(r"[\s$€£¥'’]")
WRITTEN = {
    ".": re.compile(r"[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?)(e[-+]?\d+)?", re.IGNORECASE),
    ",": re.compile(r"[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)(e[-+]?\d+)?", re.IGNORECASE),
}

Row = Sequence[Any]


class Displayed(float):
    """A number as a workbook displays it, where its format adds text such as % or kW."""

    text: str


def tidy(name: Any) -> str:
    """Return a name without its case, spacing or underscores."""
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", as_text(name))).casefold()


def words_of(name: str) -> str:
    """Return a name such as `GMTIntervalEnd` or `interval_end` with spaces between its words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])|_", " ", name)


def as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).strip()


def spaced(cell: Any) -> str:
    """Return a cell's text with one space between its words."""
    return " ".join(as_text(cell).split())


def filled(row: Row) -> list[str]:
    return [text for text in map(as_text, row) if text]


def is_blank(cell: Any) -> bool:
    return as_text(cell).casefold() in BLANKS


def is_status(cell: Any) -> bool:
    return isinstance(cell, str) and bool(STATUS.fullmatch(cell.strip()))


def _bare(text: str) -> str:
    text = DECORATION.sub("", unicodedata.normalize("NFKC", text)).replace("−", "-").replace("–", "-")
    if text[:1] == "(" and text[-1:] == ")":  # an accountant's negative
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text[-1:] == "-" else text


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(WRITTEN["."].fullmatch(text := _bare(cell)) or WRITTEN[","].fullmatch(text))
    return isinstance(cell, int | float) and not isinstance(cell, bool) and math.isfinite(cell)


def _marks(cells: Iterable[Any]) -> dict[str, list[str]]:
    """Return the written numbers that have a mark, by the decimal marks that they fit: ".", "," or ".,"."""
    by_marks = defaultdict[str, list[str]](list)
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            by_marks["".join(mark for mark, pattern in WRITTEN.items() if pattern.fullmatch(_bare(cell)))].append(cell)
    return by_marks


def usual_mark(cells: Iterable[Any], separator: str | None = None) -> str | None:
    """Return the decimal mark that most numbers prove. Where none does, commas between cells leave the point."""
    by_marks = _marks(cells)
    if len(by_marks["."]) != len(by_marks[","]):
        return max(".,", key=lambda mark: len(by_marks[mark]))
    return "." if separator == "," and (by_marks["."] or "," not in "".join(by_marks[".,"])) else None


def decimal_mark(cells: Iterable[Any], separator: str | None, where: str, others: Iterable[Any] = ()) -> str:
    """Return the one decimal mark of these cells. If all could have either, `others` of the same table decide."""
    by_marks = _marks(cells)
    points, commas, either = (by_marks[marks][:1] for marks in (".", ",", ".,"))
    if points and commas:
        raise LmvError(f"{where} mixes `{points[0]}` and `{commas[0]}`. Write all its numbers in one way.")
    if points or commas or not either:
        return "," if commas else "."
    if mark := usual_mark([*either, *others], separator):
        return mark
    raise LmvError(f'{where}: `{either[0]}` may have a decimal or a thousands mark. Set `decimal` to "." or ",".')


def to_number(cell: Any, decimal: str) -> float | None:
    """Return a cell's number, NaN for a blank, or None for anything else."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else math.nan if is_blank(cell) else None
    text = _bare(cell)
    if not WRITTEN[decimal].fullmatch(text):
        return math.nan if is_blank(cell) else None
    value = float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else None
