"""Currents, LMVs and procurements of the default engine, against `runpp`."""

from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tasks.inputs.network.sources import load_network
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import as_in_paper

LIMITS = (0.85, 1.04)
PUBLIC = {
    "case33bw": (pn.case33bw, None),
    "cigre_mv": (partial(pn.create_cigre_network_mv, with_der="pv_wind"), None),
    "oberrhein_0": (partial(load_network, "pandapower:mv_oberrhein"), 0),
    "oberrhein_1": (partial(load_network, "pandapower:mv_oberrhein"), 1),
    "kerber": (partial(load_network, "pandapower:create_kerber_landnetz_kabel_1"), None),
    "substation": (networks.substation, None),
}


def check_against_pandapower(net, seed, ext_grid=None, load=(1.0,), step=1e-4):
    own = {"ext_grid": ext_grid, "voltage_pu": LIMITS}
    before = as_in_paper(net, until="scan", **own).scan
    networks.derate(net, before.peak_current_a.to_series(), seed)
    upgrades = [{"branch": f"trafo:{k}", "cost": 300, "added_ampacity_a": 50} for k in net.trafo.index]
    result = as_in_paper(net, load, project={"cost": 1000, "upgrades": upgrades}, lmv_hours="all", **own)
    scan, buses, mcc = result.scan, result.lmv.node.values, result.mcc.mcc.to_series()
    assert scan.attrs["audit"] == "agrees"

    for h, factor in enumerate(load):
        oracle, root_pu = Oracle(net, factor, ext_grid=ext_grid), float(scan.root_voltage_pu[h])
        oracle.solve(root_pu)
        assert oracle.voltage_pu[buses].max() == pytest.approx(LIMITS[1], abs=1e-9)
        assert oracle.voltage_pu[buses].min() == pytest.approx(float(scan.min_voltage_pu[h]), abs=1e-9)
        np.testing.assert_allclose(scan.overload_a[h], oracle.overload_a[scan.branch.values], rtol=1e-6, atol=1e-6)
        if h == 0:
            peak = as_in_paper(net, until="scan", **own).scan.peak_current_a
            np.testing.assert_allclose(peak, oracle.current_a[scan.branch.values], rtol=1e-6, atol=1e-6)
        hour = result.lmv.isel(time=h)
        for bus in {int(hour.p_lmv.idxmax()), int(np.random.default_rng(seed).choice(buses))}:
            expected = oracle.lmv(bus, 40.0, mcc, partial(oracle.highest, LIMITS[1], buses, root_pu), step)
            ours = hour.sel(node=bus)
            assert [float(ours.p_lmv), float(ours.q_lmv)] == pytest.approx(expected, rel=1e-4)

    if result.procurement.sizes["time"]:
        replayed = Oracle(net, ext_grid=ext_grid).with_procurement(result.procurement.isel(scenario=0, time=0))
        assert replayed.overload_a[scan.branch.values].max() <= 0.1
    return result


@pytest.mark.parametrize("name", PUBLIC)
def test_public_networks(name):
    build, ext_grid = PUBLIC[name]
    result = check_against_pandapower(build(), seed=1, ext_grid=ext_grid, step=1e-5 if name == "kerber" else 1e-4)
    assert result.procurement.sizes["time"] == 1


@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), size=st.integers(3, 14))
def test_random_trees(seed, size):
    check_against_pandapower(networks.random_tree(seed, size), seed)


@pytest.mark.parametrize("as_shunt", [False, True])
def test_a_capacitor_forces_the_root_voltage_down(as_shunt):
    net = pn.case33bw()
    pp.create_shunt(net, 17, q_mvar=-1.8) if as_shunt else pp.create_sgen(net, 17, 0.0, q_mvar=1.8)
    result = check_against_pandapower(net, seed=2, load=(1.0, 0.3))
    assert (result.scan.root_voltage_pu < LIMITS[1] - 1e-3).all()
    assert (abs(result.lmv.q_voltage).max("node") > 0.01).all()


def test_the_parts_add_up_and_are_taken_at_fixed_root_voltage():
    net = networks.substation()
    result = as_in_paper(net, voltage_pu=(0.85, 1.0))
    hour, mcc = result.lmv.isel(time=0).sel(node=4), result.mcc.mcc.to_series()
    oracle = Oracle(net)
    fixed_root = partial(oracle.solve, float(result.scan.root_voltage_pu[0]))
    losses, congestion = oracle.lmv(4, 40.0, 0 * mcc, fixed_root), oracle.lmv(4, 0.0, mcc, fixed_root)
    for k, (power, root_price) in enumerate((("p", 40.0), ("q", 2.0))):
        energy, loss, congested, voltage = (
            float(hour[f"{power}_{part}"]) for part in ("energy", "loss", "congestion", "voltage")
        )
        assert (energy, energy + loss, congested) == pytest.approx((root_price, losses[k], congestion[k]), rel=1e-5)
        assert energy + loss + congested + voltage == pytest.approx(float(hour[f"{power}_lmv"]))
        assert abs(voltage) > 1e-3


@pytest.mark.parametrize(("rule", "root_pu"), [("source", 1.02), (0.99, 0.99)])
def test_a_fixed_root_voltage_has_no_voltage_part(rule, root_pu):
    net = networks.chain()
    net.ext_grid["vm_pu"] = 1.02
    result = as_in_paper(net, root_voltage=rule)
    oracle, hour = Oracle(net), result.lmv.isel(time=0, node=3)
    expected = oracle.lmv(3, 40.0, result.mcc.mcc.to_series(), partial(oracle.solve, root_pu))
    assert [float(hour.p_lmv), float(hour.q_lmv)] == pytest.approx(expected, rel=1e-6)
    assert not result.lmv.p_voltage.any()
    assert result.procurement.root_voltage_pu.item() == pytest.approx(root_pu)
