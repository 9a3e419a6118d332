"""The catalog's datasets, and the clock and the period that they fit."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from models.errors import LmvError
from tasks.commands.start.draft import Block, Guess, settled
from tasks.commands.start.roles import Role
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.datasets import provider, reading
from tasks.inputs.series.period import HOUR, span, stated_hours
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.units import Unit

# One zone for each set of days on which clocks change.
CLOCKS = {"America/New_York": "North America", "Europe/Berlin": "Europe", "Australia/Sydney": "Australia"}
MOST_MISSING = 0.05  # of the study's hours, for a series to count as covering them


@dataclass
class Series:
    file: Path
    role: Role
    settings: Block
    why: str
    peak_mw: float | None = None  # in the study's hours, once it has been laid on them

    @property
    def metered(self) -> bool:
        return self.role in (Role.METERED_KW, Role.METERED_KVAR)

    def source(self, **changes: str) -> Source:
        return Source(str(self.role), Dataset.model_validate(settled(self.settings) | changes), (self.file,))

    def read(self, zone: str, **changes: str) -> Reading:
        return reading(self.source(**changes), Study(timezone=zone), self.metered)

    def faults(self, zone: str, **changes: str) -> float:
        """Count the hours that are missing, doubled or impossible if the series is read in that zone."""
        try:
            dataset = self.read(zone, **changes)
        except LmvError:
            return float("inf")
        spanned = (dataset.hours[-1] - dataset.hours[0]) // HOUR + 1
        gaps = spanned - dataset.minutes.reindex(dataset.hours).any(axis=1).sum()
        return gaps + dataset.conflicts.sum() + len(dataset.skipped)

    def align(self, study: Study, hours: pd.DatetimeIndex, **changes: str) -> None:
        source = self.source(**changes)
        aligned, units = provider(study, {source.name: source}, hours).fetch(source.name, self.metered)
        if (unit := next(iter(units.values()), Unit())).kind in ("power", "energy"):
            values = aligned.flags.mended if aligned.flags else aligned.values.to_numpy()
            self.peak_mw = float(f"{values.max() * unit.factor:.4g}")

    def covers(self, study: Study) -> bool:
        hours, dataset = stated_hours(study), self.read(study.timezone)
        assert hours is not None
        return bool(dataset.typical or hours.isin(dataset.hours).mean() >= 1 - MOST_MISSING)

    def years(self, zone: str) -> list[int]:
        """Return the calendar years that the series covers, the latest first."""
        dataset = self.read(zone)
        years = range(min(dataset.hours[-1].year, 2199), max(dataset.hours[0].year, 1902) - 1, -1)
        return [year for year in years if not dataset.typical and self.covers(Study(year=year, timezone=zone))]


def choose_zone(series: list[Series], given: str | None) -> str | Guess:
    """Guess the zone, and whether times mark ends, from the days on which the files' clocks change."""
    zone = given or "UTC"
    if not given and (unsettled := [dataset for dataset in series if dataset.faults(zone)]):
        zone = min(
            (zone, *CLOCKS), key=lambda zone_name: sum(min(_faults(dataset, zone_name), 1e6) for dataset in unsettled)
        )
    for dataset in series:
        if dataset.faults(zone) and dataset.faults(zone, stamps="ending") < dataset.faults(zone):
            dataset.settings["stamps"] = Guess(
                "ending", "only so do its times fit the days on which the clocks change."
            )
    if given:
        return given
    advice = "Set your own zone: it places the hours of need, and lines up files of local time with those in UTC."
    if zone in CLOCKS:
        return Guess(zone, f"the clocks of the series change on the days of {CLOCKS[zone]}. {advice}")
    return Guess(zone, f"the files do not say where the feeder is. {advice}")


def _faults(series: Series, zone: str) -> float:
    return series.faults(zone) and min(series.faults(zone), series.faults(zone, stamps="ending"))


def choose_period(loads: list[Series], others: list[Series], zone: str, first_year: int | None) -> Block:
    """Choose a year of the load that the other series cover too, if any. `first_year` is a forecast's."""
    dated = [dataset for dataset in loads if not dataset.read(zone).typical]
    years = next(filter(None, (dataset.years(zone) for dataset in dated or others)), [])
    if first_year and (years or not dated):
        return {"year": Guess(first_year, "the forecast's first year.")}
    if years:
        year = max(
            years, key=lambda year: sum(dataset.covers(Study(year=year, timezone=zone)) for dataset in loads + others)
        )
        return {"year": Guess(year, "the latest calendar year that the series cover.")}
    if not dated:
        return {"year": Guess(pd.Timestamp.now().year, "this year, as no series has a year of its own.")}
    hours = dated[0].read(zone).hours.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    start = max(hours[0], hours[-1] - pd.DateOffset(years=1) + HOUR)
    why = f"{dated[0].file.name} covers no calendar year, so these are its latest hours."
    return {"start": Guess(f"{start:%Y-%m-%d %H:%M}", why), "end": f"{hours[-1]:%Y-%m-%d %H:%M}"}


def fit(series: Series, study: Study) -> None:
    """Add what it takes to give a value for every hour of the study, or raise the reason that nothing does."""
    hours, zone = stated_hours(study), study.timezone
    assert hours is not None
    if not series.covers(study):
        covered = span(series.read(zone).hours)
        if not (years := series.years(zone)):
            raise LmvError(f"it covers {covered}, which is neither the study's period nor a calendar year.")
        series.settings["from_year"] = Guess(years[0], f"it covers {covered}, so this year is laid on the study's.")
    try:
        series.align(study, hours)
    except LmvError:
        way, how = ("like_days", "from like days") if series.role is not Role.PRICE else ("linear", "by straight lines")
        series.align(study, hours, fill=way)
        series.settings["fill"] = Guess(way, f"it has gaps, which are filled {how}. `lmv check` lists them.")
