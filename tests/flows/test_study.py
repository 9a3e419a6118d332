"""What a run stores, prints and records."""

import json
import re
import sqlite3
import subprocess
import sys

import httpx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr

import lmv
from tasks.study.stages import FORMAT_VERSION
from tests.support import networks
from tests.support.studies import STORES, evaluate

pytestmark = pytest.mark.usefixtures("one_worker")


def test_stores_describe_themselves(undisturbed):
    for feeder in ("hot", "cool"):
        for name in STORES:
            store = undisturbed.open(feeder, name)
            assert all({"units", "long_name"} <= variable.attrs.keys() for variable in store.data_vars.values())
            assert (store.format_version, store.engine, store.feeder) == (FORMAT_VERSION, "native", feeder)
            assert {f"{feeder}.json", "load.csv"} <= json.loads(store.inputs).keys()
    assert json.loads(undisturbed.open("hot", "mcc").settings)["project"]["cost"] == 20000
    assert "Warning" not in undisturbed.printed
    assert undisturbed.open("cool", "lmv").sizes == {"time": 0, "node": 4}
    assert undisturbed.summary()["cool"]["verdict"] == "No overload from 1 to 2 July 2021."


def test_the_flow_and_evaluate_give_the_same_cubes(undisturbed):
    load, price = (tuple(pd.read_csv(undisturbed.folder / f"{name}.csv")[name]) for name in ("load", "lmp"))
    result = evaluate(networks.chain(), load, price, {"cost": 20000}, until="decide")
    for name in STORES:
        stored, expected = undisturbed.open("hot", name), getattr(result, name)
        assert stored.sizes == expected.sizes
        for variable in expected.data_vars:
            np.testing.assert_allclose(stored[variable], expected[variable], rtol=1e-6, atol=1e-4)
    cost = float((result.procurement.p_cost + result.procurement.q_cost).sum())
    assert float(undisturbed.summary()["hot"]["der_cost"]) == pytest.approx(cost)


def test_the_manifest(undisturbed):
    (path,) = (undisturbed.results / "manifests").iterdir()
    manifest = json.loads(path.read_text())
    assert manifest["outcome"] == manifest["feeders"]["hot"]["outcome"] == "done"
    assert manifest["inputs"]["hot.json"] == json.loads(undisturbed.open("hot", "scan").inputs)["hot.json"]
    assert list(manifest["feeders"]["hot"]["seconds"]) == [
        "ingest",
        "scan",
        "mcc",
        "price",
        "procure",
        "value",
        "decide",
    ]
    assert manifest["versions"]["pandapower"] == pp.__version__


def test_prefect_has_readable_tasks_and_the_summary(undisturbed, prefect_url):
    query = {"task_runs": {"name": {"like_": "hot"}}}
    names = {run["name"] for run in httpx.post(f"{prefect_url}/task_runs/filter", json=query).json()}
    assert {"ingest hot", "scan hot", "price hot, block 0", "procure hot, block 0"} <= names
    artifacts = httpx.post(
        f"{prefect_url}/artifacts/filter", json={"artifacts": {"key": {"any_": ["lmv-summary"]}}}
    ).json()
    assert any("No overload" in artifact["data"] for artifact in artifacts)
    assert httpx.get(f"{prefect_url}/admin/settings").json()["server"]["analytics_enabled"] is False


def test_every_kind_of_verdict(study, on_server):
    two = networks.chain()
    pp.create_ext_grid(two, pp.create_bus(two, 12.5), index=7)
    networks.line(two, 4, pp.create_bus(two, 12.5), amps=20)
    pp.create_load(two, 5, 0.5)
    study.save_network("two", two)
    hot = {"network": "hot.json", "project": {"cost": 20000}}
    feeders = {
        "=1+1": {"network": "cool.json"},
        "[red]dear": hot | {"bids": [{"name": "dear", "node": 3, "kw": 500, "per_kw_year": 100}]},
        "cheap": hot | {"resources": {"battery": {"cost": {"per_kw_year": 1}}}},
        "tight": hot | {"scenarios": {"tiny": {"max_kw": 1, "max_kvar": 1}}},
        "collapse": hot | {"load": {"scale": 19}, "project": {"cost": 1}, "voltage_pu": [0.5, 1.05]},
        "unpriced": {"network": "hot.json"},
        "estimated": {"network": "hot.json", "unit_costs": {"line_per_km": 1e5}},
        "two": {"network": "two.json", "project": {"cost": 20000}},
    }
    study.set("feeders", feeders)
    (study.folder / "values.csv").write_text("feeder,project_cost\ntwo-7,50000\n")
    study.set("feeder_values", "values.csv")
    printed = study.lmv("run")
    summary = study.summary()
    assert {
        name: (row["status"], re.sub(r":.*|\d+ | from 1 .*2021| Only the hours.*", "", row["verdict"]))
        for name, row in summary.items()
    } == {
        "'=1+1": ("ok", "No overload."),
        "[red]dear": ("ok", "Wires are cheaper."),
        "tight": ("ok", "Real power alone cannot defer the project"),
        "collapse": ("incomplete", "Incomplete"),
        "unpriced": ("needs cost", "Needs a project cost."),
        "estimated": ("ok", "DER wins below $/kW-year, at estimated wires cost."),
        "cheap": ("ok", "DER is cheaper."),
        "two-0": ("ok", "DER wins below $/kW-year."),
        "two-7": ("ok", "DER wins below $/kW-year."),
    }
    assert 0 < int(summary["collapse"]["hours_unsolved"]) < 48
    assert [float(summary[name]["annual_wires_cost"]) for name in ("two-0", "two-7")] == [3000, 7500]
    assert "[red]dear" in printed
    assert "Nothing to run" in study.lmv("run")


def test_a_broken_feeder_fails_alone_and_its_old_results_are_not_current(finished, undisturbed):
    good = (finished.folder / "hot.json").read_text()
    (finished.folder / "hot.json").write_text(good[:500])
    finished.set("feeders/cool/price", 20)
    printed = finished.lmv("run", code=1)
    assert "hot: hot.json: It is not JSON" in printed
    assert "To resume: lmv run --feeder hot" in printed
    assert "Traceback" not in printed
    hot, cool = finished.summary().values()
    assert (hot["status"], hot["der_cost"], cool["status"]) == ("failed", "", "ok")
    assert "not JSON" in hot["verdict"]
    assert json.loads(finished.lmv("status", "--json"))["hot"]["ingest"]["state"] == "failed"
    with pytest.warns(lmv.LmvWarning, match="hot/scan"):
        assert list(lmv.open_results(finished.results)) == ["cool"]
    xr.testing.assert_equal(finished.open("hot", "lmv"), undisturbed.open("hot", "lmv"))

    (finished.folder / "hot.json").write_text(good)
    summary = lmv.run(finished.catalog, feeders="hot")
    assert summary.status.tolist() == ["ok"]
    assert finished.summary()["hot"] == undisturbed.summary()["hot"]


def test_a_stage_flow_runs_alone(finished):
    from flows.stage_flows import STAGE_FLOWS

    STAGE_FLOWS["mcc"](str(finished.catalog), feeders=["hot"])
    manifest = json.loads(max((finished.results / "manifests").iterdir()).read_text())
    assert {name: list(feeder["seconds"]) for name, feeder in manifest["feeders"].items()} == {"hot": ["mcc"]}


def test_it_works_beside_somebody_elses_packages(finished):
    for name in ("flows", "tasks", "models"):
        (finished.folder / name).mkdir()
        (finished.folder / name / "__init__.py").write_text("raise SystemExit('theirs')")
    (finished.folder / "script.py").write_text("import lmv\nprint(lmv.run(only='mcc').status.tolist())")
    done = subprocess.run([sys.executable, "script.py"], cwd=finished.folder, text=True, capture_output=True)
    assert (done.stdout, done.stderr) == ("['ok', 'ok']\n", "")


def test_the_embedded_server_records_the_run_and_verbose_shows_its_log(study, tmp_path):
    printed = study.lmv("run", "--until", "ingest", "--verbose", env={"PREFECT_HOME": str(tmp_path / "home")})
    assert "Task run 'ingest hot'" in printed
    database = sqlite3.connect(tmp_path / "home/prefect.db")
    assert database.execute("select state_type from flow_run").fetchall() == [("COMPLETED",)]
    assert database.execute("select state_type from task_run where name = 'ingest hot'").fetchall() == [("COMPLETED",)]
    database.close()
