"""A scenario's `limits` from a spreadsheet: a row for each node, with the most DER that it takes."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.paths import located
from tasks.inputs.tabular.notation import as_text, tidy
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import read_table

COLUMNS = {"node": "node", "bus": "node", "feeder": "feeder", "max_kw": "max_kw", "max_kvar": "max_kvar"}

Limits = dict[str, dict[str, float]]


class LimitTables:
    """Each file is read once, however many feeders name it."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._read = folder, dict[str, dict[str, Limits]]()

    def filled_in(self, settings: dict[str, Any], entry: str) -> dict[str, Any]:
        """The settings with this entry's rows in place of each path."""
        if not isinstance(settings.get("scenarios"), dict):
            return settings
        scenarios = dict(settings["scenarios"])
        for name, scenario in scenarios.items():
            if isinstance(scenario, dict) and isinstance(path := scenario.get("limits"), str):
                try:
                    scenarios[name] = scenario | {"limits": self._rows(path, entry)}
                except LmvError as error:
                    raise LmvError(*(f"scenarios.{name}.limits: {problem}" for problem in error.problems)) from None
        return settings | {"scenarios": scenarios}

    def warnings(self, entries: list[str]) -> list[str]:
        """A row with a misspelt feeder would leave its node with no DER."""
        return [
            f"{path}: no entry of the catalog is called {listing(stray)}, so those rows are not used. "
            + suggestion(stray[0], entries)
            for path, by_feeder in self._read.items()
            if (stray := sorted(by_feeder.keys() - {"", *entries}))
        ]

    def _rows(self, path: str, entry: str) -> Limits:
        if path not in self._read:
            self._read[path] = read_limits(located(self._folder, path))
        by_feeder = self._read[path]
        if not (rows := by_feeder.get("", {}) | by_feeder.get(entry, {})):
            raise LmvError(f"{path} has no row for {entry}. {suggestion(entry, by_feeder)}")
        return rows


def read_limits(path: Path) -> dict[str, Limits]:
    """By feeder, which is empty for a row that holds for all."""
    table = read_table(next(read_sheets(path, None, None)), lambda cells: tidy("max_kw") in cells)
    known = {tidy(header): column for header, column in COLUMNS.items()}
    at = {known[tidy(header)]: position for position, header in enumerate(table.headers) if tidy(header) in known}
    if missing := [column for column in ("node", "max_kw") if column not in at]:
        raise LmvError(f"{table.name} has no column `{missing[0]}`. It needs `node` and `max_kw`.")
    if near := [
        one for one in table.headers if tidy(one) not in known and any(map(tidy(one).__contains__, ("var", "feeder")))
    ]:
        raise LmvError(f"{table.name} has a column `{near[0]}` that would go unused. {suggestion(near[0], COLUMNS)}")
    sizes = {column: table.numbers(at[column], None) for column in ("max_kw", "max_kvar") if column in at}
    found: dict[str, Limits] = defaultdict(dict)
    for row, (line, cells) in enumerate(zip(table.lines, table.rows, strict=True)):
        node, own = as_text(cells[at["node"]]), found[as_text(cells[at["feeder"]]) if "feeder" in at else ""]
        if not node or node in own or math.isnan(sizes["max_kw"][row]):
            raise LmvError(f"{table.name}, row {line}: give each node one row, with its `max_kw`.")
        own[node] = {column: values[row] for column, values in sizes.items() if not math.isnan(values[row])}
    return found
