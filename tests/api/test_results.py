"""Opening, exporting and verifying stored results."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lmv
from tests.support import networks
from tests.support.stored import store_scaled
from tests.support.studies import ROOT, STORES, Study


def test_the_study_opens_as_a_lazy_tree(undisturbed):
    tree = lmv.open_results(undisturbed.results)
    assert {name: sorted(feeder) for name, feeder in tree.items()} == dict.fromkeys(("cool", "hot"), sorted(STORES))
    assert not tree["hot/lmv"].p_lmv.variable._in_memory
    xr.testing.assert_equal(tree["hot/lmv"].to_dataset(), undisturbed.open("hot", "lmv"))
    with pytest.raises(lmv.LmvError, match="no folder"):
        lmv.open_results(undisturbed.folder / "nowhere")


@pytest.mark.parametrize("archive", sorted((ROOT / "tests/stored").glob("format-1*.zip")), ids=lambda path: path.stem)
def test_a_study_stored_by_an_earlier_release_opens_whole(archive, tmp_path):
    with zipfile.ZipFile(archive) as packed:
        packed.extractall(tmp_path)
    study, tree = Study(tmp_path), lmv.open_results(tmp_path / "results")
    for path, variables in json.loads((tmp_path / "values.json").read_text()).items():
        for name, values in variables.items():
            np.testing.assert_array_equal(tree[path][name], np.reshape(values, tree[path][name].shape))
    assert str(tree["hot/scan"].time.values[0]).startswith("2021-07-01T00")
    assert "hot" in json.loads(study.lmv("status", "--json"))


def test_export_in_every_format(finished):
    stored = finished.open("hot", "lmv")
    for kind in ("csv", "parquet", "netcdf"):
        finished.lmv("export", "--format", kind)
    folder = finished.folder / "export"
    for table in (
        pd.read_csv(folder / "hot/lmv_by_time_node.csv", parse_dates=["time"]),
        pd.read_parquet(folder / "hot/lmv_by_time_node.parquet"),
    ):
        np.testing.assert_allclose(table.p_lmv, stored.p_lmv.values.ravel(), rtol=1e-14)
        assert table.time[0] == pd.Timestamp(stored.time.values[0], tz="UTC")
    assert set(pd.read_csv(folder / "hot/scan_by_time.csv").status) == {"ok"}
    assert pd.read_parquet(folder / "cool/lmv_by_time_node.parquet").empty
    with xr.open_dataset(folder / "hot/lmv.nc") as netcdf:
        xr.testing.assert_equal(netcdf.p_lmv.reset_coords(drop=True), stored.p_lmv.reset_coords(drop=True))
        assert netcdf.p_lmv.units == "$/MWh"
    assert "would be overwritten" in finished.lmv("export", "mcc", code=2)


def test_export_takes_a_choice_keeps_names_as_text_and_leaves_out_what_is_stale(finished):
    net = networks.chain()
    net.line.loc[1, "name"] = "=1+1"
    finished.save_network("hot", net)
    finished.lmv("run", "--until", "mcc")
    finished.set("feeders/cool/project/cost", 1)
    assert "cool/mcc" in finished.lmv("export", "mcc", "--variable", "mcc", "--to", "out", code=1)
    (path,) = (finished.folder / "out").rglob("*.csv")
    assert path.read_text().startswith("branch,branch_name,mcc\nline:1,'=1+1,")


def test_verify_passes_on_true_results(undisturbed):
    printed = undisturbed.lmv("verify", "--hours", "3")
    assert all(words in printed for words in ("highs", "pandapower", "Opt3 objective", "All within tolerance"))


@pytest.mark.parametrize(
    ("store", "name", "check"),
    [("scan", "overload_a", "overload "), ("lmv", "q_lmv", "LMV"), ("procurement", "p_der_kw", "overload left by DER")],
)
def test_verify_finds_a_wrong_number(undisturbed, tmp_path, store, name, check):
    study = Study(shutil.copytree(undisturbed.folder, tmp_path / "study"))
    store_scaled(study.results / f"hot/{store}.zarr", name, 0.95, tmp_path)
    printed = study.lmv("verify", "--feeder", "hot", "--engine", "native", "--hours", "1", code=1)
    assert any(check in line and "FAIL" in line for line in printed.splitlines())
