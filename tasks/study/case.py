"""One feeder with its demand, as the stages after `ingest` see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.balanced.feeder import Feeder
from models.network.demand import Demand
from tasks.inputs.network.tables import Net

YEAR_HOURS = (8760, 8784)


class Season(NamedTuple):
    name: str
    hours: BoolArray
    case: "Case"  # with its own ratings and switching, and the same buses and branches as every other


@dataclass(frozen=True, eq=False)
class Case:
    feeder: Feeder
    demand: Demand
    time: pd.DatetimeIndex
    warnings: list[str]
    figures: dict[str, Any]  # about the inputs, for the scan's attributes
    islands: int  # in the network that it came from
    foreign: frozenset[str]  # the buses and branches of that network that lie outside this feeder
    load_net: Callable[[], Net]
    seasons: tuple[Season, ...] = ()  # if there are any, `feeder`, `demand` and `net` are the first one's

    @cached_property
    def net(self) -> Net:
        """The island as pandapower has it."""
        return self.load_net()

    @property
    def years(self) -> float:
        """Annual figures are totals over the study divided by this."""
        return len(self.time) / YEAR_HOURS[0] if len(self.time) > YEAR_HOURS[1] else 1.0

    def grown(self, factor: float) -> "Case":
        """With every load this many times as large. Generation and storage stay as they are."""
        demand, size = self.demand, np.where(self.demand.table == "load", factor, 1.0)
        return replace(
            self,
            demand=demand._replace(p_mw=size * demand.p_mw, q_mvar=size * demand.q_mvar),
            seasons=tuple(one._replace(case=one.case.grown(factor)) for one in self.seasons),
        )

    def uprated(self, added_a: FloatArray) -> "Case":
        branches = self.feeder.branches
        return replace(
            self,
            feeder=replace(self.feeder, branches=branches._replace(ampacity_a=branches.ampacity_a + added_a)),
            seasons=tuple(one._replace(case=one.case.uprated(added_a)) for one in self.seasons),
        )
