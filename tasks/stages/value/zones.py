"""Zones of like price, for simple contracts."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from models.planning.zones import contiguous_zones
from tasks.stages.value.grid_prices import grid_prices
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, label_coord, node_coords, time_coords
from tasks.study.figures import ValueFigures

VARIABLES = {
    "node_zone": Variable(("node",), "1", "zone of the node; 0 at the root, which is in none", "int32"),
    "node_value": Variable(("node",), "$/kW/year", "worth of one kW in every hour of need"),
    "zone_nodes": Variable(("zone",), "1", "number of nodes in the zone", "int32"),
    "zone_p_price": Variable(("zone", "time"), "$/MWh", "mean LMV of real power, without the energy part"),
    "zone_q_price": Variable(("zone", "time"), "$/MVArh", "mean LMV of reactive power, without the energy part"),
    "zone_value": Variable(("zone",), "$/kW/year", "worth of one kW in every hour of need, at the zone's price"),
    "zone_rms_error": Variable(("zone",), "$/MWh", "root mean square of a node's price less the zone's"),
    "zone_max_error": Variable(("zone",), "$/kW/year", "largest difference between a node's worth and the zone's"),
}


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not len(context.hours_of_need) or not context.network.buses.node.any():
        return None
    return {"zone": label_coord("zone", np.arange(context.settings.zones + 1), "zone, dearest first; 0 is all nodes")}


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context)]


def _fill(context: Context, out: Arrays) -> None:
    for name, values in find_zones(context).data_vars.items():
        out[str(name)][:] = values.to_numpy()


def find_zones(context: Context) -> xr.Dataset:
    """Return the zones of a year that has a need and its LMVs."""
    case, outline, node = context.case, context.network.outline, context.network.buses.node
    prices = grid_prices(context.result("price").sel(time=case.time[context.hours_of_need]))
    worth, sited = prices[0] @ case.per_year[context.hours_of_need] / 1e3, node > 0
    by_node = np.zeros((outline.size, 2, prices.shape[2]))
    by_node[node] = prices.swapaxes(0, 1)
    weight = np.bincount(node[sited], minlength=outline.size).astype(float)
    group = contiguous_zones(outline, by_node.reshape(outline.size, -1), weight, context.settings.zones)[node]
    zones = sorted(
        (sited & (group == label) for label in np.unique(group[sited])), key=lambda members: -worth[members].mean()
    )

    hours = time_coords(case.time[context.hours_of_need])
    layout = Layout(hours | node_coords(context.network) | (coords(context) or {}), VARIABLES)
    arrays = layout.allocate()
    arrays["node_value"][:] = worth
    for number, members in enumerate([sited, *zones]):
        mean = prices.mean(axis=1, where=members[:, None])
        arrays["node_zone"][members], arrays["zone_nodes"][number] = number, members.sum()
        arrays["zone_p_price"][number], arrays["zone_q_price"][number] = mean
        arrays["zone_value"][number] = worth[members].mean()
        arrays["zone_rms_error"][number] = np.sqrt(np.mean((prices[0, members] - mean[0]) ** 2))
        arrays["zone_max_error"][number] = np.abs(worth[members] - worth[members].mean()).max()
    return layout.dataset(arrays)


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    return ValueFigures(flat_value=float(value.zone_value[0]))
