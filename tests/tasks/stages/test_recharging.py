"""Batteries over many days, against one program that has every hour."""

import numpy as np
import pandapower as pp
import pytest

import lmv
from tests.support import networks
from tests.support.decisions import PEAKY, carried_kw, decide, least_battery, one_line
from tests.support.opendss import BASES, TRUNK, OpenDss, written
from tests.support.studies import hourly

BATTERY = {"hours": 4, "efficiency": 0.88, "reactive": False, "cost": {"per_kw_year": 5}}
pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


def days(night, *peaks):
    """Each day's load rises from this share of its peak."""
    return np.outer(peaks, night + (1 - night) * (PEAKY[:24] - 0.45) / 0.55).ravel()


@pytest.mark.parametrize("night", [0.45, 0.72, 0.76])
def test_a_battery_is_the_least_whether_or_not_the_nights_have_room(night):
    shape = days(night, 0.7, 0.9, 0.95, 1, 1, 0.93, 0.85, 0.7, 0.9, 0.7)
    result = decide(one_line(6), shape, resources={"battery": BATTERY})
    assert float(result.decision.size_kw.sum()) == pytest.approx(least_battery(6000 * shape), rel=2e-3)


def test_it_does_not_recharge_behind_a_line_that_is_full_while_the_feeder_is_quiet():
    """The feeder's import is least just when this lateral has no room."""
    net, shape = one_line(6), days(0.45, 0.9, 1, 1, 0.95, 0.9)
    shape[np.arange(len(shape)) % 24 < 6] = 0.99 * carried_kw() / 6000
    networks.line(net, 0, pp.create_bus(net, 12.47), 0.1, 0.1, 5000)
    pp.create_load(net, 2, 40)
    net.load["type"] = ["lateral", "works"]
    classes = {"lateral": hourly(*shape), "works": hourly(*np.where(np.arange(len(shape)) % 24 < 6, 0.1, 1))}
    settings = {"load": {"classes": classes}, "resources": {"battery": BATTERY}, "root_voltage": 1.0}
    result = lmv.evaluate(net, None, 40.0, {"cost": 5e5}, "decide", **settings)
    assert float(result.decision.size_kw.sum()) == pytest.approx(least_battery(6000 * shape), rel=2e-3)


@pytest.mark.parametrize(("night", "usual"), [(0.45, 0.9), (0.82, 0.98)])
def test_many_batteries_are_each_the_least(night, usual):
    """Each lateral has a worst day of its own. With high nights they cannot be full between two of them."""
    net, laterals = one_line(5.8), range(1, 9)
    for bus in laterals[1:]:
        networks.line(net, 0, pp.create_bus(net, 12.47), 0.1, 0.1, 230)
        pp.create_load(net, bus, 5.8)
    net.load["type"] = [f"lateral {bus}" for bus in laterals]
    shapes = [days(night, *np.where(np.arange(16) == 2 * k, 1, usual), *[0.6] * 3) for k in range(8)]
    classes = {kind: hourly(*shape) for kind, shape in zip(net.load.type, shapes, strict=True)}
    settings = {"load": {"classes": classes}, "resources": {"battery": BATTERY}, "root_voltage": 1.0}
    result = lmv.evaluate(net, None, 40.0, {"cost": 5e7, "divisible": False}, "decide", **settings)
    sizes = result.decision.size_kw.squeeze().sel(node=list(laterals)).values
    assert sizes == pytest.approx([least_battery(5800 * shape) for shape in shapes], rel=2e-3)


ON_THE_VERGE = f"""{TRUNK}New Line.spur bus1=a bus2=b linecode=oh3 length=0.1 units=km normamps=40
New Load.town bus1=a kv=12.47 kw=5000 pf=0.9 vminpu=0.7
New Load.mill bus1=b kv=12.47 kw=1000 pf=1 vminpu=0.7
New Capacitor.bank bus1=a kv=12.47 kvar=1200 states=[0]
{BASES}New CapControl.bank capacitor=bank element=line.trunk terminal=1 type=current ctratio=1 off=100 on="""


def test_a_capacitor_that_der_switches_does_not_make_it_larger(tmp_path):
    """With the DER, the trunk's current no longer calls for the capacitor, and the low voltage falls further."""
    amps = OpenDss(written(tmp_path, ON_THE_VERGE + "999"), "solve").amps("line.trunk")[0, 0]
    engine, sizes = {"kind": "fixed", "power_factor": 1.0, "cost": {"per_kw_year": 100}}, []
    for on in (999, amps - 1):
        settings = {"resources": {"engine": engine}, "voltage_pu": [0.999, 1.05], "root_voltage": "source"}
        result = decide(written(tmp_path, f"{ON_THE_VERGE}{on}"), (1.0,), **settings)
        assert int(result.scan.capacitor_steps.squeeze()) == (on < 999)
        sizes.append(float(result.decision.size_kw.sum()))
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-3)


def test_pv_that_would_overload_its_line_on_a_quiet_day_is_curtailed_and_no_larger():
    """The sun is weak in the hour of need, so the size that clears it would export far too much at noon."""
    sun, shape = np.tile(np.where(np.arange(24) == 12, 1, 0.1), 4), days(0.45, 1, 0.6, 0.6, 0.6)
    pv = {"profile": hourly(*sun), "reactive": False, "cost": {"per_kw_year": 5}}
    result = decide(one_line(6), shape, resources={"pv": pv})
    assert float(result.decision.size_kw.sum()) == pytest.approx((6000 - carried_kw()) / 0.1, rel=1e-3)
