"""Reading every input of a catalog, to list all its problems at once. Nothing is solved or written."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from models.errors import LmvError, counted
from tasks.inputs.catalog.contents import Catalog, Entry
from tasks.inputs.catalog.names import check_feeder_names
from tasks.inputs.catalog.wires import Project
from tasks.inputs.datasets import entry_records, reading, series_of, study_hours
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.explanation import in_a_line
from tasks.inputs.series.period import stand_in_year
from tasks.inputs.series.provider import Provider
from tasks.inputs.series.units import Unit
from tasks.stages import hosting
from tasks.stages.decide.options import bid_options, cost_warnings, resource_options
from tasks.stages.ingest import chosen_islands, ingest, read_islands
from tasks.stages.mcc import listed_upgrades
from tasks.stages.value.portfolio import members
from tasks.stages.value.resources import resource_model
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.offers import scenario_offer


@dataclass
class Checked:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    feeders: dict[str, str] = field(default_factory=dict)  # what each holds, in words
    datasets: dict[str, str] = field(default_factory=dict)  # how each was read
    aligned: dict[str, Aligned] = field(default_factory=dict)  # on the hours of the first feeder that uses it

    @contextmanager
    def collecting(self, feeder: str = "") -> Iterator[None]:
        try:
            yield
        except LmvError as error:
            self.problems += [f"{feeder}: {problem}" if feeder else problem for problem in error.problems]
        except OSError as error:
            self.problems.append(f"{error}. Make the file readable.")


def check_catalog(catalog: Catalog, advance: Callable[[], None]) -> Checked:
    checked = Checked(list(catalog.problems), list(catalog.warnings))
    readings = {}
    for name, source in catalog.sources.items():
        with checked.collecting():
            readings[name] = reading(source, catalog.study, name in catalog.metered)
    for entry in catalog.entries:
        with checked.collecting(entry.name):
            _check_entry(entry, checked)
        advance()
    for name, as_read in readings.items():
        aligned = checked.aligned.get(name)
        checked.datasets[name] = in_a_line(as_read, catalog.sources[name].spec, aligned)
        notes = aligned.notes if aligned else as_read.notes
        checked.warnings += [note for note in notes if not any(said.endswith(note) for said in checked.warnings)]
    checked.problems += check_feeder_names(checked.feeders)
    checked.problems, checked.warnings = (list(dict.fromkeys(notes)) for notes in (checked.problems, checked.warnings))
    return checked


def _series_or_stand_ins(entry: Entry, checked: Checked) -> Provider:
    """Where a series is at fault, a flat one takes its place, so that the network is still checked."""
    time, has_period = stand_in_year(None, None, entry.study), False
    with checked.collecting():
        time, has_period = study_hours(entry), True
    real = series_of(entry, time)

    def fetch(name: str, every_column: bool) -> tuple[Aligned, dict[str, Unit]]:
        if has_period:
            with checked.collecting():
                aligned, units = real.fetch(name, every_column)
                checked.aligned.setdefault(name, aligned)
                return aligned, units
        return Aligned(pd.DataFrame(1.0, time, [] if every_column else ["value"]), time[:0], []), {}

    series = replace(real, fetch=fetch)
    for name in entry.sources:
        fetch(name, name in entry.settings.load.metered)
    for price in entry.settings.price_datasets:
        checked.warnings += series.price_notes(price) + series.notes([price])
    return series


def _check_entry(network: Entry, checked: Checked) -> None:
    _series_or_stand_ins(network, checked)
    islands = read_islands(network)
    for ext_grid, feeder in network.feeder_names(chosen_islands(islands, network.settings)).items():
        entry = network.for_feeder(feeder)
        with checked.collecting(feeder):
            entry.refuse_bad_rows()
            series = _series_or_stand_ins(entry, checked)
            case = ingest(islands, ext_grid, entry.settings, series, entry_records(entry), solving=False)
            checked.warnings += [f"{feeder}: {warning}" for warning in case.figures.warnings]
            if feeder in checked.feeders:
                raise LmvError("An island and another feeder have this name. Rename one of them in the catalog.")
            checked.feeders[feeder] = _contents(case, entry)
            for upgrade in (entry.settings.project or Project()).upgrades:
                with checked.collecting(entry.name):
                    listed_upgrades(case, Project(upgrades=(upgrade,)))
            for name, scenario in entry.settings.scenarios.items():
                with checked.collecting(entry.name):
                    scenario_offer(case, name, scenario)
            with checked.collecting(entry.name):
                members(case, entry.settings)
            for name, resource in entry.settings.resources.items():
                with checked.collecting(entry.name):
                    checked.warnings += resource_model(series, name, resource)[1]
            for options in (resource_options, bid_options):
                with checked.collecting(entry.name):
                    options(case, entry.settings, series)
            if entry.settings.hosting:
                with checked.collecting(entry.name):
                    hosting.layout(Context(case, entry.settings, series, dict[str, Any]().__getitem__))
            checked.warnings += cost_warnings(entry.settings)


def _contents(case: Case, entry: Entry) -> str:
    demand, loads = case.demand, case.demand.table == "load"
    load_mw = np.bincount(demand.p_profile[loads], demand.p_mw[loads], len(demand.profiles)) @ demand.profiles
    buses, branches = len(case.network.buses.label), len(case.network.branches.label)
    parts = (
        f"{counted(branches, 'asset')} with no model"
        if entry.settings.assets
        else f"{counted(buses, 'bus')}, {counted(branches, 'branch')}"
    )
    return f"{parts}, peak load {load_mw.max():.4g} MW, {counted(len(case.time), 'hour')}"
