"""A real scheduler and two workers, on loopback."""

import json
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.support.graphs import assert_chain, edges
from tests.support.processes import drafting, wait_for

distributed = pytest.importorskip("distributed")


def test_a_worker_killed_mid_run_changes_no_number(study, undisturbed, on_server, prefect_url, tmp_path):
    with ExitStack() as stack:

        def start(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1", "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0", *arguments]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        contact = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        workers = {name: start("worker", address, "--nthreads", "1", "--no-nanny", "--name", name) for name in "ab"}
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        names = {worker: facts["name"] for worker, facts in client.scheduler_info()["workers"].items()}

        with study.start("run", "--dask", address) as run:
            wait_for(drafting(study, "scan"), run)
            busy = wait_for(lambda: [worker for worker, tasks in client.processing().items() if tasks], run)
            workers[names[busy[0]]].kill()
            printed = run.communicate(timeout=240)[0]
        assert run.returncode == 0, printed
        assert len(client.nthreads()) == 1
    study.assert_same_numbers(undisturbed)
    assert_chain(edges(prefect_url, study), "hot")


def test_a_local_cluster_on_the_embedded_server(study, undisturbed):
    printed = study.lmv("run", "--dask", "local", "--workers", "1", "--feeder", "hot")
    assert not any(words in printed for words in ("Task run", "distributed", "Traceback"))
    study.assert_same_numbers(undisturbed, feeders=["hot"])
