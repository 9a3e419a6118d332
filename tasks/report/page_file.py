"""What a feeder's page says about itself. Its head holds a key, and its tables for the study's own files."""

import json
import re
from pathlib import Path

from tasks.report.tables import Tables
from tasks.store.atomic import keep_aside, replace_file
from tasks.store.freshness import FeederStatus, State
from tasks.store.recipes import fingerprint, installed
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT

METHOD = 3  # raised whenever a release changes the pages
KEY = re.compile(rb'<!doctype html>\s*<html lang="en" data-lmv="(\w+)">')
TABLES_START = '<script type="application/json" id="tables">'


def page_key(feeder: FeederStatus) -> str | None:
    """Equal keys give equal pages. None if there is nothing current to show."""
    states = {name: stage.state for name, stage in feeder.stages.items()}
    if states["scan"] is not State.FRESH or State.FAILED in states.values():
        return None
    return fingerprint([METHOD, installed("lmv"), feeder.recipes, states, feeder.warnings])


def stored_key(path: Path) -> str | None:
    """None if the file is not ours."""
    try:
        with path.open("rb") as file:
            found = KEY.match(file.read(200))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    return found[1].decode() if found else None


def page_state(workspace: Workspace, feeder: FeederStatus) -> State:
    stored = stored_key(workspace.result(feeder.name, REPORT))
    return State.MISSING if stored is None else State.FRESH if stored == page_key(feeder) else State.STALE


def page_tables(path: Path) -> Tables | None:
    """None if the page has been damaged."""
    try:
        with path.open(encoding="utf-8") as file:
            line = next(line.strip() for line in file if line.lstrip().startswith(TABLES_START))
        return json.loads(line.removeprefix(TABLES_START).removesuffix("</script>"))
    except (StopIteration, ValueError):
        return None


def publish_page(draft: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    if target.is_symlink() or (target.exists() and stored_key(target) is None):
        keep_aside(target)
    replace_file(draft, target)
