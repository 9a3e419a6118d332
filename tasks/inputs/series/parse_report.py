"""The parse report: how one table was read, in words."""

from collections import Counter
from dataclasses import dataclass, field

from models.errors import counted, listing


@dataclass
class ParseReport:
    """Each step of the reader writes down here what it decided, and why."""

    name: str
    header: str = ""
    layout: str = ""
    values: str = ""
    dates: str = ""
    zone: str = ""
    stamps: str = ""
    step: str = ""
    unit: str = ""
    rows: int = 0  # that were used
    dropped: Counter[str] = field(default_factory=Counter)  # the other rows below the header, by the reason
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.name}{'' if text.startswith((':', ',')) else ' '}{text}")

    def drop(self, reason: str, rows: int) -> None:
        """Count as dropped some rows that had been counted as used."""
        self.rows -= rows
        self.dropped[reason] += rows

    @property
    def rows_in_words(self) -> str:
        dropped = +self.dropped
        reasons = f" ({listing(f'{count:,} {reason}' for reason, count in dropped.items())})" if dropped else ""
        return f"{counted(self.rows, 'row')} read, {dropped.total():,} dropped{reasons}"

    def facts(self) -> dict[str, str]:
        facts = {
            "header": self.header,
            "time": self.layout,
            "dates": self.dates,
            "zone": self.zone,
            "stamps": self.stamps,
            "step": self.step,
            "values": self.values,
            "unit": self.unit,
            "rows": self.rows_in_words,
        }
        return {topic: fact for topic, fact in facts.items() if fact}
