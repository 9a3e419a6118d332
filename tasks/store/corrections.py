"""Inputs for which an earlier release stored wrong results.

A result lists the corrections that its code had. One that lacks a correction of its own stage, or of an earlier stage,
is stale if the correction applies to it, and stays fresh if not. To add one, add a line to `CORRECTIONS`:

    Correction("spot-loads", "ingest", "spot loads were misplaced", lambda old: bool(old.settings.load.spot_loads)),

The test runs for every feeder in every run, so as a rule it reads no file and imports nothing heavy. Where it cannot
tell, it says yes: that costs one run.
"""

import calendar
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

from tasks.inputs.catalog.contents import Entry, Source
from tasks.inputs.catalog.schema import FeederSettings
from tasks.store.provenance import Provenance
from tasks.store.recipes import ingredients
from tasks.store.records import stored_period
from tasks.store.zone_rules import lately_changed
from tasks.study.figures import Figures, MccFigures, ScanFigures
from tasks.study.stages import ORDER

F = TypeVar("F", bound=Figures)

YEAR_HOURS, HOUR = 8760, timedelta(hours=1)


class Made(NamedTuple):
    """A stored result whose recipe is the catalog's."""

    provenance: Provenance
    figures: Figures
    path: Path


class _Gone(Exception):
    """The figures that would tell have been replaced."""


@dataclass(frozen=True)
class Old:
    """What a correction may ask about the results that were stored without it."""

    entry: Entry
    _correction: "Correction"
    _made: Mapping[str, Made]

    @property
    def settings(self) -> FeederSettings:
        return self.entry.settings

    @property
    def sources(self) -> list[Source]:
        """The datasets that the correction's stage reads."""
        return ingredients(self.entry).sources[self._correction.stage]

    def figures(self, kind: type[F]) -> F:
        """As the earlier release stored them, for any stage. If they are gone, the correction is taken to apply."""
        for provenance, figures, _ in self._made.values():
            if isinstance(figures, kind) and not provenance.has(self._correction.name):
                return figures
        raise _Gone

    @property
    def period(self) -> tuple[datetime, datetime]:
        """The start of the first hour and the end of the last, in UTC. This opens a file, so ask it last."""
        if "ingest" not in self._made or (period := stored_period(self._made["ingest"].path)) is None:
            raise _Gone
        return period


@dataclass(frozen=True)
class Correction:
    name: str  # results keep it, so it never changes
    stage: str  # the first that was wrong
    why: str  # follows "stale, as"
    applies: Callable[[Old], bool]


def _in_a_changed_zone(old: Old) -> bool:
    zones = (old.entry.study.timezone, *(source.spec.timezone for source in old.entry.sources.values()))
    return any(map(lately_changed, filter(None, zones)))


def _uneven_years(old: Old) -> bool:
    """Whether dividing by the length of the period differs from counting each date once."""
    if old.entry.study.year or (hours := old.figures(ScanFigures).hours) <= YEAR_HOURS:
        return False
    start, end = old.period
    days = [datetime(year, 2, 29) for year in range(start.year, end.year + 1) if calendar.isleap(year)]
    leap_hours = sum(max(0, (min(end, day + 24 * HOUR) - max(start, day)) // HOUR) for day in days)
    return hours - leap_hours > YEAR_HOURS and bool(leap_hours or hours % YEAR_HOURS)


def _switched_over_uneven_years(old: Old) -> bool:
    return old.settings.reconfiguration is not None and _uneven_years(old)


def _priced_a_voltage(old: Old) -> bool:
    return old.settings.voltage_cost is not None and old.figures(MccFigures).hours_violated != 0


def _left_ties_open(old: Old) -> bool:
    planned = old.settings.reconfiguration
    return bool(planned and planned.uses_ties) and any(
        "another ext_grid" in one for one in old.figures(ScanFigures).warnings
    )


def _misread_a_series(old: Old) -> bool:
    """Only the files can tell. Saying yes instead would make every study of that release stale."""
    if not old.sources:
        return False
    from tasks.store.first_reader import may_be_misread

    return may_be_misread(old.entry, old.sources, old.period)


CORRECTIONS: tuple[Correction, ...] = (
    Correction("zone-rules", "ingest", "it may have used outdated rules of its time zone", _in_a_changed_zone),
    Correction("part-years-switching", "ingest", "its average year was uneven", _switched_over_uneven_years),
    Correction("opendss", "ingest", "OpenDSS models are read anew", lambda old: old.entry.is_opendss),
    Correction("ties", "ingest", "switching now uses the ties that are listed", _left_ties_open),
    Correction("series", "ingest", "its series are read and checked anew", _misread_a_series),
    Correction("price-series", "price", "its prices are read anew", _misread_a_series),
    Correction("resource-series", "value", "its resources' profiles are read anew", _misread_a_series),
    Correction("part-years", "mcc", "its average year was uneven", _uneven_years),
    Correction("voltage-price", "mcc", "voltage is priced anew", _priced_a_voltage),
    Correction(
        "recharging",
        "value",
        "resources now recharge, and shed only the load that is there",
        lambda old: bool(old.settings.resources),
    ),
    Correction(
        "outgrown-upgrade",
        "value",
        "deferral now ends when the need outgrows it",
        lambda old: bool(old.settings.horizon),
    ),
    Correction(
        "shed-by-phase",
        "value",
        "resources now relieve only the phases that they are on",
        lambda old: bool(old.settings.resources) and old.entry.is_opendss,
    ),
    Correction("built-by-phase", "value", "a built part now has room to spare", lambda old: old.entry.is_opendss),
)


def correction_names() -> list[str]:
    return [one.name for one in CORRECTIONS]


def corrected(entry: Entry, made: Mapping[str, Made]) -> dict[str, Correction]:
    """By stage, the first correction that a stored result lacks and needs."""
    found: dict[str, Correction] = {}
    for correction in CORRECTIONS:
        reached = ORDER[ORDER.index(correction.stage) :]
        lacking = [stage for stage in reached if stage in made and not made[stage].provenance.has(correction.name)]
        try:
            applies = bool(lacking) and correction.applies(Old(entry, correction, made))
        except _Gone:
            applies = True
        if applies:
            found = dict.fromkeys(lacking, correction) | found
    return found
