"""Edits that a cache key could miss. The figures are those of a run from scratch."""

import importlib.resources
import shutil
import zoneinfo
from pathlib import Path

import pytest

import lmv
from tasks.commands.one_resource import chosen_resource, value_at
from tasks.commands.plan import as_stored
from tasks.commands.run import Watcher
from tasks.inputs import datasets, hashes
from tasks.inputs.catalog.loader import load_catalog
from tasks.store import provenance
from tests.support.in_process import edit, not_fresh, run, small_study


def figures(study, feeder, *columns):
    return [round(float(study.summary()[feeder][column])) for column in columns]


def test_an_empty_mapping_is_a_change(tmp_path):
    study = small_study(tmp_path, "empty-limits")
    run(study, until="procure")
    assert figures(study, "north", "peak_der_kw", "der_cost") == [555, 33864]
    study.set("feeders/north/scenarios/offers/limits", {})
    assert not_fresh(study) == {"north": "procure: stale, scenarios.offers.limits changed"}
    run(study, until="procure")
    assert figures(study, "north", "peak_der_kw") == [0]
    assert float(study.summary()["north"]["unrelieved_a"]) > 1


def test_results_that_have_lost_their_cost_are_not_opened(tmp_path):
    study = small_study(tmp_path, "empty-unit-costs")
    run(study)
    study.set("feeders/north/unit_costs", None)
    run(study)
    with pytest.warns(lmv.LmvWarning, match="north/mcc"):
        assert list(lmv.open_results(study.results)["north"]) == ["scan"]


def test_a_failed_run_on_another_network_forgets_no_island(tmp_path):
    study = small_study(tmp_path, "island-forgotten")
    study.set("feeders/town/phases", "balanced")
    run(study, until="scan")
    before, files = study.summary(), {name: (tmp_path / name).read_text() for name in ("town.dss", "hours.csv")}
    lines = files["town.dss"].splitlines(keepends=True)
    (tmp_path / "town.dss").write_text("".join(line for line in lines if "s2" not in line and "a2" not in line))
    edit(study, "hours.csv", "0.9", "")
    assert run(study, until="scan").failed
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert not run(study, until="scan").ran
    assert study.summary() == before
    assert [row["hours_overloaded"] for row in before.values()] == ["0", "0", "2"]


def test_open_results_warns_of_an_edit_since_the_run(tmp_path):
    study = small_study(tmp_path)
    run(study, until="price")
    study.set("feeders/north/project/cost", 800000)
    with pytest.warns(lmv.LmvWarning, match="changed since the last run.*project.cost"):
        tree = lmv.open_results(study.results)
    assert ("stale" in tree["north/lmv"].attrs, "stale" in tree["north/scan"].attrs) == (True, False)
    run(study, until="price")
    assert round(float(lmv.open_results(study.results)["north/lmv"].p_lmv.max())) == 99086


def test_the_order_of_two_names_for_one_thing_counts(tmp_path):
    study = small_study(tmp_path, "order-of-keys")
    run(study, until="ingest")
    study.set("feeders/ratings/ampacity_a", {"trunk": 250, "line:0": 180})
    study.set("feeders/classes/load/classes", {"shops": "load", "Shops": "flat"})
    assert not_fresh(study) == {
        "ratings": "ingest: stale, the order of ampacity_a changed",
        "classes": "ingest: stale, the order of load.classes changed",
    }
    run(study, until="procure")
    assert figures(study, "ratings", "hours_overloaded", "peak_der_kw", "der_cost") == [2, 977, 45225]
    assert figures(study, "classes", "der_cost") == [47964]


def test_the_order_of_seasons_counts(tmp_path):
    study = small_study(tmp_path, "order-of-seasons")
    run(study, until="scan")
    seasons = load_catalog(study.catalog).entries[0].settings.model_dump(mode="json", exclude_defaults=True)["seasons"]
    study.set("feeders/north/seasons", dict(reversed(seasons.items())))
    run(study, until="scan")
    scan = study.open("north", "scan")
    assert (scan.season.values.tolist(), scan.season_index.values.tolist()) == (["february", "january"], [1, 1, 0, 0])


def test_a_renamed_file_is_named_anew(tmp_path):
    study = small_study(tmp_path, "renamed-file")
    run(study, until="scan")
    for old, new in (("lines_2023.csv", "lines_2024.csv"), ("hours.csv", "load_2024.csv")):
        (tmp_path / old).rename(tmp_path / new)
        edit(study, "data_catalog.yaml", old, new)
        ran = run(study, until="scan").ran
        page = (study.results / "report_files/north.html").read_text()
        assert (new in page, old in page) == (True, False)
    assert not ran  # no warning names that file, so the page alone is drawn again
    assert "lines_2024.csv" in study.summary()["north"]["warnings"]


def test_a_file_that_is_rewritten_while_it_is_read_and_then_put_back(tmp_path, monkeypatch):
    study, read = small_study(tmp_path, "rewritten-during-run"), Path.open
    right = (tmp_path / "price.csv").read_text()

    def swapped(path, *arguments, **options):
        """The reader gets the other prices, and the folder has the right ones again at once."""
        if path.name != "price.csv":
            return read(path, *arguments, **options)
        with read(path, "w") as file:
            file.write(right.replace(",40", ",4000"))
        opened = read(path, *arguments, **options)
        path.unlink()
        with read(path, "w") as file:
            file.write(right)
        monkeypatch.undo()
        return opened

    class Swapper(Watcher):
        def working(self, feeder, stage, done, blocks):
            if (stage, done) == ("price", 0):
                monkeypatch.setattr(Path, "open", swapped)

    assert "price.csv changed during the run" in run(study, Swapper(), until="procure").failed["north"]
    run(study, until="procure")
    assert figures(study, "north", "peak_lmv", "der_cost") == [49564, 33864]


def test_a_file_that_a_library_opens_must_stay_untouched(tmp_path):
    (file := tmp_path / "town.dss").write_text("a")
    planned = {str(file): hashes.Hashes().of(file)}
    with pytest.raises(lmv.LmvError, match=r"town\.dss changed during the run"), hashes.untouched([file], planned):
        shutil.copy2(file, tmp_path / "copy").replace(file)


def test_new_rules_of_a_time_zone(tmp_path):
    """Chicago's stand in for those that Mexico City had until 2022."""
    study, zone = small_study(tmp_path / "study", "time-zone-rules"), "America/Mexico_City"
    (tmp_path / "America").mkdir()
    (tmp_path / zone).write_bytes((importlib.resources.files("tzdata") / "zoneinfo/America/Chicago").read_bytes())

    def use_rules(folders):
        """As a new process would."""
        zoneinfo.reset_tzpath(folders)
        zoneinfo.ZoneInfo.clear_cache()
        datasets._parsed.clear()
        for cached in (provenance.zone_rules, provenance.changed_zone):
            cached.cache_clear()

    try:
        use_rules([tmp_path])
        run(study, until="procure")
    finally:
        use_rules(None)
    assert figures(study, "north", "peak_lmv", "der_cost") == [49564, 33864]
    assert not_fresh(study) == {"north": f"ingest: stale, the rules of the time zone {zone} changed"}
    run(study, until="procure")
    assert figures(study, "north", "peak_lmv", "der_cost") == [50450, 33874]
    assert "33,874" in (study.results / "report_files/north.html").read_text()


def test_one_resource_is_not_valued_from_mixed_stores(tmp_path):
    study = small_study(tmp_path, "value-from-mixed-stores")

    def shares():
        catalog, (feeder,) = load_catalog(study.catalog), as_stored(study.catalog, None)
        found = value_at(catalog, feeder, "pv", chosen_resource(catalog, feeder, "pv", []), "2", 1.0).figures
        return round(found["firm_share"], 3), round(found["dependable_share"], 3)

    run(study, until="price")
    study.set("feeders/north/load/growth", 0.2)
    run(study, until="scan")
    study.set("feeders/north/load/growth", None)
    with pytest.raises(lmv.LmvError, match="ingest is stale"):
        shares()
    run(study, until="price")
    assert shares() == (0.9, 0.889)
