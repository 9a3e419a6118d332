"""The decision's tables, from `decision.zarr`."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from tasks.report.node_names import own_names
from tasks.report.tables import Rows, Tables
from tasks.stages.decide.cases import by_case
from tasks.stages.decide.cube import Outcome
from tasks.stages.decide.options import own_bids
from tasks.study.context import Context

OUTCOMES = {
    Outcome.NO_NEED: "No need",
    Outcome.CLEARED: "DER clears the need",
    Outcome.NO_DER_COSTS: "DER could clear the need",
    Outcome.DER_FALLS_SHORT: "DER falls short",
    Outcome.NEEDS_COST: "Needs a project cost",
    Outcome.UPGRADE_TOO_SMALL: "The upgrade is too small",
    Outcome.INCOMPLETE: "Not solved",
    Outcome.NOT_REACHED: "The wires carry it",
}
ESTIMATED = "An estimate, from the worst days and average ones"
BY_YEAR = ("firm_kw", "deferral_value", "real_der_cost", "built_cost", "net_benefit")


def decision_tables(context: Context, stored: xr.Dataset) -> Tables:
    tables: Tables = {"deferral": [], "chosen": [], "alone": [], "bids": []}
    for name in context.settings.scenarios:
        own = stored.sel(scenario=name)
        for table, rows in zip(tables.values(), (_years, _chosen, _alone, _bids), strict=True):
            table += [{"scenario": name} | row for row in rows(context, own)]
    return tables | {"plan": plan_rows(context, stored)}


def plan_rows(context: Context, stored: xr.Dataset) -> Rows:
    """Return a row for each part and each purchase. Their present costs add up to the plan's."""
    cubes = {case: by_case(stored).sel(case=case) for case in context.futures} if "case" in stored else {None: stored}
    return [
        {"scenario": name, "case": case} | row
        for name in context.settings.scenarios
        for case, cube in cubes.items()
        for rows in (_parts, _purchases, _contracts)
        for row in rows(context, cube.sel(scenario=name))
    ]


def _parts(context: Context, cube: xr.Dataset) -> Rows:
    if "part" not in cube:
        return []
    names = ("part", "need_year", "wires_year", "in_service_year", "lead_years", "part_capital", "part_present_cost")
    return [
        {"item": part, "kind": "wires", "need_year": need, "capital": capital, "present_cost": cost}
        | {"order_by_year": year - lead if year else None, "in_service_year": year or None}
        | {"years_deferred": (year or context.years[-1].year + 1) - wires if wires else 0}
        for part, need, wires, year, lead, capital, cost in zip(
            *(cube[name].values.tolist() for name in names), strict=True
        )
        if need and Outcome.INCOMPLETE not in cube.outcome.values
    ]


def _purchases(context: Context, cube: xr.Dataset) -> Rows:
    if "bought_kw" not in cube:
        return []
    buses, names, resources = (
        context.network.buses,
        own_names(context.network.buses),
        list(context.settings.resources.items()),
    )
    kw, kwh, capital, cost = (cube[f"bought_{name}"].to_numpy() for name in ("kw", "kwh", "capital", "present_cost"))
    return [
        {"item": resources[r][0], "kind": resources[r][1].kind, "node": buses.label[bus], "node_name": str(names[bus])}
        | {"in_service_year": context.years[t].year, "kw": kw[t, r, bus], "kwh": kwh[t, r, bus] or None}
        | {"capital": capital[t, r, bus] or None, "present_cost": cost[t, r, bus]}
        for t, r, bus in np.argwhere((kw > 0) | (kwh > 0) | (cost > 0)).tolist()
    ]


def _contracts(context: Context, cube: xr.Dataset) -> Rows:
    if "signed_kw" not in cube:
        return []
    bids, names = own_bids(context.case, context.settings), own_names(context.network.buses)
    kw, cost = cube.signed_kw.to_numpy(), cube.signed_present_cost.to_numpy()
    return [
        {"item": bids[k][0].name, "kind": "bid", "node": int(cube.bid_node[k]), "node_name": str(names[bids[k][1]])}
        | {"in_service_year": context.years[t].year, "kw": kw[t, k], "present_cost": cost[t, k]}
        for t, k in np.argwhere(kw > 0).tolist()
    ]


def in_brief(plan: Rows) -> Rows:
    """Return the main case's rows, with a year's purchases of one resource at several nodes as one."""
    groups = defaultdict[tuple[Any, ...], Rows](list)
    for row in (row for row in plan if row["case"] == plan[0]["case"]):
        groups[row["scenario"], row["kind"], row["item"], row["in_service_year"]].append(row)
    return [
        rows[0] | {"case": None}
        if len(rows) == 1
        else rows[0]
        | {key: sum(row[key] or 0.0 for row in rows) or None for key in ("kw", "kwh", "capital", "present_cost")}
        | {"case": None, "node": None, "node_name": f"{len(rows):,} nodes"}
        for rows in groups.values()
    ]


def _years(context: Context, own: xr.Dataset) -> Rows:
    rows = []
    for at, year in enumerate(own.year.to_numpy().tolist()):
        row = {"year": year} | {key: float(own[key].to_numpy()[at]) for key in BY_YEAR}
        built = own.part.to_numpy()[own.built.to_numpy()[at] > 0].tolist() if "built" in own else []
        row |= {"built": ", ".join(built) or None, "built_cost": row["built_cost"] or None}
        rows.append(row | {"outcome": OUTCOMES[Outcome(int(own.outcome.to_numpy()[at]))]})
    return rows


def _chosen(context: Context, own: xr.Dataset) -> Rows:
    """A pool of many small sites is one row."""
    if "size_kw" not in own:
        return []
    rows, kw, kwh = [], np.nan_to_num(own.size_kw.to_numpy()), np.nan_to_num(own.size_kwh.to_numpy())
    for year, resource in np.argwhere(kw.any(axis=2)):
        sizes = kw[year, resource]
        buses = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        at = [f"{context.network.buses.label[bus]} ({sizes[bus]:,.0f} kW)" for bus in buses[:4]]
        rows.append(
            {
                "year": int(own.year[year]),
                "resource": str(own.resource.to_numpy()[resource]),
                "kw": sizes.sum(),
                "kwh": kwh[year, resource].sum() or None,
                "nodes": ", ".join(at) + f" and {len(buses) - len(at):,} more" * (len(buses) > len(at)),
            }
        )
    return rows


def _alone(context: Context, own: xr.Dataset) -> Rows:
    if "alone_kw" not in own:
        return []
    figures = (
        own[key].to_numpy()
        for key in ("resource", "alone_kw", "alone_kwh", "alone_cost", "break_even", "alone_estimated")
    )
    return [
        {"resource": name, "kw": kw, "kwh": kwh or None, "cost": cost, "per_kw_year": cost / kw, "break_even": price}
        | {"note": "No size of it clears the need alone" if np.isnan(kw) else ESTIMATED * int(estimated) or None}
        for name, kw, kwh, cost, price, estimated in zip(*figures, strict=True)
    ]


def _bids(context: Context, cube: xr.Dataset) -> Rows:
    """Return a row for each year in which a bid is under contract, or one with no year if it never is."""
    if "accepted_kw" not in cube:
        return []
    kw, payment, names = cube.accepted_kw.to_numpy(), cube.bid_payment.to_numpy(), own_names(context.network.buses)
    return [
        bid.model_dump(include={"name", "phase", "resource", "kw", "per_kw_year", "per_mwh"})
        | {"node": int(cube.bid_node[k]), "node_name": str(names[bus]), "value": float(cube.bid_value[k])}
        | {"year": context.years[t].year if kw[t, k] > 0 else None, "accepted_kw": kw[t, k], "payment": payment[t, k]}
        for k, (bid, bus) in enumerate(own_bids(context.case, context.settings))
        for t in np.flatnonzero(kw[:, k] > 0).tolist() or [0]
    ]
