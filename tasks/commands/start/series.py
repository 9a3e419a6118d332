"""The catalog's datasets, and the clock and the period that they fit."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from models.errors import LmvError
from tasks.commands.start.draft import CatalogDraft, Guess, settled
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.feeder_tables import Block
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.datasets import provider, reading
from tasks.inputs.series.period import HOUR, on_clock, span, stated_hours
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.units import Unit

# One zone for each set of days on which clocks change.
CLOCKS = {"America/New_York": "North America", "Europe/Berlin": "Europe", "Australia/Sydney": "Australia"}
MOST_MISSING = 0.05  # of the study's hours, for a series to count as covering them
UNREADABLE = 1_000_000  # the faults of a series that cannot be read at all


@dataclass
class Series:
    file: Path
    role: str
    settings: Block
    why: str
    peak_mw: float | None = None  # in the study's hours, once it has been laid on them

    def source(self, **changes: str) -> Source:
        return Source(self.role, Dataset.model_validate(settled(self.settings) | changes), (self.file,))

    def read(self, zone: str, **changes: str) -> Reading:
        return reading(self.source(**changes), Study(timezone=zone), "metered" in self.role)

    def faults(self, zone: str, **changes: str) -> int:
        """Count the hours that are missing, doubled or impossible if the series is read in that zone."""
        try:
            read = self.read(zone, **changes)
        except LmvError:
            return UNREADABLE
        gaps = (read.hours[-1] - read.hours[0]) // HOUR + 1 - read.minutes.reindex(read.hours).any(axis=1).sum()
        return gaps + read.conflicts.sum() + len(read.skipped)

    def fewest_faults(self, zone: str) -> int:
        return self.faults(zone) and min(self.faults(zone), self.faults(zone, stamps="ending"))

    def covers(self, study: Study) -> bool:
        read = self.read(study.timezone)
        return bool(read.typical or pd.Index(stated_hours(study)).isin(read.hours).mean() >= 1 - MOST_MISSING)

    def years(self, zone: str) -> list[int]:
        """Return the calendar years that the series covers, the latest first."""
        read = self.read(zone)
        years = range(min(read.hours[-1].year, 2199), max(read.hours[0].year, 1902) - 1, -1)
        return [year for year in years if not read.typical and self.covers(Study(year=year, timezone=zone))]

    def fit(self, study: Study) -> None:
        """Add what it takes to give a value for every hour of the study, or raise the reason that nothing does."""
        if not self.covers(study):
            covered = span(self.read(study.timezone).hours)
            if not (years := self.years(study.timezone)):
                raise LmvError(f"it covers {covered}, which is neither the study's period nor a calendar year.")
            self.settings["from_year"] = Guess(years[0], f"it covers {covered}, so this year is laid on the study's.")
        try:
            self._align(study)
        except LmvError:
            way, how = ("linear", "by straight lines") if self.role == "price" else ("like_days", "from like days")
            self.settings["fill"] = Guess(way, f"it has gaps, which are filled {how}. `lmv check` lists them.")
            self._align(study)

    def _align(self, study: Study) -> None:
        sources = {self.role: self.source()}
        aligned, units = provider(study, sources, stated_hours(study)).fetch(self.role, "metered" in self.role)
        if (unit := next(iter(units.values()), Unit())).kind in ("power", "energy"):
            values = aligned.flags.mended if aligned.flags else aligned.values.to_numpy()
            self.peak_mw = float(f"{values.max() * unit.factor:.4g}")


def add_datasets(draft: CatalogDraft, series: list[Series], zone: str | None, year: int | None) -> dict[str, Series]:
    """Add the period, the price and the datasets that fit, and return those by name. `year` is the tables' first."""
    clock = {"timezone": zone or _guess_zone(series)}
    zone, readable, named = settled(clock)["timezone"], list[Series](), dict[str, Series]()
    for dataset in series:
        if dataset.fewest_faults(zone) < dataset.faults(zone):
            dataset.settings["stamps"] = Guess("ending", "only so do its times fit the days on which clocks change.")
        try:
            dataset.read(zone)
            readable.append(dataset)
        except LmvError as error:
            draft.unused.append(f"{dataset.file.name}: {error.problems[0].partition(': ')[2]}")
    period = _guess_period(readable, zone, year) | clock
    draft.sections["study"] = period | draft.sections["study"]
    study = validated(Study, settled(period))
    price = Guess(40.0, "no series of prices was given. It moves the LMVs, but not the need.")
    for dataset in readable:
        try:
            dataset.fit(study)
            named[draft.add("datasets", dataset.role, dataset.settings)] = dataset
        except LmvError as error:
            draft.unused.append(f"{dataset.file.name}: {error.problems[0]}")
            if dataset.role == "price":
                mean = round(float(dataset.read(zone).values.stack().mean()), 2)
                price = Guess(mean, f"the mean of {dataset.file.name}, which does not cover the study.")
    if prices := named.get("price"):
        price = Guess("price", f"{prices.file.name} is the price of energy, as {prices.why}.")
    draft.sections["defaults"]["price"] = price
    return named


def _guess_zone(series: list[Series]) -> Guess:
    """The days on which the files' clocks change tell the zone."""
    unsettled = [dataset for dataset in series if dataset.faults("UTC")]
    zone = min(("UTC", *CLOCKS), key=lambda zone: sum(dataset.fewest_faults(zone) for dataset in unsettled))
    advice = "Set your own zone: it places the hours of need, and lines up files of local time with those in UTC."
    if zone in CLOCKS:
        return Guess(zone, f"the clocks of the series change on the days of {CLOCKS[zone]}. {advice}")
    return Guess(zone, f"the files do not say where the feeder is. {advice}")


def _guess_period(series: list[Series], zone: str, first_year: int | None) -> Block:
    """Choose a year of the load that the other series cover too, if any."""
    loads = [each for each in series if each.role.startswith(("load", "metered")) and not each.read(zone).typical]
    years = next(filter(None, (dataset.years(zone) for dataset in loads or series)), [])
    if first_year and (years or not loads):
        return {"year": Guess(first_year, "the forecast's first year.")}
    if years:
        year = max(years, key=lambda year: sum(each.covers(Study(year=year, timezone=zone)) for each in series))
        return {"year": Guess(year, "the latest calendar year that the series cover.")}
    if not loads:
        return {"year": Guess(pd.Timestamp.now().year, "this year, as no series has a year of its own.")}
    hours = on_clock(loads[0].read(zone).hours, zone)
    start = max(hours[0], hours[-1] - pd.DateOffset(years=1) + HOUR)
    why = f"{loads[0].file.name} covers no calendar year, so these are its latest hours."
    return {"start": Guess(f"{start:%Y-%m-%d %H:%M}", why), "end": f"{hours[-1]:%Y-%m-%d %H:%M}"}
