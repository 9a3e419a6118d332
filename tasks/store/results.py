"""Opening a whole study lazily, with only the results that belong together."""

import json
import logging
import os
import warnings
from contextlib import suppress
from pathlib import Path

import xarray as xr

from models.errors import LmvError, LmvWarning, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.hashes import Hashes
from tasks.inputs.remote.addresses import s3_address
from tasks.inputs.remote.bucket import BucketError
from tasks.store.cache_keys import RESULT_OF
from tasks.store.current import LastRun, last_run
from tasks.store.damage import Damaged, record_to_read
from tasks.store.freshness import FeederStatus, StageStatus, State, entry_status
from tasks.store.old_formats import open_format_1
from tasks.store.reader import open_store
from tasks.store.records import read_record
from tasks.store.workspace import Workspace
from tasks.study import stages

CUBES = {cube: stage for cube, stage in stages.CUBES.items() if stage in stages.ORDER}  # those of every feeder
PASS_THE_OUTPUT = "Pass the study's output folder, after `lmv run`."


def open_tree(folder: Path) -> xr.DataTree:
    """Return the cubes that the last run held to be current, and warn of any that have become stale since."""
    if not folder.is_dir():
        raise LmvError(f"There is no folder {folder}. {PASS_THE_OUTPUT}")
    workspace = Workspace(folder)
    last, hashes = last_run(workspace), Hashes(workspace.note("cache", "hashes"))
    cubes, left_out = _current_cubes(workspace, last, hashes)
    if not cubes and not left_out:
        raise LmvError(f"{folder} holds no results. {PASS_THE_OUTPUT}")
    notes, stale = [], dict[str, StageStatus]()
    if left_out:
        notes.append(
            f"Left out, as they are stale, damaged, failed or no longer in the catalog: {listing(left_out)}. "
            "`lmv status` says why."
        )
    try:
        stale = _stale_now(cubes, _statuses(workspace, last, hashes))
    except LmvError as error:
        notes.append(
            f"The catalog has changed since the last run, so these results may not be current: {error.problems[0]}"
        )
    if edited := {name: stage for name, stage in stale.items() if not stage.upgraded}:
        notes.append(f"The catalog or its files have changed since the last run, so {_not_current(edited)}")
    elif stale:  # not an LmvWarning, which a program may raise: an upgrade must not stop it opening what it stored
        logging.getLogger("lmv").warning("lmv has been upgraded since the last run, so %s", _not_current(stale))
    for note in notes:
        warnings.warn(note, LmvWarning, stacklevel=3)
    for name, stage in stale.items():
        cubes[name].attrs["stale"] = stage.why
    return xr.DataTree.from_dict(cubes)


def _current_cubes(workspace: Workspace, last: LastRun, hashes: Hashes) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return each current cube by its path in the tree, and the paths of the others on disk."""
    cubes, left_out = {}, []
    folders = (path for path in workspace.folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    for feeder in sorted(path.name for path in folders):
        failed, made = (workspace.note("failures", feeder) or {}).get("fingerprint"), dict[str, str]()
        for cube, stage in stages.CUBES.items():
            path, name = workspace.result(feeder, stage), f"{feeder}/{cube}"
            with suppress(Damaged):
                record = record_to_read(path, None)
                if last.wanted is None:  # then all that can be asked is that each was made from those before
                    recipe = json.loads(record["recipe"])
                    current = all(recipe.get(RESULT_OF + need, made[need]) == made[need] for need in made)
                else:
                    current = record["fingerprint"] == last.wanted.get(feeder, {}).get(stage)
                made[stage] = record["fingerprint"] if current else ""
                if current and made[stage] != failed:
                    is_old = record["format_version"] == 1
                    cubes[name] = open_format_1(path, record) if is_old else open_store(path, made[stage], hashes)
            if name not in cubes and not stages.STAGES[stage].on_request and (path.exists() or read_record(path)):
                left_out.append(name)
    return cubes, left_out


def _statuses(workspace: Workspace, last: LastRun, hashes: Hashes) -> dict[str, FeederStatus] | None:
    """Return None if the folder has been parted from its catalog."""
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


def _stale_now(cubes: dict[str, xr.Dataset], feeders: dict[str, FeederStatus] | None) -> dict[str, StageStatus]:
    states = {}
    for name in cubes if feeders is not None else ():
        feeder, cube = name.split("/")
        gone = StageStatus(State.STALE, "it is no longer in the catalog")
        states[name] = feeders[feeder].stages.get(stages.CUBES[cube], gone) if feeders and feeder in feeders else gone
    return {name: stage for name, stage in states.items() if stage.state is not State.FRESH}


def _not_current(stale: dict[str, StageStatus]) -> str:
    name, first = next(iter(stale.items()))
    return f"these are not current: {listing(stale)}. For {name}: {first.why.rstrip('.')}. `lmv run` updates them."
