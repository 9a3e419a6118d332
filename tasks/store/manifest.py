"""The record that each run leaves in `manifests/`: inputs, hashes, versions, timings and outcomes."""

import json
import platform
import re
import time
import zlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.store.atomic import write_text
from tasks.store.cache_keys import fingerprint, installed, stage_files
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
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
NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z\.json")
CHECKSUM = "results_checksum"


def run_name(started: float) -> str:
    return f"{datetime.fromtimestamp(started, UTC):%Y%m%dT%H%M%S.%f}Z"


def manifest_paths(workspace: Workspace) -> list[Path]:
    """Return the manifests, the oldest first."""
    return sorted(path for path in (workspace.folder / "manifests").glob("*.json") if NAME.fullmatch(path.name))


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or not {"started", "outcome"} <= manifest.keys():
        raise LmvError(f"{path} is damaged, or is not a manifest. Choose another run.")
    results = {key: value for key, value in manifest.items() if key.startswith("results") and key != CHECKSUM}
    if results and manifest.get(CHECKSUM) != _checksum(_compact(results)):
        raise LmvError(f"{path} is damaged. Choose another run.")
    return manifest


def _compact(results: dict[str, Any]) -> str:
    return json.dumps(results, separators=(",", ":"))


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def write_manifest(
    catalog: Catalog,
    hashes: Hashes,
    feeders: list[FeederStatus],
    seconds: dict[str, dict[str, float]],
    failed: dict[str, str],
    about: dict[str, Any],
    started: float,
    scratch: Path,
    results: dict[str, Any],
) -> None:
    """Write the run's manifest. `results` is what `lmv diff` needs of every feeder, and goes on one line."""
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
    line = _compact(results)
    head = json.dumps(manifest | {CHECKSUM: _checksum(line)}, indent=1).removesuffix("\n}")
    write_text(catalog.output / "manifests" / f"{run_name(started)}.json", f"{head},\n {line[1:-1]}\n}}\n", scratch)


def _entry(feeder: FeederStatus, seconds: dict[str, float], cause: str | None) -> dict[str, Any]:
    fresh = {
        name: fingerprint(feeder.cache_keys[name])
        for name, stage in feeder.stages.items()
        if stage.state is State.FRESH
    }
    return {"outcome": "failed" if cause else "done", "cause": cause, "seconds": seconds, "fingerprints": fresh}
