"""Tasks for Dask workers that share no disk with the flow. Their files go to them, and drafts return, by the bucket.

A worker lays the files out under a folder of its own, and runs the task with every path moved there.
"""

import copyreg
import io
import os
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
from tasks.store.bundles import bundle, digest, files_in, state_of, unpack
from tasks.store.publication import TRANSFERS
from tasks.store.records import packed_shapes

_kept: dict[tuple[str, int], tempfile.TemporaryDirectory[str]] = {}  # on a worker: a folder for each run and thread


class StagedFiles(NamedTuple):
    """A task's files in the bucket."""

    address: str
    cache: str  # this folder and the next are those of the machine that runs the flow
    home: str
    bundles: dict[str, tuple[str, bool]]  # by path there: the name of its bundle, and whether it is a folder


class BucketTransfer:
    """The flow's side of the transfer."""

    def __init__(self, bucket: Bucket, scratch: Path) -> None:
        self._bucket, self._scratch = Bucket(f"{bucket.address}/{TRANSFERS}{scratch.name}"), scratch
        self._sent: dict[Path, tuple[Any, str]] = {}  # by path: its state, and the name of its bundle then
        self._locks: dict[Path, threading.Lock] = {}  # many feeders ask for one file of prices at once

    def stage(self, arguments: tuple[Any, ...]) -> StagedFiles:
        """Send a task's inputs, the results of its feeders and their drafts, unless they are there already."""
        paths = set[Path]()
        for job in _jobs(arguments):
            paths |= {*map(Path, job.hashes), *(job.workspace.folder / job.feeder).glob("[!.]*")}
            paths |= {job.drafts.folder / job.feeder, *packed_shapes(job.workspace.pack(job.feeder))}
        bundles = dict(in_parallel(self._send, filter(Path.exists, paths)))
        return StagedFiles(self._bucket.address, str(cache_folder()), str(Path("~").expanduser()), bundles)

    def receive(self, drafts: str | None) -> None:
        if drafts:
            unpack(_download(self._bucket, drafts, self._scratch), self._scratch)

    def clear(self) -> None:
        self._bucket.delete(self._bucket.listing())

    def _send(self, path: Path) -> tuple[str, tuple[str, bool]]:
        with self._locks.setdefault(path, threading.Lock()):
            state = _states(path) if path.is_dir() else state_of(path)
            if path not in self._sent or self._sent[path][0] != state:
                self._sent[path] = state, _upload(self._bucket, bundle(path, self._scratch))
            return str(path), (self._sent[path][1], path.is_dir())


def perform_staged(staged: StagedFiles, function: str, *arguments: Any) -> tuple[Any, str | None]:
    """On the worker, perform a task among its staged files. Return its result and the name of its drafts' bundle."""
    key = _jobs(arguments)[0].drafts.folder.name, threading.get_ident()
    if key not in _kept:
        _kept[key] = tempfile.TemporaryDirectory(prefix="lmv-")
    bucket, folder = Bucket(staged.address), Path(_kept[key].name)
    away = WorkerPaths(folder / "root", Path(staged.cache), staged.home)
    arguments = _relocated(arguments, away.here)
    drafts, token = _jobs(arguments)[0].drafts.folder, worker_paths.set(away)
    try:
        drafts.mkdir(parents=True, exist_ok=True)
        in_parallel(lambda pair: _fetch(bucket, *pair, folder), set(staged.bundles.values()))
        for written, (name, is_folder) in staged.bundles.items():
            (path := away.here(Path(written))).parent.mkdir(parents=True, exist_ok=True)
            if is_folder:
                shutil.copytree(folder / name, path, copy_function=os.link)
            else:
                path.hardlink_to(folder / name)
        before = _states(drafts)
        value = perform(function, *arguments)
        changed = [file for file, state in _states(drafts).items() if before.get(file) != state]
        return value, _upload(bucket, bundle(drafts, folder, changed)) if changed else None
    except LmvError as error:
        raise type(error)(*map(as_written, error.problems)) from None
    except OSError as error:
        error.filename = error.filename and as_written(str(error.filename))
        raise
    finally:
        worker_paths.reset(token)
        shutil.rmtree(away.root, ignore_errors=True)


def clear_worker(run: str) -> None:
    for key in [key for key in _kept if key[0] == run]:
        _kept.pop(key).cleanup()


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


def _states(folder: Path) -> dict[Path, list[int] | None]:
    return {file: state_of(file) for file in files_in(folder)}


def _upload(bucket: Bucket, bundled: Path) -> str:
    bucket.upload(name := digest(bundled), bundled)
    bundled.unlink()
    return name


def _fetch(bucket: Bucket, name: str, is_folder: bool, folder: Path) -> None:
    """Bring a bundle's contents to the worker's folder, under the bundle's name, where later tasks find them too."""
    if not (folder / name).exists():
        bundled = _download(bucket, name, folder)
        (unpack(bundled, bundled.with_suffix(".unpacked")) if is_folder else bundled).rename(folder / name)


def _download(bucket: Bucket, name: str, folder: Path) -> Path:
    path = folder / uuid.uuid4().hex
    if not bucket.download(name, path) or digest(path) != name:
        raise BucketError(f"A file on its way through {bucket.address} was lost or damaged. Run again.")
    return path
