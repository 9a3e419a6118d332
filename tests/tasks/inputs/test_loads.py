"""Meters, spot loads, overrides and names."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, hourly, said


def named_chain():
    net = networks.chain()
    net.bus["name"], net.line["name"] = ["sub", "Bus 11", "12", "end"], ["exit", "Main St", "tail"]
    net.load["name"] = ["mill", None, None]
    return net


def metered(net, **load):
    tables = {
        key: pd.DataFrame({name: hourly(kw) for name, kw in value.items()})
        for key, value in load.items()
        if key.startswith("metered")
    }
    with pytest.warns(lmv.LmvWarning):
        return lmv.evaluate(net, until="scan", load=load | tables)


def assert_draws(result, net, p_mw, q_mvar):
    net.load[["p_mw", "q_mvar"]] = np.c_[p_mw, q_mvar]
    expected = Oracle(net).solve(result.scan.root_voltage_pu.item()).current_a
    np.testing.assert_allclose(result.scan.peak_current_a, expected, rtol=1e-7)
    assert result.scan.attrs["audit"] == "agrees"


def test_columns_match_loads_or_buses_and_the_rest_is_reported():
    result = metered(
        named_chain(), metered_kw={"MILL": 100, "Bus 12": 200, "shed": 5}, metered_kvar={"bus11": 70}, growth=0.5
    )
    assert_draws(result, named_chain(), 1.5 * np.array([0.1, 0.2, 1.2]), 1.5 * np.array([0.07, 0.08, 0.48]))
    assert said(result, "matches 1 column: `shed`")
    assert said(result, "Held at nameplate", "load:2")


def test_a_power_factor_and_a_shape_for_the_unmetered():
    result = metered(named_chain(), metered_kw={"end": 300}, power_factor=0.6, shape=hourly(7))
    assert_draws(result, named_chain(), [0.3, 1.0, 0.3], [0.12, 0.4, 0.4])
    assert said(result, "No metered column matches 2 loads")


def test_a_meter_on_a_primary_bus_is_the_load_behind_its_service_transformer():
    net = networks.substation()
    result = metered(net, metered_kw={"bus:6": 210})
    assert_draws(result, net, [1.0, 1.5, 2.6, 1.2, 0.21], [0.4, 0.6, 1.0, 0.3, 0.06])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"shed": 1}, "no column, such as `shed`"),
        ({"mill": 1, "Bus 11": 1}, "meter the same load"),
    ],
)
def test_doubtful_meters_are_refused(columns, message):
    with pytest.raises(lmv.LmvError, match=message):
        lmv.evaluate(
            named_chain(),
            until="scan",
            load={"metered_kw": pd.DataFrame({name: hourly(kw) for name, kw in columns.items()})},
        )


def test_a_meter_on_a_bare_bus_is_a_new_load_at_the_feeders_power_factor():
    net = named_chain()
    net.load = net.load.drop(2)
    result = metered(net, metered_kw={"end": 500})
    assert_draws(result, named_chain(), [0.3, 1.0, 0.5], [0.12, 0.4, 0.2])
    assert said(result, "power factor of 0.93")


def test_a_spot_load_is_added_and_does_not_grow():
    depot = {"bus": "end", "kw": 800, "power_factor": 0.8, "shape": hourly(3)}
    net = named_chain()
    result = metered(net, shape=hourly(1), growth=1.0, spot_loads=[depot])
    assert len(net.load) == 3
    assert_draws(result, net, [0.6, 2.0, 3.2], [0.24, 0.8, 1.56])


def test_ratings_and_switches_by_name():
    net = named_chain()
    net.line.loc[2, "max_i_ka"] = np.nan
    pp.create_switch(net, 3, networks.line(net, 3, 1, name="tie"), "l", name="S1")
    for opened in ("s1", 0, "Line.tie", "line:3"):
        scan = evaluate(net, until="scan", ampacity_a={"default": 55, "main st": 150}, open_switches=[opened]).scan
        assert scan.ampacity_a.values[:3].tolist() == pytest.approx([400, 150, 55])
    assert evaluate(networks.substation(), until="scan", ampacity_a={"trafo:0": 40}).scan.ampacity_a.sel(
        branch="trafo:0"
    ) == pytest.approx(40)
    with pytest.raises(lmv.LmvError, match="Did you mean `Main St`"):
        evaluate(net, ampacity_a={"Main Str": 1})


def test_projects_and_scenarios_take_names():
    project = {"upgrades": [{"branch": "Main St", "cost": 1000, "added_ampacity_a": 10}]}
    result = evaluate(named_chain(), project=project, scenarios={"far": {"nodes": ["End"]}, "near": {"nodes": [12]}})
    assert result.mcc.allocated_cost.item() == 1000
    assert result.procurement.p_der_kw.idxmax("node").values.ravel().tolist() == [3, 2]
    net = named_chain()
    net.bus["name"] = ["1", "2", "3", "4"]
    with pytest.raises(lmv.LmvError, match="index of one bus and the name of another"):
        evaluate(net, scenarios={"a": {"nodes": [3]}})


def test_a_study_on_meters_in_megawatts_with_a_gap_and_in_euros(study, on_server):
    table = pd.DataFrame({"bus:2 (MW)": hourly(*[1.0] * 48), "bus:3 (MW)": hourly(*[1.2] * 48)})
    table.iloc[7, 0] = np.nan
    table.to_csv(study.folder / "meters.csv")
    study.set("datasets/meters", {"path": "meters.csv", "fill": "previous"})
    study.set("feeders", {"hot": {"network": "hot.json", "load": {"metered_kw": "meters"}, "project": {"cost": 2e4}}})
    study.set("study/currency", "€")
    assert "€/MWh" in study.lmv("run")
    assert (study.summary()["hot"]["hours_overloaded"], study.summary()["hot"]["hours_filled"]) == ("48", "1")
    assert (study.open("hot", "lmv").p_lmv.units, study.open("hot", "mcc").mcc.units) == ("€/MWh", "€/A/h")
    assert "meters.csv" in json.loads(study.open("hot", "scan").inputs)
    assert study.lmv("preview", "meters").count("time,bus:2 (MW),bus:3 (MW)\n") == 1


def with_a_neighbour():
    """The chain, a second feeder with the load `dairy`, a load that is cut off, and one that is out of service."""
    net = named_chain()
    root, dairy, cut_off = pp.create_buses(net, 3, 12.5)
    pp.create_ext_grid(net, root)
    networks.line(net, root, dairy)
    pp.create_loads(net, [dairy, cut_off, 1], 0.0, name=["dairy", "cabin", "old"], in_service=[True, True, False])
    return net


@pytest.mark.parametrize(
    ("header", "kw", "is_doubt"),
    [("shed", 1500, True), ("cabin", 1500, True), ("shed", 5, False), ("dairy", 1500, False), ("old", 1500, False)],
)
@pytest.mark.parametrize("unit", ["kW", "kVAr"])
def test_a_meter_that_is_left_out_asks_for_data_if_it_could_be_a_need(header, kw, is_doubt, unit):
    meters = pd.DataFrame({"mill": hourly(100, 100), "12": hourly(400, 400), "end": hourly(400, 400)})
    load = {"metered_kw": meters} | {f"metered_{unit.lower()}": meters.assign(**{header: hourly(1, kw)})}
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(with_a_neighbour(), None, 40.0, until="decide", ext_grid=0, load=load)
    doubt = f"1,500 {unit} of load has a meter that matches no load or bus and is left out, but could overload line:1"
    (decision,) = result.decision.attrs["scenarios"].values()
    assert decision["status"] == ("check data" if is_doubt else "ok")
    assert (doubt if is_doubt else "No overload.") in decision["verdict"]
