"""Printing. Users' text is never read as markup."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tasks.inputs.remote.addresses import as_written

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def plain(value: Any, style: str = "") -> Text:
    return Text(CONTROL.sub("?", as_written(str(value))), style)


def say(text: str, style: str = "") -> None:
    _console().print(plain(text, style), soft_wrap=True)


def complain(problems: Iterable[str]) -> None:
    for problem in problems:
        _console(stderr=True).print(plain("error: ", "bold red") + plain(problem), soft_wrap=True)


def warn(notes: list[str], stderr: bool = False) -> None:
    for note in notes:
        _console(stderr).print(plain("warning: ", "yellow") + plain(note), soft_wrap=True)


def show_table(headers: dict[str, str], rows: Iterable[Iterable[Any]]) -> None:
    """`headers` gives each column's alignment."""
    console = _console()
    padding = (0, 1 if console.width > 80 else 0)
    table = Table(box=box.SIMPLE_HEAD, padding=padding, pad_edge=False, show_edge=False, collapse_padding=True)
    for header, side in headers.items():
        table.add_column(plain(header), justify="right" if side == "right" else "left", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    console.print(table)


def nearby(path: Path) -> Path:
    if as_written(path) != str(path):  # it is shown as its address in a bucket
        return path
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
