"""The charts of a feeder's page, but for the two that follow the hour selector."""

import calendar

import numpy as np
import pandas as pd

from tasks.report.figures import (
    BLACK,
    BLUE,
    CYCLE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Figure,
    axis,
    figure,
    node_axis,
    numbers,
    right_axis,
    sideways,
    text,
    trace,
)
from tasks.report.tables import Rows
from tasks.study.context import Context
from tasks.study.needs import Need, need_by_hour, need_costs

CURVE_POINTS = 400
MOST_SERIES = 6
CLOCK = "Hour beginning, local time (h)"


def load_duration(context: Context) -> Figure:
    mw = context.result("scan").import_kw.to_numpy() / 1e3
    order = np.argsort(-mw)[: np.isfinite(mw).sum()]
    need = np.isin(order, context.hours_with_any_need)

    def thinned(ranks: np.ndarray) -> np.ndarray:
        return ranks[np.unique(np.linspace(0, len(ranks) - 1, min(CURVE_POINTS, len(ranks))).round().astype(int))]

    ranks, marked = (
        np.union1d(thinned(np.arange(len(order))), np.arange(len(order))[:50]),
        thinned(np.flatnonzero(need)),
    )
    traces = [trace("lines", "Import at the root", mw[order[ranks]], BLUE, ranks + 1)]
    if len(marked):
        traces.append(trace("markers", "Hours of need", mw[order[marked]], RED, marked + 1))
    return figure(traces, axis("Time at or above this load (h)"), axis("Load (MW)"))


def need_calendar(context: Context, needs: list[Need]) -> Figure:
    local, kw = context.local_time, np.zeros((12, 24))
    np.maximum.at(kw, (local.month - 1, local.hour), np.abs(need_by_hour(needs, len(local))))
    cells = {
        "type": "heatmap",
        "z": numbers(np.where(kw > 0, kw, np.nan)),
        "y": list(calendar.month_abbr)[1:],
        "zmin": 0,
        "colorscale": "Cividis",
        "reversescale": True,
        "xgap": 1,
        "ygap": 1,
        "hoverongaps": False,
        "colorbar": {"title": {"text": "Largest deficiency (kW)", "side": "right"}, "thickness": 12},
        "hovertemplate": "%{y}, %{x}:00<br>%{z:,.0f} kW<extra></extra>",
    }
    months = axis("Month", autorange="reversed", showgrid=False, dtick=1)
    return figure([cells], axis(CLOCK, dtick=3, showgrid=False, zeroline=False), months, plot_bgcolor="#f4f5f6")


def der_by_node(rows: Rows, currency: str) -> tuple[Figure, Figure]:
    """Energy and hours, then payment."""
    table = pd.DataFrame(rows, columns=["node", "mwh", "mvarh", "hours", "cost"])
    nodes, labels = node_axis(table.node), {"hovertext": [f"Node {node}" for node in table.node]}
    energy = [
        trace("bar", "Real (MWh)", table.mwh, BLUE, **labels),
        trace("bar", "Reactive (MVArh)", table.mvarh, ORANGE, **labels),
        trace("markers", "Hours used (right)", table.hours, BLACK, yaxis="y2", **labels),
    ]
    return (
        figure(
            energy,
            nodes,
            axis("Energy (MWh or MVArh a year)"),
            yaxis2=right_axis("Time used (h a year)"),
            barmode="group",
        ),
        figure([trace("bar", "Payment", table.cost, GREEN, **labels)], nodes, axis(f"Payment ({currency} a year)")),
    )


def der_by_hour(context: Context, scenario: str, needs: list[Need]) -> tuple[Figure, Figure]:
    """Each hour of need by its DER, beside the overload; then the sum by time of day."""
    kw, hours = np.nan_to_num(context.result("procure").p_der_kw.sel(scenario=scenario)), context.hours_of_need
    order, energy = np.argsort(-np.abs(kw).sum(axis=1), kind="stable"), np.abs(kw).sum(axis=0)
    main = [bus for bus in np.argsort(-energy)[:MOST_SERIES] if energy[bus] > 0.002 * energy.sum()]
    stacked = {f"Node {context.network.buses.label[bus]}": kw[order, bus] for bus in main}
    if np.abs(rest := np.delete(kw, main, axis=1).sum(axis=1)).sum() > 0.002 * energy.sum():
        stacked["Other nodes"] = rest[order]
    rank = {"x0": 1, "dx": 1}
    traces = [
        trace("bar", name, values, GREY if name == "Other nodes" else colour, **rank)
        for (name, values), colour in zip(stacked.items(), CYCLE, strict=False)
    ]
    amps = np.zeros(len(context.case.time))
    for need in (need for need in needs if not need.of_voltage):
        amps[need.hours] = np.maximum(amps[need.hours], need.excess)
    if amps.any():
        traces.append(trace("lines", "Largest overload (right)", amps[hours][order], BLACK, yaxis="y2", **rank))
    by_clock = (
        np.bincount(context.local_time.hour[hours], np.abs(kw).sum(axis=1) * context.case.per_year[hours], 24) / 1e3
    )
    ranked = axis("Hours of need, by DER bought (h)", showgrid=False)
    return (
        figure(traces, ranked, axis("DER (kW)"), yaxis2=right_axis("Overload (A)"), bargap=0),
        figure([trace("bar", "DER", by_clock, BLUE)], axis(CLOCK, dtick=3), axis("Real energy (MWh a year)")),
    )


def cost_by_hour(context: Context, scenario: str, currency: str) -> Figure:
    bought, overload = context.result("procure").sel(scenario=scenario), need_costs(context).sum(axis=0)
    real, reactive, rank = bought.p_cost.to_numpy(), bought.q_cost.to_numpy(), {"x0": 1, "dx": 1}
    order = np.argsort(-(real + reactive), kind="stable")
    traces = [
        trace("bar", "DER, real", real[order], BLUE, **rank),
        trace("bar", "DER, reactive", reactive[order], ORANGE, **rank),
        trace("lines", "The need at its MCC", overload[order], BLACK, **rank),
    ]
    return figure(
        traces, axis("Hours of need, by DER cost (h)", showgrid=False), axis(f"Cost ({currency}/h)"), bargap=0
    )


def resource_values(context: Context, best: Rows, currency: str) -> tuple[Figure, Figure]:
    """At the best node, then along the feeder."""
    table, value, buses = pd.DataFrame(best), context.result("value"), context.network.buses
    names, worth = [text(name) for name in table.resource], axis(f"Value ({currency}/kW-year)")
    bars = [trace("bar", "Real", table.p_value, BLUE), trace("bar", "Reactive", table.q_value, ORANGE)]
    order, total = np.argsort(buses.node, kind="stable"), (value.p_value + value.q_value).to_numpy()
    lines = [
        trace("lines", name, total[row, order], CYCLE[row % len(CYCLE)]) for row, name in enumerate(table.resource)
    ]
    for row, line in enumerate(lines):
        line["line"] |= {"shape": "hvh", "dash": ("solid", "dot", "dash")[row % 3]}
        line |= {"hovertext": [f"Node {node}" for node in buses.label[order]], "hoverinfo": "text+y+name"}
    along = node_axis(buses.label[order], "Node, in order along the feeder (bus index)")
    return figure(
        sideways(bars, names), worth, axis("Resource, at its best node", type="category", autorange="reversed")
    ), figure(lines, along, worth, showlegend=True)


def voltages(context: Context) -> Figure:
    """The lowest and the highest bus voltage of each hour, each sorted from its worst."""
    scan, limits = context.result("scan"), context.network.voltage_limits_pu
    lowest, highest = np.sort(scan.min_voltage_pu.to_numpy()), -np.sort(-scan.max_voltage_pu.to_numpy())
    ranks = np.unique(np.geomspace(1, len(lowest), CURVE_POINTS).round().astype(int))
    low, high, span = limits[0].max(), limits[1].min(), [1, len(lowest)]
    traces = [
        trace("lines", "Lowest bus", lowest[ranks - 1], BLUE, ranks),
        trace("lines", "Highest bus", highest[ranks - 1], ORANGE, ranks),
        trace(
            "lines",
            "Limits",
            [low, low, np.nan, high, high],
            BLACK,
            [*span, 1, *span],
            line={"dash": "dot", "color": BLACK},
        ),
    ]
    return figure(traces, axis("Time at or beyond this voltage (h)"), axis("Voltage (p.u.)", rangemode="normal"))


def ex_ante_and_ex_post(context: Context, currency: str) -> Figure:
    value = context.result("value")
    before = context.result("price").max_p_lmv.sel(time=value.time).to_numpy()
    after, order = np.fmax.reduce(value.ex_post_p_lmv.to_numpy(), axis=1), np.argsort(-before, kind="stable")
    rank = np.arange(1, len(order) + 1)
    traces = [
        trace("lines+markers", "Ex ante: without the portfolio", before[order], BLUE, rank),
        trace("lines+markers", "Ex post: with it in place", after[order], ORANGE, rank),
    ]
    scale = {"type": "log", "dtick": "D2", "tickformat": ",~f"} if min(np.nanmin(before), np.nanmin(after)) > 0 else {}
    return figure(traces, axis("Hours of need, by ex ante LMV (h)"), axis(f"Highest LMV ({currency}/MWh)", **scale))


def years(rows: Rows, currency: str) -> tuple[Figure, Figure]:
    """Costs, then the need."""
    table = pd.DataFrame(rows)
    costs, need, year = [], [], axis("Year", type="category")
    for number, (name, by_year) in enumerate(table.groupby("scenario", sort=False)):
        colour, shortfall = CYCLE[number % len(CYCLE)], by_year.tariff_clears == 0
        hatched = {"color": colour, "pattern": {"shape": np.where(shortfall, "/", "").tolist()}}
        costs.append(trace("bar", f"DER, {name}", by_year.tariff_payment, colour, by_year.year, marker=hatched))
        need.append(trace("bar", f"DER, {name}", by_year.der_kw, colour, by_year.year, marker=hatched))
    costs.append(trace("lines+markers", "Wires", by_year.wires_cost, BLACK, by_year.year))
    need.append(trace("lines+markers", "Hours of need (right)", by_year.hours_of_need, BLACK, by_year.year, yaxis="y2"))
    return (
        figure(costs, year, axis(f"Cost ({currency} a year)"), barmode="group"),
        figure(need, year, axis("Peak DER (kW)"), yaxis2=right_axis("Time in need (h a year)"), barmode="group"),
    )
