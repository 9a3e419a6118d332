"""Outages by phase, with no model, over the years, and through the catalog and the stores."""

import pandas as pd
import pytest

from tasks.commands.verify import verify_feeder
from tasks.inputs.catalog.loader import load_catalog
from tasks.store.workspace import Workspace
from tests.support import in_process
from tests.support.oracle import Oracle
from tests.support.studies import ROOT, Study, evaluate
from tests.support.substations import switched, two_banks

BANKS = {"upgrades": [{"branch": f"trafo:{k}", "cost": 3e5, "added_mva": 5} for k in (0, 1)]}


@pytest.fixture
def unbalanced(tmp_path):
    """The worked example, with more load on one phase."""
    pytest.importorskip("opendssdirect")
    extra = "New Load.one bus1=ash_end.1 phases=1 kv=7.2 kw=700 pf=0.95 vminpu=0.8 vmaxpu=1.1\n"
    (tmp_path / "sub.dss").write_text((ROOT / "data/two_banks.dss").read_text().replace("New Cap", extra + "New Cap"))
    return tmp_path / "sub.dss"


def test_by_phase_each_state_has_opendss_currents_and_a_purchase_clears_them_all(unbalanced):
    from tests.support.opendss import OpenDss

    spec = {"outages": ["east_bank", "birch_head"], "switches": ["bus_tie", "feeder_tie"], "emergency": "model"}
    result = evaluate(unbalanced, project=BANKS | {"cost": 1e5}, contingencies=spec)
    assert result.scan.attrs["audit"] == "agrees"
    states = {
        "trafo:0": ("disable transformer.east_bank", "close line.bus_tie 1"),
        "line:3": ("disable line.birch_head", "close line.feeder_tie 1"),
    }
    rating_a = {"transformer.east_bank": 15e3 / 69 / 3**0.5, "line.ash_head": 560.0}
    rating_a["transformer.west_bank"] = rating_a["transformer.east_bank"]
    names = dict(zip(result.scan.branch_name.to_numpy(), result.scan.branch.to_numpy(), strict=True))
    bought = result.procurement.squeeze().set_index(node="node_name")
    der = [
        f"new generator.{bus}{k} phases=1 bus1={bus}.{k + 1} kv=7.2 vminpu=0.5 vmaxpu=1.5 kw={kw} kvar={kvar}"
        for bus in bought.node.to_numpy()
        for k, (kw, kvar) in enumerate(
            zip(*(bought[f"phase_{one}"].sel(node=bus).to_numpy() for one in ("p_der_kw", "q_der_kvar")), strict=True)
        )
        if kw or kvar
    ]
    for outage, commands in states.items():
        before, after = (OpenDss(unbalanced, "set tolerance=1e-10", *commands, *more, "solve") for more in ((), der))
        stored = result.scan.outage_overload_a.sel(outage=outage)
        assert stored.max() > 5
        for element, rating in rating_a.items():
            if f"disable {element}" not in commands:
                ends = 1 if element.startswith("transformer") else 2
                theirs = max(before.amps(element)[:ends].max() - rating, 0.0)
                assert float(stored.sel(branch=names[element.split(".")[1]])) == pytest.approx(theirs, abs=1e-4)
                assert after.amps(element)[:ends].max() <= rating


def test_by_phase_an_lmv_is_the_slope_in_opendss(unbalanced):
    from tests.support.opendss import OpenDss

    result = evaluate(
        unbalanced, price=0.0, project=BANKS, contingencies={"outages": "east_bank", "switches": "bus_tie"}
    )
    mcc = result.mcc.phase_mcc.sel(branch="trafo:1").to_numpy()

    def cost(kw):
        probe = f"new generator.probe phases=1 bus1=ash.2 kv=7.2 vminpu=0.5 vmaxpu=1.5 kw={kw} kvar=0"
        commands = "set tolerance=1e-11", "disable transformer.east_bank", "close line.bus_tie 1", probe, "solve"
        return mcc @ OpenDss(unbalanced, *commands).amps("transformer.west_bank")[0]

    ours = result.lmv.set_index(node="node_name").phase_p_lmv.sel(node="ash", phase="b")
    assert float(ours[0]) == pytest.approx((cost(-5) - cost(5)) / 0.01, rel=1e-4)


def test_a_need_that_growth_brings_is_found_with_the_neighbours_growth():
    spec = {"outages": ["trafo:0"], "switches": [0]}
    net, horizon = two_banks(sources=2, mw=(2, 2, 2, 2)), {"years": 4, "growth": 0.1, "discount_rate": 0.07}
    result = evaluate(
        net, project=BANKS, until="value", ext_grid=0, root_voltage="source", contingencies=spec, horizon=horizon
    )
    theirs = [
        Oracle(switched(net, "trafo:0", ["switch:0"]), 1.1**year).solve(1.04).overload_a.max() for year in range(4)
    ]
    assert theirs[0] == 0 < theirs[-1]
    assert result.value.year_overload_a.to_numpy() == pytest.approx(theirs, abs=1e-4)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two banks with a source and a catalog entry each, and a bank with no model."""
    study = Study(tmp_path_factory.mktemp("outages")).create()
    study.save_network("banks", two_banks(sources=2))
    (study.folder / "assets.csv").write_text(
        "feeder,parent,rating_mw,firm_rating_mw,peak_mw,cost\nnorth,,30,18,20,1e6\nelm,north,12,,9,\n"
    )
    shared = {"network": "banks.json", "root_voltage": "source", "project": BANKS}
    spec = {"switches": [0], "emergency": {"summer": 1.1}}
    east = {"ext_grid": 0, "contingencies": spec, "seasons": {"summer": {"months": [7]}}}
    east["horizon"] = {"years": 2, "growth": 0.01, "discount_rate": 0.07}
    feeders = {"east": shared | east, "west": shared | {"ext_grid": 1, "load": {"peak_mw": 8.4}}}
    study.set("feeders", feeders | {"table": {"network": {"assets": "assets.csv"}}})
    in_process.run(study)
    return study


def test_a_neighbour_has_the_load_of_its_own_entry(stored):
    net = two_banks(sources=2)
    net.load.loc[[2, 3], ["p_mw", "q_mvar"]] *= 1.2
    net.trafo["df"] = 1.1
    theirs = Oracle(switched(net, "trafo:0", ["switch:0"])).solve(1.04).overload_a["trafo:1"]
    needs = pd.read_csv(stored.results / "needs.csv").set_index(["feeder", "need"])
    row = needs.loc["east", "overload"]
    assert (row.asset, row.outage, row.unserved_kw) == ("trafo:1", "trafo:0", 0)
    assert row.peak_deficiency_a == pytest.approx(theirs)
    dark = needs.loc["east", "unserved load"]
    assert (dark.outage, dark.unserved_kw) == ("line:0", 6000)
    assert dark.unserved_mwh == pytest.approx(6 * 0.85 * 24)
    summary = stored.summary()
    assert summary["east"]["status"] == "ok"
    assert "With line:0 out, 6,000 kW cannot be restored." in summary["east"]["verdict"]
    assert (summary["west"]["verdict"], summary["west"]["unserved_kw"]) == ("No overload from 1 to 2 July 2021.", "")


def test_every_year_has_its_overload_though_some_load_stays_unserved(stored):
    years = pd.read_csv(stored.results / "years.csv").query("feeder == 'east'")
    assert list(zip(years.year, years.need, strict=True)) == [(2021, "overload"), (2022, "overload")]


def test_a_bank_with_no_model_is_held_to_its_firm_rating(stored):
    row = pd.read_csv(stored.results / "needs.csv").set_index("feeder").loc["north"]
    assert (row.outage, row.rating_mva, row.peak_deficiency_kw) == ("largest unit of north", 18, pytest.approx(2000))
    assert float(stored.summary()["north"]["firm_kw"]) == pytest.approx(2000, rel=1e-3)


def test_stored_states_pass_verification_and_follow_the_neighbours_settings(stored, tmp_path):
    from tasks.commands.plan import Planner, Selection

    catalog = load_catalog(stored.catalog)
    east = next(one for one in Planner(catalog, Selection()).statuses() if one.name == "east")
    differences = verify_feeder(Workspace(catalog.output), east, None, 2)
    assert len(differences) > 5 and [one for one in differences if not one.passes] == []
    stored.set("feeders/west/project", {"cost": 5})
    assert "east" not in in_process.not_fresh(stored)
    stored.set("feeders/west/load/peak_mw", 9)
    assert in_process.not_fresh(stored)["east"].startswith("ingest: stale")
