"""Paths in a catalog are relative to its folder, and may be globs. One in a bucket stands for its copy in the cache."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.inputs.remote.addresses import address_of, cached_at, s3_address, worker_paths
from tasks.inputs.remote.mirror import fetched

FREE_TEXT = ("where", "name", "column", "columns", "sheet")  # may be a web address, and is never a path


def relative_name(file: Path, folder: Path) -> str:
    """Return a file's path relative to a folder, so that it stays true when the study is moved."""
    if (address := address_of(file)) and not address_of(folder):
        return address
    return Path(os.path.relpath(file, folder)).as_posix() if file.drive == folder.drive else str(file)


def on_disk(written: str) -> str:
    """Return the local path of a written one, with a leading `~/` expanded and a bucket mapped to its cache."""
    if ":/" in written and (address := s3_address(written)):
        return str(cached_at(address))
    if away := worker_paths.get():
        path = Path(away.home + written[1:] if written.startswith("~/") else written)
        return str(away.here(path)) if path.is_absolute() else written
    return os.path.expanduser(written)  # noqa: PTH111


def located(base: Path, written: str) -> Path:
    return fetched(base / on_disk(written))


def _split(base: Path, pattern: str) -> tuple[Path, tuple[str, ...]]:
    """A folder or file that exists is taken as it is named, such as `loads [2024]`. Only the rest can be a glob."""
    located(base, pattern)
    parts = Path(on_disk(pattern)).parts
    while parts and (not glob.has_magic(parts[0]) or (base / parts[0]).exists()):
        base, parts = base / parts[0], parts[1:]
    return base, parts


def is_glob(base: Path, pattern: str) -> bool:
    return bool(_split(base, pattern)[1])


def matching_files(base: Path, pattern: str) -> tuple[Path, ...]:
    """The files that a glob matches. A path that matches nothing is kept, so that errors can name it."""
    root, rest = _split(base, pattern)
    matches = glob.glob(str(Path(*rest)), root_dir=root, recursive=True) if rest else []  # noqa: PTH207
    # Excel keeps a lock file, named ~$..., beside a workbook that is open.
    files = [root / name for name in sorted(matches) if not Path(name).name.startswith("~$")]
    return tuple(file for file in files if file.is_file()) or (located(base, pattern),)


def fetch_named(folder: Path, document: dict[str, Any]) -> None:
    """Fetch all that a catalog names in buckets. Any text may be a path, and every scheme but s3 is refused."""
    problems, paths, in_bucket = [], dict[str, None](), address_of(folder)
    for key, text in _texts("", document):
        try:
            if ((":/" in text and s3_address(text)) or in_bucket) and key != "study.output":
                paths[text] = None
        except LmvError as error:
            problems.append(f"{key}: {error}")
    if problems:
        raise LmvError(*problems)
    for text in paths:
        located(folder, text)


def _texts(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, str) and value:
        yield key, value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(key, item)
    elif isinstance(value, dict):
        for name, item in value.items():
            if name not in FREE_TEXT or "." not in key:  # a dataset or a feeder may have any name
                yield from _texts(f"{key}.{name}".lstrip("."), item)
