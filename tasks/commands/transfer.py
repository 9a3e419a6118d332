"""Tasks for workers that share no disk with the flow. The files go to them, and their drafts return, by the bucket.

A worker lays the files out under a folder of its own, and runs the task with every path moved there.
"""

import copyreg
import io
import pickle
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError
from tasks.commands.jobs import Job, perform
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.remote.addresses import WorkerPaths, as_written, cache_folder, worker_paths
from tasks.inputs.remote.bucket import Bucket, BucketError, in_parallel
from tasks.store.bundles import bundle, digest, files_in, unpack
from tasks.store.publication import TRANSFERS
from tasks.store.working_copy import state_of


class StagedFiles(NamedTuple):
    """A task's files in the bucket. Each has its path, the name of its bundle, and whether it is a folder."""

    address: str
    cache: str  # this folder and the next are those of the machine that runs the flow
    home: str
    inputs: list[tuple[str, str, bool]]
    results: list[tuple[str, str, bool]]
    drafts: list[tuple[str, str, bool]]


def _jobs(arguments: tuple[Any, ...]) -> list[Job]:
    """A task's first argument is its job, or for a batch its list of jobs."""
    return arguments[0] if isinstance(arguments[0], list) else [arguments[0]]


def _relocated(arguments: tuple[Any, ...], here: Callable[[Path], Path]) -> tuple[Any, ...]:
    """Return a copy in which every path is moved, however deep it lies."""

    def moved_text(item: Job | Entry) -> dict[str, Any]:
        if isinstance(item, Job):
            return {"hashes": {str(here(Path(name))): sha256 for name, sha256 in item.hashes.items()}}
        return {"network": str(here(Path(item.network)))} if Path(item.network).is_absolute() else {}

    class Copier(pickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, Path):
                return Path, (str(here(item)),)
            if isinstance(item, Job | Entry):
                return copyreg.__newobj__, (type(item),), vars(item) | moved_text(item)  # type: ignore[attr-defined]
            return NotImplemented

    Copier(buffer := io.BytesIO()).dump(arguments)
    return pickle.loads(buffer.getvalue())


class BucketTransfer:
    """The flow's side of the transfer."""

    def __init__(self, bucket: Bucket, scratch: Path) -> None:
        self._bucket, self._scratch = bucket, scratch
        self._sent: dict[Path, tuple[Any, str]] = {}
        self._names: set[str] = set()
        self._locks: dict[Path, threading.Lock] = {}  # many feeders ask for one file of prices at once

    def stage(self, arguments: tuple[Any, ...]) -> StagedFiles:
        jobs = _jobs(arguments)
        inputs = {Path(name) for job in jobs for name in job.hashes if Path(name).is_file()}
        results = {path for job in jobs for path in (job.workspace.folder / job.feeder).glob("[!.]*")}
        drafts = {folder for job in jobs if (folder := job.scratch / job.feeder).is_dir()}
        parts = [list(in_parallel(self._send, paths)) for paths in (inputs, results, drafts)]
        return StagedFiles(self._bucket.address, str(cache_folder()), str(Path("~").expanduser()), *parts)

    def receive(self, drafts: str | None) -> None:
        if drafts:
            self._names.add(drafts)
            unpack(bundled := _fetched(self._bucket, drafts, self._scratch), self._scratch)
            bundled.unlink()

    def clear(self) -> None:
        self._bucket.delete(TRANSFERS + name for name in self._names)

    def _send(self, path: Path) -> tuple[str, str, bool]:
        with self._locks.setdefault(path, threading.Lock()):
            state = _states(path) if path.is_dir() else state_of(path)
            if self._sent.get(path, [None])[0] != state:
                self._sent[path] = state, _sent(self._bucket, bundle(path, self._scratch))
                self._names.add(self._sent[path][1])
            return str(path), self._sent[path][1], path.is_dir()


def _states(folder: Path) -> dict[Path, list[int] | None]:
    return {file: state_of(file) for file in files_in(folder)}


def _sent(bucket: Bucket, bundled: Path) -> str:
    bucket.upload(TRANSFERS + (name := digest(bundled)), bundled)
    bundled.unlink()
    return name


def _fetched(bucket: Bucket, name: str, folder: Path) -> Path:
    path = folder / uuid.uuid4().hex
    if not bucket.download(TRANSFERS + name, path) or digest(path) != name:
        raise BucketError(f"A file on its way through {bucket.address}/{TRANSFERS} was lost or damaged. Run again.")
    return path


class _WorkerCache(NamedTuple):
    """What one thread of a worker holds for one run."""

    folder: tempfile.TemporaryDirectory[str]
    bundles: dict[str, Path]  # those fetched, by name
    placed: dict[Path, str]
    results: set[Path]  # of the last task

    def lay_out(self, staged: StagedFiles, away: WorkerPaths) -> None:
        results = {away.here(Path(path)) for path, _, _ in staged.results}
        for path in self.results - results:
            _remove(path)
            self.placed.pop(path, None)
        self.results.clear()
        self.results.update(results)
        parts = (*staged.inputs, *staged.results, *staged.drafts)
        bucket, missing = Bucket(staged.address), list({name for _, name, _ in parts} - self.bundles.keys())
        fetched = in_parallel(lambda name: _fetched(bucket, name, Path(self.folder.name)), missing)
        self.bundles.update(zip(missing, fetched, strict=True))
        for written, name, is_folder in parts:
            path = away.here(Path(written))
            if self.placed.get(path) != name or not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                _remove(path)
                unpack(self.bundles[name], path) if is_folder else path.hardlink_to(self.bundles[name])
                self.placed[path] = name


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


_caches: dict[tuple[str, int], _WorkerCache] = {}


def perform_staged(staged: StagedFiles, function: str, *arguments: Any) -> tuple[Any, str | None]:
    """On the worker, perform a task among its staged files. Return its result and the name of its drafts' bundle."""
    key = _jobs(arguments)[0].scratch.name, threading.get_ident()
    if key not in _caches:
        _caches[key] = _WorkerCache(tempfile.TemporaryDirectory(prefix="lmv-"), {}, {}, set())
    folder = Path(_caches[key].folder.name)
    away = WorkerPaths(folder / "root", Path(staged.cache), staged.home)
    arguments = _relocated(arguments, away.here)
    scratch, token = _jobs(arguments)[0].scratch, worker_paths.set(away)
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        _caches[key].lay_out(staged, away)
        before = _states(scratch)
        value = perform(function, *arguments)
        changed = [file for file, state in _states(scratch).items() if before.get(file) != state]
        return value, _sent(Bucket(staged.address), bundle(scratch, folder, changed)) if changed else None
    except LmvError as error:
        raise type(error)(*map(as_written, error.problems)) from None
    except OSError as error:
        error.filename = error.filename and as_written(str(error.filename))
        raise
    finally:
        worker_paths.reset(token)
        shutil.rmtree(scratch, ignore_errors=True)


def clear_worker_caches(run: str) -> None:
    for key in [key for key in _caches if key[0] == run]:
        _caches.pop(key).folder.cleanup()
