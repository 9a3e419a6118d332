"""The tables of the stages `scan`, `hosting`, `procure` and `value`."""

from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray
from models.errors import counted, listing
from models.hosting.headroom import Criterion
from models.network.parts import PHASES
from tasks.report.names import branch_titles, listed_names, node_names, ranges
from tasks.report.tables import Row, Rows, Tables
from tasks.stages.procure import stored_der, stored_prices
from tasks.stages.value.portfolio import members
from tasks.stages.value.resources import resource_model
from tasks.stages.value.years import BY_YEAR
from tasks.study.context import Context
from tasks.study.cubes import block_hours
from tasks.study.figures import ScanFigures, Switching, titled
from tasks.study.outages.cases import called, device_name
from tasks.study.outages.restored import RestoredNetwork

NEGLIGIBLE = 0.01  # of the largest node's DER; the optimum leaves traces at every node


def scan_tables(context: Context) -> Tables:
    tables: Tables = {"switching": [], "outages": _outages(context)}
    for season, switching in context.case.figures.reconfiguration.items():
        after = {"configuration": operations(context, switching) or "no change", "found_by": switching.found_by}
        tables["switching"] += [
            {"season": season, "configuration": "as given"} | switching.before.model_dump(),
            {"season": season} | after | switching.after.model_dump(),
        ]
    if fit := context.case.figures.weather:
        tables["weather"] = [
            {"season": season.capitalize(), "severity": severity, "peak": peak, "of_measured": peak / fit.measured_peak}
            | fit.model_dump(exclude={"peaks"})
            for season, peaks in fit.peaks.items()
            for severity, peak in peaks.items()
        ]
    return tables


def operations(context: Context, switching: Switching) -> str:
    """Return planned switching in words: "open line:4; close tie (switch:1)"."""
    return "; ".join(
        f"{verb} {', '.join(called(context.case, device) for device in devices)}"
        for verb, devices in (("open", switching.open), ("close", switching.close))
        if devices
    )


def _outages(context: Context) -> Rows:
    if "outage" not in (scan := context.result("scan")).dims:
        return []
    figures = {name: scan[f"outage_{name}"] for name in ("hours_overloaded", "max_loading_percent", "min_voltage_pu")}
    table = xr.Dataset(figures | {name: scan[name] for name in ("unserved_kw", "unserved_mwh")}).to_dataframe()
    rows, overloads = table.reset_index().to_dict("records"), scan.outage_overload_a.to_pandas()
    titles, described = branch_titles(context.network.branches), ScanFigures.of(scan.attrs).outages
    for row in rows:
        outage, amps = described[row["outage"]], overloads.loc[row["outage"]].sort_values(ascending=False)
        notes = [f"No solution in {counted(outage.hours_unsolved, 'hour')}."] * bool(outage.hours_unsolved)
        if not all(restoration.proven for restoration in outage.restoration.values()):
            notes.append("The best switching found; not every way was tried.")
        row |= {"name": device_name(context.case, row["outage"]), "note": " ".join(notes) or None}
        row |= {"overloads": listing(amps[amps > 0].index.map(titles), 4), "overload_a": amps[amps > 0].max()}
    return rows


def restoration_rows(context: Context, restored: RestoredNetwork, seasons: str) -> Rows:
    actions = [("Close" if close else "Open", device) for device, close in restored.steps]
    shared = {"outage": restored.outage, "season": seasons or None}
    return [
        shared | {"step": number, "action": action, "device": device, "name": device_name(context.case, device)}
        for number, (action, device) in enumerate([("Isolate", restored.outage), *actions] if actions else (), 1)
    ]


def hosting_tables(context: Context) -> Tables:
    """Return the kW that each bus can take in every hour, with what limits them. They are empty if nothing does."""
    stored = context.result("hosting").drop_dims("time").load()
    table = stored.drop_dims("asset").to_dataframe().reset_index()
    assets = np.array(list(map(titled, stored.asset.values, stored.asset_name.values)), object)
    for kind in ("load", "generation"):
        criteria = [Criterion(code).name.lower().replace("_", " ") for code in table.pop(f"firm_{kind}_criterion")]
        limits = zip(criteria, assets[table.pop(f"firm_{kind}_asset")], strict=True)
        table[f"{kind}_limit"] = [" at ".join(filter(None, limit)) for limit in limits]
    return {"hosting": table.to_dict("records")}


def procurement_tables(context: Context) -> Tables:
    """Return what a tariff would buy at each node that matters, and at all the others together."""
    buses, rows = context.network.buses, []
    for name in context.settings.scenarios if len(context.hours_of_need) else ():
        table = _bought(context, name).assign(scenario=name, node=buses.label, node_name=node_names(buses))
        sizes = table[["mva", "cost"]].abs()
        listed = (sizes > NEGLIGIBLE * sizes.max()).any(axis=1)
        rows += table[listed].to_dict("records")
        if (rest := table.loc[~listed, ["mwh", "mvarh", "cost"]].sum()).abs().max() > 1e-4:
            rows.append({"scenario": name, "node": "Others", **rest})
    return {"procurement": rows}


def _bought(context: Context, scenario: str) -> pd.DataFrame:
    """Return a tariff's totals and peak by bus. Few hours are read at once, as a large feeder's would fill memory."""
    sites, hours, stored = context.network.sites, context.hours_of_need, context.result("procure")
    totals, peak_kw, site_mva = np.zeros((5, sites.owners)), np.zeros(sites.owners), np.zeros(len(sites))
    step = block_hours(len(sites), 2**20, 64, 2**14)
    for rows in (slice(start, start + step) for start in range(0, len(hours), step)):
        priced, per_year = stored_prices(context, hours[rows]), context.case.per_year[hours[rows]]
        mw: FloatArray = np.nan_to_num(stored_der(context, stored.sel(scenario=scenario).isel(time=rows)))
        paid = (np.nan_to_num(priced.lmv - priced.root_price[:, None]) * mw).sum(axis=0)
        real, reactive = map(sites.total, mw)
        mva = np.hypot(real, reactive)
        is_used = mva > NEGLIGIBLE * mva.max(axis=0)
        totals += [*(values @ per_year for values in (real, reactive, is_used, sites.total(paid))), mva.sum(axis=1)]
        peak_kw, site_mva = np.maximum(peak_kw, 1e3 * np.abs(real).max(axis=1)), site_mva + np.hypot(*mw).sum(axis=1)
    table = pd.DataFrame(totals.T, columns=["mwh", "mvarh", "hours", "cost", "mva"]).assign(peak_kw=peak_kw)
    if sites.phase is not None:
        used = sites.table(site_mva) > NEGLIGIBLE * sites.worst(site_mva)[:, None]
        table["phases"] = [", ".join(compress(PHASES, of_bus)) for of_bus in used]
    return table


def value_tables(context: Context) -> Tables:
    """Return the tables of each group in `value.zarr`, and this feeder's part in the system's flat rate."""
    value, peak_kw = context.result("value"), np.nan_to_num(np.abs(context.result("scan").import_kw.to_numpy())).max()
    worth = value.node_value.to_numpy()[context.network.buses.node > 0] if "node_value" in value else np.zeros(1)
    tables = {"flat_rate": [{"peak_kw": peak_kw, "mean": worth.mean(), "lowest": worth.min(), "highest": worth.max()}]}
    for dim, make in {"resource": _resources, "zone": _zones, "member": _portfolio, "year": _years}.items():
        tables |= make(context, value) if dim in value.dims else {}
    return tables


def _resources(context: Context, value: xr.Dataset) -> Tables:
    """Return each resource's value by node, and at its best. A need that begins later has only a levelized value."""
    buses, names = context.network.buses, ["levelized_value"] if "levelized_value" in value else []
    names += ["p_value", "q_value", "dependable_share", "firm_share"] if len(context.hours_of_need) else []
    stored = value[names].load().reset_coords(drop=True)
    if "p_value" in stored:
        stored["value"] = stored.p_value + stored.q_value
    elif not (names and stored.levelized_value.fillna(0).any()):
        return {}
    stored = stored.assign(node_name=("node", node_names(buses))).isel(node=np.flatnonzero(buses.node))
    table = stored.to_dataframe(["resource", "node"]).reset_index()
    totals = table["value" if "value" in table else "levelized_value"].fillna(0).groupby(table.resource, sort=False)
    best = table.loc[totals.idxmax()].assign(mean_value=totals.mean().to_numpy())
    return {"resources": best.to_dict("records"), "node_values": table.to_dict("records")}


def _zones(context: Context, value: xr.Dataset) -> Tables:
    buses, zone = context.network.buses, value.node_zone.to_numpy()
    figures = {name: value[f"zone_{name}"].to_numpy() for name in ("rms_error", "value", "max_error")}
    figures |= {name: value[f"zone_{name}"].mean("time").to_numpy() for name in ("p_price", "q_price")}
    rows = [
        {"zone": f"Zone {k}", "nodes": ranges(buses.label[zone == k]), "node_names": listed_names(buses, zone == k)}
        | {name: by_zone[k] for name, by_zone in figures.items()}
        for k in range(zone.max() + 1)
    ]
    return {"zones": [*rows[1:], rows[0] | {"zone": "Flat rate, this feeder", "nodes": "All", "node_names": ""}]}


def _portfolio(context: Context, value: xr.Dataset) -> Tables:
    buses, output_kw, rows = context.network.buses, value.member_p_kw.to_numpy(), []
    payments = {name: value[name].to_numpy() for name in ("ex_ante_payment", "ex_post_payment")}
    for k, (member, bus) in enumerate(members(context.case, context.settings)):
        row = {"resource": member.resource, "node": buses.label[bus], "node_name": node_names(buses)[bus]}
        row |= {"kw": member.kw, "peak_kw": np.abs(output_kw[k, context.hours_of_need]).max(initial=0.0)}
        if (spec := context.settings.resources[member.resource]).kind == "pv":
            available = resource_model(context.series, member.resource, spec)[0].left_alone(output_kw.shape[1])[0]
            row["curtailed_mwh"] = (member.kw * available - output_kw[k]) @ context.case.per_year / 1e3
        rows.append(row | {name: paid[k] for name, paid in payments.items()})
    return {"portfolio": rows}


def _years(context: Context, value: xr.Dataset) -> Tables:
    """Return what a tariff would buy and pay in each year of the main case."""
    columns = {name: value[f"year_{name}"].to_numpy() for name in BY_YEAR}
    for name in ("overload_a", "hours_violated", "min_voltage_pu") if context.case.figures.no_network else ():
        del columns[name]  # ratings alone give no true amps and no voltages
    rows = [
        {"scenario": scenario, "year": year.year}
        | {name: values[t, s] if values.ndim > 1 else values[t] for name, values in columns.items()}
        for s, scenario in enumerate(context.settings.scenarios)
        for t, year in enumerate(context.years)
    ]
    return {"years": [row | {"note": _year_note(row)} for row in rows]}


def _year_note(row: Row) -> str:
    if row["hours_unsolved"] or np.isnan(row["der_kw"]):
        return "Some hours have no solution"
    if not row["tariff_clears"]:
        return "DER falls short"
    return "An overload has no cost" if np.isnan(row["wires_cost"]) else ""
