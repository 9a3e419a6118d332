"""The worth of each real DER at every node."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from models.resources.kinds import DemandResponse, FixedProfile, Inverter, ManagedCharging, Resource, Window
from models.resources.valuation import best_response, dependable_share, firm_share
from tasks.inputs.catalog import valuation
from tasks.inputs.series.provider import Provider
from tasks.stages.value.grid_prices import grid_prices
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import ValueFigures
from tasks.study.needs import find_needs, need_by_hour

NODES_AT_ONCE = 512
PER_UNIT_UP_TO = 1.5
VARIABLES = {
    name: Variable(("resource", "node"), units, long_name, row_by_row=True)
    for name, (units, long_name) in {
        "p_value": ("$/kW/year", "worth of the resource's real power, without the energy part"),
        "q_value": ("$/kW/year", "worth of the resource's reactive power, without the energy part"),
        "dependable_share": ("1", "real power for each kW of rating, as a mean over the need"),
        "firm_share": ("1", "peak need that each kW of rating meets in every hour"),
    }.items()
}


def resource_model(series: Provider, name: str, spec: valuation.Resource) -> tuple[Resource, list[str]]:
    """The resource in the hours of the study, and warnings about its profile."""
    profile, notes = _per_unit(series, name, spec)
    q_per_p = float(np.tan(np.arccos(spec.power_factor)))
    match spec.kind:
        case "demand_response":
            return DemandResponse(spec.max_events, spec.max_event_hours, q_per_p), notes
        case "ev":
            return ManagedCharging(spec.arrive % 24, spec.stay, spec.hours), notes
        case "fixed":
            return FixedProfile(profile, q_per_p), notes
    sun = np.maximum(profile, 0.0) * (spec.kind != "battery")
    power = spec.power * (spec.kind != "pv")
    return Inverter(sun, spec.reactive, power, power * spec.hours, spec.efficiency, spec.grid_charging), notes


def _per_unit(series: Provider, name: str, spec: valuation.Resource) -> tuple[FloatArray, list[str]]:
    if spec.profile is None:
        return np.ones(len(series.time)), []
    values, unit, notes = series.values(spec.profile), series.unit(spec.profile), series.notes([spec.profile])
    if not (peak := np.abs(values).max()) and spec.full_output_at is None:
        raise LmvError(f"resources.{name}: the profile `{spec.profile}` is 0 throughout the study. Check its column.")
    if spec.full_output_at is not None:
        return values / spec.full_output_at, notes
    if unit.kind == "irradiance":
        return values * unit.factor, notes
    if peak <= PER_UNIT_UP_TO and not unit.kind:
        return values, notes
    return values / peak, [
        *notes,
        f"resources.{name}: the peak of `{spec.profile}`, {peak:.6g}, is taken for full output. "
        "Set `full_output_at` to the rating, in the file's unit.",
    ]


def window(context: Context, hours: IntArray, free: bool = True) -> Window:
    local = context.local_time
    day = local.to_numpy().astype("datetime64[D]").astype(np.int64)
    return Window(hours, day, local.hour.to_numpy(np.int64), context.case.years, free)


def priced_window(context: Context) -> Window:
    return window(context, context.case.time.get_indexer(context.result("price").indexes["time"]))


def worth(context: Context, prices: FloatArray, output: FloatArray) -> FloatArray:
    """In $/kW a year, by ([real, reactive], bus), from the priced hours."""
    return (prices * output) @ context.case.per_year[priced_window(context).hours] / 1e3


def shares(context: Context, resource: Resource, buses: IntArray) -> FloatArray:
    """The dependable and the firm share, each by bus. Buses that can relieve the same needs have the same."""
    if not (needs := find_needs(context)):
        return np.zeros((2, len(buses)))
    groups, group = np.unique([need.relieving[buses] for need in needs], axis=1, return_inverse=True)
    found = np.zeros((2, groups.shape[1]))
    for number, relieves in enumerate(groups.T):
        kw = need_by_hour([need for need, own in zip(needs, relieves, strict=True) if own], len(context.case.time))
        if len(hours := np.flatnonzero(kw)):
            found[:, number] = [
                share(resource, window(context, hours), kw[hours]) for share in (dependable_share, firm_share)
            ]
    return found[:, group]


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not context.settings.resources or not context.result("price").sizes["time"]:
        return None
    return {"resource": label_coord("resource", list(context.settings.resources), "resource")}


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context, row, name) for row, name in enumerate(context.settings.resources)]


def _fill(context: Context, row: int, name: str, out: Arrays) -> None:
    resource, _ = resource_model(context.series, name, context.settings.resources[name])
    lmv, respond = context.result("price"), best_response(resource, priced_window(context))
    values = []
    for start in range(0, lmv.sizes["node"], NODES_AT_ONCE):
        prices = grid_prices(lmv.isel(node=slice(start, start + NODES_AT_ONCE)))
        values.append(worth(context, prices, respond(prices)))
    out["p_value"][row], out["q_value"][row] = np.hstack(values)
    out["dependable_share"][row], out["firm_share"][row] = shares(context, resource, np.arange(lmv.sizes["node"]))


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    listed = context.settings.resources.items()
    return ValueFigures(
        warnings=[note for name, spec in listed for note in resource_model(context.series, name, spec)[1]]
    )
