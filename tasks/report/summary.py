"""`summary.csv`: a row for each feeder and scenario, with the verdict. Only fresh results give figures."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from models.errors import counted, listing
from tasks.store.atomic import keep_aside, write_text
from tasks.store.freshness import FeederStatus, State
from tasks.study.stages import VERDICT_STAGES

Row = dict[str, Any]

COLUMNS = (
    "feeder",
    "scenario",
    "status",
    "hours_overloaded",
    "peak_der_kw",
    "der_cost",
    "annual_wires_cost",
    "verdict",
    "cost_basis",
    "peak_lmv",
    "max_loading_percent",
    "min_voltage_pu",
    "hours_unsolved",
    "hours_filled",
    "unrelieved_a",
    "audit_current_a",
    "warnings",
    "saving",
    "first_year_of_need",
    "last_year_of_deferral",
    "net_present_saving",
    "portfolio_clears",
    "hours_violated",
    "cheapest_mix_cost",
)
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n")


def summary_rows(feeder: FeederStatus) -> list[Row]:
    scan, mcc, price, procure, value = (stage.record for stage in list(feeder.stages.values())[1:])
    rows = []
    for scenario in feeder.entry.settings.scenarios:
        bought = procure.get("scenarios", {}).get(scenario, {})
        figures = scan | mcc | price | bought | value.get("deferral", {}).get(scenario, {})
        figures["cheapest_mix_cost"] = value.get("cheapest_mix", {}).get(scenario, {}).get("cost")
        figures["portfolio_clears"] = value.get("portfolio", {}).get("clears")
        if scan:
            figures["hours_unsolved"] = scan["hours_unsolved"] + _unpriced(feeder, bought)
            figures["hours_filled"] = sum((scan.get("filled_hours", {}) | price.get("filled_hours", {})).values())
        status, verdict = _verdict(feeder, figures)
        figures |= {"feeder": feeder.name, "scenario": scenario, "status": status, "verdict": verdict}
        if status == "ok" and has_need(figures) and not figures["hours_unrelieved"]:
            figures["saving"] = figures["annual_wires_cost"] - figures["der_cost"]
        if status == "failed":
            figures = {key: figures[key] for key in ("feeder", "scenario", "status", "verdict")}
        rows.append({column: figures.get(column) for column in COLUMNS} | {"warnings": " ".join(feeder.warnings)})
    return rows


def has_need(figures: Row) -> bool:
    return bool(figures.get("hours_overloaded") or figures.get("hours_violated"))


def _unpriced(feeder: FeederStatus, bought: Row) -> int:
    """Hours that were scanned but have no price or no procurement. An hour with no price has neither."""
    price, scan = feeder.stages["price"].record, feeder.stages["scan"].record
    unscanned = scan["hours_unsolved"] if feeder.entry.settings.lmv_hours == "all" else 0
    return max(price.get("hours_unsolved", 0) - unscanned, bought.get("hours_unsolved", 0), 0)


def _verdict(feeder: FeederStatus, figures: Row) -> tuple[str, str]:
    for name, stage in feeder.stages.items():
        if stage.state is State.FAILED:
            return "failed", f"Failed in {name}: {stage.why}"
    for name in VERDICT_STAGES:
        if (stage := feeder.stages[name]).state is State.STALE:
            return "stale", f"Not current: {name} is stale, as {stage.why}."
        if stage.state is State.MISSING:
            return "missing", f"Not finished: {name} has not run."
    if figures.get("audit") == "differs":
        return "incomplete", "Incomplete: the audit against pandapower failed."
    if figures["hours_unsolved"]:
        return "incomplete", f"Incomplete: {counted(figures['hours_unsolved'], 'hour')} could not be solved."
    if not has_need(figures):
        return "ok", "Switching removes the overload." if figures.get("overload_before_switching") else "No overload."
    if "der_cost" not in figures:
        return "needs cost", "Needs a project cost."
    if figures["hours_unrelieved"] and not figures["unrelieved_branches"]:
        return "ok", "DER cannot defer the project: a voltage would stay outside its limits."
    if figures["hours_unrelieved"]:
        return (
            "ok",
            f"DER cannot defer the project: {listing(figures['unrelieved_branches'], 3)} would stay overloaded.",
        )
    if figures["uncovered_branches"]:
        return "needs cost", f"Needs a project cost for {listing(figures['uncovered_branches'], 3)}."
    cheaper = "DER is cheaper" if figures["der_cost"] < figures["annual_wires_cost"] else "Wires are cheaper"
    return "ok", cheaper + (", at estimated wires cost." if figures["cost_basis"] == "estimated" else ".")


def as_cell(value: Any) -> Any:
    """A spreadsheet takes text that begins with = + - or @ for a formula, unless an apostrophe leads."""
    if isinstance(value, float):
        return float(f"{value:.10g}")
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_MARKS) else value


def write_table(path: Path, columns: tuple[str, ...], rows: Iterable[Row], scratch: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([as_cell(row[column]) for column in columns] for row in rows)
    if path.exists() and not (path.is_file() and path.read_bytes().startswith(",".join(columns[:3]).encode())):
        keep_aside(path)
    write_text(path, text.getvalue(), scratch)
