"""A synthetic study with scenarios, growth cases, phases, outages, bids and switching, on two days of three years."""

import numpy as np
import pandapower as pp

from tests.support import networks
from tests.support.decisions import row_of_lines
from tests.support.studies import ROOT, Study, hourly
from tests.support.substations import two_banks

CLOCK = np.arange(48) % 24
ASSETS = "feeder,rating_mw,peak_mw,parent,cost\nbank,15,14.8,,3e6\nnorth,9,7.8,bank,\nsouth,9,7,bank,\nunrated,,4,,\n"
BIDS = "name,feeder,node,kw,per_kw_year,first_year\nengine,fork,Bus 99,2000,20,2022\n"


def fork():
    """Two laterals that overload at different times of day."""
    net = row_of_lines([900, 100], [0, 2.3])
    networks.line(net, 1, pp.create_bus(net, 12.47, index=159), 0.1, 0.1, 100)
    pp.create_load(net, 159, 2.3, type="morning")
    net.bus["name"], net.line["name"] = ["root", "split", "Bus 7", "Bus 99"], ["trunk", "east", "west"]
    return net


def mixed_study(folder, seed):
    study, draw = Study(folder), np.random.default_rng(seed).uniform
    for name, peak in {"evening": 17, "morning": 8}.items():
        shape = 0.5 + 0.5 * np.exp(-(((CLOCK - peak) / draw(4, 6)) ** 2))
        hourly(*shape).rename(name).rename_axis("time").to_csv(study.folder / f"{name}.csv")
    (study.folder / "assets.csv").write_text(ASSETS)
    (study.folder / "bids.csv").write_text(BIDS)
    (study.folder / "equipment.csv").write_text("kind,name,cost_per_km,ampacity_a\nline,large,400000,300\n")
    study.save_network("fork", fork())
    tied = two_banks(mw=(9.0, 4.0, 3.5, 3.5))
    tied.line["max_i_ka"] = 2.0
    study.save_network("tied", tied)
    cases = {"low": {"growth": 0.01, "probability": 0.6}, "high": {"growth": draw(0.03, 0.04), "probability": 0.4}}
    sheds = {"max_share": 0.3, "max_events": 400, "max_event_hours": 12, "cost": {"per_kw_year": draw(40, 80)}}
    outages = {"outages": "sources", "switches": ["bus_tie", "feeder_tie"]}
    banks = {
        "cost": None,
        "upgrades": [{"branch": f"{side}_bank", "cost": 1e6, "added_mva": 8} for side in ("east", "west")],
    }
    feeders = {
        "fork": {
            "network": "fork.json",
            "load": {"classes": {"morning": "morning"}},
            "bids": "bids.csv",
            "scenarios": {"tight": {"max_kw": 1}, "free": {}},
        },
        "maple": {
            "network": str(ROOT / "data/maple.dss"),
            "resources": {"demand_response": {"cost": None}},
            "hosting": {},
        },
        "substation": {"network": str(ROOT / "data/two_banks.dss"), "contingencies": outages, "project": banks},
        "system": {"network": {"assets": "assets.csv"}, "horizon": {"lead_years": 1, "cases": cases}},
        "designed": {"network": "fork.json", "project": None, "equipment": "equipment.csv"},
        "later": {"network": "fork.json", "load": {"scale": 0.92}, "horizon": {"growth": 0.03}},
        "collapsed": {"network": "fork.json", "load": {"scale": 500}},
        "switched": {"network": "tied.json", "load": {"scale": 0.94}, "reconfiguration": {"switches": [1, 2, 3]}},
    }
    defaults = {"price": 40, "load": {"shape": "evening"}, "project": {"cost": round(draw(1e6, 2e6))}}
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-02"},
            "datasets": {name: {"path": f"{name}.csv"} for name in ("evening", "morning")},
            "resources": {"demand_response": sheds},
            "defaults": defaults | {"voltage_pu": [0.9, 1.1]},
            "feeders": feeders,
        }
    )
    study.set("study/horizon", {"years": 3, "growth": draw(0.005, 0.015), "discount_rate": 0.07})
    return study
