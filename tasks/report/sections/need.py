"""How large the need is and when it falls, and what switching does about it."""

import calendar
from typing import Any

import numpy as np

from models.errors import counted
from tasks.report import charts, words
from tasks.report.node_names import name_rows
from tasks.report.result_rows import switching_rows
from tasks.report.sections.content import Content, Findings, KeyFigure
from tasks.report.tables import written
from tasks.report.year_rows import later_voltage_rows, out_of_scope_rows

MONTHS = list(calendar.month_abbr)[1:]
KINDS = {"line": "Line", "trafo": "Transformer", "trafo3w": "Transformer", "switch": "Switch", "bus": "Bus"}


def need(findings: Findings) -> Content:
    context, needs = findings.context, findings.needs
    drawn = {"duration": charts.load_duration(context)}
    if needs:
        drawn["calendar"] = charts.need_calendar(context, needs)
    if context.settings.voltage_cost is not None or len(context.hours_off_voltage):
        drawn["voltages"] = charts.voltages(context)
    rows = findings.need_rows + later_voltage_rows(findings.need_rows, findings.year_rows)
    return Content(
        tables={"needs": rows, "nodes": name_rows(context.network.buses) if needs else []},
        charts=drawn,
        lead=(_sentence(findings),),
        key_figures=_key_figures(findings),
    )


def out_of_scope(findings: Findings) -> Content | None:
    rows = out_of_scope_rows(findings.context, bool(findings.valued.years_of_need))
    return Content(tables={"out_of_scope": rows}) if rows else None


def switching(findings: Findings) -> Content | None:
    if not (rows := switching_rows(findings.context)):
        return None
    said = words.switching(findings.context.case.figures.reconfiguration)
    return Content(tables={"switching": rows}, words={"outcome": said})


def _sentence(findings: Findings) -> str:
    """The largest need, and how many more there are."""
    if not findings.needs:
        first = min((row.first_year_of_need for row in findings.summary if row.first_year_of_need), default=None)
        year = findings.context.local_time[len(findings.context.local_time) // 2].year
        return (
            f"There is no need in {year}." if first is None else f"There is no need in {year}; one begins in {first}."
        )
    rows = [row for row in findings.need_rows if row["hours_per_year"]]
    worst = max(rows, key=lambda row: row["peak_deficiency_kw"])
    if "peak_violation_pu" in worst:
        side = "below" if worst["need"] == "undervoltage" else "above"
        state = f"is up to {worst['peak_violation_pu']:.3f} p.u. {side} its limit of {worst['voltage_limit_pu']:.4g}"
    else:
        way = " in reverse" * (worst["need"] == "reverse overload")
        state = (
            f"is overloaded{way} by up to {_amount(worst['peak_deficiency_kw'])} kW "
            f"({_amount(worst['peak_deficiency_percent'])}% over its rating)"
        )
    if worst.get("outage"):
        state += f" when {worst['outage_name'] or worst['outage']} is out,"
    window = "at any time of day" if worst["daily_window"] == "00:00 to 24:00" else f"from {worst['daily_window']}"
    hours = counted(max(round(worst["hours_per_year"]), 1), "hour")
    others = len({row["asset"] for row in rows}) - 1
    more = f"; {counted(others, 'other asset')} {'is' if others == 1 else 'are'} in need too" if others else ""
    return f"{_asset(worst)} {state} for {hours} a year, {season(worst['months'].split(', '))}, {window}{more}."


def _asset(row: dict[str, Any]) -> str:
    kind, _, index = row["asset"].partition(":")
    if not index:  # it has no model
        return kind
    name = row["asset_name"] if row["asset_name"] not in ("", index) else ""
    label = f"{KINDS.get(kind, kind.capitalize())} {index}" + f" ({name})" * bool(name)
    return label + (f", phase {row['phase']}," if row.get("phase") else "")


def season(months: list[str]) -> str:
    """As in "in Nov to Feb and Jul". A run of months may pass the new year."""
    if len(months) == len(MONTHS):
        return "all year"
    start = next(k for k, month in enumerate(MONTHS) if month in months and MONTHS[k - 1] not in months)
    year = " ".join(month if month in months else "|" for month in MONTHS[start:] + MONTHS[:start])
    runs = filter(None, map(str.split, year.split("|")))
    *others, last = [name for run in runs for name in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]
    return f"in {', '.join(others)} and {last}" if others else f"in {last}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _key_figures(findings: Findings) -> tuple[KeyFigure, ...]:
    context, first, figures = findings.context, findings.summary[0], []
    if first.max_loading_percent is not None:
        figures.append(KeyFigure(written(first.max_loading_percent, 0), "%", "peak loading"))
    if findings.needs:
        hours = context.case.per_year[context.hours_with_any_need].sum()
        figures.append(KeyFigure(_amount(hours), "h a year", "in need"))
        if first.peak_lmv is not None:
            figures.append(KeyFigure(written(first.peak_lmv, 0), f"{findings.currency}/MWh", "highest LMV"))
    else:
        peak_mw = np.nan_to_num(context.result("scan").import_kw.to_numpy()).max() / 1e3
        figures.append(KeyFigure(written(peak_mw, 2), "MW", "peak load"))
    return tuple(figures)
