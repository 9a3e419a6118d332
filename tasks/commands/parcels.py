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
from typing import Any, NamedTuple, TypeVar

from models.errors import LmvError
from tasks.commands.jobs import Job, Parcel
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.remote.addresses import Borrowed, as_written, borrowed, cache_folder
from tasks.inputs.remote.bucket import Bucket, BucketError, side_by_side
from tasks.store.bundles import bundle, digest, files_in, unpack
from tasks.store.publication import PARCELS
from tasks.store.working_copy import state_of

T = TypeVar("T")


class Returned(NamedTuple):
    value: Any  # that a task gave
    drafts: str | None  # the name of their bundle


def _copied(thing: T, fields: Callable[[Job | Entry], dict[str, Any]], moved: Callable[[Path], Path]) -> T:
    """A copy in which each job and entry has these fields and each path is moved, however deep they lie."""

    class Copier(pickle.Pickler):
        def reducer_override(self, one: Any) -> Any:
            if isinstance(one, Path):
                return Path, (str(moved(one)),)
            if isinstance(one, Job | Entry):
                return copyreg.__newobj__, (type(one),), vars(one) | fields(one)  # type: ignore[attr-defined]
            return NotImplemented

    Copier(buffer := io.BytesIO()).dump(thing)
    return pickle.loads(buffer.getvalue())


class Courier:
    """On the side of the flow."""

    def __init__(self, bucket: Bucket, scratch: Path) -> None:
        self._bucket, self._scratch = bucket, scratch
        self._sent: dict[Path, tuple[Any, str]] = {}
        self._names: set[str] = set()
        self._turns: dict[Path, threading.Lock] = {}  # many feeders ask for one file of prices at once

    def with_parcel(self, parameters: T) -> T:
        jobs: list[Job] = []

        def note(one: Job | Entry) -> dict[str, Any]:
            jobs.extend([one] if isinstance(one, Job) else [])
            return {}

        _copied(parameters, note, lambda path: path)
        inputs = {Path(name) for job in jobs for name in job.hashes if Path(name).is_file()}
        results = {path for job in jobs for path in (job.workspace.folder / job.feeder).glob("[!.]*")}
        drafts = {folder for job in jobs if (folder := job.scratch / job.feeder).is_dir()}
        parts = [tuple(side_by_side(self._send, paths)) for paths in (inputs, results, drafts)]
        parcel = Parcel(self._bucket.address, str(cache_folder()), str(Path("~").expanduser()), *parts)
        return _copied(parameters, lambda one: {"parcel": parcel} if isinstance(one, Job) else {}, lambda path: path)

    def received(self, result: Returned) -> Any:
        if result.drafts:
            self._names.add(result.drafts)
            unpack(bundled := _fetched(self._bucket, result.drafts, self._scratch), self._scratch)
            bundled.unlink()
        return result.value

    def clear(self) -> None:
        self._bucket.delete(PARCELS + name for name in self._names)

    def _send(self, path: Path) -> tuple[str, str, bool]:
        with self._turns.setdefault(path, threading.Lock()):
            state = _states(path) if path.is_dir() else state_of(path)
            if self._sent.get(path, [None])[0] != state:
                self._sent[path] = state, _sent(self._bucket, bundle(path, self._scratch))
                self._names.add(self._sent[path][1])
            return str(path), self._sent[path][1], path.is_dir()


def _states(folder: Path) -> dict[Path, list[int] | None]:
    return {file: state_of(file) for file in files_in(folder)}


def _sent(bucket: Bucket, bundled: Path) -> str:
    bucket.upload(PARCELS + (name := digest(bundled)), bundled)
    bundled.unlink()
    return name


def _fetched(bucket: Bucket, name: str, folder: Path) -> Path:
    path = folder / uuid.uuid4().hex
    if not bucket.download(PARCELS + name, path) or digest(path) != name:
        raise BucketError(f"A file on its way through {bucket.address}/{PARCELS} was lost or damaged. Run again.")
    return path


class _Depot(NamedTuple):
    """What one thread of a worker holds for one run."""

    folder: tempfile.TemporaryDirectory[str]
    bundles: dict[str, Path]  # those fetched, by name
    placed: dict[Path, str]
    results: set[Path]  # of the last task

    def lay_out(self, parcel: Parcel, away: Borrowed) -> None:
        results = {away.here(Path(path)) for path, _, _ in parcel.results}
        for path in self.results - results:
            _remove(path)
            self.placed.pop(path, None)
        self.results.clear()
        self.results.update(results)
        parts = (*parcel.inputs, *parcel.results, *parcel.drafts)
        bucket, missing = Bucket(parcel.address), list({name for _, name, _ in parts} - self.bundles.keys())
        fetched = side_by_side(lambda name: _fetched(bucket, name, Path(self.folder.name)), missing)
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


_depots: dict[tuple[str, int], _Depot] = {}


def work_away(body: Callable[..., Any], job: Job, *arguments: Any, **named: Any) -> Returned:
    """On the side of the worker."""
    parcel, key = job.parcel, (job.scratch.name, threading.get_ident())
    assert parcel
    if key not in _depots:
        _depots[key] = _Depot(tempfile.TemporaryDirectory(prefix="lmv-"), {}, {}, set())
    folder = Path(_depots[key].folder.name)
    away = Borrowed(folder / "root", Path(parcel.cache), parcel.home)

    def fields(one: Job | Entry) -> dict[str, Any]:
        if isinstance(one, Job):
            return {"parcel": None, "hashes": {str(away.here(Path(name))): found for name, found in one.hashes.items()}}
        return {"network": str(away.here(Path(one.network)))} if Path(one.network).is_absolute() else {}

    job, arguments, named = _copied((job, arguments, named), fields, away.here)
    token = borrowed.set(away)
    try:
        job.scratch.mkdir(parents=True, exist_ok=True)
        _depots[key].lay_out(parcel, away)
        before = _states(job.scratch)
        value = body(job, *arguments, **named)
        changed = [file for file, state in _states(job.scratch).items() if before.get(file) != state]
        return Returned(value, _sent(Bucket(parcel.address), bundle(job.scratch, folder, changed)) if changed else None)
    except LmvError as error:
        raise type(error)(*map(as_written, error.problems)) from None
    except OSError as error:
        error.filename = error.filename and as_written(str(error.filename))
        raise
    finally:
        borrowed.reset(token)
        shutil.rmtree(job.scratch, ignore_errors=True)


def clear_depots(run: str) -> None:
    for key in [key for key in _depots if key[0] == run]:
        _depots.pop(key).folder.cleanup()
