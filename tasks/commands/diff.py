"""`lmv diff`: finding the two runs that the user means, and comparing them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.loader import read_catalog
from tasks.report.changes import Changes, compare
from tasks.report.history import Moment, of_folder, of_manifest, run_label
from tasks.report.snapshot import Snapshot
from tasks.store.manifest import manifest_paths, read_manifest
from tasks.store.working_copy import output_folder
from tasks.store.workspace import Workspace

TIME = re.compile(r"\d{4}-?\d\d(-?\d\d([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)?)?)?(Z|Z\.json| UTC)?")
CHOICES = "Give an output folder, a manifest, a run from `lmv diff --list`, or a date such as 2026-11-30."


def _output(catalog: Path) -> Workspace:
    """Past runs can be compared while a feeder's entry is broken."""
    study = read_catalog(catalog)
    workspace = Workspace(output_folder(study.bucket or study.output))
    if study.problems and not manifest_paths(workspace):
        raise LmvError(*study.problems)
    return workspace


def diff(catalog: Path, old: str | None, new: str | None, feeders: list[str], over: float) -> Changes:
    """Without `new`, up to the study's last run; without either, from the run before that."""
    study_output = cache(lambda: _output(catalog))
    before = _named(old, study_output) if old else _before_last(study_output())
    after = _named(new, study_output) if new else of_folder(study_output())
    names = list(before.snapshot.feeders | after.snapshot.feeders)
    chosen = {name for pattern in feeders for name in _matching(pattern, names)} or set(names)
    items = compare(_only(before.snapshot, chosen), _only(after.snapshot, chosen), over)
    return Changes(_label(before, old), _label(after, new), items)


def _label(moment: Moment, name: str | None) -> str:
    return f"{moment.label} in {name}" if name and ("://" in name or Path(name).is_dir()) else moment.label


def _only(snapshot: Snapshot, names: set[str]) -> Snapshot:
    return replace(snapshot, feeders={name: feeder for name, feeder in snapshot.feeders.items() if name in names})


def _matching(pattern: str, names: list[str]) -> list[str]:
    """As in a run, a feeder's own name is no glob, and that of a network selects its islands."""
    matching = [name for name in names if re.fullmatch(rf"{re.escape(pattern)}(-\d+)?", name)]
    if not (matching := matching or [name for name in names if fnmatchcase(name, pattern)]):
        raise LmvError(f"No feeder matches `{pattern}`. {suggestion(pattern, names)}")
    return matching


def _before_last(workspace: Workspace) -> Moment:
    if len(runs := manifest_paths(workspace)) < 2:
        have = "only one run" if runs else "no run"
        raise LmvError(f"{workspace.folder} has {have}, so there is nothing to compare. Name two output folders.")
    return of_manifest(runs[-2])


def _named(name: str, study_output: Callable[[], Workspace]) -> Moment:
    path = output_folder(name)
    if path.is_dir():
        is_study = (path / DEFAULT_CATALOG).is_file() and not (path / "summary.csv").is_file()
        return of_folder(_output(path / DEFAULT_CATALOG) if is_study else Workspace(path))
    if path.is_file():
        return of_manifest(path)
    if not TIME.fullmatch(name):
        raise LmvError(f"There is no folder, file or run `{name}`. {CHOICES}")
    digits, runs = re.sub(r"\D", "", name), manifest_paths(study_output())
    if not (by_then := [run for run in runs if re.sub(r"\D", "", run.stem)[: len(digits)] <= digits]):
        first = f"The oldest that is kept is {run_label(runs[0].stem)}." if runs else "Run `lmv run` first."
        raise LmvError(f"{study_output().folder} has no run from {name} or before. {first}")
    return of_manifest(by_then[-1])


def listed_runs(catalog: Path) -> Iterator[dict[str, str]]:
    """The oldest first."""
    workspace = _output(catalog)
    if not (runs := manifest_paths(workspace)):
        raise LmvError(f"{workspace.folder} has no run. Run `lmv run` first.")
    for path in runs:
        try:
            manifest = read_manifest(path)
        except LmvError:
            manifest = {"outcome": "damaged"}
        yield {"run": path.stem, "outcome": manifest["outcome"], "changes": manifest.get("changes", "")}
