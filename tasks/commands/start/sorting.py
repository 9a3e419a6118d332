"""Telling what each of a user's files is."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from models.errors import LmvError
from tasks.commands.start.headers import RATING, guess_columns, key, names_assets
from tasks.inputs.catalog.contents import DEFAULT_CATALOG
from tasks.inputs.catalog.schema import BUILT_IN
from tasks.inputs.network.formats.plain_tables import LINE_COLUMNS, LOAD_COLUMNS
from tasks.inputs.network.opendss.script import model_files
from tasks.inputs.network.sources import PICKLES
from tasks.inputs.tabular.filed import FiledTable, find_table
from tasks.inputs.tabular.sheets import TABLE_SUFFIXES, read_sheets
from tasks.inputs.tabular.table import Table, read_table

NETWORK_SUFFIXES = (".json", ".m", ".mat", ".dss", *PICKLES)
CIRCUIT = re.compile(rb"(?im)^\s*new\s+(object\s*=\s*)?[\"']?circuit\.")
TIMED = re.compile(r"time|date|hour|interval|^he\d*$")
ROWS_SEEN, FILED_ROWS_SEEN = 200_000, 3000


class FileKind(Enum):
    NETWORK = auto()
    LINES = auto()
    LOADS = auto()
    RATINGS_OR_FORECAST = auto()
    BIDS = auto()
    SERIES = auto()


class InputFile(NamedTuple):
    path: Path
    table: Table | None = None  # its first rows
    sheet: str | None = None  # where the table is not the first
    filed: FiledTable | None = None  # the first rows of a table of assets or of a forecast


def sort_files(names: list[str], unused: list[str]) -> dict[FileKind, list[InputFile]]:
    """Return the files by their kind, and add to `unused` those that cannot be read. A folder stands for its files."""
    by_kind: dict[FileKind, list[InputFile]] = defaultdict(list)
    paths = [Path(name).expanduser().absolute() for name in names if not name.startswith(BUILT_IN)]
    if absent := [path for path in paths if not path.exists()]:
        raise LmvError(*(f"--from: there is no file {path}. Correct the path." for path in absent))
    files = list(dict.fromkeys(file for path in paths for file in (_inside(path) if path.is_dir() else [path])))
    scripts = [file for file in files if file.suffix.lower() == ".dss"]
    models = {file: set(map(Path.resolve, model_files(file))) for file in scripts if _may_be_master(file, paths)}
    parts = {part for master, included in models.items() for part in included - {master.resolve()}}
    for file in (file for file in files if file.resolve() not in parts):
        try:
            if file in scripts and file not in models:
                raise LmvError("no model that was given reads this script")
            for kind, given in _kinds(file):
                by_kind[kind].append(given)
        except LmvError as error:
            unused.append(f"{file.name}: {error.problems[0]}")
    return by_kind


def _inside(folder: Path) -> list[Path]:
    """Return the files in and below a folder. Those of a CIM model stay together, as their folder."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    cim = [path for path in paths if path.suffix.lower() == ".xml" and path.is_file() and _is_cim(path)]
    known = (*NETWORK_SUFFIXES, *TABLE_SUFFIXES, ".zip", ".gz")
    files = [path for path in paths if path.is_file() and path.suffix.lower() in known and path not in cim]
    below = [path for path in paths if path.is_dir() and not (path.is_symlink() or (path / ".lmv").exists())]
    users_files = [file for file in files if not file.name.startswith(Path(DEFAULT_CATALOG).stem)]
    return [*[folder] * bool(cim), *users_files, *chain.from_iterable(map(_inside, below))]


def _may_be_master(script: Path, named: list[Path]) -> bool:
    return script in named or "master" in script.stem.lower() or bool(CIRCUIT.search(_start(script, 200_000)))


def _start(path: Path, size: int = 4000) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _is_cim(path: Path) -> bool:
    return b"rdf:RDF" in _start(path)


def _kinds(path: Path) -> Iterator[tuple[FileKind, InputFile]]:
    """Yield each table in a file with its kind, or else the whole file as one series."""
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in NETWORK_SUFFIXES or (suffix == ".xml" and _is_cim(path)):
        yield FileKind.NETWORK, InputFile(path)
        return
    tables, series = list[tuple[FileKind, InputFile]](), list[Table]()
    for number, sheet in enumerate(read_sheets(path)):
        if "rdf:RDF" in (sheet.markup or "")[:4000]:
            yield FileKind.NETWORK, InputFile(path)
            return
        rows, title = list(islice(sheet.rows, ROWS_SEEN)), sheet.workbook[1] if number and sheet.workbook else None
        table, filed = None, None
        with suppress(LmvError):  # the reader of series knows more formats, and says what is wrong
            table = read_table(sheet._replace(rows=iter(rows), size=0))
        if table and {"vn_kv", "in_service"} <= {*table.headers}:  # pandapower's table of buses
            yield FileKind.NETWORK, InputFile(path)
            return
        kind = _kind_of_table(set(map(key, table.headers))) if table else None
        if kind is None:
            filed = find_table(sheet._replace(rows=iter(rows[:FILED_ROWS_SEEN]), size=0, workbook=None), names_assets)
            kind = _kind_of_filed(filed) if filed and filed.rows else None
        if kind:
            tables.append((kind, InputFile(path, table, title, filed)))
        elif table:
            series.append(table)
    longest = max(series, key=lambda table: len(table.rows), default=None)
    yield from tables or [(FileKind.SERIES, InputFile(path, longest))]


def _kind_of_table(keys: set[str]) -> FileKind | None:
    has_ends = all(LINE_COLUMNS[end].keys() & keys for end in ("from_node", "to_node"))
    if has_ends and keys & {*LINE_COLUMNS["r_ohm"], *LINE_COLUMNS["r_ohm_per_km"]}:
        return FileKind.LINES
    is_other = any(TIMED.search(header) or re.search("rating|capacity|kwy|mwh|price", header) for header in keys)
    return (
        FileKind.LOADS if not is_other and all(LOAD_COLUMNS[name].keys() & keys for name in ("node", "p_kw")) else None
    )


def _kind_of_filed(table: FiledTable) -> FileKind | None:
    headings, guessed = table.headings, guess_columns(table)
    labels, kinds = {heading.label for heading in headings}, {heading.kind for heading in headings}
    is_timed = any(TIMED.search(key(heading.text)) for heading in headings)
    if "name" in labels and labels & {"node", "bus"} and kinds & {"per kW-year", "per MWh"} and not is_timed:
        return FileKind.BIDS
    is_dated = "year" in guessed or any(heading.year for heading in headings)
    is_list = len({row[table.key] for row in table.rows.values()}) == len(table.rows)
    has_loads = guessed.keys() & {"peak_mw", "growth"} and (is_dated or is_list) and not is_timed
    # Ratings that are percentages count too, so that the error for them is given.
    in_percent = any(heading.kind == "share" and re.search(RATING, heading.label) for heading in headings)
    is_table = has_loads or "rating_mw" in guessed or (in_percent and not is_timed)
    return FileKind.RATINGS_OR_FORECAST if is_table else None
