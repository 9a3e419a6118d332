"""The rows of `needs.csv`: the size, timing, cause and cost of each need in one year."""

import calendar

import numpy as np

from models.arrays import IntArray
from models.errors import counted, listing
from tasks.inputs.network.overrides import amps_per_mva
from tasks.inputs.series.period import HOUR
from tasks.report.names import listed_names, node_names, ranges
from tasks.report.tables import Row, Rows
from tasks.study.context import Context
from tasks.study.needs import Need, by_asset, largest_deficiency, least_relief
from tasks.study.outages.cases import device_name
from tasks.study.phases import by_member

NO_DEFICIENCY = {"peak_deficiency_kw": 0.0, "hours_per_year": 0.0}


def need_rows(context: Context, needs: list[Need], priced: bool) -> Rows:
    """Return a row for each need, for each overload that switching removes, and for load that is not restored."""
    rows = [joint_need(context, [need]) | _size(context, need) for need in needs]
    whole_kw = {asset: largest_deficiency(phases).max() for asset, phases in by_asset(needs).items()}
    for row, need in zip(rows, needs, strict=True):
        row["asset_deficiency_kw"] = whole_kw[need.asset, need.kind * need.of_voltage] if need.phase else None
        if priced:
            row |= _voltage_cost(context, need, needs) if need.of_voltage else _overload_cost(context, need)
    links = [_link(context, need) for need in needs]
    for row, link in zip(rows, links, strict=True):
        if "annual_wires_cost" in row:
            parallel = [other for other, other_link in zip(rows, links, strict=True) if other_link == link]
            kw = max(other["peak_deficiency_kw"] for other in parallel)
            row["cost_per_kw_year"] = sum(other.get("annual_wires_cost", 0.0) for other in parallel) / (kw or np.nan)
    return _with_switching(context, rows) + _unserved(context)


def joint_need(context: Context, needs: list[Need]) -> Row:
    """Return the size and timing of needs taken as one: a phase, all phases of an asset, or a whole feeder."""
    hours, worst = np.unique(np.hstack([need.hours for need in needs])), max(needs, key=_percent)
    kw, local, per_year = largest_deficiency(needs)[hours], context.local_time[hours], context.case.per_year[hours]
    starts = np.flatnonzero(np.append(True, np.diff(context.case.time[hours]) != HOUR))
    day = np.unique(local.normalize(), return_inverse=True)[1]
    return _cause(context, worst) | {
        "asset": worst.asset,
        "asset_name": worst.name,
        "need": worst.kind,
        "phase": ", ".join(need.phase for need in needs if need.asset == worst.asset and need.phase) or None,
        "peak_deficiency_kw": kw.max(),
        "peak_deficiency_percent": _percent(worst),
        "voltage_limit_pu": worst.rating[worst.excess.argmax()] if worst.of_voltage else None,
        "peak_violation_pu": worst.excess.max() if worst.of_voltage else None,
        "months": ", ".join(calendar.month_abbr[month] for month in np.unique(local.month)),
        "daily_window": daily_window(local.hour.to_numpy()),
        "hours_per_year": per_year.sum(),
        "events_per_year": per_year[starts].sum(),
        "longest_event_hours": np.diff(starts, append=len(local)).max(),
        "largest_daily_mwh": np.bincount(day, kw).max() / 1e3,
        "annual_mwh": kw @ per_year / 1e3,
    }


def daily_window(clock: IntArray) -> str:
    """Return the shortest span of the day that holds all these hours. It may pass midnight."""
    hours = np.unique(clock)
    if len(hours) == 24:
        return "00:00 to 24:00"
    first = int(((hours - np.roll(hours, 1)) % 24).argmax())
    return f"{hours[first]:02}:00 to {hours[first - 1] + 1:02}:00"


def _percent(need: Need) -> float:
    return 100 * need.excess.max() / need.rating[need.excess.argmax()]


def _size(context: Context, need: Need) -> Row:
    peak, network, reactive_hours = need.excess.argmax(), context.network, int(need.needs_reactive.sum())
    hour, rating, excess = need.hours[peak], need.rating[peak], need.excess[peak]
    row = {
        "peak_deficiency_kva": need.kva.max(),
        "peak_time": f"{context.local_time[hour]:%Y-%m-%d %H:%M}",
        "peak_season": next((season.name for season in context.case.seasons if season.holds(hour[None])[0]), None),
        "timezone": context.series.study.timezone,
        "relieving_nodes": ranges(network.buses.label[need.relieving]),
        "relieving_node_names": listed_names(network.buses, need.relieving),
        "note": f"In {counted(reactive_hours, 'hour')} real power alone cannot clear it." if reactive_hours else None,
    }
    if relief := least_relief(context, need):
        bus = network.sites.owner[relief.site]
        row |= {"needed_at_node": network.buses.label[bus], "needed_at_node_name": node_names(network.buses)[bus]}
        row["needed_kw"] = 1e3 * relief.mw
    if need.of_voltage:
        return row
    if context.case.figures.no_network:  # its amps are nominal
        return row | {"rating_mva": rating * network.branches.mva_per_a[need.member]}
    kind, index = need.asset.split(":")
    mva = rating / amps_per_mva(context.at(hour).case.net, kind, int(index))
    return row | {"rating_a": rating, "rating_mva": mva, "peak_deficiency_a": excess}


def _cause(context: Context, need: Need) -> Row:
    if len(outages := context.case.outages) == 1:
        return {}
    first, *others = need.states
    named = {"outage": outages[first], "outage_name": device_name(context.case, outages[first])} if first else {}
    return named | {
        "unserved_kw": float(context.result("scan").unserved_kw[first - 1]) if first else 0.0,
        "other_outages": listing(outages[k] or "the intact network" for k in others) or None,
    }


def _overload_cost(context: Context, need: Need) -> Row:
    conductors, members = context.network.conductors.of_owners(context.overloaded_branches)
    stored, at = context.result("mcc"), np.searchsorted(members, need.member)
    cost, mcc, added_a = (
        by_member(conductors, stored, name)[at] for name in ("allocated_cost", "mcc", "added_ampacity_a")
    )
    unit = stored.mcc.units
    if context.case.figures.no_network:
        mcc /= (1e3 * context.network.branches.mva_per_a[need.member]) ** (2 if "²" in unit else 1)
        unit = "/kVA".join(unit.rsplit("/A", 1))
    return {"annual_wires_cost": context.settings.annual_share * cost, "mcc": mcc, "mcc_unit": unit} if added_a else {}


def _voltage_cost(context: Context, need: Need, needs: list[Need]) -> Row:
    """Undervoltage and overvoltage share one project by their peaks."""
    if (prices := context.penalties.voltage) is None:
        return {}
    share = need.excess.max() / sum(other.excess.max() for other in needs if other.of_voltage)
    cost = context.settings.annual_share * (context.voltage_cost or 0.0) * share
    return {"annual_wires_cost": cost, "mcc": prices[need.member], "mcc_unit": context.result("mcc").voltage_mcc.units}


def _link(context: Context, need: Need) -> tuple[object, ...]:
    """Return a key that needs share if the same kW relieve them all, as they do parallel branches."""
    if not need.of_voltage:
        network, branch = context.network, context.network.conductors.owner[need.member]
        if network.branches.from_bus[branch] != network.branches.to_bus[branch]:  # which a winding's are not
            return network.outline.branch_node[branch], need.phase
    return need.kind, need.asset, need.phase


def _with_switching(context: Context, rows: Rows) -> Rows:
    """Add each branch's overload before the planned switching, and a row for each that has none after it."""
    if (before := context.case.figures.overload_before_switching) is None:
        return rows
    names = dict(zip(context.network.branches.label, context.network.branches.name, strict=True))
    left, removed = {row["asset"] for row in rows}, {"need": "removed by switching", "peak_deficiency_a": 0.0}
    gone = [{"asset": at, "asset_name": names[at]} | removed | NO_DEFICIENCY for at in before if at not in left]
    return [
        row | {"deficiency_before_switching_a": before.get(row["asset"], 0.0 if row["asset"] in names else None)}
        for row in rows + gone
    ]


def _unserved(context: Context) -> Rows:
    """Return a row for each outage that leaves load without supply. DER does not meet that need, so it has no price."""
    if "outage" not in (scan := context.result("scan")).dims:
        return []
    return [
        {"need": "unserved load", "asset": outage, "outage": outage, "unserved_kw": kw, "unserved_mwh": mwh}
        | dict.fromkeys(("asset_name", "outage_name"), device_name(context.case, outage))
        | NO_DEFICIENCY
        for outage, kw, mwh in zip(scan.outage.values, scan.unserved_kw.values, scan.unserved_mwh.values, strict=True)
        if kw
    ]
