"""`summary.csv`: a row for each feeder and scenario. Every other view of a verdict or its figures shows these rows."""

import math
import re

from pydantic import BaseModel

from tasks.report.tables import TABLES, Row, Rows
from tasks.store.freshness import FeederStatus, State
from tasks.study.decisions import DecideFigures
from tasks.study.figures import MccFigures, PriceFigures, ProcureFigures, ScanFigures, ValueFigures
from tasks.study.stages import VERDICT_STAGES
from tasks.study.verdict import Verdict, study_verdict

COLUMNS = tuple(column.key for column in TABLES["summary"].columns)
SAME_NAME = set(COLUMNS) - {"status", "verdict", "warnings", "hours_unsolved", "hours_violated", "first_year_of_need"}


def summary_rows(feeder: FeederStatus) -> Rows:
    """Return a row for each scenario. Only fresh results give figures, and None is an empty cell."""
    settings = feeder.entry.settings
    shared = {"warnings": " ".join(feeder.warnings), "network": "none" if settings.assets else "model"}
    return [
        dict.fromkeys(COLUMNS) | {"feeder": feeder.name, "scenario": scenario} | shared | _results(feeder, scenario)
        for scenario in settings.scenarios
    ]


def has_need(row: Row) -> bool:
    """Tell whether the feeder has a need in the study's own year."""
    return bool(row["hours_overloaded"] or row["hours_violated"])


def gist(verdict: str) -> str:
    """Return a verdict's first words, without the price, assets or caveat that follow them."""
    return re.split(r"[:,.]| \d", verdict)[0]


def rank(row: Row) -> tuple[float, ...]:
    """Sort the best candidates first: by net benefit, by value over the years of need, then by lesser figures."""
    figures = row["net_benefit"] or None, row["lnba_per_kw_year"], row["break_even_per_kw_year"], row["saving"]
    return tuple(math.inf if figure is None else -figure for figure in figures)


def _columns(figures: BaseModel | None) -> Row:
    """Return the figures that have the name of a column, and its meaning."""
    return figures.model_dump(include=SAME_NAME, exclude_none=True) if figures else {}


def _results(feeder: FeederStatus, scenario: str) -> Row:
    row: Row = {}
    for name, stage in feeder.stages.items():
        if stage.state is State.FAILED:
            return {"status": "failed", "verdict": f"Failed in {name}: {stage.why}"}
        row |= _columns(stage.figures)
    row |= _scan_columns(feeder, scenario) | _tariff_columns(feeder, scenario)
    row["status"], row["verdict"] = _verdict(feeder, scenario, row.get("hours_unsolved", 0))
    return row | ({"saving": None} if row["status"] == "incomplete" else _plan_columns(feeder, scenario))


def _scan_columns(feeder: FeederStatus, scenario: str) -> Row:
    settings, value = feeder.entry.settings, feeder.figures(ValueFigures) or ValueFigures()
    scan, price, procure = feeder.figures(ScanFigures), feeder.figures(PriceFigures), feeder.figures(ProcureFigures)
    if not scan:
        return {}
    # An hour with no power flow has no price, and one with no price has no procurement. Each is counted once.
    unpriced = price.hours_unsolved - scan.hours_unsolved * (settings.lmv_hours == "all") if price else 0
    unbought = procure.scenarios[scenario].hours_unsolved if procure else 0
    return {
        "hours_violated": None if scan.no_network else scan.hours_violated,
        "max_loading_percent": None if scan.lacking else scan.max_loading_percent,
        "min_voltage_pu": None if scan.no_network else scan.min_voltage_pu,
        "hours_unsolved": scan.hours_unsolved + max(unpriced, unbought),
        "hours_filled": sum((scan.filled_hours | ((price and price.filled_hours) or {})).values()),
        "unserved_kw": max((outage.unserved_kw for outage in scan.outages.values()), default=None),
        "violations_out_of_scope": None if settings.scope == "all" else len((value.limits or scan.limits).out_of_scope),
        "first_year_of_need": min(value.years_of_need.get(next(iter(settings.cases)), ()), default=None),
        "portfolio_clears": value.portfolio.clears if value.portfolio else None,
    }


def _tariff_columns(feeder: FeederStatus, scenario: str) -> Row:
    if not (procure := feeder.figures(ProcureFigures)):
        return {}
    bought, mcc = procure.scenarios[scenario], feeder.figures(MccFigures)
    if mcc and mcc.annual_wires_cost and not (mcc.uncovered_branches or bought.hours_unrelieved):
        return _columns(bought) | {"saving": mcc.annual_wires_cost - bought.der_cost}
    return _columns(bought)


def _plan_columns(feeder: FeederStatus, scenario: str) -> Row:
    """Return the plan's figures, which alone give years of deferral and their worth."""
    if not (decided := feeder.figures(DecideFigures)):
        return {}
    decision = decided.scenarios[scenario]
    row = _columns(decision) | _columns(decided.waiting.get(scenario)) | {"case": next(iter(decided.cases), None)}
    if feeder.entry.settings.has_horizon and decision.first_year_of_need:
        return row | {"net_present_saving": decision.net_benefit}
    return row | {"last_year_of_deferral": None}


def _verdict(feeder: FeederStatus, scenario: str, hours_unsolved: int) -> Verdict:
    for name in VERDICT_STAGES:
        if (stage := feeder.stages[name]).state is State.STALE:
            return Verdict("stale", f"Not current: {name} is stale, as {stage.why}.")
        if stage.state is State.MISSING:
            return Verdict("missing", f"Not finished: {name} has not run.")
    scan, value, decided = feeder.figures(ScanFigures), feeder.figures(ValueFigures), feeder.figures(DecideFigures)
    assert scan
    decision = decided.scenarios[scenario] if decided else None
    return study_verdict(feeder.entry.settings, scan, value or ValueFigures(), decision, hours_unsolved)
