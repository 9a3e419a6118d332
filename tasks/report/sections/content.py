"""What a section is given, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from tasks.report.figures import Figure
from tasks.report.need_rows import need_rows
from tasks.report.result_rows import value_tables
from tasks.report.summary import Summary, summaries
from tasks.report.tables import Rows, Tables
from tasks.report.year_rows import loading_rows, year_rows
from tasks.store.freshness import FeederStatus
from tasks.study.context import Context
from tasks.study.figures import ValueFigures
from tasks.study.needs import Need, find_needs


@dataclass
class Findings:
    """One feeder's results, with what several sections derive from them."""

    context: Context
    feeder: FeederStatus

    def has(self, stage: str) -> bool:
        """Whether its result is current, and so may be read."""
        return stage in self.feeder.current

    @property
    def currency(self) -> str:
        return self.feeder.entry.study.currency

    @cached_property
    def summary(self) -> list[Summary]:
        return summaries(self.feeder)

    @cached_property
    def needs(self) -> list[Need]:
        return find_needs(self.context)

    @cached_property
    def need_rows(self) -> Rows:
        return need_rows(self.context, self.needs, self.has("mcc"))

    @cached_property
    def year_rows(self) -> Rows:
        return year_rows(self.context, self.need_rows, self.valued.years_of_need)

    @cached_property
    def loading_rows(self) -> Rows:
        return loading_rows(self.context, self.year_rows, bool(self.valued.years_of_need))

    @cached_property
    def valued(self) -> ValueFigures:
        return (self.has("value") and self.feeder.figures(ValueFigures)) or ValueFigures()

    @cached_property
    def value_tables(self) -> Tables:
        return value_tables(self.context) if self.has("value") else {}


class KeyFigure(NamedTuple):
    amount: str  # "1,320"
    unit: str  # "kW"
    meaning: str  # "of DER clears it"


@dataclass(frozen=True)
class Content:
    tables: Tables = field(default_factory=dict)  # those declared in TABLES also go to the workbook
    charts: dict[str, Figure] = field(default_factory=dict)  # by the id of the element that shows each
    words: dict[str, Any] = field(default_factory=dict)  # the template's `own`
    script: Any = None  # `page.scripts.NAME`, for the section's own NAME.js
    # For the first screen:
    lead: tuple[str, ...] = ()  # sentences under the verdict
    key_figures: tuple[KeyFigure, ...] = ()
    doubts: tuple[str, ...] = ()  # about the data, the gravest first
