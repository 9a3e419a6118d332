"""The charts of a feeder's page. Its templates call them, and leave out any that is None."""

import calendar
from typing import Any

import numpy as np

from models.arrays import IntArray
from models.errors import counted
from tasks.inputs.series.alignment import QualityFlags
from tasks.inputs.series.quality.faults import Fault
from tasks.report.figures import Colour, Figure, Trace, axis, figure, node_axis, numbers, sideways, text, trace
from tasks.report.names import node_titles
from tasks.report.record import FeederRecord
from tasks.report.tables import Rows, grouped
from tasks.stages.decide.verdict import price_figure
from tasks.stages.decide.years import rates
from tasks.study.figures import titled
from tasks.study.needs import largest_deficiency, need_costs

CURVE_POINTS = 100  # one for every five pixels
MOST_NODES, MOST_FACILITIES = 6, 16  # that get a series of their own
MOST_HOURS = 9000  # drawn one by one; in a longer study, each day has its highest and its lowest
CLOCK, YEAR = axis("Hour beginning, local time (h)", dtick=3, showgrid=False), axis("Year", type="category")
RANKED: dict[str, Any] = {"x0": 1, "dx": 1}  # for a trace whose points are numbered from 1
BLACK = Colour.BLACK
FAULT_COLOURS = (Colour.YELLOW, Colour.ORANGE, Colour.PINK, BLACK, Colour.RED, Colour.RED)  # in the order of Fault


def _column(rows: Rows, key: str) -> list[Any]:
    return [row.get(key) for row in rows]


def _yearly(kind: str, name: str, rows: Rows, key: str, **more: Any) -> Trace:
    return trace(kind, name, _column(rows, key), _column(rows, "year"), **more)


def _thinned(ranks: IntArray) -> IntArray:
    return ranks[np.unique(np.linspace(0, len(ranks) - 1, min(CURVE_POINTS, len(ranks))).round().astype(int))]


def load_duration(record: FeederRecord) -> Figure | None:
    mw = record.context.result("scan").import_kw.to_numpy() / 1e3
    order = np.argsort(-mw)[: np.isfinite(mw).sum()]
    ranks = np.union1d(_thinned(np.arange(len(order))), np.arange(len(order))[:50])
    traces = [trace("lines", "Import at the root", mw[order[ranks]], ranks + 1)]
    if len(marked := _thinned(np.flatnonzero(np.isin(order, record.context.hours_with_any_need)))):
        traces.append(trace("markers", "Hours of need", mw[order[marked]], marked + 1, Colour.RED))
    return figure(traces, "Time at or above this load (h)", "Load (MW)") if np.nan_to_num(mw).any() else None


def need_calendar(record: FeederRecord) -> Figure | None:
    if not record.study_year.needs:
        return None
    hourly, kw = largest_deficiency(record.study_year.needs), np.zeros((12, 24))
    local = record.context.local_time[: len(hourly)]
    np.maximum.at(kw, (local.month - 1, local.hour), hourly)
    cells = {"type": "heatmap", "z": numbers(np.where(kw > 0, kw, np.nan)), "y": list(calendar.month_abbr)[1:]}
    style = {"zmin": 0, "colorscale": "Cividis", "reversescale": True, "xgap": 1, "ygap": 1, "hoverongaps": False}
    labels = {
        "colorbar": {"title": {"text": "Largest deficiency (kW)", "side": "right"}, "thickness": 12},
        "hovertemplate": "%{y}, %{x}:00<br>%{z:,.0f} kW<extra></extra>",
    }
    months = axis("Month", autorange="reversed", showgrid=False, dtick=1)
    return figure([cells | style | labels], CLOCK | {"zeroline": False}, months, plot_bgcolor="#f4f5f6")


def voltages(record: FeederRecord) -> Figure | None:
    """Draw the lowest and the highest bus voltage of each hour, each sorted from its worst."""
    context, scan = record.context, record.context.result("scan")
    if context.voltage_cost is None and not len(context.hours_off_voltage):
        return None
    lowest, highest = np.sort(scan.min_voltage_pu.to_numpy()), -np.sort(-scan.max_voltage_pu.to_numpy())
    ranks = np.unique(np.geomspace(1, len(lowest), CURVE_POINTS).round().astype(int))
    low, high = context.network.voltage_limits_pu
    limits, ends = [low.max(), low.max(), np.nan, high.min(), high.min()], [1, len(lowest), 1, 1, len(lowest)]
    traces = [
        trace("lines", "Lowest bus", lowest[ranks - 1], ranks),
        trace("lines", "Highest bus", highest[ranks - 1], ranks),
        trace("lines", "Limits", limits, ends, BLACK, line={"dash": "dot"}),
    ]
    return figure(traces, "Time at or beyond this voltage (h)", axis("Voltage (p.u.)", rangemode="normal"))


def loading(record: FeederRecord) -> Figure | None:
    """Draw one facility's peak load in its own unit, or several as shares of their ratings."""
    if not (series := list(grouped(record.rows("loading"), "asset", "case").values())):
        return None
    if len({(rows[0]["asset"], *_column(rows, "rating")) for rows in series}) == 1:
        traces = [_yearly("lines+markers", rows[0]["case"] or "Peak load", rows, "demand") for rows in series]
        limit, title = _column(series[0], "rating"), f"Peak load ({series[0][0]['unit']})"
    else:
        series.sort(key=lambda rows: -max(row["loading_percent"] or 0 for row in rows))
        named = [(", ".join(filter(None, (rows[0]["facility"], rows[0]["case"]))), rows) for rows in series]
        traces = [_yearly("lines+markers", name, rows, "loading_percent") for name, rows in named[:MOST_FACILITIES]]
        limit, title = [100] * len(series[0]), "Peak load (% of rating)"
    rating = trace("lines+markers", "Rating", limit, traces[0]["x"], BLACK, line={"dash": "dash", "shape": "hvh"})
    return figure([*traces, rating], YEAR, axis(title, rangemode="normal"))


def break_even(record: FeederRecord, scenario: str) -> Figure | None:
    """Draw the net benefit of putting off the whole project for the best number of years, by the price of firm DER."""
    rows, terms = record.rows("deferral", scenario), rates(record.context.settings)
    worth, kw = np.array([_column(rows, "deferral_value"), _column(rows, "firm_kw")], float)
    kw = np.where(worth > 0, kw, 0.0) * terms.inflated(len(worth))
    can_defer = np.logical_and.accumulate(np.isfinite(kw)) & (worth > 0)
    saved, kw_years = terms.net_benefit(worth)[can_defer], terms.net_benefit(kw)[can_defer]
    if not (can_defer.any() and kw_years.all()):
        return None
    price = np.linspace(0, 1.4 * (turn := (saved / kw_years).max()), 81)
    benefit = saved - np.outer(price, kw_years)
    years = [counted(best + 1, "year") for best in benefit.argmax(axis=1).tolist()]
    traces = [
        trace("lines", "Net benefit", benefit.max(axis=1), numbers(price), hovertext=years),
        trace("markers+text", "Break-even", [0], [turn], BLACK, text=[price_figure(turn)], textposition="top right"),
    ]
    y = axis(f"Net benefit of deferral ({record.currency})", zerolinecolor=BLACK)
    return figure(traces, f"Cost of firm DER ({record.currency}/kW-year)", y, showlegend=False)


def plan_costs(record: FeederRecord, scenario: str) -> Figure | None:
    if len(rows := record.rows("deferral", scenario)) < 2 or not record.decided.scenarios[scenario].costed:
        return None
    traces = [_yearly("bar", "DER", rows, "real_der_cost"), _yearly("bar", "Parts built", rows, "built_cost")]
    traces.append(_yearly("lines+markers", "The wires plan", rows, "deferral_value", colour=BLACK))
    return figure(traces, YEAR, f"Cost ({record.currency} a year)")


def tornado(record: FeederRecord, scenario: str) -> Figure | None:
    """Draw how far each input moves the net benefit, or without DER costs the break-even price."""
    by_step = grouped(record.rows("sensitivity", scenario), "step")
    key, title = "net_benefit", f"Net benefit of deferral ({record.currency})"
    if by_step["base"][0][key] is None:
        key, title = "break_even_per_kw_year", f"Break-even price ({record.currency}/kW-year)"
    base = by_step["base"][0][key]
    if base is None or all(row[key] in (base, None) for row in by_step["down"] + by_step["up"]):
        return None
    bars = [
        trace("bar", f"Moved {step}", np.array(_column(by_step[step], key), float) - base, base=base)
        | {"text": [f"{row['factor']:.0%}" for row in by_step[step]], "hovertext": _column(by_step[step], "finding")}
        for step in ("down", "up")
    ]
    inputs = axis("Input", type="category", autorange="reversed")
    return figure(sideways(bars, _column(by_step["base"], "input")), title, inputs, barmode="group")


def tariff_by_node(record: FeederRecord, scenario: str) -> tuple[Figure, Figure]:
    """Draw the energy and hours that a tariff would buy, and what it would pay."""
    rows = record.rows("procurement", scenario)
    nodes = node_axis([row.get("node_name") or row["node"] for row in rows])
    hover: dict[str, Any] = {"hovertext": [text(titled(f"node {row['node']}", row.get("node_name"))) for row in rows]}
    energy = [
        trace("bar", "Real (MWh)", _column(rows, "mwh"), **hover),
        trace("bar", "Reactive (MVArh)", _column(rows, "mvarh"), **hover),
        trace("markers", "Hours used (right)", _column(rows, "hours"), colour=BLACK, yaxis="y2", **hover),
    ]
    payment = trace("bar", "A tariff pays", _column(rows, "cost"), colour=Colour.GREEN, **hover)
    return (
        figure(energy, nodes, "Energy (MWh or MVArh a year)", "Time used (h a year)", barmode="group"),
        figure([payment], nodes, f"A tariff pays ({record.currency} a year)"),
    )


def tariff_by_hour(record: FeederRecord, scenario: str) -> tuple[Figure, Figure, Figure]:
    """Draw the DER of each hour of need, its sum by time of day, and its payment against the cost of the need."""
    context, bought = record.context, record.context.result("procure").sel(scenario=scenario)
    kw, hours, amps = np.nan_to_num(bought.p_der_kw), context.hours_of_need, np.zeros(len(context.case.time))
    gross, energy, titles = np.abs(kw).sum(axis=1), np.abs(kw).sum(axis=0), node_titles(context.network.buses)
    order, negligible = np.argsort(-gross, kind="stable"), 0.002 * energy.sum()
    main = [bus for bus in np.argsort(-energy)[:MOST_NODES] if energy[bus] > negligible]
    der = [trace("bar", titles[bus], kw[order, bus], **RANKED) for bus in main]
    if np.abs(rest := np.delete(kw, main, axis=1).sum(axis=1)).sum() > negligible:
        der.append(trace("bar", "Other nodes", rest[order], colour=Colour.GREY, **RANKED))
    for need in (need for need in record.study_year.needs if not need.of_voltage):
        np.maximum.at(amps, need.hours, need.excess)
    if amps.any():
        der.append(trace("lines", "Largest overload (right)", amps[hours][order], colour=BLACK, yaxis="y2", **RANKED))
    mwh = np.bincount(context.local_time.hour[hours], gross * context.case.per_year[hours], 24) / 1e3
    real, reactive = bought.p_cost.to_numpy(), bought.q_cost.to_numpy()
    order = np.argsort(-(real + reactive), kind="stable")
    paid = [
        trace("bar", "For real power", real[order], **RANKED),
        trace("bar", "For reactive power", reactive[order], **RANKED),
        trace("lines", "The need at its MCC", need_costs(context).sum(axis=0)[order], colour=BLACK, **RANKED),
    ]
    return (
        figure(der, "Hours of need, by DER bought (h)", "A tariff buys (kW)", "Overload (A)", bargap=0),
        figure([trace("bar", "DER", mwh)], CLOCK, "A tariff buys (MWh a year)"),
        figure(paid, "Hours of need, by payment (h)", f"A tariff pays ({record.currency}/h)", bargap=0),
    )


def tariff_by_year(record: FeederRecord, scenario: str) -> tuple[Figure | None, Figure | None]:
    """Draw a tariff's payment against the wires, and what it buys against the hours of need."""
    rows = record.rows("years", scenario)
    hatched = {"pattern": {"shape": ["" if row["tariff_clears"] else "/" for row in rows]}}
    paid = _yearly("bar", "A tariff pays", rows, "tariff_payment", marker=hatched)
    wires = _yearly("lines+markers", "Wires", rows, "wires_cost", colour=BLACK)
    bought = _yearly("bar", "A tariff buys", rows, "der_kw", marker=hatched)
    hours = _yearly("lines+markers", "Hours of need (right)", rows, "hours_of_need", colour=BLACK, yaxis="y2")
    return (
        figure([paid, wires], YEAR, f"Cost ({record.currency} a year)") if any(wires["y"]) else None,
        figure([bought, hours], YEAR, "Peak DER (kW)", "Time in need (h a year)") if any(hours["y"]) else None,
    )


def resource_values(record: FeederRecord) -> tuple[Figure, Figure]:
    """Draw each resource's value at its best node, and along the feeder."""
    best, value, buses = record.rows("resources"), record.context.result("value"), record.context.network.buses
    bars = [trace("bar", "Real", _column(best, "p_value")), trace("bar", "Reactive", _column(best, "q_value"))]
    order, total = np.argsort(buses.node, kind="stable"), (value.p_value + value.q_value).to_numpy()
    hover: dict[str, Any] = {"hovertext": list(map(text, node_titles(buses)[order])), "hoverinfo": "text+y+name"}
    lines = [
        trace("lines", name, total[k, order], line={"shape": "hvh", "dash": ("solid", "dot", "dash")[k % 3]}, **hover)
        for k, name in enumerate(_column(best, "resource"))
    ]
    worth, names = f"Value ({record.currency}/kW-year)", axis("At its best node", type="category", autorange="reversed")
    along = node_axis(np.where(buses.name == "", buses.label, buses.name)[order], "Bus, in order along the feeder")
    return figure(sideways(bars, _column(best, "resource")), worth, names), figure(lines, along, worth, showlegend=True)


def ex_ante_and_ex_post(record: FeederRecord) -> Figure | None:
    if not len(record.context.hours_of_need):
        return None
    value = record.context.result("value")
    before = record.context.result("price").max_p_lmv.sel(time=value.time).to_numpy()
    after, order = np.fmax.reduce(value.ex_post_p_lmv.to_numpy(), axis=1), np.argsort(-before, kind="stable")
    traces = [
        trace("lines+markers", "Ex ante: without the portfolio", before[order], **RANKED),
        trace("lines+markers", "Ex post: with it in place", after[order], **RANKED),
    ]
    scale = {"type": "log", "dtick": "D2", "tickformat": ",~f"} if np.nanmin([before, after]) > 0 else {}
    return figure(traces, "Hours of need, by ex ante LMV (h)", axis(f"Highest LMV ({record.currency}/MWh)", **scale))


def measurements(record: FeederRecord, dataset: str, flags: QualityFlags) -> Figure:
    """Draw a series as it was measured. A value such as 9999 is drawn at the edge, or the rest would be a flat line."""
    context, raw, at = record.context, flags.raw, np.arange(len(flags.raw))
    low, high = min(flags.mended.min(), 0.0), max(flags.mended.max(), 0.0)
    shown = np.clip(raw, low - (high - low) / 4, high + (high - low) / 2)
    times = context.local_time.strftime("%Y-%m-%d %H:%M").to_numpy()
    if len(raw) > MOST_HOURS:
        days, starts = raw[: len(raw) // 24 * 24].reshape(-1, 24), at[: len(raw) - 23 : 24]
        at = np.unique([*(starts + days.argmax(axis=1)), *(starts + days.argmin(axis=1)), *np.flatnonzero(flags.fault)])
    traces = [trace("lines", "As measured", shown[at], times[at], line={"width": 1})]
    symbols = np.select([raw > shown, raw < shown], ["triangle-up", "triangle-down"], "circle")
    for fault, colour in zip(list(Fault)[1:], FAULT_COLOURS, strict=True):
        if (hours := flags.fault == fault).any():
            marker = {"color": colour, "size": 7 if hours.sum() < 100 else 4, "symbol": symbols[hours].tolist()}
            marks = trace("markers", fault.words.capitalize(), shown[hours], times[hours], marker=marker)
            traces.append(marks | {"customdata": numbers(raw[hours], 6), "hovertemplate": "%{x}<br>%{customdata}"})
    if (hours := flags.mended != raw).any():
        name = "Used instead" if dataset in (record.scan.mended_hours or {}) else "Like days, not used"
        traces.append(
            trace("markers", name, flags.mended[hours], times[hours], marker={"color": Colour.GREEN, "size": 4})
        )
    unit = "kW" if dataset in context.settings.load.metered else context.series.unit(dataset).written.removesuffix("h")
    return figure(traces, axis("Local time", type="date"), f"{dataset} ({unit})" if unit else dataset)
