"""Stage `ingest`: one island of a network, with its year of demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from models.demand import Demand
from models.errors import LmvError, counted, listing, suggestion
from models.feeder import Feeder
from tasks.catalog.schema import Settings
from tasks.loads import Values, build_demand
from tasks.network.convert import to_feeder
from tasks.network.islands import Islands
from tasks.network.tables import Net, labels

YEAR_HOURS = (8760, 8784)


@dataclass(frozen=True, eq=False)
class Case:
    feeder: Feeder
    demand: Demand
    time: pd.DatetimeIndex
    warnings: list[str]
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


def chosen_islands(islands: Islands, settings: Settings) -> list[int]:
    if settings.ext_grid is None:
        return islands.ext_grids
    if settings.ext_grid not in islands.ext_grids:
        raise LmvError(
            f"ext_grid: {settings.ext_grid} is not in service in the network. Choose from {listing(islands.ext_grids)}."
        )
    return [settings.ext_grid]


def ingest(islands: Islands, ext_grid: int, settings: Settings, values: Values, time: pd.DatetimeIndex) -> Case:
    net = islands.network(ext_grid)
    feeder, warnings = to_feeder(net, islands.buses(ext_grid), settings.voltage_pu, settings.root_voltage)
    demand, demand_warnings = build_demand(net, feeder, settings, values, len(time))
    whole = {label for kind in ("bus", "line", "trafo") for label in labels(kind, islands.net[kind].index).tolist()}
    return Case(
        feeder=feeder,
        demand=demand,
        time=time,
        warnings=[*islands.warnings(), *warnings, *demand_warnings, *_period_warnings(len(time))],
        islands=len(chosen_islands(islands, settings)),
        foreign=frozenset(whole - {*labels("bus", feeder.buses.label), *feeder.branches.label}),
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


def find_branch(case: Case, reference: str, setting: str) -> int | None:
    """The position of a branch that the catalog names. None if it belongs to another island of the network."""
    known = case.feeder.branches.label.tolist()
    if reference in known:
        return known.index(reference)
    if reference in case.foreign and not reference.startswith("bus:"):
        return None
    raise LmvError(f"{setting}: the network has no branch `{reference}`. {suggestion(reference, known)}")
