"""In a large study, feeders with no need are finished in batches."""

import pytest
import xarray as xr

from flows.runtime import batches
from tasks.commands import batch, work
from tasks.commands.jobs import WorkerLost
from tasks.study.stages import STAGES
from tests.support import in_process
from tests.support.in_process import not_fresh, run, small_study

QUIET = ("a", "b")
STORES = [stage.output.removesuffix(".zarr") for stage in list(STAGES.values())[1:]]


def fleet(folder):
    """`north` is overloaded."""
    study = small_study(folder)
    for name in QUIET:
        study.set(f"feeders/{name}/network", {"lines": "lines.csv", "loads": "loads.csv", "kv": 12.47})
        study.set(f"feeders/{name}/load", {"shape": "load", "peak_mw": 0.5})
        study.set(f"feeders/{name}/price", 40)
    return study


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "FEWEST", 2)
    return fleet(tmp_path / "batched")


@pytest.fixture
def tasks(monkeypatch):
    """The name of each task that is submitted, with its feeder."""
    seen, submit = [], in_process._AtOnce.submit

    def noted(runner, task, parameters, wait_for):
        seen.append((task.name, parameters["ticket"].job.feeder if "ticket" in parameters else ""))
        return submit(runner, task, parameters, wait_for)

    monkeypatch.setattr(in_process._AtOnce, "submit", noted)
    return seen


def test_quiet_feeders_share_a_task_and_get_the_results_of_a_chain(study, tasks, tmp_path, monkeypatch):
    assert not run(study).failed and not not_fresh(study)
    assert [name for name, feeder in tasks if feeder != "north"] == ["ingest", "ingest", "batch"]
    assert [name for name, feeder in tasks if feeder == "north" and " " not in name] == [*STAGES, "report"]
    assert sum(file.is_file() for file in (study.results / "a").rglob("*")) < 45
    assert not run(study).drawn

    monkeypatch.setattr(batches, "FEWEST", 10)
    run(chained := fleet(tmp_path / "chained"))
    assert study.summary() == chained.summary()
    for store in STORES:
        xr.testing.assert_equal(study.open("a", store), chained.open("a", store))


def test_a_batch_runs_only_what_is_stale_and_finds_a_new_need(study, tasks):
    run(study)
    tasks.clear()
    study.set("feeders/a/price", 50)
    study.set("feeders/b/load/peak_mw", 9)
    outcome = run(study)
    assert list(outcome.ran["a"]) == list(STAGES)[3:]
    assert [name for name, feeder in tasks if feeder == "b"] == ["ingest", "scan", "report"]
    assert study.summary()["b"]["status"] == "needs cost"


def test_a_feeder_in_a_batch_fails_alone_and_is_mended_by_the_next_run(study, monkeypatch):
    def failing(job, stage, *rest):
        if (job.feeder, stage) == ("a", "price"):
            raise ValueError("broken")
        sign(job, stage, *rest)

    sign = work.conclude
    with monkeypatch.context() as patch:
        patch.setattr(work, "conclude", failing)
        patch.setattr(batch, "conclude", failing)
        assert list(run(study).failed) == ["a"]
    assert list(not_fresh(study)) == ["a"] and not_fresh(study)["a"].startswith("price: failed")
    study.set("feeders/b/price", 50)
    assert run(study).drawn == 2 and not not_fresh(study)


def test_a_batch_that_loses_its_worker_leaves_each_feeder_to_its_chain(study, monkeypatch):
    def lost(orders):
        raise WorkerLost("A worker process died")

    monkeypatch.setattr(batch, "study_batch", lost)
    assert not run(study).failed and not not_fresh(study)
