"""What a feeder's page says about itself. Its head holds a key, and its tables for the study's own files."""

import json
import os
import re
import zlib
from pathlib import Path

from tasks.report.tables import Tables
from tasks.store.atomic import keep_aside, replace_file
from tasks.store.cache_keys import fingerprint, installed, stage_files
from tasks.store.damage import is_marked, mark, unmark
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT

METHOD = 7  # raised whenever a release changes the pages
KEY = re.compile(rb'<!doctype html>\s*<html lang="en" data-lmv="(\w+)">')
TABLES_START = '<script type="application/json" id="tables">'
FOOTER, FOOTER_BYTES = b"<!-- CRC-32 %08x -->\n", 25  # a page's last line


def page_key(feeder: FeederStatus) -> str | None:
    """Return a key that is equal for equal pages, or None if there is nothing current to show."""
    if "page_key" not in vars(feeder):  # a run asks for it several times
        vars(feeder)["page_key"] = _key(feeder)
    return vars(feeder)["page_key"]


def _key(feeder: FeederStatus) -> str | None:
    states = {name: stage.state for name, stage in feeder.stages.items()}
    if "scan" not in feeder.current or State.FAILED in states.values():
        return None
    # A result is made again from the same cache key if the rules of a time zone change.
    made = [stage.provenance.zone_rules for stage in feeder.stages.values() if stage.provenance]
    entry = feeder.entry  # the cache keys cover all that its stages read, but for the names of the files
    names = [str(file).removeprefix(str(entry.folder)) for stage in states for file in stage_files(entry, stage)]
    return fingerprint([METHOD, installed("lmv"), feeder.last_keys, names, states, feeder.warnings, made])


def stored_key(path: Path) -> str | None:
    """Return the key that a page was drawn for, or None if the file is not ours."""
    try:
        with path.open("rb") as file:
            match = KEY.match(file.read(200))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    return match[1].decode() if match else None


def page_state(workspace: Workspace, feeder: FeederStatus) -> State:
    path = workspace.result(feeder.name, REPORT)
    if (stored := stored_key(path)) is None:
        return State.MISSING
    if stored != page_key(feeder) or _is_cut(path) or (is_marked(path) and _if_whole(path) is None):
        return State.STALE
    return State.FRESH


def _is_cut(path: Path) -> bool:
    with path.open("rb", buffering=0) as file:
        file.seek(-FOOTER_BYTES, os.SEEK_END)
        return not file.read().startswith(FOOTER.partition(b"%")[0])


def _if_whole(path: Path) -> bytes | None:
    page = path.read_bytes()
    if page[-FOOTER_BYTES:] == FOOTER % zlib.crc32(page[:-FOOTER_BYTES]):
        return page
    mark(path)
    return None


def page_tables(path: Path) -> Tables | None:
    """Return the tables that a page holds, or None if it has been damaged."""
    if (page := _if_whole(path)) is None:
        return None
    return json.loads(page.partition(TABLES_START.encode())[2].partition(b"</script>")[0])


def publish_page(draft: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    if target.is_symlink() or (target.exists() and stored_key(target) is None):
        keep_aside(target)
    with draft.open("r+b") as file:
        file.write(FOOTER % zlib.crc32(file.read()))
    replace_file(draft, target)
    unmark(target)
