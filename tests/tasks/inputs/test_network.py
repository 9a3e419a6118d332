"""What ingest models, joins, warns of and refuses."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

from lmv import LmvError
from tasks.inputs.network.formats.pandapower_json import read_json
from tasks.inputs.network.sources import load_network
from tests.support import networks
from tests.support.networks import chain, line
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, said


def assert_equals_runpp(net, **settings):
    scan = evaluate(net, until="scan", root_voltage=1.0, **settings).scan
    expected = Oracle(net).solve(1.0).current_a.dropna()
    np.testing.assert_allclose(scan.peak_current_a, expected[scan.branch.values], rtol=1e-7, atol=1e-7)
    assert not expected.drop(scan.branch.values).any()
    assert scan.attrs["audit"] == "agrees"
    return scan


def test_parallel_transformers_on_different_taps():
    net = networks.substation()
    net.trafo.loc[5] = net.trafo.loc[0]
    net.trafo.loc[5, ["tap_pos", "vk_percent"]] = -1, 12.0
    assert_equals_runpp(net)
    net.trafo.loc[5, "shift_degree"] = 0.0
    with pytest.raises(LmvError, match="trafo:0 and trafo:5 run in parallel with different phase shifts"):
        evaluate(net)


def test_a_transformer_open_at_its_low_side_still_magnetises():
    net = networks.substation()
    pp.create_switch(net, 7, 1, "t", closed=False)
    scan = assert_equals_runpp(net)
    assert scan.peak_current_a.sel(branch="trafo:1") > 0.03


def test_the_pi_model_is_used_if_the_network_asks_for_it():
    net = networks.substation()
    pp.set_user_pf_options(net, trafo_model="pi")
    assert_equals_runpp(net)


def test_a_bypassed_line_and_one_to_a_dead_bus_still_charge():
    net = chain()
    pp.create_switch(net, 3, pp.create_bus(net, 12.5), "b")
    line(net, 3, 4, c_nf=300, km=5)
    line(net, 2, pp.create_bus(net, 12.5, in_service=False), c_nf=300, km=5)
    assert (assert_equals_runpp(net).peak_current_a[3:] > 1).all()


def test_joined_buses_are_all_nodes_with_one_price_and_their_own_der_bounds():
    net = chain()
    pp.create_switch(net, 3, pp.create_bus(net, 12.5, name="annex", index=40), "b")
    result = evaluate(net, scenarios={"both": {"nodes": [3, 40], "max_kw": 10, "max_kvar": 0}})
    assert result.lmv.node.values.tolist() == [0, 1, 2, 3, 40]
    assert result.lmv.node_name.values[-1] == "annex"
    assert result.lmv.p_lmv.sel(node=40) == result.lmv.p_lmv.sel(node=3)
    assert result.procurement.p_der_kw.values.ravel() == pytest.approx([0, 0, 0, 10, 10], abs=0.1)


def test_lines_of_no_length_join_buses_even_in_a_ring():
    net = chain()
    pp.create_buses(net, 2, 12.5)
    for ends in ((3, 4), (4, 5), (5, 3)):
        line(net, *ends, km=0.0)
    net.load.loc[2, "bus"] = 5
    scan = evaluate(net, until="scan").scan
    np.testing.assert_allclose(scan.peak_current_a[:3], Oracle(chain()).solve(1.0).current_a, rtol=1e-8)
    assert scan.attrs["audit"] == "agrees"


def test_a_loop_is_refused_with_its_branches():
    net = chain()
    line(net, 3, 1, index=9)
    with pytest.raises(LmvError, match=r"^line:1, line:2 and line:9 form a loop\. Open one"):
        evaluate(net)


@pytest.mark.parametrize("rating", [np.nan, 99999.0, 0.0])
def test_an_unrated_branch_never_overloads_and_is_counted(rating):
    net = chain()
    net.line.loc[1, "max_i_ka"] = rating
    result = evaluate(net)
    assert result.mcc.sizes["branch"] == 0
    assert said(result, "1 unrated branch", "line:1")


def test_loads_that_nothing_supplies_are_reported():
    net = chain()
    net.line.loc[2, "in_service"] = False
    result = evaluate(net)
    assert said(result, "1 load of 1.2 MW", "load:2")
    assert result.lmv.node.values.tolist() == [0, 1, 2]


def test_a_tap_that_pandapower_ignores_is_reported():
    net = networks.substation()
    net.trafo["tap_changer_type"] = None
    assert_equals_runpp(net)
    assert said(evaluate(net, until="scan"), "trafo:0", "tap_changer_type")


def set_cell(table, column, value):
    def change(net):
        net[table].loc[1, column] = value

    return change


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: pp.create_gen(net, 2, 0.1), "gen:0: `gen` elements are not modelled"),
        (lambda net: pp.create_ward(net, 2, 0.1, 0, 0, 0), "ward:0"),
        (lambda net: pp.create_motor(net, 2, 0.1, 0.9), "motor:0"),
        (lambda net: pp.create_impedance(net, 1, 3, 0.1, 0.1, 1), "impedance:0"),
        (lambda net: pp.create_asymmetric_load(net, 2, 0.1), "asymmetric_load:0"),
        (lambda net: pp.create_ext_grid(net, 3), "ext_grid:0 and ext_grid:1 supply the same buses"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no ext_grid"),
        (set_cell("load", "const_z_p_percent", 30.0), "load:1: voltage-dependent"),
        (set_cell("load", "p_mw", np.nan), "load:1: p_mw must be a number"),
        (set_cell("load", "bus", 77), "load:1: bus is not in the bus table"),
        (set_cell("line", "length_km", -1.0), "line:1: length_km must be a number of at least 0"),
        (set_cell("bus", "vn_kv", 0.4), "joins buses of 12.5 kV and 0.4 kV"),
    ],
)
def test_refusals_name_the_element(spoil, message):
    net = chain()
    spoil(net)
    with pytest.raises(LmvError, match=message):
        evaluate(net)


def test_an_unmodelled_element_out_of_service_is_no_obstacle():
    net = chain()
    pp.create_gen(net, 2, 0.1, in_service=False)
    assert_equals_runpp(net)


def test_bus_limits_are_the_default_voltage_limits():
    net = chain()
    pp.create_switch(net, 0, pp.create_bus(net, 12.5, max_vm_pu=1.02, min_vm_pu=0.9), "b")
    assert evaluate(net, until="scan", root_voltage="highest").scan.root_voltage_pu.item() == pytest.approx(1.02)


def test_the_users_network_is_not_changed():
    net = networks.substation()
    before = copy.deepcopy(net)
    evaluate(net)
    assert pp.to_json(net) == pp.to_json(before)


def test_a_built_in_network_is_the_same_each_time():
    one, other = (load_network("pandapower:create_kerber_dorfnetz") for _ in range(2))
    assert one.line.equals(other.line)
    with pytest.raises(LmvError, match="Did you mean `mv_oberrhein`"):
        load_network("pandapower:mv_oberhein")


def test_json_keeps_every_table_that_matters():
    net = networks.random_tree(3, 14)
    pp.control.ConstControl(net, "load", "p_mw", 0)
    ours, original = (evaluate(one, until="scan") for one in (read_json(pp.to_json(net)), net))
    np.testing.assert_allclose(ours.scan.peak_current_a, original.scan.peak_current_a, rtol=1e-9)
    assert said(ours, "controllers are not run")


def test_json_imports_no_module_and_reads_no_other_file(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(chain()))
    document["_object"]["name"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    with pytest.raises(LmvError, match="names the Python module `planted`"):
        read_json(json.dumps(document))
    assert not (tmp_path / "ran").exists()

    document = json.loads(pp.to_json(chain()))
    (tmp_path / "other.json").write_text(document["_object"]["load"]["_object"])
    document["_object"]["load"]["_object"] = str(tmp_path / "other.json")
    with pytest.raises(LmvError, match="not stored inline"):
        read_json(json.dumps(document))
