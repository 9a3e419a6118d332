"""A feeder's nodes, lines and zones as GeoJSON features, with their values and their hosting capacity."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.hosting.headroom import Criterion
from models.network.parts import PHASES
from tasks.inputs.network.tables import texts
from tasks.report.coordinates import Places, points
from tasks.report.tables import plain
from tasks.stages.hosting import with_asset_names
from tasks.study.context import Context
from tasks.study.needs import priced_needs
from tasks.study.outcomes import unanswered

LAYERS = ("nodes", "lines", "zones")
CELLS_AT_ONCE = 2_000_000
DECIMALS = 7  # of a degree: a centimetre
OF_THE_FED_NODE = (
    r"zone|(levelized_)?value_per_kw_year|year|firm_.*|pv_kw|hosting_year"  # the properties that a line takes
)
OF_ZONES = {"zone_value": "value_per_kw_year", "zone_max_error": "max_error_per_kw_year", "zone_p_price": "mean_price"}

Feature = dict[str, Any]
Convert = Callable[[FloatArray], FloatArray]


class MapYear(NamedTuple):
    """The results of the year that a map shows. A dataset that has not been computed is empty."""

    context: Context
    year: int
    is_priced: bool  # the context has its LMVs
    zones: xr.Dataset
    value: xr.Dataset  # of one growth case
    hosting: xr.Dataset


def map_layers(feeder: str, shown: MapYear, placed: Places | None, convert: Convert) -> dict[str, list[Feature]]:
    """With no places, the features have no geometry, and can be joined to a GIS by name."""
    network = shown.context.network
    ends = np.array(
        [pd.Index(network.buses.label).get_indexer(end) for end in (network.branches.from_bus, network.branches.to_bus)]
    )
    depth = np.where(ends >= 0, network.buses.node[ends], -1)  # a bus outside the feeder is -1
    nodes, zones = _nodes(shown).join(_hosting(shown.hosting), on="node"), _zones(shown.zones)
    fed = nodes.filter(regex=f"^({OF_THE_FED_NODE})$").reindex(np.where(depth[0] > depth[1], *ends))
    lines = _lines(shown.context).join(fed.reset_index(drop=True))
    spots: list[Any] = [None] * len(nodes)
    routes: list[Any] = [None] * len(lines)
    if placed:
        nodes["own_place"], spots = placed.own, _rounded(convert(placed.xy))
        routes = list(_routes(shown.context, ends, spots, convert))
    nets = [[routes[k] for k in np.flatnonzero(lines.zone.isin([zone])) if routes[k]] for zone in zones.zone]
    return {
        "nodes": _features(feeder, nodes, "Point", spots),
        "lines": _features(feeder, lines, "LineString", routes),
        "zones": _features(feeder, zones, "MultiLineString", nets),
    }


def _features(feeder: str, table: pd.DataFrame, kind: str, shapes: list[Any]) -> list[Feature]:
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [
        {
            "type": "Feature",
            "geometry": {"type": kind, "coordinates": shape} if shape else None,
            "properties": {"feeder": feeder} | {key: plain(cell) for key, cell in row.items()},
        }
        for row, shape in zip(rows, shapes, strict=True)
    ]


def _rounded(xy: FloatArray) -> list[list[float]]:
    return xy.T.round(DECIMALS).tolist()


def _nodes(shown: MapYear) -> pd.DataFrame:
    """A value that is not known is NaN. With no need it is known, and is 0."""
    context, buses, value = shown.context, shown.context.network.buses, shown.value
    in_need = len(context.hours_of_need) > 0
    is_zero = not (in_need or unanswered(context.result("scan").status))
    zone = np.broadcast_to(shown.zones.get("node_zone", 0), len(buses.label))
    columns = {
        "node": buses.label,
        "name": buses.name,
        "kv": context.case.net.bus.vn_kv.loc[buses.label].to_numpy(),
        "has_load": buses.has_load,
        "zone": pd.Series(zone, dtype="Int64").where(zone > 0),
        "value_per_kw_year": shown.zones.get("node_value", 0.0 if is_zero else np.nan),
        "peak_lmv": np.nan,
    }
    if in_need and shown.is_priced:
        columns["peak_lmv"] = _peak(context, "p_lmv")
        if "phase_p_lmv" in context.result("price"):
            columns |= zip((f"peak_lmv_{phase}" for phase in PHASES), _peak(context, "phase_p_lmv").T, strict=True)
    if context.settings.has_horizon:
        columns |= {"year": shown.year, "levelized_value_per_kw_year": value.get("case_levelized_node_value", np.nan)}
    if "case_node_value" in value:
        columns |= _by_row("value_in_", value.case_node_value)
    if "case_p_value" in value:
        columns |= _by_row(
            "value_of_", value.case_p_value.sel(year=shown.year) + value.case_q_value.sel(year=shown.year)
        )
        columns |= _by_row("levelized_value_of_", value.case_levelized_value)
    elif "p_value" in value:
        columns |= _by_row("value_of_", value.p_value + value.q_value)
    return pd.DataFrame(
        {key: cells.values if isinstance(cells, xr.DataArray) else cells for key, cells in columns.items()}
    )


def _by_row(prefix: str, table: xr.DataArray) -> dict[str, FloatArray]:
    return {f"{prefix}{label}": row for label, row in zip(table[table.dims[0]].values, table.values, strict=True)}


def _hosting(hosting: xr.Dataset) -> pd.DataFrame:
    """Return what holds in every hour, by the label of each bus that was studied."""
    if "pv_kw" not in hosting:
        return pd.DataFrame(index=pd.Index([], dtype=int))
    table = (
        with_asset_names(hosting.drop_dims("time"), hosting).drop_dims("asset").reset_coords(drop=True).to_dataframe()
    )
    for name in table.filter(like="criterion"):
        table[name] = [Criterion(code).name.lower() for code in table[name]]
    return table.assign(hosting_year=hosting.attrs["year"]).astype({"hosting_year": "Int64"})


def _peak(context: Context, variable: str) -> FloatArray:
    """Return the LMV farthest from zero in the hours of need. It is negative where load would help."""
    lmv, time = context.result("price")[variable], context.case.time[context.hours_of_need]
    low, high = np.full((2, *lmv.shape[1:]), np.nan)
    step = max(CELLS_AT_ONCE // low.size, 1)
    for start in range(0, len(time), step):
        block = lmv.sel(time=time[start : start + step]).to_numpy()
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    return np.where(-low > high, low, high)


def _lines(context: Context) -> pd.DataFrame:
    branches, scan = context.network.branches, context.result("scan")
    worst = {  # of its phases
        need.asset: (np.abs(need.kw).max(), context.case.per_year[need.hours].sum())
        for need in sorted(priced_needs(context), key=lambda need: np.abs(need.kw).max())
    }
    kw, hours = np.reshape([worst.get(label, (0.0, 0.0)) for label in branches.label], (-1, 2)).T
    return pd.DataFrame(
        {
            "branch": branches.label,
            "name": branches.name,
            "from_node": branches.from_bus,
            "to_node": branches.to_bus,
            "rating_a": scan.ampacity_a.to_numpy(),
            "peak_current_a": scan.peak_current_a.to_numpy(),
            "overloaded": scan.hours_overloaded.to_numpy() > 0,
            "peak_deficiency_kw": kw,
            "hours_per_year": hours,
        }
    )


def _routes(context: Context, ends: IntArray, spots: list[Any], convert: Convert) -> Iterator[list[Any] | None]:
    """A line follows its own route where the file has one."""
    lines = context.case.net.line
    drawn = dict(zip((f"line:{index}" for index in lines.index), texts(lines, "geo"), strict=True))
    for label, buses in zip(context.network.branches.label, ends.T, strict=True):
        if (route := points(drawn.get(label, ""))) is not None and route.shape[1] > 1:
            yield _rounded(convert(route))
        else:
            yield [spots[bus] for bus in buses] if buses.min() >= 0 else None


def _zones(zones: xr.Dataset) -> pd.DataFrame:
    if "zone_value" not in zones:
        return pd.DataFrame(columns=["zone"])
    table = (
        zones[list(OF_ZONES)].rename(OF_ZONES).mean("time").assign(nodes=zones.zone_nodes).to_dataframe().reset_index()
    )
    return table[(table.zone > 0) & (table.nodes > 0)]
