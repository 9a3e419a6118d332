"""What a stage works from, whether the study is in memory or on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import hours_at_once
from models.network.assets.network import AssetNetwork
from models.network.interface import Engine, Network, OperatingPoint
from models.network.pricing import Penalties
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.series.provider import Provider
from tasks.study.case import Case
from tasks.study.design.project import DesignedProject
from tasks.study.figures import titled
from tasks.study.forecasts import Year, futures, study_year
from tasks.study.phases import by_member
from tasks.study.scope import Scope, scope_of
from tasks.study.variant import AS_GIVEN, Variant


@dataclass
class Context:
    case: Case
    settings: Settings
    series: Provider
    result: Callable[[str], xr.Dataset]  # of an earlier stage
    designed: Callable[[], DesignedProject] | None = None  # the contexts that are made from this one share it

    def __post_init__(self) -> None:
        if self.settings.is_designed and not self.designed:
            case, result = self.case, self.result
            self.designed = cache(lambda: DesignedProject(case, result("design")))

    @property
    def network(self) -> Network:
        return self.case.network

    @cached_property
    def engine(self) -> Engine:
        return self.network.engine(self.settings.engine, self.case.demand)

    @cached_property
    def scope(self) -> Scope:
        return scope_of(self.case, self.settings.scope)

    def varied(self, variant: Variant) -> "Context":
        """It keeps the results of this one."""
        return self if variant is AS_GIVEN else replace(self, case=self.case.varied(variant))

    @property
    def design(self) -> DesignedProject | None:
        """The result of the stage `design`, if the feeder's wires are designed."""
        return self.designed() if self.designed else None

    def with_parts(self, built: BoolArray) -> "Context":
        """Return the study's own year with these parts of its design in service."""
        assert self.design is not None
        return replace(self, case=self.design.built(frozenset(np.flatnonzero(built).tolist())))

    @cached_property
    def voltage_cost(self) -> float | None:
        """The cost of curing the voltage violations, or None if no project cures them."""
        return self.design.voltage_cost() if self.design else self.settings.voltage_cost

    @cached_property
    def variants(self) -> list[tuple[Variant, "Context"]]:
        return [(variant, self.varied(variant)) for variant in self.case.variants]

    @cached_property
    def futures(self) -> dict[str, list[Year]]:
        """The years of each growth case, the main one first. With no cases there is one, which has no name."""
        return futures(self.case, self.settings, study_year(self.case.time, self.series.study.timezone))

    @cached_property
    def kept(self) -> dict[type, Any]:
        """What a stage has worked out for its layout and needs again to fill it, by its type."""
        return {}

    @cached_property
    def scanned_years(self) -> dict[Variant, "Context"]:
        """The later years that have been scanned so far."""
        return {}

    @cached_property
    def priced_years(self) -> dict[tuple[Variant, bytes], "Context"]:
        """The same with their MCC, by year and by the costs of its growth case."""
        return {}

    @cached_property
    def quiet_years(self) -> dict[Variant, tuple[FloatArray, FloatArray]]:
        """Those that are seen to have no need without a scan, with each asset's peak and rating in amps."""
        within_ratings: dict[Variant, tuple[FloatArray, FloatArray]] = {}
        for variant in {year.variant for years in self.futures.values() for year in years}:
            case = self.case.varied(variant) if self.case.figures.no_network else self.case
            if type(network := case.network) is AssetNetwork and not case.seasons:
                peak_a, ampacity_a = network.peak_a(case.demand), network.branches.ampacity_a
                within_ratings |= {variant: (peak_a, ampacity_a)} if (peak_a < (1 - 1e-9) * ampacity_a).all() else {}
        return within_ratings

    @property
    def years(self) -> list[Year]:
        """Of the main case, from the study's own."""
        return next(iter(self.futures.values()))

    def by_variant(self, hours: IntArray) -> Iterator[tuple["Context", IntArray]]:
        """Each context that holds for some of these hours, with their positions within `hours`."""
        for variant, context in self.variants:
            if len(rows := np.flatnonzero(variant.holds(hours))):
                yield context, rows

    def in_blocks(self, hours: IntArray) -> Iterator[tuple["Context", IntArray]]:
        """The same, in blocks that are small enough to solve at once."""
        step = hours_at_once(self.network.size)
        for context, rows in self.by_variant(hours):
            for start in range(0, len(rows), step):
                yield context, rows[start : start + step]

    def points(self, hours: IntArray) -> Iterator[tuple[OperatingPoint, IntArray]]:
        """The exact power flow of each block."""
        for context, rows in self.in_blocks(hours):
            yield context.case.operate(hours[rows]), rows

    def titled(self, label: str) -> str:
        """Return the label of a branch with its name, if it has one."""
        branches = self.network.branches
        return titled(label, next(iter(branches.name[branches.label == label]), None))

    def at(self, hour: int) -> "Context":
        return next(self.by_variant(np.array([hour])))[0]

    @cached_property
    def local_time(self) -> pd.DatetimeIndex:
        """The study's hours on the local clock."""
        return self.case.time.tz_localize("UTC").tz_convert(self.series.study.timezone).tz_localize(None)

    @cached_property
    def hours_overloaded(self) -> IntArray:
        """The hours in which a branch in scope is above its rating."""
        return np.flatnonzero(self.result("scan").branches_overloaded.to_numpy())

    @cached_property
    def hours_off_voltage(self) -> IntArray:
        """The hours in which a bus in scope is outside its voltage limits."""
        scan = self.result("scan")
        return np.flatnonzero(scan.undervoltage_pu.to_numpy() + scan.overvoltage_pu.to_numpy() > 0)

    @property
    def violated_hours(self) -> IntArray:
        """The same if a project is to cure them, and else none."""
        hours = self.hours_off_voltage
        return hours[:0] if len(hours) and self.voltage_cost is None else hours

    @cached_property
    def hours_of_need(self) -> IntArray:
        """The hours that are priced: those with an overload, or with a voltage violation that has a cost."""
        return np.union1d(self.hours_overloaded, self.violated_hours)

    @property
    def hours_with_any_need(self) -> IntArray:
        return np.union1d(self.hours_overloaded, self.hours_off_voltage)

    @cached_property
    def overloaded_branches(self) -> IntArray:
        """The positions of those in scope."""
        return np.flatnonzero(self.result("scan").hours_overloaded.to_numpy() * self.scope.branches)

    @cached_property
    def overloaded_conductors(self) -> IntArray:
        conductors = self.network.conductors
        hours = by_member(conductors, self.result("scan"), "hours_overloaded")
        return np.flatnonzero(hours * self.scope.branches[conductors.owner])

    @cached_property
    def penalties(self) -> Penalties:
        """For every conductor and site of the feeder; 0 where it never violates its limit."""
        stored, network = self.result("mcc"), self.network
        overload, voltage = np.zeros(len(network.conductors)), None
        conductors, at = network.conductors.of_owners(self.overloaded_branches)
        overload[at] = by_member(conductors, stored, "mcc")
        if self.voltage_cost is not None:
            sites, at = network.sites.of_owners(np.searchsorted(network.buses.label, stored.node.to_numpy()))
            voltage = np.zeros(len(network.sites))
            voltage[at] = by_member(sites, stored, "voltage_mcc")
        return Penalties(overload, self.settings.overload_measure == "amps_squared", voltage)
