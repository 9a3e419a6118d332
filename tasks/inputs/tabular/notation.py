"""Numbers as they are written: decimal commas, thousands marks, currency signs. Standard library only."""

import math
import re
import unicodedata
from collections.abc import Iterable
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


def tidy(name: Any) -> str:
    """A name without its case, spacing or underscores."""
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", as_text(name))).casefold()


def words_of(name: str) -> str:
    """A name with spaces between its words: `GMTIntervalEnd` and `interval_end` each have them."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])|_", " ", name)


def as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or cell != cell else str(cell).strip()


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
        return any(pattern.fullmatch(_bare(cell)) for pattern in WRITTEN.values())
    return isinstance(cell, int | float) and not isinstance(cell, bool) and math.isfinite(cell)


def decimal_mark(cells: Iterable[Any], separator: str | None, where: str, others: Iterable[Any] = ()) -> str:
    """Decided by the numbers that fit one notation only: these, or else `others` of the same table."""
    doubtful = None
    for group in (cells, others):
        proofs: dict[str, str] = {}
        for cell in group:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                fitting = [mark for mark, pattern in WRITTEN.items() if pattern.fullmatch(_bare(cell))]
                if len(fitting) == 1:
                    proofs.setdefault(fitting[0], cell)
                elif fitting and group is cells:
                    doubtful = doubtful or cell
        if len(proofs) == 2 and group is cells:
            raise LmvError(f"{where} mixes `{proofs['.']}` and `{proofs[',']}`. Write all its numbers in one way.")
        if len(proofs) == 1:
            return next(iter(proofs))
        if doubtful is None:
            return "."
    if separator == "," and "," not in str(doubtful):
        return "."
    raise LmvError(f'{where}: `{doubtful}` may have a decimal or a thousands mark. Set `decimal` to "." or ",".')


def to_number(cell: Any, decimal: str) -> float | None:
    """NaN for a blank, and None for anything else that is no number."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else math.nan if is_blank(cell) else None
    text = _bare(cell)
    if not WRITTEN[decimal].fullmatch(text):
        return math.nan if is_blank(cell) else None
    value = float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else None
