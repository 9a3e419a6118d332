"""Stage `hosting`: how much load or generation each bus can take in an hour, and what limits it."""

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, counted
from models.hosting.capacity import GENERATION, LOAD, HostingCapacity, hosting_capacity
from models.hosting.headroom import Criterion, HostingRules
from models.network.interface import Network
from tasks.inputs.catalog.schema import Hosting
from tasks.inputs.references import find_bus
from tasks.stages.value.what_if import find_year
from tasks.study.assumptions import lacks_ratings, with_unshaped
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, label_coord, node_coords, outcome_variables, time_coords
from tasks.study.hosting_figures import HostingFigures
from tasks.study.outcomes import unanswered
from tasks.study.scope import scope_of

SIGNS = {"load": LOAD, "generation": GENERATION}
BUSES_AT_ONCE = 320
NEGLIGIBLE = 0.02  # share of a profile's peak
DAYLIGHT = range(5, 21)  # the local hours in which PV with no profile is taken to give its full output


def _variables(prefix: str, dims: tuple[str, ...], when: str) -> dict[str, Variable]:
    variables = dict[str, Variable]()
    for kind in SIGNS:
        variables |= {
            f"{prefix}{kind}_kw": Variable(dims, "kW", f"most {kind} that the bus can take {when}"),
            f"{prefix}{kind}_criterion": Variable(dims, "1", "kind of limit that binds", "int8", Criterion),
            f"{prefix}{kind}_asset": Variable(dims, "1", "position in `asset` of what it binds at", "int32"),
        }
    return variables


HOURLY = _variables("", ("time", "node"), "in the hour")
VARIABLES = {
    **HOURLY,
    **_variables("firm_", ("node",), "in every hour"),
    "pv_kw": Variable(("node",), "kW", "largest PV whose output the bus can take in every hour"),
    "status": outcome_variables("time")["status"],
}


def setting_of(context: Context) -> Hosting:
    return context.settings.hosting or Hosting()


def rules_of(context: Context) -> HostingRules:
    return HostingRules(setting_of(context).voltage_change, setting_of(context).reverse_flow)


def least_favourable(case: Case, sign: int) -> Case:
    """Run generation with no shape at full output beside new generation, and rest such storage beside new load."""
    return with_unshaped(case, "sgen", 1.0) if sign == GENERATION else with_unshaped(case, "storage", 0.0)


def capacity_in(year: Context, hours: IntArray, buses: IntArray, sign: int) -> HostingCapacity:
    """Return the capacity of some buses of the intact feeder, each hour with the ratings and switches of its season."""
    result = HostingCapacity.unsolved(len(hours), len(buses))
    for season, rows in year.by_variant(hours):
        case = least_favourable(season.case, sign)
        in_season = hosting_capacity(case.intact, case.intact_demand, hours[rows], buses, sign, rules_of(year))
        for whole, part in zip(result, in_season, strict=True):
            whole[rows] = part
    return result


def asset_coords(network: Network) -> dict[str, xr.Variable]:
    labels = ["", *network.branches.label, *(f"bus:{label}" for label in network.buses.label)]
    return {
        "asset": label_coord("asset", labels, "branch or bus; the first stands for none"),
        "asset_name": label_coord("asset", ["", *network.branches.name, *network.buses.name], "its name"),
    }


def _year(context: Context) -> Context:
    setting = setting_of(context)
    return context.varied(find_year(context, setting.year, setting.case, "hosting.")[0].variant)


def month_hours(context: Context) -> IntArray:
    """Return, for each hour of the study, a number for its local month and hour of the day."""
    return (24 * (context.local_time.month - 1) + context.local_time.hour).to_numpy(np.int64)


def _hours(year: Context) -> IntArray:
    hours = np.arange(len(year.case.time))
    if setting_of(year).hours == "all":
        return hours
    net_load = pd.Series(year.case.intact_demand.total()[0]).groupby(month_hours(year))
    return np.union1d(net_load.idxmax(), net_load.idxmin())


def studied_buses(context: Context) -> IntArray:
    """Return their positions among the buses of the intact feeder."""
    case, nodes = context.case, setting_of(context).nodes
    if isinstance(nodes, tuple):
        labels = [find_bus(case.network, case.foreign, node, "hosting.nodes") for node in nodes]
    else:
        labels = case.network.buses.label[scope_of(case, nodes).buses].tolist()
    return np.flatnonzero(np.isin(case.intact.buses.label, [label for label in labels if label is not None]))


def layout(context: Context) -> Layout:
    network, hours, buses = context.case.intact, _hours(_year(context)), studied_buses(context)
    coords = time_coords(context.case.time[hours]) | node_coords(network, buses) | asset_coords(network)
    coords["month"] = label_coord("time", context.local_time.month[hours], "local month")
    coords["hour"] = label_coord("time", context.local_time.hour[hours], "local hour beginning")
    parts = max(-(-len(buses) // BUSES_AT_ONCE), 1)
    return Layout(coords, VARIABLES, len(hours), hours, parts, block_nodes=max(-(-len(buses) // parts), 1))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    year, studied, hours = _year(context), studied_buses(context), plan.hours
    columns = slice(rows.start * plan.block_nodes, rows.stop * plan.block_nodes)
    if rows.start == 0:
        status = np.zeros(len(hours), np.int64)
        for season, at in year.in_blocks(hours):
            status[at] = season.case.intact.operate(season.case.intact_demand, hours[at]).status
        out["status"][:] = status
    if not len(buses := studied[columns]):
        return
    for kind, sign in SIGNS.items():
        mw, criterion, asset = capacity_in(year, hours, buses, sign)
        worst = mw.argmin(axis=0), np.arange(len(buses))  # an hour with no number, if there is one
        for name, values in (("kw", 1e3 * mw), ("criterion", criterion), ("asset", asset)):
            out[f"{kind}_{name}"][:, columns], out[f"firm_{kind}_{name}"][columns] = values, values[worst]
        if sign == GENERATION:
            sun = _sun(context, hours)
            out["pv_kw"][columns] = (1e3 * mw[sun > 0] / sun[sun > 0, None]).min(axis=0, initial=np.inf)


def peak_shape(context: Context, dataset: str, setting: str) -> FloatArray:
    """Return a dataset as a share of its peak. A little below 0, as PV's meter reads at night, counts as 0."""
    values = context.series.values(dataset)
    if not values.max() > 0 or values.min() < -NEGLIGIBLE * values.max():
        raise LmvError(
            f"{setting}: `{dataset}` runs from {values.min():g} to {values.max():g}, but a profile is 0 or more, "
            "with a peak above 0. Check its column, or turn its sign with `scale: -1`."
        )
    return np.maximum(values, 0.0) / values.max()


def _sun(context: Context, hours: IntArray) -> FloatArray:
    """Return the output of PV in these hours, as a share of its peak.

    An hour that stands for others of its month and time of day takes the sunniest of them.
    """
    if (profile := setting_of(context).pv_profile) is None:
        return np.isin(context.local_time.hour[hours], DAYLIGHT).astype(float)
    sun = peak_shape(context, profile, "hosting.pv_profile")
    if setting_of(context).hours == "month_hour":
        sun = pd.Series(sun).groupby(month_hours(context)).transform("max").to_numpy()
    return sun[hours]


def describe(context: Context, hosting: xr.Dataset) -> HostingFigures:
    year, case = find_year(context, setting_of(context).year, setting_of(context).case)
    warnings = context.series.notes([setting_of(context).pv_profile or ""])
    if unsolved := unanswered(hosting.status):
        warnings.append(
            f"hosting: in {counted(unsolved, 'hour')} of {year.year} there is no power flow, and so no capacity, "
            "and no figure holds in every hour."
        )
    warnings += optimistic_assumptions(context)
    return HostingFigures(year=year.year, case=case or None, hours_unsolved=unsolved, warnings=warnings)


def optimistic_assumptions(context: Context) -> list[str]:
    """Warn of whatever in the study could make a capacity too high."""
    notes = []
    if unrated := lacks_ratings(context):
        notes.append(f"Hosting capacity may be too high, as {unrated}. Rate it under `ampacity_a`.")
    if context.case.intact.root_voltage_pu is None:
        notes.append("Hosting capacity may be too high, as `root_voltage: highest` lets the source follow the need.")
    return notes


def by_month_and_hour(hosting: xr.Dataset) -> xr.Dataset:
    """Return the table that utilities publish: the least capacity in each month and hour of the day, with its limit."""
    cells = hosting[["month", "hour"]].to_dataframe().groupby(["month", "hour"]).indices
    table = xr.Dataset(
        coords=xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_tuples(cells, names=["month", "hour"]), "cell")
    )
    for kind in SIGNS:
        kw = hosting[f"{kind}_kw"].to_numpy()
        least = np.array([rows[kw[rows].argmin(axis=0)] for rows in cells.values()])
        for name in (name for name in HOURLY if name.startswith(kind)):
            table[name] = ("cell", "node"), np.take_along_axis(hosting[name].to_numpy(), least, 0), hosting[name].attrs
    return (
        table.assign_coords(hosting.node.coords)
        .unstack("cell", fill_value={name: variable.blank for name, variable in HOURLY.items()})
        .transpose("node", ...)
    )


def with_asset_names(table: xr.Dataset, hosting: xr.Dataset) -> xr.Dataset:
    """Put each asset's label in place of its position, and add its name."""
    for name in [str(name) for name in table.data_vars if str(name).endswith("_asset")]:
        position, dims = table[name].to_numpy(), table[name].dims
        table = table.assign(
            {name + end: (dims, hosting[f"asset{end}"].to_numpy().astype(object)[position]) for end in ("", "_name")}
        )
    return table
