"""Designing one feeder's wires over all its years, and finding what each measure is for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.cuts import Cutter
from models.design.measures import Inventory, Measure
from models.design.needs import Trial
from models.design.program import Choices, Horizon
from models.design.search import Design, DesignSearch
from models.errors import listing
from models.optimisation.limits import STRICT, Limits
from models.planning.finance import Rates
from tasks.stages.limits import limits_of
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.design.inventory import inventory_of
from tasks.study.design.offers import Offers, Stress
from tasks.study.design.project import CURES, RELIEVES, changed_case

KEPT_CASES = 256
LEAST_DISCOUNT = 0.001  # so that with no discount rate a measure still waits for the year that needs it


class Designer:
    def __init__(self, study: Context) -> None:
        self.study, self.network, self.loading = study, study.network, study.settings.design.loading
        self.variants = list(dict.fromkeys(year.variant for years in study.futures.values() for year in years))
        self._cases: dict[tuple[tuple[Measure, ...], float], Case] = {}
        every_hour = np.arange(len(study.case.time))
        self.given = {
            year: Trial(self._limits((), year), every_hour[: 1 if variant in study.quiet_years else None]).replayed()
            for year, variant in enumerate(self.variants)
        }
        self.in_need = np.any([trial.passed() for trial in self.given.values()], axis=0)

    @cached_property
    def inventory(self) -> Inventory:
        return inventory_of(self.study.case)

    def _limits(self, measures: tuple[Measure, ...], year: int, loading: float | None = None) -> Limits:
        """Return the limits of a year with these measures, and new equipment held to the design's margin."""
        if (key := (measures, loading or self.loading)) not in self._cases:
            if len(self._cases) >= KEPT_CASES:
                self._cases.popitem()
            self._cases[key] = changed_case(self.study.case, self.inventory, *key) if measures else self.study.case
        context = replace(self.study, case=self._cases[key].varied(self.variants[year]))
        context.scope = self.study.scope
        return limits_of(context, STRICT, STRICT)

    @cached_property
    def horizon(self) -> Horizon:
        settings = self.study.settings
        year = np.array(
            [[self.variants.index(year.variant) for year in years] for years in self.study.futures.values()]
        )
        rates = Rates(settings.discount_rate or 0.0, settings.finance.inflation if settings.finance else 0.0)
        share = np.array([max(1.0 if chance is None else chance, 0.01) for chance in settings.cases.values()])
        return Horizon(year, np.outer(share, min(rates.ratio, 1 - LEAST_DISCOUNT) ** np.arange(year.shape[1])))

    def by_place(self, by_limit: BoolArray) -> tuple[BoolArray, BoolArray]:
        """Return for each branch, and for each bus, whether any of its limits is marked."""
        conductors, sites = self.network.conductors, self.network.sites
        voltages = by_limit[len(conductors) :].reshape(2, -1).any(axis=0)
        return conductors.total(by_limit[: len(conductors)].astype(float)) > 0, sites.total(
            np.asarray(voltages, float)
        ) > 0

    @cached_property
    def offers(self) -> Offers:
        worst, trials = self.network.conductors.worst, self.given.values()
        peak_a, loading = (
            worst(np.max([getattr(trial, name) for trial in trials], 0)) for name in ("peak_a", "loading")
        )
        off_voltage = bool(self.in_need[len(self.network.conductors) :].any())
        return Offers(self.study, self.inventory, Stress(peak_a, loading * self.study.scope.branches, off_voltage))

    @cached_property
    def design(self) -> Design:
        if not self.in_need.any():
            nothing = np.empty((len(self.horizon.year), 0), np.int64)
            return Design([], nothing, 0.0, self.in_need, np.empty(0, np.int64))
        choices = Choices(self.offers.all(), self.horizon, self.study.settings.engine)
        return DesignSearch(choices, Cutter(self.inventory, choices, self._limits, self.loading), self.given).run()

    @property
    def measures(self) -> list[Measure]:
        return self.design.measures

    def _built(self, chosen: BoolArray) -> tuple[Measure, ...]:
        return tuple(measure for measure, is_chosen in zip(self.measures, chosen, strict=True) if is_chosen)

    def effects(self, number: int) -> tuple[IntArray, IntArray]:
        """Return by branch and by bus what a measure does for the limits that are passed with nothing built.

        One that rebuilds an overloaded branch cures that. Any other cures what fails without it, in its first year.
        """
        measure, inventory, (overloaded, violated) = self.measures[number], self.inventory, self.by_place(self.in_need)
        outline, node = self.network.outline, self.network.buses.node
        branches, buses = np.zeros(len(overloaded), bool), np.ones(len(violated), bool)
        if measure.rebuilds or (measure.kind in ("regulator", "setting") and measure.branch >= 0):
            branches = (outline.branch_node == outline.branch_node[measure.branch]) & inventory.feeds & measure.rebuilds
            buses = outline.fed_through(outline.branch_node[measure.branch])[node] & inventory.feeds[measure.branch]
        elif measure.kind != "setting":
            branches[inventory.route(measure.bus if measure.branch < 0 else inventory.ends[1, measure.branch])] = True
        relieved = branches & overloaded, buses & violated
        if measure.rebuilds and overloaded[measure.branch]:
            cured = np.arange(len(branches)) == measure.branch, buses & False
        elif measure.rebuilds and relieved[1].any():
            cured = branches & False, relieved[1]
        else:
            failing = self._passed_without(number) & ~self.design.unmet
            choices = self.by_place(failing & self.in_need), relieved, self.by_place(self.in_need & ~self.design.unmet)
            cured = next((choice for choice in choices if choice[0].any() or choice[1].any()), relieved)
        by_branch, by_bus = (
            np.maximum(CURES * cures, RELIEVES * helps) for cures, helps in zip(cured, relieved, strict=True)
        )
        return by_branch, by_bus

    def _passed_without(self, number: int) -> BoolArray:
        schedule = self.design.schedule
        case = int(schedule[:, number].argmin())
        first = schedule[case, number]
        others = self._built((schedule[case] <= first) & (np.arange(len(self.measures)) != number))
        return Trial(self._limits(others, self.horizon.year[case, first]), self.design.hours).replayed().passed()

    def loading_after(self) -> FloatArray:
        """Return by measure its branch's highest share of its new rating, in any year from its first; or NaN."""
        conductors, highest = self.network.conductors, np.full(len(self.measures), np.nan)
        branch = np.array([measure.branch for measure in self.measures], np.int64)
        watched = np.flatnonzero(np.isin(conductors.owner, branch))
        for schedule, years in zip(self.design.schedule, self.horizon.year, strict=True):
            last = {(year, tuple(schedule <= t)) for t, year in enumerate(years.tolist()) if (schedule <= t).any()}
            for year, chosen in last:
                hours = np.union1d(self.design.hours, self.given[year].hour[watched])
                trial = Trial(self._limits(self._built(np.array(chosen)), year, 1.0), hours).replayed()
                loading = conductors.worst(trial.loading)[branch]
                highest = np.fmax(highest, np.where(np.array(chosen) & (branch >= 0) & (loading > 0), loading, np.nan))
        return highest

    def unmet(self) -> Iterator[str]:
        """Yield a sentence for each overload that is left, for the voltages, and for hours with no solution."""
        branches, buses, sites = self.network.branches, self.network.buses, self.network.sites
        lacking = "No equipment in the table cures" if self.design.is_settled else "The search found no cure for"
        for k in np.flatnonzero(self.by_place(self.design.unmet)[0]).tolist():
            called = branches.label[k] + f" ({branches.name[k]})" * bool(
                branches.name[k] not in ("", branches.label[k])
            )
            yield f"{lacking} the overload of {called}: {self._size_needed(k)}."
        excess = np.max([trial.excess for trial in self.given.values()], axis=0) * self.design.unmet
        for side, beyond in enumerate(np.nan_to_num(excess[len(self.network.conductors) :]).reshape(2, -1)):
            if (beyond > 0).any():
                count, site = len(np.unique(sites.owner[beyond > 0])), int(beyond.argmax())
                pu = self.network.voltage_limits_pu[side, site] + (2 * side - 1) * beyond[site]
                where = f"bus:{buses.label[sites.owner[site]]} ({buses.name[sites.owner[site]]})".removesuffix(" ()")
                yield (
                    f"{lacking} the {('under', 'over')[side]}voltage of {pu:.3f} p.u. at {where}"
                    f"{f' and {count - 1} more' * (count > 1)}: it needs {beyond[site]:.3f} p.u. "
                    f"{('more', 'less')[side]}, from a regulator, a set point or a larger conductor."
                )
        unsolved = {self.variants[year] for year, trial in self.given.items() if trial.unsolved}
        if years := sorted(
            {year.year for years in self.study.futures.values() for year in years if year.variant in unsolved}
        ):
            yield f"In {listing(years)} some hours have no power flow, so the design may not hold in them."

    def _size_needed(self, k: int) -> str:
        inventory, branches, stress = self.inventory, self.network.branches, self.offers.stress
        needed_a = stress.peak_a[k] / self.loading
        if self.study.case.figures.no_network:
            added_kva = 1e3 * stress.peak_a[k] * (1 - 1 / stress.loading[k]) * branches.mva_per_a[k] / self.loading
            kind = "bank" if self.offers.is_bank(k) else "feeder"
            return f"it needs a {kind} of {np.ceil(added_kva):,.0f} kVA, with a `cost` that does not go by length"
        size = f"{np.ceil(needed_a / inventory.rating_factor[k]):,.0f}"
        if np.isfinite(inventory.nameplate_kva[k]):
            return f"it needs a {inventory.phases[k]}-phase transformer of {size} kVA"
        if not inventory.is_line[k]:
            return f"it needs a switch of {size} A"
        placement = "underground" if inventory.underground[k] else "overhead"
        line = f"a {inventory.phases[k]}-phase {placement} line of {size} A"
        if branches.length_km[k] > 0:
            return f"it needs {line}"
        return f"it needs {line}, and it has no known length. Give it one, or give such a line a `cost` of its own"
