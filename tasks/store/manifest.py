"""The record that each run leaves in `manifests/`: inputs, hashes, versions, timings and outcomes."""

import json
import platform
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.store.atomic import write_text
from tasks.store.freshness import FeederStatus, State
from tasks.store.recipes import fingerprint, installed, stage_files
from tasks.study.stages import FORMAT_VERSION, STAGES

PACKAGES = (
    "lmv",
    "pandapower",
    "numpy",
    "numba",
    "clarabel",
    "pyomo",
    "highspy",
    "gurobipy",
    "xarray",
    "zarr",
    "prefect",
)


def write_manifest(
    catalog: Catalog,
    hashes: Hashes,
    feeders: list[FeederStatus],
    seconds: dict[str, dict[str, float]],
    failed: dict[str, str],
    about: dict[str, Any],
    started: float,
    scratch: Path,
) -> None:
    """Feeders that were fresh and left alone are only counted, which keeps the file small."""
    touched = [feeder for feeder in feeders if feeder.name in seconds or feeder.name in failed]
    files = {file for feeder in touched for stage in STAGES for file in stage_files(feeder.entry, stage)}
    when = datetime.fromtimestamp(started, UTC)
    manifest = {
        "format_version": FORMAT_VERSION,
        "started": when.isoformat(timespec="seconds"),
        "seconds": round(time.time() - started, 2),
        **about,
        "versions": {"python": platform.python_version(), **{package: installed(package) for package in PACKAGES}},
        "inputs": {
            relative_name(file, catalog.path.parent): hashes.of(file) for file in [catalog.path, *sorted(files)]
        },
        "feeders_left_alone": len(feeders) - len(touched),
        "feeders": {
            feeder.name: _entry(feeder, seconds.get(feeder.name, {}), failed.get(feeder.name)) for feeder in touched
        },
    }
    path = catalog.output / "manifests" / f"{when:%Y%m%dT%H%M%S.%f}Z.json"
    write_text(path, json.dumps(manifest, indent=1) + "\n", scratch)


def _entry(feeder: FeederStatus, seconds: dict[str, float], cause: str | None) -> dict[str, Any]:
    fresh = {
        name: fingerprint(feeder.recipes[name]) for name, stage in feeder.stages.items() if stage.state is State.FRESH
    }
    return {"outcome": "failed" if cause else "done", "cause": cause, "seconds": seconds, "fingerprints": fresh}
