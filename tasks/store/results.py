"""Opening a whole study, lazily."""

import json
import warnings
from pathlib import Path

import xarray as xr

from models.errors import LmvError, LmvWarning, listing
from tasks.store.records import is_whole, read_record
from tasks.store.workspace import Workspace
from tasks.store.zarr_store import open_store
from tasks.study.stages import STAGES

CUBES = {stage.output.removesuffix(".zarr"): stage.name for stage in STAGES.values() if stage.output.endswith(".zarr")}


def current_stores(folder: Path) -> tuple[dict[str, dict[str, Path]], list[str]]:
    """The path of each cube by feeder, and the cubes on disk that the last run did not hold to be current."""
    if not folder.is_dir():
        raise LmvError(f"There is no folder {folder}. Pass the study's output folder, after `lmv run`.")
    workspace = Workspace(folder)
    wanted = workspace.note("cache", "wanted")  # absent if only the feeder folders were copied
    stores: dict[str, dict[str, Path]] = {}
    outdated = []
    for feeder in sorted(path.name for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")):
        failed, earlier = (workspace.note("failures", feeder) or {}).get("fingerprint"), None
        for cube, stage in CUBES.items():
            path = workspace.result(feeder, stage)
            if (record := read_record(path)) is None:
                continue
            own, made_from = record["fingerprint"], json.loads(record["recipe"]).values()
            expected = own if wanted is None else wanted.get(feeder, {}).get(stage)
            if own == expected != failed and (earlier is None or earlier in made_from) and is_whole(path, record):
                stores.setdefault(feeder, {})[cube] = path
            else:
                outdated.append(f"{feeder}/{cube}")
            earlier = own
    if not stores and not outdated:
        raise LmvError(f"{folder} holds no results. Pass the study's output folder, after `lmv run`.")
    return stores, outdated


def open_tree(folder: Path) -> xr.DataTree:
    stores, outdated = current_stores(folder)
    if outdated:
        warnings.warn(
            f"Left out, as they are stale, failed or no longer in the catalog: {listing(outdated)}. "
            "`lmv status` says why.",
            LmvWarning,
            stacklevel=3,
        )
    return xr.DataTree.from_dict(
        {f"{feeder}/{cube}": open_store(path) for feeder, cubes in stores.items() for cube, path in cubes.items()}
    )
