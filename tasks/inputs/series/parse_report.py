"""The parse report: how one table was read, in words."""

from collections import Counter
from dataclasses import dataclass, field

from models.errors import counted, listing

TOPICS = ("header", "time", "dates", "zone", "stamps", "step", "values", "unit")


@dataclass
class ParseReport:
    """Each step of the reader writes down here what it decided, and why."""

    name: str
    facts: dict[str, str] = field(default_factory=dict)  # by topic
    rows: int = 0  # that were used
    dropped: Counter[str] = field(default_factory=Counter)  # the other rows below the header, by the reason
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.name} {text}")

    def add(self, other: "ParseReport") -> None:
        """Count in the rows and warnings of a table that was read in the same way."""
        self.rows += other.rows
        self.dropped += other.dropped
        self.warnings += other.warnings

    def in_words(self) -> dict[str, str]:
        reasons = listing(f"{count:,} {reason}" for reason, count in self.dropped.items() if count)
        rows = f"{counted(self.rows, 'row')} read, {self.dropped.total():,} dropped" + f" ({reasons})" * bool(reasons)
        return {topic: self.facts[topic] for topic in TOPICS if self.facts.get(topic)} | {"rows": rows}
