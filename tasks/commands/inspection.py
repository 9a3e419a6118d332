"""`lmv status --deep`: reading every fresh result and page through."""

from dataclasses import dataclass, field
from pathlib import Path

from tasks.report.page_file import page_key, page_tables, stored_key
from tasks.store.damage import has_checksums
from tasks.store.freshness import FeederStatus, State, read_through
from tasks.store.records import read_record
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT


@dataclass
class Inspection:
    feeders: list[FeederStatus]  # with what is damaged now stale
    damaged: list[Path] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)  # feeders with stores that have no checksums


def inspect(workspace: Workspace, feeders: list[FeederStatus]) -> Inspection:
    found = Inspection([read_through(workspace, feeder) for feeder in feeders])
    for feeder in found.feeders:
        stages = {workspace.result(feeder.name, name): stage for name, stage in feeder.stages.items()}
        found.damaged += [path for path, stage in stages.items() if stage.damaged]
        records = (read_record(path) or {} for path, stage in stages.items() if stage.state is State.FRESH)
        if not all(map(has_checksums, records)):
            found.unchecked.append(feeder.name)
        page, key = workspace.result(feeder.name, REPORT), page_key(feeder)
        if key and stored_key(page) == key and page_tables(page) is None:
            found.damaged.append(page)
    return found
