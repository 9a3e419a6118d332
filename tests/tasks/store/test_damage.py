"""Damage to a result is never read as a number, and the next run mends it."""

import json
import os
import random
import shutil
import zipfile
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore

import lmv
from tasks.commands.inspection import inspect
from tasks.commands.plan import Planner, Selection
from tasks.commands.work import stored_context
from tasks.inputs.catalog.loader import load_catalog
from tasks.store.commit import publish
from tasks.store.damage import fault
from tasks.store.records import read_record
from tasks.store.workspace import Workspace
from tests.support.in_process import not_fresh, run, small_study
from tests.support.studies import Study

CHUNK = "north/lmv.zarr/p_lmv/c.0.0"
COMMENT_LENGTH = 32  # where an entry of a zip's directory holds it


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    run(study := small_study(tmp_path_factory.mktemp("sound")))
    return study


@pytest.fixture
def copy(sound, tmp_path):
    study = Study(shutil.copytree(sound.folder, tmp_path / "copy"))
    assert not run(study).ran
    return study


def flip(path, bit, by_the_disk=False):
    data, stat = bytearray(path.read_bytes()), path.stat()
    data[bit // 8 % len(data)] ^= 1 << bit % 8
    path.write_bytes(data)
    if by_the_disk:
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))


def damaged_files(study):
    planner = Planner(load_catalog(study.catalog), Selection())
    return [path.name for path in inspect(planner.workspace, planner.statuses()).damaged]


def test_plain_xarray_refuses_every_flipped_bit(copy):
    store = xr.open_zarr(LocalStore(copy.results / "north/lmv.zarr"), chunks=None)
    for bit in random.Random(1).sample(range(8 * (copy.results / CHUNK).stat().st_size), 200):
        flip(copy.results / CHUNK, bit)
        with pytest.raises(ValueError, match="checksum"):
            store.p_lmv.copy().load()
        flip(copy.results / CHUNK, bit)


def test_a_deep_look_finds_a_flipped_bit_in_any_file_of_a_store(copy):
    chance = random.Random(2)
    for file in chance.sample(sorted(path for path in copy.results.glob("north/*.zarr/**/*") if path.is_file()), 25):
        flip(file, bit := chance.randrange(10**6), by_the_disk=True)
        assert damaged_files(copy) == [file.relative_to(copy.results).parts[1]], file
        flip(file, bit, by_the_disk=True)
    assert damaged_files(copy) == []


def test_a_flipped_bit_in_a_case_is_refused_or_changes_nothing(copy):
    path, entry = copy.results / "north/ingest.npz", load_catalog(copy.catalog).entries[0]
    right = stored_context(Workspace(copy.results), "north", entry).case.demand

    def is_refused(bit):
        flip(path, bit)
        try:
            np.testing.assert_equal(stored_context(Workspace(copy.results), "north", entry).case.demand, right)
        except lmv.LmvError as error:
            return "ingest.npz" in str(error)
        finally:
            flip(path, bit)
        return False

    with zipfile.ZipFile(path) as archive:
        arrays = pairwise(archive.infolist())
        inside = [8 * (after.header_offset - one.compress_size // 2) for one, after in arrays if ".npy" in one.filename]
    assert len(inside) > 30
    assert all(map(is_refused, inside))
    assert sum(map(is_refused, random.Random(3).sample(range(8 * path.stat().st_size), 40)))
    assert is_refused(8 * (path.read_bytes().index(b"PK\x01\x02") + COMMENT_LENGTH + 1) + 7)


def test_no_flipped_bit_hides_or_changes_a_member_of_a_zip(tmp_path):
    path, written = tmp_path / "case.npz", {"season0.hours": b"abc", "season1.hours": b"def"}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in written.items():
            archive.writestr(name, data)
        archive.writestr("record.json", json.dumps({"fingerprint": "0", "files": list(written)}))
    assert not fault(path, read_record(path), deep=True)
    for bit in range(8 * path.stat().st_size):
        flip(path, bit)
        if (record := read_record(path)) and not fault(path, record, deep=True):
            with zipfile.ZipFile(path) as archive:
                assert {name: archive.read(name) for name in written} == written, bit
        flip(path, bit)


@pytest.mark.parametrize(
    ("file", "spoil", "stage"),
    [
        (CHUNK, lambda path: os.truncate(path, 0), "price"),
        (CHUNK, lambda path: os.truncate(path, 20), "price"),
        (CHUNK, lambda path: flip(path, 200), "price"),
        (CHUNK, os.remove, "price"),
        (CHUNK, lambda path: shutil.copyfile(path.parents[1] / "q_lmv" / path.name, path), "price"),
        (CHUNK, lambda path: shutil.copyfile(path, path.parents[1] / "p_energy" / path.name), "price"),
        ("north/mcc.zarr/zarr.json", lambda path: os.truncate(path, 20), "mcc"),
        ("north/mcc.zarr/zarr.json", lambda path: path.write_text(path.read_text().replace("60000", "70000")), "mcc"),
        ("north/ingest.npz", lambda path: os.truncate(path, 5000), "ingest"),
        ("north/ingest.npz", lambda path: flip(path, 1000), "ingest"),
    ],
)
def test_a_run_makes_again_just_what_is_damaged(copy, sound, file, spoil, stage):
    spoil(copy.results / file)
    assert not_fresh(copy)["north"].startswith(f"{stage}: stale, {file.split('/')[1]} ")
    assert list(run(copy).ran["north"]) == [stage]
    copy.assert_same_numbers(sound, ["north"])
    assert (copy.summary(), damaged_files(copy)) == (sound.summary(), [])


def test_the_commands_name_the_store_and_the_next_run_mends_it(copy, sound):
    flip(copy.results / CHUNK, 200, by_the_disk=True)
    assert not_fresh(copy) == {}
    with pytest.raises(lmv.LmvError, match=r"lmv\.zarr is damaged, in p_lmv/c\.0\.0"):
        lmv.open_results(copy.results)["north/lmv"].p_lmv.load()
    assert not_fresh(copy) == {"north": "price: stale, lmv.zarr is damaged"}
    shutil.rmtree(copy.results / ".lmv/damaged")
    assert "results/north/lmv.zarr is damaged" in copy.lmv("status", "--deep", code=1)
    assert json.loads(copy.lmv("status", "--json"))["north"]["price"]["state"] == "stale"
    assert list(run(copy).ran["north"]) == ["price"]
    assert "no damage" in copy.lmv("status", "--deep")


def test_a_run_mends_what_it_builds_on(copy):
    flip(copy.results / "north/scan.zarr/overload_a/c.0.0", 200, by_the_disk=True)
    outcome = run(copy, from_stage="value")
    assert (list(outcome.ran["north"]), outcome.failed) == (["scan", "value", "decide"], {})


def test_a_page_that_is_cut_is_drawn_again(copy):
    page = copy.results / "report_files/north.html"
    whole = page.read_bytes()
    os.truncate(page, len(whole) // 2)
    assert run(copy).drawn == 1
    assert page.read_bytes() == whole


def test_an_array_that_somebody_added_outlives_the_mending(copy):
    group = zarr.open_group(LocalStore(copy.results / "north/mcc.zarr"), use_consolidated=False)
    group.create_array("mine", data=np.arange(3), dimension_names=["own"])
    group.attrs["note"] = "mine"
    assert list(run(copy).ran["north"]) == ["mcc"]
    assert zarr.open_array(LocalStore(copy.results / "north/mcc.zarr/mine"))[:].tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["lmv.zarr", "ingest.npz"])
def test_every_file_is_on_disk_before_it_is_published(copy, tmp_path, monkeypatch, name):
    draft, target, sync = copy.results / "north" / name, tmp_path / "north" / name, os.fsync
    inodes, synced = {path.stat().st_ino for path in (draft, *draft.rglob("*"))}, {False: set(), True: set()}
    monkeypatch.setattr(os, "fsync", lambda file: (synced[target.exists()].add(os.fstat(file).st_ino), sync(file)))
    publish(draft, target)
    assert synced == {False: inodes, True: {target.parent.stat().st_ino}}
