"""What the command line prints. Users' text is never read as markup."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flows.run import Outcome
from models.errors import counted, listing

MOST_ROWS = 40
MOST_NOTES = 20
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def plain(value: Any, style: str = "") -> Text:
    return Text(CONTROL.sub("?", str(value)), style)


def say(text: str, style: str = "") -> None:
    _console().print(plain(text, style), soft_wrap=True)


def complain(problems: Iterable[str]) -> None:
    for problem in problems:
        _console(stderr=True).print(plain("error: ", "bold red") + plain(problem), soft_wrap=True)


def warn(notes: list[str]) -> None:
    for note in notes:
        _console().print(plain("warning: ", "yellow") + plain(note), soft_wrap=True)


def show_table(headers: dict[str, str], rows: Iterable[Iterable[Any]]) -> None:
    """`headers` gives each column's alignment."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for header, side in headers.items():
        table.add_column(header, justify="right" if side == "right" else "left", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    _console().print(table)


def nearby(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}"


def show_outcome(outcome: Outcome) -> None:
    rows = outcome.rows
    if len(rows) > MOST_ROWS:
        rows.sort(key=lambda row: (row["status"] == "ok", -(row["hours_overloaded"] or 0)))
    figures = {
        "hours_overloaded": "Hours\nover",
        "peak_lmv": "Peak\nLMV\n$/MWh",
        "peak_der_kw": "Peak\nDER\nkW",
        "der_cost": "DER\n$/year",
        "annual_wires_cost": "Wires\n$/year",
    }
    show_table(
        {"Feeder": "left", "Scenario": "left", **dict.fromkeys(figures.values(), "right"), "Verdict": "left"},
        (
            [row["feeder"], row["scenario"], *(_figure(row[key]) for key in figures), _short_verdict(row)]
            for row in rows[:MOST_ROWS]
        ),
    )
    if len(rows) > MOST_ROWS:
        say(f"... and {len(rows) - MOST_ROWS:,} more rows in summary.csv.")
    say("")
    _show_warnings(outcome)
    if audited := [row for row in rows if row["audit_current_a"] is not None]:
        worst = max(audited, key=lambda row: row["audit_current_a"])
        say(f"Audit: at each peak hour, pandapower's currents differ by at most {worst['audit_current_a']:.1e} A.")
    stages = sum(map(len, outcome.ran.values()))
    done = f"Ran {counted(stages, 'stage')}." if stages or outcome.failed else "Nothing to run: the results are fresh."
    say(f"{done} Results are in {nearby(outcome.output)}, beginning with summary.csv.")
    if outcome.failed:
        complain(_grouped(outcome.failed.items())[:MOST_NOTES])
        say(f"{counted(len(outcome.failed), 'feeder')} failed. To resume: {outcome.resume}", "bold")


def _short_verdict(row: dict[str, Any]) -> Text:
    if row["status"] == "failed":
        return plain(row["verdict"].split(":")[0] + ".", "red")
    return plain(row["verdict"], "" if row["status"] == "ok" else "yellow")


def _grouped(notes: Iterable[tuple[str, str]]) -> list[str]:
    """A note that many feeders share is shown once."""
    feeders = defaultdict(list)
    for feeder, note in notes:
        feeders[note].append(feeder)
    return [f"{listing(names, 3)}: {note}" for note, names in feeders.items()]


def _show_warnings(outcome: Outcome) -> None:
    notes = _grouped((feeder.name, note) for feeder in outcome.feeders for note in feeder.warnings)
    warn(notes[:MOST_NOTES])
    if len(notes) > MOST_NOTES:
        say(f"... and {len(notes) - MOST_NOTES:,} more warnings in summary.csv.")
