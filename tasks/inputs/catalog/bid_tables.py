"""`bids` from a spreadsheet: a row for each offer."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.costs import Bid, Phase
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.paths import located
from tasks.inputs.tabular.notation import as_text, decimal_mark, is_blank, is_number, tidy, to_number
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import read_table

PRICES = ("per_kw_year", "per_mwh")
FIGURES = ("kw", *PRICES)
COLUMNS = {name: name for name in ("name", "feeder", "node", "phase", "resource", "kw", *PRICES, "divisible")}
COLUMNS |= {"bus": "node", "phases": "phase"}
EVERY_PHASE = ("abc", "all")
FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)

Bids = dict[str, list[Bid]]  # by feeder, which is empty for a row that names none


class BidTables:
    """Each file is read once, however many feeders name it."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._read = folder, dict[str, Bids]()
        self._users = defaultdict[str, set[str]](set)
        self._used = defaultdict[str, set[str]](set)

    def filled_in(self, settings: dict[str, Any], entry: str, *feeders: str) -> dict[str, Any]:
        """The settings with the rows of this entry in place of the path, and of its island or its assets."""
        if not isinstance(path := settings.get("bids"), str):
            return settings
        if path not in self._read:
            self._read[path] = read_bids(located(self._folder, path))
        own = [name for name in self._read[path] if name in ("", entry, *feeders)]
        self._users[path].add(entry)
        self._used[path].update(own)
        return settings | {"bids": [bid for name in own for bid in self._read[path][name]]}

    def feeders(self, path: Any) -> list[str]:
        """Those that the file names. What is wrong with it is told when its rows are asked for."""
        try:
            if isinstance(path, str) and path not in self._read:
                self._read[path] = read_bids(located(self._folder, path))
        except LmvError:
            return []
        return list(self._read[path]) if isinstance(path, str) else []

    def problems(self) -> list[str]:
        return [
            f"{bid.where}: several feeders use this file, so the row must say which is its own. Fill in `feeder`."
            for path, by_feeder in self._read.items()
            for bid in by_feeder.get("", [])[: 5 * (len(self._users[path]) > 1)]
        ]

    def warnings(self) -> list[str]:
        return [
            f"bids: no feeder that uses {path} is called `{name}`, so its bids are left out: "
            f"{listing(bid.row for bid in by_feeder[name])}. {suggestion(name, sorted(self._users[path]))}"
            for path, by_feeder in self._read.items()
            for name in sorted(by_feeder.keys() - self._used[path])
        ]


def given_bids(given: Any) -> Any:
    """For one feeder in memory, from the path of a file, a DataFrame or a list of rows."""
    if isinstance(given, str | os.PathLike):
        by_feeder = read_bids(Path(given))
    elif hasattr(given, "to_dict"):
        by_feeder = _read_rows(given.astype(object).where(given.notna(), None).to_dict("records"))
    elif isinstance(given, list | tuple) and all(isinstance(row, dict) for row in given):
        by_feeder = _read_rows(given)
    else:
        return given
    if len(named := sorted(filter(None, by_feeder))) > 1:
        raise LmvError(f"bids: they are for several feeders, {listing(named)}. Pass the rows of this feeder alone.")
    return [bid for bids in by_feeder.values() for bid in bids]


def _read_rows(rows: Sequence[dict[str, Any]]) -> Bids:
    """In memory, the first row is row 1."""
    if not rows:
        return {}
    headers = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[row.get(header) for header in headers] for row in rows]
    return _bids("the table", list(map(str, headers)), dict(enumerate(cells, 1)), ".")


def read_bids(path: Path) -> Bids:
    try:
        table = read_table(next(read_sheets(path, None, None)), lambda cells: {"kw", "name"} <= cells)
        priced = [position for position, header in enumerate(table.headers) if tidy(header) in map(tidy, FIGURES)]
        decimal = decimal_mark([row[at] for row in table.rows for at in priced], table.separator, table.name)
    except LmvError as error:
        raise LmvError(*(f"bids: {one}" for one in error.problems)) from None
    return _bids(table.name, table.headers, dict(zip(table.lines, table.rows, strict=True)), decimal)


def _bids(name: str, headers: Sequence[str], rows: Mapping[int, Sequence[Any]], decimal: str) -> Bids:
    """Every row that cannot be read is told at once."""
    at, found, problems = _columns(name, headers, list(rows.values())), defaultdict[str, list[Bid]](list), list[str]()
    for line, row in rows.items():
        cells = {column: row[position] for column, position in at.items() if as_text(row[position])}
        feeder, place = as_text(cells.pop("feeder", "")), f"{name}, row {line}"
        try:
            bid = validated(Bid, _values(cells, decimal) | {"row": place})
            if any(bid.name == other.name for other in found[feeder]):
                raise LmvError(f"name: an earlier bid is called `{bid.name}` too. Give each bid its own name.")
            found[feeder].append(bid)
        except LmvError as error:
            problems += [f"bids: {place}, {problem}" for problem in error.problems]
    if problems:
        raise LmvError(*problems)
    return dict(found)


def _columns(name: str, headers: Sequence[str], rows: list[Sequence[Any]]) -> dict[str, int]:
    """A column of numbers that is not known would be a price that goes unpaid."""
    known, at = {tidy(header): column for header, column in COLUMNS.items()}, dict[str, int]()
    for position, header in enumerate(headers):
        if (column := known.get(tidy(header))) is not None:
            if at.setdefault(column, position) != position:
                raise LmvError(f"bids: {name} has two columns for `{column}`. Remove one.")
        elif any(is_number(row[position]) for row in rows) or suggestion(header, COLUMNS).startswith("Did"):
            raise LmvError(f"bids: {name} has a column `{header}` that would go unused. {suggestion(header, COLUMNS)}")
    if missing := [column for column in ("name", "node", "kw") if column not in at]:
        raise LmvError(f"bids: {name} has no column `{missing[0]}`. It needs `name`, `node`, `kw` and a price.")
    return at


def _values(cells: dict[str, Any], decimal: str) -> dict[str, Any]:
    values: dict[str, Any] = {column: as_text(cell) for column, cell in cells.items()}
    if values.get("node", "").isdecimal():
        values["node"] = int(values["node"])
    for column in FIGURES:
        if column in cells:
            number = to_number(cells[column], decimal)
            if is_blank(cells[column]):
                del values[column]
            elif number is None or math.isnan(number):
                raise LmvError(f"{column}: `{values[column][:40]}` is not a number. Correct it.")
            else:
                values[column] = number
    if not values.keys() & set(PRICES):
        raise LmvError("per_kw_year: the bid has no price. Give `per_kw_year` or `per_mwh`, or 0 if it is free.")
    if (phase := values.pop("phase", "all")).casefold() in get_args(Phase):
        values["phase"] = phase.casefold()
    elif phase.casefold() not in EVERY_PHASE:  # a 3 may be one phase, or all three
        raise LmvError(f"phase: `{phase[:40]}` is not a, b or c. Write one of them, or nothing for all of the bus's.")
    if "divisible" in values:
        if (flag := FLAGS.get(values["divisible"].casefold())) is None:
            raise LmvError(f"divisible: `{values['divisible'][:40]}` is neither yes nor no. Write one of them.")
        values["divisible"] = flag
    return values
