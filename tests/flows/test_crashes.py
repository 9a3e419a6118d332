"""Real kills, a full disk, and two runs at once."""

import json
import os
import resource
import signal
import subprocess

import psutil
import pytest
import xarray as xr

from tests.support.processes import assert_all_gone, drafting, wait_for
from tests.support.studies import LMV, STORES


def test_kills_at_several_moments_lose_nothing(finished, undisturbed):
    for store, sent in (("scan", signal.SIGKILL), ("lmv", signal.SIGINT), ("procurement", signal.SIGKILL)):
        left_over = drafting(finished, store)()
        with finished.start("run", "--force") as run:
            wait_for(drafting(finished, store, left_over), run)
            children = psutil.Process(run.pid).children(recursive=True)
            os.killpg(run.pid, sent) if sent == signal.SIGINT else run.send_signal(sent)
            printed = run.communicate(timeout=90)[0]
        assert run.returncode == (130 if sent == signal.SIGINT else -sent), printed
        assert sent != signal.SIGINT or "Traceback" not in printed
        assert_all_gone(children)
        finished.assert_same_numbers(undisturbed)
    finished.lmv("run")
    assert finished.summary() == undisturbed.summary()
    assert not list((finished.results / ".lmv/drafts").iterdir())


def test_a_first_run_that_is_killed_resumes_to_the_same_numbers(study, undisturbed, on_server):
    with study.start("run") as run:
        wait_for(drafting(study, "lmv"), run)
        run.send_signal(signal.SIGSTOP)
        try:
            assert "Another run is writing" in study.lmv("run", code=2)
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    assert study.summary()["hot"]["status"] == "missing"
    assert "hot: scan" not in study.lmv("run")
    study.assert_same_numbers(undisturbed)


def test_a_worker_that_dies_is_replaced(study, undisturbed, on_server):
    with study.start("run", "--workers", "1") as run:
        wait_for(drafting(study, "scan"), run)
        (worker,) = (
            child for child in psutil.Process(run.pid).children() if "LokyProcess" in " ".join(child.cmdline())
        )
        worker.kill()
        printed = run.communicate(timeout=180)[0]
    assert run.returncode == 0, printed
    study.assert_same_numbers(undisturbed)


def test_a_disk_that_refuses_writes_keeps_the_last_good_results(finished, undisturbed):
    """The system's limit on file size fails a write half way, as a full disk does."""

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    done = subprocess.run(
        [LMV, "run", "--from", "scan"], cwd=finished.folder, text=True, capture_output=True, preexec_fn=small_files_only
    )
    assert done.returncode == 1
    assert "File too large" in done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    assert json.loads(finished.lmv("status", "--json"))["hot"]["scan"]["state"] == "failed"
    finished.assert_same_numbers(undisturbed)
    finished.lmv("run")
    assert finished.summary() == undisturbed.summary()


def test_files_of_others_survive_a_run(finished):
    theirs = [finished.results / name for name in ("notes.txt", "hot/notes.txt", "hot/mcc.zarr/notes.txt", "old/a.txt")]
    for path in (*theirs, finished.results / "summary.csv"):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    finished.set("feeders/cool", None)
    finished.lmv("run", "--only", "mcc")
    assert [path.read_text() for path in (*theirs, finished.results / "summary.kept1.csv")] == ["mine"] * 5
    assert all(xr.open_zarr(finished.results / f"cool/{store}.zarr").format_version for store in STORES)


@pytest.mark.parametrize(
    "extra", [["--workers", "0"], ["--engine", "cplex"], ["--feeder", "nope"], ["-c", "gone.yaml"]]
)
def test_bad_usage_runs_nothing(study, extra):
    assert "Traceback" not in study.lmv("run", *extra, code=2)
    assert not study.results.exists()
