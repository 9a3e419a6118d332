"""Opening a whole study lazily, with only the results that belong together."""

import json
import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import xarray as xr

from models.errors import LmvError, LmvWarning, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.garbage import collector_paused
from tasks.inputs.hashes import Hashes
from tasks.inputs.remote.addresses import s3_address
from tasks.inputs.remote.bucket import BucketError
from tasks.store.cache_keys import RESULT_OF
from tasks.store.current import LastRun, last_run
from tasks.store.damage import Damaged, record_to_read, require_sound
from tasks.store.freshness import FeederStatus, StageStatus, State, entry_status
from tasks.store.lazy_tree import Opener, lazy_tree
from tasks.store.old_formats import open_format_1
from tasks.store.reader import open_store
from tasks.store.records import read_record
from tasks.store.workspace import Workspace
from tasks.study.stages import CUBES, STAGES

PASS_THE_OUTPUT = "Pass the study's output folder, after `lmv run`."
GONE = StageStatus(State.STALE, "it is no longer in the catalog")


@collector_paused()
def open_tree(folder: Path) -> xr.DataTree:
    """Return the cubes that the last run held to be current, and warn of any that have become stale since."""
    if not folder.is_dir():
        raise LmvError(f"There is no folder {folder}. {PASS_THE_OUTPUT}")
    workspace, notes = Workspace(folder), []
    last, hashes = last_run(workspace), Hashes(workspace.note("cache", "hashes"))
    try:
        statuses = _statuses(workspace, last, hashes)
    except LmvError as error:
        statuses, problem = None, error.problems[0]
        notes.append(f"The catalog has changed since the last run, so these results may not be current: {problem}")
    openers: dict[str, dict[str, Opener]] = defaultdict(dict)
    left_out, stale = list[str](), dict[str, StageStatus]()
    for feeder in sorted(path.name for path in folder.glob("[!.]*/")):
        now = statuses[feeder].stages if statuses and feeder in statuses else {}
        for cube, opener in _cubes(workspace, feeder, last, now, hashes):
            if opener is None:
                left_out.append(f"{feeder}/{cube}")
            elif statuses is None or (status := now.get(CUBES[cube], GONE)).state is State.FRESH:
                openers[feeder][cube] = opener
            else:
                stale[f"{feeder}/{cube}"] = status
                openers[feeder][cube] = partial(_marked_stale, opener, status.why)
    if not openers and not left_out:
        raise LmvError(f"{folder} holds no results. {PASS_THE_OUTPUT}")
    if left_out:
        why = "they are stale, damaged, failed or no longer in the catalog"
        notes.append(f"Left out, as {why}: {listing(left_out)}. `lmv status` says why.")
    if edited := {name: stage for name, stage in stale.items() if not stage.upgraded}:
        notes.append(f"The catalog or its files have changed since the last run, so {_not_current(edited)}")
    elif stale:  # not an LmvWarning, which a program may raise: an upgrade must not stop it opening what it stored
        logging.getLogger("lmv").warning("lmv has been upgraded since the last run, so %s", _not_current(stale))
    for note in notes:
        warnings.warn(note, LmvWarning, stacklevel=4)
    return lazy_tree(openers)


def _statuses(workspace: Workspace, last: LastRun, hashes: Hashes) -> dict[str, FeederStatus] | None:
    """Return each feeder's status by the catalog as it is now, or None if the folder has been parted from that."""
    address = s3_address(last.catalog or "")
    path = Path(os.path.normpath(workspace.folder / (last.catalog or f"../{DEFAULT_CATALOG}")))
    if not (address or path.is_file()):
        return None
    try:
        catalog = load_catalog(address or path, last.engine)
    except BucketError:  # a reader of results may have no right to the inputs
        return None
    if catalog.output.resolve() != workspace.folder.resolve():
        return None
    return {feeder.name: feeder for entry in catalog.entries for feeder in entry_status(workspace, entry, hashes)}


def _cubes(
    workspace: Workspace, feeder: str, last: LastRun, now: dict[str, StageStatus], hashes: Hashes
) -> Iterator[tuple[str, Opener | None]]:
    """Yield each of a feeder's cubes with what opens it, or with None if the last run did not hold it to be current."""
    wanted = None if last.wanted is None else last.wanted.get(feeder, {})
    current: dict[str, str] = {}  # fingerprints by stage, and "" for a stage that is not current
    for cube, stage in CUBES.items():
        if now and wanted and stage not in now and stage not in wanted:  # an optional stage that it lacks
            continue
        if wanted and (made := now.get(stage, GONE).provenance) and made.fingerprint == wanted.get(stage):
            yield cube, partial(_opened, workspace, feeder, stage, made.fingerprint)
            continue
        path, opener = workspace.result(feeder, stage), None
        with suppress(Damaged):
            record = record_to_read(path, None)
            if wanted is None:  # then all that can be asked is that each was made from those before it
                cache_key = json.loads(record["recipe"])
                is_current = all(cache_key.get(RESULT_OF + need, made) == made for need, made in current.items())
            else:
                is_current = record["fingerprint"] == wanted.get(stage)
            current[stage] = record["fingerprint"] if is_current else ""
            if is_current and current[stage] != (workspace.note("failures", feeder) or {}).get("fingerprint"):
                if record["format_version"] == 1:
                    opener = open_format_1(path, record).copy
                else:
                    require_sound(path, record, hashes)
                    opener = partial(_opened, workspace, feeder, stage, current[stage])
        if opener or (not STAGES[stage].on_request and (path.exists() or read_record(path))):
            yield cube, opener


def _opened(workspace: Workspace, feeder: str, stage: str, fingerprint: str) -> xr.Dataset:
    return open_store(workspace.result(feeder, stage), fingerprint, checked=True)


def _marked_stale(opener: Opener, why: str) -> xr.Dataset:
    return opener().assign_attrs(stale=why)


def _not_current(stale: dict[str, StageStatus]) -> str:
    name, first = next(iter(stale.items()))
    return f"these are not current: {listing(stale)}. For {name}: {first.why.rstrip('.')}. `lmv run` updates them."
