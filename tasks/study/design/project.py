"""A designed project, as the stages after `design` and the report read it from its result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.design.changes import changed
from models.design.measures import Inventory, Measure
from models.planning.mcc import allocated_cost
from tasks.study.case import Case
from tasks.study.design.inventory import inventory_of
from tasks.study.variant import Rewiring, Variant

RELIEVES, CURES = 1, 2  # what a measure does for a limit. Its cost falls on those that it cures
KEPT_CASES = 16  # changed networks, which are large
TEXTS = ("kind", "equipment", "action", "tie")
NUMBERS = {  # the fields of a Measure, by the variable that stores each
    "cost": "cost",
    "branch_position": "branch",
    "bus_position": "bus",
    "far_bus_position": "far_bus",
    "size": "size",
    "rating_a": "rating_a",
    "old_rating_factor": "keeps",
    "added_a": "added_a",
    "to_neighbour": "to_neighbour",
}
IMPEDANCES = {"ohm": ("r_ohm", "x_ohm"), "mutual_ohm": ("mutual_r_ohm", "mutual_x_ohm")}


class DesignedPart(NamedTuple):
    name: str
    asset: str  # the label of a branch, or `bus:` and that of a bus
    asset_name: str
    measure: Measure
    need_year: IntArray  # by growth case: its place in the horizon, or −1 if that case never needs it
    branches: IntArray  # the positions of those whose overload it relieves
    buses: IntArray  # likewise for voltages
    cured_branches: IntArray  # those of them that would overload without it
    cures_voltage: bool

    @property
    def cost(self) -> float:
        return self.measure.cost


def changed_case(case: Case, inventory: Inventory, measures: Sequence[Measure], loading: float = 1.0) -> Case:
    """Return the case with these measures built in every season, and new equipment rated at `loading` of its rating."""

    def rewired(season: Variant) -> Variant:
        given = case.varied(season)
        network, node = changed(given.network, given.demand.node, inventory, measures, loading)
        return replace(season, rewired=Rewiring(network, node, given.load_net))

    if not measures:
        return case
    seasons = tuple(map(rewired, case.variants))
    return replace(case.varied(seasons[0]), seasons=seasons if case.seasons else ())


def stored_measures(design: xr.Dataset) -> list[Measure]:
    columns = {field: design[name].to_numpy() for name, field in (NUMBERS | {text: text for text in TEXTS}).items()}
    columns |= {field: design[r].to_numpy() + 1j * design[x].to_numpy() for field, (r, x) in IMPEDANCES.items()}
    return [
        Measure(**dict(zip(columns, row, strict=True)))
        for row in zip(*map(np.ndarray.tolist, columns.values()), strict=True)
    ]


def upgrade_rows(design: xr.Dataset) -> Iterator[dict[str, Any]]:
    """Yield the rows of upgrades.csv. A measure that only another growth case needs has no year."""
    names = "kind", "asset", "asset_name", "equipment", "action", "year", "cost"
    columns = {
        name: design[name].to_numpy().tolist() for name in (*names, "loading_before_percent", "loading_after_percent")
    }
    for values in zip(*columns.values(), strict=True):
        row = {name: None if value != value else value for name, value in zip(columns, values, strict=True)}
        yield row | {"year": row["year"] or None}


class DesignedProject:
    """`case` is the study's own year, with nothing built."""

    def __init__(self, case: Case, design: xr.Dataset) -> None:
        self.case, self.stored, self.built = case, design.compute(), lru_cache(KEPT_CASES)(self._built)
        network = case.network
        self.overloaded = np.flatnonzero(np.isin(network.branches.label, design.branch.to_numpy().astype(str)))
        self.violated = np.flatnonzero(np.isin(network.buses.label, design.node.to_numpy()))
        self.unmet_branches = self.overloaded[self.stored.branch_unmet.to_numpy() > 0]
        self.unmet_buses = self.violated[self.stored.node_unmet.to_numpy() > 0]

    @cached_property
    def parts(self) -> tuple[DesignedPart, ...]:
        stored = self.stored
        names = (stored[name].to_numpy().tolist() for name in ("measure", "asset", "asset_name"))
        years = np.where(stored.case_year > 0, stored.case_year - int(stored.first_year), -1).T
        effects = zip(stored.branch_effect.to_numpy(), stored.node_effect.to_numpy(), strict=True)
        limits = (
            (self.overloaded[branch > 0], self.violated[node > 0], self.overloaded[branch == CURES], CURES in node)
            for branch, node in effects
        )
        rows = zip(*names, stored_measures(stored), years, limits, strict=True)
        return tuple(DesignedPart(*row[:-1], *row[-1]) for row in rows)

    @cached_property
    def inventory(self) -> Inventory:
        return inventory_of(self.case)

    def _built(self, parts: frozenset[int]) -> Case:
        """Return the study's own year with any of the parts in service, at their true impedances and full ratings."""
        measures = [self.parts[k].measure for k in sorted(parts)]
        return changed_case(self.case, self.inventory, measures) if parts else self.case

    @property
    def cost(self) -> float:
        """Of all that the main growth case needs."""
        return sum(part.cost for part in self.parts if part.need_year[0] >= 0)

    def voltage_cost(self, growth_case: int = 0) -> float | None:
        """Return what falls on the voltages, or None if the design cures none.

        A part that cures overloads too lays half its cost on them.
        """
        parts = [part for part in self.parts if part.cures_voltage]
        if not parts and (len(self.unmet_buses) or not len(self.violated)):
            return None
        return sum(
            part.cost / (1 + bool(len(part.cured_branches))) for part in parts if part.need_year[growth_case] >= 0
        )

    def added_a(self) -> dict[int, float]:
        """Return by the position of each branch that is rebuilt the amps that its rating gains."""
        old_a, new_a = self.case.network.branches.ampacity_a, dict[int, float]()
        for measure in (part.measure for part in self.parts if part.measure.rebuilds):
            rating_a = new_a.get(measure.branch, old_a[measure.branch])
            new_a[measure.branch] = measure.rating(rating_a, rating_a, 1.0, False)
        return {k: rating_a - old_a[k] for k, rating_a in new_a.items() if rating_a > old_a[k]}

    def branch_costs(self, growth_case: int, overload: FloatArray) -> FloatArray:
        """Return the capital that falls on each branch, from the peak overloads of a growth case.

        A part's cost is shared among the overloads that it cures, by equation 11. A branch that is cured in passing
        has a cost of 0, and one that is not cured, or never overloads, has NaN.
        """
        branches, cost = self.case.network.branches, np.where(overload > 0, 0.0, np.nan)
        for part in self.parts:
            cured = part.cured_branches[overload[part.cured_branches] > 0]
            if part.need_year[growth_case] >= 0 and len(cured):
                km = branches.length_km[cured]
                weight = km if (km > 0).all() else branches.mva_per_a[cured]
                cost[cured] += allocated_cost(part.cost / (1 + part.cures_voltage), overload[cured], weight)
        cost[self.unmet_branches] = np.where(cost[self.unmet_branches] > 0, cost[self.unmet_branches], np.nan)
        return cost
