"""Prefect draws the method, and the process that runs the flow stays light."""

import subprocess
import sys

from prefect.flows import load_flow_from_entrypoint

from tests.support.graphs import assert_chain, edges
from tests.support.in_process import not_fresh


def test_the_server_has_an_edge_from_each_stage_to_the_next(undisturbed, prefect_url):
    found = edges(prefect_url, undisturbed)
    assert_chain(found, "hot")
    assert {
        ("ingest hot", "scan hot"),
        ("mcc hot", "price hot"),
        ("price hot", "price hot, block 0"),
        ("price hot, block 0", "price hot, finish"),
        ("price hot, finish", "procure hot"),
        ("procure hot", "procure hot, block 0"),
    } <= found
    assert all(("hot" in one) == ("hot" in other) for one, other in found)


def test_fresh_stages_are_left_out_and_the_flows_process_imports_no_numerical_library(finished, prefect_url):
    script = (
        "import sys; from lmv.cli import app\n"
        "app(['run', '--from', 'value', '--feeder', 'hot', '--workers', '1'], standalone_mode=False)\n"
        "print(sorted({'numba', 'pandapower', 'pyomo', 'scipy', 'xarray', 'zarr'} & set(sys.modules)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=finished.folder, text=True)
    assert printed.splitlines()[-1] == "[]"
    assert min(one for one, _ in edges(prefect_url, finished) if one.startswith("value")) == "value hot"
    assert not any(one.startswith(("ingest", "scan", "procure")) for one, _ in edges(prefect_url, finished))


def test_the_entry_points_of_deployments_load():
    shared = ["catalog", "feeders", "engine", "workers", "dask"]
    study = load_flow_from_entrypoint("flows.study.study")
    assert study.name == "lmv-study"
    assert list(study.parameters.properties) == [*shared[:2], "from_stage", "until", "only", "force", *shared[2:]]
    for stage in ("ingest", "scan", "mcc", "price", "procure", "value", "decide", "report"):
        flow = load_flow_from_entrypoint(f"flows.stage_flows.{stage}")
        assert (flow.name, list(flow.parameters.properties)) == (f"lmv-{stage}", shared)


def test_a_failed_stage_holds_back_its_feeders_later_tasks_and_no_others(finished, prefect_url):
    finished.set("feeders/hot/scenarios", {"elsewhere": {"nodes": ["nowhere"]}})
    finished.set("feeders/cool/price", 20)
    printed = finished.lmv("run", "--workers", "1", code=1)
    assert "nowhere" in printed and "Traceback" not in printed and "Unexpected" not in printed
    assert not_fresh(finished).keys() == {"hot"} and not_fresh(finished)["hot"].startswith("procure: failed")
    assert ("procure hot", "procure hot, block 0") in edges(prefect_url, finished, last="report cool")
