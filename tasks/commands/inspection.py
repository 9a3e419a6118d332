"""`lmv status --deep`: reading every fresh result and page, and the files over all feeders."""

from pathlib import Path
from typing import NamedTuple

from tasks.report.generated_files import altered_files
from tasks.report.page_file import page_key, page_tables, stored_key
from tasks.store.freshness import FeederStatus, read_through
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT


class Inspection(NamedTuple):
    feeders: list[FeederStatus]  # with what is damaged now stale
    damaged: list[Path]


def inspect(workspace: Workspace, feeders: list[FeederStatus]) -> Inspection:
    feeders, damaged = [read_through(workspace, feeder) for feeder in feeders], []
    for feeder in feeders:
        damaged += [workspace.result(feeder.name, name) for name, stage in feeder.stages.items() if stage.damaged]
        page, key = workspace.result(feeder.name, REPORT), page_key(feeder)
        if key and stored_key(page) == key and page_tables(page) is None:
            damaged.append(page)
    return Inspection(feeders, damaged + altered_files(workspace))
