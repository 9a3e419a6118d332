"""The worth of each real DER at every node."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from models.resources.kinds import DemandResponse, DerModel, FixedProfile, Inverter, ManagedCharging, Standby, Window
from models.resources.valuation import best_response
from tasks.inputs.catalog import valuation
from tasks.inputs.series.provider import Provider
from tasks.stages.value.grid_prices import priced_hours, site_prices
from tasks.stages.value.shares import Shares
from tasks.stages.value.what_if import has_prices
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import ValueFigures
from tasks.study.scope import extremes_in_scope

PRICES_AT_ONCE = 2**21  # sites times hours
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
    """Return the resource in the hours of the study, and warnings about its profile."""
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
        violated = (intact.undervoltage_pu + intact.overvoltage_pu > 0) & (context.voltage_cost is not None)
        ready[hours[rows]] = ~((intact.overloaded > 0) | violated)
    return Standby(ready, context.case.repair_hours)


def sheddable(context: Context, load_share: float | None, bus: int, kw: float) -> FloatArray | None:
    """Return by hour of the study the load that each kW of a resource has to shed, or None if that is no limit."""
    if load_share is None:
        return None
    most = load_share * 1e3 * context.case.bus_loads(np.array([bus]), np.arange(len(context.case.time)))[0] / kw
    return most if most.min() < 1 else None


def earnings(
    year: Context, model: DerModel, prices: FloatArray, most: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Run one kW for the most value at prices by ([real, reactive], bus, priced hour), shedding at most `most`.

    Returns its output, shaped like the prices, and its $/kW-year by ([real, reactive], bus).
    """
    hours = priced_hours(year)
    output = prices
    if prices.size:
        output = best_response(model, window(year, hours), None if most is None else most[hours])(prices)
    return output, (prices * output) @ year.case.per_year[hours] / 1e3


def _alike(year: Context, load_share: float | None, buses: IntArray) -> Iterator[tuple[IntArray, FloatArray | None]]:
    """Yield the positions of buses at which a first small kW has the same limit on shedding, with that limit.

    A resource that sheds load is left out where there is none in any priced hour.
    """
    if load_share is None:
        yield np.arange(len(buses)), None
        return
    hours = priced_hours(year)
    loaded = np.concatenate([(year.case.bus_loads(some, hours) > 0).sum(axis=1) for some in _in_runs(year, buses)])
    yield np.flatnonzero(loaded == len(hours)), None
    for at in np.flatnonzero((loaded > 0) & (loaded < len(hours))):
        yield np.array([at]), sheddable(year, load_share, buses[at], SMALL_KW)


def _in_runs(year: Context, buses: IntArray) -> list[IntArray]:
    run = np.cumsum(year.network.sites.counts[buses]) * len(priced_hours(year)) // PRICES_AT_ONCE
    return np.split(buses, np.flatnonzero(np.diff(run)) + 1)


def node_values(study: Context, year: Context, names: list[str]) -> FloatArray:
    """Return the $/kW-year of a first small kW of these resources, by ([real, reactive], resource, bus).

    It is NaN in a later year whose overload has no cost.
    """
    every_bus, hours = np.arange(len(year.network.buses.label)), priced_hours(year)
    values = np.zeros((2, len(names), len(every_bus)))
    if year is not study and not has_prices(year):
        return values + np.nan
    for buses in _in_runs(year, every_bus) if names and len(hours) else ():
        by_site, by_bus = site_prices(study, year, buses), dict[bool, FloatArray]()
        for row, name in enumerate(names):
            spec = study.settings.resources[name]
            model, _ = resource_model(study.series, name, spec)
            if (sheds := spec.load_share is not None) not in by_bus:
                by_bus[sheds] = year.case.connection(sheds).outlets(buses, hours).by_bus(by_site)
            for at, most in _alike(year, spec.load_share, buses):
                values[:, row, buses[at]] = earnings(year, model, by_bus[sheds][:, at], most)[1]
    return values


def resource_coord(context: Context) -> xr.Variable:
    return label_coord("resource", list(context.settings.resources), "resource")


def coords(context: Context) -> dict[str, xr.Variable] | None:
    is_valued = len(priced_hours(context)) or context.settings.has_horizon
    return {"resource": resource_coord(context)} if context.settings.resources and is_valued else None


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    shares = cache(lambda: Shares(context, standby(context)))
    return [partial(_fill, context, shares, row, name) for row, name in enumerate(context.settings.resources)]


def _fill(context: Context, shares: Callable[[], Shares], row: int, name: str, out: Arrays) -> None:
    spec, calendar = context.settings.resources[name], window(context, priced_hours(context))
    model, connection = (
        resource_model(context.series, name, spec)[0],
        context.case.connection(spec.load_share is not None),
    )
    by_node = np.zeros((2, len(context.network.buses.label)))
    for buses, most in _alike(context, spec.load_share, np.arange(by_node.shape[1])):
        by_node[:, buses] = shares().of(model, connection, calendar, buses, most)
    out["dependable_share"][row], out["firm_share"][row] = by_node
    if not context.settings.has_horizon:  # or else they are those of its first year
        out["p_value"][row], out["q_value"][row] = node_values(context, context, [name])[:, 0]


def profile_notes(context: Context, names: Iterable[str]) -> list[str]:
    """Return the warnings about the profiles of these resources."""
    specs = context.settings.resources
    return [note for name in names for note in resource_model(context.series, name, specs[name])[1]]


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    return ValueFigures(warnings=profile_notes(context, context.settings.resources))
