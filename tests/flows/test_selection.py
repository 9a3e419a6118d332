"""What runs again after a change, and what is said about it."""

import json
import os
import subprocess
import sys

import pytest

from lmv import LmvError
from tasks.commands.plan import Planner, Selection
from tasks.inputs.catalog.loader import load_catalog
from tests.support import networks

STAGES = ["ingest", "scan", "mcc", "price", "procure", "value", "decide"]

pytestmark = pytest.mark.usefixtures("one_worker")


def planned(study, **selection):
    planner = Planner(load_catalog(study.catalog), Selection(**selection))
    return {plan.status.name: plan.steps for plan in planner.plans(planner.statuses()) if plan.steps}


def stamps(study):
    return {
        str(path.relative_to(study.results)): path.stat().st_mtime_ns
        for path in study.results.glob("*/*.*")
        if path.suffix in (".zarr", ".npz")
    }


@pytest.mark.parametrize(
    ("key", "value", "first", "why"),
    [
        ("load", {"scale": 1.1}, "ingest", "load.scale changed"),
        ("engine", "highs", "scan", "engine changed"),
        ("project", {"cost": 5}, "mcc", "project.cost changed"),
        ("price", 55, "price", "price"),
        ("lmv_hours", "all", "price", "lmv_hours changed"),
        ("scenarios", {"unconstrained": {}, "another": {}}, "procure", "the list of scenarios changed"),
        ("resources", {"battery": {}}, "value", "resources.battery.kind and the list of resources changed"),
        ("finance", {"discount_rate": 0.07}, "decide", "finance.discount_rate changed"),
    ],
)
def test_a_setting_makes_stale_only_the_stages_that_use_it(finished, key, value, first, why):
    finished.set(f"feeders/hot/{key}", value)
    steps = planned(finished)
    assert {name: list(stages) for name, stages in steps.items()} == {"hot": STAGES[STAGES.index(first) :]}
    assert steps["hot"][first].startswith(f"stale, {why}")


def test_what_changes_no_number_makes_nothing_stale(finished):
    for path in finished.folder.glob("*.*"):
        os.utime(path)
    (finished.folder / "lmp.csv").rename(finished.folder / "moved.csv")
    finished.set("datasets/lmp/path", "moved.csv")
    finished.set("study/schedule", "0 2 * * 1")
    finished.set("defaults/annualization", 0.15)
    finished.set("defaults/unit_costs", {"line_per_km": 5})
    assert planned(finished) == {}


def test_a_change_of_content_is_seen_even_with_the_old_size_and_time(finished):
    finished.lmv("run")
    path = finished.folder / "lmp.csv"
    before = path.stat()
    path.write_text(path.read_text().replace(",42.0", ",43.0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert planned(finished)["hot"] == {
        "price": "stale, the data of lmp changed",
        "procure": "stale, it was made from an earlier price",
        "value": "stale, it was made from an earlier procure",
        "decide": "stale, it was made from an earlier value",
    }


def test_a_store_that_lost_a_chunk_is_stale(finished):
    (finished.results / "hot/lmv.zarr/p_lmv/c.0.0").unlink()
    assert planned(finished) == {"hot": {"price": "stale, lmv.zarr has lost files"}}


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"force": True, "feeders": ("h*",)}, STAGES),
        ({"from_stage": "mcc", "until": "price", "feeders": ("hot",)}, ["mcc", "price"]),
        ({"only": "scan", "feeders": ("hot",)}, ["scan"]),
    ],
)
def test_selections_run_fresh_stages(undisturbed, selection, expected):
    assert {name: list(steps) for name, steps in planned(undisturbed, **selection).items()} == {"hot": expected}


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"feeders": ("hto",)}, "No feeder matches `hto`. Did you mean `hot`"),
        ({"until": "prices"}, "Did you mean `price`"),
        ({"from_stage": "price", "until": "scan"}, "price comes after scan"),
        ({"only": "mcc", "until": "mcc"}, "--only goes with neither"),
        ({"only": "mcc"}, "mcc needs ingest and scan, and ingest is missing. First run `lmv run --until scan"),
    ],
)
def test_bad_selections(study, selection, message):
    with pytest.raises(LmvError, match=message):
        planned(study, **selection)


def test_a_new_cost_leaves_the_scan_untouched(finished, undisturbed):
    before = stamps(finished)
    finished.set("feeders/hot/project/cost", 40000)
    assert "hot: mcc (stale, project.cost changed)" in finished.lmv("run", "--dry-run")
    assert "hot: mcc: stale, project.cost changed" in finished.lmv("status")
    assert json.loads(finished.lmv("status", "--json"))["hot"]["mcc"] == {
        "state": "stale",
        "why": "project.cost changed",
    }
    assert "First run `lmv run --until mcc --feeder hot`" in finished.lmv(
        "run", "--only", "price", "--feeder", "hot", code=2
    )
    assert stamps(finished) == before

    finished.lmv("run", "--until", "mcc")
    assert (finished.summary()["hot"]["status"], finished.summary()["hot"]["der_cost"]) == ("stale", "")
    finished.lmv("run")
    changed = {name for name, stamp in stamps(finished).items() if stamp != before[name]}
    assert changed == {"hot/mcc.zarr", "hot/lmv.zarr", "hot/procurement.zarr", "hot/value.zarr", "hot/decision.zarr"}
    assert finished.open("hot", "mcc").mcc.item() == pytest.approx(2 * undisturbed.open("hot", "mcc").mcc.item())


def test_a_changed_network_makes_only_its_feeder_stale(finished):
    finished.save_network("cool", networks.chain(amps=(400, 390, 400)))
    assert {name: steps["ingest"] for name, steps in planned(finished).items()} == {
        "cool": "stale, the network changed"
    }


@pytest.mark.parametrize("arguments", [["status"], ["run", "--dry-run", "--force"], ["--help"], ["run"]])
def test_quick_commands_import_nothing_heavy(finished, arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lmv", *arguments],
        cwd=finished.folder,
        text=True,
        capture_output=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"prefect", "pandapower", "pandas", "numpy", "xarray", "numba"}
