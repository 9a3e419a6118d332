"""A catalog in the making, and its YAML with a comment on each guess."""

import textwrap
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from tasks.inputs.catalog.feeder_tables import Block
from tasks.inputs.catalog.paths import relative_name

WIDTH = 110


class Guess(NamedTuple):
    value: Any
    why: str


class Hint(Guess):
    """A setting that only the user can give. It is written as a comment, with an example for its value."""


class CatalogDraft:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sections: Block = {name: {} for name in ("study", "datasets", "defaults", "feeders")}
        self.files: dict[str, bytes] = {}  # to write beside the catalog
        self.unused: list[str] = []  # the files that found no place, each with the reason

    def path(self, file: Path) -> str:
        """Return a file's path as the catalog names it. Links are resolved, as `..` leads out of the real folder."""
        name = relative_name(file.parent.resolve() / file.name, self.folder.resolve())
        return f"./{name}" if name.startswith("~") else name

    def add(self, section: str, name: str, value: Any) -> str:
        """Add a value under that name, or under a numbered one if it is taken, and return the name used."""
        taken = {key.casefold() for key in self.sections[section]}
        names = (name if number == 1 else f"{name}_{number}" for number in count(1))
        self.sections[section][free := next(each for each in names if each.casefold() not in taken)] = value
        return free

    def guesses(self) -> list[str]:
        return [f"{'.'.join(keys)}: {guess.why}" for keys, guess in _walk(self.sections) if type(guess) is Guess]

    def text(self) -> str:
        lines = list[str]()
        for keys, given in _walk({name: block for name, block in self.sections.items() if block}):
            indent, value = "  " * (len(keys) - 1), given.value if isinstance(given, Guess) else given
            lines += [""] * bool(lines and not indent)
            if isinstance(given, Hint):
                lines += [*_comment(given.why, indent), f"{indent}# {_flow(keys[-1])}: {_flow(value)}"]
                continue
            lines += _comment(f"Guess: {given.why}", indent) if isinstance(given, Guess) else []
            is_block = isinstance(value, dict) and value
            lines.append(f"{indent}{_flow(keys[-1])}: {'' if is_block else _flow(value)}".rstrip())
        unused = [line for note in self.unused for line in _comment(f"Not used: {note}", "")]
        return "\n".join([*lines, "", *unused]).rstrip() + "\n"


def settled(block: Block) -> Block:
    """Return a block with each guess replaced by its value."""
    return {key: value.value if isinstance(value, Guess) else value for key, value in block.items()}


def _walk(block: Block, above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield every setting in the order of the file, with the keys that lead to it."""
    for key, value in settled(block).items():
        yield (*above, key), block[key]
        if isinstance(value, dict) and not isinstance(block[key], Hint):
            yield from _walk(value, (*above, key))


def _comment(text: str, indent: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"{indent}# {line}" for line in textwrap.wrap(printable, WIDTH - len(indent), break_on_hyphens=False)]


def _flow(value: Any) -> str:
    """Write a value as YAML on one line, quoted wherever YAML would take it for something else."""
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    dump = partial(yaml.safe_dump, default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30)
    return str(dump([value], default_style=style)).strip()[1:-1]
