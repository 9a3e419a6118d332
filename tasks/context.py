"""What a stage works from, whether the study is in memory or on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.engines import Engine, make_engine
from models.errors import counted
from models.status import NO_ANSWER, HourStatus
from tasks.catalog.schema import Settings
from tasks.cubes import block_hours
from tasks.ingest import Case
from tasks.series.period import hour_ranges
from tasks.series.provider import Provider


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
    def engine(self) -> Engine:
        return make_engine(self.settings.engine, self.case.feeder, self.case.demand.peak(self.case.feeder.size))

    def demand(self, hours: IntArray | slice) -> tuple[FloatArray, FloatArray]:
        return self.case.demand.at(hours, self.case.feeder.size)

    def in_blocks(self, hours: IntArray) -> Iterator[tuple["Context", IntArray]]:
        """Positions within `hours`, few enough to solve at once, each with the context that holds for them."""
        step = block_hours(self.case.feeder.size, 2**17, 64, 2048)
        for start in range(0, len(hours), step):
            yield self, np.arange(start, min(start + step, len(hours)))

    @cached_property
    def local_time(self) -> pd.DatetimeIndex:
        """The study's hours on the local clock."""
        return self.case.time.tz_localize("UTC").tz_convert(self.series.study.timezone).tz_localize(None)

    @cached_property
    def hours_of_need(self) -> IntArray:
        return np.flatnonzero(self.result("scan").branches_overloaded.to_numpy())

    @cached_property
    def overloaded_branches(self) -> IntArray:
        return np.flatnonzero(self.result("scan").hours_overloaded.to_numpy())

    @cached_property
    def mcc(self) -> FloatArray:
        """For every branch of the feeder; 0 where it never overloads."""
        return (
            self.result("mcc").mcc.to_series().reindex(self.case.feeder.branches.label, fill_value=0.0).to_numpy(float)
        )
