"""`lmv export` on assets with bids."""

import shutil

import pandapower as pp
import pandas as pd
import pytest
import xarray as xr

from models.errors import LmvError
from tests.support.assets import utility
from tests.support.in_process import command, edit, run
from tests.support.studies import Study

ASSETS = "feeder,rating_mw,peak_mw\ncleared,6.2,6.8\nquiet,10,5\nshort,6.2,6.8\n"
BIDS = "name,feeder,node,kw,per_kw_year\nlarge,cleared,cleared,900,50\nsmall,short,short,100,50\n"


@pytest.fixture(scope="module")
def decided(tmp_path_factory):
    study = utility(tmp_path_factory.mktemp("bids"), ASSETS)
    (study.folder / "bids.csv").write_text(BIDS)
    study.set("bids", "bids.csv")
    study.set("forecast", None)
    study.set("study/horizon", {"years": 2, "growth": 0.01, "discount_rate": 0.07})
    assert not run(study).failed
    return study


@pytest.fixture
def study(decided, tmp_path):
    return Study(shutil.copytree(decided.folder, tmp_path / "study"))


def test_each_code_is_exported_under_its_own_label(study):
    command(study, "export", "decision", "--variable", "outcome")
    labels = {path.parent.name: pd.read_csv(path).outcome.tolist() for path in study.folder.glob("export/*/*.csv")}
    assert labels["cleared"] == ["cleared"] * 2
    assert labels["quiet"] == ["no_need"] * 2
    assert labels["short"][0] == "der_falls_short"


def test_netcdf_takes_the_attributes_of_an_asset(study):
    command(study, "export", "--format", "netcdf")
    with xr.open_dataset(study.folder / "export/short/scan.nc") as scan:
        assert scan.no_network == "true"
        assert float(scan.import_kw.max()) == pytest.approx(6800)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_overwriting_leaves_no_award_for_a_withdrawn_bid(study, kind):
    command(study, "export", "decision", "--format", kind)
    awards = list(study.folder.glob("export/cleared/*_bid.*"))
    mine = shutil.copy(awards[0], awards[0].with_stem(f"{awards[0].stem}_signed"))
    edit(study, "bids.csv", "large,cleared,cleared,900,50\n", "")
    edit(study, "assets.csv", "quiet,10,5\n", "")
    run(study)
    with pytest.raises(LmvError, match="--overwrite"):
        command(study, "export", "decision", "--format", kind)
    assert all(path.exists() for path in awards)

    printed = command(study, "export", "decision", "--format", kind, "--overwrite")
    assert not any(path.exists() for path in awards) and mine.exists()
    (older,) = (line for line in printed.splitlines() if "perhaps outdated" in line)
    assert mine.name in older and "export/quiet/" in older and "export/short/" not in older


def test_the_designed_network_is_written_for_the_feeders_that_have_one(tmp_path):
    study = Study(tmp_path).create()
    (tmp_path / "equipment.csv").write_text("kind,name,cost_per_km,ampacity_a\nline,large,100000,400\n")
    study.set("feeders/hot", {"network": "hot.json", "equipment": "equipment.csv"})
    assert not run(study, until="mcc").failed
    assert "cool has no current design" in command(study, "export", "--format", "network")
    assert pp.from_json(str(tmp_path / "export/hot/upgraded.json")).line.max_i_ka.tolist() == [0.4] * 3
    with pytest.raises(LmvError, match="`equipment`"):
        command(study, "export", "--format", "network", "--feeder", "cool")
