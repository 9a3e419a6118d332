"""The rows of `needs.csv`."""

import calendar
from typing import Any

import numpy as np

from models.arrays import IntArray
from models.errors import counted, listing
from tasks.inputs.network.overrides import amps_per_mva
from tasks.inputs.series.period import HOUR
from tasks.report.node_names import listed_names, ranges
from tasks.report.tables import Rows
from tasks.study.context import Context
from tasks.study.needs import Need, least_relief
from tasks.study.outages.cases import device_name
from tasks.study.phases import by_member

UNSERVED = ("outage", "unserved_kw", "unserved_mwh")


def need_rows(context: Context, needs: list[Need], priced: bool) -> Rows:
    """Return a row for each need. An overload that switching removes has a row too."""
    rows = [_timing(context, need) | _size(context, need) | _cause(context, need) for need in needs]
    for row, need in zip(rows, needs, strict=True):
        if priced:
            row |= _voltage_cost(context, need, needs) if need.of_voltage else _cost(context, need)
    for row, need in zip(rows, needs, strict=True):
        if "annual_wires_cost" in row:
            alike = [
                other for other, other_need in zip(rows, needs, strict=True) if _side_by_side(context, need, other_need)
            ]
            kw = max(other["peak_deficiency_kw"] for other in alike)
            row["cost_per_kw_year"] = sum(other.get("annual_wires_cost", 0.0) for other in alike) / (kw or np.nan)
    if (before := context.case.figures.overload_before_switching) is not None:
        names = dict(zip(context.network.branches.label, context.network.branches.name, strict=True))
        gone = {
            "need": "removed by switching",
            "peak_deficiency_a": 0.0,
            "peak_deficiency_kw": 0.0,
            "hours_per_year": 0.0,
        }
        left = {need.asset for need in needs}
        rows += [{"asset": asset, "asset_name": str(names[asset])} | gone for asset in before if asset not in left]
        for row in (row for row in rows if row["asset"] in names):
            row["deficiency_before_switching_a"] = before.get(row["asset"], 0.0)
    return rows + _unserved(context)


def _cause(context: Context, need: Need) -> dict[str, Any]:
    if len(outages := context.case.outages) == 1:
        return {}
    first, *others = need.states
    unserved_kw = float(context.result("scan").unserved_kw[first - 1]) if first else 0.0
    also = listing(outages[k] or "the intact network" for k in others)
    named = {"outage": outages[first], "outage_name": device_name(context.case, outages[first])} if first else {}
    return named | {"unserved_kw": unserved_kw, "other_outages": also or None}


def _unserved(context: Context) -> Rows:
    """It is a need that DER does not meet, so it has no price."""
    if "outage" not in (scan := context.result("scan")).dims:
        return []
    row = {"need": "unserved load", "peak_deficiency_kw": 0.0, "hours_per_year": 0.0}
    return [
        row
        | dict.fromkeys(("asset_name", "outage_name"), device_name(context.case, outage))
        | {"asset": outage, "outage": outage, "unserved_kw": kw, "unserved_mwh": mwh}
        for outage, kw, mwh in zip(*(scan[name].to_numpy().tolist() for name in UNSERVED), strict=True)
        if kw
    ]


def _side_by_side(context: Context, need: Need, other: Need) -> bool:
    """Whether the same kW relieve both, as they do parallel branches."""
    if need is other or need.of_voltage or other.of_voltage or need.phase != other.phase:
        return need is other
    network = context.network
    i, j = network.conductors.owner[[need.member, other.member]]
    link = network.outline.branch_node
    return bool(link[i] == link[j] and all(network.branches.from_bus[k] != network.branches.to_bus[k] for k in (i, j)))


def daily_window(clock: IntArray) -> str:
    """The shortest span of the day that holds all these hours. It may pass midnight."""
    hours = np.unique(clock)
    if len(hours) == 24:
        return "00:00 to 24:00"
    first = int(((hours - np.roll(hours, 1)) % 24).argmax())
    return f"{hours[first]:02}:00 to {hours[first - 1] + 1:02}:00"


def _timing(context: Context, need: Need) -> dict[str, Any]:
    local, per_year = context.local_time[need.hours], context.case.per_year[need.hours]
    starts = np.flatnonzero(np.append(True, np.diff(context.case.time[need.hours]) != HOUR))
    day = np.unique(local.normalize(), return_inverse=True)[1]
    return {
        "asset": need.asset,
        "asset_name": need.name,
        "phase": need.phase or None,
        "peak_time": f"{local[need.excess.argmax()]:%Y-%m-%d %H:%M}",
        "months": ", ".join(calendar.month_abbr[month] for month in np.unique(local.month)),
        "daily_window": daily_window(local.hour.to_numpy()),
        "timezone": context.series.study.timezone,
        "hours_per_year": per_year.sum(),
        "events_per_year": per_year[starts].sum(),
        "longest_event_hours": np.diff(starts, append=len(local)).max(),
        "largest_daily_mwh": np.bincount(day, np.abs(need.kw)).max() / 1e3,
        "annual_mwh": np.abs(need.kw) @ per_year / 1e3,
    }


def _size(context: Context, need: Need) -> dict[str, Any]:
    peak, short, network = need.excess.argmax(), int(need.needs_reactive.sum()), context.network
    row = {
        "need": need.kind,
        "peak_deficiency_kw": np.abs(need.kw).max(),
        "peak_deficiency_kva": need.kva.max(),
        "peak_deficiency_percent": 100 * need.excess[peak] / need.rating[peak],
        "relieving_nodes": ranges(network.buses.label[need.relieving]),
        "relieving_node_names": listed_names(network.buses, need.relieving),
        "peak_season": next(
            (season.name for season in context.case.seasons if season.holds(need.hours[[peak]])[0]), None
        ),
        "note": f"In {counted(short, 'hour')} real power alone cannot clear it." if short else None,
    }
    if relief := least_relief(context, need):
        row |= {"needed_kw": 1e3 * relief.mw, "needed_at_node": network.buses.label[network.sites.owner[relief.site]]}
    if need.of_voltage:
        return row | {"voltage_limit_pu": need.rating[peak], "peak_violation_pu": need.excess[peak]}
    if context.case.figures.no_network:  # its amps are nominal
        return row | {"rating_mva": need.rating[peak] * network.branches.mva_per_a[need.member]}
    kind, index = need.asset.split(":")
    mva = need.rating[peak] / amps_per_mva(context.at(need.hours[peak]).case.net, kind, int(index))
    return row | {"rating_a": need.rating[peak], "rating_mva": mva, "peak_deficiency_a": need.excess[peak]}


def _cost(context: Context, need: Need) -> dict[str, Any]:
    stored, (conductors, members) = (
        context.result("mcc"),
        context.network.conductors.of_owners(context.overloaded_branches),
    )
    cost, mcc, added_a = (
        float(by_member(conductors, stored, name)[np.searchsorted(members, need.member)])
        for name in ("allocated_cost", "mcc", "added_ampacity_a")
    )
    annual = context.settings.annual_share * cost
    unit = stored.mcc.units
    if context.case.figures.no_network:
        mcc /= (1e3 * context.network.branches.mva_per_a[need.member]) ** (2 if "²" in unit else 1)
        unit = "/kVA".join(unit.rsplit("/A", 1))
    return {"annual_wires_cost": annual, "mcc": mcc, "mcc_unit": unit} if added_a else {}


def _voltage_cost(context: Context, need: Need, needs: list[Need]) -> dict[str, Any]:
    """Undervoltage and overvoltage share one project by their peaks."""
    if (prices := context.penalties.voltage) is None:
        return {}
    unit = context.result("mcc").voltage_mcc.units
    share = need.excess.max() / sum(other.excess.max() for other in needs if other.of_voltage)
    annual = context.settings.annual_share * (context.settings.voltage_cost or 0.0) * share
    return {"annual_wires_cost": annual, "mcc": float(prices[need.member]), "mcc_unit": unit}
