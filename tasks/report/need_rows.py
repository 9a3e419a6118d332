"""The rows of `needs.csv`."""

import calendar
from typing import Any

import numpy as np

from models.arrays import IntArray
from models.errors import counted
from tasks.context import Context
from tasks.needs import Need
from tasks.report.tables import Rows
from tasks.series.period import HOUR


def need_rows(context: Context, needs: list[Need], priced: bool) -> Rows:
    return [_timing(context, need) | _size(context, need) | (_cost(context, need) if priced else {}) for need in needs]


def ranges(labels: IntArray) -> str:
    """As in "2 to 70; 74". A hyphen would make a spreadsheet see a date."""
    runs = np.split(labels, np.flatnonzero(np.diff(labels) != 1) + 1)
    return "; ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))


def daily_window(clock: IntArray) -> str:
    """The shortest span of the day that holds all these hours. It may pass midnight."""
    hours = np.unique(clock)
    if len(hours) == 24:
        return "00:00 to 24:00"
    first = int(((hours - np.roll(hours, 1)) % 24).argmax())
    return f"{hours[first]:02}:00 to {hours[first - 1] + 1:02}:00"


def _timing(context: Context, need: Need) -> dict[str, Any]:
    local, years = context.local_time[need.hours], context.case.years
    starts = np.flatnonzero(np.append(True, np.diff(context.case.time[need.hours]) != HOUR))
    day = np.unique(local.normalize(), return_inverse=True)[1]
    return {
        "asset": need.asset,
        "asset_name": need.name,
        "peak_time": f"{local[need.excess.argmax()]:%Y-%m-%d %H:%M}",
        "months": ", ".join(calendar.month_abbr[month] for month in np.unique(local.month)),
        "daily_window": daily_window(local.hour.to_numpy()),
        "timezone": context.series.study.timezone,
        "hours_per_year": len(local) / years,
        "events_per_year": len(starts) / years,
        "longest_event_hours": np.diff(starts, append=len(local)).max(),
        "largest_daily_mwh": np.bincount(day, np.abs(need.kw)).max() / 1e3,
        "annual_mwh": np.abs(need.kw).sum() / 1e3 / years,
    }


def _size(context: Context, need: Need) -> dict[str, Any]:
    peak, absorbs, short = need.excess.argmax(), need.kw < 0, int(need.needs_reactive.sum())
    return {
        "need": "reverse overload" if absorbs.all() else "overload both ways" if absorbs.any() else "overload",
        "rating_a": need.rating[peak],
        "peak_deficiency_a": need.excess[peak],
        "peak_deficiency_kw": np.abs(need.kw).max(),
        "peak_deficiency_kva": need.kva.max(),
        "peak_deficiency_percent": 100 * need.excess[peak] / need.rating[peak],
        "relieving_nodes": ranges(context.case.feeder.buses.label[need.relieving]),
        "note": f"In {counted(short, 'hour')} real power alone cannot clear it." if short else None,
    }


def _cost(context: Context, need: Need) -> dict[str, Any]:
    one = context.result("mcc").sel(branch=need.asset)
    if not one.added_ampacity_a:
        return {}
    annual = context.settings.annualization * float(one.allocated_cost)
    return {
        "annual_wires_cost": annual,
        "mcc": float(one.mcc),
        "mcc_unit": one.mcc.units,
        "cost_per_kw_year": annual / np.abs(need.kw).max(),
    }
