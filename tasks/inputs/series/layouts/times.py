"""What a recogniser finds: the time of each row, and the evidence for it."""

import re
from dataclasses import dataclass, field

from tasks.inputs.series.stamps import Stamp
from tasks.inputs.tabular.notation import words_of

DAY = 1440
ENDING = re.compile(
    r"(?<![a-z])(end|ending|ende|he|hb?e|to|bis|until)(?![a-z])|hourend|endtime|enddate|timeend|intervalend|periodend"
)
BEGINNING = re.compile(r"(?<![a-z])(from|von|hb)(?![a-z])|begin|start|anfang")


@dataclass
class Times:
    evidence: str  # the layout and its columns, in words
    columns: list[int]  # that give the time; the one that may state a zone is first
    stamps: list[Stamp | None]  # by row
    ending: bool | None = None  # as far as the headers say
    runs_to_midnight: bool = False  # from one step after a midnight, as only the ends of intervals do
    paired: bool = False  # it gives both ends of each interval
    numbered: bool = False  # hours or periods are whole numbers
    periods: bool = False  # those numbers count parts of an hour, straight through the day
    across: dict[int, Stamp] = field(default_factory=dict)  # columns of values, and what each adds to its row's stamp
    monthly: bool = False  # each stamp stands for every day of its month
    repeated: list[bool] | None = None  # by row: the second of the two hours at the autumn clock change
    warnings: list[str] = field(default_factory=list)

    def keep(self, wanted: list[bool]) -> None:
        self.stamps = [stamp for stamp, kept in zip(self.stamps, wanted, strict=True) if kept]
        if self.repeated:
            self.repeated = [flag for flag, kept in zip(self.repeated, wanted, strict=True) if kept]


def says_ending(header: str) -> bool | None:
    words = words_of(header).lower()
    return False if BEGINNING.search(words) else True if ENDING.search(words) else None


def periods_a_day(count: int) -> int | None:
    """Return the periods of an ordinary day, given their count on a day that may be an hour short or long."""
    return next((whole for whole in (24, 48, 96, 144, 288) if abs(count - whole) in (0, whole // 24)), None)
