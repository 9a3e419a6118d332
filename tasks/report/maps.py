"""The maps of a feeder's page: its prices and needs, and its network after each outage.

Each function returns a figure whose traces the page's script fills, with the data that it fills them from.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from models.network.interface import Network
from models.network.outline import Outline
from models.network.parts import PHASES
from models.network.pricing import PARTS
from tasks.inputs.network.switches import element, path_buses, path_of
from tasks.report.coordinates import in_degrees, places
from tasks.report.figures import Colour, Figure, Trace, figure, node_axis, numbers, text, trace
from tasks.report.names import node_titles
from tasks.report.record import FeederRecord
from tasks.report.tables import DECLARED, grouped
from tasks.report.year_rows import NeedsOfYear
from tasks.study.context import Context
from tasks.study.figures import titled
from tasks.study.outages.cases import device_name

MOST_CELLS = 60_000  # node-hours in the selector
FEWEST_HOURS, MOST_HOURS = 6, 500
MOST_BARS = 400  # nodes
LEAST_PLACED = 0.25  # of the nodes, or the feeder is drawn as a tree
SHORT = 0.01  # of the map

Points = dict[str, list[Any]]
Layer = dict[str, Any]


class _Drawing:
    """Where each node is drawn: at its coordinates, or else in a tree. Its buses are in order along the feeder."""

    def __init__(self, context: Context) -> None:
        self.case, self.buses, outline = context.case, context.network.buses, context.network.outline
        self.order, node = np.argsort(self.buses.node, kind="stable"), self.buses.node
        self.aspect: float | None = None  # the length on the page of a unit of y, against one of x; None for a tree
        self.xy = np.full((2, outline.size), np.nan)  # by ([x, y], node)
        if (placed := places(self.case)) and len(np.unique(node[placed.own])) >= max(LEAST_PLACED * outline.size, 2):
            self.xy[:, node] = placed.xy
            for inner in np.flatnonzero(np.isnan(self.xy[0])):  # such as the star point of a transformer
                self.xy[:, inner] = self.xy[:, outline.parent[inner] if inner else node.min()]
            self.aspect = 1 / np.cos(np.radians(self.xy[1].mean())) if in_degrees(self.case, placed) else 1.0
            self.xy = (self.xy - self.xy.min(axis=1, keepdims=True)) / (np.ptp(self.xy, axis=1).max() or 1.0)
        else:
            self.xy = _tree(outline)

    def figure(self, traces: list[Trace]) -> Figure:
        """Return the feeder's links, with these traces over them."""
        links = _line("", Colour.GREY, 1.5) | self.links(self.case.network) | {"mode": "lines", "showlegend": False}
        scaled = {"scaleanchor": "x", "scaleratio": self.aspect} if self.aspect else {}
        hidden = {"visible": False, "rangemode": "normal"}
        return figure([links, *traces], hidden, hidden | scaled, uirevision="kept")

    def nodes(self) -> Points:
        x, y = self.xy[:, self.buses.node[self.order]]
        return {"x": numbers(x), "y": numbers(y), "text": list(map(text, node_titles(self.buses)[self.order]))}

    def links(self, network: Network) -> Points:
        """Return the closed links of this feeder as one season has it, whose nodes may be numbered otherwise."""
        place = np.arange(network.outline.size).clip(max=self.xy.shape[1] - 1)
        place[network.buses.node] = self.buses.node
        return self._path(self.xy[:, place[network.outline.parent[1:]]], self.xy[:, place[1:]])

    def path(self, assets: Iterable[str], straight: bool = False) -> Points:
        """Return the lines of these branches or buses. One that is too short to see also gets a dot."""
        near, far = self._ends(assets)
        path = self._path(near, far, straight)
        is_short = (SHORT * np.ptp(self.xy, axis=1) >= np.abs(far - near).T).all(axis=1)
        return path | {"size": np.repeat(20 * is_short, len(path["x"]) // max(len(is_short), 1)).tolist()}

    def middles(self, devices: list[str], straight: bool = False) -> Points:
        near, far = self._ends(devices)
        (x, y), titles = (near + far) / 2, [text(titled(label, device_name(self.case, label))) for label in devices]
        return {"x": numbers(x), "y": numbers(y if straight or self.aspect else far[1]), "text": titles}

    def _ends(self, assets: Iterable[str]) -> tuple[FloatArray, FloatArray]:
        """Return the upstream and downstream end of each. An end outside the feeder is drawn at the other one."""
        branches, net = self.case.network.branches, self.case.net
        pairs = []
        for asset in assets:
            if len(at := np.flatnonzero(branches.label == asset)):
                pairs.append((branches.from_bus[at[0]], branches.to_bus[at[0]]))
            else:
                kind, index = element(asset)
                pairs.append((index, index) if kind == "bus" else path_buses(net, path_of(net, (kind, index))))
        bus = pd.Index(self.buses.label).get_indexer(np.ravel(pairs)).reshape(-1, 2)
        near, far = np.sort(self.buses.node[np.where(bus < 0, bus[:, ::-1], bus).clip(0)], axis=1).T
        return self.xy[:, near], self.xy[:, far]

    def _path(self, near: FloatArray, far: FloatArray, straight: bool = False) -> Points:
        corner = [] if straight or self.aspect else [np.array([near[0], far[1]])]  # which a tree's lines turn
        x, y = np.transpose([near, *corner, far, np.full(near.shape, np.nan)], (1, 2, 0)).reshape(2, -1)
        return {"x": numbers(x), "y": numbers(y)}


def _tree(outline: Outline) -> FloatArray:
    """Lay out a tree: the longest path runs straight on, and each lateral takes the first clear row below."""
    parent, size = outline.parent, outline.size
    depth, reach, children = np.zeros(size, int), np.zeros(size, int), [list[int]() for _ in range(size)]
    for node in range(1, size):
        depth[node] = depth[parent[node]] + 1
        children[parent[node]].append(node)
    for node in range(size - 1, 0, -1):
        reach[parent[node]] = max(reach[parent[node]], reach[node] + 1)
    row, lowest, heads = np.zeros(size), np.full(depth.max() + 2, -1), [0]
    while heads:
        node = heads.pop()
        columns = slice(max(depth[node] - 1, 0), depth[node] + reach[node] + 1)
        row[node] = level = lowest[columns] = lowest[columns].max() + 1
        while children[node]:
            *laterals, node = sorted(children[node], key=reach.__getitem__)
            row[node] = level
            heads += laterals
    return np.array([depth, -row])


def _line(name: str, colour: str, width: float, dash: str = "solid") -> Trace:
    style = {"line": {"color": colour, "width": width, "dash": dash}, "marker": {"size": 0, "opacity": 1}}
    return trace("lines+markers", name, [], [], hoverinfo="skip") | style


def _dots(name: str, colour: str, symbol: str, size: float) -> Trace:
    marker = {"color": colour, "symbol": symbol, "size": size, "line": {"color": colour, "width": 2 * (size > 12)}}
    return trace("markers", name, [], [], marker=marker, hoverinfo="text")


def price_map(record: FeederRecord) -> tuple[Figure, Figure | None, dict[str, Any]]:
    """Return the map, the chart of the LMV's parts, and their data: LMVs by hour, and layers of one value a bus."""
    context, hours = record.context, _dearest_hours(record)
    peak = int(np.nan_to_num(context.result("scan").import_kw.to_numpy(), nan=-np.inf).argmax())
    season = context.at(hours[0] if len(hours) else peak)  # which sets the layout
    drawing, buses = _Drawing(season), season.network.buses
    nodes = trace("markers", "", [], showlegend=False) | drawing.nodes()
    nodes["marker"] = {
        "size": float(np.clip(150 / np.sqrt(len(buses.label)), 4, 13)),
        "symbol": np.where(buses.has_load[drawing.order], "circle", "diamond").tolist(),
        "colorscale": "Viridis",
        "line": {"color": "#ffffff", "width": 0.5},
    }
    root = _dots("Substation", Colour.BLACK, "square-open", 20) | {"x": numbers(drawing.xy[0, :1])}
    root |= {"y": numbers(drawing.xy[1, :1]), "hoverinfo": "skip"}
    sought = _dots("Found", Colour.PINK, "circle-open", 24) | {"hoverinfo": "skip"}
    overloaded = grouped((row for row in record.rows("asset_needs") if "overload" in row["need"]), "asset")
    layers = [
        *(() if len(hours) else _voltage_layer(record, season, peak)),
        *_value_layers(record),
        *_hosting_layers(record),
    ]
    for layer in layers:
        layer["values"] = numbers(np.array(layer["values"], float)[drawing.order])
        layer["note"] = layer.get("note") and np.array(layer["note"])[drawing.order].tolist()
    paths = {asset: drawing.path([asset]) for asset in overloaded}
    data: dict[str, Any] = {"names": node_titles(buses)[drawing.order].tolist(), "paths": paths, "layers": layers}
    upgrades = record.rows("upgrades")
    stars = _dots("Upgrade", Colour.GREEN, "star", 14) | drawing.middles([row["asset"] for row in upgrades])
    stars["text"] = [f"{title}: {text(row['action'])}" for title, row in zip(stars["text"], upgrades, strict=True)]
    chart = drawing.figure([_line("Overloaded", Colour.RED, 7), nodes, root, sought, stars])
    if not len(hours):
        return chart, None, data
    seasons, overloads = context.case.seasons, [need for need in record.study_year.needs if not need.of_voltage]
    data["overloads"] = [
        (need.asset, need.phase, np.isin(hours, need.hours).nonzero()[0].tolist()) for need in overloads
    ]
    data["links"] = [drawing.links(part.network) for _, part in context.variants if seasons]
    data["season"] = np.argmax([season.holds(hours) for season in seasons], axis=0).tolist() if seasons else []
    kind, colours = (
        "bar" if len(buses.label) <= MOST_BARS else "lines",
        (Colour.SKY, Colour.GREEN, Colour.ORANGE, Colour.BLUE),
    )
    parts = [trace(kind, part.capitalize(), [], hoverinfo="text+y+name") for part in PARTS]
    names = np.where(buses.name == "", buses.label, buses.name)[drawing.order]
    along = node_axis(names, "Bus, in order along the feeder", 30)
    return chart, figure(parts, along, "LMV", bargap=0.1, colorway=colours), data | _lmvs(context, hours, drawing.order)


def _layer(label: str, unit: str, values: Any, needs: NeedsOfYear, **more: Any) -> Layer:
    """Return a layer of the map: a value for each bus, and the year whose overloads are drawn with it."""
    overloaded = [need.asset for need in needs.needs if not need.of_voltage]
    return {"label": label, "unit": unit, "values": values, "overloaded": overloaded, **more}


def _voltage_layer(record: FeederRecord, season: Context, hour: int) -> Iterator[Layer]:
    sites = season.network.sites
    lowest = -sites.worst(-season.case.operate(np.array([hour])).voltage_pu[:, 0])
    label = "Voltage at peak load" + ", lowest phase" * (sites.phase is not None)
    yield _layer(label, "p.u.", lowest, record.study_year, lowest_first=True)


def _value_layers(record: FeederRecord) -> Iterator[Layer]:
    """Yield the worth of a kW in each year of need. The map opens on the first, if the study's own has no need."""
    if not (record.has("value") and record.need_years):
        return
    value, unit = record.context.result("value"), f"{record.currency}/kW-year"
    (first_case, first_year), first = next(iter(record.need_years.items()))
    if "case_node_value" in value:
        by_year = value.case_node_value.isel(case=list(record.context.futures).index(first_case)).load()
        for (case, year), needs in record.need_years.items():
            if case == first_case and np.isfinite(worth := by_year.sel(year=year).values).any():
                opens = year == first_year and not len(record.context.hours_of_need)
                yield _layer(f"Value in {year}" + f", {case}" * bool(case), unit, worth, needs, opens=opens)
    elif "node_value" in value:
        yield _layer("Value of a firm kW", unit, value.node_value.values, first)
    if "levelized_node_value" in value and np.nan_to_num(worth := value.levelized_node_value.values).any():
        yield _layer("Levelized value", unit, worth, first)


def _hosting_layers(record: FeederRecord) -> Iterator[Layer]:
    by_node = {row["node"]: row for row in record.rows("hosting")}
    rows = [by_node.get(label, {}) for label in record.context.network.buses.label.tolist()]
    for key, limit in {"firm_load_kw": "load_limit", "firm_generation_kw": "generation_limit", "pv_kw": ""}.items():
        if by_node:
            layer = _layer(
                DECLARED[key].header.removesuffix(" (kW)"), "kW", [row.get(key) for row in rows], record.study_year
            )
            yield layer | {"lowest_first": True} | ({"note": [row.get(limit, "") for row in rows]} if limit else {})


def _dearest_hours(record: FeederRecord) -> IntArray:
    """Return the hours of the selector: those of need first, then any others, each by their highest LMV."""
    context, sites = record.context, record.context.network.sites
    if not record.has("price"):
        return np.empty(0, np.int64)
    highest = context.result("price").max_p_lmv.to_series().dropna()
    hours = context.case.time.get_indexer(highest.index)
    ranked = hours[np.lexsort((-highest.to_numpy(), ~np.isin(hours, context.hours_of_need)))]
    cells = sites.owners + (0 if sites.phase is None else len(sites))
    return ranked[: int(np.clip(MOST_CELLS // cells, FEWEST_HOURS, MOST_HOURS))]


def _lmvs(context: Context, hours: IntArray, order: IntArray) -> dict[str, Any]:
    """Return the LMV's parts by phase, kind of power, part, hour and node. The phase "" is the mean of a bus's."""
    stored, sites, currency = context.result("price"), context.network.sites, context.series.study.currency
    lmv = stored.sel(time=context.case.time[hours]).load()

    def parts(power: str, buses: IntArray, phase: int | None) -> list[list[Any]]:
        arrays = [lmv[f"{power}_energy"].values[:, buses]]
        for name in (f"{power}_{part}" for part in PARTS[1:]):
            arrays.append(lmv[name].values[:, buses] if phase is None else lmv[f"phase_{name}"].values[:, buses, phase])
        # A part that is the same at every node is one number.
        return [[row.tolist() if np.ptp(row) else row[0] for row in values.round(2) + 0.0] for values in arrays]

    phases = {}
    for phase in [None, *(() if sites.phase is None else np.unique(sites.phase).tolist())]:
        nodes = np.flatnonzero(np.isin(order, sites.owner if phase is None else sites.owner[sites.phase == phase]))
        by_power = {power: parts(power, order[nodes], phase) for power in "pq"}
        phases["" if phase is None else PHASES[phase]] = {"nodes": nodes.tolist()} | by_power
    real = lmv.p_lmv.to_numpy()[:, order]
    extreme = real[np.arange(len(real)), np.abs(real - real[:, :1]).argmax(axis=1)]
    labels = [
        f"{time:%a %d %b %Y, %H:%M} · {'up' if far >= root else 'down'} to {far:,.0f} {currency}/MWh"
        for time, far, root in zip(context.local_time[hours], extreme, real[:, 0], strict=True)
    ]
    units = {"p": f"{currency}/MWh", "q": f"{currency}/MVArh"}
    return {"hours": labels, "priced": stored.sizes["time"], "units": units, "phases": phases}


def outage_map(record: FeederRecord) -> tuple[Figure, dict[str, Any]]:
    """Return the map of a restored network, and a view for each outage, the worst first."""
    drawing, overloads = _Drawing(record.context), record.context.result("scan").outage_overload_a.to_pandas()
    size, views = float(np.clip(130 / np.sqrt(len(drawing.order)), 4, 11)), []
    for restored, seasons in record.restored:
        amps, out = overloads.loc[restored.outage], titled(restored.outage, device_name(drawing.case, restored.outage))
        opened, closed = ([device for device, closes in restored.steps if closes == close] for close in (False, True))
        view: dict[str, Any] = {
            "title": f"{out} out" + f", {seasons}" * bool(seasons),
            "severity": (float(np.nan_to_num(amps.max())), restored.sheds_load),
            "supply": "".join(map(str, restored.supply()[drawing.order].tolist())),  # a digit for each bus
            "lines": [drawing.path(amps.index[amps > 0]), drawing.path(closed, straight=True)],
            "marks": [drawing.middles([restored.outage]), drawing.middles(opened), drawing.middles(closed, True)],
        }
        views.append(view)
    traces = [
        _line("Overloaded", Colour.RED, 7),
        _line("Tie in use", Colour.GREEN, 3, "dot"),
        _dots("Supplied as usual", Colour.SKY, "circle", size),
        _dots("Supplied another way", Colour.ORANGE, "circle", size),
        _dots("Not restored", Colour.BLACK, "circle-open", size),
        _dots("Out", Colour.PINK, "x", 15),
        _dots("Opened", Colour.BLUE, "square-open", 15),
        _dots("Closed", Colour.GREEN, "square", 15),
    ]
    views.sort(key=lambda view: view["severity"], reverse=True)
    return drawing.figure(traces), {"nodes": drawing.nodes(), "views": views}
