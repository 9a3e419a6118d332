"""Telling what each of a user's files is."""

import re
from collections import defaultdict
from itertools import chain, islice
from pathlib import Path

from models.errors import LmvError
from tasks.commands.start.roles import plain
from tasks.commands.start.tables import InputFile, guess_columns, is_of_loads, names_rows
from tasks.inputs.network.formats.plain_tables import LINE_COLUMNS, LOAD_COLUMNS
from tasks.inputs.network.opendss.script import model_files
from tasks.inputs.network.sources import PICKLES
from tasks.inputs.tabular.filed import FiledTable, find_table
from tasks.inputs.tabular.sheets import TABLE_SUFFIXES, read_sheets

NETWORK_SUFFIXES = (".json", ".m", ".mat", ".dss", *PICKLES)
CIRCUIT = re.compile(rb"(?im)^\s*new\s+(object\s*=\s*)?[\"']?circuit\.")
CIM = re.compile(rb"(?s)\A.{0,4000}rdf:RDF")
ROWS_SEEN = 3000

Files = dict[str, list[InputFile]]  # by kind: `series`, or one that `_kind` gives


def sort_files(names: list[str], unused: list[str]) -> Files:
    """Return the files by their kind, and add to `unused` those that cannot be read. A folder stands for its files."""
    by_kind: Files = defaultdict(list)
    paths = [Path(name).expanduser().absolute() for name in names]
    if absent := [path for path in paths if not path.exists()]:
        raise LmvError(*(f"--from: there is no file {path}. Correct the path." for path in absent))
    files = list(dict.fromkeys(file for path in paths for file in (_inside(path) if path.is_dir() else [path])))
    scripts = [file for file in files if file.suffix.lower() == ".dss"]
    masters = [file for file in scripts if file in paths or "master" in file.stem.lower() or _holds(file, CIRCUIT)]
    parts = {part.resolve() for master in masters for part in model_files(master) if part.resolve() != master.resolve()}
    for file in (file for file in files if file.resolve() not in parts):
        try:
            if file in scripts and file not in masters:
                raise LmvError("no model that was given reads this script")
            for kind, given in _contents(file):
                by_kind[kind].append(given)
        except LmvError as error:
            unused.append(f"{file.name}: {error.problems[0]}")
    return by_kind


def _inside(folder: Path) -> list[Path]:
    """Return the files in and below a folder. Those of a CIM model stay together, as their folder."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$", "data_catalog")))
    known = (*NETWORK_SUFFIXES, *TABLE_SUFFIXES, ".zip", ".gz")
    files = [path for path in paths if path.is_file() and path.suffix.lower() in known]
    below = [path for path in paths if path.is_dir() and not (path.is_symlink() or (path / ".lmv").exists())]
    return [*(folder if _is_cim(file) else file for file in files), *chain.from_iterable(map(_inside, below))]


def _holds(path: Path, pattern: re.Pattern[bytes]) -> bool:
    with path.open("rb") as file:
        return bool(pattern.search(file.read(200_000)))


def _is_cim(path: Path) -> bool:
    return path.suffix.lower() == ".xml" and _holds(path, CIM)


def _contents(path: Path) -> list[tuple[str, InputFile]]:
    """Return each table in a file with its kind, or else the whole file as a network or a series."""
    if path.is_dir() or path.suffix.lower() in NETWORK_SUFFIXES or _is_cim(path):
        return [("network", InputFile(path))]
    tables = list[tuple[str, InputFile]]()
    for sheet in read_sheets(path):
        table = find_table(sheet._replace(rows=islice(sheet.rows, ROWS_SEEN), size=0, workbook=None), names_rows)
        kind = _kind(table) if table and table.rows else None
        if kind == "network" or "rdf:RDF" in (sheet.markup or "")[:4000]:
            return [("network", InputFile(path))]
        if table and kind:
            title = sheet.workbook[1] if sheet.optional and sheet.workbook else None
            tables.append((kind, InputFile(path, table, title, guess_columns(table))))
    return tables or [("series", InputFile(path))]


def _kind(table: FiledTable) -> str | None:
    headers = {plain(part.text) for heading in table.headings for part in heading.parts}
    labels, units = {heading.label for heading in table.headings}, {heading.kind for heading in table.headings}
    of_lines = {column for column, names in LINE_COLUMNS.items() if headers.intersection(names)}
    is_timed = any(re.search(r"time|date|hour|interval|^he\d*$", header) for header in headers)
    is_other = is_timed or any(re.search("rating|capacity|kwy|mwh|price", header) for header in headers)
    tests = {
        "network": headers >= {"vnkv", "inservice"},  # pandapower's table of buses
        "lines": of_lines >= {"from_node", "to_node"} and of_lines & {"r_ohm", "r_ohm_per_km"},
        "loads": not is_other and all(headers.intersection(LOAD_COLUMNS[column]) for column in ("node", "p_kw")),
        "equipment": labels >= {"kind", "name", "cost"},
        "bids": not is_timed and "name" in labels and labels & {"node", "bus"} and units & {"per MW-year", "per MWh"},
        "assets or forecast": is_of_loads(table, is_timed),
    }
    return next((kind for kind, passed in tests.items() if passed), None)
