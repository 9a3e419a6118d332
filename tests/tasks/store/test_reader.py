"""An open cube gives the numbers of the run that it was opened on, or an error. It never mixes two runs."""

import pickle
import shutil
from copy import deepcopy

import numpy as np
import pytest
import xarray as xr

import lmv
from tasks.store.case_file import load_case
from tasks.store.reader import open_store
from tasks.store.records import read_record
from tasks.store.writer import write_pack
from tests.support.in_process import not_fresh, run, small_study
from tests.support.stored import unpacked
from tests.support.studies import Study

REPLACED = "has been replaced or removed since it was opened"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    run(study := small_study(tmp_path_factory.mktemp("first")), until="price")
    return study


@pytest.fixture
def study(first, tmp_path):
    return Study(shutil.copytree(first.folder, tmp_path / "study"))


def double_the_cost(study):
    study.set("feeders/north/project/cost", 800000)
    run(study, until="price")


def test_a_later_run_is_refused_and_not_taken_for_damage(study, first):
    tree = lmv.open_results(study.results)
    before = tree["north/lmv"].p_lmv.load()
    double_the_cost(study)
    with pytest.raises(lmv.LmvError, match=REPLACED):
        tree["north/lmv"].p_congestion.load()
    xr.testing.assert_equal(before, first.open("north", "lmv").p_lmv)
    xr.testing.assert_equal(tree["north/scan"].to_dataset(), first.open("north", "scan"))
    assert not (study.results / ".lmv/damaged").exists()
    assert not_fresh(study) == {"north": "procure: missing, "}


def test_a_run_that_gives_the_same_numbers_disturbs_no_reader(study, first):
    tree = lmv.open_results(study.results)
    run(study, until="price", force=True)
    xr.testing.assert_equal(tree["north/lmv"].to_dataset(), first.open("north", "lmv"))


def test_what_is_deleted_after_opening_is_not_read_as_blank(study):
    cube = lmv.open_results(study.results)["north/lmv"]
    (study.results / "north/lmv.zarr/p_lmv/c.0.0").unlink()
    with pytest.raises(lmv.LmvError, match=r"is damaged, in p_lmv/c\.0\.0"):
        cube.p_lmv.load()
    shutil.rmtree(study.results / "north")
    with pytest.raises(lmv.LmvError, match=REPLACED):
        cube.q_lmv.load()


def test_a_cube_that_is_replaced_before_its_first_use_is_refused_each_time(study):
    tree = lmv.open_results(study.results)
    double_the_cost(study)
    assert list(tree["north"]) == ["scan", "mcc", "lmv"]
    for _ in range(2):
        with pytest.raises(lmv.LmvError, match=REPLACED):
            tree["north/lmv"].to_dataset()


@pytest.mark.parametrize(
    "use",
    [
        lambda tree: tree.copy(deep=True),
        lambda tree: pickle.loads(pickle.dumps(tree)),
        lambda tree: tree.load(),
        deepcopy,
    ],
)
def test_a_tree_that_has_not_been_used_yet_is_like_any_other(first, use):
    tree = use(lmv.open_results(first.results))
    assert {type(node) for node in tree.subtree} == {xr.DataTree}
    xr.testing.assert_equal(tree["north/lmv"].to_dataset(), first.open("north", "lmv"))
    assert "p_lmv" in repr(lmv.open_results(first.results))


@pytest.mark.parametrize(("name", "load"), [("scan.zarr", open_store), ("ingest.npz", load_case)])
def test_a_command_gets_only_the_result_whose_status_it_checked(study, name, load):
    checked = read_record(path := study.results / "north" / name)["fingerprint"]
    load(path, checked)
    study.set("feeders/north/load/scale", 1.1)
    run(study, until="scan")
    with pytest.raises(lmv.LmvError, match=REPLACED):
        load(path, checked)


def test_a_pack_of_a_later_run_is_refused(tmp_path):
    def store(factor):
        cube = xr.Dataset({"long": ("time", factor * np.arange(500.0)), "short": ("year", [factor, 0.0])})
        write_pack(
            tmp_path / "draft", pack, {"scan.zarr": {"fingerprint": str(factor)}}, {"scan.zarr": cube}, np.empty(0)
        )
        (tmp_path / "draft").replace(pack)

    pack = tmp_path / "results.npz"
    store(1.0)
    opened = open_store(tmp_path / "scan.zarr")
    store(2.0)
    assert opened.short.values.tolist() == [1, 0]
    with pytest.raises(lmv.LmvError, match=REPLACED):
        opened.long.load()


def test_so_is_the_first_run_after_an_upgrade(tmp_path):
    old = unpacked("release-0.2.0", tmp_path)
    tree = lmv.open_results(old.results)
    run(old, feeders=("calm",), until="scan")
    with pytest.raises(lmv.LmvError, match=REPLACED):
        tree["calm/scan"].import_kw.load()
