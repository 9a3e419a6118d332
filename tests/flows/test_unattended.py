"""A study in a bucket, on a work pool and on a Dask worker that may not touch the flow's disk."""

import asyncio
import json
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import httpx
import pytest
import xarray as xr
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import WorkPoolCreate

import lmv
from flows.schedule import deploy_study
from tasks.inputs.catalog.loader import load_catalog
from tests.support import in_process
from tests.support.buckets import SECRET
from tests.support.processes import wait_for
from tests.support.studies import STORES

WALLED_WORKER = """
import sys
from distributed.cli.dask_worker import main

walled = sys.argv.pop(1)

def refuse(event, given):
    if event in ("open", "os.listdir", "os.scandir", "os.mkdir") and str(given[0]).startswith(walled):
        raise RuntimeError(f"{given[0]} is on the other machine")

sys.addaudithook(refuse)
main()
"""


def test_a_work_pool_runs_it_and_prefect_hears_what_went_wrong(study, bucket, prefect_url, on_server):
    from prefect.workers.process import ProcessWorker

    study.set("study/schedule", "0 2 1 1 *")
    bucket.upload(study.folder, "study/")
    before = in_process.run(SimpleNamespace(catalog=f"{bucket.address}/study"), feeders=("hot",)).rows[0]["verdict"]
    study.set("feeders/hot/network", "cool.json")
    study.set("feeders/cool/network", "broken.json")
    (study.folder / "broken.json").write_text("{")
    bucket.upload(study.folder, "study/")
    with pytest.warns(lmv.LmvWarning, match="changed since the last run"):
        lmv.open_results(f"{bucket.address}/study/results")
    catalog = load_catalog(f"{bucket.address}/study")
    with pytest.raises(lmv.LmvError, match="prefect work-pool create nights"):
        deploy_study(catalog, "nights", "nightly", 1, None)
    api = httpx.Client(base_url=prefect_url, timeout=60)
    template = ProcessWorker.get_default_base_job_template()
    with SyncPrefectClient(prefect_url) as client:  # it asks again while the server's database is busy
        client.create_work_pool(WorkPoolCreate(name="nights", type="process", base_job_template=template))
    assert deploy_study(catalog, "nights", "nightly", 1, None) == "lmv-study/nightly"
    deployment = api.get("/deployments/name/lmv-study/nightly").json()
    assert deployment["schedules"][0]["schedule"]["cron"] == "0 2 1 1 *"
    with SyncPrefectClient(prefect_url) as client:
        run_id = str(client.create_flow_run_from_deployment(deployment["id"]).id)

    bucket.use_machine("worker")
    asyncio.run(ProcessWorker("nights").start(run_once=True))
    state = api.get(f"/flow_runs/{run_id}").json()["state"]
    assert state["type"] == "FAILED"
    assert f"lmv run -c {bucket.address}/study/data_catalog.yaml --feeder cool" in state["message"]
    logs = api.post("/logs/filter", json={"logs": {"flow_run_id": {"any_": [run_id]}}}).json()
    said = {(one["level"], one["message"][:32]) for one in logs}
    assert {(40, "cool: failed in ingest: broken.j"), (30, "hot: The study covers 48 hours, ")} <= said
    query = {"filter": {"event": {"prefix": ["lmv."]}, "related": {"id": [f"prefect.flow-run.{run_id}"]}}}

    def both_events():
        time.sleep(0.5)
        found = api.post("/events/filter", json=query).json()["events"]
        return len(found) == 2 and sorted(found, key=lambda one: one["event"])

    event, turned = wait_for(both_events, seconds=60)
    assert (event["event"], event["payload"]["feeder"]) == ("lmv.feeder.failed", "cool")
    assert turned["event"] == "lmv.verdict.changed"
    assert [turned["payload"][key] for key in ("feeder", "before", "after")] == [
        "hot",
        before,
        "No overload from 1 to 2 July 2021.",
    ]
    assert b"cool: failed in ingest" in bucket.get(event["payload"]["log"].removeprefix(f"{bucket.address}/"))
    assert b"No overload" in bucket.get("study/results/summary.csv")
    assert not any(SECRET.encode() in bucket.get(key) for key in bucket.keys("study/results/.lmv"))
    assert SECRET not in json.dumps([logs, event, deployment])
    api.close()


def test_dask_workers_need_no_shared_disk(study, undisturbed, bucket, on_server, tmp_path, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    bucket.put("prices/lmp.csv", (study.folder / "lmp.csv").read_bytes())
    study.set("datasets/lmp/path", f"{bucket.address}/prices/*.csv")
    study.set("feeders/hot/network", str(study.folder / "hot.json"))
    study.set("feeders/cool", None)
    study.set("study/output", f"{bucket.address}/out")
    own = tmp_path_factory.mktemp("worker")
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        subprocess.Popen(
            [
                *(sys.executable, "-c", WALLED_WORKER, str(tmp_path), cluster.scheduler_address),
                *(
                    "--host=127.0.0.1",
                    "--nthreads=1",
                    "--no-nanny",
                    "--no-dashboard",
                    "--dashboard-address=127.0.0.1:0",
                ),
            ],
            cwd=own,
            env=os.environ | {"LMV_CACHE_DIR": str(own), "TMPDIR": str(own)},
            stderr=subprocess.DEVNULL,
        ) as worker,
    ):
        try:
            assert lmv.run(study.catalog, dask=cluster.scheduler_address).status.tolist() == ["ok"]
        finally:
            worker.kill()
    assert not study.results.exists()
    assert not bucket.keys("out/.lmv/parcels") + list(own.glob("lmv-*"))
    bucket.use_machine("second")
    tree = lmv.open_results(f"{bucket.address}/out")
    for store in STORES:
        xr.testing.assert_equal(tree[f"hot/{store}"].to_dataset(), undisturbed.open("hot", store))
    assert f"{bucket.address}/prices/lmp.csv" in json.loads(tree["hot/lmv"].inputs)
    xr.testing.assert_equal(xr.open_zarr(f"{bucket.address}/out/hot/lmv.zarr"), undisturbed.open("hot", "lmv"))
    lmv.run(study.catalog)
    assert b"Nothing to run" in bucket.get(bucket.keys("out/logs/")[-1])
