"""The map of a feeder, and the LMVs that its hour selector moves through."""

from typing import Any

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.network.interface import Network
from models.network.parts import PHASES
from models.network.pricing import PARTS
from tasks.report.figures import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SKY,
    Figure,
    axis,
    figure,
    node_axis,
    numbers,
    text,
    trace,
)
from tasks.report.positions import Positions, positions
from tasks.study.context import Context
from tasks.study.needs import Need

MOST_CELLS = 60_000  # node-hours in the selector
FEWEST_HOURS, MOST_HOURS = 6, 500
MOST_BARS, CROWDED = 400, 1000  # nodes
SHORT = 0.003  # of the map


def feeder_map(context: Context, needs: list[Need], priced: bool) -> tuple[dict[str, Figure], dict[str, Any] | None]:
    """The figures, and with prices what the page needs to redraw them for another hour."""
    hours = _shown_hours(context) if priced else np.empty(0, np.int64)
    peak = int(np.nan_to_num(context.result("scan").import_kw.to_numpy(), nan=-np.inf).argmax())
    drawn = context.at(hours[0] if len(hours) else peak)  # its season sets the layout
    network, places = drawn.network, positions(drawn.case)
    buses, order = network.buses, np.argsort(network.buses.node, kind="stable")
    names = [
        text(f"Node {label}" + (f" ({name})" if name and name != str(label) else ""))
        for label, name in zip(buses.label[order], buses.name[order], strict=True)
    ]
    overloaded = [need for need in needs if not need.of_voltage]
    paths = [_wires(places, network, context.at(need.hours[0]).network, need.asset) for need in overloaded]
    x, y = places.xy[:, buses.node[order]]
    nodes = {
        "type": "scatter",
        "mode": "markers",
        "x": numbers(x),
        "y": numbers(y),
        "text": names,
        "showlegend": False,
        "marker": {
            "size": float(np.clip(150 / np.sqrt(len(x)), 4, 13)),
            "symbol": np.where(buses.has_load[order], "circle", "diamond").tolist(),
            "colorscale": "Viridis",
            "line": {"color": "#ffffff", "width": 0.5},
        },
    }
    wires, hidden = _wires(places, network, network), {"visible": False}
    crowded, extent = len(x) > CROWDED, np.ptp(places.xy, axis=1)
    for path in paths:  # a transformer, a switch or a service may be too short to see, and is then drawn as a dot
        ends = np.array([path["x"], path["y"]], float)
        is_short = ends.size and (np.nanmax(ends, axis=1) - np.nanmin(ends, axis=1) <= SHORT * extent).all()
        path["size"] = [(20 if crowded else 28) if is_short else 0] * len(path["x"])
    thick_x, thick_y, size = ([at for path in paths for at in path[key]] for key in ("x", "y", "size"))
    thick = {"x": thick_x, "y": thick_y, "mode": "lines+markers", "marker": {"size": size, "opacity": 1}}
    line = {"type": "scatter", "mode": "lines", "hoverinfo": "skip"}
    root = {"color": "rgba(0,0,0,0)", "symbol": "square", "size": 20, "line": {"color": BLACK, "width": 2}}
    traces = [
        line | wires | {"line": {"color": GREY, "width": 1.5}, "showlegend": False},
        line | thick | {"line": {"color": RED, "width": 7}, "name": "Overloaded", "showlegend": bool(paths)},
        nodes,
        trace("markers", "Substation", places.xy[1, :1], BLACK, places.xy[0, :1], marker=root, hoverinfo="skip"),
    ]
    scaled = {} if places.aspect is None else {"scaleanchor": "x", "scaleratio": places.aspect}
    figures = {"map": figure(traces, hidden, hidden | scaled | {"rangemode": "normal"}, uirevision="kept")}
    if not len(hours):
        _colour_by_voltage(drawn, peak, nodes, order)
        return figures, None
    figures["parts"] = _parts(buses.label[order], names)
    return figures, _selector(context, hours, order) | {
        "crowded": crowded,
        "paths": paths,
        "path_phase": [need.phase for need in overloaded],
        "wires": [_wires(places, network, part.network) for _, part in context.variants if context.case.seasons],
        "season": [
            k for hour in hours for k, season in enumerate(context.case.seasons) if season.holds(np.array([hour]))[0]
        ],
        "overloaded": [[k for k, need in enumerate(overloaded) if hour in need.hours] for hour in hours],
    }


def _wires(places: Positions, laid_out: Network, network: Network, branch: str | None = None) -> dict[str, list[Any]]:
    """The closed links of `network`, or that of one branch. In a tree they turn a corner."""
    place = np.full(network.outline.size, -1)
    place[network.buses.node] = laid_out.buses.node
    node = (
        np.arange(1, network.outline.size)
        if branch is None
        else network.outline.branch_node[network.branches.label == branch]
    )
    node = node[place[node] >= 0]
    (x0, x1), (y0, y1) = places.xy[:, place[[network.outline.parent[node], node]]]
    gap = np.full(len(x0), np.nan)
    points = ([x0, x0, x1, gap], [y0, y1, y1, gap]) if places.aspect is None else ([x0, x1, gap], [y0, y1, gap])
    return {name: numbers(np.transpose(along).ravel()) for name, along in zip("xy", points, strict=True)}


def _colour_by_voltage(context: Context, hour: int, nodes: dict[str, Any], order: IntArray) -> None:
    sites = context.network.sites
    voltage = -sites.worst(-context.case.operate(np.array([hour])).voltage_pu[:, 0])[order]
    title = {"text": f"Voltage at peak load{'' if sites.phase is None else ', lowest phase'} (p.u.)", "side": "right"}
    nodes["marker"] |= {"color": numbers(voltage), "colorbar": {"title": title, "thickness": 12}}
    nodes["hovertemplate"] = "%{text}<br>%{marker.color:.4f} p.u.<extra></extra>"


def _shown_hours(context: Context) -> IntArray:
    """Positions in the study's time: the hours of need first, then any others, each by their highest LMV."""
    highest = context.result("price").max_p_lmv.to_series().dropna()
    hours = context.case.time.get_indexer(highest.index)
    ranked = hours[np.lexsort((-highest.to_numpy(), ~np.isin(hours, context.hours_of_need)))]
    sites = context.network.sites
    cells = sites.owners + (0 if sites.phase is None else len(sites))
    return ranked[: int(np.clip(MOST_CELLS // cells, FEWEST_HOURS, MOST_HOURS))]


def _selector(context: Context, hours: IntArray, order: IntArray) -> dict[str, Any]:
    stored, currency = context.result("price"), text(context.series.study.currency)
    lmv = stored.sel(time=context.case.time[hours]).load()
    powers: dict[str, Any] = {"p": {"unit": f"{currency}/MWh"}, "q": {"unit": f"{currency}/MVArh"}}
    for power, layer in powers.items():
        layer["energy"] = np.round(lmv[f"{power}_energy"].isel(node=0).to_numpy(), 2).tolist()
        layer |= {part: _by_hour(lmv[f"{power}_{part}"].to_numpy()[:, order]) for part in PARTS[1:]}
    real, unit = lmv.p_lmv.to_numpy(), lmv.p_lmv.units
    extreme = real[np.arange(len(real)), np.abs(real - real[:, order[:1]]).argmax(axis=1)]
    labels = [
        f"{time:%a %d %b %Y, %H:%M} · {'up' if far >= root else 'down'} to {far:,.0f} {unit}"
        for time, far, root in zip(context.local_time[hours], extreme, real[:, order[0]], strict=True)
    ]
    return {"hours": labels, "priced": stored.sizes["time"], "powers": powers, "phases": _phases(context, lmv, order)}


def _by_hour(values: FloatArray) -> list[Any]:
    return [row.tolist() if row.any() else 0 for row in np.round(values, 2) + 0.0]


def _phases(context: Context, lmv: xr.Dataset, order: IntArray) -> dict[str, Any]:
    """For each phase that is solved on its own: the nodes that have it, and the parts of their LMVs."""
    sites, by_phase = context.network.sites, dict[str, Any]()
    if sites.phase is None:
        return by_phase
    for phase in np.unique(sites.phase).tolist():
        nodes = np.flatnonzero(np.isin(order, sites.owner[sites.phase == phase]))
        by_phase[PHASES[phase]] = {"nodes": nodes.tolist()} | {
            power: {
                part: _by_hour(lmv[f"phase_{power}_{part}"].to_numpy()[:, order[nodes], phase]) for part in PARTS[1:]
            }
            for power in "pq"
        }
    return by_phase


def _parts(labels: IntArray, names: list[str]) -> Figure:
    kind = "bar" if len(labels) <= MOST_BARS else "lines"
    traces = [
        trace(kind, part.capitalize(), [], colour, hovertext=names, hoverinfo="text+y+name")
        for part, colour in zip(PARTS, (SKY, GREEN, ORANGE, BLUE), strict=True)
    ]
    return figure(traces, node_axis(labels, "Node, in order along the feeder (bus index)", 30), axis("LMV"), bargap=0.1)
