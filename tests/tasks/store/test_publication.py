"""Results in a bucket: whole for every reader, whenever a run is cut off, and published by one run at a time."""

import itertools
import shutil
from contextlib import contextmanager
from threading import RLock
from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

from models.errors import LmvError
from tasks.commands.plan import Selection
from tasks.commands.run import Watcher, open_run
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.remote.bucket import Bucket, BucketError
from tasks.store import lease
from tasks.store.publication import publishing
from tasks.store.working_copy import output_folder
from tests.support.in_process import small_study

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def store_version(publication, version):
    """Its length and its values both tell the version."""
    folder = publication.copy.workspace.folder
    shutil.rmtree(folder / "elm", ignore_errors=True)
    flat = {"chunk_key_encoding": {"name": "default", "separator": "."}, "chunks": (2,)}
    cube = xr.Dataset({"p": ("time", np.full(7 - version, float(version)))})
    cube.to_zarr(LocalStore(folder / "elm/lmv.zarr"), encoding={"p": flat}, zarr_format=3)
    (folder / "summary.csv").write_text(f"version {version}")


def publish(address, version):
    with publishing(address) as publication:
        store_version(publication, version)
        publication.publish()


def version_of(cube):
    (version,) = set(cube.p.to_numpy())
    assert cube.sizes["time"] == 7 - version
    return version


def plainly(address):
    return xr.open_zarr(f"{address}/elm/lmv.zarr", chunks=None, storage_options={"use_listings_cache": False})


def through_lmv(address):
    folder = output_folder(address)
    version = version_of(xr.open_zarr(LocalStore(folder / "elm/lmv.zarr"), chunks=None))
    assert (folder / "summary.csv").read_text() == f"version {version:.0f}"
    return version


def test_after_every_single_write_each_reader_has_one_whole_version(bucket, monkeypatch):
    """So that is also what a kill leaves, wherever it comes."""
    publish(bucket.address, 1)
    seen, opened_before, one_at_a_time = [], plainly(bucket.address), RLock()

    def then_read(write):
        def written(*given):
            with one_at_a_time:
                done = write(*given)
                bucket.use_machine("reader")
                seen.append((through_lmv(bucket.address), version_of(plainly(bucket.address))))
                bucket.use_machine("first")
            return done

        return written

    with publishing(bucket.address) as publication, monkeypatch.context() as patch:
        store_version(publication, 2)
        for name in ("write", "upload", "swap", "delete"):
            patch.setattr(publication.bucket, name, then_read(getattr(publication.bucket, name)))
        publication.publish()
    assert [pair for pair, _ in itertools.groupby(seen)] == [(1, 1), (2, 1), (2, 2)]
    assert version_of(opened_before) == 1
    publish(bucket.address, 5)
    assert version_of(plainly(bucket.address)) == 5
    assert bucket.keys("elm/lmv.zarr/p/c") == ["elm/lmv.zarr/p/c.0"]
    assert len(bucket.keys(".lmv/bundles/")) == 2


def test_a_publication_that_was_cut_off_is_finished_by_the_next_run(bucket, monkeypatch):
    publish(bucket.address, 1)

    def cut_off(*_):
        raise BucketError("gone")

    with monkeypatch.context() as patch, pytest.raises(LmvError, match="not all published"):
        patch.setattr(Bucket, "write", cut_off)
        publish(bucket.address, 2)
    bucket.use_machine("second")
    with publishing(bucket.address) as publication:
        publication.publish()
    assert (version_of(plainly(bucket.address)), bucket.get("summary.csv")) == (2, b"version 2")


@contextmanager
def losing_a_reply(monkeypatch, method, name):
    """The first such request is carried out, but its reply is lost, and the bucket is then down for a while."""
    original, request, down = getattr(Bucket, method), Bucket._request, []

    def carried_out(self, *given):
        given = [list(given[0])] if len(given) == 1 else given
        reply = original(self, *given)
        if name in str(given[0]):
            down.append(name)
            raise BucketError("no reply")
        return reply

    def unless_down(*given):
        if down:
            raise BucketError("down")
        return request(*given)

    with monkeypatch.context() as patch, pytest.raises(LmvError, match="not all published"):
        patch.setattr(Bucket, method, carried_out)
        patch.setattr(Bucket, "_request", unless_down)
        yield


@pytest.mark.parametrize("last", [1, 5], ids=["back", "on"])
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("swap", "lease.json"),
        ("swap", "index.json"),
        ("upload", "bundles/"),
        ("write", "p/2"),
        ("write", "lmv.zarr/zarr.json"),
        ("write", "summary.csv"),
        ("delete", "bundles/"),
    ],
)
def test_a_run_goes_on_publishing_after_a_lost_reply(bucket, monkeypatch, method, name, last):
    with publishing(bucket.address) as publication:
        store_version(publication, 1)
        publication.publish()
        store_version(publication, 2)
        with losing_a_reply(monkeypatch, method, name):
            publication.publish()
        store_version(publication, last)
        publication.publish()
    bucket.use_machine("second")
    assert through_lmv(bucket.address) == version_of(plainly(bucket.address)) == last
    assert (bucket.keys("summary"), len(bucket.keys(".lmv/bundles/"))) == (["summary.csv"], 2)
    publish(bucket.address, 3)  # the lease was released


def an_hour_passes(monkeypatch):
    def later(*given, listing=Bucket.listing, **options):
        return {name: info._replace(age_s=info.age_s + 3600) for name, info in listing(*given, **options).items()}

    monkeypatch.setattr(Bucket, "listing", later)


def test_a_lost_reply_does_not_hide_that_another_run_took_over(bucket, monkeypatch):
    with publishing(bucket.address) as first:
        store_version(first, 1)
        with losing_a_reply(monkeypatch, "swap", "lease.json"):
            first.publish()
        bucket.use_machine("second")
        an_hour_passes(monkeypatch)
        publish(bucket.address, 3)
        with pytest.raises(LmvError, match="Another run took over"):
            first.publish()
    assert through_lmv(bucket.address) == 3


def test_two_runs_cannot_both_publish(bucket, monkeypatch):
    with publishing(bucket.address) as first:
        store_version(first, 1)
        bucket.use_machine("second")
        with pytest.raises(LmvError, match=f"Another run is writing to {bucket.address}"):
            publish(bucket.address, 2)
        an_hour_passes(monkeypatch)
        publish(bucket.address, 3)
        with pytest.raises(LmvError, match="Another run took over"):
            first.publish()
    bucket.use_machine("first")
    assert through_lmv(bucket.address) == version_of(plainly(bucket.address)) == 3


def test_a_run_that_was_killed_does_not_hold_up_the_next_on_its_machine(bucket, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lease.Lease, "release", lambda self: None)
        publish(bucket.address, 1)
    publish(bucket.address, 2)
    assert bucket.get("summary.csv") == b"version 2"


def test_a_server_that_ignores_conditions_is_refused(bucket, monkeypatch):
    monkeypatch.setattr(Bucket, "swap", lambda self, name, data, tag: self.write(name, data))
    with pytest.raises(LmvError, match="ignores conditional writes"):
        publish(bucket.address, 1)


def test_damage_is_told_or_mended_and_files_of_others_survive(bucket, tmp_path):
    publish(f"{bucket.address}/out", 1)
    bucket.delete("out/elm/lmv.zarr/p/c.1")
    for key in ("out/summary.csv", "out/notes.txt", "out/elm/lmv.zarr/notes.txt", "outside.txt"):
        bucket.put(key, b"mine")
    with publishing(f"{bucket.address}/out") as publication:
        publication.publish()
    assert version_of(plainly(f"{bucket.address}/out")) == 1
    kept = ("out/summary.kept1.csv", "out/notes.txt", "out/elm/lmv.zarr/notes.txt", "outside.txt")
    assert [bucket.get(key) for key in ("out/summary.csv", *kept)] == [b"version 1", *[b"mine"] * 4]

    for key in bucket.keys("out"):
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(bucket.get(key))
    assert through_lmv(tmp_path / "out") == 1

    for key in bucket.keys("out/.lmv/bundles/"):
        bucket.put(key, bucket.get(key)[:-1])
    bucket.use_machine("second")
    with pytest.raises(LmvError, match=r"has lost elm/lmv\.zarr, or it is damaged"):
        output_folder(f"{bucket.address}/out")
    publish(f"{bucket.address}/out", 1)
    bucket.use_machine("third")
    assert through_lmv(f"{bucket.address}/out") == 1


def test_work_is_published_during_a_run_which_outlasts_a_bucket_that_is_down(bucket, tmp_path, monkeypatch):
    (study := small_study(tmp_path / "study")).set("study/output", bucket.address)
    with open_run(load_catalog(study.catalog), Selection(), Watcher()) as run:
        with monkeypatch.context() as patch:
            patch.setattr(Bucket, "upload", Mock(side_effect=BucketError("down")))
            run.checkpoint()
        assert not bucket.keys("summary.csv")
        run.checkpoint()
        assert b"north" in bucket.get("summary.csv")
        assert b"The run goes on" in bucket.get(bucket.keys("logs/")[0])
