"""What a stage works from, whether the study is in memory or on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.balanced.engines import NodeEngine, make_engine
from models.balanced.power_flow import Flows, power_flow
from models.compiled import hours_at_once
from models.errors import counted
from models.network.pricing import Penalties
from models.status import NO_ANSWER, HourStatus
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.series.period import hour_ranges
from tasks.inputs.series.provider import Provider
from tasks.study.case import Case


@dataclass
class Findings:
    """What a stage has to say about its result. It becomes the result's attributes."""

    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def note_hours(self, status: xr.DataArray, code: HourStatus, what: str) -> None:
        """Warn of the hours that have this status."""
        hours = status.indexes["time"][status.to_numpy() == code]
        if len(hours):
            self.warnings.append(f"In {counted(len(hours), 'hour')} {what} ({hour_ranges(hours, most=3)} UTC).")


def unanswered(status: xr.DataArray) -> int:
    return int(np.isin(status, NO_ANSWER).sum())


@dataclass
class Context:
    case: Case
    settings: Settings
    series: Provider
    result: Callable[[str], xr.Dataset]  # of an earlier stage

    @cached_property
    def engine(self) -> NodeEngine:
        return make_engine(self.settings.engine, self.case.feeder, self.case.demand.peak(self.case.feeder.size))

    def demand(self, hours: IntArray | slice) -> tuple[FloatArray, FloatArray]:
        return self.case.demand.at(hours, self.case.feeder.size)

    @cached_property
    def _seasons(self) -> list[tuple["Context", BoolArray]]:
        return [(replace(self, case=season.case), season.hours) for season in self.case.seasons]

    def by_season(self, hours: IntArray) -> Iterator[tuple["Context", IntArray]]:
        """Each context that holds for some of these hours, with their positions within `hours`."""
        if not self.case.seasons:
            yield self, np.arange(len(hours))
        for context, own in self._seasons:
            if own[hours].any():
                yield context, np.flatnonzero(own[hours])

    def in_blocks(self, hours: IntArray) -> Iterator[tuple["Context", IntArray]]:
        """The same, in blocks that are small enough to solve at once."""
        step = hours_at_once(self.case.feeder.size)
        for context, rows in self.by_season(hours):
            for start in range(0, len(rows), step):
                yield context, rows[start : start + step]

    def flows(self, hours: IntArray) -> Iterator[tuple[Flows, IntArray]]:
        """The exact power flow of each block."""
        for context, rows in self.in_blocks(hours):
            yield power_flow(context.case.feeder, *context.demand(hours[rows])), rows

    def at(self, hour: int) -> "Context":
        return next(self.by_season(np.array([hour])))[0]

    @cached_property
    def local_time(self) -> pd.DatetimeIndex:
        """The study's hours on the local clock."""
        return self.case.time.tz_localize("UTC").tz_convert(self.series.study.timezone).tz_localize(None)

    @cached_property
    def violated_hours(self) -> IntArray:
        """Those with a voltage violation, if a project is to cure it."""
        if self.settings.voltage_cost is None:
            return np.empty(0, np.int64)
        scan = self.result("scan")
        return np.flatnonzero(scan.undervoltage_pu.to_numpy() + scan.overvoltage_pu.to_numpy() > 0)

    @cached_property
    def hours_of_need(self) -> IntArray:
        return np.union1d(np.flatnonzero(self.result("scan").branches_overloaded.to_numpy()), self.violated_hours)

    @cached_property
    def overloaded_branches(self) -> IntArray:
        return np.flatnonzero(self.result("scan").hours_overloaded.to_numpy())

    @cached_property
    def penalties(self) -> Penalties:
        """For every branch and node of the feeder; 0 where it never violates its limit."""
        stored, feeder = self.result("mcc"), self.case.feeder
        overload, voltage = np.zeros(len(feeder.branches.label)), None
        overload[self.overloaded_branches] = stored.mcc.to_numpy()
        if self.settings.voltage_cost is not None:
            node = feeder.buses.node[np.searchsorted(feeder.buses.label, stored.node.to_numpy())]
            voltage = np.bincount(node, stored.voltage_mcc.to_numpy(), feeder.size).astype(float)
        return Penalties(overload, self.settings.overload_measure == "amps_squared", voltage)
