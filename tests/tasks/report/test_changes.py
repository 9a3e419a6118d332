"""`lmv diff`, and the changes on the report's first page."""

import json
import shutil
from dataclasses import replace

import pytest

import lmv
from tasks.commands.diff import diff, listed_runs
from tasks.report.causes import basis, causes
from tasks.report.changes import compare
from tasks.report.history import run_label
from tasks.report.snapshot import FeederSnapshot, Snapshot
from tests.support.in_process import edit, run, small_study
from tests.support.studies import Study


@pytest.fixture(scope="module")
def months(tmp_path_factory):
    """A first run; a cheaper project; a broken file; a weaker spur; nothing new."""
    study = small_study(tmp_path_factory.mktemp("months"))
    study.set("feeders/north/resources", {"battery": {"hours": 4, "cost": {"per_kw_year": 30}}})
    study.outcomes = [run(study)]
    study.first = Study(shutil.copytree(study.folder, tmp_path_factory.mktemp("first") / "copy"))
    study.set("feeders/north/project/cost", 1000)
    study.set("feeders/north/price", 50)
    study.outcomes.append(run(study))
    edit(study, "lines.csv", "200,spur", "x,spur")
    study.outcomes.append(run(study))
    edit(study, "lines.csv", "x,spur", "100,<b>spur")
    study.set("feeders/north/project/cost", 400000)
    study.set("feeders/north/price", 40)
    study.outcomes += [run(study), run(study)]
    study.runs = [one["run"] for one in listed_runs(study.catalog)]
    return study


def texts(items, *kinds):
    return [one.text for one in items if one.kind in kinds]


def test_a_verdict_that_turned_with_its_figures_and_causes(months):
    first, changes = months.outcomes[0].changes, months.outcomes[1].changes
    assert first.items == []
    (turned,) = changes.verdicts
    assert turned.feeder == "north"
    assert turned.before.startswith("DER is cheaper.") and turned.after.startswith("Wires are cheaper.")
    assert "Wires ($/year): 60,000 → 150 (-99.8%)" in texts(changes.items, "figure")
    assert texts(changes.items, "cause") == ["project.cost: 400000 → 1000", "price: 40 → 50"]


def test_a_failed_run_between_two_others_hides_nothing(months):
    failed, mended = (outcome.changes for outcome in months.outcomes[2:4])
    assert [one.kind for one in failed.items] == ["results lost", "cause"]
    assert failed.items[0].text.startswith("Failed in ingest: lines.csv")
    assert [one.before.partition(".")[0] for one in mended.verdicts] == ["Wires are cheaper"]
    (new,) = texts(mended.items, "need appeared")
    assert new.startswith("New need: overload of line:1 (<b>spur), ")
    assert "the network: lines.csv changed" in texts(mended.items, "cause")


def test_runs_are_named_by_folder_manifest_name_or_date(months, tmp_path):
    copied = shutil.copy(months.results / "manifests" / f"{months.runs[0]}.json", tmp_path / "november.json")
    right = diff(months.catalog, months.runs[0], months.runs[-1], [], 0.0).items
    assert texts(right, "cause") == ["the network: lines.csv changed"]
    for old, new in ((months.first.results, months.results), (months.first.folder, None), (copied, "2999-01-01")):
        assert diff(months.catalog, str(old), new and str(new), ["nor*"], 0.0).items == right
    back = diff(months.catalog, str(months.results), str(copied), [], 10.0)
    assert back.headline == "1 need went."


@pytest.mark.parametrize(
    ("old", "feeder", "words"),
    [
        ("2001-01-01", [], "no run from 2001-01-01 or before"),
        ("last month", [], "There is no folder, file or run"),
        ("{}/lines.csv", [], "not a manifest"),
        ("{}/results/north", [], "holds no manifest"),
        (None, ["nort"], "north"),
    ],
)
def test_bad_names(months, old, feeder, words):
    with pytest.raises(lmv.LmvError, match=words):
        diff(months.catalog, old and old.format(months.folder), None, feeder, 0.0)


def test_the_command(months):
    assert "Nothing changed." in months.lmv("diff", "--exit-code")
    printed = months.lmv("diff", *months.runs[:2], "--exit-code", code=1)
    assert "Verdict: DER is cheaper" in printed and "→ Wires are cheaper." in printed
    printed = json.loads(months.lmv("diff", *months.runs[:2], "--json"))
    assert {"what": "price", "before": 40, "after": 50}.items() <= printed["changes"][-1].items()


def test_the_first_page_shows_the_last_changes_as_text(months):
    assert "Changes since" not in (months.first.results / "report.html").read_text()
    page = (months.results / "report.html").read_text()
    assert f"lmv diff {months.runs[2]} {months.runs[3]}" in page
    assert "New need: overload of line:1 (&lt;b&gt;spur)" in page


def test_a_damaged_manifest_stops_no_run(months, tmp_path):
    study = Study(shutil.copytree(months.folder, tmp_path / "copy"))
    last = max((study.results / "manifests").iterdir())
    last.write_text(last.read_text().replace("DER is cheaper", "DER is dearer!"))
    assert run(study).changes.before == run_label(months.runs[-2])
    with pytest.raises(lmv.LmvError, match=f"{last.name} is damaged"):
        diff(study.catalog, None, None, [], 0.0)


def standing(*needs, scenarios=("all",), **figures):
    rows = [{"scenario": name, "status": "ok", "verdict": "DER is cheaper."} | figures for name in scenarios]
    keys = ("asset", "asset_name", "need")
    return FeederSnapshot(rows, [dict(zip(keys, need, strict=True)) for need in needs], whole=True)


def changed(old, new):
    return [one.text for one in compare(Snapshot({"a": old}), Snapshot({"a": new})) if one.kind != "cause"]


def test_a_need_is_followed_by_its_name_and_a_voltage_wherever_it_is_worst():
    old = standing(("line:0", "trunk", "overload"), ("line:1", "spur", "overload"), ("bus:4", "", "undervoltage"))
    new = standing(("line:1", "trunk", "overload"), ("line:0", "tap", "overload"), ("bus:5", "", "undervoltage"))
    assert changed(old, new) == [
        "New need: overload of line:0 (tap)",
        "Need gone: overload of line:1 (spur)",
        "bus:5: Asset: bus:4 → bus:5",
        "line:1 (trunk): Asset: line:0 → line:1",
    ]


def test_figures():
    old = standing(scenarios="xy", hours_overloaded=2, saving=0.5, der_cost=100.0)
    new = standing(scenarios="xy", hours_overloaded=3, saving=0.5000001, der_cost=100.0)
    new.rows[1] |= {"first_year_of_need": 2030}
    assert changed(old, new) == ["Hours overloaded: 2 → 3 (+50.0%)", "y: First year of need: none → 2030"]
    assert changed(replace(old, whole=False), new) == ["Hours overloaded: 2 → 3 (+50.0%)"]


def test_feeders_that_come_and_go():
    found = compare(Snapshot({"a": standing()}), Snapshot({"b": standing(("line:0", "trunk", "overload"))}))
    assert [(one.feeder, one.kind) for one in found] == [
        ("b", "need appeared"),
        ("b", "feeder added"),
        ("a", "feeder removed"),
    ]


def made(cache_key, **files):
    return basis({"ingest": cache_key}, {digest: f"{name}.csv" for name, digest in files.items()}, {})


def test_a_long_table_is_one_cause_and_a_renamed_file_is_none():
    ratings = {f"ampacity_a.line:{number}": 100 for number in range(500)}
    old = made(ratings | {"the data of load": ["1", "2"], "the network": ["5"]}, a="1", b="2", net="5")
    new = made(
        ratings | {"ampacity_a.line:7": 1, "the data of load": ["3", "4"], "the network": ["5"]}, b="3", c="4", n="5"
    )
    assert len(json.dumps(old)) < 300
    assert [one.text for one in causes(old, new)] == [
        "ampacity_a changed",
        "the data of load: b.csv changed; c.csv came in; a.csv went out",
    ]
