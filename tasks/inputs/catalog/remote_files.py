"""Fetching what a catalog names in buckets, before anything is read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.inputs.catalog.paths import located
from tasks.inputs.remote.addresses import address_of, s3_address

FREE_TEXT = ("where", "name", "column", "columns", "sheet")  # may be a web address, and is never a path


def fetch_named(folder: Path, document: dict[str, Any]) -> None:
    """Any text may be a path, so that a new setting needs nothing here. Every scheme but s3 is refused."""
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
