"""Replacing files and folders so that a reader, or a crash, sees the old one or the new one."""

import ctypes
import os
import sys
import uuid
from pathlib import Path

AT_FDCWD, SWAP = -100, 2


def write_text(path: Path, text: str, scratch: Path) -> None:
    write_bytes(path, text.encode(), scratch)


def write_bytes(path: Path, data: bytes, scratch: Path) -> None:
    """`scratch` is a folder on the same disk. A file that already says this is left untouched."""
    if path.is_file() and path.read_bytes() == data:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = scratch / uuid.uuid4().hex
    draft.write_bytes(data)
    draft.replace(path)


def keep_aside(path: Path) -> Path:
    """Move what is in our way but was not written by us."""
    number = 1
    while os.path.lexists(kept := path.with_name(f"{path.stem}.kept{number}{path.suffix}")):
        number += 1
    return path.rename(kept)


def parked(target: Path) -> Path:
    """Where the old folder waits while it is replaced, on a disk that cannot swap two folders."""
    return target.with_name(f".{target.name}.previous")


def readable(target: Path) -> Path:
    """The target, or its last good version if a crash came between the two steps of replacing it."""
    return parked(target) if not target.exists() and parked(target).exists() else target


def replace_folder(new: Path, target: Path) -> None:
    """Put `new` at `target`. Any old folder ends up at `new`, for the caller to remove."""
    previous = parked(target)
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


def _swap(one: Path, other: Path) -> bool:
    """Exchange two paths in one step, where the system and the disk can."""
    if sys.platform == "win32":
        return False
    libc, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(AT_FDCWD, first, AT_FDCWD, second, SWAP) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, SWAP) == 0
