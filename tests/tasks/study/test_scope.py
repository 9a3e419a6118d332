"""`scope: primary` leaves the services out of the needs and the prices, and still solves them."""

from functools import partial

import pandapower as pp
import pytest

from tests.support import networks
from tests.support.opendss import BASES, TRUNK, written
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, said

UPGRADES = [{"branch": f"trafo:{k}", "cost": 300, "added_ampacity_a": 50} for k in (0, 1)]
PROJECT = {"cost": 1000, "upgrades": UPGRADES, "voltage_cost": 500}


def test_the_prices_are_those_of_the_primarys_needs_alone():
    net = networks.substation()
    result = evaluate(net, project=PROJECT, scope="primary", voltage_pu=(0.975, 1.1))
    oracle, mcc = Oracle(net).solve(1.0), result.mcc.mcc.to_series()
    assert oracle.voltage_pu[7] < 0.975 < oracle.voltage_pu[:7].min()
    assert list(mcc.index) == ["line:1", "trafo:0"]
    assert result.scan.overload_a.sel(branch="trafo:1").item() == pytest.approx(oracle.overload_a["trafo:1"])
    assert result.scan.min_voltage_pu.item() == pytest.approx(oracle.voltage_pu[:7].min())
    assert (result.scan.branches_overloaded.item(), result.scan.undervoltage_pu.item()) == (2, 0)
    assert said(result, "Out of scope", "bus:7 and trafo:1")
    hour = result.lmv.isel(time=0).sel(node=7)
    assert [hour.p_lmv, hour.q_lmv] == pytest.approx(oracle.lmv(7, 40.0, mcc, partial(oracle.solve, 1.0)), rel=1e-5)


def test_generic_der_stands_on_primary_buses_unless_a_scenario_places_it():
    scenarios = {"anywhere": {}, "behind": {"nodes": [7]}}
    result = evaluate(networks.substation(), until="procure", project=PROJECT, scope="primary", scenarios=scenarios)
    behind = result.procurement.p_der_kw.sel(node=7).squeeze()
    assert behind.sel(scenario="anywhere") == 0 < behind.sel(scenario="behind")
    assert result.procurement.unrelieved_a.sel(scenario="anywhere").max() == 0


def test_what_lies_behind_a_service_is_out_of_scope_at_any_voltage():
    net = networks.substation()
    pp.create_transformer_from_parameters(net, plant := pp.create_bus(net, 20), 7, 0.1, 20, 0.4, 1.2, 6, 0, 0)
    networks.line(net, plant, pp.create_bus(net, 20))
    scan = evaluate(net, until="scan", scope="primary").scan
    assert scan.node.values[scan.node_in_scope == 0].tolist() == [7, 8, 9]
    assert set(scan.branch.values[scan.in_scope == 0]) == {"trafo:1", "trafo:2", "line:6"}


SERVICE = f"""{TRUNK}New Transformer.pole phases=1 windings=3 buses=[a.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=40 pf=0.95
New Load.mill bus1=a kv=12.47 kw=2000 pf=0.95
{BASES}"""


def test_by_phase_the_primary_keeps_its_need_and_the_service_has_none(tmp_path):
    model, settings = written(tmp_path, SERVICE), {"until": "mcc", "ampacity_a": {"line:0": 95}}
    whole, primary = (evaluate(model, scope=scope, **settings) for scope in ("all", "primary"))
    assert whole.mcc.branch.values.tolist() == ["line:0", "trafo:0"]
    assert primary.mcc.branch.values.tolist() == ["line:0"]
    trunk_a = whole.scan.peak_current_a.sel(branch="line:0").item()
    assert primary.scan.max_loading_percent.item() == pytest.approx(100 * trunk_a / 95)
    assert primary.scan.branches_overloaded.item() == 1
