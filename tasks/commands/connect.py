"""Whether a load or a generator fits at a bus, and the limits within which it would, for `lmv connect`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError, counted, suggestion
from models.hosting.capacity import at_most
from models.hosting.headroom import NO_LIMIT, Criterion, Headroom
from tasks.commands.one_resource import site_context
from tasks.inputs.catalog.contents import Catalog
from tasks.report.tables import plain
from tasks.stages import hosting
from tasks.stages.value.what_if import find_year
from tasks.store.freshness import FeederStatus
from tasks.study.context import Context

STEP_DOWN = 0.98  # of a size that fails although a larger one fits, as it may where a control is about to switch


class Request(NamedTuple):
    node: str
    kind: str  # load or generation
    kw: float  # its peak
    profile: str | None = None  # a dataset; without one it runs at its peak in every hour
    year: int | None = None
    case: str | None = None


class Answer(NamedTuple):
    figures: dict[str, Any]
    hourly: pd.DataFrame
    warnings: list[str]


def connect(catalog: Catalog, feeder: FeederStatus, request: Request) -> Answer:
    feeder.require("scan")
    if request.profile and request.profile not in catalog.sources:
        raise LmvError(
            f"--profile: there is no dataset `{request.profile}`. {suggestion(request.profile, catalog.sources)}"
        )
    study, position = site_context(catalog, feeder, request.node)
    network, label = study.case.intact, int(study.network.buses.label[position])
    if label not in network.buses.label:
        raise LmvError(f"--node: {request.node} is on a neighbouring feeder. Name that one with --feeder.")
    setting, bus = hosting.setting_of(study), int(np.searchsorted(network.buses.label, label))
    (number, _, variant), case = find_year(study, request.year or setting.year, request.case or setting.case)
    shape = (
        hosting.peak_shape(study, request.profile, "--profile") if request.profile else np.ones(len(study.case.time))
    )
    hourly = flexible_connection(study.varied(variant), bus, hosting.SIGNS[request.kind], request.kw * shape)
    figures = {
        "feeder": feeder.name,
        **request._asdict() | {"node": label, "year": number, "case": case or None},
        "node_name": str(network.buses.name[bus]),
        **_totals(hourly),
    }
    warnings = [*feeder.warnings, *hosting.optimistic_assumptions(study), *study.series.notes([request.profile or ""])]
    if unsolved := figures["hours_unsolved"]:
        warnings.append(
            f"In {counted(unsolved, 'hour')} the feeder has no power flow even without it. They have no limit."
        )
    return Answer(figures, hourly, list(dict.fromkeys(warnings)))


def flexible_connection(year: Context, bus: int, sign: int, wanted_kw: FloatArray) -> pd.DataFrame:
    """Return a row for each hour: the capacity, what limits it, and the limit of a month-by-hour schedule.

    The exact power flow confirms the wanted kW where they may fit, and the schedule. NaN marks an hour with no flow.
    """
    hours, cell = np.arange(len(wanted_kw)), hosting.month_hours(year)
    capacity = hosting.capacity_in(year, hours, np.array([bus]), sign)
    mw, criterion, asset = capacity.mw[:, 0], capacity.criterion[:, 0], capacity.asset[:, 0]
    fits = _holds(year, bus, sign, wanted_kw, wanted_kw <= 1e3 * at_most(mw))
    capacity_kw = np.where(fits, np.maximum(1e3 * mw, wanted_kw), 1e3 * mw)
    capacity_kw = np.where(~fits & (capacity_kw >= wanted_kw), STEP_DOWN * wanted_kw, capacity_kw)
    schedule_kw = np.full(12 * 24, wanted_kw.max())
    with np.errstate(invalid="ignore"):
        np.minimum.at(schedule_kw, cell, np.where(capacity_kw >= wanted_kw.max(), capacity_kw, np.floor(capacity_kw)))
    doubtful = np.isfinite(schedule_kw[cell])
    while doubtful.any():
        failed = np.unique(cell[doubtful & ~_holds(year, bus, sign, schedule_kw[cell], doubtful)])
        schedule_kw[failed] = np.floor(STEP_DOWN * schedule_kw[failed])
        doubtful = np.isin(cell, failed)
    names = hosting.asset_coords(year.case.intact)
    columns = {
        "month": year.local_time.month,
        "hour": year.local_time.hour,
        "wanted_kw": wanted_kw,
        "capacity_kw": capacity_kw,
        "curtailed_kw": np.maximum(wanted_kw - capacity_kw, 0.0),
        "schedule_kw": schedule_kw[cell],
        "criterion": [Criterion(code).name.lower() for code in criterion],
        **{name: coord.values[asset] for name, coord in names.items()},
    }
    return pd.DataFrame(columns, year.case.time.rename("time"))


def _holds(year: Context, bus: int, sign: int, kw: FloatArray, among: BoolArray) -> BoolArray:
    """Tell for each hour whether every limit holds in the exact power flow. Hours not `among` these are false."""
    holds, hours = among & (kw == 0), np.flatnonzero(among & (kw != 0))
    for season, rows in year.in_blocks(hours):
        block, case = hours[rows], hosting.least_favourable(season.case, sign)
        headroom = Headroom(case.intact, case.intact_demand, block, sign, hosting.rules_of(year))
        holds[block] = headroom.trial(np.full(len(rows), bus), np.arange(len(rows)), kw[block] / 1e3).broken == NO_LIMIT
    return holds


def _totals(hourly: pd.DataFrame) -> dict[str, Any]:
    curtailed, unsolved = hourly[hourly.curtailed_kw > 0], int(hourly.capacity_kw.isna().sum())
    by_schedule = (hourly.wanted_kw - hourly.schedule_kw).clip(lower=0.0)
    limits = curtailed.groupby(["criterion", "asset", "asset_name"]).curtailed_kw.agg(
        hours="size", mwh="sum", most_kw="max"
    )
    limits = limits.assign(mwh=limits.mwh / 1e3).sort_values("mwh", ascending=False).reset_index()
    running = hourly[hourly.wanted_kw > 0]
    schedule = (
        hourly.groupby(["month", "hour"]).schedule_kw.first().unstack().reindex(index=range(1, 13), columns=range(24))
    )
    return {
        "fits": False if len(curtailed) else None if unsolved else True,
        "hours": len(hourly),
        "hours_unsolved": unsolved,
        "mwh": hourly.wanted_kw.sum() / 1e3,
        "firm_kw": plain((running.capacity_kw / running.wanted_kw).min(skipna=False) * hourly.wanted_kw.max()),
        "curtailed_hours": len(curtailed),
        "curtailed_mwh": curtailed.curtailed_kw.sum() / 1e3,
        "limits": limits.to_dict("records"),
        "schedule_kw": [[plain(kw) for kw in month] for month in schedule.to_numpy()],
        "schedule_curtailed_hours": int((by_schedule > 0).sum()),
        "schedule_curtailed_mwh": by_schedule.sum() / 1e3,
    }
