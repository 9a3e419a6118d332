"""The commands of a model, with its Redirects followed. Standard library only: this also finds a model's files."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.remote.mirror import fetch_step
from tasks.inputs.tabular.text import decode

OPENERS = tuple("\"'([{")
MOST_FILES = 5000
MOST_DEPTH = 20
ENCLOSED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
TOKEN = re.compile(
    rf"""[\s,]*(?:(?P<comment>!|//)|(?:(?P<name>[^\s,="'(\[{{!]+)\s*=\s*)?(?P<value>{ENCLOSED}|[^\s,=!]+|(?=[,!]|$)))"""
)
FILE_IN_VALUE = re.compile(r"""(?i)\b((?:\w*file\w*|d|db|dbl\w*|s|sn|sng\w*)\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}"']+)""")
NAMES_A_FILE = re.compile(r"(?i)(pq)?(csv|sng|dbl)\w*")

# Only these classes have a property that is a file. Any array may also be read from one.
READS_FILES = re.compile(r"(?i)(shape|curve|spectrum)\.")
MAY_NAME_A_FILE = re.compile(r"""(?i)^\s*(red|c|var|set\b|busc|lat)|@|(shape|curve|spectrum)\.|[(\["'{]\s*\w+\s*=""")
CONTINUES = re.compile(r"(?i)\s*(~|m\w*\s|[^\s.=]+\s*=|!|//|$)")
VARIABLE = re.compile(r"@[^.^\s]+")


class Command(NamedTuple):
    verb: str  # in lower case, as written
    arguments: list[tuple[str, str]]  # a name, which may be empty, and a value with its quotes or brackets
    file: Path
    line: int
    folder: Path  # OpenDSS's current one

    def find(self, written: str) -> Path:
        """Where OpenDSS looks for a file; failing that, beside the script."""
        places = [locate(folder, written) for folder in (self.folder, self.file.parent)]
        return next(filter(Path.is_file, places), places[0])

    def abbreviates(self, *verbs: str) -> bool:
        """Say whether it is one of these commands, with an argument."""
        return len(self.verb) >= 3 and any(verb.startswith(self.verb) for verb in verbs) and bool(self.arguments)

    def __str__(self) -> str:
        return f"{self.file.name}, line {self.line}"


def bare(value: str) -> str:
    return value[1:-1].strip() if value.startswith(OPENERS) else value


def locate(folder: Path, written: str) -> Path:
    """Models are written on Windows, where case does not count and folders end in a backslash."""
    path = folder
    for part in Path(bare(written).replace("\\", "/")).parts:
        fetch_step(path, part)
        if not (path / part).exists() and path.is_dir():
            part = _entries(path, path.stat().st_mtime_ns).get(part.casefold(), part)
        path = path / part
    return path


@lru_cache(maxsize=32)
def _entries(folder: Path, _changed: int) -> dict[str, str]:
    return {entry.name.casefold(): entry.name for entry in sorted(folder.iterdir(), reverse=True)}


def _arguments(text: str) -> list[tuple[str, str]]:
    arguments = []
    for comment, name, value in TOKEN.findall(text):
        if comment:
            break
        if name or value:
            arguments.append((name, value))
    return arguments


def list_items(command: Command, value: str) -> list[str]:
    """Return the names in a list. It may be read from a file, which has one on each line."""
    if not (named := FILE_IN_VALUE.search(value)):
        return [bare(item) for _, item in _arguments(bare(value))]
    return [row[0] for row in _rows(command.find(named[2])) if row]


def _rows(path: Path) -> Iterator[list[str]]:
    for line in limits.read_bytes(path).decode("utf-8-sig", "replace").splitlines():
        yield [bare(value) for _, value in _arguments(line)]


def parse(text: str, file: Path, line: int, folder: Path) -> Command | None:
    text = text.lstrip()
    if not (arguments := _arguments(f"more {text[1:]}" if text.startswith("~") else text)):
        return None
    name, value = arguments[0]
    return Command("" if name else value.lower(), arguments if name else arguments[1:], file, line, folder)


class Script:
    """With `only`, lines that it does not match are passed over, unless they continue one that it does."""

    def __init__(self, master: Path, only: re.Pattern[str] | None = None) -> None:
        self.master, self.only, self.folder = master, only, master.parent
        self.files: list[Path] = []  # the scripts read so far
        self.variables: dict[str, str] = {}
        self.wanted = True

    def __iter__(self) -> Iterator[Command]:
        return self._commands(self.master, 0)

    def _commands(self, file: Path, depth: int) -> Iterator[Command]:
        self.files.append(file)
        if depth > MOST_DEPTH or len(self.files) > MOST_FILES:
            raise LmvError(
                f"{file.name} is reached through too many Redirects. Look for a file that redirects to itself."
            )
        if not file.is_file():
            raise LmvError(f"{file} does not exist. Correct the Redirect, or copy the whole model.")
        self.folder = file.parent
        for number, text in self._lines(file):
            if not (command := parse(text, file, number, self.folder)):
                continue
            if "@" in text:
                command = command._replace(arguments=[(name, self._value(value)) for name, value in command.arguments])
            if command.abbreviates("compile", "redirect") and (first := command.arguments[0][1]):
                target, before = command.find(first), self.folder
                target = target if target.is_file() or target.suffix else command.find(f"{bare(first)}.dss")
                yield from self._commands(target, depth + 1)
                self.folder = target.parent if command.abbreviates("compile") else before
            elif command.verb == "var":
                self.variables |= {name.lower(): value for name, value in command.arguments if name}
            else:
                self._change_folder(command)
                yield command

    def _lines(self, file: Path) -> Iterator[tuple[int, str]]:
        data, in_comment = limits.read_bytes(file), False
        if data.count(0) < len(data) / 8:  # more than a few stray ones mean UTF-16
            data = data.replace(b"\0", b"")
        for number, text in enumerate(decode(data, file.name).splitlines(), 1):
            if in_comment or text.lstrip().startswith("/*"):
                in_comment = "*/" not in text
                continue
            if self.only:
                self.wanted = bool(self.only.search(text) or (self.wanted and CONTINUES.match(text)))
            if self.wanted:
                yield number, text

    def _value(self, written: str) -> str:
        """A variable may stand for a value, or for the part of it before a dot."""
        inside = bare(written)
        match = VARIABLE.match(inside)
        if not match or (value := self.variables.get(match[0].lower())) is None:
            return written
        return bare(value) + inside[match.end() :] if inside != match[0] else value

    def _change_folder(self, command: Command) -> None:
        """Follow `cd` or `Set DataPath`. A folder that exists only on the author's machine is passed over."""
        for name, value in command.arguments if command.verb in ("cd", "set") else ():
            moves = command.verb == "cd" or (len(name) >= 2 and "datapath".startswith(name.lower()))
            if moves and (folder := locate(self.folder, value)).is_dir():
                self.folder = folder


def _coordinate_file(command: Command) -> list[Path]:
    named = [command.find(command.arguments[0][1])] if command.abbreviates("buscoords", "latlongcoords") else []
    return list(filter(Path.is_file, named))


def bus_coordinates(commands: Iterable[Command]) -> dict[str, tuple[float, float]]:
    """Return `x` and `y` by bus. They serve the map alone, so whatever cannot be read is passed over."""
    places = {}
    for command in commands:
        for row in (row for path in _coordinate_file(command) for row in _rows(path)):
            with suppress(ValueError):
                x, y = map(float, row[1:3])
                if math.isfinite(x + y):
                    places[row[0].lower()] = (x, y) if command.abbreviates("buscoords") else (y, x)
    return places


def model_files(master: Path) -> tuple[Path, ...]:
    """Return a model's scripts and the data files that they name. A fault in it is left for ingest to report.

    A property may be abbreviated or given by position, so any value of a shape or curve that names a file counts.
    """
    script, data, reads_files = Script(master, MAY_NAME_A_FILE), [], False
    with suppress(LmvError, OSError, ValueError):
        for command in script:
            data += _coordinate_file(command)
            if command.verb not in ("more", "m") and command.arguments:
                subject = " ".join(command.arguments[0])
                reads_files = bool(READS_FILES.search(subject)) or (reads_files and command.verb not in ("new", "edit"))
            for name, value in command.arguments:
                data += [command.find(match[2]) for match in FILE_IN_VALUE.finditer(value)]
                if NAMES_A_FILE.fullmatch(name.rpartition(".")[2]) or (reads_files and _is_file(command, value)):
                    data.append(command.find(value))
    return tuple(dict.fromkeys(script.files + data))


def _is_file(command: Command, value: str) -> bool:
    try:
        return len(value) < 1000 and command.find(value).is_file()
    except (OSError, ValueError):
        return False
