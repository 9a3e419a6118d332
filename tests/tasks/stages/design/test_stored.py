"""Designed feeders through the stores, the commands and the export."""

import shutil

import pandapower as pp
import pandas as pd
import pytest

from tests.support import in_process, networks
from tests.support.designs import LINES, holds, opendss_extremes, row
from tests.support.opendss import BIRCH, OpenDss
from tests.support.studies import Study


@pytest.fixture
def study(tmp_path):
    """`hot` overloads, `cool` has no need, `low` only sags, and `birch` is solved by phase."""
    study, low = Study(tmp_path).create(), networks.chain(amps=(400, 400, 400))
    low.line["length_km"] = 8.0
    study.save_network("low", low)
    shutil.copy(BIRCH, tmp_path)
    pd.DataFrame([*LINES, row("regulator", 9e4, rating_kva=10_000)]).to_csv(tmp_path / "equipment.csv", index=False)
    feeders = {name: {"network": f"{name}.json"} for name in ("hot", "cool", "low")}
    study.set("feeders", feeders | {"birch": {"network": "birch.dss", "regulators": "steps"}})
    study.set("defaults/equipment", "equipment.csv")
    return study


def test_a_design_is_reported_and_exported_and_follows_its_table(study):
    assert not in_process.run(study, until="scan").failed
    assert not in_process.run(study).failed
    summary, upgrades = study.summary(), pd.read_csv(study.results / "upgrades.csv")
    assert (summary["hot"]["cost_basis"], float(summary["hot"]["project_cost"])) == ("designed", 300_000)
    for feeder in ("hot", "low", "birch"):
        assert upgrades.cost[upgrades.feeder == feeder].sum() == pytest.approx(float(summary[feeder]["project_cost"]))
        assert summary[feeder]["status"] == "ok" and "DER wins below" in summary[feeder]["verdict"]

    in_process.command(study, "export", "--format", "network", "--to", "out")
    for feeder in ("hot", "low"):
        pp.runpp(net := pp.from_json(str(study.folder / "out" / feeder / "upgraded.json")), numba=False)
        assert holds(net)
    script = study.folder / "out/birch/upgrades.dss"
    low, high, loading = opendss_extremes(OpenDss(BIRCH, f'redirect "{script}"', "solve").dss)
    assert 0.95 <= low < high <= 1.05 and loading <= 100

    in_process.edit(study, "equipment.csv", "300000", "310000")
    assert {why.partition(":")[0] for why in in_process.not_fresh(study).values()} == {"design"}
