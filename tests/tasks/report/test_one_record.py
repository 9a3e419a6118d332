"""The terminal, the pages, the workbook and the CSV files show the same figures. `LMV_REPORT_SEEDS=2:9` tries more."""

import numpy as np
import pandas as pd
import pytest

from lmv import views
from tasks.report.tables import DECLARED, TABLES, written
from tests.support.assets import table
from tests.support.in_process import run

pytestmark = pytest.mark.xdist_group("mixed")

READ_TABLE = "table => [...table.rows].map(row => [...row.cells].map(cell => cell.textContent))"


@pytest.fixture(scope="module")
def sheets(mixed):
    return pd.read_excel(mixed.results / "report.xlsx", sheet_name=None)


def keyed(sheets, name):
    """A sheet under the names that the CSV files use."""
    keys = {column.header: column.key for column in TABLES[name].columns}
    return sheets[TABLES[name].title].rename(columns=keys | {"Feeder": "feeder"})


def as_written(mixed):
    """The rows of summary.csv by feeder and scenario, each cell as a reader should see it."""

    def cell(key, text):
        return written(float(text), form) if text and isinstance(form := DECLARED[key].form, int) else text

    rows = table(mixed, "summary.csv")
    return {(row["feeder"], row["scenario"]): {key: cell(key, text) for key, text in row.items()} for row in rows}


def test_the_terminal_shows_the_summary(mixed, capsys):
    views.show_outcome(run(mixed))
    lines = capsys.readouterr().out.splitlines()
    keys = "case first_year_of_need hours_overloaded firm_kw real_der_cost deferral_value deferral_years net_benefit"
    for (feeder, scenario), row in as_written(mixed).items():
        (line,) = (line.split() for line in lines if line.split()[:2] == [feeder, scenario])
        expected = [*filter(None, map(row.get, keys.split())), *row["verdict"].split()[:4]]
        assert line[2:][: len(expected)] == expected


def test_each_csv_file_is_a_sheet(mixed, sheets):
    for name, declared in TABLES.items():
        if declared.file and len(rows := pd.read_csv(mixed.results / declared.file)):
            pd.testing.assert_frame_equal(keyed(sheets, name), rows, check_dtype=False)
    summary = pd.read_csv(mixed.results / "summary.csv", index_col=["feeder", "scenario"])
    for name in ("ranking", "candidates"):
        sheet = keyed(sheets, name).set_index(["feeder", "scenario"])
        stated = summary.loc[
            sheet.index, sheet.columns.intersection(summary.columns).drop("project_cost", errors="ignore")
        ]
        pd.testing.assert_frame_equal(sheet[stated.columns], stated, check_dtype=False)


def test_both_kinds_of_page_show_the_summary(mixed, tab):
    summary, keys = as_written(mixed), {column.header: column.key for column in TABLES["ranking"].columns}

    def compare(feeder, headers, rows):
        for cells in rows:
            shown = {keys.get(header): cell for header, cell in zip(headers, cells, strict=True)}
            expected = summary[feeder or cells[0], shown["scenario"]]
            assert len(shared := shown.keys() & expected.keys()) >= 6
            assert {key: shown[key] for key in shared} == {key: expected[key] for key in shared}

    tab.goto((mixed.results / "report.html").as_uri())
    headers, *rows = tab.eval_on_selector("#ranking", READ_TABLE)
    assert len(rows) == len(summary)
    compare(None, headers, rows)
    for feeder in ("fork", "maple", "substation", "bank", "switched"):
        tab.goto((mixed.results / f"report_files/{feeder}.html").as_uri())
        headers, *rows = zip(*tab.eval_on_selector("#ranking-table", READ_TABLE), strict=True)
        compare(feeder, headers, rows)
        for number, row in enumerate(row for row in summary.values() if row["feeder"] == feeder):
            banner, figures = (tab.locator(part).nth(number).text_content() for part in (".verdict", ".key-figures"))
            assert all(sentence in banner for sentence in row["verdict"].split(". "))
            assert (f"${row['net_benefit']}" if row["net_benefit"] else row["firm_kw"]) in figures


def test_a_candidates_hours_are_those_of_all_its_assets(mixed, sheets):
    needs, summary = pd.read_csv(mixed.results / "needs.csv"), mixed.summary()
    candidates = keyed(sheets, "candidates").drop_duplicates("feeder").set_index("feeder")
    for feeder in ("fork", "maple", "substation"):
        assert candidates.hours_per_year[feeder] == int(summary[feeder]["hours_overloaded"])
    of_fork = needs[needs.feeder == "fork"]
    assert candidates.hours_per_year["fork"] == of_fork.hours_per_year.sum() > of_fork.hours_per_year.max()
    assert (candidates.events_per_year["fork"], candidates.wires_year["bank"]) == (4, 2023)
    assert candidates.first_mw["fork"] == pytest.approx(of_fork.peak_deficiency_kw.max() / 1e3)
    assert candidates.loc["substation", ["project_cost", "months"]].tolist() == [2e6, "Jul"]
    assert "east_bank" in candidates.project["substation"]


def test_a_banks_deficiency_is_that_of_all_its_phases(mixed, sheets):
    phases = pd.read_csv(mixed.results / "needs.csv").query("asset_name == 'east_bank'")
    filed = sheets["Grid needs filing"].set_index("Facility").loc["east_bank"]
    assert phases.phase.tolist() == ["a", "b", "c"]
    assert [*phases.asset_deficiency_kw, 1e3 * filed["Deficiency (MW) 2021"]] == pytest.approx(
        [phases.peak_deficiency_kw.sum()] * 4
    )
    assert filed["Deficiency (MW) 2021"] == pytest.approx(filed["Demand 2021"] - filed["Rating 2021"], rel=0.1)


def test_the_cash_flow_and_the_plan_add_up_to_the_stored_present_costs(mixed, sheets):
    flow, plan = keyed(sheets, "cash_flow"), keyed(sheets, "plan")
    yearly = flow.dropna(subset="total")
    np.testing.assert_allclose(yearly.wires + yearly.der_capital + yearly.der_running, yearly.total)
    np.testing.assert_allclose(yearly.total / 1.07 ** (yearly.year.astype(int) - 2021), yearly.present_value)
    for feeder in ("fork", "substation"):
        for scenario, stored in mixed.open(feeder, "decision").groupby("scenario"):
            chosen = f"feeder == {feeder!r} and scenario == {str(scenario)!r}"
            paid, listed = (
                flow.query(chosen).groupby("payer").present_value.sum(),
                plan.query(chosen).present_cost.sum(),
            )
            expected = [stored.present_cost.item(), stored.wires_present_cost.item(), stored.present_cost.item()]
            assert [paid["plan"], paid["wires plan"], listed] == pytest.approx(expected)
    by_case = flow.query("feeder == 'bank'").pivot_table("present_value", "case", "payer", "sum")
    stated = keyed(sheets, "cases").query("feeder == 'bank'").set_index("case").net_benefit
    assert (by_case["wires plan"] - by_case["plan"]).to_dict() == pytest.approx(stated.to_dict())


def test_sensitivities_are_the_stored_ones_everywhere(mixed, tab, capsys):
    stored = mixed.open("fork", "sensitivity").sel(scenario="free")
    rows = pd.read_csv(mixed.results / "sensitivity.csv").query("scenario == 'free'")
    np.testing.assert_allclose(rows.net_benefit, stored.net_benefit.values.ravel(), rtol=1e-9)
    np.testing.assert_allclose(rows.turns_at[np.arange(len(rows)) % 3 != 1], stored.turns_at.values.ravel(), rtol=1e-9)
    views.show_sensitivity(mixed.outcome)
    printed = capsys.readouterr().out
    tab.goto((mixed.results / "report_files/fork.html").as_uri() + "#tab-decision")
    tab.select_option("#scenario", "free")
    for words in (*map(written, rows.net_benefit.dropna()), *rows.turning.dropna()):
        assert words in printed and words in tab.inner_text("#sensitivity-1-table")
    moved = stored.net_benefit.sel(step="up") - stored.net_benefit.sel(step="base")
    np.testing.assert_allclose(np.array(tab.evaluate("byId('tornado-1').data[1].x"), float), moved, atol=10)


def test_a_tariffs_figure_is_labelled_as_one():
    of_a_tariff = {
        "ranking": ("der_cost", "peak_der_kw", "saving"),
        "years": ("der_kw", "der_mwh", "tariff_payment"),
        "procurement": ("peak_kw", "cost"),
    }
    for name, keys in of_a_tariff.items():
        assert [("tariff" in column.header) for column in TABLES[name].columns if column.key in keys] == [True] * len(
            keys
        )
