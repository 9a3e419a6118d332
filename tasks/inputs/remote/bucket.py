"""The few requests that are made of S3, through s3fs. Credentials are botocore's business, and never pass here."""

import errno
import mimetypes
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from models.errors import LmvError, without_secrets

AT_ONCE = 16
ABSENT = "absent"  # in place of a tag: write only if there is no such object
CREDENTIALS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, to credentials that may"

Item = TypeVar("Item")
T = TypeVar("T")


class BucketError(LmvError):
    """A request failed, after its retries."""


class Overtaken(Exception):
    """A conditional write found that somebody else had written first."""


class Object(NamedTuple):
    tag: str  # the ETag, which changes with the content
    size: int
    age_s: float  # by the server's clock, as ours may be wrong


@cache
def _filesystem(environment: tuple[tuple[str, str], ...]) -> Any:
    """One for each set of AWS variables, as a program may change them between studies."""
    if not find_spec("s3fs"):
        raise LmvError("An s3:// address needs s3fs. Install lmv with its `s3` extra.")
    import s3fs

    # s3fs has retries of its own, which botocore's would multiply.
    config = {"max_pool_connections": AT_ONCE, "retries": {"total_max_attempts": 3, "mode": "standard"}}
    return s3fs.S3FileSystem(
        skip_instance_cache=True, use_listings_cache=False, max_concurrency=1, config_kwargs=config
    )


def side_by_side(work: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    threads = ThreadPoolExecutor(AT_ONCE)
    try:
        return list(threads.map(work, items))
    finally:
        threads.shutdown(cancel_futures=True)


class Bucket:
    """A folder in a bucket. Names are relative to it, and are never read as globs."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._bucket, _, folder = address.removeprefix("s3://").partition("/")
        self._prefix = f"{folder}/" if folder else ""

    def listing(self, folder: str = "", deep: bool = True) -> dict[str, Object]:
        """By name. Unless `deep`, each folder inside is one name that ends in a slash."""
        found: dict[str, Object] = {}
        options = {"Prefix": self._prefix + folder} | ({} if deep else {"Delimiter": "/"})
        while True:
            with self._asking("list", folder) as files:
                page = files.call_s3("list_objects_v2", Bucket=self._bucket, **options)
            date = page["ResponseMetadata"]["HTTPHeaders"].get("date", "")
            now = parsedate_to_datetime(date[:29]) if date else datetime.now(UTC)
            for one in page.get("Contents", ()):
                found[one["Key"]] = Object(one["ETag"], one["Size"], (now - one["LastModified"]).total_seconds())
            found |= {one["Prefix"]: Object("", 0, 0) for one in page.get("CommonPrefixes", ())}
            if not page.get("IsTruncated"):
                return {key.removeprefix(self._prefix): one for key, one in found.items()}
            options["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, name: str) -> bytes | None:
        with self._asking("read", name) as files:
            try:
                return files.cat_file(self._path(name))
            except FileNotFoundError as error:
                if _code(error) == "NoSuchBucket":
                    raise
                return None

    def download(self, name: str, target: Path) -> bool:
        """Whether there is such an object."""
        with self._asking("read", name) as files:
            try:
                files.get_file(self._path(name), str(target))
            except FileNotFoundError:
                return False
        return True

    def upload(self, name: str, source: Path) -> None:
        with self._asking("write", name) as files:
            files.put_file(str(source), self._path(name))

    def write(self, name: str, data: bytes) -> str:
        """Returns its tag."""
        with self._asking("write", name) as files:
            return self._put(files, name, data, {})

    def swap(self, name: str, data: bytes, tag: str) -> str:
        """Write only over the object that has this tag, and return the new tag."""
        condition = {"IfNoneMatch": "*"} if tag == ABSENT else {"IfMatch": tag}
        with self._asking("write", name) as files:
            try:
                return self._put(files, name, data, condition)
            except OSError as error:
                if _code(error) not in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                    raise
        # A request whose answer was lost is sent again, and then finds its own work in the way.
        if (found := self.listing(name).get(name)) and found.size == len(data) and self.read(name) == data:
            return found.tag
        raise Overtaken

    def delete(self, names: Iterable[str]) -> None:
        keys = [{"Key": self._prefix + name} for name in names]
        for first in range(0, len(keys), 1000):
            with self._asking("delete in", "") as files:
                chosen = {"Objects": keys[first : first + 1000], "Quiet": True}
                if refused := files.call_s3("delete_objects", Bucket=self._bucket, Delete=chosen).get("Errors"):
                    raise PermissionError(refused[0].get("Message"))

    def _put(self, files: Any, name: str, data: bytes, condition: dict[str, str]) -> str:
        """With its type, so that a browser shows a page rather than saving it."""
        kind = mimetypes.guess_type(name.rpartition("/")[2])[0] or "application/octet-stream"
        options = {"Bucket": self._bucket, "Key": self._prefix + name, "ContentType": kind} | condition
        return files.call_s3("put_object", Body=data, **options)["ETag"]

    def _path(self, name: str) -> str:
        return f"{self._bucket}/{self._prefix}{name}"

    @contextmanager
    def _asking(self, verb: str, name: str) -> Iterator[Any]:
        files = _filesystem(tuple(sorted(one for one in os.environ.items() if one[0].startswith("AWS_"))))
        try:
            yield files
        except Exception as error:  # botocore's and aiohttp's errors have no common base
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            said = f"Cannot {verb} {self.address}/{name} ({str(error).rstrip('.')}). {_remedy(error, verb)}"
            raise BucketError(without_secrets(said)) from None


def is_readable(address: str) -> bool:
    try:
        Bucket(address).listing(deep=False)
    except LmvError:
        return False
    return True


def _code(error: BaseException) -> str:
    return (getattr(error.__cause__, "response", None) or {}).get("Error", {}).get("Code", "")


def _remedy(error: Exception, verb: str) -> str:
    if _code(error) == "NoSuchBucket":
        return "Create the bucket, or correct its name."
    if isinstance(error, PermissionError) or any(word in type(error).__name__ for word in ("Credential", "Profile")):
        return f"{CREDENTIALS} {verb} it."
    return "Check the network, AWS_ENDPOINT_URL and AWS_DEFAULT_REGION, and run again."
