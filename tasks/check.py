"""Reading every input of a catalog, to list all its problems at once. Nothing is solved or written."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError, counted
from tasks.catalog.loader import Catalog, Entry
from tasks.catalog.names import check_feeder_names
from tasks.catalog.schema import Project
from tasks.ingest import chosen_islands, find_branch, ingest
from tasks.inputs import entry_values, series, study_hours
from tasks.network.islands import Islands
from tasks.network.sources import load_network
from tasks.procure import scenario_offer

PLACEHOLDER_YEAR = pd.date_range("2001-01-01", periods=8760, freq="h")


@dataclass
class Checked:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    feeders: dict[str, str] = field(default_factory=dict)  # what each holds, in words

    @contextmanager
    def collecting(self, feeder: str = "") -> Iterator[None]:
        try:
            yield
        except LmvError as error:
            self.problems += [f"{feeder}: {problem}" if feeder else problem for problem in error.problems]
        except OSError as error:
            self.problems.append(f"{error}. Make the file readable.")


def check_catalog(catalog: Catalog, advance: Callable[[], None]) -> Checked:
    checked = Checked(list(catalog.problems))
    for source in catalog.sources.values():
        with checked.collecting():
            series(source, catalog.study)
    for entry in catalog.entries:
        with checked.collecting(entry.name):
            _check_entry(entry, checked)
        advance()
    checked.problems += check_feeder_names(checked.feeders)
    checked.problems = list(dict.fromkeys(checked.problems))
    return checked


def _check_entry(entry: Entry, checked: Checked) -> None:
    # Where a series is at fault, a flat one stands in for it, so that the network is still checked.
    time, read = PLACEHOLDER_YEAR, {}
    with checked.collecting():
        time = study_hours(entry)
        for name in entry.sources:
            with checked.collecting():
                read[name] = entry_values(entry, time)(name)

    def values(name: str) -> FloatArray:
        return read.get(name, np.ones(len(time)))

    settings, islands = entry.settings, Islands(load_network(entry.network))
    for ext_grid, feeder in entry.feeder_names(chosen_islands(islands, settings)).items():
        with checked.collecting(feeder):
            case = ingest(islands, ext_grid, settings, values, time)
            checked.warnings += [f"{feeder}: {warning}" for warning in case.warnings]
            if feeder in checked.feeders:
                raise LmvError("An island and another feeder have this name. Rename one of them in the catalog.")
            demand = case.demand
            loads = demand.table == "load"
            peak_mw = (
                np.bincount(demand.p_profile[loads], demand.p_mw[loads], len(demand.profiles)) @ demand.profiles
            ).max()
            checked.feeders[feeder] = (
                f"{counted(len(case.feeder.buses.label), 'bus')}, {counted(len(case.feeder.branches.label), 'branch')}, "
                f"peak load {peak_mw:.4g} MW, {counted(len(time), 'hour')}"
            )
            for upgrade in (settings.project or Project()).upgrades:
                with checked.collecting(entry.name):
                    find_branch(case, upgrade.branch, "project.upgrades")
            for name, scenario in settings.scenarios.items():
                with checked.collecting(entry.name):
                    scenario_offer(case, name, scenario)
