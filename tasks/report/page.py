"""A feeder's page, from whichever of its results are fresh."""

from typing import Any

import numpy as np

from tasks.report import basis, charts, words
from tasks.report.feeder_map import feeder_map
from tasks.report.figures import Figure
from tasks.report.need_rows import need_rows
from tasks.report.node_names import name_rows
from tasks.report.page_file import page_key
from tasks.report.result_rows import procurement_rows, switching_rows, value_tables
from tasks.report.summary import summaries
from tasks.report.tables import TABLES, Tables
from tasks.report.templating import render
from tasks.store.freshness import FeederStatus, State
from tasks.study.context import Context
from tasks.study.figures import ValueFigures
from tasks.study.needs import Need, find_needs


def feeder_page(context: Context, feeder: FeederStatus) -> str:
    fresh = [name for name, stage in feeder.stages.items() if stage.state is State.FRESH]
    currency, needs, summary = feeder.entry.study.currency, find_needs(context), summaries(feeder)
    bought = "procure" in fresh and len(context.hours_of_need) > 0
    valued = feeder.figures(ValueFigures) or ValueFigures()
    tables: Tables = {
        "needs": need_rows(context, needs, "mcc" in fresh, valued.cheapest_mix),
        "switching": switching_rows(context),
        "procurement": procurement_rows(context) if bought else [],
        **(value_tables(context) if "value" in fresh else {}),
        "nodes": name_rows(context.network.buses) if needs else [],
        "assumptions": basis.assumptions(context, fresh[-1]),
        "audit": basis.audit(feeder, summary),
        "warnings": [{"warning": warning} for warning in feeder.warnings],
        "flat_rate": _flat_rate(context, "value" in fresh),
    }
    figures, selector = feeder_map(context, needs, "price" in fresh)
    figures |= _figures(context, needs, tables, currency)
    tables = {name: [{key: _plain(cell) for key, cell in row.items()} for row in rows] for name, rows in tables.items()}
    return render(
        "feeder.html",
        key=page_key(feeder),
        name=feeder.name,
        currency=currency,
        verdict=words.verdict(summary, currency),
        stored=tables,
        tables={name: [] for name in TABLES} | tables | {"ranking": [one.row() for one in summary]},
        outlook={name: words.outlook(one, currency) for name, one in valued.deferral.items()},
        switching=words.switching(context.case.figures.reconfiguration),
        mixes=words.mixes(context, valued.cheapest_mix, tables.get("mixes", [])),
        has_mix=any(0 < len(mix.built) < context.result("value").sizes["part"] for mix in valued.cheapest_mix.values()),
        portfolio=valued.portfolio,
        page={
            "name": feeder.name,
            "figures": figures,
            "selector": selector,
            "scenarios": [_scenario(context, name, needs, tables) for name in context.settings.scenarios if bought],
            "flat": next(iter(tables["flat_rate"]), None),
        },
    )


def _flat_rate(context: Context, valued: bool) -> list[dict[str, float]]:
    """This feeder's part in the system's flat rate. None is known until it has been valued."""
    if not valued:
        return []
    value, peak_kw = context.result("value"), np.nan_to_num(np.abs(context.result("scan").import_kw.to_numpy())).max()
    worth = value.node_value.to_numpy()[context.network.buses.node > 0] if "node_value" in value else np.zeros(1)
    return [{"peak_kw": peak_kw, "mean": worth.mean(), "lowest": worth.min(), "highest": worth.max()}]


def _figures(context: Context, needs: list[Need], tables: Tables, currency: str) -> dict[str, Figure]:
    figures = {"duration": charts.load_duration(context)}
    if needs:
        figures["calendar"] = charts.need_calendar(context, needs)
    if context.settings.voltage_cost is not None:
        figures["voltages"] = charts.voltages(context)
    if tables.get("mixes"):
        figures["mixes"] = charts.mixes(tables["mixes"], currency)
    if tables.get("resources"):
        figures["resources"], figures["resources-along"] = charts.resource_values(
            context, tables["resources"], currency
        )
    if tables.get("portfolio") and needs:
        figures["ex-post"] = charts.ex_ante_and_ex_post(context, currency)
    if any(row["hours_of_need"] for row in tables.get("years", ())):
        figures["year-costs"], figures["year-needs"] = charts.years(tables["years"], currency)
        if not any(row["wires_cost"] > 0 for row in tables["years"]):
            del figures["year-costs"]
    return figures


def _scenario(context: Context, name: str, needs: list[Need], tables: Tables) -> dict[str, Figure]:
    currency = context.series.study.currency
    by_node = charts.der_by_node([row for row in tables["procurement"] if row["scenario"] == name], currency)
    drawn = (*by_node, *charts.der_by_hour(context, name, needs), charts.cost_by_hour(context, name, currency))
    return dict(zip(("der-nodes", "der-payments", "der-hours", "der-clock", "der-costs"), drawn, strict=True))


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return (float(f"{cell:.10g}") + 0.0 if np.isfinite(cell) else None) if isinstance(cell, float) else cell
