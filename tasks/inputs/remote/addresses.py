"""`s3://` addresses, and the place of each in the cache folder. Standard library only."""

import os
import re
import tempfile
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from models.errors import LmvError

SCHEME = re.compile(r"\s*([A-Za-z][\w+.:-]+)://")  # one letter is a drive
BUCKET = re.compile(r"[A-Za-z0-9][\w.-]*")
INPUTS, RESULTS = "s3-inputs", "s3-results"


class WorkerPaths(NamedTuple):
    """On a worker with no shared disk, the files of the machine that runs the flow lie under a folder of its own."""

    root: Path
    cache: Path  # these two as that machine has them
    home: str

    def here(self, path: Path) -> Path:
        return path if path.is_relative_to(self.root) else self.root.joinpath(*path.parts[1:])


worker_paths: ContextVar[WorkerPaths | None] = ContextVar("worker_paths", default=None)


def cache_folder() -> Path:
    if away := worker_paths.get():
        return away.here(away.cache)
    if chosen := os.environ.get("LMV_CACHE_DIR"):
        return Path(chosen).absolute()
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(caches, "lmv") if Path(caches).is_absolute() else Path(tempfile.gettempdir(), "lmv")


def make_cache_folder() -> None:
    """The cache holds what the buckets hold, so it is closed to other users."""
    try:
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise LmvError(
            f"Cannot make the cache folder {cache_folder()} ({error.strerror}). "
            "Set LMV_CACHE_DIR to a folder that you can write to."
        ) from None


def is_safe_name(name: str) -> bool:
    """A key can hold what a file's name cannot, or what would lead out of its folder."""
    return name not in ("", ".", "..") and "\0" not in name and not (os.name == "nt" and re.search(r"[\\:]", name))


def s3_address(written: str | Path) -> str | None:
    """Return the address in its plain form, or None for a path on a disk. Any other scheme is refused."""
    text = str(written) if isinstance(written, str) else written.as_posix()
    # `Path` and some shells turn the two slashes into one.
    text = re.sub(r"(?i)^(s3|s3a|gs|gcs|az|abfss?|https?|s?ftp|hdfs|file):/(?!/)", r"\1://", text)
    if not (scheme := SCHEME.match(text)):
        return None
    if scheme[1].lower() != "s3":
        raise LmvError(f"`{scheme[1]}://` is not supported. Give a path on a disk, or an address that begins s3://.")
    bucket, *key = text[scheme.end() :].split("/")
    if ":" in bucket or "@" in bucket:  # what follows may be a secret, so it is not repeated
        raise LmvError("An s3:// address takes no credentials or host. Use AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL.")
    key = [part for part in key if part not in ("", ".")]
    if not BUCKET.fullmatch(bucket) or not all(map(is_safe_name, key)):
        raise LmvError(f"{text} is not an address in a bucket. Write s3://bucket/folder/file, with no `..` in it.")
    return "/".join(["s3:/", bucket, *key])


def cached_at(address: str, tree: str = INPUTS) -> Path:
    return cache_folder().joinpath(tree, *address.removeprefix("s3://").split("/"))


def address_of(path: Path, tree: str = INPUTS) -> str | None:
    """Return the address that a path in the cache stands for."""
    if tree not in path.parts:
        return None
    plain, root = Path(os.path.normpath(path)), Path(os.path.normpath(cache_folder() / tree))
    return f"s3://{plain.relative_to(root).as_posix()}" if root in plain.parents else None


def as_written(text: str | Path) -> str:
    """Return a message with the address in place of each path in the cache."""
    text = str(text)
    for tree in (INPUTS, RESULTS):
        if tree in text:
            text = text.replace(f"{cache_folder() / tree}{os.sep}", "s3://")
    return text.replace(str(away.root), "") if (away := worker_paths.get()) else text


def refuse_address(path: Path, what: str) -> None:
    if s3_address(path):
        raise LmvError(f"{what} writes to a disk, not to s3://. Give a folder, and copy that to the bucket.")
