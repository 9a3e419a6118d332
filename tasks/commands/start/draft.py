"""A catalog in the making, and its YAML with a comment on each guess."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from tasks.inputs.catalog.paths import relative_name

WIDTH = 110
Block = dict[str, Any]


class Guess(NamedTuple):
    value: Any
    why: str


class Hint(NamedTuple):
    """A setting that only the user can give. It is written as a comment."""

    example: Any
    why: str


@dataclass
class CatalogDraft:
    folder: Path
    sections: Block = field(default_factory=lambda: {name: {} for name in ("study", "datasets", "defaults", "feeders")})
    files: dict[str, bytes] = field(default_factory=dict)  # to write beside the catalog
    unused: list[str] = field(default_factory=list)  # the files that found no place, each with the reason

    def path(self, file: Path) -> str:
        """Return a file's path as the catalog names it. Links are resolved, as `..` leads out of the real folder."""
        name = relative_name(file.parent.resolve() / file.name, self.folder.resolve())
        return f"./{name}" if name.startswith("~") else name

    def add(self, section: str, name: str, value: Any) -> str:
        """Add a value under that name, or under a numbered one if it is taken, and return the name used."""
        taken = {key.casefold() for key in self.sections[section]}
        names = (name if number == 1 else f"{name}_{number}" for number in range(1, len(taken) + 2))
        free = next(candidate for candidate in names if candidate.casefold() not in taken)
        self.sections[section][free] = value
        return free

    def text(self) -> str:
        blocks = ["\n".join(_lines({name: block}, "")) for name, block in self.sections.items() if block]
        unused = "\n".join(line for note in self.unused for line in _comment(f"Not used: {note}", ""))
        return "\n\n".join(filter(None, [*blocks, unused])) + "\n"

    def guesses(self) -> list[str]:
        return list(_guesses(self.sections, ""))


def settled(block: Block) -> Block:
    """Return a block with each guess replaced by its value."""
    return {key: value.value if isinstance(value, Guess) else value for key, value in block.items()}


def _guesses(block: Block, path: str) -> Iterator[str]:
    for key, value in block.items():
        if isinstance(value, Guess):
            yield f"{path}{key}: {value.why}"
        if isinstance(inner := value.value if isinstance(value, Guess) else value, dict):
            yield from _guesses(inner, f"{path}{key}.")


def _lines(block: Block, indent: str) -> Iterator[str]:
    for key, value in block.items():
        if isinstance(value, Hint):
            yield from _comment(value.why, indent)
            yield f"{indent}# {_flow(key)}: {_flow(value.example)}"
            continue
        if isinstance(value, Guess):
            yield from _comment(f"Guess: {value.why}", indent)
            value = value.value
        if isinstance(value, dict) and value:
            yield f"{indent}{_flow(key)}:"
            yield from _lines(value, f"{indent}  ")
        else:
            yield f"{indent}{_flow(key)}: {_flow(value)}"


def _comment(text: str, indent: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"{indent}# {line}" for line in textwrap.wrap(printable, WIDTH - len(indent), break_on_hyphens=False)]


def _flow(value: Any) -> str:
    """Write a value as YAML on one line, quoted wherever YAML would take it for something else."""
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    text = yaml.safe_dump(
        [value], default_style=style, default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30
    )
    return text.strip()[1:-1]
