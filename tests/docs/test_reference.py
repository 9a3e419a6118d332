"""The reference pages, held against the schema and the stores."""

import re

import pytest
import typer.main
from pydantic import BaseModel

from lmv.cli import app
from tasks.inputs.catalog import contingencies, costs, dataset, equipment, forecasting, schema, valuation, wires
from tasks.inputs.catalog.feeder_tables import SETTINGS, SHORT_NAMES
from tasks.inputs.catalog.loader import load_catalog
from tasks.report.summary import COLUMNS
from tasks.report.tables import TABLES
from tasks.stages import hosting, mcc, price, procure, scan, sensitivity, value
from tasks.stages.decide import cases, cube
from tasks.study.outages import scan as outage_scan
from tests.support.manual import PAGES, block
from tests.support.studies import ROOT


def mentioned(*pages):
    return set(re.findall(r"`([\w.]+)`", "".join((ROOT / "docs" / page).read_text() for page in pages)))


def test_the_manual_has_every_setting_and_the_catalog_page_no_other():
    modules = (contingencies, costs, dataset, equipment, forecasting, schema, valuation, wires)
    members = [member for module in modules for member in vars(module).values()]
    models = [member for member in members if isinstance(member, type) and issubclass(member, BaseModel)]
    keys = {key for model in models for key in model.model_fields}
    filled_in_by_readers = {"row", "metered", "modelled", "in_table", "by_season", "unread", "bank_peak_mw"}
    pages = ("catalog", "series", "networks", "forecasts", "outages", "design", "hosting", "bids")
    assert keys - mentioned(*(f"{page}.md" for page in pages)) == filled_in_by_readers
    assert {*SETTINGS, *SHORT_NAMES} - set(SHORT_NAMES.values()) - mentioned("catalog.md") == set()
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/catalog.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", " ".join(first_cells))) - keys == set(valuation.KINDS) - keys


def test_every_variable_and_column_is_in_the_manual():
    groups = [
        scan.SEASONAL,
        scan.SCOPED,
        mcc.HORIZON,
        mcc.VOLTAGE,
        procure.VOLTAGE,
        cube.VARIABLES,
        cube.OF_RESOURCES,
        cube.OF_PURCHASES,
        cube.OF_BIDS,
        cube.OF_PARTS,
        cases.OVER_CASES,
    ]
    groups += [module.VARIABLES for module in (scan, outage_scan, hosting, mcc, price, procure, *value.TOPICS)]
    names = mentioned("results.md")
    names |= {name.replace("year_", "case_", 1) for name in names}  # "the same with `case_` for `year_`"
    assert {name for group in groups for name in group} - names == set()
    assert set(sensitivity.VARIABLES) - mentioned("results.md", "report.md") == set()
    tables = ("year_needs", "plan", "upgrades", "sensitivity")
    columns = {column.key for table in tables for column in TABLES[table].columns}
    assert {*COLUMNS, *columns} - mentioned("report.md") == set()


def test_every_command_and_flag_is_in_the_manual():
    page = (ROOT / "docs/commands.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for one in command.params for flag in one.opts if flag.startswith("--")]
        assert [words for words in (f"`lmv {name}", *flags) if words not in page] == []


def test_the_example_catalog_is_valid(tmp_path):
    (tmp_path / "data_catalog.yaml").write_text(block("docs/catalog.md", "yaml"))
    assert load_catalog(tmp_path).entries[0].settings.load.peak_mw == pytest.approx(8.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", one.lower().replace(" ", "-")) for one in headings]
