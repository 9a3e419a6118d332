"""Synthetic tables that are laid out as utilities file theirs, each with the needs that it states."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lmv import LmvError
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.tabular.headings import parse_heading
from tests.support import in_process
from tests.support.assets import contexts, deficiencies, peaks_and_ratings, tables

HOURS = pd.date_range("2021-01-01", "2021-12-31 23:00", freq="h")
YEAR = pd.Series(1 + np.sin(np.pi * HOURS.dayofyear / 365) ** 2, HOURS)  # peaks in summer
SEASONS = (
    "Substation,Season,Demand MW,Firm MW\nelm,Winter,18,22\nelm,Summer,16.9,16.5\noak,Winter,12.5,12\noak,Summer,7,9\n"
)
ITS_COLUMNS = {"columns": {"feeder": "Substation", "rating_mw": "Firm MW", "peak_mw": "Demand MW"}}
ONE_YEAR = {"horizon": None}


def workbook(folder, rows, merged=(), **formats):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for cell, shown in formats.items():
        book.active[cell].number_format = shown
    book.save(folder / "assets.xlsx")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Project cost ($k)", ("projectcost", "money", 1e3)),
        ("Cost (£m)", ("cost", "money", 1e6)),
        ("Cost ($'000s)", ("cost", "money", 1e3)),
        ("Cost, millions of dollars", ("cost", "money", 1e6)),
        ("Cost ($ in thousands)", ("cost", "money", 1e3)),
        ("Cost (in thousands of dollars)", ("cost", "money", 1e3)),
        ("Cost ($ x 10^3)", ("cost", "", 1)),
        ("Peak (x100 kW)", ("peak", "", 1)),
        ("Peak (10 kW)", ("peak", "", 1)),
        ("Growth (MW/yr)", ("growth", "", 1)),
        ("Cost (T€)", ("cost", "money", 1e3)),
        ("cost_kEUR", ("cost", "money", 1e3)),
        ("Cost ($MM)", ("cost", "money", 1e6)),
        ("Cost (2024 $)", ("cost", "money", 1)),
        ("Cost ($/kW)", ("cost", "", 1)),
        ("Cost ($ bazillions)", ("cost", "", 1)),
        ("PeakKW", ("peak", "MW", 1e-3)),
        ("Peak in megawatts", ("peak", "MW", 1)),
        ("Peak (MWh)", ("peak", "", 1)),
        ("Peak (MVAr)", ("peak", "MVAr", 1)),
        ("50% POE MVA", ("50poe", "MVA", 1)),
        ("Firm N-1 kVA", ("firmn1", "MVA", 1e-3)),
        ("Rating at 11 kV (A)", ("ratingat11kv", "A", 1)),
        ("Rating (kA)¹", ("rating", "A", 1e3)),
        ("Loading (% of MW rating)", ("loadingofmwrating", "share", 0.01)),
        ("Growth (% p.a.)", ("growth", "share", 0.01)),
        ("Price ($/kW-month)", ("price", "per MW-year", 12_000)),
        ("Price (c/kWh)", ("price", "per MWh", 10)),
        ("Cost ($k/mile)", ("cost", "per km", 1e3 / 1.609344)),
        ("r_ohm_per_km", ("r", "ohm/km", 1)),
    ],
)
def test_the_unit_of_a_heading(text, said):
    heading = parse_heading(text)
    assert (heading.label, heading.measure.kind, pytest.approx(heading.measure.factor)) == said


@pytest.mark.parametrize("text", ["2025", "2025/26", "2025-2026", "FY25", "FY 2025/26", "Peak MW 25 26", "peak_2025"])
def test_the_year_of_a_heading(text):
    assert (parse_heading(text).year, parse_heading(text).label) in ((2025, ""), (2025, "peak"))


def test_thousands_of_dollars_and_percentages_of_growth(tmp_path):
    study = tables(
        tmp_path,
        "Circuit,Limit (MW),Demand (MW),Project cost ($k)\n,,,USD\nelm,10,10.8,USD 2400\noak,10,9.5,1500\n",
        network={"columns": {"feeder": "Circuit", "rating_mw": "Limit (MW)", "peak_mw": "Demand (MW)"}},
        forecast_csv="Plan,issued,2020\nCircuit,Year,Growth (%)\noak,2022.0,0.8\noak,2023,0.9\n",
        forecast={"path": "forecast.csv", "columns": {"feeder": "Circuit"}},
    )
    catalog = load_catalog(study.catalog)
    assert catalog.entries[0].settings.project.cost == 2_400_000
    assert [peaks_and_ratings(catalog)["oak", "", year][0] for year in (2022, 2023)] == pytest.approx([9.576, 9.662184])


@pytest.mark.parametrize(
    ("text", "network"),
    [
        ("Feeder,Rating (kW),Peak (kW)\nelm,10000,10800", {}),
        ("Feeder,Rating,Peak\n,kVA,MVA\nelm,12500,13.5", {"power_factor": 0.8}),
        ("Feeder kV,Feeder,Rating (MW),Peak (MW)\n11,elm,10,10.8", {}),
        ("All figures in kW\nFeeder,Rating,Peak\nelm,10000,10800", {}),
        ("Feeder,Unit,Rating,Peak\nelm,kW,10000,10800\noak,MW,10,9", {}),
        ("feeder,rating_mw,peak_mw\nelm,10 MW,10800 kW*", {}),
        ("Feeder,Voltage (V),Power factor (%),Rating (A),Peak (MW)\nelm,11547.00538,100,500,10.8¹", {}),
        ("Feeder,Rating (hp),Peak (hp)\nelm,10,10800", {"units": {"rating_mw": "MW", "peak_mw": "kW"}}),
        ("Area,feeder,rating_mw,peak_mw\nNorth,elm,10,10.8\nSouth,elm,10,20", {"where": {"Area": "north"}}),
        ("feeder,rating_mw,peak_mw\nelm,10,10.8\nb,3,2\nTotal North,13,12.8\nGrand total,1,2\n\nDraft", {}),
    ],
)
def test_one_need_however_it_is_stated(tmp_path, text, network):
    assert deficiencies(tables(tmp_path, text, network=network, study=ONE_YEAR)) == {("elm", 2021): 0.8}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Feeder,Rating (hp),Peak (MW)\nelm,10,11", "`hp`, which cannot be converted"),
        ("Feeder,Rating (MW),Peak (%)\nelm,10,105", "`%`, which cannot be converted"),
        ("Loading (%)\nFeeder,Rating (MW),2021,2022\nelm,10,105,106", "`%`, which cannot be converted"),
        ("Feeder,Rating (A),Peak (A)\nelm,400,410", "in amps, which needs a `kv`"),
        ("Feeder,Rating (MW),Peak (kVA)\nelm,10,11000", "needs a `power_factor`"),
        ("Feeder,Rating,Peak\nelm,10,11", "states no unit"),
        ("Feeder,Rating,Peak\n,MW,furlongs\nelm,10,11", "`furlongs`, which cannot be converted"),
        ("Feeder,Rating (MW),Peak (kW)\n,MW,MW\nelm,10,11", "`kW and MW`, which cannot be converted"),
        ("Feeder,Rating (MW),Peak (MW),Peak (MW)\nelm,10,11,12", "two columns for `peak_mw`"),
        (",,2021,,2022\nFeeder,Rating MW,Peak MW,Rating MW,Peak MW\nelm,9,8,10,11", "has no year above it"),
        ("Feeder,Rating MW,2021 Peak MW\nelm,9,8\nFeeder,Rating MW,2022 Peak MW\nelm,9,10", "another header in row 3"),
    ],
)
def test_what_cannot_be_converted_or_placed_is_named(tmp_path, text, said):
    with pytest.raises(LmvError, match=said):
        load_catalog(tables(tmp_path, text).catalog)


def test_merged_years_over_blocks_with_withheld_cells_and_a_footnote(tmp_path):
    columns = {"feeder": "Facility", "rating_mw": "Rating (MW)", "peak_mw": "Loading (MW)"}
    study = tables(tmp_path, None, network={"assets": "assets.xlsx", "columns": columns})
    study.set("study/horizon", {"discount_rate": 0.07})
    rows = [
        ["Capacity needs"],
        [],
        [None, 2021, None, 2022, None, 2023],
        ["Facility", *["Rating (MW)", "Loading (MW)"] * 3],
        ["elm", 10, 9.7, 10, 10.3, 10, 10.9],
        ["oak", 8, 8.5, 12, 8.7, 12, 8.9],
        ["pine", *["XX"] * 6],
        ["Total Refinery", 5, 4, 5, "XX", 5, 4],
        ["* XX: withheld"],
    ]
    workbook(tmp_path, rows, ["B3:C3", "D3:E3", "F3:G3"])
    assert deficiencies(study) == {("elm", 2022): 0.3, ("elm", 2023): 0.9, ("oak", 2021): 0.5}
    lacking = {name: context.case.figures.lacking for name, context in contexts(load_catalog(study.catalog)).items()}
    assert lacking == {
        "elm": None,
        "oak": None,
        "pine": "pine has no rating and pine has no peak",
        "Total Refinery": "Total Refinery has no usable `peak_mw`",
    }


def test_a_workbook_is_read_as_it_is_displayed(tmp_path):
    study = tables(tmp_path, None, network={"assets": "assets.xlsx"})
    rows = [["feeder", "rating_mw", "peak_mw", "Growth (%)"], [42, 10, 10, 0.008], ["b", 1, 1.05], ["c", 1, "=1+1"]]
    workbook(tmp_path, rows, A2="0000", D2="0.0%", C3="0%")
    assert deficiencies(study) == {("0042", 2022): 0.08, ("0042", 2023): 0.16064}
    assert "b (`105%`) and c (`the uncalculated formula in C4`)" in load_catalog(study.catalog).warnings[0]


def test_a_row_for_the_ratings_and_one_for_the_demand_under_headings_of_regions(tmp_path):
    text = "Feeder,,2021,2022\nNorth Division,,,\nelm,Peak (MW),9,11\n,Rating (kW),10000,10500\n1 Includes solar,,,\n"
    study = tables(tmp_path, text, study={"horizon": {"discount_rate": 0.07}})
    assert peaks_and_ratings(load_catalog(study.catalog)) == {
        ("elm", "", 2021): pytest.approx((9, 10)),
        ("elm", "", 2022): pytest.approx((11, 10.5)),
    }


def test_a_study_may_begin_between_the_years_of_a_table_but_not_long_before_them(tmp_path):
    study = tables(tmp_path, "Feeder,Rating (MW),2019/20,2023/24\nelm,10,9,13\n")
    assert deficiencies(study) == {("elm", 2021): 1, ("elm", 2022): 2, ("elm", 2023): 3}
    with pytest.raises(LmvError, match="that of 2030, after the horizon"):
        deficiencies(tables(tmp_path, "Feeder,Rating (MW),2030,2031\nelm,10,11,13\n"))


@pytest.mark.parametrize(
    ("text", "network"),
    [
        (SEASONS, ITS_COLUMNS),
        (SEASONS.replace("elm,Summer", ",Summer").replace("oak,Summer", ",Summer"), ITS_COLUMNS),
        (
            "Feeder,Summer rating (MW),Summer peak (MW),Winter rating (MW),Winter peak (MW)\n"
            "elm,16.5,16.9,22,18\noak,9,7,12,12.5",
            {},
        ),
        ("Feeder,Rating (MW),,Peak (MW),\n,Summer,Winter,Summer,Winter\nelm,16.5,22,16.9,18\noak,9,12,7,12.5", {}),
        ("Summer\nFeeder,Rating MW,Peak MW\nelm,16.5,16.9\noak,9,7\n\nWinter\nelm,22,18\noak,12,12.5", {}),
    ],
)
def test_an_asset_is_held_to_each_rating_in_its_season(tmp_path, text, network):
    study = tables(tmp_path, text, YEAR, network=network, study=ONE_YEAR)
    assert deficiencies(study) == {("elm", 2021, "summer"): 0.4, ("oak", 2021, "winter"): 0.5}


@pytest.mark.parametrize(
    ("top", "months"),
    [
        ({}, {11, 12, 1, 2, 3, 4}),
        ({"study": {"timezone": "Australia/Sydney"}}, {5, 6, 7, 8, 9, 10}),
        ({"defaults": {"seasons": {"winter": {"months": [12, 1]}}}}, {12, 1}),
    ],
)
def test_the_months_of_winter(tmp_path, top, months):
    hours = YEAR.tz_localize("UTC")
    context = contexts(load_catalog(tables(tmp_path, SEASONS, hours, network=ITS_COLUMNS, **top).catalog))["oak"]
    assert set(context.local_time[context.case.seasons[1].hours].month) == months


def test_a_season_that_the_study_has_no_hours_of_still_shows_its_need(tmp_path):
    study = tables(tmp_path, SEASONS, network=ITS_COLUMNS, study=ONE_YEAR)
    assert deficiencies(study) == {("elm", 2021, "summer or winter"): 0.4, ("oak", 2021, "summer or winter"): 0.5}
    in_process.run(study)
    elm, oak = (study.summary()[name] for name in ("elm", "oak"))
    assert (elm["status"], oak["status"]) == ("ok", "check data")
    assert "the need of oak in winter is studied on another season's load shape" in oak["verdict"]


def test_one_peak_follows_its_shape_through_both_ratings_and_a_later_peak_keeps_the_seasons_apart(tmp_path):
    text = (
        "Feeder,Summer rating MW,Winter rating MW,Peak MW,Summer peak MW,Winter peak MW\nelm,8,10,9,,\noak,8,10,,5,10\n"
    )
    study = tables(tmp_path, text, YEAR, forecast_csv="feeder,year,peak_mw\noak,2023,12\n")
    elm = {("elm", year, "summer"): 1 for year in (2021, 2022, 2023)}
    assert deficiencies(study) == elm | {("oak", 2022, "winter"): 1, ("oak", 2023, "winter"): 2}


def test_naming_the_summer_columns_alone_is_warned_of(tmp_path):
    text = "feeder,Summer rating MW,Summer peak MW,Winter rating MW,Winter peak MW\nelm,8,6,10,11\n"
    study = tables(tmp_path, text, network={"columns": {"rating_mw": "Summer rating MW", "peak_mw": "Summer peak MW"}})
    assert "`Winter peak MW` is not used" in " ".join(load_catalog(study.catalog).warnings)
    study.set("defaults/seasons", {"hot": {"months": [7], "rating_mva": {"elm": 5}}})
    assert deficiencies(study)["elm", 2021, "hot"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "Table 3 (all figures in kW)\nFeeder,Rating,Peak,Cost\na,10000,9000,1200000\n",
        "Load in thousands of kW\nFeeder,Rating,Peak,Cost\na,10,9,1200000\n",
        "Costs in thousands of dollars\nFeeder,Rating (MW),Peak (MW),Cost ($)\na,10,9,1200\n",
        "Feeder,Rating,Peak,Cost\n,MW,MW,$000\na,10,9,1200\n",
        "Customers in thousands\nFeeder,Rating (MW),Peak (MW),Cost ($)\na,10,9,1200000\n",
        "Feeder,Rating (MW),Peak (MW),Cost\na,10,9,1200\nCosts are in $000s\n",
    ],
)
def test_a_unit_in_a_title_or_a_footnote(tmp_path, text):
    catalog = load_catalog(tables(tmp_path, text, study=ONE_YEAR).catalog)
    assert [entry.settings.project.cost for entry in catalog.entries] == [1.2e6]
    assert list(peaks_and_ratings(catalog).values()) == [pytest.approx((9, 10))]


def test_a_row_for_all_feeders_is_a_total(tmp_path):
    study = tables(tmp_path, "feeder,rating_mw,peak_mw\na,10,9\nb,10,8\nAll feeders,20,17\n")
    assert [entry.name for entry in load_catalog(study.catalog).entries] == ["a", "b"]


def forecast_under(folder, title, peak):
    return tables(folder, "feeder,rating_mw,peak_mw\na,10,9\n", forecast_csv=f"{title}\nFeeder,2023\na,{peak}\n")


@pytest.mark.parametrize(
    ("title", "peak"),
    [("Units: kW", 11000), ("Forecast [kW]", 11000), ("Demand 2023 kW", 11000), ("Over 500 kW at 50% POE", 11)],
)
def test_a_title_states_a_unit_unless_it_is_that_of_an_amount(tmp_path, title, peak):
    assert deficiencies(forecast_under(tmp_path, title, peak))["a", 2023] == 1


def test_percentages_by_their_title_are_no_peaks(tmp_path):
    with pytest.raises(LmvError, match="is in `%`"):
        load_catalog(forecast_under(tmp_path, "Loading as % of rating", 95).catalog)


@pytest.mark.parametrize(("title", "growth"), [("Loading as % of rating", 0.02), ("Growth, %", 2)])
def test_a_percent_sign_in_a_title_holds_only_for_the_share_that_it_names(tmp_path, title, growth):
    study = tables(tmp_path, f"{title}\nfeeder,rating_mw,peak_mw,growth\na,10,10,{growth}\n")
    assert deficiencies(study)["a", 2022] == 0.2


@pytest.mark.parametrize(
    ("text", "network", "said"),
    [
        (
            "feeder,rating_mw,peak_mw,Growth\na,10,9,0.8\nb,10,9,0.1\nc,10,9,1.2",
            {},
            r"`Growth`: 0.8 has no unit.*\(%\)",
        ),
        ("feeder,rating_mw,peak_mw,Cost\na,10,9,2.4\nb,10,9,1.5", {}, r"`Cost`: 2.4 has no unit.*\(\$M\)"),
        (
            "feeder,rating_mw,Load\na,10,9300\nb,10,8000",
            {"columns": {"peak_mw": "Load"}},
            r"`Load`: 9300 has no unit.*\(kW\)",
        ),
        (
            "feeder,Rating (A),peak_mw,Voltage\na,400,9,12470\nb,400,9,4160",
            {"power_factor": 1},
            r"`Voltage`: 12470 .*\(V\)",
        ),
    ],
)
def test_a_column_with_no_unit_is_refused_if_most_of_it_is_implausible(tmp_path, text, network, said):
    with pytest.raises(LmvError, match=said):
        load_catalog(tables(tmp_path, text, network=network).catalog)


def test_one_implausible_figure_is_the_fault_of_its_row_and_a_unit_settles_it(tmp_path):
    text = "feeder,rating_mw,peak_mw,Growth\na,10,10,0.02\nb,10,10,0.8\n"
    catalog = load_catalog(tables(tmp_path, text).catalog)
    assert [len(entry.problems) for entry in catalog.entries] == [0, 1]
    assert "growth: `0.8` has no unit and is implausible" in catalog.entries[1].problems[0]
    for stated, mw in (("Growth (p.u.)", 8), ("Growth (%)", 0.08)):
        assert deficiencies(tables(tmp_path, text.replace("Growth", stated)))["b", 2022] == mw


@pytest.mark.parametrize(
    ("row", "is_asset"),
    [
        ("Average,11,8.5,", False),
        ("System avg.,11,9,", False),
        ("Average of feeders,11,8.5,", False),
        ("Weighted average load,11,8.45,", False),
        ("Mittelwert,11,8.5,", False),
        ("Maximum,12,9,", False),
        ("Median,11,8.5,", False),
        ("System,22,17,", False),
        ("Std. dev.,1.4,0.7,", False),
        ("Max Street,12,7,", True),
        ("Median,10,5,", True),
    ],
)
def test_a_closing_row_of_statistics_is_no_asset(tmp_path, row, is_asset):
    catalog = load_catalog(tables(tmp_path, f"feeder,rating_mw,peak_mw,parent\na,10,9,\nb,12,8,\n{row}\n").catalog)
    assert len(catalog.entries) == 2 + is_asset
    assert ("there is a total or an average" in " ".join(catalog.warnings)) != is_asset


def test_a_bank_that_adds_up_its_feeders_is_no_total(tmp_path):
    study = tables(tmp_path, "feeder,rating_mw,peak_mw,parent\na,10,9,System\nb,12,8,System\nSystem,22,17,\n")
    assert [entry.name for entry in load_catalog(study.catalog).entries] == ["System"]


@pytest.mark.parametrize(
    ("header", "rating", "cell", "mw"),
    [
        ("Peak (MW)", "10,5", "21,500", 21.5),
        ("Peak (kW)", "10,5", "21.500", 21.5),
        ("Peak (kW)", "10.5", "21,500", 21.5),
        ("Peak (kW)", "10,5", "21,500", None),
        ("Peak (MW)", "10,5", "21.500", None),
        ("Peak (MW)", "10.5", "21,500", None),
        ("Cost ($)", "10,5", "21,500", None),
    ],
)
def test_the_decimal_mark_of_other_columns_decides_only_if_the_size_agrees(tmp_path, header, rating, cell, mw):
    study = tables(tmp_path, f"Feeder;Rating (MW);{header}\na;{rating};{cell}\nb;10;900\n")
    a, b = load_catalog(study.catalog).entries
    assert (a.settings.assets[0].peak_mw, b.problems) == (mw, ())
    assert [f"`{cell}` may have a decimal or a thousands mark" in text for text in a.problems] == [True] * (not mw)
    study.set("feeders/system/network/decimal", ",")
    assert not load_catalog(study.catalog).entries[0].problems


def test_a_forecast_of_ratings_does_not_pass_over_its_peaks(tmp_path):
    forecast = "Feeder,Year,Rating (MW),Maximum demand (MW)\na,2022,10,12\n"
    study = tables(tmp_path, "feeder,rating_mw,peak_mw\na,10,9\n", forecast_csv=forecast)
    with pytest.raises(LmvError, match=r"`Maximum demand \(MW\)` would go unused"):
        load_catalog(study.catalog)
    study.set("forecast", {"path": "forecast.csv", "columns": {"peak_mw": "Maximum demand"}})
    assert deficiencies(study)["a", 2022] == 2


@pytest.mark.parametrize(
    ("header", "value", "shown"),
    [
        ("Cost ($k)", 2_400_000, "#,##0,"),
        ("Cost ($)", 2_400_000, '$#,##0.0,,"M"'),
        ("Cost", 2400, '"$"#,##0"k"'),
        ("Cost ($k)", 2400, '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_);_(@_)'),
        ("Cost (k€)", 2400, "#,##0.00\\ [$€-407]"),
        ("Cost ($M)", 2.4, '0.0" (est.)"'),
    ],
)
def test_a_cells_format_gives_it_a_unit_or_a_scale(tmp_path, header, value, shown):
    study = tables(tmp_path, None, network={"assets": "assets.xlsx"})
    rows = [["feeder", "rating_mw", "peak_mw", "growth", header], ["a", 1, 900.125, 0.2, value]]
    workbook(tmp_path, rows, C2='0" kW"', D2='0.0"%"', E2=shown)
    (entry,) = load_catalog(study.catalog).entries
    asset = entry.settings.assets[0]
    assert (asset.peak_mw, asset.growth, entry.settings.project.cost) == (0.900125, 0.002, 2.4e6)


def test_a_hidden_sheet_comes_last_and_sheets_with_the_same_columns_are_named(tmp_path):
    study, book = tables(tmp_path, None, network={"assets": "assets.xlsx"}), openpyxl.Workbook()
    for title in ("Old", "North", "South"):
        book.create_sheet(title).append(["feeder", "rating_mw", "peak_mw"])
        book[title].append([title, 10, 9])
    book["Old"].sheet_state = "hidden"
    book.save(tmp_path / "assets.xlsx")
    catalog = load_catalog(study.catalog)
    assert [entry.name for entry in catalog.entries] == ["North"]
    assert "North is read, but not assets.xlsx, sheet South and assets.xlsx, sheet Old" in catalog.warnings[0]
    study.set("feeders/system/network/sheet", "South")
    assert load_catalog(study.catalog).warnings == []
