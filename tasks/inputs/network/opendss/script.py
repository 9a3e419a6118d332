"""The commands of a model, with its Redirects followed. Standard library only: this also finds a model's files."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.tabular.text import decode

MOST_FILES = 5000
MOST_DEPTH = 20
ENCLOSED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
TOKEN = re.compile(
    rf"""[\s,]*(?:(?P<comment>!|//)|(?:(?P<name>[^\s,="'(\[{{!]+)\s*=\s*)?(?P<value>{ENCLOSED}|[^\s,=!]+|(?=!|$)))"""
)
FILE_IN_VALUE = re.compile(r"""(?i)\b(\w*file\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}"']+)""")
NAMES_A_FILE = re.compile(r"(?i)(pq)?(csv|sng|dbl)\w*")


class Command(NamedTuple):
    verb: str  # in lower case, as written
    arguments: list[tuple[str, str]]  # a name, which may be empty, and a value with its quotes or brackets
    file: Path
    line: int

    def __str__(self) -> str:
        return f"{self.file.name}, line {self.line}"


def bare(value: str) -> str:
    return value[1:-1].strip() if value[:1] in tuple("\"'([{") else value


def locate(folder: Path, written: str) -> Path:
    """Models are written on Windows, where case does not count and folders end in a backslash."""
    path = folder
    for part in Path(bare(written).replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next(
                (entry.name for entry in sorted(path.iterdir()) if entry.name.casefold() == part.casefold()), part
            )
        path = path / part
    return path


def _arguments(text: str) -> list[tuple[str, str]]:
    found = []
    for token in TOKEN.finditer(text):
        if token["comment"]:
            break
        if token["name"] or token["value"]:
            found.append((token["name"] or "", token["value"]))
    return found


def commands(
    master: Path, files: list[Path] | None = None, only: re.Pattern[str] | None = None, depth: int = 0
) -> Iterator[Command]:
    """Each file that is read is added to `files`. With `only`, lines that it does not match are passed over."""
    files = [] if files is None else files
    files.append(master)
    if depth > MOST_DEPTH or len(files) > MOST_FILES:
        raise LmvError(
            f"{master.name} is reached through too many Redirects. Look for a file that redirects to itself."
        )
    if not master.is_file():
        raise LmvError(f"{master} does not exist. Correct the Redirect, or copy the whole model.")
    in_comment = False
    for number, text in enumerate(decode(limits.read_bytes(master), master.name).splitlines(), 1):
        in_comment = in_comment or text.lstrip().startswith("/*")
        if in_comment or (only and not only.search(text)):
            in_comment = in_comment and "*/" not in text
            continue
        if not (arguments := _arguments(re.sub(r"^\s*~", "more ", text))):
            continue
        name, value = arguments[0]
        command = Command("" if name else value.lower(), arguments if name else arguments[1:], master, number)
        if _is_redirect(command.verb) and command.arguments:
            target = locate(master.parent, command.arguments[0][1])
            target = (
                target
                if target.exists() or target.suffix
                else locate(master.parent, f"{bare(command.arguments[0][1])}.dss")
            )
            yield from commands(target, files, only, depth + 1)
        else:
            yield command


def _is_redirect(verb: str) -> bool:
    return (len(verb) >= 3 and "redirect".startswith(verb)) or (len(verb) >= 4 and "compile".startswith(verb))


def _coordinate_file(command: Command) -> list[Path]:
    named = len(command.verb) >= 4 and any(verb.startswith(command.verb) for verb in ("buscoords", "latlongcoords"))
    return [locate(command.file.parent, command.arguments[0][1])] if named and command.arguments else []


def bus_coordinates(master: Path) -> dict[str, tuple[float, float]]:
    """`x` and `y` by bus. They serve the map alone, so whatever cannot be read is passed over."""
    found = {}
    for command in commands(master, only=re.compile(r"(?i)^\s*(red|comp|busc|latl)")):
        for path in filter(Path.is_file, _coordinate_file(command)):
            for line in limits.read_bytes(path).decode("utf-8-sig", "replace").splitlines():
                with suppress(ValueError):
                    name, x, y = (bare(value) for _, value in _arguments(line)[:3])
                    if math.isfinite(float(x) + float(y)):
                        found[name.lower()] = (float(x), float(y)) if command.verb[0] == "b" else (float(y), float(x))
    return found


def model_files(master: Path) -> tuple[Path, ...]:
    """Its scripts, and the files of numbers that they name. A fault in the model is left for ingest to report."""
    scripts: list[Path] = []
    data = []
    with suppress(LmvError, OSError):
        for command in commands(master, scripts, re.compile(r"(?i)^\s*(red|comp|busc|latl)|file|csv|sng|dbl")):
            data += [path for path in _coordinate_file(command) if path.is_file()]
            for name, value in command.arguments:
                written = (
                    [value] if NAMES_A_FILE.fullmatch(name) else [found[2] for found in FILE_IN_VALUE.finditer(value)]
                )
                data += [locate(command.file.parent, one) for one in written]
    return tuple(dict.fromkeys(scripts + data))
