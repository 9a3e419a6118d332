"""From the bytes of a text table to rows of cells. Standard library only."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO

from models.errors import LmvError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SEPARATORS = "\t;|,"  # a comma may also be a decimal mark, so any other that fits is preferred
SAMPLE_ROWS = 300
LONE_NUMBER = re.compile(r'\s*"?[-+−]?[\d.,]*\d"?\s*')


def _marked(data: bytes) -> str | None:
    head = data[:400]
    encoding = next((marked for mark, marked in MARKS if data.startswith(mark)), None)
    if not encoding and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def encoding_of(start: bytes) -> str:
    """Of a file that is too large to decode at once, by its first bytes."""
    try:
        return _marked(start) or (codecs.getincrementaldecoder("utf-8")().decode(start) and "utf-8")
    except UnicodeError:
        return "cp1252"


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Without a mark or a setting: UTF-8 if it is valid, else Windows-1252. A wrong guess can change names only."""
    encoding = encoding or _marked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise LmvError(f"{name} is not {encoding} text. Correct `encoding`, or save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise LmvError(f"{name} is not a text file. Save it as CSV, Excel or Parquet.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])


def _unwrapped(line: str) -> str:
    """A row that a spreadsheet quoted whole, because it had not split it."""
    whole = re.fullmatch(r'"((?:[^"]|"")*)"[;,\t]*\s*', line)
    return whole[1].replace('""', '"') if whole and not LONE_NUMBER.fullmatch(whole[1]) else line


def _sniff(lines: list[str]) -> tuple[str, int]:
    """The separator that gives most rows one width, and that width."""
    words = [line for line in lines if not LONE_NUMBER.fullmatch(line)]
    if 0 < len(words) < len(lines) and "," not in words[-1] and not any(mark in lines[-1] for mark in SEPARATORS[:3]):
        below = lines[lines.index(words[-1]) + 1 :]
        if len(below) > len(lines) / 2:
            return ";", 1  # one column, so its commas are within numbers
    fits = []
    for separator in SEPARATORS:
        widths = [len(_split(_unwrapped(line), separator)) for line in lines]
        if split := Counter(width for width in widths if width > 1):
            width, rows = split.most_common(1)[0]
            fits.append((rows, separator, width))
    most = max((rows for rows, _, _ in fits), default=0)
    return next(((mark, width) for rows, mark, width in fits if rows >= max(0.8 * most, len(lines) / 4)), (",", 1))


def streamed_lines(opener: Callable[[], IO[bytes]], encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(opener(), encoding, errors="replace") as file:
        yield from filter(None, (line.strip("\ufeff\0\x1a") for line in file))


def text_rows(text: str, name: str, whole: Iterator[str] | None = None) -> tuple[Iterator[list[str]], str]:
    """The rows, and their separator. With the lines of the `whole`, `text` need only be its start."""
    stated = re.match(r'"?sep=(.)"?\s*?\n', text[:20].replace("\r", "\n"))
    try:
        sample = [
            line.rstrip("\n") for line in islice(io.StringIO(text[:5_000_000], None), SAMPLE_ROWS) if line.strip()
        ]
        separator, width = _sniff(sample)
    except csv.Error as error:
        raise LmvError(f"{name} is not a table ({error}). Save it as CSV.") from None
    separator = stated[1] if stated else separator

    def rows() -> Iterator[list[str]]:
        lines = (
            _unwrapped(line) if width > 1 and line[0] == '"' and separator in line else line
            for line in whole or io.StringIO(text, None)
        )
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
        try:
            yield from reader
        except csv.Error as error:
            raise LmvError(f"{name}, line {reader.line_num}: {error}. Look for a quote that is not closed.") from None

    return rows(), separator
