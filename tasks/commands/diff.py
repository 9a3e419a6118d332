"""`lmv diff`: finding the two runs that the user means, and comparing them."""

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.loader import read_catalog
from tasks.report.changes import Changes, compare
from tasks.report.history import of_manifest, run_label
from tasks.report.snapshot import Snapshot
from tasks.store.manifest import manifest_paths, read_manifest
from tasks.store.working_copy import output_folder
from tasks.store.workspace import Workspace

TIME = re.compile(r"\d{4}-?\d\d(-?\d\d([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)?)?)?(Z|Z\.json| UTC)?")
CHOICES = "Give an output folder, a manifest, a run from `lmv diff --list`, or a date such as 2026-11-30."


def _output(catalog: Path) -> Workspace:
    """Return the study's output folder. Past runs can be compared while a feeder's entry is broken."""
    study = read_catalog(catalog)
    workspace = Workspace(output_folder(study.bucket or study.output))
    if study.problems and not manifest_paths(workspace):
        raise LmvError(*study.problems)
    return workspace


def diff(catalog: Path, old: str | None, new: str | None, feeders: list[str], over: float) -> Changes:
    """Compare two runs. Without `new` it is the study's last, and without `old` the one before that."""
    output = cache(lambda: _output(catalog))  # it may have to be fetched from a bucket
    before = _named(old, output) if old else _latest(output(), back=2)
    after = _named(new, output) if new else _latest(output())
    names = list(before.feeders | after.feeders)
    chosen = {name for pattern in feeders for name in _matching(pattern, names)} or set(names)
    items = [change for change in compare(before, after, over) if change.feeder in chosen]
    return Changes(_label(before, old), _label(after, new), items)


def _label(snapshot: Snapshot, name: str | None) -> str:
    return run_label(snapshot.run) + (f" in {name}" if name and ("://" in name or Path(name).is_dir()) else "")


def _matching(pattern: str, names: list[str]) -> list[str]:
    """As in a run, a feeder's own name is no glob, and that of a network selects its islands."""
    matching = [name for name in names if re.fullmatch(rf"{re.escape(pattern)}(-\d+)?", name)]
    if not (matching := matching or [name for name in names if fnmatchcase(name, pattern)]):
        raise LmvError(f"No feeder matches `{pattern}`. {suggestion(pattern, names)}")
    return matching


def _latest(workspace: Workspace, back: int = 1) -> Snapshot:
    if not (runs := manifest_paths(workspace)):
        raise LmvError(f"{workspace.folder} holds no manifest of a run. Give a study's output folder, after `lmv run`.")
    if len(runs) < back:
        raise LmvError(f"{workspace.folder} has only one run, so there is nothing to compare. Name two output folders.")
    return of_manifest(runs[-back])


def _named(name: str, output: Callable[[], Workspace]) -> Snapshot:
    if (path := output_folder(name)).is_dir():
        is_study = (path / DEFAULT_CATALOG).is_file() and not (path / "summary.csv").is_file()
        return _latest(_output(path / DEFAULT_CATALOG) if is_study else Workspace(path))
    if path.is_file():
        return of_manifest(path)
    if not TIME.fullmatch(name):
        raise LmvError(f"There is no folder, file or run `{name}`. {CHOICES}")
    digits, runs = re.sub(r"\D", "", name), manifest_paths(output())
    if not (by_then := [run for run in runs if re.sub(r"\D", "", run.stem)[: len(digits)] <= digits]):
        first = f"The oldest that is kept is {run_label(runs[0].stem)}." if runs else "Run `lmv run` first."
        raise LmvError(f"{output().folder} has no run from {name} or before. {first}")
    return of_manifest(by_then[-1])


def listed_runs(catalog: Path) -> Iterator[dict[str, str]]:
    """Yield the runs that are kept, the oldest first."""
    workspace = _output(catalog)
    if not (runs := manifest_paths(workspace)):
        raise LmvError(f"{workspace.folder} has no run. Run `lmv run` first.")
    for path in runs:
        try:
            manifest = read_manifest(path)
        except LmvError:
            manifest = {"outcome": "damaged"}
        yield {"run": path.stem, "outcome": manifest["outcome"], "changes": manifest.get("changes", "")}
