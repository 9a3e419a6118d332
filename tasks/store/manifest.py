"""What each run leaves under the time of its start: a manifest of its inputs, timings and outcomes, and a log."""

import json
import platform
import re
import time
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.store.atomic import write_bytes
from tasks.store.cache_keys import installed
from tasks.store.workspace import Workspace
from tasks.study.stages import FORMAT_VERSION

SOLVERS = ("clarabel", "pyomo", "highspy", "gurobipy")
PACKAGES = ("lmv", "pandapower", "numpy", "numba", *SOLVERS, "xarray", "zarr", "prefect")
RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z")
MANIFESTS, LOGS = "manifests/*.json", "logs/*.log"
CHECKSUM = "results_checksum"


def run_name(started: float) -> str:
    return f"{datetime.fromtimestamp(started, UTC):%Y%m%dT%H%M%S.%f}Z"


def log_path(workspace: Workspace, started: float) -> Path:
    return workspace.folder / LOGS.replace("*", run_name(started))


def manifest_paths(workspace: Workspace, kind: str = MANIFESTS) -> list[Path]:
    """Return the manifests or the logs, the oldest first. One that has been renamed is somebody's to keep."""
    return sorted(path for path in workspace.folder.glob(kind) if RUN_NAME.fullmatch(path.stem))


def prune(workspace: Workspace, keep: int) -> None:
    """Leave only the manifests and logs of the last runs."""
    for path in (*manifest_paths(workspace)[:-keep], *manifest_paths(workspace, LOGS)[:-keep]):
        with suppress(OSError):
            path.unlink()


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or not {"started", "outcome"} <= manifest.keys():
        raise LmvError(f"{path} is damaged, or is not a manifest. Choose another run.")
    results = {key: value for key, value in manifest.items() if key.startswith("results") and key != CHECKSUM}
    if results and manifest.get(CHECKSUM) != _on_one_line(results)[1]:
        raise LmvError(f"{path} is damaged. Choose another run.")
    return manifest


def write_manifest(
    workspace: Workspace, started: float, about: dict[str, Any], results: dict[str, Any], scratch: Path
) -> None:
    """Write a run's manifest. `results` is what `lmv diff` needs of every feeder, and goes on one line."""
    line, checksum = _on_one_line(results)
    manifest = {
        "format_version": FORMAT_VERSION,
        "started": datetime.fromtimestamp(started, UTC).isoformat(timespec="seconds"),
        "seconds": round(time.time() - started, 2),
        "versions": {"python": platform.python_version(), **{package: installed(package) for package in PACKAGES}},
        **about,
        CHECKSUM: checksum,
    }
    text = json.dumps(manifest, indent=1).removesuffix("\n}") + f",\n {line[1:-1]}\n}}\n"
    write_bytes(workspace.folder / MANIFESTS.replace("*", run_name(started)), text.encode(), scratch)


def _on_one_line(results: dict[str, Any]) -> tuple[str, str]:
    """Return the results as compact JSON, and its checksum."""
    line = json.dumps(results, separators=(",", ":"))
    return line, f"{zlib.crc32(line.encode()):08x}"
