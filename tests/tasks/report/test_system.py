"""The first page of a screened utility, and the page of an asset with growth cases."""

import pytest

from tests.support.assets import table, utility
from tests.support.in_process import run

CASES = {"low": {"growth": 0, "probability": 0.7}, "high": {"growth": 0.06, "probability": 0.3}}


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    """Break-even prices are 600 for the 500 kW of `hot`, and 375 for the 400 of `late`. `maybe` needs growth."""
    assets = "feeder,rating_mw,peak_mw,cost\nlate,10,9,\nhot,10,10.5,2000000\nmaybe,10,9.5,\n"
    study = utility(tmp_path_factory.mktemp("system"), assets, "feeder,year,peak_mw\nlate,2023,10.4\n")
    study.set("study/horizon/cases", CASES)
    assert not run(study).failed
    return study


def test_the_filters_move_the_ranking_and_the_deferrable_mw(screened, tab):
    tab.goto((screened.results / "report.html").as_uri())

    def shown():
        return tab.locator("#ranking tbody td:first-child").all_inner_texts(), tab.inner_text("#deferrable")

    assert shown() == (["hot", "late", "maybe"], "0.90 MW on 2 feeders")
    tab.wait_for_selector("#curve .scatterlayer .point")
    tab.fill("#price", "400")
    assert shown()[1] == "0.50 MW on 1 feeder"
    tab.fill("#price", "100")
    tab.fill("#from-year", "2023")
    assert shown() == (["late"], "0.40 MW on 1 feeder")
    tab.fill("#from-year", "")
    tab.fill("#most-event", "5")
    assert shown()[0] == ["late", "maybe"]
    tab.fill("#most-years", "1")
    assert shown()[0] == ["late"]


def test_a_need_in_another_case_is_not_hidden_by_the_main_one(screened, tab):
    row = screened.summary()["maybe"]
    assert row["verdict"] == "No overload from 1 to 2 July 2021 in low, but a need in high from 2022."
    assert (row["case"], row["probability_of_need"], row["case_known_in"]) == ("low", "0.3", "2023")
    assert [one["first_year_of_need"] for one in table(screened, "cases.csv") if one["feeder"] == "maybe"] == [
        "",
        "2022",
    ]
    tab.goto((screened.results / "report_files/maybe.html").as_uri())
    tab.click("nav >> text=Decision")
    assert "known at the start of 2023" in tab.inner_text("#cases-section")
