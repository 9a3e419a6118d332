"""The few requests that are made of S3, through s3fs. Credentials are botocore's business, and never pass here."""

import errno
import mimetypes
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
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


class WriteConflict(Exception):
    """A conditional write found that somebody else had written first."""


class ObjectInfo(NamedTuple):
    tag: str  # the ETag, which changes with the content
    size: int
    age_s: float  # by the server's clock, as ours may be wrong


@cache
def _filesystem(environment: tuple[tuple[str, str], ...]) -> Any:
    """Return a client for each set of AWS variables, as a program may change them between studies."""
    if not find_spec("s3fs"):
        raise LmvError("An s3:// address needs s3fs. Install lmv with its `s3` extra.")
    import s3fs

    # s3fs has retries of its own, which botocore's would multiply.
    config = {"max_pool_connections": AT_ONCE, "retries": {"total_max_attempts": 3, "mode": "standard"}}
    return s3fs.S3FileSystem(
        skip_instance_cache=True, use_listings_cache=False, max_concurrency=1, config_kwargs=config
    )


def in_parallel(work: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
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

    def listing(self, folder: str = "", deep: bool = True) -> dict[str, ObjectInfo]:
        """Return the objects by name. Unless `deep`, each folder inside is one name that ends in a slash."""
        objects: dict[str, ObjectInfo] = {}
        options = {"Prefix": self._prefix + folder} | ({} if deep else {"Delimiter": "/"})
        while True:
            with self._request("list", folder) as files:
                page = files.call_s3("list_objects_v2", Bucket=self._bucket, **options)
            date = page["ResponseMetadata"]["HTTPHeaders"].get("date", "")
            now = parsedate_to_datetime(date[:29]) if date else datetime.now(UTC)
            for row in page.get("Contents", ()):
                objects[row["Key"]] = ObjectInfo(row["ETag"], row["Size"], (now - row["LastModified"]).total_seconds())
            objects |= {row["Prefix"]: ObjectInfo("", 0, 0) for row in page.get("CommonPrefixes", ())}
            if not page.get("IsTruncated"):
                return {key.removeprefix(self._prefix): info for key, info in objects.items()}
            options["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, name: str) -> bytes | None:
        with self._request("read", name) as files:
            try:
                return files.cat_file(self._path(name))
            except FileNotFoundError as error:
                if _code(error) == "NoSuchBucket":
                    raise
                return None

    def download(self, name: str, target: Path) -> bool:
        """Return whether there is such an object."""
        with self._request("read", name) as files:
            try:
                files.get_file(self._path(name), str(target))
            except FileNotFoundError:
                return False
        return True

    def upload(self, name: str, source: Path) -> None:
        with self._request("write", name) as files:
            files.put_file(str(source), self._path(name))

    def write(self, name: str, data: bytes) -> str:
        """Return the object's new tag."""
        with self._request("write", name) as files:
            return self._put(files, name, data, {})

    def swap(self, name: str, data: bytes, tag: str) -> str:
        """Write only over the object that has this tag, and return the new tag."""
        condition = {"IfNoneMatch": "*"} if tag == ABSENT else {"IfMatch": tag}
        with self._request("write", name) as files:
            try:
                return self._put(files, name, data, condition)
            except OSError as error:
                if _code(error) not in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                    raise
        raise WriteConflict

    def replace(self, name: str, data: bytes, may_replace: Callable[[bytes | None, float], bool]) -> None:
        """Write an object if `may_replace` accepts its content and its age, and if nobody else writes in between.

        A write whose reply was lost is repeated by the client, and then conflicts with itself. So look once more.
        """
        for _ in range(2):
            listed = self.listing(name).get(name) or ObjectInfo(ABSENT, 0, 0)
            if (old := self.read(name)) == data:
                return
            if not may_replace(old, listed.age_s):
                break
            with suppress(WriteConflict):
                self.swap(name, data, listed.tag)
                return
        raise WriteConflict

    def delete(self, names: Iterable[str]) -> None:
        keys = [{"Key": self._prefix + name} for name in names]
        for first in range(0, len(keys), 1000):
            with self._request("delete in", "") as files:
                chosen = {"Objects": keys[first : first + 1000], "Quiet": True}
                if refused := files.call_s3("delete_objects", Bucket=self._bucket, Delete=chosen).get("Errors"):
                    raise PermissionError(refused[0].get("Message"))

    def _put(self, files: Any, name: str, data: bytes, condition: dict[str, str]) -> str:
        """Give the object its type, so that a browser shows a page rather than saving it."""
        kind = mimetypes.guess_type(name.rpartition("/")[2])[0] or "application/octet-stream"
        options = {"Bucket": self._bucket, "Key": self._prefix + name, "ContentType": kind} | condition
        return files.call_s3("put_object", Body=data, **options)["ETag"]

    def _path(self, name: str) -> str:
        return f"{self._bucket}/{self._prefix}{name}"

    @contextmanager
    def _request(self, verb: str, name: str) -> Iterator[Any]:
        files = _filesystem(tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))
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
