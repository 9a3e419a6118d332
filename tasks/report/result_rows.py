"""The tables of switching, of procurement and of the stage `value`."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray
from models.network.parts import PHASES, Members
from tasks.report.node_names import listed_names, own_names, ranges
from tasks.report.tables import Rows, Tables
from tasks.stages.procure import stored_der, stored_prices
from tasks.stages.value.portfolio import members
from tasks.stages.value.resources import resource_model
from tasks.stages.value.years import BY_YEAR
from tasks.study.context import Context
from tasks.study.cubes import block_hours

NEGLIGIBLE = 0.01  # of the largest node's DER; the optimum leaves traces at every node


def procurement_rows(context: Context) -> Rows:
    buses, sites, rows = context.network.buses, context.network.sites, []
    for name in context.settings.scenarios:
        totals, peak_kw, by_site = _bought(context, name)
        size = totals.pop("size")
        listed = size > NEGLIGIBLE * size.max()
        named = {"scenario": name, "node": buses.label, "node_name": own_names(buses)}
        table = totals.assign(**named, phases=_phases_bought(sites, by_site), peak_kw=peak_kw)
        listed |= table.cost.abs() > NEGLIGIBLE * table.cost.abs().max()
        rows += table[listed].to_dict("records")
        if (rest := table.loc[~listed, ["mwh", "mvarh", "cost"]].sum()).abs().max() > 1e-4:
            rows.append({"scenario": name, "node": "Others", **rest})
    return rows


def _bought(context: Context, scenario: str) -> tuple[pd.DataFrame, FloatArray, FloatArray]:
    """By bus, the totals and the peak; and by site, the sum of its MVA. Few hours are read at once."""
    sites, hours, stored = (
        context.network.sites,
        context.hours_of_need,
        context.result("procure").sel(scenario=scenario),
    )
    totals, peak_kw, by_site = np.zeros((5, sites.owners)), np.zeros(sites.owners), np.zeros(len(sites))
    step = block_hours(len(sites), 2**20, 64, 2**14)
    for rows in (slice(start, start + step) for start in range(0, len(hours), step)):
        priced, per_year = stored_prices(context, hours[rows]), context.case.per_year[hours[rows]]
        mw = np.nan_to_num(stored_der(context, stored.isel(time=rows)))
        paid = (np.nan_to_num(priced.lmv - priced.root_price[:, None]) * mw).sum(axis=0)
        real, reactive = map(sites.total, mw)
        size = np.hypot(real, reactive)
        counts = size > NEGLIGIBLE * size.max(axis=0)
        totals += [*(values @ per_year for values in (real, reactive, counts, sites.total(paid))), size.sum(axis=1)]
        peak_kw, by_site = np.maximum(peak_kw, 1e3 * np.abs(real).max(axis=1)), by_site + np.hypot(*mw).sum(axis=1)
    return pd.DataFrame(totals.T, columns=["mwh", "mvarh", "hours", "cost", "size"]), peak_kw, by_site


def _phases_bought(sites: Members, amount: FloatArray) -> list[str | None]:
    """By bus, from the amount at each site."""
    if sites.phase is None:
        return [None] * sites.owners
    used = sites.table(amount) > NEGLIGIBLE * sites.worst(amount)[:, None]
    return [", ".join(compress(PHASES, row)) for row in used]


def switching_rows(context: Context) -> Rows:
    rows = []
    for season, switching in context.case.figures.reconfiguration.items():
        done = "; ".join(
            f"{verb} {', '.join(names)}"
            for verb, names in (("open", switching.open), ("close", switching.close))
            if names
        )
        rows.append({"season": season, "configuration": "as given", **switching.before.model_dump()})
        rows.append(
            {
                "season": season,
                "configuration": done or "no change",
                "found_by": switching.found_by,
                **switching.after.model_dump(),
            }
        )
    return rows


def value_tables(context: Context) -> Tables:
    value = context.result("value")
    tables = _resources(context, value) if "resource" in value.dims else {}
    for name, dim, rows in (
        ("zones", "zone", _zones),
        ("portfolio", "member", _portfolio),
        ("years", "year", _years),
    ):
        if dim in value.dims:
            tables[name] = rows(context, value)
    return tables


def _resources(context: Context, value: xr.Dataset) -> Tables:
    buses = context.network.buses
    sited = np.flatnonzero(buses.node)
    table = value[["p_value", "q_value", "dependable_share", "firm_share"]].load().isel(node=sited)
    table = table.reset_coords(drop=True).to_dataframe(["resource", "node"]).reset_index()
    table["value"] = table.p_value + table.q_value
    totals = table.groupby("resource", sort=False)["value"]
    best = table.loc[totals.idxmax()].assign(mean_value=totals.mean().to_numpy())
    best["node_name"] = own_names(buses)[np.searchsorted(buses.label, best.node)]
    return {"resources": best.to_dict("records"), "node_values": table.to_dict("records")}


def _zones(context: Context, value: xr.Dataset) -> Rows:
    zones = value[[name for name in value.data_vars if str(name).startswith("zone_")]].load()
    zone, label = value.node_zone.to_numpy(), value.node.to_numpy()
    return [
        {
            "zone": f"Zone {number}" if number else "Flat rate, this feeder",
            "nodes": ranges(label[zone == number]) if number else "All",
            "node_names": listed_names(context.network.buses, zone == number) if number else "",
            "p_price": float(of_zone.zone_p_price.mean()),
            "q_price": float(of_zone.zone_q_price.mean()),
            "rms_error": float(of_zone.zone_rms_error),
            "value": float(of_zone.zone_value),
            "max_error": float(of_zone.zone_max_error),
        }
        for number in [*range(1, zone.max() + 1), 0]
        for of_zone in [zones.sel(zone=number)]
    ]


def _portfolio(context: Context, value: xr.Dataset) -> Rows:
    rows = []
    for (member, bus), kw, ex_ante, ex_post in zip(
        members(context.case, context.settings),
        *(value[name].to_numpy() for name in ("member_p_kw", "ex_ante_payment", "ex_post_payment")),
        strict=True,
    ):
        spec = context.settings.resources[member.resource]
        alone = member.kw * resource_model(context.series, member.resource, spec)[0].left_alone(len(kw))[0]
        rows.append(
            {
                "resource": member.resource,
                "node": context.network.buses.label[bus],
                "node_name": own_names(context.network.buses)[bus],
                "kw": member.kw,
                "peak_kw": np.abs(kw[context.hours_of_need]).max(initial=0.0),
                "curtailed_mwh": (alone - kw) @ context.case.per_year / 1e3 if spec.kind == "pv" else None,
                "ex_ante_payment": ex_ante,
                "ex_post_payment": ex_post,
            }
        )
    return rows


def _years(context: Context, value: xr.Dataset) -> Rows:
    """Of the main case."""
    columns = {name: value[f"year_{name}"].to_numpy() for name in BY_YEAR}
    rows = [
        {"scenario": scenario, "year": year}
        | {name: (values[y, s] if values.ndim > 1 else values[y]).item() for name, values in columns.items()}
        for s, scenario in enumerate(context.settings.scenarios)
        for y, year in enumerate(value.year.to_numpy().tolist())
    ]
    return [row | {"note": _year_note(row)} for row in rows]


def _year_note(row: dict[str, Any]) -> str:
    if row["hours_unsolved"] or np.isnan(row["der_kw"]):
        return "Some hours have no solution"
    if not row["tariff_clears"]:
        return "DER falls short"
    return "An overload has no cost" if np.isnan(row["wires_cost"]) else ""
