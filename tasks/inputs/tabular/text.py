"""From the bytes of a text table to rows of cells."""

import codecs
import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from models.errors import LmvError

SEPARATORS = "\t;|,"  # a comma may also be a decimal mark, so any other that fits is preferred
SAMPLE_ROWS = 300
LONE_NUMBER = re.compile(r'\s*"?[-+−]?[\d.,]*\d"?\s*')


def decoded(start: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text of a file or of its start, and its encoding: Unicode if it is that, and else Windows-1252."""
    tried = encoding or json.detect_encoding(start)
    try:
        text = codecs.getincrementaldecoder(tried)().decode(start)
    except UnicodeError:
        if encoding:
            raise LmvError(f"{name} is not {encoding} text. Correct `encoding`, or save it as UTF-8.") from None
        text, tried = start.decode("cp1252", "replace"), "cp1252"
    if "\0" in (text := text.replace("\ufeff", "").rstrip("\0\x1a")):
        raise LmvError(f"{name} is not a text file. Save it as CSV, Excel or Parquet.")
    return text, tried


def decode(data: bytes, name: str) -> str:
    return decoded(data, name)[0]


def _unwrapped(line: str) -> str:
    """Return a row that a spreadsheet quoted whole, because it had not split it, without those quotes."""
    whole = re.fullmatch(r'"((?:[^"]|"")*)"[;,\t]*\s*', line)
    return whole[1].replace('""', '"') if whole and not LONE_NUMBER.fullmatch(whole[1]) else line


def _rows(lines: Iterator[str] | list[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _separator(lines: list[str]) -> tuple[str, int]:
    """Return the separator that gives most rows one width, and that width. Titles would mislead `csv.Sniffer`."""
    words = [line for line in lines if not LONE_NUMBER.fullmatch(line)]
    if 0 < len(words) < len(lines) and "," not in words[-1] and not any(mark in lines[-1] for mark in SEPARATORS[:3]):
        below = lines[lines.index(words[-1]) + 1 :]
        if len(below) > len(lines) / 2:
            return ";", 1  # one column, so its commas are within numbers
    fits = []
    for separator in SEPARATORS:
        widths = [len(next(_rows([_unwrapped(line)], separator), [])) for line in lines]
        if split := Counter(width for width in widths if width > 1):
            width, rows = split.most_common(1)[0]
            fits.append((rows, separator, width))
    most = max((rows for rows, _, _ in fits), default=0)
    return next(((mark, width) for rows, mark, width in fits if rows >= max(0.8 * most, len(lines) / 4)), (",", 1))


def text_rows(lines: Iterator[str], name: str) -> tuple[Iterator[list[str]], str]:
    """Return the rows of these lines, and their separator."""
    head = list(islice(lines, SAMPLE_ROWS))
    try:
        separator, width = _separator([line.rstrip("\n") for line in head if line.strip()])
    except csv.Error as error:
        raise LmvError(f"{name} is not a table ({error}). Save it as CSV.") from None
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', "".join(head[:1])):
        separator = stated[1]

    def rows() -> Iterator[list[str]]:
        is_wrapped = re.compile(f'".*{re.escape(separator)}').match
        try:
            yield from _rows(
                (_unwrapped(line) if width > 1 and is_wrapped(line) else line for line in chain(head, lines)), separator
            )
        except csv.Error as error:
            raise LmvError(f"{name} cannot be read ({error}). Look for a quote that is not closed.") from None

    return rows(), separator
