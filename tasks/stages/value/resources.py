"""The worth of each real DER at every node."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from models.resources.kinds import DemandResponse, DerModel, FixedProfile, Inverter, ManagedCharging, Standby, Window
from models.resources.valuation import best_response
from tasks.inputs.catalog import valuation
from tasks.inputs.series.provider import Provider
from tasks.stages.value.grid_prices import connected_prices
from tasks.stages.value.shares import Shares
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import ValueFigures
from tasks.study.scope import extremes_in_scope

NODES_AT_ONCE = 512
PER_UNIT_UP_TO = 1.5
SMALL_KW = 1e-6
VARIABLES = {
    name: Variable(("resource", "node"), units, long_name, row_by_row=True)
    for name, (units, long_name) in {
        "p_value": ("$/kW/year", "worth of the resource's real power, without the energy part"),
        "q_value": ("$/kW/year", "worth of the resource's reactive power, without the energy part"),
        "dependable_share": ("1", "real power for each kW of rating, as a mean over the need"),
        "firm_share": ("1", "peak need that each kW of rating meets in every hour"),
    }.items()
}


def resource_model(series: Provider, name: str, spec: valuation.Resource) -> tuple[DerModel, list[str]]:
    """The resource in the hours of the study, and warnings about its profile."""
    profile, notes = _per_unit(series, name, spec)
    q_per_p = float(np.tan(np.arccos(spec.power_factor)))
    match spec.kind:
        case "demand_response":
            return DemandResponse(spec.max_events, spec.max_event_hours, q_per_p), notes
        case "ev":
            return ManagedCharging(spec.arrive % 24, spec.stay, spec.usual_hours), notes
        case "fixed":
            return FixedProfile(profile, q_per_p), notes
    sun = np.maximum(profile, 0.0) * (spec.kind != "battery")
    power = spec.power * (spec.kind != "pv")
    return Inverter(sun, spec.reactive, power, power * spec.usual_hours, spec.efficiency, spec.grid_charging), notes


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
    return Window(hours, day, local.hour.to_numpy(np.int64), free)


def standby(context: Context) -> Standby | None:
    """Return the hours in which storage can stand ready for an outage, or None for a feeder with no outages."""
    if len(context.case.outages) == 1:
        return None
    hours, ready = context.hours_of_need, np.ones(len(context.case.time), bool)
    for part, rows in context.in_blocks(hours):
        point = part.case.states[0].operate(part.case.demand, hours[rows])
        intact, _ = extremes_in_scope(part.network, context.scope, point)
        violated = (intact.undervoltage_pu + intact.overvoltage_pu > 0) & (context.settings.voltage_cost is not None)
        ready[hours[rows]] = ~((intact.overloaded > 0) | violated)
    return Standby(ready, context.case.repair_hours)


def priced_window(context: Context) -> Window:
    return window(context, context.case.time.get_indexer(context.result("price").indexes["time"]))


def worth(context: Context, prices: FloatArray, output: FloatArray) -> FloatArray:
    """In $/kW a year, by ([real, reactive], bus), from the priced hours."""
    return (prices * output) @ context.case.per_year[priced_window(context).hours] / 1e3


def sheddable(context: Context, spec: valuation.Resource, bus: int, kw: float) -> FloatArray | None:
    """By hour of the study: the load that each kW of a resource of this size has to shed. None if that is no limit."""
    if spec.load_share is None:
        return None
    most = spec.load_share * 1e3 * context.case.bus_loads(np.array([bus]), np.arange(len(context.case.time)))[0] / kw
    return most if most.min() < 1 else None


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not context.settings.resources or not context.result("price").sizes["time"]:
        return None
    return {"resource": label_coord("resource", list(context.settings.resources), "resource")}


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    shares = cache(lambda: Shares(context, standby(context)))
    return [partial(_fill, context, shares, row, name) for row, name in enumerate(context.settings.resources)]


def _fill(context: Context, shares: Callable[[], Shares], row: int, name: str, out: Arrays) -> None:
    spec, hours = context.settings.resources[name], priced_window(context)
    resource, _ = resource_model(context.series, name, spec)
    lmv, respond = context.result("price"), best_response(resource, hours)
    connection = context.case.connection(spec.load_share is not None)
    by_node, plain = np.zeros((4, lmv.sizes["node"])), np.zeros(lmv.sizes["node"], bool)
    for start in range(0, lmv.sizes["node"], NODES_AT_ONCE):
        buses = np.arange(start, min(start + NODES_AT_ONCE, lmv.sizes["node"]))
        prices, kw = connected_prices(lmv, buses, hours.hours, connection), np.full((len(buses), 1), np.inf)
        if spec.load_share is not None:
            kw = spec.load_share * 1e3 * context.case.bus_loads(buses, hours.hours)
        # The figures are those of a first small kW, so all that counts is whether the bus has load.
        always, sometimes = (kw > 0).all(axis=1), (kw > 0).any(axis=1)
        by_node[:2, buses[always]] = worth(context, prices[:, always], respond(prices[:, always]))
        plain[buses] = always
        for at in np.flatnonzero(sometimes & ~always):
            most, at_bus = sheddable(context, spec, buses[at], SMALL_KW), prices[:, [at]]
            assert most is not None
            by_node[:2, buses[[at]]] = worth(context, at_bus, best_response(resource, hours, most[hours.hours])(at_bus))
            by_node[2:, buses[[at]]] = shares().of(resource, connection, hours, buses[[at]], most)
    by_node[2:, plain] = shares().of(resource, connection, hours, np.flatnonzero(plain))
    for variable, values in zip(VARIABLES, by_node, strict=True):
        out[variable][row] = values


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    listed = context.settings.resources.items()
    return ValueFigures(
        warnings=[note for name, spec in listed for note in resource_model(context.series, name, spec)[1]]
    )
