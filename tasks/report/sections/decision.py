"""The answer: real DER against the value of deferral, and how it turns with what DER costs."""

import numpy as np
import xarray as xr

from models.errors import counted
from models.planning.finance import Rates
from tasks.report.decision_rows import decision_tables
from tasks.report.figures import BLACK, CYCLE, Figure, axis, figure, numbers, trace
from tasks.report.sections.content import Content, Findings, KeyFigure
from tasks.report.tables import money, written
from tasks.stages.decide.course import Outcome
from tasks.stages.decide.verdict import price_figure
from tasks.stages.decide.years import rates
from tasks.study.decisions import DecideFigures, Decision

POINTS = 81


def _decisions(found: Findings) -> dict[str, Decision]:
    """Of the scenarios that have a need in some year."""
    figures = found.feeder.figures(DecideFigures) if found.has("decide") else None
    return {name: one for name, one in figures.scenarios.items() if one.first_year_of_need} if figures else {}


def _by_year(found: Findings) -> xr.Dataset:
    return found.context.result("decide").drop_dims("node", errors="ignore").load()


def _costed(found: Findings) -> bool:
    return any(one.costed for one in _decisions(found).values())


def turning(found: Findings) -> Content | None:
    if not (decisions := _decisions(found)) or any(row.status == "incomplete" for row in found.summary):
        return None
    costed, stored = _costed(found), _by_year(found)
    chart = turning_chart(stored, rates(found.context.settings), costed, found.currency)
    first = next(iter(decisions.values()))
    return Content(
        charts={"turning": chart} if chart else {},
        words={"costed": costed},
        key_figures=_key_figures(first, found.currency),
    )


def details(found: Findings) -> Content | None:
    if not (decisions := _decisions(found)):
        return None
    context, stored = found.context, _by_year(found)
    shown = _costed(found) and stored.sizes["year"] > 1
    return Content(
        tables=decision_tables(context, context.result("decide").compute()),
        charts={"deferral-years": _years_chart(stored, found.currency)} if shown else {},
        words={"said": {name: sentence(one, found.currency) for name, one in decisions.items()}},
    )


def sentence(decision: Decision, currency: str) -> str:
    said = [decision.verdict, f"The need begins in {decision.first_year_of_need}."]
    if decision.deferral_years:
        benefit = money(decision.net_benefit or 0.0, currency)
        said.append(f"Deferral pays for {counted(decision.deferral_years, 'year')}, for a net benefit of {benefit}.")
    if decision.ends_because:
        said.append(f"In {decision.ends_in} {decision.ends_because}.")
    elif decision.deferral_years:
        said.append("No later year was studied.")
    return " ".join(said)


def _key_figures(decision: Decision, currency: str) -> tuple[KeyFigure, ...]:
    figures = []
    if (years := decision.deferral_years) is not None:
        figures.append(KeyFigure(str(years), "year" if years == 1 else "years", "of deferral"))
        figures.append(KeyFigure(money(decision.net_benefit or 0.0, currency), "", "net benefit"))
    elif decision.firm_kw is not None:
        figures.append(KeyFigure(written(decision.firm_kw, 0), "kW", "of firm DER clears it"))
    if (price := decision.break_even_per_kw_year) is not None:
        figures.append(KeyFigure(price_figure(price), f"{currency}/kW-year", "break-even price"))
    return tuple(figures)


def turning_chart(stored: xr.Dataset, terms: Rates, costed: bool, currency: str) -> Figure | None:
    """The net benefit of the best deferral of a year or more, if the same DER cost more or less.

    With costs the axis is a percentage of them, and else the price of a firm kW.
    """
    courses = {}
    for name in stored.scenario.to_numpy().tolist():
        own = stored.sel(scenario=name)
        outcome, worth = own.outcome.to_numpy(), own.deferral_value.to_numpy()
        if costed:
            worth, per_unit = worth - own.built_cost.to_numpy(), own.real_der_cost.to_numpy() / 100
        else:
            per_unit = own.firm_kw.to_numpy() * terms.inflated(len(outcome))
        passes = np.logical_and.accumulate((outcome <= Outcome.NO_DER_COSTS) & np.isfinite(worth + per_unit))
        worth, per_unit = (terms.net_benefit(one)[passes] for one in (worth, per_unit))
        if (counts := np.logical_or.accumulate(outcome != Outcome.NO_NEED)[passes]).any():
            courses[name] = worth[counts], per_unit[counts]
    if not courses:
        return None
    turns = [(worth / per_unit).max() for worth, per_unit in courses.values() if per_unit.all()]
    right = max(min(1.4 * max(turns, default=0.0), 1000.0 if costed else np.inf), 120.0 * costed) or 1.0
    x, traces = np.linspace(0, right, POINTS), []
    for number, (name, (worth, per_unit)) in enumerate(courses.items()):
        colour, benefit = CYCLE[number % len(CYCLE)], worth - np.outer(x, per_unit)
        years = [counted(int(best) + 1, "year") for best in benefit.argmax(axis=1)]
        traces.append(trace("lines", name, benefit.max(axis=1), colour, numbers(x), hovertext=years))
        if per_unit.all() and (turn := (worth / per_unit).max()) <= right:
            label = f"{turn:,.0f}%" if costed and turn >= 1 else price_figure(turn) + "%" * costed
            marks = {"mode": "markers+text", "text": [label], "textposition": "top right", "showlegend": False}
            traces.append(trace("markers", f"{name}: break-even", [0.0], colour, [turn], **marks))
        if costed:
            given = [(worth - 100 * per_unit).max()]
            marks = {"mode": "markers+text", "text": ["as given"], "textposition": "top right", "showlegend": False}
            traces.append(trace("markers", f"{name}: as given", given, BLACK, [100], **marks))
    along = "Cost of DER (% of the costs given)" if costed else f"Cost of firm DER ({currency}/kW-year)"
    y = axis(f"Net benefit of deferral ({currency})", zerolinecolor=BLACK)
    return figure(traces, axis(along), y, showlegend=len(courses) > 1)


def _years_chart(stored: xr.Dataset, currency: str) -> Figure:
    cost, year = (stored.real_der_cost + stored.built_cost).to_numpy(), stored.year.to_numpy()
    traces = [
        trace("bar", f"DER, {name}", cost[number], CYCLE[number % len(CYCLE)], year)
        for number, name in enumerate(stored.scenario.to_numpy().tolist())
    ]
    traces.append(trace("lines+markers", "Value of deferral", stored.deferral_value, BLACK, year))
    return figure(traces, axis("Year", type="category"), axis(f"{currency} a year"), barmode="group")
