import errno
import shutil
from pathlib import Path

import pytest

from lmv import LmvError
from tasks.commands.jobs import WorkerLost, may_pass
from tasks.store import atomic
from tasks.store.commit import publish
from tasks.store.records import read_record
from tasks.store.workspace import Workspace


@pytest.fixture
def stores(undisturbed, tmp_path):
    """A published store, and a draft to replace it."""
    return [
        shutil.copytree(undisturbed.results / name / "mcc.zarr", tmp_path / name / "mcc.zarr")
        for name in ("cool", "hot")
    ]


@pytest.mark.parametrize("can_swap", [True, False])
def test_publishing_keeps_what_others_put_in_a_store(stores, monkeypatch, can_swap):
    target, draft = stores
    if not can_swap:
        monkeypatch.setattr(atomic, "_swap", lambda *paths: False)
    for name in ("notes.txt", "mcc/why.txt", "plots/a.png"):
        (target / name).parent.mkdir(exist_ok=True)
        (target / name).write_text(name)
    publish(draft, target)
    assert read_record(target)["feeder"] == "hot"
    assert [(target / name).read_text() for name in ("notes.txt", "mcc/why.txt", "plots/a.png")] == [
        "notes.txt",
        "mcc/why.txt",
        "plots/a.png",
    ]
    assert [path.name for path in target.parent.iterdir()] == ["mcc.zarr"]


def test_a_folder_that_we_did_not_write_is_moved_aside(stores):
    target, draft = stores
    (target / "zarr.json").write_text("{}")
    publish(draft, target)
    assert (target.with_name("mcc.kept1.zarr") / "zarr.json").read_text() == "{}"


def test_without_a_swap_a_crash_between_the_two_renames_loses_nothing(stores):
    target, draft = stores
    target.rename(atomic.backup_path(target))
    assert read_record(target)["feeder"] == "cool"
    publish(draft, target)
    assert read_record(target)["feeder"] == "hot"
    assert not atomic.backup_path(target).exists()


def test_a_newer_format_is_not_overwritten(stores):
    target, draft = stores
    metadata = target / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"format_version": 2', '"format_version": 99'))
    with pytest.raises(LmvError, match="newer format"):
        publish(draft, target)


def test_one_run_at_a_time(tmp_path):
    with Workspace(tmp_path).locked() as scratch:
        with pytest.raises(LmvError, match="Another run"), Workspace(tmp_path).locked():
            pass
        assert scratch.is_dir()
    assert not Path(scratch).exists()


def test_only_errors_that_may_pass_are_retried():
    errors = [OSError(errno.EIO, ""), WorkerLost(), OSError(errno.ENOSPC, ""), LmvError("bad"), ValueError()]
    assert list(map(may_pass, errors)) == [True, True, False, False, False]
