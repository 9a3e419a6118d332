"""The catalog's lines for a table of assets and for a forecast."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from models.errors import LmvError, listing
from tasks.commands.start.draft import Block, Draft, Guess
from tasks.commands.start.headers import asset_columns, key, year_columns
from tasks.commands.start.sorting import Given
from tasks.inputs.tabular.notation import as_text, to_number
from tasks.inputs.tabular.table import Table

RATINGS = ("rating_mw", "rating_mva")
OF_ASSETS = ("feeder", "parent", "shape", "network", *RATINGS, "peak_mw", "generation_mw", "project_cost")
OF_FORECASTS = ("feeder", "year", "case", "peak_mw", "growth", *RATINGS, "generation_scale")
OTHER_UNIT = re.compile(r"(?i)(?<![a-z])(kw|kva|amps?|amperes?)(?![a-z])|[(\[_]a[)\]]?$|ampacity")
SCALED_MONEY = re.compile(r"(?i)000|thousand|million|\$ ?[km]\b|\b[km] ?\$|[(_][km]\)?$")
USUAL_POWER_FACTOR = 0.95
DISCOUNT_RATE = Guess(0.07, "a usual rate. Give your utility's.")


def add_assets(draft: Draft, given: Given, name: str) -> bool:
    """Returns whether the table has costs."""
    table = given.table
    assert table
    columns = _columns(table, (*OF_ASSETS, "power_factor", "kv"))
    if by_year := year_columns(table):
        columns["peak_mw"] = next(iter(by_year.values()))
    if SCALED_MONEY.search(columns.get("project_cost", "")):
        draft.unused.append(
            f"{table.name}: `{columns.pop('project_cost')}`, as a cost must be in whole units of money."
        )
    if "parent" in columns and key(columns["parent"]) != "parent":
        names, parents = ({*map(as_text, _cells(table, columns[one]))} for one in ("feeder", "parent"))
        if not (names & parents) - {""}:
            draft.unused.append(f"{table.name}: `{columns.pop('parent')}`, as the banks have no rows of their own.")
    network: Block = {"assets": draft.path(given.path)} | _reading(given, columns)
    if "year" in asset_columns(table) and len({*_cells(table, columns["feeder"])}) < len(table.rows):
        network = {"assets": _first_year(draft, table, columns)}
    if "rating_mva" in columns and "mva" in key(columns.get("peak_mw", "")):
        network["power_factor"] = Guess(1.0, "peaks and ratings are both in MVA, so each MVA is taken for a MW.")
    elif "rating_mva" in columns and "power_factor" not in columns:
        network["power_factor"] = Guess(USUAL_POWER_FACTOR, "a usual one, to set the peaks in MW against MVA.")
    draft.add("feeders", name, {"network": network})
    return "project_cost" in columns


def add_forecast(draft: Draft, given: Given) -> int:
    """Returns its first year."""
    table = given.table
    assert table
    columns = _columns(table, OF_FORECASTS)
    if "year" in columns and not year_columns(table):
        years = [int(year) for year in map(_number, _cells(table, columns["year"])) if 1902 <= year <= 2199]
        draft.sections["forecast"] = {"path": draft.path(given.path)} | _reading(given, columns)
    else:
        years, names = list(by_year := year_columns(table)), _cells(table, columns["feeder"])
        cases = _cells(table, columns["case"]) if "case" in columns else [""] * len(names)
        peaks = {year: _cells(table, header) for year, header in by_year.items()}
        rows = [(name, year, cases[row], peaks[year][row]) for row, name in enumerate(names) for year in years]
        file = _derived(draft, "forecast_by_year.csv", table, ("feeder", "year", "case", "peak_mw"), rows)
        why = f"the columns {listing(by_year.values(), 3)} of {table.name} are peaks in MW. This is a copy of them."
        draft.sections["forecast"] = Guess(file, why)
    if not years:
        raise LmvError(f"{table.name}: `{columns['year']}` holds no year. Write each as a number, such as 2027.")
    draft.sections["study"]["horizon"] = {"years": min(max(years) - min(years) + 1, 50), "discount_rate": DISCOUNT_RATE}
    return min(years)


def _number(cell: Any) -> float:
    return to_number(cell, ".") or 0.0


def _cells(table: Table, header: str) -> list[Any]:
    return table.column(table.headers.index(header))


def _columns(table: Table, wanted: tuple[str, ...]) -> dict[str, str]:
    columns = {column: header for column, header in asset_columns(table).items() if column in wanted}
    for header in (*(columns.get(column, "") for column in (*RATINGS, "peak_mw")), *year_columns(table).values()):
        if OTHER_UNIT.search(header):
            raise LmvError(
                f"{table.name}: `{header}` is not in MW or MVA. Convert the column, and say so in its header."
            )
    return columns


def _reading(given: Given, columns: dict[str, str]) -> Block:
    """With the columns named, the reader lets the others pass."""
    assert given.table
    block: Block = {"sheet": given.sheet} if given.sheet else {}
    if any(key(header) != key(column) for column, header in columns.items()):
        block["columns"] = Guess(columns, "by their headers. Powers must be in MW or MVA.")
    elif len(columns) < len(given.table.headers):
        block["columns"] = columns
    return block


def _first_year(draft: Draft, table: Table, columns: dict[str, str]) -> Guess:
    """A table with a row for each asset and year lists the assets too."""
    years, first = _cells(table, asset_columns(table)["year"]), dict[Any, tuple[Any, ...]]()
    rows = zip(years, zip(*(_cells(table, header) for header in columns.values()), strict=True), strict=True)
    for _, row in sorted(rows, key=lambda pair: _number(pair[0])):
        first.setdefault(row[0], row)
    file = _derived(draft, "assets_of_forecast.csv", table, columns, first.values())
    return Guess(file, f"the assets are those of {table.name}. This is a copy of the first year of each.")


def _derived(draft: Draft, name: str, source: Table, headers: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Cells are copied as they are written, so the separator that goes with their decimal mark is kept."""
    text = io.StringIO()
    csv.writer(text, delimiter=";" if source.separator == ";" else ",", lineterminator="\n").writerows([headers, *rows])
    draft.files[name] = text.getvalue().encode()
    return name
