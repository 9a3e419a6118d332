"""The files over all feeders: tables as CSV, the first page and the workbook. They hold only what is current."""

import hashlib
import json
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

from tasks.inputs.catalog.contents import Catalog
from tasks.report import system
from tasks.report.page_file import METHOD, page_key, page_tables, publish_page, stored_key
from tasks.report.summary import Summary, write_table
from tasks.report.tables import TABLES, Rows, Tables
from tasks.store.atomic import keep_aside, write_bytes, write_text
from tasks.store.current import note_current
from tasks.store.freshness import FeederStatus
from tasks.store.recipes import fingerprint, installed
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT

CSV_FILES = {"needs.csv": "needs", "years.csv": "year_needs", "cases.csv": "cases"}  # with the table of each
MOST_NODE_ROWS = 200_000
FILES = (*CSV_FILES, "report.html", "report.xlsx")


def write_study_files(catalog: Catalog, feeders: list[FeederStatus], rows: Rows, scratch: Path) -> list[str]:
    """Returns the feeders that are left out, as they have no current page. Nothing is written if nothing changed."""
    workspace = Workspace(catalog.output)
    note_current(catalog, feeders, scratch)
    keys = {feeder.name: page_key(feeder) for feeder in feeders}
    pages = {name: key for name, key in keys.items() if key and key == stored_key(workspace.result(name, REPORT))}
    if pages:
        _copy_plotly(workspace.report_files, scratch)
    key = fingerprint(
        [METHOD, installed("lmv"), catalog.study.currency, rows, pages, workspace.note("cache", "changes")]
    )
    files = [*(workspace.folder / name for name in FILES), workspace.report_files / "study.js"]
    if workspace.note("cache", "report") != key or not all(file.is_file() and file.stat().st_size for file in files):
        workspace.drop_note("cache", "report")
        _write(catalog, key, pages, [Summary(**row) for row in rows], scratch)
        workspace.write_note("cache", "report", key, scratch)
    return [name for name in keys if name not in pages]


def _copy_plotly(folder: Path, scratch: Path) -> None:
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    source, target = Path(plotly.origin).with_name("package_data") / "plotly.min.js", folder / "plotly.min.js"
    if not target.is_file() or target.stat().st_size != source.stat().st_size:
        write_bytes(target, source.read_bytes(), scratch)


def _write(catalog: Catalog, key: str, pages: dict[str, str], summary: list[Summary], scratch: Path) -> None:
    from tasks.report.templating import render

    workspace, currency = Workspace(catalog.output), catalog.study.currency
    tables = _gathered(workspace, pages)
    tables["ranking"] = system.ranking(summary, tables["year_needs"])
    tables["deferrable"] = system.deferrable(tables["ranking"])
    rate = _system_rate(tables)
    for file, table in CSV_FILES.items():
        keys = ("feeder", *(column.key for column in TABLES[table].columns))
        write_table(workspace.folder / file, keys, (dict.fromkeys(keys) | row for row in tables[table]), scratch)

    study = json.dumps({"pages": pages, "rate": rate, "feeders": len(tables["flat_rate"])})
    write_text(workspace.report_files / "study.js", f"window.study = JSON.parse({json.dumps(study)});\n", scratch)
    left_out = list(dict.fromkeys(one.feeder for one in summary if one.feeder not in pages))
    page = render(
        "index.html",
        key=key,
        name=catalog.path.parent.name,
        currency=currency,
        totals=system.totals(tables["ranking"]),
        rate=rate,
        left_out=left_out,
        changes=workspace.note("cache", "changes"),
        ranking=system.page_data(tables["ranking"], tables["deferrable"], pages, currency),
    )
    (scratch / "report.html").write_bytes(page.encode())
    publish_page(scratch / "report.html", workspace.folder / "report.html")
    tables["warnings"] += [
        {"feeder": name, "warning": "It has no current results, so only the ranking lists it."} for name in left_out
    ]
    _write_workbook(workspace, tables, currency, scratch)


def _gathered(workspace: Workspace, pages: dict[str, str]) -> Tables:
    """A damaged page is moved aside and dropped from `pages`, so that the next run draws it again."""
    tables: Tables = defaultdict(list)
    too_long = set[str]()
    for feeder in list(pages):
        if (own := page_tables(workspace.result(feeder, REPORT))) is None:
            keep_aside(workspace.result(feeder, REPORT))
            del pages[feeder]
            continue
        for name, rows in own.items():
            tables[name] += [{"feeder": feeder} | row for row in rows]
        too_long |= {name for name in ("node_values", "nodes") if len(tables[name]) > MOST_NODE_ROWS}
        for name in too_long:
            tables[name] = [{"feeder": "Too many rows for a workbook. `lmv export value` writes them all."}]
    return tables


def _system_rate(tables: Tables) -> float | None:
    """The mean worth of a kW over all feeders that have been valued, each weighted by its peak load."""
    feeders = tables["flat_rate"]
    if not (peak_kw := sum(one["peak_kw"] for one in feeders)):
        return None
    rate = sum(one["peak_kw"] * one["mean"] for one in feeders) / peak_kw
    error = max(abs(one[end] - rate) for one in feeders for end in ("lowest", "highest"))
    tables["zones"].insert(0, {"feeder": "All", "zone": "Flat rate, whole system", "value": rate, "max_error": error})
    return rate


def _write_workbook(workspace: Workspace, tables: Tables, currency: str, scratch: Path) -> None:
    """One that somebody has edited is kept beside the new one."""
    from tasks.report.workbook import workbook

    path, data = workspace.folder / "report.xlsx", workbook(tables, currency, scratch)
    old = hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
    if path.exists() and old not in (workspace.note("cache", "workbook") or ()):
        keep_aside(path)
    workspace.write_note(
        "cache", "workbook", [hashlib.sha256(data).hexdigest(), *filter(None, [path.exists() and old])], scratch
    )
    write_bytes(path, data, scratch)
