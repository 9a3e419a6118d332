"""Every command, on folders, feeders and datasets whose names a library could take for a URL, a glob or a template."""

import json
import os
import re
import signal
import sqlite3
from contextlib import closing

import httpx
import pandas as pd
import pytest
import xarray as xr
from prefect.client.orchestration import SyncPrefectClient

import lmv
from tests.support.processes import wait_for
from tests.support.studies import STORES, Study

pytestmark = pytest.mark.xdist_group("names")

FOLDER = "plan::b#c?d=1 %41 [e] {{f}} 'é*\"$HOME"
FEEDER, LOOKALIKE = "Feeder #7 %41 [1] {0} & Süd", "Feeder #7 %41 1 {0} & Süd"
DATASET = "load::a#b?c %s [1] {x} é"
NEIGHBOURS = ("plan", "plan::b", "plan::b#c")  # where the folder's path ends, if it is cut


def assert_neighbours_untouched(study):
    root = study.folder.parent
    assert {path.name for path in root.iterdir()} == {FOLDER, *NEIGHBOURS}
    for name in NEIGHBOURS:
        assert [(path.name, path.read_text()) for path in (root / name).iterdir()] == [("thesis.txt", "mine")]


@pytest.fixture(scope="module")
def odd(tmp_path_factory, prefect_url):
    root = tmp_path_factory.mktemp("names")
    for name in NEIGHBOURS:
        (root / name).mkdir()
        (root / name / "thesis.txt").write_text("mine")
    study = Study(root / FOLDER).create()
    moved = {"load.csv": "loads [2021]/a#1.csv", "lmp.csv": "~lmp%20?.csv", "hot.json": "nets::[a]/hot {1}.json"}
    for old, new in moved.items():
        (study.folder / new).parent.mkdir(exist_ok=True)
        (study.folder / old).rename(study.folder / new)
    study.results = study.folder / "~out::#?%2F"
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-02", "output": study.results.name},
            "datasets": {
                DATASET: {"path": "loads [2021]/*.csv", "column": "load"},
                "lmp": {"path": moved["lmp.csv"], "column": "lmp"},
            },
            "defaults": {"price": "lmp", "load": {"shape": DATASET}, "project": {"cost": 20000}},
            "feeders": {FEEDER: {"network": moved["hot.json"]}, LOOKALIKE: {"network": "cool.json"}},
        }
    )
    study.lmv("run", "--workers", "1", env={"PREFECT_API_URL": prefect_url})
    return study


def test_a_run_gives_the_same_numbers_and_touches_nothing_else(odd, undisturbed, prefect_url):
    assert_neighbours_untouched(odd)
    tree = lmv.open_results(odd.results)
    for store in STORES:
        xr.testing.assert_equal(tree[FEEDER][store].to_dataset().load(), undisturbed.open("hot", store))
        xr.testing.assert_equal(odd.open(LOOKALIKE, store), undisturbed.open("cool", store))
    assert (odd.results / "report_files" / f"{FEEDER}.html").is_file()
    query = {"task_runs": {"name": {"any_": [f"scan {FEEDER}"]}}}
    assert wait_for(lambda: httpx.post(f"{prefect_url}/task_runs/filter", json=query).json(), seconds=30)


def test_a_feeders_name_selects_it_alone(odd):
    status = json.loads(odd.lmv("status", "--json", "--feeder", FEEDER))
    assert list(status) == [FEEDER]
    assert {stage["state"] for stage in status[FEEDER].values()} == {"fresh"}
    assert len(json.loads(odd.lmv("status", "--json", "--feeder", "Feeder #7*"))) == 2


def test_the_commands_that_read(odd):
    assert "No problems in 2 feeders" in odd.lmv("check")
    assert len(odd.lmv("preview", DATASET).splitlines()) == 49
    assert FEEDER in odd.lmv("value", "battery", "--node", "3", "--feeder", FEEDER)
    assert FEEDER in odd.lmv("verify", "--feeder", FEEDER, "--hours", "1")
    odd.lmv("init", "new::a#b?c")
    assert "feeder1" in odd.lmv("run", "--dry-run", "-c", "new::a#b?c/data_catalog.yaml")
    assert_neighbours_untouched(odd)


@pytest.mark.parametrize(("kind", "folder"), [("csv", "a::b#c"), ("parquet", "file:x?y"), ("netcdf", "~")])
def test_export(odd, undisturbed, tmp_path, kind, folder):
    arguments = ("lmv", "--variable", "p_lmv", "--feeder", FEEDER, "--format", kind, "--to", folder)
    odd.lmv("export", *arguments, env={"HOME": str(tmp_path)})
    (path,) = (odd.folder / folder / FEEDER).iterdir()
    with path.open("rb") as file:
        read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "netcdf": xr.load_dataset}[kind](file)
    assert float(read["p_lmv"].sum()) == pytest.approx(float(undisturbed.open("hot", "lmv").p_lmv.sum()))
    assert not list(tmp_path.iterdir())


def test_serve_keeps_its_database_in_the_study_and_runs_it(odd):
    odd.set("study/schedule", "0 0 1 1 *")
    manifests = set(odd.results.glob("manifests/*"))
    with odd.start("serve", env={"PREFECT_RUNNER_POLL_FREQUENCY": "1"}) as server:
        try:
            api = next(found[1] for line in server.stdout if (found := re.search(r"UI: (\S+)", line))) + "/api"
            query = {"flows": {"name": {"any_": ["lmv-study"]}}}
            (study,) = wait_for(lambda: httpx.post(f"{api}/deployments/filter", json=query).json(), server)
            with SyncPrefectClient(api) as client:  # it asks again while the server's database is busy
                client.create_flow_run_from_deployment(study["id"])
            wait_for(lambda: set(odd.results.glob("manifests/*")) - manifests, server)
        finally:
            os.kill(server.pid, signal.SIGTERM)
            server.communicate(timeout=90)
    with closing(sqlite3.connect(odd.results / ".lmv/prefect/prefect.db")) as database:
        assert ("lmv-study",) in database.execute("select name from flow").fetchall()
    assert_neighbours_untouched(odd)
