"""Opening a whole study, lazily."""

import json
import logging
import os
import warnings
from pathlib import Path

import xarray as xr

from models.errors import LmvError, LmvWarning, listing
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.hashes import Hashes
from tasks.inputs.remote.addresses import s3_address
from tasks.inputs.remote.bucket import BucketError
from tasks.store.current import Current, last_current
from tasks.store.damage import fault
from tasks.store.freshness import FeederStatus, StageStatus, State, entry_status
from tasks.store.provenance import Provenance
from tasks.store.records import read_record
from tasks.store.workspace import Workspace
from tasks.store.zarr_store import open_store
from tasks.study.stages import STAGES

CUBES = {stage.output.removesuffix(".zarr"): stage.name for stage in STAGES.values() if stage.output.endswith(".zarr")}


def open_tree(folder: Path) -> xr.DataTree:
    """The cubes that the last run held to be current, with a warning for any that the catalog has left behind since."""
    if not folder.is_dir():
        raise LmvError(f"There is no folder {folder}. Pass the study's output folder, after `lmv run`.")
    workspace = Workspace(folder)
    last = last_current(workspace)
    stores, left_out = _by_the_last_run(workspace, last)
    if not stores and not left_out:
        raise LmvError(f"{folder} holds no results. Pass the study's output folder, after `lmv run`.")
    notes = []
    if left_out:
        notes.append(
            f"Left out, as they are stale, damaged, failed or no longer in the catalog: {listing(left_out)}. "
            "`lmv status` says why."
        )
    stale: dict[str, StageStatus] = {}
    try:
        stale = _overtaken(stores, _by_the_catalog(workspace, last))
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
    cubes = {f"{feeder}/{cube}": open_store(path) for (feeder, cube), path in stores.items()}
    for name, stage in stale.items():
        cubes[name].attrs["stale"] = stage.why
    return xr.DataTree.from_dict(cubes)


def _by_the_last_run(workspace: Workspace, last: Current) -> tuple[dict[tuple[str, str], Path], list[str]]:
    """The path of each current cube, and the others on disk."""
    stores, left_out, hashes = {}, [], Hashes(workspace.note("cache", "hashes"))
    folders = (path for path in workspace.folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    for feeder in sorted(path.name for path in folders):
        failed, earlier = (workspace.note("failures", feeder) or {}).get("fingerprint"), None
        for cube, stage in CUBES.items():
            path = workspace.result(feeder, stage)
            if (stored := _if_whole(path, hashes)) is None:
                left_out += [f"{feeder}/{cube}"] * path.exists()
                continue
            if last.wanted is None:  # then all that can be asked is that they belong together
                current = earlier is None or earlier in json.loads(stored.recipe).values()
            else:
                current = stored.fingerprint == last.wanted.get(feeder, {}).get(stage)
            if current and stored.fingerprint != failed:
                stores[feeder, cube] = path
            else:
                left_out.append(f"{feeder}/{cube}")
            earlier = stored.fingerprint if current else ""
    return stores, left_out


def _if_whole(path: Path, hashes: Hashes) -> Provenance | None:
    try:
        return Provenance.of(record) if (record := read_record(path)) and not fault(path, record, hashes) else None
    except ValueError:
        return None


def _by_the_catalog(workspace: Workspace, last: Current) -> dict[str, FeederStatus] | None:
    """None if the folder has been parted from its catalog."""
    address = s3_address(last.catalog or "")
    path = Path(os.path.normpath(workspace.folder / (last.catalog or f"../{DEFAULT_CATALOG}")))
    if not (address or path.is_file()):
        return None
    try:
        catalog, hashes = load_catalog(address or path, last.engine), Hashes(workspace.note("cache", "hashes"))
    except BucketError:  # a reader of results may have no right to the inputs
        return None
    if catalog.output.resolve() != workspace.folder.resolve():
        return None
    return {feeder.name: feeder for entry in catalog.entries for feeder in entry_status(workspace, entry, hashes)}


def _overtaken(stores: dict[tuple[str, str], Path], feeders: dict[str, FeederStatus] | None) -> dict[str, StageStatus]:
    if feeders is None:
        return {}
    gone = StageStatus(State.STALE, "it is no longer in the catalog")
    stages = {f"{name}/{cube}": feeders[name].stages[CUBES[cube]] if name in feeders else gone for name, cube in stores}
    return {name: stage for name, stage in stages.items() if stage.state is not State.FRESH}


def _not_current(stale: dict[str, StageStatus]) -> str:
    name, first = next(iter(stale.items()))
    return f"these are not current: {listing(stale)}. For {name}: {first.why.rstrip('.')}. `lmv run` updates them."
