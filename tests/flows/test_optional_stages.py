"""Stages that only some feeders have, and the one that runs only on request."""

import pytest
import xarray as xr

import lmv
from tasks.commands.check import check_catalog
from tasks.inputs.catalog.loader import load_catalog
from tests.support.in_process import edit, not_fresh, run, small_study


def ran(study, **selection):
    outcome = run(study, **selection)
    assert not outcome.failed
    return list(outcome.ran.get("north", ()))


def test_hosting_needs_no_cost_and_disturbs_no_other_stage(tmp_path):
    (study := small_study(tmp_path)).set("feeders/north/project", None)
    assert ran(study) == ["ingest", "scan"] and not (study.results / "north/hosting.zarr").exists()
    with pytest.raises(lmv.LmvError, match="only for a feeder with `hosting`"):
        run(study, only="hosting")
    study.set("feeders/north/hosting", {"hours": "all"})
    assert ran(study) == ["hosting"] and study.summary()["north"]["status"] == "needs cost"
    xr.testing.assert_equal(
        lmv.open_results(study.results)["north/hosting"].to_dataset(), study.open("north", "hosting")
    )
    study.set("feeders/north/project", {"cost": 400000})
    assert ran(study, until="mcc") == ["mcc"]
    study.set("feeders/north/hosting/voltage_change", 0.01)
    assert ran(study, until="mcc") == [] and ran(study, until="hosting") == ["hosting"]
    study.set("feeders/north/hosting", None)
    assert ran(study, until="mcc") == [] and list(lmv.open_results(study.results)["north"]) == ["scan", "mcc"]


def test_check_finds_a_bus_that_hosting_names_and_the_network_lacks(tmp_path):
    (study := small_study(tmp_path)).set("feeders/north/hosting", {"nodes": ["nowhere"]})
    (problem,) = check_catalog(load_catalog(study.catalog), lambda: None).problems
    assert "nowhere" in problem


def test_sensitivity_runs_only_on_request_and_vanishes_once_stale(tmp_path):
    study = small_study(tmp_path)
    assert "sensitivity" not in ran(study)
    assert ran(study, until="sensitivity") == ["sensitivity"] and not ran(study, until="sensitivity")
    assert "sensitivity" in lmv.open_results(study.results)["north"]
    assert ran(study, from_stage="decide") == ["decide"]
    study.set("feeders/north/project/cost", 800000)
    assert "sensitivity" not in ran(study) and not not_fresh(study)
    assert "sensitivity" not in lmv.open_results(study.results)["north"]


def test_design_runs_for_equipment_with_no_project_and_again_when_its_table_changes(tmp_path):
    ran(study := small_study(tmp_path))
    (tmp_path / "equipment.csv").write_text("kind,name,cost_per_km,ampacity_a\nline,large,100000,900\n")
    study.set("feeders/north/equipment", "equipment.csv")
    assert ran(study) == []
    study.set("feeders/north/project", None)
    assert ran(study, until="mcc") == ["design", "mcc"]
    edit(study, "equipment.csv", "100000", "150000")
    assert ran(study) == ["design", "mcc", "price", "procure", "value", "decide"]
