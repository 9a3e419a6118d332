"""The answer: real DER against the value of deferral, and how it turns with what DER costs."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.errors import counted
from models.planning.finance import Rates
from tasks.report.decision_rows import decision_tables, in_brief
from tasks.report.figures import BLACK, CYCLE, Figure, axis, figure, numbers, trace
from tasks.report.sections.content import Content, Findings, KeyFigure
from tasks.report.tables import money, written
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
    terms, has_horizon = rates(found.context.settings), found.context.settings.has_horizon
    lines = {name: _at_costs(stored.sel(scenario=name), terms, has_horizon) for name in decisions} if costed else {}
    if not (costed := any(lines.values())):
        lines = {name: _at_firm_prices(stored.sel(scenario=name), terms) for name in decisions}
    chart = turning_chart({name: line for name, line in lines.items() if line}, costed, found.currency)
    first = next(iter(decisions.values()))
    return Content(
        charts={"turning": chart} if chart else {},
        words={"costed": costed},
        key_figures=_key_figures(first, found.currency),
    )


def details(found: Findings) -> Content | None:
    decisions = _decisions(found)
    if not (decisions or (found.has("decide") and any(found.valued.years_of_need.values()))):
        return None
    context, stored = found.context, _by_year(found)
    shown = _costed(found) and stored.sizes["year"] > 1
    tables = decision_tables(context, context.result("decide").compute())
    return Content(
        tables=tables,
        charts={"deferral-years": _years_chart(stored, found.currency)} if shown else {},
        words={
            "said": {name: sentence(one, found.currency) for name, one in decisions.items()},
            "plan": in_brief(tables["plan"]),
        },
    )


def sentence(decision: Decision, currency: str) -> str:
    said = [decision.verdict, f"The need begins in {decision.first_year_of_need}."]
    if decision.deferral_years:
        benefit = money(decision.net_benefit or 0.0, currency)
        said.append(f"Deferral pays for {counted(decision.deferral_years, 'year')}, for a net benefit of {benefit}.")
    if decision.ends_because:
        said.append(f"In {decision.ends_in} {decision.ends_because}.")
    if decision.gap is not None:
        said.append(f"No plan costs over {decision.gap:.2%} less than this one.")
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


Course = tuple[FloatArray, FloatArray]  # for each way to defer: the wires that it saves, and its cost for each unit


def _at_costs(cube: xr.Dataset, terms: Rates, has_horizon: bool) -> Course | None:
    """Return the plan as it is, with a percent of its DER's cost as the unit."""
    saved = terms.net_benefit((cube.deferral_value - cube.built_cost).to_numpy())[-1:]
    if saved > 1e-6 * cube.wires_present_cost.item():
        return saved, (saved - cube.net_benefit.to_numpy()[-1]) / 100
    cost = cube.der_only_cost.to_numpy()[None]
    return None if has_horizon or np.isnan(cost) else (cube.deferral_value.to_numpy(), cost / 100)


def _at_firm_prices(cube: xr.Dataset, terms: Rates) -> Course | None:
    """Return putting off the whole project for each number of years, with a firm kW-year as the unit."""
    worth = cube.deferral_value.to_numpy()
    kw = np.where(worth > 0, cube.firm_kw.to_numpy(), 0.0) * terms.inflated(len(worth))
    counts = np.logical_and.accumulate(np.isfinite(kw)) & (worth > 0)
    return (terms.net_benefit(worth)[counts], terms.net_benefit(kw)[counts]) if counts.any() else None


def turning_chart(courses: dict[str, Course], costed: bool, currency: str) -> Figure | None:
    """Draw the net benefit of deferral if the same DER cost more or less: in percent, or else for a firm kW."""
    if not courses:
        return None
    turns = [(worth / per_unit).max() for worth, per_unit in courses.values() if per_unit.all()]
    right = max(min(1.4 * max(turns, default=0.0), 1000.0 if costed else np.inf), 120.0 * costed) or 1.0
    x, traces = np.linspace(0, right, POINTS), []
    for number, (name, (worth, per_unit)) in enumerate(courses.items()):
        colour, benefit = CYCLE[number % len(CYCLE)], worth - np.outer(x, per_unit)
        years = ["the plan" if costed else counted(int(best) + 1, "year") for best in benefit.argmax(axis=1)]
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
