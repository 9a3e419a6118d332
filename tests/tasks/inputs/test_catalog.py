import openpyxl
import pytest

from lmv import LmvError
from tasks.commands.check import check_catalog
from tasks.inputs.catalog.loader import load_catalog, read_catalog
from tasks.inputs.datasets import study_hours
from tests.support import networks


def problems(study):
    return "\n".join(check_catalog(read_catalog(study.catalog), lambda: None).problems)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("defaults/anualization", 0.1, "defaults.anualization: unknown key. Did you mean `annualization`?"),
        ("feeders/hot/project/costs", 1, "feeders.hot.project.costs: unknown key. Did you mean `cost`?"),
        ("feeders/hot/scenarios", {"a": {"max_kW": 1}}, "scenarios.a.max_kW: unknown key. Did you mean `max_kw`?"),
        ("feeders/hot/scenarios", {"a": {"nodes": [99]}}, "scenarios.a.nodes: the network has no bus 99"),
        ("feeders/hot/annualization", 15, "should be less than or equal to 1, not 15"),
        ("feeders/hot/project/cost", True, "must be a number"),
        ("feeders/hot/project/cost", float("nan"), "finite"),
        ("feeders/hot/root_voltage", "high", "should be 'highest' or 'source', or a valid number, not 'high'"),
        ("feeders/hot/voltage_pu", [1.05, 0.95], "lower limit first"),
        ("feeders/hot/price", "lmps", "feeders.hot.price: there is no dataset `lmps`. Did you mean `lmp`?"),
        ("feeders/hot/network", "gone.json", "gone.json does not exist"),
        ("feeders/hot/network", "nets/*.json", "matches no file"),
        ("feeders/hot/network", "load.csv", "load.csv"),
        ("feeders/hot/ext_grid", 4, "ext_grid: 4 is not in service"),
        ("defaults/load", None, "the loads follow nothing. Add `load: {shape: <dataset>}`"),
        ("study/timezone", "Chicago", "`Chicago` is not a time zone"),
        ("study/year", 2021, "study: give either `year`, or both `start` and `end`."),
        ("study/end", "2021-07-03", "no value for 24 hours of the study: 2021-07-03 00:00 to 2021-07-03 23:00"),
        ("study/schedule", "weekly", "give a cron line"),
        ("datasets/lmp/column", "LPM", "no column `LPM`"),
        ("feeder", {}, "feeder: unknown key. Did you mean `feeders`?"),
    ],
)
def test_a_problem_names_its_key_and_its_remedy(study, key, value, message):
    study.set(key, value)
    assert message in problems(study)


def test_all_problems_are_listed_at_once(study):
    looped = networks.chain()
    networks.line(looped, 3, 1)
    study.save_network("hot", looped)
    study.set("feeders/cool/anualization", 0.1)
    study.set("datasets/lmp/path", "gone.csv")
    printed = study.lmv("check", code=2)
    assert [printed.count(words) for words in ("form a loop", "anualization", "gone.csv", "error:")] == [1, 1, 1, 3]
    assert not study.results.exists()


def test_yaml_loses_nothing(study):
    text = study.catalog.read_text()
    study.catalog.write_text(text + "  0101: {network: hot.json, price: 1e2}\n  NO: {network: hot.json}\n")
    entries = load_catalog(study.catalog).entries
    assert [(entry.name, entry.settings.price) for entry in entries[2:]] == [("0101", 100.0), ("NO", "lmp")]
    study.catalog.write_text(text + "  hot: {network: cool.json}\n")
    with pytest.raises(LmvError, match=r"line \d+: `hot` appears twice"):
        load_catalog(study.catalog)


@pytest.mark.parametrize("name", ["..", "../up", "a\\b", "C:", ".lmv", "nul", "Summary.csv", "manifests", "HOT", "x."])
def test_a_name_cannot_leave_its_folder_or_share_one(study, name):
    study.catalog.write_text(study.catalog.read_text() + f"  '{name}': {{network: hot.json}}\n")
    with pytest.raises(LmvError, match=r"cannot be a folder|is reserved|would share a folder"):
        load_catalog(study.catalog)


@pytest.mark.parametrize(
    ("period", "first", "count"),
    [
        ({"year": 2016, "timezone": "America/Chicago"}, "2016-01-01 06:00:00", 8784),
        ({"start": "2021-03-14", "end": "2021-03-14", "timezone": "America/Chicago"}, "2021-03-14 06:00:00", 23),
        ({"start": "2021-07-01 03:00", "end": "2021-07-01 05:00"}, "2021-07-01 03:00:00", 3),
        ({}, "2021-07-01 00:00:00", 48),
    ],
)
def test_the_period(study, period, first, count):
    study.set("study", period)
    hours = study_hours(load_catalog(study.catalog).entries[0])
    assert (str(hours[0]), len(hours)) == (first, count)


def test_a_glob_over_folders_names_feeders_by_folder_and_skips_the_results(study):
    for folder in ("nets/north", "results/old"):
        (study.folder / folder).mkdir(parents=True)
        (study.folder / folder / "model.json").touch()
    study.set("feeders", {"all": {"network": "*/*/model.json"}})
    assert [entry.name for entry in load_catalog(study.catalog).entries] == ["north"]


def settings_from(study, text, encoding="utf-8", **spec):
    (study.folder / "values.csv").write_bytes(text.encode(encoding))
    study.set("feeders", {"all": {"network": "*.json", "load": {"growth": 0.5}}})
    study.set("feeder_values", {"path": "values.csv", **spec})
    return {entry.name: entry.settings for entry in load_catalog(study.catalog).entries}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("feeder,peak_mw,growth,project_cost,Remarks\nhot,2.5,0.03,1200000,soon\ncool,,,\n", "utf-8"),
        ('Plan 2027\n\nFeeder,Peak MW,Growth,Project cost\r\nhot,2.5,3%,"$1,200,000"\r\n,,,\r\n', "utf-8-sig"),
        ("feeder;load.peak_mw;load.growth;project.cost\nhot;2,5;0,03;1.200.000\n", "utf-16"),
    ],
)
def test_a_glob_takes_values_from_a_spreadsheet(study, text, encoding):
    found = settings_from(study, text, encoding)
    hot, cool = found["hot"], found["cool"]
    assert (hot.load.peak_mw, hot.load.growth, hot.project.cost, hot.load.shape) == (2.5, 0.03, 1.2e6, "load")
    assert (cool.load.peak_mw, cool.load.growth, cool.project) == (None, 0.5, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feeder,peek_mw\nhot,2", "Did you mean `peak_mw`"),
        ("name,peak_mw\nhot,2", "no column `feeder`"),
    ],
)
def test_a_doubtful_spreadsheet_is_refused(study, text, message):
    with pytest.raises(LmvError, match=message):
        settings_from(study, text)


def test_a_workbook_with_its_own_headers(study):
    book = openpyxl.Workbook()
    for row in (["Circuit", "Owner", "Summer peak"], ["hot", "north", 2.5], ["hto", "south", 1]):
        book.active.append(row)
    book.save(study.folder / "values.xlsx")
    study.set(
        "feeder_values", {"path": "values.xlsx", "feeder_column": "Circuit", "columns": {"peak_mw": "Summer peak"}}
    )
    catalog = load_catalog(study.catalog)
    assert catalog.entries[0].settings.load.peak_mw == 2.5
    assert ["no feeder is called hto" in catalog.warnings[0], "no row for cool" in catalog.warnings[1]] == [True, True]
    book.active["C2"] = "=1+1"
    book.save(study.folder / "values.xlsx")
    assert "uncalculated formula in C2" in load_catalog(study.catalog).entries[0].problems[0]
