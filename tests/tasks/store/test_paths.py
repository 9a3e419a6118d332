"""Nothing is emptied that the run did not make."""

import numpy as np
import pytest

from tasks.store import atomic
from tasks.store.reader import open_store
from tasks.store.workspace import Workspace
from tasks.store.writer import Draft
from tasks.study.cubes import Layout, Variable, label_coord

LAYOUT = Layout({"node": label_coord("node", [1, 2], "bus")}, {"kw": Variable(("node",), "kW", "load")})


@pytest.fixture
def theirs(tmp_path):
    (tmp_path / "plan").mkdir()
    (tmp_path / "plan/thesis.txt").write_text("mine")
    return tmp_path / "plan/thesis.txt"


@pytest.mark.parametrize("name", ["plan::b", "plan#b", "plan?b", "plan;b", "pl%61n", "plan\\b", "[p]lan", "plan é"])
def test_a_store_is_written_where_it_is_named(theirs, tmp_path, name):
    draft = Draft(tmp_path / name / "scan.zarr", LAYOUT, shared=True)
    draft.arrays["kw"][:] = np.array([3.0, 4.0])
    assert draft.dataset().kw.values.tolist() == [3, 4]
    draft.commit({"fingerprint": "0"})
    assert open_store(draft.path).kw.values.tolist() == [3, 4]
    assert {path.name for path in tmp_path.iterdir()} == {"plan", name}
    assert list(theirs.parent.iterdir()) == [theirs]


def test_drafts_may_be_linked_to_a_folder_that_holds_other_things(theirs, tmp_path):
    workspace = Workspace(tmp_path / "results")
    workspace.private.mkdir(parents=True)
    (workspace.private / "drafts").symlink_to(tmp_path)
    (tmp_path / "run-0123456789ab").mkdir()
    with workspace.locked():
        pass
    assert theirs.read_text() == "mine"
    assert {path.name for path in tmp_path.iterdir()} == {"plan", "results"}


def test_a_folder_where_an_old_store_would_wait_is_kept(theirs, tmp_path):
    target, new = tmp_path / "scan.zarr", tmp_path / "new"
    new.mkdir()
    theirs.parent.rename(atomic.backup_path(target))
    atomic.replace_folder(new, target)
    assert (tmp_path / ".scan.zarr.kept1.previous/thesis.txt").read_text() == "mine"
