"""Stage `ingest`: one island of a network, with its year of demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from models.demand import Demand
from models.errors import LmvError, counted, listing
from models.feeder import Feeder
from tasks.catalog.schema import Settings
from tasks.loads.demand import build_demand
from tasks.network.convert import to_feeder
from tasks.network.islands import Islands
from tasks.network.opendss.comparison import compare_with_opendss
from tasks.network.tables import Net, integers
from tasks.references import find_bus, foreign_names
from tasks.series.provider import Provider

YEAR_HOURS = (8760, 8784)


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
        size = np.where(self.demand.table == "load", factor, 1.0)
        return replace(
            self, demand=self.demand._replace(p_mw=size * self.demand.p_mw, q_mvar=size * self.demand.q_mvar)
        )


def chosen_islands(islands: Islands, settings: Settings) -> list[int]:
    if settings.ext_grid is None:
        return islands.ext_grids
    if settings.ext_grid not in islands.ext_grids:
        raise LmvError(
            f"ext_grid: {settings.ext_grid} is not in service in the network. Choose from {listing(islands.ext_grids)}."
        )
    return [settings.ext_grid]


def ingest(islands: Islands, ext_grid: int, settings: Settings, series: Provider) -> Case:
    net, time = islands.network(ext_grid), series.time
    feeder, warnings = to_feeder(net, islands.buses(ext_grid), settings.voltage_pu, settings.root_voltage)
    figures, comparison = compare_with_opendss(net, feeder)
    foreign = foreign_names(islands.net, feeder)
    demand, demand_warnings = build_demand(net, feeder, settings, series, partial(find_bus, feeder, foreign))
    buses = feeder.buses._replace(has_load=np.isin(feeder.buses.label, integers(net.load, "bus")))
    used = [name for setting, name in settings.datasets().items() if setting.startswith(("load", "generation"))]
    return Case(
        feeder=replace(feeder, buses=buses),
        demand=demand,
        time=time,
        warnings=[
            *islands.warnings(),
            *warnings,
            *comparison,
            *series.notes(used),
            *demand_warnings,
            *_period_warnings(len(time)),
        ],
        figures=figures | {"filled_hours": series.filled_hours(used)},
        islands=len(chosen_islands(islands, settings)),
        foreign=foreign,
        load_net=lambda: net,
    )


def _period_warnings(hours: int) -> list[str]:
    if hours < YEAR_HOURS[0]:
        return [
            f"The study covers {counted(hours, 'hour')}, less than a year. The MCC spreads a year's wires cost "
            "over those hours only, and the DER cost leaves out any overload in the rest."
        ]
    if hours > YEAR_HOURS[1]:
        return [f"The study covers {hours / YEAR_HOURS[0]:.2f} years. The MCC and the DER cost use its average year."]
    return []
