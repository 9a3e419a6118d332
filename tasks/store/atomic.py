"""Replacing files and folders so that a reader, or a crash, sees the old one or the new one.

The new one is forced to disk first. Otherwise a power cut could leave its name on the disk without its contents.
"""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

AT_FDCWD, SWAP = -100, 2
SYNCS_AT_ONCE = 8  # a disk serves them with one commit of its journal


def write_bytes(path: Path, data: bytes, scratch: Path) -> None:
    """Write a file by way of `scratch`, a folder on the same disk. One that already says this is left untouched."""
    if path.is_file() and path.read_bytes() == data:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = scratch / uuid.uuid4().hex
    draft.write_bytes(data)
    replace_file(draft, path)


def _force_to_disk(path: str | Path) -> None:
    if sys.platform == "win32" and not (Path(path).is_file() and os.access(path, os.W_OK)):
        return  # it syncs only what is open for writing
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network disks cannot
            raise
    finally:
        os.close(descriptor)


@cache
def _sync_threads(process: int) -> ThreadPoolExecutor:
    """Starting them costs more than a small store's syncs. A forked process needs its own."""
    return ThreadPoolExecutor(SYNCS_AT_ONCE)


def replace_file(new: Path, target: Path) -> None:
    _force_to_disk(new)
    new.replace(target)
    _force_to_disk(target.parent)


def keep_aside(path: Path) -> Path:
    """Rename a file or folder that is in the way but that lmv did not write, and return its new path."""
    number = 1
    while os.path.lexists(kept := path.with_name(f"{path.stem}.kept{number}{path.suffix}")):
        number += 1
    return path.rename(kept)


def backup_path(target: Path) -> Path:
    """Return where the old folder waits while it is replaced, on a disk that cannot swap two folders."""
    return target.with_name(f".{target.name}.previous")


def readable(target: Path) -> Path:
    """Return the target, or its last good version if a crash came between the two steps of replacing it."""
    return backup_path(target) if not target.exists() and backup_path(target).exists() else target


def replace_folder(new: Path, target: Path) -> None:
    """Put `new` at `target`. Any old folder is removed."""
    inside = [f"{folder}/{name}" for folder, _, files in os.walk(new) for name in (*files, ".")]
    list(_sync_threads(os.getpid()).map(_force_to_disk, (name for name in inside if not Path(name).is_symlink())))
    previous = backup_path(target)
    if previous.exists() and not (previous / "zarr.json").is_file():
        keep_aside(previous)
    if previous.exists():
        previous.rename(new.with_name(uuid.uuid4().hex) if target.exists() else target)
    if not target.exists():
        new.rename(target)
    elif not _swap(new, target):
        target.rename(previous)
        try:
            new.rename(target)
        except OSError:
            previous.rename(target)
            raise
        previous.rename(new)
    _force_to_disk(target.parent)
    shutil.rmtree(new, ignore_errors=True)


def _swap(new: Path, old: Path) -> bool:
    """Exchange two paths in one step, where the system and the disk can."""
    if sys.platform == "win32":
        return False
    libc, first, second = ctypes.CDLL(None), os.fsencode(new), os.fsencode(old)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(AT_FDCWD, first, AT_FDCWD, second, SWAP) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, SWAP) == 0
