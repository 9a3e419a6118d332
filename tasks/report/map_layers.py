"""A feeder's nodes, lines and zones as GeoJSON features, with their values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from models.network.parts import PHASES
from tasks.inputs.network.tables import texts
from tasks.report.coordinates import Places, points
from tasks.report.sections.content import Findings
from tasks.report.tables import plain

LAYERS = ("nodes", "lines", "zones")
CELLS_AT_ONCE = 2_000_000
DECIMALS = 7  # of a degree: a centimetre

Feature = dict[str, Any]
Convert = Callable[[FloatArray], FloatArray]


def map_layers(findings: Findings, placed: Places | None, convert: Convert) -> dict[str, list[Feature]]:
    """With no places, the features have no geometry, and can be joined to a GIS by name."""
    nodes, lines = _nodes(findings), _lines(findings)
    fed = _fed_buses(findings)
    lines = lines.join(nodes[["zone", "value_per_kw_year"]].reindex(fed).reset_index(drop=True))
    spots: list[Any] = [None] * len(nodes)
    routes: list[Any] = [None] * len(lines)
    if placed:
        nodes["own_place"] = placed.own
        spots, routes = _written(convert(placed.xy)), [*_routes(findings, placed, convert)]
    zones = _zones(findings)
    nets = [[routes[k] for k in np.flatnonzero(lines.zone.isin([zone])) if routes[k]] for zone in zones.zone]
    return {
        "nodes": _features(findings, nodes, "Point", spots),
        "lines": _features(findings, lines, "LineString", routes),
        "zones": _features(findings, zones, "MultiLineString", nets),
    }


def _features(findings: Findings, table: pd.DataFrame, kind: str, shapes: list[Any]) -> list[Feature]:
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [
        {
            "type": "Feature",
            "geometry": {"type": kind, "coordinates": shape} if shape else None,
            "properties": {"feeder": findings.feeder.name} | {key: plain(cell) for key, cell in row.items()},
        }
        for row, shape in zip(rows, shapes, strict=True)
    ]


def _written(xy: FloatArray) -> list[list[float]]:
    return xy.T.round(DECIMALS).tolist()


def _nodes(findings: Findings) -> pd.DataFrame:
    """A value that is not known is NaN. With no need it is known, and is 0."""
    context, buses = findings.context, findings.context.network.buses
    in_need = len(context.hours_of_need) > 0
    table = pd.DataFrame(
        {
            "node": buses.label,
            "name": buses.name,
            "kv": context.case.net.bus.vn_kv.loc[buses.label].to_numpy(),
            "has_load": buses.has_load,
            "zone": pd.array([None] * len(buses.label), "Int64"),
            "value_per_kw_year": np.nan if in_need or findings.summary[0].hours_unsolved else 0.0,
            "peak_lmv": np.nan,
        }
    )
    if in_need and findings.has("price"):
        table["peak_lmv"] = _peak(findings, "p_lmv")
        if "phase_p_lmv" in context.result("price"):
            table[[f"peak_lmv_{phase}" for phase in PHASES]] = _peak(findings, "phase_p_lmv")
    if findings.has("value"):
        value = context.result("value")
        if "node_value" in value:
            zone = value.node_zone.to_numpy()
            table["zone"] = pd.Series(zone, dtype="Int64").where(zone > 0)
            table["value_per_kw_year"] = value.node_value.to_numpy()
        if "p_value" in value:
            for name, worth in (value.p_value + value.q_value).to_pandas().iterrows():
                table[f"value_of_{name}"] = worth.to_numpy()
    return table


def _peak(findings: Findings, variable: str) -> FloatArray:
    """The LMV farthest from zero in the hours of need. It is negative where load would help."""
    lmv, time = findings.context.result("price")[variable], findings.context.case.time[findings.context.hours_of_need]
    low, high = np.full((2, *lmv.shape[1:]), np.nan)
    step = max(CELLS_AT_ONCE // low.size, 1)
    for start in range(0, len(time), step):
        block = lmv.sel(time=time[start : start + step]).to_numpy()
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    return np.where(-low > high, low, high)


def _lines(findings: Findings) -> pd.DataFrame:
    branches, scan = findings.context.network.branches, findings.context.result("scan")
    table = pd.DataFrame(
        {
            "branch": branches.label,
            "name": branches.name,
            "from_node": branches.from_bus,
            "to_node": branches.to_bus,
            "rating_a": scan.ampacity_a.to_numpy(),
            "peak_current_a": scan.peak_current_a.to_numpy(),
            "overloaded": scan.hours_overloaded.to_numpy() > 0,
        }
    )
    worst = {row["asset"]: row for row in sorted(findings.need_rows, key=lambda row: row["peak_deficiency_kw"])}
    for key in ("peak_deficiency_kw", "hours_per_year"):
        table[key] = [worst[label][key] if label in worst else 0.0 for label in branches.label]
    return table


def _ends(findings: Findings) -> IntArray:
    """([from, to], branch), as positions among the buses; -1 for a bus outside the feeder."""
    network = findings.context.network
    labels = pd.Index(network.buses.label)
    return np.array([labels.get_indexer(end) for end in (network.branches.from_bus, network.branches.to_bus)])


def _fed_buses(findings: Findings) -> IntArray:
    """By branch, its end that is farther from the source. A line takes that bus's zone and value."""
    ends = _ends(findings)
    node = np.where(ends >= 0, findings.context.network.buses.node[ends], -1)
    return np.where(node[0] > node[1], ends[0], ends[1])


def _routes(findings: Findings, placed: Places, convert: Convert) -> Iterator[list[list[float]] | None]:
    """A line follows its own route where the file has one."""
    lines, spots = findings.context.case.net.line, _written(convert(placed.xy))
    drawn = dict(zip((f"line:{index}" for index in lines.index), texts(lines, "geo"), strict=True))
    for label, ends in zip(findings.context.network.branches.label, _ends(findings).T, strict=True):
        if (route := points(drawn.get(label, ""))) is not None and route.shape[1] > 1:
            yield _written(convert(route))
        else:
            yield [spots[end] for end in ends] if ends.min() >= 0 else None


def _zones(findings: Findings) -> pd.DataFrame:
    names = {
        "zone_nodes": "nodes",
        "zone_value": "value_per_kw_year",
        "zone_max_error": "max_error_per_kw_year",
        "zone_p_price": "mean_price",
    }
    if not (findings.has("value") and "zone_value" in findings.context.result("value")):
        return pd.DataFrame(columns=["zone"])
    zones = findings.context.result("value")[list(names)].rename(names).load()
    zones = zones.isel(zone=((zones.zone > 0) & (zones.nodes > 0)).to_numpy())
    return zones.mean("time").assign(nodes=zones.nodes).to_dataframe().reset_index()
