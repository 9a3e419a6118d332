"""Small studies drawn from all features together, each taken through run, report, every export and verify.

`LMV_SEEDS=100:200 pytest tests/flows/test_features_together.py` tries other seeds.
"""

import json
import os
import shutil

import numpy as np
import pytest

from tests.support import networks, substations
from tests.support.assets import table
from tests.support.exports import assert_exports_equal_stores
from tests.support.in_process import command, not_fresh, run
from tests.support.studies import ROOT, Study, hourly

KINDS = ("assets", "balanced", "substation", "phases")
SEEDS = range(*map(int, os.environ.get("LMV_SEEDS", "0:8").split(":")))
HOURS = np.arange(48)


def network_of(kind, study, has):
    """The feeder's own settings, a bus for bids, and a lower rating for a season."""
    if kind == "assets":
        firm, solar = "14" * has["outages"], "12" * has["generation"]
        rows = f"bank,{16 + 8 * has['outages']},{firm},15,,\nnorth,8,,8.2,bank,\nsouth,7,,6,bank,{solar}\n"
        (study.folder / "assets.csv").write_text(
            f"feeder,rating_mw,firm_rating_mw,peak_mw,parent,generation_mw\n{rows}"
        )
        return {"network": {"assets": "assets.csv"}, "project": {"cost": 5e5}}, "north", {"rating_mva": {"north": 7.8}}
    if kind == "balanced":
        study.save_network("net", networks.exporting() if has["generation"] else networks.chain())
        settings, outages = {"network": "net.json", "project": {"cost": 2e5}}, {"outages": ["line:2"]}
        bus, rating = 3, {"ampacity_a": {"line:1": 95}}
    elif kind == "substation":
        study.save_network("net", substations.two_banks(mw=(3.0, 3.0, 5.0, 5.0)))
        upgrades = [{"branch": f"trafo:{index}", "cost": 4e5, "added_mva": 12} for index in range(2)]
        settings = {"network": "net.json", "project": {"upgrades": upgrades, "cost": 1e5}}
        outages = {"outages": "sources", "switches": "all", "emergency": 1.55}
        bus, rating = 6, {"rating_mva": {"trafo:1": 9.8}}
    else:
        pytest.importorskip("opendssdirect")
        shutil.copy(ROOT / "data/two_banks.dss", study.folder)
        upgrades = [{"branch": name, "cost": 4e5, "added_mva": 8} for name in ("east_bank", "west_bank")]
        settings = {"network": "two_banks.dss", "project": {"upgrades": upgrades, "cost": 1e5}}
        outages = {"outages": ["east_bank"], "switches": ["bus_tie", "feeder_tie"]}
        bus, rating = "ash_end", {"rating_mva": {"east_bank": 7}}
    return settings | ({"contingencies": outages} if has["outages"] else {}), bus, rating


def drawn_study(folder, seed):
    """Seeds take the kinds of network in turn, and each feature that one has, the next of its kind lacks."""
    features = ("outages", "horizon", "cases", "bids", "resources", "seasons", "voltage", "generation", "scenarios")
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng([seed % len(KINDS), seed // (2 * len(KINDS))])
    has = dict(zip(features, ((rng.random(len(features)) < 0.5) ^ (seed // len(KINDS) % 2 == 1)).tolist(), strict=True))
    study = Study(folder)
    series = {
        "load": 0.55 + 0.45 * np.sin(np.pi * (HOURS - 5) / 24) ** 20,
        "sun": np.sin(np.pi * HOURS / 24) ** 12,
        "price": rng.uniform(-5, 80, len(HOURS)),
    }
    for name, values in series.items():
        hourly(*values).shift(-1, "D").rename(name).rename_axis("time").to_csv(folder / f"{name}.csv")
    feeder, bus, season_rating = network_of(kind, study, has)
    feeder |= {"load": {"shape": "load", "scale": float(rng.choice([0.96, 1, 1.04]))}, "price": "price"}
    if has["generation"]:
        feeder["generation"] = {"shape": "sun"}
    if has["horizon"] or has["cases"]:
        feeder["horizon"] = {"years": 3, "growth": 0.02, "discount_rate": 0.07, "lead_years": int(rng.integers(2))}
    if has["cases"]:
        cases = {"low": {"growth": -0.01, "probability": 0.4}, "high": {"growth": 0.03, "probability": 0.6}}
        feeder["horizon"]["cases"] = cases
    if has["bids"]:
        feeder["bids"] = [{"name": "offer", "node": bus, "kw": int(rng.choice([50, 3000])), "per_kw_year": 40}]
    if has["resources"]:
        feeder["resources"] = {"battery": {"cost": {"per_kw_year": 60}}, "pv": {"profile": "sun"}}
        feeder["portfolio"] = [{"resource": "battery", "node": bus, "kw": 200}]
    if has["seasons"]:
        feeder["seasons"] = {"july": {"months": [7]} | season_rating}
    if has["voltage"] and kind != "assets":
        feeder["voltage_pu"] = [{"balanced": 0.987, "substation": 0.99, "phases": 0.99}[kind], 1.06]
        feeder["project"] |= {"voltage_cost": 5e4} if rng.random() < 0.7 else {}
    if kind != "assets" and rng.random() < 0.3:
        feeder["scope"] = "primary"
    if has["scenarios"]:
        feeder["scenarios"] = {"both": {"real": "both"}, "small": {"max_kw": 20, "max_kvar": 20}}
    study.write(
        {
            "study": {"start": "2021-06-30", "end": "2021-07-01"},
            "datasets": {name: {"path": f"{name}.csv", "column": name} for name in series},
            "feeders": {"drawn": feeder},
        }
    )
    return study


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_study_runs_exports_and_verifies(tmp_path, seed):
    study = drawn_study(tmp_path, seed)
    outcome = run(study)
    assert not outcome.failed, [line for line in outcome.log.read_text().splitlines() if " DEBUG " in line][-6:]
    assert not not_fresh(study) and not outcome.unreported
    assert "no damage" in command(study, "status", "--deep")
    overloaded = {row["feeder"] for row in table(study, "summary.csv") if int(row["hours_overloaded"])}
    assert overloaded <= {row["feeder"] for row in table(study, "needs.csv")}
    assert overloaded <= {row["feeder"] for row in table(study, "plan.csv")}

    for kind in ("csv", "parquet", "netcdf"):
        command(study, "export", "--format", kind, "--to", kind)
        assert_exports_equal_stores(study, tmp_path / kind, kind)
    if KINDS[seed % len(KINDS)] != "assets":
        command(study, "export", "--format", "geojson", "--to", "map")
        nodes = json.loads((tmp_path / "map/drawn/nodes.geojson").read_text())["features"]
        assert {node["properties"]["node"] for node in nodes} == set(study.open("drawn", "lmv").node.values.tolist())
    assert "All within tolerance" in command(study, "verify", "--hours", "2")
