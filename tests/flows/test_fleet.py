"""In a large study, feeders with no need are finished in batches."""

import shutil

import pandapower as pp
import pytest
import xarray as xr

from flows.fleet import FEWEST_BATCHED
from tasks.commands.jobs import WorkerLost
from tasks.stages import price
from tasks.study.stages import ORDER
from tests.support import networks
from tests.support.assets import utility
from tests.support.in_process import ThisProcess, not_fresh, run, small_study
from tests.support.studies import STORES, Study

NO_NEED = ["a", "b", *(f"other{number}" for number in range(FEWEST_BATCHED - 2))]


@pytest.fixture(scope="module")
def batched(tmp_path_factory):
    """`north` is overloaded."""
    study = small_study(tmp_path_factory.mktemp("fleet"))
    for name in NO_NEED:
        study.set(f"feeders/{name}/network", {"lines": "lines.csv", "loads": "loads.csv", "kv": 12.47})
        study.set(f"feeders/{name}/load", {"shape": "load", "peak_mw": 0.5})
        study.set(f"feeders/{name}/price", 40)
    study.workers = ThisProcess()
    assert not run(study, workers=study.workers).failed
    return study


@pytest.fixture
def study(batched, tmp_path):
    return Study(shutil.copytree(batched.folder, tmp_path / "study"))


def work_for(workers, feeder):
    """The functions, and the stages, that were run for this feeder alone."""
    calls = [(name, rest) for name, job, *rest in workers.calls if name != "study_batch" and job.feeder == feeder]
    return list(dict.fromkeys(rest[0] if rest and isinstance(rest[0], str) else name for name, rest in calls))


def change_all_prices(study):
    for name in NO_NEED:
        study.set(f"feeders/{name}/price", 50)


def test_feeders_with_no_need_share_a_task_and_get_the_same_results(batched, study):
    assert not not_fresh(study) and not run(study).drawn
    assert work_for(batched.workers, "a") == []
    assert work_for(batched.workers, "north") == [*ORDER[2:-1], "draw_page"]
    assert sum(file.is_file() for file in (study.results / "a").rglob("*")) < 45

    run(study, workers=(workers := ThisProcess()), feeders=("a",), force=True)
    assert "decide" in work_for(workers, "a")
    assert study.summary() == batched.summary()
    for store in STORES:
        xr.testing.assert_equal(study.open("a", store), batched.open("a", store))


def test_a_batch_runs_only_what_is_stale_and_finds_a_new_need(study):
    change_all_prices(study)
    study.set("feeders/b/load/peak_mw", 9)
    outcome = run(study, workers=(workers := ThisProcess()))
    assert list(outcome.ran["a"]) == list(ORDER[3:-1]) and not work_for(workers, "a")
    assert list(outcome.ran["b"]) == ["ingest", "scan"]
    assert study.summary()["b"]["status"] == "needs cost"


def test_a_feeder_in_a_batch_fails_alone_and_is_mended_by_the_next_run(study, monkeypatch):
    def failing(context, result):
        assert context.settings.price != 51
        return describe(context, result)

    describe = price.describe
    change_all_prices(study)
    study.set("feeders/a/price", 51)
    with monkeypatch.context() as patch:
        patch.setattr(price, "describe", failing)
        assert list(run(study).failed) == ["a"]
    assert list(not_fresh(study)) == ["a"] and not_fresh(study)["a"].startswith("price: failed")
    assert run(study).drawn == 1 and not not_fresh(study)


class Dying(ThisProcess):
    """Dies in each batch that has the feeder `b`."""

    def call(self, worker, function, *arguments):
        if function == "study_batch" and any(job.feeder == "b" for job in arguments[0]):
            raise WorkerLost("A worker process died")
        return super().call(worker, function, *arguments)


def test_a_batch_that_loses_its_worker_leaves_each_feeder_to_its_own_tasks(study):
    assert not run(study, workers=Dying(), from_stage="decide").failed and not not_fresh(study)


def test_an_asset_that_kills_its_worker_fails_alone(tmp_path):
    study = utility(tmp_path, "feeder,rating_mw,peak_mw\na,10,5\nb,10,5\nc,10,5\n")
    study.set("forecast", None)
    study.set("study/horizon", None)
    assert list(run(study, workers=Dying()).failed) == list(not_fresh(study)) == ["b"]


def test_a_batch_finds_the_islands_of_a_network_and_one_that_cannot_be_read(study):
    two = networks.chain()
    pp.create_ext_grid(two, pp.create_bus(two, 12.5), index=7)
    networks.line(two, 4, pp.create_bus(two, 12.5), amps=400)
    pp.create_load(two, 5, 0.5)
    study.save_network("two", two)
    (study.folder / "broken.json").write_text("{")
    for name, network in {"a": "two.json", "b": "broken.json"}.items():
        study.set(f"feeders/{name}", {"network": network, "load": {"shape": "load"}, "price": 40})
    outcome = run(study, force=True, until="scan")
    assert list(outcome.failed) == ["b"] and "not JSON" in outcome.failed["b"]
    assert [list(outcome.ran[name]) for name in ("a-0", "a-7", "other0")] == [["ingest", "scan"]] * 3
