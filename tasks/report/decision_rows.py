"""The decision's tables, from `decision.zarr`."""

import numpy as np
import xarray as xr

from tasks.report.node_names import own_names
from tasks.report.tables import Rows, Tables
from tasks.stages.decide.course import Outcome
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
    Outcome.NOT_REACHED: "The project is built by then",
}
BY_YEAR = ("firm_kw", "deferral_value", "real_der_cost", "built_cost", "net_benefit")


def decision_tables(context: Context, stored: xr.Dataset) -> Tables:
    tables: Tables = {"deferral": [], "chosen": [], "alone": [], "bids": []}
    for name in context.settings.scenarios:
        own = stored.sel(scenario=name)
        for table, rows in zip(tables.values(), (_years, _chosen, _alone, _bids), strict=True):
            table += [{"scenario": name} | row for row in rows(context, own)]
    return tables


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
    figures = (own[key].to_numpy() for key in ("resource", "alone_kw", "alone_kwh", "alone_cost", "break_even"))
    return [
        {"resource": name, "kw": kw, "kwh": kwh or None, "cost": cost, "per_kw_year": cost / kw, "break_even": price}
        | {"note": "No size of it clears the need alone" if np.isnan(kw) else None}
        for name, kw, kwh, cost, price in zip(*figures, strict=True)
    ]


def _bids(context: Context, own: xr.Dataset) -> Rows:
    """In the first year of need."""
    if "accepted_kw" not in own:
        return []
    first = own.isel(year=int(np.argmax(own.outcome.to_numpy() != Outcome.NO_NEED)))
    figures = (first[key].to_numpy() for key in ("bid_node", "accepted_kw", "bid_payment", "bid_value"))
    bids, names = own_bids(context.case, context.settings), own_names(context.network.buses)
    return [
        bid.model_dump(include={"name", "phase", "resource", "kw", "per_kw_year", "per_mwh"})
        | {"node": node, "node_name": str(names[bus]), "year": int(first.year)}
        | {"accepted_kw": kw, "payment": payment, "value": value}
        for (bid, bus), node, kw, payment, value in zip(bids, *figures, strict=True)
    ]
