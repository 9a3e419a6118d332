"""The files over all feeders: tables as CSV, the first page and the workbook. They hold only what is current."""

import json
from collections import defaultdict
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from tasks.inputs.catalog.contents import Catalog
from tasks.report import system
from tasks.report.csv_table import csv_bytes
from tasks.report.generated_files import altered_files, write_generated
from tasks.report.page_file import METHOD, page_key, page_tables, stored_key
from tasks.report.summary import COLUMNS
from tasks.report.tables import TABLES, Rows, Tables
from tasks.store.atomic import keep_aside, write_bytes
from tasks.store.cache_keys import fingerprint, installed
from tasks.store.current import note_current
from tasks.store.freshness import FeederStatus
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT

CSV_FILES = {table.file: name for name, table in TABLES.items() if table.file}
PAGE_ASSETS = ("report.css", "feeder.css", "common.js", "maps.js", "feeder.js")  # every page links to them
MOST_NODE_ROWS = 200_000
LEFT_OUT = "It has no current results, so only the ranking lists it."
UNDER_WAY = "A run is under way, or was killed. The other sheets are written when `lmv run` ends."


class StudyFiles(NamedTuple):
    left_out: list[str]  # the feeders that have no current page
    kept: list[Path]  # the new names of edited files that were in the way


def write_study_files(
    catalog: Catalog, feeders: list[FeederStatus], rows: Rows, scratch: Path, under_way: bool = False
) -> StudyFiles:
    """Bring the files up to date with these rows of the summary. Nothing is written if nothing changed.

    While a run is `under_way` the workbook has only the ranking and the needs, as its other sheets take long.
    """
    workspace = Workspace(catalog.output)
    kept = write_generated(workspace, {"summary.csv": csv_bytes(COLUMNS, rows)}, scratch)
    note_current(catalog, feeders, scratch)
    keys = {feeder.name: page_key(feeder) for feeder in feeders}
    pages = {name: key for name, key in keys.items() if key and key == stored_key(workspace.result(name, REPORT))}
    if pages:
        templates = Path(__file__).with_name("templates")
        for shared in (files("plotly") / "package_data" / "plotly.min.js", *map(templates.joinpath, PAGE_ASSETS)):
            write_bytes(workspace.report_files / shared.name, shared.read_bytes(), scratch)
    changes = workspace.note("cache", "changes")
    key = fingerprint([METHOD, installed("lmv"), catalog.study.currency, CSV_FILES, rows, pages, changes])
    if workspace.note("cache", "report") != key or altered_files(workspace):
        workspace.drop_note("cache", "report")
        kept += write_generated(workspace, _contents(catalog, key, pages, rows, scratch, under_way), scratch)
        workspace.write_note("cache", "report", None if under_way else key, scratch)
    return StudyFiles([name for name in keys if name not in pages], kept)


def _contents(
    catalog: Catalog, key: str, pages: dict[str, str], summary: Rows, scratch: Path, under_way: bool
) -> dict[str, bytes]:
    from tasks.report.templating import render
    from tasks.report.workbook import workbook

    workspace, currency = Workspace(catalog.output), catalog.study.currency
    tables = _gathered(workspace, pages)
    tables |= system.system_tables(summary, tables)
    study = {"pages": pages, "rate": system.flat_rate(tables), "feeders": len(tables["flat_rate"])}
    left_out = list(dict.fromkeys(row["feeder"] for row in summary if row["feeder"] not in pages))
    tables["warnings"] += [{"feeder": name, "warning": LEFT_OUT} for name in left_out]
    shown: dict[str, object] = {
        "totals": system.totals(tables),
        "ranking": system.page_data(tables, pages, currency),
        "study": study,
    }
    shown |= {"left_out": left_out, "changes": workspace.note("cache", "changes")}
    page = render("index.html", key=key, name=catalog.path.parent.name, currency=currency, **shown)
    in_brief = {name: tables[name] for name in ("ranking", "needs")}
    in_brief["warnings"] = [{"feeder": "All", "warning": UNDER_WAY}]
    return {
        **{
            file: csv_bytes(("feeder", *(column.key for column in TABLES[table].columns)), tables[table])
            for file, table in CSV_FILES.items()
        },
        f"{workspace.report_files.name}/study.js": f"study = JSON.parse({json.dumps(json.dumps(study))});\n".encode(),
        "report.html": page.encode(),
        "report.xlsx": workbook(in_brief if under_way else tables, currency, scratch),
    }


def _gathered(workspace: Workspace, pages: dict[str, str]) -> Tables:
    """Join the pages' tables. A damaged page is moved aside and dropped from `pages`, so the next run draws it."""
    tables: Tables = defaultdict(list)
    too_long = set[str]()
    for feeder in list(pages):
        if (feeder_tables := page_tables(workspace.result(feeder, REPORT))) is None:
            keep_aside(workspace.result(feeder, REPORT))
            del pages[feeder]
            continue
        for name, rows in feeder_tables.items():
            tables[name] += [{"feeder": feeder} | row for row in rows]
        too_long |= {name for name in ("node_values", "nodes", "hosting") if len(tables[name]) > MOST_NODE_ROWS}
        for name in too_long:
            tables[name] = [{"feeder": "Too many rows for a workbook. `lmv export` writes them all."}]
    return tables
