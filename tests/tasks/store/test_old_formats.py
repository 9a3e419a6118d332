"""Synthetic studies that earlier releases stored open whole. The archives in tests/stored are never made again.

`release-0.2.0.zip` has a table's packs, phases, outages, growth cases, bids and a bucket's folder. Its two files of
contents hold every array and attribute as that release's own `open_results` gave them.
"""

import json
import logging

import numpy as np
import pytest
import xarray as xr

import lmv
from tasks.commands.diff import diff
from tasks.report.causes import UPGRADED
from tests.support.in_process import edit, not_fresh, run
from tests.support.stored import unpacked


@pytest.fixture
def old(tmp_path):
    return unpacked("release-0.2.0", tmp_path)


def assert_whole(tree, contents):
    expected = json.loads(contents.read_text())
    assert {cube.path[1:] for cube in tree.leaves} == expected.keys()
    for path, stored in expected.items():
        cube = tree[path].to_dataset()
        np.testing.assert_equal({key: value for key, value in cube.attrs.items() if key != "stale"}, stored["attrs"])
        assert (sorted(cube.coords), cube.variables.keys()) == (stored["coords"], stored["variables"].keys())
        for name, variable in stored["variables"].items():
            dtype = object if variable["dtype"] == "str" else variable["dtype"]
            values = np.array(variable["values"], dtype).reshape(variable["shape"])
            np.testing.assert_array_equal(cube[name].to_numpy().astype(dtype), values, strict=True)
            assert (list(cube[name].dims), cube[name].attrs) == (variable["dims"], variable["attrs"])
            assert dtype is object or cube[name].dtype == dtype


def test_a_folder_opens_whole_and_says_that_it_is_stale(old, caplog):
    with caplog.at_level(logging.WARNING, "lmv"):
        tree = lmv.open_results(old.results)
    assert_whole(tree, old.folder / "contents.json")
    assert all("stale" in cube.attrs for cube in tree.leaves)
    assert "lmv has been upgraded" in caplog.text


def test_an_input_that_has_changed_too_gets_the_usual_warning(old):
    edit(old, "loads.csv", "2600", "2700")
    with pytest.warns(lmv.LmvWarning, match="changed since the last run.*north/scan"):
        lmv.open_results(old.results)


def test_a_bucket_opens_whole_in_place_or_downloaded(old, bucket):
    bucket.upload(old.folder / "bucket")
    for place in (f"{bucket.address}/results", old.folder / "bucket/results"):
        assert_whole(lmv.open_results(place), old.folder / "bucket_contents.json")


def test_a_run_replaces_a_store_in_a_bucket_for_every_reader(old, bucket):
    bucket.upload(old.folder / "bucket")
    old.catalog.write_text((old.folder / "bucket.yaml").read_text().replace("s3://planning", bucket.address))
    assert list(run(old, feeders=("north",), until="scan").ran["north"]) == ["ingest", "scan"]
    bucket.use_machine("second")
    with pytest.warns(lmv.LmvWarning, match="Left out"):
        scan = lmv.open_results(f"{bucket.address}/results")["north/scan"].to_dataset()
    plain = xr.open_zarr(f"{bucket.address}/results/north/scan.zarr", storage_options={"use_listings_cache": False})
    xr.testing.assert_equal(plain, scan)
    assert plain.format_version == 2


def test_the_commands_take_it(old):
    assert {feeder["scan"]["state"] for feeder in json.loads(old.lmv("status", "--json")).values()} == {"stale"}
    assert "project.cost: 900000 → 1000000" in old.lmv("diff")
    assert "Run `lmv run` first" in old.lmv("export", code=2)


def test_a_run_replaces_it_and_the_diff_tells_why(old):
    outcome = run(old, feeders=("calm", "quiet"))
    assert (outcome.ran.keys(), outcome.failed) == ({"calm", "quiet"}, {})
    assert not not_fresh(old).keys() & outcome.ran.keys()
    assert not list(old.results.glob("[cq]*/*.kept*"))
    assert UPGRADED in {change.text for change in diff(old.catalog, None, None, ["calm"], 0.0).items}


def test_a_store_that_has_lost_a_chunk_is_left_out(old):
    (old.results / "north/lmv.zarr/p_lmv/c.0.0").unlink()
    with pytest.warns(lmv.LmvWarning, match="Left out.*north/lmv"):
        assert "lmv" not in lmv.open_results(old.results)["north"]


def test_the_first_release_opens_whole(tmp_path):
    old = unpacked("release-0.1.0", tmp_path)
    tree = lmv.open_results(old.results).load()
    assert {name: len(feeder) for name, feeder in tree.items()} == dict.fromkeys(old.summary(), 5)
    assert float(tree["plain/lmv"].p_lmv.max()) == pytest.approx(float(old.summary()["plain"]["peak_lmv"]))
    assert not_fresh(old).keys() == old.summary().keys()


def test_format_2_opens_whole_from_a_folder_and_from_a_pack(tmp_path):
    assert_whole(lmv.open_results(unpacked("format-2", tmp_path).results), tmp_path / "contents.json")
