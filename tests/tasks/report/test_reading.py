"""The pages as a new user meets them in a browser, and on paper."""

import pandas as pd
import pytest

from tests.support.assets import table

pytestmark = pytest.mark.xdist_group("mixed")

ON_PAPER = """addEventListener('beforeprint', () => window.printed = {
    text: document.body.innerText,
    drawn: all('.chart').filter(chart => chart.querySelector('svg') && chart.clientWidth).map(chart => chart.id),
    wide: all('table').filter(table => table.getBoundingClientRect().width > all('main')[0].clientWidth).length,
    broken: all('td div').filter(cell => /^[\\w:]+$/.test(cell.textContent) && cell.offsetHeight > 20).length})"""


def go(tab, study, feeder=None):
    tab.set_viewport_size({"width": 1366, "height": 720})
    tab.goto((study.results / (f"report_files/{feeder}.html" if feeder else "report.html")).as_uri())


def visible(tab, selector):
    return " ".join(tab.locator(f"{selector}:visible").all_inner_texts())


def printed(tab):
    tab.evaluate(ON_PAPER)
    assert tab.pdf().startswith(b"%PDF")
    return tab.evaluate("printed")


def test_the_first_screen_says_what_to_do_in_one_named_scenario(mixed, tab):
    go(tab, mixed, "fork")
    assert "That is in scenario tight; the answer differs in free." in visible(tab, ".verdict")
    assert visible(tab, ".key-figures").split()[:6] == ["of", "deferral", "0", "years", "net", "benefit"]
    assert "Build\teast (line:1) and west (line:2)\tIn 2021" in visible(tab, ".actions")

    tab.select_option("#scenario", "free")
    benefit = f"${float(mixed.summary()['fork']['net_benefit']):,.0f}"
    assert benefit in visible(tab, ".verdict") and benefit in visible(tab, ".key-figures")
    box, stored = tab.locator(".actions:visible").bounding_box(), mixed.open("fork", "decision").sel(scenario="free")
    assert box["y"] + box["height"] < 720
    cells = tab.locator(".actions:visible tr:has-text('Sign the bid engine') td").all_inner_texts()
    assert cells[1:3] == ["Bus 99 (node 159)", "From 2022"]
    assert cells[4:] == [
        f"${stored.signed_present_cost.sum():,.0f}",
        *(f"{kw:,.0f}" if kw else "" for kw in stored.accepted_kw.values[:, 0]),
    ]
    assert "It takes DER never to fail." in visible(tab, ".note")
    assert {row["needed_at_node_name"] for row in table(mixed, "needs.csv") if row["feeder"] == "fork"} == {
        "Bus 7",
        "Bus 99",
    }


def test_going_back_finds_figures_that_match_the_controls(mixed, tab):
    def ranking():
        return tab.locator("#ranking td:first-child").all_inner_texts(), tab.inner_text("#deferrable")

    def page():
        return tab.evaluate("[map.data[2].marker.color, parts.data[2].y]"), visible(tab, "#bus-table, .verdict")

    go(tab, mixed)
    untouched = ranking()
    tab.fill("#most-hours", "12")
    tab.fill("#price", "1500")
    tab.click("#ranking th:has-text('Feeder')")
    filtered = ranking()
    tab.click("#ranking a:text-is('bank')")
    tab.go_back()
    assert tab.input_value("#most-hours") == "12" and ranking() == filtered != untouched

    go(tab, mixed, "fork")
    untouched = page()
    tab.select_option("#scenario", "free")
    tab.select_option("#hour", index=5)
    tab.select_option("#power", "q")
    chosen = page()
    tab.click("text=All feeders")
    tab.go_back()
    assert tab.input_value("#power") == "q" and page() == chosen != untouched


def test_growth_cases_are_named_and_the_choice_is_in_words(mixed, tab):
    go(tab, mixed)
    assert "in the growth case low, and no less in any other" in tab.inner_text(".verdict")
    tab.fill("#find", "NORTH")
    assert tab.locator("#ranking td:first-child").all_inner_texts() == ["bank\nhas north"]
    tab.keyboard.press("Tab")
    while tab.evaluate("document.activeElement.textContent") != "bank":
        tab.keyboard.press("Tab")
    with tab.expect_navigation():
        tab.keyboard.press("Enter")
    cost = pd.read_excel(mixed.results / "report.xlsx", "Order or wait")["Expected present cost ($)"]
    banner = " ".join(tab.inner_text(".verdict").split())
    known = mixed.summary()["bank"]["case_known_in"]
    assert f"in the growth case low. Wait: order no wires until the growth case is known, in {known}." in banner
    assert f"is expected to cost ${cost[0] - cost[2]:,.0f} more" in banner
    assert "north" in tab.text_content("#loading-table")


def test_a_bank_has_its_whole_overload_and_paper_has_every_outage(mixed, tab):
    go(tab, mixed, "substation")
    phases = pd.read_csv(mixed.results / "needs.csv").query("feeder == 'substation' and need == 'overload'")
    kw = phases.groupby("asset").peak_deficiency_kw.sum().max()
    assert f"overloaded by up to {kw:,.0f} kW" in tab.inner_text(".lead")
    assert "on phases a, b and c when" in tab.inner_text(".lead") and "switched over" in tab.inner_text(".lead")
    paper, outages = printed(tab), tab.locator("#outage option").all_text_contents()
    assert len(outages) == 5 and all(f"With {outage}" in paper["text"] for outage in outages)
    assert {f"restored-{k}" for k in range(5)} <= set(paper["drawn"])
    assert (paper["wide"], paper["broken"]) == (0, 0)


def test_the_printed_ranking_has_its_headings(mixed, tab):
    go(tab, mixed)
    tab.emulate_media(media="print")
    paper = printed(tab)
    assert "Net benefit ($)" in paper["text"] and (paper["wide"], paper["drawn"]) == (0, ["curve"])


@pytest.mark.parametrize(
    ("feeder", "first"),
    [
        ("unrated", "Check the table: unrated has no rating."),
        ("collapsed", "None of its 48 hours could be solved"),
        ("switched", "Every figure assumes switching that is yet to be done: open switch:2; close switch:1."),
    ],
)
def test_what_undermines_the_figures_comes_first(mixed, tab, feeder, first):
    go(tab, mixed, feeder)
    overview = tab.inner_text("#tab-overview")
    assert overview.strip().startswith(first)
    assert "There is no need" not in overview and "no doubt" not in overview
    assert bool(visible(tab, ".key-figures").strip()) == (feeder == "switched")


def test_a_bus_is_found_by_keyboard_and_a_source_at_the_origin_stays_there(mixed, tab):
    go(tab, mixed, "maple")
    stored = mixed.open("maple", "lmv").swap_dims(node="node_name")
    lmv = stored.p_lmv.isel(time=stored.max_p_lmv.values.argmax()).sel(node_name="dairy").item()
    tab.focus("#phase")
    tab.keyboard.press("Tab")
    tab.keyboard.type("Dair")
    name, shown, *_ = tab.locator("#bus-table td").all_inner_texts()
    assert (name, float(shown.replace(",", ""))) == ("dairy (node 14)", pytest.approx(lmv, abs=0.02))
    assert tab.evaluate("map.data[4].x.length") == 1

    source, first_bus = tab.evaluate("map.data[2].x")[:2]
    assert (source, first_bus) == pytest.approx([0, 1000 / 7400], abs=1e-4)
    assert tab.evaluate("map.data[1].x")[:2] == pytest.approx([source, first_bus], abs=1e-4)  # the overloaded getaway

    tab.select_option("#layer", label="Value in 2023")
    value = mixed.open("maple", "value").swap_dims(node="node_name").case_node_value.sel(year=2023, node_name="dairy")
    assert float(tab.inner_text("#bus-table td:nth-child(2)")) == pytest.approx(value.item(), abs=0.06)
    assert tab.is_hidden("#hour")


def test_designed_wires_are_listed_and_marked_on_the_map(mixed, tab):
    upgrades = pd.read_csv(mixed.results / "upgrades.csv")
    assert upgrades[["feeder", "asset_name", "equipment"]].values.tolist() == [
        ["designed", name, "large"] for name in ("east", "west")
    ]
    assert float(mixed.summary()["designed"]["project_cost"]) == pytest.approx(upgrades.cost.sum())
    go(tab, mixed, "designed")
    assert [text.split()[0] for text in tab.evaluate("map.data[5].text")] == ["east", "west"]
    assert f"{upgrades.cost[0]:,.0f}" in tab.text_content("#upgrades-table")


def test_the_map_opens_on_the_first_year_of_need(mixed, tab):
    go(tab, mixed, "later")
    year = int(mixed.summary()["later"]["first_year_of_need"])
    assert year > 2021 and tab.inner_text("#layer option:checked") == f"Value in {year}"
    stored = mixed.open("later", "value").case_node_value.sel(year=year).values[0]
    assert sorted(tab.evaluate("map.data[2].marker.color")) == pytest.approx(sorted(stored), abs=1)
    assert stored.max() > 0 and tab.evaluate("map.data[1].x.length")
    assert "Levelized" in tab.text_content("#resources-table")


def test_hosting_capacity_is_a_layer_with_its_limit(mixed, tab):
    go(tab, mixed, "maple")
    stored = mixed.open("maple", "hosting").swap_dims(node="node_name").sel(node_name="dairy")
    tab.select_option("#layer", label="Room for generation")
    tab.fill("#find-bus", "dairy")
    _, kw, limit = tab.locator("#bus-table td").all_inner_texts()
    assert float(kw.replace(",", "")) == pytest.approx(stored.firm_generation_kw.item(), abs=1)
    assert stored.asset.values[stored.firm_generation_asset.item()].partition(":")[2] in limit
    assert "Protection is not checked" in tab.text_content("#hosting-section")
