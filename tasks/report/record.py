"""One feeder's results as tables. Its page shows them; the workbook and the CSV files gather them from the pages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from models.errors import listing
from tasks.report.basis import assumptions, audit
from tasks.report.decision_rows import case_rows, decision_tables, sensitivity_tables
from tasks.report.names import node_names
from tasks.report.result_rows import hosting_tables, procurement_tables, restoration_rows, scan_tables, value_tables
from tasks.report.summary import summary_rows
from tasks.report.tables import Row, Rows, Tables, grouped, plain
from tasks.report.year_rows import (
    NeedsOfYear,
    NeedYears,
    asset_rows,
    feeder_need,
    later_voltage_rows,
    loading_rows,
    need_years,
    out_of_scope_rows,
    year_rows,
)
from tasks.store.freshness import FeederStatus
from tasks.study.context import Context
from tasks.study.decisions import DecideFigures
from tasks.study.design.project import upgrade_rows
from tasks.study.figures import ScanFigures, ValueFigures
from tasks.study.outages.restored import RestoredNetwork, restored_networks

# The tables that a stage adds once it is current. Each is declared in `tables.py`.
STAGE_TABLES: dict[str, Callable[[Context], Tables]] = {
    "scan": scan_tables,
    "hosting": hosting_tables,
    "design": lambda context: {"upgrades": list(upgrade_rows(context.result("design")))},
    "procure": procurement_tables,
    "value": value_tables,
    "sensitivity": sensitivity_tables,
}
TIE = 0.01  # a plan is only proved to within this share of its cost, so waiting wins if it comes as close


@dataclass
class FeederRecord:
    context: Context
    feeder: FeederStatus

    def __post_init__(self) -> None:
        if self.context.settings.is_designed and not self.has("design"):  # until then, its needs have no project
            settings = self.context.settings.model_copy(update={"equipment": ()})
            self.context = replace(self.context, settings=settings, designed=None)

    def has(self, stage: str) -> bool:
        """Tell whether its result is current, and so may be read."""
        return stage in self.feeder.current

    @cached_property
    def currency(self) -> str:
        return self.feeder.entry.study.currency

    @cached_property
    def summary(self) -> Rows:
        return summary_rows(self.feeder)

    @cached_property
    def scan(self) -> ScanFigures:
        return self.feeder.figures(ScanFigures) or ScanFigures.of(self.context.result("scan").attrs)

    @cached_property
    def valued(self) -> ValueFigures:
        return (self.has("value") and self.feeder.figures(ValueFigures)) or ValueFigures()

    @cached_property
    def decided(self) -> DecideFigures:
        return (self.has("decide") and self.feeder.figures(DecideFigures)) or DecideFigures(scenarios={})

    @cached_property
    def study_year(self) -> NeedsOfYear:
        return NeedsOfYear(self.context, self.has("mcc"))

    @property
    def need_rows(self) -> Rows:
        return self.study_year.rows

    @cached_property
    def need_years(self) -> NeedYears:
        return need_years(self.study_year, self.valued.years_of_need)

    @cached_property
    def restored(self) -> list[tuple[RestoredNetwork, str]]:
        """The network after each outage, with its seasons if it is restored in several ways."""
        outages = () if self.scan.no_network else range(len(self.context.case.outages) - 1)
        ways = [restored_networks(self.context, outage) for outage in outages]
        return [(way, listing(way.seasons) * (len(of_outage) > 1)) for of_outage in ways for way in of_outage]

    @cached_property
    def tables(self) -> Tables:
        """Every table that has rows, with cells as JSON holds them."""
        context, buses, with_years = self.context, self.context.network.buses, bool(self.valued.years_of_need)
        by_year = year_rows(self.need_years, context.years[0].year)
        named = zip(buses.label, node_names(buses), strict=True) if self.need_years else ()
        tables = {
            "needs": self.need_rows + later_voltage_rows(self.need_rows, by_year),
            "year_needs": by_year,
            "asset_needs": asset_rows(self.need_years),
            "loading": loading_rows(context, self.need_years, with_years),
            "out_of_scope": out_of_scope_rows(context, with_years),
            "restoration": [row for way in self.restored for row in restoration_rows(context, *way)],
            "nodes": [{"node": label, "node_name": name} for label, name in named if name],
            "cases": case_rows(context, self.decided),
            "assumptions": assumptions(context, self.feeder),
            "audit": audit(self.scan, self.summary, self.has("procure")),
            "warnings": [{"warning": warning} for warning in self.feeder.warnings],
        }
        for stage, make in STAGE_TABLES.items():
            tables |= make(context) if self.has(stage) else {}
        if self.has("decide") and (self.need_years or self.summary[0]["status"] == "incomplete"):
            tables |= decision_tables(context)
        tables["ranking"] = [self._ranked(row, tables) for row in self.summary]
        return {
            name: [{key: plain(cell) for key, cell in row.items()} for row in rows]
            for name, rows in tables.items()
            if rows
        }

    def rows(self, table: str, scenario: str | None = None) -> Rows:
        """Return the rows of a table, or those of one scenario."""
        return [row for row in self.tables.get(table, ()) if scenario is None or row["scenario"] == scenario]

    def _ranked(self, summary: Row, tables: Tables) -> Row:
        """Return a row of the summary with the need and the project behind it. Its own figures stand unchanged."""
        row = feeder_need(self.need_years, next(iter(self.context.futures)))
        project, plans = (
            grouped(tables.get(name, ()), "scenario").get(summary["scenario"], []) for name in ("project", "plans")
        )
        if cost := {plan["key"]: plan["cost"] for plan in plans}:
            row["order_or_wait"] = (
                "Wait" if "wait" in cost and cost["wait"] <= (1 + TIE) * cost["best"] else "Order now"
            )
        row |= project[0] if project else {}
        return summary | {key: cell for key, cell in row.items() if summary.get(key) is None}
