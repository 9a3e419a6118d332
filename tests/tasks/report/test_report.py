"""The report of a study with awkward names, read as a planner would: in a browser, in Excel and as CSV."""

import csv
import io
import json
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tasks.inputs.catalog.loader import load_catalog
from tasks.report.study_files import write_study_files
from tasks.report.summary import COLUMNS
from tests.support.names import FORMULA, ODD, TAG
from tests.support.studies import Study

pytestmark = pytest.mark.xdist_group("report")


def colours(tab):
    return tab.eval_on_selector_all("#map .scatterlayer .point", "points => points.map(point => point.style.fill)")


def test_the_map_follows_the_hour(reported, tab):
    tab.goto((reported.results / "report.html").as_uri())
    tab.click("#ranking a:text-is('hot')")
    tab.wait_for_selector("#parts .point")
    assert tab.inner_text(".verdict").startswith("DER wins below")
    assert tab.is_hidden("#outdated")
    stored = reported.open("hot", "lmv")
    ranked, first = stored.sortby(-stored.max_p_lmv), tab.locator("#map").screenshot()
    np.testing.assert_allclose(tab.evaluate("map.data[2].marker.color"), ranked.p_lmv[0], atol=0.02)
    tab.select_option("#hour", index=stored.sizes["time"] - 1)
    np.testing.assert_allclose(tab.evaluate("map.data[2].marker.color"), ranked.p_lmv[-1], atol=0.02)
    assert tab.locator("#map").screenshot() != first
    tab.select_option("#power", "q")
    np.testing.assert_allclose(tab.evaluate("parts.data[2].y"), ranked.q_congestion[-1], atol=0.01)

    tab.click("nav >> text=Prices")
    tab.select_option("#scenario", index=1)
    assert 0.9 < tab.evaluate("Math.max(...document.getElementById('der-hours-1').data[0].y)") <= 1
    assert tab.is_hidden("#der-hours-0")
    assert "Flat rate, whole system" in tab.inner_text("#zones-table")


@pytest.mark.parametrize("width", [1366, 390])
def test_the_first_screen_gives_the_answer_and_hides_the_rest(reported, tab, width):
    tab.set_viewport_size({"width": width, "height": 720})
    tab.goto((reported.results / "report_files/hot.html").as_uri())
    need = pd.read_csv(reported.results / "needs.csv").query("feeder == 'hot'").iloc[0]
    assert f"overloaded by up to {need.peak_deficiency_kw:,.0f} kW" in tab.inner_text(".lead")
    for part in (".verdict", ".lead", *[".answer", "#map"] * (width > 1000)):
        box = tab.locator(part).first.bounding_box()
        assert box["y"] + box["height"] <= 720
    assert tab.is_hidden("#needs-table")
    for link in tab.locator("nav a").all():
        link.click()
        tab.wait_for_selector(link.get_attribute("href"))
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    tab.go_back()
    tab.wait_for_selector("#resources-table")


def test_paper_gets_every_section_and_scenario_within_its_width(reported, tab):
    tab.goto((reported.results / "report_files/hot.html").as_uri())
    tab.evaluate("""addEventListener('beforeprint', () => window.printed = {
        empty: all('.chart').filter(one => !one.querySelector('svg')).map(one => one.id),
        wide: all('table, .main-svg').filter(one => one.getBoundingClientRect().width > 681).map(one => one.id),
        text: document.body.innerText})""")
    assert tab.pdf().startswith(b"%PDF")
    printed = tab.evaluate("printed")
    assert (printed["empty"], printed["wide"]) == ([], [])
    assert all(words in printed["text"] for words in (f"Scenario: {TAG}", f"Scenario: {FORMULA}", "Assumptions"))
    assert "All feeders" not in printed["text"]
    assert tab.is_hidden("#needs-table")
    titles = tab.eval_on_selector_all(
        ".chart:not(#map)", "charts => charts.map(one => one.layout.xaxis.title.text + one.layout.yaxis.title.text)"
    )
    assert len(titles) >= 18
    assert all("(" in title for title in titles)


def test_names_stay_text_on_every_page(reported, tab):
    for name in (ODD, "cool", "unpriced", "hot"):
        tab.goto((reported.results / "report.html").as_uri())
        assert TAG in tab.inner_text("#ranking")
        tab.get_by_role("link", name=name, exact=True).first.click()
        tab.wait_for_selector("#map .point", state="attached")
        assert tab.inner_text("h1") == name
        assert len(set(colours(tab))) > 2
        assert tab.evaluate("map.layout.yaxis.scaleratio ?? 0") == pytest.approx(
            {ODD: 1.5, "cool": 1}.get(name, 0), abs=0.01
        )
        assert not tab.locator("img").count()
    tab.evaluate("Plotly.Fx.hover(map, [{curveNumber: 2, pointNumber: 2}])")
    assert TAG in tab.text_content("#map .hoverlayer")
    tab.click("nav >> text=Resources")
    tab.wait_for_selector("#resources .point")
    assert TAG in tab.text_content("#resources")
    assert TAG in tab.inner_text("#resources-table")


def test_needs_and_the_workbook_hold_the_same_and_no_formula(reported):
    with (reported.results / "needs.csv").open() as file:
        needs = {row["feeder"]: row for row in csv.DictReader(file)}
    assert list(needs) == ["hot", f"'{ODD}", "unpriced"]
    assert needs["hot"]["asset_name"] == f"'{FORMULA}"
    assert (needs["hot"]["relieving_nodes"], needs["hot"]["relieving_node_names"]) == ("2 to 3", f"{TAG}; far end")
    assert float(needs["hot"]["mcc"]) == pytest.approx(reported.open("hot", "mcc").mcc.item())
    assert (needs["unpriced"]["mcc"], needs["unpriced"]["peak_deficiency_kw"]) == (
        "",
        needs["hot"]["peak_deficiency_kw"],
    )

    book = openpyxl.load_workbook(reported.results / "report.xlsx")
    assert {"Ranking", "Needs", "Resources", "Value by node", "Portfolio", "Zones", "Years"} <= set(book.sheetnames)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f" or cell.hyperlink]
    assert {TAG, FORMULA, ODD} <= {cell.value for cell in cells}
    sheets = pd.read_excel(reported.results / "report.xlsx", sheet_name=None)
    assert sheets["Needs"]["Peak deficiency (kW)"][0] == float(needs["hot"]["peak_deficiency_kw"])
    assert sheets["Ranking"].Feeder[0] == ODD
    paid = sheets["DER by node"].groupby("Feeder")["A tariff pays ($/year)"].sum()[ODD]
    assert paid == pytest.approx(sheets["Ranking"]["A tariff pays ($/year)"][0])


def test_the_value_command_gives_the_stored_value(reported):
    at = ("--feeder", "hot", "--node", "far end")
    printed = reported.lmv("value", "pv", *at, "--kw", "50", "--json")
    figures, stored = (
        json.JSONDecoder().raw_decode(printed)[0],
        reported.open("hot", "value").sel(resource="pv", node=3),
    )
    for name in ("p_value", "q_value", "dependable_share", "firm_share"):
        assert figures[name] == pytest.approx(float(stored[name]))
    assert figures["dependable_share"] == pytest.approx(0.5)  # 500 W/m2
    printed = reported.lmv("value", "battery", *at, "--set", "hours=1", "--set", "reactive=false", "--hourly")
    hourly = pd.read_csv(io.StringIO(printed.split("warning")[0]))
    assert (hourly.p_kw.sum(), hourly.q_kvar.abs().sum()) == pytest.approx((2, 0))  # one hour in each of two events
    assert "passes the annual cost of the wires" in reported.lmv("value", "battery", *at, "--kw", "1e6")
    assert "Choose one feeder" in reported.lmv("value", "pv", "--node", "3", code=2)
    assert "Did you mean `hours`" in reported.lmv("value", "battery", *at, "--set", "hour=2", code=2)


def test_what_is_no_longer_current_leaves_the_report_and_edits_are_kept(reported, tmp_path, tab):
    study = Study(shutil.copytree(reported.folder, tmp_path / reported.folder.name))
    book = openpyxl.load_workbook(study.results / "report.xlsx")
    book.active["Z1"] = "my note"
    book.save(study.results / "report.xlsx")
    study.set("feeders/hot/load", {"scale": 2})
    assert "no current page: hot" in study.lmv("run", "--feeder", "cool")
    assert "hot" not in pd.read_csv(study.results / "needs.csv").feeder.tolist()
    assert openpyxl.load_workbook(study.results / "report.kept1.xlsx").active["Z1"].value == "my note"
    assert json.loads(study.lmv("status", "--json"))["hot"]["report"]["state"] == "stale"
    tab.goto((study.results / "report_files/hot.html").as_uri())
    assert tab.is_visible("#outdated")


def test_the_ranking_sorts_and_searches_5000_feeders_with_few_rows_on_the_page(study, tab):
    row = dict.fromkeys(COLUMNS) | {"scenario": "any", "status": "ok", "verdict": "DER is cheaper."}
    summary = [row | {"feeder": f"f{k}", "net_benefit": None if k % 5 else float(k * 7919 % 5003)} for k in range(5000)]
    (study.results / ".lmv").mkdir(parents=True)
    write_study_files(load_catalog(study.catalog), [], summary, study.results / ".lmv")
    tab.goto((study.results / "report.html").as_uri())

    def top():
        return tab.inner_text("#ranking tbody tr:first-child td:first-child")

    ranked = sorted(summary[::5], key=lambda one: one["net_benefit"])
    assert (tab.locator("#ranking tbody tr").count(), top()) == (100, ranked[-1]["feeder"])
    tab.click("#ranking th:has-text('Net benefit')")
    assert top() == ranked[0]["feeder"]
    tab.click("#next")
    assert top() == ranked[100]["feeder"]
    tab.fill("#find", "F4999")
    assert (tab.locator("#ranking tbody tr").count(), top()) == (1, "f4999")
